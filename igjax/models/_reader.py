"""The part of a `Joint` that takes rows on the data's scale to cells on the copula's."""

import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import in_common_dtype
from igjax.copulas import Copula, Kind, Route, choose_route, options, with_atoms
from igjax.core import Wrapping
from igjax.margins import Margin, Reading, each_column


class RowReader(Wrapping):
    pytree_data_fields = ("copula", "_margins")
    copula: Copula
    _margins: tuple[Margin, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.batch_shape for part in (self.copula, *self._margins)))

    def _kinds(self) -> np.ndarray:
        """Give the `Kind` of each cell in a row with no censored or missing cell."""
        return np.array([Kind.BETWEEN if m._discrete else Kind.EXACT for m in self._margins], "i1")

    def _atoms(self) -> np.ndarray:
        """For each column, whether it has an atom at its least value, its greatest, and between."""
        return np.array([(*margin._atoms, margin._has_inner_atoms) for margin in self._margins])

    def _needs_float64(self) -> bool:
        return any(margin._needs_float64() for margin in self._margins)

    def _route(self, possible: np.ndarray | None = None) -> Route:
        """Choose how to compute the likelihood of rows whose cells may be of the given kinds.

        `possible` is as `options` returns it. By default the rows are observed in full.
        """
        possible = options(self._kinds()) if possible is None else possible
        return choose_route(self.copula, with_atoms(possible, self._atoms()))

    def _prepare(self, x: Array, *shapes: tuple[int, ...]) -> tuple[Self, Array, Array]:
        """Return the model and broadcast points in one dtype, and flags for valid parameters."""
        joint, x = in_common_dtype((self, x))
        x = jnp.broadcast_to(x, np.broadcast_shapes(self.shape(), x.shape, *shapes))
        return joint, x, jnp.broadcast_to(joint._valid(), x.shape[:-1])

    def _read(self, x: Array) -> Reading:
        return each_column(lambda margin, x: margin._read(x), self._margins, x)

    def _valid(self) -> Array:
        checks = (part._valid() for part in (self.copula, *self._margins))
        return functools.reduce(jnp.logical_and, jnp.broadcast_arrays(*checks))
