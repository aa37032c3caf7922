"""The curve H(y) = e⁻ʸ ψ(θy) that defines a Durante–Jaworski copula, and its inverse.

A DJ copula is the limit θ → ∞, where e⁻ʸ drops out and the curve is ψ itself. Probabilities are
handled as cumulative hazards, −log(1 − p), which keep their digits at both ends.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from igjax.generators._dj import DJGenerator
from igjax.generators._dj_terms import Terms
from igjax.special._logspace import logaddexp
from igjax.special._polynomials import tabulate
from igjax.special._roots import refine_root

HUGE = 1e15
"""Stands in for an infinite log: exp(−HUGE) is 0, but sums and products with it are never NaN."""

_TABLE_FROM = 2**16
# In log hazard: from 1 − 4e-18 down to 7e-13.
_TABLE_SPAN = (-28.0, 4.0)


def depth(like: Array) -> float:
    """How far a log must fall for its exponential to vanish beside 1."""
    return 4 - math.log(jnp.finfo(like.dtype).eps)


class Curve(NamedTuple):
    """A point on the curve is located by s = log y; for a DJ copula, by s = log x."""

    generator: DJGenerator
    log_theta: Array | None

    def terms(self, s: Array) -> Terms:
        return self.generator._terms(s if self.log_theta is None else s + self.log_theta)

    def y(self, s: Array) -> Array:
        return jnp.zeros_like(s) if self.log_theta is None else jnp.exp(s)

    def log_slope(self, s: Array, log_value: Array, log_drop: Array) -> Array:
        """log −d/dy [e⁻ʸ f(ηy)] for f = ψ or κ, less the −y that cancels from every ratio."""
        return log_drop if self.log_theta is None else logaddexp(log_value, log_drop - s)

    def invert(self, hazard: Array) -> Array:
        """The s at which −log H equals `hazard`. On a face, one far enough out for the limit."""
        inside = (hazard > 0) & (hazard < HUGE)
        target = jnp.log(jnp.where(inside, hazard, 1))
        fixed, point = lax.stop_gradient((self, target))
        shared = all(leaf.size == 1 for leaf in jax.tree.leaves(self))
        if shared and hazard.size >= _TABLE_FROM:
            scalar = jax.tree.map(jnp.ravel, fixed)
            guess, exact = tabulate(scalar._solve, point, _TABLE_SPAN, pieces=1024)
        else:
            guess, exact = fixed._guess(point, of_kappa=False), jnp.asarray(False)
        root = refine_root(_psi_excess, guess, (self, target), exact=exact)
        return jnp.where(inside, root, jnp.where(hazard > 0, *fixed._faces(hazard)))

    def invert_kappa(self, hazard: Array, hu: Array) -> Array:
        """The s at which −log [e⁻ʸ κ((1 − u) θy)] equals `hazard`, for 0 < hazard < ∞."""
        target = jnp.log(hazard)
        shifted = self if self.log_theta is None else Curve(self.generator, self.log_theta - hu)
        fixed, point = lax.stop_gradient((shifted, target))
        root = refine_root(_kappa_excess, fixed._guess(point, of_kappa=True), (shifted, target))
        return root + hu if self.log_theta is None else root

    def _solve(self, target: Array) -> Array:
        return refine_root(_psi_excess, self._guess(target, of_kappa=False), (self, target))

    def _guess(self, target: Array, of_kappa: bool) -> Array:
        log_x = self.generator._rough_inverse(jnp.exp(target), of_kappa)
        # Each of the two factors alone would need a larger y than both together.
        return log_x if self.log_theta is None else -logaddexp(-target, self.log_theta - log_x)

    def _faces(self, like: Array) -> tuple[Array, Array]:
        """Stand-ins for s = +∞ and s = −∞."""
        log_theta = 0.0 if self.log_theta is None else self.log_theta
        log_theta = jnp.where(log_theta > -HUGE, log_theta, 0)
        far = math.log(jnp.finfo(like.dtype).max) / 2.5 - jnp.maximum(log_theta, 0) / 2
        # Near y = 0 the copula depends on y^ρ and y^(ρ − 1): go just far enough to settle both.
        order = self.generator._landmarks(like).order
        rate = jnp.minimum(jnp.minimum(order, 1), jnp.where(order == 1, 1, abs(order - 1)))
        return far, -(depth(like) + 2 * abs(log_theta)) / rate


def _psi_excess(s: Array, curve: Curve, target: Array) -> Array:
    # The log of the hazard is close to linear in s at both ends, which suits Halley's method.
    return jnp.log(curve.y(s) - curve.terms(s).psi) - target


def _kappa_excess(s: Array, curve: Curve, target: Array) -> Array:
    return jnp.log(curve.y(s) - curve.terms(s).kappa) - target
