"""A margin read off the data, which can extrapolate."""

import copy
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import is_traced
from igjax._numerics import Tails, exprel, from_logit, log1p_ratio, logit
from igjax.core import Values, checked, register
from igjax.margins._empirical import Empirical, ExponentialTail
from igjax.margins.estimation import Excesses, body_points, gaps, outliers, smooth_curve

_SHARE = constraints.interval(0.0, 0.4)


@register("margins.ParetoTails")
class ParetoTails(Empirical):
    """The distribution of a column of data, with a smooth body and generalised Pareto tails.

    The density is continuous. A tail with a negative shape has an end, beyond all the data. A
    heavily repeated value is an atom, as in `Empirical`. One at an end has no tail beyond it.

    Args:
        data: A vector of finite numbers, with at least three distinct values.
        lower: As for `Empirical`. A tail that would pass it is fitted to end there.
        upper: Likewise.
        tail: The share of the rows in each tail, up to 0.4. A tail has at least one value.
        scales: Those of the lower and the upper tail, with `shapes`, in place of the estimates.
        shapes: Their extreme-value indices ξ. The estimates are drawn a little towards 0.
        weights: How many times each value counts, as in `fit`.
        atoms: As for `Empirical`.
        outliers: Whether values far beyond the rest get a piece of their own, which holds their
            share of the rows. Otherwise they bend the whole tail.
        endless: Give a tail no end but `lower` or `upper`. With a negative shape it then falls as a
            normal one does: an excess of z scales has the cumulative hazard z − ξz² / 2. Only a
            value on a bound, or among `atoms`, is then an atom.
    """

    pytree_data_fields = ("_curve_table", "_settings")

    def __init__(
        self,
        data: ArrayLike,
        lower: float | None = None,
        upper: float | None = None,
        *,
        tail: float = 0.1,
        scales: ArrayLike | None = None,
        shapes: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        atoms: ArrayLike | None = None,
        outliers: bool = True,
        endless: bool = False,
    ) -> None:
        super().__init__(data, lower, upper, weights=weights, atoms=atoms)
        if self._discrete or endless:
            super().__init__(data, lower, upper, "continuous", weights=weights, atoms=atoms)
        if len(self._knots) - len(self._inner) < 3:
            raise ValueError(
                "ParetoTails needs three distinct values or more, besides any atoms inside their "
                "range. Use Empirical."
            )
        if np.ndim(checked("ParetoTails", "tail", tail, _SHARE)):
            raise ValueError(f"ParetoTails: tail must be one number; received {tail!r}.")
        self._settings = np.array([*self._bounds, tail, bool(outliers), bool(endless)])
        if scales is None and shapes is None:
            self._estimate()
        elif np.shape(scales) == np.shape(shapes) == (2,):  # type: ignore[arg-type]
            scales = checked("ParetoTails", "scales", scales, constraints.nonnegative)
            shapes = checked("ParetoTails", "shapes", shapes, constraints.real)
            self._estimate(np.array([scales, shapes], float))
        else:
            raise ValueError(
                "ParetoTails takes scales and shapes together, each as (lower, upper); received "
                f"{scales!r} and {shapes!r}."
            )

    @property
    def scales(self) -> np.ndarray:
        """The scales of the lower and the upper tail. That of an atom is 0."""
        return self._curve_table.scales

    @property
    def shapes(self) -> np.ndarray:
        """The extreme-value indices of the lower and the upper tail."""
        return self._curve_table.shapes

    @property
    def thresholds(self) -> np.ndarray:
        """Where the lower and the upper tail begin."""
        return self._curve_table.values[..., np.array([0, -1])]

    def __repr__(self) -> str:
        if is_traced(self) or self.batch_shape:
            return super().__repr__()
        far = zip(("below", "above"), self._curve_table.far, strict=True)
        notes = "".join(f", outliers {side}" for side, piece in far if piece is not None)
        return "{}{}>, shapes=({:.3g}, {:.3g}))".format(
            super().__repr__()[:-2], notes, *self.shapes
        )

    def _estimate(self, given: np.ndarray | None = None) -> None:
        (*limits, share, _, endless), (knots, counts) = self._settings, self._curve_rows()
        below, above = self._outliers()
        regular, beyond = slice(below, len(knots) - above), (slice(below), slice(-above, None))
        tails: list[Excesses | None] = [None, None]
        far: list[np.ndarray | None] = [None, None]
        bounds, (scales, shapes) = np.array(limits), np.zeros((2, 2))
        for i, side in enumerate((-1, 1)):
            if self._atoms[i]:
                continue
            tail = Excesses.of(side * knots[regular][::side], counts[regular][::side], share)
            scales[i], shapes[i] = tail.pareto(side * limits[i]) if given is None else given[:, i]
            reach = -scales[i] / shapes[i] if shapes[i] < 0 else math.inf
            if endless and shapes[i] < 0 and math.isinf(limits[i]) and not (below, above)[i]:
                scales[i], shapes[i] = tail.without_end() if given is None else given[:, i]
                reach = math.inf
            room = side * limits[i] - tail.threshold
            holds_data = tail.sizes[-1] < reach or reach >= room * (1 - 1e-12)
            if scales[i] == 0 or not (holds_data and reach <= room * (1 + 1e-9)):
                raise ValueError(
                    f"ParetoTails: a scale of {scales[i]:g} and a shape of {shapes[i]:g} must give "
                    f"a tail that holds the data and does not pass {limits[i]:g}. Change them, or "
                    "widen the bound."
                )
            if (below, above)[i]:
                values, rows = side * knots[beyond[i]][::side], counts[beyond[i]].sum()
                far[i] = tail.far_piece(scales[i], shapes[i], values, rows / (counts.sum() + 1))
                tail = tail._replace(counts=np.append(tail.counts, rows))
            elif reach <= room * (1 - 1e-9):
                bounds[i] = side * (tail.threshold + reach)
            tails[i] = tail
        values, logits = body_points(knots, counts, tails)
        steps = gaps(values) & bool(self._settings[3])
        self._curve_table = smooth_curve(values, logits, counts.sum(), steps, scales, shapes, far)
        self._bounds = bounds
        self._form = self._form._replace(
            bounded=(math.isfinite(bounds[0]), math.isfinite(bounds[1]))
        )
        # With nothing to set apart, the margin is saved in a form that older releases read.
        self._settings = np.array([*limits, share, below + above + steps.sum() > 0, endless])

    def _curve_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the distinct values and their counts, without the atoms inside the range."""
        kept = ~np.isin(self._knots, self._inner)
        return self._knots[kept], self._counts[kept]

    def _outliers(self) -> tuple[int, int]:
        """Count the distinct values that are set apart at each end."""
        below, above = outliers(*self._curve_rows()) if self._settings[3] else (0, 0)
        return below * (not self._atoms[0]), above * (not self._atoms[1])

    def _arguments(self) -> Values:
        found = {name: value for name, value in super()._arguments().items() if name != "kind"}
        settings = zip(("lower", "upper", "tail"), map(float, self._settings[:3]), strict=True)
        found |= dict(settings) | {"scales": self.scales, "shapes": self.shapes}
        flags = zip(("outliers", "endless"), self._settings[3:], strict=True)
        return found | {name: True for name, is_set in flags if is_set}

    def _with_counts(self, counts: np.ndarray, knots: np.ndarray | None = None) -> Self:
        plain = Empirical.tree_unflatten((self._form,), (self._bounds, self._table))
        other = copy.copy(self)
        other._table = plain._with_counts(counts, knots)._table
        # A tail of one value says nothing of its shape.
        other._estimate(None if self._settings[2] else np.array([self.scales, self.shapes]))
        return other

    def _outer(self) -> tuple[Any, Any]:
        logits, values, _, scales, shapes, far = self._curve_table

        def tail(i: int, sign: int) -> Any:
            mass = jax.nn.sigmoid(sign * logits[-i])
            near = _ParetoTail(sign * values[-i], scales[i], shapes[i], mass)
            if far[i] is None:
                return near if self._form.bounded[i] else _EndlessTail(*near)
            start, scale, share = far[i]
            near, end = near._replace(mass=mass - share), sign * self._ends()[i]
            left = share + jnp.exp(near.logs(-start)[0])
            piece = ExponentialTail(-start, end if self._form.bounded[i] else None, scale, left)
            return _WithOutliers(near.start, mass, share, near, piece)

        return tail(0, 1), tail(1, -1)

    # Between knots the quantile is a ratio of quadratics in the logit, which is increasing and has
    # an inverse in closed form. Gregory and Delbourgo (1982), IMA J. Numer. Anal. 2, 123–130.

    def _piece(self, along: Array, at: Array) -> tuple[Array, ...]:
        """Give a piece's first knot, its width and rise, and its end slopes over the mean one."""
        logits, values, slopes, *_ = self._curve_table
        i = jnp.clip(jnp.searchsorted(along, at, side="right") - 1, 0, len(along) - 2)
        # Rounding to float32 can merge two knots.
        width, rise = logits[1] - logits[0], values[i + 1] - values[i]
        rise = jnp.where(rise > 0, rise, slopes[i] * width)
        return logits[i], values[i], width, rise, *(slopes[j] * width / rise for j in (i, i + 1))

    def _body(self, x: Array, between: Array) -> tuple[Tails, Array]:
        logit, value, width, rise, a, b = self._piece(self._curve_table.values, x)
        s = _within_unit((jnp.where(between, x, value) - value) / rise)
        linear = a * (1 - s) - b * s + 2 * s
        root = jnp.sqrt((a * (1 - s) - b * s) ** 2 + 4 * s * (1 - s))
        t = 2 * s / (linear + root)
        slope = (b * t**2 + 2 * t * (1 - t) + a * (1 - t) ** 2) / (
            1 + (a + b - 2) * t * (1 - t)
        ) ** 2
        tails = from_logit(logit + t * width)
        return tails, jnp.log(tails.lower * tails.upper * width / slope) - jnp.log(rise)

    def _body_at(self, p: Tails) -> Array:
        logits, values, *_ = self._curve_table
        first, value, width, rise, a, b = self._piece(logits, z := logit(p))
        t = _within_unit((z - first) / width)
        x = value + rise * (t**2 + a * t * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return jnp.where(z >= logits[-1], values[-1], x)


def _within_unit(x: Array) -> Array:
    """Unlike `clip`, this keeps the whole derivative at a knot."""
    return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))


