"""Finding each problem's maximum: climb from its starts, examine the result, and perhaps go on."""

import itertools
from typing import Any

import numpy as np
from tqdm import tqdm

from igjax.core import Expansion, FitHints
from igjax.inference.likelihood import FIRST, Evaluation, InClosedForm, Objective, Specification
from igjax.inference.optimise._climb import Climb
from igjax.inference.optimise._diagnosis import Examination, shortfall
from igjax.inference.optimise._edge import along_edge, is_cornered, touches_edge
from igjax.inference.optimise._kinks import across_kinks
from igjax.inference.optimise._maxima import Maxima
from igjax.inference.optimise._optax import WithOptax
from igjax.inference.optimise._optimiser import ACCEPTED_ON_A_KINK, MOST_STEPS, SOUGHT, Optimiser
from igjax.inference.optimise._scoring import Scoring

_ROUNDS = 6
# A climber is left behind when its next step would close only this share of its gap to the best.
_HOPELESS = 1e-3
# It is also left behind once it is this near, in x, to a better one of the same problem.
_BESIDE = 0.05
# A climb that still has this shortfall has not been stopped by mere rounding.
_UNFINISHED = 0.01


class Ascent:
    """Some problems, each with a climber for each of its starts, on the middle axis of `starts`."""

    def __init__(
        self,
        search: "Search",
        which: np.ndarray,
        starts: np.ndarray,
        information: np.ndarray | None = None,
        free: np.ndarray | bool = True,
    ) -> None:
        """With `information` the starts are near maxima, and only `free` coordinates move."""
        self.search, self.which, self.starts = search, which, starts
        objective, (count, each, size) = search.objective, starts.shape
        x, self.owners = starts.reshape(count * each, size), which.repeat(each)
        self.climbers = np.arange(len(x)).reshape(count, each)

        def evaluate(climbers: np.ndarray, x: np.ndarray) -> Evaluation:
            return objective.evaluate(self.owners[climbers], x)

        self.optimiser: Optimiser
        if search.spec.optimizer is not None:
            self.optimiser = WithOptax(search.spec.optimizer, objective, x)
        elif information is not None:
            self.optimiser = Climb(
                evaluate, objective.space, x, information, free=free & np.isfinite(x)
            )
        elif isinstance(objective, InClosedForm):
            self.optimiser = Scoring(objective, x)
        elif objective.has_outer or all(slot.bounded for _, slot in objective.space.coordinates):
            self.optimiser = Climb(evaluate, objective.space, x)
        else:
            # A coefficient may be in any units. At a start, the curvature may only shorten the
            # steps, since a long one could land on a plateau.
            curvatures = objective.curvatures(self.owners, x).information
            self.optimiser = Climb(evaluate, objective.space, x, curvatures, least=1.0)

    def run(
        self,
        climbers: np.ndarray,
        sought: float = SOUGHT,
        most: int | None = None,
        aims: np.ndarray | None = None,
        hopeless: float = _HOPELESS,
    ) -> None:
        """Set some climbers going, with a row for each problem. Those in a row compete.

        `aims` has a mean log-likelihood for each problem, below which a result is of no use.
        """
        search, optimiser, each = self.search, self.optimiser, self.climbers.shape[1]
        enough = np.maximum(sought / search.rows[self.owners], search.objective.resolution)

        def watch(going: np.ndarray) -> np.ndarray:
            search.show(optimiser.value[going[0]])
            if climbers.shape[1] == 1 and aims is None:
                return enough[going]
            own, value = self.climbers[going // each], optimiser.value[going]
            leaders = own[np.arange(len(own)), optimiser.value[own].argmax(1)]
            goal = optimiser.value[leaders]
            goal = goal if aims is None else np.maximum(goal, aims[self.owners[going]])
            gaps = abs(optimiser.x[going] - optimiser.x[leaders]).max(1)
            is_beside = (gaps < _BESIDE) & (going != leaders)
            return np.where(
                is_beside, np.inf, np.fmax(enough[going], 2 * hopeless * (goal - value))
            )

        # All the starts of a problem share its budget of steps.
        left = search.spec.max_steps - search.steps[self.owners[climbers]]
        left = (left + np.arange(climbers.shape[1])[::-1]) // climbers.shape[1]
        if search.spec.optimizer is None:
            left = np.minimum(left, most or max(MOST_STEPS, 2 * self.starts.shape[2]))
        before = optimiser.steps[climbers]
        optimiser.run(climbers.ravel(), watch, left.ravel())
        search.steps[self.owners[climbers[:, 0]]] += (optimiser.steps[climbers] - before).sum(1)

    def ranked(self, rows: np.ndarray | slice) -> np.ndarray:
        """Order the climbers of some problems from the highest."""
        own = self.climbers[rows]
        return np.take_along_axis(own, np.argsort(-self.optimiser.value[own], 1, "stable"), 1)


class Search:
    """The search for the maxima of a batch, with one budget of steps for each problem."""

    def __init__(self, spec: Specification, objective: Objective, bar: tqdm | None = None) -> None:
        self.spec, self.objective, self.bar = spec, objective, bar
        self.hints = spec.problem.example._fit_hints()
        self.rows, self.steps = (
            np.atleast_1d(spec.data.weighted_rows),
            np.zeros(spec.data.count, int),
        )

    def hinted(self, name: str, which: np.ndarray, x: np.ndarray) -> dict[int, Any]:
        """Call a hint of the model at each row of x, and keep what differs from the default."""
        if getattr(self.hints, name) is (default := FitHints._field_defaults[name]):
            return {}

        def question(model: Any, _: object) -> list[Any]:
            return [found] if (found := getattr(model._fit_hints(), name)()) != default() else []

        return {k: found for k, (found,) in self.spec.problem.ask(question, which, x).items()}

    def show(self, value: float) -> None:
        if self.bar is not None and not self.bar.disable:
            self.bar.set_postfix_str(f"mean log-likelihood {value:.6f}", refresh=False)
            self.bar.update()

    def begin(self, which: np.ndarray, basins: list[list[np.ndarray]]) -> Ascent:
        """Put a climber on the likeliest start in each group. A start may have a row a problem."""

        options = [x for basin in basins for x in basin]
        starts = np.empty((len(which), len(options), options[0].shape[-1]))
        for i, x in enumerate(options):
            starts[:, i] = x[which] if x.ndim > 1 else x
        if len(options) == len(basins):
            return Ascent(self, which, starts)

        def flat(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return which.repeat(starts.shape[1]), starts.reshape(-1, starts.shape[2])

        def likeliest(values: np.ndarray) -> np.ndarray:
            values = np.where(np.isfinite(values), values, -np.inf).reshape(len(which), -1)
            groups = itertools.pairwise([0, *itertools.accumulate(map(len, basins))])
            best = np.column_stack([a + values[:, a:b].argmax(1) for a, b in groups])
            return starts[np.arange(len(which))[:, None], best]

        if (rough := self.objective.rough_values(*flat(starts))) is not None:
            chosen = likeliest(rough)
            # A row that was passed over may lie outside the support.
            is_lost = ~np.isfinite(self.objective.evaluate(*flat(chosen)).value)
            if not is_lost.any():
                return Ascent(self, which, chosen)
        exact = likeliest(self.objective.evaluate(*flat(starts)).value)
        if rough is not None:
            exact = np.where(is_lost.reshape(len(which), -1, 1), exact, chosen)
        return Ascent(self, which, exact)

    def finish(self, ascent: Ascent, rows: np.ndarray | slice = slice(None)) -> Maxima:
        """Take some problems of an ascent to their best maxima.

        The highest climber is examined, and the next only if that one is at no maximum.
        """
        ascent.run(ascent.climbers[rows])
        highest, *others = ascent.ranked(rows).T
        best = self._settle(ascent, highest)
        for climbers in others:
            has_steps = self.steps[ascent.owners[climbers]] < self.spec.max_steps
            if len(again := np.flatnonzero(~best.converged & has_steps)):
                ascent.run(climbers[again, None])
                best = best.improved(again, self._settle(ascent, climbers[again]))[0]
        return best

    def _settle(self, ascent: Ascent, climbers: np.ndarray) -> Maxima:
        """Examine where some climbers stand, and climb on while that shows a better point."""
        which, optimiser = ascent.owners[climbers], ascent.optimiser
        x, starts = optimiser.x[climbers], ascent.starts.reshape(optimiser.x.shape)[climbers]
        found, rows = Maxima.at(x, optimiser.value[climbers]), np.arange(len(x))
        if isinstance(optimiser, Scoring) and not self.spec.stderr:
            # The Hessian of a wide correlation matrix would cost far more than its fit.
            found.converged[:] = optimiser.shortfall(climbers) * self.rows[which] < SOUGHT
            if found.converged.all():
                return found
        # A climb along a ridge has no end, and examining it would be costly and in vain.
        for k, ridge in self.hinted("ridge", which, x).items():
            if optimiser.shortfall(climbers[[k]])[0] * self.rows[which[k]] > _UNFINISHED:
                found.refuse(k, ridge)
        if not len(rows := np.flatnonzero(found.fault == "")):
            return found

        found = found._replace(information=np.broadcast_to(np.nan, (*x.shape, x.shape[1])))
        x, moved = x[rows], np.ones(len(rows), bool)
        for attempt in range(_ROUNDS):
            check = Examination(
                self.objective, which[rows], self.rows[which[rows]], x, starts[rows]
            )
            now, is_stuck = check.found, ~check.found.converged & ~check.has_better
            if self.spec.optimizer is None:
                for k in np.flatnonzero(
                    is_stuck & np.isfinite(now.value) & np.isfinite(x).all(1)
                ).tolist():
                    is_stuck[k] = not self._follow_edge(which[rows[k]], check, k)
            found = found.put(rows, now)
            has_steps = self.steps[which[rows]] < self.spec.max_steps
            again = check.has_better | (
                is_stuck & moved & has_steps & (self.spec.optimizer is None)
            )
            if attempt == _ROUNDS - 1 or not again.any():
                break
            x, rows = np.where(check.has_better[:, None], check.better, x)[again], rows[again]
            onward = Ascent(self, which[rows], x[:, None], now.information[again])
            onward.run(onward.climbers)
            x, moved = onward.optimiser.x, onward.optimiser.steps > 0
        if self.spec.problem.example._may_kink():
            found = self._across_kinks(which, found)
        # The family may refuse a point whose parameters are in range.
        for k, fault in self.hinted("fault", which, found.x).items():
            found.refuse(k, fault)
        return found

    def _follow_edge(self, problem: int, check: Examination, k: int) -> bool:
        """If a row on the edge of the support stopped climber k, find the maximum along that."""
        objective, found = self.objective.alone(problem), check.found
        if not touches_edge(objective, x := found.x[k]):
            return False
        if not is_cornered(objective, x, check.local.gradient[k]):
            x, steps = along_edge(
                objective, check.start[k], self.spec.max_steps - self.steps[problem]
            )
            self.steps[problem] += steps
            again = Examination(objective, FIRST, self.rows[[problem]], x[None], check.start[[k]])
            for part, new in zip(found, again.found, strict=True):
                part[k] = new[0]
        if self.steps[problem] < self.spec.max_steps and touches_edge(objective, x):
            found.converged[k], found.statuses[k], found.edge[k] = True, 0, "maximum"
        return True

    def _across_kinks(self, which: np.ndarray, found: Maxima) -> Maxima:
        """Judge each point again, with a curvature that allows for kinks in the likelihood."""
        finite = np.isfinite(found.value + found.information.sum((1, 2)))
        if not len(chosen := np.flatnonzero(finite & (found.edge == ""))):
            return found
        own, which = found.take(chosen), which[chosen]
        wide, kinked = across_kinks(self.objective, which, own.x, own.information, self.rows[which])
        local = Expansion(None, self.objective.evaluate(which, own.x).gradient, wide)
        is_near = shortfall(local, self.rows[which], own.statuses == 0) < ACCEPTED_ON_A_KINK
        own.information[:], own.converged[kinked] = wide, True
        for k in np.flatnonzero(kinked & ~is_near):
            own.refuse(k, "the likelihood has kinks, and the optimiser stuck on one")
        return found.put(chosen, own)
