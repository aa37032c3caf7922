"""Shapes and dtypes of pytrees of arrays."""

import functools
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax

T = TypeVar("T")
_FLOAT64 = np.dtype(np.float64)

PyTree: TypeAlias = Any
"""Any nest of containers with arrays at its leaves. Python's types cannot describe one."""

Numeric: TypeAlias = jax.Array | np.ndarray | float
"""Real numbers, held by JAX, by NumPy or by Python."""

ArrayT = TypeVar("ArrayT", jax.Array, np.ndarray)
"""A JAX or a NumPy array, for a function that returns the kind that it is given."""


def common_shape(tree: PyTree) -> tuple[int, ...]:
    """The shape that all leaves broadcast to."""
    return broadcast_shapes(*map(shape_of, jax.tree.leaves(tree)))


def shape_of(x: Any) -> tuple[int, ...]:
    """Do as `np.shape` does, which first makes an array of a float."""
    return () if type(x) is float else np.shape(x)


broadcast_shapes = functools.lru_cache(256)(np.broadcast_shapes)


def common_dtype(tree: PyTree) -> np.dtype:
    """The float type to compute in: JAX's promotion of the leaves, and at least float32."""
    leaves, default = jax.tree.leaves(tree), jax.dtypes.canonicalize_dtype(float)
    # The usual case needs no promotion, which takes as long as a small program.
    if all(type(x) is float or getattr(x, "dtype", "") in (default, _FLOAT64) for x in leaves):
        return np.dtype(default)
    dtype = jnp.result_type(float, *leaves)
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def in_common_dtype(tree: T) -> T:
    dtype = common_dtype(tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def promote(tree: T) -> T:
    """Give every leaf the common dtype and rank, without broadcasting it to a larger size."""
    return to_rank(in_common_dtype(tree), len(common_shape(tree)))


def to_rank(tree: T, rank: int) -> T:
    return jax.tree.map(lambda leaf: lax.broadcast_to_rank(leaf, rank), tree)


def leading(values: npt.ArrayLike, like: jax.Array) -> jax.Array:
    """Lay a vector of constants along a new axis in front of the axes of `like`."""
    return jnp.asarray(np.reshape(values, (-1,) + (1,) * like.ndim), like.dtype)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
