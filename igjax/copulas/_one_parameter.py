"""Families with one parameter, and the member that has a given Kendall's tau."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, in_float64, is_traced, with_slope
from igjax._numerics import solve
from igjax._programs import Program
from igjax.copulas._base import Copula, TwoTailedCopula
from igjax.core import bounds, checked, includes_bounds, nan_unless


class OneParameter(TwoTailedCopula):
    """A family with one parameter, in which tau is monotone."""

    _tau_rises = True

    @classmethod
    def from_tau(cls, tau: ArrayLike, dim: int = 2) -> Self:
        """The member of the family whose `kendall_tau()` is `tau`: Joe's, above two dimensions."""
        example = cls._example(dim)
        tau = checked(f"{cls.__name__}.from_tau", "tau", tau, example._taus(), f" when dim = {dim}")
        return cls._member(parameter_for_tau(example, tau, example._taus(), cls._tau_rises), dim)

    @classmethod
    def _member(cls, value: ArrayLike, dim: int) -> Self:
        family: Any = cls
        return family(value, dim)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {name: constraint for name, (_, constraint) in self._parameters().items()}

    def _taus(self) -> constraints.Constraint:
        """The range of Kendall's tau."""
        raise NotImplementedError


def parameter_for_tau(
    example: Copula, tau: ArrayLike, taus: constraints.Constraint, rises: bool | None
) -> ArrayLike:
    """Find the value of the one parameter of `example` that gives `tau`, which lies in `taus`.

    With None for `rises`, the slope of tau at the example shows its direction.
    """
    limits = _Limits(*bounds(taus), includes_bounds(taus)[0], rises)
    if isinstance(tau, jax.Array):
        return _invert_tau(example, tau, limits=limits)
    # Close to 1, tau needs more digits than float32 has.
    with in_float64():
        value = _invert_tau(example, tau, limits=limits)
    if is_traced(value):
        return value.astype(common_dtype(tau))
    return np.asarray(value) if value.ndim else float(value)


class _Limits(NamedTuple):
    least: float
    most: float
    reaches_least: bool
    rises: bool | None


@Program
def _invert_tau(example: Copula, tau: Array, *, limits: _Limits) -> Array:
    ((name, (start, constraint)),) = example._parameters().items()
    (lower, upper), (least, most, reaches_least, rises) = bounds(constraint), limits
    tau = jnp.asarray(tau, common_dtype(tau))

    def tau_at(value: Array) -> Array:
        return example._replace({name: value})._kendall_tau()

    is_rising = with_slope(tau_at)(jnp.asarray(start, tau.dtype))[1] > 0 if rises is None else rises
    sign = 2 * is_rising - 1

    def excess(value: Array, tau: Array) -> Array:
        # Newton's method stops on a small residual, so scale that by the distance to tau's ends.
        scale = lax.stop_gradient(sign / jnp.minimum(tau - least, most - tau))
        return scale * (tau_at(value) - tau)

    lowest = (tau == least) & reaches_least
    valid = lowest | ((tau > least) & (tau < most))
    goal = jnp.where(valid & ~lowest, tau, (least + most) / 2)
    root = solve(excess, jnp.full_like(tau, start), (goal,), lower, upper, method="newton")
    return jnp.where(lowest | (root < lower), lower, root) + nan_unless(valid, 0 * tau)
