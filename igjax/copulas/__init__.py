"""The interface of a copula. Each construction has a package of its own inside this one."""

from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.copulas._bivariate import BivariateCopula
from igjax.copulas._boxes import Box, Partials, Route, choose_route, log_mass
from igjax.copulas._cells import Cells, Kind, at_atoms, options, with_atoms
from igjax.copulas._conditional import ConditionalLaw
from igjax.copulas._evaluate import (
    as_result,
    kendall_tails,
    opposite_tails,
    orthant_probability,
    with_all_digits,
)
from igjax.copulas._evidence import Evidence
from igjax.copulas._independence import Independence
from igjax.copulas._interface import joe_tau, symmetric_matrix
from igjax.copulas._one_parameter import OneParameter
from igjax.copulas._orientations import Orientation, Permuted, Reflected, Turned
from igjax.copulas._orthants import by_differences, check_above
