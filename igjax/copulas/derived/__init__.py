"""Everything about a copula that can be derived from the formulas of a family."""

from igjax.copulas.derived._declaration import (
    bind_arguments,
    check_declaration,
    is_defined,
    placeholder,
    start_values,
    typical_member,
)
from igjax.copulas.derived._hooks import EVERYTHING, MEASURES, Derived
from igjax.copulas.derived._point import conditional_by_cdf
from igjax.copulas.derived._rows import each_point
from igjax.copulas.derived._validity import OVERFLOW, check_member, formula_fault, refresh_formulas
