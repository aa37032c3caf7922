"""Correlation matrices: their checks, and the partial correlations that stand for them."""

from types import ModuleType
from typing import Any

import numpy as np

from igjax._jax import ArrayT, gathered, is_traced


def check_correlation(owner: str, name: str, matrix: np.ndarray) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{owner}: {name} must be a square matrix; received shape {matrix.shape}.")
    slack = 100 * float(np.finfo(np.float32).eps)
    if not np.isfinite(matrix).all():
        fault = "has NaN or infinite entries"
    elif (abs(np.diagonal(matrix, 0, -2, -1) - 1) > slack).any():
        fault = "has a diagonal that is not 1; divide a covariance by its standard deviations"
    elif (abs(matrix - matrix.swapaxes(-1, -2)) > slack).any():
        fault = "is not symmetric"
    elif (least := np.linalg.eigvalsh(matrix.astype(float)).min(initial=1)) <= 0:
        fault = f"is not positive definite (an eigenvalue is {least:.3g}); shrink it towards I"
    else:
        return
    raise ValueError(f"{owner}: {name} is not a correlation matrix. It {fault}.")


def is_factor(factor: ArrayT, xp: ModuleType = np) -> ArrayT:
    """Flag the lower triangular matrices with a positive diagonal and rows of length 1."""
    sound = (xp.diagonal(factor, 0, -2, -1) > 0) & (abs((factor**2).sum(-1) - 1) < 1e-4)
    return sound.all(-1) & (xp.triu(factor, 1) == 0).all((-1, -2))


def checked_factor(owner: str, name: str, factor: Any) -> Any:
    shape = np.shape(factor)
    if len(shape) < 2 or not shape[-1] == shape[-2] > 1:
        raise ValueError(f"{owner}: {name} must be a square matrix; received shape {shape}.")
    if not is_traced(factor) and not is_factor(gathered(factor)).all():
        raise ValueError(
            f"{owner}: {name} is not the Cholesky factor of a correlation matrix. It must be "
            "lower triangular, with a positive diagonal and rows of length 1."
        )
    return factor


def from_factor(factor: Any, xp: ModuleType = np) -> Any:
    """Multiply a Cholesky factor out, and make the diagonal exactly 1."""
    factor = gathered(factor).astype(float) if xp is np else factor
    eye = np.eye(factor.shape[-1], dtype=bool)[(None,) * (factor.ndim - 2)]
    return xp.where(eye, 1, _product(factor, xp))


def inverse_and_log_root(corr: np.ndarray) -> tuple[np.ndarray, float]:
    """Compute R⁻¹ and ½ log det R. Both are NaN unless R is positive definite."""
    try:
        factor = np.linalg.cholesky(corr)
        inverse = np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return corr * np.nan, np.nan
    return inverse.T @ inverse, np.log(factor.diagonal()).sum()


def is_singular_in_float32(matrix: np.ndarray) -> bool:
    """Whether a Cholesky factorisation could fail in float32, in some order of the columns."""
    if not np.isfinite(matrix).all():
        return False
    dim, eps = matrix.shape[-1], float(np.finfo(np.float32).eps)
    least = np.linalg.eigvalsh(matrix.astype(np.float32).astype(float)).min(initial=1)
    # A matrix that is far from valid is not a matter of rounding, and gives NaN.
    return bool(-dim * eps < least <= (dim**0.5 * eps if dim > 2 else eps / 4))


def from_partials(partials: ArrayT, xp: ModuleType = np) -> ArrayT:
    """Build a correlation matrix from partial correlations. Any values in (−1, 1) are valid.

    For j < i, entry pᵢⱼ is the correlation of columns i and j given columns 0 to j − 1. This is the
    C-vine of Lewandowski, Kurowicka and Joe (2009). With pᵢᵢ = 1, the Cholesky factor is

        Lᵢⱼ = pᵢⱼ ∏ √(1 − pᵢₖ²), over k < j.
    """
    eye, below = np.eye(partials.shape[-1], dtype=partials.dtype), xp.tril(partials, -1)
    left = xp.cumprod(xp.sqrt((1 - below) * (1 + below)), -1)
    factor = (below + eye) * xp.concatenate([xp.ones_like(left[..., :1]), left[..., :-1]], -1)
    return xp.where(eye == 1, 1, _product(factor, xp))


def _product(factor: ArrayT, xp: ModuleType) -> ArrayT:
    # A GPU would multiply with 10 bits by default, and the matrix would not be positive definite.
    other = factor.swapaxes(-1, -2)
    return factor @ other if xp is np else xp.matmul(factor, other, precision="highest")


def through_partials(partials: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Turn a gradient in the correlations into one in xᵢⱼ = 2 artanh pᵢⱼ, below the diagonal.

    `slopes` is symmetric, with a diagonal of 0. The gradient in the factor L is G = `slopes` L,
    and with cᵢⱼ = Lᵢⱼ / pᵢⱼ that in xᵢⱼ is [Gᵢⱼ cᵢⱼ (1 − pᵢⱼ²) − pᵢⱼ Σ Gᵢₖ Lᵢₖ] / 2, over k > j.
    """
    below = np.tril(partials, -1)
    rest = (1 - below) * (1 + below)
    scales = np.cumprod(np.sqrt(np.column_stack([np.ones(len(rest)), rest[:, :-1]])), 1)
    factor = (below + np.eye(len(below))) * scales
    by_factor = slopes @ factor
    later = np.cumsum((by_factor * factor)[:, :0:-1], 1)[:, ::-1]
    return (by_factor * scales * rest - below * np.column_stack([later, 0 * later[:, 0]])) / 2


def to_partials(matrix: np.ndarray) -> np.ndarray:
    """Compute the partial correlations. This is the inverse of `from_partials`."""
    factor = np.linalg.cholesky(matrix)
    left = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, -1)[..., ::-1])
    below = np.tril(factor / np.where(left > 0, left, 1), -1)
    return below + below.swapaxes(-1, -2)
