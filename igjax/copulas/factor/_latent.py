"""A factor copula as a vine, in which the factors are columns too.

The common factor comes first, then those of the groups, and then the columns. With that vine, draws
given any columns, `risk` and `impute` need nothing of their own.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from igjax._sampling import reach
from igjax.copulas import ConditionalLaw, Copula, Independence
from igjax.copulas.vine import InSteps, Vine

_MOST_STEPS, _CLOSE = 100, 1e-11


class WithFactors(Vine):
    @classmethod
    def of(cls, links: list[Copula], group_links: list[Copula], groups: tuple[int, ...]) -> Vine:
        vine, first = object.__new__(cls), 2 + max(groups, default=-1)
        pairs: dict[Any, Copula] = {(0, first + j): link for j, link in enumerate(links)}
        pairs |= {(1 + groups[j], first + j, 0): link for j, link in enumerate(group_links)}
        pairs |= {(0, g): Independence() for g in range(1, first)}
        vine._keys, vine._pairs, vine._ties = tuple(pairs), tuple(pairs.values()), ()
        vine.dim, vine.order = first + len(links), tuple(range(first + len(links)))
        return vine

    def _named(self) -> Iterator[tuple[str, Copula]]:
        first = self._keys[0][1]
        for key, pair in zip(self._keys, self._pairs, strict=True):
            yield f"{'group_' * (len(key) > 2)}links.{key[1] - first}.", pair


class GivenCells(InSteps):
    """A conditional law outside a trace. Its draws are the vine's, and all else is an integral."""

    has_exact_boxes = True

    def __init__(self, law: ConditionalLaw) -> None:
        super().__init__(law)
        self.factor, self.has_formula = law._copula._core()[0], False

    def is_approximate(self) -> bool:
        return bool(self.law.event_shape) and super().is_approximate()

    def _log_box(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self.factor._log_cells(*(x[..., -self.factor.dim :] for x in (low, high)))

    def _inverse(self, z: np.ndarray) -> np.ndarray:
        if (self._log_box(self.low, self.high) == -np.inf).any():
            raise self.law._impossible()
        sign, first = self.placed.signs(self.law._rest)[0], self.low.shape[-1] - self.factor.dim
        low, high = self.low[..., first:], self.high[..., first:]
        return (
            sign
            * self.factor._quantile(low, high, self.rest[0] - first, sign * z[..., 0])[..., None]
        )


def by_secants(odds_at: Any, goal: np.ndarray) -> np.ndarray:
    """Invert an increasing map of logits to logits. That is close to linear, in both tails."""
    edge, wanted = reach(goal.dtype), np.where(np.isinf(goal), 0, goal)
    z, slope = np.clip(wanted, -edge, edge), np.ones(goal.shape)
    low, high = -edge * slope, edge * slope
    excess = odds_at(z) - wanted
    for _ in range(_MOST_STEPS):
        low, high = np.where(excess < 0, z, low), np.where(excess > 0, z, high)
        is_open = (abs(excess) > _CLOSE) & (high - low > _CLOSE)
        if not is_open.any():
            break
        with np.errstate(all="ignore"):
            guess = z - excess / slope
            middle = np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            moved = np.where(is_open, np.where((low < guess) & (guess < high), guess, middle), z)
            found = odds_at(moved) - wanted
            # A step that gains little is followed by a bisection.
            slope = np.where(abs(found) < 0.9 * abs(excess), (found - excess) / (moved - z), np.nan)
        z, excess = moved, found
    return np.where(np.isinf(goal), goal, z) + 0 * np.where(np.isinf(excess), 0, excess)
