"""Rough stand-ins for the factors, from which a fit can start.

Each is the first factor of the normal scores, as in Krupskii and Joe (2022), Journal of
Multivariate Analysis 188, 104822.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

_STEPS, _MOST_LOADING = 30, 0.95


def proxies(u: np.ndarray, groups: Sequence[int] = ()) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each layer, give every column's factor as normal scores, and every column's loading.

    A factor points the way in which its loadings have a positive sum. `u` may have NaN.
    """
    z = np.nan_to_num(ndtri(np.clip(u, 1e-12, 1 - 1e-12)))
    codes = np.array(groups or range(u.shape[1]))
    # Two columns of one group are alike for two reasons, and so say little of the common factor.
    apart = codes[:, None] != codes if len({*groups}) > 2 else ~np.eye(len(codes), dtype=bool)
    scores, loadings = _first_factor(z, apart)
    found = [(np.broadcast_to(scores[:, None], z.shape), loadings)]
    if groups:
        rest, inner = z - np.outer(scores, loadings), np.zeros((len(z) + 1, len(codes)))
        for own in (codes == g for g in {*groups}):
            scores, inner[-1, own] = _first_factor(rest[:, own], ~np.eye(own.sum(), dtype=bool))
            inner[:-1, own] = scores[:, None]
        found.append((inner[:-1], inner[-1]))
    return found


def _first_factor(z: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit loadings to the `counted` correlations by least squares, and regress the factor on z."""
    z = (z - z.mean(0)) / np.maximum(z.std(0), 1e-12)
    corr = z.T @ z / len(z) * counted
    loadings = corr[(corr**2).sum(1).argmax()] + 1e-6
    for _ in range(_STEPS):
        better = corr @ loadings / np.maximum(counted @ loadings**2, 1e-12)
        loadings = np.clip((loadings + better) / 2, -_MOST_LOADING, _MOST_LOADING)
    loadings *= 1 if loadings.sum() >= 0 else -1
    scores = z @ (loadings / (1 - loadings**2))
    return scores / max(scores.std(), 1e-12), loadings
