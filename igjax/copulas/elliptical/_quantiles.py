"""Student's quantiles of fixed probabilities, for one ν after another, in NumPy.

A fit needs the score s = asinh(t / √ν) of every cell at each ν that it tries. The ratio s √ν / z,
for the normal score z, is a smooth function of z². So a few dozen exact quantiles give all the
others to rounding, by Chebyshev interpolation (Trefethen, Approximation Theory and Approximation
Practice, 2013).
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import log_ndtr, stdtr

from igjax.special import student_log_norm

# Five values of log ν give a function's value and two derivatives, with errors of about 1e-10.
_STEP = 1 / 128
_STENCIL = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_STENCIL /= _STEP ** np.arange(3)[:, None]
_NODES, _NEGLIGIBLE = (24, 48, 96, 192), 1e-14
# Beyond this score, the tail is a pure power of t to rounding.
_FAR = 20.0


def around(df: float) -> np.ndarray:
    """Give a column of the values of ν that `with_slopes` needs."""
    return df * np.exp(_STEP * np.arange(-2, 3))[:, None]


def with_slopes(values: np.ndarray) -> np.ndarray:
    """Turn values at `around(df)` into the value and its first two derivatives in log ν."""
    return _STENCIL @ values


def log_cosh(s: np.ndarray) -> np.ndarray:
    near = np.minimum(abs(s), _FAR)
    return np.log1p(np.sinh(near) ** 2) / 2 + (abs(s) - near)


class StudentScores:
    """The scores of the cells whose normal scores are `z`."""

    def __init__(self, z: np.ndarray) -> None:
        # Ranks repeat in every column, and in both tails.
        self._sizes, places = np.unique(abs(z), return_inverse=True)
        self._places, self._z = places.reshape(z.shape), z

    def at(self, df: float) -> np.ndarray:
        """Stack the scores and their first two derivatives in log ν."""
        ratio, first, second = self._ratios(df) / math.sqrt(df)
        found = np.stack([ratio, first - ratio / 2, second - first + ratio / 4])
        return found.take(self._places, 1) * self._z

    def _ratios(self, df: float) -> np.ndarray:
        reach = max(self._sizes[-1], 1.0)
        for count in (n for n in _NODES if n < len(self._sizes)):
            nodes, transform = _chebyshev(count)
            series = _exact_ratios(df, reach * np.sqrt((nodes + 1) / 2)) @ transform
            if abs(series[0, -3:]).max() < _NEGLIGIBLE * series[0, 0]:
                return self._summed(series, reach)
        # Few values, or a ν so small that the ratio bends sharply at 0, get no interpolation.
        return _exact_ratios(df, np.maximum(self._sizes, 1e-8))

    def _summed(self, series: np.ndarray, reach: float) -> np.ndarray:
        # Pieces bound the memory that the polynomials take.
        pieces = np.array_split(2 * (self._sizes / reach) ** 2 - 1, len(self._sizes) // 2**13 + 1)
        degree = series.shape[1] - 1
        return np.hstack([series @ chebyshev.chebvander(x, degree).T for x in pieces])


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give Chebyshev's nodes, and the matrix that takes values there to coefficients."""
    angles, orders = math.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    return np.cos(angles), np.cos(np.outer(angles, orders)) * np.where(orders, 2, 1) / count


def _exact_ratios(df: float, z: np.ndarray) -> np.ndarray:
    """Solve for the scores of positive z by Newton's method, and give s √ν / z with its slopes.

    The log of the tail is concave in s, so the method converges from any start.
    """
    nu, wanted = around(df), log_ndtr(-z)
    level, constant = z * z / (2 * nu), student_log_norm(nu, np)
    s = level + np.log1p(np.sqrt(-np.expm1(-2 * level)))
    for _ in range(50):
        log_density = -nu * log_cosh(s) - constant
        near = np.log(stdtr(nu, -np.sqrt(nu) * np.sinh(np.minimum(s, _FAR))))
        log_tail = np.where(s < _FAR, near, log_density - np.log(nu))
        step = (log_tail - wanted) * np.exp(log_tail - log_density)
        s = s + step
        if not (abs(step) > 1e-8 * s + 1e-15).any():
            break
    return with_slopes(s * np.sqrt(nu) / z)
