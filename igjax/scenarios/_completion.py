"""The law of each row's missing cells given its other cells, for any copula with a density.

Every row has a pattern of its own, so nothing is compiled for a pattern. The missing cells, and the
place of each discrete value within its interval, are drawn as a Gaussian copula would have them,
and are weighted by the copula's own density. Where the weights are uneven, a row's draws are moved
to their weighted mean and covariance, and drawn again.

Cells are normal scores here. An array of points has the shape (rows, count, cells).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import log_ndtr, ndtr, ndtri_exp

from igjax._jax import any_column
from igjax._numerics import Tails
from igjax._programs import RowProgram
from igjax._sampling import Scrambles, scores_of_logits
from igjax.copulas import Copula
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.vine.evaluation import rows_of
from igjax.core import nan_unless

POINTS = 1024
# A row is done when its weighted points are worth this share of theirs.
_ENOUGH, _MOST_ROUNDS = 0.4, 8
_GUIDE_DRAWS, _MOST_CELLS = 10_000, 2**22
# Missing cells have logistic variates, whose tails bound the weights. With more of them than this,
# that would cost more than it saves.
_MOST_HEAVY = 16
_LOGISTIC = np.sqrt(3) / np.pi


class Completion(NamedTuple):
    """Weighted points for some rows that have the same numbers of intervals and missing cells."""

    rows: np.ndarray
    columns: np.ndarray
    """Each row's missing columns."""
    scores: np.ndarray
    weights: np.ndarray
    """They sum to 1 in each row, or are NaN if its cells have no probability."""

    @property
    def worth(self) -> np.ndarray:
        return 1 / (self.weights**2).sum(1)

    def medians(self) -> np.ndarray:
        order = self.scores.argsort(1)
        weights = np.take_along_axis(self.weights[..., None], order, 1)
        levels, scores = weights.cumsum(1) - weights / 2, np.take_along_axis(self.scores, order, 1)
        above = np.clip((levels < 0.5).sum(1, keepdims=True), 1, scores.shape[1] - 1)
        (p, q), (a, b) = (
            [np.take_along_axis(x, above + k, 1) for k in (-1, 0)] for x in (levels, scores)
        )
        return (a + (b - a) * np.clip((0.5 - p) / (q - p), 0, 1)).swapaxes(0, 1)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(self.scores, self.weights, strict=True)
        return np.stack([rng.choice(x, count, p=weights) for x, weights in pairs], 1)


