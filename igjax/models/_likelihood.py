"""The likelihood of rows on the data's scale."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import any_column, gathered, is_traced, with_any_sharding
from igjax._numerics import Tails
from igjax._programs import RowProgram, in_blocks
from igjax.copulas import Cells, Kind, Route, at_atoms, log_mass
from igjax.core import nan_unless
from igjax.models._reader import RowReader

Rows = Array | np.ndarray
_PLAIN, _MARKED = np.array([False]), np.array([True])


def checked_log_likelihood(
    joint: RowReader, x: Rows, kinds: Rows, route: Route, starts: Array | None = None
) -> Array:
    """Compute `log_likelihood`, and warn if a concrete row uses the midpoint approximation."""
    evaluate = functools.partial(_in_blocks, joint, x, kinds, route, starts)
    if route.is_exact or is_traced((joint, x, kinds, starts)):
        return evaluate(_PLAIN)
    if is_traced(marked := evaluate(_MARKED)):
        return evaluate(_PLAIN)
    if not (gathered(marked) == np.inf).any():
        return marked
    if len(rows := _approximated(marked, plain := evaluate(_PLAIN))):
        warnings.warn(midpoint_notice(rows), RuntimeWarning, stacklevel=3)
    return plain


def approximated_rows(joint: RowReader, x: Rows, kinds: Rows, route: Route) -> np.ndarray:
    if route.is_exact:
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
    value, approximated = log_mass(joint.copula, Cells.of(before, through, kinds), route)
    value += jnp.where(kinds == Kind.EXACT, log_density, 0).sum(-1)
    if not route.is_exact:
        # A tail that was raised to avoid underflow overstates its cell's probability, so take that
        # factor out again.
        far_side = jnp.where(excess > 0, Kind.ABOVE, Kind.BELOW)
        value -= jnp.where((kinds == Kind.BETWEEN) | (kinds == far_side), abs(excess), 0).sum(-1)
        value = jnp.where(marked[0] & approximated & jnp.isfinite(value), jnp.inf, value)
    return nan_unless(valid, jnp.where(any_column(outside), -jnp.inf, value))
