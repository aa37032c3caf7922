"""Axes, and reading the arguments that the pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from igjax._frames import first_step_back
from igjax.bayes import PosteriorResult
from igjax.copulas import Copula
from igjax.core import ColumnLabels, Labels, kind_of
from igjax.dynamic import Dynamic
from igjax.inference import FitResult
from igjax.inference.data import (
    Observations,
    is_autocorrelated,
    pseudo_obs,
    read_dependence,
    read_table,
    sorted_columns,
    with_pieces,
)
from igjax.models import Censored, Joint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawable = Copula | Joint | Censored | FitResult | PosteriorResult
"""A model that can be drawn, or the result of fitting one."""

DOTS: dict[str, Any] = {"s": 6, "color": "0.68", "linewidths": 0, "rasterized": True}


def new_axes(*grid: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('igjax.plot needs Matplotlib. Install it, or "igjax[plot]".') from None
    return pyplot.subplots(*grid, layout="constrained", **options)[1]


def one_axes(ax: "Axes | None", **options: object) -> "Axes":
    """Return the user's axes, or new ones if there are none."""
    if ax is not None and not hasattr(ax, "plot"):
        raise ValueError(f"ax must be one Matplotlib Axes, such as axes[0]; got {kind_of(ax)}.")
    return new_axes(**options) if ax is None else ax


def label_axes(ax: "Axes", names: list[str], has_data: bool) -> None:
    """A model that is added to a picture leaves its labels alone."""
    if has_data or not ax.get_xlabel():
        ax.set(xlabel=names[0], ylabel=names[1])


def next_colour(ax: "Axes") -> str:
    return f"C{sum(getattr(drawn, 'filled', True) is False for drawn in ax.collections)}"


def model_of(
    owner: str,
    model: Drawable,
    dim: int | None = 2,
    data: npt.ArrayLike | None = None,
    in_units: bool = False,
) -> Copula | Joint:
    """Extract the copula or `Joint` from a model or result, and check that it can be drawn.

    With `in_units`, a fit to ranks gives its `joint`. A posterior gives its highest maximum.
    """
    if isinstance(model, PosteriorResult):
        model = model._fit
        if dim not in (None, model.model.dim):
            raise ValueError(
                f"plot.{owner} draws the posterior of {dim} columns, and this one has "
                f"{model.model.dim}. Sample the posterior of those columns alone."
            )
    fitted, model = model, model.model if isinstance(model, FitResult) else model
    if isinstance(model, Censored) and data is not None and model._masks():
        raise ValueError(
            f"plot.{owner} would draw censored and missing cells as if they were observed. Leave "
            "out the data, or pass complete rows with the model inside a fit's Censored, .model."
        )
    model = model.model if isinstance(model, Censored) else model
    model = fitted.joint if in_units and isinstance(fitted, FitResult) and fitted.ranks else model
    if isinstance(model, Dynamic):
        raise ValueError(
            f"plot.{owner} draws one copula, and {model._label()} has one for each row. Pass "
            "model.forecast(u), or use plot.through_time."
        )
    if not isinstance(model, Copula | Joint):
        raise ValueError(
            f"plot.{owner} needs a copula with its parameters, a Joint or a FitResult; received "
            f"{kind_of(model)}. The model comes first, and the data second or as data=."
        )
    if dim is not None and model.dim != dim:
        raise ValueError(
            f"plot.{owner} needs a model of {dim} columns here, and this one has {model.dim}. "
            "Choose them with marginal([i, j])."
        )
    if model.batch_shape:
        raise ValueError(
            f"plot.{owner} draws one model, and these parameters have shape {model.batch_shape}. "
            "Build the model for one row."
        )
    return model


def copula_of(
    owner: str, model: Drawable, dim: int | None = 2, data: npt.ArrayLike | None = None
) -> Copula:
    model = model_of(owner, model, dim, data)
    return model.copula if isinstance(model, Joint) else model


def labels_of(model: Drawable | None) -> ColumnLabels:
    if isinstance(model, FitResult | PosteriorResult):
        return model.columns
    return None if model is None else model._column_labels


def read(
    data: npt.ArrayLike | None,
    dim: int | None = 2,
    labels: ColumnLabels = None,
    in_units: bool = False,
) -> tuple[np.ndarray | None, list[str]]:
    """Check the data, and return their values and names, in the order of a model's labels."""
    if data is None:
        return None, [f"column {j}" for j in range(dim or 0)] if labels is None else [
            *map(str, labels)
        ]
    table = read_table(data)
    if dim is None:
        table.check_orientation()
    if in_units:
        table.check_units()
    table.check_columns(dim or table.values.shape[1])
    table = table.for_model(labels)
    table.check_values()
    return table.values, [str(name) for name in table.frame.columns or labels or table.labels]


def observed(u: np.ndarray, model: object, data: object, serial: bool | None) -> Observations:
    """Add to ranks how their rows depend on each other: as told, as fitted, or as they look."""
    rows, frame = (
        Observations(u, np.ones(len(u)), dict.fromkeys(range(u.shape[1]))),
        Labels.of(data),
    )
    spec = getattr(getattr(model, "_fit", model), "_spec", None)
    if serial is None and spec and spec.data.dependence and len(spec.data.values) == len(u):
        return rows._replace(dependence=spec.data.dependence)
    if serial is None:
        is_in_order = first_step_back(frame.index) is None and not sorted_columns(rows).any()
        serial = is_in_order and bool(is_autocorrelated(rows, True))
    return with_pieces(rows, read_dependence(serial, None, frame, rows.weights))


def copula_and_ranks(
    owner: str, model: Drawable | None, data: npt.ArrayLike | None, dim: int | None = 2
) -> tuple[Copula | None, np.ndarray | None, list[str]]:
    """Return the copula, the ranks and the column names. One of the first two may be None."""
    if model is None and data is None:
        raise ValueError(f"plot.{owner} has nothing to draw. Pass a model, data=, or both.")
    copula = None if model is None else copula_of(owner, model, dim, data)
    values, names = read(data, dim if copula is None else copula.dim, labels_of(model))
    return copula, None if values is None else pseudo_obs(values), names
