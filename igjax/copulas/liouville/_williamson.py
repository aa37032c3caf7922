"""Generators from radial laws, by Williamson's transform.

The transform ψ(x) = E (1 − x / R)₊^(d − 1) pairs the laws of R > 0 one to one with the d-monotone
generators. ψ is the survival function of one column of R × Dirichlet(1, …, 1), so `RadialSums`
computes it and its derivatives.

Williamson (1956), Duke Mathematical Journal 23, 189–207, and McNeil and Nešlehová (2009), Annals of
Statistics 37, 3059–3097.
"""

import math
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from igjax._jax import common_dtype, common_shape
from igjax._numerics import Tails, log, log_exponential, log_sum, logit, softplus
from igjax._programs import stacked
from igjax.copulas.archimedean import ArchimedeanGenerator, Order
from igjax.copulas.archimedean.families import ClaytonForm
from igjax.copulas.liouville import _measures as measures
from igjax.copulas.liouville.sums import (
    NumPyroRadial,
    Radial,
    RadialSums,
    sum_log_derivative,
    sum_log_odds,
    sum_log_quantile,
    sum_log_radial_density,
)
from igjax.core import Parameter, check_dim, register

LARGEST_SHAPE = 200


def as_radial(owner: str, radial: object) -> Radial:
    if isinstance(radial, Radial):
        return radial
    if not isinstance(radial, Distribution):
        raise ValueError(
            f"{owner} needs a NumPyro distribution as its radial law, such as "
            f"numpyro.distributions.LogNormal(0.0, 1.0); received {radial!r}."
        )
    return NumPyroRadial.of(radial)


@register("generators.Williamson")
class Williamson(ArchimedeanGenerator):
    """ψ(x) = E (1 − x / R)₊^(dim − 1), the generator of the simplex copula with radius R.

    Args:
        radial: The law of R: a positive, continuous NumPyro distribution.
        dim: From 2 to 200. The generator serves in this many dimensions, or fewer.
    """

    radial: Any
    dim: int = eqx.field(static=True, default=2)

    def __post_init__(self) -> None:
        self.radial = as_radial("Williamson", self.radial)
        self.dim = check_dim("Williamson", self.dim, LARGEST_SHAPE)

    @property
    def _largest_dim(self) -> int:  # type: ignore[override]
        return self.dim

    def _parameters(self) -> dict[str, Parameter]:
        return self.radial._parameters()

    def _refresh(self) -> None:
        self.radial._refresh()

    def _held(self) -> dict[str, str]:
        return self.radial._held()

    def _replace(self, values: dict[str, Any]) -> Self:
        return type(self)(self.radial._replace(values), self.dim)

    def _sums(self, a: Array | int, like: Array) -> tuple[RadialSums, Array]:
        one = jnp.ones((1,) * like.ndim, like.dtype)
        return RadialSums(self.radial, self.dim * one), a * one

    def _log_psi(self, log_x: Array) -> Array:
        return -softplus(sum_log_odds(*self._sums(1, log_x), log_x))

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        return sum_log_derivative(*self._sums(order.k, log_x), log_x)

    def _log_derivative_of_order(self, k: int, log_x: Array) -> Array:
        if k < self.dim:
            return sum_log_derivative(*self._sums(k, log_x), log_x)
        return sum_log_radial_density(*self._sums(k, log_x), log_x) + math.lgamma(k) - k * log_x

    def _log_inverse(self, u: Tails) -> Array:
        return sum_log_quantile(*self._sums(1, u.lower), -logit(u))

    def _log_edge_distance(self, log_s: Array) -> Array | None:
        return self._sums(1, log_s)[0].log_edge_distance(log_s)

    def _edge_power(self, dim: int | np.ndarray) -> float:
        return self.radial._edge_power() if dim == self.dim else math.inf

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        law, one = self._sums(1, like)
        lower, upper = (
            measures.tail_dependence(law, law.shape, one, one, s) for s in (False, True)
        )
        return lower, upper, jnp.zeros_like(lower)

    def _kendall_tau(self, dim: int) -> Array:
        like = jnp.zeros(common_shape(self), common_dtype(self))
        exceeds = measures.exceeds_whole([1] * dim)
        return measures.kendall_tau(*self._sums(dim, like), dim == self.dim, dim, exceeds)

    def _sampler(self, dim: int) -> Literal["radius"]:
        return "radius"

    def _log_radius(self, key: Array, dim: int, shape: tuple[int, ...], like: Array) -> Array:
        first, second = jax.random.split(key)
        log_r = self.radial._log_draw(first, shape)
        if dim == self.dim:
            return log_r
        log_e = log_exponential(second, stacked(self.dim, shape), like.dtype)
        return log_r + log_sum(log_e[:dim]) - log_sum(log_e)


@register("generators.LowerBound")
class LowerBound(ClaytonForm):
    """ψ(x) = (1 − x)₊^(dim − 1), whose copula is the lowest Archimedean one in `dim` dimensions.

    Its radius is constant, so that copula has no density.

    Args:
        dim: From 2 to 1,000. The generator serves in this many dimensions, or fewer.
    """

    dim: int = eqx.field(static=True, default=2)
    _theta: Any = eqx.field(repr=False, default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.dim = check_dim("LowerBound", self.dim, ClaytonForm._largest_dim)
        self._theta = -1 / (self.dim - 1)

    @property
    def theta(self) -> Any:
        return self._theta

    @property
    def _largest_dim(self) -> int:  # type: ignore[override]
        return self.dim

    def _parameters(self) -> dict[str, Parameter]:
        return {}

    def _log_unit(self) -> Array:
        return self._log_stretch() - log(-self.theta)

    def _has_density(self, dim: int) -> bool:
        return dim < self.dim

    def _check_density(self, dim: int) -> None:
        if not self._has_density(dim):
            raise NotImplementedError(
                f"LowerBound({dim}) has no density in {dim} dimensions: all its mass lies on the "
                "surface Σ ψ⁻¹(uⱼ) = 1. Use cdf or sample, or Clayton with θ > −1 / (dim − 1)."
            )
