"""Fixed quadrature rules on the unit interval, and integrals built on them."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from scipy.special import expit, roots_legendre

from igjax._jax import leading, loops
from igjax._numerics._tails import Tails, from_logit

# If p Q(p) falls more slowly than this power of the tail probability p, the mean is infinite.
_LEAST_DECAY = 1e-4


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1], for an integrand smooth up to both ends.

    At a root x of the Legendre polynomial Pₙ, the node is (1 + x) / 2 and the weight is

        (1 − x²) / (n (Pₙ₋₁(x) − x Pₙ(x)))².
    """
    x = roots_legendre(count)[0]
    # SciPy's outermost weights are a few digits short, and they matter most for a decaying
    # integrand. So the weights are recomputed by the three-term recurrence.
    previous, value = np.ones_like(x), x
    for k in range(2, count + 1):
        previous, value = value, ((2 * k - 1) * x * value - (k - 1) * previous) / k
    return (1 + x) / 2, (1 - x) * (1 + x) / (count * (previous - x * value)) ** 2


@functools.cache
def tanh_sinh(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The tanh-sinh rule on [0, 1], for singularities and boundary layers at the ends.

    It is the trapezoid rule in t after x = 1 / (1 + exp(−π sinh t)) (Takahasi and Mori, 1974). The
    nodes in reverse order give 1 − x without cancellation.
    """
    t, step = np.linspace(-3.15, 3.15, count, retstep=True)
    nodes = expit(np.pi * np.sinh(t))
    return nodes, step * np.pi * np.cosh(t) * nodes * nodes[::-1]


def mean_below(f: Callable[[Array], Array], log_x: Array, log_centre: Array) -> Array:
    """Compute (1/x) ∫₀ˣ f(log t) dt, for an f that changes fastest near `log_centre`.

    The range is split at the centre, with a tanh-sinh rule on each side. Above the centre, the rule
    runs over log(1 + log t − `log_centre`), so x may be any distance away.
    """
    split = jnp.where(log_x < log_centre, log_x, log_centre)
    span = jnp.log1p(log_x - split)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        t, weight = node
        below, past = split + jnp.log(t), jnp.expm1(span * t)
        left = jnp.exp(split - log_x) * f(below)
        right = span * (1 + past) * jnp.exp(split + past - log_x) * f(split + past)
        return total + weight * (left + right), None

    rule = jnp.asarray(np.transpose(tanh_sinh(161)), split.dtype)
    return loops.scan(add, jnp.zeros_like(split), rule)[0]


def mean_nodes(smooth: bool, dtype: DTypeLike = float) -> tuple[np.ndarray, np.ndarray]:
    """Give the logits at which `mean_of_quantiles` evaluates Q, and the weights of that scale."""
    reach = math.asinh(-2 * math.log(np.finfo(dtype).eps) / math.pi)
    t, step = np.linspace(-reach, reach, 257 if smooth else 2049, retstep=True)
    weights = step * math.pi * np.cosh(t)
    weights[[0, -1]] /= 2
    return math.pi * np.sinh(t), weights


def mean_of_quantiles(quantile: Callable[[Tails], Array], like: Array, smooth: bool) -> Array:
    """Integrate Q(p) over (0, 1), by the trapezoid rule in t, where logit p = π sinh t.

    Beyond the last nodes each tail is continued as a power of p. That completes a heavy tail's
    share of the mean, and shows when the mean is infinite. Unless Q is `smooth`, it may have kinks.
    """
    odds, weights = mean_nodes(smooth, like.dtype)
    nodes = len(odds)
    outer = leading([0, nodes - 1, 1, nodes - 2], like)

    def add(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        p = from_logit(node[1] + jnp.zeros_like(like))
        height = quantile(p) * p.lower * p.upper
        return (
            sums[0] + node[2] * height,
            jnp.where(outer == node[0], height[None], sums[1]),
        ), None

    rule = jnp.asarray(np.column_stack([np.arange(nodes), odds, weights]), like.dtype)
    zeros = jnp.zeros_like(like), jnp.zeros((4, *like.shape), like.dtype)
    total, heights = loops.scan(add, zeros, rule)[0]
    last, before = heights[:2], heights[2:]
    heavy = abs(last) > jnp.finfo(like.dtype).eps * abs(total[None])
    heavy &= before != 0
    ratio = jnp.where(heavy, before, 2) / jnp.where(heavy, last, 1)
    decay = jnp.log(abs(ratio)) / float(odds[1] - odds[0])
    rest = jnp.where(
        decay > _LEAST_DECAY, last / decay, lax.stop_gradient(jnp.sign(last) * jnp.inf)
    )
    return total + jnp.where(heavy, rest, 0).sum(0)


def mean_of_steps(
    survival: Callable[[Array], Array], least: Array, points: Array, widths: Array
) -> Array:
    """Add to the least value the area under a survival function that is a staircase.

    `points` has a value on each step along its first axis, and `widths` has the steps' lengths.
    """

    def add(total: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        return total + step[1] * survival(step[0] + jnp.zeros_like(least)), None

    return loops.scan(add, least, (points, widths))[0]


@functools.cache
def steep_rule() -> tuple[np.ndarray, np.ndarray]:
    """The tanh-sinh rule, without the nodes that would round onto an end of the interval."""
    nodes, weights = tanh_sinh(33)
    kept = np.minimum(nodes, nodes[::-1]) > 1e-9
    return nodes[kept], weights[kept] / weights[kept].sum()
