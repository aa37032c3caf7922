"""The orders in which a vine's columns can be drawn, and so the laws that it gives exactly.

A column is a leaf if it has at most one edge in each tree. Those edges then form a chain,

    (a, b₁), (a, b₂ | b₁), …, (a, bₖ | b₁, …, bₖ₋₁),

whose last gives the cdf of a given all the others. Without them, what is left is the vine of those
others. Cooke, Kurowicka and Wilson (2015), Journal of Multivariate Analysis 138, 4–18.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable
from typing import NamedTuple

from igjax.copulas.vine.structure._edges import Edge, with_left_out
from igjax.core import Columns

Ties = tuple[tuple[float, float], ...]
"""The intervals of a column's ties, from the lowest."""


class Chain(NamedTuple):
    """A leaf, with its edges from the first tree upwards."""

    column: int
    edges: tuple[Edge, ...]

    @property
    def given(self) -> frozenset[int]:
        return frozenset(edge.other(self.column) for edge in self.edges)


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The edges that have dependence, and those beneath them, from the first tree upwards."""

    dim: int
    edges: tuple[Edge, ...]
    places: dict[Edge, int]
    """The place of each dependent edge among the vine's pairs."""
    ties: dict[int, Ties]
    """Edges see each of these intervals of a column as one value."""

    @staticmethod
    @functools.lru_cache(64)
    def of(
        dim: int,
        keys: tuple[Columns, ...],
        dependent: tuple[bool, ...],
        ties: tuple[tuple[int, Ties], ...] = (),
    ) -> "Structure":
        places = {Edge.of(key): i for i, key in enumerate(keys) if dependent[i]}
        kept, needed = [], {edge.covered for edge in places}
        for edge in reversed(with_left_out(keys)):
            if edge.covered in needed:
                kept.append(edge)
                needed.update(edge.nodes)
        return Structure(dim, tuple(kept[::-1]), places, dict(ties))

    def chains(self, given: Collection[int], rest: Columns) -> tuple[Chain, ...] | None:
        """Put `rest` in an order in which each has an exact law given `given` and those before.

        That is the order of `rest` itself, if it can be. The result is None if there is none.
        """
        taken, _ = self._take_leaves(given, rest)
        return tuple(taken[::-1]) if len(taken) == len(rest) else None

    def among(self, columns: Collection[int]) -> list[Edge]:
        """List the edges that are left when all leaves but these columns have been taken."""
        return self._take_leaves(columns, ())[1]

    def _take_leaves(self, kept: Collection[int], rest: Columns) -> tuple[list[Chain], list[Edge]]:
        """Take leaves for as long as there are any: first the columns that are in neither list."""
        own: dict[int, list[Edge]] = {j: [] for j in range(self.dim)}
        for edge in self.edges:
            own[edge.first].append(edge)
            own[edge.second].append(edge)
        unknown = set(own) - {*kept, *rest}
        waiting, taken = [*sorted(unknown), *rest[::-1]], []

        def may_take(j: int) -> bool:
            is_leaf = not own[j] or own[j][-1].tree == len(own[j])
            return is_leaf and (j in unknown or not own[j] or not own[j][-1].covered & unknown)

        while (j := next(filter(may_take, waiting), None)) is not None:
            waiting.remove(j)
            chain = Chain(j, tuple(own.pop(j)))
            for edge in chain.edges:
                own[edge.other(j)].remove(edge)
            if j not in unknown:
                taken.append(chain)
        return taken, [edge for edge in self.edges if edge.first in own and edge.second in own]

    def filled(self, order: Columns, trees: int) -> list[Chain]:
        """Give the chains of an order, with independent edges added until the trees are whole."""
        whole: list[Chain] = []
        above: dict[frozenset[int], list[int]] = {frozenset(): [order[0]]}
        for column, edges in self.chains((), order) or ():
            chain = Chain(column, edges)
            while len(chain.edges) < min(trees, len(whole)):
                edge = Edge(column, above[chain.given][0], chain.given)
                chain = Chain(column, (*chain.edges, edge))
            for edge in chain.edges:
                for node, added in zip(edge.nodes, (edge.second, edge.first), strict=True):
                    above.setdefault(node, []).append(added)
            whole.append(chain)
        return whole


def covering(edges: Iterable[Edge], column: int) -> frozenset[Edge]:
    """Choose the edges whose density changes with this column."""
    return frozenset(edge for edge in edges if column in edge.given or column in edge[:2])
