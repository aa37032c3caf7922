"""What every design of a regression is trained on, and by."""

from igjax.regression.training._loss import pinball, tail_levels
from igjax.regression.training._rows import LEAST_ROWS, Rows, merged
