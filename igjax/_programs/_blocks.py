"""Evaluating a large batch in blocks inside a trace, so that the working memory stays bounded.

Outside a trace, a `RowProgram` cuts its own blocks on the host.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import (
    Numeric,
    PyTree,
    broadcast_shapes,
    common_dtype,
    in_memory,
    is_traced,
    is_zero,
    loops,
    may_be_spread,
    moving,
    restrict,
    tuning,
    with_partials,
)
from igjax._programs._batches import batch_shape, event_ranks, row_axes
from igjax._programs._program import on_host_terms
from igjax._programs._rows import is_laid_out_by_row

T = TypeVar("T")
Static = tuple[tuple[str, Hashable], ...]


def over_blocks(
    f: Callable[[list[Array], Array], T],
    leaves: Sequence[Array],
    axes: Sequence[int | None],
    blocks: int,
    zeros: T,
    *,
    axis: int = 0,
    shards: int = 1,
) -> T:
    """Gather `f(leaves of a block, fresh)` over the blocks, into a pytree shaped like `zeros`.

    A result with a row for each row, along `axis`, is put in its place, and any other is summed.
    The last block is moved back to fit, and `fresh` is false for the rows that it repeats. A block
    takes rows from every shard, so no device is idle and no row moves.
    """
    own = next(x.shape[a] for x, a in zip(leaves, axes, strict=True) if a is not None) // shards
    size = math.ceil(own / blocks)
    if size > tuning.ROUND_BLOCKS_ABOVE:
        size = min(size + -size % tuning.ROUND_BLOCK_ROWS, own)
    count = math.ceil(own / size)

    def by_shard(x: Array, axis: int) -> Array:
        return x.reshape(*x.shape[:axis], shards, -1, *x.shape[axis + 1 :])

    def cut(x: Array, axis: int, start: Array) -> Array:
        if axis == 0 and shards == 1:  # A flat copy is three times as quick as one of short rows.
            width = math.prod(x.shape[1:])
            part = lax.dynamic_slice_in_dim(x.ravel(), start * width, size * width)
            return part.reshape(size, *x.shape[1:])
        part = lax.dynamic_slice_in_dim(by_shard(x, axis), start, size, axis + 1)
        return lax.collapse(part, axis, axis + 2)

    def put(whole: Array, part: Array, start: Array) -> Array:
        if whole.shape == part.shape:
            return whole + part
        parts = by_shard(whole, axis), by_shard(part, axis)
        return lax.dynamic_update_slice_in_dim(*parts, start, axis + 1).reshape(whole.shape)

    def add(step: Array, totals: T) -> T:
        # The last block goes first, so that the one before it overwrites the rows that it repeats.
        first = (count - 1 - step) * size
        start = jnp.minimum(first, own - size)
        fresh = jnp.tile(start + jnp.arange(size) >= first, shards)
        block = [x if a is None else cut(x, a, start) for x, a in zip(leaves, axes, strict=True)]
        found = in_memory(lambda: f(block, fresh), step)
        return jax.tree.map(lambda whole, part: put(whole, part, start), totals, found)

    return loops.fori_loop(0, count, add, zeros)


def in_blocks(f: Callable[..., Array], model: Any, *rows: Numeric, **static: Hashable) -> Array:
    """Evaluate `f(model, *rows, **static)`, in blocks of rows if the batch is large.

    `f` must return one value for each row and each member of the model's batch.
    """
    shape = broadcast_shapes(model.batch_shape, *(np.shape(x)[:-1] for x in rows))
    large = _cells(shape, model) > 2 * tuning.BLOCK_CELLS.here
    odd = len(shape) == 1 and shape[0] % 2 and shape[0] >= tuning.ODD_ROWS_PADDED_FROM.here
    # A loop along an axis that is split among devices would gather it.
    if not (large or odd) or on_host_terms((model, rows)) or may_be_spread((model, rows)):
        return f(model, *rows, **static)
    if large:
        return _compiled(f, tuple(static.items()), model, rows)
    if not is_laid_out_by_row(model):
        return f(model, *rows, **static)
    return f(*_with_last_row_twice((model, *rows)), **static)[: shape[0]]


def _with_last_row_twice(arguments: T) -> T:
    """XLA does not vectorise a loop that it splits unevenly between two threads."""
    (leaves, tree), events = jax.tree.flatten(arguments), event_ranks(arguments, 1)

    def longer(x: Numeric) -> Numeric:
        return _longer(x) if is_traced(x) else np.concatenate([x, np.asarray(x)[-1:]])

    axes = row_axes(leaves, events, batch_shape(leaves, events), 0)
    pairs = zip(leaves, axes, strict=True)
    return jax.tree.unflatten(tree, [x if axis is None else longer(x) for x, axis in pairs])


@jax.jit
def _longer(x: Array) -> Array:
    # Fused into the loop that reads it, the join would itself stop vectorising. The flag is only
    # the traced number that `in_memory` needs.
    return in_memory(lambda: jnp.concatenate([x, x[-1:]]), jnp.isnan(x.ravel()[0]) + 0)


def _cells(shape: tuple[int, ...], model: Any) -> int:
    width = max(model.dim, tuning.NARROWEST_COUNTED_ROW.here)
    return math.prod(shape) * min(width, tuning.WIDEST_COUNTED_ROW.here)


def _loop(f: Callable[..., Array], static: Static, model: Any, rows: Sequence[Array]) -> Array:
    (leaves, tree), events = jax.tree.flatten((model, *rows)), event_ranks((model, *rows), 1)
    shape = batch_shape(leaves, events)
    axis = next(i for i, length in enumerate(shape) if length > 1)
    return over_blocks(
        lambda block, _: f(*jax.tree.unflatten(tree, block), **dict(static)),
        leaves,
        row_axes(leaves, events, shape, axis),
        math.ceil(_cells(shape, model) / tuning.BLOCK_CELLS.here),
        jnp.zeros(shape, common_dtype(leaves)),
        axis=axis,
    )


_by_block = jax.custom_jvp(_loop, nondiff_argnums=(0, 1))


def _derivative(
    f: Callable[..., Array], static: Static, primals: PyTree, tangents: PyTree
) -> tuple[Array, Any]:
    # Reverse mode must not see the loop: JAX would drop the custom rules inside it, and second
    # derivatives would be wrong.
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents, is_leaf=is_zero)
    free = moving(changes)

    def whole(*leaves: Array) -> Array:
        model, rows = jax.tree.unflatten(tree, leaves)
        return f(model, *rows, **dict(static))

    def blocked(*leaves: Array) -> Array:
        return _loop(f, static, *jax.tree.unflatten(tree, leaves))

    if len(free) > 2 or any(np.size(leaves[i]) > 1 for i in free):
        point, direction = [leaves[i] for i in free], [changes[i] for i in free]
        return jax.jvp(restrict(whole, leaves, free), point, direction)

    # One or two shared parameters have their partial derivatives found block by block.
    first = jax.custom_jvp(lambda *leaves: with_partials(blocked, leaves, free))
    first.defjvp(functools.partial(jax.jvp, lambda *leaves: with_partials(whole, leaves, free)))
    value, partials = first(*leaves)
    return value, sum(partials[k] * jnp.squeeze(changes[i]) for k, i in enumerate(free))


_by_block.defjvp(_derivative, symbolic_zeros=True)
_compiled = jax.jit(_by_block, static_argnums=(0, 1))
