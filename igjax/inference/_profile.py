"""The likelihood of one parameter, maximised over the others."""

from collections.abc import Sequence

import numpy as np

from igjax._jax import in_host_settings
from igjax.core import Labels, kind_of
from igjax.inference._result import FitResult, specification_of
from igjax.inference.likelihood import Problem, define_problem
from igjax.inference.methods import estimate

_THREE_ERRORS, _POINTS = 0.9973, 25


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
    if values is None:
        ends = np.array(result._interval(_THREE_ERRORS))[:, result.names.index(name)]
        if not np.isfinite(ends).all():
            raise ValueError(f"{name} has no standard error to set the range by. Pass values.")
        values = np.linspace(ends[0], ends[1], _POINTS).tolist()

    with in_host_settings():
        problems = (_holding(spec.problem, result, name, value) for value in values)
        fits = [estimate(spec._replace(problem=p, method="ml", stderr=False)) for p in problems]
    logliks, converged = np.array([f.loglik for f in fits]), np.array([f.converged for f in fits])
    return np.array(values, float), logliks, converged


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
