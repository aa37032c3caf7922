"""Differentiable copulas in JAX."""

from igjax import compat, frailties, generators, margins, plot, special, testing
from igjax._cache import clear_cache, precompile
from igjax.bayes import PosteriorResult, posterior, sample_model
from igjax.copulas import BivariateCopula, Copula, Independence, Permuted, Reflected
from igjax.copulas.algebraic import FGM, Plackett
from igjax.copulas.archimedean import Archimedean
from igjax.copulas.archimedean.families import AMH, BB1, BB6, BB7, BB8, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.extreme_value import ExtremeValue, Galambos, HuslerReiss, Tawn
from igjax.copulas.factor import Factor
from igjax.copulas.hierarchical import Compound, Nested
from igjax.copulas.liouville import Liouville, RadialLaw, Simplex
from igjax.copulas.liouville.families import (
    ClaytonLiouville,
    GammaLiouville,
    GammaSimplex,
    InverseGammaLiouville,
    InverseGammaSimplex,
    InverseParetoLiouville,
    InverseParetoSimplex,
    ParetoLiouville,
    ParetoSimplex,
)
from igjax.copulas.mixture import Mixture
from igjax.copulas.nonparametric import EmpiricalBeta, Kernel
from igjax.copulas.vine import Vine
from igjax.core import Interval
from igjax.dynamic import DCC, ScoreDriven
from igjax.inference import FitResult, FitStatus, TraceableFit, fit, traceable_fit
from igjax.inference.data import Events, decluster, pseudo_obs, shard_rows
from igjax.inference.hypotheses import (
    HypothesisResult,
    exchangeability_test,
    independence_test,
    vuong_test,
)
from igjax.inference.resampling import BootstrapResult, GofResult, bootstrap, gof
from igjax.many import ManyFits, fit_many
from igjax.models import Censored, Joint, return_period
from igjax.saving import load, save
from igjax.scenarios import RiskResult, impute, risk
from igjax.selection import Comparison, compare, learn_factor, learn_tree, learn_vine

__version__ = "0.1.0"

__all__ = [
    "AMH",
    "BB1",
    "BB6",
    "BB7",
    "BB8",
    "DCC",
    "DJ",
    "FGM",
    "IG",
    "IGL",
    "Archimedean",
    "BivariateCopula",
    "BootstrapResult",
    "Censored",
    "Clayton",
    "ClaytonLiouville",
    "Comparison",
    "Compound",
    "Copula",
    "EmpiricalBeta",
    "Events",
    "ExtremeValue",
    "Factor",
    "FitResult",
    "FitStatus",
    "Frank",
    "Galambos",
    "GammaLiouville",
    "GammaSimplex",
    "Gaussian",
    "GofResult",
    "Gumbel",
    "HuslerReiss",
    "HypothesisResult",
    "Independence",
    "InterpolatedDJ",
    "Interval",
    "InverseGammaLiouville",
    "InverseGammaSimplex",
    "InverseParetoLiouville",
    "InverseParetoSimplex",
    "Joe",
    "Joint",
    "Kernel",
    "Liouville",
    "ManyFits",
    "Mixture",
    "Nested",
    "ParetoLiouville",
    "ParetoSimplex",
    "Permuted",
    "Plackett",
    "PosteriorResult",
    "RadialLaw",
    "Reflected",
    "RiskResult",
    "ScoreDriven",
    "Simplex",
    "StudentT",
    "Tawn",
    "TraceableFit",
    "Vine",
    "bootstrap",
    "clear_cache",
    "compare",
    "compat",
    "decluster",
    "exchangeability_test",
    "fit",
    "fit_many",
    "frailties",
    "generators",
    "gof",
    "impute",
    "independence_test",
    "learn_factor",
    "learn_tree",
    "learn_vine",
    "load",
    "margins",
    "plot",
    "posterior",
    "precompile",
    "pseudo_obs",
    "return_period",
    "risk",
    "sample_model",
    "save",
    "shard_rows",
    "special",
    "testing",
    "traceable_fit",
    "vuong_test",
]
