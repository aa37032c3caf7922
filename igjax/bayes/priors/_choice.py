"""The prior of each free parameter: the user's, or else the family's own."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, transforms

from igjax._jax import is_traced, with_rank_promotion
from igjax.bayes.priors._laws import figures, read_terms, unwrapped, written
from igjax.core import Prior, Rescaling, Rule, Slot, Space, kind_of
from igjax.foreign import point_between, support_ends
from igjax.inference.likelihood import Problem, by_position

# The logit of 0.975.
_FAR = math.log(39)
_LKJ = dist.LKJ, dist.LKJCholesky


class Choice(NamedTuple):
    """A free parameter, with its prior and the way to sample it."""

    slot: Slot
    law: Distribution
    """For a correlation matrix, that of its partial correlations."""
    ends: tuple[Any, Any]
    """Those of the law's support."""
    about: str
    """What the law is that of: the parameter's own name, or else one for the v of its rule."""
    rule: Rule | None
    """It names the parameters that it needs in full."""
    rivals: tuple[float, ...]
    given: Distribution | None
    meaning: str

    @property
    def text(self) -> str:
        return f"{self.meaning} (default)" if self.given is None else written(self.given)


def choose_priors(
    problem: Problem, defaults: Mapping[str, Prior], priors: Mapping[str, Distribution] | None
) -> list[Choice]:
    """Check the user's priors, and fill in the rest. Each choice follows those that it needs."""
    if not isinstance(priors, Mapping | None):
        raise ValueError(
            'priors must be a dict such as {"alpha": numpyro.distributions.LogNormal(0.5, 1.0)}; '
            f"received {kind_of(priors)}."
        )
    slots = {slot.name: slot for slot in problem.space.slots}
    rules = {n: _rule(slot, defaults.get(n, Prior()), problem.space) for n, slot in slots.items()}
    given = {
        by_position(problem.example, problem.labels, str(name)): law
        for name, law in (priors or {}).items()
    }
    if len(given) < len(priors or {}):
        raise ValueError("priors names a parameter twice, by label and by position. Keep one.")
    free = [name for name, slot in slots.items() if slot.free]
    known = free + [rule.name for name in free if (rule := rules[name]) and rule.name]
    for name in (name for name in given if name not in known):
        if name in slots:
            raise ValueError(f"priors names {name!r}, which is held fixed. Leave out its prior.")
        raise ValueError(f"priors has the unknown name {name!r}. The parameters are {known}.")
    ordered = (problem.space.slots[i] for i in problem.space._sequence())
    choices = [
        _choice(slot, defaults.get(slot.name, Prior()), rules[slot.name], given)
        for slot in ordered
        if slot.free
    ]
    return sorted(choices, key=lambda choice: choice.rule is not None)


def _rule(slot: Slot, default: Prior, space: Space) -> Rule | None:
    slots, values = space._by_name(list(space.slots)), space._by_name(space.values)
    if slot.floors or slot.caps:
        # A parameter that is fixed for each row sets one bound for them all.
        floors = [float(np.max(values[n])) if slots[n].shape else n for n in slot.floors]
        caps = [float(np.min(values[n])) if slots[n].shape else n for n in slot.caps]
        lows = floors or [slot.ends[0]]
        return Rule(above_floors, (len(lows), *lows, *(caps or [slot.ends[1]])))
    if slot.partner:
        return Rule(below_the_rest, (slot.partner,))
    if default.rule is None:
        return None
    prefix = "".join(slot.name.rpartition(".")[:2])
    rescale, needs, name = default.rule
    needs = tuple(prefix + need if isinstance(need, str) else need for need in needs)
    others = [slots[need] for need in needs if isinstance(need, str)]
    if any(other.shape for other in others) or any(slots[prefix + n].free for n in default.unless):
        return None
    return Rule(rescale, needs, name and prefix + name)


