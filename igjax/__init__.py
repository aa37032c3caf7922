"""Differentiable copulas in JAX."""

from igjax import compat, generators, special
from igjax.copulas._base import Copula
from igjax.copulas._dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas._independence import Independence
from igjax.copulas._wrappers import Permuted, Reflected
from igjax.inference._fit import fit
from igjax.inference._ranks import pseudo_obs
from igjax.inference._result import FitResult

__version__ = "0.1.0"

__all__ = [
    "DJ",
    "IG",
    "IGL",
    "Copula",
    "FitResult",
    "Independence",
    "InterpolatedDJ",
    "Permuted",
    "Reflected",
    "compat",
    "fit",
    "generators",
    "pseudo_obs",
    "special",
]
