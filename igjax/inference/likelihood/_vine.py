"""The likelihood of a vine, with the chain rule from edge to edge done in NumPy.

Each edge gives its terms with their partial derivatives. A sweep back through the trees then gives
every row's score. For second derivatives, a sweep forward carries each value's gradient, and an
edge's own curvature is a difference of its partial derivatives. See Stöber and Schepsmeier (2013),
Computational Statistics 28, 2679–2707.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from igjax._jax import by_kind, tuning
from igjax._programs import map_in_threads
from igjax.copulas import Orientation
from igjax.copulas.vine import Vine
from igjax.copulas.vine.structure import plans
from igjax.copulas.vine.terms import PairFamily, cell_logits
from igjax.core import Expansion, Space
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import Evaluation, Objective

_STEP = 1e-4


class VineEdge(NamedTuple):
    name: str
    tree: int
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    family: PairFamily
    turn: Orientation
    own: np.ndarray
    """Its places in x."""


class _Visit(NamedTuple):
    """An edge at one x, on some rows."""

    x: np.ndarray
    read: tuple[np.ndarray, ...]
    log: np.ndarray
    written: tuple[np.ndarray, ...]
    partials: np.ndarray


_Curvatures = tuple[slice, list[_Visit], np.ndarray, list[np.ndarray]]
"""A block of rows, its visits and scores, and each edge's second derivatives in each row."""


