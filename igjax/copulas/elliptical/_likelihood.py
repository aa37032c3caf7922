"""The likelihood of the Gaussian copula with its derivatives, in NumPy, so a fit compiles nothing.

With P = R⁻¹ and a = P z for the normal scores z, a row's derivative in the correlation rᵢⱼ is
aᵢ aⱼ − Pᵢⱼ.
"""

import functools
import math
from collections.abc import Collection

import numpy as np
from scipy.special import ndtri

from igjax.core import Expansion, Moments, Values, inverse_and_log_root


class ScoredRows:
    """Weighted rows, each cell of which is given by both of its tails."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, shares: np.ndarray) -> None:
        self.z = np.where(lower < upper, 1, -1) * ndtri(np.minimum(lower, upper))
        self.z[shares == 0] = 0
        self.shares, self.dim = shares, lower.shape[1]
        self.pairs = np.triu_indices(self.dim, 1)

    def _matrix(self, params: Values) -> np.ndarray:
        return np.where(np.eye(self.dim), 1.0, params["corr"])

    def _moments(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a.T * self.shares) @ b

    def _products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Give each row's aᵢ bⱼ for the pairs i < j."""
        products = a.T[self.pairs[0]]
        products *= b.T[self.pairs[1]]
        return products.T

    def _product_changes(self, a: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Give the change in each aᵢ aⱼ for a change in a."""
        total = self._products(a, change)
        total += self._products(change, a)
        return total

    def _information(self, precision: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """Compute minus the Hessian in the correlations, from the mean of the rows' a aᵀ."""
        (i, j), other = self.pairs, outer - precision / 2
        half = precision[i][:, i] * other[j][:, j] + precision[i][:, j] * other[j][:, i]
        return half + other[i][:, i] * precision[j][:, j] + other[i][:, j] * precision[j][:, i]


class NormalLikelihood(ScoredRows):
    """The value, gradient and information depend on the rows through one d × d matrix."""

    @functools.cached_property
    def _second(self) -> np.ndarray:
        return self._moments(self.z, self.z)

    def _at(self, precision: np.ndarray) -> tuple[float, np.ndarray]:
        return np.sum((np.eye(self.dim) - precision) * self._second) / 2, self._second

    def with_gradient(self, params: Values, free: Collection[str]) -> tuple[float, np.ndarray]:
        precision, log_root = inverse_and_log_root(self._matrix(params))
        gradient = precision @ self._second @ precision - precision
        return self._at(precision)[0] - log_root, gradient[self.pairs]

    def expand(self, params: Values, free: Collection[str], with_scores: bool) -> Expansion:
        precision = inverse_and_log_root(self._matrix(params))[0]
        information = self._information(precision, precision @ self._second @ precision)
        found = Expansion(*self.with_gradient(params, free), information)
        if not with_scores:
            return found
        a = self.z @ precision

        def drifts(j: int) -> np.ndarray:
            stretch = self.shares * math.sqrt(2 * math.pi) * np.exp(self.z[:, j] ** 2 / 2)
            return self._product_changes(a, stretch[:, None] * precision[j])

        return found._replace(scores=self._products(a, a) - precision[self.pairs], drifts=drifts)

    def by_row(self, params: Values) -> tuple[np.ndarray, np.ndarray]:
        precision, log_root = inverse_and_log_root(self._matrix(params))
        slopes = self.z - self.z @ precision
        logs = (self.z * slopes).sum(1) / 2 - log_root
        return logs, slopes * math.sqrt(2 * math.pi) * np.exp(self.z**2 / 2)

    def moments(self, params: Values) -> Moments:
        return self._at

    def in_shape(self, params: Values) -> tuple[float, float, float]:
        return self.with_gradient(params, ())[0], 0.0, 1.0


class NormalPair:
    """The same for a batch of pairs, row by row."""

    def cells(self, logits: np.ndarray) -> np.ndarray:
        """Give the normal scores. The smaller tail has all its digits."""
        tail = np.exp(-abs(logits))
        return np.copysign(ndtri(tail / (1 + tail)), logits)

    def terms(self, params: Values, cells: np.ndarray) -> tuple[np.ndarray, Values]:
        rho, first, second = params["corr"], cells[:, 0], cells[:, 1]
        rest = (1 - rho) * (1 + rho)
        a, b = (first - rho * second) / rest, (second - rho * first) / rest
        logs = (first * first - rest * a * a - np.log(rest)) / 2
        return logs, {"corr": a * b + rho / rest}
