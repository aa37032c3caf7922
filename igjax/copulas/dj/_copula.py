"""Durante–Jaworski copulas, and their interpolation with independence.

With ū = 1 − u and a generator ψ,

    DJ:              C(u, v) = u + v − 1 + ū ψ(ū ψ⁻¹(1 − v)),
    InterpolatedDJ:  C(u, v) = u + v − 1 + ū H(H⁻¹(1 − v; θ); ūθ),   H(y; η) = e⁻ʸ ψ(ηy).

Both have two columns, and are not exchangeable in general. The second has θ ≥ 0: it is independence
at θ = 0, and tends to the first as θ → ∞.

The first is from Durante and Jaworski (2012), Statistics 46, 263–277, and the second from Coia
(2017), whose full reference is in `_ig`.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, promote, tuning
from igjax._numerics import HUGE, BinadeTable, Tails, log, log_probability
from igjax._programs import SHARED, Program, in_blocks
from igjax.copulas import Copula, Permuted, TwoTailedCopula
from igjax.copulas.dj import _formulas as formulas, _measures as measures
from igjax.copulas.dj._curve import Curve, negligible
from igjax.copulas.dj._generator import DJGenerator
from igjax.core import (
    Advice,
    Columns,
    Corner,
    FitHints,
    Parameter,
    Wrapping,
    check_broadcast,
    checked,
    register,
)

NO_DEPENDENCE = (
    "That is independence: use Independence, or Reflected(..., axes=[1]) if the dependence is "
    "negative."
)


class _OnCurve(TwoTailedCopula):
    """The base of `DJ` and `InterpolatedDJ`, whose formulas differ only in their `Curve`."""

    dim = 2
    pytree_data_fields = ("generator",)

    def __init__(self, generator: DJGenerator) -> None:
        if not isinstance(generator, DJGenerator):
            raise ValueError(
                f"{type(self).__name__} needs an instance of a subclass of "
                f"igjax.generators.DJGenerator that defines psi or kappa; received {generator!r}."
            )
        self.generator = generator

    def _curve(self) -> Curve:
        return Curve(self.generator, None)

    def _at(self, u: Tails) -> tuple[Curve, Array, Array]:
        """Return the curve, −log(1 − u) and −log(1 − v), in one dtype and rank."""
        hazards = []
        for lower, upper in (u.column(0), u.column(1)):
            # A negative hazard marks u = 1, so that the formulas need not read u again to find it.
            marked = Tails.of(-1.0).where(upper == 0, Tails(lower, upper))
            hazard = -log_probability(*marked.flip())
            hazards.append(jnp.where(hazard < 0, HUGE, hazard))
        return promote((self._curve(), hazards[0], hazards[1]))

    def _alone(self) -> tuple[Curve, Array]:
        """Return the curve, and a zero that carries the dtype."""
        return promote((self._curve(), jnp.zeros((), common_dtype(self))))

    def _log_prob(self, u: Tails) -> Array:
        return formulas.log_density(*self._at(u))

    def _for_density_at(self, u: Array) -> Copula:
        if np.size(u) < 2 * tuning.DJ_SHARED_TABLE_FROM.here or math.prod(self.batch_shape) != 1:
            return self
        table = _tabulate(self, np.zeros((), common_dtype((self, u))))
        return _Tabulated.tree_unflatten((), (self, table))

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        return formulas.orthant(*above)(*self._at(u))

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        formula = formulas.v_given_u if rest == (1,) else formulas.u_given_v
        return self._conditional(formula, u)

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        formula = formulas.v_quantile if rest == (1,) else formulas.u_quantile
        return self._conditional(formula, u)

    def _conditional(self, formula: Callable[..., Array], u: Tails) -> Tails:
        hu, hv = (hazard[..., None] for hazard in self._at(u)[1:])
        return Tails.from_hazard(in_blocks(_evaluate, self, hu, hv, formula=formula)[..., None])

    def _kendall_tau(self) -> Array:
        return measures.kendall_tau(*self._alone())

    def _spearman_rho(self) -> Array:
        return measures.spearman_rho(*self._alone())

    def _corner(self, above: Corner) -> Array:
        return jnp.zeros(())

    def _marginal(self, columns: Columns) -> Copula:
        return Permuted(self, columns)

    def _parameters(self) -> dict[str, Parameter]:
        return self.generator._parameters()

    def _replace(self, values: dict[str, Any]) -> Self:
        other = copy.copy(self)
        other.generator = self.generator._replace(values)
        return other

    def _fit_hints(self) -> FitHints:
        # Given a low u, the chance of a high v falls as fast as κ does.
        return FitHints(thin_corners=lambda: [(False, True)])


def _evaluate(copula: _OnCurve, hu: Array, hv: Array, formula: Callable[..., Array]) -> Array:
    return formula(*promote((copula._curve(), hu[..., 0], hv[..., 0])))


@Program
def _tabulate(copula: _OnCurve, like: Array) -> BinadeTable:
    copula, like = promote(jax.lax.stop_gradient((copula, like)))
    return copula._curve().table(like.dtype, with_slope=True, fine=True)


class _Tabulated(Wrapping, Copula):
    """A copula with one table of its curve's inverse, for the density of all blocks of a batch."""

    pytree_data_fields = ("copula", "table")
    _by_formulas = False
    copula: _OnCurve
    table: BinadeTable

    def _event_rank(self, field: str) -> int:
        return SHARED

    def _log_prob(self, u: Tails) -> Array:
        return formulas.log_density(*self.copula._at(u), self.table)

    def conditional_formula(self, *u: Array) -> Array:
        return self.copula.conditional_formula(*u)


