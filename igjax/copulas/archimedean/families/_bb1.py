"""The BB1 family, which joins Clayton's and Gumbel's.

    ψ(x) = (1 + θ x^(1/δ))^(−1/θ),   θ ≥ 0, δ ≥ 1.

It is Gumbel(δ) at θ = 0, and Clayton(θ) at δ = 1. A pair has τ = 1 − 2 / (δ (θ + 2)), the lower
tail dependence 2^(−1/(θδ)), and the upper 2 − 2^(1/δ).

Joe and Hu (1996), Journal of Multivariate Analysis 57, 240–265.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax._numerics import (
    Tails,
    log1p,
    log1p_product,
    log_exprel,
)
from igjax.copulas.archimedean import Order
from igjax.copulas.archimedean.families._clayton import ClaytonGenerator
from igjax.copulas.archimedean.families._composed import (
    OuterPower,
    TwoParameterFamily,
)
from igjax.core import COMONOTONE, Advice, register, simpler


@register("generators.BB1")
class BB1Generator(OuterPower):
    """ψ(x) = (1 + θ x^(1/δ))^(−1/θ).

    Args:
        theta: 0 or more.
        delta: 1 or more.
    """

    ranges: ClassVar = {"theta": constraints.nonnegative, "delta": constraints.greater_than_eq(1.0)}

    def _outer(self) -> "_Positive":
        return _Positive(self.theta)

    def _log_inverse(self, u: Tails) -> Array:
        return self.delta * self._log_y(u)

    def _log_y(self, u: Tails) -> Array:
        return u.log_hazard() + log_exprel(-self.theta * u.logs()[0])

    def _vanishes(self, u: Tails) -> Array:
        return ((u.lower == 0) & (self.theta > 0)) | (
            ((u.lower == 0) | (u.upper == 0)) & (self.delta > 1)
        )

    def _pair_log_density(self, u: Tails, v: Tails) -> Array:
        theta, (log_y, powers) = self.theta, self._pair_terms(self._log_y(u), self._log_y(v))
        log_base, exponent = log1p_product(theta, log_y)
        value = powers - exponent - 2 * log_base - (1 + theta) * (u.logs()[0] + v.logs()[0])
        return value + log1p(theta + (self.delta - 1) * (theta + jnp.exp(-log_y)))

    def _kendall_tau(self, dim: int) -> Array | None:
        return 1 - 2 / (self.delta * (self.theta + 2)) if dim == 2 else None

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        lower, _, opposite = ClaytonGenerator(self.theta * self.delta)._tail_dependence(like)
        return lower, 2 - 2 ** (1 / self.delta), opposite


class _Positive(ClaytonGenerator):
    """Clayton's generator for θ ≥ 0, whose support has no edge to allow for."""

    def _log_stretch(self) -> Array:
        return jnp.zeros_like(self.theta)

    def _exponent(self, log_x: Array) -> Array:
        return log1p_product(self.theta, log_x)[1]

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        return self._log_step(order, log_s, log_hazard)


@register(among="vine")
class BB1(TwoParameterFamily):
    """The BB1 copula, with its own dependence in each tail.

    Args:
        theta: 0 or more. 0 is `Gumbel(delta)`.
        delta: 1 or more. 1 is `Clayton(theta)`.
        dim: The number of columns, from 2 to 100.
    """

    _kind = BB1Generator
    _starts = (0.1, 0.5, 2.5), (1.1, 1.5, 3.0)
    _advice: ClassVar = {
        "theta": Advice(simpler("Gumbel"), COMONOTONE),
        "delta": Advice(simpler("Clayton"), COMONOTONE),
    }
