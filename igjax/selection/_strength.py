"""How strongly two columns depend on each other, which decides the trees of a vine."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from igjax.inference.data import pair_taus, weighted_pseudo_obs

Strength = Callable[[np.ndarray, np.ndarray, np.ndarray], float]
"""Maps the logits of two columns, and the rows' weights, to a number of 0 or more."""

_DEGREE = 5
# Up to this many rows, counting discordant pairs in blocks is quicker than SciPy's sort.
_MOST_BY_BLOCKS = 10_000


def strength_of(criterion: Any, has_weights: bool) -> Strength:
    if callable(criterion):
        return functools.partial(_users_strength, criterion, has_weights)
    if criterion not in ("tau", "maximal"):
        raise ValueError(
            f'tree_criterion = {criterion!r} is unknown. Use "tau", "maximal", or a function of '
            "two vectors."
        )
    return maximal_correlation if criterion == "maximal" else lambda *rows: abs(tau_of(*rows))


def _users_strength(
    f: Callable[..., Any], has_weights: bool, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> float:
    found = f(expit(x), expit(y), **({"weights": weights} if has_weights else {}))
    value = np.asarray(getattr(found, "statistic", found))[()]
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"tree_criterion must return one finite number; it returned {found!r}.")
    return abs(float(value))


def follow_each_other(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether each column is a strictly monotone function of the other."""
    steps = np.sign(np.diff([first[:16], second[:16]]))
    if abs(steps[0] @ steps[1]) < np.count_nonzero(steps[0]):  # A few rows can rule it out.
        return False
    return abs(tau_of(first, second, np.ones(len(first)))) > 1 - 1e-12


def tau_of(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Compute Kendall's tau-b. It is 0 if either column is constant."""
    if not (np.ptp(first) and np.ptp(second)):
        return 0.0
    if np.ptp(weights) or len(weights) < 3:  # SciPy's p-value divides by 0 on two rows.
        return next(pair_taus(np.column_stack([first, second]), weights))[1]
    if len(first) <= _MOST_BY_BLOCKS:
        return _tau_by_blocks(first, second)
    from scipy.stats import kendalltau  # slow to import

    return float(kendalltau(first, second, method="asymptotic").statistic)


def _tau_by_blocks(first: np.ndarray, second: np.ndarray) -> float:
    """Count the discordant pairs of rows, from the second column's ranks in the first's order."""
    (order, x, x_ties), (_, y, y_ties) = _dense_ranks(first), _dense_ranks(second)
    pairs, both_ties = math.comb(len(first), 2), 0
    if x_ties:  # Within a tie, rows in the order of the second column are not discordant.
        order, _, both_ties = _dense_ranks(x * len(x) + y)
    discordant = _inversions(
        y[order].astype(np.int16).argsort(kind="stable") if y_ties else y[order]
    )
    net = pairs - x_ties - y_ties + both_ties - 2 * discordant
    return net / math.sqrt((pairs - x_ties) * (pairs - y_ties))


def _dense_ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Sort the rows, number the distinct values, and count the pairs of rows that are tied."""
    order, ranks = values.argsort(), np.empty(len(values), int)
    if (rises := np.diff(values[order]) > 0).all():
        ranks[order] = np.arange(len(values))
        return order, ranks, 0
    ranks[order] = np.append(0, rises.cumsum())
    sizes = np.bincount(ranks)
    return order, ranks, int(sizes @ (sizes - 1)) // 2


def _inversions(order: np.ndarray) -> int:
    """Count a permutation's inversions, by cutting its places and its values into √n blocks."""
    side = math.isqrt(len(order) - 1) + 1
    values = np.append(order, np.arange(len(order), side**2)).astype(np.int16)
    blocks = np.arange(side**2) // side
    table = np.bincount(blocks * side + values // side, minlength=side**2).reshape(side, side)
    # These are the pairs that share no block, then those that share one of places, then the rest.
    total = np.vdot(table[1:, :-1], table[:-1, :0:-1].cumsum(0).cumsum(1)[:, ::-1])
    places, is_later = np.empty_like(values), ~np.tri(side, dtype=bool)
    places[values] = blocks
    for own in (values.reshape(side, side), places.reshape(side, side)):
        total += np.count_nonzero((own[:, None] < own[..., None]) & is_later)
    return int(total)


def maximal_correlation(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Find the greatest correlation between a polynomial in each column's ranks.

    Rényi (1959), Acta Mathematica Hungarica 10, 441–451, takes all functions.
    """
    roots, bases = np.sqrt(weights / weights.sum()), []
    for ranks in weighted_pseudo_obs(np.column_stack([first, second]), weights).T:
        powers = np.polynomial.legendre.legvander(2 * ranks - 1, _DEGREE)[:, 1:]
        centred = (powers - roots**2 @ powers) * roots[:, None]
        # A column with few values has fewer independent polynomials.
        sizes, axes = np.linalg.eigh(centred.T @ centred)
        bases.append(centred @ (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])))
    return float(np.linalg.svd(bases[0].T @ bases[1], compute_uv=False).max(initial=0))