class _ParetoTail(NamedTuple):
    """A generalised Pareto lower tail. An upper tail is mirrored."""

    start: Array
    scale: Array
    shape: Array
    mass: Array

    def logs(self, x: Array) -> tuple[Array, Array]:
        """Compute the logs of the cdf and of the density."""
        z = (self.start - x) / self.scale
        # Beside the end of a short tail, rounding could take 1 + ξz to 0 or below.
        hazard = z * log1p_ratio(jnp.maximum(self.shape * z, float(jnp.finfo(x.dtype).epsneg) - 1))
        log_p = jnp.log(self.mass) - hazard
        return log_p, log_p - self.shape * hazard - jnp.log(self.scale)

    def quantile(self, p: Array) -> Array:
        hazard = jnp.log(self.mass) - jnp.log(p)
        return self.start - self.scale * hazard * exprel(self.shape * hazard)


class _EndlessTail(_ParetoTail):
    """Under a negative shape, its hazard rises in a straight line, as a normal tail's does."""

    def logs(self, x: Array) -> tuple[Array, Array]:
        pareto, rise = self._parts()
        z, (log_p, log_density) = (self.start - x) / self.scale, pareto.logs(x)
        drop = rise * z * z / 2
        return log_p - drop, log_density - drop + jnp.log1p(rise * z)

    def quantile(self, p: Array) -> Array:
        pareto, rise = self._parts()
        hazard = jnp.log(self.mass) - jnp.log(p)
        z = 2 * hazard / (1 + jnp.sqrt(1 + 2 * rise * hazard))
        return jnp.where(rise > 0, self.start - self.scale * z, pareto.quantile(p))

    def _parts(self) -> tuple[_ParetoTail, Array]:
        rise = jnp.maximum(-self.shape, 0)
        return _ParetoTail(self.start, self.scale, self.shape + rise, self.mass), rise


class _WithOutliers(NamedTuple):
    """A lower tail that is `near` up to where `far` starts, with the outliers' `share` in that."""

    start: Array
    mass: Array
    share: Array
    near: _ParetoTail
    far: ExponentialTail

    def logs(self, x: Array) -> tuple[Array, Array]:
        is_far = x < self.far.start
        log_p, log_density = self.near.logs(jnp.where(is_far, self.start, x))
        log_p = jnp.logaddexp(log_p, jnp.log(self.share))
        far = self.far.logs(jnp.where(is_far, x, self.far.start))
        return jnp.where(is_far, far[0], log_p), jnp.where(is_far, far[1], log_density)

    def quantile(self, p: Array) -> Array:
        is_far = p <= self.far.mass
        near = self.near.quantile(jnp.where(is_far, self.near.mass, p - self.share))
        return jnp.where(is_far, self.far.quantile(jnp.minimum(p, self.far.mass)), near)
