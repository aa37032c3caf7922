"""The events of a series over thresholds, by the method of runs.

Smith and Weissman (1994), Journal of the Royal Statistical Society B 56, 515–528.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from numpyro.distributions import constraints

from igjax._frames import check_time_order, index_of, stamps_of
from igjax.core import checked, find_columns
from igjax.inference.data._table import Table, read_table

_DAYS_A_YEAR = 365.2425
# Holidays take less of the dates. With more missing, it matters whether events were missed too.
_MOST_MISSING = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Events:
    """What `decluster` returns. Its `len` is the number of events."""

    events: Any
    """Each column's maximum in each event, in the form of the data. A pandas index has the label of
    each event's first row."""
    starts: np.ndarray
    """The position of each event's first row."""
    ends: np.ndarray
    """That of its last row."""
    exceedances: int
    """The number of rows over the thresholds."""
    _years: float | str
    """The length of the record, or why it is unknown."""

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def extremal_index(self) -> float:
        """Events over exceedances. It is 1 if extremes come alone, and 1 / k in runs of k."""
        return len(self) / self.exceedances

    @property
    def years(self) -> float:
        """The length of the record."""
        if isinstance(self._years, str):
            raise ValueError(self._years)
        return self._years

    @property
    def rate(self) -> float:
        """The mean number of events in a year."""
        return len(self) / self.years

    @property
    def interval(self) -> float:
        """The mean years between events: the `interval` of `return_period`, for a fit to them."""
        return 1 / self.rate

    def __repr__(self) -> str:
        line = (
            f"{len(self):,} events from {self.exceedances:,} rows over the thresholds, for an "
            f"extremal index of {self.extremal_index:.3g}"
        )
        if isinstance(self._years, str):
            return f"{line}\n{self._years}"
        return f"{line}\n{self.rate:.3g} events a year, in {self.years:.3g} years"


def decluster(
    data: npt.ArrayLike,
    thresholds: Any,
    gap: int = 3,
    *,
    kind: Literal["or", "and"] = "or",
    years: float | None = None,
) -> Events:
    """Gather the rows of a series that are over thresholds into events, such as floods or storms.

    Args:
        data: One or more columns, in the order of time. A pandas index of dates gives the length
            of the record, and a date that it skips counts as a row under the thresholds. Weekends
            do not, if it has none.
        thresholds: A number for all columns, a list with one for each, or a dict or Series by
            label. A column that a dict leaves out has none, and still gets its maxima.
        gap: An event ends after this many rows in a row that are not over the thresholds.
        kind: A row is over them if any column is (`"or"`), or only if all are (`"and"`).
        years: The length of the record, in place of what the dates give.

    Raises:
        ValueError: If the dates are out of order, a cell is missing, or there is no event.
    """
    if isinstance(gap, bool) or not isinstance(gap, int | np.integer) or gap < 1:
        raise ValueError(f"gap = {gap!r} is out of range. Use a number of rows from 1 up.")
    if kind not in ("or", "and"):
        raise ValueError(f'kind = {kind!r} is unknown. Use "or" or "and".')
    table, index = read_table(data, vector_ok=True), index_of(data)
    table.check_orientation()
    table.check_units()
    table.refuse(
        ~np.isfinite(table.values),
        "NaN, missing or infinite values",
        "Drop those rows yourself, and keep an index of dates, by which they are counted.",
    )
    check_time_order(index, "decluster")
    columns, levels = _read_thresholds(thresholds, table)
    is_over = (np.any if kind == "or" else np.all)(table.values[:, columns] > levels, 1)
    if not len(over := np.flatnonzero(is_over)):
        raise ValueError(
            f"No row is over the thresholds {levels.tolist()}: the maxima are "
            f"{table.values[:, columns].max(0).tolist()}. Give lower ones, in the data's units."
        )

    times, length = _record(stamps_of(index), len(is_over))
    if years is not None:
        length = float(checked("decluster", "years", years, constraints.positive))
    breaks = np.flatnonzero(np.diff(times[over]) > gap)
    if is_over.all() and not len(breaks):
        raise ValueError(
            f"Every row is over the thresholds {levels.tolist()}. Give them in the data's units, "
            "such as data.quantile(0.95)."
        )
    starts, ends = over[np.append(0, breaks + 1)], over[np.append(breaks, -1)]
    peaks = np.array([table.values[a : b + 1].max(0) for a, b in zip(starts, ends, strict=True)])
    if index is not None and np.ndim(data) == 1:
        events = type(data)(peaks[:, 0], index[starts], name=data.name)  # type: ignore
    else:
        labels = table.frame.columns and tuple(table.frame.columns)
        events = table.form.build(peaks, labels or None, [True] * peaks.shape[1])
        events = events if index is None else events.set_axis(index[starts])
    return Events(events=events, starts=starts, ends=ends, exceedances=len(over), _years=length)


def _read_thresholds(thresholds: Any, table: Table) -> tuple[list[int], np.ndarray]:
    dim, labels = table.values.shape[1], table.frame.columns and tuple(table.frame.columns)
    columns = list(range(dim))
    if isinstance(thresholds, Mapping) or (labels and index_of(thresholds) is not None):
        columns = list(find_columns(thresholds.keys(), labels or None, dim, "decluster"))
        thresholds = [value for _, value in thresholds.items()]
    levels = np.asarray(checked("decluster", "thresholds", thresholds, constraints.real), float)
    if levels.shape not in ((), (len(columns),)) or not columns:
        raise ValueError(
            f"Expected one threshold, or one for each of the {dim} columns; received shape "
            f"{levels.shape}."
        )
    return columns, np.broadcast_to(levels, len(columns))


def _record(stamps: np.ndarray | None, rows: int) -> tuple[np.ndarray, float | str]:
    """Give each row's time in usual steps, and the years or why they are unknown."""
    if stamps is None or rows < 2:
        return np.arange(rows), "A yearly rate needs a pandas index of dates, or else pass years=."
    steps, days = np.diff(stamps) / np.timedelta64(1, "D"), stamps.astype("datetime64[D]")
    if not steps.all():
        raise ValueError(
            f"The date index has {stamps[steps.argmin()]} twice. Give each time one row, or "
            "decluster each series by itself."
        )
    usual = np.quantile(steps, 0.1, method="lower")
    counts, span = np.maximum(np.round(steps / usual), 1), (steps.sum() + usual) / _DAYS_A_YEAR
    if round(usual, 1) == 1 and steps.max() > 2 and np.is_busday(days).all():
        counts = np.maximum(np.busday_count(days[:-1], days[1:]), 1)  # A market has no weekends.
    times = np.append(0, counts.cumsum())
    if (lost := 1 - rows / (times[-1] + 1)) <= _MOST_MISSING:
        return times, float(span)
    return times, (
        f"The dates span {span:.3g} years, and {lost:.0%} of that has no rows. For a yearly rate "
        f"pass years=: {span:.3g} if no event can have been missed, or {span * (1 - lost):.3g} if "
        "the rows were lost at random."
    )
