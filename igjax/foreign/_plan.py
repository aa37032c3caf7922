"""How to build a NumPyro distribution again from its numbers.

NumPyro's own pytree form will not do. Its leaves change order from one process to the next, it
drops attributes that a class does not declare, and it stores a batch shape that `vmap` outdates.
"""

import contextlib
import dataclasses
import inspect
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.util import lazy_property

from igjax._jax import Numeric, PyTree, is_traced
from igjax.core import Constructed, Values, as_numbers

# Constructor arguments that NumPyro keeps under another name.
_ATTRIBUTES = {"base_distribution": "base_dist", "transform": "inv"}
# NumPyro's transforms and mixtures take these only to report a support, which igjax finds itself.
_DECLARATIONS = ("domain", "support")
_EXPANDING = dist.TransformedDistribution, dist.ZeroInflatedProbs, dist.HurdleProbs
_TRANSFORM_RANGES = dict.fromkeys(("loc", "scale", "exponent"), constraints.real)


@dataclasses.dataclass(frozen=True)
class Number:
    """A step of a plan that reads one array, by a dotted name such as `base_dist.loc`."""

    name: str
    event_rank: int
    """How many of its axes come after the batch, such as one for a mixture's components."""
    constraint: constraints.Constraint | None = dataclasses.field(compare=False)

    def build(self, values: Values, validate: bool | None) -> Numeric:
        return values[self.name]


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """A step of a plan that holds a value which JAX does not trace."""

    value: Any

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Constant) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or bool(np.array_equal(self.value, other.value))

    def __hash__(self) -> int:
        return hash(type(self.value))

    def build(self, values: Values, validate: bool | None) -> Any:
        return self.value


@dataclasses.dataclass(frozen=True)
class Container:
    """A step of a plan that builds a list, or any other pytree, from its parts."""

    tree: PyTreeDef
    parts: tuple[tuple[str, "Plan"], ...]

    def build(self, values: Values, validate: bool | None) -> PyTree:
        return jax.tree.unflatten(self.tree, [p.build(values, validate) for _, p in self.parts])


@dataclasses.dataclass(frozen=True)
class Object:
    """A step of a plan that builds a distribution or a transform from its parts."""

    kind: type
    parts: tuple[tuple[str, "Plan"], ...]
    by_constructor: bool
    """Whether the parts are the constructor's arguments. Otherwise they are the attributes."""

    def build(self, values: Values, validate: bool | None) -> Any:
        parts = {name: part.build(values, validate) for name, part in self.parts}
        if self.by_constructor:
            return construct(self.kind, parts, validate)
        built: Distribution | transforms.Transform = object.__new__(self.kind)
        vars(built).update(parts)
        if isinstance(built, Distribution):
            shape = batch_shape(self, values)
            vars(built).update(_batch_shape=shape, _event_shape=(), _validate_args=False)
        return built


Plan = Number | Constant | Container | Object


def walk(plan: Plan) -> Iterator[Plan]:
    """Yield the plan and everything in it, with each parent before its parts."""
    yield plan
    for _, part in getattr(plan, "parts", ()):
        yield from walk(part)


def numbers(plan: Plan) -> list[Number]:
    return [part for part in walk(plan) if isinstance(part, Number)]


def batch_shape(plan: Plan, values: Values) -> tuple[int, ...]:
    shapes = ((np.shape(values[n.name]), n.event_rank) for n in numbers(plan))
    return np.broadcast_shapes(*(shape[: len(shape) - rank] for shape, rank in shapes))


def users_classes(plan: Plan) -> list[type]:
    kinds = (part.kind for part in walk(plan) if isinstance(part, Object))
    return [kind for kind in kinds if _is_users(kind)]


def _is_users(kind: type) -> bool:
    return not kind.__module__.startswith(("numpyro.", "igjax."))


def take_apart(law: Distribution, whole_numbers: bool) -> tuple[Object, Values]:
    """Split a distribution into a plan for building it, and the numbers that the plan reads.

    With `whole_numbers`, an int in a user's class counts as a number and not as a constant.
    """
    reader = _Reader(len(law.batch_shape), whole_numbers)
    return (reader.expanded if _is_expanded(law) else reader.object)(law, "", 0), reader.values


