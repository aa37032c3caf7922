"""The likelihood of rows on the data's scale."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import any_column, gathered, is_traced, with_any_sharding
from igjax._numerics import Tails
from igjax._programs import RowProgram, in_blocks
from igjax.copulas import Box, Cells, Kind, Route, as_result, at_atoms, log_mass, with_all_digits
from igjax.core import Columns, Corner, nan_unless
from igjax.models._reader import RowReader

Rows = Array | np.ndarray
_PLAIN, _MARKED = np.array([False]), np.array([True])


def checked_log_likelihood(
    joint: RowReader, x: Rows, kinds: Rows, route: Route, starts: Array | None = None
) -> Array:
    """Compute `log_likelihood`, and warn if a concrete row uses the midpoint approximation."""
    if (route.is_exact and not joint._needs_float64()) or is_traced((joint, x, kinds, starts)):
        return _in_blocks(joint, x, kinds, route, starts, _PLAIN)
    return with_all_digits(functools.partial(_checked, route), joint, x, kinds, starts)


def _checked(route: Route, joint: RowReader, x: Rows, kinds: Rows, starts: Array | None) -> Array:
    if _runs_in_steps(joint, (x, kinds, starts), route):
        return _in_steps(joint, x, kinds, starts)
    evaluate = functools.partial(_in_blocks, joint, x, kinds, route, starts)
    if route.is_exact or is_traced(marked := evaluate(_MARKED)):
        return evaluate(_PLAIN)
    if not (gathered(marked) == np.inf).any():
        return marked
    if len(rows := _approximated(marked, plain := evaluate(_PLAIN))):
        warnings.warn(midpoint_notice(rows), RuntimeWarning, stacklevel=5)
    return plain


def approximated_rows(joint: RowReader, x: Rows, kinds: Rows, route: Route) -> np.ndarray:
    if route.is_exact:
        return np.zeros(0, int)
    if _runs_in_steps(joint, (x, kinds), route):
        # A vine needs no midpoint, and warns of rough rows itself.
        _in_steps(joint, x, kinds, None)
        return np.zeros(0, int)
    return _approximated(*(_in_blocks(joint, x, kinds, route, None, m) for m in (_MARKED, _PLAIN)))


def _approximated(marked: Array, plain: Array) -> np.ndarray:
    return np.flatnonzero((gathered(marked) == np.inf) & (gathered(plain) < np.inf))


def midpoint_notice(rows: np.ndarray) -> str:
    listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" * (len(rows) > 5))
    return (
        f"The probability of row{'s' * (len(rows) > 1)} {listed} is lost to rounding, so the "
        "log-likelihood uses the midpoint approximation there, and can be off by several units a "
        "row. Check those rows, use float64, or try a model under which they are less improbable."
    )


def _runs_in_steps(joint: RowReader, rows: Any, route: Route) -> bool:
    return isinstance(route, Box) and joint.copula._runs_in_steps((joint, rows))


def _in_steps(joint: Any, x: Rows, kinds: Rows, starts: Array | None) -> Array:
    """Compute `log_likelihood` with a program for the margins alone, as a vine needs."""
    core, order, mirrored = joint.copula._core()
    rows = (x, kinds) if starts is None else (x, kinds, starts)
    found = _turned_cells(joint._independent(), *rows, order=order, mirrored=mirrored)
    cells, margins = jax.tree.map(np.asarray, found)
    linked = core._log_box(cells.low, cells.high, cells.exact, core.dim, False)
    return as_result(np.where(np.isfinite(margins), margins + linked, margins), margins.dtype)


@RowProgram
def _turned_cells(
    joint: RowReader, *rows: Array, order: Columns, mirrored: Corner
) -> tuple[Cells, Array]:
    cells, margins = _cells(joint, *rows)
    return cells.turned(order, mirrored), margins


def _in_blocks(
    joint: RowReader, x: Rows, kinds: Rows, route: Route, starts: Array | None, marked: np.ndarray
) -> Array:
    rows = (x, kinds, marked) if starts is None else (x, kinds, marked, starts)
    return in_blocks(log_likelihood, joint._with_labels(None), *rows, route=route)


@with_any_sharding
@RowProgram.costly_if(lambda joint, *_, route: route.is_costly(joint.copula))
def log_likelihood(
    joint: RowReader,
    x: Array,
    kinds: Array,
    marked: Array,
    starts: Array | None = None,
    *,
    route: Route,
) -> Array:
    """Compute the log-likelihood of rows whose cells are of the given kinds.

    It is the copula's term from `log_mass`, plus the margins' log densities in the exact cells. If
    `marked[0]` is true, a row that uses the midpoint approximation gets inf, so it can be found.
    Where `starts` is not NaN, a cell is the interval from there to x.
    """
    cells, margins = _cells(joint, x, kinds, starts)
    value, approximated = log_mass(joint._prepare(x)[0].copula, cells, route)
    value = jnp.where(margins == -jnp.inf, margins, value + margins)
    if not route.is_exact:
        value = jnp.where(marked[0] & approximated & jnp.isfinite(value), jnp.inf, value)
    return value


def _cells(
    joint: RowReader, x: Array, kinds: Array, starts: Array | None = None
) -> tuple[Cells, Array]:
    """Give the cells on the copula's scale, and the margins' part of the log-likelihood."""
    joint, x, valid = joint._prepare(x, kinds.shape)
    kinds = jnp.broadcast_to(kinds, x.shape)
    valid &= ~any_column(jnp.isnan(x) & (kinds != Kind.ABSENT))
    inside, log_density, before, through, excess = joint._read(jnp.where(jnp.isnan(x), -jnp.inf, x))
    outside = ~inside & ((kinds == Kind.EXACT) | (kinds == Kind.BETWEEN))
    if starts is not None:
        ranged = jnp.broadcast_to(~jnp.isnan(starts), x.shape)
        before = joint._read(jnp.where(ranged, jnp.broadcast_to(starts, x.shape), x)).through.where(
            ranged, before
        )
        outside &= ~ranged
    before, through = (Tails.of(0.5).where(outside, end) for end in (before, through))
    if joint._atoms().any():
        through, kinds = at_atoms(before, through, kinds)
    # A tail that was raised to avoid underflow overstates its cell's probability, so take that
    # factor out again.
    far_side = jnp.where(excess > 0, Kind.ABOVE, Kind.BELOW)
    raised = jnp.where((kinds == Kind.BETWEEN) | (kinds == far_side), abs(excess), 0)
    value = jnp.where(kinds == Kind.EXACT, log_density, -raised).sum(-1)
    value = nan_unless(valid, jnp.where(any_column(outside), -jnp.inf, value))
    return Cells.of(before, through, kinds), value
