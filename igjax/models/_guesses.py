"""What a `Joint` learns from a look at the data, before and after the optimiser runs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from igjax.core import DataHints, Values
from igjax.margins import Margin

T = TypeVar("T")


def with_margin_names(parts: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """Join one dict for each margin, under names such as `margins.0.scale`."""
    return {f"margins.{j}.{name}": x for j, part in enumerate(parts) for name, x in part.items()}


def joint_data_hints(
    of_copula: DataHints | None, margins: Sequence[Margin], has_covariates: bool
) -> DataHints:
    def of_margins(data: np.ndarray) -> Values:
        return with_margin_names(map(_guess_margin, margins, data.T))

    def guess(data: np.ndarray) -> Values:
        return (of_copula.guess(data) if of_copula else {}) | of_margins(data)

    def check(data: np.ndarray, labels: list[str], free: list[str]) -> None:
        if of_copula:
            of_copula.check(_ranks(data), labels, free)

    def rivals(data: np.ndarray, weights: np.ndarray) -> list[Values]:
        if not of_copula or has_covariates or any(margin._jumps for margin in margins):
            return []
        u = [margin.cdf(column) for margin, column in zip(margins, data.T, strict=True)]
        return of_copula.rivals(np.column_stack(u), weights)

    def units(data: np.ndarray) -> Values:
        # The unit of a location is the scale of the same margin.
        found = of_margins(data)
        return {name: np.mean(found.get(name.removesuffix("loc") + "scale", 1.0)) for name in found}

    return DataHints(guess, check, rivals, units)


def _guess_margin(margin: Margin, column: np.ndarray) -> Values:
    low, high = margin._ends()
    low, high = np.where(margin._fixed_ends, (np.min(low), np.max(high)), (-np.inf, np.inf))
    values = column[column >= 0] if margin._jumps else column[(column > low) & (column < high)]
    return margin._guess(values) if len(np.unique(values)) > 1 else {}


def _ranks(data: np.ndarray) -> np.ndarray:
    """Scale the ranks to (0, 1). They do not depend on how good the margins are."""

    def mid_ranks(column: np.ndarray) -> np.ndarray:
        ordered = np.sort(column[~np.isnan(column)])
        ends = sum(np.searchsorted(ordered, column, side) for side in ("left", "right"))
        return np.where(np.isnan(column), np.nan, (ends + 1) / 2 / (len(ordered) + 1))

    return np.column_stack([mid_ranks(column) for column in data.T])
