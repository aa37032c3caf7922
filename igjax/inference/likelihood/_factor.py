"""The likelihood of a factor copula, with its derivatives from the laws of the factors.

Let s be the score that a row would have if its factors were seen. Given the row,

    score = E s,   Hessian = E ∇s + Cov s

(Louis, 1982, Journal of the Royal Statistical Society B 44, 226–233). Each column adds its own term
to the log density, so a few differences in that column's parameters give its part of s and of ∇s.
The whole Hessian then costs about as much as a gradient, and nothing new is compiled.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from igjax._numerics import Tails
from igjax._programs import map_in_threads
from igjax._sampling import log_sum, logits_of
from igjax.copulas import Copula
from igjax.copulas.factor import Nodes, column_terms, misses_tolerance, rough_notice
from igjax.core import Expansion, Space
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import Evaluation, Objective

_STEP = 2e-4
# Beside a link that is all but perfect, the quadrature hides a shortfall below this.
_RESOLUTION = 1e-5
# Within this distance of a closed end of its range, a parameter takes equal steps away from it.
_NEAR = 0.05
# If few columns have changed, the last nodes serve for a value: always among many columns, and
# otherwise if they show this loss in the log-likelihood.
_FEW, _MANY, _CLEAR_LOSS = 2, 20, 2.0


class _Column(NamedTuple):
    """A column's link to the common factor, and to that of its group if it has one."""

    links: list[tuple[Copula, Space, np.ndarray]]
    """Each with its own space, and the places of that in x."""
    group: int

    @property
    def places(self) -> np.ndarray:
        return np.concatenate([places for *_, places in self.links])

    def at(self, x: np.ndarray) -> list[Copula]:
        """Build the links from this column's part of x."""
        parts = np.split(x, [len(self.links[0][2])])
        each = zip(self.links, parts, strict=False)
        return [link._replace(space.params(own)) for (link, space, _), own in each]


class _Slopes(NamedTuple):
    """A column's derivatives, in its parameters and then in any ends of its cells."""

    first: np.ndarray
    """The axes are these variables, the nodes of a group and of the common factor, and the rows."""
    second: np.ndarray
    """Their means in each row: of each parameter's slope, in each variable."""


