"""A copula that is some columns of a vine, in any order and orientation."""

from typing import Any, NamedTuple

import numpy as np

from igjax.copulas import Copula
from igjax.copulas.vine.evaluation import Simulator
from igjax.core import Columns


class Placed(NamedTuple):
    vine: Any
    columns: np.ndarray
    """The vine's column for each of the copula's."""
    turns: np.ndarray
    """−1 for each that is reflected, and otherwise 1."""

    @classmethod
    def of(cls, copula: Copula) -> "Placed":
        core, order, mirrored = copula._core()
        (vine, columns), undo = core._in_vine(), np.argsort(order)
        return cls(vine, np.array(columns)[undo], np.where(mirrored, -1, 1)[undo])

    def places(self, columns: Columns) -> Columns:
        return tuple(self.columns[list(columns)].tolist())

    def signs(self, columns: Columns) -> np.ndarray:
        return self.turns[list(columns)]

    def cells(
        self, low: np.ndarray, high: np.ndarray, columns: Columns
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lay the logits of some of the copula's cells among the vine's. The rest hold anything."""
        ends = np.sort(np.multiply(np.broadcast_arrays(low, high), self.signs(columns)), 0)
        whole = np.empty((*ends.shape[:-1], self.vine.dim))
        whole[0], whole[1] = -np.inf, np.inf
        whole[..., self.places(columns)] = ends
        return whole[0], whole[1]

    def simulator(
        self, low: np.ndarray, high: np.ndarray, given: Columns, rest: Columns
    ) -> Simulator:
        return Simulator(self.vine._laws, *self.cells(low, high, given), self.places(rest))
