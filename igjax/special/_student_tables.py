"""Student's cdf and quantile for many points that share their degrees of freedom.

Both are odd functions. The log of each one's ratio to its argument x is smooth in asinh(|x| / c),
where c is the distance to the nearest singularity. So 128 exact values give it everywhere, by
Chebyshev interpolation: to 5e-13 for ν above 0.001, and to 1e-11 at 1e-6.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from igjax._jax import along_rows, elementwise, in_memory, tuning
from igjax._numerics import chebyshev_nodes, evaluate_piece, expm1, log, log1p, split_into_pieces
from igjax.special._student import student_odds, student_score

_NODES, _PIECES = (1 + chebyshev_nodes(128)) / 2, 64
# Beyond this logit, no float can hold the smaller tail.
_LAST = 760.0


def odds_of_scores(df: Array, scores: Array) -> Array:
    """Do as `student_odds` does, but stop where a tail would underflow."""
    return _odds(df, scores) if _repays(df, scores) else student_odds(df, scores)


def scores_of_odds(df: Array, odds: Array) -> Array:
    """Do as `student_score` does, for the logits of floats."""
    return _scores(df, odds) if _repays(df, odds) else student_score(df, odds)


def _repays(df: Array, x: Array) -> bool:
    """Whether enough points share each ν. Unless it varies by column, that takes many more."""
    if not (df.ndim == x.ndim > 0 and x.dtype == jnp.float64):
        return False
    by_column = df.size == df.shape[-1] <= x.shape[-1]
    return x.size >= tuning.STUDENT_TABLE_FROM.here * df.size * (1 if by_column else 16)


@elementwise
def _odds(df: Array, scores: Array) -> Array:
    level = _LAST / (fixed := lax.stop_gradient(df))
    last = level + log1p(jnp.sqrt(-expm1(-2 * level)))
    odds = _interpolated(student_odds, df, scores, 3 / jnp.sqrt(fixed + 3.6), last)
    # Fused with what follows, the table's loop would be too long for XLA to vectorise.
    return in_memory(lambda: odds, jnp.isnan(fixed).sum())


@elementwise
def _scores(df: Array, odds: Array) -> Array:
    unit = math.pi * jnp.minimum(lax.stop_gradient(df), 1)
    return _interpolated(student_score, df, odds, unit, jnp.full_like(unit, _LAST))


def _interpolated(
    f: Callable[[Array, Array], Array], df: Array, x: Array, unit: Array, last: Array
) -> Array:
    span = jnp.arcsinh(last / unit)
    nodes = unit.reshape(1, -1) * jnp.sinh(span.reshape(1, -1) * _NODES[:, None])
    table = split_into_pieces(jnp.log(f(df.reshape(1, -1), nodes) / nodes), _PIECES)
    table = table.reshape(len(table), -1)

    def at(x: Array, unit: Array, last: Array, span: Array, column: Array | int = 0) -> Array:
        x = jnp.where(x > last, last, jnp.where(x < -last, -last, x))
        size = jnp.where(x < 0, -x, x) / unit
        place = log(size + jnp.sqrt(1 + size * size)) * (_PIECES / span)
        piece = jnp.where(place < _PIECES - 1, jnp.floor(place), _PIECES - 1)
        index = piece.astype(jnp.int32) * df.size + column
        return x * jnp.exp(evaluate_piece(table, index, 2 * (place - piece) - 1))

    if df.size == 1:
        return along_rows(lambda x: at(x, *map(jnp.squeeze, (unit, last, span))), x)
    return at(x, unit, last, span, jnp.arange(df.size, dtype=jnp.int32).reshape(df.shape))
