"""Drawing a few fixed numbers of rows, and keeping the first ones.

The bits of JAX's default generator depend on the key and on an element's place in the array, but
not on the array's length. If the rows are on the first axis, padding therefore leaves the first
draws as they are inside a trace, where nothing is padded. A sampler that puts the columns first
marks its shape with `stacked`, and each column is then read from the place that it has unpadded.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import numpy as np
from jax.typing import DTypeLike

from igjax._jax import PyTree, common_dtype, tuning
from igjax._programs._batches import event_ranks, row_axes
from igjax._programs._program import Program
from igjax._programs._rows import Blocks, in_one_dtype, is_laid_out_by_row, may_pad


class _Padded(tuple[int, ...]):
    """A shape that remembers how many of its draws were asked for, as a traced number."""

    wanted: jax.Array

    @classmethod
    def of(cls, shape: tuple[int, ...], wanted: jax.Array) -> Self:
        made = cls(shape)
        made.wanted = wanted
        return made

    def __add__(self, other: tuple[int, ...]) -> Self:  # type: ignore[override]
        return self.of((*self, *other), self.wanted)


class _Stacked(_Padded):
    """Such a shape, after an axis of columns."""


def stacked(columns: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give `(columns, *shape)`, in a form that `unpadded` understands."""
    whole = (columns, *shape)
    return _Stacked.of(whole, shape.wanted) if isinstance(shape, _Padded) else whole


def unpadded(
    draw: Callable[..., jax.Array], key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array:
    """Call one of JAX's samplers, so that padding does not move the draws that were asked for."""
    if not isinstance(shape, _Stacked):
        return draw(key, tuple(shape), dtype)
    stream, length = draw(key, (math.prod(shape),), dtype), math.prod(shape[1:])
    starts = shape.wanted * np.arange(shape[0], dtype=shape.wanted.dtype)
    columns = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(stream, start, length))(starts)
    return columns.reshape(tuple(shape))


class DrawProgram(Program):
    """A `Program` of the form `f(model, key, *, sample_shape)`."""

    def __init__(self, f: Callable[..., jax.Array]) -> None:
        @functools.wraps(f)
        def padded(model: Any, key: Any, wanted: Any, *, sample_shape: tuple[int, ...]) -> Any:
            return f(model, key, sample_shape=_Padded.of(sample_shape, wanted))

        super().__init__(f)
        self._padded = Program(padded)

    def _run(self, *args: PyTree, **static: Hashable) -> Any:
        (model, key), leaves, tree = args, *jax.tree.flatten(args)
        leaves, batch = [*in_one_dtype(leaves[:-1], common_dtype(model)), key], model.batch_shape
        sample_shape: Any = static["sample_shape"]
        count, shape = math.prod(sample_shape), sample_shape + batch
        may_pad_model = is_laid_out_by_row(model) and not self.is_costly(*args, **static)
        if not (_is_by_place(key) and may_pad_model and may_pad(shape)):
            return self.compiled(tree, leaves, **static)(*leaves)

        padded: tuple[int, ...] = ()
        if count == 1 and batch:  # There is one draw for each row of the parameters.
            rows = batch[0]
            axes = [*row_axes(leaves[:-1], event_ranks(model), batch, 0), None]
            (leaves,) = Blocks(leaves, axes, rows, _padded(rows, math.prod(batch[1:])))
        else:
            rows, padded = count, (_padded(count, math.prod(batch)),)
        arguments = *jax.tree.unflatten(tree, leaves), np.int_(math.prod(shape))
        draws = self._padded._run(*arguments, sample_shape=padded)
        wanted = shape + model.event_shape
        if draws.shape == wanted:
            return draws
        return jax.device_put(np.asarray(draws)[:rows].reshape(wanted))


def _padded(rows: int, members: int) -> int:
    """Round up a number of rows, each of which has a draw from this many members of a batch."""
    if members * tuning.DRAW_ROWS[0] > tuning.BLOCK_CELLS.cpu:
        return rows
    for size in tuning.DRAW_ROWS:
        if rows <= size:
            return size if size * members <= tuning.DRAW_ROWS[-1] else _one_digit(rows)
    return _one_digit(rows)


def _one_digit(rows: int) -> int:
    unit = 10 ** (len(str(rows)) - 1)
    return math.ceil(rows / unit) * unit


def _is_by_place(key: jax.Array | np.ndarray) -> bool:
    config: Any = jax.config
    typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    kind = jax.random.key_impl(key) if typed else config.jax_default_prng_impl
    return config.jax_threefry_partitionable and str(kind) == "threefry2x32"
