"""A fit in two stages: the margins by themselves, and then the copula.

This is the method of inference functions for margins (Joe, 2005). The standard errors allow for the
first stage: see `stage_covariance`.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from igjax._jax import PyTree
from igjax.core import Parametric
from igjax.inference.likelihood import (
    Estimate,
    Problem,
    Specification,
    stage_covariance,
    unknown_covariance,
    with_atoms,
)
from igjax.inference.methods._maximum_likelihood import maximise_likelihood
from igjax.models import Censored, Joint


class _Alone(eqx.Module):
    """Builds the model with independence in place of its copula."""

    build: Callable[[PyTree], Parametric]

    def __call__(self, params: PyTree) -> Parametric:
        return self.build(params)._independent()


class Stages(NamedTuple):
    problem: Problem
    in_margins: np.ndarray
    """For each coordinate, whether a margin depends on it."""

    @classmethod
    def of(cls, problem: Problem) -> "Stages":
        model, space = problem.example, problem.space
        if not isinstance(model.model if isinstance(model, Censored) else model, Joint):
            raise ValueError(
                'method="two-stage" fits the margins first, so it needs a Joint. For a copula, '
                "ranks=True is the two-stage fit."
            )
        # A function can use a parameter anywhere, so see where a NaN in it ends up.
        owners = np.array([slot.name for _, slot in space.coordinates])
        in_margins = np.zeros(len(owners), bool)
        for name in dict.fromkeys(owners):
            with np.errstate(invalid="ignore"):
                params = space.params(np.where(owners == name, np.nan, problem.starts[0][0]))
            leaves = jax.tree.leaves(_Alone(problem.build)(params))
            in_margins[owners == name] = any(np.isnan(leaf).any() for leaf in leaves)
        return cls(problem, in_margins)

    def join(self, margins: np.ndarray, copula: np.ndarray) -> np.ndarray:
        x = np.empty(len(self.in_margins))
        x[self.in_margins], x[~self.in_margins] = margins, copula
        return x

    def with_margins_alone(self) -> Problem:
        """Replace the copula by independence, but keep all the coordinates of the problem."""
        example: Joint | Censored = self.problem.example
        return self.problem._replace(
            build=_Alone(self.problem.build), example=example._independent()
        )

    def margins(self) -> Problem:
        return self.with_margins_alone().restricted(self.in_margins, self.problem.starts[0][0])

    def copula(self, margins: np.ndarray) -> Problem:
        x = self.join(margins, self.problem.starts[0][0][~self.in_margins])
        return self.problem.restricted(~self.in_margins, x)


def in_two_stages(spec: Specification, bar: tqdm | None) -> Estimate:
    stages = Stages.of(spec.problem)
    alone = spec._replace(problem=stages.margins(), data=spec.data._replace(ranked={}))
    first, objective = maximise_likelihood(alone, bar, with_scores=True)
    left = max(spec.max_steps - first.steps, 0)
    second, _ = maximise_likelihood(
        spec._replace(problem=stages.copula(first.x), max_steps=left), bar
    )

    x = stages.join(first.x, second.x)
    known = ~np.isnan(stages.join(np.diag(first.x_cov), np.diag(second.x_cov)))
    x_cov = unknown_covariance(len(x))
    if known.any():
        whole = spec.objective(with_scores=True)
        local, data = with_atoms(whole, x, whole.expand(x)), spec.data.on_host()
        margins = objective.expansion(first.x) if len(first.x) else local
        x_cov = stage_covariance(margins, local, data, stages.in_margins, known)
    parts = ("Margins", first.message), ("Copula", second.message)
    text = " ".join(f"{stage}: {text}" for stage, text in parts if text != "Converged.")
    converged, steps = first.converged and second.converged, first.steps + second.steps
    found = Estimate(x, x_cov, second.loglik, converged, text or "Converged.", steps)
    notices = first.notices or second.notices
    return found._replace(at_boundary=first.at_boundary or second.at_boundary, notices=notices)
