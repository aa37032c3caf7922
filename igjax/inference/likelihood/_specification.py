"""The specification of a fit, and the estimate that it leads to."""

from typing import NamedTuple

import numpy as np
import optax

from igjax._jax import tuning
from igjax._programs import is_laid_out_by_row, on_host_terms
from igjax.copulas import Copula, Turned
from igjax.inference.data import Form, Observations, count_shards, place
from igjax.inference.likelihood._by_edges import InEdges
from igjax.inference.likelihood._closed_form import InClosedForm
from igjax.inference.likelihood._intervals import WithIntervals
from igjax.inference.likelihood._likelihood import Likelihood
from igjax.inference.likelihood._objective import ByCovariates, InBlocks, Objective
from igjax.inference.likelihood._problem import Problem, WithParameters


class Estimate(NamedTuple):
    """An estimate and its covariance in the unconstrained coordinates, and how the fit ended."""

    x: np.ndarray
    x_cov: np.ndarray
    loglik: float
    converged: bool
    message: str
    steps: int


def unknown_covariance(size: int) -> np.ndarray:
    """Make a matrix of NaN that takes no memory, since there may be thousands of parameters."""
    return np.broadcast_to(np.nan, (size, size))


class Specification(NamedTuple):
    """Everything that is needed to run a fit, or to repeat it on other data."""

    problem: Problem
    data: Observations
    method: str
    optimizer: optax.GradientTransformation | None
    max_steps: int
    stderr: bool = True
    """Whether to estimate the covariance."""
    notices: tuple[str, ...] = ()
    form: Form = Form()
    ties: str = "average"

    def objective(self, with_scores: bool = False) -> Objective:
        """Choose the quickest way to evaluate the likelihood."""
        (space, build, example, given, *_), data = self.problem, self.data
        core = example._core()[0] if isinstance(example, Copula) and given is not None else None
        # A subclass that replaces `log_prob` has a density that only that method knows.
        is_plain = core is not None and type(core).log_prob is Copula.log_prob
        if is_plain and data.tied is None:
            build = WithParameters(Turned.of(example))
        u, shares = data.cells(), data.shares()
        if data.sharding is not None:
            u, shares = place(u, data.sharding), place(shares, data.sharding)
        shards = count_shards(data.sharding, len(data.values))
        hints = example._fit_hints()
        costly = (data.tied is None and hints.costly_rows()) or example.dim >= tuning.WIDE_FROM
        likelihood = Likelihood(space, build, u, shares, None, data.jumping, shards, costly)

        by_row = any(p.batch_shape for p in example._parameters().values())
        kind: type[Objective]
        if hints.by_edges and core is example and not by_row and on_host_terms(likelihood):
            kind = InEdges
        elif data.tied is not None:
            kind = WithIntervals
        elif not (on_host_terms(likelihood) and is_laid_out_by_row(example)):
            kind = Objective
        elif given is None or by_row:
            kind = ByCovariates
        elif is_plain and hints.closed_form:
            kind = InClosedForm
        else:
            kind = InBlocks
        # These two pass by the model's own `log_prob`, and all pass by that of a model inside it.
        if kind in (InEdges, WithIntervals):
            user = "the fit of a vine" if kind is InEdges else 'ties="interval"'
            example._check_inherits(user, ["log_prob"])
        example._check_parts_inherit("log_prob")
        return kind(likelihood, self.stderr and (with_scores or bool(data.ranked)))
