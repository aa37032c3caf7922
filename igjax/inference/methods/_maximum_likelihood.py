"""Estimation by maximum likelihood."""

import dataclasses

import numpy as np
from tqdm import tqdm

from igjax.core import column_names
from igjax.inference.likelihood import (
    Estimate,
    Specification,
    covariance,
    unknown_covariance,
    with_atoms,
)
from igjax.inference.optimise import Diagnosis, Limits, Optimum, Search, fit_message

# Half the 95% point of χ² with one degree of freedom.
SIGNIFICANT_GAIN = 1.92


def maximise_likelihood(
    spec: Specification, bar: tqdm | None, with_scores: bool = False
) -> tuple[Estimate, Optimum]:
    """Find the maximum, judge whether it is a regular one, and estimate the covariance."""
    problem, total, rows = spec.problem, spec.data.total, spec.data.weighted_rows
    search = Search(spec, spec.objective(with_scores), bar)
    optimum, note = search.run(problem.starts), ""
    if problem.fallbacks and not optimum.diagnosis.ordinary and search.steps < spec.max_steps:
        other = search.run(problem.fallbacks)
        if other.beats(optimum):
            optimum = other
            note = " The start values led nowhere, so the family's own were used."
    if not optimum.diagnosis.converged and problem.example._fit_hints().has_spikes:
        other = search.run([[x] for basin in problem.starts + problem.fallbacks for x in basin])
        optimum = other if other.beats(optimum) else optimum
    optimum = _among_rivals(spec, search, optimum)
    x, local, diagnosis = optimum

    model = problem.model(x)
    hints = model._fit_hints()
    # This is the gain over independence, whose log-likelihood is 0. The number of rows is a floor,
    # so that small weights cannot hide a real gain.
    gain = float(local.value * max(total, rows))
    ordinary = [i for i in range(len(x)) if diagnosis.converged and i not in diagnosis.statuses]
    if ordinary and hints.singular_at_independence and -1e-3 < gain < SIGNIFICANT_GAIN:
        diagnosis, ordinary = dataclasses.replace(diagnosis, near_independence=True), []
    if diagnosis.edge and hints.edge_power() < 0:
        diagnosis = Diagnosis(edge="unbounded")
    elif ordinary and not diagnosis.edge and hints.edge_power() <= 1:
        diagnosis = dataclasses.replace(diagnosis, edge="irregular")
    if hints.data and not diagnosis.converged and not diagnosis.edge:
        values, weights, *_ = spec.data.on_host()
        cells = np.where(weights[:, None] > 0, values, np.nan)
        if cause := hints.data.unbounded(cells, column_names(problem.labels, model.dim)):
            diagnosis = Diagnosis(unbounded=cause)
    x_cov = unknown_covariance(len(x))
    if spec.stderr and ordinary and not diagnosis.edge:
        x_cov = covariance(with_atoms(search.objective, x, local), spec.data, ordinary)
    if np.isfinite(local.value) and not diagnosis.near_independence:
        limits = Limits(search.objective, hints, x, local.value, max(total, rows))
        diagnosis = limits.judge(diagnosis, x_cov)
    text = fit_message(diagnosis, problem.space.coordinates, hints, search.steps >= spec.max_steps)
    loglik = float(local.value * total)
    return Estimate(x, x_cov, loglik, diagnosis.converged, text + note, search.steps), optimum


def _among_rivals(spec: Specification, search: Search, optimum: Optimum) -> Optimum:
    """Search again from the starts that the fitted model suggests, while that improves it."""
    problem, space = spec.problem, spec.problem.space
    if problem.given is None or not problem.example._fit_hints().data:
        return optimum
    free = {slot.name for slot in space.slots if slot.free}
    while optimum.diagnosis.converged and search.steps < spec.max_steps:
        rivals = problem.model(optimum.x)._fit_hints().data.rivals(*spec.data.sample())
        fitted = space.params(optimum.x)
        moves = ({name: x for name, x in rival.items() if name in free} for rival in rivals)
        basins = [[space.vector(fitted | move)] for move in moves if move]
        if not basins or not (other := search.run(basins)).beats(optimum):
            break
        optimum = other
    return optimum
