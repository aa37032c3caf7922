"""The generating functions of R's copsupp, as in Coia's note of 2016. Its k is α + 1.

The note writes H and φ in terms of eʸ where igjax uses y, and Ψ(y) for ψ(1 / y).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import elementwise, promote
from igjax._programs import RowProgram
from igjax.copulas.dj import IG, Curve, IntegratedGamma
from igjax.core import checked

__all__ = ["ig_gen", "ig_geninv", "igcond", "igcondinv", "igl_gen"]

_FROM_ONE = constraints.greater_than_eq(1.0)


def igl_gen(t: ArrayLike, k: ArrayLike) -> Array:
    """Ψₖ(t), for t ≥ 0."""
    t = checked("igl_gen", "t", t, constraints.nonnegative)
    return IntegratedGamma(_alpha(k)).psi(1 / jnp.asarray(t))


def ig_gen(t: ArrayLike, theta: ArrayLike, k: ArrayLike) -> Array:
    """Hₖ(t; θ) = Ψₖ(1 / (θ log t)) / t, for t ≥ 1."""
    copula, t = IG(theta, _alpha(k)), checked("ig_gen", "t", t, _FROM_ONE)
    return copula.generator.psi(copula.theta * jnp.log(t)) / t


def ig_geninv(p: ArrayLike, theta: ArrayLike, k: ArrayLike) -> Array:
    """The t at which `ig_gen` equals p."""
    p = checked("ig_geninv", "p", p, constraints.unit_interval)
    return _invert(IG(theta, _alpha(k)), p, of_kappa=False)


def igcond(t: ArrayLike, k: ArrayLike, eta: ArrayLike) -> Array:
    """φₖ(t; η) = Q(k − 1, η log t) / t, for t ≥ 1."""
    t = checked("igcond", "t", t, _FROM_ONE)
    eta = checked("igcond", "eta", eta, constraints.nonnegative)
    return IntegratedGamma(_alpha(k)).kappa(eta * jnp.log(t)) / t


def igcondinv(p: ArrayLike, k: ArrayLike, eta: ArrayLike) -> Array:
    """The t at which `igcond` equals p."""
    p = checked("igcondinv", "p", p, constraints.unit_interval)
    eta = checked("igcondinv", "eta", eta, constraints.nonnegative)
    return _invert(IG(eta, _alpha(k)), p, of_kappa=True)


def _alpha(k: ArrayLike) -> ArrayLike:
    return checked("copsupp", "k", k, constraints.greater_than(1.0)) - 1


@RowProgram
def _invert(copula: IG, p: Array, *, of_kappa: bool) -> Array:
    def root(curve: Curve, p: Array) -> Array:
        t = jnp.exp(curve.y(curve.solve(jnp.log(-jnp.log(p)), of_kappa)))
        return jnp.select([p == 0, p == 1], [jnp.inf, 1], t)

    copula, p = promote((copula, p))
    return elementwise(root)(copula._curve(), p)
