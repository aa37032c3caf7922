"""The logit scale, on which a probability is one number, as it is between the trees of a vine.

It keeps both tails, and a reflection is a change of sign. The functions work in NumPy and in JAX.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_ndtr, ndtri

from igjax._jax import loops
from igjax._numerics import Tails, finite_logit, from_logit, least_tail

T = TypeVar("T")


def module_of(*arrays: Any) -> ModuleType:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def reach(dtype: Any) -> float:
    """Give the logit of the most extreme probability that a float can hold."""
    return -float(np.log(least_tail(dtype)))


def logits_of(p: Tails) -> Any:
    """Give the logits, which are infinite on the faces."""
    xp = module_of(*p)
    return xp.where(p.lower == 0, -np.inf, xp.where(p.upper == 0, np.inf, finite_logit(p)))


def scores_of_logits(z: np.ndarray) -> np.ndarray:
    """Give the normal scores. This is in NumPy only."""
    return np.copysign(ndtri(expit(-abs(z))), z)


def logits_of_scores(scores: Any) -> Any:
    xp = module_of(scores)
    log_tail = (log_ndtr if xp is np else jax.scipy.special.log_ndtr)(-abs(scores))
    return xp.sign(scores) * (xp.log1p(-xp.exp(log_tail)) - log_tail)


def middles(z: Any) -> Any:
    """Give the logit of each interval's middle. The first axis has its two ends, or one point."""
    return z[0] if len(z) == 1 else logits_of(Tails(*(p.mean(0) for p in from_logit(z))))


def distance(low: Tails, high: Tails) -> Any:
    """Do as `Tails.up_to` does, in NumPy too."""
    xp = module_of(*low, *high)
    return xp.where(low.lower < 0.5, high.lower - low.lower, low.upper - high.upper)


def add_logs(total: Any, term: Any) -> Any:
    """Add two logs. On a face one can be inf and the other −inf, and then the density is 0."""
    xp = module_of(total, term)
    if xp is np and np.isfinite(term).all():
        return total + term
    return xp.where(term == -np.inf, term, total + xp.where(total == -np.inf, 0, term))


def log_sum(logs: Any) -> Any:
    """Sum along the first axis, in logs. Terms that are all −inf have a finite derivative."""
    xp, top = module_of(logs), logs.max(0)
    top = jax.lax.stop_gradient(top) if xp is jnp else top
    finite = xp.isfinite(top)
    gaps = xp.where(finite[None], logs - xp.where(finite, top, 0)[None], 0)
    return top + xp.log(xp.exp(gaps).sum(0))


def repeat(times: int, step: Callable[[Any, T], T], state: T, like: Any) -> T:
    """Apply `step(i, state)` for each i: in one compiled loop, if `like` is JAX's."""
    if module_of(like) is jnp:
        counts = jnp.arange(times, dtype=like.dtype)
        return loops.scan(lambda x, i: (step(i, x), None), state, counts)[0]
    for i in range(times):
        state = step(i, state)
    return state
