"""The independence copula."""

from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._numerics import Tails, from_logit
from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.core import ClosedForms, Columns, Corner, FitHints, Values, check_dim, register
from igjax.special import gamma_odds


class _IndependentPair:
    def cells(self, logits: np.ndarray) -> np.ndarray:
        return logits

    def terms(self, params: Values, cells: np.ndarray) -> tuple[np.ndarray, Values]:
        return np.zeros_like(cells[:, 0]), {}


@register(usual=0)
class Independence(TwoTailedCopula):
    """Independent uniform columns.

    Args:
        dim: The number of columns, at least 2.
    """

    pytree_aux_fields = ("dim",)
    exchangeable = True

    def __init__(self, dim: int = 2) -> None:
        self.dim = check_dim("Independence", dim)

    def _log_prob(self, u: Tails) -> Array:
        return jnp.zeros_like(u.lower[..., 0])

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        free = [j for j in range(self.dim) if j not in given]
        return u.flip_columns(above).lower[..., free].prod(-1)

    def _cell_route(self) -> Literal["box"]:
        return "box"

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        return jnp.log(jnp.where(exact, 1, low.up_to(high))).sum(-1)

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        return u.columns(rest)

    _inverse_rosenblatt = _rosenblatt

    def _kendall(self, w: Tails) -> Tails:
        """Use that −log C(U) is a sum of standard exponentials."""
        return from_logit(-gamma_odds(jnp.full_like(w.lower, self.dim), -w.logs()[0]))

    def _kendall_tau(self) -> Array:
        return jnp.zeros(())

    _spearman_rho = _kendall_tau

    def _corner(self, above: Corner) -> Array:
        return jnp.zeros(())

    def _marginal(self, columns: Columns) -> Copula:
        return Independence(len(columns))

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(dim)

    def _fit_hints(self) -> FitHints:
        return FitHints(closed_forms=ClosedForms(pair=_IndependentPair()))

    def _has_both_signs(self) -> bool:
        return True
