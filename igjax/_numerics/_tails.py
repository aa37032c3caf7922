"""Probabilities that are held with their complements, so that neither end is rounded."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from igjax._jax import to_rank
from igjax._numerics._elementary import expm1, log, log_probability
from igjax._numerics._infinity import FAR_BELOW, HUGE
from igjax._numerics._logspace import log1mexp


def least_tail(dtype: Any) -> float:
    """The smallest probability that can be divided by with no risk of overflow."""
    return float(jnp.finfo(dtype).tiny / jnp.finfo(dtype).eps)


class Tails(NamedTuple):
    """A probability with its complement, so that 1 − 1e-30 does not round to 1."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, p: Any) -> "Tails":
        return cls(p, 1 - p)

    @classmethod
    def from_hazard(cls, hazard: Array) -> "Tails":
        """Build the pair from the cumulative hazard, −log(1 − p)."""
        # abs turns −0 into 0.
        return cls(abs(expm1(-hazard)), jnp.exp(-hazard))

    @classmethod
    def from_log(cls, log_p: Array) -> "Tails":
        return cls.from_hazard(-log_p).flip()

    def logs(self) -> tuple[Array, Array]:
        """log p and log(1 − p), with finite stand-ins for −inf."""
        return _finite_log(*self, -HUGE), _finite_log(*self.flip(), FAR_BELOW)

    def log_hazard(self) -> Array:
        """log(−log p), with the stand-ins of `logs`."""
        one = self.upper == 0
        return jnp.where(one, FAR_BELOW, log(jnp.where(one, 1, -self.logs()[0])))

    def off_faces(self) -> "Tails":
        """Move a tail of exactly 0 up to eps², so that its log is finite. Derivatives are kept."""
        nudge = float(jnp.finfo(self.lower.dtype).eps) ** 2
        return Tails(*(p + jnp.where(p == 0, nudge, 0) for p in self))

    def above_underflow(self) -> "Tails":
        """Raise each tail to at least `least_tail`."""
        least = least_tail(self.lower.dtype)
        return Tails(*(jnp.where(p < least, least, p) for p in self))

    def up_to(self, high: "Tails") -> Array:
        """Compute `high` − `self`, in whichever tail avoids cancellation."""
        return jnp.where(self.lower < 0.5, high.lower - self.lower, self.upper - high.upper)

    def where(self, flags: ArrayLike, other: "Tails") -> "Tails":
        return Tails(*(jnp.where(flags, a, b) for a, b in zip(self, other, strict=True)))

    def flip(self) -> "Tails":
        return Tails(self.upper, self.lower)

    def column(self, index: int) -> "Tails":
        return Tails(self.lower[..., index], self.upper[..., index])

    def with_column(self, index: int, value: "Tails") -> "Tails":
        if self.lower.shape[-1] == 2:  # A scatter would break up the loop around it.
            return Tails(*(p[..., None] for p in value)).where(
                to_rank(np.arange(2) == index, self.lower.ndim), self
            )
        return Tails(*(a.at[..., index].set(b) for a, b in zip(self, value, strict=True)))

    def columns(self, indices: tuple[int, ...]) -> "Tails":
        run = slice(indices[0], indices[0] + len(indices))
        chosen = run if indices == tuple(range(run.start, run.stop)) else list(indices)
        return Tails(self.lower[..., chosen], self.upper[..., chosen])

    def columns_first(self) -> "Tails":
        """Move the last axis to the front, so that a CPU can vectorise along the rows."""
        return Tails(*(jnp.moveaxis(p, -1, 0) for p in self))

    def columns_last(self) -> "Tails":
        return Tails(*(jnp.moveaxis(p, 0, -1) for p in self))

    def flip_columns(self, which: tuple[bool, ...]) -> "Tails":
        mask = np.reshape(which, (1,) * (self.lower.ndim - 1) + (-1,))
        xp = np if all(isinstance(p, np.ndarray) for p in self) else jnp
        return Tails(xp.where(mask, *self.flip()), xp.where(mask, *self))


class LogTails(NamedTuple):
    """A substitute for `Tails`, for a probability that may be below the smallest float."""

    log_p: Array

    @classmethod
    def of(cls, log_p: Array) -> Any:
        """Clip log p so that p is strictly between 0 and 1."""
        tiny = float(jnp.finfo(log_p.dtype).tiny)
        return cls(jnp.where(log_p > -tiny, -tiny, jnp.where(log_p < -HUGE, -HUGE, log_p)))

    @property
    def lower(self) -> Array:
        return jnp.exp(self.log_p)

    @property
    def upper(self) -> Array:
        return -expm1(self.log_p)

    def logs(self) -> tuple[Array, Array]:
        return self.log_p, log1mexp(self.log_p)

    def log_hazard(self) -> Array:
        return log(-self.log_p)

    def off_faces(self) -> "LogTails":
        return self


def _finite_log(p: Array, complement: Array, at_zero: float) -> Array:
    return jnp.where(p == 0, at_zero, log_probability(jnp.where(p == 0, 1, p), complement))


def logit(p: Tails) -> Array:
    log_p, log_q = p.off_faces().logs()
    return log_p - log_q


def finite_logit(p: Tails) -> Any:
    """Take a tail that has underflowed for the least that can be held. It works in NumPy too."""
    xp, least = jnp if isinstance(p.lower, Array) else np, least_tail(p.lower.dtype)
    lower, upper = ((log if xp is jnp else np.log)(xp.where(x < least, least, x)) for x in p)
    return lower - upper


def logit_of_hazard(hazard: Array) -> Array:
    """Give the logit of p = exp(−hazard), with the same floor under 1 − p."""
    least, rest = least_tail(hazard.dtype), -expm1(-hazard)
    return -hazard - log(jnp.where(rest < least, least, rest))


def from_logit(odds: Any) -> Any:
    """Give the `Tails` of a logit. It works in NumPy too."""
    xp, high = jnp if isinstance(odds, Array) else np, odds >= 0
    ratio = xp.exp(xp.where(high, -odds, odds))
    large = 1 / (1 + ratio)
    return Tails(xp.where(high, large, ratio * large), xp.where(high, ratio * large, large))


def keep_faces(p: Tails, image: Tails) -> Tails:
    """Return `image`, except where `p` is exactly 0 or 1, which is kept."""
    on_face = (p.lower == 0) | (p.upper == 0)
    return jax.tree.map(lambda a, b: jnp.where(on_face, lax.stop_gradient(a), b), p, image)
