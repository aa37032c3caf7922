"""Finding each problem's maximum: climb from its starts, examine the result, and perhaps go on."""

import itertools
from typing import Any

import numpy as np
from tqdm import tqdm

from igjax.core import Expansion, FitHints
from igjax.inference.likelihood import FIRST, Objective, Specification
from igjax.inference.optimise._ascent import Ascent, Batch
from igjax.inference.optimise._diagnosis import Examination, shortfall
from igjax.inference.optimise._edge import along_edge, is_cornered, touches_edge
from igjax.inference.optimise._kinks import across_kinks
from igjax.inference.optimise._maxima import UPPER, Maxima
from igjax.inference.optimise._optimiser import ACCEPTED_ON_A_KINK, SOUGHT
from igjax.inference.optimise._scoring import Scoring

_ROUNDS, _HUGE = 6, 1e7
# A climb that still has this shortfall has not been stopped by mere rounding.
_UNFINISHED = 0.01


class Search(Batch):
    """The search for the maxima of a batch."""

    def __init__(self, spec: Specification, objective: Objective, bar: tqdm | None = None) -> None:
        super().__init__(spec, objective, bar)
        self.hints = spec.problem.example._fit_hints()

    def hinted(self, name: str, which: np.ndarray, x: np.ndarray) -> dict[int, Any]:
        """Call a hint of the model at each row of x, and keep what differs from the default."""
        if getattr(self.hints, name) is (default := FitHints._field_defaults[name]):
            return {}

        def question(model: Any, _: object) -> list[Any]:
            return [found] if (found := getattr(model._fit_hints(), name)()) != default() else []

        return {k: found for k, (found,) in self.spec.problem.ask(question, which, x).items()}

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
        exact = likeliest(self.objective.values(*flat(starts)))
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
                found.statuses[optimiser.is_at_limit[climbers], -1] = UPPER
                return found
        # A climb along a ridge has no end, and examining it would be costly and in vain.
        for k, ridge in self.hinted("ridge", which, x).items():
            if optimiser.shortfall(climbers[[k]])[0] * self.rows[which[k]] > _UNFINISHED:
                found.refuse(k, ridge)
        if not len(rows := np.flatnonzero(found.fault == "")):
            return found

        found = found._replace(information=np.broadcast_to(np.nan, (*x.shape, x.shape[1])))
        x, moved, runaways = x[rows], np.ones(len(rows), bool), np.zeros(len(x), int)
        for attempt in range(_ROUNDS):
            own = which[rows]
            check = Examination(self.objective, own, self.rows[own], x, starts[rows])
            now = check.found
            # The user's optimiser is not set going again, except from a better point.
            is_stuck = ~now.converged & ~check.has_better & (self.spec.optimizer is None)
            is_feasible = np.isfinite(now.value) & np.isfinite(x).all(1)
            for k in np.flatnonzero(is_stuck & is_feasible).tolist():
                is_stuck[k] = not self._follow_edge(own[k], check, k)
            found = found.put(rows, now)
            again = check.has_better | (is_stuck & moved & (self.steps[own] < self.spec.max_steps))
            # A huge coefficient gets one more climb, in case it was only in the wrong units.
            runaways[rows] += (np.isfinite(x) & (abs(x) > _HUGE)).any(1)
            again &= runaways[rows] < 2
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
            left = self.spec.max_steps - self.steps[problem]
            x, steps = along_edge(objective, check.start[k], left)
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
