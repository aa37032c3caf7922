"""What the empirical margins work out from their data, once and on the host."""

from igjax.margins.estimation._arguments import read_atoms, read_bound, read_column, to_single
from igjax.margins.estimation._outliers import gaps, outliers
from igjax.margins.estimation._smoothing import Excesses, body_points, smooth_curve
from igjax.margins.estimation._table import inner_atoms, is_discrete, padded_table, starts_with_atom
from igjax.margins.estimation._tabulating import MOST_KNOTS, Line, cubic, tabulate
