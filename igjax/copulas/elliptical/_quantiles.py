"""Student's quantiles of fixed probabilities, for one ν after another, in NumPy.

A fit needs the score s = asinh(t / √ν) of every cell at each ν that it tries. The ratio s √ν / z,
for the normal score z, is a smooth function of log ν and of z². So a few hundred exact quantiles
give all the others to rounding, by Chebyshev interpolation (Trefethen, Approximation Theory and
Approximation Practice, 2013). There is a table for each whole step in log ν.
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
_NODES, _NODES_IN_DF, _NEGLIGIBLE = (16, 24, 48, 96, 192), 14, 1e-14
# A table covers the normal scores up to one of these sizes. Beyond the last, tails underflow.
_REACHES = 3.0, 4.5, 9.0, 20.0, 37.4
# Beyond this score, the tail is a pure power of t to rounding.
_FAR = 20.0


def around(df: float | np.ndarray) -> np.ndarray:
    """Give the values of ν that `with_slopes` needs, along a first axis."""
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
        # Pieces bound the memory that the polynomials take.
        pieces = np.array_split(self._sizes[None], len(self._sizes) // 2**13 + 1, 1)
        found = np.hstack([scores_at(np.array([df]), z, orders=3)[:, 0] for z in pieces])
        return found.take(self._places, 1) * np.sign(self._z)


def scores_at(df: np.ndarray, z: np.ndarray, orders: int) -> np.ndarray:
    """Stack the scores and their derivatives in log ν, for a row of normal scores for each ν."""
    logs = np.log(np.where((df > 1e-100) & (df < np.inf), df, np.nan))
    steps, largest = np.floor(np.nan_to_num(logs)), abs(z).max()
    reach = next((reach for reach in _REACHES if largest <= reach), _REACHES[-1])
    tables = {step: _table(step, reach) for step in np.unique(steps).tolist()}
    in_df = _polynomials(2 * (logs - steps) - 1, _NODES_IN_DF).T
    series = np.zeros((len(df), orders, max(table.shape[2] for table in tables.values())))
    for step, table in tables.items():
        own = steps == step
        series[own, :, : table.shape[2]] = (in_df[own] @ table[:orders]).swapaxes(0, 1)
    unit = _unit(steps)[:, None]
    in_z = _polynomials(
        2 * (np.arcsinh(z / unit) / np.arcsinh(reach / unit)) ** 2 - 1, series.shape[2]
    )
    return (series / np.sqrt(df)[:, None, None] @ in_z.swapaxes(0, 1)).swapaxes(0, 1) * z


def _unit(step: float | np.ndarray) -> np.ndarray:
    """Give about the z at which the ratio bends. Beyond it, the nodes are spread out."""
    return 3 * np.exp(np.minimum(step, step / 2))


@functools.cache
def _table(step: float, reach: float) -> np.ndarray:
    """Give the series of s √ν / z, and of the same for two derivatives of s in log ν."""
    (levels, in_df), unit = _chebyshev(_NODES_IN_DF), _unit(step)
    df = np.exp(step + (levels[:, None] + 1) / 2)
    for count in _NODES:
        nodes, in_z = _chebyshev(count)
        z = unit * np.sinh(np.arcsinh(reach / unit) * np.sqrt((nodes + 1) / 2))
        ratio = in_df.T @ (_exact_scores(df, z) * np.sqrt(df) / z) @ in_z
        matters = abs(ratio[0]) > _NEGLIGIBLE * ratio[0, 0]
        if not matters[-3:].any():
            break
    slope = np.pad(chebyshev.chebder(np.eye(_NODES_IN_DF), scl=2), ((0, 1), (0, 0)))
    slope -= np.eye(_NODES_IN_DF) / 2
    terms = max(np.flatnonzero(matters).max(initial=0) + 2, 3)
    return np.stack([ratio, slope @ ratio, slope @ slope @ ratio])[..., :terms]


def _polynomials(x: np.ndarray, count: int) -> np.ndarray:
    """Stack Chebyshev's first polynomials at x. NumPy's own function takes three times as long."""
    found, twice = np.empty((count, *x.shape)), 2 * x
    found[0], found[1] = 1, x
    for k in range(2, count):
        np.multiply(twice, found[k - 1], out=found[k])
        found[k] -= found[k - 2]
    return found


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give Chebyshev's nodes, and the matrix that takes values there to coefficients."""
    angles, orders = math.pi * (np.arange(count) + 0.5) / count, np.arange(count)
    return np.cos(angles), np.cos(np.outer(angles, orders)) * np.where(orders, 2, 1) / count


def _exact_scores(nu: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Solve for the scores of positive z by Newton's method.

    The log of the tail is concave in s, so the method converges from any start.
    """
    wanted = log_ndtr(-z)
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
    return s
