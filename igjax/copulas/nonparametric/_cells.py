"""The integrals of a bilinear density, and their inverses, in JAX.

Each is read from a table of running sums, and completed within the point's own cell. An upper tail
has sums of its own, and so keeps its digits too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from igjax._jax import compute_once, to_rank
from igjax._numerics import Tails
from igjax.copulas.nonparametric._grid import grid_of


class Place(NamedTuple):
    """Where some points lie among the knots."""

    cell: Array
    before: Array
    """The share of the cell's width that lies below the point."""
    after: Array
    width: Array

    @classmethod
    def of(cls, u: Tails, size: int) -> "Place":
        return cls._from_end(jnp.where(is_high := u.lower > u.upper, *u.flip()), is_high, size)

    @classmethod
    def at_logit(cls, z: Array, size: int) -> "Place":
        odds = jnp.exp(jnp.where(z > 0, -z, z))
        return cls._from_end(odds / (1 + odds), z > 0, size)

    @classmethod
    def _from_end(cls, near: Array, is_high: Array, size: int) -> "Place":
        """Measure from the nearer face, where the distance has all its digits."""
        grid = grid_of(size)
        knots, widths = (jnp.asarray(x, near.dtype) for x in (grid.knots, grid.widths))
        cell = jnp.zeros_like(near)
        for k in range(1, (size + 1) // 2):
            cell = jnp.where(near >= float(grid.knots[k]), k, cell)
        cell = _as_index(cell)
        start, width = _at(knots, cell), _at(widths, cell)
        past = (near - start) / width
        own = cls(cell, past, jnp.maximum(1 - past, 0), width)
        both = zip(own.mirrored(size), own, strict=True)
        return cls(*(jnp.where(is_high, high, low) for high, low in both))

    def mirrored(self, size: int) -> "Place":
        return Place(size - 2 - self.cell, self.after, self.before, self.width)

    def between(self, left: Array, right: Array) -> Array:
        """Interpolate the values at the two ends of the cell."""
        return self.after * left + self.before * right

    def area(self, left: Array, right: Array) -> Array:
        """Integrate that line from the start of the cell to the point."""
        return self.width * self.before * (left + self.between(left, right)) / 2


def density(values: Array, first: Place, second: Place) -> Array:
    a, b, c, d = _read(_corners(values), first.cell, second.cell)
    return second.between(first.between(a, c), first.between(b, d))


def conditionals(
    values: Array, first: Place, second: Place, columns: Sequence[int]
) -> tuple[Array, list[Tails]]:
    """Give the density, and for each of `columns` its mass below and above the point.

    Given the other column, those are its two tails, but for any error in the margins.
    """
    entries, size = _corners(values), values.shape[-1]
    for j in columns:
        below, above = (_sums(values, j, side) for side in (False, True))
        ends = [(below, 0, 0), (below, 1, 0), (above, 0, 1), (above, 1, 1)]
        entries += ends if j else [(table, along, down) for table, down, along in ends]
    a, b, c, d, *sums = _read(entries, first.cell, second.cell)
    found = []
    for k, j in enumerate(columns):
        (given, own), far = (first, second) if j else (second, first), sums[4 * k :]
        left, right = given.between(a, c if j else b), given.between(b if j else c, d)
        lower = given.between(*far[:2]) + own.area(left, right)
        found.append(Tails(lower, given.between(*far[2:4]) + own.mirrored(size).area(right, left)))
    return own.between(left, right), found


def conditional_quantile(values: Array, first: Place, p: Tails) -> Tails:
    """Find the second column's quantile given the first. In its cell the cdf is a quadratic."""
    # An upper quantile is a lower one of the mirrored grid, which is stacked below the other.
    size, is_high = values.shape[-1], p.lower > p.upper
    both = jnp.concatenate([values, values[..., ::-1]], -2)
    sums, row = _sums(both, 1), first.cell + size * is_high

    def given(table: Array, knot: Array) -> Array:
        return first.between(*_read([(table, 0, 0), (table, 1, 0)], row, knot))

    cell = jnp.zeros_like(first.cell)
    target = jnp.where(is_high, p.upper, p.lower) * given(sums, cell + size - 1)
    for bit in reversed(range((size - 2).bit_length())):
        trial = jnp.minimum(cell + 2**bit, size - 2)
        cell = _as_index(jnp.where(given(sums, trial) < target, trial, cell).astype(target.dtype))

    grid = grid_of(size)
    knots, widths = (jnp.asarray(x, values.dtype) for x in (grid.knots, grid.widths))
    left, right, width = given(both, cell), given(both, cell + 1), _at(widths, cell)
    # Scaled by the larger end, the squares cannot underflow.
    top = jnp.where(left + right > 0, jnp.maximum(left, right), 1)
    left, right, rest = left / top, right / top, (target - given(sums, cell)) / width / top
    square = left**2 + 2 * (right - left) * rest
    mean = (left + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)) / 2
    past = rest / jnp.where(mean > 0, mean, 1)
    past = jnp.where(past > 1, 1, past)
    found = Tails(_at(knots, cell) + past * width, _at(knots, size - 2 - cell) + (1 - past) * width)
    return found.flip().where(is_high, found)


def lower_orthant(values: Array, first: Place, second: Place) -> Array:
    """Integrate the density from 0 to each point."""
    rows, columns = _sums(values, 1), _sums(values, 0)
    entries = [(rows, 0, 0), (rows, 1, 0), (columns, 0, 0), (columns, 0, 1), (_sums(rows, 0), 0, 0)]
    a, b, c, d, *sums, whole = _read(_corners(values) + entries, first.cell, second.cell)
    strips = sums[2] + first.area(a, c), sums[3] + first.area(b, d)
    return whole + first.area(*sums[:2]) + second.area(*strips)


def _sums(values: Array, column: int, from_above: bool = False) -> Array:
    """Integrate the grid along one column's axis, from 0 or from 1 to every knot."""
    areas = grid_of(values.shape[-1]).areas
    weights = jnp.asarray(areas[::-1, ::-1] if from_above else areas, values.dtype)
    axes = "...ij,jk->...ik" if column else "...ji,jk->...ki"
    return jnp.einsum(axes, values, weights, precision="highest")


def _corners(values: Array) -> list[tuple[Array, int, int]]:
    return [(values, down, along) for down in (0, 1) for along in (0, 1)]


def _read(entries: Sequence[tuple[Array, int, int]], row: Array, column: Array) -> list[Array]:
    """Look up some tables, each so many rows and columns on from a cell.

    They are laid side by side first. One lookup is four times as quick as one for each.
    """
    size = entries[0][0].shape[-1]
    flat = [(table.reshape(*table.shape[:-2], -1), i * size + j) for table, i, j in entries]
    length = flat[0][0].shape[-1] - max(start for _, start in flat)
    packed = jnp.stack([table[..., start : start + length] for table, start in flat], -1)
    index = row * size + column
    if packed.size == length * len(entries):
        found = _at(packed.reshape(length, -1), index)
    else:
        packed = to_rank(packed, index.ndim + 2)
        found = jnp.take_along_axis(packed, index[..., None, None], -2, mode="clip")[..., 0, :]
    return [found[..., k] for k in range(len(entries))]


def _at(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _as_index(number: Array) -> Array:
    """XLA would otherwise repeat the search for a cell in every lookup that follows it."""
    return compute_once(lax.stop_gradient(number)).astype(jnp.int32)
