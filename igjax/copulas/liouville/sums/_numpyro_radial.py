"""A NumPyro distribution as a radial law."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution

from igjax._jax import is_traced, with_rank_promotion, with_slope
from igjax._numerics import HUGE, log
from igjax._programs import Program
from igjax.copulas.liouville.sums._radial import Bulk, DerivedRadial
from igjax.core import Parameter
from igjax.foreign import Blueprint, Object, fitting, masked_log_prob, users_classes


class NumPyroRadial(DerivedRadial):
    """A radial law that wraps a NumPyro distribution.

    A parameter with event axes, such as mixture weights, is split into its elements in `parts`.
    Every leaf then has only the batch shape, and broadcasts against the points.
    """

    is_foreign: ClassVar = True
    parts: dict[str, list[Any]]
    bulk: Bulk
    plan: Object = eqx.field(static=True)
    events: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    """The shape that each value has beyond the batch."""
    bounded: tuple[bool, bool] = eqx.field(static=True)
    """Whether the support of log R is bounded below, and whether it is bounded above."""

    @classmethod
    def of(cls, law: Distribution) -> Self:
        blueprint = _checked(law)
        low = blueprint.typical().ends()[0]
        return cls._from(blueprint, (bool(np.any(np.asarray(low) > 0)), blueprint.bounded[1]))

    @classmethod
    def _from(cls, law: Blueprint, bounded: tuple[bool, bool]) -> Self:
        events = law.map(lambda value, rank: np.shape(value)[np.ndim(value) - rank :]).values
        parts = {
            name: [value[(..., *i)] for i in np.ndindex(events[name])] if events[name] else [value]
            for name, value in law.values.items()
        }
        return cls(parts, _survey(law), law.plan, tuple(sorted(events.items())), bounded)

    def __repr__(self) -> str:
        return repr(self._blueprint())

    def _blueprint(self) -> Blueprint:
        def whole(parts: list[Any], event: tuple[int, ...]) -> Any:
            xp = jnp if isinstance(parts[0], Array) else np
            return xp.stack(parts, -1).reshape(*np.shape(parts[0]), *event) if event else parts[0]

        values = {name: whole(self.parts[name], event) for name, event in self.events}
        return Blueprint(values, self.plan, (True, self.bounded[1]))

    def _parameters(self) -> dict[str, Parameter]:
        return fitting.parameters(self._blueprint())

    def _refresh(self) -> None:
        if users_classes(self.plan):
            self._blueprint().refresh()

    def _held(self) -> dict[str, str]:
        return fitting.held(self._blueprint())

    def _replace(self, values: dict[str, Any]) -> Self:
        return self._from(fitting.with_parameters(self._blueprint(), values), self.bounded)

    def _log_density(self, z: Array) -> Array:
        return _log_density(self, z)

    def _evaluate(self, z: Array) -> Array:
        representable = abs(z) < -math.log(jnp.finfo(z.dtype).tiny)
        r = jnp.exp(jnp.where(representable, z, self.bulk.centre))
        with with_rank_promotion():
            value = masked_log_prob(self._blueprint().build(), r).astype(z.dtype) + z
        return jnp.where(representable & (value < jnp.inf), value, -jnp.inf)

    def _ends(self) -> tuple[Array | None, Array | None]:
        def log_end(end: Array | float) -> Array:
            end = end + jnp.zeros_like(self.bulk.centre)
            return jnp.where(end > 0, log(jnp.where(end > 0, end, 1)), -HUGE)

        pairs = zip(self._blueprint().ends(), self.bounded, strict=True)
        low, high = (log_end(end) if bounded else None for end, bounded in pairs)
        return low, high

    def _edge_power(self) -> float:
        return 0.0 if any(self.bounded) else math.inf

    def _bulk(self) -> Bulk:
        return self.bulk

    def _log_draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        # Draws are made one at a time, since not every NumPyro law broadcasts its parameters
        # correctly.
        def draw(key: Array, radial: NumPyroRadial) -> Array:
            with with_rank_promotion():
                return radial._blueprint().build().sample(key).ravel()[0]

        flat = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), self)
        draws = jax.vmap(draw)(jax.random.split(key, math.prod(shape)), flat)
        return log(draws.astype(self.bulk.centre.dtype)).reshape(shape)


@jax.custom_jvp
def _log_density(radial: NumPyroRadial, z: Array) -> Array:
    return radial._evaluate(z)


@_log_density.defjvp
def _(
    primals: tuple[NumPyroRadial, Array], tangents: tuple[NumPyroRadial, Array]
) -> tuple[Array, Array]:
    # Where r² overflows or underflows, a second derivative is NaN. The derivatives are therefore
    # taken at the nearest z where it does not.
    radial, z = primals
    limit = -0.49 * math.log(jnp.finfo(z.dtype).tiny)
    near = jnp.where(abs(z) < limit, z, jnp.sign(z) * limit)
    return _log_density(*primals), jax.jvp(NumPyroRadial._evaluate, (radial, near), tangents)[1]


def _checked(law: Distribution) -> Blueprint:
    name = type(law).__name__
    if law.event_shape or law.support is None or law.support.is_discrete:
        raise ValueError(
            f"A radial law must be continuous and scalar, and {name} is not. "
            "Use one such as numpyro.distributions.LogNormal(0.0, 1.0)."
        )
    blueprint = Blueprint.of(law)
    low = blueprint.ends()[0]
    if not blueprint.bounded[0] or (not is_traced(low) and np.any(np.asarray(low) < 0)):
        raise ValueError(
            f"A radial law must be positive, and {name} has mass at or below 0. "
            "Use one such as numpyro.distributions.LogNormal(0.0, 1.0)."
        )
    return blueprint


@Program
def _survey(blueprint: Blueprint) -> Bulk:
    """Estimate the `Bulk` from a fixed set of draws. It only places the nodes of the integrals."""
    law = lax.stop_gradient(blueprint).build()
    with with_rank_promotion():
        draws = law.sample(jax.random.key(0), (256,))
        z = jnp.log(jnp.clip(draws, jnp.finfo(draws.dtype).tiny, jnp.finfo(draws.dtype).max))
        slope = jax.grad(lambda z: masked_log_prob(law, jnp.exp(z)).sum())
        curvature = abs(with_slope(slope)(z)[1])
    spread = z.std(0)
    sharpness = jnp.fmax(1 / spread**2, jnp.nanquantile(curvature, 0.7, axis=0))
    margin = jnp.minimum(2 * spread, 10)
    return Bulk(z.min(0) - margin, jnp.median(z, 0), z.max(0) + margin, sharpness)
