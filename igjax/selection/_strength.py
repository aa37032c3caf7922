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
    if abs(np.sign(np.diff(first[:16])) @ np.sign(np.diff(second[:16]))) < np.count_nonzero(
        np.diff(first[:16])
    ):
        return False
    return abs(tau_of(first, second, np.ones(len(first)))) > 1 - 1e-12


def tau_of(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    """Compute Kendall's tau-b. It is 0 if either column is constant."""
    if not (np.ptp(first) and np.ptp(second)):
        return 0.0
    if np.ptp(weights) or len(weights) < 3:  # SciPy's p-value divides by 0 on two rows.
        return next(pair_taus(np.column_stack([first, second]), weights))[1]
    from scipy.stats import kendalltau  # slow to import

    return float(kendalltau(first, second, method="asymptotic").statistic)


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
