"""How a copula is reflected and permuted, as data, so that one program serves every orientation."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from igjax._jax import pick_columns, to_rank
from igjax._numerics import Tails
from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.core import Columns, Corner, Wrapping


class Orientation(NamedTuple):
    """The copula inside the wrappers sees column `order[j]` as its j, reflected if `mirrored[j]`.

    The methods take cells on a scale on which a reflection is a change of sign, such as logits or
    derivatives. An axis runs over the columns, or over the `ends` of each in turn.
    """

    order: Columns
    mirrored: Corner

    @classmethod
    def of(cls, copula: Copula) -> Self:
        return cls(*copula._core()[1:])

    def inward(self, cells: np.ndarray, axis: int = 0) -> np.ndarray:
        """Give the cells as the copula inside sees them."""
        places, signs = _places(self, cells.shape[axis] // len(self.order))
        return (cells.take(places, axis).swapaxes(axis, -1) * signs).swapaxes(axis, -1)

    def outward(self, cells: np.ndarray, axis: int = 0) -> np.ndarray:
        """Undo `inward`."""
        undo = tuple(np.argsort(self.order).tolist())
        return Orientation(undo, tuple(self.mirrored[j] for j in undo)).inward(cells, axis)

    def inner_column(self, column: int) -> tuple[int, int]:
        """Give a column's place in the copula inside, and −1 if it is mirrored or else 1."""
        place = self.order.index(column)
        return place, -1 if self.mirrored[place] else 1


@functools.lru_cache(256)
def _places(orientation: Orientation, ends: int) -> tuple[np.ndarray, np.ndarray]:
    signs = np.where(orientation.mirrored, -1, 1)
    own = [ends * j + np.arange(ends)[::s] for j, s in zip(orientation.order, signs, strict=True)]
    return np.concatenate(own), signs.repeat(ends).astype(np.int8)


class Turned(Wrapping, TwoTailedCopula):
    """A copula whose `Orientation` is among its leaves. It offers only a density."""

    pytree_data_fields = ("copula", "sources", "mirrored")
    copula: Copula
    sources: Any
    mirrored: Any

    @classmethod
    def of(cls, copula: Copula) -> Self:
        core, order, mirrored = copula._core()
        return cls.tree_unflatten((), (core, np.array(mirrored, float), np.array(order, float)))

    def _check_model(self, dtype: np.dtype) -> None:
        # Only the density is used, so a subclass is free to replace the other methods.
        self.copula._check_model(dtype)

    def _event_rank(self, field: str) -> int:
        return 1

    def _turn(self, u: Tails) -> Tails:
        u = jax.tree.map(lambda p: pick_columns(p, self.sources.astype(int)), u)
        return u.flip().where(to_rank(self.mirrored, u.lower.ndim) > 0, u)

    def _log_prob(self, u: Tails) -> Array:
        return self.copula._log_prob(self._turn(u))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        raise NotImplementedError("A fit needs only the density.")

    def _log_edge_distance(self, u: Tails) -> Array | None:
        return self.copula._log_edge_distance(self._turn(u))
