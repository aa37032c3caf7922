"""The terms of one edge of a vine and their derivatives, with a few programs for each family."""

from igjax.copulas.vine.evaluation import averaged, is_wide, mend_lost_terms, within
from igjax.copulas.vine.terms._family import (
    PairFamily,
    cell_logits,
    interval_terms,
    row_terms,
    without_gaps,
)
