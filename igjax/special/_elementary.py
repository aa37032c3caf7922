"""Logarithms and exponentials that vectorise, and their ratios, which are smooth through 0.

XLA's float64 `log`, `log1p` and `expm1` call a scalar library function on a CPU, which also keeps
the loop around them scalar. These are plain arithmetic, and as accurate.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from igjax.special._polynomials import polynomial


def _with_slope(slope: Callable[[Array, Array], Array]) -> Callable[..., Callable[[Array], Array]]:
    """Give a function the derivative `slope(x, value)`."""

    def decorate(f: Callable[[Array], Array]) -> Callable[[Array], Array]:
        function = jax.custom_jvp(jax.jit(f))

        @function.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value = function(*primals)
            return value, slope(*primals, value) * tangents[0]

        return function

    return decorate


def _terms(x: Array, in_float64: int) -> range:
    return range(in_float64 if x.dtype == jnp.float64 else in_float64 // 2 + 1)


def _log_parts(x: Array, less_one: Array | None = None) -> tuple[Array, Array, Array]:
    """log x, whether x is within a factor √2 of 1, and there log(x) / (x − 1)."""
    info, whole = jnp.finfo(x.dtype), jnp.dtype(f"int{8 * x.dtype.itemsize}")

    def bits(value: Array | float) -> Array:
        return lax.bitcast_convert_type(jnp.asarray(value, x.dtype), whole)

    # x = 2ᵏ (1 + f), with 1 + f between 1/√2 and √2.
    k = jnp.minimum((bits(x) - bits(math.sqrt(0.5))) >> info.nmant, info.maxexp - 1)
    # A product, not a change of bits: JAX drops the custom rule from a loop that it has
    # differentiated in reverse, and a second derivative then comes from this code.
    f = x * lax.bitcast_convert_type(bits(2.0) - (k << info.nmant), x.dtype) * 0.5 - 1
    near = k == 0
    f = f if less_one is None else jnp.where(near, less_one, f)
    inverse = 1 / (2 + f)
    s = f * inverse
    # log(1 + f) = 2 artanh s, with its leading term f kept apart from the rounding in s.
    rest = 2 * s * polynomial([1 / (2 * n + 3) for n in _terms(x, 10)], s * s) * s - f
    value = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + (f + s * rest)
    special = jnp.where(x == jnp.inf, x, jnp.where(abs(x) < info.tiny, -jnp.inf, jnp.nan))
    return jnp.where((x >= info.tiny) & (x < jnp.inf), value, special), near, 1 + inverse * rest


@_with_slope(lambda x, _: 1 / x)
def log(x: Array) -> Array:
    return _log_parts(x)[0]


@jax.custom_jvp
@jax.jit
def log_probability(p: Array, complement: Array) -> Array:
    """log p, from whichever of p and 1 − p holds more digits."""
    return _log_parts(p, -complement)[0]


@log_probability.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (p, complement), (dp, d_complement) = primals, tangents
    return log_probability(p, complement), jnp.where(p < 0.5, dp, -d_complement) / p


@_with_slope(lambda x, _: 1 / (1 + x))
def log1p(x: Array) -> Array:
    return _log_parts(1 + x, x)[0]


def _log1p_ratio_slope(x: Array, value: Array) -> Array:
    small = abs(x) < 0.1
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial([(-1) ** (n + 1) * (n + 1) / (n + 2) for n in _terms(x, 16)], near)
    return jnp.where(small, series, (1 / (1 + far) - value) / far)


@_with_slope(_log1p_ratio_slope)
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    value, near, ratio = _log_parts(1 + x, x)
    return jnp.where(near, ratio, value / x)


def _exprel_series(x: Array) -> Array:
    return polynomial([1 / math.factorial(n + 1) for n in _terms(x, 14)], x)


@_with_slope(lambda x, _: jnp.exp(x))
def expm1(x: Array) -> Array:
    return jnp.where(abs(x) < 0.5, x * _exprel_series(x), jnp.exp(x) - 1)


def _exprel_slope(x: Array, value: Array) -> Array:
    small = abs(x) < 0.25
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = polynomial([(n + 1) / math.factorial(n + 2) for n in _terms(x, 12)], near)
    return jnp.where(small, series, (jnp.exp(x) - value) / far)


@_with_slope(_exprel_slope)
def exprel(x: Array) -> Array:
    """(eˣ − 1) / x."""
    small = abs(x) < 0.5
    return jnp.where(small, _exprel_series(x), jnp.exp(x) - 1) / jnp.where(small, 1, x)
