"""A copula with one parameter that follows the score of the last row.

    f₁ = m,   fₜ₊₁ = m + persistence × (fₜ − m) + step × ∂ log c(uₜ) / ∂fₜ.

Here f is that parameter on the log or logit scale of `fit`, and m is the given copula's own value
on it. The score is found by automatic differentiation, so any family will do.

Creal, Koopman and Lucas (2013), Journal of Applied Econometrics 28, 777–795.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import is_traced, with_slope
from igjax.copulas import Copula
from igjax.core import Advice, BelowUpper, FitHints, Prior, Slot, Space, Values, register
from igjax.dynamic._base import Dynamic

# A parameter on an end of its range stays there. This gap keeps its log finite, and rounds away.
_ON_AN_END = 1e-30
# With a longer step, the likelihood can have many narrow maxima.
_LONG_STEP = 0.5


@register()
class ScoreDriven(Dynamic):
    """A copula in which one parameter moves with each row, towards what that row favours.

    Args:
        copula: Any copula. Its own value of the parameter is the start, and the long-run level.
        step: How far a row's score moves the parameter, on the log or logit scale of `fit`. With
            0, the copula stays as it is.
        persistence: The share of a departure from that level which is left after one row, from 0
            to below 1.
        varying: The name of the parameter, as `fit` gives it. By default, the first.
    """

    pytree_data_fields = ("step", "persistence")
    pytree_aux_fields = ("_slot",)
    arg_constraints: ClassVar = {
        "step": constraints.nonnegative,
        "persistence": BelowUpper(0.0, 1.0),
    }
    _remedy = "Use a smaller step, or a family under which no row is next to impossible."
    step: Any
    persistence: Any

    def __init__(
        self,
        copula: Copula,
        step: ArrayLike = 0.05,
        persistence: ArrayLike = 0.95,
        varying: str | None = None,
    ) -> None:
        self._bind(copula, step=step, persistence=persistence)
        self._slot = _slot_of(copula, varying)

    @property
    def varying(self) -> str:
        """The name of the parameter that moves."""
        return self._slot.name

    def _start(self) -> Array:
        slot, others = self._slot, self._copula_values()
        value = jnp.asarray(others[slot.name])
        value = value[0, 1] if slot.correlation else value
        lower, upper = slot.range_among(others, jnp)
        gaps = 1 if lower is None else value - lower, 1 if upper is None else upper - value
        above, below = (jnp.log(jnp.maximum(gap, _ON_AN_END)) for gap in gaps)
        return (above - below).astype(value.dtype) if slot.bounded else value

    def _values_at(self, state: Any) -> Values:
        with np.errstate(over="ignore"):
            value = self._slot.natural(state, self._copula_values())
        if self._slot.correlation:
            xp = jnp if isinstance(state, Array) else np
            eye = np.eye(2, dtype=bool)[(None,) * np.ndim(state)]
            value = xp.where(eye, 1, xp.asarray(value)[..., None, None])
        return {self.varying: value}

    def _log_density(self, state: Array, cells: Array) -> Array:
        copula, point, valid = self._copula_at(state)._prepare(cells)
        return jnp.where(valid, copula._log_prob(point), np.nan)

    def _next(self, state: Array, cells: Array, seen: Array) -> Array:
        log_density, score = with_slope(lambda f: self._log_density(f, cells))(state)
        # An impossible row has no score, though the branch that gives −inf has a slope of 0.
        score = jnp.where(seen, jnp.where(jnp.isfinite(log_density), score, np.nan), 0)
        level = self._start()
        moved = level + self.persistence * (state - level) + self.step * score
        # Past this, its exponential would round the parameter onto an end of its range.
        most = math.log(jnp.finfo(moved.dtype).max) if self._slot.bounded else math.inf
        return jnp.where(abs(moved) < most, moved, np.nan)

    def _is_sound(self, states: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._slot.natural(states, self._copula_values())
        ends = zip(self._slot.ends, self._slot.closed, strict=True)
        open_ends = [end for end, is_closed in ends if not is_closed]
        return np.isfinite(states) & ~np.isin(values, open_ends)

    @property
    def _memory(self) -> float:
        return self.persistence

    def _is_usual(self, rows: int) -> bool:
        return super()._is_usual(rows) and self.step < _LONG_STEP

    def _label(self) -> str:
        is_only = len(self.copula._parameters()) == 1
        return f"ScoreDriven({self.copula._label()}{'' if is_only else f', {self.varying}'})"

    def _arguments(self) -> Values:
        return super()._arguments() | {"varying": self.varying}

    def __repr__(self) -> str:
        return super().__repr__().replace("copula=", "", 1)

    def _fit_hints(self) -> FitHints:
        pairs = (0.02, 0.98), (0.1, 0.95), (0.5, 0.95), (0.2, 0.6)
        static = Advice(lower=f"There {self.varying} does not move: fit the copula by itself.")
        drifts = Advice(
            "There a row moves only the next one, and with a step of 0 not even that.",
            f"There {self.varying} drifts, and returns to no level.",
        )
        return self._hints_with(
            [{"step": step, "persistence": persistence} for step, persistence in pairs],
            {"step": static, "persistence": drifts},
            {"step": Prior(math.log(0.1))},
        )


def _slot_of(copula: Copula, varying: str | None) -> Slot:
    """Describe the parameter that moves. In a tree, its neighbours bound it."""
    parameters = copula._parameters()
    # The hints that are read here do not depend on the values, but they need concrete ones.
    blank = jax.tree.map(lambda x: np.full(np.shape(x), 0.5) if is_traced(x) else x, copula)
    with jax.core.eval_context():
        hints = blank._hints_as_part()
        held = hints.held()
    slots = Space.of(parameters, hints.floors, held).slots
    names = [s.name for s in slots if s.free and (not s.shape or s.correlation) and s.size == 1]
    if varying is None and names:
        varying = names[0]
    if varying not in names:
        remedy = f"Use one of {names}." if names else "It has no parameter that is a single number."
        has_matrix = any(slot.correlation and slot.size > 1 for slot in slots)
        raise ValueError(
            f"ScoreDriven: varying = {varying!r} is unknown for {copula._label()}. {remedy}"
            + " For a correlation matrix, use DCC." * has_matrix
        )
    others = [name for name in parameters if name != varying]
    return next(slot for slot in Space.of(parameters, hints.floors, others).slots if slot.free)
