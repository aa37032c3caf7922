"""The graph of a vine, and the steps that it leads to. Nothing here computes a number."""

from igjax.copulas.vine.structure import _plans as plans
from igjax.copulas.vine.structure._edges import (
    MOST_COLUMNS,
    Edge,
    Forest,
    read_edges,
    with_left_out,
)
from igjax.copulas.vine.structure._plans import ALWAYS, NEVER, Action, Plan, Step
from igjax.copulas.vine.structure._structure import Chain, Structure, Ties, covering
