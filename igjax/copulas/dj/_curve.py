"""The curve H(y) = e⁻ʸ ψ(θy) that defines a Durante–Jaworski copula, and its inverse.

A DJ copula is the limit θ → ∞, where e⁻ʸ drops out and the curve is ψ itself. Probabilities are
handled as cumulative hazards, −log(1 − p), which keep their digits at both ends.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from igjax._jax import common_shape, loops, tuning, with_shortcut
from igjax._numerics import HUGE, BinadeTable, Derivatives, Scaled, log, solve
from igjax.copulas.dj._generator import DJGenerator
from igjax.copulas.dj._terms import Terms

# The tables cover hazards between these powers of 2, so v runs from 4e-9 to 1 − 2e-28.
_TABLE_SPAN = (-28, 6)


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

    def psi_slope(self, s: Array) -> Scaled:
        terms = self.terms(s)
        return self.slope(s, terms.psi, terms.psi_drop)

    def invert(self, hazard: Array, table: BinadeTable | None = None) -> Array:
        """Return the s at which −log H equals `hazard`, with the help of any `table` of this curve.

        At v = 0 or 1, where s is infinite, return a finite s at which the limits are reached.
        """
        if table is None and not self._repays_a_table(hazard):
            return self._root(hazard, None, None)
        fixed, point, table = lax.stop_gradient((self, hazard, table))
        table = table or fixed.table(point.dtype, with_slope=False)
        return self._root(hazard, table.at(point)[0], table.covers(point))

    def invert_with_slope(self, hazard: Array, table: BinadeTable | None) -> tuple[Array, Scaled]:
        """Return the s of `invert`, and the `slope` of ψ there."""
        if table is None and not self._repays_a_table(hazard):
            s = self.invert(hazard)
            return s, self.psi_slope(s)
        s, log_slope = with_shortcut(Curve._by_search, Curve._by_table)(self, hazard, table)
        return s, Scaled(jnp.asarray(1.0), log_slope)

    def _by_search(self, hazard: Array, table: BinadeTable | None) -> list[Array]:
        return self._with_log_slope(self.invert(hazard, table))

    def _by_table(self, hazard: Array, given: BinadeTable | None) -> list[Array]:
        table = given or self.table(hazard.dtype, with_slope=True)
        exact = table.covers(hazard)
        return loops.cond(
            exact.all(),
            lambda: table.at(hazard),
            lambda: self._with_log_slope(self._root(hazard, table.at(hazard)[0], exact)),
        )

    def _with_log_slope(self, s: Array) -> list[Array]:
        slope = self.psi_slope(s)
        return [s, log(slope.factor) + slope.exponent]

    def _repays_a_table(self, hazard: Array) -> bool:
        """Return whether enough rows share their parameters to make interpolation quicker."""
        shared = all(x.size == 1 for x in jax.tree.leaves(self))
        return shared and hazard.size >= tuning.DJ_TABLE_FROM.here

    def table(self, dtype: DTypeLike, with_slope: bool, fine: bool = False) -> BinadeTable:
        """Tabulate the root, and perhaps the log slope, against the hazard."""
        curve = jax.tree.map(jnp.ravel, self)

        s = curve.solve(jnp.asarray(np.log(BinadeTable.nodes(_TABLE_SPAN, dtype, fine)), dtype))
        values = curve._with_log_slope(s) if with_slope else [s]
        return BinadeTable.through(values, (32, 128)[: len(values)], _TABLE_SPAN, fine)

    def _root(self, hazard: Array, guess: Array | None, exact: Array | None) -> Array:
        """Do the work of `invert`, from a `guess` that is already the root where `exact`."""
        inside = (hazard > 0) & (hazard < HUGE)
        target = log(jnp.where(inside, hazard, 1))
        fixed, point = lax.stop_gradient((self, target))
        guess = fixed._guess(point, of_kappa=False) if guess is None else guess
        # With the faces in the root itself, its derivative shares the generator's terms there.
        guess = jnp.where(inside, guess, jnp.where(hazard > 0, *fixed._faces(hazard)))
        return self._refine(guess, target, False, exact=exact, pinned=~inside)

    def invert_kappa(self, hazard: Array, hu: Array) -> Array:
        """Return the s at which −log [e⁻ʸ κ((1 − u) θy)] equals `hazard`, in (0, ∞)."""
        shifted = self if self.log_theta is None else Curve(self.generator, self.log_theta - hu)
        root = shifted.solve(log(hazard), of_kappa=True)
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

    def _refine(self, guess: Array, target: Array, of_kappa: bool, **flags: Any) -> Array:
        guess = jnp.broadcast_to(guess, common_shape((guess, self, target)))
        excess, expand = partial(_excess, of_kappa), partial(_expand, of_kappa)
        return solve(excess, guess, (self, target), may_fail=True, expand=expand, **flags)

    def _guess(self, target: Array, of_kappa: bool) -> Array:
        if target.size >= tuning.DJ_HEAD_START_FROM and target.dtype == jnp.float64:
            # Iterations in float32 cost a quarter as much, and leave only one to do in float64.
            curve, point = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), (self, target))
            rough = curve.solve(point, of_kappa).astype(target.dtype)
            return jnp.where(jnp.isnan(rough), target, rough)
        log_x = self.generator._rough_inverse(target, of_kappa)
        if self.log_theta is None:
            return log_x
        # Solving for e⁻ʸ or for ψ alone gives too large a y, so the guess is below both. The
        # cubic is within 0.02 of log(1 + e⁻ᵍᵃᵖ), which is exact if both hazards are linear in y.
        by_psi = log_x - self.log_theta
        closeness = jnp.maximum(1 - abs(target - by_psi) / 4.6, 0)
        return jnp.minimum(target, by_psi) - math.log(2) * closeness**3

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


def _expand(of_kappa: bool, curve: Curve, target: Array) -> Derivatives:
    """Give `_excess` with its first two derivatives in s."""
    like = jnp.zeros(common_shape((curve, target)), target.dtype)
    of_generator = curve.generator._hazard(like, of_kappa)

    def derivatives(s: Array) -> tuple[Array, Array, Array]:
        log_x = s if curve.log_theta is None else s + curve.log_theta
        hazard, slope, curvature = (curve.y(s) + part for part in of_generator(log_x))
        rate = slope / hazard
        return log(hazard) - target, rate, curvature / hazard - rate * rate

    return derivatives
