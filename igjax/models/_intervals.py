"""The likelihood of a copula for rows in which some cells are intervals of ranks.

The cells of a row are an array of shape (dim, 2), with the two ends of each. They are equal in a
cell that is a point.
"""

import dataclasses
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._numerics import Tails
from igjax.copulas import Box, Cells, Copula, Kind, Partials, Route, choose_route, options
from igjax.core import Wrapping, nan_unless

# Rows with up to each of these numbers of intervals share a program, as do all with more.
_SHARED_UP_TO = 0, 2, 4
# Two Gauss nodes are right to about 1e-6 if a cell's width is under this share of its distance from
# the edge, and the first and second differences of the log density are under the other two numbers.
_NARROW, _MOST_RISE, _MOST_BEND = 0.1, 0.15, 0.004


@dataclasses.dataclass(frozen=True)
class Narrow(Route):
    """The route for narrow cells, which averages the density at two Gauss nodes of each.

    The signs of the nodes are the rows of a Hadamard matrix and their negatives. That is exact for
    a cubic, with fewer than 4d nodes in d columns.
    """

    def log_mass(self, core: Any, cells: Cells) -> tuple[Array, Array]:
        from scipy.linalg import hadamard  # slow to import

        signs = hadamard(2 ** math.ceil(math.log2(core.dim)))[:, : core.dim]
        offsets = np.concatenate([0 * signs[:1], signs, -signs])[:, None] / math.sqrt(12)
        low, high = cells.low.lower[None], cells.high.lower[None]
        logs = core._log_prob(Tails.of(low + (0.5 + offsets) * (high - low)))
        # The centre has no weight. It shows how much the log density bends inside the cell.
        centre = lax.stop_gradient(logs[0])
        ups, downs = jnp.split(logs[1:] - centre[None], 2)
        is_gentle = ((abs(ups - downs) < _MOST_RISE) & (abs(ups + downs) < _MOST_BEND)).all(0)
        ups, downs = (jnp.exp(jnp.where(is_gentle[None], side, 0)) for side in (ups, downs))
        mean = jnp.where(is_gentle, centre, 0) + jnp.log((ups + downs).mean(0) / 2)
        return mean + _log_volume(cells), ~is_gentle


def _log_volume(cells: Cells) -> Array:
    return jnp.log(jnp.where(cells.exact, 1, cells.widths)).sum(-1)


class InIntervals(Wrapping):
    """The mean of a copula's density over the intervals of each row. It is 1 under independence.

    A row is its flattened cells, and then its place in the batch of the parameters. If the route
    loses digits, the row gets −inf, and the caller must try another route.
    """

    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("route",)
    copula: Copula
    route: Route

    @classmethod
    def of(cls, copula: Copula, route: Route) -> Self:
        return cls.tree_unflatten((route,), (copula,))

    def log_prob(self, value: Array) -> Array:
        copula, low, valid = self._own(value)._prepare(value[:, :-1:2])
        high = Tails.of(value[:, 1:-1:2])
        cells = Cells(low, high, jnp.where(low.lower == high.lower, Kind.EXACT, Kind.BETWEEN))
        log_mass, lost = self.route.log_mass(copula, cells)
        found = log_mass - _log_volume(cells)
        return nan_unless(valid, jnp.where(lost | (found == -jnp.inf), -jnp.inf, found))

    def _log_edge_distances(self, rows: Array) -> Array | None:
        return self._own(rows)._log_edge_distances(rows[:, :-1:2]) if self.route.is_exact else None

    def _own(self, rows: Array) -> Copula:
        """Pick each row's parameters."""

        def pick(leaf: Array, event: int) -> Array:
            by_row = math.prod(np.shape(leaf)[: np.ndim(leaf) - event]) > 1
            return jnp.asarray(leaf)[rows[:, -1].astype(int)] if by_row else leaf

        return self.copula._map_leaves(pick)


def by_route(copula: Copula, cells: np.ndarray, try_narrow: bool) -> list[tuple[Route, np.ndarray]]:
    """Sort the rows into groups, so that each is evaluated by only the formulas that it needs."""
    low, high = cells[..., 0], cells[..., 1]
    narrow = (high - low <= _NARROW * np.minimum(low, 1 - high)).all(1) & (low < high).any(1)
    if try_narrow and narrow.any():
        rest = np.flatnonzero(~narrow)
        others = by_route(copula, cells[rest], False) if len(rest) else []
        return [(Narrow(), np.flatnonzero(narrow)), *((route, rest[i]) for route, i in others)]
    kinds = np.where(low == high, Kind.EXACT, Kind.BETWEEN)
    wide, way = (low < high).sum(1), copula._cell_route()
    exact = choose_route(copula, options(np.zeros(copula.dim, int)))
    if way == "box" or (way == "partial" and copula.dim == 2):
        # One program serves every pattern. For a pair it compiles sooner than its own formulas.
        most = 1 if wide.max() == 1 else min(copula.dim, 8 * math.ceil(wide.max() / 8))
        every = Box(most, quick=True) if way == "box" else Partials(2)
        groups = (exact, np.flatnonzero(wide == 0)), (every, np.flatnonzero(wide))
        return [(route, rows) for route, rows in groups if len(rows)]
    if way == "partial":
        kinds = np.where((low == 0) & (high > 0), Kind.BELOW, kinds)
        keys = np.searchsorted(_SHARED_UP_TO, wide)
    else:
        choose_route(copula, options(kinds))  # This refuses too many patterns.
        keys = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    chosen = (np.flatnonzero(keys == key) for key in np.unique(keys))
    return [(choose_route(copula, options(kinds[rows])), rows) for rows in chosen]
