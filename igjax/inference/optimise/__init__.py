"""Finding the maximum of a likelihood, and telling what kind of point it is."""

from igjax.inference.optimise._bfgs import maximise_along
from igjax.inference.optimise._diagnosis import Diagnosis
from igjax.inference.optimise._kinks import disagree, short_steps
from igjax.inference.optimise._lbfgs import LBFGS
from igjax.inference.optimise._limits import Limits
from igjax.inference.optimise._optimiser import ACCEPTED_WHEN_TRACED, SOUGHT
from igjax.inference.optimise._report import fit_message
from igjax.inference.optimise._search import Optimum, Search
