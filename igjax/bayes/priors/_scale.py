"""The map from a sampler's coordinate, which has no bounds, to a parameter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from igjax.bayes.priors._laws import log_gaps
from igjax.core import Rescaling

# A start on or beyond an end of its range moves this far inside, on the log scale.
_INSIDE = -4.0


class Point(NamedTuple):
    parameter: Array
    argument: Array
    """What the prior is the law of: the parameter, or the v of its `Rescaling`."""
    log_slope: Array
    """The log of the derivative of `argument` in the coordinate."""


class Scale(NamedTuple):
    """The map for some parameters, element by element. Any end may be infinite."""

    low: Any
    """With `high`, the support of the prior."""
    high: Any
    centre: Any
    """With `unit`, it brings the prior's own bulk to coordinates near 0."""
    unit: Any
    is_of_v: Any
    """Whether the prior is that of v, and not of the parameter."""
    rescaling: Rescaling | None = None

    def forward(self, z: Array) -> Point:
        v, log_slope = _between(*self._ends_of_v(), self.centre + self.unit * z)
        log_slope += jnp.log(self.unit)
        if self.rescaling is None:
            return Point(v, v, log_slope)
        shift, power = self.rescaling[2:]
        parameter, onward = _between(*self._ends_of_parameter(), shift + power * jnp.log(v))
        onward += jnp.log(power / v)
        argument = jnp.where(self.is_of_v, v, parameter)
        return Point(parameter, argument, log_slope + jnp.where(self.is_of_v, 0, onward))

    def coordinate(
        self, value: Array, is_argument: bool = False, outside: float = _INSIDE
    ) -> Array:
        """Invert `forward`, given the parameter or else the prior's argument."""
        v = value
        if self.rescaling is not None:
            shift, power = self.rescaling[2:]
            v = jnp.exp((_position(*self._ends_of_parameter(), value, outside) - shift) / power)
            v = jnp.where(self.is_of_v & is_argument, value, v)
        return (_position(*self._ends_of_v(), v, outside) - self.centre) / self.unit

    def _ends_of_v(self) -> tuple[Array, Array]:
        if self.rescaling is None:
            return self.low, self.high
        return jnp.where(self.is_of_v, self.low, 0), jnp.where(self.is_of_v, self.high, jnp.inf)

    def _ends_of_parameter(self) -> tuple[Array, Array]:
        assert self.rescaling is not None
        low, high = self.rescaling[:2]
        return (
            jnp.where(self.is_of_v | (low > self.low), low, self.low),
            jnp.where(self.is_of_v | (high < self.high), high, self.high),
        )


def _between(low: Any, high: Any, t: Array) -> tuple[Array, Array]:
    """Map t to a value between two ends, and give the log of the slope too.

    The value is 1 / (e⁻ᵗ + 1 / width) above the lower end. Unlike a logistic curve, that has a
    limit as the upper end moves off to infinity.
    """
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    log_gap = -jnp.logaddexp(-t, -_log_width(low, high))
    log_gap = jnp.where(has_low, log_gap, jnp.where(has_high, -t, 0))
    value = jnp.where(
        has_low, low + jnp.exp(log_gap), jnp.where(has_high, high - jnp.exp(log_gap), t)
    )
    return value, jnp.where(has_low, 2 * log_gap - t, log_gap)


def _position(low: Any, high: Any, value: Array, outside: float) -> Array:
    """Invert `_between`. Beyond an end, the log of the distance to it is taken to be `outside`."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    log_width = jnp.where(has_low & has_high, _log_width(low, high), 0)
    gaps = log_gaps(value, low, high)
    above, below = (jnp.where(jnp.isfinite(gap), gap, log_width + outside) for gap in gaps)
    return jnp.where(has_low | has_high, above - below + log_width, value)


def _log_width(low: Any, high: Any) -> Array:
    has_both = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(has_both, jnp.log(jnp.where(has_both, high - low, 1)), jnp.inf)
