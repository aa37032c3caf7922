"""The compiled bodies of the public methods of a copula.

They deal with shapes, dtypes, points outside the cube, NaN and invalid parameters, so that the
hooks of a family need not.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import any_column, common_dtype, in_float64, to_rank, with_any_sharding
from igjax._numerics import Tails, keep_faces
from igjax._programs import DrawProgram, Program, RowProgram, in_blocks, on_host_terms
from igjax.copulas._interface import CopulaInterface
from igjax.core import Corner, nan_unless, strictly_inside


@with_any_sharding
@RowProgram.cheap_if(lambda copula, _: copula._has_cheap_density())
def log_density(copula: CopulaInterface, u: Array) -> Array:
    outside = any_column((u < 0) | (u > 1))
    # A harmless point stands in, so that a masked row cannot spoil a gradient.
    copula, point, valid = copula._prepare(jnp.where((u < 0) | (u > 1), 0.5, u))
    return nan_unless(valid, jnp.where(outside, -jnp.inf, copula._log_prob(point)))


def with_all_digits(f: Callable[..., Any], *args: Any) -> Array:
    """Outside a trace, call f in float64, and give its result the arguments' own dtype.

    In float32 a small probability is lost to cancellation, or to the rounding of a point near 1.
    """
    dtype = common_dtype(args)
    if dtype == np.float64 or not on_host_terms(args):
        return f(*args)

    def widened(leaf: Any) -> Any:
        return np.asarray(leaf, float) if np.asarray(leaf).dtype.kind == "f" else leaf

    with in_float64():
        found = np.asarray(f(*jax.tree.map(widened, args)))
    return as_result(found, dtype)


def as_result(value: np.ndarray, dtype: np.dtype, inside: bool = False) -> Array:
    """Hand over what was computed in NumPy. With `inside`, it must not round to 0 or 1."""
    if inside:
        value = np.clip(value, float(np.finfo(dtype).tiny), 1 - float(np.finfo(dtype).epsneg))
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(value, dtype))


def log_prob(copula: CopulaInterface, u: Array) -> Array:
    return in_blocks(log_density, copula._for_density_at(u), u)


def probability(copula: CopulaInterface, u: Array, *, above: bool) -> Array:
    return with_all_digits(functools.partial(_probability, above=above), copula, u)


@with_any_sharding
@RowProgram.costly_if(lambda copula, _, above: copula._has_costly_cdf())
def _probability(copula: CopulaInterface, u: Array, *, above: bool) -> Array:
    copula, point, valid = copula._prepare(u)
    return nan_unless(valid, orthant_probability(copula, point, above))


def orthant_probability(copula: CopulaInterface, point: Tails, above: bool) -> Array:
    """The cdf or the survival function at a prepared point."""
    value = copula._orthant(point, (above,) * copula.dim)
    # The Fréchet bounds absorb rounding, and meet on the faces, which makes those exact.
    inside, outside = point.flip() if above else point
    xp, most = jnp if isinstance(value, Array) else np, inside.min(-1)
    least = xp.maximum(most - (outside.sum(-1) - outside.max(-1)), 0)
    bounded = xp.where(value > most, most, xp.where(value < least, least, value))
    if xp is jnp:  # Inside the cube only rounding passes a bound, so the slope stays the value's.
        change = jnp.where(jnp.isfinite(value), value - lax.stop_gradient(value), 0)
        bounded = jnp.where(least < most, lax.stop_gradient(bounded) + change, bounded)
    return abs(bounded)


@with_any_sharding
@DrawProgram
def draw(copula: CopulaInterface, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    draws = copula._sample(key, sample_shape + copula.batch_shape, point.lower.dtype).lower
    return nan_unless(jnp.broadcast_to(valid[..., None], draws.shape), strictly_inside(draws))


@RowProgram
def from_uniforms(copula: CopulaInterface, w: Array) -> Tails:
    copula, point, valid = copula._prepare(w[..., : copula.dim])
    draws = copula._from_uniforms(Tails.of(w.astype(point.lower.dtype)))
    return Tails(*(nan_unless(valid[..., None], p) for p in draws))


@with_any_sharding
@RowProgram
def transform(copula: CopulaInterface, u: Array, *, inverse: bool) -> Array:
    copula, point, valid = copula._prepare(u)
    # Outside the cube there is nothing to condition on, and no probability to invert.
    outside = (u < 0) | (u > 1)
    if not inverse:
        outside &= to_rank(np.arange(copula.dim) != copula._unconditioned(), outside.ndim)
    valid &= ~any_column(outside)
    return nan_unless(valid[..., None], copula._chain(point, inverse).lower)


@RowProgram.costly_if(lambda copula, _: copula._cell_route() != "partial")
def kendall_function(copula: CopulaInterface, w: Array) -> Array:
    copula, point, valid = copula._prepare(w)
    return nan_unless(valid, kendall_tails(copula, point.column(0)).lower)


def kendall_tails(copula: CopulaInterface, w: Tails) -> Tails:
    """Find P(C(U) ≤ w) for a prepared level, which may be 0 or 1."""
    inner = Tails.of(0.5).where(~((w.lower > 0) & (w.upper > 0)), w)
    return keep_faces(w, copula._kendall(inner.above_underflow()))


@Program
def tau_matrix(copula: CopulaInterface) -> Array:
    return _by_pair(copula, lambda prepared: prepared._tau_matrix())


@Program
def tail_matrices(copula: CopulaInterface) -> tuple[Array, Array]:
    def of(side: bool) -> Array:
        return _by_pair(copula, lambda prepared: prepared._tail_matrix((side,) * copula.dim))

    return of(False), of(True)


def _by_pair(copula: CopulaInterface, measure: Callable[[CopulaInterface], Array]) -> Array:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    values = jnp.broadcast_to(measure(copula), (*valid.shape, copula.dim, copula.dim))
    values = jnp.where(to_rank(np.eye(copula.dim, dtype=bool), values.ndim), 1, values)
    return nan_unless(valid[..., None, None], values.astype(point.lower.dtype))


def measure(copula: CopulaInterface, hook: str) -> Array:
    copula._check_call()
    return _measures(copula, hook=hook, arguments=((),))[0]


def opposite_tails(copula: CopulaInterface, corner: Corner) -> tuple[Array, Array]:
    """Find the tail dependence in a corner and in the opposite one."""
    copula._check_call()
    # Either of the two can be asked for first, and one program serves both ways.
    both = sorted([(corner,), (tuple(not side for side in corner),)])
    found = _measures(copula, hook="_corner", arguments=tuple(both))
    return found[::-1] if corner[0] else found


@Program
def _measures(
    copula: CopulaInterface, *, hook: str, arguments: tuple[tuple[Corner, ...], ...]
) -> tuple[Array, ...]:
    copula, point, valid = copula._prepare(jnp.full(copula.dim, 0.5))
    values = (jnp.broadcast_to(getattr(copula, hook)(*each), valid.shape) for each in arguments)
    return tuple(nan_unless(valid, value.astype(point.lower.dtype)) for value in values)
