"""Pictures of copulas, data and fits. They need Matplotlib, which is in the `plot` extra.

Each function takes the model first and the data second. It draws on the axes that it is given, or
on new ones, and returns them. Data are arrays or frames with one observation a row, and are ranked,
except in a picture that has the data's own units.
"""

from igjax.plot._checks import kendall, profile
from igjax.plot._factor import factor
from igjax.plot._forecasts import calibration, pit, quantile_curves
from igjax.plot._in_time import through_time
from igjax.plot._pickands import pickands
from igjax.plot._risk import risk
from igjax.plot._shapes import contour, pairs
from igjax.plot._tails import chi, tail_concentration
from igjax.plot._tree import tree
from igjax.plot._units import quantiles, return_levels
from igjax.plot._vine import vine

__all__ = [
    "calibration",
    "chi",
    "contour",
    "factor",
    "kendall",
    "pairs",
    "pickands",
    "pit",
    "profile",
    "quantile_curves",
    "quantiles",
    "return_levels",
    "risk",
    "tail_concentration",
    "through_time",
    "tree",
    "vine",
]
