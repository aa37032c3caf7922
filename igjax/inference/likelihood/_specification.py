"""The specification of a fit, and the estimate that it leads to."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import optax

from igjax._jax import common_dtype, platform, tuning
from igjax._programs import is_laid_out_by_row, on_host_terms
from igjax.copulas import Copula, Orientation, Turned
from igjax.copulas.factor import Factor, strongest
from igjax.copulas.vine import Vine
from igjax.copulas.vine.terms import PairFamily
from igjax.inference.data import Form, Observations, count_shards, place
from igjax.inference.likelihood._closed_form import InClosedForm
from igjax.inference.likelihood._factor import InLinks
from igjax.inference.likelihood._in_order import InClosedSequence, InOrder
from igjax.inference.likelihood._intervals import WithIntervals
from igjax.inference.likelihood._likelihood import Likelihood
from igjax.inference.likelihood._objective import ByCovariates, InBlocks, Objective
from igjax.inference.likelihood._pairs import InPairs
from igjax.inference.likelihood._problem import Problem, WithParameters
from igjax.inference.likelihood._segments import InSegments
from igjax.inference.likelihood._vine import InEdges


class Estimate(NamedTuple):
    """An estimate and its covariance in the unconstrained coordinates, and how the fit ended."""

    x: np.ndarray
    x_cov: np.ndarray
    loglik: float
    converged: bool
    message: str
    steps: int
    dof: float | None = None
    """The degrees of freedom, if they are not the number of coordinates."""
    at_boundary: bool = False
    """Whether some parameter is at an end of its range, or is not identified."""
    notices: tuple[str, ...] = ()


def unknown_covariance(size: int) -> np.ndarray:
    """Make a matrix of NaN that takes no memory, since there may be thousands of parameters."""
    return np.broadcast_to(np.nan, (size, size))


class Specification(NamedTuple):
    """Everything that is needed to run a fit, or to repeat it on other data.

    If the data are a batch, so is the fit: it has one problem for each data set.
    """

    problem: Problem
    data: Observations
    method: str
    optimizer: optax.GradientTransformation | None
    max_steps: int
    stderr: bool = True
    """Whether to estimate the covariance."""
    notices: tuple[str, ...] = ()
    form: Form = Form()
    ties: str = "average"
    is_large: bool = False
    """Whether it is a part of so much work that a program for large blocks repays its compiling."""

    def take(self, which: Any) -> "Specification":
        """Keep some problems of a batch, or with an integer give one by itself."""
        return self._replace(problem=self.problem.take(which), data=self.data.take(which))

    def within_reach(self, from_any_start: bool = False) -> "Specification":
        """End the ranges of a factor's links where the likelihood can no longer be followed."""
        example: Any = self.problem.example
        if not self._is_factor or (example.groups is None and self.data.tied is None):
            return self
        return self._replace(problem=self.problem.within(strongest(example), from_any_start))

    @property
    def needs_sandwich(self) -> bool:
        """Whether the likelihood's curvature alone would give the wrong standard errors."""
        is_dependent = self.data.dependence is not None
        return bool(self.data.ranked) or is_dependent or self.method == "composite"

    @property
    def has_errors_on_demand(self) -> bool:
        """Whether the fit needs no Hessian, and one for its errors would take far longer."""
        is_wide = len(self.problem.space.coordinates) >= tuning.ERRORS_ON_DEMAND_FROM
        in_closed_form = self.problem.example._fit_hints().closed_forms.likelihood
        return bool(self.stderr and is_wide and in_closed_form)

    @property
    def has_enough_rows(self) -> Any:
        """Flag the data sets that are long enough for the family."""
        if not self.problem.estimates_itself:
            return True
        return np.round(self.data.effective_rows) >= self.problem.example._fit_hints().least_rows

    def check_rows(self) -> None:
        if not np.all(self.has_enough_rows):
            example, rows = self.problem.example, np.min(self.data.effective_rows)
            raise ValueError(
                f"There are too few rows for {example._label()}: the data count as {rows:.0f}, and "
                f"it needs {example._fit_hints().least_rows}. Give more, or use another family."
            )

    @property
    def takes_batches(self) -> bool:
        """Whether data sets like this one can be evaluated together, and not only one by one."""
        example, data = self.problem.example, self.data
        has_margins = any(margin is not None for margin in data.ranked.values())
        if has_margins or data.censored is not None or data.sharding is not None:
            return False
        if data.tied is not None and not self._is_pair:
            return False
        if self.problem.reads_earlier_rows:
            return False
        if self.optimizer is not None or self.method not in ("ml", "two-stage"):
            return False
        if self.problem.given is None or example.batch_shape or not is_laid_out_by_row(example):
            return False
        is_long = data.values.shape[-2] >= tuning.BATCH_ROWS and data.tied is None
        if is_long or example.dim > tuning.BATCH_COLUMNS:
            return False
        hints = example._fit_hints()
        # On a CPU, closed forms are quicker one by one than a program is for a batch.
        has_forms = self._is_plain and hints.closed_forms.likelihood
        if example.dim > 2 and has_forms and platform() == "cpu":
            return False
        is_slow = isinstance(_innermost(example), Vine) or hints.costly_rows()
        return not is_slow and common_dtype(()) == np.float64

    @property
    def is_of_pairs(self) -> bool:
        """Whether its objective is `InPairs`."""
        example = self.problem.example
        if self.data.logits is not None:
            return True
        return self._is_pair and self.takes_batches and on_host_terms(example)

    @property
    def _is_factor(self) -> bool:
        return isinstance(self.problem.example, Factor) and not self.problem.has_covariates

    @property
    def _is_pair(self) -> bool:
        return self.problem.example.dim == 2 and self._is_plain

    @property
    def _is_plain(self) -> bool:
        """Whether it fits a copula, and not of a subclass that has replaced `log_prob`."""
        example, given = self.problem.example, self.problem.given
        is_copula = isinstance(example, Copula) and given is not None
        return is_copula and type(example._core()[0]).log_prob is Copula.log_prob

    def likelihood(self) -> Likelihood:
        (space, build, example, *_), data = self.problem, self.data
        u, shares = data.cells(), data.shares()
        if data.sharding is not None:
            u, shares = place(u, data.sharding), place(shares, data.sharding)
        shards = count_shards(data.sharding, len(data.values))
        is_slow = data.tied is None and example._fit_hints().costly_rows()
        costly = is_slow or example.dim >= tuning.WIDE_FROM
        return Likelihood(space, build, u, shares, None, data.jumping, shards, costly)

    def objective(self, with_scores: bool = False) -> Objective:
        """Choose the quickest way to evaluate the likelihood."""
        (space, _, example, *_), data = self.problem, self.data
        # Every objective passes by the `log_prob` of a model inside this one.
        example._check_parts_inherit("log_prob")
        if self.is_of_pairs:
            core, turn = example._core()[0], Orientation.of(example)
            z, weights = data.pair_logits(), np.asarray(data.shares())
            return InPairs(PairFamily.of(core, space), turn, z, weights, self.is_large)
        likelihood, hints = self.likelihood(), example._fit_hints()
        kind: Callable[[Likelihood, bool], Objective]
        if data.weights.ndim > 1:
            kind = functools.partial(InSegments, is_large=self.is_large)
        elif hints.closed_forms.sequence and self.problem.given is not None:
            kind = functools.partial(InClosedSequence, in_pairs=self.method == "composite")
        elif self.problem.reads_earlier_rows:
            kind = InOrder
        elif (
            isinstance(example, Vine)
            and not self.problem.has_covariates
            and on_host_terms(likelihood)
        ):
            kind = InEdges
        elif self._is_factor and on_host_terms(likelihood):
            kind = InLinks
        elif data.tied is not None:
            kind = WithIntervals
        elif not (on_host_terms(likelihood) and is_laid_out_by_row(example)):
            kind = Objective
        elif self.problem.has_covariates:
            kind = ByCovariates
        elif self._is_plain and hints.closed_forms.likelihood:
            kind = InClosedForm
        else:
            kind = InBlocks
        # These pass by the model's own `log_prob` too.
        if kind in (InEdges, InLinks, WithIntervals):
            user = (
                'ties="interval"' if kind is WithIntervals else f"the fit of a {example._label()}"
            )
            example._check_inherits(user, ["log_prob"])
        elif self._is_plain and kind is not InClosedForm:
            turned = WithParameters(Turned.of(example))
            likelihood = dataclasses.replace(likelihood, build=turned)
        return kind(likelihood, self.stderr and (with_scores or self.needs_sandwich))


def _innermost(model: Any) -> Copula:
    """Find the copula of a model, inside all its wrappers."""
    return model._core()[0] if isinstance(model, Copula) else _innermost(model._wrapped)


def in_one_batch(specs: Sequence[Specification]) -> Specification:
    """Join fits of one pair in several orientations, by turning their data in place of the pair."""
    first, copulas = specs[0], [spec.problem.example for spec in specs]
    turns = (Orientation.of(copula) for copula in copulas)
    logits = [
        turn.inward(spec.data.pair_logits(), 1) for turn, spec in zip(turns, specs, strict=True)
    ]
    weights = np.concatenate([np.atleast_2d(spec.data.weights) for spec in specs])
    core = copulas[0]._core()[0]
    problem = first.problem.like(core)
    return first._replace(
        problem=problem, data=Observations.of_logits(np.concatenate(logits), weights)
    )
