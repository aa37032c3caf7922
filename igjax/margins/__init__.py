"""Margins for `Joint` that NumPyro does not have. Its own distributions serve as they are."""

from igjax.margins._continuous import Unit
from igjax.margins._empirical import Empirical
from igjax.margins._extremes import GEV, GeneralizedPareto, Lomax
from igjax.margins._numpyro import STAND_INS, Foreign, as_margin
from igjax.margins._pareto_tails import ParetoTails
from igjax.margins._pearson import PearsonIII
from igjax.margins._skewed import Burr, InverseGaussian, JohnsonSU, LogLogistic, SkewedT
from igjax.margins.base import (
    Margin,
    Reading,
    cells_of,
    draw_columns,
    each_column,
    mean_at,
    offsets,
    read_columns,
    row_support,
    with_margins_steps,
    write_columns,
)
from igjax.margins.estimation import Excesses, outliers

__all__ = [
    "GEV",
    "Burr",
    "Empirical",
    "GeneralizedPareto",
    "InverseGaussian",
    "JohnsonSU",
    "LogLogistic",
    "Lomax",
    "ParetoTails",
    "PearsonIII",
    "SkewedT",
]


def __dir__() -> list[str]:
    """Hide the other names above, which serve igjax's own packages and may change."""
    return __all__
