"""What kind of point the optimiser stopped at: a maximum, a boundary, a plateau or none."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import numpy as np

from igjax.core import Expansion, Slot
from igjax.inference.optimise._optimiser import ACCEPTED

Status = Literal["lower", "upper", "unidentified"]

# Changes in the mean log-likelihood that count as a loss and as a gain.
_WORSE, _BETTER = 1e-9, 1e-7
_CLEARLY_WORSE = 2.0
"""A fall of this much in the total log-likelihood ends a probe in that direction."""
_RUNGS = np.array([1.0, 2, 4, 8, 16, 32])
# A bounded parameter is this many factors of e from 1 when it has all but reached an end.
_NEAR_AN_END = 14


@dataclasses.dataclass
class Diagnosis:
    """The verdict on the point at which the optimiser stopped."""

    converged: bool = False
    statuses: dict[int, Status] = dataclasses.field(default_factory=dict)
    """The coordinates that are at a boundary or not identified, and which of those each is."""
    near: dict[int, bool] = dataclasses.field(default_factory=dict)
    """The coordinates that cannot be told from an end, and whether that is the upper."""
    refuted: set[int] = dataclasses.field(default_factory=set)
    """The coordinates at or near an end for which the likelihood contradicts the advice."""
    unbounded: str = ""
    """Why the likelihood has no bound here and what to do, if the model can tell."""
    better: np.ndarray | None = None
    """A likelier point from which to continue, if one was found."""
    fault: str = ""
    near_independence: bool = False
    edge: Literal["", "irregular", "maximum", "unbounded"] = ""
    """How a support that moves with the parameters bears on the estimate."""

    @property
    def ordinary(self) -> bool:
        return self.converged and not self.statuses


class ConvergenceCheck:
    """Judges a point by its curvature, and by probing the likelihood where that is too slight."""

    def __init__(self, value: Callable[[np.ndarray], float], slots: list[Slot], rows: int) -> None:
        self.value, self.slots, self.rows = value, slots, rows

    def examine(self, x: np.ndarray, local: Expansion, start: np.ndarray) -> Diagnosis:
        """Decide whether x is a maximum, and find the coordinates that have no regular estimate."""
        limits = [_NEAR_AN_END if slot.bounded else np.exp(_NEAR_AN_END) for slot in self.slots]
        far = np.flatnonzero(abs(x) > limits).tolist()
        statuses: dict[int, Status] = {i: "upper" if x[i] > 0 else "lower" for i in far}
        if not all(np.isfinite(part).all() for part in local[:3]):
            return Diagnosis(
                statuses=statuses, fault="the log-likelihood or its derivatives are not finite"
            )
        result = Diagnosis()
        if (
            self.shortfall(local, list(range(len(x)))) > ACCEPTED
            and abs(local.gradient).max() > 1e-4
        ):
            return Diagnosis(statuses=statuses, fault=_steep(local.gradient))

        if (moved := self._to_ends(x, local.value)) is not x:
            return Diagnosis(better=moved)
        for i in range(len(x)):
            if np.isinf(x[i]):
                result.statuses[i] = "upper" if x[i] > 0 else "lower"
                continue
            if not self._is_curved(local.information[i, i]):
                self._probe(1.0 * (np.arange(len(x)) == i), x, local, start, result)

        rest = [i for i in range(len(x)) if i not in result.statuses]
        if len(rest) > 1:  # a ridge need not follow an axis
            direction = np.zeros(len(x))
            direction[rest] = np.linalg.eigh(local.information[np.ix_(rest, rest)])[1][:, 0]
            self._probe(direction, x, local, start, result)
            rest = [i for i in rest if i not in result.statuses]

        shortfall = self.shortfall(local, rest)
        result.converged = result.better is None and shortfall <= ACCEPTED
        if np.isinf(shortfall):
            result.fault = "the Hessian is not that of a maximum"
        elif not result.converged:
            result.fault, result.statuses = _steep(local.gradient), statuses | result.statuses
        return result

    def _to_ends(self, x: np.ndarray, value: float) -> np.ndarray:
        """Move each coordinate to a closed end of its range, if that is at least as likely."""
        for i, slot in enumerate(self.slots):
            for end in np.array([-np.inf, np.inf])[list(slot.closed)]:
                moved = np.where(np.arange(len(x)) == i, end, x)
                if np.isfinite(x[i]) and self.value(moved) >= value - _WORSE:
                    x = moved
        return x

    def shortfall(self, local: Expansion, among: list[int]) -> float:
        """Compute the shortfall in these coordinates. It is inf unless they have a maximum."""
        information, gradient = local.information[np.ix_(among, among)], local.gradient[among]
        try:
            whitened = np.linalg.solve(np.linalg.cholesky(information), gradient)
        except np.linalg.LinAlgError:
            return np.inf
        return float(self.rows * whitened @ whitened)

    def _is_curved(self, curvature: float) -> bool:
        return curvature > max(1 / self.rows, 1e-4)

    def _probe(
        self, way: np.ndarray, x: np.ndarray, local: Expansion, start: np.ndarray, into: Diagnosis
    ) -> None:
        """Walk both ways from x, and record a better point or a side on which nothing is worse."""
        curvature = way @ local.information @ way
        if into.better is not None or self._is_curved(curvature):
            return
        involved = np.flatnonzero(abs(way) > 0.1 * abs(way).max())
        bounded = [i for i in involved if self.slots[i].bounded]
        rungs = _RUNGS
        # A coefficient may simply be in tiny units, unless the curvature is only rounding error.
        if not bounded and curvature > 1e-14 * way**2 @ abs(local.information.diagonal()):
            rungs = np.append(rungs, 3 / np.sqrt(self.rows * curvature))
        # The way back to the start finds a maximum that the optimiser jumped over.
        back = way[involved] @ (start - x)[involved] * np.linspace(0.25, 1, 4)
        offsets = np.concatenate([-rungs, rungs, back[abs(back) > 1]])
        limit = np.maximum(abs(x[bounded]) + 1, _NEAR_AN_END)
        offsets = np.array([t for t in offsets if (abs(x + t * way)[bounded] <= limit).all()])
        gains = np.full(len(offsets), np.nan)
        for side in (offsets < 0, offsets > 0):
            for i in np.flatnonzero(side)[np.argsort(abs(offsets[side]))]:
                gains[i] = self.value(x + offsets[i] * way) - local.value
                # Extreme parameters can be slow to evaluate, and this side has shown its slope.
                if gains[i] * self.rows < -_CLEARLY_WORSE:
                    break
        known = gains < np.inf
        offsets, gains = offsets[known], gains[known]
        if (gains > _BETTER).any():
            into.better = x + offsets[gains.argmax()] * way
            return

        down, up = (
            side.any() and gains[side].min() > -_WORSE for side in (offsets < 0, offsets > 0)
        )
        for i in involved if down or up else ():
            upper = up == (way[i] > 0)
            into.statuses[int(i)] = "unidentified" if down and up else "upper" if upper else "lower"


def _steep(gradient: np.ndarray) -> str:
    return f"the gradient is not small ({abs(gradient).max():.1e} a row)"
