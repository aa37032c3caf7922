"""Models of a sequence, in which the copula of each row depends on the rows before it."""

from igjax.dynamic._base import Dynamic
from igjax.dynamic._dcc import DCC
from igjax.dynamic._score_driven import ScoreDriven
