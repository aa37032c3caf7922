"""Fitting the pairs of a vine, with a few programs for each family and the rest in NumPy."""

from igjax.copulas.vine.fitting._likelihood import EdgeLikelihood
from igjax.copulas.vine.fitting._pairs import fit_family
from igjax.copulas.vine.fitting._scoring import ACCEPTED, MOST_STEPS, SOUGHT
from igjax.copulas.vine.fitting._terms import Member, Turn, cell_logits
