"""NumPyro's usual scalar laws as rows of numbers, so that one program serves them all.

Let g be the log or logit of a value between the two ends of a `link`, or the value itself if both
are infinite. In each of these laws t = (g − loc) / scale has, up to a constant, the log density

    linear t − square t² − softplus log(1 + eᵗ) − exponential eᵗ
        − student log(1 + t²) − absolute |t|.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, transforms
from scipy.special import expit

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


class Terms(NamedTuple):
    """The numbers of the formula above. Each may be an array."""

    loc: Any = 0.0
    scale: Any = 1.0
    link_low: Any = -math.inf
    link_high: Any = math.inf
    linear: Any = 0.0
    square: Any = 0.0
    softplus: Any = 0.0
    exponential: Any = 0.0
    student: Any = 0.0
    absolute: Any = 0.0

    def log_density(self, value: Array) -> Array:
        above, below = log_gaps(value, self.link_low, self.link_high)
        has_low, has_high = jnp.isfinite(self.link_low), jnp.isfinite(self.link_high)
        t = (jnp.where(has_low | has_high, above - below, value) - self.loc) / self.scale
        # A term that the law lacks must not overflow.
        falls = (
            self.square * t**2
            + self.softplus * jnp.logaddexp(0, t)
            + self.exponential * jnp.exp(jnp.where(self.exponential > 0, t, 0))
            + self.student * jnp.log1p(t**2)
            + self.absolute * abs(t)
        )
        return self.linear * t - falls - above - below


def log_gaps(value: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """Give the logs of the distances to two ends, with 0 for an end that is infinite."""
    return (
        jnp.log(jnp.where(jnp.isfinite(low), value - low, 1)),
        jnp.log(jnp.where(jnp.isfinite(high), high - value, 1)),
    )


def _gamma(shape: Any, loc: Any, scale: Any = 1.0) -> Terms:
    return Terms(loc, scale, 0.0, linear=shape, exponential=1.0)


def _beta(a: Any, b: Any, low: Any, high: Any) -> Terms:
    return Terms(link_low=low, link_high=high, linear=a, softplus=a + b)


_READERS: dict[type, Callable[[Any], Terms]] = {
    dist.Normal: lambda p: Terms(p.loc, p.scale, square=0.5),
    dist.HalfNormal: lambda p: Terms(0.0, p.scale, square=0.5),
    dist.LogNormal: lambda p: Terms(p.loc, p.scale, 0.0, square=0.5),
    dist.Cauchy: lambda p: Terms(p.loc, p.scale, student=1.0),
    dist.HalfCauchy: lambda p: Terms(0.0, p.scale, student=1.0),
    dist.StudentT: lambda p: Terms(p.loc, p.scale * p.df**0.5, student=(p.df + 1) / 2),
    dist.Logistic: lambda p: Terms(p.loc, p.scale, linear=1.0, softplus=2.0),
    dist.Laplace: lambda p: Terms(p.loc, p.scale, absolute=1.0),
    dist.Gumbel: lambda p: Terms(p.loc, -p.scale, linear=1.0, exponential=1.0),
    dist.Exponential: lambda p: _gamma(1.0, -np.log(p.rate)),
    dist.Gamma: lambda p: _gamma(p.concentration, -np.log(p.rate)),
    dist.Chi2: lambda p: _gamma(p.df / 2, math.log(2)),
    dist.InverseGamma: lambda p: _gamma(p.concentration, np.log(p.rate), -1.0),
    dist.Weibull: lambda p: _gamma(1.0, np.log(p.scale), 1 / p.concentration),
    dist.Pareto: lambda p: Terms(np.log(p.scale), 1.0, p.scale, linear=1.0, softplus=1 + p.alpha),
    dist.Beta: lambda p: _beta(p.concentration1, p.concentration0, 0.0, 1.0),
    dist.Uniform: lambda p: _beta(1.0, 1.0, p.low, p.high),
    dist.LogUniform: lambda p: Terms(link_low=0.0),
}


def unwrapped(law: Distribution) -> Distribution:
    """Take off the wrappers that only change a law's shape."""
    is_wrapper = isinstance(law, dist.ExpandedDistribution | dist.Independent)
    return unwrapped(law.base_dist) if is_wrapper else law


def read_terms(law: Distribution) -> tuple[Terms, Any, Any] | None:
    """Give the terms of a law and the ends of its support, or None if it is not a usual one."""
    law, kind = unwrapped(law), type(unwrapped(law))
    if kind in _READERS:
        numbers = {name: np.asarray(getattr(law, name), float) for name in law.arg_constraints}
        return _READERS[kind](SimpleNamespace(**numbers)), *_ends(law)
    if kind not in (*_TRUNCATED, dist.TransformedDistribution):
        return None
    found = read_terms(law.base_dist)
    if kind in _TRUNCATED:
        return found and (found[0], *_ends(law))
    for transform in law.transforms:
        found = found and _transformed(transform, *found)
    return found


def _ends(law: Distribution) -> tuple[np.ndarray, np.ndarray]:
    low = getattr(law.support, "lower_bound", -math.inf)
    return np.asarray(low, float), np.asarray(getattr(law.support, "upper_bound", math.inf), float)


def _transformed(
    transform: Any, terms: Terms, low: Any, high: Any
) -> tuple[Terms, Any, Any] | None:
    has_low, has_high = np.isfinite(terms.link_low).all(), np.isfinite(terms.link_high).all()
    if type(transform) is transforms.ExpTransform and not (has_low or has_high):
        return terms._replace(link_low=0.0), np.exp(low), np.exp(high)
    if type(transform) is transforms.SigmoidTransform and not (has_low or has_high):
        return terms._replace(link_low=0.0, link_high=1.0), expit(low), expit(high)
    if type(transform) is not transforms.AffineTransform:
        return None
    shift, factor = np.asarray(transform.loc, float), np.asarray(transform.scale, float)
    if (factor <= 0).any():
        return None
    if not has_low:
        terms = terms._replace(loc=shift + factor * terms.loc, scale=factor * terms.scale)
    elif not has_high:
        terms = terms._replace(loc=terms.loc + np.log(factor))
    moved = [shift + factor * end for end in (terms.link_low, terms.link_high, low, high)]
    return terms._replace(link_low=moved[0], link_high=moved[1]), moved[2], moved[3]


def written(law: Distribution) -> str:
    """Write a law much as a user would."""
    law = unwrapped(law)
    if isinstance(law, _TRUNCATED):
        return "{} between {} and {}".format(written(law.base_dist), *map(figures, _ends(law)))
    if type(law) is dist.TransformedDistribution:
        return f"a transformed {written(law.base_dist)}"
    if isinstance(law, dist.LKJ | dist.LKJCholesky):
        return f"LKJ({law.dimension}, {figures(law.concentration)})"
    arguments = (getattr(law, name, None) for name in law.arg_constraints)
    return f"{type(law).__name__}({', '.join(figures(x) for x in arguments if x is not None)})"


def figures(numbers: Any) -> str:
    """Write a number, or the first few of an array."""
    shown = [f"{x:.4g}" for x in np.ravel(numbers).tolist()]
    if len(set(shown)) == 1:
        return shown[0]
    return f"[{', '.join(shown[:4] + ['...'] * (len(shown) > 4))}]"
