"""The grid on which a `Kernel` has its density.

Between the knots the density is bilinear. So it is Σ Vᵢⱼ φᵢ(u) φⱼ(v), where the hat function φᵢ is
1 at knot i, 0 at the others, and linear between them.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from igjax._jax import is_traced, loops

SIZE, REACH = 30, 3.25
"""As in vinecopulib, the knots are Φ of this many equal steps from −`REACH` to `REACH`."""
UNIFORM = 1e-13
"""A margin whose density is this close to 1 is uniform to rounding."""

_MOST_STEPS, _TRACED_STEPS = 200, 8


class Grid(NamedTuple):
    scores: np.ndarray
    """The normal scores of the knots, before the outer two are moved to 0 and 1."""
    knots: np.ndarray
    widths: np.ndarray
    """Those of the cells between the knots."""
    areas: np.ndarray
    """Entry (i, k) is the integral of φᵢ from 0 to knot k."""

    @property
    def masses(self) -> np.ndarray:
        """The whole integral of each hat function."""
        return self.areas[:, -1]

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Give this many Gauss–Legendre nodes in each cell, and their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(count)
        u = self.knots[:-1, None] + np.outer(self.widths, (1 + nodes) / 2)
        return u.ravel(), np.outer(self.widths, weights / 2).ravel()

    def hats(self, u: np.ndarray) -> np.ndarray:
        """Evaluate every hat function, along a new last axis."""
        place = np.interp(u, self.knots, np.arange(len(self.knots)))
        return np.maximum(1 - abs(place[..., None] - np.arange(len(self.knots))), 0)

    def integrals(self, u: np.ndarray) -> np.ndarray:
        """Integrate every hat function from 0 to u, along a new last axis."""
        cell = np.searchsorted(self.knots[1:-1], u, "right")
        start = self.knots[cell]
        return self.areas.T[cell] + (u - start)[..., None] * self.hats((start + u) / 2)


@functools.cache
def grid_of(size: int = SIZE) -> Grid:
    scores = np.linspace(-REACH, REACH, size)
    knots = np.concatenate([[0], ndtr(scores[1:-1]), [1]])
    widths = np.diff(knots)
    # A difference of two knots near 1 has fewer digits than that of their mirror images.
    widths = np.where(np.arange(size - 1) < size // 2, widths, widths[::-1])
    in_cells = (np.eye(size, size - 1) + np.eye(size, size - 1, -1)) * widths / 2
    return Grid(scores, knots, widths, np.column_stack([np.zeros(size), in_cells.cumsum(1)]))


def margin_error(values: Any) -> Any:
    """Find how far the density of either margin is from 1, at its worst knot."""
    xp = np if isinstance(values, np.ndarray) else jnp
    masses = grid_of(values.shape[-1]).masses.astype(values.dtype)
    both = xp.concatenate([values @ masses, masses @ values], -1)
    return abs(both - 1).max(-1)


def with_uniform_margins(values: Any) -> Any:
    """Rescale the rows and the columns of a grid, which keeps its odds ratios.

    Sinkhorn's alternating passes take thousands of rounds under strong dependence, so this is
    Newton's method in the logs of the rows' factors.
    """
    if is_traced(values):
        return loops.fori_loop(0, _TRACED_STEPS, lambda _, v: _newton_step(v, jnp), values)
    for _ in range(_MOST_STEPS):
        if (margin_error(values) < UNIFORM).all():
            break
        values = _newton_step(values, np)
    return values


def _newton_step(values: Any, xp: Any) -> Any:
    size = values.shape[-1]
    masses = grid_of(size).masses.astype(values.dtype)
    in_rows, in_columns = (xp.broadcast_to(m, values.shape) for m in (masses, masses[:, None]))
    values = values / (masses @ values)[..., None, :]
    margin = (values @ masses)[..., None]
    coupling = (values * in_rows / margin) @ xp.swapaxes(values * in_columns, -1, -2)
    # A common factor changes nothing, and neither does that of a block that stands alone.
    ridge = (1 + xp.finfo(values.dtype).eps ** 0.6) * np.eye(size, dtype=values.dtype)
    step = xp.linalg.solve(
        xp.broadcast_to(ridge, values.shape) - coupling + in_rows, xp.log(margin)
    )
    values = values * xp.exp(-step / xp.maximum(abs(step).max(-2, keepdims=True) / 2, 1))
    return values / (masses @ values)[..., None, :]
