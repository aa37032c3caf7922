"""Frailties: positive variables whose Laplace transforms are Archimedean generators.

With a frailty W and standard exponentials Eⱼ, the vector of ψ(Eⱼ / W) has the Archimedean copula of
ψ(t) = E exp(−tW), in any dimension. Each named frailty is in the file of its family.

Marshall and Olkin (1988), Journal of the American Statistical Association 83, 834–841.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, common_shape, promote
from igjax._programs import Program, RowProgram
from igjax.copulas.archimedean._generator import ArchimedeanGenerator
from igjax.core import all_in_range, checked, draw_shape


class Frailty(ArchimedeanGenerator):
    """A positive random variable W. As a generator it is ψ(t) = E exp(−tW).

    `inverse`, `derivative` and `log_derivative` are those of that Laplace transform.
    """

    def laplace(self, t: ArrayLike) -> Array:
        """E exp(−tW), for t ≥ 0."""
        return self.psi(t)

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Exact draws of W, as floats, of shape `sample_shape` followed by the parameter's."""
        return _sample(self, key, sample_shape=draw_shape(key, sample_shape))


class CountFrailty(Frailty):
    """A frailty with values 1, 2, 3, …, which has a probability generating function (pgf)."""

    def pgf(self, t: ArrayLike) -> Array:
        """E tᵂ, for t in [0, 1]."""
        return self.pgf_derivative(t, 0)

    def pgf_inverse(self, u: ArrayLike) -> Array:
        """The t at which the pgf is u."""
        return jnp.exp(-self.inverse(u))

    def pgf_derivative(self, t: ArrayLike, k: int = 1) -> Array:
        """The k-th derivative of the pgf."""
        t = checked("pgf", "t", t, constraints.unit_interval)
        return _pgf_derivative(self, t, k=self._checked_order(k))

    def _pgf_derivative(self, t: Array, k: int) -> Array:
        raise NotImplementedError


@Program
def _sample(frailty: Frailty, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    shape = sample_shape + common_shape(frailty)
    frailty, _ = promote((frailty, jnp.zeros((1,) * len(shape), common_dtype(frailty))))
    draws = jnp.exp(frailty._log_frailty(key, shape) + frailty._log_unit())
    draws = jnp.round(draws) if isinstance(frailty, CountFrailty) else draws
    return jnp.where(all_in_range(frailty._parameters()), draws, jnp.nan)


@RowProgram
def _pgf_derivative(frailty: CountFrailty, t: Array, *, k: int) -> Array:
    frailty, t = promote((frailty, t))
    valid = all_in_range(frailty._parameters()) & (t >= 0) & (t <= 1)
    return jnp.where(valid, frailty._pgf_derivative(t, k), jnp.nan)
