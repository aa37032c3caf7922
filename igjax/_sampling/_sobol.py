"""Sobol's points: fixed ones, those of a JAX key, and independent scrambles of them.

Owen (2023), Practical Quasi-Monte Carlo Integration, chapter 17. Points have the shape
(coordinates, count), unless a function says otherwise.
"""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._programs import Program, on_host_terms
from igjax._sampling._logits import module_of

_BITS = 30
_LEAST_SHIFTS = 1024


def sobol_logits(count: int, dim: int) -> np.ndarray:
    """Give fixed points in the shape (count, dim). A digital shift takes them off the faces."""
    return shifted_logits(digits(count, dim), fixed_shifts(dim, 1)[0], float).T


def sobol_strata(count: int, dim: int) -> np.ndarray:
    """Give fixed points as the numbers of their strata, of which a power of 2 gives each one."""
    shifts = np.random.default_rng(0).integers(count, size=(dim, 1))
    strata = (digits(count, dim).astype(np.int64) * count >> _BITS) ^ shifts
    return strata.astype(np.min_scalar_type(count - 1))


@functools.lru_cache(16)
def digits(count: int, dim: int) -> np.ndarray:
    return _next_digits(_engine(dim, None), count)


def fixed_shifts(dim: int, count: int) -> np.ndarray:
    """Give up to 64 shifts of every coordinate. Those of a coordinate do not depend on `dim`."""
    return np.random.default_rng(0).integers(0, 2**_BITS, (dim, 64), np.int32).T[:count]


def shifted_logits(digits: Any, shift: Any, dtype: Any) -> Any:
    xp, shifted = module_of(digits, shift), digits ^ shift[: len(digits), None]
    lower, upper = (x.astype(dtype) + 0.5 for x in (shifted, 2**_BITS - 1 - shifted))
    return xp.log(lower) - xp.log(upper)


def quasi_uniforms(key: Array, sample_shape: tuple[int, ...], shape: Any, dtype: Any) -> Any:
    """Give points of shape `sample_shape + shape`, with the coordinates on the last axis.

    The scrambling matrix is fixed and the key sets a digital shift, so the key may be traced. Each
    point is then uniform.
    """
    size, count = math.prod(shape), math.prod(sample_shape)
    shifts = _shifts_of(key, size=max(2 ** (size - 1).bit_length(), _LEAST_SHIFTS))
    shifts = np.asarray(shifts) if on_host_terms(key) else shifts
    points = _next_digits(_engine(shape[-1], np.random.default_rng(0)), count).T
    points = points.reshape(count, *[1] * (len(shape) - 1), shape[-1])
    # The middle of a cell of this grid is a float, so no point rounds onto a face.
    bits = min(_BITS, np.finfo(dtype).nmant)
    cells = (shifts[:size].reshape(1, *shape) ^ points) >> (_BITS - bits)
    return ((cells.astype(dtype) + 0.5) / 2**bits).reshape(sample_shape + shape)


class Scrambles:
    """Several copies of the sequence, scrambled independently. Their spread gives an error."""

    def __init__(self, dim: int, copies: int, rng: np.random.Generator) -> None:
        self.engines = [_engine(dim, rng) for _ in range(copies)]

    def logits(self, count: int) -> np.ndarray:
        """Give the next points of every copy, in the shape (coordinates, copies, count)."""
        points = np.stack([_next_digits(engine, count) for engine in self.engines], 1) + 0.5
        return np.log(points / (2**_BITS - points))


def _engine(dim: int, rng: np.random.Generator | None) -> Any:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dim, scramble=rng is not None, bits=_BITS, seed=rng)


def _next_digits(engine: Any, count: int) -> np.ndarray:
    with warnings.catch_warnings():  # Any count is unbiased, though a power of 2 does best.
        warnings.filterwarnings("ignore", "The balance properties")
        points = engine.random(count) if count else np.zeros((0, engine.d))
    return (points.T * 2**_BITS).astype(np.int32)


@Program
def _shifts_of(key: Array, *, size: int) -> Array:
    return (jax.random.bits(key, (size,), jnp.uint32) >> (32 - _BITS)).astype(jnp.int32)
