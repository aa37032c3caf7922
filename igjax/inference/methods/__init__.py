"""The methods of estimation: maximum likelihood, two stages, tree by tree, by pairs, and by tau."""

from igjax.inference.methods._estimate import estimate
from igjax.inference.methods._maximum_likelihood import (
    SIGNIFICANT_GAIN,
    Maximiser,
    about_scores,
    covariances,
    described,
)
from igjax.inference.methods._sequential import (
    as_batches,
    climb_pairs,
    edges_of,
    sequential_estimate,
)
from igjax.inference.methods._two_stage import Stages
