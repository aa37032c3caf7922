"""Differentiable copulas in JAX."""

from igjax import generators, special
from igjax.copulas._base import Copula
from igjax.copulas._dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas._independence import Independence
from igjax.copulas._wrappers import Permuted, Reflected
