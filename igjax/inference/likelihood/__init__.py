"""The likelihood of a model on data, its derivatives, and the covariance that they give."""

from igjax.inference.likelihood._closed_form import InClosedForm
from igjax.inference.likelihood._covariance import (
    covariance,
    plug_in_covariance,
    row_log_likelihoods,
    row_scores,
    spread,
    stage_covariance,
    with_atoms,
)
from igjax.inference.likelihood._factor import InLinks
from igjax.inference.likelihood._in_order import Stretch
from igjax.inference.likelihood._likelihood import Likelihood, with_gradient
from igjax.inference.likelihood._objective import FIRST, Evaluation, Objective, cut
from igjax.inference.likelihood._pairs import InPairs
from igjax.inference.likelihood._problem import (
    Fixed,
    ModelLike,
    Problem,
    by_position,
    define_problem,
)
from igjax.inference.likelihood._segments import Segments, block_for
from igjax.inference.likelihood._specification import (
    Estimate,
    Specification,
    in_one_batch,
    unknown_covariance,
)
from igjax.inference.likelihood._vine import InEdges, VineEdge
