"""The density and probabilities of an extreme-value pair.

With x = −log u and y = −log v, the copula is exp(−ℓ(x, y)), where ℓ = (x + y) A(y / (x + y)). The
derivatives ℓₓ and ℓᵧ depend only on r = log(x / y), and ℓ = x ℓₓ + y ℓᵧ. With g = dℓₓ/dr,

    P(V ≤ v | U = u) = ℓₓ exp(x − ℓ),   c(u, v) = (ℓₓ ℓᵧ + g / y) exp(x + y − ℓ).

Gudendorf and Segers (2010), Extreme-value copulas, in Copula Theory and Its Applications.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from igjax._numerics import (
    Tails,
    bounded_exp,
    expm1,
    log1p_product,
    log_of_positive,
    logaddexp,
    solve,
)

# On a face, log x stands at plus or minus this. A log density of half its size is infinite.
_FACE = 1e9


class Slope(NamedTuple):
    """One derivative of ℓ, which lies between 0 and 1."""

    log: Array
    rest: Array
    """1 minus the derivative."""


class Terms(NamedTuple):
    """All that a family supplies, as functions of r."""

    by_x: Slope
    by_y: Slope
    weight: Array
    log_g: Array
    """g is `weight` × exp(`log_g`). A weight that is 0 at independence keeps its derivative."""

    def swapped(self, r: Array) -> "Terms":
        """Give the terms at −r of the copula with its columns swapped."""
        return Terms(self.by_y, self.by_x, self.weight, self.log_g + r)


def log_exponent(u: Tails) -> Array:
    """Give log(−log u)."""
    return jnp.where(u.lower == 0, _FACE, jnp.where(u.upper == 0, -_FACE, u.log_hazard()))


def _deficit(terms: Terms, log_x: Array, log_y: Array) -> Array:
    """Give x + y − ℓ."""
    return bounded_exp(log_x) * terms.by_x.rest + bounded_exp(log_y) * terms.by_y.rest


def _excess(terms: Terms, log_x: Array, log_y: Array) -> Array:
    """Give ℓ − x."""
    return jnp.maximum(
        bounded_exp(log_y + terms.by_y.log) - bounded_exp(log_x) * terms.by_x.rest, 0
    )


def log_density(family: Any, log_x: Array, log_y: Array) -> Array:
    terms = family._terms(log_x - log_y)
    both = terms.by_x.log + terms.by_y.log
    bracket = both + log1p_product(terms.weight, terms.log_g - log_y - both)[0]
    value = _deficit(terms, log_x, log_y) + bracket
    diverges = (jnp.maximum(abs(log_x), abs(log_y)) == _FACE) & (abs(value) > 1e3)
    return jnp.where(diverges, jnp.where(value > 0, jnp.inf, -jnp.inf), value)


def orthant(above: tuple[bool, ...], family: Any, log_x: Array, log_y: Array) -> Array:
    """Give the probability of one quadrant, from terms that do not cancel."""
    terms, x, y = family._terms(log_x - log_y), bounded_exp(log_x), bounded_exp(log_y)
    if above[0] != above[1]:
        if above[0]:
            terms, log_x, log_y = terms.swapped(log_x - log_y), log_y, log_x
        return -jnp.exp(-bounded_exp(log_x)) * expm1(-_excess(terms, log_x, log_y))
    below = jnp.exp(-bounded_exp(log_x + terms.by_x.log) - bounded_exp(log_y + terms.by_y.log))
    if not above[0]:
        return below
    return expm1(-x) * expm1(-y) - below * expm1(-_deficit(terms, log_x, log_y))


def _facing(given: int, family: Any, r: Array) -> Terms:
    """Give the terms with the given column in the place of x."""
    terms: Terms = family._terms(-r if given else r)
    return terms.swapped(-r) if given else terms


def hazard(given: int, family: Any, log_x: Array, log_y: Array) -> Array:
    """Give minus the log cdf of the column with log y, given the other with log x."""
    terms = _facing(given, family, log_x - log_y)
    return _excess(terms, log_x, log_y) - terms.by_x.log


def inverse_hazard(given: int, family: Any, log_x: Array, goal: Array) -> Array:
    """Find the log y at which the log of `hazard` is `goal`."""

    def excess(log_y: Array, family: Any, log_x: Array, goal: Array) -> tuple[Array, Array]:
        terms = _facing(given, family, log_x - log_y)
        found = _excess(terms, log_x, log_y) - terms.by_x.log
        slope = bounded_exp(log_y + terms.by_y.log) + terms.weight * bounded_exp(
            terms.log_g - terms.by_x.log
        )
        return log_of_positive(found) - goal, slope / found

    # The root is near `goal` under independence, and near log x under strong dependence. Since the
    # hazard is at least y − x, it is below the log of their sum.
    strength = lax.stop_gradient(family)._terms(jnp.zeros_like(log_x))
    share = strength.by_x.rest + strength.by_y.rest
    guess, most = share * log_x + (1 - share) * goal, logaddexp(log_x, goal) + 1e-3
    return solve(excess, guess, (family, log_x, goal), upper=most, method="newton", has_slope=True)
