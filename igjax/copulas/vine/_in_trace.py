"""A vine's conditional density inside a trace, given only points.

The given columns may have no density of their own by which to divide. So the same law with
independent columns reads the margins, and the vine supplies the conditional density itself.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from igjax._sampling import add_logs, distance
from igjax.copulas import ConditionalLaw, Independence


class InTrace:
    def __init__(self, law: ConditionalLaw) -> None:
        self.law, self.twin = law, law._with_copula(Independence(law.model.dim))

    def _log_prob(self, value: Array) -> Array:
        law, given, rest = self.law, tuple(self.law.given), self.law._rest
        if law._rest_jumps and law.event_shape:
            return law._log_prob(value)
        (_, before, point, *_), valid = self.twin._evidence(value)
        vine: Any = law._copula
        found = vine._log_conditional(point, given, rest)
        if law._rest_jumps:
            start = point.with_column(rest[0], before.column(*rest))
            ends = [vine._rosenblatt(u, given, rest).column(0) for u in (start, point)]
            mass, width = distance(*ends), distance(before.column(*rest), point.column(*rest))
            ratio = jnp.where(mass > 0, mass, 1) / jnp.where(width > 0, width, 1)
            found = jnp.where(width > 0, jnp.where(mass > 0, jnp.log(ratio), -jnp.inf), found)
        return jnp.where(valid, add_logs(self.twin._log_prob(value), found), jnp.nan)
