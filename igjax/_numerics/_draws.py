"""Exact draws of positive variables, as logarithms: the heavy-tailed ones overflow any float.

Parameters broadcast against `shape`, and give the dtype.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from igjax._jax import loops
from igjax._numerics._elementary import log, log1p
from igjax._numerics._logspace import bounded_exp, log_failure, log_hazard, softplus
from igjax._numerics._tails import Tails
from igjax._programs import unpadded


def open_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
    """Draw uniforms strictly inside (0, 1), by shifting JAX's grid half a step."""
    on_grid = unpadded(jax.random.uniform, key, shape, dtype)
    return Tails.of(on_grid + float(jnp.finfo(dtype).eps) / 2)


def log_exponential(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return log(-log(open_uniform(key, shape, dtype).lower))


def log_stable(key: Array, alpha: Array, shape: tuple[int, ...]) -> Array:
    """Draw log S, where S is positive stable with Laplace transform exp(−t^α).

    With U uniform and E standard exponential, Kanter (1975) gives

        S = sin(απU) / sin(πU) × [sin((1 − α)πU) / (E sin(πU))]^((1 − α) / α).
    """
    first, second = jax.random.split(key)
    u, rest = open_uniform(first, shape, alpha.dtype), jnp.where(alpha < 1, 1 - alpha, 1)

    def log_sine(share: Array, complement: Array | float) -> Array:
        # Since sin x = sin(π − x), use the smaller angle, which keeps its digits near π.
        return log(jnp.sin(math.pi * jnp.minimum(share * u.lower, complement + share * u.upper)))

    whole = log_sine(jnp.ones_like(alpha), 0.0)
    ratio = log_sine(rest, alpha) - whole - log_exponential(second, shape, alpha.dtype)
    return jnp.where(alpha < 1, log_sine(alpha, rest) - whole + rest / alpha * ratio, 0)


def log_geometric(key: Array, log_p: Array, log_q: Array, shape: tuple[int, ...]) -> Array:
    """Draw the log of the number of trials up to a first success, of chance p = 1 − q.

    By inversion, that number is 1 + ⌊E / (−log q)⌋ with E standard exponential.
    """
    log_ratio = log_exponential(key, shape, log_p.dtype) - log_hazard(log_q, log_p)
    return jnp.where(log_ratio > 40, log_ratio, log1p(jnp.floor(bounded_exp(log_ratio))))


def log_logarithmic(key: Array, theta: Array, shape: tuple[int, ...]) -> Array:
    """Draw the log of a logarithmic-series variable with p = 1 − exp(−θ).

    Given a uniform U, the variable is geometric with success probability exp(−θU).
    """
    first, second = jax.random.split(key)
    rate = theta * open_uniform(first, shape, theta.dtype).lower
    return log_geometric(second, -rate, log_failure(log(rate)), shape)


def log_sibuya(key: Array, alpha: Array, shape: tuple[int, ...]) -> Array:
    """Draw the log of a Sibuya variable, whose generating function is 1 − (1 − t)^α.

    It is geometric, with a success probability that is drawn from Beta(α, 1 − α).
    """
    keys = jax.random.split(key, 3)
    rest = jnp.where(alpha < 1, 1 - alpha, 1)
    odds = log_standard_gamma(keys[0], alpha, shape) - log_standard_gamma(keys[1], rest, shape)
    return jnp.where(alpha < 1, log_geometric(keys[2], -softplus(-odds), -softplus(odds), shape), 0)


def log_standard_gamma(key: Array, a: Array, shape: tuple[int, ...]) -> Array:
    """Draw the log of a Gamma(a) variable. The result has no derivative in a.

    The rejection method of Marsaglia and Tsang (2000) draws Gamma(a + 1) as d (1 + Z / √(9d))³,
    with d = a + 2/3 and Z standard normal. Multiplying by U^(1/a) then gives Gamma(a). All rows are
    tried at once, which is many times quicker on a CPU than JAX's loop for each draw.
    """
    a = jax.lax.stop_gradient(a)
    d = a + 2 / 3
    loop_key, last = jax.random.split(key)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, normal_key, uniform_key = jax.random.split(state[0], 3)
        z = unpadded(jax.random.normal, normal_key, shape, a.dtype)
        t = z / jnp.sqrt(9 * d)
        bound = z * z / 2 + d * (3 * (log1p(t) - t) - t * t * (3 + t))
        accepted = (t > -1) & (log(open_uniform(uniform_key, shape, a.dtype).lower) < bound)
        return key, jnp.where((state[1] == -1) & accepted, t, state[1])

    # −1 marks a draw that is not yet accepted. An invalid shape starts as NaN instead, or the loop
    # would never end.
    waiting = jnp.broadcast_to(jnp.where((a > 0) & (a < jnp.inf), -1, jnp.nan * a), shape)
    t = loops.while_loop(lambda s: (s[1] == -1).any(), attempt, (loop_key, waiting))[1]
    return log(d) + 3 * log1p(t) + log(open_uniform(last, shape, a.dtype).lower) / a
