"""Importance sampling on normal scores, in any number of dimensions.

A simulator turns independent normal scores into a value and a weight. A `Tilt` is another law for
those scores, fitted round by round to where the weight lies (Rubinstein and Kroese, 2004, The
Cross-Entropy Method). It differs from the normal law only in the few directions in which the
weighted points do (El Masri, Morio and Simatos, 2021, Reliability Engineering and System Safety
216, 107991), so its weights do not degenerate as coordinates are added.

All of this is in NumPy. Scores have the shape (coordinates, count).
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from igjax._sampling._logits import log_sum, scores_of_logits
from igjax._sampling._proposal import Proposal, tempered
from igjax._sampling._sobol import Scrambles

Simulate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps scores to a value for each point, and the log of its weight."""

_MOST_ROUNDS, _EMPTY_ROUNDS, _MOST_DIRECTIONS = 30, 5, 24
# This share of a round's points sets the next threshold, on the way to a rare event.
_ELITE = 0.1
# One in this many points of a tail's sample comes from the body's tilt. That bounds the weights,
# whatever the tail's tilt has missed (Hesterberg, 1995, Technometrics 37, 185–194).
_DEFENSIVE = 8
# Several components must raise the mean log density of the points by this much.
_LEAST_GAIN = 0.1
# A search for what a tilt has missed widens a few scores of each point by this factor.
_WIDER, _SEARCH_POINTS, _MOST_SEARCHES = 4.0, 2**14, 3
# A point is missed if drawing it would add this many times the mean excess. Such points need a tilt
# of their own if they hold the second share of that mean.
_MISSED, _NEGLIGIBLE = 300.0, 2e-4


class NoMassError(ValueError):
    """Every point that was tried has a weight of 0."""


class Tilt(NamedTuple):
    axes: np.ndarray
    """An orthogonal matrix. Along its first columns the scores follow the mixture."""
    mixture: Proposal | None = None

    @classmethod
    def none(cls, size: int) -> "Tilt":
        return cls(np.eye(size))

    @property
    def coordinates(self) -> int:
        """The uniforms that a point takes. The last chooses a component."""
        return len(self.axes) + 1

    def draw(self, logits: np.ndarray) -> np.ndarray:
        """Turn uniforms, given as logits, into scores."""
        if self.mixture is None:
            return scores_of_logits(logits[:-1])
        count = len(self.mixture.used)
        # A choice among components matters most, and so takes the best of Sobol's coordinates.
        logits = np.roll(logits, -1, 0) if len(self.mixture.shares) > 1 else logits
        own = self.mixture.scores(logits[-1], logits[:count])
        return self.axes @ np.concatenate([own, scores_of_logits(logits[count:-1])])

    def log_ratio(self, scores: np.ndarray) -> np.ndarray:
        """Give the log of the normal density over this one."""
        if self.mixture is None:
            return np.zeros(scores.shape[1])
        return self.mixture.log_ratio(self.axes[:, : len(self.mixture.used)].T @ scores)

    @classmethod
    def fitted(cls, scores: np.ndarray, logs: np.ndarray, rng: np.random.Generator) -> "Tilt":
        """Fit the law that weighted points stand for, or one on the way there if they are few."""
        scores, logs = scores[:, logs > -np.inf], logs[logs > -np.inf]
        weights = tempered(logs, min(100 + 8 * len(scores), len(logs) / 2))
        axes, count = _directions(scores, weights)
        own, shares = axes[:, :count].T @ scores, weights / weights.sum()
        single = Proposal.around((own @ shares)[None]).improved(own, weights, 3)
        starts = own[:, rng.choice(len(shares), min(2 + 2 * count, 24), p=shares)].T
        several = Proposal.around((starts + single.means) / 2).improved(own, weights, 6)
        # More components fit noise too, and spoil the evenness of Sobol's points.
        gain = shares @ (single.log_ratio(own) - several.log_ratio(own))
        noise = len(starts) * (count + 1) * (count + 2) / 4 / weights.sum()
        return cls(axes, several if gain > _LEAST_GAIN + min(noise, 1) else single)

    def widened(self) -> "Tilt":
        mixture = self.mixture or Proposal.around(np.zeros((1, min(len(self.axes), 8))))
        return self._replace(mixture=mixture._replace(roots=2 * mixture.roots))


