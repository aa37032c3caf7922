"""The Farlie–Gumbel–Morgenstern family.

    C(u, v) = uv (1 + θ (1 − u)(1 − v)),   −1 ≤ θ ≤ 1.

It is independence at θ = 0. It has τ = 2θ / 9, ρ = θ / 3, and no tail dependence. Each formula is a
sum of positive terms, so that it keeps its digits in the corners at θ = ±1.

Nelsen (2006), An Introduction to Copulas, section 3.2.5.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax.copulas import BivariateCopula
from igjax.core import Advice, FitHints, register


@register(among="all")
class FGM(BivariateCopula):
    """The Farlie–Gumbel–Morgenstern copula, for weak dependence of either sign.

    Args:
        theta: From −1 to 1. 0 is independence.
    """

    ranges: ClassVar = {"theta": constraints.interval(-1.0, 1.0)}
    exchangeable = True
    theta: Any

    def __init__(self, theta: ArrayLike) -> None:
        super().__init__(theta)

    def cdf_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        return u * v * (u + v * (1 - u) + (1 + self.theta) * (1 - u) * (1 - v))

    def conditional_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        return v * (v + self._density_at_zero(u) * (1 - v))

    def log_density_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        return jnp.log(self._density_at_zero(u) * (1 - v) + self._density_at_one(u) * v)

    def quantile_formula(self, u: Array, p: Array) -> Array:  # type: ignore[override]
        first, last = self._density_at_zero(u), self._density_at_one(u)
        return 2 * p / (first + jnp.sqrt((1 - p) * first**2 + p * last**2))

    def tau_formula(self) -> Array:
        return 2 * self.theta / 9

    def rho_formula(self) -> Array:
        return self.theta / 3

    def tail_formula(self, corner: tuple[int, int]) -> Array:
        return jnp.zeros_like(self.theta)

    def _density_at_zero(self, u: Array) -> Array:
        return (1 + self.theta) * (1 - u) + (1 - self.theta) * u

    def _density_at_one(self, u: Array) -> Array:
        return (1 + self.theta) * u + (1 - self.theta) * (1 - u)

    def _has_both_signs(self) -> bool:
        return True

    def _fit_hints(self) -> FitHints:
        beyond = "That is the family's strongest dependence, a tau of 2/9 in size. Try Frank."
        return FitHints(super()._fit_hints().starts, advice={"theta": Advice(beyond, beyond)})
