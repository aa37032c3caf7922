"""Factor copulas: columns that are independent, given a few latent ones."""

from igjax.copulas.factor._copula import MOST_COLUMNS, Factor, group_codes, read_groups
from igjax.copulas.factor._fitting import check_identified
from igjax.copulas.factor._integral import Rows
from igjax.copulas.factor._links import column_terms
from igjax.copulas.factor._nodes import Nodes
from igjax.copulas.factor._proxies import proxies
