"""Fitting one model to many data sets, as `bootstrap` and `gof` do."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import tuning
from igjax._programs import map_on_devices, workers
from igjax.inference import FitResult, check_seed, progress_bar
from igjax.inference.data import Observations
from igjax.inference.likelihood import InClosedForm, Specification
from igjax.inference.methods import Stages, estimate
from igjax.inference.optimise import ACCEPTED_ROUGHLY, SOUGHT_ROUGHLY, Ascent, Batch

_MOST_STEPS = 100

Draw = Callable[[Any], Observations]
"""Maps the number of a replicate to its data, and an array of numbers to a batch."""


class Refits(NamedTuple):
    """Every array has a row for each replicate."""

    x: np.ndarray
    converged: np.ndarray
    measures: np.ndarray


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


def is_large_batch(spec: Specification, count: int) -> bool:
    """Whether this many replicates repay the compiling of programs for large blocks."""
    return bool(spec.takes_batches and count * len(spec.data.values) >= tuning.LARGE_BATCH_ROWS)


def refits(
    result: FitResult,
    spec: Specification,
    draw: Draw,
    count: int,
    progress: bool,
    measure: Callable[[np.ndarray, Observations], np.ndarray] = lambda x, data: np.zeros(len(x)),
) -> Refits:
    """Fit the model to `count` replicates, and `measure` the fits of each batch on its data.

    Each replicate takes a few steps from the original estimate, with none of the checks of `fit`.
    If those do not reach a maximum, the full `fit` is used.
    """
    stages, start = _stages(result, spec), _start(result)
    is_large = is_large_batch(spec, count)

    def refit(numbers: Any) -> Refits:
        data = draw(numbers)
        which, x = np.arange(data.count), np.tile(start, (data.count, 1))
        converged = np.full(data.count, bool(stages) or not start.size)
        for stage, free, information in stages:
            batch = Batch(own := stage._replace(data=data, is_large=is_large), own.objective())
            known = None if isinstance(batch.objective, InClosedForm) else information
            ascent = Ascent(batch, which, x[:, None], known, free)
            ascent.run(ascent.climbers, SOUGHT_ROUGHLY, _MOST_STEPS)
            x = ascent.optimiser.x
            converged &= ascent.optimiser.shortfall(which) * batch.rows < ACCEPTED_ROUGHLY
        for k in np.flatnonzero(~converged):
            found = estimate(_from(spec, result, data.take(k)))
            x[k], converged[k] = found.x, found.converged
        bar.update(data.count)
        return Refits(x, converged, measure(x, data))

    parts: Any = range(count)
    if spec.takes_batches:
        threads = len(workers())
        rounds = math.ceil(count * spec.data.values.size / tuning.BATCH_CELLS.here / threads)
        parts = np.array_split(np.arange(count), min(rounds * threads, count))
    with progress_bar("replicates", progress, count) as bar:
        return Refits(*map(np.concatenate, zip(*map_on_devices(refit, parts), strict=True)))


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
        stderr=spec.stderr and spec.method in ("ml", "two-stage"),
    )


def _stages(result: FitResult, spec: Specification) -> list[tuple[Specification, np.ndarray, Any]]:
    """Give each stage of a refit, the coordinates that it moves, and a curvature to begin with."""
    if spec.method not in ("ml", "two-stage") or spec.problem.estimates_itself:
        return []
    stages = [(spec.problem, np.ones(len(result._x), bool))]
    if spec.method == "two-stage":
        split = Stages.of(spec.problem)
        stages = [(split.with_margins_alone(), split.in_margins), (spec.problem, ~split.in_margins)]

    def information(free: np.ndarray) -> np.ndarray | None:
        # The covariance of dependent rows says little of the curvature, and may be singular.
        known = free & ~np.isnan(np.diag(result._x_cov)) & (spec.data.dependence is None)
        if free.all() and not known.any():
            return None
        spread = np.where(known[:, None] & known, result._x_cov * result.nobs, np.eye(len(known)))
        return np.linalg.inv(spread)

    plain = spec._replace(optimizer=None, stderr=False, max_steps=_MOST_STEPS)
    return [
        (plain._replace(problem=p), free, information(free)) for p, free in stages if free.any()
    ]
