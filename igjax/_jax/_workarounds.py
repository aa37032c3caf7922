"""Workarounds for slow code from XLA's CPU compiler. None changes what is computed."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import _loops as loops, _tuning as tuning
from igjax._jax._arrays import to_rank
from igjax._jax._settings import platform

T = TypeVar("T")


def in_memory(f: Callable[[], T], index: jax.Array) -> T:
    """Call `f`, with what it reads and returns written to memory. `index` is any traced number ≥ 0.

    On a CPU, XLA uses only one core for code that it has fused with a dynamic slice. An
    optimisation barrier does not prevent that fusion, but a branch on a traced value does.
    """
    if platform() != "cpu":
        return f()
    once = jax.jit(f)
    return loops.cond(index >= 0, once, lambda: jax.tree.map(jnp.zeros_like, once()))


def total(terms: jax.Array) -> jax.Array:
    """The sum along the first axis."""
    return _fold(jnp.add, terms) if _is_wide(terms) else terms.sum(0)


def largest(terms: jax.Array) -> jax.Array:
    """The maximum along the first axis, with no derivative."""
    terms = lax.stop_gradient(terms)
    return _fold(jnp.maximum, terms) if _is_wide(terms) else terms.max(0)


def _is_wide(terms: jax.Array) -> bool:
    # XLA's own reduction along a leading axis is ten times slower than adding up the rows.
    return math.prod(terms.shape[1:]) >= tuning.ROW_BY_ROW_FROM.here and len(terms) > 0


def _fold(combine: Callable[..., jax.Array], terms: jax.Array) -> jax.Array:
    if len(terms) <= tuning.UNROLLED_TERMS:
        return functools.reduce(combine, jnp.unstack(terms))
    return loops.fori_loop(1, len(terms), lambda i, x: combine(x, terms[i]), terms[0], unroll=4)


@jax.custom_jvp
def compute_once(x: Array) -> Array:
    """Return `x`, and stop XLA from recomputing it at every use. Forward mode only.

    XLA copies cheap arithmetic into each consumer, however long the chain, which multiplies the
    time to compile second derivatives. It never copies a division, so `x` is divided by a 1 that
    the compiler cannot recognise.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


compute_once.defjvp(lambda primals, tangents: (compute_once(*primals), compute_once(*tangents)))


def any_column(flags: Array) -> Array:
    # A reduction over a short last axis is slow, and breaks up the fused loop around it.
    if flags.shape[-1] > tuning.UNROLLED_COLUMNS:
        return flags.any(-1)
    return functools.reduce(operator.or_, (flags[..., j] for j in range(flags.shape[-1])))


def unfolded(constants: Array) -> Array:
    """Keep XLA from computing with these constants while it compiles, which it does very slowly."""
    return lax.optimization_barrier(constants)


def pick_columns(x: Array, order: Sequence[int] | np.ndarray | Array) -> Array:
    """Return `x[..., order]`. A pair is sliced, since a gather breaks up the loop around it."""
    if len(order) != 2:
        return x[..., order]
    if isinstance(order, Array):
        return jnp.where(to_rank(order, x.ndim)[..., :1] == 0, x, x[..., ::-1])
    if x.shape[-1] == 2 and list(order) == [0, 1]:
        return x
    return join_columns(*(x[..., j : j + 1] for j in order))


def join_columns(left: Array, right: Array) -> Array:
    """Concatenate along the last axis. XLA would not vectorise the code around a pair so joined."""
    if (left.shape[-1], right.shape[-1]) != (1, 1):
        return jnp.concatenate([left, right], -1)
    return jnp.where(to_rank(np.array([True, False]), left.ndim), left, right)


def along_rows(f: Callable[[T], Array], cells: T) -> Array:
    """Apply an elementwise `f` in long loops. XLA would loop over a short row, unvectorised."""
    shape = jax.tree.leaves(cells)[0].shape
    if shape[-1:] == (2,) and math.prod(shape[:-1]) >= tuning.COLUMN_BY_COLUMN_FROM.here:
        return join_columns(
            *(f(jax.tree.map(lambda x, j=j: x[..., j], cells))[..., None] for j in (0, 1))
        )
    return f(jax.tree.map(jnp.ravel, cells)).reshape(shape)
