"""Sums of columns from a radial law: R × B, with B ~ Beta(a, b) and b = Σα − a.

With s = log R − z, the log of the sum has at z

    the density   E[e⁻ᵃˢ (1 − e⁻ˢ)ᵇ⁻¹; s > 0] / Beta(a, b),
    the survival  E[P(B > e⁻ˢ); s > 0],
    the cdf       E[P(B ≤ e⁻ˢ); s > 0] + P(s ≤ 0).

Each is an integral of R's density against a positive weight, so nothing cancels in either tail.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from igjax._numerics import HUGE, log, log1mexp, logaddexp, softplus
from igjax.copulas.liouville.sums._base import ColumnSums
from igjax.copulas.liouville.sums._radial import Bulk, DerivedRadial, Radial, Remainder
from igjax.special import beta_odds, log_beta


class RadialSums(ColumnSums):
    radial: Radial
    shape: Array
    """The sum of all the shapes."""

    def _others(self, a: Array) -> tuple[Array, Array]:
        """Return b = Σα − a and a mask of where it is 0. There, 1 is returned as a placeholder."""
        none = self.shape - a < 16 * jnp.finfo(a.dtype).eps * self.shape
        return jnp.where(none, 1, self.shape - a), none

    def _expect(
        self, a: Array, z: Array, log_weights: Callable[[Array, Array], tuple[Array, ...]]
    ) -> tuple[Array, ...]:
        return self.radial._expect(z, log_weights, self.shape + 0 * a, log(self.shape / a))

    def log_radial_density(self, a: Array, z: Array) -> Array:
        return self.radial._masked_log_density(z)

    def log_density(self, a: Array, z: Array) -> Array:
        if self.radial._has_closed_margins:
            return self.odds(a, z)[1]
        b, none = self._others(a)

        def weight(s: Array, log_gap: Array) -> tuple[Array]:
            return ((b - 1)[None] * log_gap - a[None] * s,)

        value = self._expect(a, z, weight)[0] - log_beta(a, b)
        value = jnp.where(value < -HUGE / 2, -jnp.inf, value)
        return jnp.where(none, self.log_radial_density(a, z), value)

    def odds(self, a: Array, z: Array) -> tuple[Array, Array]:
        b, none = self._others(a)
        log_norm = log_beta(a, b)

        def weights(s: Array, log_gap: Array) -> tuple[Array, Array, Array]:
            odds, log_front = beta_odds(a[None], b[None], -s, log_gap, log_norm[None])
            odds = jnp.where(none[None], -HUGE, odds)
            return -softplus(-odds), -softplus(odds), log_front - log_gap

        if self.radial._has_closed_margins:
            lower, upper, density = self.radial._margin_logs(a, b, none, z)
        else:
            lower, upper, density = self._expect(a, z, weights)
            lower = logaddexp(lower, self.radial._log_cdf(z, 0 * self.shape))
        density = jnp.where(none, self.log_radial_density(a, z), density)
        return lower - upper, density - logaddexp(lower, upper)

    def given(self, g: Array, log_s: Array) -> ColumnSums:
        return RadialSums(Remainder(self.radial, self.shape, g, log_s), self.shape - g)

    def centre(self, a: Array) -> Array:
        return self.radial._bulk().centre + log(a / self.shape)

    def end(self) -> Array | None:
        end = self.radial._ends()[1]
        return None if end is None else end + 0 * self.shape

    def radial_quantile(self, a: Array, odds: Array) -> Array:
        known = self.radial._log_quantile(odds)
        return self.quantile(a, odds) if known is None else known

    def log_edge_distance(self, z: Array) -> Array | None:
        low, high = self.radial._ends()
        gaps = [sign * (z - end) for sign, end in ((1, low), (-1, high)) if end is not None]
        return sum(log1mexp(-jnp.maximum(gap, 0)) for gap in gaps) if gaps else None  # type: ignore[return-value]

    def log_radius(self, key: Array, a: Array, shape: tuple[int, ...]) -> Array:
        return self.radial._log_draw(key, shape)

    def pieces(self, a: Array, whole: bool) -> list[Radial]:
        """Return the law of the sum, cut into pieces on each of which its density is smooth."""
        if whole:
            return [self.radial]
        low, high = self.radial._ends()
        cuts = [(None, high)] if low is None else [(None, low), (low, high)]
        as_array = lambda end: None if end is None else end + 0 * a  # noqa: E731
        return [_Piece(self, a, tuple(map(as_array, ends))) for ends in cuts]


class _Piece(DerivedRadial):
    """The law of a sum between two `ends`, as a `Radial` that `_expect` can integrate against."""

    sums: RadialSums
    a: Array
    ends: tuple[Array | None, ...]

    def _log_density(self, z: Array) -> Array:
        return self.sums.log_density(self.a, z)

    def _ends(self) -> tuple[Array | None, Array | None]:
        return self.ends[0], self.ends[1]

    def _bulk(self) -> Bulk:
        bulk = self.sums.radial._bulk()
        return bulk._replace(sharpness=bulk.sharpness + self.sums.shape)
