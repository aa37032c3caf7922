"""Posteriors by quadrature, to hold the sampler against."""

import numpy as np


def on_grid(build, u, log_prior, *axes):
    """The points of a grid that is even in some coordinates, and their posterior weights.

    `build` and `log_prior` take those coordinates, and the prior is a density in them.
    """
    points = np.stack([axis.ravel() for axis in np.meshgrid(*axes)])
    parts = np.array_split(points, max(points.shape[1] * len(u) // 500_000, 1), 1)
    logs = np.concatenate([np.asarray(build(*p[..., None]).log_prob(u)).sum(1) for p in parts])
    logs = np.nan_to_num(logs, nan=-np.inf) + log_prior(*points)
    weights = np.exp(logs - logs.max())
    return points, weights / weights.sum()


def assert_same_law(draws, ess, values, weights):
    """Compare the mean, the spread and both tails, within four Monte Carlo errors."""
    mean = weights @ values
    scores, exact = ((x - mean) / np.sqrt(weights @ (values - mean) ** 2) for x in (draws, values))
    for f in (lambda t: t, abs, lambda t: np.clip(t, 1, 3), lambda t: np.clip(t, -3, -1)):
        expected = weights @ f(exact)
        error = np.sqrt(weights @ (f(exact) - expected) ** 2 / min(ess, draws.size / 2.5))
        assert abs(f(scores).mean() - expected) < 4 * error + 1e-9
