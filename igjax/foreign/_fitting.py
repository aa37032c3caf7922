"""The parameters of a NumPyro distribution, as `fit` sees them.

They are the constructors' arguments, with two exceptions. A mixture's weights become `log_odds`,
of each later component against the first. And where the last transform shifts a support that has
one end, that `end` takes the place of the shift. The end can then be held while a scale is fitted,
as a Pareto law that is shifted to 0 needs.
"""

import inspect
from types import UnionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, transforms

from igjax._jax import Numeric, in_float64, is_traced, with_rank_promotion
from igjax.core import Parameter, Values, bounds, is_interval
from igjax.foreign import _plan as plans
from igjax.foreign._blueprint import Blueprint, range_of
from igjax.foreign._support import point_between, support_ends

_STEP = 1e-4


def parameters(law: Blueprint) -> dict[str, Parameter]:
    found, weights, shift = {}, _weights(law.plan), _shift(law)
    for number in plans.numbers(law.plan):
        name, value, constraint = number.name, law.values[number.name], range_of(number)
        if name in weights:
            xp = jnp if isinstance(value, jax.Array) else np
            with np.errstate(divide="ignore"):
                logs = xp.log(value) if name.endswith("probs") else value
            name, value = weights[name], logs[..., 1:] - logs[..., :1]
            constraint = constraints.independent(constraints.real, number.event_rank)
        elif name == shift:
            name, value = "end", _end(law)
        elif name in signed(law) and not is_traced(value):  # a transform keeps its direction
            side = constraints.positive if np.all(value > 0) else constraints.less_than(0.0)
            constraint = constraints.independent(side, number.event_rank)
        found[name] = Parameter(value, constraint)
    return found


def signed(law: Blueprint) -> list[str]:
    """Name the parameters whose sign gives the direction of a transform."""
    return _in_transforms(law.plan, ("scale", "exponent"))


def with_parameters(law: Blueprint, values: Values) -> Blueprint:
    own = {name: value for name, value in values.items() if name in law.values}
    for name, shown in _weights(law.plan).items():
        odds = jnp.asarray(values[shown])
        logs = jnp.concatenate([jnp.zeros((*odds.shape[:-1], 1), odds.dtype), odds], -1)
        own[name] = jax.nn.softmax(logs) if name.endswith("probs") else logs
    if shift := _shift(law):
        with with_rank_promotion():
            own[shift] = values["end"] - _end(law.with_values(own | {shift: 0.0}))
    return law.with_values(own)


def held(law: Blueprint) -> dict[str, str]:
    """The parameters that are not fitted. See `FitHints.held`."""
    found: dict[str, str] = {}
    for part in plans.walk(law.plan):
        if isinstance(part, plans.Object) and not _is_reachable(part):
            refusal = (
                f"fit cannot reach the parameters of {part.kind.__name__}, since it cannot build "
                "one from its attributes. Keep each argument of the constructor as an attribute "
                "of the same name, or fit a function that builds the model"
            )
            found |= {number.name: refusal for number in plans.numbers(part)}
    if found:
        return dict.fromkeys(parameters(law), next(iter(found.values())))

    weights, shift = _weights(law.plan), _shift(law)
    names = [n.name for n in plans.numbers(law.plan) if not is_interval(n.constraint)]
    names = [name for name in names if name not in weights] + ["end"] * bool(shift)
    with in_float64(), jax.ensure_compile_time_eval(), with_rank_promotion():
        law = jax.tree.map(lambda x: np.asarray(x, float), law)
        for part in reversed(list(plans.walk(law.plan))):
            if isinstance(part, plans.Object) and issubclass(part.kind, Distribution):
                own = {number.name: law.values[number.name] for number in plans.numbers(part)}
                inner = law if part is law.plan else Blueprint(own, part, (False, False))
                names += _setting_an_end(inner, names)
                names += _redundant(inner, names)
    return dict.fromkeys(names, "")


def _is_reachable(plan: plans.Object) -> bool:
    """Whether new parameter values can be put into this object.

    They can if its constructor is called, or if no other attribute could depend on them.
    """
    if plan.by_constructor:
        return True
    declared = {p.name for _, p in plan.parts if isinstance(p, plans.Number) and p.constraint}
    constants = (p.value for _, p in plan.parts if isinstance(p, plans.Constant))
    plain = all(isinstance(value, bool | str | None) for value in constants)
    # A constructor that takes fewer numbers than the class declares has pinned some of them.
    arguments = inspect.signature(plan.kind).parameters.values()
    taken = sum(p.default is p.empty or type(p.default) in (int, float) for p in arguments)
    every = {number.name for number in plans.numbers(plan)}
    return plain and declared == every and taken >= len(declared)


