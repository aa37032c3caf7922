"""A fixed margin that is interpolated from a table, for a law that JAX cannot evaluate."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import is_traced
from igjax._numerics import Tails, exprel, log, log1p_ratio, logit, softplus
from igjax.core import Values, register
from igjax.foreign import Ends, as_constraint
from igjax.margins.base import Margin, Reading, ratio
from igjax.margins.estimation import MOST_KNOTS, Line, cubic

_NEWTON_STEPS = 5


@register("margins.Tabulated")
class Tabulated(Margin):
    """The logit of the cdf is sinh s, where s is a cubic in the `Line`'s y on each panel.

    Beyond the panels, the slope of that logit changes at a steady rate.

    Args:
        name: What the law is called.
        table: Rows for y and s at the knots, and for the slope of s at both ends of each panel.
        frame: The numbers of the `Line`, and then the two rates.
    """

    pytree_data_fields = ("_table", "_frame")
    pytree_aux_fields = ("_name", "_bounded")
    arg_constraints: ClassVar = {}
    _stacks = _smooth = False

    def __init__(self, name: str, table: ArrayLike, frame: ArrayLike) -> None:
        self._name, self._table, self._frame = (
            str(name),
            np.array(table, float),
            np.array(frame, float),
        )
        is_sound = self._table.ndim == 2 and len(self._table) == 4 and self._frame.shape == (6,)
        if not (
            is_sound and np.isfinite(self._table).all() and (np.diff(self._table[:2]) >= 0).all()
        ):
            raise ValueError(f"The table of {name} is damaged. Build it from SciPy's law again.")
        # Copies of the first knot pad the table, so that the laws of a family share programs.
        self._table = np.pad(table, ((0, 0), (max(MOST_KNOTS - np.shape(table)[1], 0), 0)), "edge")
        self._bounded = tuple(np.isfinite(self._frame[:2]).tolist())

    def __repr__(self) -> str:
        return f"Tabulated({self._name})"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._frame)[:-1]

    def _event_rank(self, field: str) -> int:
        return 2 if field == "_table" else 1

    def _arguments(self) -> Values:
        table = np.asarray(self._table)
        first = np.argmax(np.diff(table[0]) > 0) if table.ndim == 2 else 0
        return {"name": self._name, "table": table[..., first:], "frame": self._frame}

    def _replace(self, values: Values) -> Self:
        return self

    def _support(self) -> constraints.Constraint:
        return as_constraint(self._ends(), self._bounded)

    def _ends(self) -> Ends:
        return self._frame[..., 0], self._frame[..., 1]

    def _offset(self) -> float:
        return 0.0 if is_traced(self) else ratio(self._frame[..., 2], self._frame[..., 3])

    def _harmless(self, x: Array) -> Array:
        return self._frame[..., 2] + jnp.zeros_like(x)

    def _read(self, x: Array) -> Reading:
        return self._mapped(Margin._read, x)

    def _odds(self, x: Array) -> Array:
        return self._curve(x)[0]

    def _log_density(self, x: Array) -> Array:
        odds, log_slope = self._curve(x)
        return log_slope - softplus(odds) - softplus(-odds)

    def _quantile(self, p: Tails) -> Array:
        return self._mapped(Tabulated._inverse, p)

    def _line(self) -> Line:
        low, high, centre, spread = self._frame[:4]
        return Line(low, high, centre, spread, self._bounded, jnp)

    def _panel(self, row: int, at: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        """Give the start and the width of the panel that holds a y or an s, and its cubic."""
        y, s, first, last = self._table
        i = jnp.clip(jnp.searchsorted(self._table[row], at, side="right") - 1, 0, len(y) - 2)
        # Rounding to float32 can merge two knots.
        width = jnp.where(y[i + 1] > y[i], y[i + 1] - y[i], 1)
        return y[i], width, (s[i], s[i + 1], first[i] * width, last[i] * width)

    def _outer(self, is_upper: Array) -> tuple[Array, Array, Array, Array]:
        """Give y, the logit and its slope at an end of the table, and the rate beyond."""
        y, s, first, last = self._table
        ends = zip(
            (y[-1], s[-1], last[-2], self._frame[5]),
            (y[0], s[0], first[0], -self._frame[4]),
            strict=True,
        )
        y, s, slope, rate = (jnp.where(is_upper, *both) for both in ends)
        return y, jnp.sinh(s), slope * jnp.cosh(s), rate

    def _curve(self, x: Array) -> tuple[Array, Array]:
        """Give the logit of the cdf, and the log of its slope in x."""
        y = self._line().position(x)
        end, odds, slope, rate = self._outer(y > 0)
        is_beyond = (y < self._table[0, 0]) | (y > self._table[0, -1])
        gap, inner = jnp.where(is_beyond, y - end, 0), jnp.where(is_beyond, 0, y)
        start, width, ends = self._panel(0, inner)
        s, rise = cubic(ends, (inner - start) / width)
        growth = jnp.minimum(rate * gap, 60)
        beyond = odds + slope * gap * exprel(growth)
        slope = jnp.where(is_beyond, slope * jnp.exp(growth), jnp.cosh(s) * rise / width)
        log_slope = log(jnp.maximum(slope, jnp.finfo(x.dtype).tiny)) - self._line().log_stretch(y)
        return jnp.where(is_beyond, beyond, jnp.sinh(s)), log_slope

    def _inverse(self, p: Tails) -> Array:
        s, least = jnp.arcsinh(logit(p)), jnp.finfo(p.lower.dtype).tiny ** 0.5
        is_beyond = (s < self._table[1, 0]) | (s > self._table[1, -1])
        start, width, ends = self._panel(1, inner := jnp.where(is_beyond, 0, s))

        t = jax.lax.stop_gradient((inner - ends[0]) / jnp.maximum(ends[1] - ends[0], least))
        for _ in range(_NEWTON_STEPS):
            value, rise = cubic(ends, t)
            t -= (value - inner) / jnp.maximum(rise, least)
            t = jnp.where(t < 0, 0, jnp.where(t > 1, 1, t))
        end, odds, slope, rate = self._outer(s > 0)
        gap = jnp.where(is_beyond, logit(p) - odds, 0) / slope
        return self._line().value(
            jnp.where(is_beyond, end + gap * log1p_ratio(rate * gap), start + t * width)
        )
