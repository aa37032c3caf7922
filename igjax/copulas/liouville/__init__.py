"""Liouville and simplex copulas. Their named families are in `families`."""

from igjax.copulas.liouville._copula import Liouville
from igjax.copulas.liouville._named import (
    KappaLiouville,
    KappaSimplex,
    ThetaLiouville,
    ThetaSimplex,
)
from igjax.copulas.liouville._scalar_laws import RadialLaw
from igjax.copulas.liouville._simplex import Simplex
from igjax.copulas.liouville._williamson import LowerBound, Williamson
