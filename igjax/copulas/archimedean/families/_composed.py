"""What the BB families share: each generator is Clayton's or Joe's after an inner function h.

By Faà di Bruno's formula, with y = h(x) and Dⱼ the size of the outer function's j-th derivative,

    |ψ⁽ᵏ⁾(x)| = h′(x)ᵏ [Dₖ(y) + w Σ bᵢ rⁱ Dₖ₋ᵢ(y)],   over 0 < i < k.

The bᵢ are a row of a `triangle`, so nothing cancels. The weight w is 0 where h is linear.
"""

import itertools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from igjax._jax import any_column, elementwise, leading
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    expm1,
    exprel,
    log,
    log1p,
    log1p_product,
    log_failure,
    log_of_positive,
    log_softplus,
    log_sum,
    softplus,
)
from igjax.copulas.archimedean import Archimedean, ArchimedeanGenerator, Order
from igjax.copulas.archimedean.families._triangle import triangle
from igjax.core import Advice, FitHints, checked


class TwoParameterGenerator(ArchimedeanGenerator):
    theta: Any
    delta: Any

    def _outer(self) -> ArchimedeanGenerator:
        raise NotImplementedError

    def _pair_log_density(self, u: Tails, v: Tails) -> Array:
        """Give a pair's log density, at a point inside the square."""
        raise NotImplementedError

    def _log_density(self, u: Tails) -> Array | None:
        if u.lower.shape[-1] > 2:
            return None
        inside = u.off_faces()
        value = elementwise(type(self)._pair_log_density)(self, inside.column(0), inside.column(1))
        vanishes = jax.tree.map(lambda leaf: leaf[..., None], self)._vanishes(u)
        return jnp.where(any_column(vanishes), -jnp.inf, value)


class Composed(TwoParameterGenerator):
    def _weight(self) -> Array:
        raise NotImplementedError

    def _rule(self, n: Array, i: Array) -> tuple[Array, Array]:
        """Give the recurrence of the bᵢ, as `triangle` takes it."""
        raise NotImplementedError

    def _inner(self, log_x: Array) -> tuple[Array, Array, Array]:
        """Give the logs of h(x), h′(x) and r."""
        raise NotImplementedError

    def _inner_step(self, log_s: Array, log_x: Array) -> tuple[Array, Array, Array]:
        """Give the logs of h(s), of h(s + x) − h(s), and of h′(s) / h′(s + x)."""
        raise NotImplementedError

    def _orders(self, first: int, last: int, like: Array) -> Order:
        k = super()._orders(first, last, like).k
        return Order(k, triangle(self._rule, first - 1, last - 1, like), last)

    def _log_psi(self, log_x: Array) -> Array:
        return self._outer()._log_psi(self._inner(log_x)[0])

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        (log_y, log_slope, log_r), outer = self._inner(log_x), self._outer()
        if order.top == 1:
            return log_slope + outer._log_derivative(outer._order(1, log_y), log_y)
        every = jax.vmap(outer._log_derivative, (0, None))(
            outer._orders(1, order.top, log_y), log_y
        )
        falling = every[jnp.maximum(order.k.astype(jnp.int32) - 1 - np.arange(order.top), 0)]
        powers = leading(np.arange(1, order.top), log_y) * log_r[None]
        is_term = order.coefficients > -HUGE / 2
        terms = order.coefficients + jnp.where(is_term, powers + falling[1:] - falling[:1], 0)
        return order.k * log_slope + falling[0] + log1p_product(self._weight(), log_sum(terms))[0]

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        if order.top > 1:
            return super()._hazard(order, log_s, log_x)
        (log_y, log_rise, fall), outer = self._inner_step(log_s, log_x), self._outer()
        return outer._hazard(outer._order(1, log_y), log_y, log_rise) + fall


