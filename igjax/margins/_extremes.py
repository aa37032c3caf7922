"""The laws of maxima and of excesses over a threshold.

Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapters 3 and 4.
"""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import Normal, constraints
from scipy.special import zeta

from igjax._jax import Numeric, is_traced
from igjax._numerics import (
    HUGE,
    Tails,
    bounded_exp,
    expm1,
    exprel,
    log,
    log1p,
    log1p_ratio,
    log_failure,
    polynomial,
)
from igjax.core import Parameter, Prior, Rescaling, Rule, Values, checked, register
from igjax.foreign import Ends
from igjax.margins._continuous import POSITIVE, REAL, FromThreshold, hazard_at
from igjax.margins.base import AnyRange, Margin, Range, support_of

# The Taylor series of log Γ(1 − ξ) / ξ, which has full precision for |ξ| < 0.1.
_LOG_GAMMA_SERIES = [np.euler_gamma, *(float(zeta(k)) / k for k in range(2, 18))]


def _reach(scale: Numeric, rate: Numeric) -> Any:
    """Compute scale / rate for a positive rate, and otherwise give inf."""
    xp = jnp if isinstance(rate, Array) or isinstance(scale, Array) else np
    return xp.where(rate > 0, scale / xp.where(rate > 0, rate, 1), np.inf)


def _shape_that_holds(
    least: Array, greatest: Array, loc: Array, scale: Array, factor: Array
) -> Rescaling:
    """Bound ξ so that the support holds the data. Then v is about 1 + ξ (greatest − loc) / scale.

    Data that hardly pass `loc` set no bound on that side, and a far one stands in for it.
    """
    low = -1 / jnp.maximum((greatest - loc) / scale, 0.05) / factor
    return Rescaling(low, 1 / jnp.maximum((loc - least) / scale, 1e-6) / factor, jnp.log(-low))


def _scale_that_holds(
    least: Array, greatest: Array, loc: Array, shape: Array, factor: Array
) -> Rescaling:
    """Bound the scale instead, where ξ is fixed."""
    xi = shape * factor
    return Rescaling(jnp.maximum(jnp.maximum(xi * (loc - least), xi * (loc - greatest)), 0))


class _WithShape(Margin):
    """A margin whose support is where 1 + ξ (x − loc) / scale > 0.

    A sampler would diverge at that moving end.
    """

    _shape: ClassVar = "xi", 1.0
    """The name of a parameter, and the factor that makes it ξ."""

    def _priors(self, guess: Values, extremes: tuple[float, float] | None) -> dict[str, Prior]:
        found, (name, factor) = super()._priors(guess, extremes), self._shape
        if extremes is not None:
            shape = Rule(_shape_that_holds, (*extremes, "loc", "scale", factor))
            scale = Rule(_scale_that_holds, (*extremes, "loc", name, factor))
            law = Normal(0.0, 0.5 / factor, validate_args=False)
            found[name] = Prior(law=law, rule=shape)
            found["scale"] = found["scale"]._replace(rule=scale, unless=(name,))
        return found


class WithEitherEnd(_WithShape):
    """Such a margin, with no other end."""

    _fixed_ends = (False, False)
    _by_quantiles = True

    @property
    def support(self) -> constraints.Constraint:
        shape = getattr(self, self._shape[0])
        one_sign = not is_traced(shape) and abs(np.sign(np.asarray(shape)).mean()) == 1
        return support_of(self, Range if one_sign else AnyRange)

    def _ends(self) -> Ends:
        xi = getattr(self, self._shape[0]) * self._shape[1]
        return self.loc - _reach(self.scale, xi), self.loc + _reach(self.scale, -xi)

    def _could_contain(self, x: np.ndarray) -> np.ndarray:
        return np.isfinite(x)

    def _harmless(self, x: Array) -> Array:
        return self.loc + jnp.zeros_like(x)


