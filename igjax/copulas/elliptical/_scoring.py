"""Maximising a likelihood over correlation matrices, by Fisher's scoring in matrix form.

For the second moments S of normal scores, the gradient in R is that of P S P − P, with P = R⁻¹.
Without the unit diagonal the maximum would be R = S. With it, Fisher's step leads to

    S + R Λ R,

for the diagonal Λ that restores the unit diagonal. That takes d³ operations, where Newton's step
takes d⁶. For Student's law, S is weighted anew at each step, as in the EM algorithm (Lange, Little
and Taylor, 1989, Journal of the American Statistical Association 84, 881–896).
"""

from collections.abc import Callable

import numpy as np

CLOSE_ENOUGH = 1e-15
"""The shortfall a row at which a search ends."""
_MOST_STEPS, _HALVINGS = 200, 20

Moments = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps P to S, and to the mean log-likelihood without its term −½ log det R."""


def inverse_and_log_root(corr: np.ndarray) -> tuple[np.ndarray, float]:
    """Compute R⁻¹ and ½ log det R. Both are NaN unless R is positive definite."""
    try:
        factor = np.linalg.cholesky(corr)
        inverse = np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return corr * np.nan, np.nan
    return inverse.T @ inverse, np.log(factor.diagonal()).sum()


def best_correlation(
    moments_at: Moments, corr: np.ndarray, most_steps: int, enough: float = CLOSE_ENOUGH
) -> tuple[np.ndarray, int, float]:
    """Climb from `corr`. Give the matrix, the steps, and the shortfall a row or else inf."""

    def look(corr: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        precision, log_root = inverse_and_log_root(corr)
        value, moments = moments_at(precision)
        return value - log_root, precision, moments

    (value, precision, moments), steps = look(corr), 0
    while np.isfinite(value):
        scales = np.linalg.solve(corr * corr, 1 - moments.diagonal())
        step = moments + (corr * scales) @ corr - corr
        step = (step + step.T) * (1 - np.eye(len(corr))) / 2
        relative = precision @ step
        if (shortfall := np.sum(relative * relative.T) / 2) < enough:
            return corr, steps, shortfall
        if steps >= min(most_steps, _MOST_STEPS):
            break
        # Near the maximum, a gain is lost in the rounding of the terms of tr(P S).
        noise = 1e-15 * (1 + np.sum(abs(precision * moments)))
        for share in 0.5 ** np.arange(_HALVINGS):
            if (trial := look(corr + share * step))[0] > value + 0.1 * share * shortfall - noise:
                break
        else:
            break
        corr, steps, (value, precision, moments) = corr + share * step, steps + 1, trial
    return corr, steps, np.inf
