"""The likelihood of Student's copula with its derivatives, in NumPy.

With P = R⁻¹ and y = sinh s for the scores s of `_laws`, a row's derivative in rᵢⱼ is

    (ν + d) aᵢ aⱼ − Pᵢⱼ,   where a = P y / √(1 + yᵀP y).

A change in ν also moves every score. Here a slope is a derivative in log ν that allows for that.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from igjax.copulas.elliptical import _quantiles as quantiles
from igjax.copulas.elliptical._laws import constant_terms
from igjax.copulas.elliptical._likelihood import NormalPair, ScoredRows
from igjax.core import Expansion, Moments, Values, inverse_and_log_root
from igjax.special import student_log_norm


class _Cells(NamedTuple):
    """What each cell gives at one ν."""

    df: float
    slope: np.ndarray
    bend: np.ndarray
    """The first and second derivatives of the score s."""
    sinh: np.ndarray
    cosh: np.ndarray
    """Both are divided by a scale for each row, which keeps their squares from overflowing."""
    log_scale: np.ndarray
    tanh: np.ndarray
    log_cosh: np.ndarray
    constant: np.ndarray
    """The K of `_laws`, and its two derivatives."""


class _Point(NamedTuple):
    """The likelihood at one ν and R, and its first two derivatives in log ν."""

    value: float
    logs: np.ndarray
    """Each row's log density."""
    precision: np.ndarray
    a: np.ndarray
    a_slope: np.ndarray
    c: np.ndarray
    """cosh s / √(1 + yᵀP y)."""
    by_score: np.ndarray
    by_score_slope: np.ndarray
    """A row's derivative in each s, and the slope of that."""
    slopes: np.ndarray
    """The slope of each row's log density."""
    curvature: float
    """Minus the second derivative of their mean."""


class StudentLikelihood(ScoredRows):
    """It keeps the scores of the last ν, since a search tries several R for each."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, shares: np.ndarray) -> None:
        super().__init__(lower, upper, shares)
        self._scores = quantiles.StudentScores(self.z)
        self._last: _Cells | None = None

    def _cells(self, df: float) -> _Cells:
        if self._last is None or not math.isclose(self._last.df, df, rel_tol=1e-15):
            s, slope, bend = self._scores.at(df)
            log_scale = np.maximum(functools.reduce(np.maximum, abs(s).T) - 20, 0)
            grown, fall = np.exp(abs(s) - log_scale[:, None]) / 2, np.expm1(-2 * abs(s))
            constant = student_constant(df, self.dim)
            hyperbolic = np.copysign(grown * fall, s), grown * (2 + fall)
            self._last = _Cells(
                df, slope, bend, *hyperbolic, log_scale, np.tanh(s), quantiles.log_cosh(s), constant
            )
        return self._last

    def _radii(self, cells: _Cells, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give log √(1 + yᵀP y) for each row, and the scale over that root."""
        squares = _dot(cells.sinh @ precision, cells.sinh)
        scaled = np.log1p(squares + np.expm1(-2 * cells.log_scale)) / 2
        return scaled + cells.log_scale, np.exp(-scaled)[:, None]

    def _at(self, cells: _Cells, precision: np.ndarray) -> tuple[float, np.ndarray]:
        (radii, shrink), k = self._radii(cells, precision), cells.df + self.dim
        v = cells.sinh * shrink
        return -k * self.shares @ radii, k * self._moments(v, v)

    def _point(self, corr: np.ndarray, df: float) -> _Point:
        cells, k, (precision, log_root) = self._cells(df), df + self.dim, inverse_and_log_root(corr)
        radii, shrink = self._radii(cells, precision)
        v, c, tanh = cells.sinh * shrink, cells.cosh * shrink, cells.tanh
        a, margins = v @ precision, cells.log_cosh @ np.ones(self.dim)
        logs = cells.constant[0] - log_root + (df + 1) * margins - k * radii

        # A row's log density is K − log det L + (ν + 1) Σ log cosh s − (ν + d) log √(1 + yᵀP y).
        # The rest is the chain rule, through ν itself and through the scores.
        radius_slope = _dot(a, c * cells.slope)[:, None]
        a_slope = (c * cells.slope) @ precision - radius_slope * a
        c_slope = v * cells.slope - radius_slope * c
        by_score, direct = (df + 1) * tanh - k * a * c, df * (tanh - a * c)
        by_score_slope = direct - k * (a_slope * c + a * c_slope)
        by_score_slope += (df + 1) * (1 - tanh * tanh) * cells.slope
        slopes = cells.constant[1] + df * (margins - radii) + _dot(by_score, cells.slope)
        bends = df * (margins - radii) + _dot(direct + by_score_slope, cells.slope)
        curvature = -cells.constant[2] - self.shares @ (bends + _dot(by_score, cells.bend))
        return _Point(
            self.shares @ logs,
            logs,
            precision,
            a,
            a_slope,
            c,
            by_score,
            by_score_slope,
            slopes,
            curvature,
        )

    def _among(self, free: Collection[str]) -> np.ndarray:
        return np.append(np.full(len(self.pairs[0]), "corr" in free), "df" in free)

    def _gradient(self, at: _Point, df: float) -> np.ndarray:
        by_corr = (df + self.dim) * self._moments(at.a, at.a) - at.precision
        return np.append(by_corr[self.pairs], self.shares @ at.slopes / df)

    def with_gradient(self, params: Values, free: Collection[str]) -> tuple[float, np.ndarray]:
        at = self._point(self._matrix(params), df := np.float64(params["df"]))
        return at.value, self._gradient(at, df)[self._among(free)]

    def expand(self, params: Values, free: Collection[str], with_scores: bool) -> Expansion:
        at = self._point(self._matrix(params), df := np.float64(params["df"]))
        a, k, among, gradient = at.a, df + self.dim, self._among(free), self._gradient(at, df)
        outer, mixed = self._moments(a, a), self._moments(a, at.a_slope)
        products = self._products(a, a)
        in_corr = self._information(at.precision, k * outer)
        in_corr -= 2 * k * self._moments(products, products)
        across = -(outer + k / df * (mixed + mixed.T))[self.pairs]
        in_df = (at.curvature / df + gradient[-1]) / df
        information = np.block([[in_corr, across[:, None]], [across, in_df]])
        found = Expansion(at.value, gradient[among], information[np.ix_(among, among)])
        if not with_scores:
            return found

        cells = self._cells(df)
        log_beta = quantiles.with_slopes(student_log_norm(quantiles.around(df), np))

        def drifts(j: int) -> np.ndarray:
            # A score changes with its cell as 1 over its density, which depends on ν too.
            powered = df * cells.log_cosh[:, j]
            stretch = self.shares * np.exp(powered + log_beta[0])
            stretch_slope = powered + df * cells.tanh[:, j] * cells.slope[:, j] + log_beta[1]
            by_df = (at.by_score_slope[:, j] + at.by_score[:, j] * stretch_slope) * stretch / df
            moved = (at.precision[j] - a[:, [j]] * a) * (k * at.c[:, j] * stretch)[:, None]
            parts = {"corr": self._product_changes(a, moved), "df": by_df}
            return np.column_stack([parts[name] for name in free])

        scores = np.column_stack([k * products - at.precision[self.pairs], at.slopes / df])
        return found._replace(scores=scores[:, among], drifts=drifts)

    def by_row(self, params: Values) -> tuple[np.ndarray, np.ndarray]:
        at = self._point(self._matrix(params), df := np.float64(params["df"]))
        stretch = np.exp(df * self._cells(df).log_cosh + student_log_norm(np.array([df]), np))
        return at.logs, at.by_score * stretch

    def moments(self, params: Values) -> Moments:
        return functools.partial(self._at, self._cells(np.float64(params["df"])))

    def in_shape(self, params: Values) -> tuple[float, float, float]:
        at = self._point(self._matrix(params), np.float64(params["df"]))
        return at.value, self.shares @ at.slopes, at.curvature


