"""The likelihood of a vine, with the chain rule from edge to edge done in NumPy.

Each edge gives its terms with their partial derivatives. A sweep back through the trees then gives
every row's score. For second derivatives, a sweep forward carries each value's gradient, and an
edge's own curvature is a difference of its partial derivatives. See Stöber and Schepsmeier (2013),
Computational Statistics 28, 2679–2707.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from igjax._jax import by_kind, tuning
from igjax._programs import side_by_side
from igjax.copulas.vine.evaluation import Laws
from igjax.copulas.vine.fitting._pairs import fit_family
from igjax.copulas.vine.fitting._scoring import Totals, climb
from igjax.copulas.vine.fitting._terms import Member, Turn, cell_logits
from igjax.copulas.vine.structure import plans
from igjax.core import Expansion, Space

_STEP = 1e-4
# These are gains in the total log-likelihood: where a search ends, and what passes for a maximum.
_SOUGHT, _ACCEPTED = 2e-7, 1e-3
_MOST_STEPS = 300


class _Edge(NamedTuple):
    name: str
    tree: int
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    member: Member
    turn: Turn
    own: np.ndarray
    """Its places in x."""
    linearised: Callable[..., tuple[np.ndarray, np.ndarray]]


class _Visit(NamedTuple):
    """An edge at one x, on some rows."""

    x: np.ndarray
    read: tuple[np.ndarray, ...]
    log: np.ndarray
    written: tuple[np.ndarray, ...]
    partials: np.ndarray


class EdgeLikelihood:
    """The mean log-likelihood of cells that are points, or that have both ends on a last axis."""

    def __init__(
        self,
        laws: Laws,
        prefixes: tuple[str, ...],
        space: Space,
        cells: np.ndarray,
        shares: np.ndarray,
    ) -> None:
        self.space, self.shape, self.z = space, cells.shape, cell_logits(cells)
        self.dim, self.ends, rows = self.z.shape
        self.shares, self.size = np.broadcast_to(shares, rows), len(space.coordinates)
        self.weights = self.shares * np.count_nonzero(self.shares)
        self.edges = _edges(laws, prefixes, space, self.ends)
        self.blocks = [
            slice(i, i + tuning.EDGE_ROWS[1]) for i in range(0, rows, tuning.EDGE_ROWS[1])
        ]
        self._columns = [list(self.z[..., block]) for block in self.blocks]
        self._last: list[_Visit] = []

    @np.errstate(all="ignore")
    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each row's log-likelihood, and the gradient of their weighted mean in the cells."""
        logs, slopes = np.zeros(len(self.shares)), np.zeros(self.z.shape)
        for block, visits in self._sweeps(x):
            logs[block] += sum(visit.log for visit in visits)
            for j, slope in self._back(visits, block)[1].items():
                slopes[j, :, block] = slope * self._stretch(j, block)
        return logs, slopes.transpose(2, 0, 1).reshape(self.shape)

    @np.errstate(all="ignore")
    def totals(self, x: np.ndarray, with_outer: bool = False) -> Totals:
        """Give the value and the gradient, and if asked the mean outer product of the scores."""
        value, gradient = np.zeros(()), np.zeros(self.size)
        outer = np.zeros((self.size * with_outer,) * 2)
        for block, visits in self._sweeps(x):
            shares, scores = self.shares[block], self._back(visits, block)[0]
            value += shares @ np.where(shares > 0, sum(visit.log for visit in visits), 0)
            gradient += scores @ shares
            outer += (scores * shares) @ scores.T if with_outer else 0
        return value, gradient, outer

    def maximise(self, x: np.ndarray, most_steps: int) -> tuple[np.ndarray, int, float]:
        """Climb in all edges jointly. Give the point, the steps, and the shortfall a row."""
        rows = self.weights.sum()

        def evaluate(_: np.ndarray, x: np.ndarray) -> Totals:
            value, gradient, outer = (rows * part[None] for part in self.totals(x[0], True))
            return value, gradient, outer

        found = climb(evaluate, self.space, x[None], _SOUGHT, min(most_steps, _MOST_STEPS))
        return found.x[0], found.steps, 2 * found.gain[0] / rows

    def tree_by_tree(self, x: np.ndarray, most_steps: int) -> tuple[np.ndarray, int, list[str]]:
        """Fit each edge given the trees below. Also give the steps, and the edges that failed."""
        x, values, steps, failed = x.copy(), dict(enumerate(self.z)), [0], []

        def fit(edges: list[_Edge]) -> None:
            problems = [(np.concatenate([values[j] for j in e.reads]), e.turn) for e in edges]
            if len(edges[0].own):
                starts, most = np.array([x[e.own] for e in edges]), min(most_steps, _MOST_STEPS)
                found = fit_family(edges[0].member, problems, self.weights, _SOUGHT, most, starts)
                x[np.array([edge.own for edge in edges])] = found.x
                failed.extend(
                    e.name for e, gain in zip(edges, found.gain, strict=True) if gain > _ACCEPTED
                )
                steps.append(found.steps)
            for edge, problem in zip(edges, problems, strict=True):
                terms = edge.linearised(x[edge.own], *problem)[0]
                values.update(zip(edge.writes, np.split(terms[1:].copy(), 2), strict=True))

        last = {j: edge.tree for edge in self.edges for j in edge.reads}
        for tree in by_kind(self.edges, lambda edge: edge.tree):
            kinds = by_kind(tree, lambda edge: edge.member.kind)
            side_by_side([[functools.partial(fit, edges)] for edges in kinds])
            values = {j: z for j, z in values.items() if last.get(j, 0) > tree[0].tree}
        return x, sum(steps), sorted(failed)

    @np.errstate(all="ignore")
    def expand(self, x: np.ndarray, with_scores: bool, jointly: bool = True) -> Expansion:
        """Expand the likelihood, or else the equations that `tree_by_tree` solves."""
        size, ends, rows = self.size, self.ends, len(self.shares) * with_scores
        information, gradient = np.zeros((size, size)), np.zeros(size)
        # The drifts are the largest array of a fit, and a standard error needs few digits.
        scores, drifts = np.zeros((size, rows)), np.zeros((self.dim * ends, size, rows), "f4")
        for block, visits in self._sweeps(x):
            own_scores, _, cotangents = self._back(visits, block, jointly)
            shares, kept = self.shares[block], slice(None) if with_scores else slice(0)
            stretch = np.concatenate([self._stretch(j, block) for j in range(self.dim)])
            gradient += own_scores @ shares
            scores[:, block] = own_scores[:, kept]
            for k, moving, tangents in self._forward(visits):
                edge, split = self.edges[k], np.searchsorted(moving, size)
                if not (jointly or len(edge.own)):
                    continue
                bends = np.where(
                    shares > 0, self._bends(edge, visits[k], cotangents[k], jointly), 0
                )
                moved, cells = tangents[:, :split], moving[split:] - size
                equations = moving[:split] if jointly else edge.own
                pulls = np.einsum("ijr,ivr->jvr", bends, moved) if jointly else bends.swapaxes(0, 1)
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
        found = Expansion(float(self.totals(x)[0]), gradient, information)
        return found._replace(scores=scores.T, drifts=of_column) if with_scores else found

    def _sweeps(self, x: np.ndarray) -> Iterator[tuple[slice, list[_Visit]]]:
        """Visit every edge on each block of rows. One that has not changed is not done again."""
        for block, columns in zip(self.blocks, self._columns, strict=True):
            values, visits = dict(enumerate(columns)), []
            for k, edge in enumerate(self.edges):
                own, read = x[edge.own], tuple(values[j] for j in edge.reads)
                visit = self._last[k] if self._last else None
                if not (
                    visit and np.array_equal(visit.x, own) and all(map(_same, visit.read, read))
                ):
                    terms, partials = edge.linearised(own, np.concatenate(read), edge.turn)
                    visit = _Visit(own, read, terms[0], tuple(np.split(terms[1:], 2)), partials)
                values.update(zip(edge.writes, visit.written, strict=True))
                visits.append(visit)
            self._last = visits if len(self.blocks) == 1 else []
            yield block, visits

    def _back(
        self, visits: list[_Visit], block: slice, jointly: bool = True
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
                slopes[j] = slopes.get(j, zeros) + slope * jointly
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

    def _bends(
        self, edge: _Edge, visit: _Visit, cotangent: np.ndarray, jointly: bool
    ) -> np.ndarray:
        """Differentiate an edge's weighted partials in its x, and if asked in its values."""
        z, count = np.concatenate(visit.read), 2 * self.ends

        def slope(way: np.ndarray) -> np.ndarray:
            up, down = (
                edge.linearised(visit.x + step[count:], z + step[:count, None], edge.turn)[1]
                for step in (_STEP * way, -_STEP * way)
            )
            return np.einsum("itr,tr->ir", up - down, cotangent) / (2 * _STEP)

        return np.array(list(map(slope, np.eye(len(visit.partials))[0 if jointly else count :])))

    def _stretch(self, column: int, block: slice) -> np.ndarray:
        """Give the derivative of a column's logits in its cells, times the rows' shares."""
        z = self.z[column, :, block]
        return np.where(np.isinf(z), 0, 2 + 2 * np.cosh(z)) * self.shares[block]


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a is b


def _edges(laws: Laws, prefixes: tuple[str, ...], space: Space, ends: int) -> list[_Edge]:
    """Split the parameters among the edges, and get each family's program."""
    starts = np.cumsum([0, *(slot.size * slot.free for slot in space.slots)])
    slots = {
        slot.name: (slot, value, start)
        for slot, value, start in zip(space.slots, space.values, starts[:-1], strict=True)
    }
    trees, edges = {place: edge.tree for edge, place in laws.structure.places.items()}, []
    for step in plans.density(laws.structure).steps:
        assert step.place is not None
        pair, prefix = laws.pairs[step.place], prefixes[step.place]
        found = {name: slots[prefix + name] for name in pair._parameters()}
        own = Space(
            [value for _, value, _ in found.values()],
            tuple(dataclasses.replace(slot, name=name) for name, (slot, _, _) in found.items()),
            None,
        )
        places = min((start for *_, start in found.values()), default=0) + np.arange(
            len(own.coordinates)
        )
        member = Member.of(pair._core()[0], own)
        edges.append(
            (
                prefix[:-1],
                trees[step.place],
                step.reads,
                step.writes,
                member,
                Turn.of(pair, ends),
                places,
            )
        )
    families = by_kind((edge[4] for edge in edges), lambda member: type(member.core))
    side_by_side([[functools.partial(own[0].linearisation, 2 * ends)] for own in families])
    return [_Edge(*edge, edge[4].linearisation(2 * ends)) for edge in edges]
