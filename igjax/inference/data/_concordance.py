"""Kendall's tau of data, with each row's influence on it."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from igjax.inference.data._ranks import sum_below

# Comparing all pairs of rows is the quicker way up to about this many rows for each column.
_ROWS_A_COLUMN = 120
_MOST_NETS = 2**24


def mean_tau(u: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Compute the mean of tau-b over all pairs of columns, and its derivative in each row's weight.

    To first order, the estimate's error is the weighted sum of those (Hoeffding, 1948).
    """
    count = math.comb(u.shape[1], 2)
    mean, influence = 0.0, np.zeros(len(u))
    for _, tau, own in pair_taus(u, weights):
        mean, influence = mean + tau / count, influence + own / count
    return mean, influence


def pair_taus(
    u: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[tuple[int, int], float, np.ndarray]]:
    """Yield each pair of columns, its tau-b, and the derivative of that in each row's weight.

    With sᵢⱼ = sign(xᵢ − xⱼ), tᵢⱼ = sign(yᵢ − yⱼ) and sums over all i and j,

        τ = Σ wᵢwⱼ sᵢⱼ tᵢⱼ / √(Σ wᵢwⱼ sᵢⱼ² × Σ wᵢwⱼ tᵢⱼ²).
    """
    ranks = [np.unique(column, return_inverse=True)[1] for column in u.T]
    whole = weights.sum()
    # For each row, the weight of the rows with which it is not tied.
    untied = [whole - np.bincount(rank, weights)[rank] for rank in ranks]
    spreads = [weights @ counts for counts in untied]
    pairs = list(itertools.combinations(range(len(ranks)), 2))
    nets = (_net_concordance(ranks[a], ranks[b], weights) for a, b in pairs)
    if len(u) <= _ROWS_A_COLUMN * min(len(ranks), 25):
        nets = _all_at_once(np.column_stack(ranks), weights)
    for (a, b), net in zip(pairs, nets, strict=True):
        scores = net / np.sqrt(spreads[a] * spreads[b])
        tau = float(weights @ scores)
        yield (a, b), tau, 2 * scores - tau * (untied[a] / spreads[a] + untied[b] / spreads[b])


def _all_at_once(ranks: np.ndarray, weights: np.ndarray) -> Generator[np.ndarray, None, None]:
    """Yield `_net_concordance` for each pair, from a product of matrices of signs for each row."""
    (rows, dim), ranks = ranks.shape, ranks.astype(float)
    size = max(_MOST_NETS // (rows * dim), 1)
    for first in range(0, dim - 1, size):
        signs = (np.sign(row[first:] - ranks[:, first:]) for row in ranks)
        nets = np.stack([(s[:, :size].T * weights) @ s for s in signs], -1)
        for a, of_column in enumerate(nets):
            yield from of_column[a + 1 :]


def _net_concordance(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σⱼ wⱼ sign(xᵢ − xⱼ) sign(yᵢ − yⱼ) for integer ranks, in n log² n steps.

    Two rows are counted at the highest bit in which their x differ.
    """
    net = np.zeros(len(x))
    for bit in range(int(x.max()).bit_length()):
        group, high = x >> (bit + 1), (x >> bit) & 1
        by_side = weights[:, None] * (high[:, None] != (0, 1))
        # The weight in the same group with a smaller y, less half of the group's.
        balance = sum_below(group * (y.max() + 1) + y, by_side) - sum_below(group, by_side)
        net += 2 * np.where(high, balance[:, 1], -balance[:, 0])
    return net
