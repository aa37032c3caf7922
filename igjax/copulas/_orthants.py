"""Probabilities with some columns above their values, by inclusion and exclusion."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax.special._logspace import HUGE, Tails, log_sum

MOST_ABOVE = 20


def check_above(count: int) -> None:
    if count > MOST_ABOVE:
        raise ValueError(
            f"This probability has {count} columns above their values, which takes 2^{count} terms "
            f"that cancel. The limit is {MOST_ABOVE}: take a marginal, or count among draws."
        )


def by_differences(hazard: Callable[[Array], Array], below: Array, beyond: Array) -> Array:
    """Σ ± exp(−hazard(log Σx)), over all of `below` and each subset of `beyond`. Both are log x."""
    count = beyond.shape[-1]
    check_above(count)
    if not count:
        return jnp.exp(-hazard(log_sum(below, -1)))
    base = log_sum(below, -1)[..., None] if below.shape[-1] else below
    bits = np.arange(count).reshape((1,) * (beyond.ndim - 1) + (-1,))

    @jax.checkpoint
    def add(totals: Tails, subset: Array) -> tuple[Tails, None]:
        chosen = (subset >> bits) % 2 == 1
        logs = jnp.concatenate([base, jnp.where(chosen, beyond, -HUGE)], -1)
        sign = jnp.where(chosen.sum() % 2 == 1, -1, 1)
        term = Tails.from_log(-hazard(log_sum(logs, -1)))
        return Tails(totals.lower - sign * term.lower, totals.upper + sign * term.upper), None

    # The signs sum to 0, so either tail can be summed. The smaller one cancels less.
    first = Tails.from_log(-hazard(base[..., 0]) if base.shape[-1] else 0 * beyond[..., 0])
    start = Tails(-first.lower, first.upper)
    totals = lax.scan(add, start, jnp.arange(1, 2**count, dtype=jnp.int32))[0]
    return jnp.maximum(jnp.where(first.upper < 0.5, totals.upper, totals.lower), 0)
