"""The integrated gamma family, IG, and its limit, IGL.

They are the `InterpolatedDJ` and `DJ` copulas of the generator

    ψ(x) = Q(α, x) + (α / x) P(α + 1, x),

where P and Q are the regularised incomplete gamma functions. IG has θ ≥ 0 and α > 0. It is
independence at θ = 0, and tends to IGL(α) as θ → ∞. IGL runs from independence to comonotonicity
as α grows, and has the upper tail dependence ψ(α). Both have two columns.

Coia (2017), Forecasting of Nonlinear Extreme Quantiles Using Copula Models, PhD dissertation,
University of British Columbia. The parameters are those of his R package igcop.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import LogNormal, constraints
from scipy.special import gammainc, gammaincc

from igjax._numerics import Derivatives, Scaled, gauss_legendre, log, log_probability
from igjax.copulas import Copula, OneParameter, TwoTailedCopula
from igjax.copulas.dj._copula import DJ, NO_DEPENDENCE, InterpolatedDJ
from igjax.copulas.dj._generator import DJGenerator
from igjax.copulas.dj._terms import Landmarks, Terms
from igjax.core import (
    COMONOTONE,
    Advice,
    FitHints,
    Prior,
    Rescaling,
    Rule,
    check_dim,
    checked,
    register,
    uniform_in_tau,
)
from igjax.special import (
    gamma_factors,
    gamma_factors_of,
    on_upper_side,
    rough_log_gamma2p,
    rough_log_quantile,
)

_RIDGE = "an IG pair has a narrow ridge, along which the likelihood rises without bound"


def _by_strength(alpha: Array) -> Rescaling:
    """Write θ = α s^(1 + 1/α), since the posterior of log θ and log α is a narrow ridge.

    For α from 0.3 to 20 and θ / α from 0.3 to 100, the Fisher information gives log s and log α a
    correlation within ±0.45, where that of log θ and log α reaches 0.99.
    """
    return Rescaling(0.0, shift=jnp.log(alpha), power=1 + 1 / alpha)


class _Gamma(TwoTailedCopula):
    """The base of IG and IGL, which take α in place of a generator."""

    generator: Any

    @property
    def alpha(self) -> Any:
        return self.generator.alpha

    def _gamma(self, alpha: ArrayLike) -> "IntegratedGamma":
        return IntegratedGamma(checked(type(self).__name__, "alpha", alpha, constraints.positive))

    def _arguments(self) -> dict[str, Any]:
        return Copula._arguments(self)

    def _fit_hints(self) -> FitHints:
        return super()._fit_hints()._replace(corner_probability=self._corner_probability)

    def _corner_probability(self, side: float) -> np.ndarray:
        """Find P(U ≤ side, V > 1 − side) to within 1%, in NumPy.

        Compiling the cdf for this one number would add half to a first `compare` on few rows.
        """
        # IGL has the formulas of IG at θ = 1, without their factor e⁻ʸ.
        decay, theta = (1, self.theta) if isinstance(self, IG) else (0, 1)
        a, theta = (np.asarray(x, float)[..., None] for x in (self.alpha, theta))
        theta, log_y = np.maximum(theta, 1e-200), 0.0
        for step in 100 * 0.5 ** np.arange(1, 45):
            x = theta * (y := np.exp(log_y))
            psi = gammaincc(a, x) + a * gammainc(a + 1, x) / x
            log_y = log_y + np.where(np.exp(-decay * y) * psi > side, step, -step)
        # For a tiny α the root is out of reach, and the ratio of κ to ψ is near 1 at both places.
        nodes, weights = gauss_legendre(16)
        return side**2 * (gammaincc(a, x * (1 - side * nodes)) / psi) @ weights


@register(usual=7)
class IG(_Gamma, InterpolatedDJ):
    """The integrated gamma copula: asymmetric, with dependence concentrated in the upper tail.

    Args:
        theta: 0 or more. 0 is independence, and the limit at infinity is `IGL(alpha)`.
        alpha: Above 0. The shape of the gamma law behind the generator.
    """

    arg_constraints: ClassVar = {"theta": constraints.nonnegative, "alpha": constraints.positive}
    _limit = "IGL"

    def __init__(self, theta: ArrayLike, alpha: ArrayLike) -> None:
        InterpolatedDJ.__init__(self, self._gamma(alpha), theta)

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(5.0, 2.0)

    def _fit_hints(self) -> FitHints:
        # The density near v = 0 behaves differently for α < 1 and α > 1, and the likelihood can
        # have a maximum on each side. A short record can have another at a large α.
        shapes = {2.0: (0.4, 2.5, 40), 8.0: (0.4, 2.5, 40), 0.3: (0.4, 5, 60)}
        starts = [[{"theta": a * s, "alpha": a} for s in own] for a, own in shapes.items()]

        def priors(_: object) -> dict[str, Prior]:
            theta, alpha = (
                LogNormal(*own, validate_args=False) for own in ((2.0, 2.0), (0.7, 1.25))
            )
            return {
                "theta": Prior(law=theta, rule=Rule(_by_strength, ("alpha",), "strength")),
                "alpha": Prior(law=alpha, rivals=tuple(shapes)),
            }

        hints = super()._fit_hints()
        return hints._replace(starts=starts, fault=self._spike, ridge=self._ridge, priors=priors)

    # As α grows, the edge of the empty corner becomes a ridge about √α high and 1 / √α wide. Unless
    # θ is several times α it holds few rows, and in the limit one row is enough.

    def _ridge(self) -> str:
        is_narrow = np.any((self.alpha > 50) & (self.theta > 0) & (self.theta < 3 * self.alpha))
        return _RIDGE * bool(is_narrow)

    def _spike(self) -> str:
        if np.all(self.alpha < 1e10) or np.all(self.theta == 0):
            return ""
        return (
            "alpha has run towards infinity, where a ridge of density through a few rows makes "
            "the likelihood unbounded. Hold alpha with fixed=, or fit another family"
        )


@register(usual=8)
class IGL(_Gamma, OneParameter, DJ):
    """The integrated gamma limit copula: `IG` as θ → ∞. It has upper tail dependence.

    Args:
        alpha: Above 0. Dependence grows with it, from independence to comonotonicity.
    """

    arg_constraints: ClassVar = {"alpha": constraints.positive}

    def __init__(self, alpha: ArrayLike) -> None:
        DJ.__init__(self, self._gamma(alpha))

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(1.0)

    @classmethod
    def _member(cls, value: ArrayLike, dim: int) -> Self:
        check_dim("IGL", dim, 2)
        return cls(value)

    def _taus(self) -> constraints.Constraint:
        return constraints.open_interval(0.0, 1.0)

    def _fit_hints(self) -> FitHints:
        hints = super()._fit_hints()
        return hints._replace(
            starts=[[{"alpha": alpha} for alpha in (0.1, 0.5, 2.0, 8.0, 30.0)]],
            advice={"alpha": Advice(NO_DEPENDENCE, COMONOTONE)},
            singular_at_independence=True,
            fault=self._runaway,
            priors=lambda _: {"alpha": uniform_in_tau(2.3, 1.5)},
        )

    def _runaway(self) -> str:
        # Further out, rounding errors in the likelihood can look like a maximum.
        if np.all(self.alpha < 1e14):
            return ""
        return (
            "the estimate has run to the boundary alpha → inf, where the columns are comonotone "
            "and no copula has a density"
        )


@register("generators.IntegratedGamma")
class IntegratedGamma(DJGenerator):
    """κ is the Gamma(α) survival function: ψ(x) = Q(α, x) + (α / x) P(α + 1, x).

    Args:
        alpha: The shape, above 0.
    """

    alpha: Any
    ranges: ClassVar = {"alpha": constraints.positive}

    def _terms(self, log_x: Array) -> Terms:
        return _GammaTerms(self.alpha, log_x, partial(gamma_factors, self.alpha))

    def _hazard(self, like: Array, of_kappa: bool) -> Derivatives:
        factors = gamma_factors_of(self.alpha, like)
        return lambda log_x: _GammaTerms(self.alpha, log_x, factors).hazard(of_kappa)

    def _rough_inverse(self, log_hazard: Array, of_kappa: bool) -> Array:
        a, hazard = self.alpha, jnp.exp(log_hazard)
        q = jnp.exp(-hazard)
        # These two series give log(1 − q) to 4%, at a fraction of the cost of a logarithm.
        log_p = jnp.where(hazard < 2, log_hazard - hazard * (1 / 2 - hazard / 24), -q * (1 + q / 2))
        if of_kappa:
            return rough_log_quantile(a, log_p, -hazard)
        # 1 − ψ ≈ xᵅ / Γ(α + 2) near 0, and ψ ≈ α / x far out.
        near = (log_p + rough_log_gamma2p(a)) / a
        far = log(a) + hazard
        return jnp.where(a * (1 - q) > q, far, jnp.minimum(far, near))

    def _landmarks(self, like: Array) -> Landmarks:
        log_a = jnp.log(self.alpha)
        return Landmarks(order=self.alpha, log_centre=log_a, log_mean=log_a)


class _GammaTerms:
    """The `Terms` of the integrated gamma generator, from one incomplete gamma evaluation.

    Let g = xᵅ e⁻ˣ / Γ(α + 1). For a large x (the `upper` side), Q(α, x) = α g `tail`. Otherwise,
    P(α + 1, x) = x g `tail`. The other tails follow from Q(α + 1, x) = Q(α, x) + g and from
    complements. Each term is computed only when a formula asks for it.
    """

    def __init__(
        self, a: Array, log_x: Array, factors: Callable[[Array, Array], tuple[Array, Array]]
    ) -> None:
        # Past the largest float only ψ ≈ α / x is left, and it is continued in logs.
        ceiling = math.log(jnp.finfo(log_x.dtype).max) - 4
        z = jnp.where(log_x > ceiling, ceiling, log_x)
        x = jnp.exp(z)
        self.a, self.log_x, self.x, self.overflow = a, log_x, x, log_x - z
        self.upper, (self.tail, self.log_g) = on_upper_side(a, x), factors(z, x)
        self.g = jnp.exp(self.log_g)
        # This is Q(α + 1, x) on the upper side, and P(α, x) on the lower.
        self.other = self.g * (1 + jnp.where(self.upper, a, self.x) * self.tail)
        self.kappa_drop = Scaled(a, self.log_g)

    def hazard(self, of_kappa: bool) -> tuple[Array, Array, Array]:
        """Return −log ψ, or −log κ, and its first two derivatives in log x."""
        a, x, upper = self.a, self.x, self.upper
        if of_kappa:
            slope = a * jnp.where(upper, 1, self.g) / self.kappa.factor
            return -self.log_kappa, slope, slope * (a - x + slope)
        scale = a / self.psi.factor
        slope = scale * jnp.where(upper, (1 - self.other) / x, self.g * self.tail)
        return -self.log_psi, slope, scale * self.g - slope * (1 - slope)

    @cached_property
    def _psi_and_deficit(self) -> tuple[Array, Array]:
        """Return ψ and 1 − ψ, each with full relative accuracy."""
        a, x, upper = self.a, self.x, self.upper
        psi = a * (self.g * self.tail + (1 - self.other) / x)
        deficit = self.g * (1 + (x - a) * self.tail)
        return jnp.where(upper, psi, 1 - deficit), jnp.where(upper, 1 - psi, deficit)

    @cached_property
    def psi(self) -> Scaled:
        return Scaled(self._psi_and_deficit[0], -self.overflow)

    @cached_property
    def kappa(self) -> Scaled:
        factor = jnp.where(self.upper, self.a * self.tail, 1 - self.other)
        return Scaled(factor, jnp.where(self.upper, self.log_g, 0))

    @cached_property
    def psi_drop(self) -> Scaled:
        factor = self.a * jnp.where(self.upper, 1 - self.other, self.tail)
        return Scaled(factor, jnp.where(self.upper, -self.log_x, self.log_g))

    @cached_property
    def log_psi(self) -> Array:
        return log_probability(*self._psi_and_deficit) - self.overflow

    @cached_property
    def log_kappa(self) -> Array:
        factor = self.kappa.factor
        complement = jnp.where(self.upper, 1 - factor, self.other)
        return log_probability(factor, complement) + self.kappa.exponent

    @cached_property
    def log_moment(self) -> Array:
        below = self.log_g + self.log_x + jnp.log(self.tail)
        return jnp.where(self.upper, jnp.log1p(-self.other), below)
