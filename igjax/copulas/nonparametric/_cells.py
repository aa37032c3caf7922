"""The integrals of a bilinear density, and their inverses, in JAX.

Each is read from a table of running sums, and completed within the point's own cell. The grid is
symmetric, so an upper tail is the lower tail of the mirrored values, and keeps its digits too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from igjax._jax import to_rank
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
        grid, is_high = grid_of(size), u.lower > u.upper
        near = jnp.where(is_high, u.upper, u.lower)
        knots, widths = (jnp.asarray(x, near.dtype) for x in (grid.knots, grid.widths))
        cell = sum((near >= knots[k]).astype(jnp.int32) for k in range(1, (size + 1) // 2))
        past = (near - knots[cell]) / widths[cell]
        own = cls(jnp.asarray(cell), past, jnp.maximum(1 - past, 0), widths[cell])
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
    return second.between(*(_given(values, first, second.cell + k) for k in (0, 1)))


def conditional_cdf(values: Array, first: Place, second: Place) -> Tails:
    """Find the second column's cdf given the first."""
    ends = [_given(values, first, second.cell + k) for k in (0, 1)]
    mirrored = second.mirrored(values.shape[-1])
    below = _given(_sums(values), first, second.cell) + second.area(*ends)
    above = _given(_sums(values[..., ::-1]), first, mirrored.cell) + mirrored.area(*ends[::-1])
    return Tails(below / (below + above), above / (below + above))


def conditional_quantile(values: Array, first: Place, p: Tails) -> Tails:
    """Invert `conditional_cdf`, from the nearer end. In its cell the cdf is a quadratic."""
    size, is_high = values.shape[-1], p.lower > p.upper
    both = jnp.concatenate([values, values[..., ::-1]], -2)
    sums, first = _sums(both), first._replace(cell=first.cell + size * is_high)
    cell = jnp.zeros_like(first.cell)
    target = jnp.where(is_high, p.upper, p.lower) * _given(sums, first, cell + size - 1)
    for bit in reversed(range((size - 2).bit_length())):
        trial = jnp.minimum(cell + 2**bit, size - 2)
        cell = jnp.where(_given(sums, first, trial) < target, trial, cell)

    grid = grid_of(size)
    knots, widths = (jnp.asarray(x, values.dtype) for x in (grid.knots, grid.widths))
    left, right = (_given(both, first, cell + k) for k in (0, 1))
    rest = (target - _given(sums, first, cell)) / widths[cell]
    # Scaled by the larger end, the squares cannot underflow.
    top = jnp.where(left + right > 0, jnp.maximum(left, right), 1)
    left, right, rest = left / top, right / top, rest / top
    square = left**2 + 2 * (right - left) * rest
    mean = (left + jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)) / 2
    past = rest / jnp.where(mean > 0, mean, 1)
    past = jnp.where(past > 1, 1, past)
    found = Tails(
        knots[cell] + past * widths[cell], knots[size - 2 - cell] + (1 - past) * widths[cell]
    )
    return found.flip().where(is_high, found)


def lower_orthant(values: Array, first: Place, second: Place) -> Array:
    """Integrate the density from 0 to each point."""

    def along_first(table: Array, knot: Array) -> Array:
        sums = _sums(table.swapaxes(-1, -2))
        ends = (_entry(table, first.cell + k, knot) for k in (0, 1))
        return _entry(sums, knot, first.cell) + first.area(*ends)

    ends = (along_first(values, second.cell + k) for k in (0, 1))
    return along_first(_sums(values), second.cell) + second.area(*ends)


def _sums(values: Array) -> Array:
    """Integrate each row of the grid from 0 to every knot."""
    areas = jnp.asarray(grid_of(values.shape[-1]).areas, values.dtype)
    return jnp.einsum("...ij,jk->...ik", values, areas, precision="highest")


def _given(table: Array, first: Place, knot: Array) -> Array:
    """Interpolate a column of the table at the first coordinate."""
    return first.between(*(_entry(table, first.cell + k, knot) for k in (0, 1)))


def _entry(table: Array, row: Array, column: Array) -> Array:
    flat, index = table.reshape(*table.shape[:-2], -1), row * table.shape[-1] + column
    if flat.size == flat.shape[-1]:
        return flat.ravel().at[index].get(mode="clip", wrap_negative_indices=False)
    flat = to_rank(flat, index.ndim + 1)
    return jnp.take_along_axis(flat, index[..., None], -1, mode="clip")[..., 0]
