"""Fitting a batch of data sets: all together where the model allows, or else one by one."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from igjax.copulas import Copula
from igjax.core import Space, label_order
from igjax.dynamic import Dynamic
from igjax.inference import MAX_STEPS, FitStatus, result_of
from igjax.inference.data import (
    AUTOCORRELATED,
    FEWEST_IN_TIME,
    Dependence,
    Observations,
    has_heavy_ties,
    is_autocorrelated,
    rule_for_ties,
    sorted_columns,
)
from igjax.inference.likelihood import Estimate, Problem, Specification
from igjax.inference.methods import covariances, estimate
from igjax.inference.optimise import Maxima
from igjax.many._plan import Plan
from igjax.margins import Empirical
from igjax.models import Joint
from igjax.selection import (
    Candidate,
    Fitted,
    Option,
    Selection,
    estimate_of,
    opposed,
    options,
    penalty_of,
    select,
)


class Part(NamedTuple):
    """The fits of one model to some data sets. Every array has a row for each."""

    name: str
    model: Any
    space: Space
    which: np.ndarray
    found: Maxima
    x_cov: np.ndarray
    steps: np.ndarray
    doubtful: np.ndarray
    estimates: list[Estimate] | None = None
    """They are kept if the data sets were fitted one by one."""


class Outcome(NamedTuple):
    """What became of some data sets."""

    which: np.ndarray
    status: np.ndarray
    nobs: np.ndarray
    dropped: np.ndarray
    """The rows that were left out for NaN."""
    has_ties: np.ndarray
    is_sorted: np.ndarray
    is_autocorrelated: np.ndarray
    parts: list[Part]

    def renumbered(self, numbers: np.ndarray) -> "Outcome":
        parts = [part._replace(which=numbers[part.which]) for part in self.parts]
        return self._replace(which=numbers[self.which], parts=parts)


def cleaned(
    values: np.ndarray, weights: np.ndarray, problems: Iterable[Problem]
) -> tuple[np.ndarray, np.ndarray]:
    """Give rows with NaN a weight of 0, and move them to the end unless their places matter."""
    if not np.isnan(values).any():
        return values, weights
    is_missing = np.isnan(values).any(-1) & (weights > 0)
    if any(p.example.batch_shape or p.reads_earlier_rows for p in problems):
        return values, weights * ~is_missing
    order, weights = is_missing.argsort(1, kind="stable"), weights * ~is_missing
    return np.take_along_axis(values, order[..., None], 1), np.take_along_axis(weights, order, 1)


class OneBatch:
    """Some data sets of like lengths. Only those that can be fitted at all are `usable`."""

    def __init__(
        self,
        plan: Plan,
        problems: dict[str, Problem],
        values: np.ndarray,
        weights: np.ndarray,
        is_large: bool,
    ) -> None:
        self.plan, self.is_large, self.problems = plan, is_large, problems
        before = np.count_nonzero(weights, axis=1)
        values, weights = cleaned(values, weights, problems.values())
        raw, counted, count = values, weights > 0, len(values)
        if not counted.all():  # A row of weight 0 may hold anything, so one with weight stands in.
            values = np.where(
                counted[..., None], values, values[np.arange(count), counted.argmax(1), None]
            )
        columns = np.ascontiguousarray(values.swapaxes(1, 2))
        least, greatest = columns.min(2), columns.max(2)
        is_invalid = ~(np.isfinite(least) & np.isfinite(greatest)).all(1)
        self.is_copula = all(isinstance(p.example, Copula | Dynamic) for p in problems.values())
        if self.is_copula and not plan.ranks:
            is_invalid |= ((least <= 0) | (greatest >= 1)).any(1)
        is_invalid |= plan.serial & (counted.sum(1) < FEWEST_IN_TIME)
        status = np.select(
            [~counted.any(1), (least == greatest).any(1), is_invalid],
            [FitStatus.EMPTY, FitStatus.CONSTANT, FitStatus.INVALID],
            FitStatus.NOT_CONVERGED,
        )
        dropped, none = before - counted.sum(1), np.zeros((3, count), bool)
        counts = np.arange(count), status.astype(np.int8), weights.sum(1), dropped
        self.outcome = Outcome(*counts, none[0], none[1], none[2], [])
        self.usable = np.flatnonzero(status == FitStatus.NOT_CONVERGED)
        self.values, self.weights = values[self.usable], weights[self.usable]
        self.raw = raw[self.usable]

    def fitted(self, done: Callable[[int], object]) -> Outcome:
        plan, count = self.plan, len(self.usable)
        done(len(self.outcome.which) - count)
        if not count:
            return self.outcome
        data = self._observed()
        listed = options(
            plan.named, count, opposed(data.values, data.weights) if plan.turns else None
        )
        specs = [
            self._specified(self.problems.get(o.name) or plan.problem(o.model), data)
            for o in listed
        ]
        if self.is_copula and plan.ties == "average":
            self.outcome.has_ties[self.usable] = has_heavy_ties(data)
        self.outcome.is_sorted[self.usable] = sorted_columns(data).any(1)
        if not (plan.serial or any(p.has_covariates for p in self.problems.values())):
            self.outcome.is_autocorrelated[self.usable] = is_autocorrelated(data, self.is_copula)
        if all(specs):
            self._together(listed, specs)  # type: ignore[arg-type]
            done(count)
        for k in range(0 if all(specs) else count):
            self._alone([option for option in listed if option.tried[k]], k)
            done(1)
        return self.outcome

    def _observed(self) -> Observations:
        dependence = Dependence() if self.plan.serial else None
        data = Observations(self.values, self.weights, {}, dependence=dependence)
        if not self.plan.ranks:
            return data
        # Only values inside (0, 1) can have been ranked before, by another rule for ties.
        ties = np.full(self.values[:, 0].shape, 0.5)
        if ((self.values[:, 0] > 0) & (self.values[:, 0] < 1)).any():
            ordered = np.sort(
                np.where(self.weights[:, None] > 0, self.values.swapaxes(1, 2), np.nan)
            )
            is_inside = (ordered[..., 0] > 0) & ~(ordered >= 1).any(2)
            for k, j in np.argwhere(is_inside & (ordered[..., 1:] == ordered[..., :-1]).any(2)):
                column = self.raw[k, : np.flatnonzero(self.weights[k]).max() + 1, j]
                ties[k, j] = rule_for_ties(column[~np.isnan(column)])
        data = data._replace(ranked=dict.fromkeys(range(self.plan.dim)), ties=ties)
        data = data.like(self.values, self.weights)
        if self.plan.ties == "interval":
            return data._replace(raw=self.values).with_intervals()
        return data

    def _specified(self, problem: Problem, data: Observations) -> Specification | None:
        """Specify a model's fit to all the data sets together, if it can be done so."""
        plan, margins = self.plan, getattr(problem.example, "_margins", ())
        if (order := label_order(problem.labels, plan.table.frame.columns)) is not None:
            data = data._replace(values=data.values[..., order])
        spec = Specification(
            problem, data, plan.method, None, MAX_STEPS, plan.stderr, is_large=self.is_large
        )
        is_plain = isinstance(problem.example, Copula | Joint) and not any(
            isinstance(m, Empirical) for m in margins
        )
        if not (is_plain and plan.method == "ml" and spec.takes_batches):
            return None
        if margins:
            plan.table.check_units()
        return spec._replace(problem=problem.with_starts(data.sample()[0]))

    def _together(self, listed: list[Option], specs: list[Specification]) -> None:
        tried = [o.tried & _is_accepted(spec) for o, spec in zip(listed, specs, strict=True)]
        self.outcome.status[self.usable] = FitStatus.INVALID
        if not np.any(tried):
            return
        each = zip(specs, tried, listed, strict=True)
        candidates = [Candidate(spec, own, option.turned_from) for spec, own, option in each]
        for fit in _kept(select(candidates, penalty_of(self.plan.criterion), in_turns=True)):
            spec = specs[fit.candidate]
            if fit.maximiser.spec is spec:
                x_cov = covariances(spec, fit.maximiser.objective, fit.which, fit.found)
            else:
                own = spec.take(fit.which)
                x_cov = covariances(own, own.objective(), np.arange(len(fit.which)), fit.found)
            option, space = listed[fit.candidate], spec.problem.space.take(fit.which)
            self._record(option, space, fit.which, fit.found, x_cov, fit.steps, fit.surcharge > 0)

    def _alone(self, listed: list[Option], k: int) -> None:
        """Fit data set k by itself, as `fit` or `compare` would."""
        self.outcome.status[self.usable[k]] = FitStatus.INVALID
        specs = {}
        for c, option in enumerate(listed):
            try:
                specs[c] = self.plan.specified(option.model, self.raw[k], self.weights[k])
            except ValueError:  # `fit_many` raises this if it is so for every data set.
                continue
        if not specs:
            return
        is_ml = all(spec.method == "ml" for spec in specs.values())
        if not is_ml and len(listed) > 1:
            raise ValueError("A DCC of so many columns cannot be chosen from a list. Use compare.")
        if is_ml:
            candidates = [
                Candidate(s, np.ones(1, bool), listed[c].turned_from) for c, s in specs.items()
            ]
            kept = _kept(select(candidates, penalty_of(self.plan.criterion), in_turns=True))
            if not kept:
                return
            c, found, charge = list(specs)[kept[0].candidate], kept[0].found, kept[0].surcharge
            result = estimate_of(specs[c], kept[0])
        else:
            c, result = 0, estimate(specs[0])
            found = Maxima.at(result.x[None], np.array([result.loglik / specs[c].data.total]))
            found.converged[:] = result.converged
            charge = np.array([result_of(specs[c], result)._penalty])
            found.edge[:] = "boundary" * result.at_boundary
        self.outcome.is_autocorrelated[self.usable[k]] |= AUTOCORRELATED in result.notices
        steps, space = np.array([result.steps]), specs[c].problem.space
        self._record(
            listed[c], space, np.array([k]), found, result.x_cov[None], steps, charge > 0, [result]
        )

    def _record(
        self, option: Option, space: Space, which: np.ndarray, found: Maxima, *rest: Any
    ) -> None:
        is_regular = found.ordinary & (found.edge == "")
        self.outcome.status[self.usable[which]] = np.select(
            [is_regular, found.converged],
            [FitStatus.CONVERGED, FitStatus.BOUNDARY],
            FitStatus.NOT_CONVERGED,
        )
        lean = found._replace(information=None)
        self.outcome.parts.append(
            Part(option.name, option.model, space, self.usable[which], lean, *rest)
        )


