"""The law of a simulator's value, as a table of quantiles with a relative error in both tails.

The body has one sample. Each tail has a ladder of further ones, each aimed at what lies beyond the
one before, and drawn only when a question reaches that far. All points are fixed, so a question
always gets the same answer.

Both the values and their probabilities are normal scores here, in which most laws are near a line.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from igjax._sampling._logits import log_sum
from igjax._sampling._sobol import Scrambles
from igjax._sampling._tilt import Sampler, Tilt, upper_quantiles

SOUGHT, ACCEPTED = 0.01, 0.025
"""The relative standard errors of a tail probability at which to stop, and above which to warn."""
# The body and each rung end at one of these scores. Each rung's probabilities span a factor of 12.
_ENDS = np.array([1.3, 2.4, 3.2, 3.85, 4.45, 4.95, 5.4, 5.85, 6.25, 6.65, 7.05])
DEEPEST = len(_ENDS) - 1
LEAST_CHANCE = float(ndtr(-_ENDS[-1]))
_STEP = 0.05
_COPIES, _FIRST_POINTS, _MOST_POINTS = 16, 512, 8192


class _Rung(NamedTuple):
    levels: np.ndarray
    values: np.ndarray
    error: float
    tilt: Tilt | None


class QuantileTable:
    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.log_total, self.error = sampler, sampler.log_total, 0.0
        """`error` is the largest that the answers so far have rested on."""
        self.body = self._rung(0, 0, None)
        self.ladders: dict[int, list[_Rung]] = {-1: [], 1: []}

    def quantile(self, levels: np.ndarray, most: int = DEEPEST) -> np.ndarray:
        """Map the scores of probabilities to values, with at most so many rungs in each tail."""
        reach = (np.max(sign * levels, initial=0, where=np.isfinite(levels)) for sign in (-1, 1))
        below, above = (min(np.searchsorted(_ENDS, x), most) for x in reach)
        return _along(levels, *self._knots(below, above))

    def level(self, values: np.ndarray, below: int, above: int) -> np.ndarray:
        """Invert `quantile`, with at most so many rungs in the lower tail and in the upper."""
        depths, finite = [], values[np.isfinite(values)]
        for sign, most in ((-1, below), (1, above)):
            depth, last = 0, self.body
            while depth < most and (sign * finite > (sign * last.values).max()).any():
                last, depth = self._ladder(sign, depth + 1)[-1], depth + 1
            depths.append(depth)
        return _along(values, *self._knots(*depths)[::-1])

    def _knots(self, below: int, above: int) -> tuple[np.ndarray, np.ndarray]:
        rungs = [self.body, *self._ladder(-1, below), *self._ladder(1, above)]
        self.error = max(self.error, *(rung.error for rung in rungs))
        levels, values = (np.concatenate(x) for x in list(zip(*rungs, strict=True))[:2])
        order = levels.argsort()
        levels, values, middle = levels[order], values[order], np.argmin(abs(levels[order]))
        # Where two samples meet, their errors could put two knots out of order.
        values[middle:] = np.maximum.accumulate(values[middle:])
        values[middle::-1] = np.minimum.accumulate(values[middle::-1])
        return levels, values + 1e-12 * levels

    def _ladder(self, sign: int, depth: int) -> list[_Rung]:
        rungs = self.ladders[sign]
        while len(rungs) < depth:
            rungs.append(self._rung(sign, len(rungs) + 1, rungs[-1].tilt if rungs else None))
        return rungs[:depth]

    def _rung(self, sign: int, depth: int, start: Tilt | None) -> _Rung:
        """Draw until the rarest probability of the rung is accurate. A sign of 0 is the body."""
        sampler = self.sampler.seeded([1 + sign, depth])
        first = _ENDS[depth - 1] + _STEP if sign else -_ENDS[0]
        levels = np.arange(round(first / _STEP), round(_ENDS[depth] / _STEP) + 1) * _STEP
        tilt = sampler.tail(ndtr(-_ENDS[depth - 1]), sign, start) if sign else None
        sequence = Scrambles(sampler.body.coordinates, _COPIES, sampler.rng)
        values = logs = np.zeros((_COPIES, 0))
        while True:
            count = values.shape[1] or _FIRST_POINTS * (1 if sign else 4)
            _, new, new_logs = sampler.sample(sequence.logits(count), tilt)
            values, logs = np.hstack([values, (sign or 1) * new]), np.hstack([logs, new_logs])
            if not sign:
                self.log_total = float(log_sum(logs.ravel())) - math.log(logs.size)
            weights = np.exp(logs - self.log_total) / logs.size
            values = np.where(weights > 0, values, 0)
            knots = upper_quantiles(values.ravel(), weights.ravel(), ndtr(-levels))
            tails = [values > knots[-1], *[values < knots[0]] * (not sign)]
            error = max(_relative_error(weights * tail) for tail in tails)
            # Every rung is divided by the body's total, which therefore needs more digits.
            error = error if sign else max(error, 2 * _relative_error(weights))
            if error <= SOUGHT or values.shape[1] >= _MOST_POINTS:
                return _Rung((sign or 1) * levels, (sign or 1) * knots, error, tilt)


def _relative_error(weights: np.ndarray) -> float:
    """Estimate it for a sum, from its scrambles. A heavy point is a sign of others not yet seen."""
    sums = weights.sum(1)
    return max(sums.std(ddof=1) * math.sqrt(len(sums)), weights.max()) / (sums.sum() or math.inf)


def _along(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Interpolate, and beyond each end go on along the chord of its last few knots."""
    low, high = ((heights[a] - heights[b]) / (knots[a] - knots[b]) for a, b in ((0, 8), (-1, -9)))
    beyond = low * np.minimum(x - knots[0], 0) + high * np.maximum(x - knots[-1], 0)
    return np.interp(x, knots, heights) + beyond
