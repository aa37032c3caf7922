"""A fitted centre μ(x) and spread σ(x). On its scale, the response is μ + σ × a residual.

Both μ and log σ are sums of a smooth term for each predictor (Rigby and Stasinopoulos, 2005, JRSS C
54, 507–554), and μ may have one more for their interactions. Where μ is itself uncertain, σ grows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from igjax.regression.smooth._scale import Scale
from igjax.regression.smooth._terms import Term, damped

DEVIATION = math.sqrt(math.pi / 2)
"""A spread is a mean absolute residual. A normal law's standard deviation is this many of those."""
MOST_DOUBT = 10.0
"""The variance of the centre counts for at most this many times that of the response around it."""


class Filler(NamedTuple):
    """It fills a missing predictor with its median given the others, under a Gaussian copula."""

    terms: tuple[Term, ...]
    correlation: np.ndarray

    @classmethod
    def of(cls, terms: tuple[Term, ...], x: np.ndarray, weights: np.ndarray) -> "Filler":
        scores = _scores(terms, x)
        seen, scores = ~np.isnan(scores), np.nan_to_num(scores)
        squares = (scores.T**2 * weights) @ seen
        products = (scores.T * weights) @ scores / np.sqrt(squares * squares.T).clip(1e-12)
        # Pairs that come from different rows need not make a positive definite matrix.
        sizes, axes = np.linalg.eigh(products)
        return cls(terms, (axes * sizes.clip(1e-3)) @ axes.T)

    def filled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the rows, and for each cell the share of its variance that is still unknown."""
        columns, x = [term.column for term in self.terms], x.copy()
        rows, unknown = np.flatnonzero(np.isnan(x[:, columns]).any(1)), np.zeros(x.shape)
        scores = _scores(self.terms, x[rows])
        patterns, which = np.unique(np.isnan(scores), axis=0, return_inverse=True)
        for k, lost in enumerate(patterns):
            own, across = which.ravel() == k, self.correlation[~lost][:, lost]
            slopes = np.linalg.solve(self.correlation[~lost][:, ~lost], across)
            guesses, shares = scores[own][:, ~lost] @ slopes, 1 - (slopes * across).sum(0)
            for i, guess, share in zip(np.flatnonzero(lost), guesses.T, shares, strict=True):
                term = self.terms[i]
                x[rows[own], term.column] = np.interp(ndtr(guess), term.ranks, term.knots)
                unknown[rows[own], term.column] = 1 if term.is_unordered else max(share, 0)
        return x, unknown


def _scores(terms: tuple[Term, ...], x: np.ndarray) -> np.ndarray:
    scores = np.empty((len(x), len(terms)))
    for i, term in enumerate(terms):
        own = x[:, term.column]
        levels = np.interp(own, term.knots, term.ranks).clip(1e-9, 1 - 1e-9)
        scores[:, i] = np.where(np.isnan(own), np.nan, ndtri(levels))
    return scores


class Interactions(NamedTuple):
    """A Matérn process over several predictors, through its values at some centres.

    Williams and Seeger (2001), Advances in Neural Information Processing Systems 13, 682–688.
    """

    terms: tuple[Term, ...]
    places: tuple[np.ndarray, ...]
    """Where each knot of each term lies. A predictor that matters more is stretched more."""
    centres: np.ndarray
    whitener: np.ndarray

    @classmethod
    def of(
        cls, terms: tuple[Term, ...], places: tuple[np.ndarray, ...], x: np.ndarray
    ) -> "Interactions":
        centres = _points(terms, places, x)
        sizes, axes = np.linalg.eigh(_matern(centres, centres))
        kept = sizes > 1e-6 * sizes[-1]
        return cls(terms, places, centres, axes[:, kept] / np.sqrt(sizes[kept]))

    def block(self, x: np.ndarray) -> np.ndarray:
        return _matern(_points(self.terms, self.places, x), self.centres) @ self.whitener


def _points(terms: tuple[Term, ...], places: tuple[np.ndarray, ...], x: np.ndarray) -> np.ndarray:
    pairs = zip(terms, places, strict=True)
    return np.column_stack([np.interp(x[:, term.column], term.knots, own) for term, own in pairs])


def _matern(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.add.outer((first**2).sum(1), (second**2).sum(1)) - 2 * first @ second.T
    distances = np.sqrt(squares.clip(0))
    return (1 + distances) * np.exp(-distances)


class Linear(NamedTuple):
    """A sum of terms, with its coefficients."""

    terms: tuple[Term, ...]
    waves: int
    interactions: Interactions | None
    means: np.ndarray
    """Those of the columns, which are taken off."""
    intercept: float
    coefficients: np.ndarray
    limits: tuple[float, float]
    """Its least and greatest values on the training rows."""

    def columns(self, x: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
        blocks = blocks_of(self.terms, self.waves, self.interactions, x, is_missing)
        return np.hstack([x[:, :0], *(block for own in blocks for block in own)]) - self.means


def blocks_of(
    terms: tuple[Term, ...],
    waves: int,
    interactions: Interactions | None,
    x: np.ndarray,
    is_missing: np.ndarray,
) -> list[list[np.ndarray]]:
    own = [term.blocks(x[:, term.column], is_missing[:, term.column], waves) for term in terms]
    return own if interactions is None else [*own, [interactions.block(x)]]


class Surface(NamedTuple):
    scale: Scale
    filler: Filler
    centre: Linear
    log_spread: Linear
    root: np.ndarray
    """The covariance of the centre's coefficients, in squared spreads, is `root @ root.T`."""
    effects: np.ndarray
    """The covariance over the rows of the centre's terms, with any interactions last."""

    def at(self, x: np.ndarray) -> np.ndarray:
        """Stack the centre and the spread of each row."""
        (filled, unknown), is_missing = self.filler.filled(x), np.isnan(x)
        columns = self.centre.columns(filled, is_missing)
        centre = self.centre.intercept + columns @ self.centre.coefficients
        if self.scale.power == 0:  # A straight line in the log would explode beyond the data.
            centre = damped(centre, self.centre.limits)
        own, (least, most) = self.log_spread, self.log_spread.limits
        log_spread = own.intercept + own.columns(filled, is_missing) @ own.coefficients
        # Beyond the data, the spread grows ever more slowly and shrinks no further.
        variance = np.exp(2 * damped(log_spread.clip(least), (least, most)))
        doubt = np.minimum(((columns @ self.root) ** 2).sum(1), MOST_DOUBT * variance)
        return np.stack([centre, np.sqrt(variance + doubt + self._of_gaps(unknown))])

    def _of_gaps(self, unknown: np.ndarray) -> np.ndarray:
        """Give the variance that gaps add. The spread has learnt that of the kinds it has seen."""
        terms, joint = self.centre.terms, self.centre.interactions

        def variance(shares: np.ndarray) -> np.ndarray:
            parts = [shares[:, [term.column for term in terms]]]
            if joint is not None:
                parts.append(shares[:, [term.column for term in joint.terms]].mean(1)[:, None])
            roots = np.sqrt(np.hstack(parts))
            return ((roots @ self.effects) * roots).sum(1)

        seen = np.zeros(unknown.shape[1])
        seen[[term.column for term in self.filler.terms if term.has_gaps]] = 1
        return (variance(unknown) - variance(unknown * seen)).clip(0)
