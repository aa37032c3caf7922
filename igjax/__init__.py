"""Differentiable copulas in JAX."""

import importlib
from typing import TYPE_CHECKING

from igjax import margins, special
from igjax.copulas import BivariateCopula, Copula, Independence, Permuted, Reflected
from igjax.copulas.archimedean import Archimedean
from igjax.copulas.archimedean.families import AMH, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.inference import FitResult, FitStatus, TraceableFit, fit, traceable_fit
from igjax.inference.data import pseudo_obs, shard_rows
from igjax.models import Censored, Joint

# What a first fit needs is imported above. The rest is imported when it is first used.
if TYPE_CHECKING:
    from igjax import compat, frailties, generators, plot, testing
    from igjax._cache import clear_cache, precompile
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
    from igjax.inference.resampling import BootstrapResult, GofResult, bootstrap, gof
    from igjax.saving import load, save
    from igjax.selection import Comparison, compare, learn_tree

__version__ = "0.1.0"

__all__ = [
    "AMH",
    "DJ",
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
    "clear_cache",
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
    "precompile",
    "pseudo_obs",
    "save",
    "shard_rows",
    "special",
    "testing",
    "traceable_fit",
]

_MODULES = "compat", "frailties", "generators", "plot", "testing"
_HOMES = (
    "inference.resampling",
    "copulas.hierarchical",
    "selection",
    "_cache",
    "copulas.liouville",
    "copulas.liouville.families",
    "saving",
)

if not TYPE_CHECKING:  # A type checker would accept any name, misspelt or not.

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return importlib.import_module(f"igjax.{name}")
        for home in _HOMES if name in __all__ else ():
            if name in (found := vars(importlib.import_module(f"igjax.{home}"))):
                return globals().setdefault(name, found[name])
        raise AttributeError(f"module 'igjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
