"""The correlation matrix that has given rank correlations, or the nearest valid one."""

import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpyro.distributions import constraints

from igjax._numerics import polynomial
from igjax.core import checked, warn_user

# A repaired matrix has no eigenvalue below this, so that float32 can factor it too.
_FLOOR = 1e-4
_MOST_PROJECTIONS, _MOST_LISTED = 2000, 5


class Measure(NamedTuple):
    """A rank correlation, as a function of the correlation and the other way round."""

    name: str
    to_corr: Callable[[Any, ModuleType], Any]
    of_corr: Callable[[np.ndarray], np.ndarray]


TAU = Measure(
    "tau", lambda tau, xp: xp.sin(math.pi / 2 * tau), lambda r: 2 / math.pi * np.arcsin(r)
)
NORMAL_RHO = Measure(
    "rho", lambda rho, xp: 2 * xp.sin(math.pi / 6 * rho), lambda r: 6 / math.pi * np.arcsin(r / 2)
)


def interpolated_rho(of_corr: Callable[[np.ndarray], np.ndarray]) -> Measure:
    """Invert Spearman's rho by Newton's method, on a polynomial in tau, in which it is smooth."""
    series = chebyshev.Chebyshev.interpolate(lambda tau: of_corr(TAU.to_corr(tau, np)), 15)
    value, slope = (chebyshev.cheb2poly(own.coef).tolist() for own in (series, series.deriv()))

    def to_corr(rho: Any, xp: ModuleType) -> Any:
        tau = rho / slope[0]
        for _ in range(30):
            step = (polynomial(value, tau) - rho) / xp.maximum(polynomial(slope, tau), 1e-3)
            tau = xp.clip(tau - step, -1, 1)
        return TAU.to_corr(tau, xp)

    return Measure("rho", to_corr, lambda corr: series(TAU.of_corr(corr)))


def matching_matrix(
    owner: str, measure: Measure, values: Any, labels: Sequence[Hashable] | None, repair: bool
) -> np.ndarray:
    """Give the correlation matrix that has these values. If there is none, refuse or repair."""
    name = measure.name
    values = np.asarray(checked(owner, name, values, constraints.interval(-1.0, 1.0 + 1e-6)), float)
    if (gaps := abs(values - values.swapaxes(-1, -2))).max() > 1e-6:
        *_, i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(
            f"{owner}: the matrix is not symmetric, since its entries [{i}, {j}] and [{j}, {i}] "
            "differ. Give both one value."
        )
    corr = np.where(np.eye(values.shape[-1]), 1, measure.to_corr(values, np))
    if (least := np.linalg.eigvalsh(corr).min()) > 1e-12:
        return corr
    if not repair or corr.ndim > 2:
        raise ValueError(
            f"{owner}: the correlations that match these {name}s are not positive definite (an "
            f"eigenvalue is {least:.3g}). For the nearest that are, pass one matrix and "
            'repair=True. For data, fit(..., method="itau") allows for their noise.'
        )
    corr, (rows, columns) = nearest_correlation(corr), np.triu_indices(len(corr), 1)
    old, new, names = (
        values[rows, columns],
        measure.of_corr(corr[rows, columns]),
        labels or range(len(corr)),
    )
    moved = [k for k in np.argsort(-abs(new - old), kind="stable") if abs(new - old)[k] >= 5e-4]
    listed = "; ".join(
        f"[{names[rows[k]]}, {names[columns[k]]}] from {old[k]:.3f} to {new[k]:.3f}"
        for k in moved[:_MOST_LISTED]
    )
    warn_user(
        f"{owner}: no copula has these {name}s (an eigenvalue of their correlations is "
        f"{least:.3g}), so the matrix was repaired. {len(moved)} of its {len(old)} pairs moved by "
        f"0.0005 or more{', most of all ' * bool(moved)}{listed}."
    )
    return corr


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """Minimise the sum of the squared changes, by alternating projections.

    Higham (2002), IMA Journal of Numerical Analysis 22, 329–343.
    """
    unit, correction, eye = matrix, np.zeros_like(matrix), np.eye(len(matrix))
    for _ in range(_MOST_PROJECTIONS):
        values, axes = np.linalg.eigh(shifted := unit - correction)
        definite = (axes * np.maximum(values, _FLOOR)) @ axes.T
        unit, correction = np.where(eye, 1, definite), definite - shifted
        if abs(definite.diagonal() - 1).max() < 1e-9:
            break
    scaled = definite / np.sqrt(np.outer(definite.diagonal(), definite.diagonal()))
    return np.where(eye, 1, (scaled + scaled.T) / 2)
