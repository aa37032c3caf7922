"""Quasi-random points and importance sampling. Nothing here knows a copula."""

from igjax._sampling import _integral as integral, _quantiles as quantiles
from igjax._sampling._logits import (
    add_logs,
    distance,
    log_sum,
    logits_of,
    logits_of_scores,
    middles,
    module_of,
    reach,
    repeat,
    scores_of_logits,
)
from igjax._sampling._quantiles import QuantileTable
from igjax._sampling._rejection import unweighted
from igjax._sampling._sobol import Scrambles, quasi_uniforms, sobol_logits, sobol_strata
from igjax._sampling._tilt import NoMassError, Sampler, Tilt, efficiency, upper_quantiles