def above_floors(count: Array, *others: Array) -> Rescaling:
    """Put a parameter above the first `count` of some others, and below the rest."""
    lows = (jnp.where(k < count, other, -jnp.inf) for k, other in enumerate(others))
    highs = (jnp.where(k < count, jnp.inf, other) for k, other in enumerate(others))
    return Rescaling(functools.reduce(jnp.maximum, lows), functools.reduce(jnp.minimum, highs))


def below_the_rest(partner: Array) -> Rescaling:
    """Keep the sum of a parameter and its partner below 1."""
    return Rescaling(0 * partner, 1 - partner)


def _choice(
    slot: Slot, default: Prior, rule: Rule | None, given: Mapping[str, Distribution]
) -> Choice:
    other = rule.name if rule else ""
    if slot.name in given and other in given:
        raise ValueError(
            f"priors names both {slot.name!r} and {other!r}, and each fixes the other. Keep one."
        )
    if about := next((name for name in (slot.name, other) if name in given), ""):
        ends = slot.ends if about == slot.name else (0.0, math.inf)
        law = _for_partials(slot, given[about]) if slot.correlation else given[about]
        support = _checked_support(
            about, law, (slot.size,) if slot.correlation else slot.shape, ends
        )
        return Choice(slot, law, support, about, rule, default.rivals, given[about], "")

    about, ends = slot.name, slot.ends
    if slot.floors or slot.caps:
        about, ends = f"{slot.name} − {slot.describe_end(upper=False)}", (0.0, math.inf)
        default = default._replace(meaning="")
    if slot.correlation:
        law, meaning = _lkj(slot, 1.0), "uniform among correlation matrices"
    elif default.law is not None:
        law, meaning = default.law, written(default.law)
    else:
        law, meaning = _logistic(default, *ends)
    support = _support(law)
    return Choice(slot, law, support, about, rule, default.rivals, None, default.meaning or meaning)


def _logistic(default: Prior, low: float, high: float) -> tuple[Distribution, str]:
    """Give the law that is logistic on the scale of `fit`, and a description."""
    if math.isfinite(high - low):
        return dist.Uniform(low, high, validate_args=False), f"uniform from {low:g} to {high:g}"
    centre, spread = np.broadcast_arrays(default.centre, default.spread)
    law, kind = dist.Logistic(centre, spread, validate_args=False), "logistic"
    ends = [centre - _FAR * spread, centre + _FAR * spread]
    if math.isfinite(low) or math.isfinite(high):
        end, sign = (low, 1.0) if math.isfinite(low) else (high, -1.0)
        law = dist.Logistic(sign * centre, spread, validate_args=False)
        steps = [transforms.ExpTransform(), transforms.AffineTransform(end, sign)]
        law = dist.TransformedDistribution(law, steps, validate_args=False)
        ends, kind = [end + sign * np.exp(sign * x) for x in ends], "log-logistic"
    return law, "{}, 95% from {} to {}".format(kind, *map(figures, ends))


def _lkj(slot: Slot, concentration: Any) -> Distribution:
    """The partial correlations of LKJ are independent (Lewandowski, Kurowicka and Joe, 2009)."""
    dim = slot.shape[0]
    xp = np if isinstance(concentration, float | int) else jnp
    with with_rank_promotion():
        shape = xp.expand_dims(concentration, -1) + (dim - 2 - np.triu_indices(dim, 1)[0]) / 2
    beta = dist.Beta(shape, shape, validate_args=False)
    return dist.TransformedDistribution(beta, transforms.AffineTransform(-1.0, 2.0))


def _for_partials(slot: Slot, law: Distribution) -> Distribution:
    dim = slot.shape[0]
    if isinstance(law, _LKJ) and law.dimension == dim:
        return _lkj(slot, law.concentration)
    if dim == 2 and not getattr(law, "event_shape", ()):
        return law
    raise ValueError(
        f"{slot.name} is a correlation matrix of {dim} columns. Give it the prior "
        f"numpyro.distributions.LKJ({dim}, concentration)."
    )


def _support(law: Distribution) -> tuple[Any, Any]:
    if not is_traced(law) and (found := read_terms(law)):
        return found[1:]
    with with_rank_promotion():
        return support_ends(unwrapped(law))


