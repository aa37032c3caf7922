"""Continuous margins that stand in for NumPyro's classes of the same names."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from igjax._jax import elementwise, with_rank_promotion
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    from_logit,
    log,
    log1mexp,
    log1p,
    log_failure,
    logit,
    softplus,
)
from igjax.foreign import Ends
from igjax.margins.base import Margin, ratio
from igjax.special import (
    LOG_ROOT_TWO_PI,
    beta_logit,
    gamma_odds,
    log_beta,
    log_cosh,
    log_gammaincinv,
    log_normal_cdf,
    logit_at_odds,
    normal_score,
    normal_tails,
    scores_of_odds,
    student_log_density,
    student_odds,
    student_score,
)

REAL, POSITIVE = constraints.real, constraints.positive


class StandIn(Margin):
    """A margin that replaces the NumPyro distribution of the same name and parameters."""

    def _original(self) -> dist.Distribution:
        return getattr(dist, type(self).__name__)(**self._arguments(), validate_args=False)

    def _mean(self, like: Array) -> Array:
        with with_rank_promotion():
            return self._original().mean


def hazard_at(p: Tails) -> Array:
    return -p.flip().logs()[0]


class ByHazard(Margin):
    """A margin defined by its cumulative hazard H, with P(X > x) = exp(−H(x))."""

    def _hazard(self, x: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> Tails:
        return Tails.from_hazard(self._hazard(x))

    def _odds(self, x: Array) -> Array:
        hazard = self._hazard(x)
        return hazard + log1mexp(-hazard - jnp.finfo(hazard.dtype).tiny ** 0.5)


class _Located(StandIn):
    """A location-scale family: X = loc + scale × a standard variable."""

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}
    _moments: ClassVar = (0.0, 1.0)
    """The standard variable's mean and standard deviation."""

    def _standard(self, x: Array) -> Array:
        return (x - self.loc) / self.scale

    def _harmless(self, x: Array) -> Array:
        return self.loc + jnp.zeros_like(x)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        scale = x.std() / self._moments[1]
        return {"loc": x.mean() - self._moments[0] * scale, "scale": scale}


class Normal(_Located):
    def _log_density(self, x: Array) -> Array:
        return -(self._standard(x) ** 2) / 2 - log(self.scale) - LOG_ROOT_TWO_PI

    def _tails(self, x: Array) -> Tails:
        return normal_tails(self._standard(x))

    def _odds(self, x: Array) -> Array:
        sign = jnp.where(self._standard(x) < 0, 1, -1)
        log_tail = log_normal_cdf(sign * self._standard(x))
        return sign * (log_tail - log1p(-jnp.exp(log_tail)))

    def _quantile(self, p: Tails) -> Array:
        return self.loc + self.scale * normal_score(p)


class Gumbel(_Located):
    _moments = (np.euler_gamma, math.pi / math.sqrt(6))

    def _log_density(self, x: Array) -> Array:
        return -self._standard(x) - jnp.exp(-self._standard(x)) - log(self.scale)

    def _tails(self, x: Array) -> Tails:
        return Tails.from_log(-bounded_exp(-self._standard(x)))

    def _odds(self, x: Array) -> Array:
        return -bounded_exp(-self._standard(x)) - log_failure(-self._standard(x))

    def _quantile(self, p: Tails) -> Array:
        return self.loc - self.scale * p.log_hazard()


class Logistic(_Located):
    _moments = (0.0, math.pi / math.sqrt(3))

    def _log_density(self, x: Array) -> Array:
        return -softplus(self._standard(x)) - softplus(-self._standard(x)) - log(self.scale)

    def _odds(self, x: Array) -> Array:
        return self._standard(x)

    def _quantile(self, p: Tails) -> Array:
        return self.loc + self.scale * logit(p)


class StudentT(_Located):
    arg_constraints: ClassVar = {"df": POSITIVE, "loc": REAL, "scale": POSITIVE}

    def _score(self, x: Array) -> Array:
        return jnp.arcsinh(self._standard(x) / jnp.sqrt(self.df))

    def _log_density(self, x: Array) -> Array:
        score = self._score(x)
        stretch = log_cosh(score) + log(self.scale) + log(self.df) / 2
        return student_log_density(self.df, score) - stretch

    def _odds(self, x: Array) -> Array:
        return student_odds(self.df, self._score(x))

    def _quantile(self, p: Tails) -> Array:
        return self._at_score(student_score(self.df, logit(p)))

    def _draw_at(self, p: Tails) -> Array:
        return self._off_ends(self._at_score(scores_of_odds(self.df, logit(p.above_underflow()))))

    def _at_score(self, score: Array) -> Array:
        return self.loc + self.scale * jnp.sqrt(self.df) * jnp.sinh(score)

    def _mean(self, like: Array) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        low, middle, high = np.quantile(x, [0.25, 0.5, 0.75])
        return {"df": 5.0, "loc": middle, "scale": (high - low) / 1.45 or x.std()}


class _Positive(StandIn):
    def _ends(self) -> Ends:
        return 0.0, np.inf


class LogNormal(_Positive):
    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    def _offset(self) -> float:
        return ratio(1, self.scale)

    def _normal(self) -> Normal:
        return Normal.tree_unflatten((), (self.loc, self.scale))

    def _log_density(self, x: Array) -> Array:
        return self._normal()._log_density(log(x)) - log(x)

    def _tails(self, x: Array) -> Tails:
        return self._normal()._tails(log(x))

    def _odds(self, x: Array) -> Array:
        return self._normal()._odds(log(x))

    def _quantile(self, p: Tails) -> Array:
        return jnp.exp(self._normal()._quantile(p))

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return self._normal()._guess(np.log(x))


