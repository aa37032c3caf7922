"""Which axis of each array runs over the rows of a batch."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from igjax._jax import PyTree

SHARED = 64
"""An event rank that no array has, and so marks one that all rows share."""


def event_ranks(tree: PyTree, of_others: int = SHARED) -> list[int]:
    """For each leaf, count the axes that come after the batch. A model knows that of its own."""

    def ranks(node: Any) -> list[int]:
        if _is_model(node):
            return jax.tree.leaves(node._map_leaves(lambda leaf, event: event))
        return [of_others]

    return [rank for node in jax.tree.leaves(tree, is_leaf=_is_model) for rank in ranks(node)]


def batch_shape(leaves: Sequence[Any], events: Sequence[int]) -> tuple[int, ...]:
    shapes = zip(map(np.shape, leaves), events, strict=True)
    return np.broadcast_shapes(*{shape[: max(len(shape) - event, 0)] for shape, event in shapes})


def row_axes(
    leaves: Sequence[Any], events: Sequence[int], batch: tuple[int, ...], axis: int
) -> list[int | None]:
    """Find where `axis` of the batch lies in each leaf, or give None if the leaf lacks it."""

    def place(shape: tuple[int, ...], event: int) -> int | None:
        own = axis - len(batch) + len(shape) - event
        return own if own >= 0 and shape[own] == batch[axis] else None

    return [place(np.shape(leaf), event) for leaf, event in zip(leaves, events, strict=True)]


def _is_model(node: object) -> bool:
    return hasattr(node, "_map_leaves")
