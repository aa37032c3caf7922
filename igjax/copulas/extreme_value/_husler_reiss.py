"""The Hüsler–Reiss family, the limit of maxima of normal pairs whose correlation tends to 1.

    ℓ(x, y) = x Φ(1/θ + (θ/2) log(x/y)) + y Φ(1/θ + (θ/2) log(y/x)),   θ ≥ 0.

It is independence at θ = 0, and comonotone as θ → ∞. Its upper tail dependence is 2 − 2 Φ(1/θ).

Hüsler and Reiss (1989), Statistics and Probability Letters 7, 283–286.
"""

import jax.numpy as jnp
from jax import Array

from igjax._numerics import (
    log1p,
)
from igjax.copulas.extreme_value._formulas import Slope, Terms
from igjax.copulas.extreme_value._symmetric import Symmetric
from igjax.core import register, uniform_in_tau
from igjax.special import LOG_ROOT_TWO_PI, log_normal_cdf, normal_tails


@register(among="extreme")
class HuslerReiss(Symmetric):
    """The Hüsler–Reiss extreme-value copula.

    Args:
        theta: 0 or more. 0 is independence.
    """

    _prior = uniform_in_tau(2.0, 0.6)

    def _dependent_terms(self, theta: Array, r: Array) -> Terms:
        def slope(z: Array) -> Slope:
            p = normal_tails(z)
            # Near 1, the log must keep the digits of the complement.
            return Slope(
                jnp.where(z > 0, log1p(-jnp.minimum(p.upper, 0.5)), log_normal_cdf(z)), p.upper
            )

        first, second = 1 / theta + theta * r / 2, 1 / theta - theta * r / 2
        return Terms(slope(first), slope(second), theta / 2, -(first**2) / 2 - LOG_ROOT_TWO_PI)
