"""Fitting every orientation of a family with one compiled program."""

from typing import Self

import jax
import numpy as np
from jax import Array

from igjax._jax import pick_columns, to_rank
from igjax._numerics import Tails
from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.core import Columns, Wrapping


class Turned(Wrapping, TwoTailedCopula):
    """A reflected and permuted copula whose orientation is data, so it needs no new program.

    It offers only a density.
    """

    pytree_data_fields = ("copula", "sources", "mirrored")
    copula: Copula
    sources: Array
    mirrored: Array

    @classmethod
    def of(cls, copula: Copula) -> Self:
        core, order, mirrored = copula._core()
        return cls.tree_unflatten((), (core, np.array(mirrored, float), np.array(order, float)))

    def inner_rows(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give concrete rows as the copula inside sees them, with 1 minus each."""
        u, mirrored = u[:, np.asarray(self.sources, int)], np.asarray(self.mirrored) > 0
        return np.where(mirrored, 1 - u, u), np.where(mirrored, u, 1 - u)

    def inner_column(self, column: int) -> tuple[int, int]:
        """Give a column's place in the copula inside, and −1 if it is mirrored or else 1."""
        place = np.asarray(self.sources).tolist().index(column)
        return place, -1 if self.mirrored[place] else 1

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