class Weibull(ByHazard, _Positive):
    arg_constraints: ClassVar = {"scale": POSITIVE, "concentration": POSITIVE}

    def _offset(self) -> float:
        return ratio(self.concentration, 1)

    def _log_hazard(self, x: Array) -> Array:
        return self.concentration * log(x / self.scale)

    def _log_density(self, x: Array) -> Array:
        return self._log_hazard(x) - jnp.exp(self._log_hazard(x)) + log(self.concentration / x)

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(self.concentration == 1, -log(self.scale), -HUGE)

    def _hazard(self, x: Array) -> Array:
        return bounded_exp(self._log_hazard(x))

    def _quantile(self, p: Tails) -> Array:
        return self.scale * jnp.exp(p.flip().log_hazard() / self.concentration)

    def _harmless(self, x: Array) -> Array:
        return self.scale + jnp.zeros_like(x)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        shape = math.pi / math.sqrt(6) / np.log(x).std()
        return {"scale": np.exp(np.log(x).mean() + np.euler_gamma / shape), "concentration": shape}


class Gamma(_Positive):
    arg_constraints: ClassVar = {"concentration": POSITIVE, "rate": POSITIVE}

    def _offset(self) -> float:
        return ratio(self.concentration, 1) ** 0.5

    def _log_density(self, x: Array) -> Array:
        shape, y = self.concentration, self.rate * x
        return shape * log(y) - y - log(x) - gammaln(shape)

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(self.concentration == 1, log(self.rate), -HUGE)

    def _odds(self, x: Array) -> Array:
        return gamma_odds(self.concentration, self.rate * x)

    def _quantile(self, p: Tails) -> Array:
        return jnp.exp(log_gammaincinv(self.concentration, p.logs()[0])) / self.rate

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"concentration": x.mean() ** 2 / x.var(), "rate": x.mean() / x.var()}


class Beta(StandIn):
    arg_constraints: ClassVar = {"concentration1": POSITIVE, "concentration0": POSITIVE}

    def _ends(self) -> Ends:
        return 0.0, 1.0

    def _log_density(self, x: Array) -> Array:
        a, b = self.concentration1, self.concentration0
        return (a - 1) * log(x) + (b - 1) * log1p(-x) - elementwise(log_beta)(a, b)

    def _log_density_at_end(self, x: Array) -> Array:
        a, b = self.concentration1, self.concentration0
        return jnp.where(jnp.where(x == 0, a, b) == 1, log(a * b), -HUGE)

    def _odds(self, x: Array) -> Array:
        return beta_logit(self.concentration1, self.concentration0, log(x) - log1p(-x))

    def _quantile(self, p: Tails) -> Array:
        return from_logit(logit_at_odds(self.concentration1, self.concentration0, logit(p))).lower

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        size = x.mean() * (1 - x.mean()) / x.var() - 1
        return {"concentration1": size * x.mean(), "concentration0": size * (1 - x.mean())}


class FromThreshold(ByHazard):
    """A margin whose support includes its lower end, where the density is finite."""

    def _contains(self, x: Array | np.ndarray) -> Any:
        low, high = self._ends()
        return (x >= low) & (x < high)

    def _log_density_at_end(self, x: Array) -> Array:
        return self._log_density(x)

    def _could_contain(self, x: np.ndarray) -> np.ndarray:
        # A value on the threshold lands on a face of the copula, whatever the parameters.
        return x > np.asarray(self._ends()[0])


class Exponential(FromThreshold, _Positive):
    arg_constraints: ClassVar = {"rate": POSITIVE}

    def _log_density(self, x: Array) -> Array:
        return log(self.rate) - self.rate * x

    def _hazard(self, x: Array) -> Array:
        return self.rate * x

    def _quantile(self, p: Tails) -> Array:
        return hazard_at(p) / self.rate

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"rate": 1 / x.mean()}


class Pareto(FromThreshold, StandIn):
    arg_constraints: ClassVar = {"scale": POSITIVE, "alpha": POSITIVE}
    _end_parameters = ("scale",)

    def _ends(self) -> Ends:
        return self.scale, np.inf

    def _offset(self) -> float:
        return ratio(self.alpha, 1)

    def _hazard(self, x: Array) -> Array:
        return self.alpha * log1p((x - self.scale) / self.scale)

    def _log_density(self, x: Array) -> Array:
        return log(self.alpha / x) - self._hazard(x)

    def _quantile(self, p: Tails) -> Array:
        return self.scale * jnp.exp(hazard_at(p) / self.alpha)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"alpha": 1 / np.log(x / np.min(self.scale)).mean()}


class Unit(Margin):
    """The margin of a copula."""

    support = constraints.unit_interval

    def _ends(self) -> Ends:
        return 0.0, 1.0

    def _contains(self, x: Array | np.ndarray) -> Any:
        return (x >= 0) & (x <= 1)

    def _could_contain(self, x: np.ndarray) -> np.ndarray:
        return (x > 0) & (x < 1)

    def _log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    _log_density_at_end = _log_density

    def _tails(self, x: Array) -> Tails:
        return Tails.of(x)

    def _quantile(self, p: Tails) -> Array:
        return p.lower
