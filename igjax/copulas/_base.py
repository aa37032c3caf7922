"""The base class of every copula: its public methods, and the formulas that define a family."""

import functools
import warnings
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from igjax._jax import common_dtype, common_shape, gathered, is_traced
from igjax._numerics import Tails
from igjax._programs import on_host_terms
from igjax._sampling import quasi_uniforms
from igjax.copulas import _evaluate, _on_host
from igjax.copulas._conditional import Conditional
from igjax.copulas._evaluate import (
    kendall_function,
    measure,
    opposite_tails,
    tail_matrices,
    tau_matrix,
)
from igjax.copulas._interface import CopulaInterface
from igjax.copulas.derived import (
    EVERYTHING,
    OVERFLOW,
    Derived,
    bind_arguments,
    check_declaration,
    check_member,
    conditional_by_cdf,
    formula_fault,
    is_defined,
    placeholder,
    refresh_formulas,
    start_values,
    typical_member,
)
from igjax.core import (
    Columns,
    FitHints,
    Interval,
    Labels,
    Values,
    Wrapping,
    as_numbers,
    check_broadcast,
    check_given,
    draw_shape,
    find_columns,
    strictly_inside,
)


class Copula(CopulaInterface):
    """A distribution on the unit cube with uniform margins.

    Every copula is a NumPyro distribution and a pytree. Points have shape `(..., dim)`, and their
    leading axes broadcast against the parameters. The methods compile themselves.

    For a family of your own in any dimension, subclass this, name the parameters in `ranges`, and
    define `conditional_formula` or `cdf_formula`. For two columns, see `BivariateCopula`.

        class ThreeWay(igjax.Copula):
            dim = 3
            ranges = {"theta": constraints.interval(-1.0, 1.0)}

            def cdf_formula(self, u, v, w):
                return u * v * w * (1 + self.theta * (1 - u) * (1 - v) * (1 - w))

    A formula is written in JAX for one point, with one argument a column. The constructor takes
    the parameters in the order of `ranges`, and then `dim=2` if the class does not set it.
    """

    support = constraints.independent(constraints.unit_interval, 1)

    ranges: ClassVar[Mapping[str, constraints.Constraint]] = {}
    """For your own family: each parameter's range, as a NumPyro constraint."""
    starts: ClassVar[Sequence[Values]] = ()
    """For your own family: dicts of values from which `fit` chooses its start. By default they are
    spread over the ranges."""
    exchangeable: Any = False
    """Whether the columns can be permuted without changing the copula, at any parameters."""

    _by_formulas: ClassVar[bool] = True
    _made_for: tuple[Any, ...] = ()
    """The labels of the matrix that it was built from, against which a `Joint` checks its own."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls._by_formulas:
            check_declaration(cls, reserved=[*dir(Copula), "dim"])
            cls.arg_constraints = dict(cls.ranges)
            if is_defined(cls, "cdf_formula") and not is_defined(cls, "conditional_formula"):
                cls.conditional_formula = conditional_by_cdf  # type: ignore[method-assign]

    def __init__(self, *args: ArrayLike, **options: ArrayLike) -> None:
        self.__dict__.update(bind_arguments(type(self), args, options))

    @property
    def offers(self) -> frozenset[str]:
        """The names of the methods that work for this copula. The others raise an error.

        Draws and both Rosenblatt transforms always work. Without `"marginal"` or `"condition"`,
        those two still take the leading columns. `"cdf"` covers `survival`, and `"exact_cdf"` says
        that both are more than quasi-Monte Carlo estimates.
        """
        return self._derived().offers()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(p.batch_shape for p in self._parameters().values()))

    @property
    def mean(self) -> Array:
        return jnp.full(self.shape(), 1 / 2, common_dtype(self))

    @property
    def variance(self) -> Array:
        return jnp.full(self.shape(), 1 / 12, common_dtype(self))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density: −inf outside the unit cube, and its limit on the faces."""
        self._check_parts_inherit("log_prob")
        return self._way(u := self._points(value)).log_prob(self, u)

    def cdf(self, value: ArrayLike) -> Array:
        """P(U ≤ value in every column)."""
        return self._way(u := self._points(value)).probability(self, u, above=False)

    def survival(self, value: ArrayLike) -> Array:
        """P(U > value in every column)."""
        return self._way(u := self._points(value)).probability(self, u, above=True)

    def sample(
        self, key: Array, sample_shape: int | Iterable[int] = (), *, quasi: bool = False
    ) -> Array:
        """Draws strictly inside the cube, of shape `sample_shape + batch_shape + (dim,)`.

        With `quasi`, they come from scrambled Sobol points. They then cover the law more evenly,
        most of all if their number is a power of 2, and are not independent.
        """
        self._check_call()
        shape, dtype = draw_shape(key, sample_shape), common_dtype(self)
        if not quasi:
            return self._watched(self._way(key).draw(self, key, sample_shape=shape))
        draws = self._quasi_draws(key, shape, self.batch_shape, dtype).lower
        if on_host_terms(draws):
            return _evaluate.as_result(np.asarray(draws), dtype, True)
        return strictly_inside(draws)

    def _quasi_draws(
        self, key: Array, shape: tuple[int, ...], batch: tuple[int, ...], dtype: np.dtype
    ) -> Tails:
        w = quasi_uniforms(key, shape, (*batch, self._latent_columns + self.dim), dtype)
        if self._runs_in_steps(key):
            return self._from_uniforms(Tails.of(np.asarray(w, float)))
        return _evaluate.from_uniforms(self, w)

    def rosenblatt(self, u: ArrayLike) -> Array:
        """Each column's cdf given the columns before it. Draws become independent uniforms.

        A `Vine` takes the columns in its own `order`.
        """
        return self._way(u := self._points(u)).transform(self, u, inverse=False)

    def inverse_rosenblatt(self, w: ArrayLike) -> Array:
        """The inverse of `rosenblatt`. Independent uniforms become draws."""
        return self._way(w := self._points(w)).transform(self, w, inverse=True)

    def condition(self, given: Mapping[int, ArrayLike | Interval]) -> Conditional:
        """The distribution of the other columns, given a value or an `Interval` for some."""
        self._check_inherits("condition")
        return Conditional(self, check_given(given, self.dim))

    def marginal(self, columns: Iterable[int]) -> "Copula":
        """The copula of two or more of the columns, in the order given."""
        chosen = find_columns(columns, None, self.dim, "marginal")
        if len(chosen) < 2:
            raise ValueError(
                f"marginal needs at least two columns; received {list(chosen)}. "
                "A single column is uniform on (0, 1)."
            )
        return self._select(chosen)

    def kendall_tau(self) -> Array:
        """Kendall's tau; above two dimensions Joe's, from the chance of concordance in all."""
        self._check_parts_inherit("kendall_tau")
        return self._unless_failed("kendall_tau", measure(self, "_kendall_tau"))

    def kendall_tau_matrix(self) -> Array:
        """Kendall's tau of each pair of columns, with shape `batch_shape + (dim, dim)`."""
        self._check_call()
        return self._unless_failed("kendall_tau_matrix", tau_matrix(self))

    def spearman_rho(self) -> Array:
        """Spearman's rho; above two dimensions, the mean over all pairs."""
        self._check_parts_inherit("spearman_rho")
        return self._unless_failed("spearman_rho", measure(self, "_spearman_rho"))

    def tail_dependence(self) -> tuple[Array, Array]:
        """(lower, upper) tail dependence; above two dimensions, the mean over all pairs."""
        self._check_parts_inherit("tail_dependence")
        return opposite_tails(self, (False,) * self.dim)

    def tail_dependence_matrix(self) -> tuple[Array, Array]:
        """(lower, upper) tail dependence of each pair, each shaped like `kendall_tau_matrix()`."""
        self._check_call()
        return tail_matrices(self)

    def kendall_cdf(self, w: ArrayLike) -> Array:
        """Kendall's distribution function, P(C(U) ≤ w), of a pair or an Archimedean copula."""
        w = as_numbers(w, "w")
        check_broadcast("kendall_cdf", {"parameters": self.batch_shape, "w": np.shape(w)})
        self._check_call(numbers=w)
        return kendall_function(self, (np if on_host_terms(w) else jnp).asarray(w)[..., None])

    @abstractmethod
    @placeholder
    def conditional_formula(self, *u: Array) -> Array:
        """Give the cdf of the last of these columns, given the ones before it.

        It is called with the first two columns, then the first three, and so on up to `dim`.
        """

    @placeholder
    def cdf_formula(self, *u: Array) -> Array:
        """Give C(u). With it, every marginal and every order of conditioning is derived."""
        raise NotImplementedError("This family does not define cdf_formula.")

    @placeholder
    def log_density_formula(self, *u: Array) -> Array:
        """Give log c(u). By default it comes from the slopes of the conditional cdfs."""
        raise NotImplementedError("This family does not define log_density_formula.")

    @placeholder
    def quantile_formula(self, *u: Array) -> Array:
        """Invert `conditional_formula`, with a probability last. By default, it is a root."""
        raise NotImplementedError("This family does not define quantile_formula.")

    @placeholder
    def sample_formula(self, key: Array) -> Sequence[Array] | Array:
        """Draw one point. By default, uniform draws go through the quantiles."""
        raise NotImplementedError("This family does not define sample_formula.")

    def _points(self, value: npt.ArrayLike) -> Array:
        points = super()._points(value)
        labels = Labels.of(value).columns
        if labels and (outside := ((points < 0) | (points > 1))).any():
            message = (
                f"A copula takes values from 0 to 1, and column "
                f"{labels[outside.any(0).argmax()]!r} of this frame has others. For "
                "data in their own units, use result.joint of a fit, or a Joint with margins."
            )
            # A few rows outside the cube can be meant, and they have a well-defined answer.
            if outside.any(1).mean() > 0.5:
                raise ValueError(message)
            warnings.warn(message, stacklevel=3)
        return points

    def _way(self, argument: Any) -> Any:
        """Choose the bodies of the public methods: compiled, or step by step on the host."""
        return _on_host if self._runs_in_steps(argument) else _evaluate

    def _watched(self, draws: Array) -> Array:
        """Make the draws warn if they are differentiated in what only chooses a component."""
        if not self.has_rsample:
            for part in self._contents():
                draws = part._watched(draws) if isinstance(part, Copula) else draws
        return draws

    # How a family of formulas is built, checked and fitted.

    @classmethod
    @functools.cache
    def _fields(cls, kind: str) -> list[str]:
        takes_dim = cls._by_formulas and not hasattr(cls, "dim")
        own = cls.ranges if kind == "pytree_data_fields" else ["dim"] * takes_dim
        return sorted({*super()._fields(kind), *own})

    def _event_rank(self, field: str) -> int:
        return self.ranges[field].event_dim if field in self.ranges else 0

    def _finish(self, arguments: list[Any]) -> None:
        if self._by_formulas:
            check_member(self)
        super()._finish(arguments)

    def _check_model(self, dtype: np.dtype) -> None:
        if self._by_formulas:
            refresh_formulas(self)
        super()._check_model(dtype)

    def _arguments(self) -> dict[str, Any]:
        takes_dim = "dim" in self._fields("pytree_aux_fields")
        return super()._arguments() | ({"dim": self.dim} if takes_dim else {})

    @classmethod
    def _example(cls, dim: int) -> Self:
        return typical_member(cls, dim) if cls._by_formulas else super()._example(dim)

    def _unless_failed(self, name: str, value: Array) -> Array:
        """Explain a NaN that comes from integrating the formulas, where it can be seen."""
        core = self._core()[0]
        by_formulas = isinstance(core, _Marginal) or getattr(core, "_by_formulas", False)
        if by_formulas and not is_traced(value) and np.isnan(gathered(value)).any():
            raise FloatingPointError(
                f"{name} of {self!r} is NaN, since its formulas fail near a corner. {OVERFLOW}"
            )
        return value

    def _fit_hints(self) -> FitHints:
        return FitHints(
            [start_values(type(self))], remedy=OVERFLOW, fault=lambda: formula_fault(self)
        )

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        if is_defined(type(self), "sample_formula"):
            return self._derived().sample(key, shape, dtype)
        return super()._sample(key, shape, dtype)

    def _marginal(self, columns: Columns) -> "Copula":
        return _Marginal(self._derived().marginal(columns))

    def _has_both_orders(self) -> bool:
        """Say whether swapping the columns of a pair gives a member of the same family."""
        return bool(self.exchangeable)

    def _has_both_signs(self) -> bool:
        """Say whether reflecting any columns gives a member of the same family."""
        return False


