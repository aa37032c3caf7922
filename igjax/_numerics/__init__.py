"""Numerical tools that know no distribution: log-space numbers, roots, quadrature and series."""

from igjax._numerics._columns import lowest_column, sum_columns
from igjax._numerics._draws import (
    log_exponential,
    log_geometric,
    log_logarithmic,
    log_sibuya,
    log_stable,
    log_standard_gamma,
    open_uniform,
)
from igjax._numerics._elementary import expm1, exprel, log, log1p, log1p_ratio, log_probability
from igjax._numerics._infinity import HUGE, NEVER
from igjax._numerics._interpolation import (
    BinadeTable,
    chebyshev_nodes,
    evaluate_piece,
    polynomial,
    power_coefficients,
    split_into_pieces,
)
from igjax._numerics._logspace import (
    bounded_exp,
    decrease,
    log1mexp,
    log1p_product,
    log_between,
    log_exprel,
    log_failure,
    log_hazard,
    log_of_positive,
    log_softplus,
    log_sum,
    logaddexp,
    softplus,
)
from igjax._numerics._quadrature import (
    gauss_legendre,
    mean_below,
    mean_nodes,
    mean_of_quantiles,
    mean_of_steps,
    steep_rule,
    tanh_sinh,
)
from igjax._numerics._roots import (
    Derivatives,
    as_root,
    find_root,
    halley_steps,
    solve,
    with_two_derivatives,
)
from igjax._numerics._scaled import Scaled
from igjax._numerics._tails import (
    LogTails,
    Tails,
    finite_logit,
    from_logit,
    keep_faces,
    least_tail,
    logit,
    logit_of_hazard,
)
from igjax._numerics._taylor import derivatives
from igjax._numerics._trapezoid import log_integrals
