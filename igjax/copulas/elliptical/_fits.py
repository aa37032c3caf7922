"""Starting values, checks and repairs for a correlation matrix that comes from data."""

import itertools

import numpy as np
from scipy.special import ndtri

# A pair's likelihood equation is a cubic, with three real roots only if the scores' variance is
# under 2/3 (Kendall and Stuart, 1979). The scores of ranks have a larger variance.
_LEAST_VARIANCE = 0.7
_LEAST_EIGENVALUE = 1e-8


def guess(data: np.ndarray) -> np.ndarray:
    """Return the correlation matrix of the normal scores of the ranks, as a starting value."""
    known = ~np.isnan(data)
    ranks = data.argsort(-2).argsort(-2) + 1
    scores = ndtri(np.where(known, ranks / (known.sum(-2, keepdims=True) + 1), 0.5))
    moments = scores.swapaxes(-1, -2) @ scores
    sizes = np.sqrt(np.diagonal(moments, 0, -2, -1))
    # It is shrunk towards the identity, since with few rows the sample's matrix is singular.
    return 0.99 * moments / sizes[..., None] / sizes[..., None, :] + 0.01 * np.eye(data.shape[-1])


def positive_definite(corr: np.ndarray) -> tuple[np.ndarray, str]:
    """Repair a matrix that was estimated pair by pair, and say so if that was needed.

    Small eigenvalues are raised, and the diagonal is scaled back to 1 (Rousseeuw and Molenberghs,
    1993). The most negative one shows how noisy they are, so its size is the floor. A floor near 0
    would make every row improbable.
    """
    values, axes = np.linalg.eigh(corr)
    if values[0] > _LEAST_EIGENVALUE:
        return corr, ""
    raised = (axes * np.maximum(values, max(-values[0], 1e-4))) @ axes.T
    repaired = raised / np.sqrt(np.outer(raised.diagonal(), raised.diagonal()))
    repaired = np.where(np.eye(len(corr)), 1.0, (repaired + repaired.T) / 2)
    return repaired, (
        f"The correlations that match the taus are not positive definite (an eigenvalue is "
        f"{values[0]:.3g}), so the matrix was repaired. No entry moved by more than "
        f"{abs(repaired - corr).max():.2g}, and the standard errors do not allow for that."
    )


def check_rank(owner: str, u: np.ndarray, labels: list[str]) -> None:
    """Raise an error if the scores lie in a hyperplane, where the likelihood is unbounded."""
    (rows, dim), scores = u.shape, ndtri(u[~np.isnan(u).any(1)])
    # The scores of ranks sum to 0 in each column, so one more row is needed.
    centred = len(scores) == rows and np.allclose(u.mean(0), 0.5, 0, 1e-9)
    if rows < dim + centred:
        raise ValueError(
            f"{owner}: too few rows. The data have {rows}, and a correlation matrix of {dim} "
            f"columns needs at least {dim + centred}. Give more rows or fewer columns, or fit a "
            "family with fewer parameters."
        )
    if len(scores) <= dim:
        return
    _, sizes, axes = np.linalg.svd(scores / np.linalg.norm(scores, axis=0), full_matrices=False)
    involved = np.flatnonzero((abs(axes[sizes < 1e-7]) > 1e-5).any(0))
    # Two proportional columns make the likelihood unbounded only if they have the same size, since
    # a correlation matrix has a unit diagonal.
    if len(involved) > 2 or (len(involved) == 2 and _same_size(*scores.T[involved])):
        listed = " and ".join(labels[j] for j in involved[:6])
        more = f" and {len(involved) - 6} more" * (len(involved) > 6)
        raise ValueError(
            f"{owner}: in the data, {listed}{more} are duplicates, or follow from each other, so "
            "the likelihood has no maximum. They are comonotone or lie in a plane on the normal "
            "scale. Remove a column, or give more rows."
        )


def _same_size(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.isclose(a @ a, b @ b, 1e-6, 0))


def has_small_variance(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Flag the data sets whose likelihood can have a local maximum for each sign of a correlation.

    Scores with a small variance are fitted best by a strong correlation, of either sign.
    """
    squares = weights[..., None, :] @ ndtri(np.where(np.isnan(u), 0.5, u)) ** 2
    least = squares.min((-1, -2)) / weights.sum(-1)
    return np.isfinite(squares).all((-1, -2)) & (least < _LEAST_VARIANCE)


def mirrored(corr: np.ndarray, u: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return the likeliest matrices that differ from `corr` by the signs of some columns."""
    if not has_small_variance(u, weights):
        return []
    scores, dim = ndtri(np.where(np.isnan(u), 0.5, u)), len(corr)
    moments = (scores.T * weights) @ scores / weights.sum()
    if dim <= 12:
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=dim - 1)][1:])
    else:
        signs = 1 - 2 * np.eye(dim)
    # The signs leave the determinant alone, and so change only this term of the likelihood.
    costs = ((signs @ (np.linalg.pinv(corr) * moments)) * signs).sum(1)
    return [corr * np.outer(s, s) for s in signs[np.argsort(costs)[:7]]]
