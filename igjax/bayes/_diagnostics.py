"""Whether the chains can be trusted.

R̂ and the effective sizes are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021),
Bayesian Analysis 16, 667–718, as are the limits. They use ranks, so a heavy tail does no harm.
"""

import math
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from igjax.inference.data import sum_below

MOST_RHAT, LEAST_ESS = 1.01, 400
MOST_DIVERGENT = 1e-3
"""The share of the draws that may follow a divergence."""
_LEAST_DRAWS = 8


class Mixing(NamedTuple):
    """Each field has an entry for each quantity."""

    rhat: np.ndarray
    ess: np.ndarray
    tail_ess: np.ndarray


@np.errstate(all="ignore")
def mixing(draws: np.ndarray) -> Mixing:
    """The axes of `draws` are the chains, the draws and the quantities."""
    if draws.shape[1] < _LEAST_DRAWS:
        return Mixing(*np.full((3, draws.shape[2]), np.nan))
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    low, middle, high = np.quantile(split, [0.05, 0.5, 0.95], (0, 1))
    scores, folded = _normal_scores(split), _normal_scores(abs(split - middle))
    tails = np.fmin(_effective(1.0 * (split <= low)), _effective(1.0 * (split >= high)))
    return Mixing(np.fmax(gelman_rubin(scores), gelman_rubin(folded)), _effective(scores), tails)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    columns = draws.reshape(-1, draws.shape[2]).T
    ranks = sum_below(columns, np.ones(columns.shape), 0.5)
    return ndtri((ranks + 1 / 8) / (columns.shape[1] + 1 / 4)).T.reshape(draws.shape)


def _effective(draws: np.ndarray) -> np.ndarray:
    # Draws that alternate can give any estimate, even a negative one.
    count, found = math.prod(draws.shape[:2]), effective_sample_size(draws)
    most = count * math.log10(count)
    return np.where((found < 0) | (found > most), most, found)


def faults(names: list[str], found: Mixing, diverged: np.ndarray, aim: float) -> list[str]:
    """Say what is wrong with the chains, and what to do, or give nothing."""
    texts, sizes = [], np.fmin(found.ess, found.tail_ess)
    if diverged.mean() > MOST_DIVERGENT:
        remedy = "Pass target_accept=0.99, or give" if aim < 0.99 else "Give"
        texts.append(
            f"{diverged.sum():,} of {diverged.size:,} steps diverged, so a part of the posterior "
            f"may be missing. {remedy} tighter priors, or hold with fixed= a parameter about which "
            "the data say little."
        )
    if diverged.shape[1] < _LEAST_DRAWS:
        return [*texts, "There are too few draws to tell. Pass draws=1000."]
    worst, least = np.argmax(found.rhat), np.argmin(sizes)
    more = LEAST_ESS / sizes[least] if sizes[least] > 0 else 10
    advice = f"draws={round(diverged.shape[1] * np.clip(2 * more, 2, 20), -2) or 200:.0f}"
    if not found.rhat[worst] <= MOST_RHAT:
        texts.append(
            f"The chains disagree: R̂ of {names[worst]} is {found.rhat[worst]:.3f}, above "
            f"{MOST_RHAT}. Pass {advice}. If that does not help, give tighter priors."
        )
    elif not sizes[least] >= LEAST_ESS:
        where = " in the tails" * bool(found.tail_ess[least] < found.ess[least])
        texts.append(
            f"The draws of {names[least]} are worth {sizes[least]:.0f} independent ones{where}, "
            f"and an interval needs {LEAST_ESS}. Pass {advice}."
        )
    return texts
