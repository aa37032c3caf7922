"""The named Liouville families. Each file has a radial law and the copulas built on it."""

from igjax.copulas.liouville.families._clayton import ClaytonLiouville
from igjax.copulas.liouville.families._gamma import GammaLiouville, GammaSimplex
from igjax.copulas.liouville.families._inverse_gamma import (
    InverseGammaLiouville,
    InverseGammaSimplex,
)
from igjax.copulas.liouville.families._inverse_pareto import (
    InverseParetoLiouville,
    InverseParetoSimplex,
)
from igjax.copulas.liouville.families._pareto import ParetoLiouville, ParetoSimplex
