"""Mixtures of copulas."""

from igjax.copulas.mixture._copula import Mixture
from igjax.copulas.mixture._steps import with_steps
