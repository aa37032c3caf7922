"""Choosing the edges of one tree of a vine, so that they carry as much dependence as they can."""

import collections
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from igjax.copulas.vine.structure import Edge, Forest


def possible_edges(below: Sequence[Edge], dim: int) -> list[Edge]:
    """List the edges that the proximity condition allows above a tree, or in the first."""
    meeting = collections.defaultdict(list, {} if below else {frozenset[int](): list(range(dim))})
    for edge in below:
        for node, added in zip(edge.nodes, (edge.second, edge.first), strict=True):
            meeting[node].append(added)
    return [
        Edge(first, second, node)
        for node, columns in meeting.items()
        for first, second in itertools.combinations(sorted(columns), 2)
    ]


def spanning_tree(strengths: Mapping[Edge, float]) -> list[Edge]:
    """Find the strongest tree, by Kruskal's algorithm."""
    forest = Forest()
    return [e for e in sorted(strengths, key=lambda e: -strengths[e]) if forest.join(*e.nodes)]


def star(strengths: Mapping[Edge, float]) -> list[Edge]:
    """Find the strongest tree in which one node meets all the others."""
    around = collections.defaultdict(list)
    for edge in strengths:
        for node in edge.nodes:
            around[node].append(edge)
    return max(around.values(), key=lambda edges: sum(map(strengths.__getitem__, edges)))


def path(strengths: Mapping[Edge, float]) -> list[Edge]:
    """Find a strong path through the columns: greedily, and then by reversing stretches of it.

    A column with no strength to any other closes the path, which makes it a travelling salesman's
    tour. The reversals are the 2-opt moves of Croes (1958).
    """
    dim, degrees, forest = (
        1 + max(e.second for e in strengths),
        collections.Counter[int](),
        Forest(),
    )
    matrix, neighbours = np.zeros((dim + 1, dim + 1)), collections.defaultdict(list)
    for edge in sorted(strengths, key=lambda e: -strengths[e]):
        a, b = edge[:2]
        matrix[a, b] = matrix[b, a] = strengths[edge]
        if degrees[a] < 2 and degrees[b] < 2 and forest.join(a, b):
            degrees.update((a, b))
            neighbours[a].append(b)
            neighbours[b].append(a)
    tour = [dim, min(j for j in range(dim) if degrees[j] == 1)]
    while len(tour) <= dim:
        tour.append(next(j for j in neighbours[tour[-1]] if j != tour[-2]))
    while True:
        here, there = np.array(tour), np.roll(tour, -1)
        kept = matrix[here, there]
        gains = matrix[np.ix_(here, here)] + matrix[np.ix_(there, there)] - kept - kept[:, None]
        i, j = np.unravel_index(np.triu(gains, 2).argmax(), gains.shape)
        if j < i + 2 or gains[i, j] < 1e-9:
            return [Edge.of(sorted(pair)) for pair in itertools.pairwise(tour[1:])]
        tour[i + 1 : j + 1] = tour[j:i:-1]
