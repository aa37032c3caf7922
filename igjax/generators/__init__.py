"""Generators: the functions of one variable from which copulas are built."""

from igjax.generators._dj import DJGenerator
from igjax.generators._integrated_gamma import IntegratedGamma

__all__ = ["DJGenerator", "IntegratedGamma"]