class StudentPair(NormalPair):
    """The log density and its first derivatives for a batch of pairs, each with its own ν."""

    def terms(self, params: Values, cells: np.ndarray) -> tuple[np.ndarray, Values]:
        rho, df = params["corr"], params["df"]
        scores, slopes = quantiles.scores_at(df[:, 0], cells.reshape(len(cells), -1), orders=2)
        scores, slopes = scores.reshape(cells.shape), slopes.reshape(cells.shape)
        # As in `_Cells`, a scale for each row keeps the squares from overflowing.
        sizes, rest = abs(scores), (1 - rho) * (1 + rho)
        log_scale = np.maximum(np.maximum(sizes[:, 0], sizes[:, 1]) - 20, 0)
        grown, fall = np.exp(sizes - log_scale[:, None]) / 2, np.expm1(-2 * sizes)
        sinh, cosh = np.copysign(grown * fall, scores), grown * (2 + fall)
        near = np.sinh(np.minimum(sizes, 20))
        log_cosh = np.log1p(near * near) / 2 + np.maximum(sizes - 20, 0)
        tanh = np.copysign(fall / (2 + fall), scores)

        a = (sinh - rho[:, None] * sinh[:, ::-1]) / rest[:, None]
        excess = rest * a[:, 0] ** 2 + sinh[:, 1] ** 2 + np.expm1(-2 * log_scale)
        radii, pull = np.log1p(excess) / 2 + log_scale, (df + 2) / (1 + excess)
        margins = log_cosh[:, 0] + log_cosh[:, 1]
        constant = quantiles.with_slopes(constant_terms(quantiles.around(df.T), np.ones(1), np))
        logs = constant[0, :, None] - np.log(rest) / 2 + (df + 1) * margins - (df + 2) * radii
        moved = ((df[:, None] + 1) * tanh - pull[:, None] * a * cosh) * slopes
        by_df = (constant[1, :, None] + moved[:, 0] + moved[:, 1]) / df + margins - radii
        return logs, {"corr": pull * a[:, 0] * a[:, 1] + rho / rest, "df": by_df}


def student_constant(df: float, dim: int) -> np.ndarray:
    """Give the K of `_laws`, and its first two derivatives in log ν."""
    return quantiles.with_slopes(constant_terms(quantiles.around(df), np.arange(dim), np).sum(1))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # A product with ones is many times quicker than NumPy's sum along a short axis.
    return (a * b) @ np.ones(a.shape[1])