def _directions(scores: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, int]:
    """Turn the axes so that the mean comes first, and then each direction of unusual spread."""
    size, total = len(scores), weights.sum()
    mean = scores @ weights / total
    first = mean / np.linalg.norm(mean) if mean.any() else np.eye(size)[0]
    gaps = scores - np.outer(first, first @ scores)
    spreads, axes = np.linalg.eigh((gaps * weights) @ gaps.T / total + np.outer(first, first))
    # Chance alone moves the root of an eigenvalue by up to this (Marchenko and Pastur, 1967).
    distances = abs(np.sqrt(abs(spreads)) - 1) - (math.sqrt(size) + 1) / math.sqrt(total)
    chosen = np.argsort(-distances)[: min((distances > 0).sum(), _MOST_DIRECTIONS, size - 1)]
    whole = np.linalg.qr(np.column_stack([first, axes[:, chosen], np.eye(size)]))[0]
    return whole, 1 + len(chosen)


def efficiency(logs: np.ndarray) -> float:
    """Give the share of the points that weighted ones are worth (Kish, 1965)."""
    return float(np.exp(2 * log_sum(logs) - log_sum(2 * logs)) / len(logs))


class Sample(NamedTuple):
    """Weighted points. The last axis runs over them, and the one before it over the scrambles."""

    scores: np.ndarray
    values: np.ndarray
    logs: np.ndarray


