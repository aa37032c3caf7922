"""The user's function of a row: its values and slopes, and whether it jumps or has no mean."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr

from igjax._programs import Blocks
from igjax.core import kind_of
from igjax.scenarios._source import Source

_BLOCK_CELLS, _MOST_ROWS = 2**19, 8192
# A segment is halved up to so often. What is then left of the change along it is a jump, if it is
# above the second number times the spread of the loss.
_HALVINGS, _LEAST_JUMP = 50, 1e-4
# The growth of a loss is measured between these distances from the origin of the normal scores,
# where probabilities are 1e-45 and 1e-89. A power this close to 1 / probability has no mean.
_RADII, _NO_MEAN, _TURNS = np.array([14.0, 20.0]), 0.99, 3


class Loss:
    def __init__(self, f: Callable[..., Any], dim: int) -> None:
        if not callable(f):
            raise ValueError(
                "risk takes the loss second, as a function of a row such as lambda x: x.sum(-1); "
                f"received {kind_of(f)}."
            )
        self.size = int(np.clip(_BLOCK_CELLS // dim, 16, _MOST_ROWS))
        of_rows = _of_rows(f, jax.ShapeDtypeStruct((self.size, dim), jnp.result_type(float)))
        self._values = jax.jit(of_rows)
        self._slopes = jax.jit(jax.grad(lambda x: of_rows(x).sum()))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._in_blocks(self._values, x)

    def checked(self, x: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Evaluate the loss, and refuse one that is not finite in a row that `counts`."""
        if (bad := ~np.isfinite(found := self(x)) & counts).any():
            raise ValueError(
                f"The loss must be one finite number a row, and is {found[bad][0]} for the row "
                f"{np.array2string(x[bad][0], precision=4, threshold=12)}. Guard it there, with "
                "jnp.where or jnp.clip, or use margins that cannot take such values."
            )
        return found

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Give the gradient at each row, or NaN if JAX cannot find it."""
        try:
            return self._in_blocks(self._slopes, x)
        except ValueError:  # as for a callback, or a loop of unknown length
            return np.full(x.shape, np.nan)

    def jumps(self, x: np.ndarray, moving: np.ndarray) -> bool:
        """Look for a jump on the way from each row to another, in the `moving` columns.

        The half of a segment that its slopes explain the least is kept, again and again.
        """

        def at(x: np.ndarray) -> np.ndarray:
            return np.column_stack([x, self.slopes(x), self(x)])

        def unexplained(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            slopes = np.where(moving, (a + b)[:, dim:-1] / 2, 0)
            return abs((b - a)[:, -1] - (slopes * (b - a)[:, :dim]).sum(1))

        dim, first, last = x.shape[1], at(x), at(np.where(moving, np.roll(x, 1, 0), x))
        if not np.isfinite(first[:, dim:-1][:, moving]).all():
            return True
        spread = np.abs(first[:, -1] - np.median(first[:, -1])).mean()
        for _ in range(_HALVINGS):
            middle = at((first + last)[:, :dim] / 2)
            is_early = (unexplained(first, middle) > unexplained(middle, last))[:, None]
            first, last = np.where(is_early, first, middle), np.where(is_early, middle, last)
            size = np.maximum(spread, abs(first[:, -1]))
            if not (unexplained(first, last) > _LEAST_JUMP * size).any():
                return False
        return True

    def _in_blocks(self, f: Callable[..., Any], x: np.ndarray) -> np.ndarray:
        return np.concatenate([f(block) for (block,) in Blocks([x], [0], len(x), self.size)])[
            : len(x)
        ]


def _of_rows(f: Callable[..., Any], rows: jax.ShapeDtypeStruct) -> Callable[..., Any]:
    """Map the function over rows. One that can only take many rows at once is used as it is."""

    def as_numbers(of_rows: Callable[..., Any], x: Any) -> Any:
        found = of_rows(x)
        if getattr(found, "shape", None) not in (x.shape[:1], (len(x), 1)):
            shape = f"shape {found.shape[1:]}" if hasattr(found, "shape") else kind_of(found)
            raise ValueError(
                f"The loss must be one finite number a row, and for a row of {x.shape[1]} columns "
                f"it gives {shape}. Add the parts up, as lambda x: x.sum(-1) does."
            )
        return found.reshape(-1).astype(x.dtype)

    errors = []
    for way, shape in ((jax.vmap(f), rows.shape[1:]), (f, rows.shape)):
        try:
            jax.eval_shape(own := functools.partial(as_numbers, way), rows)
        except (IndexError, TypeError, ValueError) as error:
            errors.append(error)
        else:
            _check_indices(f, shape)
            return own
    if str(errors[0]).startswith("The loss must"):
        raise errors[0]
    raise ValueError(
        f"The loss must be a JAX function of a row, which is a vector of {rows.shape[1]} numbers "
        "in the order of the columns. Use jax.numpy, and jnp.where in place of if. It failed "
        f"with: {str(errors[0]).splitlines()[0]}"
    ) from errors[0]


@np.errstate(all="ignore")
def _check_indices(f: Callable[..., Any], shape: tuple[int, ...]) -> None:
    """JAX reads the last column in place of one beyond it, where NumPy raises an error."""
    try:
        jax.eval_shape(lambda: f(np.ones(shape)))
    except IndexError as error:
        raise ValueError(
            f"The loss reads a column that a row of {shape[-1]} lacks: {error}. Count from 0, and "
            "leave out any columns that are given."
        ) from None
    except (AttributeError, TypeError, ValueError):  # It needs JAX's own arrays.
        pass


@np.errstate(all="ignore")
def infinite_column(source: Source, loss: Loss, starts: np.ndarray) -> int | None:
    """Find the column in whose tail the loss grows too fast to have a mean, if there is one.

    The search goes far out along the axes and the directions of `starts`, and turns the best of
    those towards greater losses.
    """

    def logs(scores: np.ndarray) -> np.ndarray:
        logits, log_weights = source.map(scores.reshape(len(scores), -1))
        found = np.log(np.maximum(loss(source.rows(logits)), 0)) + log_weights
        return np.where(np.isnan(found), -np.inf, found).reshape(scores.shape[1:])

    eye = np.eye(len(starts))
    ways = np.hstack([eye, -eye, starts / np.linalg.norm(starts, axis=0)])
    least = _NO_MEAN * -np.diff(log_ndtr(-_RADII))[0]
    near, far = logs(ways[:, None] * _RADII[:, None])
    if far.max() < np.inf and not far.max() - near.max() > least / 3:
        return None
    nudges, kept = 0.01 * np.hstack([0 * eye[:, :1], eye])[..., None], []
    for radius in _RADII:
        for _ in range(_TURNS):
            ways = ways[:, np.argsort(-logs(radius * ways))[:2]]
            around = logs(radius * ways[:, None] + nudges)
            slopes = np.nan_to_num(around[1:] - around[:1], nan=0, posinf=0, neginf=0)
            slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
            ways = np.hstack([ways, *(ways + share * slopes for share in (0.2, 1, 100))])
            ways /= np.linalg.norm(ways, axis=0)
        kept.append(ways)
    near, far = logs((ways := np.hstack(kept))[:, None] * _RADII[:, None])
    # A loss that is 0 at the first distance has only just begun to grow.
    if near.max() == -np.inf or (far.max() < np.inf and far.max() - near.max() < least):
        return None
    rows = source.rows(source.map(_RADII[0] * ways[:, [near.argmax()]])[0])
    usual = source.rows(np.zeros((rows.shape[1], 1)))
    return int(np.argmin(loss(np.where(np.eye(rows.shape[1], dtype=bool), usual, rows))))
