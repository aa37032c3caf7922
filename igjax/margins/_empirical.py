"""A margin read off the data."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._parameters import as_numbers, is_traced
from igjax.margins._base import Margin
from igjax.special._logspace import Tails


class Empirical(Margin):
    """A continuous distribution whose cdf at each observation is its average rank over n + 1.

    The cdf is linear between observations. Beyond them each tail is exponential, with the mean
    excess of the outermost √n distinct values.

    Args:
        data: A vector of finite numbers, with at least two distinct values.
    """

    pytree_data_fields = ("_knots", "_counts")
    support = constraints.real
    _stacks = False

    def __init__(self, data: ArrayLike) -> None:
        values = as_numbers(data, "Empirical: data")
        if is_traced(values):
            raise ValueError("Empirical: the data are traced. Build the margin outside jax.jit.")
        values = np.asarray(values, float)
        if values.ndim != 1 or not np.isfinite(values).all() or len(np.unique(values)) < 2:
            raise ValueError(
                "Empirical needs one column of finite numbers that are not all equal; received "
                f"shape {values.shape}, with {np.sum(~np.isfinite(values))} NaN or infinite. "
                "Leave out missing cells."
            )
        self._knots, counts = np.unique(values, return_counts=True)
        self._counts = counts.astype(float)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def __repr__(self) -> str:
        return f"Empirical(<{np.shape(self._knots)[-1]} distinct values>)"

    def _event_rank(self, field: str) -> int:
        return 1

    def _arguments(self) -> dict[str, Any]:
        return {"data": np.repeat(self._knots, np.asarray(self._counts).astype(int))}

    def _replace(self, values: dict[str, Any]) -> Self:
        return self

    def _is_from(self, column: np.ndarray) -> bool:
        return np.array_equal(self._knots, np.unique(column[~np.isnan(column)]))

    def _resampled(self, column: np.ndarray) -> Self:
        """That column's quantiles at this margin's levels. One shape is compiled only once."""
        other = type(self)(column)
        own, theirs = self._levels().lower, other._levels().lower
        return self.tree_unflatten((), (self._counts, np.interp(own, theirs, other._knots)))

    def _levels(self) -> Tails:
        counts: Any = self._counts
        ranks, size = counts.cumsum() - (counts - 1) / 2, counts.sum() + 1
        return Tails(ranks / size, (size - ranks) / size)

    def _scales(self) -> tuple[Array, Array]:
        count, knots = int(len(self._knots) ** 0.5), self._knots
        return (knots[count] - knots[:count]).mean(), (knots[-count:] - knots[-count - 1]).mean()

    def _locate(self, x: Array) -> tuple[Tails, Array]:
        """The cdf and the log density."""
        knots, levels, (left, right) = self._knots, self._levels(), self._scales()
        i = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
        width = knots[i + 1] - knots[i]
        # Rounding to float32 can merge two observations.
        slope = (levels.lower[i + 1] - levels.lower[i]) / jnp.where(width > 0, width, 1)
        rise = slope * (x - knots[i])
        below, above = x < knots[0], x > knots[-1]
        log_low = jnp.log(levels.lower[0]) + jnp.where(below, x - knots[0], 0) / left
        log_high = jnp.log(levels.upper[-1]) - jnp.where(above, x - knots[-1], 0) / right
        low, high = Tails.from_log(log_low), Tails.from_hazard(-log_high)
        inner = levels.lower[i] + rise, levels.upper[i] - rise, jnp.log(slope)
        outer = (*low, log_low - jnp.log(left)), (*high, log_high - jnp.log(right))
        parts = zip(*outer, inner, strict=True)
        lower, upper, log_density = (jnp.select([below, above], [a, b], c) for a, b, c in parts)
        return Tails(lower, upper), log_density

    def _log_density(self, x: Array) -> Array:
        return self._locate(x)[1]

    def _tails(self, x: Array) -> Tails:
        return self._locate(x)[0]

    def _quantile(self, p: Tails) -> Array:
        levels, (left, right) = self._levels(), self._scales()
        below, above = p.lower / levels.lower[0], p.upper / levels.upper[-1]
        beyond = left * jnp.log(jnp.minimum(below, 1)) - right * jnp.log(jnp.minimum(above, 1))
        return jnp.interp(p.lower, levels.lower, self._knots) + beyond
