"""What a method of a vine computes, as a list of steps.

A step reads some numbered values, and writes others. Most values are conditional cdfs, on the logit
scale. A step may also add a term to a sum of logs. The first numbers are those of the inputs.
"""

import enum
import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from igjax.copulas import Kind
from igjax.copulas.vine.structure._edges import Edge
from igjax.copulas.vine.structure._structure import Chain, Structure, Ties

NEVER, ALWAYS = -2, -1
Numbers = tuple[int, ...]


class Action(enum.IntEnum):
    FORWARD = 0
    """From a pair's two values, find each one's cdf given the other, and the log density."""
    FIRST_QUANTILE = 1
    """Find the first value, from a probability in its place and the second value."""
    SECOND_QUANTILE = 2
    BETWEEN = 3
    """From two probabilities and a share, find the point between them, and their log distance."""
    PICK = 4
    """Take the first value where the third is positive, and else the second."""
    DENSITY = 5
    """Find a pair's log density alone."""

    # The rest serve a vine with ties, in which both ends of an interval pass from tree to tree.
    FIRST_ENDS = 6
    """From both ends of a pair's two values, find those of the first's cdf, and the log density."""
    SECOND_ENDS = 7
    FIRST_AMID = 8
    """Find the first value, from a probability and both ends of the second value."""
    SECOND_AMID = 9
    TIE = 10
    """Find both ends of the tie that holds a value. Outside all ties, both are the value."""
    SHARE = 11
    """From two ends and a point, find how far it lies between them."""
    WITHIN = 12
    """Undo that."""

    @property
    def reads(self) -> int:
        return (2, 2, 2, 3, 3, 2, 4, 4, 3, 3, 1, 3, 3)[self]

    @property
    def writes(self) -> int:
        return (2, 1, 1, 1, 1, 0, 2, 2, 1, 1, 2, 1, 1)[self]


class Step(NamedTuple):
    action: Action
    place: int | None
    """That of its pair in the vine."""
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    counts: int = NEVER
    """Where its log is added: `NEVER`, `ALWAYS`, or where the input of this number is positive."""
    ties: Ties = ()


class Plan(NamedTuple):
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    inputs: int

    def last_reads(self) -> dict[int, int]:
        """For each value that is used, give the last step that needs it."""
        last = {value: i for i, step in enumerate(self.steps) for value in step.reads}
        return last | dict.fromkeys(self.outputs, len(self.steps))


class _Builder:
    """The first `dim` inputs are the columns."""

    def __init__(self, structure: Structure, inputs: int) -> None:
        self.places, self.inputs, self.numbers = structure.places, inputs, itertools.count(inputs)
        self.ties = structure.ties
        self.cdfs: dict[tuple[int, frozenset[int]], int] = {}
        self.ends: dict[tuple[int, frozenset[int]], Numbers] = {}
        """Both ends of each cdf. They are one value if its column has no ties."""
        self.shares: dict[int, int] = {}
        self.steps: list[Step] = []
        for j in range(structure.dim):
            self.start(j, j)

    def add(
        self,
        action: Action,
        edge: Edge | None,
        reads: Numbers,
        counts: int = NEVER,
        ties: Ties = (),
    ) -> Numbers:
        writes = tuple(itertools.islice(self.numbers, action.writes))
        self.steps.append(Step(action, edge and self.places[edge], reads, writes, counts, ties))
        return writes

    def start(self, column: int, value: int) -> None:
        key = column, frozenset[int]()
        self.cdfs[key], (self.ends[key], self.shares[column]) = value, self._split(column, value)

    def forward(self, edge: Edge, counts: int = NEVER) -> None:
        both = self._across(edge, [self.ends[j, edge.given] for j in edge[:2]], counts)
        for j, node, ends in zip(edge[:2], edge.nodes[::-1], both, strict=True):
            if (j, node) not in self.cdfs:
                self.ends[j, node], self.cdfs[j, node] = ends, self._point(j, ends, self.shares[j])

    def cdf(self, chain: Chain, value: int) -> int:
        """Take a value of the leaf up its chain."""
        ends, share = self._split(chain.column, value)
        return self._point(chain.column, self._up(chain, ends), share)

    def quantiles(self, chain: Chain, probability: int) -> list[int]:
        """Take a probability down the chain. List the leaf's value, and then each stage above."""
        stages = [probability]
        for edge in chain.edges[::-1]:
            side, other = edge[:2].index(chain.column), edge.other(chain.column)
            if edge not in self.places:
                found = stages[-1:]
            elif other in self.ties:
                reads = stages[-1], *self.ends[other, edge.given]
                found = [*self.add(Action(Action.FIRST_AMID + side), edge, reads)]
            else:
                reads = (stages[-1], self.cdfs[other, edge.given])[:: 1 - 2 * side]
                found = [*self.add(Action(Action.FIRST_QUANTILE + side), edge, reads)]
            stages += found
        if chain.column not in self.ties:
            return stages[::-1]
        # That has found the right tie, within which the law is flat.
        ends = self._split(chain.column, stages[-1])[0]
        (share,) = self.add(Action.SHARE, None, (*self._up(chain, ends), probability))
        return [self._point(chain.column, ends, share)]

    def draw(self, chain: Chain, probability: int) -> int:
        """Find the leaf's quantile. Its cdfs at each edge come with that, unless it has ties."""
        value, *stages = self.quantiles(chain, probability)
        self.start(chain.column, value)
        for edge, stage in zip(chain.edges, stages, strict=False):
            key = chain.column, edge.covered - {chain.column}
            self.cdfs[key], self.ends[key] = stage, (stage, stage)
        return value

    def _across(self, edge: Edge, ends: list[Numbers], counts: int = NEVER) -> list[Numbers]:
        """Give the ends of each column's cdf, given the other too."""
        if edge not in self.places:
            return ends
        if self.ties.keys().isdisjoint(edge[:2]):
            found = self.add(Action.FORWARD, edge, (ends[0][0], ends[1][0]), counts)
            return [(value, value) for value in found]
        both = [
            self.add(action, edge, ends[0] + ends[1], own)
            for action, own in ((Action.FIRST_ENDS, counts), (Action.SECOND_ENDS, NEVER))
        ]
        return [x if j in self.ties else x[:1] * 2 for j, x in zip(edge[:2], both, strict=True)]

    def _up(self, chain: Chain, ends: Numbers) -> Numbers:
        for edge in chain.edges:
            side, other = edge[:2].index(chain.column), edge.other(chain.column)
            ends = self._across(edge, [ends, self.ends[other, edge.given]][:: 1 - 2 * side])[side]
        return ends

    def _split(self, column: int, value: int) -> tuple[Numbers, int]:
        """Give the ends of a value's tie, and how far it lies between them."""
        if column not in self.ties:
            return (value, value), value
        ends = self.add(Action.TIE, None, (value,), ties=self.ties[column])
        return ends, self.add(Action.SHARE, None, (*ends, value))[0]

    def _point(self, column: int, ends: Numbers, share: int) -> int:
        return self.add(Action.WITHIN, None, (*ends, share))[0] if column in self.ties else ends[0]

    def before(self, edges: Iterable[Edge], chains: tuple[Chain, ...]) -> None:
        """Go through the edges that do not cover any of these leaves."""
        leaves = {chain.column for chain in chains}
        for edge in edges:
            if not edge.covered & leaves:
                self.forward(edge)

    def plan(self, outputs: Iterable[int] = ()) -> Plan:
        """Leave out the steps on which no result depends."""
        kept, wanted = [], set(outputs := tuple(outputs))
        for step in reversed(self.steps):
            if step.counts != NEVER or not wanted.isdisjoint(step.writes):
                kept.append(step)
                wanted.update(step.reads)
        return Plan(tuple(kept[::-1]), outputs, self.inputs)


