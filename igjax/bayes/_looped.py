"""The likelihood inside a sampler's program, which must serve any number of rows."""

import dataclasses
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import tuning
from igjax.inference.likelihood import Likelihood, cut, with_gradient


class Looped(eqx.Module):
    """A `Likelihood` with room for a fixed number of blocks, of which a loop reads those in use."""

    leaves: list[Any]
    """Those of one block. A leaf that has rows has the blocks along a new first axis."""
    count: np.ndarray
    tree: Any = eqx.field(static=True)
    has_rows: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        sizes = tuning.CHAIN_BLOCK_ROWS.here, tuning.COSTLY_BLOCK_ROWS.here[1]
        size = sizes[likelihood.costly_rows]
        while size * tuning.CHAIN_BLOCKS < len(likelihood.u):
            size *= 8
        tree, blocks = cut(likelihood, (likelihood.without_rows(),), size=size)
        count = math.ceil(blocks.rows / size)

        def stacked(parts: tuple[np.ndarray, ...]) -> np.ndarray:
            room = np.zeros((tuning.CHAIN_BLOCKS, *parts[0].shape), parts[0].dtype)
            room[:count] = parts
            return room

        has_rows = tuple(axis is not None for axis in blocks.axes)
        columns = zip(zip(*blocks, strict=True), has_rows, strict=True)
        leaves = [stacked(parts) if own else parts[0] for parts, own in columns]
        return cls(leaves, np.array(count), tree, has_rows)

    def __call__(self, x: Array) -> Array:
        # A loop of unknown length has no reverse mode, so each block gives its own gradient.
        point = lax.stop_gradient(x)

        def add(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            pairs = zip(self.leaves, self.has_rows, strict=True)
            block = [
                lax.dynamic_index_in_dim(a, i, keepdims=False) if own else a for a, own in pairs
            ]
            bare, u, shares = jax.tree.unflatten(self.tree, block)
            found = dataclasses.replace(bare, u=u, shares=shares).differentiate(point)
            return totals[0] + found.value, totals[1] + found.gradient

        zeros = jnp.zeros((), x.dtype), jnp.zeros_like(point)
        return with_gradient(*lax.fori_loop(0, self.count, add, zeros), x)
