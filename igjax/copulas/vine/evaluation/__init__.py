"""Computing the laws of a vine, inside a trace or outside one."""

from igjax.copulas.vine.evaluation import _measures as measures
from igjax.copulas.vine.evaluation._boxes import kinds_of
from igjax.copulas.vine.evaluation._host import rows_of, step_program
from igjax.copulas.vine.evaluation._intervals import (
    averaged,
    in_intervals,
    is_wide,
    mend_lost_terms,
    within,
)
from igjax.copulas.vine.evaluation._laws import Laws, NoFormulaError
from igjax.copulas.vine.evaluation._simulator import Simulator
from igjax.copulas.vine.evaluation._single import take_step
from igjax.copulas.vine.evaluation._steps import apply, as_point
from igjax.copulas.vine.evaluation._traced import all_valid
