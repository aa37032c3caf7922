"""The likelihood of rows on the data's scale."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from igjax.copulas._distribution import any_column, nan_unless
from igjax.models._boxes import Route, log_mass
from igjax.models._cells import Cells, Kind
from igjax.special._logspace import Tails
from igjax.special._shards import with_any_sharding

if TYPE_CHECKING:
    from igjax.models._joint import Joint


@with_any_sharding
@jax.jit(static_argnums=3)
def log_likelihood(joint: "Joint", x: Array, kinds: Array, route: Route) -> Array:
    """Of rows whose cells are of the given kinds."""
    joint, x, valid = joint._prepare(x, kinds.shape)
    kinds = jnp.broadcast_to(kinds, x.shape)
    valid &= ~any_column(jnp.isnan(x) & (kinds != Kind.ABSENT))
    inside, log_density, before, through, excess = joint._read(jnp.where(jnp.isnan(x), -jnp.inf, x))
    outside = ~inside & ((kinds == Kind.EXACT) | (kinds == Kind.BETWEEN))
    before, through = (Tails.of(0.5).where(outside, end) for end in (before, through))
    value = log_mass(joint.copula, Cells.of(before, through, kinds), route)
    value += jnp.where(kinds == Kind.EXACT, log_density, 0).sum(-1)
    if not route.is_exact:
        # A cell in a tail that was raised has its own probability, less the raised one's.
        far_side = jnp.where(excess > 0, Kind.ABOVE, Kind.BELOW)
        value -= jnp.where((kinds == Kind.BETWEEN) | (kinds == far_side), abs(excess), 0).sum(-1)
    return nan_unless(valid, jnp.where(any_column(outside), -jnp.inf, value))
