"""The BB6 family, which joins Joe's and Gumbel's.

    ψ(x) = 1 − (1 − exp(−x^(1/δ)))^(1/θ),   θ ≥ 1, δ ≥ 1.

It is Gumbel(δ) at θ = 1, and Joe(θ) at δ = 1. A pair has the upper tail dependence 2 − 2^(1/(θδ)).

Joe and Hu (1996), Journal of Multivariate Analysis 57, 240–265.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax._numerics import (
    Tails,
)
from igjax.copulas.archimedean.families._composed import (
    JoeInverse,
    OuterPower,
    TwoParameterFamily,
    joe_density_terms,
)
from igjax.copulas.archimedean.families._joe import JoeGenerator
from igjax.core import COMONOTONE, Advice, register, simpler


@register("generators.BB6")
class BB6Generator(OuterPower):
    """ψ(x) = 1 − (1 − exp(−x^(1/δ)))^(1/θ).

    Args:
        theta: 1 or more.
        delta: 1 or more.
    """

    ranges: ClassVar = dict.fromkeys(("theta", "delta"), constraints.greater_than_eq(1.0))

    def _outer(self) -> JoeGenerator:
        return JoeGenerator(self.theta)

    def _log_inverse(self, u: Tails) -> Array:
        return self.delta * JoeInverse.of(self.theta, u).log_t

    def _vanishes(self, u: Tails) -> Array:
        return ((u.lower == 0) & (self.delta > 1)) | (
            (u.upper == 0) & (self.theta * self.delta > 1)
        )

    def _pair_log_density(self, u: Tails, v: Tails) -> Array:
        first, second = JoeInverse.of(self.theta, u), JoeInverse.of(self.theta, v)
        log_y, powers = self._pair_terms(first.log_t, second.log_t)
        value = powers + (first.t + second.t - jnp.exp(log_y))
        value -= (self.theta - 1) * (first.a + second.a)
        return value + joe_density_terms(self.theta, 1.0, -log_y, 1.0, self.delta - 1)

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        return JoeGenerator(self.theta * self.delta)._tail_dependence(like)


@register(among="vine")
class BB6(TwoParameterFamily):
    """The BB6 copula, with upper tail dependence.

    Args:
        theta: 1 or more. 1 is `Gumbel(delta)`.
        delta: 1 or more. 1 is `Joe(theta)`.
        dim: The number of columns, from 2 to 100.
    """

    _kind = BB6Generator
    _starts = (1.1, 1.4, 3.0), (1.1, 1.4, 3.0)
    _advice: ClassVar = {
        "theta": Advice(simpler("Gumbel"), COMONOTONE),
        "delta": Advice(simpler("Joe"), COMONOTONE),
    }