def completions(
    copula: Copula,
    low: np.ndarray,
    high: np.ndarray,
    gaps: np.ndarray,
    points: int,
    rng: np.random.Generator,
) -> Iterator[Completion]:
    """Go through the rows that have `gaps`. Each cell lies between its `low` and its `high`."""
    precision, unknown = np.linalg.inv(_guide(copula)), low < high
    counts = np.column_stack([(unknown & ~gaps).sum(1), gaps.sum(1)])
    for intervals, missing in np.unique(counts[counts[:, 1] > 0], axis=0):
        alike = np.flatnonzero((counts == (intervals, missing)).all(1))
        size = max(_MOST_CELLS // (points * copula.dim), 1)
        for rows in np.split(alike, range(size, len(alike), size)):
            order = np.argsort(np.where(unknown[rows], gaps[rows], 2), 1, kind="stable")
            group = _Group.of(copula, precision, low, high, rows, order[:, : intervals + missing])
            scores, weights = group.sampled(intervals, points, rng)
            yield Completion(rows, group.columns[:, intervals:], scores[..., intervals:], weights)


def _guide(copula: Copula) -> np.ndarray:
    """Give the correlations of the normal scores, or something near them."""
    if isinstance(copula, Gaussian | StudentT) and not copula.batch_shape:
        return copula.corr if np.ndim(copula.corr) else np.where(np.eye(2), 1, copula.corr)
    count = -(-max(_GUIDE_DRAWS, 20 * copula.dim) // int(np.prod(copula.batch_shape)))
    u = np.asarray(copula.sample(jax.random.key(0), count), float).reshape(-1, copula.dim)
    return np.corrcoef(ndtri_exp(np.log(u)).T) + 1e-9 * np.eye(copula.dim)


class _Group(NamedTuple):
    copula: Copula
    rows: np.ndarray
    columns: np.ndarray
    """Each row's intervals, and then its missing columns."""
    known: np.ndarray
    """The whole rows, with 0 in those columns."""
    ends: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    """The Cholesky factor of the guide's covariance, given the points."""

    @classmethod
    def of(
        cls,
        copula: Copula,
        precision: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> "_Group":
        low, high = low[rows], high[rows]
        known = np.where(low < high, 0, high)
        covariance = np.linalg.inv(precision[columns[:, :, None], columns[:, None]])
        pull = np.take_along_axis(np.clip(known, -37, 37) @ precision, columns, 1)
        ends = np.stack([np.take_along_axis(x, columns, 1) for x in (low, high)], -1)
        mean = -(covariance @ pull[..., None])[..., 0]
        return cls(copula, rows, columns, known, ends, mean, np.linalg.cholesky(covariance))

    def sampled(
        self, intervals: int, points: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        count, size = self.columns.shape
        is_heavy = (np.arange(size) >= intervals) & (size - intervals <= _MOST_HEAVY)
        scale = _LOGISTIC * (1 + 0.3 / (size - intervals))
        # The missing cells take the best of Sobol's coordinates.
        base = Scrambles(size, 1, rng).logits(points // 2)[::-1, 0].T
        shift, stretch = np.zeros((count, 1, size)), np.tile(np.eye(size), (count, 1, 1))
        scores, weights = np.zeros((count, points, size)), np.full((count, points), np.nan)
        best, open_rows = np.zeros(count), np.arange(count)
        for _ in range(_MOST_ROUNDS):
            # Each row shifts the points its own way, so that the rows' draws are independent. With
            # their mirror images, the median of a symmetric law is exact.
            u = (1 / (1 + np.exp(-base)) + rng.random((len(open_rows), 1, size))) % 1
            logits = np.hstack([z := np.log(u / (1 - u)), -z])
            noise = np.where(is_heavy, scale * logits, scores_of_logits(logits))
            log_density = np.where(
                is_heavy, -abs(logits) - 2 * np.log1p(np.exp(-abs(logits))), -(noise**2) / 2
            )
            white = shift[open_rows] + noise @ stretch[open_rows].swapaxes(1, 2)
            found, logs = self._weighed(open_rows, white, intervals)
            logs -= (white**2 / 2 + log_density).sum(-1)
            own = np.exp(logs - logs.max(1, keepdims=True))
            worth = np.nan_to_num(1 / ((own := own / own.sum(1, keepdims=True)) ** 2).sum(1))
            better = worth > best[open_rows]
            for whole, part in ((scores, found), (weights, own), (best, worth)):
                whole[open_rows[better]] = part[better]
            if not (wanting := best[open_rows] < _ENOUGH * points).any():
                break
            open_rows = open_rows[wanting]
            shift[open_rows], stretch[open_rows] = _moments(
                white[wanting], own[wanting], stretch[open_rows]
            )
        return scores, weights

    def _weighed(
        self, which: np.ndarray, white: np.ndarray, intervals: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Map normal variates to cells, and give the log of the density over the guide's."""
        white, root, logs = white.copy(), self.root[which], np.zeros(white.shape[:2])
        for k in range(intervals):
            centre = self.mean[which, k, None] + (white[..., :k] @ root[:, k, :k, None])[..., 0]
            low, high = (
                (self.ends[which, k, side, None] - centre) / root[:, k, k, None] for side in (0, 1)
            )
            white[..., k], log_chance = _within(low, high, white[..., k])
            logs += log_chance
        found = self.mean[which, None] + white @ root.swapaxes(1, 2)
        logs += ((white**2 - found**2) / 2).sum(-1)
        known = self.known[which]
        sides: list[Any] = []
        for sign in (1, -1):
            sides.append(np.repeat(ndtr(sign * known)[:, None], white.shape[1], 1))
            np.put_along_axis(sides[-1], self.columns[which, None], ndtr(sign * found), 2)
        logs += _log_density(self.copula, self.rows[which], Tails(*sides))
        return found, np.where(np.isfinite(logs), logs, -np.inf)


def _within(low: np.ndarray, high: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squeeze a normal variate into an interval, and give the log of the interval's probability."""
    sign = np.where(low + high > 0, -1, 1)  # The lower tail keeps its digits.
    first, last = log_ndtr(np.sort([sign * low, sign * high], 0))
    log_chance = last + np.log(-np.expm1(first - last))
    return sign * ndtri_exp(np.logaddexp(first, log_chance + log_ndtr(sign * score))), log_chance


def _moments(
    white: np.ndarray, weights: np.ndarray, old: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's weighted mean and Cholesky factor. The old factor counts as a few points."""
    is_empty = np.isnan(weights[:, :1])
    weights = np.where(is_empty, 1 / weights.shape[1], weights)[:, None]
    gaps = white - (mean := weights @ white)
    worth, kept = 1 / (weights**2).sum(2, keepdims=True), 2 * white.shape[2] + 4
    covariance = worth * (gaps.swapaxes(1, 2) * weights) @ gaps + kept * old @ old.swapaxes(1, 2)
    # If every point has missed, only a wider search can tell that there is nothing to find.
    return mean, np.linalg.cholesky(covariance / (worth + kept)) * np.where(is_empty, 2, 1)[
        ..., None
    ]


def _log_density(copula: Copula, rows: np.ndarray, u: Tails) -> np.ndarray:
    shape, count = copula.batch_shape, u.lower.shape[1]
    if shape:
        copula = copula._map_leaves(lambda x, event: rows_of(x, shape, rows.repeat(count), event))
    u = Tails(*(p.reshape(-1, copula.dim) for p in u))
    found = copula._log_prob(u) if copula._runs_in_steps(()) else _compiled_density(copula, *u)
    return np.reshape(found, (len(rows), count))


@RowProgram
def _compiled_density(copula: Copula, lower: Array, upper: Array) -> Array:
    copula, point, valid = copula._prepare(lower)
    return nan_unless(
        valid & ~any_column(upper != upper), copula._log_prob(Tails(point.lower, upper))
    )
