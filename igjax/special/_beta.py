"""The regularised incomplete beta function and its inverse, in log space.

    Iₓ(a, b) = ∫₀ˣ tᵃ⁻¹ (1 − t)ᵇ⁻¹ dt / B(a, b).

One tail comes from the continued fraction of DiDonato and Morris (1992), evaluated from its last
term backwards, and the other is its complement. The inverse uses Newton's method on the logit
scale.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from igjax._jax import common_shape, compute_once, elementwise, loops, promote
from igjax._numerics import log, log1mexp, log1p, log1p_ratio, softplus, solve
from igjax._programs import RowProgram
from igjax.special._gamma_kernel import log_gamma, stirling_series


def log_betainc(
    a: ArrayLike, b: ArrayLike, x: ArrayLike | None = None, *, logit_x: ArrayLike | None = None
) -> Array:
    """log Iₓ(a, b): the log cdf of a Beta(a, b) variable.

    Pass `logit_x`, which is log(x / (1 − x)), where x would round to 0 or 1. The upper tail is
    `log_betainc(b, a, logit_x=-logit_x)`. Differentiable to any order in every argument. NaN unless
    a > 0, b > 0 and 0 ≤ x ≤ 1.
    """
    if (x is None) == (logit_x is None):
        raise TypeError("Pass exactly one of x and logit_x.")
    return _log_cdf(a, b, logit_x if x is None else x, as_logit=x is None)


def logit_betaincinv(a: ArrayLike, b: ArrayLike, log_p: ArrayLike) -> Array:
    """The logit of the x at which log Iₓ(a, b) = `log_p`. NaN unless a, b > 0 and `log_p` ≤ 0."""
    return _logit_quantile(a, b, log_p)


def log_rising(a: Array, theta: Array) -> Array:
    """log ∏ (1 + kθ) over k < a, for real a and either sign of θ.

    For θ > 0 that is log(θᵃ Γ(1/θ + a) / Γ(1/θ)), whose terms cancel as θ → 0.
    """
    small = (abs(theta) < 0.1) & (abs(theta) < 0.1 * (1 + a * theta))
    near, size = jnp.where(small, theta, 0), abs(jnp.where(small, 1, theta))
    series = a * (log1p_ratio(a * near) - 1) + (a - 0.5) * log1p(a * near)
    series += stirling_series(near / (1 + a * near)) - stirling_series(near)
    base = 1 / size + jnp.where(small | (theta > 0), 0, 1 - a)
    ends = log_gamma(jnp.stack(jnp.broadcast_arrays(base + a, base)))
    return jnp.where(small, series, a * log(size) + ends[0] - ends[1])


def log_beta(a: Array, b: Array) -> Array:
    low, high = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    return log_gamma(low) - low * log(high) - log_rising(low, 1 / high)


def beta_odds(
    a: Array, b: Array, log_x: Array, log_y: Array, log_norm: Array | None = None
) -> tuple[Array, Array]:
    """The logit of Iₓ(a, b), and log(xᵃ yᵇ / B(a, b)), where y = 1 − x. Forward mode only.

    Inside a loop, pass log B(a, b) as `log_norm`, which is then compiled only once.
    """
    log_norm = log_beta(a, b) if log_norm is None else log_norm
    x, log_front = jnp.exp(log_x), a * log_x + b * log_y - log_norm
    return odds_by_fraction(a, 1 / b, x, jnp.exp(log_y), b * x, log_front), log_front


def odds_by_fraction(
    a: Array, over_b: Array, x: Array, y: Array, bx: Array, log_front: Array
) -> Array:
    """Compute the logit of Iₓ(a, b) from 1 / b and bx, which stay finite as b → ∞.

    That limit is the gamma law. `log_front` is log(xᵃ yᵇ / B(a, b)).
    """
    # Computed once, or at a tie two copies of the test could round to different sides.
    upper = compute_once(bx + x - (a + 1) * y) > 0
    # For the smaller tail, I_z(p, q), in DiDonato and Morris's continued fraction.
    over_p, z = jnp.where(upper, over_b, 1 / a), jnp.where(upper, y, x)
    qz, rest = jnp.where(upper, a * y, bx), jnp.where(upper, bx - a * y, a * y - bx) + 1

    def diagonal(m: Array | float) -> Array:
        return m + (1 + m * over_p) * (rest + m * (2 - z)) / (1 + (2 * m + 1) * over_p)

    def step(i: Array, tail: Array) -> Array:
        m = (count - i).astype(x.dtype)
        inverse = 1 / (1 + (2 * m - 1) * over_p)
        link = m * (qz - m * z) * inverse
        above = (1 + (m - 1) * over_p) * (z + over_p * (qz + (m - 1) * z)) * inverse * link
        return above / (diagonal(m) + link * over_p + tail)

    count = _fraction_length(*lax.stop_gradient((a, abs(over_b))))
    tail = loops.fori_loop(0, count, step, jnp.zeros(common_shape((a, over_b, x)), x.dtype))
    near = log_front - log(diagonal(0.0) + tail)
    return jnp.where(upper, -1, 1) * (near - log1mexp(near))


def _fraction_length(a: Array, over_b: Array) -> Array:
    """Choose a number of terms of the continued fraction that is enough for any x.

    A test of convergence would stop too early at a whole b, where the fraction ends but its
    derivative in b does not.
    """
    low, high = jnp.minimum(a, 1 / over_b), jnp.maximum(a, 1 / over_b)
    count = jnp.minimum(10 * jnp.sqrt((low + high + 2) / (low + 1)), 100 / jnp.sqrt(1 + low / 3))
    count = (count + 4 + 6 * jnp.cbrt(low)) * (1 if a.dtype == jnp.float64 else 0.6)
    return jnp.where(count < 1e5, count, 0).max(initial=0).astype(jnp.int32)


def _at_logit(a: Array, b: Array, t: Array) -> tuple[Array, Array]:
    return beta_odds(a, b, -softplus(-t), -softplus(t))


beta_logit = elementwise(lambda a, b, t: _at_logit(a, b, t)[0])
"""Maps a, b and the logit of x to the logit of Iₓ(a, b)."""


@RowProgram
def _log_cdf(a: ArrayLike, b: ArrayLike, point: ArrayLike, *, as_logit: bool) -> Array:
    def cdf(a: Array, b: Array, point: Array) -> Array:
        t = point if as_logit else log(point) - log1p(-point)
        value = -softplus(-_at_logit(a, b, jnp.where(jnp.isinf(t), 0, t))[0])
        value = jnp.where(jnp.isinf(t), jnp.where(t > 0, 0, -jnp.inf), value)
        return jnp.where((a > 0) & (b > 0), value, jnp.nan)

    return elementwise(cdf)(*promote((a, b, point)))


def beta_logit_quantile(a: Array, b: Array, odds: Array) -> Array:
    """The logit of the x at which the logit of Iₓ(a, b) is `odds`. Forward mode only."""

    def excess(t: Array, a: Array, b: Array, odds: Array) -> tuple[Array, Array]:
        found, log_front = _at_logit(a, b, t)
        return found - odds, jnp.exp(log_front + softplus(found) + softplus(-found))

    guess = log(a / b) + odds * jnp.sqrt(1 / a + 1 / b) / 2
    return solve(excess, guess, (a, b, odds), method="newton", has_slope=True)


logit_at_odds = elementwise(beta_logit_quantile)


@RowProgram
def _logit_quantile(a: ArrayLike, b: ArrayLike, log_p: ArrayLike) -> Array:
    def quantile(a: Array, b: Array, log_p: Array) -> Array:
        odds = log_p - log1mexp(log_p)
        root = beta_logit_quantile(a, b, jnp.where(jnp.isinf(odds), 0, odds))
        return jnp.where((a > 0) & (b > 0), jnp.where(jnp.isinf(odds), odds, root), jnp.nan)

    return elementwise(quantile)(*promote((a, b, log_p)))
