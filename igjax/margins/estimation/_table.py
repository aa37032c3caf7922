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
    atoms: Any = None
    """The atoms inside the range, if there are any. `levels` then describes the other rows."""
    masses: Any = None
    """The share of the rows at each of those."""


def padded_table(
    knots: np.ndarray,
    counts: np.ndarray,
    discrete: bool,
    atoms: tuple[bool, bool],
    inner: np.ndarray,
) -> Table:
    size, outer, counts = len(knots), int(len(knots) ** 0.5), counts.astype(float)
    excesses = knots[outer] - knots[:outer], knots[-outer:] - knots[-outer - 1]
    places = np.searchsorted(knots, inner)
    levels = _shares(counts) if discrete else _mid_ranks(counts, atoms, places)
    length = next((n for n in tuning.TABLE_LENGTHS if n >= size), 1 << (size - 1).bit_length())

    def padded(x: Any) -> Any:
        return np.concatenate([np.full(length - size, x[0]), x])

    tails, scales = Tails(*map(padded, levels)), np.mean(excesses, 1)
    table = Table(padded(knots), padded(counts), tails, scales, np.array([float(size)]))
    masses = counts[places] / counts.sum()
    return table._replace(atoms=inner, masses=masses) if len(inner) else table


def _shares(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    through = np.append(0, counts.cumsum())
    return through / through[-1], (through[-1] - through) / through[-1]


def _mid_ranks(
    counts: np.ndarray, atoms: tuple[bool, bool], inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the levels of the rows that are not at the places `inner`."""
    counts = np.where(np.isin(np.arange(len(counts)), inner), 0, counts)
    rows, ranks = counts.sum(), counts.cumsum() - (counts - 1) / 2
    least, most = counts[0] * atoms[0], rows - counts[-1] * atoms[1]
    for i in inner:
        # The cdf reaches an atom at exactly the share of the rows below it.
        ranks[i] = np.clip(counts[:i].sum() * (rows + 1) / rows, 0.5, rows + 0.5)
        ranks[:i], ranks[i:] = np.minimum(ranks[:i], ranks[i]), np.maximum(ranks[i:], ranks[i])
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


def inner_atoms(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find the heavily repeated values between the least and the greatest.

    Each is compared with three neighbours on either side, of which one may be an atom too.
    """
    rows, found = counts.sum(), []
    for i in 1 + np.flatnonzero(counts[1:-1] >= max(5, rows / 50)):
        *_, second, most = np.sort(np.r_[counts[max(i - 3, 0) : i], counts[i + 1 : i + 4]])
        if counts[i] > min(4 * most, (2 if counts[i] >= rows / 5 else 6) * second):
            found.append(i)
    return values[np.array(found, int)]
