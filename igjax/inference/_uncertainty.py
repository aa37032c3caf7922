"""The covariance of an estimate."""

import numpy as np

from igjax.inference._likelihood import Expansion
from igjax.inference._ranks import sum_below


def covariance(
    local: Expansion, u: np.ndarray, weights: np.ndarray, among: list[int]
) -> np.ndarray:
    """Of the unconstrained coordinates `among`, with the others held still and reported as NaN."""
    block = np.ix_(among, among)
    result = np.full_like(local.information, np.nan)
    if not among:
        return result
    inverse = np.linalg.inv(local.information[block])
    if local.scores is None:
        result[block] = inverse / weights.sum()
        return result

    # Genest, Ghoudi and Rivest (1995): a row also moves the ranks of all rows above it.
    influence = local.scores[:, among]
    for j, column in enumerate(u.T):
        influence = influence + sum_below(-column, local.drifts[:, j, among])
    shares = weights / weights.sum()
    centred = influence - shares @ influence
    result[block] = inverse @ ((centred.T * shares) @ centred) @ inverse / weights.sum()
    return result
