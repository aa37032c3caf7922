"""Mixed partial derivatives of a hierarchical copula, in time quadratic in its columns.

Points are log x, with x = ψ⁻¹(u) by the generator of the column's node, and columns first.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax.copulas._tree_plan import Bundle, take
from igjax.generators._links import log_height
from igjax.special._logspace import HUGE, bounded_exp, log_sum
from igjax.special._wide_polynomials import Polynomial, multiply, multiply_all

ABSENT = -HUGE
"""As log x: the column is at 1, which leaves the copula of the others."""


def log_partial(root: Bundle, log_x: Array, by: Array | bool) -> Array:
    """log |∂C / ∂x| in all columns, in none, or in those that a mask of the points' rank marks."""
    log_h, polynomial = _ascend(root, log_x, by)
    value = -bounded_exp(log_h)
    return (value if polynomial is None else value + polynomial.total().log())[0]


def _ascend(bundle: Bundle, log_x: Array, by: Array | bool) -> tuple[Array, Polynomial | None]:
    """What each node of the bundle adds to its parent's argument, and to its polynomial."""
    count, falling = bundle.columns.shape[1], bundle.link.falling
    terms, factors = [], []
    if len(bundle.columns):
        terms.append(_pick(log_x, bundle.columns, ABSENT))
        if by is not False:
            power = _own_power(bundle.columns, by, terms[0][0])
            factors.append(power.to_falling() if falling else power)
    for child in bundle.children:
        log_h, polynomial = _ascend(child, log_x, by)
        terms.append(log_h.reshape(len(log_h) // count, count, *log_h.shape[1:]))
        if polynomial is not None:
            factors.append(multiply_all(_split(polynomial, count), falling))

    log_t = log_sum(jnp.concatenate(terms))
    empty = log_t < ABSENT / 2
    log_t = jnp.where(empty, 0, log_t)
    if not factors:
        return jnp.where(empty, ABSENT, log_height(bundle.link, log_t)), None
    product = functools.reduce(functools.partial(multiply, falling=falling), _by_size(factors))
    log_h, polynomial = bundle.link.carry(product, log_t)
    return jnp.where(empty, ABSENT, log_h), polynomial


def _by_size(factors: Sequence[Polynomial]) -> list[Polynomial]:
    return sorted(factors, key=lambda factor: factor.high - factor.low)


def _pick(values: Array, columns: np.ndarray, filler: float) -> Array:
    picked = jnp.swapaxes(take(values, np.maximum(columns.T, 0)), 0, 1)
    if (columns >= 0).all():
        return picked
    return jnp.where(np.expand_dims(columns >= 0, tuple(range(2, picked.ndim))), picked, filler)


def _own_power(columns: np.ndarray, by: Array | bool, like: Array) -> Polynomial:
    """Each derivative in a node's own columns brings down one factor of its frailty."""
    if by is True and (columns >= 0).all():
        return Polynomial.power(len(columns), like)
    if isinstance(by, bool):
        by = jnp.ones((columns.max() + 1,) + (1,) * (like.ndim - 1), bool)
    return Polynomial.varying_power(_pick(by, columns, False).sum(0), len(columns), like)


def _split(polynomial: Polynomial, count: int) -> Polynomial:
    """With the axis of nodes as two: the siblings, and their `count` parents."""

    def split(x: Array) -> Array:
        return x.reshape(len(x), x.shape[1] // count, count, *x.shape[2:])

    return Polynomial(jax.tree.map(split, polynomial.coefficients), polynomial.low)
