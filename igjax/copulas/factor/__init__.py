"""Factor copulas: columns that are independent, given a few latent ones."""

from igjax.copulas.factor._copula import MOST_COLUMNS, Factor, group_codes, read_groups
from igjax.copulas.factor._fitting import check_identified, strongest
from igjax.copulas.factor._integral import Rows, misses_tolerance, rough_notice
from igjax.copulas.factor._links import column_terms
from igjax.copulas.factor._nodes import Nodes
from igjax.copulas.factor._proxies import proxies