class InEdges(Objective):
    """The objective of a vine, summed edge by edge, so that a new structure needs no compiling.

    The cells are points, or have both ends on a last axis.
    """

    has_outer, resolution = True, 1e-11

    def __init__(self, likelihood: Likelihood, with_scores: bool) -> None:
        super().__init__(likelihood, with_scores)
        space, shares = likelihood.space, likelihood.shares
        self.shape, self.z = likelihood.u.shape, cell_logits(likelihood.u)
        self.dim, self.ends, rows = self.z.shape
        self.shares, self.size = np.broadcast_to(shares, rows), len(space.coordinates)
        self.edges = _edges(likelihood.build.model, space)  # type: ignore[attr-defined]
        self.blocks = [
            slice(i, i + tuning.EDGE_ROWS[1]) for i in range(0, rows, tuning.EDGE_ROWS[1])
        ]
        self._columns = [list(self.z[..., block]) for block in self.blocks]
        self._visits: list[_Visit] = []

    @np.errstate(all="ignore")
    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log-likelihood, and the gradient of their weighted mean in the cells."""
        logs, slopes = np.zeros(len(self.shares)), np.zeros(self.z.shape)
        for block, visits in self._sweeps(x):
            logs[block] += sum(visit.log for visit in visits)
            for j, slope in self._back(visits, block)[1].items():
                slopes[j, :, block] = slope * self._stretch(j, block)
        return logs, slopes.transpose(2, 0, 1).reshape(self.shape)

    def evaluate(self, which: np.ndarray, x: np.ndarray) -> Evaluation:
        parts = zip(*(self._sums(own, with_outer=True) for own in x), strict=True)
        return Evaluation(*map(np.array, parts))

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def traceable(self) -> Likelihood:
        if self.ends > 1:
            raise ValueError(
                'An optimizer with a line search cannot be used with ties="interval". Leave it out.'
            )
        return self.likelihood

    def through_trees(
        self,
        x: np.ndarray,
        before: Callable[[list[VineEdge], list[np.ndarray]], None] | None = None,
    ) -> dict[str, float]:
        """Give each edge's mean log-likelihood.

        `before` is called with the edges of one tree and family, and their values. It may change
        their part of x.
        """
        values, logs = dict(enumerate(self.z)), {}

        def visit(edges: list[VineEdge]) -> None:
            read = [np.concatenate([values[j] for j in edge.reads]) for edge in edges]
            if before is not None:
                before(edges, read)
            for edge, z in zip(edges, read, strict=True):
                terms = edge.family.terms(x[edge.own], z, edge.turn)
                logs[edge.name] = self.shares @ np.where(self.shares > 0, terms[0], 0)
                values.update(zip(edge.writes, np.split(terms[1:], 2), strict=True))

        last = {j: edge.tree for edge in self.edges for j in edge.reads}
        for tree in by_kind(self.edges, lambda edge: edge.tree):
            map_in_threads(visit, by_kind(tree, lambda edge: edge.family.kind))
            values = {j: z for j, z in values.items() if last.get(j, 0) > tree[0].tree}
        return {edge.name: logs[edge.name] for edge in self.edges}

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        return Totals(*self._sums(x, with_outer=False)[:2])

    @np.errstate(all="ignore")
    def _sums(self, x: np.ndarray, with_outer: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient = np.zeros(()), np.zeros(self.size)
        outer = np.zeros((self.size * with_outer,) * 2)
        for block, visits in self._sweeps(x):
            shares, scores = self.shares[block], self._back(visits, block)[0]
            value += self._mean(visits, block)
            gradient += scores @ shares
            outer += (scores * shares) @ scores.T if with_outer else 0
        return value, gradient, outer

    @np.errstate(all="ignore")
    def expand(self, x: np.ndarray, jointly: bool = True) -> Expansion:
        """Expand the likelihood, or else the equations that a fit tree by tree solves."""
        with_scores = self.with_scores or not jointly
        size, ends, rows = self.size, self.ends, len(self.shares) * with_scores
        value, information, gradient = 0.0, np.zeros((size, size)), np.zeros(size)
        # The drifts are the largest array of a fit, and a standard error needs few digits.
        scores, drifts = np.zeros((size, rows)), np.zeros((self.dim * ends, size, rows), "f4")
        for block, visits, own_scores, bends in (self._whole if jointly else self._by_edge)(x):
            shares = self.shares[block]
            stretch = np.concatenate([self._stretch(j, block) for j in range(self.dim)])
            value += self._mean(visits, block)
            gradient += own_scores @ shares
            scores[:, block] = own_scores[:, :rows]
            for k, moving, tangents in self._forward(visits):
                bend, split = np.where(shares > 0, bends[k], 0), np.searchsorted(moving, size)
                moved, cells = tangents[:, :split], moving[split:] - size
                equations = moving[:split] if jointly else self.edges[k].own
                pulls = np.einsum("ijr,ivr->jvr", bend, moved) if jointly else bend.swapaxes(0, 1)
                information[np.ix_(equations, moving[:split])] -= np.tensordot(
                    pulls * shares, moved, ((0, 2), (0, 2))
                )
                if with_scores:
                    by_cell = tangents[: 2 * ends, split:] * stretch[cells]
                    found = np.einsum("jcr,jvr->cvr", by_cell, pulls[: 2 * ends])
                    drifts[..., block][np.ix_(cells, equations)] += found

        def of_column(j: int) -> np.ndarray:
            own = drifts[j * ends : (j + 1) * ends].transpose(2, 0, 1)
            return own.reshape(rows, *self.shape[2:], size).astype(float)

        information = (information + information.T) / 2 if jointly else information
        whole = Expansion(value, gradient, information)
        return whole._replace(scores=scores.T, drifts=of_column) if with_scores else whole

    def _whole(self, x: np.ndarray) -> Iterator[_Curvatures]:
        for block, visits in self._sweeps(x):
            scores, _, cotangents = self._back(visits, block)
            yield (
                block,
                visits,
                scores,
                map_in_threads(self._bends, range(len(visits)), visits, cotangents),
            )

    def _by_edge(self, x: np.ndarray) -> Iterator[_Curvatures]:
        """Take all derivatives by differences, so that standard errors need no further program."""
        for block, columns in zip(self.blocks, self._columns, strict=True):
            values, found = dict(enumerate(columns)), []
            for tree in by_kind(self.edges, lambda edge: edge.tree):
                read = [tuple(values[j] for j in edge.reads) for edge in tree]
                found += map_in_threads(functools.partial(_by_differences, x), tree, read)
                for edge, (visit, _) in zip(tree, found[-len(tree) :], strict=True):
                    values.update(zip(edge.writes, visit.written, strict=True))
            scores = np.zeros((self.size, len(self.shares[block])))
            for edge, (visit, _) in zip(self.edges, found, strict=True):
                scores[edge.own] = np.where(
                    self.shares[block] > 0, visit.partials[2 * self.ends :, 0], 0
                )
            yield block, [visit for visit, _ in found], scores, [bend for _, bend in found]

    def _mean(self, visits: list[_Visit], block: slice) -> float:
        shares = self.shares[block]
        return shares @ np.where(shares > 0, sum(visit.log for visit in visits), 0)

    @functools.cached_property
    def _linearised(self) -> list[Callable[..., tuple[np.ndarray, ...]]]:
        families = [edge.family for edge in self.edges]
        kinds = [own[0] for own in by_kind(families, lambda family: type(family.core))]
        map_in_threads(lambda family: family.linearisation(2 * self.ends), kinds)
        return [family.linearisation(2 * self.ends) for family in families]

    def _sweeps(self, x: np.ndarray) -> Iterator[tuple[slice, list[_Visit]]]:
        """Visit every edge on each block of rows. One that has not changed is not done again."""
        for block, columns in zip(self.blocks, self._columns, strict=True):
            values, visits = dict(enumerate(columns)), []
            for k, edge in enumerate(self.edges):
                own, read = x[edge.own], tuple(values[j] for j in edge.reads)
                visit = self._visits[k] if self._visits else None
                if not (
                    visit
                    and np.array_equal(visit.x, own)
                    and all(map(operator.is_, visit.read, read))
                ):
                    terms, partials = self._linearised[k](own, np.concatenate(read), edge.turn)
                    visit = _Visit(own, read, terms[0], tuple(np.split(terms[1:], 2)), partials)
                values.update(zip(edge.writes, visit.written, strict=True))
                visits.append(visit)
            self._visits = visits if len(self.blocks) == 1 else []
            yield block, visits

    def _back(
        self, visits: list[_Visit], block: slice
    ) -> tuple[np.ndarray, dict[int, np.ndarray], list[np.ndarray]]:
        """Give each row's derivatives: in x, in each column's logits, and in each edge's terms."""
        counted = self.shares[block] > 0
        scores, zeros = np.zeros((self.size, len(counted))), np.zeros((self.ends, len(counted)))
        slopes: dict[int, np.ndarray] = {}
        cotangents = []
        for edge, visit in zip(self.edges[::-1], visits[::-1], strict=True):
            later = (slopes.pop(j, zeros) for j in edge.writes)
            cotangents.append(np.concatenate([np.ones((1, len(counted))), *later]))
            found = np.where(counted, np.einsum("itr,tr->ir", visit.partials, cotangents[-1]), 0)
            scores[edge.own] = found[2 * self.ends :]
            for j, slope in zip(edge.reads, np.split(found[: 2 * self.ends], 2), strict=True):
                slopes[j] = slopes.get(j, zeros) + slope
        return scores, slopes, cotangents[::-1]

    def _forward(self, visits: list[_Visit]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each edge, give what moves its values and its x, and their derivatives in that.

        What moves them is numbered as in x, and then by the ends of the columns.
        """
        ends, last = self.ends, {j: k for k, edge in enumerate(self.edges) for j in edge.reads}
        known = {
            j: (self.size + j * ends + np.arange(ends), np.eye(ends)[..., None])
            for j in range(self.dim)
        }
        for k, (edge, visit) in enumerate(zip(self.edges, visits, strict=True)):
            parts = [*(known[j] for j in edge.reads), (edge.own, np.eye(len(edge.own))[..., None])]
            moving = np.unique(np.concatenate([places for places, _ in parts]))
            tangents = np.zeros((len(visit.partials), len(moving), len(visit.log)))
            for (places, part), rows in zip(
                parts, np.split(tangents, [ends, 2 * ends]), strict=True
            ):
                rows[:, np.searchsorted(moving, places)] = part
            yield k, moving, tangents
            for j, partials in zip(edge.writes, np.split(visit.partials[:, 1:], 2, 1), strict=True):
                if j in last:
                    known[j] = moving, np.einsum("itr,ivr->tvr", np.nan_to_num(partials), tangents)
            known = {j: own for j, own in known.items() if last.get(j, k) > k}

    @np.errstate(all="ignore")
    def _bends(self, k: int, visit: _Visit, cotangent: np.ndarray) -> np.ndarray:
        """Differentiate an edge's weighted partial derivatives in its values and its x."""
        z, count, turn = np.concatenate(visit.read), 2 * self.ends, self.edges[k].turn

        def slope(way: np.ndarray) -> np.ndarray:
            up, down = (
                self._linearised[k](visit.x + step[count:], z + step[:count, None], turn)[1]
                for step in (_STEP * way, -_STEP * way)
            )
            return np.einsum("itr,tr->ir", up - down, cotangent) / (2 * _STEP)

        return np.array(list(map(slope, np.eye(len(visit.partials)))))

    def _stretch(self, column: int, block: slice) -> np.ndarray:
        """Give the derivative of a column's logits in its cells, times the rows' shares."""
        z = self.z[column, :, block]
        return np.where(np.isfinite(z), 2 + 2 * np.cosh(z), 0) * self.shares[block]


@np.errstate(all="ignore")
def _by_differences(
    x: np.ndarray, edge: VineEdge, read: tuple[np.ndarray, ...]
) -> tuple[_Visit, np.ndarray]:
    """Visit an edge, and differentiate its own score too, all by forward differences."""
    own, z = x[edge.own], np.concatenate(read)
    step = _STEP / 2 if len(z) == 2 else 3 * _STEP  # The terms of intervals have fewer digits.
    moved = np.concatenate([z, *(z + step * way[:, None] for way in np.eye(len(z)))], 1)
    ways = step * np.eye(len(own))

    def at(x: np.ndarray) -> np.ndarray:
        """Stack the terms at z, and then with each value moved."""
        return np.stack(np.split(edge.family.terms(x, moved, edge.turn), 1 + len(z), 1))

    centre, beside = at(own), [at(own + way) for way in ways]
    once = np.array([*centre[1:], *(terms[0] for terms in beside)])
    bends = np.array([[*terms[1:, 0], *[terms[0, 0]] * len(own)] for terms in beside])
    for i, j in itertools.combinations_with_replacement(range(len(own)), 2):
        twice = edge.family.terms(own + ways[i] + ways[j], z, edge.turn)[0]
        bends[i, len(z) + j] = bends[j, len(z) + i] = twice
    logs = once[:, 0]
    bends = bends.reshape(len(own), *logs.shape) - logs - logs[len(z) :, None] + centre[0, 0]
    partials = np.where(np.isfinite(centre[0]), once - centre[0], 0) / step
    log, written = centre[0, 0].copy(), tuple(np.split(centre[0, 1:].copy(), 2))
    return _Visit(own, read, log, written, partials), bends / step**2


def _edges(vine: Vine, space: Space) -> list[VineEdge]:
    """Split the parameters among the edges."""
    laws, prefixes = vine._with_ties({})._laws, [prefix for prefix, _ in vine._named()]
    trees, edges = {place: edge.tree for edge, place in laws.structure.places.items()}, []
    for step in plans.density(laws.structure).steps:
        assert step.place is not None
        pair, prefix = laws.pairs[step.place], prefixes[step.place]
        own, places = space.part(prefix, pair._parameters())
        family, turn = PairFamily.of(pair._core()[0], own), Orientation.of(pair)
        edges.append(
            VineEdge(prefix[:-1], trees[step.place], step.reads, step.writes, family, turn, places)
        )
    return edges
