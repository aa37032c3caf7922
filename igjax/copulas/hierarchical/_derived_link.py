"""The link between any two generators, by solving ψ_parent(h(t)) = ψ_child(t) as power series.

The tree is a copula if the derivatives of h alternate in sign, with h′ ≥ 0 (McNeil, 2008). The
signs are checked numerically, up to the number of columns below the link.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit, gammaln

from igjax._jax import elementwise, in_float64, is_traced, leading, loops, promote
from igjax._numerics import HUGE, Scaled, Tails
from igjax._programs import Program
from igjax.copulas.archimedean import ArchimedeanGenerator
from igjax.copulas.hierarchical._links import Link, Local
from igjax.copulas.hierarchical.polynomials import coefficient, times_exp, zero_unless

MOST_DERIVED = 20
"""The most columns below such a link. Its series cancel, and lose digits as the order grows."""


class DerivedLink(Link):
    """A link with no closed form, whose derivatives come from those of its two generators."""

    def expand(self, at: Local, order: int) -> tuple[Array, Array]:
        """Return a log rate, and a table of the Taylor coefficients of the powers of h.

        Entry [k, j] is the size of the k-th coefficient of (h − h(t))ʲ. The step is measured in
        units of 1 / rate and h is scaled to slope 1, so no coefficient of h exceeds 1 and none
        overflows.
        """

        def derivatives(generator: ArchimedeanGenerator, log_x: Array) -> Array:
            return jnp.maximum(generator._log_derivatives(order, log_x)[1:], -HUGE)

        log_t, log_slope = at.log_t, at.log_slope
        below = elementwise(derivatives)(self.child, log_t)
        above = elementwise(derivatives)(self.parent, jnp.where(at.log_h > -HUGE, at.log_h, 0))
        k = leading(np.arange(1, order + 1), log_t)
        factorials = leading(gammaln(np.arange(2, order + 2)), log_t)
        below, above = (logs - logs[:1] - factorials for logs in (below, above))
        log_rate = lax.stop_gradient(below[1:] / (k[1:] - 1)).max(0, initial=-HUGE)
        log_rate = jnp.where(log_rate < -HUGE / 1e3, 0, log_rate)
        child = jnp.exp(below - (k - 1) * log_rate[None])
        parent = jnp.exp(above + (k - 1) * (log_slope - log_rate)[None])
        return log_rate, _powers(child, parent)

    def _bell(self, at: Local, high: int, last: int, table: Scaled | None) -> tuple[Local, Scaled]:
        log_rate, powers = self.expand(at, high)
        wrong = _wrong_signs(powers).any(0) & (at.log_h > -HUGE)
        powers = jnp.where(wrong[None, None], jnp.nan, powers)
        k = leading(np.arange(high + 1), at.log_t)
        factorials = leading(gammaln(np.arange(1, high + 2)), at.log_t)
        bell = times_exp(coefficient(powers), factorials[:, None] - factorials[None])
        present = (k[None] <= k[:, None]) & ((k[None] > 0) | (k[:, None] == 0))
        return at._replace(log_rate=log_rate), zero_unless(bell, present)


def _powers(child: Array, parent: Array) -> Array:
    """Solve parent(h(x)) = child(x) one degree at a time, and tabulate the powers of h.

    Both series have no constant term and a first coefficient of 1.
    """
    order, zero = len(child), jnp.zeros_like(child[:1])
    degrees = leading(np.arange(1, order + 1), child[0])

    def step(
        state: tuple[Array, Array], goal: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        h, earlier = state
        higher = jnp.sum(h[:, None] * earlier[:, 1:-1], 0)
        first = (goal[1] - jnp.sum(parent[1:] * higher, 0))[None]
        row = jnp.concatenate([zero, first, higher])[None]
        return (jnp.where(degrees == goal[0], first, h), jnp.concatenate([row, earlier[:-1]])), row

    empty = jnp.zeros((order, order + 1, *child.shape[1:]), child.dtype)
    rows = loops.scan(step, (jnp.zeros_like(child), empty), (degrees.ravel(), child))[1]
    return jnp.concatenate([empty[:1].at[0, 0].set(1), rows[:, 0]])


def _wrong_signs(powers: Array) -> Array:
    """Mark the orders, from 0, at which h's derivative has the wrong sign beyond rounding."""
    return ~(powers[:, 1] > -(float(jnp.finfo(powers.dtype).eps) ** 0.4))


def wrong_order(parent: ArchimedeanGenerator, child: ArchimedeanGenerator, order: int) -> int:
    """Return the first order, up to `order`, at which h's derivative has the wrong sign, or 0."""
    if is_traced((parent, child)):
        return 0
    with in_float64():
        wrong = _examine(DerivedLink(child, parent), order=order)
    return 0 if is_traced(wrong) else int(np.argmax(np.asarray(wrong)))


@Program
def _examine(link: DerivedLink, *, order: int) -> Array:
    link, like = promote((link, jnp.asarray(0.0)))
    link = jax.tree.map(lambda leaf: leaf[None], link)
    odds = np.append(
        -np.geomspace(0.97 * -np.log(jnp.finfo(like.dtype).tiny), 19, 24), np.linspace(-18, 18, 145)
    )
    log_t = link.child._log_inverse(Tails(leading(expit(odds), like), leading(expit(-odds), like)))
    powers = link.expand(link.up(log_t), order)[1]
    # In the far lower tail a formula may overflow, and that does not count as a wrong sign.
    wrong = _wrong_signs(powers) & (jnp.isfinite(powers[:, 1]) | (leading(odds, like) >= -18)[None])
    return wrong.reshape(order + 1, -1).any(1)
