"""The likelihood of DCC with every row's score, in NumPy, so that a fit compiles nothing.

The recursion is linear. With F for the filter that maps vₜ to Σₛ bᵗ⁻ˢ⁻¹ vₛ, summed over s < t,

    Q = R + a F(zzᵀ − R),

so each derivative of Q is one more filter. Arrays have the rows on their last axis. Before that
come groups of columns: one group of all, or the pairs of a composite likelihood.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from igjax._jax import tuning
from igjax.copulas.elliptical import StudentScores, student_constant
from igjax.core import RowTerms, Values
from igjax.special import student_log_norm

_RUN = 16


class _Cells(NamedTuple):
    """What each cell gives at one ν. For the normal law, ν is infinite and y is the score."""

    y: np.ndarray
    """Student's quantile over √ν."""
    slope: np.ndarray
    """The derivative of y in ν."""


class DccLikelihood:
    """The likelihood of these rows, in which a gap is NaN; or `in_pairs`, the composite one."""

    def __init__(self, u: np.ndarray, shares: np.ndarray, in_pairs: bool) -> None:
        self.shares, self.seen, dim = shares, ~np.isnan(u).any(1), u.shape[1]
        self.z = np.ascontiguousarray(ndtri(np.where(self.seen, u.T, 0.5)))
        self.groups = _pairs(self._moments(self.z)) if in_pairs else np.arange(dim)[:, None]
        # A sum over as many pairs as there are columns has about the full likelihood's curvature.
        self.weight = min(dim / self.groups.shape[1], 1)
        self._scores = StudentScores(self.z)
        self._last: tuple[float, _Cells] | None = None

    def moments(self, params: Values) -> Values:
        """Estimate R as the correlation matrix of the scores."""
        corr = self._moments(self._cells(params.get("df", math.inf)).y)
        return {"corr": corr if np.ndim(params["corr"]) else corr[0, 1]}

    def terms(self, params: Values, free: Collection[str], with_data: bool) -> RowTerms:
        cells, (size, count) = self._cells(params.get("df", math.inf)), self.groups.shape
        corr = np.where(np.eye(len(self.z)), 1.0, params["corr"])
        logs, scores, by_y = np.zeros(len(self.seen)), dict[str, Any](), np.zeros(self.z.shape)
        # In a gap Q stands in for zzᵀ, so the departure from R decays as a + b.
        decay = np.where(self.seen, params["b"], params["a"] + params["b"])
        filters = _Filter(decay), _Filter(decay[::-1]) if with_data else None
        pieces = math.ceil(size**2 * count * len(logs) / tuning.DCC_PIECE_CELLS)
        for groups in np.array_split(self.groups, min(pieces, count), 1):
            values = params | {"corr": corr[groups[:, None], groups][..., None]}
            own = self._of_groups(values, _Cells(*(x[groups] for x in cells)), free, *filters)
            logs += self.weight * own.logs
            scores = {name: scores.get(name, 0) + self.weight * own.scores[name] for name in free}
            if with_data:
                np.add.at(by_y, groups, self.weight * own.by_data)
        if not with_data:
            return RowTerms(logs, scores)
        # A cell moves its y as 1 over the density.
        df, squares = params.get("df"), cells.y**2
        if df is None:
            return RowTerms(logs, scores, (by_y * np.exp(squares / 2)).T * math.sqrt(2 * math.pi))
        stretch = np.exp((df + 1) / 2 * np.log1p(squares) + student_log_norm(np.array([df]), np))
        return RowTerms(logs, scores, (by_y * stretch).T)

    def _moments(self, y: np.ndarray) -> np.ndarray:
        found = (y * self.shares) @ y.T
        found /= np.sqrt(np.outer(found.diagonal(), found.diagonal()))
        return np.where(np.eye(len(y)), 1.0, (found + found.T) / 2)

    def _cells(self, df: float) -> _Cells:
        if df == math.inf:
            return _Cells(self.z, self.z)
        if self._last is None or self._last[0] != df:
            scores, slopes, _ = self._scores.at(df)
            self._last = df, _Cells(np.sinh(scores), np.cosh(scores) * slopes / df)
        return self._last[1]

    def _of_groups(
        self,
        params: Values,
        cells: _Cells,
        free: Collection[str],
        filtered: "_Filter",
        adjoint: "_Filter | None",
    ) -> RowTerms:
        """Sum the terms of some groups. The derivative in the data is in y, and stays by group."""
        a, df, level, (y, y_slope) = params["a"], params.get("df"), params["corr"], cells
        size, variance = len(y), 1 if df is None else df - 2
        diagonal = np.arange(size), np.arange(size)
        products = y[:, None] * y
        news = filtered((variance * products - level) * self.seen)
        q = level + a * news
        variances = q[diagonal]
        precision, log_determinant = _inverse(q)
        deviations = np.sqrt(variances)
        white = (precision * (y * deviations)).sum(1)
        parts = white * y * deviations
        squares, log_determinant = parts.sum(0), log_determinant - np.log(variances.prod(0))

        if df is None:
            pull, logs, by_y = 1.0, ((y * y).sum(0) - squares - log_determinant) / 2, y
        else:
            (constant, slope, _), margins = student_constant(df, size), np.log1p(y * y).sum(0) / 2
            pull, radii = (df + size) / (1 + squares), np.log1p(squares) / 2
            logs = constant + (df + 1) * margins - (df + size) * radii - log_determinant / 2
            by_y = (df + 1) * y / (1 + y * y)
        by_y = by_y - pull * white * deviations
        by_q = (pull * white[:, None] * white - precision) / 2
        by_q[diagonal] += (1 - pull * parts) / (2 * variances)

        def through_q(change: np.ndarray) -> np.ndarray:
            return np.einsum("ijgt,ijgt->t", by_q, change)

        scores = {"a": through_q(news), "b": a * through_q(filtered(news))}
        if not self.seen.all():
            scores["a"] += a * through_q(filtered(news * ~self.seen))
        if "corr" in free:
            left = 1 - a * filtered(self.seen * 1.0)
            scores["corr"] = 2 * left * by_q[(*np.triu_indices(size, 1), 0)]
        if "df" in free:
            # The change in zzᵀ is symmetric, and so is `by_q`, so half of it counts twice.
            change = y[:, None] * (y + 2 * variance * y_slope)
            direct = (slope / df + margins - radii + (by_y * y_slope).sum(0)).sum(0)
            scores["df"] = direct + a * through_q(filtered(change))
        if adjoint is None:
            return RowTerms(logs.sum(0), scores)
        later = adjoint((by_q * self.shares)[..., ::-1])[..., ::-1]
        by_y = by_y * self.shares + 2 * a * variance * (later * y).sum(1)
        return RowTerms(logs.sum(0), scores, by_y)


