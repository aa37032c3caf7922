"""Running a program on blocks of a few fixed sizes, so that it serves any number of rows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from igjax._jax import PyTree, common_dtype, platform, tuning
from igjax._programs._batches import batch_shape, event_ranks, row_axes
from igjax._programs._executable import Executable
from igjax._programs._keys import settings
from igjax._programs._program import Program

# XLA takes over a NumPy array without a copy if its address is a multiple of this.
_ALIGNMENT = 64
_MOST_LAYOUTS = 64


def block_rows(
    rows: int, most: int, may_be_few: bool = True, costly: bool = False, cheap: bool = False
) -> int:
    """Choose the largest block that padding does not waste, and halve it to `most` or fewer."""
    few, usual, *large = tuning.BLOCK_ROWS
    size = few if may_be_few and rows <= tuning.FEW_ROWS else usual
    if costly:
        one, small = tuning.COSTLY_BLOCK_ROWS.here
        size, large = one if may_be_few else small, [small, usual, *large]
    if cheap and rows >= tuning.CHEAP_ROWS_FROM:
        size = large[0] // 2 if rows <= large[0] // 2 else large[0]
    for candidate in large:
        if math.ceil(rows / candidate) * candidate <= tuning.MOST_PADDING * rows:
            size = candidate
    while size > max(most, 1):
        size //= 2
    return size


class Blocks:
    """Arrays cut into blocks of one size. Copies of the last row fill up the last block.

    `axes` has each array's axis of rows, or None if all rows share the array. If `weighted`, the
    last array holds weights, which are 0 for the copies.
    """

    def __init__(
        self,
        leaves: Sequence[Any],
        axes: Sequence[int | None],
        rows: int,
        size: int,
        weighted: bool = False,
    ) -> None:
        self.axes, self.rows, self.size, self.weighted = axes, rows, size, weighted
        pairs = zip(leaves, axes, strict=True)
        self.leaves = [x if axis is None or rows == size else np.asarray(x) for x, axis in pairs]

    def __iter__(self) -> Iterator[list[Any]]:
        for start in range(0, self.rows, self.size):
            pairs = zip(self.leaves, self.axes, strict=True)
            block = [x if axis is None else self._cut(x, axis, start) for x, axis in pairs]
            if self.weighted and start + self.size > self.rows:
                block[-1][self.rows - start :] = 0
            yield block

    def _cut(self, x: np.ndarray, axis: int, start: int) -> np.ndarray:
        if self.rows == self.size:
            return x
        if start + self.size <= self.rows:
            return x[(slice(None),) * axis + (slice(start, start + self.size),)]
        return x.take(np.arange(start, start + self.size), axis, mode="clip")


@dataclasses.dataclass
class _Layout:
    """How arguments of one structure and shape are cut into blocks."""

    dtype: np.dtype
    shape: tuple[int, ...]
    size: int
    """The rows in a block, or 0 if the arguments go in whole."""
    flat: tuple[int, ...] = ()
    """The shape of the batch as the program sees it. Its longest axis is cut."""
    points: int | None = None
    """The leaf that takes that shape, if it is not the batch's own."""
    axes: Sequence[int | None] = ()
    calls: int = 0
    signature: Hashable = None
    """That of the program for one block."""
    trim: Executable | None = None
    """A program that takes the padding off the results of a single block."""


