"""Numbers with a range far beyond a float's, for long sums of products.

Unlike logarithms they pass smoothly through 0, as coefficients do where two parameters are equal.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax.special._elementary import log

_NEVER = -1e30


class Wide(NamedTuple):
    """factor × e^exponent. Only the factor has a derivative.

    A factor of 0 keeps the exponent that its derivative needs, unless it is 0 for all parameters.
    """

    factor: Array
    exponent: Array

    @classmethod
    def of(cls, x: Array) -> "Wide":
        return cls(x, jnp.zeros_like(x)).normal()

    @classmethod
    def indicator(cls, flags: Array, dtype: Any) -> "Wide":
        return cls(flags.astype(dtype), jnp.where(flags, 0, _NEVER).astype(dtype))

    def at(self, index: Any) -> "Wide":
        return Wide(self.factor[index], self.exponent[index])

    def log(self) -> Array:
        return log(self.factor) + self.exponent

    def only(self, where: Array) -> "Wide":
        return Wide(jnp.where(where, self.factor, 0), jnp.where(where, self.exponent, _NEVER))

    def pad(self, before: int, after: int) -> "Wide":
        """With zeros at the ends of the first axis."""
        widths = [(before, after)] + [(0, 0)] * (self.factor.ndim - 1)
        return Wide(
            jnp.pad(self.factor, widths), jnp.pad(self.exponent, widths, constant_values=_NEVER)
        )

    def normal(self) -> "Wide":
        """With the size in the exponent, as far as that leaves room for second derivatives."""
        size = abs(lax.stop_gradient(self.factor))
        size = jnp.where(size == 0, 1, jnp.maximum(size, math.exp(-_headroom(size))))
        return Wide(self.factor / size, self.exponent + log(size))

    def times(self, other: "Wide") -> "Wide":
        return Wide(self.factor * other.factor, self.exponent + other.exponent)

    def times_exp(self, x: Array) -> "Wide":
        still = lax.stop_gradient(x)
        return self.times(Wide(jnp.exp(x - still), still))

    def plus(self, other: "Wide") -> "Wide":
        top = _top(*map(jnp.maximum, self._ranks(), other._ranks()))
        return Wide(self._relative_to(top) + other._relative_to(top), top).normal()

    def _ranks(self) -> tuple[Array, Array]:
        return jnp.where(self.factor == 0, _NEVER, self.exponent), self.exponent

    def _relative_to(self, top: Array) -> Array:
        gap = self.exponent - jnp.maximum(top, _NEVER / 2)
        return self.factor * jnp.exp(jnp.minimum(gap, _headroom(gap)))


def _headroom(like: Array) -> float:
    return math.log(jnp.finfo(like.dtype).max) / 4


def _top(of_nonzero: Array, of_all: Array) -> Array:
    """The exponent of a sum. A 0 must not drown the other terms, however steep it is."""
    return jnp.where(of_nonzero > _NEVER / 2, of_nonzero, jnp.maximum(of_all, _NEVER))


def sum_products(a: Wide, b: Wide, slide: bool = False) -> Wide:
    """Σᵢ a[i] × b[i], where each b[i] is a vector, or b has one vector for all i.

    With `slide`, term i is moved i places along, which makes a convolution.
    """
    count, width = len(a.factor), b.factor.shape[1]
    if count == 1:
        return a.times(b.at(0))
    batch = np.broadcast_shapes(a.factor.shape[1:], b.factor.shape[2:])
    zeros = jnp.zeros((width + slide * (count - 1), *batch), a.factor.dtype)

    def window(whole: Array, i: Array) -> Array:
        return lax.dynamic_slice_in_dim(whole, i, width) if slide else whole

    def fold(merge: Callable[..., Any], start: Any, a: Wide, b: Wide) -> Any:
        # Worked out again in reverse mode, which so stores nothing for each term.
        @jax.checkpoint
        def step(totals: Any, i: Array) -> tuple[Any, None]:
            term = _row(a, i).at(None).times(_row(b, i))
            merged = merge(jax.tree.map(lambda t: window(t, i), totals), term, i)
            if not slide:
                return merged, None
            update = lax.dynamic_update_slice_in_dim
            return jax.tree.map(lambda t, part: update(t, part, i, 0), totals, merged), None

        return lax.scan(step, start, jnp.arange(count, dtype=jnp.int32))[0]

    def raise_tops(tops: Any, term: Wide, _: Array) -> Any:
        return jax.tree.map(jnp.maximum, tops, term._ranks())

    top = _top(*fold(raise_tops, (zeros + _NEVER,) * 2, *lax.stop_gradient((a, b))))
    factor = fold(lambda total, term, i: total + term._relative_to(window(top, i)), zeros, a, b)
    return Wide(factor, top).normal()


def _row(x: Wide, i: Array) -> Wide:
    if len(x.factor) == 1:
        return x.at(0)
    return Wide(*(lax.dynamic_index_in_dim(part, i, keepdims=False) for part in x))
