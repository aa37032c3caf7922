"""Choosing the scale and the terms of a `Surface`.

The constants here and in the passes were chosen by the held-out pinball loss on real data.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.optimize import minimize

from igjax.regression.smooth._passes import Pass, Pieces, Tuning, next_pass
from igjax.regression.smooth._ridge import Design, Solution
from igjax.regression.smooth._scale import Scale
from igjax.regression.smooth._surface import (
    DEVIATION,
    Filler,
    Interactions,
    Linear,
    Surface,
    blocks_of,
)
from igjax.regression.smooth._terms import Term
from igjax.regression.training import Rows, pinball

_LEVELS = np.array([0.5, 0.9, 0.95, 0.99])
# The log must lower the loss by this share, since it extrapolates fastest.
_HANDICAP = 0.005
# These suit 300 rows, and grow with more, up to the second number.
_WAVES, _CENTRES = (8, 24), (60, 200)
_SPREAD_WAVES, _MOST_COLUMNS = 7, 800
_STRONG = 0.2
# For the centre and for the log spread: the first prior variance, and how often it is updated.
_STARTS = (0.2, 6), (0.05, 2)


class SurfaceFit:
    """It chooses the scale and the predictors. `surface` then gives the result.

    Args:
        rows: The training rows.
        categories: The number of categories of each unordered column.
        least_gain: What a predictor must add to the log marginal likelihood.
        levels: If there are any, the fit is tuned to the pinball loss at these.
    """

    def __init__(
        self,
        rows: Rows,
        categories: Mapping[int, int],
        least_gain: float,
        levels: np.ndarray | None,
    ) -> None:
        scales, self.least_gain = Scale.options(rows.y, rows.weights), least_gain
        self.weights, self.pieces = rows.weights, Pieces.of(rows, scales[0])
        self.levels, self.is_tuned = _LEVELS if levels is None else levels, levels is not None
        self.terms = tuple(
            Term.of(j, rows.x[:, j], rows.weights, categories.get(j, 0)) for j in rows.varying()
        )
        self.filler, x = Filler.of(self.terms, rows.x, rows.weights), rows.x[self.pieces.sources]
        self.x, self.is_missing = self.filler.filled(x)[0], np.isnan(x)

        size = max(rows.weights.sum() / 300, 1)
        waves = min(int(_WAVES[0] * size ** (1 / 3)), _WAVES[1], _MOST_COLUMNS // x.shape[1])
        self.waves, self.interactions = (waves, min(waves, _SPREAD_WAVES)), None
        self.designs = self._design(self.waves[0]), self._design(self.waves[1])
        tried = {scale: self._first_passes(scale) for scale in scales}
        self.scale = min(scales, key=lambda s: self._loss(s, tried[s]) + _HANDICAP * (not s.power))

        centres = min(int(_CENTRES[0] * size**0.5), _CENTRES[1], len(x) // 2)
        self.interactions = self._interactions(tried[self.scale], centres)
        self.designs = self._design(waves, self.interactions), self.designs[1]
        self.last = self._pass(self.scale, tried[self.scale])
        # Strong interactions had passed for a spread, and so gave that pass the wrong weights.
        if self.last.centre.gains.get(len(self.terms), 0) > _STRONG * rows.weights.sum():
            self.last = self._pass(self.scale, self.last)

    def gains(self) -> dict[int, float]:
        """Give what each chosen column adds to the log marginal likelihood, from the greatest."""
        found = dict[int, float]()
        for i, gain in (*self.last.centre.gains.items(), *self.last.log_spread.gains.items()):
            is_shared = self.interactions is not None and i == len(self.terms)
            terms = self.interactions.terms if is_shared else [self.terms[i]]  # type: ignore[union-attr]
            for term in terms:
                found[term.column] = found.get(term.column, 0) + gain / len(terms)
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def surface(self, weights: np.ndarray | None = None) -> tuple[Surface, np.ndarray, np.ndarray]:
        """Give the surface, its residuals, and their weights.

        With other `weights` for the rows, only the coefficients are fitted again.
        """
        found, counts = self.last, self.pieces.counts
        if weights is not None:
            counts = counts * (weights / self.weights)[self.pieces.sources]
            held = Tuning(found.centre.ratios), Tuning(found.log_spread.ratios)
            found = next_pass(found, self.pieces, self.scale, self.designs, held, counts)
        found = self._tuned(found) if self.is_tuned else found
        parts = np.reshape([self._effect(i, found) for i in found.centre.gains], (-1, len(counts)))
        effects = (parts * counts) @ parts.T / counts.sum() / DEVIATION**2
        root = found.centre.root[found.centre.ratios > 0] / DEVIATION
        centre, log_spread = self._linear(0, found.centre), self._linear(1, found.log_spread)
        surface = Surface(self.scale, self.filler, centre, log_spread, root, effects)
        return surface, found.residuals, counts

    def _design(self, waves: int, interactions: Interactions | None = None) -> Design:
        blocks = blocks_of(self.terms, waves, interactions, self.x, self.is_missing)
        return Design.of(blocks, self.pieces.counts)

    def _first_passes(self, scale: Scale) -> Pass:
        """Rows on the floor have no values to start from, so they need more passes."""
        last = self._pass(scale, None)
        for _ in range(math.ceil(7 * np.average(self.pieces.on_floor, weights=self.pieces.counts))):
            last = self._pass(scale, last)
        return last

    def _pass(self, scale: Scale, last: Pass | None) -> Pass:
        def tuning(part: int, before: Solution | None) -> Tuning:
            first, updates = _STARTS[part]
            ratios = np.full(len(self.designs[part].groups), first)
            if before is not None:  # A predictor that was dropped gets another chance.
                least = max(1e-3 * before.ratios.max(initial=0), 0.01)
                ratios[: len(before.ratios)] = before.ratios.clip(least)
            return Tuning(ratios, updates, self.least_gain)

        tunings = tuning(0, last and last.centre), tuning(1, last and last.log_spread)
        return next_pass(last, self.pieces, scale, self.designs, tunings, self.pieces.counts)

    def _loss(self, scale: Scale, found: Pass) -> float:
        """Give the mean over the levels of the log of the pinball loss."""
        counts = self.pieces.counts
        scores = np.quantile(found.residuals, self.levels, weights=counts, method="inverted_cdf")
        quantiles = scale.backward(found.centres + found.spreads * scores[:, None])
        losses = pinball(self.pieces.y, quantiles, self.levels[:, None]) @ counts
        return float(np.log(losses + 1e-300).mean())

    def _tuned(self, found: Pass) -> Pass:
        """Stretch the centre and the log spread about their means, to the least pinball loss."""

        def stretched(factors: np.ndarray) -> Pass:
            (a, b), centre, spread = factors, found.centre, found.log_spread
            centres = centre.intercept + a * (found.centres - centre.intercept)
            logs = spread.intercept + b * (np.log(found.spreads) - spread.intercept)
            return Pass(centre.times(a), spread.times(b), centres, np.exp(logs), found.values)

        def loss(factors: np.ndarray) -> float:
            # The ridge keeps a factor near 1 if the loss hardly depends on it.
            ridge = 10 * ((factors - 1) ** 2).sum() / self.weights.sum()
            return self._loss(self.scale, stretched(factors)) + ridge

        search = minimize(loss, np.ones(2), method="Nelder-Mead", options={"xatol": 0.01})
        return stretched(search.x)

    def _interactions(self, last: Pass, count: int) -> Interactions | None:
        """Lay a process over the predictors that matter by themselves, around `count` rows."""
        if len(used := sorted({*last.centre.gains, *last.log_spread.gains})) < 2:
            return None
        effects, places = np.array([self._deviation(self._effect(i, last)) for i in used]), []
        shares = effects / (effects.max() or 1) + 0.05
        for i, share in zip(used, shares / shares.sum(), strict=True):
            term = self.terms[i]
            # Categories are near each other if their effects are.
            steps = last.centre.coefficients[self.designs[0].owners == i][: len(term.knots)]
            own = steps if term.is_unordered else term.position(term.knots)
            deviation = self._deviation(np.interp(self.x[:, term.column], term.knots, own))
            places.append(own * math.sqrt(4 / 3 * share) / (deviation or 1))
        chosen = np.random.default_rng(0).permutation(len(self.x))[:count]
        return Interactions.of(tuple(self.terms[i] for i in used), tuple(places), self.x[chosen])

    def _effect(self, i: int, found: Pass) -> np.ndarray:
        """Give one term of the centre in each row."""
        own = self.designs[0].owners == i
        return self.designs[0].matrix[:, own] @ found.centre.coefficients[own]

    def _deviation(self, values: np.ndarray) -> float:
        mean = np.average(values, weights=self.pieces.counts)
        return math.sqrt(np.average((values - mean) ** 2, weights=self.pieces.counts))

    def _linear(self, part: int, found: Solution) -> Linear:
        """Keep the terms that were not dropped."""
        return Linear(
            tuple(self.terms[i] for i in found.gains if i < len(self.terms)),
            self.waves[part],
            self.interactions if len(self.terms) in found.gains else None,
            self.designs[part].means[found.ratios > 0],
            float(found.intercept),
            found.coefficients[found.ratios > 0],
            (float(found.fitted.min()), float(found.fitted.max())),
        )
