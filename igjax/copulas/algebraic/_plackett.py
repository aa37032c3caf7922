"""Plackett's family, in which the four quadrants at any point have the cross-product ratio θ.

    C (1 − u − v + C) = θ (u − C)(v − C),   θ > 0.

It is independence at θ = 1, countermonotone as θ → 0, and comonotone as θ → ∞. It has no tail
dependence. Each root of a quadratic is taken in the form that does not cancel.

Plackett (1965), Journal of the American Statistical Association 60, 516–522.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax.copulas import BivariateCopula
from igjax.core import COMONOTONE, Advice, FitHints, register, uniform_in_tau


@register(among="all")
class Plackett(BivariateCopula):
    """Plackett's copula, for dependence of any strength and either sign.

    Args:
        theta: Above 0. 1 is independence, and below it the dependence is negative.
    """

    ranges: ClassVar = {"theta": constraints.positive}
    starts: ClassVar = [{"theta": theta} for theta in (3.0, 0.3, 20.0, 0.05, 300.0, 0.003)]
    exchangeable = True
    theta: Any

    def __init__(self, theta: ArrayLike) -> None:
        super().__init__(theta)

    def cdf_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        s, root = _gap(u, v) + self.theta * (u + v), self._root(u, v)[1]
        # s is negative only if θ < 1/2.
        other = (root - s) / (2 * jnp.where(s < 0, 1 - self.theta, 1))
        return jnp.where(s < 0, other, 2 * u * v * self.theta / (jnp.where(s < 0, 0, s) + root))

    def conditional_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        b, root = self._root(u, v)
        small = 2 * self.theta * v * (1 - v) / (root * (root + jnp.where(b > 0, b, 0)))
        return jnp.where(b > 0, small, (root - b) / (2 * root))

    def log_density_formula(self, u: Array, v: Array) -> Array:  # type: ignore[override]
        alike, unlike = u * v + (1 - u) * (1 - v), u * (1 - v) + v * (1 - u)
        return jnp.log(self.theta * (alike + self.theta * unlike)) - 3 * jnp.log(
            self._root(u, v)[1]
        )

    def quantile_formula(self, u: Array, p: Array) -> Array:  # type: ignore[override]
        theta, a = self.theta, p * (1 - p)
        middle = 2 * a * (u * theta**2 + 1 - u) + theta * (1 - 2 * a)
        spread = (1 - 2 * p) * jnp.sqrt(theta * (theta + 4 * a * u * (1 - u) * (theta - 1) ** 2))
        small = 2 * a * (1 - u + theta * u) ** 2 / (middle + jnp.where(p < 0.5, spread, 0))
        return jnp.where(p < 0.5, small, (middle - spread) / (2 * (theta + a * (theta - 1) ** 2)))

    def tail_formula(self, corner: tuple[int, int]) -> Array:
        return jnp.zeros_like(self.theta)

    def _root(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Give b and the root of the discriminant, which is b² + 4θ v (1 − v)."""
        b = _gap(u, v) + self.theta * (u - v)
        return b, jnp.sqrt(b**2 + 4 * self.theta * v * (1 - v))

    def _has_both_signs(self) -> bool:
        return True

    def _fit_hints(self) -> FitHints:
        advice = Advice(COMONOTONE.replace("comonotone", "countermonotone"), COMONOTONE)
        priors = {"theta": uniform_in_tau(1.0, 2.2)}
        return FitHints(
            super()._fit_hints().starts, advice={"theta": advice}, priors=lambda _: priors
        )


def _gap(u: Array, v: Array) -> Array:
    """Give 1 − u − v, with the exact subtraction first."""
    return jnp.where(u > v, (1 - u) - v, (1 - v) - u)
