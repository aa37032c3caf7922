"""Drawing a few fixed numbers of rows, and keeping the first ones.

The bits of JAX's default generator depend on the key and on an element's place in the array, but
not on the array's length. A longer sample therefore begins with the shorter one, and a key gives
the same draws here as inside a trace, where nothing is padded. For that, the rows must come first
in every array of random bits, so a sampler that puts columns first gives each its own key.
"""

import math
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from igjax._jax import PyTree, tuning
from igjax._programs._batches import event_ranks, row_axes
from igjax._programs._program import Program
from igjax._programs._rows import Blocks, in_one_dtype, is_laid_out_by_row, may_pad


class DrawProgram(Program):
    """A `Program` of the form `f(model, key, *, sample_shape)`."""

    def _run(self, *args: PyTree, **static: Hashable) -> Any:
        (model, key), leaves, tree = args, *jax.tree.flatten(args)
        leaves, batch = [*in_one_dtype(leaves[:-1]), key], model.batch_shape
        sample_shape: Any = static["sample_shape"]
        count, shape = math.prod(sample_shape), sample_shape + batch
        if not (_is_by_place(key) and is_laid_out_by_row(model) and may_pad(shape)):
            return self.compiled(tree, leaves, **static)(*leaves)

        padded: tuple[int, ...] = ()
        if count == 1 and batch:  # There is one draw for each row of the parameters.
            rows = batch[0]
            axes = [*row_axes(leaves[:-1], event_ranks(model), batch, 0), None]
            (leaves,) = Blocks(leaves, axes, rows, _padded(rows, math.prod(batch[1:])))
        else:
            rows, padded = count, (_padded(count, math.prod(batch)),)
        draws = self.compiled(tree, leaves, sample_shape=padded)(*leaves)
        wanted = shape + model.event_shape
        if draws.shape == wanted:
            return draws
        return jax.device_put(np.asarray(draws)[:rows].reshape(wanted))


def _padded(rows: int, members: int) -> int:
    """Round up a number of rows, each of which has a draw from this many members of a batch."""
    if members * tuning.DRAW_ROWS[0] > tuning.BLOCK_CELLS:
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
