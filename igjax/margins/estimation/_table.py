"""The table behind an empirical margin, worked out once on the host."""

from typing import Any, NamedTuple

import numpy as np

from igjax._jax import tuning
from igjax._numerics import Tails

_MOST_LEVELS, _MOST_COUNTS = 12, 20


class Table(NamedTuple):
    """The distinct values of a column, with the cdf at each.

    Copies of the first entry pad it at the front to one of a few lengths, so that one compiled
    program serves many data sets.
    """

    knots: Any
    counts: Any
    levels: Tails
    """The cdf at each value, and at an atom its limit from inside. For a discrete margin, it is
    the share of the rows below each value, followed by a final 1."""
    scales: Any
    """The mean excesses of the lower and the upper tail."""
    size: Any
    """The number of distinct values, in a vector of length 1."""


def padded_table(
    knots: np.ndarray, counts: np.ndarray, discrete: bool, atoms: tuple[bool, bool]
) -> Table:
    size, outer, counts = len(knots), int(len(knots) ** 0.5), counts.astype(float)
    excesses = knots[outer] - knots[:outer], knots[-outer:] - knots[-outer - 1]
    levels = _shares(counts) if discrete else _mid_ranks(counts, atoms)
    length = next((n for n in tuning.TABLE_LENGTHS if n >= size), 1 << (size - 1).bit_length())

    def padded(x: Any) -> Any:
        return np.concatenate([np.full(length - size, x[0]), x])

    tails, scales = Tails(*map(padded, levels)), np.mean(excesses, 1)
    return Table(padded(knots), padded(counts), tails, scales, np.array([float(size)]))


def _shares(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    through = np.append(0, counts.cumsum())
    return through / through[-1], (through[-1] - through) / through[-1]


def _mid_ranks(counts: np.ndarray, atoms: tuple[bool, bool]) -> tuple[np.ndarray, np.ndarray]:
    rows, ranks = counts.sum(), counts.cumsum() - (counts - 1) / 2
    least, most = counts[0] * atoms[0], rows - counts[-1] * atoms[1]
    return (
        np.clip(ranks / (rows + 1), least / rows, most / rows),
        np.clip((rows + 1 - ranks) / (rows + 1), (rows - most) / rows, (rows - least) / rows),
    )


# These rules tell values that truly repeat from values that were only rounded.


def is_discrete(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether there are few distinct values for so many rows, and at least half repeat."""
    are_counts = values[0] in (0, 1) and not (values % 1).any()
    most = min(_MOST_COUNTS if are_counts else _MOST_LEVELS, 1.5 * counts.sum() ** 0.5)
    return bool(len(counts) <= most and (counts > 1).mean() >= 0.5)


def starts_with_atom(counts: np.ndarray) -> bool:
    """Whether the first value is heavily repeated. Rounding would repeat its neighbours alike."""
    stands_out = counts[0] > 3 * counts[1:4].max() or counts[0] >= counts.sum() / 5
    return bool(counts[0] >= 5 and stands_out)
