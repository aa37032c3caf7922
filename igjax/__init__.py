"""Differentiable copulas in JAX."""

from igjax import compat, frailties, generators, margins, plot, special
from igjax.copulas._archimedean import Archimedean
from igjax.copulas._archimedean_families import AMH, Clayton, Frank, Gumbel, Joe
from igjax.copulas._base import Copula
from igjax.copulas._compound import Compound
from igjax.copulas._dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas._elliptical import Gaussian, StudentT
from igjax.copulas._independence import Independence
from igjax.copulas._liouville import Liouville
from igjax.copulas._liouville_families import (
    ClaytonLiouville,
    GammaLiouville,
    InverseGammaLiouville,
    InverseParetoLiouville,
    ParetoLiouville,
)
from igjax.copulas._nested import Nested
from igjax.copulas._simplex import (
    GammaSimplex,
    InverseGammaSimplex,
    InverseParetoSimplex,
    ParetoSimplex,
    Simplex,
)
from igjax.copulas._sum_laws import RadialLaw
from igjax.copulas._wrappers import Permuted, Reflected
from igjax.inference._bootstrap import BootstrapResult, bootstrap
from igjax.inference._comparison import Comparison
from igjax.inference._fit import fit
from igjax.inference._gof import GofResult, gof
from igjax.inference._ranks import pseudo_obs
from igjax.inference._result import FitResult
from igjax.inference._sharding import shard_rows
from igjax.inference._traceable import FitStatus, TraceableFit, traceable_fit
from igjax.models._censored import Censored
from igjax.models._joint import Joint
from igjax.saving._files import load, save
from igjax.selection._compare import compare
from igjax.selection._learn import learn_tree

__version__ = "0.1.0"

__all__ = [
    "AMH",
    "DJ",
    "IG",
    "IGL",
    "Archimedean",
    "BootstrapResult",
    "Censored",
    "Clayton",
    "ClaytonLiouville",
    "Comparison",
    "Compound",
    "Copula",
    "FitResult",
    "FitStatus",
    "Frank",
    "GammaLiouville",
    "GammaSimplex",
    "Gaussian",
    "GofResult",
    "Gumbel",
    "Independence",
    "InterpolatedDJ",
    "InverseGammaLiouville",
    "InverseGammaSimplex",
    "InverseParetoLiouville",
    "InverseParetoSimplex",
    "Joe",
    "Joint",
    "Liouville",
    "Nested",
    "ParetoLiouville",
    "ParetoSimplex",
    "Permuted",
    "RadialLaw",
    "Reflected",
    "Simplex",
    "StudentT",
    "TraceableFit",
    "bootstrap",
    "compare",
    "compat",
    "fit",
    "frailties",
    "generators",
    "gof",
    "learn_tree",
    "load",
    "margins",
    "plot",
    "pseudo_obs",
    "save",
    "shard_rows",
    "special",
    "traceable_fit",
]
