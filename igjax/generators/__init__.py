"""Generators: the functions of one variable from which copulas are built."""

from igjax.generators._amh import AMH
from igjax.generators._archimedean import ArchimedeanGenerator
from igjax.generators._clayton import Clayton
from igjax.generators._dj import DJGenerator
from igjax.generators._frank import Frank
from igjax.generators._gumbel import Gumbel
from igjax.generators._integrated_gamma import IntegratedGamma
from igjax.generators._joe import Joe
from igjax.generators._williamson import LowerBound, Williamson

__all__ = [
    "AMH",
    "ArchimedeanGenerator",
    "Clayton",
    "DJGenerator",
    "Frank",
    "Gumbel",
    "IntegratedGamma",
    "Joe",
    "LowerBound",
    "Williamson",
]
