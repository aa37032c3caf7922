"""The likelihood of a model on data, its derivatives, and the covariance that they give."""

from igjax.inference.likelihood._by_edges import InEdges
from igjax.inference.likelihood._covariance import (
    covariance,
    plug_in_covariance,
    row_log_likelihoods,
    row_scores,
    spread,
    stage_covariance,
    with_atoms,
)
from igjax.inference.likelihood._likelihood import Likelihood
from igjax.inference.likelihood._objective import Objective
from igjax.inference.likelihood._problem import Fixed, ModelLike, Problem, define_problem
from igjax.inference.likelihood._specification import Estimate, Specification, unknown_covariance
