"""Student's copula.

    C(u) = t_R,ν(t_ν⁻¹(u₁), …, t_ν⁻¹(u_d)),

for a positive definite correlation matrix R and ν > 0.

It tends to the Gaussian copula as ν → ∞. A pair with correlation r has τ = (2 / π) arcsin r, and
in both tails the dependence 2 t_ν₊₁(−√((ν + 1)(1 − r) / (1 + r))). It is comonotone as r → 1,
and countermonotone as r → −1. R = I does not give independence. The dimension is 2 or more.

Demarta and McNeil (2005), International Statistical Review 73, 111–129.
"""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import in_host_settings, is_traced, to_rank
from igjax._numerics import from_logit
from igjax.copulas import symmetric_matrix
from igjax.copulas.elliptical import _laws as laws
from igjax.copulas.elliptical._copula import Elliptical
from igjax.copulas.elliptical._matching import TAU, interpolated_rho
from igjax.copulas.elliptical._student_likelihood import StudentLikelihood, StudentPair
from igjax.core import Advice, Corner, FitHints, Prior, check_broadcast, checked, in_range, register
from igjax.special import student_odds


@register(usual=2)
class StudentT(Elliptical):
    """The copula of a multivariate t law. It has tail dependence in every corner.

    Args:
        corr: As for `Gaussian`.
        df: The degrees of freedom, above 0. The limit at infinity is `Gaussian(corr)`.
        scale_tril: As for `Gaussian`.
    """

    pytree_data_fields = ("df",)
    _extra_scores = 1
    _df: ClassVar = constraints.positive
    _likelihood, _pair_form = StudentLikelihood, StudentPair()

    def __init__(
        self,
        corr: ArrayLike | None = None,
        df: ArrayLike | None = None,
        *,
        scale_tril: ArrayLike | None = None,
    ) -> None:
        super().__init__(corr, scale_tril=scale_tril)
        self.df = checked("StudentT", "df", df, self._df, "; the limit at infinity is Gaussian")
        check_broadcast("StudentT", {"rows of corr": self._rows_of_corr, "df": np.shape(self.df)})

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: ArrayLike, dim: int = 2, *, repair: bool = False) -> Self:
        """As `Gaussian.from_tau`. Tau does not depend on `df`."""
        return cls(cls._corr_for(TAU, tau, dim, repair), df)._from_table(tau)

    @classmethod
    def from_rho(cls, rho: ArrayLike, df: float, dim: int = 2, *, repair: bool = False) -> Self:
        """As `Gaussian.from_rho`, for one concrete `df`."""
        if is_traced(df) or np.ndim(df):
            raise ValueError("StudentT.from_rho takes one concrete df. Otherwise use from_tau.")
        with in_host_settings():
            measure = interpolated_rho(lambda corr: np.asarray(cls(corr, float(df)).spearman_rho()))
        return cls(cls._corr_for(measure, rho, dim, repair), df)._from_table(rho)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {"corr": self._constraint(), "df": self._df}

    def _law(self) -> laws.Law:
        return laws.Student(self.df)

    def _valid(self) -> Array:
        return super()._valid() & to_rank(in_range(self.df, self._df), len(self.batch_shape))

    def _spearman_rho(self) -> Array:
        # Spearman's rho is (6 / π) E arcsin(r √(B₁B₂)), where Bᵢ = Gᵢ / (G₀ + Gᵢ) for three
        # independent Gamma(ν / 2) variables. The nodes are the logs of G₁ / G₀ and G₂ / G₀, and the
        # weights are their joint density.
        pairs, t = self._pairs(), np.linspace(-4, 4, 81)
        shape = to_rank(jnp.asarray(self.df), pairs.ndim + 1) / 2
        nodes, slopes = to_rank(
            tuple(jnp.asarray([np.sinh(t), np.cosh(t)], pairs.dtype)), shape.ndim
        )
        y = nodes * jnp.sqrt(1 / shape + 1 / shape**2) / (1 + 1 / jnp.sqrt(shape))

        def line(i: Array) -> tuple[Array, Array]:
            x = y[..., i, None]
            log_total = jnp.logaddexp(jnp.logaddexp(0, x), y) - math.log(3)
            weights = slopes[..., i, None] * slopes * jnp.exp(shape * (x + y - 3 * log_total))
            scale = jnp.exp((jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(y)) / 2)
            return (weights * jnp.arcsin(pairs[..., None] * scale)).sum(-1), weights.sum(-1)

        sums, weights = lax.map(line, jnp.arange(len(t)))
        return 6 / math.pi * (sums.sum(0) / weights.sum(0)).mean(-1)

    def _tails_at(self, rho: Array) -> Array:
        """Give the tail dependence of the correlations on the last axis."""
        df = to_rank(jnp.asarray(self.df), rho.ndim - 1)[..., None]
        odds = student_odds(df + 1, -jnp.arcsinh(jnp.sqrt((1 - rho) / (1 + rho))))
        return 2 * from_logit(odds).lower

    def _corner(self, above: Corner) -> Array:
        return self._tails_at(self._pairs() * (1 if len(set(above)) == 1 else -1)).mean(-1)

    def _tail_matrix(self, above: Corner) -> Array:
        alike = np.equal.outer(above, above)[np.triu_indices(self.dim, 1)]
        rho = self._pairs()
        rho = jnp.where(to_rank(alike, rho.ndim), rho, -rho)
        return symmetric_matrix(self._tails_at(rho), self.dim)

    def _fit_hints(self) -> FitHints:
        hints, starts = super()._fit_hints(), [{"df": df} for df in (3.0, 8.0, 30.0)]
        limit = Advice(upper="In that limit the model is Gaussian: fit Gaussian instead.")
        advice = {**hints.advice, "df": limit}
        priors = {"df": Prior(math.log(8), 0.75)}
        return hints._replace(starts=[starts], advice=advice, priors=lambda _: priors)

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(np.eye(dim), 8.0)
