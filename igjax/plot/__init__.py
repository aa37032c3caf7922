"""Pictures of copulas, data and fits. They need Matplotlib, which is in the `plot` extra.

Each function takes the model first and the data second. It draws on the axes that it is given, or
on new ones, and returns them. Data are arrays or frames with one observation a row, and are ranked,
except by `quantiles` of a `Joint`.
"""

from igjax.plot._checks import kendall, profile, tail_concentration
from igjax.plot._shapes import contour, pairs, quantiles
from igjax.plot._tree import tree

__all__ = ["contour", "kendall", "pairs", "profile", "quantiles", "tail_concentration", "tree"]
