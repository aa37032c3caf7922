"""Dynamic conditional correlation.

    Q₁ = R,   Qₜ₊₁ = (1 − a − b) R + a zₜzₜᵀ + b Qₜ.

Row t has the correlation matrix of Qₜ. The scores z are the normal quantiles of the row, or
Student's, scaled to a variance of 1.

Engle (2002), Journal of Business and Economic Statistics 20, 339–350. For the composite likelihood,
Pakel, Shephard, Sheppard and Engle (2021), the same journal 39, 652–668.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import is_traced, to_rank
from igjax._numerics import Tails
from igjax.copulas import Copula
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.core import (
    Advice,
    ClosedForms,
    FitHints,
    Parameter,
    SumBelowOne,
    Values,
    checked,
    kind_of,
    register,
)
from igjax.dynamic._base import Dynamic
from igjax.dynamic._dcc_likelihood import DccLikelihood

_MOST_COLUMNS = 100
_WITH_VARIANCE = constraints.greater_than(2.0)


@register()
class DCC(Dynamic):
    """A `Gaussian` or `StudentT` copula whose correlations follow the products of the last rows.

    Args:
        copula: It has up to 100 columns. Its correlation matrix is the start, and the long-run
            level. `df` must be above 2, so that the scores have a variance.
        a: The weight of the last row, 0 or more. With 0, the copula stays as it is.
        b: The weight of that row's own matrix, 0 or more. `a + b` is below 1.
    """

    pytree_data_fields: tuple[str, ...] = ("a", "b")
    arg_constraints: ClassVar = {"a": SumBelowOne("b"), "b": SumBelowOne("a")}
    _remedy = "Use a smaller a."
    # With more, the full likelihood is slow, and its a and b are biased down.
    _most_columns_in_full = 10
    a: Any
    b: Any

    def __init__(self, copula: Copula, a: ArrayLike = 0.02, b: ArrayLike = 0.95) -> None:
        if not isinstance(copula, Gaussian | StudentT):
            raise ValueError(
                f"DCC takes a Gaussian or a StudentT with its parameters; received "
                f"{kind_of(copula)}. For another family, use ScoreDriven."
            )
        if copula.dim > _MOST_COLUMNS:
            raise ValueError(f"DCC takes up to {_MOST_COLUMNS} columns; received {copula.dim}.")
        self._bind(copula, a=a, b=b)
        if not is_traced((self.a, self.b)) and self.a + self.b >= 1:
            raise ValueError(
                f"DCC: a + b = {self.a + self.b:g} is out of range. Keep it below 1, so that the "
                "correlations return to their level."
            )
        if isinstance(copula, StudentT):
            checked("DCC", "df", copula.df, _WITH_VARIANCE, ", so that the scores have a variance")

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(Gaussian(np.eye(dim)))

    def _parameters(self) -> dict[str, Parameter]:
        found = super()._parameters()
        return found | {
            n: Parameter(p.value, _WITH_VARIANCE) for n, p in found.items() if n == "df"
        }

    def _valid(self) -> Array:
        return super()._valid() & (self.a + self.b < 1) & (getattr(self.copula, "df", 3) > 2)

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return self.dim, self.dim

    @property
    def _memory(self) -> float:
        return self.a + self.b

    def _start(self) -> Array:
        return self.copula._matrix(0)

    def _values_at(self, state: Any) -> Values:
        xp = jnp if isinstance(state, Array) else np
        scales, eye = xp.diagonal(state, 0, -2, -1) ** -0.5, np.eye(self.dim, dtype=bool)
        corr = state * (scales[..., None] * scales[..., None, :])
        corr = xp.where(eye[(None,) * (state.ndim - 2)], 1, corr)
        return {"corr": corr if self.copula._is_matrix else corr[..., 0, 1]}

    def _cells(self, u: Array) -> Array:
        return self._law(u.ndim).scores(Tails.of(u))

    def _law(self, rank: int) -> Any:
        return self.copula._for(rank - 1).along_columns()

    def _log_density(self, state: Array, cells: Array) -> Array:
        return self._law(cells.ndim).log_density(self._copula_at(state).scale_tril, cells)

    def _next(self, state: Array, cells: Array, seen: Array) -> Array:
        is_normal = isinstance(self.copula, Gaussian)
        z = cells if is_normal else jnp.sqrt(self._law(cells.ndim).df - 2) * jnp.sinh(cells)
        # In a gap, the products are replaced by about what was expected of them.
        products = jnp.where(seen[..., None, None], z[..., None] * z[..., None, :], state)
        level = to_rank(self._start(), state.ndim)
        return (1 - self.a - self.b) * level + self.a * products + self.b * state

    def __repr__(self) -> str:
        return super().__repr__().replace("copula=", "", 1)

    def _fit_hints(self) -> FitHints:
        static = Advice(lower="There the correlations do not move: fit the copula by itself.")
        drifts = Advice(
            "There a row moves only the next one, and with a = 0 not even that.",
            "There the correlations drift, and return to no level.",
        )
        starts = [{"a": a, "b": b} for a, b in ((0.01, 0.98), (0.04, 0.93), (0.08, 0.6))]
        hints = self._hints_with(starts, {"a": static, "b": drifts}, {})
        return hints._replace(closed_forms=ClosedForms(sequence=DccLikelihood))