@register("margins.GEV")
class GEV(WithEitherEnd):
    """The law of a block's maximum: P(X ≤ x) = exp(−(1 + ξ (x − loc) / scale)^(−1/ξ)).

    Args:
        loc: Any number.
        scale: Above 0.
        xi: The extreme-value index, which is minus SciPy's `c`. 0 is Gumbel's law. Above 0 the
            tail is heavy and the support starts at loc − scale / ξ, and below 0 it ends there.
    """

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "xi": REAL}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, xi: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, xi=xi)

    def _reduced(self, x: Array) -> Array:
        """Give −log(−log P(X ≤ x)), in a form that is smooth through ξ = 0."""
        z = (x - self.loc) / self.scale
        # Beside an end of the support, rounding could take 1 + ξz to 0 or below.
        return z * log1p_ratio(jnp.maximum(self.xi * z, float(jnp.finfo(x.dtype).epsneg) - 1))

    def _log_density(self, x: Array) -> Array:
        y = self._reduced(x)
        return -(1 + self.xi) * y - bounded_exp(-y) - log(self.scale)

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where(self.xi == -1, -log(self.scale), -HUGE)

    def _tails(self, x: Array) -> Tails:
        return Tails.from_log(-bounded_exp(-self._reduced(x)))

    def _odds(self, x: Array) -> Array:
        return -bounded_exp(-self._reduced(x)) - log_failure(-self._reduced(x))

    def _quantile(self, p: Tails) -> Array:
        y = -p.log_hazard()
        return self.loc + self.scale * y * exprel(self.xi * y)

    def _mean(self, like: Array) -> Array:
        """Compute loc + scale (Γ(1 − ξ) − 1) / ξ, which would cancel near ξ = 0."""
        near = abs(self.xi) < 0.1
        far = jnp.where(near | (self.xi >= 1), 0.5, self.xi)
        series = polynomial(_LOG_GAMMA_SERIES, jnp.where(near, self.xi, 0))
        ratio = jnp.where(near, series, gammaln(1 - far) / far)
        mean = self.loc + self.scale * ratio * exprel(ratio * jnp.where(near, self.xi, far))
        return jnp.where(self.xi < 1, mean, jnp.inf)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        """Match three quantiles, and then shrink ξ until the support holds every value."""
        y = np.array([-1.0, 0.5, 2.0])
        low, middle, high = np.quantile(x, np.exp(-np.exp(-y)))
        if not low < middle < high:
            return {"loc": middle, "scale": x.std(), "xi": 0.0}
        xi = max(math.log((high - middle) / (middle - low)) / 1.5, -0.4)
        while True:
            reduced = np.expm1(xi * y) / xi if xi else y
            scale = (high - low) / (reduced[2] - reduced[0])
            loc = low - scale * reduced[0]
            if (xi * (x - loc) / scale).min() > -0.95:
                return {"loc": loc, "scale": scale, "xi": xi}
            xi *= 0.8


@register("margins.GeneralizedPareto")
class GeneralizedPareto(_WithShape, FromThreshold):
    """The law of excesses over a threshold: P(X > x) = (1 + ξ (x − loc) / scale)^(−1/ξ).

    Args:
        loc: The threshold. `fit` holds it at this value.
        scale: Above 0.
        xi: The extreme-value index. 0 is the exponential law, and below 0 the support ends at
            loc − scale / ξ.
    """

    arg_constraints: ClassVar = {"loc": REAL, "scale": POSITIVE, "xi": REAL}
    _end_parameters = ("loc",)
    _fixed_ends = (True, False)

    def __init__(self, loc: ArrayLike, scale: ArrayLike, xi: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, xi=xi)

    @property
    def _by_quantiles(self) -> bool:
        return isinstance(self.xi, Array) or bool(np.any(self.xi < 0))

    def _support(self) -> constraints.Constraint:
        return constraints.greater_than_eq(self.loc)

    def _ends(self) -> Ends:
        return self.loc, self.loc + _reach(self.scale, -self.xi)

    def _hazard(self, x: Array) -> Array:
        z = (x - self.loc) / self.scale
        return z * log1p_ratio(self.xi * z)

    def _log_density(self, x: Array) -> Array:
        return -(1 + self.xi) * self._hazard(x) - log(self.scale)

    def _log_density_at_end(self, x: Array) -> Array:
        return jnp.where((x == self.loc) | (self.xi == -1), -log(self.scale), -HUGE)

    def _quantile(self, p: Tails) -> Array:
        return self.loc + self.scale * hazard_at(p) * exprel(self.xi * hazard_at(p))

    def _mean(self, like: Array) -> Array:
        return self.loc + _reach(self.scale, 1 - self.xi)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        return {"scale": np.median(x - np.min(self.loc)) / 0.72, "xi": 0.1}


@register("margins.Lomax")
class Lomax(FromThreshold):
    """Pareto's law shifted to start at 0: P(X > x) = (1 + x / scale)^(−shape).

    Args:
        scale: Above 0.
        shape: Above 0. The mean is finite if it is above 1. Every distribution has a method
            `shape`, so the attribute that holds this is `concentration`.
    """

    arg_constraints: ClassVar = {"scale": POSITIVE, "concentration": POSITIVE}
    support = constraints.nonnegative

    def __init__(self, scale: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(scale=scale, concentration=checked("Lomax", "shape", shape, POSITIVE))

    def _parameters(self) -> dict[str, Parameter]:
        scale, shape = super()._parameters().values()
        return {"scale": scale, "shape": shape}

    def _replace(self, values: Values) -> Self:
        return super()._replace({"scale": values["scale"], "concentration": values["shape"]})

    def _ends(self) -> Ends:
        return 0.0, np.inf

    def _hazard(self, x: Array) -> Array:
        return self.concentration * log1p(x / self.scale)

    def _log_density(self, x: Array) -> Array:
        return log(self.concentration / (self.scale + x)) - self._hazard(x)

    def _quantile(self, p: Tails) -> Array:
        return self.scale * expm1(hazard_at(p) / self.concentration)

    def _mean(self, like: Array) -> Array:
        return _reach(self.scale, self.concentration - 1)

    def _guess(self, x: np.ndarray) -> dict[str, float]:
        scale = 2 * float(np.median(x))
        return {"scale": scale, "shape": 1 / np.log1p(x / scale).mean()}
