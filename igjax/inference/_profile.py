"""The likelihood of one parameter, maximised over the others."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from igjax._jax import in_host_settings
from igjax.core import Labels, kind_of
from igjax.inference._result import FitResult, specification_of
from igjax.inference.likelihood import Problem, define_problem
from igjax.inference.methods import SIGNIFICANT_GAIN, estimate

_THREE_ERRORS, _POINTS, _MOST_FURTHER = 0.9973, 25, 12


def profile_likelihood(
    result: FitResult, name: str, values: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the values of `name`, the profile log-likelihood, and which fits converged."""
    spec = specification_of(result, "profile")
    scalars = [slot.name for slot in result._space.slots if slot.free and not slot.shape]
    if not isinstance(name, str) or name not in scalars:
        given = repr(name) if isinstance(name, str) else kind_of(name)
        raise ValueError(f"profile takes a fitted scalar parameter, among {scalars}; got {given}.")
    spec.problem.refuse_self_estimation("A profile")
    if values is not None and (np.ndim(values) != 1 or not len(values)):
        raise ValueError(f"values must be a list of values of {name}; received {values!r}.")
    method = spec.method if spec.method == "composite" else "ml"

    def fitted(values: Sequence[float]) -> list[tuple[float, float, bool]]:
        problems = [_holding(spec.problem, result, name, value) for value in values]
        fits = (estimate(spec._replace(problem=p, method=method, stderr=False)) for p in problems)
        return [(value, f.loglik, f.converged) for value, f in zip(values, fits, strict=True)]

    with in_host_settings():
        points = _around(result, name, fitted) if values is None else fitted([*map(float, values)])
    grid, logliks, converged = map(np.array, zip(*points, strict=True))
    return grid, logliks, converged


def _around(result: FitResult, name: str, fitted: Callable[[Any], list[Any]]) -> list[Any]:
    """Cover three standard errors each way, and go on where the profile has not yet fallen."""
    ends = np.array(result._interval(_THREE_ERRORS))[:, place := result.names.index(name)]
    if not np.isfinite(ends).all():
        raise ValueError(f"{name} has no standard error to set the range by. Pass values.")
    slot = result._space.coordinates[place][1]
    points = fitted(np.linspace(ends[0], ends[1], _POINTS).tolist())
    start, stop = slot.unconstrained(ends)
    for end, step in ((start, (start - stop) / 8), (stop, (stop - start) / 8)):
        points.sort(reverse=bool(step < 0))
        for k in range(1, _MOST_FURTHER + 1):
            value, loglik, _ = points[-1]
            further = float(slot.natural(end + step * k**1.5))
            has_levelled = k > 1 and abs(loglik - points[-2][1]) < 1e-3
            is_below = loglik < result.loglik - 1.2 * SIGNIFICANT_GAIN
            if is_below or has_levelled or further in (value, *slot.ends):
                break
            try:
                points += fitted([further])
            except ValueError:  # A held parameter can end the range before its own end.
                break
    return sorted(points)


def _holding(problem: Problem, result: FitResult, name: str, value: float) -> Problem:
    """Fix one parameter of the problem at `value`."""
    space = problem.space
    if problem.given is None:
        free = np.array([label != name for label in result.names])
        start = problem._replace(starts=[[result._x]])
        return start.restricted(free, np.where(free, result._x, value))
    # The problem is defined again, so that a tree's other parameters keep their order around the
    # one that is held.
    held = {s.name: v for s, v in zip(space.slots, space.values, strict=True) if not s.free}
    model = result.model._with_labels(None)
    again = define_problem(model, None, held | {name: value}, result.model.dim, Labels())
    return again._replace(space=again.space.with_units(space.units)).with_starts(None)
