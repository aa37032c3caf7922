"""Mixtures of copulas."""

from igjax.copulas.mixture._copula import Mixture
