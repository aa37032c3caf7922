"""The parameters of a fit, and the unconstrained vector that the optimiser moves instead."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.constraints import Constraint

from igjax._parameters import bounds, includes_bounds


@dataclasses.dataclass(frozen=True)
class Slot:
    """One named parameter, scalar or array. Its maps take NumPy or JAX arrays."""

    name: str
    shape: tuple[int, ...]
    free: bool
    ends: tuple[float, float]
    closed: tuple[bool, bool]

    @classmethod
    def of(cls, name: str, value: Any, free: bool, constraint: Constraint) -> "Slot":
        return cls(name, np.shape(value), free, bounds(constraint), includes_bounds(constraint))

    @property
    def bounded(self) -> bool:
        return any(math.isfinite(end) for end in self.ends)

    def natural(self, x: Any) -> Any:
        """Increasing in x, and exactly on an end of the range at x = ±∞."""
        xp, (lower, upper) = jnp if isinstance(x, jax.Array) else np, self.ends
        if math.isfinite(lower) and math.isfinite(upper):
            return lower + (upper - lower) * xp.exp(-xp.logaddexp(0, -x))
        if math.isfinite(lower):
            return lower + xp.exp(x)
        return upper - xp.exp(-x) if math.isfinite(upper) else x

    def unconstrained(self, value: Any) -> Any:
        if not self.bounded:
            return value
        # The optimiser could never leave an end of the range, so a start there moves just inside.
        gaps = (value - self.ends[0], self.ends[1] - value)
        logs = [np.log(np.where(gap == 0, 0.01, np.where(np.isinf(gap), 1, gap))) for gap in gaps]
        return logs[0] - logs[1]

    def slope(self, value: float) -> float:
        """The derivative of `natural`, from its value."""
        gaps = [g for g in (value - self.ends[0], self.ends[1] - value) if math.isfinite(g)]
        return math.prod(gaps) / (sum(gaps) if len(gaps) == 2 else 1)


class Space(eqx.Module):
    """A pytree of parameters, some of them fixed at their `values`."""

    values: list[np.ndarray]
    slots: tuple[Slot, ...] = eqx.field(static=True)
    tree: Any = eqx.field(static=True)

    @property
    def coordinates(self) -> list[tuple[str, Slot]]:
        """The name and slot of each element of the vector."""
        return [
            (slot.name + (str(list(index)) if index else ""), slot)
            for slot in self.slots
            if slot.free
            for index in np.ndindex(slot.shape)
        ]

    def vector(self, replaced: dict[str, Any]) -> np.ndarray:
        """The vector for `values`, with some replaced by name."""
        parts = [
            slot.unconstrained(np.broadcast_to(replaced.get(slot.name, value), slot.shape)).ravel()
            for slot, value in zip(self.slots, self.values, strict=True)
            if slot.free
        ]
        return np.concatenate([np.zeros(0), *parts])

    def split(self, vector: Any, fixed: list[Any]) -> list[Any]:
        """One array per slot: its stretch of `vector` if it is free, or its entry of `fixed`."""
        leaves, start = [], 0
        for slot, value in zip(self.slots, fixed, strict=True):
            stop = start + slot.free * math.prod(slot.shape)
            leaves.append(vector[start:stop].reshape(slot.shape) if slot.free else value)
            start = stop
        return leaves

    def params(self, x: Any) -> Any:
        leaves = zip(self.slots, self.split(x, self.values), strict=True)
        return self.unflatten([slot.natural(leaf) if slot.free else leaf for slot, leaf in leaves])

    def unflatten(self, leaves: list[Any]) -> Any:
        # Named parameters keep the order of the constructor, which a pytree would sort away.
        if self.tree is None:
            return {slot.name: leaf for slot, leaf in zip(self.slots, leaves, strict=True)}
        return jax.tree.unflatten(self.tree, leaves)
