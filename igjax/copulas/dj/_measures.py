"""Kendall's tau and Spearman's rho of Durante–Jaworski copulas.

Both are integrals along the curve, in s, of a mean over u. They are written as departures from
independence, so that weak dependence keeps its digits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import common_shape, elementwise
from igjax._numerics import HUGE, gauss_legendre, mean_below
from igjax.copulas.dj._curve import Curve
from igjax.copulas.dj._terms import Terms


@elementwise
def kendall_tau(curve: Curve, like: Array) -> Array:
    # This comes from τ = 1 − 4 ∬ ∂C/∂u ∂C/∂v du dv. Since κ = (xψ)′, part of the inner integral has
    # the closed form ∫₀ˣ t κ(t) ψ(t) dt = (xψ(x))² / 2.
    def integrand(curve: Curve, s: Array) -> Array:
        y = curve.y(s)
        cross = _mean_over_u(curve, s, lambda t: jnp.exp(t.log_kappa + t.psi_drop.log()))
        gain = -y * jnp.expm1(2 * curve.terms(s).log_psi) / 2
        return 4 * jnp.exp(-2 * y) * (gain - cross)

    return _along_curve(integrand, curve, like) + (curve.log_theta is None)


@elementwise
def spearman_rho(curve: Curve, like: Array) -> Array:
    # This comes from ρ = 12 ∬ [P(U > u, V > v) − (1 − u)(1 − v)] du dv.
    def integrand(curve: Curve, s: Array) -> Array:
        y, outer = curve.y(s), curve.terms(s)
        log_psi, drop = outer.log_psi, jnp.exp(outer.psi_drop.log())

        def excess(inner: Terms) -> Array:
            return -jnp.exp(inner.log_psi) * jnp.expm1(log_psi - inner.log_psi)

        return 12 * jnp.exp(-2 * y) * (y * jnp.exp(log_psi) + drop) * _mean_over_u(curve, s, excess)

    return _along_curve(integrand, curve, like)


def _mean_over_u(curve: Curve, s: Array, f: Callable[[Terms], Array]) -> Array:
    """Return ∫₀¹ (1 − u) f(terms at (1 − u) x) du."""
    centre = lax.stop_gradient(curve.generator._landmarks(s).log_centre)
    centre = centre - s if curve.log_theta is None else centre - s - curve.log_theta
    return mean_below(lambda r: jnp.exp(r) * f(curve.terms(s + r)), jnp.zeros_like(s), centre)


def _along_curve(integrand: Callable[[Curve, Array], Array], curve: Curve, like: Array) -> Array:
    """Integrate over s, by Gauss–Legendre rules between quantiles of κ, and of e⁻ʸ or else ψ."""
    dtype, shape = like.dtype, common_shape((curve, like))
    logit = np.sinh(np.linspace(-4.3, 4.3, 40))
    log_hazard = jnp.asarray(np.log(np.logaddexp(0, logit)), dtype)
    nodes, weights = (jnp.asarray(column, dtype) for column in gauss_legendre(12))

    def one(curve: Curve) -> Array:
        fixed = lax.stop_gradient(curve)
        limit = Curve(fixed.generator, None)
        # κ can fall within a very short range of s, which the other cuts alone would miss.
        of_kappa = limit.near_root(log_hazard, of_kappa=True)
        if fixed.log_theta is None:
            others = limit.near_root(log_hazard, of_kappa=False)
        else:
            others = log_hazard
            of_kappa = jnp.clip(of_kappa - fixed.log_theta, -HUGE, others[-1])
        cuts = jnp.sort(jnp.concatenate([others, of_kappa]))
        width = jnp.diff(cuts)[:, None]
        s = cuts[:-1, None] + width * nodes[None]
        return jnp.sum((width * weights[None]).ravel() * integrand(curve, s.ravel()))

    # Each set of parameters needs about a thousand nodes, so they are taken in turn to save memory.
    flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).reshape(-1, 1), curve)
    if not jax.tree.leaves(flat):
        return one(curve)
    return lax.map(one, flat).reshape(shape)
