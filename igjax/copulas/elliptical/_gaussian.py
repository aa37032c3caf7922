"""The Gaussian copula.

    C(u) = Φ_R(Φ⁻¹(u₁), …, Φ⁻¹(u_d)),   for a positive definite correlation matrix R.

It is independence at R = I. A pair with correlation r has τ = (2 / π) arcsin r, Spearman's
ρ = (6 / π) arcsin(r / 2), and no tail dependence. It is comonotone as r → 1, and countermonotone
as r → −1. The dimension is 2 or more.

Joe (2014), Dependence Modeling with Copulas, section 4.3.
"""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from igjax._numerics import Tails
from igjax.copulas.elliptical import _laws as laws
from igjax.copulas.elliptical._copula import Elliptical
from igjax.copulas.elliptical._likelihood import NormalLikelihood, NormalPair
from igjax.copulas.elliptical._matching import NORMAL_RHO, TAU
from igjax.copulas.elliptical._pairs import quick_normal_cdf
from igjax.core import Corner, register


@register(usual=1)
class Gaussian(Elliptical):
    """The copula of a multivariate normal law. It has no tail dependence.

    Args:
        corr: A correlation matrix, of shape `(..., dim, dim)`. For two columns it can also be the
            one correlation, or a vector with one for each row.
        scale_tril: In place of `corr`, its lower Cholesky factor, as `LKJCholesky` draws it.
    """

    _likelihood, _pair_form = NormalLikelihood, NormalPair()

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2, *, repair: bool = False) -> Self:
        """The copula with this `kendall_tau()` for a pair, or with this `kendall_tau_matrix()`.

        A matrix is known by the ones on its diagonal. For a traced one, pass `dim`. If no copula
        has it, `repair` takes the nearest correlation matrix, and a warning says what moved.
        """
        return cls(cls._corr_for(TAU, tau, dim, repair))._from_table(tau)

    @classmethod
    def from_rho(cls, rho: ArrayLike, dim: int = 2, *, repair: bool = False) -> Self:
        """The same for Spearman's rho, of a pair or of every pair."""
        return cls(cls._corr_for(NORMAL_RHO, rho, dim, repair))._from_table(rho)

    def _cdf_to_rounding(self, u: Tails) -> Array:
        return quick_normal_cdf(self._matrix(u.lower.ndim - 1)[..., 0, 1], u.column(0), u.column(1))

    def _has_cheap_density(self) -> bool:
        return self.dim == 2

    def _law(self) -> laws.Law:
        return laws.NORMAL

    def _spearman_rho(self) -> Array:
        return 6 / math.pi * jnp.arcsin(self._pairs() / 2).mean(-1)

    def _corner(self, above: Corner) -> Array:
        return jnp.zeros(())

    def _tail_matrix(self, above: Corner) -> Array:
        return jnp.zeros((1, 1))

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(np.eye(dim))
