"""The pseudo-likelihood in which a tied value stands for its whole interval of ranks.

Li, Li, Qin and Yan (2020), Copula modeling for data with ties, Statistics and Its Interface 13,
103–117. The rows are sorted by which of their cells are intervals, and each group has a small
program of its own. A row that loses digits there is passed on: from the density at a few nodes to
differences of the cdf, and from those to quadrature, which uses the same programs again.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import logsumexp

from igjax._jax import PyTree, distinct_rows, tuning
from igjax._numerics import gauss_legendre, steep_rule
from igjax._programs import side_by_side
from igjax.copulas import Orientation
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import InBlocks, Objective
from igjax.inference.likelihood._problem import WithParameters
from igjax.models import InIntervals, Narrow, by_route

# Three Gauss nodes integrate a density to 1e-6 if its logs at them differ by less than this.
_GENTLE = 0.5


class _Rows(NamedTuple):
    cells: np.ndarray
    """The ends of each cell, in shape (rows, dim, 2)."""
    places: np.ndarray
    """Each row's place in the batch of the parameters."""
    shares: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(part[chosen] for part in self))


class _InSmallBlocks(InBlocks):
    """Rows with wide cells are slow to evaluate, and seldom many."""

    most_rows = tuning.WIDE_CELL_ROWS


class _Group(NamedTuple):
    rows: np.ndarray
    route: Any
    objective: InBlocks


class _OnRoute(eqx.Module):
    """Builds the model of a group. Its rows are already turned to suit the innermost copula."""

    build: Callable[[PyTree], Any]
    route: Hashable = eqx.field(static=True)

    def __call__(self, params: PyTree) -> InIntervals:
        route: Any = self.route
        return InIntervals.of(_copula_in(self.build(params))._core()[0], route)


def _copula_in(model: Any) -> Any:
    return model if hasattr(model, "_core") else model._wrapped


