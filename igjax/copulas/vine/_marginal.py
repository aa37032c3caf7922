"""Some columns of a vine, where they are not a vine of their own."""

from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from igjax._numerics import Tails
from igjax._sampling import module_of
from igjax.copulas import ConditionalLaw, Copula, TwoTailedCopula
from igjax.copulas.vine.evaluation import NoFormulaError
from igjax.core import Columns, Corner, FitHints, Wrapping


class VineMarginal(Wrapping, TwoTailedCopula):
    """Its draws are exact. Its density and probabilities integrate the other columns out."""

    pytree_data_fields = ("vine",)
    pytree_aux_fields = ("columns",)
    _wraps = "vine"

    def __init__(self, vine: Any, columns: Columns) -> None:
        self.vine, self.columns = vine, columns

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.columns)

    @property
    def offers(self) -> frozenset[str]:
        return self.vine.offers | ({"kendall_tau"} if self.dim == 2 else set())

    def __repr__(self) -> str:
        return f"{self._label()}, which integrates over the other columns"

    def _label(self) -> str:
        return f"Vine.marginal({list(self.columns)})"

    def kendall_tau_matrix(self) -> Array:
        """Kendall's tau of each pair of columns, from draws, to about 3e-3."""
        return self._among(self.vine.kendall_tau_matrix())

    def kendall_tau(self) -> Array:
        """Kendall's tau of two columns, from draws, to about 3e-3."""
        return self.kendall_tau_matrix()[..., 0, 1] if self.dim == 2 else self._kendall_tau()

    def spearman_rho(self) -> Array:
        """The mean over all pairs of columns, from draws, to about 1e-3."""
        return self.vine._mean_rho(self.columns)

    def _among(self, matrix: Any) -> Any:
        return matrix[(..., *np.ix_(self.columns, self.columns))]

    def _in_vine(self) -> tuple[Any, Columns]:
        return self.vine, self.columns

    def _runs_in_steps(self, arguments: Any) -> bool:
        return self.vine._runs_in_steps(arguments)

    def _conditional_methods(self, law: ConditionalLaw, value: Any) -> Any:
        return (
            self.vine._conditional_methods(law, value) if self._runs_in_steps((law, value)) else law
        )

    def _has_costly_cdf(self) -> bool:
        return True

    def _has_all_marginals(self) -> bool:
        return False

    def _cell_route(self) -> Literal["box"]:
        return "box"

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        low, high = (
            Tails(*map(self._widened, p, ends)) for p, ends in ((low, (0, 1)), (high, (1, 0)))
        )
        return self.vine._log_box(low, high, self._widened(exact, False), intervals, quick)

    def _widened(self, cells: Any, filler: Any) -> Any:
        places = np.array(
            [self.columns.index(j) if j in self.columns else -1 for j in range(self.vine.dim)]
        )
        is_own = (places >= 0)[(None,) * (cells.ndim - 1)]
        return module_of(cells).where(is_own, cells[..., places], filler)

    def _log_prob(self, u: Tails) -> Array:
        return self._log_box(u, u, np.ones(u.lower.shape, bool), 0, False)  # type: ignore[arg-type]

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        if given:
            self._refuse("law given some of them inside jit, grad or vmap")
        xp, sides = module_of(*u), np.reshape(above, (1,) * (u.lower.ndim - 1) + (-1,))
        low = Tails(xp.where(sides, u.lower, 0), xp.where(sides, u.upper, 1))
        high = Tails(xp.where(sides, 1, u.lower), xp.where(sides, 0, u.upper))
        return xp.exp(self._log_box(low, high, xp.zeros(u.lower.shape, bool), 0, False))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        return self.vine._sample(key, shape, dtype).columns(self.columns)

    @property
    def _latent_columns(self) -> int:
        return self.vine.dim - self.dim

    def _from_uniforms(self, w: Tails) -> Tails:
        return self.vine._from_uniforms(w).columns(self.columns)

    def _marginal(self, columns: Columns) -> Copula:
        return self.vine._select(tuple(self.columns[j] for j in columns))

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        return {}

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> NoReturn:
        self._refuse("Rosenblatt transform, on which traced conditional laws rest")

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> NoReturn:
        self._rosenblatt(u, given, rest)

    def _kendall_tau(self) -> NoReturn:
        self._refuse("one tau")

    def _corner(self, above: Corner) -> NoReturn:
        self._refuse("tail dependence")

    def _tail_matrix(self, above: Corner) -> NoReturn:
        self._corner(above)

    def _kendall(self, w: Tails) -> NoReturn:
        self._refuse("Kendall distribution")

    def _fit_hints(self) -> FitHints:
        self._refuse("likelihood of its own parameters")

    def _refuse(self, what: str) -> NoReturn:
        columns = list(self.columns)
        raise NoFormulaError(
            f"Columns {columns} of this vine are not a vine of their own, and have no {what}. Use "
            f"the whole vine, or learn one that has them, with learn_vine(data, given={columns})."
        )
