"""NumPyro's distributions as margins."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from igjax._jax import PyTree, in_float64, is_traced, loops, with_rank_promotion
from igjax._numerics import Tails, as_root, logit, solve
from igjax.core import Parameter, Values, all_in_range, check_rounding
from igjax.foreign import (
    Blueprint,
    Ends,
    fitting,
    inherits,
    plan,
    point_between,
    position_between,
    support_ends,
    users_classes,
)
from igjax.margins import _continuous, _discrete
from igjax.margins._by_cdf import ByCdf
from igjax.margins._composite import Mixed, Transformed, Truncated, odds_anywhere
from igjax.margins._counted import Categories, GatedAmounts, GatedCounts, TransformedCounts
from igjax.margins._extremes import GEV, GeneralizedPareto
from igjax.margins._scipy import from_scipy, is_from_scipy
from igjax.margins.base import Margin, Reading, offsets

_TRUNCATED = [
    getattr(dist, name)
    for side in ("Left", "Right", "TwoSided")
    for name in (f"{side}TruncatedDistribution", f"{side}TruncatedGamma")
    if hasattr(dist, name)
]
STAND_INS: dict[type, type[Margin]] = {
    getattr(dist, name): kind
    for module in (_continuous, _discrete)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, _continuous.StandIn) and hasattr(dist, name)
}


_CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits
_GATED = dist.ZeroInflatedProbs, dist.ZeroInflatedLogits, dist.HurdleProbs, dist.HurdleLogits


def as_margin(law: object, column: str) -> Margin:
    """Convert a user's distribution. `column` names its place in an error."""
    owner = f"Joint: the margin of {column}"
    law = from_scipy(law, owner) if is_from_scipy(law) else law
    if isinstance(law, Margin):
        return law
    if not isinstance(law, Distribution) or law.event_shape:
        raise ValueError(
            f"{owner} must be a scalar NumPyro distribution with its parameters, such as "
            f"numpyro.distributions.Normal(0.0, 1.0); received {law!r}."
        )
    inner = law.base_dist if isinstance(law, dist.ExpandedDistribution) else law
    if kind := STAND_INS.get(type(inner)):
        values = {name: getattr(inner, name) for name in kind.arg_constraints}
        if inner is not law:
            values = {name: jnp.broadcast_to(v, law.batch_shape) for name, v in values.items()}
        if math.prod(law.batch_shape) > 1:  # NumPyro gives a shared parameter the rank of the rest
            values = {
                n: v.reshape(()) if np.ndim(v) and v.size == 1 else v for n, v in values.items()
            }
        try:
            return kind(**values)
        except ValueError as error:
            raise ValueError(f"{owner} is invalid. {error}") from None
    if law.support is None:
        raise ValueError(
            f"{owner} is a {type(law).__name__}, which declares no support. Give the class one, "
            "such as support = constraints.positive."
        )
    if law.support.is_discrete or _is_count(inner):
        if not _is_count(inner):
            raise ValueError(
                f"{owner} is a {type(law).__name__}, and has no cdf here. The discrete margins are "
                "Bernoulli, Binomial, Poisson, the negative binomials, Categorical and "
                "OrderedLogistic, and the zero-inflated, hurdle and transformed forms of those."
            )
        return Foreign(law)
    if _is_gated(inner):
        base = as_margin(inner.base_dist, column)
        if base._jumps or (not is_traced(base) and np.any(base._ends()[0] < 0)):
            raise ValueError(
                f"{owner} puts a hurdle before {base!r}, which can be 0 or negative. Use a law of "
                "positive amounts, such as Gamma or LogNormal."
            )
        return Foreign(law)
    margin = Foreign(law)
    with with_rank_promotion():
        buried = _has_part_that_jumps(_interpret(inner))
    if buried:
        raise ValueError(
            f"{owner} is a {type(law).__name__} of a law that gives single values a probability, "
            "and has no cdf here. Counts can be shifted or scaled, but not mixed, and a hurdle "
            "must come last. Transform the data instead, or use margins.Empirical."
        )
    if not margin._has("cdf"):
        raise ValueError(
            f"{owner} is a {type(law).__name__}, which has no cdf. Give it one in a subclass, or "
            "use another family or margins.Empirical."
        )
    return margin


