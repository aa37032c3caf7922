"""A NumPyro distribution as a radial law."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from igjax._parameters import Parameter, is_traced
from igjax.generators._radials import Bulk, Composite
from igjax.special._elementary import log
from igjax.special._logspace import HUGE


class NumPyroRadial(Composite):
    """Holds the distribution taken apart, so that each leaf has the batch shape and no more."""

    parts: list[list[Any]]
    values: dict[str, Any]
    bulk: Bulk
    tree: Any = eqx.field(static=True)
    events: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    kind: Any = eqx.field(static=True)
    bounded: tuple[bool, bool] = eqx.field(static=True)

    @classmethod
    def of(cls, law: Distribution, bounded: tuple[bool, bool] | None = None) -> Self:
        _check(law)
        leaves, tree = jax.tree.flatten(law)
        events = tuple(np.shape(leaf)[len(law.batch_shape) :] for leaf in leaves)
        parts = [
            [leaf[(..., *i)] for i in np.ndindex(event)] if event else [leaf]
            for leaf, event in zip(leaves, events, strict=True)
        ]
        low, high = _support(law)
        bounded = bounded or (is_traced(low) or bool(np.any(np.asarray(low) > 0)), high is not None)
        return cls(parts, free_arguments(law), _survey(law), tree, events, type(law), bounded)

    def __repr__(self) -> str:
        listed = (f"{n}={np.array2string(np.asarray(v))}" for n, v in self.values.items())
        return f"{self.kind.__name__}({'...' if is_traced(self) else ', '.join(listed)})"

    def _law(self) -> Distribution:
        def whole(parts: list[Any], event: tuple[int, ...]) -> Any:
            return jnp.stack(parts, -1).reshape(*np.shape(parts[0]), *event) if event else parts[0]

        return jax.tree.unflatten(self.tree, list(map(whole, self.parts, self.events)))

    def _parameters(self) -> dict[str, Parameter]:
        ranges = self.kind.arg_constraints
        return {name: Parameter(value, ranges[name]) for name, value in self.values.items()}

    def _replace(self, values: dict[str, Any]) -> Self:
        if not self.values:
            return self
        return self.of(self.kind(**{name: values[name] for name in self.values}), self.bounded)

    def _log_density(self, z: Array) -> Array:
        return _log_density(self, z)

    def _evaluate(self, z: Array) -> Array:
        representable = abs(z) < -math.log(jnp.finfo(z.dtype).tiny)
        r = jnp.exp(jnp.where(representable, z, self.bulk.centre))
        with jax.numpy_rank_promotion("allow"):
            value = self._law().log_prob(r).astype(z.dtype) + z
        return jnp.where(representable & (value < jnp.inf), value, -jnp.inf)

    def _ends(self) -> tuple[Any, Any]:
        def log_end(end: Any) -> Array:
            end = end + jnp.zeros_like(self.bulk.centre)
            return jnp.where(end > 0, log(jnp.where(end > 0, end, 1)), -HUGE)

        pairs = zip(_support(self._law()), self.bounded, strict=True)
        low, high = (log_end(end) if bounded else None for end, bounded in pairs)
        return low, high

    def _edge_power(self) -> float:
        return 0.0 if any(self.bounded) else math.inf

    def _bulk(self) -> Bulk:
        return self.bulk

    def _log_draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        # One draw at a time, since the batch shape that NumPyro stores no longer fits the leaves.
        def draw(key: Array, radial: NumPyroRadial) -> Array:
            return radial._law().sample(key).ravel()[0]

        flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), self)
        draws = jax.vmap(draw)(jax.random.split(key, math.prod(shape)), flat)
        return log(draws.astype(self.bulk.centre.dtype)).reshape(shape)


@jax.custom_jvp
def _log_density(radial: NumPyroRadial, z: Array) -> Array:
    return radial._evaluate(z)


@_log_density.defjvp
def _(primals: tuple[NumPyroRadial, Array], tangents: Any) -> tuple[Array, Array]:
    # Where r² is out of range a second derivative is NaN, so the slopes are taken short of that.
    radial, z = primals
    limit = -0.49 * math.log(jnp.finfo(z.dtype).tiny)
    near = jnp.where(abs(z) < limit, z, jnp.sign(z) * limit)
    return _log_density(*primals), jax.jvp(NumPyroRadial._evaluate, (radial, near), tangents)[1]


def _support(law: Distribution) -> tuple[Any, Any]:
    return getattr(law.support, "lower_bound", -np.inf), getattr(law.support, "upper_bound", None)


def _check(law: Any) -> None:
    name, low = type(law).__name__, _support(law)[0]
    if law.event_shape or law.support.is_discrete:
        raise ValueError(
            f"A radial law must be continuous and scalar, and {name} is not. "
            "Use one such as numpyro.distributions.LogNormal(0.0, 1.0)."
        )
    if not is_traced(low) and np.any(np.asarray(low) < 0):
        raise ValueError(
            f"A radial law must be positive, and {name} has mass at or below 0: its support is "
            f"{law.support}. Use one such as numpyro.distributions.LogNormal(0.0, 1.0)."
        )


def free_arguments(law: Distribution) -> dict[str, Any]:
    """The parameters, if they have fixed ranges and are all that it takes to build the law."""
    ranges = type(law).arg_constraints
    if not isinstance(ranges, dict) or any(map(constraints.is_dependent, ranges.values())):
        return {}
    try:
        values = {name: getattr(law, name) for name in ranges}
        rebuilt = [type(law)(**values, validate_args=flag) for flag in (None, False, True)]
    except (AttributeError, TypeError):
        return {}
    return values if jax.tree.structure(law) in map(jax.tree.structure, rebuilt) else {}


@jax.jit
def _survey(law: Distribution) -> Bulk:
    """The bulk, from a fixed set of draws. It only places the nodes of the integrals."""
    law = lax.stop_gradient(law)
    with jax.numpy_rank_promotion("allow"):
        draws = law.sample(jax.random.key(0), (256,))
        z = jnp.log(jnp.clip(draws, jnp.finfo(draws.dtype).tiny, jnp.finfo(draws.dtype).max))
        slope = jax.grad(lambda z: law.log_prob(jnp.exp(z)).sum())
        curvature = abs(jax.jvp(slope, (z,), (jnp.ones_like(z),))[1])
    spread = z.std(0)
    sharpness = jnp.fmax(1 / spread**2, jnp.nanquantile(curvature, 0.7, axis=0))
    margin = jnp.minimum(2 * spread, 10)
    return Bulk(z.min(0) - margin, jnp.median(z, 0), z.max(0) + margin, sharpness)
