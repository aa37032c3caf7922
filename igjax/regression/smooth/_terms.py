"""The columns of a regression that stand for one predictor."""

from typing import NamedTuple

import numpy as np

_KNOTS = 41
# A predictor of 0 or more also enters by its log, if that takes this much off its skewness.
_SKEWED = 0.3
# Beyond the data, a curve keeps its mean slope over this share of the rows.
_CHORD = 0.3


def damped(z: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Let a value grow only as its logarithm beyond the limits.

    A row far from the data could otherwise give hundreds, which a heavy tail would exponentiate.
    """
    inside = np.clip(z, *limits)
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(z), z, inside + np.sign(z - inside) * np.log1p(abs(z - inside)))


class Term(NamedTuple):
    """A straight line in a predictor, waves around that, and a step for a missing value.

    The waves are cosines, scaled so that a ridge penalty on them is that of a smoothing spline.
    Beyond the data the curve goes on straight. Categories each have a step instead.
    """

    column: int
    knots: np.ndarray
    """Some quantiles of the predictor, or the codes of its categories."""
    ranks: np.ndarray
    """The share of the rows below each knot, with half of those on it."""
    is_unordered: bool
    has_gaps: bool
    log_origin: float
    """The log is that of the distance from here. It is NaN if no log is taken."""

    @classmethod
    def of(cls, column: int, x: np.ndarray, weights: np.ndarray, levels: int) -> "Term":
        """Describe a column, which has this many unordered categories or else 0."""
        seen = ~np.isnan(x)
        values, places = np.unique(x[seen], return_inverse=True)
        shares = np.bincount(places, weights[seen]) / weights[seen].sum()
        ranks = shares.cumsum() - shares / 2
        if levels:
            codes = np.arange(levels, dtype=float)
            return cls(column, codes, np.interp(codes, values, ranks), True, not seen.all(), np.nan)
        kept = ranks.searchsorted(np.linspace(0, 1, _KNOTS)).clip(max=len(values) - 1)
        kept = np.unique(kept) if len(values) > _KNOTS else np.arange(len(values))
        origin = np.nan
        if len(values) > 5 and values[0] >= 0:
            start = 0.0 if values[0] else -float(np.quantile(values[1:], 0.1))
            logs = np.log(values - start)
            if _skewness(values, shares) - abs(_skewness(logs, shares)) > _SKEWED:
                origin = start
        return cls(column, values[kept], ranks[kept], False, not seen.all(), origin)

    def position(self, x: np.ndarray) -> np.ndarray:
        """Place each value from 0 to 1, halfway between its rank and its size."""
        ranks, sizes = self.ranks, self._lines(self.knots)[-1]
        ranks, sizes = ((own - own[0]) / (np.ptp(own) or 1) for own in (ranks, sizes))
        return np.interp(x, self.knots, (ranks + sizes) / 2)

    def blocks(self, x: np.ndarray, is_missing: np.ndarray, waves: int) -> list[np.ndarray]:
        """Give groups of columns. The coefficients of a group share one prior variance."""
        if self.is_unordered:
            found = [(x[:, None] == self.knots) & ~is_missing[:, None]]
        else:
            found = [line[:, None] for line in self._lines(x)]
            if len(self.knots) > 2 and waves:
                found.append(self._waves(x, min(waves, len(self.knots) - 1)))
        return found + [is_missing[:, None]] * self.has_gaps

    def _waves(self, x: np.ndarray, count: int) -> np.ndarray:
        def at(x: np.ndarray) -> np.ndarray:
            k, place = np.arange(1, count + 1), self.position(x)[:, None]
            cosines = 2 * np.cos(np.pi * k * place) / k.clip(1.5) ** 2
            # The parabola lets the two ends have slopes of their own.
            return np.hstack([cosines, 6 * (place - 0.5) ** 2])

        # The tangent at an end is mostly noise, so each wave goes on along a chord.
        inward = max(round(_CHORD * len(self.knots)), 1)
        ends = self.knots[[0, inward, -1 - inward, -1]]
        own, line, heights = self._lines(x)[-1], self._lines(ends)[-1], at(ends)
        found = at(x)
        for end, inner in (0, 1), (3, 2):
            beyond = ((own - line[end]) / (line[end] - line[inner])).clip(0)
            found += beyond[:, None] * (heights[end] - heights[inner])
        return found

    def _lines(self, x: np.ndarray) -> list[np.ndarray]:
        """Give the predictor, and its log if that is taken, on about the scale of a score."""
        pairs = [(x, self.knots)]
        if not np.isnan(self.log_origin):
            least = self.knots[0] - self.log_origin
            # Below the data the log goes on as its tangent.
            ratios = (x - self.log_origin) / least
            logs = np.log(ratios.clip(1)) + (ratios - 1).clip(max=0)
            pairs.append((logs, np.log((self.knots - self.log_origin) / least)))
        found = []
        for values, knots in pairs:
            span = np.ptp(knots) or 1
            # It is straight for one more span of the data, on each side.
            shares = damped((values - knots[0]) / span, (-1, 2))
            found.append((shares - (knots.mean() - knots[0]) / span) * span / (knots.std() or 1))
        return found


def _skewness(x: np.ndarray, shares: np.ndarray) -> float:
    centred = (x - shares @ x) / np.ptp(x)
    return shares @ centred**3 / (shares @ centred**2) ** 1.5
