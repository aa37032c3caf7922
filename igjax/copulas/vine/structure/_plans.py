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
from igjax.copulas.vine.structure._structure import Chain, Structure

NEVER, ALWAYS = -2, -1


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


class Step(NamedTuple):
    action: Action
    place: int | None
    """That of its pair in the vine."""
    reads: tuple[int, ...]
    writes: tuple[int, ...]
    counts: int = NEVER
    """Where its log is added: `NEVER`, `ALWAYS`, or where the input of this number is positive."""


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
        self.cdfs = {(j, frozenset[int]()): j for j in range(structure.dim)}
        self.steps: list[Step] = []

    def add(
        self, action: Action, edge: Edge | None, reads: tuple[int, ...], counts: int = NEVER
    ) -> tuple[int, ...]:
        writes = tuple(itertools.islice(self.numbers, 2 if action == Action.FORWARD else 1))
        self.steps.append(Step(action, edge and self.places[edge], reads, writes, counts))
        return writes

    def forward(self, edge: Edge, counts: int = NEVER) -> None:
        values: tuple[int, ...] = tuple(self.cdfs[j, edge.given] for j in edge[:2])
        if edge in self.places:
            values = self.add(Action.FORWARD, edge, values, counts)
        for j, node, value in zip(edge[:2], edge.nodes[::-1], values, strict=True):
            self.cdfs.setdefault((j, node), value)

    def along(self, chain: Chain, value: int, inverse: bool) -> list[int]:
        """Take a value of the leaf up its chain, or a probability down it. List each stage."""
        stages = [value]
        for edge in chain.edges[:: -1 if inverse else 1]:
            side = edge[:2].index(chain.column)
            reads = (value, self.cdfs[edge.other(chain.column), edge.given])[:: 1 - 2 * side]
            if edge in self.places and inverse:
                (value,) = self.add(Action(Action.FIRST_QUANTILE + side), edge, reads)
            elif edge in self.places:
                value = self.add(Action.FORWARD, edge, reads)[side]
            stages.append(value)
        return stages

    def draw(self, chain: Chain, probability: int) -> int:
        """Find the leaf's quantile. Its cdfs at each edge come with that."""
        stages = self.along(chain, probability, inverse=True)[::-1]
        for given, stage in zip(
            [*(e.given for e in chain.edges), chain.given], stages, strict=True
        ):
            self.cdfs[chain.column, given] = stage
        return stages[0]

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
                end if kind == on_face else builder.along(chain, end, inverse=False)[-1]
                for end, on_face in ((low, Kind.BELOW), (high, Kind.ABOVE))
            ]
            (p,) = builder.add(
                Action.BETWEEN, None, (*ends, p), inexact if kind is None else ALWAYS
            )
        if kind is None:
            drawn = builder.along(chain, p, inverse=True)[-1]
            (value,) = builder.add(Action.PICK, None, (low, drawn, exact))
            builder.cdfs[chain.column, frozenset()] = value
        elif kind != Kind.EXACT:
            builder.draw(chain, p)
        for edge in chain.edges:
            builder.forward(
                edge, exact if kind is None else ALWAYS if kind == Kind.EXACT else NEVER
            )
    return builder.plan(builder.cdfs[j, frozenset()] for j in wanted)
