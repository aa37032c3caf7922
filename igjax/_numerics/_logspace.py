"""Arithmetic on logarithms that neither overflows nor cancels."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from igjax._jax import largest, total
from igjax._numerics._elementary import expm1, exprel, log, log1p, log1p_ratio, log_probability
from igjax._numerics._infinity import HUGE


def log_of_positive(x: Array) -> Array:
    """log x, and −inf with no NaN in the gradient where rounding has left x at or below 0."""
    return jnp.where(x <= 0, -jnp.inf, log(jnp.where(x <= 0, 1, x)))


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0."""
    return log_probability(-expm1(x), jnp.exp(x))


def logaddexp(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ). Unlike JAX's, its derivative keeps its digits when a and b are huge."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + log1p(jnp.exp(low - jnp.where(jnp.isinf(high), 0, high)))


def softplus(x: Array) -> Array:
    """log(1 + eˣ)."""
    return logaddexp(x, jnp.zeros_like(x))


def log_between(low: Array, high: Array) -> Array:
    """Compute log(F(b) − F(a)) without cancellation, from the logits of F(a) and F(b).

    It uses F(b) − F(a) = F(b) (1 − F(a)) (1 − exp(low − high)).
    """
    gap = jnp.minimum(low - high, -float(jnp.finfo(low.dtype).eps))
    return log1mexp(gap) - softplus(-high) - softplus(low)


def log_sum(logs: Array) -> Array:
    """log Σ eˣ along the first axis, for terms that are not all −inf."""
    if len(logs) <= 2:
        return functools.reduce(logaddexp, jnp.unstack(logs))
    top = largest(logs)
    return top + log(total(jnp.exp(logs - top[None])))


def log_exprel(x: Array) -> Array:
    """log((eˣ − 1) / x), which does not overflow."""
    return jnp.where(x > 0, x, 0) + log(exprel(jnp.where(x > 0, -x, x)))


def bounded_exp(x: Array) -> Array:
    """eˣ, held at `HUGE` beyond that, so that it can be multiplied by 0."""
    return jnp.exp(jnp.where(x > math.log(HUGE), math.log(HUGE), x))


def log_hazard(log_p: Array, log_q: Array) -> Array:
    """log(−log p), where q = 1 − p may be far below the smallest float."""
    small = log_q < -1
    ratio = log1p_ratio(-jnp.exp(jnp.where(small, log_q, -1)))
    return jnp.where(small, log_q, 0) + log(jnp.where(small, ratio, -log_p))


def log_softplus(x: Array) -> Array:
    """log log(1 + eˣ)."""
    return log_hazard(-softplus(x), -softplus(-x))


def log_failure(log_x: Array) -> Array:
    """log(1 − e⁻ˣ) from log x. This inverts `log_hazard`, and returns its `log_q`."""
    small, x = log_x < -1, bounded_exp(log_x)
    p = jnp.where(small, exprel(-x), -expm1(-x))
    return jnp.where(small, log_x, 0) + log_probability(p, jnp.where(small, 1 - p, jnp.exp(-x)))


def log1p_product(w: Array, log_b: Array) -> tuple[Array, Array]:
    """log(1 + wb) and log(1 + wb) / w, for a b of any size. The first is −inf where wb ≤ −1.

    Both are smooth through w = 0, which is how independence keeps its derivatives.
    """
    zero = w == 0
    size = jnp.where(zero, 1, w)
    log_z = log(abs(size)) + log_b
    near, outside = zero | (log_z < -1), (w < 0) & (log_z >= 0)
    # At w = 0 the slope is b. Capping b below the square root of the largest float keeps the second
    # derivative, which involves b², finite.
    most = math.log(jnp.finfo(log_b.dtype).max) * jnp.where(zero, 0.4, 1)
    b = jnp.exp(jnp.where(near, jnp.where(log_b > most, most, log_b), 0))
    z = jnp.where(near, w * b, 0)
    ratio = log1p_ratio(z)
    falling = log1mexp(jnp.where(outside | (w >= 0), -1, log_z))
    far = jnp.where(w > 0, softplus(log_z), falling)
    return (
        jnp.where(outside, -jnp.inf, jnp.where(near, z * ratio, far)),
        jnp.where(outside, jnp.inf, jnp.where(near, b * ratio, far / size)),
    )


def decrease(
    f: Callable[[Array], Array], start: Array, step: Array, end: Array | None = None
) -> Array:
    """Compute f(start) − f(start + step) for a step ≥ 0.

    A very short step would cancel, so the difference is taken over a wider one and scaled down.
    Give the `end` too if the step can be so long that the sum would lose it.
    """
    end = start + step if end is None else end
    shortest = float(jnp.finfo(step.dtype).eps) ** (1 / 3)
    short = step < shortest
    pad = jnp.where(short, (shortest - step) / 2, 0)
    ends = jax.vmap(f)(jnp.stack(jnp.broadcast_arrays(start - pad, end + pad)))
    return (ends[0] - ends[1]) * jnp.where(short, step / shortest, 1)
