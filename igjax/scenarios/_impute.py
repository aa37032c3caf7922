"""Filling the missing cells of a table."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr

from igjax._frames import filled
from igjax._jax import in_host_settings
from igjax._numerics import Tails
from igjax._sampling import scores_of_logits
from igjax.copulas import Copula, Kind
from igjax.copulas.vine import Placed
from igjax.core import kind_of, label_order
from igjax.inference import FitResult, check_seed, progress_bar
from igjax.inference.data import Form, Table, read_table
from igjax.margins import Unit, cells_of, write_columns
from igjax.models import Censored, Joint
from igjax.scenarios._completion import POINTS, completions

# A median from weighted points that are worth this many has an error of an eighth of the spread.
_LEAST_WORTH = 100


def impute(
    model: Any, data: Any, draws: int | None = None, seed: int = 0, *, progress: bool = True
) -> Any:
    """Fill each missing cell from its law, given the cells of its row that are seen.

    The laws are found by importance sampling, to a few hundredths of their spread, and a warning
    names any row that falls short. What leads to a cell being missing must not depend on its value.

    Args:
        model: A `Joint`, a copula, a `Censored`, or a `FitResult`, which stands for its `joint`.
        data: An array, a dict of columns, or a pandas, polars or pyarrow frame, with NaN or null
            in each missing cell. A frame with the model's labels is matched by label.
        draws: By default each cell gets its conditional median. With a number, so many completed
            tables are drawn. They differ as much as the model allows, with its parameters held.
        seed: The same seed gives the same result.
        progress: Show a progress line on a terminal.

    Returns:
        A table like `data`, or a list of them. Labels, types and the cells that were seen are
        unchanged. A column of integers or categories gets the nearest value that it can hold.
    """
    if draws is not None and (
        isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1
    ):
        raise ValueError(
            f"draws = {draws!r} is out of range. Use a whole number, or None for medians."
        )
    rng, (joint, censored) = np.random.default_rng(check_seed(seed)), _joint_of(model)
    table = read_table(data)
    table.check_columns(joint.dim)
    order = label_order(joint.columns, table.frame.columns) or list(range(joint.dim))
    table = table if order == sorted(order) else table.for_model(joint.columns)
    if isinstance(model, FitResult):
        model._form.check_same_levels(table.form, table.labels)
    if isinstance(model, Copula):
        table.refuse(
            (table.values < 0) | (table.values > 1),
            "values outside [0, 1]",
            "A copula has no margins. For data in their own units, pass the result of the fit.",
        )
    kinds = _kinds(joint, censored, table)
    gaps = kinds == Kind.ABSENT
    with in_host_settings(), np.errstate(all="ignore"):
        joint._check_call(data)
        with progress_bar("impute", progress, int(gaps.any(1).sum())) as bar:
            scores = _scores(joint.copula, *_cells(joint, table, kinds), gaps, draws, rng, bar)
        each = [write_columns(joint._margins, Tails(ndtr(z), ndtr(-z)), True) for z in scores]
    undo = np.argsort(order)
    tables = [filled(data, gaps[:, undo], np.where(gaps, x, table.values)[:, undo]) for x in each]
    return tables[0] if draws is None else tables


def _joint_of(model: Any) -> tuple[Joint, Censored | None]:
    inner = model.model if isinstance(model, FitResult) else model
    censored = inner if isinstance(inner, Censored) else None
    if isinstance(model, FitResult):
        # Ordered categories have no values of their own, but their codes can be filled in.
        return dataclasses.replace(model, _form=Form()).joint, censored
    inner = inner.model if censored else inner
    if not isinstance(inner, Joint | Copula):
        raise ValueError(
            "impute takes a Joint, a copula with its parameters or a FitResult, and then the data; "
            f"received {kind_of(model)} first."
        )
    return inner if isinstance(inner, Joint) else Joint._of(inner, [Unit()] * inner.dim), censored


def _kinds(joint: Joint, censored: Censored | None, table: Table) -> np.ndarray:
    """Say what is known of each cell. A mask that only marks gaps does not bind new rows."""
    kinds = np.where(np.isnan(table.values), Kind.ABSENT, Kind.EXACT)
    shapes = [joint.batch_shape]
    if censored is not None:
        is_own = censored.batch_shape in ((), (1,), kinds.shape[:1])
        if {"left", "right"} & {*censored._masks()} or (is_own and not kinds.any()):
            shapes.append(censored.batch_shape)
            marked = np.asarray(censored._matched(table.frame)._kinds) if is_own else Kind.EXACT
            kinds = np.where(kinds == Kind.EXACT, marked, kinds)
    if other := [shape for shape in shapes if shape not in ((), (1,), kinds.shape[:1])]:
        raise ValueError(
            f"The model has parameters or censoring masks for rows of shape {other[0]}, and the "
            f"data have {len(kinds)} rows. Pass the rows of the fit, or build the model for these."
        )
    return kinds


def _cells(joint: Joint, table: Table, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the logits of both ends of every cell."""
    if "log_prob" not in joint.copula.offers:
        raise ValueError(
            f"impute needs a density, which {joint.copula._label()} lacks. Use another family."
        )
    columns = (
        cells_of([m], x[:, None]) for m, x in zip(joint._margins, table.values.T, strict=True)
    )
    logs, low, high = (np.column_stack(part) for part in zip(*columns, strict=True))
    low = np.select(
        [kinds == Kind.ABOVE, (kinds == Kind.BELOW) | (kinds == Kind.ABSENT)], [high, -np.inf], low
    )
    high = np.where((kinds == Kind.ABOVE) | (kinds == Kind.ABSENT), np.inf, high)
    is_value = (kinds == Kind.EXACT) | (kinds == Kind.BETWEEN)
    is_outside = (is_value & (logs == -np.inf)) | ((low == high) & np.isinf(low))
    table.refuse(
        is_outside & (kinds == Kind.ABSENT).any(1, keepdims=True),
        "values outside the support of its margin, or on its edge,",
        "Fit the model to rows like these, or make those cells missing.",
    )
    return low, high


