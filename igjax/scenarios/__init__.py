"""What is asked of a fitted model: the risk of a loss, and the values of missing cells."""

from igjax.scenarios._impute import impute
from igjax.scenarios._result import RiskResult
from igjax.scenarios._risk import risk