class _Reader:
    """Makes a plan, and collects its values."""

    def __init__(self, batch_rank: int, whole_numbers: bool = True) -> None:
        self.whole_numbers = whole_numbers
        self.batch_rank, self.values = batch_rank, dict[str, Numeric]()

    def object(
        self,
        item: Distribution | transforms.Transform,
        name: str,
        depth: int,
        arguments: bool = True,
    ) -> Object:
        """Plan a distribution or transform. `depth` counts the mixture axes around it."""
        found = _arguments(item) if arguments else None
        ranges = _ranges(item)
        parts = []
        for key, value in (_attributes(item) if found is None else found).items():
            if isinstance(item, _EXPANDING) and _is_expanded(value):
                value = value.base_dist  # the constructor expands it again
            if type(value) is int and self.whole_numbers and _is_users(type(item)):
                value = float(value)
            label = f"{name}.{_ATTRIBUTES.get(key, key)}".lstrip(".")
            axes = depth + (key == "component_distribution")
            parts.append((key, self.part(value, label, axes, ranges.get(key))))
        # NumPyro's hurdle law holds a private copy of this class, which a file could not name.
        is_copy = _is_numpyros(item) and isinstance(item, dist.NegativeBinomial2)
        kind = dist.NegativeBinomial2 if is_copy else type(item)
        return Object(kind, tuple(parts), found is not None)

    def part(
        self, item: Any, name: str, depth: int, constraint: constraints.Constraint | None = None
    ) -> Plan:
        if _is_expanded(item):
            return self.expanded(item, name, depth)
        if _is_object(item):
            return self.object(item, name, depth)
        if _is_number(item, constraint):
            value = as_numbers(item, name)
            if not is_traced(value) and not np.ndim(value) and np.isinf(value):
                return Constant(float(value))  # an open end is not a parameter
            return self.number(value, name, depth, constraint)
        leaves, tree = jax.tree.flatten(item, is_leaf=_is_object)
        if jax.tree_util.treedef_is_leaf(tree):
            return Constant(item)
        parts = ((str(i), self.part(leaf, f"{name}.{i}", depth)) for i, leaf in enumerate(leaves))
        return Container(tree, tuple(parts))

    def number(self, value: Numeric, name: str, depth: int, constraint: Any) -> Number:
        known = constraint is not None and not constraints.is_dependent(constraint)
        rank = max(depth + (constraint.event_dim if known else 0), np.ndim(value) - self.batch_rank)
        shape = (1,) * (rank - np.ndim(value)) + np.shape(value)
        # NumPyro gives a shared parameter the rank of the others.
        if self.batch_rank and set(shape[: len(shape) - rank]) == {1}:
            shape = shape[len(shape) - rank :]
        if shape != np.shape(value):
            value = (value if isinstance(value, jax.Array) else np.asarray(value)).reshape(shape)
        self.values[name] = value
        return Number(name, rank, constraint)

    def expanded(self, law: dist.ExpandedDistribution, name: str, depth: int) -> Object:
        """Plan the law inside an expanded one, and broadcast its values to the batch shape."""
        plan = self.object(law.base_dist, name, depth)
        for number in numbers(plan):
            value = self.values[number.name]
            own = np.shape(value)[np.ndim(value) - number.event_rank + depth :]
            xp = jax.numpy if isinstance(value, jax.Array) else np
            self.values[number.name] = xp.broadcast_to(value, law.batch_shape + own)
        return plan


def _is_expanded(item: object) -> bool:
    return isinstance(item, dist.ExpandedDistribution)


def _is_object(item: object) -> bool:
    return isinstance(item, Distribution | transforms.Transform)


def _is_number(item: object, constraint: constraints.Constraint | None) -> bool:
    if isinstance(item, jax.core.Tracer) or (constraint is not None and item is not None):
        return True
    return isinstance(item, float) or (hasattr(item, "dtype") and item.dtype.kind == "f")


def _is_numpyros(item: object) -> bool:
    return type(item).__module__.startswith("numpyro.")


def _ranges(item: object) -> Mapping[str, constraints.Constraint]:
    if isinstance(item, Constructed):
        return {name: parameter.constraint for name, parameter in item._parameters().items()}
    if isinstance(item, Distribution):
        return item.arg_constraints
    return _TRANSFORM_RANGES if _is_numpyros(item) else {}


def construct(
    kind: type, arguments: Values, validate: bool | None
) -> Distribution | transforms.Transform:
    if "validate_args" in inspect.signature(kind).parameters:
        arguments = arguments | {"validate_args": validate}
    if kind is dist.MixtureGeneral:  # with a support given, each component is held to its own
        arguments = arguments | {"support": constraints.real}
    return kind(**arguments)


def _attributes(item: object) -> Values:
    def is_state(name: str, value: object) -> bool:
        cached = isinstance(getattr(type(item), name, None), lazy_property)
        bookkeeping = name in ("_batch_shape", "_event_shape", "_validate_args")
        derived = bookkeeping or isinstance(value, weakref.ref) or cached
        return name in _ranges(item) or not derived

    return {name: value for name, value in sorted(vars(item).items()) if is_state(name, value)}


def _arguments(item: object) -> Values | None:
    """Recover the constructor's arguments from the attributes, or return None if that fails."""
    if isinstance(item, Constructed) and item._parameters():
        return item._arguments()
    signature = inspect.signature(type(item).__init__).parameters.values()
    named = [p for p in signature if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named[1:] if p.name != "validate_args"]
    if len(named) < len(signature) and isinstance(item, Distribution):
        names += [name for name in _ranges(item) if name not in names]
    if _is_numpyros(item):
        names = [name for name in names if name not in _DECLARATIONS]
    found = {}
    for name in names:
        with contextlib.suppress(AttributeError, NotImplementedError):  # as `mean` can raise
            found[name] = getattr(
                item, _ATTRIBUTES.get(name, name) if name not in vars(item) else name
            )
    complete = len(found) == len(names)
    if _is_numpyros(item):
        return found if complete else None
    try:
        return found if _rebuilds(item, found, complete) else None
    except Exception:  # a user's constructor can fail in any way
        return None


def _rebuilds(item: object, arguments: Values, complete: bool) -> bool:
    """Whether a user's constructor gives the item back from these arguments, under `jit` too."""
    traced = {name: x for name, x in arguments.items() if _is_number(x, _ranges(item).get(name))}
    jax.eval_shape(lambda some: construct(type(item), arguments | some, False) and None, traced)
    with jax.ensure_compile_time_eval():
        other = construct(type(item), arguments, False)
    readers = [_Reader(len(getattr(item, "batch_shape", ()))) for _ in range(2)]
    plans = [r.object(x, "", 0, False) for r, x in zip(readers, (item, other), strict=True)]
    own, theirs = (reader.values for reader in readers)
    if is_traced((own, theirs)):
        return complete and all(getattr(other, name) is x for name, x in traced.items())
    same = own.keys() == theirs.keys() and all(np.allclose(own[n], theirs[n], 1e-6, 0) for n in own)
    return same and (complete or plans[0] == plans[1])
