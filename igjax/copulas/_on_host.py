"""The public methods of a copula whose hooks take NumPy's arrays, as a vine's do outside a trace.

They are the counterparts of those in `_evaluate`, and compile nothing of their own. `Copula`
chooses between the two.
"""

from typing import Any

import numpy as np
from jax import Array

from igjax._jax import common_dtype
from igjax._numerics import Tails
from igjax.copulas._evaluate import as_result, orthant_probability
from igjax.copulas._interface import CopulaInterface


def log_prob(copula: CopulaInterface, u: Any) -> Array:
    point, outside = _clamped(u)
    return _result(np.where(outside.any(-1), -np.inf, copula._log_prob(point)), copula, u)


def probability(copula: CopulaInterface, u: Any, *, above: bool) -> Array:
    return _result(orthant_probability(copula, _clamped(u)[0], above), copula, u)


def transform(copula: CopulaInterface, u: Any, *, inverse: bool) -> Array:
    point, outside = _clamped(u)
    # Outside the cube there is nothing to condition on, and no probability to invert.
    outside[..., copula._unconditioned()] &= inverse
    is_lost = (outside | np.isnan(u)).any(-1, keepdims=True)
    found = np.where(is_lost, np.nan, copula._chain(point, inverse).lower)
    return as_result(found, common_dtype((copula, u)))


def draw(copula: CopulaInterface, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    dtype = common_dtype(copula)
    draws = np.asarray(copula._sample(key, sample_shape + copula.batch_shape, dtype).lower)
    return as_result(draws, dtype, inside=True)


def _clamped(u: Any) -> tuple[Tails, np.ndarray]:
    """Clamp the points, and flag the cells that were outside the cube."""
    u = np.asarray(u, float)
    return Tails.of(np.clip(u, 0, 1)), (u < 0) | (u > 1)


def _result(found: Any, copula: CopulaInterface, u: Any) -> Array:
    return as_result(np.where(np.isnan(u).any(-1), np.nan, found), common_dtype((copula, u)))
