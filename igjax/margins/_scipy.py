"""Frozen `scipy.stats` laws, as the distributions of NumPyro or igjax that equal them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AffineTransform

from igjax.margins._extremes import GEV, GeneralizedPareto, Lomax

# Each takes SciPy's shape parameters in their order, and then `loc` and `scale`.
_WITH_LOC: dict[str, Callable[..., Distribution]] = {
    "cauchy": dist.Cauchy,
    "genextreme": lambda c, loc, scale: GEV(loc, scale, -c),
    "genpareto": lambda c, loc, scale: GeneralizedPareto(loc, scale, c),
    "gumbel_r": dist.Gumbel,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "norm": dist.Normal,
    "t": dist.StudentT,
    "truncnorm": lambda a, b, loc, scale: dist.TruncatedNormal(
        loc, scale, low=_end(loc + scale * a), high=_end(loc + scale * b)
    ),
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
}
# These take no `loc`, and are shifted if there is one.
_FROM_ZERO: dict[str, Callable[..., Distribution]] = {
    "beta": lambda a, b, scale: _moved(dist.Beta(a, b), 0.0, scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "invgamma": dist.InverseGamma,
    "lognorm": lambda s, scale: dist.LogNormal(np.log(scale), s),
    "lomax": lambda c, scale: Lomax(scale, c),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
}
_COUNTS: dict[str, Callable[..., Distribution]] = {
    "bernoulli": dist.BernoulliProbs,
    "binom": lambda n, p: dist.BinomialProbs(p, n),
    "nbinom": lambda n, p: dist.NegativeBinomialProbs(n, 1 - p),
    "poisson": dist.Poisson,
}


def is_from_scipy(law: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(law).__mro__)


def from_scipy(law: Any, owner: str) -> Distribution:
    family = getattr(law, "dist", law)
    name = getattr(family, "name", type(law).__name__)
    known = sorted(_WITH_LOC | _FROM_ZERO | _COUNTS)
    if name not in known or type(family).__name__ != f"{name}_gen":
        raise ValueError(
            f"{owner} is SciPy's {name}, which has no equivalent here. Use one of "
            f"{', '.join(known)}; or a NumPyro distribution; or margins.Empirical."
        )
    if family is law:
        raise ValueError(f"{owner} needs its parameters. Pass scipy.stats.{name}(...).")
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, law.args, strict=False)) | law.kwds
    *shapes, loc, scale = (np.asarray(given[key], float)[()] for key in keys)
    # SciPy accepts any parameters, and answers NaN for those that are out of range.
    if np.isnan(law.support()).any():
        raise ValueError(f"{owner} is invalid: SciPy's {name} does not allow {given}.")
    if name in _WITH_LOC:
        return _WITH_LOC[name](*shapes, loc, scale)
    if name in _FROM_ZERO:
        return _moved(_FROM_ZERO[name](*shapes, scale), loc, 1.0)
    return _moved(_COUNTS[name](*shapes), loc, 1.0)


def _moved(law: Distribution, loc: Any, scale: Any) -> Distribution:
    if not np.any(loc) and np.all(scale == 1):
        return law
    domain = dist.constraints.real if law.support.is_discrete else law.support
    return dist.TransformedDistribution(law, AffineTransform(loc, scale, domain=domain))


def _end(value: np.ndarray) -> np.ndarray | None:
    return None if np.isinf(value).all() else value
