"""Fitting a model to data."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
import numpy.typing as npt
import optax
from tqdm import tqdm

from igjax._jax import PyTree, common_dtype, gathered, in_host_settings
from igjax.copulas import Copula
from igjax.copulas.vine import Vine
from igjax.core import DataHints, Labels, Parametric, column_names
from igjax.dynamic import Dynamic
from igjax.inference._irregular import judge
from igjax.inference._progress import progress_bar
from igjax.inference._result import FitResult
from igjax.inference._tables import labeller
from igjax.inference.data import (
    Form,
    Observations,
    Table,
    automatic_layout,
    data_notices,
    observe,
    place,
    read_data,
    read_dependence,
    row_notices,
    with_pieces,
)
from igjax.inference.likelihood import (
    Estimate,
    Fixed,
    ModelLike,
    Problem,
    Specification,
    define_problem,
)
from igjax.inference.methods import estimate
from igjax.models import Censored, Joint, midpoint_notice

MAX_STEPS = 5000
# A vine keeps ties that hide this share of a column's variance, as ten equal scores do. Finer ones
# move a rank correlation of its draws by less than about half of that.
_COARSE = 0.01


def fit(
    model: type[Parametric] | Parametric | Callable[[PyTree], Parametric],
    data: npt.ArrayLike,
    *,
    init: PyTree = None,
    fixed: Fixed = None,
    weights: npt.ArrayLike | None = None,
    ranks: bool = False,
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    method: Literal["ml", "two-stage", "itau", "sequential", "composite"] = "ml",
    stderr: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = True,
) -> FitResult:
    """Fit a copula or a whole model by maximum likelihood, in float64 where the device has it.

    Args:
        model: A class, for which start values are found; an instance, whose parameters are the
            start values; or a function from a pytree of unconstrained parameters to a model.
            A model is a copula, a `Joint`, a `Censored`, a `ScoreDriven` or a `DCC`.
        data: An array, lists, a dict of columns, or a pandas, polars or pyarrow frame, with one
            observation a row. For a copula without `ranks`, the values lie strictly between 0 and
            1. Rows that are sharded stay on their devices.
        init: Start values: the pytree for a function, or else a dict for some parameters.
        fixed: The names of parameters to hold at their start values, or a dict with the values.
            A name such as `"margins.0"` stands for all that begin so.
        weights: How many times each row counts. A row of weight 0 may hold any number, or NaN.
        ranks: Replace each column by its ranks, and allow for that in the standard errors.
        ties: With `ranks`, a tied value gets its `"average"` rank, or stands for its whole
            `"interval"` of ranks. Use the second for zeros, scores and coarse rounding.
        serial: The rows are a time series. Standard errors then allow for its memory, whose length
            is found from the data, and so do `bootstrap`, `gof` and `vuong_test`.
        clusters: The same for groups of rows that depend on each other: a label for each row.
        method: `"ml"` maximises the likelihood. `"two-stage"` fits the margins of a `Joint` by
            themselves, and then the copula. `"itau"` matches Kendall's tau: that of each pair
            for `Gaussian` and `StudentT`, and otherwise their mean, with one free parameter.
            `"sequential"` fits a `Vine` tree by tree. `"composite"` fits a `DCC` by pairs of
            columns. Above 10 columns it takes the place of `"ml"`, and the result says so.
        stderr: Whether to compute standard errors. Without them they are NaN. For a `Gaussian` or
            `StudentT` of 38 columns or more, they are computed when they are first asked for.
        optimizer: Any optax optimiser; by default igjax's own. It sees the mean negative log
            density, with bounded parameters on a log or logit scale.
        max_steps: The most steps that the optimiser may take.
        progress: Show a progress line on a terminal when the fit takes more than a second.

    Returns:
        The result. Look at `converged` and `message`: a fit that fails does not raise.

    Raises:
        ValueError: On bad input, before any work is done.
    """
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps = {max_steps!r} is out of range. Use an integer of 0 or more.")
    check_method(method)
    if method in ("itau", "sequential") and optimizer is not None:
        raise ValueError(f'method="{method}" uses no optimizer. Leave it out, or use method="ml".')
    with in_host_settings(), automatic_layout(data), progress_bar("fit", progress) as bar:
        spec = specify_fit(
            model,
            read_data(data),
            init=init,
            fixed=fixed,
            weights=weights,
            ranks=ranks,
            ties=ties,
            serial=serial,
            clusters=clusters,
            method=method,
        )
        if optimizer is not None:
            spec.problem.refuse_self_estimation("An optimizer")
        spec = spec._replace(optimizer=optimizer, max_steps=max_steps, stderr=bool(stderr))
        return run_fit(spec.within_reach(), bar)


def run_fit(spec: Specification, bar: tqdm | None = None) -> FitResult:
    if not spec.has_errors_on_demand:
        return result_of(spec, estimate(spec, bar))
    result = result_of(spec, estimate(spec._replace(stderr=False), bar))
    return dataclasses.replace(result, _covariance=functools.partial(_with_errors, spec))


def _with_errors(spec: Specification) -> np.ndarray:
    """Fit again, which costs little beside the Hessian of a wide correlation matrix."""
    with in_host_settings():
        return estimate(spec).x_cov


def specify_fit(
    model: ModelLike,
    table: Table | jax.Array,
    *,
    weights: npt.ArrayLike | None,
    ranks: bool,
    ties: str = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    method: str = "ml",
    init: PyTree = None,
    fixed: Fixed = None,
    own_start: bool = True,
    guess: bool = True,
    gaps: bool = False,
    shared: dict[int, tuple[Observations, tuple[str, ...]]] | None = None,
) -> Specification:
    """Check the arguments of `fit`, and specify the fit.

    If `own_start` is false, an instance's parameters are not used as start values, and without
    `guess` none are taken from the data. Fits of the same data can pass one dict as `shared`, and
    their copulas then share one set of ranks. `gaps` is as for `observe`.
    """
    check_ties(ties, ranks)
    if isinstance(model, type) and isinstance(table, Table):
        table.check_orientation()
    dim = (table.values if isinstance(table, Table) else table).shape[1]
    frame = table.frame if isinstance(table, Table) else Labels()
    problem = define_problem(model, init, fixed, dim, frame, own_start)
    table = table.for_model(problem.labels) if isinstance(table, Table) else table
    labels, form = (
        (table.labels, table.form)
        if isinstance(table, Table)
        else (column_names(None, dim), Form())
    )
    example = problem.example
    example._check_model(common_dtype(()))
    method = _method_in_time(example, method, ties) if isinstance(example, Dynamic) else method
    if shared is None or not isinstance(example, Copula) or example.batch_shape:
        shared = {}
    if example.dim not in shared:
        data = observe(example, table, weights, bool(ranks), gaps)
        data = _with_intervals(data, method) if ties == "interval" else data
        data = with_pieces(data, read_dependence(serial, clusters, frame, data.weights))
        shared[example.dim] = data, _about_data(data, problem, labels, frame.index)
    data, notices = shared[example.dim]
    free = [slot.name for slot in problem.space.slots if slot.free and problem.given is not None]
    rows = data.sample()[0]
    # Taus can be matched with fewer rows than a likelihood needs.
    if (hints := example._fit_hints().data) and (method != "itau" or len(rows) > dim):
        _check_data(hints, rows, data, labels, free)
    spec = Specification(
        _with_vines_ties(problem, data).with_starts(rows if guess else None),
        data,
        method,
        None,
        MAX_STEPS,
        notices=notices,
        form=form,
        ties=ties,
    )
    spec.check_rows()
    if method != "ml":
        problem.refuse_self_estimation(f'method="{method}"')
    return spec


def check_method(method: str) -> None:
    if method not in ("ml", "two-stage", "itau", "sequential", "composite"):
        raise ValueError(
            f'method = {method!r} is unknown. Use "ml", "two-stage" or "itau", for a vine '
            '"sequential", or for a DCC "composite".'
        )


def check_ties(ties: str, ranks: bool) -> None:
    if ties not in ("average", "interval"):
        raise ValueError(
            f'ties = {ties!r} is unknown. Use "average" or "interval". For another rule, pass the '
            "output of pseudo_obs as the data."
        )
    if ties == "interval" and not ranks:
        raise ValueError(
            'ties="interval" applies to the ranks of a copula\'s data, so pass ranks=True too. A '
            "Joint needs neither: its discrete margins and atoms already stand for intervals."
        )


def _about_data(
    data: Observations, problem: Problem, labels: list[str], index: Any
) -> tuple[str, ...]:
    model = problem.example.model if isinstance(problem.example, Censored) else problem.example
    is_copula = not isinstance(model, Joint)
    found = data_notices(data, is_copula, labels, problem.reads_earlier_rows)
    return found + row_notices(data, is_copula, labels, index, not problem.has_covariates)


def _method_in_time(model: Dynamic, method: str, ties: str) -> str:
    if ties == "interval" or method not in ("ml", "composite"):
        option = 'ties="interval"' if ties == "interval" else f'method="{method}"'
        raise ValueError(
            f"{option} does not apply to {model._label()}, whose copula is moved by one point in "
            "each row. Leave it out."
        )
    return "composite" if model.dim > model._most_columns_in_full else method


def _with_intervals(data: Observations, method: str) -> Observations:
    if method not in ("ml", "sequential"):
        raise ValueError(f'ties="interval" is a likelihood. Use method="ml", not {method!r}.')
    if data.sharding is not None or common_dtype(()) != np.float64:
        raise ValueError(
            'ties="interval" runs on one device that has float64. Pass the data as a NumPy array, '
            "and choose such a device with jax.default_device."
        )
    return data.with_intervals()


def _check_data(
    hints: DataHints, rows: np.ndarray, data: Observations, labels: list[str], free: list[str]
) -> None:
    """Run the model's check on a subsample, and on all rows only if the subsample fails."""
    with contextlib.suppress(ValueError), np.errstate(invalid="ignore"):
        return hints.check(rows, labels, free)
    hints.check(data.sample(math.inf)[0], labels, free)


