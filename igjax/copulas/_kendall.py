"""Kendall's distribution function of any pair, as an integral along a level curve.

Let v(u) solve C(u, v) = w, and let h₁ and h₂ be the derivatives of C in u and in v. Then

    P(C(U, V) ≤ w) = w + ∫ h₁(u, v(u)) du,   P(C(U, V) > w) = ∫ (1 − h₁(u, v(u))) du,

over w < u < 1 (Genest and Rivest, 2001, Statistics and Probability Letters 53, 391–399). Each
integrand is positive, so both tails keep their digits.

Under strong dependence the curve turns a sharp corner on the diagonal. So it is followed in
δ = logit u − logit v, with a tanh-sinh rule on each side of δ = 0. With a = u (1 − u) and
b = v (1 − v), a step along it is du = a h₂ b / (h₁ a + h₂ b) dδ.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import loops
from igjax._numerics import Tails, from_logit, least_tail, log1mexp, logit, solve, tanh_sinh

_NODES_A_SIDE = 81


def pair_kendall(copula: Any, w: Tails) -> Tails:
    """Compute P(C(U, V) ≤ w), for a level strictly between 0 and 1."""
    least, still = least_tail(w.lower.dtype), lax.stop_gradient(w)
    log_w, log_rest = still.logs()
    # The smaller of u and v lies between w and (1 + w) / 2. The slack allows for rounding.
    ends = log_w - log_rest - 1e-3, jnp.log1p(still.lower) - log_rest + 1e-3

    def excess(z: Array, copula: Any, gap: Array, w: Tails) -> tuple[Array, Array]:
        point = _point(z, gap)
        below = copula._orthant(point, (False, False))
        beyond = point.upper.sum(-1) - copula._orthant(point, (True, True))
        small = w.lower < 0.5
        tail = jnp.maximum(jnp.where(small, below, beyond), least)
        value = jnp.where(small, 1, -1) * jnp.log(tail / jnp.where(small, *w))
        return value, sum(_slopes(copula, point)[1:]) / tail

    def add(state: tuple[Array, Tails], node: Array) -> tuple[tuple[Array, Tails], None]:
        (guess, sums), (s, weight, side) = state, node
        log_complement = log1mexp(jnp.minimum(s * log_w, -least))
        gap = side * (s * log_w - log_complement - logit(still))
        z = solve(excess, guess, (copula, gap, w), *ends, method="newton", has_slope=True)
        point = _point(z, gap)
        h, by_u, by_v = _slopes(copula, point)
        share = by_v / jnp.maximum(by_u + by_v, least**0.5 * jnp.minimum(*still))
        step = (
            -weight * log_w * jnp.exp(-log_complement) * point.lower[..., 0] * point.upper[..., 0]
        )
        sums = Tails(sums.lower + h.lower * share * step, sums.upper + h.upper * share * step)
        return (lax.stop_gradient(z), sums), None

    # The nodes are in the order of δ, so that each root starts the search for the next.
    half = np.column_stack([*tanh_sinh(_NODES_A_SIDE), np.ones(_NODES_A_SIDE)])
    rule = jnp.asarray(np.concatenate([half, half[::-1] * [1, 1, -1]]), w.lower.dtype)
    start = logit(still), Tails(w.lower, jnp.zeros_like(w.upper))
    lower, upper = loops.scan(add, start, rule)[0][1]
    return Tails.of(lower).where(lower < upper, Tails.of(upper).flip())


def _point(z: Array, gap: Array) -> Tails:
    """Give the point at δ = `gap` whose smaller coordinate has the logit z."""
    odds = jnp.stack([z + jnp.maximum(gap, 0), z + jnp.maximum(-gap, 0)], -1)
    return from_logit(odds).above_underflow()


def _slopes(copula: Any, point: Tails) -> tuple[Tails, Array, Array]:
    """Give h₁, and the derivatives of C in the logits of u and v."""
    first, second = (copula._rosenblatt(point, (j,), (1 - j,)).column(0) for j in (0, 1))
    scales = point.lower * point.upper
    return first, first.lower * scales[..., 0], second.lower * scales[..., 1]