class RowProgram(Program):
    """A `Program` whose results for a row depend on that row alone.

    Its first argument may be a model, whose parameters may have one value a row. Other arrays end
    in that model's event axes, and their other axes broadcast against its batch.
    """

    def __init__(self, f: Callable[..., PyTree]) -> None:
        super().__init__(f)
        # On few rows, finding the layout would take several times as long as the program.
        self._layouts: dict[Hashable, _Layout] = {}

    def _run(self, *args: PyTree, **static: Hashable) -> Any:
        leaves, tree = jax.tree.flatten(args)
        key = tree, tuple(map(jax.typeof, leaves)), tuple(static.items()), settings()
        if (layout := self._layouts.get(key)) is None:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[key] = self._layout(args, static)
        leaves, shape, flat = in_one_dtype(leaves, layout.dtype), layout.shape, layout.flat

        def run(block: list[Any]) -> PyTree:
            layout.signature = layout.signature or self._signature(tree, block, static)
            return self._code(layout.signature, tree, block, static)(*block)

        if not layout.size or (flat == shape and layout.size == max(flat)):
            return run(leaves)
        if layout.points is not None:
            points = np.asarray(leaves[layout.points])
            leaves[layout.points] = points.reshape(*flat, *points.shape[len(shape) :])
        blocks = Blocks(leaves, layout.axes, max(flat), layout.size)
        layout.calls += 1
        if blocks.rows <= blocks.size and layout.calls > tuning.TRIMMED_ON_DEVICE_AFTER:
            parts, result = jax.tree.flatten(tuple(map(run, blocks)))
            if layout.trim is None:
                cut = functools.partial(_trimmed, flat=flat, shape=shape)
                layout.trim = Executable.compile(cut, result, parts, to_store=False)
            return layout.trim(*parts)
        return jax.tree.map(
            lambda x: jax.device_put(x.reshape(shape + x.shape[len(flat) :])),
            _joined(map(run, blocks), blocks, flat.index(max(flat))),
        )

    def _layout(self, args: tuple[PyTree, ...], static: dict[str, Hashable]) -> _Layout:
        model, leaves = args[0], jax.tree.leaves(args)
        dtype, events = common_dtype(leaves), event_ranks(args, getattr(model, "event_dim", 0))
        shape = flat = batch_shape(leaves, events)
        if not (may_pad(shape) and is_laid_out_by_row(model)):
            return _Layout(dtype, shape, 0)

        # If only the points have rows, their shape does not matter, so they go along one axis.
        points = _only_points(args, leaves, events) if len(shape) != 1 else None
        if points is not None:
            flat = (math.prod(shape),)
            leaves[points] = np.broadcast_to(0, flat + np.shape(leaves[points])[len(shape) :])

        rows, dim = max(flat), getattr(model, "dim", 1)
        cells = math.prod(flat) // rows * min(dim, tuning.WIDEST_COUNTED_ROW.here)
        size = block_rows(
            rows,
            2 * tuning.BLOCK_CELLS.here // cells,
            costly=bool(self.is_costly(*args, **static)) or dim >= tuning.WIDE_FROM,
            cheap=bool(self.is_cheap(*args, **static)),
        )
        axes = row_axes(leaves, events, flat, flat.index(rows))
        return _Layout(dtype, shape, size, flat, points, axes)


def may_pad(shape: tuple[int, ...]) -> bool:
    # An accelerator's large arrays stay on it, since a trip to the host would cost most of a call.
    return 0 not in shape and (math.prod(shape) <= tuning.BLOCK_ROWS[2] or platform() == "cpu")


def is_laid_out_by_row(model: Any) -> bool:
    """Whether the leaves have no axes but the model's batch and their own event axes.

    That fails if a user's family holds a table, which must then not be cut.
    """
    if not hasattr(model, "_map_leaves"):
        return True
    found = batch_shape(jax.tree.leaves(model), event_ranks(model))
    return not found or found == model.batch_shape


def in_one_dtype(leaves: Sequence[Any], dtype: np.dtype) -> list[Any]:
    """Give real numbers one dtype, so that Python's and NumPy's share a program."""

    def convert(x: Any) -> Any:
        if isinstance(x, jax.Array) and x.dtype == dtype and not jax.typeof(x).weak_type:
            return x
        if (array := np.asarray(x)).dtype == dtype:
            return array
        with np.errstate(over="ignore"):
            return array.astype(dtype) if array.dtype.kind == "f" else x

    return list(map(convert, leaves))


def _only_points(args: Sequence[PyTree], leaves: list[Any], events: list[int]) -> int | None:
    """Find the leaf that is an argument by itself, if no other leaf has batch axes."""
    ends = np.cumsum([len(jax.tree.leaves(arg)) for arg in args]).tolist()
    alone = [
        end - 1 for end, arg in zip(ends, args, strict=True) if jax.tree_util.all_leaves([arg])
    ]
    batched = [i for i, leaf in enumerate(leaves) if np.ndim(leaf) > events[i]] or alone[:1]
    return batched[0] if len(batched) == 1 and batched[0] in alone else None


def _trimmed(results: PyTree, flat: tuple[int, ...], shape: tuple[int, ...]) -> PyTree:
    def trim(x: jax.Array) -> jax.Array:
        return x[(slice(None),) * axis + (slice(flat[axis]),)].reshape(shape + x.shape[len(flat) :])

    axis = flat.index(max(flat))
    return jax.tree.map(trim, results)


def _joined(results: Iterator[PyTree], blocks: Blocks, axis: int) -> PyTree:
    """Join the results of the blocks along `axis`, without the padding."""
    parts, tree = jax.tree.flatten(next(results))
    wholes = [
        _aligned((*x.shape[:axis], blocks.rows, *x.shape[axis + 1 :]), x.dtype) for x in parts
    ]
    for start in range(0, blocks.rows, blocks.size):
        # The next block is started first, and so runs while this one is copied.
        following = next(results, None)
        for whole, part in zip(wholes, parts, strict=True):
            place = whole.swapaxes(0, axis)[start : start + blocks.size]
            place[:] = np.asarray(part).swapaxes(0, axis)[: len(place)]
        parts = jax.tree.leaves(following)
    return jax.tree.unflatten(tree, wholes)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)