def _is_gated(law: Distribution) -> bool:
    return any(inherits(law, kind, "log_prob") for kind in _GATED)


def _is_count(law: Distribution) -> bool:
    law = law.base_dist if isinstance(law, dist.ExpandedDistribution) else law
    if _is_gated(law):
        return _is_count(law.base_dist)
    if inherits(law, dist.TransformedDistribution, "log_prob", "cdf"):
        return _is_count(law.base_dist) and _is_monotone(law)
    return isinstance(_interpret(law), _discrete.Count)


def _is_monotone(law: Distribution) -> bool:
    try:
        return all(transform.sign is not None for transform in law.transforms)
    except NotImplementedError:
        return False


def _has_part_that_jumps(margin: Margin) -> bool:
    def jumps(part: Margin) -> bool:
        return part._jumps or (isinstance(part, ByCdf) and part.law.support.is_discrete)

    return any(jumps(part) or _has_part_that_jumps(part) for part in getattr(margin, "parts", ()))


def _interpret(law: Distribution) -> Margin:
    """Convert the law to a margin, with igjax's closed forms for every part that has them."""
    if isinstance(law, Margin):
        return law
    if isinstance(law, dist.ExpandedDistribution):
        return _interpret(law.base_dist)
    for original, kind in STAND_INS.items():
        if inherits(law, original, "log_prob", "cdf", "support"):
            values = (getattr(law, name) for name in sorted(kind.arg_constraints))
            return kind.tree_unflatten((), tuple(values))
    if any(inherits(law, kind, "log_prob") for kind in _CATEGORICAL):
        return Categories(law, [])
    if _is_gated(law):
        base = _interpret(law.base_dist)
        return (GatedCounts if base._discrete else GatedAmounts)(law, [base])
    if any(inherits(law, kind, "log_prob", "cdf") for kind in _TRUNCATED):
        return Truncated(law, [_interpret(law.base_dist)])
    if inherits(law, dist.TransformedDistribution, "log_prob", "cdf"):
        base = _interpret(law.base_dist)
        return (TransformedCounts if base._discrete else Transformed)(law, [base])
    if inherits(law, dist.MixtureSameFamily, "log_prob", "cdf"):
        return Mixed(law, [_interpret(law.component_distribution)])
    if inherits(law, dist.MixtureGeneral, "log_prob", "cdf"):
        return Mixed(law, list(map(_interpret, law.component_distributions)))
    return ByCdf(law)


def _has_gap(law: Distribution) -> bool:
    """Whether a hurdle or a mixture leaves out values between some that it takes."""
    base = getattr(law, "base_dist", None)
    if _is_gated(law) and np.any(support_ends(base)[0] > 0):
        return True
    if not isinstance(law, dist.MixtureGeneral):
        return base is not None and _has_gap(base)
    ends = np.broadcast_arrays(
        *(x for part in law.component_distributions for x in support_ends(part))
    )
    lows, highs = np.sort(ends[::2], 0), np.sort(ends[1::2], 0)
    return bool((lows[1:] > highs[:-1]).any())


def _has_quantile(margin: Margin) -> bool:
    if isinstance(margin, ByCdf | Mixed):
        return False
    return all(map(_has_quantile, getattr(margin, "parts", ())))


