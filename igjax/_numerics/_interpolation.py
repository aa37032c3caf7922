"""Chebyshev interpolation, and fast evaluation of the result."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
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


_TERMS = 8
"""The number of coefficients in each polynomial piece of a table."""


def _piece_nodes(pieces: int) -> np.ndarray:
    """Chebyshev nodes on each of equal pieces of [0, 1], of shape (terms, pieces)."""
    return (np.arange(pieces) + (1 + chebyshev_nodes(_TERMS)[:, None]) / 2) / pieces


def _to_series(count: int) -> np.ndarray:
    """The matrix from values at `chebyshev_nodes` to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev_nodes(count), count - 1))


@functools.cache
def _to_powers(count: int = _TERMS) -> np.ndarray:
    """The matrix from Chebyshev coefficients to power coefficients."""
    columns = [chebyshev.cheb2poly(unit) for unit in np.eye(count)]
    return np.transpose([np.pad(column, (0, count - len(column))) for column in columns])


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(matrix, values.dtype), values, 1, precision="highest")


def power_coefficients(values: Array) -> Array:
    """Give the `polynomial` through `values`, which lie at `chebyshev_nodes` along axis 0."""
    # The matrices are applied in turn. Their product is huge, and would magnify rounding errors.
    return _apply(_to_powers(len(values)), _apply(_to_series(len(values)), values))


@functools.cache
def _local_series(count: int, pieces: int) -> np.ndarray:
    """The matrix from `count` Chebyshev coefficients to those of each piece."""
    resampled = chebyshev.chebvander(2 * _piece_nodes(pieces) - 1, count - 1)
    return np.tensordot(_to_series(_TERMS), resampled, 1)


@functools.cache
def _splitter(count: int, pieces: int) -> np.ndarray:
    return np.tensordot(_to_powers(), _local_series(count, pieces), 1) @ _to_series(count)


def split_into_pieces(values: Array, pieces: int) -> Array:
    """Cut the polynomial through `values`, at `chebyshev_nodes` on axis 0, into a table.

    The result has shape (terms, pieces, ...). A short piece is quicker to evaluate and to compile.
    """
    return _apply(_splitter(len(values), pieces), values)


def look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def evaluate_piece(table: Array, index: Array, offset: Array) -> Array:
    """Piece `index` of a table of shape (terms, pieces), at `offset` in [−1, 1]."""
    return polynomial([look_up(row, index) for row in table], offset)


class BinadeTable(eqx.Module):
    """Functions of a positive x, as polynomials on equal pieces of each binade.

    The leading bits of x then name its piece, so no logarithm is needed to cover many scales.
    """

    tables: tuple[Array, ...]
    low: Array
    high: Array
    """These bound the run of pieces around x = 1 that are accurate to rounding."""
    first: int = eqx.field(static=True)
    """The exponent of 2 at which the table starts."""
    bits: int = eqx.field(static=True)
    """A binade, the range from one power of 2 to the next, has 2 to this power pieces."""

    @staticmethod
    def nodes(exponents: tuple[int, int], dtype: DTypeLike, fine: bool = False) -> np.ndarray:
        """List the x at which a table needs values. A `fine` one takes half as many again."""
        count = (16 if dtype == jnp.float64 else 8) * (2 + fine)
        return np.outer((3 + chebyshev_nodes(count)) / 2, 2.0 ** np.arange(*exponents)).ravel()

    @classmethod
    def through(
        cls,
        functions: Sequence[Array],
        ulps: Sequence[int],
        exponents: tuple[int, int],
        fine: bool = False,
    ) -> "BinadeTable":
        """Interpolate values at `nodes` on whole binades, and cut those into pieces.

        A piece is resolved if its last Chebyshev coefficients, and those of its binade, are within
        each function's `ulps`.
        """
        count, dtype = len(functions[0]) // len(range(*exponents)), functions[0].dtype
        bits = 6 if fine else 5
        local = _local_series(count, 2**bits)
        # This goes from coefficients, and not from values, whose rounding errors it would magnify.
        to_pieces = np.concatenate([np.tensordot(_to_powers(), local, 1), local[-1:]])

        tables, is_resolved = [], jnp.asarray(True)
        for values, most in zip(functions, ulps, strict=True):
            series = _apply(_to_series(count), values.reshape(count, -1))
            pieces = _apply(to_pieces, series).swapaxes(1, 2)
            rounding = most * jnp.finfo(dtype).eps * jnp.maximum(1, abs(series[0]))
            # The error of a piece is far below its last coefficient, since the next falls so fast.
            error = (abs(series[-1]) + abs(series[-2]))[:, None] + abs(pieces[-1]) / 8
            is_resolved &= error <= rounding[:, None]
            tables.append(pieces[:-1].reshape(_TERMS, -1))

        steps = 1 + np.arange(2**bits) / 2**bits
        edges = np.append(np.outer(2.0 ** np.arange(*exponents), steps), 2.0 ** exponents[1])
        edges, failed = edges.astype(dtype), ~is_resolved.ravel()
        low = jnp.where(failed & (edges[1:] <= 1), edges[1:], edges[0]).max()
        high = jnp.where(failed & (edges[1:] > 1), edges[:-1], edges[-1]).min()
        return cls(tuple(tables), low, high, exponents[0], bits)

    def covers(self, x: Array) -> Array:
        """Flag where `at` is accurate to rounding."""
        return (x >= self.low) & (x < self.high)

    def at(self, x: Array) -> list[Array]:
        """Evaluate the functions. An x beyond the table is taken for its nearer end."""
        info, least = jnp.finfo(x.dtype), 2.0**self.first
        most = least * 2.0 ** (self.tables[0].shape[1] >> self.bits)
        x = jnp.where(x >= least, jnp.where(x < most, x, most * (1 - float(info.eps))), least)
        shift, bias = info.nmant - self.bits, info.maxexp - 1
        leading = lax.bitcast_convert_type(x, f"int{info.bits}") >> shift
        index = leading.astype(jnp.int32) - ((bias + self.first) << self.bits)
        centre = lax.bitcast_convert_type((2 * leading + 1) << (shift - 1), x.dtype)
        # This power of 2 is the reciprocal of half the piece's width.
        exponent = 2 * bias + self.bits + 1 - (leading >> self.bits)
        scale = lax.bitcast_convert_type(exponent << info.nmant, x.dtype)
        return [evaluate_piece(table, index, (x - centre) * scale) for table in self.tables]
