"""The curve H(y) = e⁻ʸ ψ(θy) that defines a Durante–Jaworski copula, and its inverse.

A DJ copula is the limit θ → ∞, where e⁻ʸ drops out and the curve is ψ itself. Probabilities are
handled as cumulative hazards, −log(1 − p), which keep their digits at both ends.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from igjax._jax import common_shape, loops, tuning
from igjax._numerics import HUGE, Scaled, log, logaddexp, solve, tabulate
from igjax.copulas.dj._generator import DJGenerator
from igjax.copulas.dj._terms import Terms

# The tables cover these values of log(−log(1 − v)), so v runs from about 7e-13 to 1 − 2e-24.
_TABLE_SPAN = (-28.0, 4.0)


def depth(like: Array) -> float:
    """Return a d for which e⁻ᵈ is negligible beside 1 in the dtype of `like`."""
    return 4 - math.log(jnp.finfo(like.dtype).eps)


def negligible(like: Array) -> float:
    """Return a θ that acts like 0, but for which 1 / θ² does not overflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


class Curve(NamedTuple):
    """The curve H, as a function of s = log y.

    For a DJ copula `log_theta` is None. Then s = log x, and y counts as 0.
    """

    generator: DJGenerator
    log_theta: Array | None

    def terms(self, s: Array) -> Terms:
        """Evaluate the generator at x = θy."""
        return self.generator._terms(s if self.log_theta is None else s + self.log_theta)

    def y(self, s: Array) -> Array:
        return jnp.zeros_like(s) if self.log_theta is None else jnp.exp(s)

    def slope(self, s: Array, value: Scaled, drop: Scaled) -> Scaled:
        """Return y f(x) − x f′(x) for f = ψ or κ, given f as `value` and −x f′ as `drop`.

        This is −d/ds [e⁻ʸ f(x)] without the factor e⁻ʸ, which cancels from every ratio.
        """
        return drop if self.log_theta is None else value.shift(s).plus(drop)

    def invert(self, hazard: Array) -> Array:
        """Return the s at which −log H equals `hazard`.

        At v = 0 or 1, where s is infinite, return a finite s at which the limits are reached.
        """
        inside = (hazard > 0) & (hazard < HUGE)
        target = jnp.log(jnp.where(inside, hazard, 1))
        fixed, point = lax.stop_gradient((self, target))
        if self._repays_a_table(hazard):
            scalar = jax.tree.map(jnp.ravel, fixed)
            guess, exact = tabulate(scalar.solve, point, _TABLE_SPAN, pieces=1024)
        else:
            guess, exact = fixed._guess(point, of_kappa=False), None
        root = self._refine(guess, target, False, exact)
        return jnp.where(inside, root, jnp.where(hazard > 0, *fixed._faces(hazard)))

    def invert_with_slope(self, hazard: Array) -> tuple[Array, Scaled]:
        """Return the s of `invert`, and the `slope` of ψ there."""

        def with_slope(curve: Curve, s: Array) -> tuple[Array, Scaled]:
            terms = curve.terms(s)
            return s, curve.slope(s, terms.psi, terms.psi_drop)

        def in_logs(curve: Curve, s: Array) -> tuple[Array, Array]:
            return s, with_slope(curve, s)[1].log()

        if not self._repays_a_table(hazard):
            return with_slope(self, self.invert(hazard))
        # Derivatives are taken through the tables, which is cheaper than an implicit derivative for
        # each row.
        inside, scalar = (hazard > 0) & (hazard < HUGE), jax.tree.map(jnp.ravel, self)
        target = log(jnp.where(inside, hazard, 1))
        found, exact = tabulate(
            lambda t: in_logs(scalar, scalar.solve(t)), target, _TABLE_SPAN, 1024, (32, 1024)
        )

        def iterate() -> tuple[Array, Array]:
            root = self._refine(found[0], target, False, exact)
            faces = lax.stop_gradient(self)._faces(hazard)
            return in_logs(self, jnp.where(inside, root, jnp.where(hazard > 0, *faces)))

        s, log_slope = loops.cond((exact & inside).all(), lambda: found, iterate)
        return s, Scaled(jnp.asarray(1.0), log_slope)

    def _repays_a_table(self, hazard: Array) -> bool:
        """Return whether enough rows share their parameters to make interpolation quicker."""
        return hazard.size >= tuning.DJ_HEAD_START_FROM and all(
            x.size == 1 for x in jax.tree.leaves(self)
        )

    def invert_kappa(self, hazard: Array, hu: Array) -> Array:
        """Return the s at which −log [e⁻ʸ κ((1 − u) θy)] equals `hazard`, in (0, ∞)."""
        shifted = self if self.log_theta is None else Curve(self.generator, self.log_theta - hu)
        root = shifted.solve(jnp.log(hazard), of_kappa=True)
        return root + hu if self.log_theta is None else root

    def solve(self, target: Array, of_kappa: bool = False) -> Array:
        """Return the s at which log(−log H) equals `target`. With `of_kappa`, κ replaces ψ."""
        fixed, point = lax.stop_gradient((self, target))
        guess = fixed._guess(point, of_kappa)
        return self._refine(guess, target, of_kappa)

    def near_root(self, target: Array, of_kappa: bool) -> Array:
        """Approximate `solve`. A generator's own estimate spares compiling a root search."""
        if type(self.generator)._rough_inverse is DJGenerator._rough_inverse:
            return self.solve(target, of_kappa)
        return self._guess(target, of_kappa)

    def _refine(
        self, guess: Array, target: Array, of_kappa: bool, exact: Array | None = None
    ) -> Array:
        guess = jnp.broadcast_to(guess, common_shape((guess, self, target)))
        return solve(partial(_excess, of_kappa), guess, (self, target), may_fail=True, exact=exact)

    def _guess(self, target: Array, of_kappa: bool) -> Array:
        if target.size >= tuning.DJ_HEAD_START_FROM and target.dtype == jnp.float64:
            # Iterations in float32 cost a quarter as much, and leave only one to do in float64.
            curve, point = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (self, target))
            rough = curve.solve(point, of_kappa).astype(target.dtype)
            return jnp.where(jnp.isnan(rough), target, rough)
        log_x = self.generator._rough_inverse(jnp.exp(target), of_kappa)
        # Solving for e⁻ʸ or for ψ alone gives too large a y, so the guess is below both.
        return log_x if self.log_theta is None else -logaddexp(-target, self.log_theta - log_x)

    def _faces(self, like: Array) -> tuple[Array, Array]:
        """Return finite values of s that stand for +∞ (v = 1) and −∞ (v = 0)."""
        log_theta = jnp.zeros((), like.dtype) if self.log_theta is None else self.log_theta
        independent = log_theta < math.log(2 * negligible(like))
        log_theta = jnp.where(independent, 0, log_theta)
        far = jnp.where(independent, 5, math.log(jnp.finfo(like.dtype).max) / 2.5 - log_theta / 2)
        # Near y = 0 the formulas contain y^ρ and y^(ρ − 1). Go just far enough for both to reach
        # their limits.
        order = self.generator._landmarks(like).order
        rate = jnp.minimum(jnp.minimum(order, 1), jnp.where(order == 1, 1, abs(order - 1)))
        return far, -(depth(like) + 2 * abs(log_theta)) / rate


def _excess(of_kappa: bool, s: Array, curve: Curve, target: Array) -> Array:
    # The log of the hazard is close to linear in s at both ends, which suits Halley's method.
    terms = curve.terms(s)
    return jnp.log(curve.y(s) - (terms.log_kappa if of_kappa else terms.log_psi)) - target