def _objects(plan: plans.Plan, kind: type | UnionType) -> list[plans.Object]:
    parts = (part for part in plans.walk(plan) if isinstance(part, plans.Object))
    return [part for part in parts if issubclass(part.kind, kind) and part.by_constructor]


def _weights(plan: plans.Plan) -> dict[str, str]:
    """Map the name of each categorical law's weights to the name of their log odds."""
    found = _objects(plan, dist.CategoricalProbs | dist.CategoricalLogits)
    names = [number.name for part in found for number in plans.numbers(part)]
    names = [name for name in names if name.endswith(("probs", "logits"))]
    return {name: f"{name.rpartition('.')[0]}.log_odds".lstrip(".") for name in names}


def _in_transforms(plan: plans.Plan, keys: tuple[str, ...]) -> list[str]:
    found = _objects(plan, transforms.AffineTransform | transforms.PowerTransform)
    names = [number.name for part in found for number in plans.numbers(part)]
    return [name for name in names if name.endswith(keys)]


def _shift(law: Blueprint) -> str:
    """The name of the shift that `end` stands for, if there is one."""
    if law.plan.kind is not dist.TransformedDistribution or sum(law.bounded) != 1:
        return ""
    last: Any = dict(law.plan.parts)["transforms"]
    while isinstance(last, plans.Container) or last.kind is transforms.ComposeTransform:
        last = last.parts[-1][1]
    return dict(last.parts)["loc"].name if last.kind is transforms.AffineTransform else ""


def _end(law: Blueprint) -> Numeric:
    return law.ends()[law.bounded[1]]


def _setting_an_end(law: Blueprint, fixed: list[str]) -> list[str]:
    """Name the parameters that set an end of the support, which `fit` holds fixed.

    The maximum in such a parameter would lie at an extreme row, and have no standard error.

    An end that moves with several parameters at once, as the generalised Pareto's upper one does,
    holds none of them.
    """
    start = {name: p.value for name, p in parameters(law).items()}
    ends, movers = law.ends(), (set[str](), set[str]())
    for name in (name for name in start if name not in fixed):
        step = _STEP * np.where(start[name] == 0, 1, start[name])
        moved = with_parameters(law, start | {name: start[name] - step}).ends()
        for side, before, after in zip(movers, ends, moved, strict=True):
            if not np.allclose(before, after, 1e-12, 1e-6 * abs(step).max()):
                side.add(name)
    found = {*_in_transforms(law.plan, ("loc", "scale", "exponent"))} & (movers[0] | movers[1])
    for side in movers * 2:
        found |= side if len(side - found) == 1 else set()
    return sorted(found)


def _redundant(law: Blueprint, fixed: list[str]) -> list[str]:
    """Name the parameters of transforms that are not identified.

    Such a parameter's score, on a grid of points, is a linear combination of earlier scores.
    """
    if law.plan.kind is not dist.TransformedDistribution:
        return []
    known, rng = parameters(law), np.random.default_rng(0)
    candidates = _in_transforms(law.plan, ("loc", "scale", "exponent"))
    # NumPyro writes an inverse gamma law as a gamma law to this power.
    found = [n for n in candidates if n.endswith("exponent") and np.all(law.values[n] == -1)]
    free = [name for name in known if name not in fixed + found]

    def generic(parameter: Parameter) -> jax.Array:
        ends = jnp.asarray(bounds(parameter.constraint))
        return point_between((ends[0], ends[1]), jnp.asarray(rng.uniform(0.2, 0.6)))

    # The user's values may be a special case, or of very different sizes.
    point = {
        n: p.value + 0 if n not in free else 0 * p.value + generic(p) for n, p in known.items()
    }
    example = with_parameters(law, point).build()
    grid = jnp.linspace(-1.5, 1.5, 24).reshape(-1, *[1] * len(example.batch_shape))
    x = point_between(support_ends(example.base_dist), grid)
    x = transforms.ComposeTransform(example.transforms)(x)

    def score(name: str) -> np.ndarray:
        sides = (point | {name: point[name] + step} for step in (_STEP, -_STEP))
        up, down = (with_parameters(law, side).build().log_prob(x) for side in sides)
        return np.ravel(up - down) / (2 * _STEP)

    scores = np.zeros((np.size(example.log_prob(x)), 0))
    for name in free:
        if not np.isfinite(column := score(name)).all():
            break
        rest = column - scores @ np.linalg.lstsq(scores, column)[0]
        if name in candidates and np.linalg.norm(rest) < 1e-5 * (1 + np.linalg.norm(column)):
            found.append(name)
        else:
            scores = np.column_stack([scores, column])
    return found
