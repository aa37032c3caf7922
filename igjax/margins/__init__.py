"""Margins for `Joint` that NumPyro does not have. Its own distributions serve as they are."""

from igjax.margins._continuous import GeneralizedPareto
from igjax.margins._empirical import Empirical

__all__ = ["Empirical", "GeneralizedPareto"]
