"""Margins made of others: truncated, transformed and mixed.

They are put together inside a compiled function and never leave it, so they are not pytrees.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import logsumexp
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import ComposeTransform

from igjax._jax import Numeric
from igjax._numerics import HUGE, Tails, from_logit, log_between, softplus
from igjax.core import Values
from igjax.foreign import Ends, support_ends
from igjax.margins.base import Margin


class Composite(Margin):
    _stacks = False

    def __init__(self, law: Distribution, parts: Sequence[Margin]) -> None:
        self.law, self.parts = law, parts

    def _ends(self) -> Ends:
        return support_ends(self.law)


def _inside(margin: Margin, x: Array) -> tuple[Margin, Array, Array]:
    """Return the margin at the rank of x, flags for x in its support, and a safe copy of x."""
    margin = margin._ranked(x.ndim)
    low, high = margin._ends()
    between = (x > low) & (x < high)
    return margin, between, jnp.where(between, x, margin._harmless(x))


def density_anywhere(margin: Margin, x: Array) -> Array:
    """Compute the log density at any x, with −`HUGE` outside the support."""
    margin, between, safe = _inside(margin, x)
    at_ends = margin._at_ends(x)
    elsewhere = -HUGE if at_ends is None else at_ends
    return jnp.maximum(jnp.where(between, margin._log_density(safe), elsewhere), -HUGE)


def odds_anywhere(margin: Margin, x: Array) -> Array:
    """Compute the logit of the cdf at any x, with ±`HUGE` outside the support."""
    margin, between, safe = _inside(margin, x)
    beyond = jnp.where(x <= margin._ends()[0], -HUGE, HUGE)
    return jnp.clip(jnp.where(between, margin._odds(safe), beyond), -HUGE, HUGE)


def named(prefix: str, guess: Values) -> Values:
    return {f"{prefix}.{name}": value for name, value in guess.items()}


class Truncated(Composite):
    """A margin restricted to (a, b), with cdf (F(x) − F(a)) / (F(b) − F(a))."""

    def _odds_at_ends(self, like: Array) -> tuple[Array, Array]:
        shape = (1,) * (like.ndim - len(self.law.batch_shape)) + self.law.batch_shape
        ends = jnp.stack([end + jnp.zeros(shape, like.dtype) for end in self._ends()])
        low, high = odds_anywhere(self.parts[0], ends)
        return low, high

    def _log_density(self, x: Array) -> Array:
        return density_anywhere(self.parts[0], x) - log_between(*self._odds_at_ends(x))

    _log_density_at_end = _log_density

    def _odds(self, x: Array) -> Array:
        odds, (first, last) = odds_anywhere(self.parts[0], x), self._odds_at_ends(x)
        density, eps = density_anywhere(self.parts[0], x), float(jnp.finfo(x.dtype).eps)

        def log_mass(low: Array, high: Array, width: Numeric) -> Array:
            # Beside an end the difference cancels, and the density is as good as constant.
            narrow = high - low < eps**0.5
            apart = log_between(low, jnp.where(narrow, low + 1, high))
            return jnp.where(narrow, density + jnp.log(jnp.where(narrow, width, 1)), apart)

        low, high = self._ends()
        return log_mass(first, odds, x - low) - log_mass(odds, last, high - x)

    def _quantile(self, p: Tails) -> Array:
        first, last = self._odds_at_ends(p.lower)
        mass = jnp.exp(log_between(first, last))
        below, above = from_logit(first).lower, from_logit(last).upper
        inner = Tails(below + p.lower * mass, above + p.upper * mass)
        x = self.parts[0]._ranked(p.lower.ndim)._quantile(inner.above_underflow())
        return jnp.clip(x, *self._ends())

    def _guess(self, x: np.ndarray) -> Values:
        return named("base_dist", self.parts[0]._guess(x))


class Transformed(Composite):
    """The law of a monotone transform of another margin."""

    @property
    def _map(self) -> ComposeTransform:
        return ComposeTransform(self.law.transforms)

    def _harmless(self, x: Array) -> Array:
        return self._map(self.parts[0]._ranked(x.ndim)._harmless(x)).astype(x.dtype)

    def _log_density(self, x: Array) -> Array:
        y = self._map.inv(x).astype(x.dtype)
        return density_anywhere(self.parts[0], y) - self._map.log_abs_det_jacobian(y, x)

    def _log_density_at_end(self, x: Array) -> Array | None:
        # Mapping x back could miss the other margin's end by a rounding.
        base = self.parts[0]._ranked(x.ndim)
        y = jnp.where((x == self._ends()[0]) == (self._map.sign > 0), *base._ends()).astype(x.dtype)
        if (found := base._at_ends(y)) is None:
            return None
        plain = jax.lax.stop_gradient(self._map.log_abs_det_jacobian(y, x))
        closed = (found > -HUGE / 2) & jnp.isfinite(plain)
        y = jnp.where(closed, y, base._harmless(x))
        return jnp.where(closed, found - self._map.log_abs_det_jacobian(y, self._map(y)), -HUGE)

    def _odds(self, x: Array) -> Array:
        odds = odds_anywhere(self.parts[0], self._map.inv(x).astype(x.dtype))
        return jnp.where(self._map.sign > 0, odds, -odds)

    def _quantile(self, p: Tails) -> Array:
        base = self.parts[0]._ranked(p.lower.ndim)
        return self._map(base._quantile(p.where(self._map.sign > 0, p.flip())))

    def _guess(self, x: np.ndarray) -> Values:
        if self.law.batch_shape:
            return {}
        return named("base_dist", self.parts[0]._guess(np.asarray(self._map.inv(x))))


class Mixed(Composite):
    """A mixture. Its components are a list, or one margin batched along its last axis."""

    def _each(self, f: Callable[[Margin, Array], Array], x: Array) -> Array:
        if isinstance(self.law, dist.MixtureGeneral):
            return jnp.stack([f(part, x) for part in self.parts], -1)
        return f(self.parts[0], jnp.broadcast_to(x[..., None], (*x.shape, self.law.mixture_size)))

    def _log_mean(self, logs: Array) -> Array:
        weights = jax.nn.log_softmax(self.law.mixing_distribution.logits).astype(logs.dtype)
        return logsumexp(jnp.maximum(weights, -HUGE) + logs, -1)

    def _log_density(self, x: Array) -> Array:
        value = self._log_mean(self._each(density_anywhere, x))
        return jnp.where(value < -HUGE / 2, -jnp.inf, value)

    _log_density_at_end = _log_density

    def _odds(self, x: Array) -> Array:
        odds = self._each(odds_anywhere, x)
        return self._log_mean(-softplus(-odds)) - self._log_mean(-softplus(odds))

    def _guess(self, x: np.ndarray) -> Values:
        """Split the sorted data into equal groups, and match them to the components by location."""
        groups = np.array_split(np.sort(x), self.law.mixture_size)
        if self.law.batch_shape or any(len(np.unique(group)) < 2 for group in groups):
            return {}
        medians = jnp.array([np.median(group) for group in groups])
        heights = np.asarray(self._each(odds_anywhere, medians)).sum(0)
        groups = [groups[i] for i in np.argsort(np.argsort(-heights, kind="stable"))]
        if not isinstance(self.law, dist.MixtureGeneral):
            guesses = [self.parts[0]._guess(group) for group in groups]
            found = {name: np.array([guess[name] for guess in guesses]) for name in guesses[0]}
            return named("component_distribution", found)
        found = {}
        for i, (part, group) in enumerate(zip(self.parts, groups, strict=True)):
            if np.all(part._contains(group)):
                found |= named(f"component_distributions.{i}", part._guess(group))
        return found
