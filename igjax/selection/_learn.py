"""Learning a nested copula from data."""

from typing import Literal

import numpy.typing as npt

from igjax.copulas.archimedean import ClassicalFamily
from igjax.copulas.hierarchical import MOST_COLUMNS, Nested
from igjax.core import kind_of, registered
from igjax.inference import FitResult, fit
from igjax.inference.data import read_table
from igjax.selection._clustering import Cluster, cluster


def learn_tree(
    family: type,
    data: npt.ArrayLike,
    *,
    ranks: bool = False,
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    weights: npt.ArrayLike | None = None,
    level: float = 0.05,
    progress: bool = True,
) -> FitResult:
    """Find the structure of a `Nested` copula from Kendall's tau, and fit it.

    The columns are clustered by average linkage. A node is then merged into its parent unless its
    mean tau is significantly higher. The standard errors and AIC take the structure as given.

    Args:
        family: `Clayton`, `Gumbel`, `Frank`, `Joe` or `AMH`, from `igjax` or `igjax.generators`.
        data: As for `fit`.
        ranks: As for `fit`.
        ties: As for `fit`. The structure is found from tau-b either way.
        serial: As for `fit`. It bears on the standard errors, and not on the structure.
        clusters: Likewise.
        weights: As for `fit`.
        level: About the chance of keeping a node that is not there. A lower one gives fewer nodes.
        progress: As for `fit`.

    Returns:
        The result of `fit`, whose `model` is the tree.
    """
    flat = _nesting_family(family)
    if not 0 < level < 1:
        raise ValueError(f"level = {level} is out of range. Use a value in (0, 1), like 0.05.")
    table = read_table(data)
    table.check_orientation()
    rows, dim = table.values.shape
    if not 2 <= dim <= MOST_COLUMNS:
        raise ValueError(
            f"learn_tree needs from 2 to {MOST_COLUMNS} columns, with one observation a row; "
            f"received data of shape {(rows, dim)}."
        )
    counts = table.weights(weights)
    table = table.counted(counts)
    if not ranks:
        table.check_uniform()

    def build(node: Cluster) -> Nested:
        children = sorted(node.children, key=lambda c: c if isinstance(c, int) else min(c.columns))
        members = [child if isinstance(child, int) else build(child) for child in children]
        return Nested(flat._start_in_tree(node.tau), members)

    start = build(cluster(table.values, counts, level))
    return fit(
        start,
        data,
        ranks=ranks,
        ties=ties,
        serial=serial,
        clusters=clusters,
        weights=weights,
        progress=progress,
    )


def _nesting_family(family: object) -> type[ClassicalFamily]:
    """Find the class of the copula, from itself or from that of its generator."""
    known = [kind for kind in registered(ClassicalFamily) if kind._kind._frailty_range is not None]
    for kind in known:
        if family is kind or family is kind._kind:
            return kind
    raise ValueError(
        f"learn_tree takes one of the classes {', '.join(kind.__name__ for kind in known)}, and "
        f"then the data; received {kind_of(family)} first."
    )
