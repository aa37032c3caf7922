"""Value at risk and expected shortfall of one round of weighted draws.

With p = 1 − level, the value at risk v is the least loss that is exceeded with a chance of at most
p, and

    ES = v + E[(L − v)⁺] / p.

That holds where the loss has atoms too, and does not change with v to first order (Rockafellar and
Uryasev, 2002, Journal of Banking and Finance 26, 1443–1471).
"""

from typing import NamedTuple

import numpy as np

from igjax._sampling import upper_quantiles

WINDOW = 1.5
"""The derivative of the value at risk is that of its mean over odds within this factor."""


class Tail(NamedTuple):
    """Arrays have an axis of scrambles, and then one of draws."""

    losses: np.ndarray
    weights: np.ndarray
    """They sum to 1, or do so on average."""
    chances: np.ndarray
    """The probabilities of the tail, and of the two ends of the window."""
    cuts: np.ndarray
    """The losses at those."""

    @classmethod
    def of(cls, losses: np.ndarray, weights: np.ndarray, level: float) -> "Tail":
        odds = (1 - level) / level * np.array([1, WINDOW, 1 / WINDOW])
        chances = odds / (1 + odds)
        return cls(
            losses, weights, chances, upper_quantiles(losses.ravel(), weights.ravel(), chances)
        )

    @property
    def var(self) -> float:
        return float(self.cuts[0])

    def payoffs(self, losses: np.ndarray) -> np.ndarray:
        """Give two functions of the loss, whose means move as the shortfall and the value do."""
        (var, low, high), (chance, most, least) = self.cuts, self.chances
        return np.array(
            [
                np.maximum(losses - var, 0) / chance,
                (np.clip(losses, low, high) - low) / (most - least),
            ]
        )

    def slopes(self) -> np.ndarray:
        """Differentiate `payoffs` at the draws. A loss on a cut counts by the share that is due."""

        def beyond(cut: float, chance: float) -> np.ndarray:
            above, on = self.losses > cut, self.losses == cut
            return above + on * (chance - self.weights[above].sum()) / self.weights[on].sum()

        tail, outer, inner = map(beyond, self.cuts, self.chances)
        return np.array(
            [tail / self.chances[0], (outer - inner) / (self.chances[1] - self.chances[2])]
        )

    def by_scramble(self, totals: np.ndarray) -> np.ndarray:
        """Give each scramble's own value at risk and shortfall, from its total weight."""
        shares = self.weights / totals[:, None]
        each = zip(self.losses, shares, strict=True)
        values = [upper_quantiles(*own, self.chances[:1])[0] for own in each]
        return np.array([values, self.var + (shares * self.payoffs(self.losses)[0]).sum(1)])

    def shortfall(self) -> float:
        return self.var + float((self.weights * self.payoffs(self.losses)[0]).sum())
