"""Joe's family, whose frailty has Sibuya's law.

    ψ(x) = 1 − (1 − e⁻ˣ)^(1/θ),   C(u) = 1 − (1 − ∏ (1 − (1 − uⱼ)^θ))^(1/θ),   θ ≥ 1.

It is independence at θ = 1, and comonotone as θ → ∞. A pair has the upper tail dependence
2 − 2^(1/θ). The dimension is 2 to 1,000.

Joe (1993), Journal of Multivariate Analysis 46, 262–282.
"""

import math
from typing import Any, ClassVar, Literal, Self

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax._jax import elementwise
from igjax._numerics import (
    Tails,
    bounded_exp,
    decrease,
    expm1,
    halley_steps,
    log,
    log1mexp,
    log1p,
    log_failure,
    log_hazard,
    log_sibuya,
    softplus,
)
from igjax.copulas.archimedean import ClassicalFamily, Order, UpperTailed
from igjax.copulas.archimedean.families._triangle import log_polynomial, triangle
from igjax.core import register


@register("generators.Joe")
class JoeGenerator(UpperTailed):
    """ψ(x) = 1 − (1 − e⁻ˣ)^(1/θ).

    Args:
        theta: 1 or more.
    """

    theta: Any
    ranges: ClassVar = {"theta": constraints.greater_than_eq(1.0)}
    _frailty_range = ranges["theta"]
    _frailty_counts = True
    _tau_offset = 0.86
    _starts = (1.05, 1.4, 2.5, 8.0, 40.0)

    # With r = 1 − e⁻ˣ, |ψ⁽ᵏ⁾| = e⁻ˣ r^(1/θ − 1) Q(e⁻ˣ / r) / θ, where Q has degree k − 1.

    def _orders(self, first: int, last: int, like: Array) -> Order:
        def rule(n: Array, i: Array) -> tuple[Array, Array]:
            return i + 1, jnp.where(i == 1, 1, i - 1 / self.theta[None])

        k = super()._orders(first, last, like).k
        return Order(k, triangle(rule, first - 1, last - 1, like), last)

    def _weight(self) -> Array:
        return (self.theta - 1) / self.theta

    def _log_q(self, order: Order, log_odds: Array) -> Array:
        return log_polynomial(self._weight(), order.coefficients, -log_odds)

    def _log_psi(self, log_x: Array) -> Array:
        x = bounded_exp(log_x)
        far = x > -_log_negligible(x)  # There ψ is e⁻ˣ / θ, which may underflow.
        near = log1mexp(log_failure(jnp.where(far, 0, log_x)) / self.theta)
        return jnp.where(far, -x - log(self.theta), near)

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        x, log_r = bounded_exp(log_x), log_failure(log_x)
        return self._log_q(order, x + log_r) - x - self._weight() * log_r - log(self.theta)

    def _log_inverse(self, u: Tails) -> Array:
        log_p, log_q = u.logs()
        power, linear = self.theta * log_q, log_p + log(self.theta)
        tiny = linear < _log_negligible(linear)  # There 1 − (1 − u)^θ is θu, which may underflow.
        return log_hazard(jnp.where(tiny, linear, log1mexp(jnp.where(tiny, -1, power))), power)

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        return (1 - self.theta) * u.logs()[1] - bounded_exp(log_x) - log(self.theta)

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        x, log_odds = bounded_exp(log_x), bounded_exp(log_s) + log_failure(log_s)
        growth = softplus(log_failure(log_x) - log_odds)  # the increase in log r from s to s + x
        polynomial = decrease(lambda t: self._log_q(order, t), log_odds, x + growth)
        return x + self._weight() * growth + polynomial

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        # Near 0, |ψ⁽ᵏ⁾| is proportional to x^(1/θ − k), which can be inverted directly.
        power = jnp.where(self.theta > 1, order.k - 1 / self.theta, 1e-30)
        log_step = log_hazard - log(power)
        log_odds = bounded_exp(log_s) + log_failure(log_s)
        return jnp.minimum(log_odds + bounded_exp(log_step) + log_failure(log_step), log_hazard)

    def _pair_step(self, log_s: Array, log_hazard: Array) -> Array:
        # With δ = log(1 + (eˣ − 1) / r) and w = 1 − 1/θ, the hazard wδ + x / θ is convex in δ.
        r, hazard, weight = -expm1(-jnp.exp(log_s)), jnp.exp(log_hazard), self._weight()

        def derivatives(delta: Array) -> tuple[Array, Array, Array]:
            rise = r * expm1(delta)
            share = (r + rise) / (1 + rise)
            value = weight * delta + log1p(rise) / self.theta - hazard
            return value, weight + share / self.theta, share * (1 - share) / self.theta

        bound = jnp.minimum(hazard / (weight + r / self.theta), hazard - log(r) / self.theta)
        return log(log1p(r * expm1(halley_steps(derivatives, bound, 4))))

    def _vanishes(self, u: Tails) -> Array:
        return (u.upper == 0) & (self.theta > 1)

    def _log_density(self, u: Tails) -> Array | None:
        if u.lower.shape[-1] > 2:
            return None
        return _pair_log_density(self.theta, u.upper[..., 0], u.upper[..., 1])

    def _sampler(self, dim: int) -> Literal["frailty"]:
        return "frailty"

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return log_sibuya(key, 1 / self.theta, shape)

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        return -bounded_exp(log_t) - log_failure(log_t) - log(self.theta)


@register(usual=6)
class Joe(ClassicalFamily):
    """Joe's copula, with upper tail dependence and little in the lower tail.

    Args:
        theta: 1 or more. 1 is independence.
        dim: The number of columns, from 2 to 1,000.
    """

    _kind = JoeGenerator


def _log_negligible(like: Array) -> float:
    return math.log(jnp.finfo(like.dtype).eps) - 1


@elementwise
def _pair_log_density(theta: Array, a: Array, b: Array) -> Array:
    """Return the log of (ab)^(θ − 1) S^(1/θ − 2) (θ − 1 + S), with S = a^θ + b^θ − (ab)^θ.

    Here a = 1 − u and b = 1 − v. The powers are divided by the larger, to avoid underflow.
    """
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    log_ratio, power = log(low / high), jnp.exp(theta * log(high))
    extra = jnp.exp(theta * log_ratio) * (1 - power)
    value = (theta - 1) * log_ratio + (1 / theta - 2) * log1p(extra)
    value += log((theta - 1 + power * (1 + extra)) / high)
    return jnp.where(low == 0, jnp.where(theta == 1, 0, -jnp.inf), value)
