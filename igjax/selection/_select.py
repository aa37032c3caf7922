"""The one rule by which a family is chosen, for `compare`, `fit_many`, vines and the regressor.

A candidate's cost is its penalty, less twice its log-likelihood, plus a surcharge if its estimate
is irregular. The least cost wins, among those that converged. To spare work, every candidate is
first sketched, and only those that might win are taken to their maxima.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import by_kind
from igjax._programs import map_in_threads
from igjax.inference import surcharges
from igjax.inference.likelihood import Specification, in_one_batch
from igjax.inference.methods import Maximiser
from igjax.inference.optimise import Maxima

# A sketch is taken to fall short of its maximum by at most this much of the log-likelihood.
_SLACK = 0.25

Penalty = Callable[[Any, Any], Any]
"""Maps degrees of freedom, and the sums of the problems' weights, to a criterion's penalty."""


def penalty_of(criterion: str) -> Penalty:
    if criterion not in ("aic", "bic"):
        raise ValueError(f'criterion = {criterion!r} is unknown. Use "aic" or "bic".')
    return lambda dof, rows: dof * (2.0 if criterion == "aic" else np.log(rows))


class Candidate(NamedTuple):
    spec: Specification
    """Its data are the same for all candidates."""
    tried: np.ndarray
    """Flags the problems on which to try it."""
    turned_from: Hashable = None
    """What it shares with the other orientations of its family, if igjax chose them."""


class Fitted(NamedTuple):
    """Some problems of one candidate, at their maxima."""

    candidate: int
    which: np.ndarray
    found: Maxima
    steps: np.ndarray
    surcharge: np.ndarray
    maximiser: Maximiser

    def take(self, kept: np.ndarray) -> "Fitted":
        arrays = self.which[kept], self.found.take(kept), self.steps[kept], self.surcharge[kept]
        return Fitted(self.candidate, *arrays, self.maximiser)


class Selection(NamedTuple):
    choice: np.ndarray
    """The best candidate of each problem, or −1 if none beats what was to be beaten."""
    fitted: list[Fitted]
    errors: dict[int, Exception]
    """Why some candidates could not be fitted at all."""

    def chosen(self) -> list[Fitted]:
        """Keep the problems that chose each candidate."""
        if self.errors:
            raise next(iter(self.errors.values()))
        won = (fit.take(self.choice[fit.which] == fit.candidate) for fit in self.fitted)
        return [fit for fit in won if len(fit.which)]


def select(
    candidates: Sequence[Candidate],
    penalty: Penalty,
    to_beat: np.ndarray | float = math.inf,
    finish_all: bool = False,
    done: Callable[[int], object] = int,
    in_turns: bool = False,
) -> Selection:
    """Choose a candidate for each problem.

    Args:
        candidates: They have one batch of problems in common.
        penalty: That of the criterion.
        to_beat: For each problem, the cost of what it has already.
        finish_all: Take every candidate to its maxima, whether or not it can win.
        done: It is told how many more candidates have been finished.
        in_turns: Fit one candidate at a time, since each is brief or the cores are taken.
    """
    tried = np.array([candidate.tried for candidate in candidates])
    costs, hopes = np.full((2, *tried.shape), np.inf)
    fitted, errors = list[Fitted](), dict[int, Exception]()

    def attempt(work: Callable[[_Group], None], groups: list[_Group]) -> None:
        def guarded(group: _Group) -> None:
            try:
                work(group)
            except (ValueError, NotImplementedError) as error:
                errors.update(dict.fromkeys(group.members, error))

        map_in_threads(guarded, groups, in_turns=in_turns)

    def sketch(group: _Group) -> None:
        hopes[group.places] = group.sketch(penalty, bar[group.places[1]])

    def finish(group: _Group) -> None:
        own = np.flatnonzero(wanted[group.places])
        costs[tuple(axis[own] for axis in group.places)], found = group.finish(penalty, own)
        fitted.extend(found)
        done(len(found))

    alike = by_kind(np.flatnonzero(tried.any(1)).tolist(), lambda c: _family(candidates[c]) or c)
    # Those that take longest start first.
    groups = sorted((_Group(candidates, members) for members in alike), key=lambda g: -g.effort)
    if finish_all or len(groups) == len(groups[0].members) == 1:
        wanted = tried
        attempt(finish, groups)
    else:
        # The simple families go first, and give the others a mark at which to aim.
        for is_simple in (True, False):
            bar = np.minimum(hopes.min(0), to_beat)
            attempt(sketch, [group for group in groups if (group.size < 2) == is_simple])
    while (wanted := hopes - 2 * _SLACK < np.minimum(np.fmin(costs, hopes).min(0), to_beat)).any():
        hopes[wanted] = np.inf
        attempt(finish, [group for group in groups if wanted[group.places].any()])
    choice = np.where(costs.min(0) < to_beat, costs.argmin(0), -1)
    return Selection(choice, sorted(fitted, key=lambda fit: fit.candidate), errors)


def _family(candidate: Candidate) -> Hashable:
    """Give what the candidate shares with those that can climb in one batch with it, if any."""
    spec = candidate.spec
    can_join = spec.is_of_pairs and not spec.problem.example._fit_hints().data
    return candidate.turned_from if can_join else None


class _Group:
    """The problems of one candidate, or of all the orientations of a pair."""

    def __init__(self, candidates: Sequence[Candidate], members: list[int]) -> None:
        self.members, own = members, [candidates[c] for c in members]
        which = [np.flatnonzero(candidate.tried) for candidate in own]
        self.places = np.repeat(members, list(map(len, which))), np.concatenate(which)
        self.is_turned = own[0].turned_from is not None
        specs = [
            c.spec if c.tried.all() else c.spec.take(k) for c, k in zip(own, which, strict=True)
        ]
        self.spec = specs[0] if len(specs) == 1 else in_one_batch(specs)
        self.size = len(self.spec.problem.space.coordinates)
        self.effort = self.size * len(self.spec.problem.starts)
        self.total = np.atleast_1d(self.spec.data.total)
        self._maximiser: Maximiser | None = None

    @property
    def maximiser(self) -> Maximiser:
        self._maximiser = self._maximiser or Maximiser(self.spec)
        return self._maximiser

    def sketch(self, penalty: Penalty, to_beat: np.ndarray) -> np.ndarray:
        """Estimate the cost of every problem."""
        found = self.maximiser.sketch((penalty(self.size, self.total) - to_beat) / (2 * self.total))
        costs = penalty(found.dof, self.total) - 2 * self.total * found.value
        hopeful = np.flatnonzero(costs - 2 * _SLACK < to_beat)
        costs[hopeful] += surcharges(self.spec, hopeful, found.take(hopeful), self.is_turned)
        return costs

    def finish(self, penalty: Penalty, own: np.ndarray) -> tuple[np.ndarray, list[Fitted]]:
        """Find the maxima of some problems, and their costs."""
        found, total, charges = self.maximiser.maxima(own), self.total[own], np.zeros(len(own))
        good = found.converged
        charges[good] = surcharges(self.spec, own[good], found.take(good), self.is_turned)
        if self.maximiser.hints.has_spikes:
            charges[good] = np.maximum(charges[good], self._spikes(own[good], found.take(good)))
        costs = penalty(found.dof, total) - 2 * total * found.value + charges
        costs[~good] = np.inf
        owners, which, steps = self.places[0][own], self.places[1][own], self.maximiser.steps[own]
        whole = which, found, steps, charges, self.maximiser
        return costs, [Fitted(c, *whole).take(owners == c) for c in self.members if c in owners]

    def _spikes(self, own: np.ndarray, found: Maxima) -> np.ndarray:
        """Charge a fit all that it gains, if one row gives half of that."""
        if not (self.spec.is_of_pairs and len(own)):
            return np.zeros(len(own))
        weights = np.atleast_2d(self.spec.data.weights)[own]
        logs = self.maximiser.objective.log_densities(own, found.x)  # type: ignore[attr-defined]
        gains = self.total[own] * found.value
        most = np.where(weights > 0, logs * np.minimum(weights, 1), 0)
        return np.where(most.max(1) > gains / 2, 2 * np.maximum(gains, 0), 0)
