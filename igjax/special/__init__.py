"""Special functions in pure JAX, differentiable in every argument."""

from igjax._numerics import find_root
from igjax.special._beta import (
    beta_logit,
    beta_logit_quantile,
    beta_odds,
    log_beta,
    log_betainc,
    log_rising,
    logit_at_odds,
    logit_betaincinv,
    odds_by_fraction,
)
from igjax.special._gamma import (
    as_gamma_draw,
    gamma_odds,
    log_gammainc,
    log_gammaincc,
    log_gammainccinv,
    log_gammaincinv,
    rough_log_gamma2p,
    rough_log_quantile,
)
from igjax.special._gamma_kernel import (
    gamma_factors,
    gamma_factors_of,
    log_gamma,
    log_gamma_density,
    on_upper_side,
    scaled_tail,
    stirling_series,
)
from igjax.special._normal import LOG_ROOT_TWO_PI, log_normal_cdf, normal_score, normal_tails
from igjax.special._student import (
    log_cosh,
    log_half_ratio,
    scaled_asinh,
    scaled_sinh,
    student_log_density,
    student_log_norm,
    student_odds,
    student_score,
)
from igjax.special._student_tables import odds_of_scores, scores_of_odds

__all__ = [
    "find_root",
    "log_betainc",
    "log_gammainc",
    "log_gammaincc",
    "log_gammainccinv",
    "log_gammaincinv",
    "logit_betaincinv",
]


def __dir__() -> list[str]:
    """Hide the other names above, which serve igjax's own packages and may change."""
    return __all__