def _checked_support(
    name: str, law: Distribution, shape: tuple[int, ...], ends: tuple[float, float]
) -> tuple[Any, Any]:
    """Check a user's prior for a parameter of this shape and range, and give its support."""
    if not isinstance(law, Distribution):
        raise ValueError(
            f"The prior of {name} must be a NumPyro distribution, such as "
            f"numpyro.distributions.LogNormal(0.5, 1.0); received {kind_of(law)}. To hold a "
            "parameter at a value, use fixed=."
        )
    inner = unwrapped(law)
    improper = ValueError(
        f"The prior of {name} is improper. A copula's likelihood levels off at the ends of its "
        "range, so there may then be no posterior. Give a wide proper prior, or leave it out."
    )
    if isinstance(inner, dist.ImproperUniform | dist.MaskedDistribution | dist.Unit):
        raise improper
    if isinstance(inner, dist.Delta) or inner.support.is_discrete:
        raise ValueError(
            f"The prior of {name} has no density, which NUTS needs. Give a continuous one, or hold "
            "the parameter with fixed=."
        )
    if inner.event_shape and (inner.event_shape != shape or inner.support.event_dim != 1):
        raise ValueError(
            f"The prior of {name} draws arrays of shape {inner.event_shape}, and the parameter has "
            f"shape {shape}. Give a law of numbers, or of vectors of that length."
        )
    low: Any
    high: Any
    if inner.event_shape:
        if getattr(inner.support, "base_constraint", None) is not dist.constraints.real:
            raise ValueError(f"A joint prior of the elements of {name} must allow any real vector.")
        low, high = -math.inf, math.inf
    else:
        low, high = _support(law)
    if is_traced((low, high)):
        return low, high
    if not is_traced(law) and not inner.event_shape and _is_improper(inner, low, high):
        raise improper
    # The ends of a prior that was made in float32 have been rounded.
    low = np.where(np.isclose(low, ends[0], 1e-6, 0), ends[0], low)
    high = np.where(np.isclose(high, ends[1], 1e-6, 0), ends[1], high)
    if np.any(low < ends[0]) or np.any(high > ends[1]):
        bounds = zip(("low", "high"), ends, strict=True)
        cuts = "".join(f", {side}={end:g}" for side, end in bounds if math.isfinite(end))
        raise ValueError(
            f"The prior of {name} runs from {figures(low)} to {figures(high)}, and so has mass "
            f"outside the parameter's range, {ends[0]:g} to {ends[1]:g}. Truncate it, as in "
            f"TruncatedNormal(loc, scale{cuts}), or give one within that range."
        )
    return low, high


@np.errstate(all="ignore")
def _is_improper(law: Distribution, low: Any, high: Any) -> bool:
    """Look for a number that is not finite, or for a density that does not die away at an end."""
    if found := read_terms(law):
        terms = found[0]
        is_sound = np.isfinite(terms.loc) & np.isfinite(terms.scale) & (terms.scale != 0)
        is_sound = is_sound & np.isfinite(sum(terms[4:])) & (low < high)
        if isinstance(law, dist.Uniform | dist.LogUniform):
            is_sound &= np.isfinite(high - low) & (low > terms.link_low - (terms.softplus > 0))
        if np.any(terms.softplus > 0) or np.any(terms.exponential > 0):
            is_sound &= terms.linear > 0
        return not np.all(is_sound)
    with jax.ensure_compile_time_eval(), with_rank_promotion():
        t = jnp.array([-14.0, -7, 14, 7]).reshape(-1, *[1] * len(law.batch_shape))
        x = [point_between((jnp.asarray(low), jnp.asarray(high)), t + step) for step in (0, 0.5)]
        masses = np.asarray(law.log_prob(x[0]) + jnp.log(x[1] - x[0]))
    # Far out, equal steps in t hold ever less of a proper law, unless its bulk is there.
    return bool(np.any((masses[::2] > masses[1::2] - 1e-3) & (masses[::2] > -5)))