@functools.lru_cache(64)
def density(structure: Structure, counted: frozenset[Edge] | None = None) -> Plan:
    """Sum the log densities of all edges, or of some."""
    builder = _Builder(structure, structure.dim)
    for edge in structure.edges:
        builder.forward(edge, ALWAYS if counted is None or edge in counted else NEVER)
    return builder.plan()


@functools.lru_cache(64)
def rosenblatt(structure: Structure, chains: tuple[Chain, ...]) -> Plan:
    builder = _Builder(structure, structure.dim)
    for edge in structure.edges:
        builder.forward(edge)
    return builder.plan(builder.cdfs[chain.column, chain.given] for chain in chains)


@functools.lru_cache(64)
def inverse_rosenblatt(structure: Structure, chains: tuple[Chain, ...]) -> Plan:
    builder, outputs = _Builder(structure, structure.dim), []
    builder.before(structure.edges, chains)
    for chain in chains:
        outputs.append(builder.draw(chain, chain.column))
        for edge in chain.edges:
            builder.forward(edge)
    return builder.plan(outputs)


@functools.lru_cache(128)
def box(
    structure: Structure,
    chains: tuple[Chain, ...],
    kinds: tuple[int | None, ...],
    wanted: tuple[int, ...] = (),
) -> Plan:
    """Draw each leaf within its interval, and sum the logs of the cells' likelihoods.

    The inputs come in five groups of `dim`: lower ends, upper ends, uniforms, flags for the exact
    cells, and flags for the others. The flags are read only for a column whose `Kind` is None.
    The outputs are the draws of the `wanted` columns.
    """
    builder, dim = _Builder(structure, 5 * structure.dim), structure.dim
    builder.before(structure.edges, chains)
    for chain in chains:
        low, high, p, exact, inexact = (chain.column + k * dim for k in range(5))
        kind = kinds[chain.column]
        if kind not in (Kind.EXACT, Kind.ABSENT):
            ends = [
                end if kind == on_face else builder.cdf(chain, end)
                for end, on_face in ((low, Kind.BELOW), (high, Kind.ABOVE))
            ]
            (p,) = builder.add(
                Action.BETWEEN, None, (*ends, p), inexact if kind is None else ALWAYS
            )
        if kind is None:
            drawn = builder.quantiles(chain, p)[0]
            (value,) = builder.add(Action.PICK, None, (low, drawn, exact))
            builder.start(chain.column, value)
        elif kind != Kind.EXACT:
            builder.draw(chain, p)
        for edge in chain.edges:
            builder.forward(
                edge, exact if kind is None else ALWAYS if kind == Kind.EXACT else NEVER
            )
    return builder.plan(builder.cdfs[j, frozenset()] for j in wanted)