def _scores(
    copula: Copula,
    low: np.ndarray,
    high: np.ndarray,
    gaps: np.ndarray,
    draws: int | None,
    rng: np.random.Generator,
    bar: Any,
) -> np.ndarray:
    """Give the normal scores of the missing cells, with a first axis of tables."""
    places, signs = np.arange(copula.dim), np.ones(copula.dim)
    if copula._runs_in_steps(()):  # The columns that a vine's marginal lacks are missing too.
        copula, places, signs = placed = Placed.of(copula)
        low, high = placed.cells(low, high, tuple(range(len(places))))
        gaps = (low == -np.inf) & (high == np.inf) & gaps.any(1, keepdims=True)
    found, rough = np.zeros((draws or 1, *gaps.shape)), []
    points = max(POINTS, 2 ** (4 * (draws or 1) - 1).bit_length())
    low, high = scores_of_logits(np.array([low, high]))
    for part in completions(copula, low, high, gaps, points, rng):
        if np.isnan(part.worth).any():
            raise ValueError(
                f"The cells of row {part.rows[np.isnan(part.worth)][0]} have probability 0 under "
                "this model, so its missing cells have no law. Check that row, or use a family "
                "whose density is positive everywhere."
            )
        found[:, part.rows[:, None], part.columns] = (
            part.draws(draws, rng) if draws else part.medians()
        )
        rough += part.rows[part.worth < _LEAST_WORTH].tolist()
        bar.update(len(part.rows))
    if rough:
        listed = ", ".join(map(str, sorted(rough)[:5])) + f" and {len(rough) - 5} more" * (
            len(rough) > 5
        )
        warnings.warn(
            f"The values imputed in row{'s' * (len(rough) > 1)} {listed} are rough, and may be off "
            "by a quarter of their spread or more. Those rows are improbable under the model, or "
            "have very many discrete or missing cells. Check them, or use fewer columns.",
            RuntimeWarning,
            stacklevel=3,
        )
    return found[..., places] * signs