@register()
class DJ(_OnCurve):
    """The copula u + v − 1 + (1 − u) ψ((1 − u) ψ⁻¹(1 − v)) of Durante and Jaworski (2012).

    Args:
        generator: ψ, as a `generators.DJGenerator`.
    """

    def _corner(self, above: Corner) -> Array:
        if not all(above):
            return jnp.zeros(())
        # The upper coefficient is ψ(m), where m = lim t ψ⁻¹(t) as t → 0. That is the mean of the
        # law whose survival function is κ.
        curve, like = self._alone()
        log_mean = curve.generator._landmarks(like).log_mean
        finite = log_mean < jnp.inf
        return jnp.where(finite, formulas.psi(curve, jnp.where(finite, log_mean, 0)), 0)

    def _arguments(self) -> dict[str, Any]:
        return {"generator": self.generator}


@register()
class InterpolatedDJ(_OnCurve):
    """A path from independence (θ = 0) to `DJ(generator)` (θ → ∞), due to Coia (2017).

    The copula is u + v − 1 + (1 − u) H(H⁻¹(1 − v; θ); (1 − u) θ), with H(y; η) = e⁻ʸ ψ(ηy).

    Args:
        generator: ψ, as a `generators.DJGenerator`.
        theta: The strength of dependence, 0 or more.
    """

    pytree_data_fields = ("theta",)
    arg_constraints: ClassVar = {"theta": constraints.nonnegative}
    _limit = "DJ"

    def __init__(self, generator: DJGenerator, theta: ArrayLike) -> None:
        super().__init__(generator)
        name, remedy = type(self).__name__, f"; the limit at infinity is {self._limit}"
        if "theta" in generator._parameters():
            raise ValueError(
                f"{name} has its own theta. Rename that of {type(generator).__name__}."
            )
        self.theta = checked(name, "theta", theta, constraints.nonnegative, remedy)
        check_broadcast(name, {n: np.shape(p.value) for n, p in self._parameters().items()})

    def _curve(self) -> Curve:
        generator, theta = promote((self.generator, self.theta))
        # The copula leaves independence as θ^ρ, with ρ the `order` of `Landmarks`. For ρ = 1, a
        # tiny θ in place of 0 gives the same value and the right derivative.
        linear = jax.lax.stop_gradient(generator._landmarks(theta).order) == 1
        theta = theta + jnp.where((theta == 0) & linear, negligible(theta), 0)
        zero = theta == 0
        return Curve(generator, jnp.where(zero, -HUGE, log(jnp.where(zero, 1, theta))))

    def _parameters(self) -> dict[str, Parameter]:
        return {"theta": Parameter(self.theta, constraints.nonnegative), **super()._parameters()}

    def _replace(self, values: dict[str, Any]) -> Self:
        other = super()._replace(values)
        other.theta = values["theta"]
        return other

    def _arguments(self) -> dict[str, Any]:
        return {"generator": self.generator, "theta": self.theta}

    def _fit_hints(self) -> FitHints:
        in_the_limit = f"In that limit the model is {self._limit}: fit {self._limit} instead."
        hints = super()._fit_hints()
        return hints._replace(
            starts=[[{"theta": theta} for theta in (0.3, 3.0, 30.0, 300.0)]],
            advice={"theta": Advice(NO_DEPENDENCE, in_the_limit)},
            singular_at_independence=True,
        )