class WithIntervals(Objective):
    """The rows of its likelihood hold both ends of each cell, and so does a gradient in them."""

    # Differences leave noise in the likelihood, in which a line search would wander.
    resolution = 1e-12
    _ready: list[_Group] | None = None

    def rough_values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Take the middles of the cells, since a poor start would make many rows cancel."""
        rows = self._distinct[0]
        rows = rows.take(
            np.arange(0, len(rows.cells), math.ceil(len(rows.cells) / tuning.BLOCK_ROWS[1]))
        )
        rows = rows._replace(cells=np.repeat(rows.cells.mean(2, keepdims=True), 2, 2))
        groups = self._grouped(rows)
        self._ready = self._ready or self._compiled(self._grouped(self._distinct[0]), groups)
        return np.array([self._evaluate(own, rows, groups).value for own in x])

    def least_edge_distance(self, x: np.ndarray) -> float:
        points = (g.objective for g in self._grouped(self._distinct[0]) if g.route.is_exact)
        return min((objective.least_edge_distance(x) for objective in points), default=0.0)

    def traceable(self) -> Likelihood:
        raise ValueError(
            'An optimizer with a line search cannot be used with ties="interval". Leave it out.'
        )

    @functools.cached_property
    def _turn(self) -> tuple[Any, Orientation]:
        """The innermost copula, and how it is turned."""
        model = self.likelihood.build(self.space.params(np.zeros(len(self.space.coordinates))))
        return _copula_in(model)._core()[0], Orientation.of(_copula_in(model))

    @functools.cached_property
    def _distinct(self) -> tuple[_Rows, np.ndarray, np.ndarray]:
        """The distinct rows with weight, the rows that have weight, and which each of those is."""
        (core, turn), u = self._turn, self.likelihood.u
        shares = np.broadcast_to(self.likelihood.shares, len(u))
        counted = np.flatnonzero(shares)
        cells, places = u[counted][:, turn.order], counted * (math.prod(core.batch_shape) > 1)
        cells = np.where(np.array(turn.mirrored)[:, None], 1 - cells[..., ::-1], cells)
        first, which = distinct_rows(np.column_stack([cells.reshape(len(cells), -1), places]))
        rows = _Rows(cells[first], places[first], np.bincount(which, shares[counted]))
        return rows, counted, which

    @property
    def _groups(self) -> list[_Group]:
        self._ready = self._ready or self._compiled(self._grouped(self._distinct[0]), [])
        return self._ready

    def _compiled(self, groups: list[_Group], others: list[_Group]) -> list[_Group]:
        side_by_side([[group.objective.prepare] for group in [*groups[::-1], *others]])
        return groups

    def _grouped(self, rows: _Rows, try_narrow: bool = True) -> list[_Group]:
        core, own = self._turn[0], self.likelihood
        build = WithParameters(core) if isinstance(own.build, WithParameters) else own.build
        wide = rows.cells[..., 0] < rows.cells[..., 1]
        flat, groups = np.column_stack([rows.cells.reshape(len(wide), -1), rows.places]), []
        for route, chosen in by_route(core, rows.cells, try_narrow):
            costly = route.is_costly(core) or wide[chosen].sum(1).max() > 4
            kind = InBlocks if route.is_exact or route == Narrow() else _InSmallBlocks
            likelihood = dataclasses.replace(
                own,
                build=_OnRoute(build, route),
                u=flat[chosen],
                shares=rows.shares[chosen],
                costly_rows=own.costly_rows or bool(costly and kind is _InSmallBlocks),
            )
            groups.append(_Group(chosen, route, kind(likelihood, with_scores=True)))
        return groups

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        (rows, counted, which), turn = self._distinct, self._turn[1]
        found = self._evaluate(x, rows, self._groups, may_give_up=True)
        if not with_scores:
            return Totals(*found[:2])
        logs, by_ends = np.zeros(len(self.likelihood.u)), np.zeros(self.likelihood.u.shape)
        parts = np.broadcast_to(self.likelihood.shares, len(logs))[counted] / rows.shares[which]
        flat = turn.outward(found.by_data.reshape(len(rows.cells), -1), 1)
        turned = flat.reshape(rows.cells.shape)
        logs[counted], by_ends[counted] = found.rows[which], turned[which] * parts[:, None, None]
        return Totals(found.value, found.gradient, logs, by_ends)

    def _evaluate(
        self,
        x: np.ndarray,
        rows: _Rows,
        groups: list[_Group] | None = None,
        may_give_up: bool = False,
    ) -> Totals:
        """Evaluate each row by its group's route, and by the next best if that loses digits."""
        gradient, logs = np.zeros(len(x)), np.empty(len(rows.cells))
        by_ends, narrow = np.empty_like(rows.cells), np.zeros(len(logs), bool)
        with np.errstate(invalid="ignore", over="ignore"):
            for chosen, route, objective in groups or self._grouped(rows):
                part = objective._totals(x, with_scores=True)
                ends = part.by_data[:, :-1].reshape(len(chosen), -1, 2)
                gradient, logs[chosen], by_ends[chosen] = gradient + part.gradient, part.rows, ends
                narrow[chosen] = route == Narrow()
            lost = np.flatnonzero(logs == -np.inf)
            wide = np.diff(rows.cells[lost]).sum((1, 2)) > 0
            if may_give_up and len(lost) and self._has_impossible(x, rows.take(lost), wide):
                return Totals(-np.inf, gradient, logs, by_ends)
            for chosen in (lost[narrow[lost]], lost[wide & ~narrow[lost]]):
                if len(chosen):
                    own = rows.take(chosen)
                    again = (
                        self._evaluate(x, own, self._grouped(own, try_narrow=False))
                        if narrow[chosen[0]]
                        else self._integrate(x, own, gauss_legendre(3))
                    )
                    gradient, logs[chosen], by_ends[chosen] = gradient + again.gradient, *again[2:]
            return Totals(rows.shares @ logs, gradient, logs, by_ends)

    def _has_impossible(self, x: np.ndarray, lost: _Rows, wide: np.ndarray) -> bool:
        """Look for one row outside the support, which spares the work on all the others."""
        if not wide.all() or len(wide) < len(self._distinct[0].cells) / 2:
            return not wide.all()
        return self._evaluate(x, lost.take(np.array([len(wide) // 2]))).value == -np.inf

    def _integrate(self, x: np.ndarray, rows: _Rows, rule: tuple[np.ndarray, np.ndarray]) -> Totals:
        """Average over the narrowest interval of each row by quadrature.

        A first pass finds each node's part of its row's mean. With those parts as weights, a
        second pass gives the gradient.
        """
        (nodes, weights), every = rule, np.arange(len(rows.cells))
        widths = np.diff(rows.cells)[..., 0]
        column = np.where(widths > 0, widths, 2).argmin(1)
        sides = np.column_stack([1 - nodes, nodes])
        cells = np.repeat(rows.cells[:, None], len(nodes), 1)
        cells[every, :, column] = (rows.cells[every, column] @ sides.T)[..., None]
        points = _Rows(
            cells.reshape(-1, *cells.shape[2:]), *(np.repeat(p, len(nodes)) for p in rows[1:])
        )
        logs = self._evaluate(x, points).rows.reshape(-1, len(nodes))
        means = logsumexp(logs, 1, b=weights)
        steep = ~(np.ptp(logs, axis=1) < _GENTLE) & (len(nodes) == 3)
        parts = np.nan_to_num(weights * np.exp(logs - means[:, None])) * ~steep[:, None]
        gradient, by_node = np.zeros(len(x)), np.zeros(cells.shape)
        if parts.any():
            weighted = points._replace(shares=points.shares * parts.ravel())
            _, gradient, _, by_node[parts > 0] = self._evaluate(x, weighted.take(parts.ravel() > 0))
        by_ends = by_node.sum(1)
        by_ends[every, column] = by_node[every, :, column].sum(-1) @ sides
        if steep.any():
            again = self._integrate(x, rows.take(steep), steep_rule())
            gradient, means[steep], by_ends[steep] = gradient + again.gradient, *again[2:]
        return Totals(None, gradient, means, by_ends)
