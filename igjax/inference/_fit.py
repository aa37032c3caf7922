"""Fitting a copula to data."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from tqdm import tqdm

from igjax.copulas._base import Copula
from igjax.inference._data import read_table, read_weights
from igjax.inference._diagnosis import Diagnosis
from igjax.inference._itau import match_tau
from igjax.inference._likelihood import Likelihood
from igjax.inference._problem import Fixed, Problem, pose
from igjax.inference._ranks import weighted_pseudo_obs
from igjax.inference._report import message
from igjax.inference._result import FitResult, on_host
from igjax.inference._search import Search
from igjax.inference._uncertainty import covariance
from igjax.special._arrays import in_float64

_SECONDS_BEFORE_PROGRESS = 1.0
# Half the 95% point of χ² with one degree of freedom.
_INSIGNIFICANT_GAIN = 1.92


def fit(
    model: type[Copula] | Copula | Callable[[Any], Copula],
    data: Any,
    *,
    init: Any = None,
    fixed: Fixed = None,
    weights: Any = None,
    ranks: bool = False,
    method: Literal["ml", "itau"] = "ml",
    optimizer: Any = None,
    max_steps: int = 5000,
    progress: bool = True,
) -> FitResult:
    """Fit a copula by maximum likelihood, in float64 where the device has it.

    Args:
        model: A class, for which start values are found; an instance, whose parameters are the
            start values; or a function from a pytree of unconstrained parameters to a copula.
        data: An array, lists, or a pandas or polars frame, with one observation a row. Without
            `ranks`, the values lie strictly between 0 and 1.
        init: Start values: the pytree for a function, or else a dict for some parameters.
        fixed: The names of parameters to hold at their start values, or a dict with the values.
        weights: How many times each row counts.
        ranks: Replace each column by its ranks, and allow for that in the standard errors.
        method: `"ml"` maximises the likelihood. `"itau"` matches Kendall's tau, averaged over the
            pairs of columns, and needs a model with one free parameter.
        optimizer: Any optax optimiser; L-BFGS by default. It sees the mean negative log density,
            with bounded parameters on a log or logit scale.
        max_steps: The most steps that the optimiser may take.
        progress: Show a progress line on a terminal when the fit takes more than a second.

    Returns:
        The result. Look at `converged` and `message`: a fit that fails does not raise.

    Raises:
        ValueError: On bad input, before any work is done.
    """
    if not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps = {max_steps!r} is out of range. Use an integer of 0 or more.")
    if method not in ("ml", "itau"):
        raise ValueError(f'method = {method!r} is unknown. Use "ml" or "itau".')
    if method == "itau" and optimizer is not None:
        raise ValueError('method="itau" uses no optimizer. Leave it out, or use method="ml".')
    table = read_table(data)
    rows = len(table.values)
    with in_float64():
        problem = pose(model, init, fixed, table.values.shape)
        table.check_columns(problem.example.dim)
        if problem.example.batch_shape not in ((), (1,), (rows,)):
            raise ValueError(
                f"The model's parameters have shape {problem.example.batch_shape}, and the data "
                f"have {rows} rows. Give each parameter one value, or shape ({rows},)."
            )
        table.check_values()
        weights = read_weights(weights, rows)
        if not ranks:
            table.check_uniform()
        u = weighted_pseudo_obs(table.values, weights) if ranks else table.values

        if method == "itau":
            return _match(problem, u, weights, bool(ranks))

        quiet = None if progress else True  # None: only on a terminal
        delay = _SECONDS_BEFORE_PROGRESS
        with tqdm(desc="fit", unit=" steps", delay=delay, leave=False, disable=quiet) as bar:
            likelihood = _likelihood(problem, u, weights, bool(ranks))
            search = Search(likelihood, optimizer, max_steps, bar)
            return _solve(problem, search, u, weights, bool(ranks))


def _likelihood(problem: Problem, u: np.ndarray, weights: np.ndarray, ranks: bool) -> Likelihood:
    rows, shares = jax.device_put((u, weights / weights.sum()))
    # A step of fixed size needs all of float64, and parameters with a natural scale.
    scaled = rows.dtype == u.dtype and all(slot.bounded for _, slot in problem.space.coordinates)
    differenced = scaled and problem.example._compiles_slowly()
    return Likelihood(problem.space, problem.build, rows, shares, None, ranks, differenced)


def _model(problem: Problem, x: np.ndarray) -> Copula:
    with np.errstate(over="ignore"):
        return jax.tree.map(on_host, problem.build(problem.space.params(x)))


def _match(problem: Problem, u: np.ndarray, weights: np.ndarray, ranks: bool) -> FitResult:
    x, variance, diagnosis = match_tau(problem, u, weights)
    model = _model(problem, x)
    loglik = float(weights @ np.where(weights > 0, model.log_prob(u), 0))
    note = " Some rows are outside the support of this copula." if loglik == -np.inf else ""
    return FitResult(
        model=model,
        loglik=loglik,
        converged=diagnosis.converged,
        message=message(diagnosis, problem.space.coordinates, model, False) + note,
        nobs=float(weights.sum()),
        steps=0,
        ranks=ranks,
        method="itau",
        _space=problem.space,
        _x=x,
        _x_cov=np.array([[variance]]),
    )


def _solve(
    problem: Problem, search: Search, u: np.ndarray, weights: np.ndarray, ranks: bool
) -> FitResult:
    summit, note = search.run(problem.starts), ""
    if problem.fallbacks and not summit.diagnosis.ordinary and search.steps < search.max_steps:
        other = search.run(problem.fallbacks)
        if other.beats(summit):
            summit, note = other, " The start values led nowhere, so the family's own were used."
    x, local, diagnosis = summit

    model = _model(problem, x)
    # Independence has log-likelihood 0. Weights that sum to less than the rows do not hide a gain.
    gain = float(local.value * max(weights.sum(), np.count_nonzero(weights)))
    ordinary = [i for i in range(len(x)) if diagnosis.converged and i not in diagnosis.statuses]
    if ordinary and model._singular_at_independence() and -1e-3 < gain < _INSIGNIFICANT_GAIN:
        diagnosis, ordinary = dataclasses.replace(diagnosis, near_independence=True), []
    if diagnosis.edge and model._edge_power() < 0:
        diagnosis = Diagnosis(edge="unbounded")
    elif ordinary and not diagnosis.edge and model._edge_power() <= 1:
        diagnosis = dataclasses.replace(diagnosis, edge="irregular")
    if fault := model._fault():
        diagnosis, ordinary = Diagnosis(fault=fault), []
    ordinary = [] if diagnosis.edge else ordinary
    out_of_steps = search.steps >= search.max_steps
    return FitResult(
        model=model,
        loglik=float(local.value * weights.sum()),
        converged=diagnosis.converged,
        message=message(diagnosis, problem.space.coordinates, model, out_of_steps) + note,
        nobs=float(weights.sum()),
        steps=search.steps,
        ranks=ranks,
        method="ml",
        _space=problem.space,
        _x=x,
        _x_cov=covariance(local, u, weights, ordinary),
    )
