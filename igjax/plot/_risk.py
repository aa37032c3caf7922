"""A picture of a loss's tail, and of what makes it up."""

from typing import Any

import numpy as np

from igjax.core import kind_of
from igjax.plot._common import new_axes
from igjax.scenarios import RiskResult

_MOST_BARS = 20


def risk(result: RiskResult, *, axes: Any = None) -> Any:
    """The chance of exceeding each loss, and beside it each column's share of the shortfall.

    Of more than 20 columns, the smallest contributions share a bar.

    Args:
        result: What `igjax.risk` returned.
        axes: Two Matplotlib axes to draw on.
    """
    if not isinstance(result, RiskResult):
        raise ValueError(f"plot.risk takes the result of igjax.risk; received {kind_of(result)}.")
    axes = new_axes(1, 2, figsize=(9, 3.6)) if axes is None else axes
    if np.shape(axes) != (2,):
        raise ValueError(f"plot.risk needs two axes; received an array of shape {np.shape(axes)}.")
    (tail, bars), (chances, losses) = axes, result._curve
    (line,) = tail.semilogy(losses, chances)
    for name, value, mark in (
        ("value at risk", result.var, "o"),
        ("expected shortfall", result.es, "D"),
    ):
        tail.plot(
            value, 1 - result.level, mark, color=line.get_color(), label=f"{name} {value:.4g}"
        )
    tail.set(xlabel="loss", ylabel="chance of a greater loss")
    tail.legend(frameon=False)
    for ax in axes:
        ax.locator_params("x", nbins=5)

    rows = sorted(result._contribution_rows(), key=lambda row: -row[1])
    if len(rows) > _MOST_BARS:
        rows.sort(key=lambda row: -abs(row[1]))
        rest = [value for _, value, _ in rows[_MOST_BARS - 1 :]]
        rows[_MOST_BARS - 1 :] = [(f"{len(rest)} others", sum(rest), np.nan)]
    names, values, errors = zip(*rows[::-1], strict=True)
    if np.isnan(values).all():
        bars.text(0.5, 0.5, "This loss has no contributions.", ha="center")
        bars.set_axis_off()
        return axes
    bars.barh(range(len(rows)), values, xerr=2 * np.array(errors), color=line.get_color())
    bars.set_yticks(range(len(rows)), list(map(str, names)))
    bars.set(xlabel="contribution to the expected shortfall")
    return axes
