"""Computing the laws of a vine, inside a trace or outside one."""

from igjax.copulas.vine.evaluation import _measures as measures
from igjax.copulas.vine.evaluation._host import step_program
from igjax.copulas.vine.evaluation._laws import Laws, NoFormulaError
from igjax.copulas.vine.evaluation._scale import (
    add_logs,
    distance,
    logits_of,
    middles,
    module_of,
    reach,
    tails_of,
)
from igjax.copulas.vine.evaluation._steps import apply, as_point
from igjax.copulas.vine.evaluation._traced import all_valid
