"""Pairs whose cdf is algebraic. They are written as a user's own family would be."""

from igjax.copulas.algebraic._fgm import FGM
from igjax.copulas.algebraic._plackett import Plackett
