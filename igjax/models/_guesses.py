"""What a `Joint` learns from a look at the data, before and after the optimiser runs."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from igjax.core import DataHints, Prior, Values
from igjax.margins import Margin

T = TypeVar("T")

# An end of a support this close to a value, as a share of the range of the data, has run into it.
_TOUCHING = 1e-6
# This stands for infinity where a derivative must stay finite.
_FAR = 1e30


def with_margin_names(parts: Iterable[Mapping[str, T]]) -> dict[str, T]:
    """Join one dict for each margin, under names such as `margins.0.scale`."""
    return {f"margins.{j}.{name}": x for j, part in enumerate(parts) for name, x in part.items()}


def joint_data_hints(
    of_copula: DataHints | None, margins: Sequence[Margin], has_covariates: bool
) -> DataHints:
    def of_margins(data: np.ndarray) -> Values:
        if data.ndim == 2:
            return with_margin_names(map(_guess_margin, margins, data.T))
        each, own = list(map(of_margins, data)), with_margin_names(m._parameters() for m in margins)
        names = [name for name in own if any(name in found for found in each)]
        return {
            n: np.array([found.get(n, own[n].value) * np.ones_like(own[n].value) for found in each])
            for n in names
        }

    def guess(data: np.ndarray) -> Values:
        return (of_copula.guess(data) if of_copula else {}) | of_margins(data)

    def check(data: np.ndarray, labels: list[str], free: list[str]) -> None:
        if of_copula:
            of_copula.check(_ranks(data), labels, free)

    def rivals(data: np.ndarray, weights: np.ndarray) -> list[Values]:
        assert of_copula
        u = [margin.cdf(column) for margin, column in zip(margins, data.T, strict=True)]
        return of_copula.rivals(np.column_stack(u), weights)

    def has_rivals(data: np.ndarray, weights: np.ndarray) -> bool:
        return bool(of_copula) and not has_covariates and not any(m._jumps for m in margins)

    def units(data: np.ndarray) -> Values:
        # The unit of a location is the scale of the same margin.
        found, batch = of_margins(data), data.shape[:-2]
        scales = {n: found.get(n.removesuffix("loc") + "scale", np.ones(batch)) for n in found}
        return {name: np.reshape(x, (*batch, -1)).mean(-1) for name, x in scales.items()}

    unbounded = functools.partial(_unbounded, margins)
    return DataHints(guess, check, rivals, has_rivals, units, unbounded)


def margin_priors(
    margins: Sequence[Margin], data: np.ndarray | None, masks: Mapping[str, np.ndarray]
) -> dict[str, Prior]:
    """Give default priors that follow the scale of the data, or without any the margins' own."""
    if data is None:
        return with_margin_names(margin._priors({}, None) for margin in margins)
    # A value that is censored on the right may lie below the support, and likewise on the left.
    lows, highs = (np.where(masks.get(side, False), np.nan, data) for side in ("right", "left"))
    extremes = np.column_stack([np.fmin.reduce(lows), np.fmax.reduce(highs)])
    extremes = np.where(np.isnan(extremes), [_FAR, -_FAR], extremes).tolist()
    return with_margin_names(
        margin._priors(_guess_margin(margin, column), (least, greatest))
        for margin, column, (least, greatest) in zip(margins, data.T, extremes, strict=True)
    )


def _unbounded(margins: Sequence[Margin], data: np.ndarray, labels: list[str]) -> str:
    """Explain a search that has pulled the end of a margin's support onto a row.

    One margin's density is infinite at its end if ξ < −1 (Smith, 1985, Biometrika 72, 67–90). A
    copula with tail dependence is infinite in its corner, so for two that meet there −1/2 will do.
    """
    gaps = np.column_stack(
        [_gap_to_a_moving_end(*own) for own in zip(margins, data.T, strict=True)]
    )
    touching = ~np.isnan(gaps)
    for j in np.flatnonzero(touching.any(0)).tolist():
        # The end is very near, so a step inwards shows whether the density rises towards it.
        at, inwards = (margins[j].log_prob(data[:, j] - step * gaps[:, j]) for step in (0, 1e3))
        if (np.asarray(at) > np.asarray(inwards)).any():
            name, value = ("skew", 1.5) if hasattr(margins[j], "skew") else ("xi", -0.4)
            return (
                f"The likelihood is unbounded: the end of the support of {labels[j]} has moved "
                "onto a row, and that margin's density is infinite there. List its shape in fixed, "
                f'such as {{"margins.{j}.{name}": {value}}}, or choose another margin.'
            )
    if touching.sum(1).max() < 2:
        return ""
    row = touching.sum(1).argmax()
    names = " and ".join(labels[j] for j in np.flatnonzero(touching[row]))
    return (
        f"The joint likelihood is unbounded: the supports of {names} have ends that move, and "
        f"those have closed in on row {row}, where the copula's density is then infinite. That is "
        'common for short tails and few rows. Use method="two-stage", which fits the margins first.'
    )


def _gap_to_a_moving_end(margin: Margin, column: np.ndarray) -> np.ndarray:
    """Give the step from each value to an end that has all but reached it, and else NaN."""
    gaps, seen = np.full(len(column), np.nan), column[~np.isnan(column)]
    for end, is_fixed in zip(margin._ends(), margin._fixed_ends, strict=True):
        if not is_fixed and len(seen):
            step = np.asarray(end) - column
            gaps = np.where(abs(step) < _TOUCHING * np.ptp(seen), step, gaps)
    return gaps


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
