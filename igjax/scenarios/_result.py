"""The result of `risk`."""

import dataclasses
import math
import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from igjax.inference import abridged, aligned, as_html, data_frame, number

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RiskResult:
    """What `risk` returns. Print it for a table, or draw it with `plot.risk`."""

    level: float
    """The probability that the loss is at most `var`."""
    draws: int
    """How many rows were drawn."""
    var: float
    """The value at risk: the quantile of the loss at `level`."""
    es: float
    """The expected shortfall: the mean of the quantiles above `level`. It may be inf."""
    var_stderr: float
    """The Monte Carlo standard error of `var`."""
    es_stderr: float
    """That of `es`."""
    var_estimation_stderr: float
    """For a `FitResult`, the standard error of `var` that comes from estimation. Otherwise NaN."""
    es_estimation_stderr: float
    """That of `es`."""
    contributions: dict[Hashable, float]
    """Euler's contribution of each column to `es`, by label or else by position."""
    contributions_stderr: dict[Hashable, float]
    """Their Monte Carlo standard errors."""
    sensitivities: dict[str, Any]
    """The derivative of `es` in each parameter, by the names that `fit` gives them. Both copies of
    a correlation move together. One that is withheld is NaN, and `message` names it."""
    sensitivities_stderr: dict[str, Any]
    """Their Monte Carlo standard errors."""
    message: str
    """Whatever else there is to know about these figures."""
    _shown: tuple[tuple[str, str, tuple[int, ...]], ...]
    """For each row of sensitivities in a table: its title, its parameter and its index."""
    _curve: np.ndarray
    """A row of probabilities, and a row with the loss that is exceeded with each."""

    def to_pandas(self) -> "pandas.DataFrame":
        """A frame of `estimate` and Monte Carlo `stderr`, indexed by `quantity` and `name`."""
        parts = {"risk": [("var", self.var, self.var_stderr), ("es", self.es, self.es_stderr)]}
        parts |= {
            "contribution": self._contribution_rows(),
            "sensitivity": self._sensitivity_rows(),
        }
        rows = [(quantity, *row) for quantity, own in parts.items() for row in own]
        columns = ["quantity", "name", "estimate", "stderr"]
        return data_frame(rows, columns=columns).set_index(columns[:2])

    def __repr__(self) -> str:
        above, rows, below = self._table()
        return "\n".join([*above, "", *aligned(rows), *([""] if below else []), *below])

    def _repr_html_(self) -> str:
        return as_html(*self._table())

    def _contribution_rows(self) -> list[Any]:
        return [(k, x, self.contributions_stderr[k]) for k, x in self.contributions.items()]

    def _sensitivity_rows(self) -> list[Any]:
        both = self.sensitivities, self.sensitivities_stderr
        return [
            (title, *(np.asarray(own[name])[index] for own in both))
            for title, name, index in self._shown
        ]

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        def cells(name: Hashable, value: float, *errors: float) -> list[str]:
            return [str(name), number(value), *(number(error, ".2g") for error in errors)]

        rows = [
            ["", "estimate", "MC error", "fit's error"],
            cells("value at risk", self.var, self.var_stderr, self.var_estimation_stderr),
            cells("expected shortfall", self.es, self.es_stderr, self.es_estimation_stderr),
        ]
        largest = sorted(self._sensitivity_rows(), key=lambda row: -np.nan_to_num(abs(row[1])))
        sensitivities = self._sensitivity_rows() if len(largest) <= 30 else largest
        for title, own in (
            ("contribution of", self._contribution_rows()),
            ("sensitivity to", sensitivities),
        ):
            part = [[title, "", "", ""], *([*cells(f"  {name}", *rest), ""] for name, *rest in own)]
            rows += [["", "", "", ""], *abridged(part, ": see to_pandas()")] * bool(own)
        if math.isnan(self.var_estimation_stderr):
            rows = [row[:3] for row in rows]
        title = f"Risk at the level {self.level:.10g}, from {self.draws:,} draws"
        return [title], rows, textwrap.wrap(self.message, 80)
