"""The priors of a model's parameters, and the coordinates in which they are sampled."""

from igjax.bayes.priors._chart import Chart
from igjax.bayes.priors._choice import Choice, choose_priors
from igjax.bayes.priors._coefficients import coefficient_priors, coefficient_spreads
from igjax.bayes.priors._laws import unwrapped
from igjax.bayes.priors._scale import Scale
