"""The BB7 family, which joins Joe's and Clayton's.

    ψ(x) = 1 − (1 − (1 + δx)^(−1/δ))^(1/θ),   θ ≥ 1, δ ≥ 0.

It is Clayton(δ) at θ = 1, and Joe(θ) at δ = 0. A pair has the lower tail dependence 2^(−1/δ), and
the upper 2 − 2^(1/θ).

Joe and Hu (1996), Journal of Multivariate Analysis 57, 240–265.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax._numerics import (
    Tails,
    bounded_exp,
    exprel,
    log,
    log1p,
    log1p_product,
    log1p_ratio,
    log_exprel,
)
from igjax.copulas.archimedean import Order
from igjax.copulas.archimedean.families._clayton import ClaytonGenerator
from igjax.copulas.archimedean.families._composed import (
    Composed,
    JoeInverse,
    TwoParameterFamily,
    joe_density_terms,
)
from igjax.copulas.archimedean.families._joe import JoeGenerator
from igjax.core import COMONOTONE, Advice, register, simpler


@register("generators.BB7")
class BB7Generator(Composed):
    """ψ(x) = 1 − (1 − (1 + δx)^(−1/δ))^(1/θ).

    Args:
        theta: 1 or more.
        delta: 0 or more.
    """

    ranges: ClassVar = {"theta": constraints.greater_than_eq(1.0), "delta": constraints.nonnegative}

    # The inner function is t = log(1 + δx) / δ.

    def _outer(self) -> JoeGenerator:
        return JoeGenerator(self.theta)

    def _weight(self) -> Array:
        return self.delta

    def _rule(self, n: Array, i: Array) -> tuple[Array, Array]:
        return jnp.ones_like(i), jnp.where(i == 1, n, n * (self.delta[None] + 1e-30))

    def _inner(self, log_x: Array) -> tuple[Array, Array, Array]:
        log_base, t = log1p_product(self.delta, log_x)
        tiny = log_x < -60  # There t equals x, which could underflow.
        return jnp.where(tiny, log_x, log(jnp.where(tiny, 1, t))), -log_base, jnp.zeros_like(t)

    def _inner_step(self, log_s: Array, log_x: Array) -> tuple[Array, Array, Array]:
        log_t, log_slope, _ = self._inner(log_s)
        log_rise, log_fall, _ = self._inner(log_x + log_slope)
        return log_t, log_rise, -log_fall

    def _log_inverse(self, u: Tails) -> Array:
        joe = JoeInverse.of(self.theta, u)
        return joe.log_t + log_exprel(self.delta * joe.t)

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        a, t, *_ = JoeInverse.of(self.theta, u)
        return (self.theta - 1) * a - (1 + self.delta) * t - log(self.theta)

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        log_t, log_slope, _ = self._inner(log_s)
        by_power = log_hazard - log1p(order.k * self.delta)
        log_rise = jnp.minimum(self._outer()._rough_step(order, log_t, log_hazard), by_power)
        return log_rise + log_exprel(self.delta * bounded_exp(log_rise)) - log_slope

    def _vanishes(self, u: Tails) -> Array:
        return ((u.lower == 0) & (self.delta > 0)) | ((u.upper == 0) & (self.theta > 1))

    def _pair_log_density(self, u: Tails, v: Tails) -> Array:
        delta, swap = self.delta, u.up_to(v) < 0
        (a, s, m, k), (b, t, other_m, other_k) = (
            JoeInverse.of(self.theta, p) for p in (v.where(swap, u), u.where(swap, v))
        )
        # With s ≥ t, the inner function of the sum is s (1 + rise).
        share = other_m / m * jnp.exp(k - other_k + delta * (t - s)) * exprel(-delta * t)
        rise = share * log1p_ratio(delta * s * share)
        value = t + delta * (t - s) - (1 + 2 * delta) * s * rise - (self.theta - 1) * (a + b)
        return value + joe_density_terms(self.theta, m * (1 + rise), k, 1 + delta, 0.0)

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        lower = ClaytonGenerator(self.delta)._tail_dependence(like)[0]
        return lower, *self._outer()._tail_dependence(like)[1:]


@register(among="vine")
class BB7(TwoParameterFamily):
    """The BB7 or Joe–Clayton copula, in which each parameter sets the dependence in one tail.

    Args:
        theta: 1 or more. 1 is `Clayton(delta)`.
        delta: 0 or more. 0 is `Joe(theta)`.
        dim: The number of columns, from 2 to 100.
    """

    _kind = BB7Generator
    _starts = (1.1, 1.6, 4.0), (0.1, 0.8, 4.0)
    _advice: ClassVar = {
        "theta": Advice(simpler("Clayton"), COMONOTONE),
        "delta": Advice(simpler("Joe"), COMONOTONE),
    }
