"""Generators: the functions of one variable from which copulas are built."""

from igjax.copulas.archimedean import ArchimedeanGenerator
from igjax.copulas.archimedean.families import (
    AMHGenerator as AMH,
    BB1Generator as BB1,
    BB6Generator as BB6,
    BB7Generator as BB7,
    BB8Generator as BB8,
    ClaytonGenerator as Clayton,
    FrankGenerator as Frank,
    GumbelGenerator as Gumbel,
    JoeGenerator as Joe,
)
from igjax.copulas.dj import DJGenerator, IntegratedGamma
from igjax.copulas.liouville import LowerBound, Williamson

__all__ = [
    "AMH",
    "BB1",
    "BB6",
    "BB7",
    "BB8",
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
