"""A margin read off the data."""

import math
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import Numeric, PyTree, is_traced, to_rank
from igjax._numerics import Tails, log1mexp
from igjax.core import Values, register
from igjax.foreign import Ends, as_constraint
from igjax.margins.base import Margin, Reading, excess, ratio
from igjax.margins.estimation import (
    inner_atoms,
    is_discrete,
    padded_table,
    read_atoms,
    read_bound,
    read_column,
    starts_with_atom,
    to_single,
)


class _Form(NamedTuple):
    discrete: bool
    atoms: tuple[bool, bool]
    bounded: tuple[bool, bool]


@register("margins.Empirical")
class Empirical(Margin):
    """The distribution of a column of data.

    A value with a probability of its own, an atom, gets its share of the rows. At any other
    observation the cdf is the average rank over n + 1, and between observations it is linear.
    Beyond them each tail is exponential, with the mean excess of the outermost √n distinct values,
    and stops at `lower` or `upper`.

    Args:
        data: A vector of finite numbers, with at least two distinct values.
        lower: The least possible value. By default 0 if no observation is negative, and otherwise
            −inf. An observation that equals it is an atom.
        upper: The greatest possible value. By default 0 if no observation is positive, and
            otherwise inf.
        kind: With `"discrete"`, every distinct value is an atom and nothing lies between them.
            With `"continuous"`, only a value on a bound is. `"auto"` is discrete for a few
            distinct values, and otherwise makes an atom of each heavily repeated one.
        weights: How many times each value counts, as in `fit`.
        atoms: The observed values between the least and the greatest that are atoms, in place of
            those that `kind` would choose.
    """

    pytree_data_fields = ("_table", "_bounds")
    pytree_aux_fields = ("_form",)
    _stacks = _smooth = False

    def __init__(
        self,
        data: ArrayLike,
        lower: float | None = None,
        upper: float | None = None,
        kind: Literal["auto", "continuous", "discrete"] = "auto",
        *,
        weights: ArrayLike | None = None,
        atoms: ArrayLike | None = None,
    ) -> None:
        if kind not in ("auto", "continuous", "discrete"):
            raise ValueError(
                f'Empirical: kind = {kind!r} is unknown. Use "auto", "continuous" or "discrete".'
            )
        knots, counts = read_column(owner := type(self).__name__, data, weights)
        low, high = read_bound(owner, lower, knots[0], -1), read_bound(owner, upper, knots[-1], 1)
        discrete = kind == "discrete" or (kind == "auto" and is_discrete(knots, counts))
        if discrete or (kind == "auto" and starts_with_atom(counts)):
            low = knots[0]
        if discrete or (kind == "auto" and starts_with_atom(counts[::-1])):
            high = knots[-1]
        self._bounds = np.array([low, high])
        ends = (bool(low == knots[0]) and not discrete, bool(high == knots[-1]) and not discrete)
        self._form = _Form(discrete, ends, (math.isfinite(low), math.isfinite(high)))
        if atoms is not None:
            inner = read_atoms(owner, atoms, knots)
        else:
            inner = inner_atoms(knots, counts) if kind == "auto" else knots[:0]
        self._table = padded_table(knots, counts, discrete, ends, inner[:0] if discrete else inner)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._bounds)[:-1]

    def _support(self) -> constraints.Constraint:
        if self._discrete:
            return _Among(self._table.knots)
        return as_constraint(self._ends(), self._form.bounded)

    def __repr__(self) -> str:
        sides = (
            side for side, atom in zip(("least", "greatest"), self._atoms, strict=True) if atom
        )
        notes = ", discrete" * self._discrete + "".join(f", an atom at the {s}" for s in sides)
        if self._has_inner_atoms and not is_traced(self):
            notes += "".join(f", an atom at {x:g}" for x in np.unique(self._table.atoms))
        count = "traced" if is_traced(self) else f"{np.max(self._table.size):.0f} distinct"
        return f"{type(self).__name__}(<{count} values{notes}>)"

    @property
    def _discrete(self) -> bool:  # type: ignore[override]
        return self._form.discrete

    @property
    def _atoms(self) -> tuple[bool, bool]:  # type: ignore[override]
        return self._form.atoms

    @property
    def _has_inner_atoms(self) -> bool:  # type: ignore[override]
        return self._table.atoms is not None

    def _offset(self) -> float:
        if self.batch_shape or is_traced(self):
            return 0.0
        # The quartiles of the distinct values pay no heed to outliers or atoms.
        knots = self._knots
        return ratio(knots[len(knots) // 4], knots[-1 - len(knots) // 4], between=True)

    def _last_atom(self) -> Any:
        return self._table.atoms[..., -1] if self._has_inner_atoms else super()._last_atom()

    def _event_rank(self, field: str) -> int:
        return 1

    def _arguments(self) -> Values:
        lower, upper = map(float, self._bounds)
        kind = "discrete" if self._discrete else "continuous"
        found = {"data": self._knots, "lower": lower, "upper": upper, "kind": kind}
        found |= {"atoms": self._inner} if self._has_inner_atoms else {}
        return found if (self._counts == 1).all() else found | {"weights": self._counts}

    def _replace(self, values: Values) -> Self:
        return self

    # These methods serve a fit that treats the margin as estimated from the data.

    @property
    def _knots(self) -> np.ndarray:
        """The distinct values."""
        return np.asarray(self._table.knots)[-int(self._table.size[0]) :]

    @property
    def _counts(self) -> np.ndarray:
        return np.asarray(self._table.counts)[-int(self._table.size[0]) :]

    @property
    def _inner(self) -> np.ndarray:
        """The atoms inside the range."""
        return np.asarray(self._table.atoms if self._has_inner_atoms else [], float)

    def _is_from(self, column: np.ndarray) -> bool:
        """Whether this margin has exactly the distinct values of `column`."""
        return np.array_equal(self._knots, np.unique(column[~np.isnan(column)]))

    def _atom_knots(self) -> np.ndarray:
        """The positions of the atoms among the distinct values."""
        size = len(self._knots)
        ends = np.array([0, size - 1])[list(self._atoms)]
        inner = np.searchsorted(self._knots, self._inner)
        return np.arange(size) if self._discrete else np.union1d(ends, inner)

    def _with_counts(self, counts: np.ndarray, knots: np.ndarray | None = None) -> Self:
        knots = self._knots if knots is None else knots
        table = padded_table(knots, counts, self._discrete, self._atoms, self._inner)
        return self.tree_unflatten((self._form,), (self._bounds, table))

    def _reweighted(self, column: np.ndarray, weights: np.ndarray) -> Self:
        """Keep the distinct values, and count them again from a weighted column."""
        places = np.searchsorted(self._knots, column)
        return self._with_counts(np.bincount(places, weights, len(self._knots)))

    def _resampled(self, column: np.ndarray) -> Self:
        """Move the distinct values to the quantiles of `column` at this margin's levels."""
        other = Empirical(column, -np.inf, np.inf, "continuous")._table
        knots = np.interp(self._table.levels.lower, other.levels.lower, other.knots)
        return self._with_counts(self._counts, knots[-len(self._knots) :])

    # The distribution.

    def _ends(self) -> Ends:
        return self._bounds[..., 0], self._bounds[..., 1]

    def _snapped(self, x: Any) -> Any:
        """Replace each x that equals an observed value up to float32 rounding by that value.

        Data and margin can pass through different types, and an atom at 0.1 must still be met.
        """
        xp = np if isinstance(x, np.ndarray) and not is_traced(self) else jnp
        knots = xp.asarray(self._table.knots)
        i = xp.clip(xp.searchsorted(knots, x), 1, len(knots) - 1)
        near = xp.where(x - knots[i - 1] < knots[i] - x, knots[i - 1], knots[i])
        # Far from 0, float32 could round many distinct values to one.
        is_close = abs(x - near) <= 1e-3 * (knots[-1] - knots[0])
        return xp.where(((x == to_single(near)) | (to_single(x) == near)) & is_close, near, x)

    def _contains(self, x: Array | np.ndarray) -> Any:
        x = self._snapped(x) if self._jumps and not self.batch_shape else x
        if self._discrete:
            xp = np if isinstance(x, np.ndarray) and not is_traced(self) else jnp
            knots = xp.asarray(self._table.knots).ravel()
            if self.batch_shape:
                return xp.isin(x, knots)
            return knots[xp.searchsorted(knots[:-1], x)] == x
        (low, high), (first, last) = self._ends(), self._atoms
        return (x >= low if first else x > low) & (x <= high if last else x < high)

    def _read(self, x: Array) -> Reading:
        if self._has_inner_atoms:
            return self._mapped(Empirical._with_atoms, x)
        return self._mapped(Empirical._steps if self._discrete else Empirical._curve, x)

    def _quantile(self, p: Tails) -> Array:
        if self._has_inner_atoms:
            return self._mapped(Empirical._with_atoms_at, p)
        return self._mapped(Empirical._step_at if self._discrete else Empirical._curve_at, p)

    def _staircase(self, like: Array) -> tuple[Array, Array, Array]:
        knots = jnp.moveaxis(to_rank(self._table.knots, like.ndim + 1), -1, 0)
        return knots[0] + like, knots[:-1], jnp.diff(knots, axis=0)

    def _steps(self, x: Array) -> Reading:
        shares, zero, x = self._table.levels, jnp.zeros_like(x), self._snapped(x)
        first, last = (jnp.searchsorted(self._table.knots, x, side) for side in ("left", "right"))
        before, through = (Tails(shares.lower[i], shares.upper[i]) for i in (first, last))
        return Reading(last > first, zero, before, through, zero)

    def _step_at(self, p: Tails) -> Array:
        # The slack stops rounding from sending a value of the cdf to the next step.
        level = p.lower * (1 - 4 * float(jnp.finfo(p.lower.dtype).eps))
        place = jnp.searchsorted(self._table.levels.lower[1:-1], lax.stop_gradient(level))
        return self._table.knots[place]

    # With atoms inside the range, the law is a mixture of those and the curve of the other rows.

    def _atom_shares(self) -> tuple[Tails, Array]:
        """Give the atoms' share below and above each gap between them, and the curve's share."""
        masses = self._table.masses
        below, above = (jnp.cumsum(jnp.pad(m, (1, 0))) for m in (masses, masses[::-1]))
        return Tails(below, above[::-1]), 1 - below[-1]

    def _with_atoms(self, x: Array) -> Reading:
        atoms, (shares, rest), snapped = self._table.atoms, self._atom_shares(), self._snapped(x)
        x = jnp.where(jnp.isin(snapped, atoms), snapped, x)
        first, last = (jnp.searchsorted(atoms, x, side) for side in ("left", "right"))
        curve = self._curve(x)
        before, through = (
            Tails(rest * p.lower + shares.lower[i], rest * p.upper + shares.upper[i])
            for p, i in ((curve.before, first), (curve.through, last))
        )
        is_smooth = (first == last) & (x > self._ends()[0]) & (x < self._ends()[1])
        log_density = jnp.where(is_smooth, curve.log_density + jnp.log(rest), 0)
        return curve._replace(log_density=log_density, before=before, through=through)

    def _with_atoms_at(self, p: Tails) -> Array:
        atoms, (shares, rest) = self._table.atoms, self._atom_shares()
        _, _, starts, ends, _ = self._with_atoms(atoms)
        # The slack stops rounding from sending the cdf of an atom to the values above it.
        level = lax.stop_gradient(p.lower) * (1 - 4 * float(jnp.finfo(p.lower.dtype).eps))
        first, last = (jnp.searchsorted(side.lower, level) for side in (ends, starts))
        own = Tails((p.lower - shares.lower[first]) / rest, (p.upper - shares.upper[first]) / rest)
        x = self._curve_at(Tails.of(0.5).where(last > first, own.above_underflow()))
        return jnp.where(last > first, atoms[jnp.minimum(first, len(atoms) - 1)], x)

    def _outer(self) -> tuple[Any, Any]:
        """Give the lower tail, and the upper one mirrored."""
        knots, _, levels, scales, *_ = self._table
        (low, high), (has_low, has_high) = self._ends(), self._form.bounded
        return (
            ExponentialTail(knots[0], low if has_low else None, scales[0], levels.lower[0]),
            ExponentialTail(-knots[-1], -high if has_high else None, scales[1], levels.upper[-1]),
        )

    def _body(self, x: Array, between: Array) -> tuple[Tails, Array]:
        """Give the cdf and the log density between the tails, and finite numbers elsewhere."""
        knots, levels = self._table.knots, self._table.levels
        i = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
        width = knots[i + 1] - knots[i]
        # Padding repeats the least value, and rounding to float32 can merge two observations.
        slope = (levels.lower[i + 1] - levels.lower[i]) / jnp.where(width > 0, width, 1)
        rise = slope * jnp.where(between, x - knots[i], 0)
        tails = Tails(levels.lower[i] + rise, levels.upper[i] - rise)
        return tails, jnp.log(jnp.where(x < knots[0], 1, slope))

    def _body_at(self, p: Tails) -> Array:
        return jnp.interp(p.lower, self._table.levels.lower, self._table.knots)

    def _curve(self, x: Array) -> Reading:
        levels, (low, high) = self._table.levels, self._ends()
        if any(self._atoms):
            snapped = self._snapped(x)
            x = jnp.where((snapped == low) | (snapped == high), snapped, x)
        inside, between = self._contains(x), (x > low) & (x < high)
        (tails, log_density), odds = self._body(x, between), jnp.zeros_like(x)
        for sign, tail, is_atom in zip((1, -1), self._outer(), self._atoms, strict=True):
            if not is_atom:
                here = between & (sign * x < tail.start)
                log_p, log_slope = tail.logs(jnp.where(here, sign * x, tail.start))
                found = Tails.from_log(log_p)
                tails = (found if sign > 0 else found.flip()).where(here, tails)
                log_density = jnp.where(here, log_slope, log_density)
                odds = jnp.where(here, sign * log_p, odds)

        tails = tails.above_underflow().where(between, Tails.of((x >= high).astype(x.dtype)))
        through = Tails(levels.lower[0], levels.upper[0]).where(inside & (x == low), tails)
        before = Tails(levels.lower[-1], levels.upper[-1]).where(inside & (x == high), tails)
        return Reading(
            inside, jnp.where(between, log_density, 0), before, through, excess(odds, odds)
        )

    def _curve_at(self, p: Tails) -> Array:
        x = self._body_at(p)
        for sign, tail, is_atom, share in zip((1, -1), self._outer(), self._atoms, p, strict=True):
            if not is_atom:
                beyond = sign * tail.quantile(jnp.minimum(share, tail.mass))
                x = jnp.where(share < tail.mass, beyond, x)
        return x


class ExponentialTail(NamedTuple):
    """An exponential lower tail, cut off at `end` if there is one. An upper tail is mirrored."""

    start: Array
    end: Numeric | None
    scale: Array
    mass: Array

    def logs(self, x: Array) -> tuple[Array, Array]:
        """Compute the logs of the cdf and of the density."""
        log_p = jnp.log(self.mass) + (x - self.start) / self.scale
        if self.end is None:
            return log_p, log_p - jnp.log(self.scale)
        log_p -= log1mexp((self.end - self.start) / self.scale)
        return log_p + log1mexp((self.end - x) / self.scale), log_p - jnp.log(self.scale)

    def quantile(self, p: Array) -> Array:
        share = p / self.mass
        if self.end is None:
            return self.start + self.scale * jnp.log(share)
        # Measuring from the end keeps the digits of a value near it, but overflows for a wide gap.
        gap = (self.start - self.end) / self.scale
        near = self.end + self.scale * jnp.log1p(share * jnp.expm1(jnp.minimum(gap, 30)))
        far = self.start + self.scale * jnp.log(share + (1 - share) * jnp.exp(-gap))
        return jnp.where(gap < 30, near, far)


class _Among(constraints.Constraint):
    """The support of a discrete margin."""

    _is_discrete = True

    def __init__(self, values: Array | np.ndarray) -> None:
        self.values = values

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.isin(x, self.values)

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return jnp.full(np.shape(prototype), jnp.min(self.values))

    def tree_flatten(self) -> tuple[PyTree, object]:
        return (self.values,), (("values",), {})