class _Filter:
    """It solves xₜ₊₁ = decayₜ xₜ + vₜ from x₁ = 0, for many series v.

    Within a short run of rows that is a product with a matrix. What each run passes on to the next
    follows the same recursion, on fewer rows.
    """

    def __init__(self, decay: np.ndarray) -> None:
        runs = np.pad(decay[:-1], (1, -len(decay) % _RUN)).reshape(-1, 1, _RUN)
        # Entry (s, t) is the share of what enters at row s that is left at row t.
        self._within, self._first = (
            np.triu(np.where(np.tri(_RUN), 1, runs).cumprod(2)),
            runs[:, 0, 0],
        )
        self._across = _Filter(runs[:, 0].prod(1)) if len(runs) > 1 else np.zeros_like

    def __call__(self, v: np.ndarray) -> np.ndarray:
        rows, shape = v.shape[-1], (-1, len(self._first), _RUN)
        entering, found = np.empty((2, *v.shape[:-1], shape[1] * _RUN))
        entering[..., 0], entering[..., 1:rows], entering[..., rows:] = 0, v[..., :-1], 0
        runs = entering.reshape(shape).swapaxes(0, 1)
        runs[..., 0] += (self._across((runs @ self._within[..., -1:])[..., 0].T) * self._first).T
        np.matmul(runs, self._within, out=found.reshape(shape).swapaxes(0, 1))
        return found[..., :rows]


def _inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert along the first two axes by Gauss and Jordan, and give the log determinants.

    For small matrices this is several times as quick as a call to LAPACK for each.
    """
    found, determinants = matrices.copy(), np.ones(matrices.shape[2:])
    for k in range(len(found)):
        column, determinants = found[:, k].copy(), determinants * found[k, k]
        found[:, k], found[k, k] = 0, 1
        row = found[k] / column[k]
        found -= column[:, None] * row
        found[k] = row
    return found, np.log(determinants)


def _pairs(corr: np.ndarray) -> np.ndarray:
    """Take all pairs of columns if they are few, or else those of near neighbours in a ring.

    The ring is in the order of the summed correlations, so that of the data is of no account.
    """
    dim, ring = len(corr), np.argsort(corr.sum(1), kind="stable")
    if math.comb(dim, 2) <= tuning.COMPOSITE_PAIRS:
        return np.array(np.triu_indices(dim, 1))
    steps = range(1, tuning.COMPOSITE_PAIRS // dim + 1)
    return np.hstack([[ring, np.roll(ring, step)] for step in steps])
