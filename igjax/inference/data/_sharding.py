"""Data that are split by rows among devices."""

import contextlib
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from igjax._frames import index_of, library_of
from igjax._jax import PyTree, automatic, is_spread
from igjax.core import Labels, as_numbers, unmasked
from igjax.inference.data._table import read_weights


def shard_rows(data: PyTree, weights: npt.ArrayLike | None = None) -> tuple[PyTree, Array]:
    """Split rows evenly among all devices, in every process of a `jax.distributed` job.

    Where the devices do not divide the rows, copies of the first row with weight 0 fill up each
    process's share at its end.

    Args:
        data: This process's rows: an array or a frame, or a tuple or dict of them that have the
            same number of rows, such as data and covariates. Processes may differ in that number.
        weights: For those rows. 1 by default.

    Returns:
        The data as global arrays, and the weights to pass to `fit`.
    """
    leaves, tree = jax.tree.flatten(data, is_leaf=lambda node: isinstance(node, list))
    arrays = [
        as_numbers(leaf, "shard_rows: the data") if library_of(leaf) else np.asarray(unmasked(leaf))
        for leaf in leaves
    ]
    counts = {len(array) if array.ndim else 0 for array in arrays}
    if len(counts) != 1 or 0 in counts or any(array.dtype.kind not in "fiub" for array in arrays):
        raise ValueError(
            "shard_rows needs arrays of numbers with the same number of rows, and at least one; "
            f"received {[f'{array.dtype}{list(array.shape)}' for array in arrays]}."
        )
    indexes = {f"item {i}": index_of(leaf) for i, leaf in enumerate(leaves)}
    first = next((index for index in indexes.values() if index is not None), None)
    Labels(index=first).check_rows(indexes | {"the weights": index_of(weights)})
    (rows,), local = counts, jax.local_device_count()
    weights = np.array(read_weights(weights, rows))
    most = int(np.max(multihost_utils.process_allgather(np.int32(math.ceil(rows / local)))))
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    sharding = NamedSharding(automatic(Mesh(devices, ("rows",))), PartitionSpec("rows"))

    def spread(array: np.ndarray, filler: np.ndarray | float) -> Array:
        padding = np.broadcast_to(filler, (most * local - rows, *array.shape[1:]))
        whole = np.concatenate([array, padding]) if len(padding) else array
        return jax.make_array_from_process_local_data(sharding, whole)

    return jax.tree.unflatten(tree, [spread(a, a[0]) for a in arrays]), spread(weights, 0.0)


def row_sharding(data: Any) -> NamedSharding | None:
    """Find how the rows of `data` are split among devices, or return None if they are not."""
    if not is_spread(data) or data.ndim != 2:
        return None
    spec: Sequence[str | None] = getattr(data.sharding, "spec", ())
    if not isinstance(data.sharding, NamedSharding) or any(spec[1:]):
        raise ValueError(
            "The data must be split by rows only, with NamedSharding(mesh, P('rows')) or with "
            f"igjax.shard_rows; received {data.sharding}."
        )
    return NamedSharding(automatic(data.sharding.mesh), PartitionSpec(spec[0]))


def automatic_layout(data: object) -> AbstractContextManager[object]:
    """Let the compiler lay out arrays in a `with` block, even on a user's explicit mesh."""
    sharding = row_sharding(data)
    return contextlib.nullcontext() if sharding is None else jax.set_mesh(automatic(sharding.mesh))


def count_shards(sharding: NamedSharding | None, rows: int) -> int:
    return 1 if sharding is None else rows // sharding.shard_shape((rows,))[0]


def place(array: Any, sharding: NamedSharding | None) -> Array:
    """Put an array on the devices with this sharding. Rows already in place are not copied."""
    if not np.ndim(array):
        return array
    if sharding is None or isinstance(array, Array):
        return jax.device_put(array, sharding)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


@jax.jit
def extremes(values: Array) -> Array:
    """Summarise the data in four rows, so that they can be checked without gathering them.

    The rows hold each column's least and greatest value, and two values that are not whole numbers
    if it has any. A column that contains NaN is all NaN.
    """
    broken = jnp.where(values % 1 == 0, jnp.nan, values)
    ends = jnp.stack([values.min(0), values.max(0)])
    odd = jnp.stack([jnp.nanmin(broken, 0), jnp.nanmax(broken, 0)])
    has_nan = jnp.isnan(values).any(0, keepdims=True)
    return jnp.where(
        has_nan, jnp.nan, jnp.concatenate([ends, jnp.where(jnp.isnan(odd), ends, odd)])
    )
