"""Chebyshev interpolation, and fast evaluation of the result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Σ cₖ xᵏ by Estrin's scheme, whose short dependency chains keep a CPU busy."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def chebyshev_nodes(count: int) -> np.ndarray:
    return chebyshev.chebpts1(count)


@functools.cache
def _bases(count: int) -> tuple[np.ndarray, np.ndarray]:
    to_series = np.linalg.inv(chebyshev.chebvander(chebyshev_nodes(count), count - 1))
    to_powers = np.zeros((count, count))
    for k, unit in enumerate(np.eye(count)):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return to_series, to_powers


def interpolate(values: Array) -> tuple[Array, Array]:
    """Power coefficients through values at `chebyshev_nodes` (axis 0), and an error estimate."""
    to_series, to_powers = (jnp.asarray(m, values.dtype) for m in _bases(len(values)))
    # Two products, not one: the combined matrix is huge, and would magnify rounding.
    series = jnp.tensordot(to_series, values, 1, precision="highest")
    return jnp.tensordot(to_powers, series, 1, precision="highest"), abs(series[-1])


def tabulate(
    f: Callable[[Array], Array], x: Array, span: tuple[float, float], pieces: int
) -> tuple[Array, Array]:
    """`f(x)` from a table of polynomials on `span`, and where that is exact to rounding."""
    start, width = span[0], (span[1] - span[0]) / pieces
    nodes = start + width * (np.arange(pieces) + (1 + chebyshev_nodes(8)[:, None]) / 2)
    values = f(jnp.asarray(nodes.ravel(), x.dtype)).reshape(nodes.shape)
    coefficients, error = interpolate(values)
    resolved = error <= 32 * jnp.finfo(x.dtype).eps * jnp.maximum(1, abs(coefficients[0]))

    inside = (x >= span[0]) & (x < span[1])
    x = jnp.where(inside, x, start)
    piece = jnp.minimum(jnp.floor((x - start) / width), pieces - 1)
    offset = (x - (start + width * (piece + 0.5))) * (2 / width)

    def look_up(column: Array) -> Array:
        index = piece.astype(jnp.int32)
        return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return polynomial([look_up(c) for c in coefficients], offset), inside & look_up(resolved)
