"""Kendall's tau and Spearman's rho of an Archimedean copula, as integrals over its level sets.

`like` is an array with the batch shape and dtype, and the generator's parameters have its rank.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from igjax._jax import leading
from igjax._numerics import Tails, log1mexp, tanh_sinh
from igjax.copulas import joe_tau
from igjax.copulas.archimedean import _radius as radius
from igjax.copulas.archimedean._generator import ArchimedeanGenerator


def _levels(count: int, like: Array) -> tuple[Tails, Array]:
    """Return the nodes and weights of a tanh-sinh rule on (0, 1), along a new first axis."""
    nodes, weights = tanh_sinh(count)
    return Tails(leading(nodes, like), leading(nodes[::-1], like)), leading(weights, like)


def kendall_tau(generator: ArchimedeanGenerator, like: Array, dim: int) -> Array:
    shortcut = generator._kendall_tau(dim)
    if shortcut is not None:
        return shortcut
    return _pair_tau(generator, like) if dim == 2 else tau_by_quadrature(generator, like, dim)


def _pair_tau(generator: ArchimedeanGenerator, like: Array) -> Array:
    """Integrate τ = 1 − 4 ∫ x |ψ′(x)| dw at x = ψ⁻¹(w) (Genest and MacKay, 1986).

    Under strong dependence the integral is small, and so is its rounding error.
    """
    w, weights = _levels(321, like)
    generator = jax.tree.map(lambda leaf: leaf[None], generator)
    log_x = generator._log_inverse(w)
    return 1 - 4 * jnp.sum(weights * jnp.exp(log_x + generator._log_slope(w, log_x)), 0)


def tau_by_quadrature(generator: ArchimedeanGenerator, like: Array, dim: int) -> Array:
    """Integrate τ = (2ᵈ E C(U) − 1) / (2ᵈ⁻¹ − 1) against the density of C(U).

    This multivariate tau is from Joe (1990), Journal of Multivariate Analysis 35, 12–30.
    """
    # A discrete frailty gives C(U) a peak for each of its values, which sharpen as dim grows.
    w, weights = _levels(321 if dim <= 10 else 1281, like)
    generator = jax.tree.map(lambda leaf: leaf[None], generator)
    mean = jnp.sum(weights * w.lower * jnp.exp(radius.log_kendall_density(generator, dim, w)), 0)
    return joe_tau(mean, dim)


def spearman_rho(generator: ArchimedeanGenerator, like: Array) -> Array:
    """Integrate ρ = 12 ∬ C du dv − 3 over the half v < u, and double it by symmetry.

    The variables are u and the level w = C(u, v), so that dv = ψ′(ψ⁻¹(v)) / ψ′(ψ⁻¹(w)) dw. The
    diagonal and the edge of the support, where C can have a kink, then lie at the ends of the
    ranges.
    """
    generator = jax.tree.map(lambda leaf: leaf[None, None], generator)
    (w, outer), (t, inner) = _levels(161, like[None]), _levels(121, like)
    t, inner = jax.tree.map(lambda leaf: leaf[None], (t, inner))
    log_total = generator._log_inverse(w)
    diagonal = Tails.from_log(generator._log_psi(log_total - math.log(2)))
    u = Tails(diagonal.lower + diagonal.upper * t.lower, diagonal.upper * t.upper)
    share = jnp.minimum(generator._log_inverse(u.off_faces()) - log_total, -math.log(2))
    log_v = log_total + log1mexp(share)
    slope = generator._log_derivative_of_order(1, log_v)
    jacobian = jnp.exp(slope - generator._log_slope(w, log_total))
    return 24 * jnp.sum(outer * inner * w.lower * diagonal.upper * jacobian, (0, 1)) - 3
