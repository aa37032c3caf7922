"""The Galambos or negative logistic family.

    ℓ(x, y) = x + y − (x^−θ + y^−θ)^(−1/θ),   θ ≥ 0.

It is independence at θ = 0, and comonotone as θ → ∞. Its upper tail dependence is 2^(−1/θ).

Galambos (1975), Journal of the American Statistical Association 70, 674–680.
"""

import jax.numpy as jnp
from jax import Array

from igjax._numerics import (
    expm1,
    log1p,
    log_probability,
    softplus,
)
from igjax.copulas.extreme_value._formulas import Slope, Terms
from igjax.copulas.extreme_value._symmetric import Symmetric
from igjax.core import register, uniform_in_tau


@register(among="extreme")
class Galambos(Symmetric):
    """The Galambos extreme-value copula.

    Args:
        theta: 0 or more. 0 is independence.
    """

    _prior = uniform_in_tau(1.4, 0.7)

    def _dependent_terms(self, theta: Array, r: Array) -> Terms:
        def slope(z: Array) -> Slope:
            """Use 1 − ℓₓ = (1 + e^(θr))^(−1 − 1/θ)."""
            exponent, far = (1 + 1 / theta) * softplus(z), z < -40
            rest = jnp.exp(-exponent)
            near = log_probability(jnp.where(far, 1, -expm1(-exponent)), rest)
            return Slope(jnp.where(far, z + log1p(1 / theta), near), rest)

        log_g = -softplus(-theta * r) - (1 + 1 / theta) * softplus(theta * r)
        return Terms(slope(theta * r), slope(-theta * r), 1 + theta, log_g)
