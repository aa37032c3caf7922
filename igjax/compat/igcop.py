"""The functions of R's igcop, with its names and order of arguments.

Arguments broadcast. The samplers take a JAX key first, and return an array of shape (n, 2).
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from igjax._programs import RowProgram
from igjax.copulas.dj import IG, IGL
from igjax.core import as_numbers

__all__ = [
    "dig",
    "digl",
    "logdig",
    "logdigl",
    "pcondig",
    "pcondig12",
    "pcondig21",
    "pcondigl",
    "pcondigl12",
    "pcondigl21",
    "pig",
    "pigl",
    "qcondig",
    "qcondig12",
    "qcondig21",
    "qcondigl",
    "qcondigl12",
    "qcondigl21",
    "rig",
    "rigl",
]


def _pair(u: ArrayLike, v: ArrayLike) -> Array:
    return _stacked(as_numbers(u, "u"), as_numbers(v, "v"))


@RowProgram
def _stacked(u: Array, v: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(u, v), axis=-1)


@RowProgram
def _exp(x: Array) -> Array:
    return jnp.exp(x)


def _draw(copula: IG | IGL, key: Array, n: int) -> Array:
    if copula.batch_shape not in ((), (1,), (n,)):
        raise ValueError(f"Give each parameter 1 or {n} values; received {copula.batch_shape}.")
    return copula.sample(key, () if copula.batch_shape == (n,) else (n,)).reshape(n, 2)


def dig(u: ArrayLike, v: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """The IG density."""
    return _exp(logdig(u, v, theta, alpha))


def logdig(u: ArrayLike, v: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """The IG log density."""
    return IG(theta, alpha).log_prob(_pair(u, v))


def pig(u: ArrayLike, v: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """The IG cdf."""
    return IG(theta, alpha).cdf(_pair(u, v))


def pcondig21(v: ArrayLike, u: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """P(V ≤ v | U = u)."""
    return IG(theta, alpha).condition({0: u}).cdf(v)


def pcondig12(u: ArrayLike, v: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """P(U ≤ u | V = v)."""
    return IG(theta, alpha).condition({1: v}).cdf(u)


def qcondig21(p: ArrayLike, u: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """The quantile of V given U = u."""
    return IG(theta, alpha).condition({0: u}).icdf(p)


def qcondig12(p: ArrayLike, v: ArrayLike, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """The quantile of U given V = v."""
    return IG(theta, alpha).condition({1: v}).icdf(p)


def rig(key: Array, n: int, theta: ArrayLike, alpha: ArrayLike) -> Array:
    """`n` draws. A parameter has one value, or one for each draw."""
    return _draw(IG(theta, alpha), key, n)


pcondig = pcondig21
qcondig = qcondig21


def digl(u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
    """The IGL density."""
    return _exp(logdigl(u, v, alpha))


def logdigl(u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
    """The IGL log density."""
    return IGL(alpha).log_prob(_pair(u, v))


def pigl(u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
    """The IGL cdf."""
    return IGL(alpha).cdf(_pair(u, v))


def pcondigl21(v: ArrayLike, u: ArrayLike, alpha: ArrayLike) -> Array:
    """P(V ≤ v | U = u)."""
    return IGL(alpha).condition({0: u}).cdf(v)


def pcondigl12(u: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
    """P(U ≤ u | V = v)."""
    return IGL(alpha).condition({1: v}).cdf(u)


def qcondigl21(p: ArrayLike, u: ArrayLike, alpha: ArrayLike) -> Array:
    """The quantile of V given U = u."""
    return IGL(alpha).condition({0: u}).icdf(p)


def qcondigl12(p: ArrayLike, v: ArrayLike, alpha: ArrayLike) -> Array:
    """The quantile of U given V = v."""
    return IGL(alpha).condition({1: v}).icdf(p)


def rigl(key: Array, n: int, alpha: ArrayLike) -> Array:
    """`n` draws. A parameter has one value, or one for each draw."""
    return _draw(IGL(alpha), key, n)


pcondigl = pcondigl21
qcondigl = qcondigl21
