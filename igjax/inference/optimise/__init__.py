"""Finding the maxima of a batch of likelihoods, and telling what kind of point each is."""

from igjax.inference.optimise._ascent import Ascent, Batch
from igjax.inference.optimise._bfgs import maximise_along
from igjax.inference.optimise._climb import Climb
from igjax.inference.optimise._kinks import disagree, short_steps
from igjax.inference.optimise._limits import Limits
from igjax.inference.optimise._maxima import LOWER, UPPER, Maxima
from igjax.inference.optimise._optimiser import ACCEPTED_ROUGHLY, MOST_STEPS, SOUGHT_ROUGHLY
from igjax.inference.optimise._report import Diagnosis, fit_message
from igjax.inference.optimise._search import Search
