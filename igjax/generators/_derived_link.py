"""The link between any two generators, by solving ψ_parent(h(t)) = ψ_child(t) as power series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit, gammaln

from igjax._parameters import is_traced
from igjax.generators._archimedean import ArchimedeanGenerator
from igjax.generators._links import Link
from igjax.special._arrays import in_float64, leading, promote
from igjax.special._autodiff import elementwise
from igjax.special._logspace import HUGE, Tails
from igjax.special._wide import Wide
from igjax.special._wide_polynomials import Polynomial

MOST_DERIVED = 20
"""Columns below such a link. Its series subtract, and lose digits as the order grows."""


class DerivedLink(Link):
    def expand(self, order: int, log_t: Array) -> tuple[Array, Array, Array, Array]:
        """h, its slope, a rate, and in [k, j] the k-th Taylor coefficient of the j-th power of h.

        The series is in units of 1 / rate, with slope 1. Then no coefficient of h is above 1.
        """
        log_h, below, above = _derivatives(self, order, log_t)
        log_slope, k = below[0] - above[0], leading(np.arange(1, order + 1), log_t)
        factorials = leading(gammaln(np.arange(2, order + 2)), log_t)
        below, above = (logs - logs[:1] - factorials for logs in (below, above))
        log_rate = lax.stop_gradient(below[1:] / (k[1:] - 1)).max(0, initial=-HUGE)
        log_rate = jnp.where(log_rate < -HUGE / 1e3, 0, log_rate)
        child = jnp.exp(below - (k - 1) * log_rate[None])
        parent = jnp.exp(above + (k - 1) * (log_slope - log_rate)[None])
        return log_h, log_slope, log_rate, _powers(child, parent)

    def _carry(self, polynomial: Polynomial, log_t: Array) -> tuple[Array, Polynomial]:
        low, high = polynomial.low, polynomial.high
        log_h, log_slope, log_rate, powers = self.expand(high, log_t)
        factorials = leading(gammaln(np.arange(1, high + 2)), log_t)
        powers = jnp.where(_wrong_signs(powers).any(0)[None, None], jnp.nan, powers)
        matrix = Wide.of(powers).times_exp(factorials[:, None] - factorials[None])
        k = leading(np.arange(high + 1), log_t)
        matrix = matrix.only((k[None] <= k[:, None]) & ((k[None] > 0) | (k[:, None] == 0)))
        matrix = matrix.at((slice(low, None), slice(min(low, 1), None)))
        return log_h, polynomial.stretch(log_rate).through(matrix).stretch(log_slope - log_rate)


def _derivatives(link: Link, order: int, log_t: Array) -> Any:
    """h, and the logs of both generators' derivatives from the first on."""

    def derivatives(link: Link, log_t: Array) -> Any:
        log_h = link.up(log_t)[0]
        pairs = ((link.child, log_t), (link.parent, log_h))
        return log_h, *(jnp.maximum(g._log_derivatives(order, x)[1:], -HUGE) for g, x in pairs)

    return elementwise(derivatives)(link, log_t)


def _powers(child: Array, parent: Array) -> Array:
    """Solve parent(h(x)) = child(x), for series with no constant and a first coefficient of 1."""
    order, zero = len(child), jnp.zeros_like(child[:1])
    degrees = leading(np.arange(1, order + 1), child[0])

    def step(state: tuple[Array, Array], goal: tuple[Array, Array]) -> tuple[Any, Array]:
        h, earlier = state
        higher = jnp.sum(h[:, None] * earlier[:, 1:-1], 0)
        first = (goal[1] - jnp.sum(parent[1:] * higher, 0))[None]
        row = jnp.concatenate([zero, first, higher])[None]
        return (jnp.where(degrees == goal[0], first, h), jnp.concatenate([row, earlier[:-1]])), row

    empty = jnp.zeros((order, order + 1, *child.shape[1:]), child.dtype)
    rows = lax.scan(step, (jnp.zeros_like(child), empty), (degrees.ravel(), child))[1]
    return jnp.concatenate([empty[:1].at[0, 0].set(1), rows[:, 0]])


def _wrong_signs(powers: Array) -> Array:
    """For each order from 0, where h is not a Bernstein function by more than rounding."""
    return ~(powers[:, 1] > -(float(jnp.finfo(powers.dtype).eps) ** 0.4))


def wrong_order(parent: ArchimedeanGenerator, child: ArchimedeanGenerator, order: int) -> int:
    """The first derivative of h up to `order` that has the wrong sign, or 0 if none is found."""
    if is_traced((parent, child)):
        return 0
    with in_float64():
        wrong = _examine(DerivedLink(child, parent, "powers"), order)
    return 0 if is_traced(wrong) else int(np.argmax(np.asarray(wrong)))


@jax.jit(static_argnums=1)
def _examine(link: DerivedLink, order: int) -> Array:
    link, like = promote((link, jnp.asarray(0.0)))
    link = jax.tree.map(lambda leaf: leaf[None], link)
    odds = np.linspace(-18, 18, 145)
    log_t = link.child._log_inverse(Tails(leading(expit(odds), like), leading(expit(-odds), like)))
    return _wrong_signs(link.expand(order, log_t)[3]).reshape(order + 1, -1).any(1)
