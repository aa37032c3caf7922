"""Polynomials in V with `Wide` coefficients, multiplied and transformed without a subtraction.

The basis is either the powers Vᵏ, or the falling factorials (V)ₖ = V (V − 1) … (V − k + 1).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax.special._arrays import leading
from igjax.special._wide import Wide, sum_products


class Polynomial(NamedTuple):
    coefficients: Wide
    """From degree `low` to degree `high`, along the first axis."""
    low: int

    @classmethod
    def power(cls, degree: int, like: Array) -> "Polynomial":
        return cls(Wide.indicator(leading([1], like) > 0, like.dtype), degree)

    @classmethod
    def varying_power(cls, degree: Array, high: int, like: Array) -> "Polynomial":
        flags = leading(np.arange(high + 1), like) == lax.broadcast_to_rank(degree, like.ndim + 1)
        return cls(Wide.indicator(flags, like.dtype), 0)

    @property
    def high(self) -> int:
        return self.low + len(self.coefficients.factor) - 1

    def stretch(self, log_scale: Array) -> "Polynomial":
        """With coefficient k multiplied by scaleᵏ."""
        degrees = leading(np.arange(self.low, self.high + 1), log_scale)
        return Polynomial(self.coefficients.times_exp(degrees * log_scale[None]), self.low)

    def through(self, matrix: Wide) -> "Polynomial":
        """Σₖ pₖ matrix[k, j], for a matrix that starts at row `low` and column min(`low`, 1)."""
        return Polynomial(sum_products(self.coefficients, matrix), min(self.low, 1))

    def to_falling(self) -> "Polynomial":
        one = jnp.ones((1,) * (self.coefficients.factor.ndim - 1), self.coefficients.factor.dtype)
        return self.through(stirling(0 * one, one, self.low, self.high, self.high))

    def total(self) -> Wide:
        """The sum of the coefficients."""
        one = Polynomial.power(0, self.coefficients.factor[0]).coefficients
        return sum_products(self.coefficients, one.at(None)).at(0)


def stirling(across: Array, along: Array, low: int, high: int, last: int) -> Wide:
    """Generalised Stirling numbers T[k, j], in rows `low` to `high` and up to column `last`.

    T[0, 0] = 1, and T[k + 1, j] = T[k, j − 1] + ((k − j) across + j along) T[k, j].
    """
    across, along = (x[None] for x in jnp.broadcast_arrays(across, along))
    j = leading(np.arange(last + 1), across[0])

    def step(row: Wide, k: Array) -> tuple[Wide, Wide]:
        weight = Wide.of((k - j) * across + j * along).only(j > 0)
        return row.at(slice(-1)).pad(1, 0).plus(weight.times(row)), row

    first = Wide.indicator(j + jnp.zeros_like(across) == 0, j.dtype)
    rows = lax.scan(step, first, jnp.arange(high + 1, dtype=j.dtype))[1]
    return rows.at((slice(low, None), slice(min(low, 1), None)))


def multiply(p: Polynomial, q: Polynomial, falling: bool) -> Polynomial:
    short, long = sorted((p, q), key=lambda x: x.high - x.low)
    if not falling:
        product = sum_products(short.coefficients, long.coefficients.at(None), slide=True)
        return Polynomial(product, p.low + q.low)

    # (V)ⱼ (V − i) = (V)ⱼ₊₁ + (j − i) (V)ⱼ, and (V)ᵢ times anything has no term below j = i.
    start = long.coefficients.pad(long.low, 0)
    weights = Wide.of(leading(np.arange(1, long.high + 2), start.factor[0]))

    def step(multiple: Wide, _: None) -> tuple[Wide, Wide]:
        return multiple.plus(weights.times(multiple.at(slice(1, None)).pad(0, 1))), multiple

    multiples = lax.scan(step, start, length=short.high + 1)[1].at(slice(short.low, None))
    return Polynomial(sum_products(short.coefficients, multiples, slide=True), short.low)


def multiply_all(stack: Polynomial, falling: bool) -> Polynomial:
    """The product along the coefficients' second axis, taken in pairs."""

    def part(index: slice | int) -> Polynomial:
        return Polynomial(stack.coefficients.at((slice(None), index)), stack.low)

    count = stack.coefficients.factor.shape[1]
    if count == 1:
        return part(0)
    half = count // 2
    pairs = multiply(part(slice(half)), part(slice(half, 2 * half)), falling)
    product = multiply_all(pairs, falling)
    return multiply(product, part(-1), falling) if count % 2 else product