class _Marginal(Wrapping, Copula):
    """Some columns of a family that is defined by formulas."""

    pytree_data_fields = ("copula",)
    pytree_aux_fields = ("columns",)
    _by_formulas = False

    def __init__(self, derived: Derived) -> None:
        self.copula, self.columns = derived.family, derived.columns

    @property
    def dim(self) -> int:  # type: ignore[override]
        return len(self.columns)

    @property
    def exchangeable(self) -> bool:
        return self.copula.exchangeable

    @placeholder
    def conditional_formula(self, *u: Array) -> Array:
        raise NotImplementedError("A marginal uses the formulas of the whole copula.")

    def __repr__(self) -> str:
        return f"{self.copula!r}.marginal({list(self.columns)})"

    def _derived(self) -> Derived:
        return Derived(self.copula, self.columns)


class TwoTailedCopula(Copula):
    """The base of igjax's own constructions, which write the hooks in place of the formulas.

    One that lacks a method says so in `offers`, and raises `NotImplementedError` from that hook.
    """

    _by_formulas = False

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_shape(self)

    def conditional_formula(self, *u: Array) -> Array:
        return self.marginal(range(len(u))).rosenblatt(jnp.stack(u, -1))[..., -1]

    @abstractmethod
    def _log_prob(self, u: Tails) -> Array: ...

    @abstractmethod
    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails: ...

    def _fit_hints(self) -> FitHints:
        return FitHints()