class Sampler:
    """Learns tilts for one simulator, and draws from them."""

    def __init__(
        self, simulate: Simulate, size: int, is_weighted: bool, rng: np.random.Generator
    ) -> None:
        self.simulate, self.rng = simulate, rng
        self.body, self.log_total = Tilt.none(size), 0.0
        """The tilt that suits the weights themselves, and the log of their mean."""
        self.efficiency = 1.0
        self.points = 8192 if is_weighted or size > 30 else 4096
        self._sequence = Scrambles(size + 1, 1, rng)
        if is_weighted:
            self._find_body()

    def seeded(self, seed: list[int]) -> "Sampler":
        """Give a copy whose points do not depend on what this one has drawn."""
        other = copy.copy(self)
        other.rng = np.random.default_rng(seed)
        other._sequence = Scrambles(self.body.coordinates, 1, other.rng)
        return other

    def sample(self, logits: np.ndarray, tail: Tilt | None = None) -> Sample:
        """Draw from the body, or mostly from a tail. `logits` is as `Scrambles` gives it."""
        scores, log_ratio = self.proposals(logits, [tail] if tail else [])
        values, logs = self.simulate(scores)
        shape = logits.shape[1:]
        logs = (logs + log_ratio).reshape(shape)
        return Sample(scores.reshape(-1, *shape), values.reshape(shape), logs)

    def proposals(self, logits: np.ndarray, tails: Sequence[Tilt]) -> tuple[np.ndarray, np.ndarray]:
        """Give the scores of `sample` with one axis for all points, and their own log weights.

        The first of the `tails` gets most of the points.
        """
        count, size = logits.shape[-1], len(logits) - 1
        tilts, few = [*tails, self.body], count // _DEFENSIVE
        parts = np.split(logits, count - few * np.arange(len(tails), 0, -1), -1)
        drawn = [
            tilt.draw(own.reshape(size + 1, -1)).reshape(size, *own.shape[1:])
            for tilt, own in zip(tilts, parts, strict=True)
        ]
        scores = np.concatenate(drawn, -1).reshape(size, -1)
        return scores, _mixed_ratio(tilts, few / count, scores)

    def with_missed(self, tilt: Tilt, chance: float) -> list[Tilt]:
        """Add tilts for remote causes of great values, which the search for a tail passes by.

        That search follows the probability, and a rare cause can still make most of the mean.
        """
        tilts, (scores, values, logs) = [tilt], self._round(tilt)
        weights = np.exp(logs - self.log_total) / len(logs)
        threshold = upper_quantiles(values, weights, np.array([chance]))[0]
        mean, size = weights @ np.maximum(values - threshold, 0), len(scores)
        centre = self.body.draw(self._sequence.logits(256)[:, 0]).mean(1, keepdims=True)
        share = min(2 / size, 0.5)
        noise = self.rng.normal(size=(size, _SEARCH_POINTS))
        noise *= np.where(self.rng.random(noise.shape) < share, _WIDER, 1)
        wide = math.log(share / _WIDER) - (noise / _WIDER) ** 2 / 2
        log_density = np.logaddexp(math.log1p(-share) - noise**2 / 2, wide)
        values, logs = self.simulate(scores := centre + noise)
        with np.errstate(divide="ignore"):
            logs = logs - self.log_total + np.log(np.maximum(values - threshold, 0))
            log_mean = np.log(mean)
        parts = logs - (scores**2 / 2 + log_density).sum(0) - math.log(_SEARCH_POINTS)
        for _ in range(_MOST_SEARCHES):
            ratios = _mixed_ratio([*tilts, self.body], 1 / _DEFENSIVE, scores)
            missed = logs + ratios > log_mean + math.log(_MISSED)
            if not missed.any() or log_sum(parts[missed]) < log_mean + math.log(_NEGLIGIBLE):
                break
            log_mean = np.logaddexp(log_mean, log_sum(parts[missed]))
            # The few points of the search are only a guide to a round that has many.
            first = Tilt.fitted(scores[:, missed], parts[missed], self.rng)
            own, values, own_logs = self._round(first)
            ratios = _mixed_ratio([*tilts, self.body], 1 / _DEFENSIVE, own) - first.log_ratio(own)
            if (kept := (ratios > 0) & (values > threshold) & (own_logs > -np.inf)).sum() > 100:
                target = own_logs[kept] + np.log(values[kept] - threshold)
                first = Tilt.fitted(own[:, kept], target, self.rng)
            tilts.append(first)
        return tilts

    def tail(self, chance: float, sign: int = 1, start: Tilt | None = None) -> Tilt:
        """Find a tilt for the greatest values, or the least, which have this probability.

        Values count by their excess too, so that the tilt reaches well beyond the threshold.
        """
        tilt, arrivals, flat = start or self.body, 0, 0
        for _ in range(_MOST_ROUNDS):
            scores, values, logs = self._round(tilt)
            values = np.where(logs > -np.inf, sign * values, -np.inf)
            weights = np.exp(logs - self.log_total) / len(logs)
            goal = upper_quantiles(values, weights, np.array([chance]))[0]
            elite = np.quantile(values, 1 - _ELITE, method="lower")
            threshold = min(goal, elite)
            if not (values > threshold).any() and (values > -np.inf).any():
                # The values end in a plateau, which may or may not be their greatest.
                lower = values[values < threshold]
                threshold = lower.max() if len(lower) else threshold
            if not (beyond := values > threshold).any():
                if (flat := flat + 1) == _EMPTY_ROUNDS:
                    return self.body
                tilt = tilt.widened()
                continue
            excess = values[beyond] - threshold if threshold > -np.inf else np.ones(beyond.sum())
            typical = upper_quantiles(excess, weights[beyond], weights[beyond].sum()[None] / 3)[0]
            target = logs[beyond] + np.log1p(excess / typical)
            tilt = Tilt.fitted(scores[:, beyond], target, self.rng)
            arrivals += goal <= elite
            if arrivals and (arrivals == 4 or efficiency(target) * beyond.mean() > 0.15):
                break
        return tilt

    def _round(self, tilt: Tilt) -> Sample:
        scores = tilt.draw(self._sequence.logits(self.points)[:, 0])
        values, logs = self.simulate(scores)
        return Sample(scores, values, logs + tilt.log_ratio(scores))

    def _find_body(self) -> None:
        tilt, best, stalled = self.body, 0.0, 0
        for rounds in range(_MOST_ROUNDS):
            scores, _, logs = self._round(tilt)
            if not (logs > -np.inf).any():
                if rounds >= _EMPTY_ROUNDS and not best:
                    raise NoMassError
                tilt = tilt.widened()
                continue
            worth = efficiency(logs)
            # While very few points count, the tilt is still on its way.
            stalled += worth < 1.1 * best and best > 0.02
            if worth > best or best < 0.02:
                self.body, best = tilt, worth
                self.efficiency = worth
                self.log_total = float(log_sum(logs)) - math.log(len(logs))
            if worth > 0.7 or stalled == 2:
                break
            tilt = Tilt.fitted(scores, logs, self.rng)


def _mixed_ratio(tilts: Sequence[Tilt], share: float, scores: np.ndarray) -> np.ndarray:
    """Give the `log_ratio` of a mixture, in which each tilt after the first has this share."""
    shares = [1 - share * (len(tilts) - 1), *[share] * (len(tilts) - 1)]
    each = zip(tilts, shares, strict=True)
    return -np.logaddexp.reduce([math.log(own) - tilt.log_ratio(scores) for tilt, own in each])


def upper_quantiles(values: np.ndarray, weights: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Give the least values above which there is at most each of these weights."""
    order = np.argsort(-values)
    # The slack keeps rounding from moving a quantile that falls exactly on a step.
    places = np.searchsorted(weights[order].cumsum(), chances * (1 + 1e-12), "right")
    return values[order[np.minimum(places, len(order) - 1)]]