def _is_accepted(spec: Specification) -> np.ndarray:
    """Flag the data sets that `fit` would not refuse for this model."""
    found = np.ones(spec.data.count, bool) & spec.has_enough_rows
    with np.errstate(invalid="ignore"):
        for j, margin in enumerate(getattr(spec.problem.example, "_margins", ())):
            column = spec.data.values[..., j]
            possible = np.broadcast_to(margin._could_contain(column.ravel()), column.size)
            found &= possible.reshape(column.shape).all(1)
    if hints := spec.problem.example._fit_hints().data:
        free = [slot.name for slot in spec.problem.space.slots if slot.free]
        # A family's own check refuses only columns that follow from each other.
        for k in np.flatnonzero(found & _may_be_degenerate(spec.data)):
            try:
                hints.check(spec.data.take(k).sample()[0], [""] * spec.problem.example.dim, free)
            except ValueError:
                found[k] = False
    return found


def _may_be_degenerate(data: Observations) -> np.ndarray:
    """Flag the data sets with two columns that rise and fall together from row to row."""
    moves = np.sign(np.diff(data.values, axis=1)) * (data.weights[:, 1:, None] > 0)
    products = abs(moves.swapaxes(1, 2) @ moves)
    return (products == np.diagonal(products, 0, 1, 2)[:, None]).sum((1, 2)) > moves.shape[2]


def _kept(selection: Selection) -> list[Fitted]:
    """List each problem's best fit, or if none converged, one that can say why."""
    choice = selection.choice.copy()
    for fit in selection.fitted:
        choice[fit.which[(choice[fit.which] < 0) & ~fit.found.converged]] = fit.candidate
    return selection._replace(choice=choice).chosen()
