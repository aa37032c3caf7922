"""Ranks in place of unknown margins."""

import functools
from typing import Any

import numpy as np
import numpy.typing as npt

from igjax._frames import is_column
from igjax.inference.data._table import read_table

_TIES = ("average", "min", "max", "ordinal", "random")
_BITS = 1024


def pseudo_obs(
    data: npt.ArrayLike, ties: str = "average", *, seed: int = 0, keep_nan: bool = False
) -> np.ndarray:
    """Each column's ranks over n + 1, as a float64 array strictly inside the unit cube.

    Args:
        data: An array, lists, a frame or a dict of columns, with one observation a row.
        ties: The rank that equal values get: their `"average"`, `"min"` or `"max"`, or distinct
            ranks in row order (`"ordinal"`) or in `"random"` order.
        seed: For `ties="random"`.
        keep_nan: Leave missing cells as NaN, and rank the others of each column among themselves.
            Otherwise a missing cell is an error.
    """
    if ties not in _TIES:
        remedy = ' "interval" is an option of fit and compare.' * (ties == "interval")
        raise ValueError(
            f"ties = {ties!r} is unknown. Use one of {', '.join(map(repr, _TIES))}.{remedy}"
        )
    table = read_table(data, vector_ok=True)
    table.check_orientation()
    values, missing = table.values, np.isnan(table.values)
    if not keep_nan:
        table.refuse(
            missing,
            "NaN, missing or infinite values",
            "Drop or fill those rows yourself, or pass keep_nan=True; none is dropped.",
        )
    table.check_values(missing)
    if ties in ("min", "average", "max"):
        share = {"min": 0.0, "average": 0.5, "max": 1.0}[ties]
        ranks = (
            np.column_stack([sum_below(x, np.ones(len(x)), share) for x in values.T]) + 1 - share
        )
    else:
        keys = [np.random.default_rng(seed).random(values.shape)] * (ties == "random")
        ranks = np.lexsort((*keys, values), axis=0).argsort(axis=0) + 1
    # NaN is sorted last, and so changes no other rank.
    u = np.where(missing, np.nan, ranks / ((~missing).sum(0) + 1))
    is_vector = table.frame.columns is None and (is_column(data) or np.ndim(data) == 1)
    return u[:, 0] if is_vector else u


def rank_intervals(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, give the shares of the weight that lie below its value, and at or below it."""
    ends = np.stack([sum_below(column, weights, side) for side in (0, 1)], -1)
    return ends / ends.max((-1, -2), keepdims=True)


def tie_sizes(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Count the rows that have each row's value, or give 0 for a missing one."""
    counts = as_counts(weights) * ~np.isnan(column)
    return sum_below(column, counts, 1) - sum_below(column, counts, 0)


def as_counts(weights: np.ndarray) -> np.ndarray:
    """A whole weight counts as that many rows, and a fractional one as one."""
    return np.where((weights == np.round(weights)).all(-1, keepdims=True), weights, weights > 0)


def effective_weights(weights: np.ndarray) -> np.ndarray:
    """Whole weights count as repeats. Others are scaled to Kish's effective number of rows."""
    are_whole = (weights == np.round(weights)).all(-1, keepdims=True)
    if are_whole.all():
        return weights
    shares = weights / weights.max(-1, keepdims=True)
    scale = shares.sum(-1, keepdims=True) / (shares**2).sum(-1, keepdims=True)
    return np.where(are_whole, weights, shares * scale)


def one_row(weights: np.ndarray) -> np.ndarray:
    """Give the weight of one row. Fractional weights have no unit, so it is a typical row's."""
    are_whole = (weights == np.round(weights)).all(-1)
    return np.where(are_whole, 1.0, weights.sum(-1) / np.count_nonzero(weights, axis=-1))


def sum_below(column: np.ndarray, amounts: np.ndarray, ties: Any = 0.5) -> np.ndarray:
    """For each row, sum `amounts` over smaller values, plus `ties` times that over equal ones.

    `column` may have a first axis of data sets, each with its own `ties`. The axes of `amounts`
    begin with those of `column`.
    """
    if not column.size:
        return amounts.astype(float)
    rows = column.shape[-1]
    order = column.reshape(-1, rows).argsort()
    order = (order + np.arange(0, order.size, rows)[:, None]).ravel()
    ordered, is_new = column.ravel()[order], np.ones(len(order), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    is_new[::rows] = True
    totals = amounts.reshape(len(order), -1).take(order, 0).astype(float, copy=False)
    # Each data set has its own running sum, so that none can spoil the digits of another.
    through = totals.reshape(-1, rows, totals.shape[1]).cumsum(1).reshape(totals.shape)
    level, firsts = np.empty_like(order), np.flatnonzero(is_new)
    level[order] = is_new.cumsum() - 1
    if len(firsts) < len(order):
        through = through.take(np.append(firsts[1:], len(order)) - 1, 0)
    below = np.roll(through, 1, 0)
    below[level[order[::rows]]] = 0
    ties = ties[firsts // rows, None] if np.ndim(ties) else ties
    below *= 1 - ties
    below += np.multiply(through, ties, out=through)
    return below.take(level, 0).reshape(amounts.shape)


def empirical_cdf(values: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
    """Find the share of the rows that are at or below each row, or each point of `at`.

    In each column, the rows at or below a value are a set of bits. The sets of a point's values are
    intersected 64 rows at a time, for `_BITS` rows in a pass.
    """
    rows, orders, at = len(values), values.argsort(0).T, values if at is None else at
    tops = [
        np.searchsorted(x[o], p, "right") for x, o, p in zip(values.T, orders, at.T, strict=True)
    ]
    orders, counts = np.insert(orders, 0, rows, axis=1), np.zeros(len(at))
    for first in range(0, rows, _BITS):
        bits = np.arange(min(_BITS, rows - first), dtype=np.uint64)
        # The extra row is the empty set, for a point below every value.
        alone = np.zeros((rows + 1, -(-len(bits) // 64)), np.uint64)
        alone[first + bits, bits // 64] = 1 << bits % 64
        sets = (np.bitwise_or.accumulate(alone[o])[t] for o, t in zip(orders, tops, strict=True))
        counts += np.bitwise_count(functools.reduce(np.bitwise_and, sets)).sum(1)
    return counts / rows


def weighted_pseudo_obs(values: np.ndarray, weights: np.ndarray, ties: Any = 0.5) -> np.ndarray:
    """`pseudo_obs` of the data in which each row stands as many times as its weight.

    There may be a first axis of data sets, and `ties` may differ by data set and by column.
    """
    one, total = one_row(weights)[..., None], weights.sum(-1, keepdims=True)
    ties = np.broadcast_to(ties, (*values.shape[:-2], values.shape[-1]))
    columns = (
        (sum_below(values[..., j], weights, own) + one * (1 - own[..., None])) / (total + one)
        for j, own in ((j, ties[..., j]) for j in range(values.shape[-1]))
    )
    return np.stack(list(columns), -1)


def rule_for_ties(column: np.ndarray) -> float:
    """Choose `ties` for `sum_below`, to match the way a column was already ranked.

    It is 0 or 1 for the output of `pseudo_obs` with "min" or "max", where average ranks would undo
    the user's choice. Otherwise it is 1/2.
    """
    if not 0 < column.min() < column.max() < 1:
        return 0.5
    levels, counts = np.unique(column, return_counts=True)
    ranks, most = levels * (len(column) + 1), counts.cumsum()
    for ties, expected in ((0.0, most - counts + 1), (1.0, most)):
        if counts.max() > 1 and np.allclose(ranks, expected, 1e-6, 0):
            return ties
    return 0.5
