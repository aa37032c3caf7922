"""Exchangeable extreme-value families with one parameter, which is 0 at independence."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax.copulas import OneParameter
from igjax.copulas.extreme_value._copula import NamedExtremeValue
from igjax.copulas.extreme_value._formulas import Slope, Terms
from igjax.core import COMONOTONE, Advice, BelowUpper, FitHints, Prior, check_dim, simpler


class Symmetric(NamedExtremeValue, OneParameter):
    pytree_data_fields = ("theta",)
    arg_constraints: ClassVar = {"theta": constraints.nonnegative}
    exchangeable = True
    _prior: ClassVar[Prior]
    theta: Any

    def __init__(self, theta: ArrayLike) -> None:
        super().__init__(theta=theta)

    def _dependent_terms(self, theta: Array, r: Array) -> Terms:
        raise NotImplementedError

    def _terms(self, r: Array) -> Terms:
        # Dependence vanishes faster than any power of θ, and 1 / θ would overflow.
        none = self.theta < 1e-4
        by_x, by_y, weight, log_g = self._dependent_terms(
            jnp.where(none, 1, self.theta), jnp.where(none, 0, r)
        )
        by_x, by_y = (Slope(*(jnp.where(none, 0, part) for part in one)) for one in (by_x, by_y))
        return Terms(by_x, by_y, jnp.where(none, 0, weight), log_g)

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(1.0)

    @classmethod
    def _member(cls, value: ArrayLike, dim: int) -> Self:
        check_dim(cls.__name__, dim, 2)
        return cls(value)

    def _taus(self) -> constraints.Constraint:
        return BelowUpper(0.0, 1.0)

    def _fit_hints(self) -> FitHints:
        lower = f"{simpler('Independence')} For negative dependence, use Reflected(..., axes=[1])."
        starts = [{"theta": theta} for theta in (0.3, 0.7, 1.5, 4.0, 15.0)]
        return FitHints(
            [starts],
            advice={"theta": Advice(lower, COMONOTONE)},
            priors=lambda _: {"theta": self._prior},
        )
