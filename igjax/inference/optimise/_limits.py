"""Checking a family's advice against the likelihood.

Advice says what a family becomes at an end of a range. It is given only if a likelihood-ratio test
does not reject that limit. A standard error cannot tell that: on a ridge it is huge, and reaches to
ends that the data rule out.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtri

from igjax.core import Advice, FitHints
from igjax.inference.likelihood import FIRST, Objective
from igjax.inference.optimise._climb import Climb
from igjax.inference.optimise._maxima import UNIDENTIFIED, UPPER
from igjax.inference.optimise._report import Diagnosis

# An open end cannot be reached. So a coordinate goes this much further, and at least this far.
_FURTHER, _FAR = 5.0, 10.0
_MOST_STEPS = 50
_LEVEL = 0.05
_NO_EFFECT = 1e-12


@dataclasses.dataclass
class Limits:
    """The likelihood at the ends of the ranges, beside that at the estimate x."""

    objective: Objective
    hints: FitHints
    x: np.ndarray
    value: float
    """The mean log-likelihood at x."""
    rows: float

    def judge(self, diagnosis: Diagnosis, x_cov: np.ndarray) -> Diagnosis:
        """Add the limits that the estimate is near, and flag advice that the data contradict."""
        at = {i: bool(s == UPPER) for i, s in diagnosis.statuses.items() if s != UNIDENTIFIED}
        running = {i for i, upper in at.items() if not self._is_closed(i, upper)}
        refuted = set()
        for i, upper in at.items():
            ends = self._ends(i, upper)
            # One parameter that runs off is in its limit. Two may be on their way to another.
            is_there = len(ends) == 1 and (running == {i} or np.isinf(self.x[i]))
            if self._advice(i)[upper] and not is_there and not self._is_likely(ends, running):
                refuted.add(i)
        candidates = self._candidates(x_cov) if self.hints.nests else []
        near: dict[int, bool] = {}
        told = {self._advice(i)[at[i]] for i in at.keys() - refuted}
        for i, upper in candidates:
            ends = self._ends(i, upper)
            if len(ends) > 1 and self._advice(i)[upper] in told:
                continue
            if self._is_likely(ends, running):
                near[i] = upper
                told.add(self._advice(i)[upper])
            elif (
                len(ends) > 1 and self._is_closed(i, upper) and self._is_likely({i: upper}, running)
            ):
                near[i] = upper
                refuted.add(i)
        return dataclasses.replace(diagnosis, near=near, refuted=refuted)

    def _advice(self, i: int) -> Advice:
        return self.hints.advice.get(self.objective.space.coordinates[i][1].name, Advice())

    def _is_closed(self, i: int, upper: bool) -> bool:
        return self.objective.space.coordinates[i][1].closed[upper]

    def _ends(self, i: int, upper: bool) -> dict[int, bool]:
        """Find the free coordinates that make up a limit, and the end to which each goes."""
        names = [slot.name for _, slot in self.objective.space.coordinates]
        owner = names[i][: names[i].rfind(".") + 1]
        others = self._advice(i).upper_with if upper else self._advice(i).lower_with
        # A parameter that is held cannot follow, so it is given the place −1.
        return {i: upper} | {
            names.index(owner + name) if owner + name in names else -1: side
            for name, side in others
            if not self._is_held_at(owner + name, side)
        }

    def _is_held_at(self, name: str, upper: bool) -> bool:
        space = self.objective.space
        return any(
            slot.name == name and not slot.free and np.all(value == slot.ends[upper])
            for slot, value in zip(space.slots, space.values, strict=True)
        )

    def _candidates(self, x_cov: np.ndarray) -> list[tuple[int, bool]]:
        """List the ends within two standard errors, and the limits along a ridge."""
        space, found = self.objective.space, []
        values = space.free_values(self.x)
        for i, (_, slot) in enumerate(space.coordinates):
            if not x_cov[i, i] > 0 or slot.needs or slot.correlation:
                continue
            gaps = np.where(slot.closed, abs(values[i] - slot.ends), np.inf)
            if gaps.min() < 2 * slot.slopes(values[i])[0] * np.sqrt(x_cov[i, i]):
                found.append((i, bool(gaps.argmin())))
            for upper in (False, True):
                if not slot.closed[upper] and len(self._ends(i, upper)) > 1:
                    found.append((i, upper))
        return found

    def _is_likely(self, ends: Mapping[int, bool], held: set[int]) -> bool:
        """Go to these ends, and say whether the other parameters can make up what is lost."""
        if -1 in ends:
            return False
        x, free = self.x.copy(), np.isfinite(self.x)
        free[[*held, next(iter(ends))]] = False
        signs = {i: 1 if upper else -1 for i, upper in ends.items()}
        # All go equally far, which follows a ridge on which a product of two is constant.
        gaps = [_FAR - sign * x[i] for i, sign in signs.items() if np.isfinite(x[i])]
        step = max([_FURTHER, *gaps])
        for i, upper in ends.items():
            x[i] += signs[i] * step
            if self._is_closed(i, upper):
                x[i], free[i] = np.inf if upper else -np.inf, False
        value, gradient = self.objective.with_gradient(x)
        # The limit loses the parameters that are at its ends, and those that have no effect there.
        lost = (free & (abs(gradient) < _NO_EFFECT)).sum() + sum(not free[i] for i in ends)
        needed = self.value - chdtri(lost, _LEVEL) / 2 / self.rows
        if value > needed or not free.any():
            return bool(value > needed)
        climb = Climb(self.objective.evaluate, self.objective.space, x[None], free=free)
        climb.run(
            FIRST,
            lambda _: np.where(climb.value > needed, np.inf, 1e-3 / self.rows),
            np.array([_MOST_STEPS]),
        )
        return bool(climb.value[0] > needed)
