"""What a model tells the optimiser and the sampler, as one record."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from igjax.core._closed_form import ClosedForms
from igjax.core._parameters import Values
from igjax.core._space import Floors

COMONOTONE = "The columns are close to comonotone, where no copula has a density."


def simpler(family: str) -> str:
    """Give the advice for an end of a range at which a family becomes another."""
    advice = f"There the family is {family}: fit {family} instead."
    negative = " If the dependence is negative, use Reflected(..., axes=[1])."
    return advice + negative if family == "Independence" else advice


class Advice(NamedTuple):
    """What to do when an estimate runs to the lower end of its range, or to the upper."""

    lower: str = ""
    upper: str = ""
    lower_with: tuple[tuple[str, bool], ...] = ()
    """Other parameters of the family that must go to an end too, and whether that is the upper."""
    upper_with: tuple[tuple[str, bool], ...] = ()


class Rescaling(NamedTuple):
    """A parameter θ as a function of a positive v, in which its posterior is rounder.

    Let g = v^`power` e^`shift`. Then θ = `low` + 1 / (1 / g + 1 / (`high` − `low`)), which is
    `low` + g if there is no upper end.
    """

    low: Any
    high: Any = math.inf
    shift: Any = 0.0
    power: Any = 1.0


class Rule(NamedTuple):
    """How to sample a parameter whose range or scale depends on others."""

    rescale: Callable[..., Rescaling]
    needs: tuple[str | float, ...]
    """The arguments of `rescale`: numbers, or the names of parameters of the same family."""
    name: str = ""
    """What v is called, if a user may give its prior in place of the parameter's."""


class Prior(NamedTuple):
    """A parameter's default prior. Unless there is a `law`, it is logistic on the scale of `fit`.

    Between two ends, that is the uniform law.
    """

    centre: Any = 0.0
    spread: Any = 1.0
    meaning: str = ""
    law: Distribution | None = None
    rule: Rule | None = None
    unless: tuple[str, ...] = ()
    """The rule applies only if these parameters are fixed."""
    rivals: tuple[float, ...] = ()
    """Values near which the posterior can have a maximum of its own."""


def uniform_in_tau(median: float, spread: float = 1.0) -> Prior:
    """Give the prior of a parameter that is `median` above its lower end halfway up tau's range."""
    return Prior(math.log(median), spread, "tau is about uniform")


class DataHints(NamedTuple):
    """What a model learns from a look at the data, in which a missing cell is NaN.

    `guess`, `units` and `has_rivals` also take a batch of data sets, along a first axis.
    """

    guess: Callable[[np.ndarray], Values]
    """Maps the data to rough estimates of some parameters."""
    check: Callable[[np.ndarray, list[str], list[str]], None]
    """Raises an error if the data give no maximum. It also gets the labels and the free names."""
    rivals: Callable[[np.ndarray, np.ndarray], list[Values]]
    """Maps the data and weights to start values that might beat this fitted model."""
    has_rivals: Callable[[np.ndarray, np.ndarray], Any] = lambda data, weights: True
    """Flags the data sets for which `rivals` is worth asking."""
    units: Callable[[np.ndarray], dict[str, Any]] = lambda data: {}
    """Gives the size of a large change in each unbounded parameter, where that is known."""
    unbounded: Callable[[np.ndarray, list[str]], str] = lambda data, labels: ""
    """Says why the likelihood has no bound near this model, and what to do, or gives ""."""

    def through(
        self,
        rows: Callable[[np.ndarray], np.ndarray],
        labels: Callable[[list[str]], list[str]] = list,
    ) -> "DataHints":
        """Adapt the hints to a wrapper, which maps its rows and labels to those inside it."""
        return DataHints(
            lambda data: self.guess(rows(data)),
            lambda data, names, free: self.check(rows(data), labels(names), free),
            lambda data, weights: self.rivals(rows(data), weights),
            lambda data, weights: self.has_rivals(rows(data), weights),
            lambda data: self.units(rows(data)),
            lambda data, names: self.unbounded(rows(data), labels(names)),
        )


class FitHints(NamedTuple):
    """All that `fit` knows of a model, beyond its parameters and its density.

    A model with concrete parameters returns it from `_fit_hints`, and a wrapper passes on the
    record of the model inside. A field that is costly to work out is a function.
    """

    starts: Sequence[Sequence[Values]] = ()
    """Start values, in a group for each region that can hold a maximum of its own."""
    floors: Floors = MappingProxyType({})
    """The inequalities that must hold among the parameters."""
    held: Callable[[], dict[str, str]] = dict
    """Names the parameters that are never fitted. A name's value is "", or else a reason to refuse
    the fit unless the user holds that parameter."""
    data: DataHints | None = None
    advice: Mapping[str, Advice] = MappingProxyType({})
    """For each parameter, what to tell the user if its estimate is on a boundary."""
    nests: bool = False
    """Whether the closed ends of its ranges are simpler models, so that `advice` is worth giving
    for an estimate that is merely near one."""
    has_spikes: bool = False
    """Whether the likelihood grows without bound at single rows. A search that runs up such a spike
    is repeated from every start, for a regular maximum."""
    ridge: Callable[[], str] = str
    """Says that the density has a narrow ridge on which few rows lie, or gives "". Chance makes
    such ridges, and other edges of a vine can move rows onto one."""
    thin_corners: Callable[[], Sequence[tuple[bool, ...]]] = tuple
    """Lists the corners that can be next to empty, however weak the dependence, by whether each
    column is high there. The columns are those of the copula inside any wrappers."""
    corner_probability: Callable[[float], Any] | None = None
    """Maps the side of that corner to its probability without compiling, if there is just one."""
    remedy: str = ""
    """What else to try if the search does not converge."""
    closed_forms: ClosedForms = ClosedForms()
    estimate: Callable[[np.ndarray, np.ndarray], tuple[Values, float, Any]] | None = None
    """For a pair that needs no optimiser: maps the rows and their weights to the parameters,
    their degrees of freedom, and each row's log-likelihood. The rows are on the last axis, and the
    first has their two points, or the four ends of two intervals."""
    least_rows: int = 0
    """It cannot be estimated from fewer."""
    singular_at_independence: bool = False
    """Whether the likelihood is too far from quadratic near independence for Wald errors."""
    edge_power: Callable[[], float] = lambda: math.inf
    """Gives the p for which the density is like distance^p at the edge of a moving support. Up to
    p = 1 the information is infinite, and below 0 the likelihood is unbounded."""
    fault: Callable[[], str] = str
    """Says why these parameters, though in range, cannot stand as an estimate, or gives ""."""
    costly_rows: Callable[[], bool] = bool
    """Tells whether a row can take milliseconds, so that padding must be slight."""
    approximated: Callable[[np.ndarray], np.ndarray] = lambda rows: np.zeros(0, int)
    """Finds the rows whose likelihood is only a rough approximation."""
    priors: Callable[[np.ndarray | None], Mapping[str, Prior]] = lambda data: {}
    """Maps the data, if there are any, to default priors. Other parameters get `Prior()`."""
