"""Tawn's asymmetric logistic family.

    ℓ(x, y) = (1 − ψ₁) x + (1 − ψ₂) y + ((ψ₁x)^θ + (ψ₂y)^θ)^(1/θ),   θ ≥ 1, 0 ≤ ψ₁, ψ₂ ≤ 1.

It is Gumbel(θ) at ψ₁ = ψ₂ = 1, and independence if θ = 1 or either ψ is 0. As θ → ∞ it tends to the
Marshall–Olkin copula, which has no density.

Tawn (1988), Biometrika 75, 397–415.
"""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._numerics import (
    expm1,
    log,
    log_probability,
    softplus,
)
from igjax.copulas.extreme_value._copula import NamedExtremeValue
from igjax.copulas.extreme_value._formulas import Slope, Terms
from igjax.core import Advice, FitHints, register, simpler

_INDEPENDENCE = simpler("Independence")
_GUMBEL = "With psi1 and psi2 both at 1 the family is Gumbel: try Gumbel instead."
_SINGULAR = "In that limit some rows lie on a curve, and there is no density. Try Gumbel instead."
_RIDGE = "a Tawn pair has a narrow ridge, along which the likelihood rises without bound"
_SPIKE = (
    "If theta is huge, one row lies on a curve along which the likelihood has no bound. Fit "
    "Gumbel, or hold psi1 or psi2 at 1."
)


@register(among="vine")
class Tawn(NamedExtremeValue):
    """Tawn's extreme-value copula, which is lopsided if `psi1` and `psi2` differ.

    Args:
        theta: 1 or more. 1 is independence.
        psi1: From 0 to 1: how much of column 0 takes part in the dependence.
        psi2: The same for column 1. With both at 1 it is `Gumbel(theta)`.
    """

    pytree_data_fields = ("theta", "psi1", "psi2")
    arg_constraints: ClassVar = {
        "theta": constraints.greater_than_eq(1.0),
        "psi1": constraints.unit_interval,
        "psi2": constraints.unit_interval,
    }
    theta: Any
    psi1: Any
    psi2: Any

    def __init__(self, theta: ArrayLike, psi1: ArrayLike, psi2: ArrayLike) -> None:
        super().__init__(theta=theta, psi1=psi1, psi2=psi2)

    def _bend(self, like: Array) -> Array:
        first, second = (log(jnp.where(psi > 0, psi, 1e-30)) for psi in (self.psi1, self.psi2))
        return second - first

    def _terms(self, r: Array) -> Terms:
        """Use ℓₓ = 1 − ψ₁ + ψ₁ q, where q = (1 + (ψ₂y / ψ₁x)^θ)^(1/θ − 1)."""
        power = (self.theta - 1) / self.theta
        # At ψ = 1, the derivatives of log ℓₓ in ψ are powers of 1 / q, which must not overflow.
        most = max(0.4 * math.log(jnp.finfo(r.dtype).max), 60)
        # With both ψ at 0, raising either one alone leaves the columns independent.
        psi1, psi2 = (jnp.where(self.psi1 + self.psi2 > 0, x, 0) for x in (self.psi1, self.psi2))

        def slope(psi: Array, exponent: Array) -> Slope:
            rest, q = -psi * expm1(-exponent), jnp.exp(-jnp.minimum(exponent, most))
            # Only with ψ = 1 can ℓₓ underflow.
            far = (exponent > most) & (psi == 1)
            near = log_probability(1 - psi + psi * q, rest)
            return Slope(near - jnp.where(far, exponent - most, 0), rest)

        # Where a ψ is 0, no r may outweigh the stand-in for its log.
        r = jnp.where(self.psi1 * self.psi2 > 0, r, jnp.clip(r, -30, 30))
        z = self.theta * (r - self._bend(r))
        first, second = softplus(-z), softplus(z)
        weight, log_g = psi1 * (self.theta - 1), -power * first - second
        return Terms(slope(psi1, power * first), slope(psi2, power * second), weight, log_g)

    def _has_both_orders(self) -> bool:
        return True

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(2.0, 0.8, 0.8)

    def _fit_hints(self) -> FitHints:
        shares = (0.9, 0.9), (0.9, 0.4), (0.4, 0.9)
        starts = [{"theta": t, "psi1": a, "psi2": b} for t in (1.2, 2.0, 5.0) for a, b in shares]
        advice = {
            "theta": Advice(_INDEPENDENCE, _SINGULAR),
            "psi1": Advice(_INDEPENDENCE, _GUMBEL, upper_with=(("psi2", True),)),
            "psi2": Advice(_INDEPENDENCE, _GUMBEL, upper_with=(("psi1", True),)),
        }
        return FitHints(
            [starts],
            advice=advice,
            nests=True,
            has_spikes=True,
            ridge=lambda: _RIDGE * bool(np.any((self.theta > 4) & (self.psi1 * self.psi2 < 0.04))),
            remedy=_SPIKE,
            singular_at_independence=True,
        )
