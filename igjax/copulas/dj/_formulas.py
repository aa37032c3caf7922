"""Density, probabilities and quantiles of Durante–Jaworski copulas.

U and V are columns 0 and 1. Let y solve H(y) = 1 − v, and put x = θy and x̃ = (1 − u) x. The code
calls the generator's terms at x "outer", and those at x̃ "inner". Then

    P(U > u, V > v)  = (1 − u) e⁻ʸ ψ(x̃),
    P(V > v | U = u) = e⁻ʸ κ(x̃),
    P(U > u | V = v) = (1 − u) [y ψ(x̃) − x̃ ψ′(x̃)] / [y ψ(x) − x ψ′(x)],
    c(u, v)          = [y κ(x̃) − x̃ κ′(x̃)] / [y ψ(x) − x ψ′(x)].

For a DJ copula, y is 0 and x = ψ⁻¹(1 − v). See Coia, Formulas for the IG and IGL Copula Families,
in the R package igcop.

Arguments and conditional probabilities are cumulative hazards, such as hu = −log(1 − u), with
`HUGE` at u = 1.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from igjax._jax import elementwise
from igjax._numerics import HUGE, BinadeTable, log, logaddexp, solve
from igjax.copulas.dj._curve import Curve, depth
from igjax.copulas.dj._terms import Terms


@elementwise
def log_density(curve: Curve, hu: Array, hv: Array, table: BinadeTable | None = None) -> Array:
    s, bottom = curve.invert_with_slope(hv, table)
    inner = curve.terms(s - hu)
    top = curve.slope(s, inner.kappa, inner.kappa_drop)
    value = log(top.factor / bottom.factor) + (top.exponent - bottom.exponent)
    # A face is evaluated at a finite s, so a limit of 0 or ∞ shows only as a large log density.
    face = (hv >= HUGE) | ((hu >= HUGE) & ((hv == 0) | (curve.log_theta is None)))
    diverges = face & (abs(value) > depth(value) / 2)
    return jnp.where(diverges, jnp.where(value > 0, jnp.inf, -jnp.inf), value)


def _is_sliver(hu: Array, change: Array) -> Array:
    """Mark where u is so small that the trapezoid rule on [0, u] beats a cancelling difference.

    `change` is how much log(−x κ′(x)) changes over that interval.
    """
    limit = float(jnp.finfo(hu.dtype).eps) ** (1 / 3)
    return (hu < limit) & ~(abs(change) > limit)


def _log_mass(terms: Terms, log_weight: Array | float) -> Array:
    """Return log [x (ψ − κ + weight × κ)], with the additive constant of `Terms.log_moment`."""
    log_share = terms.log_kappa - terms.psi_drop.log() + log_weight
    return terms.log_moment + logaddexp(jnp.zeros_like(log_share), log_share)


def _orthant(u_above: bool, v_above: bool, curve: Curve, hu: Array, hv: Array) -> Array:
    def side(hazard: Array) -> Array:
        return jnp.exp(-hazard) if v_above else -jnp.expm1(-hazard)

    s = curve.invert(hv)
    y, inner, outer = curve.y(s), curve.terms(s - hu), curve.terms(s)
    beyond = jnp.exp(-hu) * side(y - inner.log_psi)
    if u_above:
        return beyond
    first, last = side(y - outer.log_kappa), side(y - inner.log_kappa)
    trapezoid = -jnp.expm1(-hu) * (first + last) / 2
    # The trapezoid rule is still accurate for a steep κ if the integrand itself barely changes.
    change = abs(inner.kappa_drop.log() - outer.kappa_drop.log())
    sliver = _is_sliver(hu, jnp.fmin(change, jnp.sqrt(change * abs(last - first) / first)))
    difference = side(hv) - beyond
    if v_above:
        # Where κ is small the difference cancels, so it is computed from the ratio of its terms.
        share = -jnp.expm1(_log_mass(inner, 0.0) - _log_mass(outer, 0.0))
        difference = jnp.where(inner.log_kappa > math.log(0.5), difference, side(hv) * share)
    return jnp.where(sliver, trapezoid, difference)


@functools.cache
def orthant(u_above: bool, v_above: bool) -> Callable[[Curve, Array, Array], Array]:
    """Return the function of (curve, hu, hv) that gives the probability of one quadrant."""
    return elementwise(functools.partial(_orthant, u_above, v_above))


def _pin_ends(hazard: Array, value: Array) -> Array:
    """Return `value`, except at probabilities 0 and 1, which a cdf and its inverse both keep."""
    return jnp.where((hazard > 0) & (hazard < HUGE), value, hazard)


def _away_from_ends(hazard: Array) -> Array:
    """Replace the hazards of 0 and 1 by a placeholder for which a root search converges."""
    return jnp.where((hazard > 0) & (hazard < HUGE), hazard, 1)


@elementwise
def v_given_u(curve: Curve, hu: Array, hv: Array) -> Array:
    s = curve.invert(hv)
    return _pin_ends(hv, curve.y(s) - curve.terms(s - hu).log_kappa)


@elementwise
def v_quantile(curve: Curve, hu: Array, hp: Array) -> Array:
    s = curve.invert_kappa(_away_from_ends(hp), hu)
    return _pin_ends(hp, curve.y(s) - curve.terms(s).log_psi)


class _Section(NamedTuple):
    """The terms of P(U > u | V = v) and of its density, at one argument of the generator."""

    log_slope: Array
    log_mass: Array
    """This equals log x + `log_slope`, up to a term that is the same at x and at x̃."""
    log_kappa_slope: Array
    log_kappa_drop: Array

    @classmethod
    def of(cls, curve: Curve, s: Array, terms: Terms) -> "_Section":
        if curve.log_theta is None:
            log_mass = terms.log_moment
        else:
            log_mass = _log_mass(terms, -logaddexp(jnp.zeros_like(s), -s))
        return cls(
            curve.slope(s, terms.psi, terms.psi_drop).log(),
            log_mass,
            curve.slope(s, terms.kappa, terms.kappa_drop).log(),
            terms.kappa_drop.log(),
        )


def _u_hazard(hu: Array, curve: Curve, s: Array, outer: _Section) -> Array:
    """Return −log P(U > u | V = v)."""
    terms = curve.terms(s - hu)
    inner = _Section.of(curve, s, terms)
    # The two forms are equal. Where κ is small the hazard can be tiny, and the first one cancels.
    hazard = jnp.where(
        terms.log_kappa > math.log(0.5),
        hu + outer.log_slope - inner.log_slope,
        outer.log_mass - inner.log_mass,
    )
    densities = sum(jnp.exp(end.log_kappa_slope - outer.log_slope) for end in (inner, outer))
    trapezoid = -jnp.log1p(jnp.expm1(-hu) * densities / 2)
    sliver = _is_sliver(hu, inner.log_kappa_drop - outer.log_kappa_drop)
    return jnp.where(sliver, trapezoid, jnp.where(hazard < 0, 0, hazard))


@elementwise
def u_given_v(curve: Curve, hu: Array, hv: Array) -> Array:
    s = curve.invert(hv)
    return _pin_ends(hu, _u_hazard(hu, curve, s, _Section.of(curve, s, curve.terms(s))))


def _u_excess(log_hu: Array, curve: Curve, s: Array, outer: _Section, hp: Array) -> Array:
    return jnp.log(_u_hazard(jnp.exp(log_hu), curve, s, outer) / hp)


@elementwise
def u_quantile(curve: Curve, hp: Array, hv: Array) -> Array:
    s = curve.invert(hv)
    args = (curve, s, _Section.of(curve, s, curve.terms(s)), _away_from_ends(hp))
    root = solve(_u_excess, _u_guess(*lax.stop_gradient(args)), args, may_fail=True)
    return _pin_ends(hp, jnp.exp(root))


def _u_guess(curve: Curve, s: Array, outer: _Section, hp: Array) -> Array:
    """Return a starting value for log hu at the conditional quantile p."""
    # Add two estimates: one extends the density at u = 0, and the other solves κ((1 − u) x) = p.
    linear = jnp.log(hp) - jnp.maximum(outer.log_kappa_slope - outer.log_slope, -1)
    log_x = s if curve.log_theta is None else s + curve.log_theta
    hazard_of_p = -jnp.log(-jnp.expm1(-jnp.minimum(hp, 1)))
    gap = log_x - curve.generator._rough_inverse(jnp.log(hazard_of_p), of_kappa=True)
    return jnp.log(jnp.exp(linear) + jnp.maximum(gap, 0))


@elementwise
def psi(curve: Curve, s: Array) -> Array:
    return jnp.exp(curve.terms(s).log_psi)
