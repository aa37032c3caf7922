"""Gumbel's family, with the positive stable frailty.

    ψ(x) = exp(−x^(1/θ)),   C(u) = exp(−(Σ (−log uⱼ)^θ)^(1/θ)),   θ ≥ 1.

It is independence at θ = 1, and comonotone as θ → ∞. A pair has τ = 1 − 1/θ, and the upper tail
dependence 2 − 2^(1/θ). The dimension is 2 to 1,000.

Gumbel (1960), Publications de l'Institut de Statistique de l'Université de Paris 9, 171–173.
"""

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
    log1p,
    log_failure,
    log_probability,
    log_softplus,
    log_stable,
    logaddexp,
    softplus,
)
from igjax.copulas.archimedean import ClassicalFamily, Frailty, Order, UpperTailed
from igjax.copulas.archimedean.families._triangle import log_polynomial, triangle
from igjax.core import AboveLower, register


class GumbelForm(UpperTailed):
    """The formulas for ψ(x) = exp(−x^(1/θ)), shared by the generator and the frailty.

    With y = x^(1/θ), the derivatives are |ψ⁽ᵏ⁾| = ψ (y / θx)ᵏ Q(1 / y). Q is a polynomial of degree
    k − 1, whose coefficients come from `triangle`.
    """

    def _orders(self, first: int, last: int, like: Array) -> Order:
        def rule(n: Array, i: Array) -> tuple[Array, Array]:
            return jnp.ones_like(i), jnp.where(i == 1, n, n * (self.theta[None] - 1) + i - 1)

        k = super()._orders(first, last, like).k
        return Order(k, triangle(rule, first - 1, last - 1, like), last)

    def _log_q(self, order: Order, log_y: Array) -> Array:
        return log_polynomial(self.theta - 1, order.coefficients, -log_y)

    def _log_psi(self, log_x: Array) -> Array:
        return -bounded_exp(log_x / self.theta)

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        log_y = log_x / self.theta
        log_rate = (1 - self.theta) * log_y - log(self.theta)
        return order.k * log_rate - bounded_exp(log_y) + self._log_q(order, log_y)

    def _log_inverse(self, u: Tails) -> Array:
        return self.theta * u.log_hazard()

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        return u.logs()[0] + (1 - self.theta) * (log_x / self.theta) - log(self.theta)

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        step = softplus(log_x - log_s) / self.theta
        rise = -expm1(-step) * bounded_exp(logaddexp(log_s, log_x) / self.theta)
        polynomial = decrease(lambda t: self._log_q(order, t), log_s / self.theta, step)
        return rise + order.k * (self.theta - 1) * step + polynomial

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        # The hazard has two main terms. Each alone gives a step in log y, and the shorter is used.
        log_y = log_s / self.theta
        by_rise = log_softplus(log_hazard - log_y)
        by_power = log_hazard - log(jnp.maximum(order.k * (self.theta - 1), 1e-30))
        log_step = jnp.minimum(by_rise, by_power) + log(self.theta)
        return log_s + bounded_exp(log_step) + log_failure(log_step)

    def _pair_step(self, log_s: Array, log_hazard: Array) -> Array:
        # If log y rises by δ, the hazard is y (e^δ − 1) + (θ − 1) δ, which is convex.
        y, hazard, weight = jnp.exp(log_s / self.theta), jnp.exp(log_hazard), self.theta - 1

        def derivatives(delta: Array) -> tuple[Array, Array, Array]:
            rise = y * expm1(delta)
            return rise + weight * delta - hazard, y + rise + weight, y + rise

        bound = jnp.minimum(hazard / (y + weight), log1p(hazard / y))
        step = self.theta * halley_steps(derivatives, bound, 4)
        return jnp.where(y > 0, log_s + step + log(-expm1(-step)), jnp.nan)

    def _kendall_tau(self, dim: int) -> Array | None:
        return (self.theta - 1) / self.theta if dim == 2 else None

    def _vanishes(self, u: Tails) -> Array:
        return ((u.lower == 0) | (u.upper == 0)) & (self.theta > 1)

    def _log_density(self, u: Tails) -> Array | None:
        if u.lower.shape[-1] > 2:
            return None
        return _pair_log_density(self.theta, u.column(0), u.column(1))

    def _sampler(self, dim: int) -> Literal["frailty"]:
        return "frailty"

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        return log_stable(key, 1 / self.theta, shape)

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        return -log_t - log(self.theta)


@register("generators.Gumbel")
class GumbelGenerator(GumbelForm):
    """ψ(x) = exp(−x^(1/θ)).

    Args:
        theta: 1 or more.
    """

    theta: Any
    ranges: ClassVar = {"theta": constraints.greater_than_eq(1.0)}
    _frailty_range = ranges["theta"]
    _tau_offset = 0.0
    _starts = (1.05, 1.3, 2.0, 5.0, 20.0)


@register(usual=5)
class Gumbel(ClassicalFamily):
    """Gumbel's copula, with upper tail dependence. It is an extreme-value copula.

    Args:
        theta: 1 or more. 1 is independence.
        dim: The number of columns, from 2 to 1,000.
    """

    _kind = GumbelGenerator


@register("frailties.Stable")
class Stable(GumbelForm, Frailty):
    """The positive stable law with Laplace transform exp(−t^α), which gives `Gumbel(1 / alpha)`.

    Args:
        alpha: Above 0, and at most 1.
    """

    alpha: Any
    ranges: ClassVar = {"alpha": AboveLower(0.0, 1.0)}

    @property
    def theta(self) -> Array:
        return 1 / self.alpha


@elementwise
def _pair_log_density(theta: Array, u: Tails, v: Tails) -> Array:
    """Return the log of C (ab)^(θ − 1) y^(1 − 2θ) (y + θ − 1) / (uv).

    Here a = −log u, b = −log v and y = (a^θ + b^θ)^(1/θ).
    """
    a, b = -log_probability(*u), -log_probability(*v)
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    log_ratio = log(low / high)
    # With y = max(a, b) + excess, the large terms of a + b − y cancel exactly and are left out.
    growth = log1p(jnp.exp(theta * log_ratio)) / theta
    excess = high * expm1(growth)
    value = low - excess + (theta - 1) * (log_ratio - 2 * growth)
    value += log1p((theta - 1) / (high + excess))
    return jnp.where((low == 0) | (high == jnp.inf), jnp.where(theta == 1, 0, -jnp.inf), value)