class InLinks(Objective):
    """The objective of a `Factor`, whose cells are points or have both ends on a last axis."""

    has_outer = has_information = True

    def __init__(self, likelihood: Likelihood, with_scores: bool) -> None:
        super().__init__(likelihood, with_scores)
        self.factor: Any = likelihood.build.model  # type: ignore[attr-defined]
        cells, dim = np.asarray(likelihood.u, float), self.factor.dim
        self.z = logits_of(Tails.of(cells.reshape(len(cells), dim, -1))).transpose(1, 2, 0)
        self.exact = None if cells.ndim == 2 else self.z[:, 0] == self.z[:, 1]
        self.shares, self.size = (
            np.broadcast_to(likelihood.shares, len(cells)),
            len(self.space.coordinates),
        )
        parts = [(x, *self.space.part(name, x._parameters())) for name, x in self.factor._named()]
        self.columns = [_Column(parts[j::dim], self.factor._codes[-1][j]) for j in range(dim)]
        # As for any copula, a cell's term is its mean density, so that independence has 0.
        widths = np.ptp(cells.reshape(len(cells), dim, -1), -1)
        self._widths = np.where(widths > 0, widths, 1)
        self._log_volumes = np.log(self._widths).sum(1)
        self.resolution = _RESOLUTION / len(cells)
        self._closed = np.array([slot.closed for _, slot in self.space.coordinates], bool).reshape(
            -1, 2
        )
        self._placed: tuple[np.ndarray, list[Nodes]] | None = None
        self._latest: tuple[bytes, Expansion] | None = None

    def nodes(self, x: np.ndarray) -> list[Nodes]:
        """Find the laws of every row's factors."""
        if self._placed is None or not np.array_equal(self._placed[0], x):
            with np.errstate(over="ignore"):
                factor = self.factor._replace(self.space.params(x))
            rows = factor._rows(
                self.z[:, 0].T, self.z[:, -1].T, None if self.exact is None else self.exact.T
            )[0]
            self._placed = x.copy(), Nodes.of(rows, self._placed[1] if self._placed else [])
        return self._placed[1]

    def values(self, which: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._value, x)))

    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        """The optimiser gets the information itself, with every curvature made positive."""
        value, gradient, information = map(np.array, zip(*map(self._local, x), strict=True))
        information = np.nan_to_num(information, posinf=0, neginf=0)
        units = np.sqrt(abs(np.diagonal(information, 0, 1, 2)))[..., None] + 1e-150
        sizes, axes = np.linalg.eigh(information / units / units.swapaxes(1, 2))
        axes = axes * units
        return Evaluation(value, gradient, axes * abs(sizes)[:, None] @ axes.swapaxes(1, 2))

    def expand(self, x: np.ndarray) -> Expansion:
        if self._placed and any(nodes.terms is not None for nodes in self._placed[1]):
            # Rules that were built for other links are good enough only for the way here.
            self._placed = self._latest = None
        return self._expanded_at(x, True) if self.with_scores else Expansion(*self._local(x))

    @np.errstate(all="ignore")
    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, slopes = np.zeros(len(self.shares)), np.zeros(self.z.shape)
        for nodes in self.nodes(x):
            logs[nodes.rows] = nodes.logs
            for j, column in enumerate(self.columns):
                own = self._slopes(nodes, x, True, j).first[len(column.places) :]
                slopes[j][:, nodes.rows] = (own * _weights(nodes, column.group)).sum((1, 2))
        slopes = (slopes * self._stretch).transpose(2, 0, 1)
        if self.exact is not None:
            slopes += (~self.exact.T * self.shares[:, None] / self._widths)[..., None] * [1, -1]
        return logs - self._log_volumes, slopes.reshape(self.likelihood.u.shape)

    def notices(self, x: np.ndarray) -> tuple[str, ...]:
        is_rough = np.zeros(len(self.shares), bool)
        for nodes in self.nodes(x):
            is_rough[nodes.rows] = misses_tolerance(nodes.errors) & (self.shares[nodes.rows] > 0)
        return (rough_notice(is_rough),) if is_rough.any() else ()

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        return Totals(*self._local(x)[:2])

    def _local(self, x: np.ndarray) -> tuple[Any, ...]:
        if self._latest is None or self._latest[0] != x.tobytes():
            self._latest = x.tobytes(), self._expanded_at(x, False)
        return self._latest[1][:3]

    @functools.cached_property
    def _stretch(self) -> np.ndarray:
        """The derivative of each logit in its cell, times the row's share."""
        return np.where(np.isfinite(self.z), 2 + 2 * np.cosh(self.z), 0) * self.shares

    def _total(self, blocks: list[Nodes]) -> float:
        return sum(self._mean(x, x.logs - self._log_volumes[x.rows]) for x in blocks)

    def _mean(self, nodes: Nodes, logs: np.ndarray) -> float:
        shares = self.shares[nodes.rows]
        return float(shares @ np.where(shares > 0, logs, 0))

    @np.errstate(all="ignore")
    def _value(self, x: np.ndarray) -> float:
        old, blocks = self._placed or (x * np.nan, [])
        changed = [j for j, own in enumerate(self.columns) if (old != x)[own.places].any()]
        if blocks and len(changed) <= _FEW:
            gain = sum(self._mean(nodes, self._gains(nodes, changed, old, x)) for nodes in blocks)
            if len(self.columns) >= _MANY or gain * len(self.shares) < -_CLEAR_LOSS:
                return gain + self._total(blocks)
        # The nodes of a point that is only tried must not displace those of the estimate.
        kept, value = self._placed, self._total(self.nodes(x))
        self._placed = kept or self._placed
        return value

    def _gains(
        self, nodes: Nodes, changed: list[int], old: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        logs = np.log(nodes.inner_weights) + np.zeros(nodes.weights.shape)
        for j in changed:
            terms, column = self._terms(nodes, j), self.columns[j]
            logs[column.group] += terms(x[column.places], 0) - terms(old[column.places], 0)
        return log_sum(np.log(nodes.weights) + log_sum(logs.swapaxes(0, 1)).sum(0))

    def _terms(self, nodes: Nodes, j: int) -> Callable[[np.ndarray, Any], np.ndarray]:
        """Make a column's term at the nodes a function of its x, and of a shift of its ends."""
        column, ends = self.columns[j], self.z[j][:, nodes.rows]
        exact = None if self.exact is None else self.exact[j, nodes.rows]

        def terms(x: np.ndarray, shift: Any) -> np.ndarray:
            first, *second = column.at(x)
            log, passed = column_terms(first, nodes.common, ends + shift, exact, bool(second))
            if nodes.inner is None:
                return log[None]
            return log + column_terms(second[0], nodes.inner[column.group], passed, exact, False)[0]

        return terms

    @np.errstate(all="ignore")
    def _slopes(self, nodes: Nodes, x: np.ndarray, in_cells: bool, j: int) -> _Slopes:
        column, terms = self.columns[j], self._terms(nodes, j)
        x, size, weights = x[column.places], len(column.places), _weights(nodes, column.group)
        count = size + self.z.shape[1] * in_cells
        # Beside a closed end the likelihood is smooth in q = exp(−|x|), and all but flat in x.
        q, side = np.exp(-abs(x)), np.where(x > 0, 1, -1)
        is_near = (q < _NEAR) & np.where(x > 0, *self._closed[column.places].T[::-1])
        scales = np.append(np.where(is_near, -side * q / _NEAR, 1), np.ones(count - size)) / _STEP

        def at(steps: np.ndarray) -> np.ndarray:
            own = _STEP * steps[:size]
            moved = np.where(is_near, -side * np.log(q + _NEAR * own), x + own)
            return np.where(
                weights > 0, terms(moved, _STEP * steps[size:, None] if in_cells else 0), 0
            )

        def mean(values: np.ndarray) -> np.ndarray:
            return (weights * values).sum((0, 1))

        centre, ways = at(np.zeros(count)), np.eye(count)
        once = [at(way) - centre for way in ways]
        first, second = (
            np.zeros((count, *weights.shape)),
            np.zeros((size, count, weights.shape[-1])),
        )
        first[size:] = once[size:] or 0
        for i in range(size):
            other = 2 if is_near[i] else -1
            bend = at(other * ways[i]) - centre - other * once[i]
            first[i], second[i, i] = once[i] - bend / 2, mean(bend)
        for i, k in itertools.combinations(range(count), 2):
            if i < size:
                second[i, k] = mean(at(ways[i] + ways[k]) - centre - once[i] - once[k])
            if k < size:
                second[k, i] = second[i, k]
        scales = scales[:, None]
        return _Slopes(first * scales[..., None, None], second * scales[:size, None] * scales)

    @np.errstate(all="ignore")
    def _expanded_at(self, x: np.ndarray, in_cells: bool) -> Expansion:
        """The information leaves out the gradient times the curvature of the map from x to q."""
        value, hessian = self._total(self.nodes(x)), np.zeros((self.size, self.size))
        scores, kept = np.zeros((len(self.shares), self.size)), []
        for nodes in self.nodes(x):
            each = map_in_threads(
                functools.partial(self._slopes, nodes, x, in_cells), range(len(self.columns))
            )
            shares, block = self.shares[nodes.rows], _Block(nodes, self.columns, each, self.size)
            scores[nodes.rows] = np.where(shares > 0, block.scores, 0).T
            hessian += block.hessian(shares)
            kept += [block] * in_cells

        def drifts(j: int) -> np.ndarray:
            found = np.zeros((len(self.shares), self.z.shape[1], self.size))
            for block in kept:
                found[block.nodes.rows] = block.drifts(j)
            found *= self._stretch[j].T[..., None]
            return found[:, 0] if self.exact is None else found

        found = Expansion(value, self.shares @ scores, -hessian)
        return found._replace(scores=scores, drifts=drifts) if in_cells else found


def _weights(nodes: Nodes, group: int) -> np.ndarray:
    return nodes.inner_weights[group] * nodes.weights[None]


class _Block:
    """The moments of the scores in some rows, over each group's factor and the common one."""

    def __init__(
        self, nodes: Nodes, columns: list[_Column], each: list[_Slopes], size: int
    ) -> None:
        self.nodes, self.columns, self.each = nodes, columns, each
        self.means = [
            (own.first * nodes.inner_weights[column.group]).sum(1)
            for column, own in zip(columns, each, strict=True)
        ]
        given_common = np.zeros((size, *nodes.weights.shape))
        for column, mean in zip(columns, self.means, strict=True):
            given_common[column.places] = mean[: len(column.places)]
        self.scores = (given_common * nodes.weights).sum(1)
        self.centred = given_common - self.scores[:, None]

    def hessian(self, shares: np.ndarray) -> np.ndarray:
        total = _outer(self.centred, self.nodes.weights * shares)
        for column, own in zip(self.columns, self.each, strict=True):
            total[np.ix_(column.places, column.places)] += own.second[:, : len(own.second)] @ shares
        for group in range(0 if self.nodes.inner is None else len(self.nodes.inner)):
            places, centred = self._within(group)
            total[np.ix_(places, places)] += _outer(centred, _weights(self.nodes, group) * shares)
        return total

    def drifts(self, j: int) -> np.ndarray:
        """Differentiate the scores in the logits of a column. The axes are rows, ends and x."""
        column, own, size = self.columns[j], self.each[j], len(self.columns[j].places)
        found = np.einsum("pkr,ekr->rep", self.centred, self.means[j][size:] * self.nodes.weights)
        found[..., column.places] += own.second[:, size:].T
        if self.nodes.inner is not None:
            places, centred = self._within(column.group)
            weighted = own.first[size:] * _weights(self.nodes, column.group)
            found[..., places] += np.einsum("plkr,elkr->rep", centred, weighted)
        return found

    def _within(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the places of a group's parameters, and their scores centred over its factor."""
        members = [j for j, column in enumerate(self.columns) if column.group == group]
        places = [self.columns[j].places for j in members]
        centred = (self.each[j].first - self.means[j][:, None] for j in members)
        return np.concatenate(places), np.concatenate(
            [x[: len(p)] for x, p in zip(centred, places, strict=True)]
        )


def _outer(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scaled = (values * np.sqrt(weights)).reshape(len(values), weights.size)
    return scaled @ scaled.T
