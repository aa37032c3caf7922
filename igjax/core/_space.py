"""The parameters of a model, and the unconstrained vector that stands for them.

The optimiser moves a vector x with no bounds. A parameter θ is recovered from its coordinate as

    θ = lower + eˣ                            with a lower bound only,
    θ = upper − e⁻ˣ                           with an upper bound only,
    θ = lower + (upper − lower) / (1 + e⁻ˣ)   with both,

and as x times a unit with neither. A correlation matrix is mapped by its partial correlations.

On the host, x may have a first axis that runs over a batch of problems. The free parameters and the
units then have it too.
"""

import dataclasses
import functools
import graphlib
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.constraints import Constraint

from igjax._jax import ArrayT, Numeric, PyTree
from igjax.core._correlation import from_partials, through_partials, to_partials
from igjax.core._parameters import Parameter, bounds, includes_bounds

_MANY_SLOTS = 8
T = TypeVar("T")

Floors = Mapping[str, tuple[str, ...]]
"""Maps a parameter to those that it must be at least as large as, as in a nested copula."""


@dataclasses.dataclass(frozen=True)
class Slot:
    """The description of one named parameter, scalar or array, and its map to and from x."""

    name: str
    shape: tuple[int, ...]
    free: bool
    ends: tuple[float, float]
    closed: tuple[bool, bool]
    floors: tuple[str, ...] = ()
    """The largest of these parameters takes the place of the lower end of the range."""
    caps: tuple[str, ...] = ()
    """The smallest of these fixed parameters takes the place of the upper end."""
    correlation: bool = False
    """Whether it is a correlation matrix. The maps then give its partial correlations."""
    has_unit: bool = False
    labels: tuple[str, ...] = ()
    """The names of the elements, if the parameter is a labelled vector."""
    partner: str = ""
    """This parameter is taken off the upper end of the range."""

    @classmethod
    def of(
        cls,
        name: str,
        value: ArrayLike,
        free: bool,
        constraint: Constraint,
        floors: tuple[str, ...] = (),
        caps: tuple[str, ...] = (),
    ) -> "Slot":
        if constraint is constraints.corr_matrix:
            return cls(name, np.shape(value), free, (-1, 1), (False, False), correlation=True)
        low, high = includes_bounds(constraint)
        closed = low or bool(floors), high or bool(caps)
        return cls(name, np.shape(value), free, bounds(constraint), closed, floors, caps)

    @property
    def bounded(self) -> bool:
        return any(math.isfinite(end) for end in self.ends)

    @property
    def has_moving_ends(self) -> bool:
        return bool(self.floors or self.caps or self.partner)

    @property
    def needs(self) -> tuple[str, ...]:
        """The parameters that may be free, and that its range depends on."""
        return self.floors + (self.partner,) * bool(self.partner)

    @property
    def scaled(self) -> bool:
        """Whether a change of 1 in x is known to be neither huge nor negligible."""
        return self.bounded or self.has_unit

    @property
    def indices(self) -> list[tuple[int, ...]]:
        """The indices of the elements that have a coordinate in x."""
        return [i for i in np.ndindex(self.shape) if not self.correlation or i[0] < i[1]]

    @property
    def size(self) -> int:
        """The number of those elements."""
        return math.comb(self.shape[0], 2) if self.correlation else math.prod(self.shape)

    def pack(self, value: np.ndarray) -> np.ndarray:
        if self.correlation:
            return value[(..., *np.triu_indices(self.shape[0], 1))]
        return value.reshape(*value.shape[: value.ndim - len(self.shape)], self.size)

    def unpack(self, vector: ArrayT, diagonal: float) -> ArrayT:
        if not self.correlation:
            return vector.reshape(vector.shape[:-1] + self.shape)
        xp, places = jnp if isinstance(vector, jax.Array) else np, _places(self.shape[0])
        return xp.where(np.eye(len(places)) == 1, diagonal, vector[..., places])

    def describe_end(self, upper: bool) -> str:
        if upper and self.partner:
            return f"{self.ends[1]:g} − {self.partner}"
        others = self.caps if upper else self.floors
        if len(others) > 1:
            return f"{'min' if upper else 'max'}({', '.join(others)})"
        return others[0] if others else f"{self.ends[upper]:g}"

    def range_among(
        self, others: Mapping[str, ArrayLike] | None, xp: ModuleType = np
    ) -> tuple[Any, Any]:
        """Return the ends of the range, with None for an infinite one.

        If `others` gives the values of the other parameters, `floors` and `caps` apply.
        """
        lower, upper = (end if math.isfinite(end) else None for end in self.ends)
        if others and self.floors:
            lower = xp.max(xp.array([xp.max(others[name]) for name in self.floors]))
        if others and self.caps:
            upper = xp.min(xp.array([xp.min(others[name]) for name in self.caps]))
        if others and self.partner:
            upper = self.ends[1] - xp.asarray(others[self.partner])
        return lower, upper

    def natural(self, x: Any, others: Mapping[str, ArrayLike] | None = None) -> Any:
        """Map x to the parameter. The map increases, and reaches the ends exactly at x = ±∞."""
        xp = jnp if isinstance(x, jax.Array) else np
        lower, upper = self.range_among(others, xp)
        if lower is not None and upper is not None:
            value = lower + (upper - lower) * xp.exp(-xp.logaddexp(0, -x))
            return xp.where((value > upper) | (x == np.inf), upper, value)
        if lower is not None:
            return lower + xp.exp(x)
        return x if upper is None else upper - xp.exp(-x)

    def unconstrained(
        self, value: np.ndarray, others: Mapping[str, ArrayLike] | None = None, inside: float = 0.01
    ) -> np.ndarray:
        """Map the parameter to x. This is the inverse of `natural`."""
        if not self.bounded:
            return value
        # The optimiser could never leave an end of the range, so a start there moves just inside.
        lower, upper = self.range_among(others)
        gaps = (1 if lower is None else value - lower, 1 if upper is None else upper - value)
        logs = [np.log(np.where(gap <= 0, inside, gap)) for gap in gaps]
        return logs[0] - logs[1]

    def slopes(self, value: Any, others: Mapping[str, ArrayLike] | None = None) -> tuple[Any, Any]:
        """Differentiate `natural` in x and in the lower end, where the parameter is `value`."""
        lower, upper = self.range_among(others)
        if lower is None or upper is None:
            return (1 if upper is None else upper - value) if lower is None else value - lower, 1
        share = (upper - value) / (upper - lower) if upper > lower else 0
        return (value - lower) * share, share


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The parameters of a model: the free ones map to x, and the rest keep their `values`."""

    values: list[np.ndarray]
    slots: tuple[Slot, ...] = dataclasses.field(metadata={"static": True})
    tree: PyTreeDef | None = dataclasses.field(metadata={"static": True})
    units: dict[str, Any] = dataclasses.field(default_factory=dict)
    """For an unbounded parameter, the change in it that a change of 1 in x stands for."""

    @classmethod
    def of(
        cls, parameters: dict[str, Parameter], floors: Floors, fixed: Collection[str]
    ) -> "Space":
        """Build the space of named parameters, in which every x respects the order in `floors`."""
        beneath: dict[str, set[str]] = {}
        for name in graphlib.TopologicalSorter(floors).static_order():
            beneath[name] = {n for f in floors.get(name, ()) for n in (f, *beneath[f])}
        slots: list[Slot] = []
        for name, (value, constraint) in parameters.items():
            caps = tuple(n for n in fixed if name in beneath.get(n, ()))
            slot = Slot.of(name, value, name not in fixed, constraint, floors.get(name, ()), caps)
            # Of two whose sum is bounded, the first keeps its whole range if both are free.
            partner = getattr(constraint, "partner", "")
            if slot.free and (partner in fixed or any(partner == s.name for s in slots)):
                slot = dataclasses.replace(slot, partner=partner)
            slots.append(slot)
        return cls([value for value, _ in parameters.values()], tuple(slots), None)

    @property
    def coordinates(self) -> list[tuple[str, Slot]]:
        """The name and slot of each element of the vector."""
        return _coordinates(self.slots)

    def vector(self, replaced: dict[str, ArrayLike], inside: float = 0.01) -> np.ndarray:
        """Compute the x that stands for `values`, after replacing some of them by name.

        A value on an end of its range is moved `inside` it.
        """
        values = self._by_name(self.values) | replaced
        parts = [np.zeros(0)]
        for slot in (slot for slot in self.slots if slot.free):
            value = values[slot.name] * np.ones(slot.shape) / self._unit(slot)
            value = slot.pack(to_partials(value) if slot.correlation else value)
            parts.append(slot.unconstrained(value, values, inside))
        batch = max((part.shape[:-1] for part in parts), key=len)
        return np.concatenate([part + np.zeros((*batch, 1)) for part in parts], -1)

    def take(self, which: Any) -> "Space":
        """Keep the units of some problems of a batch, or of one."""
        units = {name: unit[which] if np.ndim(unit) else unit for name, unit in self.units.items()}
        return dataclasses.replace(self, units=units) if units else self

    def part(self, prefix: str, names: Iterable[str]) -> tuple["Space", np.ndarray]:
        """Give the space of one pair inside a model, and the places of its coordinates in x."""
        found = {name: self._slots_by_name[prefix + name] for name in names}
        slots = tuple(dataclasses.replace(slot, name=name) for name, (slot, *_) in found.items())
        own = Space([value for _, value, _ in found.values()], slots, None)
        first = min((start for *_, start in found.values()), default=0)
        return own, first + np.arange(len(own.coordinates))

    @functools.cached_property
    def _slots_by_name(self) -> dict[str, tuple[Slot, np.ndarray, int]]:
        starts = np.cumsum([0, *(slot.size * slot.free for slot in self.slots)])[:-1]
        return self._by_name(list(zip(self.slots, self.values, starts, strict=True)))

    def split(self, vector: ArrayT, fixed: list[Any], diagonal: float = 0) -> list[Any]:
        """Make one array a slot, from its part of `vector` if it is free and else from `fixed`."""
        stops: list[int] = list(itertools.accumulate(slot.size for slot in self.slots if slot.free))
        parts: Iterator[Any] = (vector[..., i:j] for i, j in itertools.pairwise([0, *stops]))
        if isinstance(vector, jax.Array):  # The derivative of slices would be a sum of them all.
            parts = iter(jnp.split(vector, stops[:-1], -1))
        pairs = zip(self.slots, fixed, strict=True)
        return [slot.unpack(next(parts), diagonal) if slot.free else own for slot, own in pairs]

    def with_units(self, units: Mapping[str, Any]) -> "Space":
        """Set the units of the unbounded parameters. The bounded ones need none."""
        needed = {
            s.name: on_host(units[s.name]) for s in self.slots if s.name in units and not s.bounded
        }
        slots = tuple(dataclasses.replace(s, has_unit=s.name in needed) for s in self.slots)
        return dataclasses.replace(self, slots=slots, units=needed)

    def holding(self, names: Collection[str], x: np.ndarray) -> "Space":
        """Fix the named parameters too, at the values that `x` gives them."""
        slots = tuple(
            dataclasses.replace(s, free=s.free and s.name not in names) for s in self.slots
        )
        return dataclasses.replace(
            self, slots=slots, values=list(map(np.asarray, self._natural(x)))
        )

    def params(self, x: ArrayT) -> PyTree:
        """Map x to all the parameters, in the form that the model takes them."""
        return self.unflatten(self._natural(x))

    def free_values(self, x: Any) -> Any:
        """Map x to a vector of the free parameters, with one element for each coordinate."""
        pairs = zip(self.slots, self._natural(x), strict=True)
        xp = jnp if isinstance(x, jax.Array) else np
        return xp.concatenate([x[..., :0], *(slot.pack(v) for slot, v in pairs if slot.free)], -1)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Compute the Jacobian of `free_values` at x, for the delta method."""
        if x.ndim > 1 and self._is_ordered():
            return np.array([self.take(k).jacobian(own) for k, own in enumerate(x)])
        values, known = self.free_values(x), self._by_name(self._natural(x))
        owners = np.array([slot.name for _, slot in self.coordinates])
        matrix = np.zeros((*x.shape, x.shape[-1]))
        for slot in (self.slots[i] for i in self._sequence()):
            own = owners == slot.name
            if slot.correlation and slot.free and slot.size > 1:
                block = slice(own.argmax(), own.argmax() + slot.size)
                matrix[..., block, block] = _correlation_jacobian(slot, x[..., own])
                continue
            for i in np.flatnonzero(own):
                matrix[..., i, i], share = slot.slopes(values[..., i], known)
                matrix[..., i, i] *= self.units.get(slot.name, 1)
                if slot.floors:
                    floor = max(slot.floors, key=lambda name: np.max(known[name]))
                    matrix[i] += share * matrix[owners == floor].sum(0)
                if slot.partner:
                    matrix[i] -= (1 - share) * matrix[owners == slot.partner].sum(0)
        return matrix

    def pull_back(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Compute `gradient @ jacobian(x)`, without the matrix for a correlation's part."""
        free = [slot for slot in self.slots if slot.free]
        if any(slot.has_moving_ends or slot.has_unit for slot in free):
            return gradient @ self.jacobian(x)
        parts, ends = [], np.cumsum([slot.size for slot in free])
        for slot, own in ((s, slice(e - s.size, e)) for s, e in zip(free, ends, strict=True)):
            values = slot.natural(x[own])
            slopes = gradient[own]
            if slot.correlation:
                by_partial = through_partials(slot.unpack(values, 0), slot.unpack(slopes, 0))
                parts.append(slot.pack(by_partial.T))
            else:
                parts.append(slopes * [slot.slopes(value)[0] for value in values])
        return np.concatenate(parts)

    def unflatten(self, leaves: list[Any]) -> PyTree:
        # Named parameters keep the order of the constructor, which a pytree would sort away.
        return self._by_name(leaves) if self.tree is None else jax.tree.unflatten(self.tree, leaves)

    def _by_name(self, leaves: list[T]) -> dict[str, T]:
        return {slot.name: leaf for slot, leaf in zip(self.slots, leaves, strict=True)}

    def _sequence(self) -> list[int]:
        """Order the slots so that each comes after those that it needs."""
        if not self._is_ordered():
            return list(range(len(self.slots)))
        index = {slot.name: i for i, slot in enumerate(self.slots)}
        needs = {i: [index[name] for name in slot.needs] for i, slot in enumerate(self.slots)}
        return list(graphlib.TopologicalSorter(needs).static_order())

    def _is_ordered(self) -> bool:
        return any(slot.needs for slot in self.slots)

    def _unit(self, slot: Slot) -> Any:
        unit = self.units.get(slot.name, 1)
        return unit[(..., *[None] * len(slot.shape))] if getattr(unit, "ndim", 0) else unit

    def _natural(self, x: ArrayT) -> list[Any]:
        if x.ndim > 1 and self._is_ordered():
            each = zip(*(self.take(k)._natural(own) for k, own in enumerate(x)), strict=True)
            return [np.array(v) if s.free else v[0] for s, v in zip(self.slots, each, strict=True)]
        together = isinstance(x, jax.Array) and len(self.slots) >= _MANY_SLOTS
        together = together and not any(slot.has_moving_ends for slot in self.slots)
        leaves = self.split(self._by_range(x) if together else x, self.values)
        known = self._by_name(leaves)
        for i in self._sequence():
            if (slot := self.slots[i]).free:
                value = leaves[i] if together else slot.natural(leaves[i], known)
                value = value * self._unit(slot)
                xp = jnp if isinstance(value, jax.Array) else np
                leaves[i] = known[slot.name] = (
                    from_partials(value, xp) if slot.correlation else value
                )
        return leaves

    def _by_range(self, x: Any) -> Any:
        """Map all coordinates of one range at once. XLA would compile a loop for each."""
        found, free = x, [slot for slot in self.slots if slot.free]
        for ends, slot in {slot.ends: slot for slot in free}.items():
            own = np.repeat([other.ends == ends for other in free], [other.size for other in free])
            own = np.array(own, ndmin=x.ndim)
            found = jnp.where(own, slot.natural(jnp.where(own, x, 0)), found)
        return found


@functools.lru_cache(64)
def _coordinates(slots: tuple[Slot, ...]) -> list[tuple[str, Slot]]:
    def suffix(slot: Slot, index: tuple[int, ...]) -> str:
        return f"[{slot.labels[index[0]]}]" if slot.labels else str(list(index)) * bool(index)

    return [(s.name + suffix(s, index), s) for s in slots if s.free for index in s.indices]


@functools.lru_cache(8)
def _places(dim: int) -> np.ndarray:
    """Number the pairs of columns, in a symmetric matrix."""
    places = np.zeros((dim, dim), int)
    places[np.triu_indices(dim, 1)] = np.arange(math.comb(dim, 2))
    return places + places.T


def _correlation_jacobian(slot: Slot, x: np.ndarray) -> np.ndarray:
    # The complex-step derivative, f′(x) ≈ Im f(x + ih) / h, has no difference that could cancel.
    partials = (np.tanh((x + 1e-30j * way) / 2) for way in np.eye(x.shape[-1]))
    return 1e30 * np.stack([slot.pack(from_partials(slot.unpack(p, 0))).imag for p in partials], -1)


def on_host(leaf: Numeric) -> np.ndarray | float:
    """Convert to a float or NumPy array, which keeps its digits whatever JAX's precision."""
    return np.array(leaf) if np.ndim(leaf) else float(leaf)
