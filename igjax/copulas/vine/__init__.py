"""Regular vines: copulas of many columns that are built from pairs."""

from igjax.copulas.vine._conditional import InSteps, uniforms
from igjax.copulas.vine._copula import Vine
from igjax.copulas.vine._marginal import VineMarginal
from igjax.copulas.vine._placed import Placed
from igjax.copulas.vine._table import measures, pair_lines, pair_record
