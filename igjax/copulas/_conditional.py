"""The law of some columns of a copula, given the others."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import (
    any_column,
    common_dtype,
    common_shape,
    in_float64,
    is_traced,
    join_columns,
    pick_columns,
    with_any_sharding,
)
from igjax._numerics import Tails, from_logit, mean_nodes, mean_of_quantiles, open_uniform
from igjax._programs import DrawProgram, Program, RowProgram, on_host_terms
from igjax._sampling import logits_of, quasi_uniforms
from igjax.copulas._cells import Kind
from igjax.copulas._evaluate import with_all_digits
from igjax.copulas._evidence import Evidence
from igjax.copulas._interface import CopulaInterface
from igjax.core import (
    ColumnLabels,
    Columns,
    Interval,
    Model,
    as_numbers,
    check_broadcast,
    checked,
    clamp,
    column_names,
    draw_shape,
    find_columns,
    in_label_order,
    in_range,
    nan_unless,
    strictly_inside,
)

# Proposals come in blocks of this many. One draw by roots costs about as much as a block.
_PROPOSALS = 1000


class ConditionalLaw(Model):
    """The distribution of the columns of a model that are not given, in order.

    It is scalar-valued, and has `icdf` and `mean`, when one column remains.
    """

    pytree_data_fields = ("model", "given", "_starts")
    pytree_aux_fields = ("_given_kinds", "_given_atoms")
    _range: ClassVar[constraints.Constraint]
    """Of a given value."""
    _advice: ClassVar[str] = "Widen it."
    _labels: ColumnLabels = None
    _rest_jumps: Any = False
    """Whether a remaining column is discrete, or has an atom."""
    _rest_is_smooth: Any = True
    """Whether the one remaining column has a quantile function that is easy to integrate."""
    _clips: ClassVar[bool] = False
    """Whether draws must be kept from rounding to 0 or 1."""
    given: dict[int, Any]
    """Each given value. For an interval it is the upper end, if that excludes anything."""
    _starts: dict[int, Any]
    """The lower end of each interval that has two."""

    def __init__(self, model: Any, given: Mapping[int, ArrayLike | Interval]) -> None:
        self.model, self._labels = model._with_labels(None), model._column_labels
        self.given, self._starts, kinds, atoms = {}, {}, [], []
        names = column_names(self._labels, model.dim)
        for j, value in sorted(given.items()):
            if isinstance(value, Interval):
                kind, may_be_atom = self._take_interval(j, value, names[j]), (False, False)
            else:
                self.given[j] = checked("condition", names[j], value, self._range)
                kind, may_be_atom = self._kind_of_value(j, names[j])
            kinds.append(int(kind))
            atoms.append(may_be_atom)
        self._given_kinds, self._given_atoms = tuple(kinds), tuple(atoms)
        shapes = {names[j]: common_shape((x, self._starts.get(j))) for j, x in self.given.items()}
        check_broadcast("condition", {"parameters": model.batch_shape, **shapes})

    def _take_interval(self, j: int, interval: Interval, name: str) -> Kind:
        """Check and keep the ends of an interval. One that excludes nothing is left out."""
        low, high = (
            as_numbers(x, f"condition: an end for {name}") for x in vars(interval).values()
        )
        check_broadcast(f"condition, {name}", {"lower": np.shape(low), "upper": np.shape(high)})
        if not is_traced((low, high)):
            ends = np.broadcast_arrays(np.asarray(low), np.asarray(high))
            for bad, fault in (
                (~(ends[0] < ends[1]), "Its lower end must be below its upper end."),
                (self._has_no_mass(j, *ends), f"The column takes no value in it. {self._advice}"),
            ):
                if np.any(bad):
                    a, b = (np.broadcast_to(end, np.shape(bad))[bad][0] for end in ends)
                    raise ValueError(
                        f"condition: the interval ({a:g}, {b:g}] of {name} is empty. {fault}"
                    )
        least, most = self._reach(j)
        from_least = not is_traced(low) and np.all(np.asarray(low) <= least)
        to_most = not is_traced(high) and np.all(np.asarray(high) >= most)
        if from_least or to_most:
            kept, other = (high, low) if from_least else (low, high)
            self.given[j] = kept + np.zeros(np.shape(other), "f4") if np.ndim(other) else kept
            return Kind.BELOW if from_least else Kind.ABOVE
        self._starts[j], self.given[j] = low, high
        return Kind.BETWEEN

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.model.batch_shape, common_shape((self.given, self._starts)))

    @property
    def event_shape(self) -> tuple[int, ...]:
        return () if len(self._rest) == 1 else (len(self._rest),)

    @property
    def mean(self) -> Array:
        """The conditional expectation, by quadrature."""
        self._check_scalar("mean")
        return self._call("_mean", self._values(0.5))

    @property
    def approximate(self) -> bool:
        """Whether draws or quantiles are found by importance sampling, as for some vines."""
        return bool(steps := self._in_steps(())) and steps.is_approximate()

    def marginal(self, columns: Iterable[Hashable]) -> Self:
        """The law of some of the remaining columns, by their labels or positions in the model."""
        chosen = find_columns(columns, self._labels, self.model.dim, "marginal")
        if not chosen or {*chosen} & {*self.given}:
            raise ValueError(
                f"marginal needs some of the columns {self._named(self._rest)}, which are not "
                f"given; received {self._named(chosen)}."
            )
        other, kept = copy.copy(self), [*self.given, *chosen]
        other.model, other._labels = (
            self.model.marginal(kept),
            self._labels and tuple(self._named(kept)),
        )
        other.given, other._starts = (
            {kept.index(j): x for j, x in own.items()} for own in (self.given, self._starts)
        )
        return other

    def log_prob(self, value: ArrayLike) -> Array:
        """The conditional log density."""
        return self._call("_log_prob", self._values(value))

    def cdf(self, value: ArrayLike) -> Array:
        """The conditional probability of lying at or below `value`."""
        return self._call("_probability", self._values(value), above=False)

    def survival(self, value: ArrayLike) -> Array:
        """The conditional probability of lying above `value`, accurate where it is tiny."""
        return self._call("_probability", self._values(value), above=True)

    def icdf(self, q: ArrayLike) -> Array:
        """The conditional quantile at probability `q`."""
        self._check_scalar("icdf")
        level = checked("icdf", "q", q, constraints.unit_interval)
        if not is_traced((self, level)):
            self._copula._warn_beyond_data("This quantile", lambda: self._rarity(level))
        return self._call("_quantile", self._values(q))

    def sample(
        self, key: Array, sample_shape: int | Iterable[int] = (), *, quasi: bool = False
    ) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`. `quasi` is as for a copula."""
        self._check_call()
        shape = draw_shape(key, sample_shape)
        if quasi:
            return self._quasi_sample(key, shape)
        if steps := self._in_steps(key):
            return steps._sample(key, sample_shape=shape)
        if self._intervals > 1 and not self.event_shape and not self._copula._has_all_marginals():
            # The given columns may have no copula of their own from which to draw them first.
            draws = self.icdf(open_uniform(key, self.shape(shape), common_dtype(self)).lower)
            return strictly_inside(draws) if self.model is self._copula else draws
        found = self._by_rejection(key, shape) if self._may_reject(key) else None
        return self._sample(key, sample_shape=shape) if found is None else found

    def _rarity(self, level: Any) -> np.ndarray:
        """Estimate the share of rows that lie near the given values, and beyond the quantile."""
        tails = (np.minimum(p, 1 - p) for p in map(np.asarray, self._given_levels()))
        near = functools.reduce(np.minimum, (np.where(p > 0, 4 * p, 1) for p in tails), np.ones(()))
        return near * np.minimum(level, 1 - np.asarray(level))

    def _given_levels(self) -> Iterable[Any]:
        return self.given.values()

    def _in_steps(self, value: Any) -> Any:
        """Give the methods with which a vine answers outside a trace, or None."""
        if not self._copula._runs_in_steps((self, value)):
            return None
        found = self._copula._conditional_methods(self, value)
        return None if found is self else found

    def _method(self, name: str, value: Any) -> Callable[..., Array]:
        return getattr(self._copula._conditional_methods(self, value), name, getattr(self, name))

    def _call(self, method: str, value: Any, **options: bool) -> Array:
        if steps := self._in_steps(value):
            return getattr(steps, method)(value, **options)

        def run(law: Self, value: Any) -> Array:
            return law._method(method, value)(value, **options)

        # These take the probabilities of boxes, which can be small differences of large terms.
        of_boxes = self._intervals or (self.event_shape and method == "_probability")
        return with_all_digits(run, self, value) if of_boxes else run(self, value)

    def _with_copula(self, copula: CopulaInterface) -> Self:
        other = copy.copy(self)
        other.model = copula if self.model is self._copula else self.model._with_copula(copula)
        return other

    def _check_scalar(self, method: str) -> None:
        if self.event_shape:
            raise ValueError(
                f"{method} needs one remaining column, and columns {self._named(self._rest)} "
                "remain. Choose one with marginal([...]), or condition on more of them."
            )

    def _named(self, columns: Iterable[int]) -> list[Hashable]:
        return [j if self._labels is None else self._labels[j] for j in columns]

    def _check_model(self, dtype: np.dtype) -> None:
        self.model._check_model(dtype)

    def __repr__(self) -> str:
        method = ", approximate: found by importance sampling" * self.approximate
        return f"{self.model!r} given columns {self._named(self.given)}{method}"

    def _impossible(self) -> ValueError:
        return ValueError(
            f"condition: what is given for columns {self._named(self.given)} has probability 0 "
            "under this model, or too little for a float. Give less extreme values or wider "
            "intervals."
        )

    @property
    def _rest(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.model.dim) if j not in self.given)

    def _values(self, value: ArrayLike) -> Any:
        values = as_numbers(value, "The values")
        shape = np.shape(values)
        if self.event_shape and shape[-1:] != self.event_shape:
            raise ValueError(
                f"Expected values of shape (..., {len(self._rest)}), for columns "
                f"{self._named(self._rest)}; received {shape}."
            )
        rows = shape[: len(shape) - self.event_dim]
        check_broadcast("condition", {"parameters and given": self.batch_shape, "values": rows})
        self._check_call(value, values)
        if self.event_shape and self._labels:
            return in_label_order(values, tuple(self._named(self._rest)), value)
        return values

    def _point(self, value: Array, starts: bool = False) -> Array:
        """The whole point: the given columns, or their lower ends, and `value` in the rest."""
        rest, known = value if self.event_shape else value[..., None], self._known(starts)
        rows = np.broadcast_shapes(known.shape[:-1], rest.shape[:-1])
        dtype = common_dtype((self, value))
        joined = join_columns(
            *(jnp.broadcast_to(x, (*rows, x.shape[-1])).astype(dtype) for x in (known, rest))
        )
        return pick_columns(joined, np.argsort([*self.given, *self._rest]))

    def _known(self, starts: bool = False) -> Array:
        shape = common_shape((self.given, self._starts))
        ends = self.given | self._starts if starts else self.given
        return jnp.stack([jnp.broadcast_to(end, shape) for end in ends.values()], -1)

    def _kinds(self, rest: Kind | np.ndarray = Kind.ABSENT) -> np.ndarray:
        kinds = np.full(self.model.dim, rest, "i1")
        kinds[list(self.given)] = self._given_kinds
        return kinds

    def _with_kinds(self, copula: CopulaInterface, before: Tails, through: Tails) -> Evidence:
        atoms = np.zeros((copula.dim, len(self._given_atoms[0])), bool)
        atoms[list(self.given)] = self._given_atoms
        return Evidence(copula, before, through, self._kinds(), atoms)

    @property
    def _intervals(self) -> int:
        """How many given columns are not points on the copula's scale."""
        cells = zip(self._given_kinds, self._given_atoms, strict=True)
        return sum(kind != Kind.EXACT or any(atoms) for kind, atoms in cells)

    def _integrates(self, columns: int) -> bool:
        """Whether a probability in this many columns takes milliseconds."""
        return columns > 2 and self._copula._has_costly_cdf()

    # Quantiles and draws are found on the copula's scale.

    @with_any_sharding
    @RowProgram.costly_if(lambda law, _: law._intervals and law._integrates(law.model.dim))
    def _quantile(self, q: Array) -> Array:
        evidence, valid = self._evidence(q)
        q = jnp.broadcast_to(q, valid.shape).astype(evidence.through.lower.dtype)
        u = evidence.quantile(self._rest[0], Tails.of(clamp(q)))
        values = self._on_own_scale(Tails(u.lower[..., None], u.upper[..., None]), draws=False)
        return nan_unless(valid & in_range(q, constraints.unit_interval), values[..., 0])

    def _uniforms(self, key: Array, sample_shape: tuple[int, ...]) -> tuple[Evidence, Tails, Array]:
        """Give the evidence and the validity of each draw, with a uniform for every column."""
        dtype, rows = common_dtype(self), sample_shape + self.batch_shape
        w = open_uniform(key, self.shape(sample_shape), dtype).lower
        evidence, valid = self._evidence(w)
        extra = open_uniform(jax.random.fold_in(key, 1), (*rows, len(self.given)), dtype).lower
        every = jnp.concatenate([extra, w.reshape(*rows, len(self._rest))], -1)
        return (
            evidence,
            Tails.of(pick_columns(every, np.argsort([*self.given, *self._rest]))),
            valid,
        )

    @with_any_sharding
    @DrawProgram.costly_if(lambda law, *_, **__: law._has_costly_draws())
    def _sample(self, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
        evidence, w, valid = self._uniforms(key, sample_shape)
        draws = self._on_own_scale(evidence.draw(w), draws=True)
        return nan_unless(valid[..., None], draws).reshape(self.shape(sample_shape))

    @RowProgram.costly_if(lambda law, *_: law._has_costly_draws())
    def _sample_at(self, w: Array, *extra: Array) -> Array:
        """Turn uniforms for the remaining columns, and then for each given one, into draws."""
        (evidence, valid), rows = self._evidence(w), w.shape[: w.ndim - self.event_dim]
        every = jnp.concatenate([x.reshape(*rows, -1) for x in (*extra, w)], -1)
        w = pick_columns(every, np.argsort([*self.given, *self._rest])).astype(
            evidence.through.lower.dtype
        )
        draws = self._on_own_scale(evidence.draw(Tails.of(w)), draws=True)
        return nan_unless(valid[..., None], draws).reshape(rows + self.event_shape)

    def _quasi_sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        if steps := self._in_steps(key):
            return steps._sample(key, sample_shape=shape, quasi=True)
        w = quasi_uniforms(key, shape, (*self.batch_shape, self.model.dim), common_dtype(self))
        count = len(self._rest)
        parts = [w[..., :count], *(w[..., j : j + 1] for j in range(count, self.model.dim))]
        return self._sample_at(*(x if self.event_shape else x[..., 0] for x in parts))

    def _has_costly_probabilities(self) -> bool:
        return self._intervals + len(self._rest) > 1 and self._integrates(self.model.dim)

    def _has_costly_draws(self) -> bool:
        return self._intervals > 1 and self._copula._has_costly_cdf()

    def _may_reject(self, key: Array) -> bool:
        """Rejection needs one law for all rows, and gives draws that have no derivative."""
        is_one = not self.batch_shape and not np.any(self._given_atoms)
        return is_one and self._has_costly_draws() and on_host_terms((self, key))

    def _by_rejection(self, key: Array, shape: tuple[int, ...]) -> Array | None:
        """Keep some of many cheap proposals, or give None if roots would be quicker."""
        kept: list[np.ndarray] = []
        count = 0
        while not kept or count < math.prod(shape):
            if len(kept) > count + 20:
                return None
            draws, keep = self._proposals(key, np.uint32(len(kept)))
            kept.append(np.asarray(draws)[np.asarray(keep)])
            count += len(kept[-1])
        return jax.device_put(np.concatenate(kept)[: math.prod(shape)].reshape(self.shape(shape)))

    @Program
    def _proposals(self, key: Array, block: Array) -> tuple[Array, Array]:
        first, second = jax.random.split(jax.random.fold_in(key, block))
        evidence, w, valid = self._uniforms(first, (_PROPOSALS,))
        u, chance = evidence.propose(w)
        keep = valid & (open_uniform(second, chance.shape, chance.dtype).lower < chance)
        return self._on_own_scale(u, draws=True), keep

    # These serve a caller on the host. Cells are logits, with the columns on the last axis.

    def _given_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Give both ends of each given cell, which are equal for a point."""
        given, kinds = tuple(self.given), np.array(self._given_kinds)
        ends = [
            np.stack(np.broadcast_arrays(*own.values()), -1).astype(float)
            for own in (self.given, self.given | self._starts)
        ]
        with in_float64():
            _, low, high = self._cells_of(given, ends[0])
            starts = self._cells_of(given, ends[1])[2] if self._starts else low
        low = np.where(
            kinds == Kind.ABOVE, high, np.where(np.isin(given, list(self._starts)), starts, low)
        )
        low, high = (
            np.where(kinds == Kind.BELOW, -np.inf, low),
            np.where(kinds == Kind.ABOVE, np.inf, high),
        )
        if ((low >= high) & (kinds != Kind.EXACT) & np.isinf(low)).any():
            raise self._impossible()
        return low, high

    def _cells_of(
        self, columns: Columns, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the sum of the margins' log densities, and both ends of the cells."""
        z = np.where(np.isnan(x), x, logits_of(Tails.of(np.clip(x, 0, 1))))
        return np.where(((x < 0) | (x > 1)).any(-1), -np.inf, 0), z, z

    def _values_at(self, u: Tails, draws: bool) -> np.ndarray:
        """Map the remaining columns from the copula's scale."""
        return np.asarray(u.lower)

    def _mean_at(self, row: int, odds: np.ndarray, levels: np.ndarray) -> float:
        """Find the mean of one row's law, from the logits of its quantiles at `mean_nodes`."""
        p = from_logit(odds)
        return float(mean_nodes(True)[1] @ (from_logit(levels).lower * p.lower * p.upper))

    # A copula and a `Joint` each define the rest, and `_log_prob`, `_probability` and `_mean`.

    @property
    def _copula(self) -> CopulaInterface:
        raise NotImplementedError

    def _kind_of_value(self, j: int, name: str) -> tuple[Kind, tuple[bool, bool]]:
        """Check a given value. Give its kind, and whether it may be an atom at either end."""
        raise NotImplementedError

    def _has_no_mass(self, j: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Flag the intervals in which column j takes no value."""
        raise NotImplementedError

    def _reach(self, j: int) -> tuple[float, float]:
        """Give an interval that is sure to hold column j."""
        raise NotImplementedError

    def _evidence(self, value: Array) -> tuple[Evidence, Array]:
        """Read the given columns, with `value` in the rest, and flag the rows that make sense."""
        raise NotImplementedError

    def _on_own_scale(self, u: Tails, draws: bool) -> Array:
        """Map the remaining columns from the copula's scale."""
        raise NotImplementedError


class Conditional(ConditionalLaw):
    """What `condition` returns: a NumPyro distribution of the other columns, in their order."""

    _range = constraints.unit_interval
    _clips = True
    _advice = "A copula's run from 0 to 1. For the data's units, use result.joint."

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._range, 1) if self.event_shape else self._range

    @property
    def _copula(self) -> CopulaInterface:
        return self.model

    def _kind_of_value(self, j: int, name: str) -> tuple[Kind, tuple[bool, bool]]:
        return Kind.EXACT, (False, False)

    def _has_no_mass(self, j: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (low >= 1) | (high <= 0)

    def _reach(self, j: int) -> tuple[float, float]:
        return 0.0, 1.0

    def _prepare(self, value: Array) -> tuple[CopulaInterface, Tails, Array]:
        copula, point, valid = self.model._prepare(self._point(value))
        points = np.flatnonzero(np.array(self._given_kinds) == Kind.EXACT)
        if len(points):
            outside = any_column(~in_range(self._known()[..., points], constraints.unit_interval))
            valid &= ~jnp.broadcast_to(outside, valid.shape)
        return copula, point, valid

    def _evidence(self, value: Array) -> tuple[Evidence, Array]:
        copula, point, valid = self._prepare(value)
        before = self.model._prepare(self._point(value, starts=True))[1] if self._starts else point
        evidence = self._with_kinds(copula, before, point)
        return evidence, valid & evidence.is_possible()

    def _on_own_scale(self, u: Tails, draws: bool) -> Array:
        return strictly_inside(u.lower) if draws else u.lower

    def _log_ratio(self, value: Array, rest: Kind) -> Array:
        """Divide the likelihood with the remaining cells of this kind by that without them."""
        evidence, valid = self._evidence(value)
        part, known = evidence.log_masses(np.array([self._kinds(rest), self._kinds()]))
        return nan_unless(valid, part - known)

    @RowProgram.costly_if(lambda law, _: True)
    def _mean(self, half: Array) -> Array:
        evidence, valid = self._evidence(half)
        like = jnp.zeros(valid.shape, evidence.through.lower.dtype)
        mean = mean_of_quantiles(lambda p: evidence.quantile(self._rest[0], p).lower, like, True)
        return nan_unless(valid, mean)

    @with_any_sharding
    @RowProgram.costly_if(lambda law, _: law._intervals > 1 and law._integrates(law.model.dim))
    def _log_prob(self, value: Array) -> Array:
        copula, point, valid = self._prepare(value)
        outside = (value < 0) | (value > 1)
        outside = jnp.broadcast_to(outside.any(-1) if self.event_shape else outside, valid.shape)
        if self._intervals:
            return jnp.where(outside & valid, -jnp.inf, self._log_ratio(value, Kind.EXACT))
        if len(self.given) == 1:
            return nan_unless(valid, self.model.log_prob(self._point(value)))
        # With a given value on a face both densities can be 0, and their ratio is a limit.
        given = tuple(self.given)
        is_given = np.isin(np.arange(copula.dim), given).reshape((1,) * valid.ndim + (-1,))
        point = jax.tree.map(lambda a, b: jnp.where(is_given, a, b), point.off_faces(), point)
        joint = copula._log_prob(point)
        margin = copula._select(given)._log_prob(point.columns(given))
        impossible = outside | (margin == -jnp.inf)
        return nan_unless(valid, jnp.where(impossible, -jnp.inf, joint - margin))

    @with_any_sharding
    @RowProgram.costly_if(lambda law, _, above: law._has_costly_probabilities())
    def _probability(self, value: Array, *, above: bool) -> Array:
        if self._intervals and not self.event_shape:
            evidence, valid = self._evidence(value)
            (j,) = self._rest
            return nan_unless(valid, evidence.cdf(j, evidence.through.column(j))[above])
        if self._intervals:
            return jnp.minimum(
                jnp.exp(self._log_ratio(value, Kind.ABOVE if above else Kind.BELOW)), 1
            )
        copula, point, valid = self._prepare(value)
        if self.event_shape:
            return nan_unless(
                valid, copula._orthant(point, (above,) * copula.dim, tuple(self.given))
            )
        tails = copula._rosenblatt(point, tuple(self.given), self._rest).column(0)
        return nan_unless(valid, tails.upper if above else tails.lower)
