"""Fitting one model to many data sets, as `bootstrap` and `gof` do."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from igjax.inference import FitResult, check_seed, progress_bar
from igjax.inference.data import Observations
from igjax.inference.likelihood import Objective, Specification
from igjax.inference.methods import Stages, estimate
from igjax.inference.optimise import LBFGS, SOUGHT

_MOST_STEPS = 100


class Refit(NamedTuple):
    data: Observations
    x: np.ndarray
    converged: bool


def check_replicates(replicates: object, seed: object) -> None:
    if (
        isinstance(replicates, bool)
        or not isinstance(replicates, int | np.integer)
        or replicates < 2
    ):
        raise ValueError(f"replicates = {replicates!r} is out of range. Use an integer from 2 up.")
    check_seed(seed)


def percentile_interval(values: np.ndarray, level: float) -> np.ndarray:
    """Give the two quantiles along the first axis that enclose a share `level` of the values.

    They interpolate as NumPy's do, which are NaN beside an infinite value. These are infinite.
    """
    ends, values = [(1 - level) / 2, (1 + level) / 2], np.asarray(values, float)
    below, above = (np.quantile(values, ends, 0, method=side) for side in ("lower", "higher"))
    with np.errstate(invalid="ignore"):
        between = np.quantile(values, ends, 0)
    return np.select([(below == above) | np.isinf(below), np.isinf(above)], [below, above], between)


def refits(
    result: FitResult,
    spec: Specification,
    draw: Callable[[int], Observations],
    count: int,
    progress: bool,
) -> Iterator[Refit]:
    """Fit the model to `draw(0)`, `draw(1)` and so on.

    Each replicate takes a few steps from the original estimate, with none of the checks of `fit`.
    If those do not reach a maximum, the full `fit` is used.
    """
    stages, start = _stages(result, spec), _start(result)
    with progress_bar("replicates", progress, count) as bar:
        for data in map(draw, range(count)):
            x, converged = start, bool(stages) or not start.size
            for objective, basis in stages:
                own = objective.replace(u=data.cells(), shares=data.shares(), margins=data.jumping)
                x, arrived = _climb(own, x, basis, max(data.total, len(data.values)))
                converged &= arrived
            if not converged:
                found = estimate(_from(spec, result, data))
                x, converged = found.x, found.converged
            bar.update()
            yield Refit(data, x, bool(converged))


def _climb(
    objective: Objective, x: np.ndarray, basis: np.ndarray, rows: float
) -> tuple[np.ndarray, bool]:
    x, _, shortfall = objective.head_start(x, _MOST_STEPS)
    if shortfall * rows < SOUGHT:
        return x, True
    optimiser = LBFGS(enough=SOUGHT / rows)
    steps = list(itertools.islice(optimiser.steps(objective, x, basis), _MOST_STEPS))
    return steps[-1].x if steps else x, optimiser.arrived


def _start(result: FitResult) -> np.ndarray:
    """Start from the estimate, but move in from a boundary, where the gradient would vanish."""
    bounded = np.array([slot.bounded for _, slot in result._space.coordinates], bool)
    lost = bounded & np.isnan(np.diag(result._x_cov)) & (abs(result._x) > 10)
    return np.where(lost, 4 * np.sign(result._x), result._x)


def _from(spec: Specification, result: FitResult, data: Observations) -> Specification:
    problem = spec.problem
    starts = [[_start(result), *problem.starts[0]], *problem.starts[1:]]
    return spec._replace(
        problem=problem._replace(starts=starts),
        data=data,
        stderr=spec.stderr and spec.method not in ("itau", "sequential"),
    )


def _stages(result: FitResult, spec: Specification) -> list[tuple[Objective, np.ndarray]]:
    """Give the objective of each stage, and the axes along which to maximise it.

    The axes come from the fit's covariance, so the curvature along each is close to 1.
    """
    stages = [(spec.problem, np.ones(len(result._x), bool))]
    if spec.method in ("itau", "sequential"):
        return []
    if spec.method == "two-stage":
        split = Stages.of(spec.problem)
        stages = [
            (split.with_margins_alone(), split.in_margins),
            (spec.problem, ~split.in_margins),
        ]

    known = ~np.isnan(np.diag(result._x_cov))
    spread = np.where(known[:, None] & known, result._x_cov * result.nobs, np.eye(len(known)))
    found = []
    for problem, free in (stage for stage in stages if stage[1].any()):
        own = spread[np.ix_(free, free)]
        variances, axes = np.linalg.eigh(own) if known.any() else (np.ones(len(own)), own)
        basis = np.zeros((len(free), free.sum()))
        basis[free] = axes * np.sqrt(abs(variances))
        found.append((spec._replace(problem=problem).objective(), basis))
    return found
