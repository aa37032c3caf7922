"""Extreme-value copulas of two columns."""

from igjax.copulas.extreme_value._copula import ExtremeValue
from igjax.copulas.extreme_value._galambos import Galambos
from igjax.copulas.extreme_value._husler_reiss import HuslerReiss
from igjax.copulas.extreme_value._tawn import Tawn