class OuterPower(Composed):
    """The inner function is x^(1/δ), as in Gumbel's generator."""

    def _weight(self) -> Array:
        return self.delta - 1

    def _rule(self, n: Array, i: Array) -> tuple[Array, Array]:
        return jnp.ones_like(i), jnp.where(i == 1, n, n * (self.delta[None] - 1) + i - 1)

    def _inner(self, log_x: Array) -> tuple[Array, Array, Array]:
        log_y = log_x / self.delta
        return log_y, (1 - self.delta) * log_y - log(self.delta), -log_y

    def _inner_step(self, log_s: Array, log_x: Array) -> tuple[Array, Array, Array]:
        step, log_y = softplus(log_x - log_s) / self.delta, log_s / self.delta
        log_share = jnp.maximum(log_of_positive(-expm1(-step)), -HUGE)
        log_total = jnp.maximum(log_s, log_x) / self.delta + (
            step - jnp.maximum(log_x - log_s, 0) / self.delta
        )
        return log_y, log_total + log_share, (self.delta - 1) * step

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        log_y, log_slope, _ = self._inner(log_x)
        return self._outer()._log_slope(u, log_y) + log_slope

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        # The hazard has two terms. Each alone gives a step in log y, and the shorter is used.
        log_y, outer = log_s / self.delta, self._outer()
        by_outer = log_softplus(outer._rough_step(order, log_y, log_hazard) - log_y)
        by_power = log_hazard - log(jnp.maximum(order.k * (self.delta - 1), 1e-30))
        log_step = jnp.minimum(by_outer, by_power) + log(self.delta)
        return log_s + bounded_exp(log_step) + log_failure(log_step)

    def _pair_terms(self, first: Array, second: Array) -> tuple[Array, Array]:
        """From log y₁ and log y₂, give log Y and (δ − 1) log(y₁y₂ / Y²), for Y^δ = y₁^δ + y₂^δ."""
        high, gap = (
            jnp.where(first > second, first, second),
            jnp.where(first > second, second - first, first - second),
        )
        growth = log1p(jnp.exp(self.delta * gap)) / self.delta
        return high + growth, (self.delta - 1) * (gap - 2 * growth)


class JoeInverse(NamedTuple):
    """Joe's t = −log(1 − e^(−θa)) at a = −log(1 − u). Since t can underflow, it is also m e^−k."""

    a: Array
    t: Array
    m: Array
    k: Array

    @classmethod
    def of(cls, theta: Array, u: Tails) -> Self:
        a = -u.logs()[1]
        t, far = -Tails.from_hazard(theta * a).logs()[0], theta * a > 40
        return cls(a, t, jnp.where(far, 1, t), jnp.where(far, theta * a, 0))

    @property
    def log_t(self) -> Array:
        return log(self.m) - self.k


def joe_density_terms(
    theta: Array, m: Array | float, k: Array, factor: Array | float, extra: Array | float
) -> Array:
    """Give log [θ² eᵗ (D₂ + (factor − 1 + extra / t) D₁)] at t = m e^−k, for Joe's ψ."""
    t, weight = m * bounded_exp(-k), (theta - 1) / theta
    ratio = exprel(-t)
    inner = factor * t + extra + weight * jnp.exp(-t) / ratio
    return log(theta * inner / m) - weight * log(ratio * m) + (1 + weight) * k


class TwoParameterFamily(Archimedean):
    generator: Any
    _kind: ClassVar[Any]
    """The class of the generator."""
    _starts: ClassVar[tuple[tuple[float, ...], tuple[float, ...]]]
    """Values of θ and of δ, from whose combinations a fit chooses its start."""
    _advice: ClassVar[dict[str, Advice]]

    def __init__(self, theta: ArrayLike, delta: ArrayLike, dim: int = 2) -> None:
        given = zip(self._kind.ranges.items(), (theta, delta), strict=True)
        values = (checked(type(self).__name__, name, x, within) for (name, within), x in given)
        super().__init__(self._kind(*values), dim)

    @property
    def theta(self) -> Any:
        return self.generator.theta

    @property
    def delta(self) -> Any:
        return self.generator.delta

    def _arguments(self) -> dict[str, Any]:
        return {"theta": self.theta, "delta": self.delta, "dim": self.dim}

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(cls._starts[0][1], cls._starts[1][1], dim)

    def _fit_hints(self) -> FitHints:
        starts = [{"theta": a, "delta": b} for a, b in itertools.product(*self._starts)]
        return FitHints([starts], advice=self._advice, nests=True)
