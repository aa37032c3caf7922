"""Estimation by matching Kendall's tau.

A family with a parameter for each pair of columns matches every tau, and its other parameters then
maximise the likelihood (Mashal and Zeevi, 2002).

For one parameter, the estimate solves τ(x) = t by Brent's method, where t is the sample tau
averaged over the pairs of columns. By the delta method, its variance is Var(t) / τ′(x)².
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from igjax._jax import PyTree, with_slope
from igjax._programs import Program
from igjax.copulas import Copula
from igjax.core import Space
from igjax.inference.data import Observations, mean_tau, pair_taus
from igjax.inference.likelihood import (
    Estimate,
    Problem,
    Specification,
    plug_in_covariance,
    spread,
    unknown_covariance,
)
from igjax.inference.methods._maximum_likelihood import maximise_likelihood
from igjax.inference.optimise import LOWER, UPPER, Diagnosis, fit_message


class Match(NamedTuple):
    x: np.ndarray
    variance: float
    diagnosis: Diagnosis


def by_kendalls_tau(spec: Specification) -> Estimate:
    if (found := _pair_by_pair(spec)) is not None:
        return found
    values, weights, *_ = data = spec.data.on_host()
    x, variance, diagnosis = match_tau(spec.problem, data)
    model = spec.problem.model(x)
    loglik = float(weights @ np.where(weights > 0, model.log_prob(values), 0))
    text = fit_message(diagnosis, spec.problem.space.coordinates, model._fit_hints(), False)
    text += " Some rows are outside the support of this copula." if loglik == -np.inf else ""
    x_cov = np.array([[variance if spec.stderr else np.nan]])
    return Estimate(x, x_cov, loglik, diagnosis.converged, text, 0, None, bool(diagnosis.statuses))


def _pair_by_pair(spec: Specification) -> Estimate | None:
    """Match the tau of every pair, or give None if no free parameter can do that."""
    space, _, example, given, *_ = spec.problem
    from_taus = example._fit_hints().closed_forms.from_taus
    if from_taus is None or given is None or not isinstance(example, Copula):
        return None
    spec = spec._replace(data=(data := spec.data.on_host()))
    name = from_taus(np.eye(example.dim)).name
    first = np.array([slot.name == name for _, slot in space.coordinates], bool)
    if not first.any():
        return None
    _, order, mirrored = example._core()
    taus, influences = np.eye(example.dim), []
    for (a, b), tau, own in pair_taus(
        np.where(mirrored, -1, 1) * data.values[:, order], data.weights
    ):
        taus[a, b] = taus[b, a] = tau
        influences += [own * data.total] * spec.stderr
    match = from_taus(taus)
    x = np.where(first, space.vector({name: match.value}), spec.problem.starts[0][0])
    rest, _ = maximise_likelihood(
        spec._replace(problem=spec.problem.restricted(~first, x), method="ml"), None
    )
    x[~first], x_cov = rest.x, unknown_covariance(len(x))
    if spec.stderr:
        moves = np.array(influences) * match.slopes[np.triu_indices(example.dim, 1)][:, None]
        moves = np.linalg.solve(space.jacobian(x)[np.ix_(first, first)], moves).T
        is_regular = len(rest.x) and not np.isnan(rest.x_cov).any()
        whole = spec.objective(with_scores=True).expand(x) if is_regular else None
        x_cov = plug_in_covariance(moves, first, whole, data)
    return rest._replace(x=x, x_cov=x_cov, message=f"{rest.message} {match.notice}".strip())


@Program
def _tau(space: Space, build: Callable[[PyTree], Copula], x: Array) -> tuple[Array, Array]:
    """Find the model's mean tau over its pairs of columns, and the slope of that."""

    def mean_over_pairs(x: Array) -> Array:
        model = build(space.params(x))
        if model.dim == 2:
            return model.kendall_tau().mean()
        return model.kendall_tau_matrix()[(..., *np.triu_indices(model.dim, 1))].mean()

    return with_slope(mean_over_pairs)(x)


def match_tau(problem: Problem, data: Observations) -> Match:
    from scipy.optimize import brentq  # slow to import

    if not isinstance(problem.example, Copula):
        raise ValueError(
            'method="itau" fits a copula to complete data. For a Joint or Censored model, use '
            '"ml" or "two-stage".'
        )
    names = [name for name, _ in problem.space.coordinates]
    if len(names) != 1:
        raise ValueError(
            f'method="itau" estimates exactly one parameter, and this model has {names}. '
            'List the others in fixed, or use method="ml".'
        )
    slot, (target, influences) = problem.space.coordinates[0][1], mean_tau(*data[:2])
    variance = data.total * spread(influences[:, None], data).item()

    def tau(x: float) -> tuple[float, float]:
        value, slope = _tau(problem.space, problem.build, np.array([x]))
        return float(value), float(slope)

    # Short steps from the start come first, since a function may be valid only nearby.
    start = float(problem.starts[0][0][0])
    steps = 2.0 ** np.arange(-1, 5) * 1.5 if slot.bounded else 2.0 ** np.arange(-12, 21, 0.5)
    grid = start + np.concatenate([-steps[::-1], [0], steps])
    excess = np.full(len(grid), np.nan)
    for i in np.argsort(abs(grid - start), kind="stable"):
        excess[i] = tau(grid[i])[0] - target
        inner = i + int(np.sign(start - grid[i]))
        # Where the data's tau is 1, rounding alone would make the far end look like a root.
        if excess[i] * excess[inner] <= 0 and abs(target) < 1:
            x = brentq(lambda x: tau(x)[0] - target, grid[i], grid[inner], xtol=1e-14)
            return Match(np.array([x]), variance / tau(x)[1] ** 2, Diagnosis(converged=True))

    known = np.flatnonzero(np.isfinite(excess))
    upper = bool(len(known)) and bool(abs(excess[known[-1]]) < abs(excess[known[0]]))
    if not len(known) or not (slot.bounded or np.isfinite(excess[-1 if upper else 0])):
        fault = "no value was found at which the model has the data's tau"
        return Match(np.array([start]), np.nan, Diagnosis(fault=fault))
    x = (np.inf if upper else -np.inf) if slot.closed[upper] else grid[known[-1 if upper else 0]]
    return Match(np.array([x]), np.nan, Diagnosis(True, {0: UPPER if upper else LOWER}))
