"""Fitting a model to many data sets, or choosing one for each."""

import functools
import math
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np

from igjax._jax import PyTree, in_host_settings
from igjax.inference import FitStatus, progress_bar
from igjax.inference.likelihood import Fixed
from igjax.many._batches import fit_sets
from igjax.many._grids import LazySets, is_xarray, read_grid
from igjax.many._plan import Plan
from igjax.many._result import ManyFits
from igjax.many._sets import Sets, read_sets


def fit_many(
    model: Any,
    data: Any,
    *,
    by: Hashable | list[Hashable] = None,
    window: int | None = None,
    step: int = 1,
    rows: Hashable = None,
    missing: Literal["raise", "drop"] = "raise",
    ranks: bool = False,
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    weights: Any = None,
    init: PyTree = None,
    fixed: Fixed = None,
    method: Literal["ml", "two-stage", "itau", "sequential"] = "ml",
    stderr: bool = True,
    criterion: Literal["aic", "bic"] = "aic",
    rotate: bool | None = None,
    progress: bool = True,
) -> ManyFits:
    """Fit a model to each of many data sets, with the result that `fit` gives for each alone.

    A data set that is empty, constant or hopeless gets a status and NaN, and stops no other.

    Args:
        model: As for `fit`, or candidates as for `compare`, among which each data set chooses.
        data: An array of shape `(*batch, rows, columns)`; a list or dict of tables, of any
            lengths; a frame, with `by` or `window`; or an xarray Dataset, with `rows`. If Dask
            holds that, Dask fits it chunk by chunk.
        by: The label of the column whose values make the groups, or a list of such. The other
            columns are the data.
        window: Fit each stretch of this many rows, within each group or cell if there are any.
        step: The rows from the start of one window to that of the next.
        rows: The dimension of a Dataset that runs over the rows. Its variables are the columns.
        missing: `"drop"` leaves out the rows that have NaN. By default they are refused.
        ranks: As for `fit`. Each data set is ranked by itself.
        ties: As for `fit`.
        serial: As for `fit`. Each data set has a memory of its own.
        weights: One for each row of the data, or of every data set. With `by` or `rows`, it may
            name a column or variable.
        init: As for `fit`.
        fixed: As for `fit`. Each of several candidates holds those parameters that it has.
        method: As for `fit`.
        stderr: As for `fit`.
        criterion: As for `compare`.
        rotate: As for `compare`.
        progress: Show a progress line on a terminal.

    Raises:
        ValueError: On bad arguments, or if the model can take none of the data sets.
    """
    if window is None and step != 1:
        raise ValueError(f"step = {step!r} is the distance between windows. Pass window too.")
    sets: Sets | LazySets
    if is_xarray(data):
        if by is not None:
            raise ValueError(
                "by takes the groups of a frame. Each cell of a Dataset is a data set."
            )
        sets = read_grid(data, rows, weights, window, step)
    elif rows is not None:
        raise ValueError(
            f"rows names a dimension of an xarray Dataset; received {type(data).__name__}."
        )
    else:
        sets = read_sets(data, weights, by, window, step)
    table = sets.table._replace(values=np.zeros((0, len(sets.table.labels))))
    ranks, stderr = bool(ranks), bool(stderr)
    plan = Plan(
        model, table, ranks, ties, serial, method, init, fixed, stderr, criterion, rotate, missing
    )
    with in_host_settings():
        problems = plan.checked().values()
    if isinstance(sets, Sets) and (serial or any(p.reads_earlier_rows for p in problems)):
        sets.check_time_order()
    with progress_bar("fit_many", progress, math.prod(sets.layout.shape)) as bar:
        if isinstance(sets, Sets):
            outcomes = fit_sets(plan, sets, bar.update)
        else:
            chunks = sets.by_chunk(functools.partial(fit_sets, plan), bar)
            outcomes = [own.renumbered(numbers) for numbers, found in chunks for own in found]
    many = ManyFits(plan, sets, outcomes)
    is_invalid = many.status.ravel() == FitStatus.INVALID
    if is_invalid.any() and not (many.status <= FitStatus.NOT_CONVERGED).any():
        reason = many._result(int(is_invalid.argmax())).message.removeprefix("Not fitted. ")
        raise ValueError(f"No data set can be fitted. For the first: {reason}")
    return many
