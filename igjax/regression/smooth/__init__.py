"""The centre and the spread of a response, as smooth functions of its predictors."""

from igjax.regression.smooth._fitting import SurfaceFit
from igjax.regression.smooth._scale import Scale
from igjax.regression.smooth._surface import Filler, Interactions, Linear, Surface
from igjax.regression.smooth._terms import Term, damped

PARTS = {kind.__name__: kind for kind in (Filler, Interactions, Linear, Scale, Surface, Term)}
"""What a saved surface is made of. These names and their fields are part of the file format."""
