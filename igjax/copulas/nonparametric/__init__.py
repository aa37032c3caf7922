"""Copulas that take their shape from the data."""

from igjax.copulas.nonparametric._empirical_beta import EmpiricalBeta
from igjax.copulas.nonparametric._kernel import Kernel, nearest_kernel
