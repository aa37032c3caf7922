"""The methods of estimation: maximum likelihood, two stages, tree by tree, and inverting tau."""

from igjax.inference.methods._estimate import estimate
from igjax.inference.methods._maximum_likelihood import SIGNIFICANT_GAIN
from igjax.inference.methods._sequential import edges_of
from igjax.inference.methods._two_stage import Stages
