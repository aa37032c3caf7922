"""The edges of a regular vine, and the checks on them.

The edge (a, b | D) lies in tree |D| + 1, and covers the columns D + {a, b}. It joins the two edges
of the tree below that cover D + {a} and D + {b}. The proximity condition asks that these exist, and
that a and b are among their own two columns, so that they give F(a | D) and F(b | D).

Bedford and Cooke (2002), Annals of Statistics 30, 1031–1068.
"""

import operator
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from igjax.core import Columns, edge_with_labels

MOST_COLUMNS = 500
_MOST_GUESSES = 20_000


class Edge(NamedTuple):
    first: int
    second: int
    given: frozenset[int]

    @classmethod
    def of(cls, key: Sequence[int]) -> "Edge":
        return cls(key[0], key[1], frozenset(key[2:]))

    @property
    def key(self) -> Columns:
        return self.first, self.second, *sorted(self.given)

    @property
    def tree(self) -> int:
        return len(self.given) + 1

    @property
    def pair(self) -> frozenset[int]:
        return frozenset(self[:2])

    @property
    def covered(self) -> frozenset[int]:
        return self.given | self.pair

    @property
    def nodes(self) -> tuple[frozenset[int], frozenset[int]]:
        """What is covered by each of the two edges that it joins."""
        return self.given | {self.first}, self.given | {self.second}

    def other(self, column: int) -> int:
        return self.second if column == self.first else self.first

    def name(self, labels: Sequence[Hashable] | None = None) -> str:
        name = (
            f"{self.first},{self.second}"
            + "|" * bool(self.given)
            + ",".join(map(str, self.key[2:]))
        )
        return name if labels is None else edge_with_labels(name, labels)


class Forest:
    """Nodes that edges join into trees, by the method of union and find."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}

    def join(self, first: Hashable, second: Hashable) -> bool:
        """Add an edge and give True, unless it would close a cycle."""
        first, second = self._root(first), self._root(second)
        self._parents[first] = second
        return first != second

    def _root(self, node: Hashable) -> Hashable:
        while (parent := self._parents.get(node, node)) != node:
            self._parents[node] = self._parents.get(parent, parent)
            node = parent
        return node


def read_edges(keys: Iterable[Any], dim: int | None) -> tuple[tuple[Columns, ...], int]:
    """Check each key by itself, and give them as tuples, with the number of columns."""
    found = []
    for key in keys:
        try:
            columns = tuple(map(operator.index, key))
        except TypeError:
            columns = ()
        if len(columns) < 2 or len(set(columns)) < len(columns) or min(columns) < 0:
            raise ValueError(
                f"Vine: the edge {key!r} is not a tuple of two or more distinct columns, counted "
                "from 0. Write (0, 2, 1) for columns 0 and 2 given column 1."
            )
        if max(columns) >= (dim or MOST_COLUMNS):
            limit = f"dim = {dim}" if dim else f"the limit of {MOST_COLUMNS} columns"
            raise ValueError(f"Vine: the edge {columns} goes beyond {limit}.")
        found.append(columns)
    if not found and dim is None:
        raise ValueError("Vine needs an edge, as in {(0, 1): Gumbel(2.0)}, or else dim.")
    return tuple(found), dim or 1 + max(map(max, found))


def with_left_out(keys: Sequence[Columns]) -> list[Edge]:
    """Check that the edges are part of a regular vine, and add the lower ones that they need."""
    edges = {Edge.of(key): key for key in keys}
    _check_trees(keys)
    ordered = sorted(edges, key=lambda edge: edge.tree)
    # A search in depth, in which each entry has the ways to fill one more gap.
    stack = [iter([({edge.covered: edge for edge in ordered}, _needs(ordered[::-1]))])]
    blamed = None
    for _ in range(_MOST_GUESSES):
        if not stack:
            break
        if (state := next(stack[-1], None)) is None:
            stack.pop()
            continue
        known, needs = state
        while needs and needs[-1].is_met(known):
            needs.pop()
        if not needs:
            return sorted(known.values(), key=lambda edge: edge.tree)
        if blamed is None or needs[-1].source.tree > blamed.source.tree:
            blamed = needs[-1]
        stack.append(_fillings(known, needs))
    assert blamed is not None
    if stack:
        raise ValueError(
            f"Vine: too many of the edges below {edges[blamed.source]} are left out to tell how "
            "they run. Write them as Independence()."
        )
    wanted = Edge.of(edges[blamed.source])
    column = blamed.column if blamed.column in wanted.pair else wanted.first
    raise ValueError(
        f"Vine: the edge {edges[blamed.source]} breaks the proximity condition. It needs the cdf "
        f"of each of its columns given {sorted(wanted.given)}, such as column {column}'s, and no "
        f"tree {wanted.tree - 1} that suits the other edges has both. Change what it is given."
    )


def _check_trees(keys: Sequence[Columns]) -> None:
    seen: dict[frozenset[int], Columns] = {}
    forest = Forest()
    for key in sorted(keys, key=len):
        edge = Edge.of(key)
        if (other := seen.get(edge.pair)) is not None:
            raise ValueError(
                f"Vine: the edge {key} repeats the columns of {other}. A vine has one edge for "
                "each pair of columns, so leave one out."
            )
        if (other := seen.get(edge.covered)) is not None:
            raise ValueError(
                f"Vine: the edges {key} and {other} cannot both meet the proximity condition, "
                "since they cover the same columns. Leave one out."
            )
        if not forest.join(*edge.nodes):
            raise ValueError(
                f"Vine: the edge {key} closes a cycle in tree {edge.tree}. Leave it out, or move "
                "it to a later tree by giving it the columns that lie between its two."
            )
        seen[edge.pair] = seen[edge.covered] = key


class _Need(NamedTuple):
    """The cdf of a column, given the rest of `covered`, which one of the user's edges needs."""

    column: int
    covered: frozenset[int]
    source: Edge

    def is_met(self, known: dict[frozenset[int], Edge]) -> bool:
        return self.covered in known and self.column in known[self.covered][:2]


def _needs(edges: Iterable[Edge], source: Edge | None = None) -> list[_Need]:
    return [
        _Need(column, node, source or edge)
        for edge in edges
        for column, node in zip(edge[:2], edge.nodes, strict=True)
        if edge.given
    ]


def _fillings(
    known: dict[frozenset[int], Edge], needs: list[_Need]
) -> Iterator[tuple[dict[frozenset[int], Edge], list[_Need]]]:
    """Yield each way to meet the last need with one more edge."""
    column, covered, source = needs[-1]
    if covered in known:
        return
    # The two columns of an edge are together in no other that does not cover all of its own.
    partners = set(covered) - {column}
    for other in (*known, *(need.covered for need in needs)):
        if column in other and not covered <= other:
            partners -= other
    for edge in known.values():
        if edge.covered <= covered:
            partners -= edge.given
        if edge.pair <= covered and (column in edge.pair or not edge.covered <= covered):
            partners -= edge.pair if edge.covered <= covered else covered
    # A second need for these columns settles the partner.
    for need in needs:
        if need.covered == covered and need.column != column:
            partners &= {need.column}
    for partner in sorted(partners, key=lambda j: (covered - {j} not in known, j)):
        new, forest = Edge(column, partner, covered - {column, partner}), Forest()
        if all(forest.join(*e.nodes) for e in (*known.values(), new) if e.tree == new.tree):
            yield known | {covered: new}, needs[:-1] + _needs([new], source)
