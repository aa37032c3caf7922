"""What the Gaussian and Student copulas share.

Each is the copula of a scale mixture of normal vectors with the correlation matrix R. The densities
and conditional laws are in `_laws`. The cdf of a pair is in `_pairs`, and the probabilities of
boxes in more dimensions are in `_boxes`.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from igjax._frames import column_labels, index_of
from igjax._jax import (
    any_column,
    broadcast_shapes,
    common_dtype,
    common_shape,
    is_traced,
    shape_of,
    to_rank,
)
from igjax._numerics import Tails, keep_faces
from igjax.copulas import Copula, TwoTailedCopula, joe_tau
from igjax.copulas.derived import EVERYTHING
from igjax.copulas.elliptical import _fits as fits, _laws as laws
from igjax.copulas.elliptical._boxes import log_box, log_orthant
from igjax.copulas.elliptical._matching import Measure, matching_matrix
from igjax.copulas.elliptical._pairs import pair_cdf
from igjax.core import (
    COMONOTONE,
    Advice,
    ClosedForm,
    ClosedForms,
    Columns,
    Corner,
    DataHints,
    FitHints,
    PairForm,
    TauMatch,
    Values,
    as_numbers,
    check_dim,
    checked,
    checked_factor,
    from_factor,
    in_range,
    is_factor,
)

CORRELATION = constraints.open_interval(-1.0, 1.0)


class Elliptical(TwoTailedCopula):
    """The base of `Gaussian` and `StudentT`. A subclass supplies its law in `_law`."""

    pytree_data_fields: tuple[str, ...] = ("corr", "_factor")
    pytree_aux_fields = ("dim", "_is_matrix")
    _factor: Any = None
    """The Cholesky factor, if it was given. It then stands in place of `corr`."""
    _likelihood: ClassVar[type[ClosedForm]]
    _pair_form: ClassVar[PairForm]

    def __init__(
        self, corr: ArrayLike | None = None, *, scale_tril: ArrayLike | None = None
    ) -> None:
        name = type(self).__name__
        if (corr is None) == (scale_tril is None):
            raise ValueError(f"{name} takes one of corr and scale_tril. Give exactly one.")
        if scale_tril is not None:
            factor = checked_factor(
                name, "scale_tril", as_numbers(scale_tril, f"{name}: scale_tril")
            )
            self.__dict__.update(corr=None, _factor=factor, _is_matrix=True, dim=factor.shape[-1])
            return
        shape = np.shape(as_numbers(corr, f"{name}: corr"))
        self._is_matrix = len(shape) >= 2
        if self._is_matrix and not shape[-1] == shape[-2] > 1:
            raise ValueError(
                f"{name}: corr has shape {shape}. Give a matrix of shape (..., dim, dim), or for "
                "two columns a number or a vector with one number a row."
            )
        self.dim = shape[-1] if self._is_matrix else 2
        self.__dict__.update(corr=checked(name, "corr", corr, self._constraint()), _factor=None)

    @property
    def corr(self) -> Any:
        """The correlation matrix, or for a pair the number or vector that was given."""
        if self._factor is None:
            return vars(self)["corr"]
        return from_factor(self._factor, jnp if is_traced(self._factor) else np)

    @property
    def scale_tril(self) -> Array:
        """The lower Cholesky factor of the correlation matrix."""
        if self._factor is None:
            return laws.cholesky(self._matrix(len(self._rows_of_corr)))
        return jnp.asarray(self._factor)

    @property
    def _rows_of_corr(self) -> tuple[int, ...]:
        stored = vars(self)["corr"] if self._factor is None else self._factor
        return shape_of(stored)[: -2 if self._is_matrix else None]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return broadcast_shapes(self._rows_of_corr, common_shape(self._law()))

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {"corr": self._constraint()}

    @property
    def exchangeable(self) -> bool:
        return self.dim == 2

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING if self.dim == 2 else EVERYTHING - {"exact_cdf"}

    def _event_rank(self, field: str) -> int:
        return 2 if field in ("corr", "_factor") and self._is_matrix else 0

    def _constraint(self) -> constraints.Constraint:
        return constraints.corr_matrix if self._is_matrix else CORRELATION

    def _law(self) -> laws.Law:
        raise NotImplementedError

    def _matrix(self, rank: int) -> Array:
        """Return the correlation matrix, with `rank` batch axes in front."""
        corr = jnp.asarray(self.corr)
        corr = (corr + corr.swapaxes(-1, -2)) / 2 if self._is_matrix else corr[..., None, None]
        eye = to_rank(np.eye(self.dim, dtype=bool), rank + 2)
        return jnp.where(eye, 1, to_rank(corr, rank + 2))

    def _parts(self, u: Tails, columns: Columns | None = None) -> tuple[laws.Law, Array]:
        """Return the law and the Cholesky factor, both ready to broadcast against the points."""
        rank = u.lower.ndim - 1
        law, matrix = self._for(rank).along_columns(), self._matrix(rank)
        # A factor can be sound where its product is too close to singular to be factored again.
        if self._factor is not None and columns in (None, tuple(range(self.dim))):
            return law, jnp.tril(to_rank(self._factor, rank + 2))
        matrix = matrix if columns is None else matrix[(..., *np.ix_(columns, columns))]
        return law, laws.cholesky(matrix)

    def _for(self, rank: int) -> laws.Law:
        return to_rank(self._law(), rank)

    def _replace(self, values: Values) -> Self:
        return super()._replace(values | {"_factor": None} if "corr" in values else values)

    def _check_model(self, dtype: np.dtype) -> None:
        if self._factor is None:
            super()._check_model(dtype)

    def _element_columns(self) -> dict[str, Sequence[int | None]]:
        return {"corr": range(self.dim)} if self._is_matrix else {}

    def _from_table(self, matrix: object) -> Self:
        self._made_for = tuple(column_labels(matrix) or ())
        return self

    @classmethod
    def _corr_for(cls, measure: Measure, value: ArrayLike, dim: int, repair: bool) -> Any:
        """Invert a rank correlation, in a matrix of them or for each of a batch of pairs."""
        name, owner = measure.name, f"{cls.__name__}.from_{measure.name}"
        values: Any = as_numbers(value, f"{owner}: {name}")
        xp, shape = jnp if isinstance(values, Array) else np, np.shape(values)
        is_square = len(shape) >= 2 and shape[-1] == shape[-2]
        if check_dim(owner, dim) > 2 and shape[-2:] != (dim, dim):
            raise ValueError(
                f"{owner}: dim = {dim} is out of range for a {name} of shape {shape}. More than "
                f"two columns need a matrix of shape ({dim}, {dim})."
            )
        rows, labels = index_of(value), list(column_labels(value) or ())
        if rows is not None and {*rows} == {*labels} and list(rows) != labels:
            raise ValueError(
                f"{owner}: the frame's rows and columns have their labels in different orders. "
                "Use matrix.loc[labels, labels]."
            )
        if is_traced(values):
            if repair:
                raise ValueError(f"{owner}: repair=True needs concrete numbers. Repair them first.")
            if dim > 2:
                return measure.to_corr(values, jnp)
        elif dim > 2 or (is_square and np.allclose(np.diagonal(values, 0, -2, -1), 1)):
            corr = matching_matrix(owner, measure, values, labels, repair)
            return xp.asarray(corr, common_dtype(values)) if xp is jnp else corr
        elif is_square and (repair or labels):
            raise ValueError(f"{owner}: a matrix needs ones on its diagonal. Put them there.")
        values = checked(owner, name, values, CORRELATION)
        rho = xp.where(in_range(values, CORRELATION), measure.to_corr(values, xp), np.nan)
        if rho.ndim > 1:  # which the constructor would take for a matrix
            return xp.where(np.eye(2, dtype=bool)[(None,) * rho.ndim], 1, rho[..., None, None])
        return float(rho) if type(values) is float else rho

    def _valid(self) -> Array:
        if self._factor is not None:
            return to_rank(is_factor(jnp.asarray(self._factor), jnp), len(self.batch_shape))
        matrix = self._matrix(len(self.batch_shape))
        valid = (jnp.diagonal(laws.cholesky(lax.stop_gradient(matrix)), 0, -2, -1) > 0).all(-1)
        if self._is_matrix:
            faults = abs(to_rank(jnp.asarray(self.corr), matrix.ndim) - matrix)
            valid &= (faults < 1e-4).all((-1, -2))
        return valid

    def _log_prob(self, u: Tails) -> Array:
        law, factor = self._parts(u)
        return self._off_faces(u, law.log_density(factor, law.scores(u)))

    def _off_faces(self, u: Tails, value: Array) -> Array:
        """Keep a log density, except on a face, where it is −inf unless that column is free."""
        linked = (self._matrix(value.ndim) != 0).sum(-1) > 1
        on_face = ((u.lower == 0) | (u.upper == 0)) & (
            linked | isinstance(self._law(), laws.Student)
        )
        return jnp.where(any_column(on_face), -jnp.inf, value)

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        if self.dim == 2 and not given:
            rank, sign = u.lower.ndim - 1, 1 if above[0] == above[1] else -1
            u = u.flip_columns(above)
            rho = sign * self._matrix(rank)[..., 0, 1]
            return pair_cdf(self._for(rank), rho, u.column(0), u.column(1))
        rank = u.lower.ndim - 1
        return jnp.exp(log_orthant(self._for(rank), self._matrix(rank), u, above, given))

    def _log_box(self, low: Tails, high: Tails, exact: Array, intervals: int, quick: bool) -> Array:
        rank = exact.ndim - 1
        return log_box(self._for(rank), self._matrix(rank), low, high, exact, intervals, quick)

    def _has_costly_cdf(self) -> bool:
        return self.dim > 2

    def _cell_route(self) -> Literal["box", "patterns"]:
        return "box" if self.dim > 2 else "patterns"

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        law, factor = self._parts(u, given + rest)
        w = law.rosenblatt(factor, law.scores(u.columns(given + rest)), len(given))
        return keep_faces(u.columns(rest), w)

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        law, factor = self._parts(u, given + rest)
        scores = law.inverse_rosenblatt(factor, u.columns(given + rest), len(given))
        return keep_faces(u.columns(rest), law.tails(scores))

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        rho = self._matrix(z[0].ndim)[..., 0, 1]
        log, first, second = self._for(z[0].ndim).h_functions(rho, u.columns_first(), jnp.stack(z))
        return self._off_faces(u, log), first, second

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        law, factor = self._parts(Tails.of(jnp.zeros((1,) * (len(shape) + 1), dtype)))
        first, second = jax.random.split(key)
        normal = laws.apply(factor, laws.normal_draws(first, (*shape, self.dim), dtype))
        return law.tails(law.mix(second, normal))

    def _from_scores(self, scores: Array) -> Tails:
        """Move a draw by dR R⁻¹ x / 2 as R changes, which is right for the law as a whole.

        The derivative of the Cholesky factor would also turn the draws, which only adds noise.
        """
        law, factor = self._parts(Tails.of(scores))
        matrix, factor = self._matrix(scores.ndim - 1), lax.stop_gradient(factor)
        white, change = scores[..., : self.dim], (matrix - lax.stop_gradient(matrix)) / 2
        pulled = laws.apply(jnp.linalg.inv(factor).swapaxes(-1, -2), white)
        normal = laws.apply(factor, white) + laws.apply(change, pulled)
        return law.tails(law.mix_at(scores[..., self.dim :], normal))

    def _pairs(self) -> Array:
        """Return the correlations above the diagonal, along the last axis."""
        return self._matrix(len(self.batch_shape))[(..., *np.triu_indices(self.dim, 1))]

    def _kendall_tau(self) -> Array:
        if self.dim == 2:
            return 2 / math.pi * jnp.arcsin(self._pairs()[..., 0])
        # The probability that one draw is below another in every column is that of the negative
        # orthant. It is the same for every elliptical law, so the normal one is used.
        matrix = self._matrix(len(self.batch_shape))
        centre = Tails.of(jnp.full_like(matrix[..., 0], 0.5))
        chance = jnp.exp(log_orthant(laws.NORMAL, matrix, centre, (False,) * self.dim, ()))
        return joe_tau(chance, self.dim)

    def _tau_matrix(self) -> Array:
        matrix = self._matrix(len(self.batch_shape))
        # The diagonal is masked, because arcsin has an infinite derivative at 1.
        return 2 / math.pi * jnp.arcsin(jnp.where(matrix == 1, 0, matrix))

    def _marginal(self, columns: Columns) -> Copula:
        corr = self.corr[(..., *np.ix_(columns, columns))] if self._is_matrix else self.corr
        return self._replace({"corr": corr, "dim": len(columns)})

    def _rivals(self, data: np.ndarray, weights: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Return other correlations near which the likelihood may have a higher maximum."""
        if np.ndim(self.corr) > 2 * self._is_matrix:
            return []
        corr = self.corr if self._is_matrix else np.where(np.eye(2), 1, self.corr)
        return list(map(self._as_argument, fits.mirrored(corr, data, weights)))

    def _as_argument(self, corr: np.ndarray) -> dict[str, np.ndarray]:
        return {"corr": corr if self._is_matrix else corr[..., 0, 1]}

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, (value, _) in self._parameters().items()}

    def _fit_hints(self) -> FitHints:
        def guess(data: np.ndarray) -> Values:
            return self._as_argument(fits.guess(data))

        def check(data: np.ndarray, labels: list[str], free: list[str]) -> None:
            if "corr" in free:
                fits.check_rank(type(self).__name__, data, labels)

        def from_taus(taus: np.ndarray) -> TauMatch:
            corr, notice = fits.positive_definite(np.sin(math.pi / 2 * taus))
            return TauMatch(
                "corr",
                self._as_argument(corr)["corr"],
                math.pi / 2 * np.cos(math.pi / 2 * taus),
                notice,
            )

        follows = "A column follows from the others."
        return FitHints(
            data=DataHints(guess, check, self._rivals, fits.has_small_variance),
            closed_forms=ClosedForms(self._likelihood, self._pair_form, from_taus),
            advice={"corr": Advice(follows, COMONOTONE if self.dim == 2 else follows)},
        )

    def _has_both_signs(self) -> bool:
        return True
