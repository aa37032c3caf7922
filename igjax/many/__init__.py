"""Fitting many data sets at once."""

from igjax.many._fit_many import fit_many
from igjax.many._result import ManyFits
