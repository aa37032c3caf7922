"""Widening a posterior whose margins were estimated by ranks, or whose rows are not independent.

A pseudo-likelihood ignores both. Let H be its information, J the true variance of its score, and P
the curvature of the prior. The draws have a covariance near
A⁻¹, with A = H + P, where A⁻¹ (J + P) A⁻¹ is right. So each is moved away from the maximum by the
matrix that turns the one into the other. This is the open-faced sandwich of Shaby (2014), Journal
of Computational and Graphical Statistics 23, 853–876. For a flat prior and many rows it agrees with
the curvature adjustment of Ribatet, Cooley and Davison (2012), Statistica Sinica 22, 813–845.
"""

import numpy as np

from igjax.bayes._density import Density, Mode
from igjax.bayes._jumps import memberships
from igjax.inference.data import Observations
from igjax.inference.likelihood import FIRST, row_scores, spread, with_atoms


def widened(
    z: np.ndarray, density: Density, modes: list[Mode], data: Observations
) -> tuple[np.ndarray, np.ndarray]:
    """Move the rows of z. Also give the factor by which each principal direction was stretched."""
    stretches, factors = zip(*(_stretch(density, mode, data) for mode in modes), strict=True)
    moved = [mode.z + (z - mode.z) @ own.T for mode, own in zip(modes, stretches, strict=True)]
    return np.einsum("nk,knj->nj", memberships(modes, z), moved), factors[0]


def _stretch(density: Density, mode: Mode, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    objective, x = density.objective, density.charted(mode.z[None]).x
    rows = with_atoms(objective, x[0], objective.scores(FIRST, x))
    # In these coordinates A is the identity.
    slopes = np.sqrt(data.total) * density.slopes_of_x(mode.z) @ mode.root
    plain, ranked = (
        spread(row_scores(rows, own).reshape(-1, len(slopes)) @ slopes, own)
        for own in (data._replace(ranked={}, dependence=None), data)
    )
    information = slopes.T @ objective.curvatures(FIRST, x).information[0] @ slopes
    if not np.isfinite(ranked + information).all():
        return np.eye(len(slopes)), np.full(len(slopes), np.nan)
    # Under a wrong model, the plain scores' variance differs from H too. Where the data say little,
    # that difference is only noise, so it counts by the data's share of the curvature.
    values, vectors = np.linalg.eigh(information)
    share = (vectors * values.clip(0, 1)) @ vectors.T
    values, vectors = np.linalg.eigh(ranked - plain + share @ (plain - information) @ share)
    # Estimating the margins cannot add knowledge, so no direction is narrowed.
    factors = np.sqrt(1 + values.clip(0))
    return mode.root @ (vectors * factors) @ vectors.T @ np.linalg.inv(mode.root), factors
