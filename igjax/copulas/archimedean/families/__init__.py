"""The named Archimedean families. Each file has a copula, its generator and its frailty."""

from igjax.copulas.archimedean.families._amh import AMH, AMHGenerator, Geometric
from igjax.copulas.archimedean.families._bb1 import BB1, BB1Generator
from igjax.copulas.archimedean.families._bb6 import BB6, BB6Generator
from igjax.copulas.archimedean.families._bb7 import BB7, BB7Generator
from igjax.copulas.archimedean.families._bb8 import BB8, BB8Generator
from igjax.copulas.archimedean.families._clayton import (
    Clayton,
    ClaytonForm,
    ClaytonGenerator,
    Gamma,
    log_edge_distance,
)
from igjax.copulas.archimedean.families._frank import Frank, FrankGenerator, Logarithmic
from igjax.copulas.archimedean.families._gumbel import Gumbel, GumbelGenerator, Stable
from igjax.copulas.archimedean.families._joe import Joe, JoeGenerator
