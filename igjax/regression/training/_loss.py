"""The pinball loss, whose mean is least at the true quantile."""

import numpy as np


def pinball(y: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Compute ρ_τ(y − Q) = (τ − 1[y < Q]) (y − Q)."""
    return (levels - (y < quantiles)) * (y - quantiles)


def tail_levels(cutoff: float) -> np.ndarray:
    return cutoff + (1 - cutoff) * (2 * np.arange(1, 11) - 1) / 20
