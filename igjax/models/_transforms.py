"""Rosenblatt's transform of a `Joint`, in both directions.

The copula and each margin have programs of their own, which serve every model that has them.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import any_column, common_dtype, in_common_dtype
from igjax._numerics import Tails
from igjax._programs import RowProgram, on_host_terms
from igjax._sampling import module_of
from igjax.copulas import Copula, as_result
from igjax.core import nan_unless
from igjax.margins import Margin, read_columns, write_columns


def forward(copula: Copula, margins: Sequence[Margin], x: Any) -> Array:
    """A value that has a probability of its own stands at the middle of that."""
    _, _, before, through, _ = read_columns(margins, x)
    u = Tails(*((a + b) / 2 for a, b in zip(before, through, strict=True)))
    return _result(_chained(copula, u, inverse=False).lower, (copula, margins, x))


def inverse(copula: Copula, margins: Sequence[Margin], w: Any) -> Array:
    xp = np if on_host_terms(w) else jnp
    w = xp.asarray(w, common_dtype((copula, margins, w)))
    u = _chained(copula, Tails.of(xp.where((w < 0) | (w > 1), np.nan, w)), inverse=True)
    return _result(write_columns(margins, u, False), (copula, margins, w))


def quasi_draws(
    copula: Copula,
    margins: Sequence[Margin],
    key: Array,
    shape: tuple[int, ...],
    batch: tuple[int, ...],
) -> Array:
    u = copula._quasi_draws(key, shape, batch, dtype := common_dtype((copula, margins)))
    u = jax.tree.map(lambda p: (np.asarray(p) if on_host_terms(p) else p).astype(dtype), u)
    return _result(write_columns(margins, u, True), (copula, margins))


def _chained(copula: Copula, u: Tails, inverse: bool) -> Tails:
    if not copula._runs_in_steps(u):
        return _chain(copula, *u, inverse=inverse)
    found = copula._chain(jax.tree.map(lambda p: np.asarray(p, float), u), inverse)
    is_lost = np.isnan(found.lower).any(-1, keepdims=True)
    return jax.tree.map(lambda p: np.where(is_lost, np.nan, p).astype(u.lower.dtype), found)


def _result(found: Any, arguments: Any) -> Array:
    return as_result(found, common_dtype(arguments)) if module_of(found) is np else found


@RowProgram
def _chain(copula: Copula, lower: Array, upper: Array, *, inverse: bool) -> Tails:
    copula, point, valid = copula._prepare(lower)
    upper = jnp.broadcast_to(in_common_dtype((upper, point))[0], point.lower.shape)
    found = copula._chain(Tails(point.lower, upper), inverse)
    valid &= ~any_column(jnp.isnan(upper))
    return Tails(*(nan_unless(valid[..., None], p) for p in found))
