"""The generator of the IG and IGL families."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from igjax.generators._dj import DJGenerator
from igjax.generators._dj_terms import Landmarks, Terms
from igjax.special._gamma import rough_log_gamma1p, rough_log_quantile
from igjax.special._gamma_kernel import log_density, on_upper_side, scaled_tail
from igjax.special._logspace import log_probability


class IntegratedGamma(DJGenerator):
    """κ is the Gamma(α) survival function: ψ(x) = Q(α, x) + (α / x) P(α + 1, x).

    Args:
        alpha: The shape, above 0.
    """

    alpha: Any
    ranges: ClassVar = {"alpha": constraints.positive}

    def _terms(self, log_x: Array) -> Terms:
        a, log_a = self.alpha, jnp.log(self.alpha)
        # Past the largest float only ψ ≈ α / x is left, and it is continued in logs.
        ceiling = math.log(jnp.finfo(log_x.dtype).max) - 4
        z = jnp.where(log_x > ceiling, ceiling, log_x)
        x = jnp.exp(z)
        upper, tail, log_g = on_upper_side(a, x), scaled_tail(a, z, x), log_density(a, z, x)
        g = jnp.exp(log_g)

        # One tail of each gamma law is a product; the other is its complement.
        direct = log_g + jnp.log(tail)
        other = g * (1 + jnp.where(upper, a, x) * tail)  # Q(α + 1) above, P(α) below
        complement = jnp.log1p(-other)

        psi = a * g * tail + a * (1 - other) / x
        deficit = g * (1 + (x - a) * tail)
        psi, deficit = jnp.where(upper, psi, 1 - deficit), jnp.where(upper, 1 - psi, deficit)
        return Terms(
            psi=log_probability(psi, deficit) + (z - log_x),
            kappa=jnp.where(upper, log_a + direct, complement),
            psi_drop=log_a + jnp.where(upper, complement - log_x, direct),
            kappa_drop=log_a + log_g,
            moment=jnp.where(upper, complement, direct + log_x),
        )

    def _rough_inverse(self, hazard: Array, of_kappa: bool) -> Array:
        a, log_p = self.alpha, jnp.log(-jnp.expm1(-hazard))
        if of_kappa:
            return rough_log_quantile(a, log_p, -hazard)
        # 1 − ψ ≈ xᵅ / Γ(α + 2) near 0, and ψ ≈ α / x far out.
        near = (log_p + rough_log_gamma1p(a) + jnp.log1p(a)) / a
        far = jnp.log(a) + hazard
        return jnp.where(far > jnp.log1p(a), far, jnp.minimum(far, near))

    def _landmarks(self, like: Array) -> Landmarks:
        log_a = jnp.log(self.alpha)
        return Landmarks(order=self.alpha, log_centre=log_a, log_mean=log_a)
