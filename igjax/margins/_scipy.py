"""SciPy's laws, as the distributions of NumPyro or igjax that equal them, or else as tables."""

import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import AffineTransform

from igjax.margins._extremes import GEV, GeneralizedPareto, Lomax
from igjax.margins._pearson import PearsonIII
from igjax.margins._skewed import Burr, InverseGaussian, JohnsonSU, LogLogistic, SkewedT
from igjax.margins._tabulated import Tabulated
from igjax.margins.estimation import Line, tabulate

# Each takes SciPy's shape parameters in their order, and then `loc` and `scale`.
_WITH_LOC: dict[str, Callable[..., Distribution]] = {
    "cauchy": dist.Cauchy,
    "genextreme": lambda c, loc, scale: GEV(loc, scale, -c),
    "genpareto": lambda c, loc, scale: GeneralizedPareto(loc, scale, c),
    "gumbel_r": dist.Gumbel,
    "jf_skew_t": lambda a, b, loc, scale: SkewedT(loc, scale, a, b),
    "johnsonsu": lambda a, b, loc, scale: JohnsonSU(loc, scale, a, b),
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "norm": dist.Normal,
    "pearson3": lambda skew, loc, scale: PearsonIII(loc, scale, skew),
    "t": dist.StudentT,
    "truncnorm": lambda a, b, loc, scale: dist.TruncatedNormal(
        loc, scale, low=_end(loc + scale * a), high=_end(loc + scale * b)
    ),
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
}
# These take no `loc`, and are shifted if there is one.
_FROM_ZERO: dict[str, Callable[..., Distribution]] = {
    "beta": lambda a, b, scale: _moved(dist.Beta(a, b), 0.0, scale),
    "burr12": lambda c, d, scale: Burr(scale, c, d),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "expon": lambda scale: dist.Exponential(1 / scale),
    "fisk": lambda c, scale: LogLogistic(scale, c),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "invgamma": dist.InverseGamma,
    "invgauss": lambda mu, scale: InverseGaussian(mu * scale, scale),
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
    is_known = name in _WITH_LOC | _FROM_ZERO | _COUNTS and type(family).__name__ == f"{name}_gen"
    if family is law and hasattr(law, "freeze") and (is_known or law.shapes):
        raise ValueError(f"{owner} needs its parameters. Pass scipy.stats.{name}(...).")
    if not is_known:
        return _as_table(law, name, owner)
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


_tables: "weakref.WeakKeyDictionary[Any, tuple[Any, Tabulated]]" = weakref.WeakKeyDictionary()
"""The table of each law, with the quantiles that it had. A fitted function builds it many times."""


def _as_table(law: Any, name: str, owner: str) -> Tabulated:
    """Take a continuous law of the frozen kind, or of the kind that came with SciPy 1.15."""
    kinds = [kind.__name__ for kind in type(getattr(law, "dist", law)).__mro__]
    quantile = getattr(law, "icdf", None) or getattr(law, "ppf", None)
    if quantile is None or {"rv_discrete", "DiscreteDistribution"} & {*kinds}:
        raise ValueError(
            f"{owner} is SciPy's {name}, which has no equivalent here. Use a continuous law of one "
            f"column; or one of {', '.join(_COUNTS)}; or a NumPyro distribution."
        )
    with warnings.catch_warnings(), jax.core.eval_context():
        warnings.simplefilter("ignore")  # The far tails overflow in many of SciPy's formulas.
        if np.ndim((ends := law.support())[0]):
            raise ValueError(
                f"{owner} is SciPy's {name} with arrays as parameters. It would be tabulated, so "
                "give each one value, or use a NumPyro distribution."
            )
        low, middle, high = quartiles = np.array(quantile(np.array([0.25, 0.5, 0.75])), float)
        if not low < middle < high:
            raise ValueError(f"{owner} is invalid: SciPy's {name} does not allow its parameters.")
        if law not in _tables or not np.array_equal(_tables[law][0], quartiles):
            bounded = tuple(np.isfinite(ends).tolist())
            line = Line(float(ends[0]), float(ends[1]), middle, (high - low) / 2, bounded)
            if (found := tabulate(law.logpdf, line)) is None:
                raise ValueError(
                    f"{owner} is SciPy's {name}, whose density is too rough to tabulate, or does "
                    "not integrate to 1. Use another law, or margins.Empirical of many draws."
                )
            is_frozen = hasattr(law, "freeze") or hasattr(law, "dist")
            title = name if is_frozen else " ".join(str(law).split())
            _tables[law] = quartiles, Tabulated(title, *found)
    return _tables[law][1]


def _moved(law: Distribution, loc: Any, scale: Any) -> Distribution:
    if not np.any(loc) and np.all(scale == 1):
        return law
    domain = dist.constraints.real if law.support.is_discrete else law.support
    return dist.TransformedDistribution(law, AffineTransform(loc, scale, domain=domain))


def _end(value: np.ndarray) -> np.ndarray | None:
    return None if np.isinf(value).all() else value
