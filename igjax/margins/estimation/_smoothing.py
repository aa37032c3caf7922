"""Estimating the body and the tails of `ParetoTails`, on the host."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, exprel, logit, softmax

_PIECES, _POINTS_A_PIECE = 128, 8
# The prior of a shape is normal around 0 with this deviation. It matters for a few dozen excesses.
_SHAPE_SPREAD = 0.3
# Beyond this cumulative hazard, a tail holds too little to matter beside an outlier.
_LAST_HAZARD = 12.0


class Curve(NamedTuple):
    """Knots of the quantile function against the logit of the level, and the two tails."""

    logits: Any
    values: Any
    slopes: Any
    scales: Any
    shapes: Any
    far: Any = (None, None)
    """For each tail that has outliers, what `Excesses.far_piece` gives."""


class Excesses(NamedTuple):
    """The values beyond a threshold, in a tail that has been turned to point upwards."""

    threshold: float
    sizes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, knots: np.ndarray, counts: np.ndarray, share: float) -> "Excesses":
        """Put the threshold midway between two values, so that rounding does not bias the sizes."""
        beyond = np.searchsorted(counts[::-1].cumsum(), share * counts.sum(), "right")
        beyond = np.clip(beyond, 1, (len(knots) - 1) // 2)
        threshold = knots[-beyond - 1] / 2 + knots[-beyond] / 2
        return cls(threshold, knots[-beyond:] - threshold, counts[-beyond:])

    def pareto(self, bound: float) -> tuple[float, float]:
        """Estimate the scale and the shape, of a law that does not pass `bound`.

        The estimate is a posterior mean over ξ / σ, on the profile likelihood, as in Zhang and
        Stephens (2009), Technometrics 51, 316–325. Unlike the maximum, it always exists, and it
        leaves room between the largest value and the end of a short tail.
        """
        sizes, counts, total = self.sizes / self.sizes[-1], self.counts, self.counts.sum()
        # The grid must reach 1 / σ, however far the largest value lies beyond a typical one.
        most = max(30 * total**1.5, 10 / sizes[len(sizes) // 4])
        ratios = np.expm1(np.linspace(-np.log1p(total), np.log1p(most), 400))
        shapes = np.array([np.log1p(ratio * sizes) @ counts for ratio in ratios]) / total
        logs = total * (np.log(ratios / shapes) - shapes) - (shapes / _SHAPE_SPREAD) ** 2 / 2
        shape = (
            (softmax(logs) * np.gradient(shapes)) @ shapes / (softmax(logs) @ np.gradient(shapes))
        )
        scale = np.interp(shape, shapes, shapes / ratios) * self.sizes[-1]
        room = bound - self.threshold
        if room < np.inf and scale >= -shape * room:
            # A value such as 1e-60 is within rounding of a bound at 0.
            shape = np.log1p(-np.minimum(self.sizes / room, 1 - 2**-53)) @ counts / total
            return -shape * room, shape
        return max(scale, -shape * self.sizes[-1] * (1 + 1 / (1 + total))), shape

    def without_end(self) -> tuple[float, float]:
        """Estimate the scale σ and the shape ξ ≤ 0 of a tail whose hazard is (1 − ξx / σ) / σ."""
        total = self.counts.sum()
        ratios = np.append(0, np.geomspace(1e-2, 1e2, 200)) * total / (self.sizes @ self.counts)
        scales = (self.sizes @ self.counts + ratios / 2 * (self.sizes**2 @ self.counts)) / total
        logs = np.array([np.log1p(ratio * self.sizes) @ self.counts for ratio in ratios])
        logs -= total * np.log(scales) + (ratios * scales / _SHAPE_SPREAD) ** 2 / 2
        best = logs.argmax()
        return scales[best], -ratios[best] * scales[best]

    def far_piece(self, scale: float, shape: float, far: np.ndarray, mass: float) -> np.ndarray:
        """Give the start, the scale and the `mass` of an exponential law for the values `far`.

        It starts where the Pareto law has all but ended, or else halfway to the first of them.
        """
        reach = scale * _LAST_HAZARD * exprel(shape * _LAST_HAZARD)
        start = self.threshold + min(reach, (far[0] - self.threshold) / 2)
        return np.array([start, far[-1] - start, mass])


def smooth_curve(
    knots: np.ndarray,
    logits: np.ndarray,
    rows: float,
    gaps: np.ndarray,
    scales: np.ndarray,
    shapes: np.ndarray,
    far: list[np.ndarray | None],
) -> Curve:
    """Smooth the quantile function through these points, and keep its ends.

    A normal kernel acts on its increments, so it stays increasing. The kernel has a fixed width in
    the logit of the level, and so adapts to skewed data. The steps that `gaps` flags are kept
    whole, since a small share of one would swamp the quantiles beside it.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import

    grid, step = np.linspace(logits[0], logits[-1], _PIECES * _POINTS_A_PIECE + 1, retstep=True)
    width = min(0.7 * rows ** (-1 / 3) / step, len(grid))
    steps = np.diff(knots)
    closed = np.append(0, np.where(gaps, np.median(steps), steps).cumsum()) if gaps.any() else knots
    rises = gaussian_filter1d(np.diff(np.interp(grid, logits, closed)), width, mode="reflect")
    values = closed[0] + np.append(0, rises.cumsum())
    # Each stretch between gaps goes back to its own place.
    stretches = np.searchsorted((logits[1:] / 2 + logits[:-1] / 2)[gaps], grid)
    values = (values + (knots - closed)[np.append(True, gaps)][stretches])[::_POINTS_A_PIECE]
    values[-1] = knots[-1]
    slopes = np.interp(grid, grid[1:] - step / 2, rises / step)[::_POINTS_A_PIECE]
    # The density is continuous where a tail begins.
    masses = expit([logits[0], -logits[-1]])
    near = masses - [0 if piece is None else piece[2] for piece in far]
    ends = scales * (1 - masses) * masses / near
    slopes[[0, -1]] = np.where(ends > 0, ends, slopes[[0, -1]])
    return Curve(grid[::_POINTS_A_PIECE], values, slopes, scales, shapes, tuple(far))


def body_points(
    knots: np.ndarray, counts: np.ndarray, tails: list[Excesses | None]
) -> tuple[np.ndarray, np.ndarray]:
    """List the values from one threshold or atom to the other, with the logits of their levels."""
    rows, ends = counts.sum(), []
    ranks = counts.cumsum() - (counts - 1) / 2
    for side, end, tail in zip((-1, 1), (0, -1), tails, strict=True):
        share = counts[end] / rows if tail is None else (tail.counts.sum() + 0.5) / (rows + 1)
        ends.append((knots[end] if tail is None else side * tail.threshold, -side * logit(share)))
    (low, least), (high, most) = ends
    logits = logit(ranks / (rows + 1))
    inner = (knots > low) & (knots < high) & (logits > least) & (logits < most)
    return np.r_[low, knots[inner], high], np.r_[least, logits[inner], most]