class Foreign(Margin):
    """A distribution that has no stand-in, and is interpreted part by part."""

    pytree_data_fields = ("law",)
    pytree_aux_fields = ("_discrete",)
    _stacks = _smooth = False

    def __init__(self, law: Distribution) -> None:
        self.law = Blueprint.of(law)
        self.__dict__["_discrete"] = law.support.is_discrete or _is_count(law)

    @property
    def _atoms(self) -> tuple[bool, bool]:  # type: ignore[override]
        return issubclass(self.law.plan.kind, dist.HurdleProbs) and not self._discrete, False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.law.batch_shape

    @property
    def _by_quantiles(self) -> bool:
        if self._discrete:
            return issubclass(self.law.plan.kind, dist.TransformedDistribution)
        kinds = (getattr(part, "kind", None) for part in plan.walk(self.law.plan))
        has_shape = any(kind in (GEV, GeneralizedPareto) for kind in kinds)
        # The sign of a transform decides which end of a half line is the finite one.
        signs = (self.law.values[name] for name in fitting.signed(self.law))
        may_turn = sum(self.law.bounded) == 1 and any(isinstance(x, Array) for x in signs)
        return self._jumps or has_shape or may_turn

    def _support(self) -> constraints.Constraint:
        if self._discrete:
            high, bounded = self._ends()[1], self.law.bounded[1]
            return (
                constraints.integer_interval(0, high)
                if bounded
                else constraints.nonnegative_integer
            )
        return self.law.support()

    def __repr__(self) -> str:
        return repr(self.law)

    def _map_leaves(self, f: Callable[[Array, int], object]) -> Self:
        return self.tree_unflatten((self._discrete,), (self.law.map(f),))

    def _original(self) -> Distribution:
        return self.law.build(validate=None)

    def _parameters(self) -> dict[str, Parameter]:
        return fitting.parameters(self.law)

    def _replace(self, values: Values) -> Self:
        return self.tree_unflatten((self._discrete,), (fitting.with_parameters(self.law, values),))

    def _held(self) -> dict[str, str]:
        # The transforms of counts say which values can occur, so a fit cannot move them.
        grid = (n for n in self._parameters() if self._discrete and "transforms." in n)
        return fitting.held(self.law) | dict.fromkeys(grid, "")

    def _step_parameters(self) -> PyTree:
        if self._discrete:
            return self
        names = "gate", "gate_logits", "mixing_distribution.probs", "mixing_distribution.logits"
        weights = [value for name, value in self.law.values.items() if name.endswith(names)]
        if not weights:
            return None
        with jax.core.eval_context(), with_rank_promotion():
            return weights if _has_gap(self.law.typical().build()) else None

    def _offset(self) -> float:
        guess = offsets.offset_by_name(self.law.values)
        if guess <= offsets.WIDENED_FROM or is_traced(self):
            return guess * (not is_traced(self))
        # A transform's scale says nothing of the spread of the law inside it.
        with jax.core.eval_context(), in_float64():
            wide = jax.tree.map(lambda x: np.asarray(x, float), self)
            return min(guess, offsets.ratio(wide.icdf(0.1), wide.icdf(0.9), between=True))

    def _check_model(self, dtype: np.dtype) -> None:
        self.law.refresh()
        if dtype == np.float32:
            check_rounding(self.law.plan.kind.__name__, self.law.ranged())

    def _valid(self) -> Array:
        with with_rank_promotion():
            low, high = self._ends()
            return all_in_range(self.law.ranged()) & (low < high)

    def _guess(self, x: np.ndarray) -> Values:
        with with_rank_promotion():
            guess, known = self._interpreted()._guess(x), self._parameters()
        # Components that share a parameter get the mean of their guesses.
        return {
            name: value if np.shape(value) == np.shape(known[name].value) else np.mean(value)
            for name, value in guess.items()
            if name in known
        }

    def _interpreted(self) -> Margin:
        return _interpret(self.law.build())

    def _has(self, method: str) -> bool:
        def call(law: Blueprint) -> Array:
            return getattr(law.build(), method)(jnp.full(law.batch_shape, 0.5))

        try:
            with with_rank_promotion():
                jax.eval_shape(call, self.law)
        except (NotImplementedError, ImportError):  # an icdf may need TensorFlow Probability
            return False
        return True

    def _ends(self) -> Ends:
        return self.law.ends()

    def _contains(self, x: Array | np.ndarray) -> Any:
        with with_rank_promotion():
            if self._discrete and self._by_quantiles:
                with jax.ensure_compile_time_eval():
                    return self._interpreted()._contains(x)
            if self._discrete:
                return (x >= 0) & (x <= self._ends()[1]) & (x < np.inf) & (x // 1 == x)
            return super()._contains(x) | (self._jumps & (x == 0))

    def _mean(self, like: Array) -> Array:
        # A hurdle's quantile function has a kink. A user's class may inherit a mean not its own.
        if self._jumps and not users_classes(self.law.plan):
            with contextlib.suppress(NotImplementedError), with_rank_promotion():
                if _is_gated(law := self.law.build()):
                    return law.mean
        return super()._mean(like)

    def _staircase(self, like: Array) -> tuple[Array, Array, Array]:
        with with_rank_promotion():
            return lax.stop_gradient(self)._interpreted()._staircase(like)

    def _read(self, x: Array) -> Reading:
        with with_rank_promotion():
            return self._interpreted()._ranked(x.ndim)._read(x)

    def _value_at(self, p: Tails) -> Array:
        with with_rank_promotion():
            return super()._value_at(p)

    def _draw_at(self, p: Tails) -> Array:
        # A draw needs no more digits of its probability than a float has.
        with with_rank_promotion():
            least = float(jnp.finfo(p.lower.dtype).epsneg) / 2
            x = self._quantile(p.above_underflow(), least)
            return x if self._discrete else self._off_ends(x)

    def _quantile(self, p: Tails, least: float | None = None) -> Array:
        """Compute the quantile. A tail below `least` is solved for, since `icdf` would round it."""
        if self._discrete:
            return lax.stop_gradient(self)._interpreted()._quantile(p)
        if isinstance(margin := self._interpreted(), GatedAmounts):
            covered, p = margin.split(p)
            return jnp.where(covered, 0, self._continuous_quantile(margin, p, least))
        return self._continuous_quantile(margin, p, least)

    def _continuous_quantile(self, margin: Margin, p: Tails, least: float | None) -> Array:
        info = jnp.finfo(p.lower.dtype)
        if _has_quantile(margin):
            return margin._ranked(p.lower.ndim)._quantile(p).astype(info.dtype)
        if not (isinstance(margin, ByCdf) and self._has("icdf")):
            return self._solve(logit(p), jnp.zeros_like(p.lower))
        least = float(info.eps) ** 0.6 if least is None else least
        far = jnp.minimum(*p) < least
        q = jnp.clip(p.lower, least, 1 - max(least, float(info.epsneg)))
        rough = margin.law.icdf(q).astype(info.dtype)
        start = lax.stop_gradient(position_between(self._ends(), rough))
        start = jnp.where(jnp.isfinite(start), start, 0)
        solved = loops.cond(far.any(), lambda: self._solve(logit(p), start), lambda: rough)
        return jnp.where(far, solved, rough)

    def _solve(self, odds: Array, start: Array) -> Array:
        def excess(x: Array, margin: Foreign, odds: Array) -> Array:
            with with_rank_promotion():
                return odds_anywhere(margin._interpreted(), x) - odds

        def tamed_excess(z: Array, margin: Foreign, odds: Array) -> Array:
            # In a light tail the logit grows so fast that Newton's method would take many steps.
            # Its asinh is closer to linear.
            found = excess(point_between(margin._ends(), z), margin, odds) + odds
            return jnp.arcsinh(found) - jnp.arcsinh(odds)

        z = solve(tamed_excess, start, lax.stop_gradient((self, odds)), method="newton")
        return as_root(excess, self._off_ends(point_between(self._ends(), z)), (self, odds))
