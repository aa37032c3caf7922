"""The result of a test, and what the tests by randomisation share."""

import dataclasses
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from igjax.inference import paragraphs, progress_bar
from igjax.inference.data import (
    Dependence,
    Observations,
    pseudo_obs,
    read_dependence,
    read_table,
    row_notices,
    with_pieces,
)

_FEWEST_ROWS = 5


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HypothesisResult:
    """What a test returns. Printed, it also says how ties were treated."""

    statistic: float
    """As the test defines it."""
    pvalue: float
    """A small one rejects the hypothesis."""
    _title: str
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        line = f"{self._title}: statistic {self.statistic:.4g}, p = {self.pvalue:.3g}"
        return "\n".join([line, *paragraphs(self._notes)])


def read_columns(
    owner: str, data: npt.ArrayLike, serial: bool, clusters: npt.ArrayLike | None
) -> tuple[np.ndarray, Dependence | None, tuple[str, ...]]:
    """Give the values, how their rows depend on each other, and the notices about that."""
    table = read_table(data)
    rows, dim = table.values.shape
    if dim < 2 or rows < _FEWEST_ROWS:
        raise ValueError(
            f"{owner} needs at least two columns and {_FEWEST_ROWS} rows, with one observation a "
            f"row; received data of shape {(rows, dim)}."
        )
    table.check_values()
    weights = np.ones(rows)
    dependence = read_dependence(serial, clusters, table.frame, weights)
    ranked = with_pieces(
        Observations(pseudo_obs(table.values), weights, dict.fromkeys(range(dim))), dependence
    )
    return (
        table.values,
        ranked.dependence,
        row_notices(ranked, True, table.labels, table.frame.index),
    )


def randomised_pvalue(
    statistic: float, draw: Callable[[], float], replicates: int, progress: bool
) -> float:
    """Find the share of the draws that reach the statistic, with the data counted among them."""
    reached = 1
    with progress_bar("replicates", progress, replicates) as bar:
        for _ in range(replicates):
            # With ties, a draw can equal the statistic but for the order of a sum.
            reached += bool(draw() >= statistic * (1 - 1e-9))
            bar.update()
    return reached / (replicates + 1)
