"""What is known of each cell of a row, on the copula's scale."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import to_rank
from igjax._numerics import Tails
from igjax.core import Columns, Corner


class Kind(enum.IntEnum):
    """What is known of a cell: its value, an interval that holds it, or nothing."""

    EXACT = 0
    BELOW = 1
    """The value lies between 0 and `high`."""
    ABOVE = 2
    """The value lies between `low` and 1."""
    BETWEEN = 3
    ABSENT = 4


class Cells(NamedTuple):
    """Intervals, with the columns on the last axis. An exact cell has its value at both ends."""

    low: Tails
    high: Tails
    kind: Array

    @classmethod
    def of(cls, before: Tails, through: Tails, kind: Array | np.ndarray) -> "Cells":
        """Build the intervals from P(X < x) and P(X ≤ x). A cell that is `ABOVE` means X > x."""
        kind = jnp.broadcast_to(kind, before.lower.shape)
        low = through.where(kind == Kind.ABOVE, before)
        low = Tails.of(0).where((kind == Kind.BELOW) | (kind == Kind.ABSENT), low)
        high = Tails.of(1).where((kind == Kind.ABOVE) | (kind == Kind.ABSENT), through)
        return cls(low, high, kind)

    @property
    def exact(self) -> Array:
        return self.kind == Kind.EXACT

    @property
    def widths(self) -> Array:
        return self.low.up_to(self.high)

    def turned(self, order: Columns, mirrored: Corner) -> "Cells":
        """Reorder and reflect the columns, to match the copula that `Copula._core` returns."""
        low, high = self.low.columns(order), self.high.columns(order)
        kind, flips = self.kind[..., order], to_rank(np.array(mirrored), self.kind.ndim)
        sided = flips & ((kind == Kind.BELOW) | (kind == Kind.ABOVE))
        kind = jnp.where(sided, Kind.BELOW + Kind.ABOVE - kind, kind)
        return Cells(high.flip().where(flips, low), low.flip().where(flips, high), kind)


def at_atoms(
    before: Tails, through: Tails, kinds: Array | np.ndarray | Kind
) -> tuple[Tails, Array]:
    """Turn each exact cell at an atom into an interval, and return the new `through` and kinds.

    An atom at the least value becomes `BELOW`, and one at the greatest becomes `ABOVE`. Any
    other becomes `BETWEEN`.
    """
    exact = kinds == Kind.EXACT
    least = exact & (before.lower == 0) & (through.lower > 0)
    greatest = exact & (through.upper == 0) & (before.upper > 0)
    # XLA may round two copies of one formula differently.
    rounding = 16 * jnp.finfo(before.lower.dtype).eps * jnp.minimum(before.lower, through.upper)
    kinds = jnp.where(exact & (before.up_to(through) > rounding), np.int8(Kind.BETWEEN), kinds)
    kinds = jnp.where(least, np.int8(Kind.BELOW), jnp.where(greatest, np.int8(Kind.ABOVE), kinds))
    return before.where(greatest, through), kinds


def with_atoms(possible: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Add to `options` what `at_atoms` can make of an exact cell.

    For each column, `atoms` flags one at the least value, at the greatest, and if it has a third
    flag, between them.
    """
    possible = possible.copy()
    kinds = [Kind.BELOW, Kind.ABOVE, Kind.BETWEEN][: atoms.shape[-1]]
    possible[..., kinds] |= possible[..., [Kind.EXACT]] & atoms
    return possible


def options(kinds: np.ndarray) -> np.ndarray:
    """For each distinct row, column and kind: whether the cell can be of that kind."""
    rows = np.unique(kinds.reshape(-1, kinds.shape[-1]), axis=0)
    return rows[..., None] == np.arange(len(Kind))
