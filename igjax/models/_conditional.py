"""The law of some columns of a `Joint`, given the others."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import (
    any_column,
    in_common_dtype,
    in_float64,
    is_traced,
    to_rank,
    with_any_sharding,
)
from igjax._numerics import Tails
from igjax._programs import RowProgram, on_host_terms
from igjax.copulas import ConditionalLaw, Copula, Evidence, Kind, options, with_all_digits
from igjax.copulas.vine.evaluation import rows_of
from igjax.core import Columns, Interval, nan_unless
from igjax.margins import (
    Margin,
    cells_of,
    each_column,
    mean_at,
    offsets,
    row_support,
    with_margins_steps,
    write_columns,
)
from igjax.models._likelihood import checked_log_likelihood


class JointConditional(ConditionalLaw):
    """What `Joint.condition` returns. With one column left, `icdf` is a regression quantile."""

    _range = constraints.real

    def __init__(self, model: Any, given: Mapping[int, ArrayLike | Interval]) -> None:
        super().__init__(model, given)
        # Only a margin can have an atom inside its range, which takes a third flag.
        cells = zip(self.given, self._given_kinds, self._given_atoms, strict=True)
        self._given_atoms: Any = tuple(
            (*ends, bool(kind == Kind.EXACT and self._at_inner_atoms(j).any()))
            for j, kind, ends in cells
        )

    def _at_inner_atoms(self, j: int) -> np.ndarray:
        """Flag the given values of column j that may be atoms inside its range."""
        margin, value = self.model._margins[j], self.given[j]
        if not margin._has_inner_atoms or margin.batch_shape or is_traced((margin, value)):
            return np.array(margin._has_inner_atoms)
        return np.isclose(np.asarray(value)[..., None], margin._inner, 1e-6, 0).any(-1)

    @property
    def support(self) -> constraints.Constraint:
        margins = self._margins
        return row_support(margins) if self.event_shape else margins[0].support

    @property
    def has_rsample(self) -> bool:
        return all(margin.has_rsample for margin in self._margins)

    def sample(
        self, key: Array, sample_shape: int | Iterable[int] = (), *, quasi: bool = False
    ) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`. `quasi` is as for a copula."""
        offsets.check_results(self._margins, self)
        known = self._given_margins, self.given, self._starts
        offsets.check_values(self._given_margins, self, known[1:])
        draw = functools.partial(
            ConditionalLaw.sample, key=key, sample_shape=sample_shape, quasi=quasi
        )
        is_wide = any(margin._needs_float64() for margin in self._given_margins)
        draws = with_all_digits(draw, self) if is_wide and on_host_terms(key) else draw(self)
        return with_margins_steps(draws, self._margins, (self._copula, known))

    def _call(self, method: str, value: Any, **options: bool) -> Array:
        def call(law: ConditionalLaw, value: Any) -> Array:
            return ConditionalLaw._call(law, method, value, **options)

        if not self.model._needs_float64():
            return call(self, value)
        offsets.check_values(self._given_margins, (self, value), (self.given, self._starts))
        if method in ("_quantile", "_mean"):
            offsets.check_results(self._margins, (self, value))
        else:
            offsets.check_values(self._margins, self, value)
        return with_all_digits(call, self, value)

    def _given_levels(self) -> Iterable[Any]:
        return [self.model._margins[j].cdf(x) for j, x in self.given.items()]

    @property
    def _given_margins(self) -> list[Margin]:
        return [self.model._margins[j] for j in self.given]

    @property
    def _margins(self) -> list[Margin]:
        return [self.model._margins[j] for j in self._rest]

    @property
    def _rest_jumps(self) -> bool:
        return any(margin._jumps for margin in self._margins)

    @property
    def _copula(self) -> Copula:
        return self.model.copula

    def _kind_of_value(self, j: int, name: str) -> tuple[Kind, tuple[bool, bool]]:
        margin, kind = self.model._margins[j], self.model._kinds()[j]
        if is_traced((margin, self.given[j])):
            return kind, margin._atoms
        value = np.asarray(self.given[j])
        if not (np.all(margin._contains(value)) or _has_density(margin, value)):
            raise ValueError(
                f"condition: {name} has a value outside the support of its margin, {margin!r}. "
                "Give one that the column can take."
            )
        # Knowing here whether the values are atoms spares the program the other case.
        low, high = map(np.asarray, margin._ends())
        if margin._atoms[0] and np.all(value == low):
            return Kind.BELOW, (False, False)
        first, last = (np.isclose(value, end, 1e-6, 0).any() for end in (low, high))
        return kind, (margin._atoms[0] and bool(first), margin._atoms[1] and bool(last))

    def _has_no_mass(self, j: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        margin = self.model._margins[j]
        if is_traced(margin):
            return np.zeros((), bool)
        least, most = map(np.asarray, margin._ends())
        outside = (low >= most) | (high < least) | ((high == least) & (not margin._jumps))
        if not (margin._jumps and on_host_terms(margin)):
            return outside
        with in_float64():  # The interval may lie between two values that the column takes.
            tails = [
                np.asarray(f(end)) for f in (margin.cdf, margin.survival) for end in (low, high)
            ]
        return outside | ((tails[0] == tails[1]) & (tails[2] == tails[3]))

    def _reach(self, j: int) -> tuple[float, float]:
        margin = self.model._margins[j]
        if is_traced(margin) or margin._jumps or not all(margin._fixed_ends):
            return -np.inf, np.inf
        low, high = map(np.asarray, margin._ends())
        return low.min(), high.max()

    def _evidence(self, value: Array) -> tuple[Evidence, Array]:
        joint, x, valid = self.model._prepare(self._point(value))
        inside, _, before, through, _ = joint._read(x)
        is_value = (self._kinds() == Kind.EXACT) | (self._kinds() == Kind.BETWEEN)
        if self._starts:
            is_value &= ~self._ranged()
            starts = joint._read(self.model._prepare(self._point(value, starts=True))[1]).through
            before = starts.where(to_rank(self._ranged(), x.ndim), before)
        valid &= ~any_column(jnp.isnan(x) | (to_rank(is_value, x.ndim) & ~inside))
        evidence = self._with_kinds(joint.copula, before, through)
        return evidence, valid & evidence.is_possible()

    def _ranged(self) -> np.ndarray:
        return np.isin(np.arange(self.model.dim), list(self._starts))

    def _on_own_scale(self, u: Tails, draws: bool) -> Array:
        def at(margin: Margin, p: Tails) -> Array:
            return margin._draw_at(p) if draws else margin._value_at(p)

        return each_column(at, in_common_dtype((self._margins, u))[0], u)

    @property
    def _rest_is_smooth(self) -> bool:
        return self._margins[0]._smooth and not self._margins[0]._jumps

    def _cells_of(
        self, columns: Columns, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return cells_of([self.model._margins[j] for j in columns], x)

    def _values_at(self, u: Tails, draws: bool) -> np.ndarray:
        return write_columns(self._margins, u, draws)

    def _mean_at(self, row: int, odds: np.ndarray, levels: np.ndarray) -> float:
        shape, (margin,) = self.batch_shape, self._margins
        if margin.batch_shape:
            margin = margin._map_leaves(lambda x, event: rows_of(x, shape, np.array(row), event))
        return float(mean_at(margin, odds, levels))

    # The likelihoods are compiled by themselves, so that they can warn of an approximated row.

    @RowProgram
    def _rows(self, value: Array) -> tuple[Array, Array | None, Array]:
        """Give the whole rows, the lower ends of their intervals, and flags for the valid."""
        x, starts = (self.model._prepare(self._point(value, s))[1] for s in (False, True))
        starts = jnp.where(to_rank(self._ranged(), x.ndim), starts, jnp.nan)
        return x, starts if self._starts else None, self._evidence(value)[1]

    def _by_likelihoods(self, value: Array, rest: Kind | np.ndarray, in_logs: bool) -> Array:
        x, starts, valid = self._rows(value)
        part, known = (
            checked_log_likelihood(self.model, x, kinds, self.model._route(options(kinds)), starts)
            for kinds in (self._kinds(rest), self._kinds())
        )
        return _ratio(part, known, valid, in_logs=in_logs)

    @with_any_sharding
    def _log_prob(self, value: Array) -> Array:
        return self._by_likelihoods(value, self.model._kinds(), in_logs=True)

    @with_any_sharding
    def _probability(self, value: Array, *, above: bool) -> Array:
        if self._intervals:
            return self._by_likelihoods(value, Kind.ABOVE if above else Kind.BELOW, in_logs=False)
        return self._at_a_point(value, above=above)

    @RowProgram.costly_if(lambda law, *_, **__: law._has_costly_probabilities())
    def _at_a_point(self, value: Array, *, above: bool) -> Array:
        (copula, _, point, *_), valid = self._evidence(value)
        if self.event_shape:
            p = copula._orthant(point, (above,) * copula.dim, tuple(self.given))
        else:
            p = copula._rosenblatt(point, tuple(self.given), self._rest).column(0)[above]
        return nan_unless(valid, p)

    @RowProgram.costly_if(lambda law, _: True)
    def _mean(self, half: Array) -> Array:
        (evidence, valid), (j,) = self._evidence(half), self._rest
        like = jnp.zeros(valid.shape, evidence.through.lower.dtype)
        margin = in_common_dtype((self._margins[0], like))[0]._ranked(like.ndim)

        def survival(x: Array) -> Array:
            return evidence.cdf(j, margin._read(jax.lax.stop_gradient(x)).through).upper

        return nan_unless(
            valid, margin._mean_under(lambda p: evidence.quantile(j, p), survival, like)
        )


def _has_density(margin: Margin, value: np.ndarray) -> bool:
    """Whether all the values have a density, which an end of the support may have too."""
    with jax.core.eval_context():
        return bool(np.isfinite(margin.log_prob(value)).all())


@RowProgram
def _ratio(log_part: Array, log_known: Array, valid: Array, *, in_logs: bool) -> Array:
    """Divide a likelihood by that of the given cells, to give a log density or a probability."""
    if in_logs:
        return nan_unless(valid, jnp.where(log_part == -jnp.inf, log_part, log_part - log_known))
    return nan_unless(valid, jnp.minimum(jnp.exp(log_part - log_known), 1))
