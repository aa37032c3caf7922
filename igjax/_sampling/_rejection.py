"""Unweighted draws from a simulator whose draws have weights.

A proposal is kept with a chance in proportion to its weight. A bound on the weights is not known,
so one that nearly all of them meet is used, and a heavier proposal is kept more than once. That is
the rejection control of Liu, Chen and Wong (1998), Journal of the American Statistical Association
93, 1022–1031, with repeats in place of weights. The repeats show how good the draws are.
"""

import math

import numpy as np

from igjax._jax import tuning
from igjax._sampling._tilt import Sampler

# The bound leaves this share of the weight above it, unless too few proposals would then be kept.
_ABOVE_THE_BOUND, _LEAST_KEPT = 0.005, 1 / 25


def unweighted(sampler: Sampler, count: int) -> tuple[np.ndarray, float]:
    """Give the scores of draws, and the share of as many independent ones that they are worth."""
    rng, tilt, size = sampler.rng, sampler.body, len(sampler.body.axes)
    kept, repeats, total, log_bound = [np.zeros((size, 0))], [np.zeros(0, int)], 0, None
    block = tuning.VINE_BLOCK_ROWS
    while total < count:
        scores, _, logs = sampler.sample(rng.logistic(size=(tilt.coordinates, block)))
        if log_bound is None:
            log_bound = _log_bound(logs, sampler.log_total)
        # A proposal of any weight above this would make up most of the draws.
        expected = np.exp(np.minimum(logs - log_bound, math.log(100 * count)))
        own = (expected + rng.random(block)).astype(int)
        kept.append(scores[:, own > 0])
        repeats.append(own[own > 0])
        total += own.sum()
    every = np.concatenate(repeats)
    chosen = np.searchsorted(every.cumsum(), rng.choice(total, count, replace=False), "right")
    counts = np.bincount(chosen)
    return np.concatenate(kept, 1)[:, chosen], count / float(counts @ counts) if count else 1.0


def _log_bound(logs: np.ndarray, log_total: float) -> float:
    top = max(logs.max(), log_total)
    weights = np.sort(np.exp(logs - top))[::-1]
    above = weights.cumsum() - weights * np.arange(1, len(weights) + 1)
    bound = weights[np.searchsorted(above, _ABOVE_THE_BOUND * weights.sum(), "right") - 1]
    mean = weights.mean() or 1.0
    return top + math.log(np.clip(bound, mean, mean / _LEAST_KEPT))