def result_of(spec: Specification, found: Estimate) -> FitResult:
    model, notices = spec.problem.model(found.x), spec.notices + found.notices
    dof = found.dof
    if spec.problem.estimates_itself:
        model = model._estimated(dof or len(found.x), spec.data.effective_rows)
    elif spec.problem.given is not None and (held := model._nonparametric_parts()):
        spent = sum(float(np.mean(part.dof)) for part in held)
        dof = len(found.x) + spent
        notices += (_held_notice(len(held), spent),)
    values, sharding = spec.data.values, spec.data.sharding
    values = values if sharding is None else place(values, sharding)
    rows = model._fit_hints().approximated(values) if spec.data.tied is None else np.zeros(0, int)
    if len(rows) and len(rows := rows[gathered(spec.data.weights)[rows] > 0]):
        notices += (midpoint_notice(rows),)
    penalty, doubts = judge(spec, found.x, found.loglik, model) if found.converged else (0.0, ())
    notices += doubts
    labelled = labeller(model, spec.problem.space, spec.problem.labels)
    return FitResult(
        columns=spec.problem.labels,
        ties=spec.ties,
        _form=spec.form,
        model=model,
        loglik=found.loglik,
        converged=bool(found.converged),
        message=" ".join([labelled(found.message), *notices]),
        nobs=spec.data.total,
        steps=found.steps,
        ranks=spec.data.on_ranks,
        method=spec.method,
        _space=spec.problem.space,
        _x=found.x,
        _covariance=found.x_cov,
        _spec=spec,
        _notices=notices,
        _penalty=penalty,
        _dof=dof,
    )


def _held_notice(count: int, dof: float) -> str:
    subject = "One nonparametric copula is" if count == 1 else f"{count} nonparametric copulas are"
    return (
        f"{subject} held at what was estimated before. AIC and BIC count {dof:.1f} degrees of "
        "freedom for that, but errors and intervals treat it as known."
    )


def _with_vines_ties(problem: Problem, data: Observations) -> Problem:
    """Give a vine the wide ties of the data, so that it has the law whose likelihood is used."""
    if not isinstance(problem.example, Vine) or problem.has_covariates:
        return problem
    ties = {}
    if data.tied is not None:
        for j, cells in enumerate(data.cells().swapaxes(0, 1)):
            widths = np.diff(cells)[:, 0] % 1 * (data.weights > 0)  # A missing cell has width 1.
            if (data.shares() * widths**2).sum() > _COARSE:
                # Rounding must not let two ties overlap.
                ties[j] = np.unique(cells[widths > 0].round(13), axis=0)
    return problem.like(problem.example._with_ties(ties))
