"""A scalar distribution that keeps the digits of both tails."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Normal, constraints

from igjax._jax import (
    Numeric,
    PyTree,
    common_dtype,
    common_shape,
    in_common_dtype,
    is_traced,
    to_rank,
)
from igjax._numerics import (
    HUGE,
    Tails,
    finite_logit,
    from_logit,
    least_tail,
    logit,
    mean_of_quantiles,
    mean_of_steps,
    open_uniform,
)
from igjax._programs import DrawProgram, Program, RowProgram
from igjax.copulas import Kind, at_atoms, with_all_digits
from igjax.copulas.mixture import with_steps
from igjax.core import (
    Constructed,
    Prior,
    Slot,
    Values,
    as_numbers,
    check_broadcast,
    checked,
    draw_shape,
    in_range,
    nan_unless,
)
from igjax.foreign import Ends
from igjax.margins.base import _offsets as offsets
from igjax.margins.base._support import support_of

S = TypeVar("S")
T = TypeVar("T")


class Reading(NamedTuple):
    """The density and the tail probabilities of a margin at a value x."""

    inside: Array
    """Whether x is in the support."""
    log_density: Array
    """The log density. It is 0 at an atom and outside the support."""
    before: Tails
    """P(X < x)."""
    through: Tails
    """P(X ≤ x)."""
    excess: Array
    """The log of the factor by which a tail was raised to keep it from underflow: positive for the
    upper tail, and negative for the lower."""


class Margin(Constructed):
    """A scalar NumPyro distribution with `cdf`, `survival` and `icdf`."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    _discrete: ClassVar = False
    _atoms: ClassVar = (False, False)
    """Whether the least value, and the greatest, of a continuous margin has a probability."""
    _has_inner_atoms: ClassVar = False
    """Whether a value between those two has one."""
    _end_parameters: ClassVar[tuple[str, ...]] = ()
    """Parameters that set an end of the support, and are not fitted."""
    _fixed_ends: ClassVar = (True, True)
    """Whether a fit leaves the lower end of the support where it is, and the upper."""
    _smooth: ClassVar = True
    """Whether the quantile function is free of kinks and steep rises, and so easy to integrate."""
    _stacks: ClassVar = True
    """Whether every leaf has the batch shape, so that margins of this class can be stacked."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "pytree_data_fields" not in vars(cls):
            cls.pytree_data_fields = tuple(cls.arg_constraints)

    def __init__(self, **values: ArrayLike) -> None:
        owner = type(self).__name__
        for name, constraint in self.arg_constraints.items():
            setattr(self, name, checked(owner, name, values[name], constraint))
        check_broadcast(owner, {n: np.shape(getattr(self, n)) for n in self.arg_constraints})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return common_shape(self)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def has_rsample(self) -> bool:
        return not self._discrete

    @property
    def support(self) -> constraints.Constraint:
        return support_of(self)

    @property
    def mean(self) -> Array:
        """The expected value: inf where one tail is too heavy for it, and NaN where both are."""
        offsets.check_results([self], self)
        return _mean(self, self._values(0.0))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log density, or for counts the log probability."""
        return self._at(value, "log_prob")

    def cdf(self, value: ArrayLike) -> Array:
        """P(X ≤ value)."""
        return self._at(value, "cdf")

    def survival(self, value: ArrayLike) -> Array:
        """P(X > value), accurate where it is tiny."""
        return self._at(value, "survival")

    def icdf(self, q: ArrayLike) -> Array:
        """The least value at which the cdf reaches `q`."""
        checked("icdf", "q", q, constraints.unit_interval)
        offsets.check_results([self], (self, p := self._values(q)))
        return _icdf(self, p)

    def sample(self, key: Array, sample_shape: int | Iterable[int] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape`."""
        self._check_call()
        offsets.check_results([self], self)
        draws = _sample(self, key, sample_shape=draw_shape(key, sample_shape))
        return with_margins_steps(draws, [self], ())

    def _at(self, value: ArrayLike, method: str) -> Array:
        x, evaluate = self._values(value), functools.partial(_evaluate, method=method)
        if not self._needs_float64():
            return evaluate(self, x)
        offsets.check_values([self], self, x)
        return with_all_digits(evaluate, self, x)

    def _values(self, value: ArrayLike) -> Numeric:
        values = as_numbers(value, "The values")
        shapes = {"parameters": self.batch_shape, "values": np.shape(values)}
        check_broadcast(type(self).__name__, shapes)
        self._check_call(value, values)
        return values

    @property
    def _jumps(self) -> bool:
        """Whether any value has a probability of its own."""
        return self._discrete or any(self._atoms) or self._has_inner_atoms

    def _last_atom(self) -> Any:
        """Give the greatest atom of a continuous margin that has any below its greatest value."""
        return self._ends()[0]

    def _step_parameters(self) -> PyTree:
        """Give the parameters that move the quantile function's steps, or None if it has none."""
        return self if self._discrete else None

    def _offset(self) -> float:
        """Give the size of the values over their spread, or 0 if that cannot be large."""
        return offsets.offset_by_name({name: p.value for name, p in self._parameters().items()})

    def _needs_float64(self) -> bool:
        return self._offset() > offsets.WIDENED_FROM

    def _held(self) -> dict[str, str]:
        """See `FitHints.held`."""
        return dict.fromkeys(self._end_parameters, "")

    def _priors(self, guess: Values, extremes: tuple[float, float] | None) -> dict[str, Prior]:
        """Give default priors around a `guess`, or else around this margin's own parameters.

        The support must reach below the first of the `extremes`, and above the second.
        """
        parameters = self._parameters()
        typical = {name: guess.get(name, value) for name, (value, _) in parameters.items()}
        found = {}
        for name, (_, constraint) in parameters.items():
            slot = Slot.of(name, typical[name], True, constraint)
            unit = typical.get(name.removesuffix("loc") + "scale", 1.0)
            centre = slot.unconstrained(np.asarray(typical[name], float))
            found[name] = Prior(centre, 1.0 if slot.bounded else np.mean(np.abs(unit)))
            if name.rpartition(".")[2] == "xi":
                found[name] = Prior(law=Normal(0.0, 0.5, validate_args=False))
        return found

    # A family defines the next methods. Their argument is inside the support, and has the same rank
    # as the parameters.

    def _ends(self) -> Ends:
        return -np.inf, np.inf

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _tails(self, x: Array) -> Tails:
        return from_logit(self._odds(x))

    def _odds(self, x: Array) -> Array:
        """The logit of the cdf. A family defines this, `_tails`, or both for speed and range."""
        return logit(self._tails(x))

    def _quantile(self, p: Tails) -> Array:
        """Compute the quantile of a probability that is neither 0 nor 1."""
        raise NotImplementedError

    def _guess(self, x: np.ndarray) -> Values:
        """Estimate the parameters roughly, as start values for a fit."""
        return {}

    # What a family may override.

    def _support(self) -> constraints.Constraint:
        """Give the support as one of NumPyro's constraints, for a margin not `_by_quantiles`."""
        return self._original().support

    @property
    def _by_quantiles(self) -> bool:
        """Whether NumPyro's constraints fail it: it has an atom, or an end that can vanish."""
        return self._jumps and not self._discrete

    def _contains(self, x: Array | np.ndarray) -> Any:
        low, high = self._ends()
        return (x > low) & (x < high)

    def _log_density_at_end(self, x: Array) -> Array | None:
        """Give the log density where x is an end of the support, and −`HUGE` if it has none.

        Any other x is harmless. The result is None for a family whose ends are always open.
        """
        return None

    def _could_contain(self, x: np.ndarray) -> np.ndarray:
        """Flag the concrete values to which a fit could give a positive density."""
        return np.asarray(self._contains(x))

    def _mean(self, like: Array) -> Array:
        return self._mean_under(lambda p: p, lambda x: self._read(x).through.upper, like)

    def _staircase(self, like: Array) -> tuple[Array, Array, Array]:
        """For a discrete margin, give the last three arguments of `mean_of_steps`."""
        raise NotImplementedError

    def _original(self) -> Distribution:
        """Return the distribution in the form that the user passed it."""
        return self

    def _ranked(self, rank: int) -> Self:
        return to_rank(self, rank) if self._stacks else self

    def _mapped(self, f: Callable[[Any, S], T], points: S) -> T:
        """Apply `f(margin, points)` to each member of a batch made by `vmap` or `scan`."""
        shape = self.batch_shape
        if not shape:
            return f(self, points)
        if shape[0] == 1:
            return jax.tree.map(lambda leaf: leaf[0], self)._mapped(f, points)
        mapped = jax.vmap(lambda margin, p: margin._mapped(f, p), (0, -len(shape)), -len(shape))
        return mapped(self, points)

    def _harmless(self, x: Array) -> Array:
        """A value that stands in for one outside the support, so that gradients stay finite."""
        low, high = (jax.lax.stop_gradient(end + jnp.zeros_like(x)) for end in self._ends())
        beside = jnp.where(low > -jnp.inf, low + 1 + jnp.abs(low), jnp.minimum(high - 1, 0))
        return jnp.where(jnp.isfinite(high - low), (low + high) / 2, beside)

    def _read(self, x: Array) -> Reading:
        inside, (low, high) = self._contains(x), self._ends()
        safe = jnp.where(inside, x, self._harmless(x))
        between, end = (x > low) & (x < high), (x >= high).astype(x.dtype)
        odds = self._odds(safe)
        tails = from_logit(odds) if type(self)._tails is Margin._tails else self._tails(safe)
        tails = tails.above_underflow()
        tails = jax.tree.map(lambda a, b: jnp.where(between, a, b), tails, Tails.of(end))
        odds = jnp.where(between, odds, 0)
        log_density = jnp.where(inside, self._log_density(safe), 0)
        if (at_ends := self._at_ends(x)) is not None:
            closed = at_ends > -HUGE / 2
            inside, log_density = inside | closed, jnp.where(closed, at_ends, log_density)
        return Reading(inside, log_density, tails, tails, excess(odds, odds))

    def _at_ends(self, x: Array) -> Array | None:
        """Give the log density where x is a closed end of the support, and −`HUGE` elsewhere."""
        low, high = self._ends()
        on_end = ((x == low) | (x == high)) & jnp.isfinite(x)
        found = self._log_density_at_end(jnp.where(on_end, x, self._harmless(x)))
        return None if found is None else jnp.where(on_end, found, -HUGE)

    def _value_at(self, p: Tails) -> Array:
        """The quantile, with the ends of the support at 0 and 1."""
        low, high = self._ends()
        face = (p.lower == 0) | (p.upper == 0)
        x = self._quantile(Tails(*(jnp.where(face, 0.5, tail) for tail in p)))
        return jnp.where(face, jnp.where(p.lower == 0, low, high), x)

    def _mean_under(
        self, level: Callable[[Tails], Tails], survival: Callable[[Array], Array], like: Array
    ) -> Array:
        """Find the mean of a law on this margin's values, such as a conditional one.

        `level` maps that law's probabilities to the margin's, and `survival` is its P(X > x).
        """
        if self._discrete:
            return mean_of_steps(survival, *self._staircase(like))
        return mean_of_quantiles(
            lambda p: self._value_at(level(p).above_underflow()), like, self._smooth
        )

    def _draw_at(self, p: Tails) -> Array:
        """The quantile, with one that rounds onto an end of the support moved inside."""
        x = self._quantile(p.above_underflow())
        return x if self._discrete else self._off_ends(x)

    def _off_ends(self, x: Array) -> Array:
        low, high = (jax.lax.stop_gradient(end + jnp.zeros_like(x)) for end in self._ends())
        first = jnp.where(low == 0, jnp.finfo(x.dtype).tiny, jnp.nextafter(low, high))
        inner = jnp.where(x <= low, first, jnp.where(x >= high, jnp.nextafter(high, low), x))
        return jnp.where((self._atoms[0] & (x == low)) | (self._atoms[1] & (x == high)), x, inner)


def with_margins_steps(draws: Array, margins: Sequence[Margin], levels: PyTree) -> Array:
    """Apply `with_steps` to draws from these margins, whose probabilities depend on `levels`."""
    if not is_traced((margins, levels)):
        return draws
    found = {j: own for j, m in enumerate(margins) if (own := m._step_parameters()) is not None}
    if not found:
        return draws
    what = f"Draws from {' and '.join(repr(margins[j]) for j in list(found)[:3])}"
    return with_steps(draws, (found, levels), what, list(found) if len(margins) > 1 else None)


def excess(before: Array, through: Array) -> Array:
    """Compute `Reading.excess` from the logits of P(X < x) and P(X ≤ x)."""
    limit = -math.log(least_tail(before.dtype))
    upper = jnp.where(before > limit, before - limit, 0)
    return jnp.where(through < -limit, through + limit, upper)


def _prepare(margin: Margin, x: Array) -> tuple[Margin, Array, Array]:
    margin, x = in_common_dtype((margin, x))
    x = jnp.broadcast_to(x, np.broadcast_shapes(margin.batch_shape, x.shape))
    return margin._ranked(x.ndim), x, to_rank(margin._valid(), x.ndim) & ~jnp.isnan(x)


@RowProgram
def _evaluate(margin: Margin, x: Array, *, method: str) -> Array:
    margin, x, valid = _prepare(margin, x)
    inside, log_density, before, through, raised = margin._read(x)
    if method != "log_prob":
        tail, raised = (through.lower, -raised) if method == "cdf" else (through.upper, raised)
        return nan_unless(valid, tail * jnp.exp(-jnp.maximum(raised, 0)))
    if margin._jumps:
        atom = inside & (
            margin._discrete | (at_atoms(before, through, Kind.EXACT)[1] != Kind.EXACT)
        )
        log_mass = jnp.log(jnp.where(atom, before.up_to(through), 1)) - abs(raised)
        log_density = jnp.where(atom, log_mass, log_density)
    return nan_unless(valid, jnp.where(inside, log_density, -jnp.inf))


@RowProgram
def _icdf(margin: Margin, q: Array) -> Array:
    margin, q, valid = _prepare(margin, q)
    # Near 1 the cdf of a count has been rounded, and must still map back to that count.
    slack = jnp.where(q < 1, jnp.finfo(q.dtype).epsneg, 0) if margin._discrete else 0
    valid &= in_range(q, constraints.unit_interval)
    return nan_unless(valid, margin._value_at(Tails(q, 1 - q + slack)))


@RowProgram
def read(margin: Margin, x: Array) -> Reading:
    """Read one column. Its probabilities are NaN where a value or a parameter makes no sense."""
    margin, x, valid = _prepare(margin, x)
    inside, *numbers = jax.tree.map(lambda y: jnp.broadcast_to(y, x.shape), margin._read(x))
    return Reading(inside, *jax.tree.map(functools.partial(nan_unless, valid), numbers))


@RowProgram
def write(margin: Margin, lower: Array, upper: Array, *, draws: bool) -> Array:
    margin, lower, valid = _prepare(margin, lower)
    p = Tails(lower, jnp.broadcast_to(upper, lower.shape).astype(lower.dtype))
    return nan_unless(valid, margin._draw_at(p) if draws else margin._value_at(p))


@Program
def mean_at(margin: Margin, odds: Array, levels: Array) -> Array:
    """Find the mean of a law on a margin's values, from the logits of its quantiles at `odds`."""
    margin, like, valid = _prepare(margin, jnp.zeros((), odds.dtype))

    def survival(x: Array) -> Array:
        return from_logit(jnp.interp(logit(margin._read(x).through), levels, odds)).upper

    def level(p: Tails) -> Tails:
        return from_logit(jnp.interp(finite_logit(p), odds, levels))

    return nan_unless(valid, margin._mean_under(level, survival, like))


@RowProgram
def _mean(margin: Margin, zero: Array) -> Array:
    margin, like, valid = _prepare(margin, zero)
    return nan_unless(valid, jnp.broadcast_to(margin._mean(like), like.shape).astype(like.dtype))


@DrawProgram
def _sample(margin: Margin, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
    shape = margin.shape(sample_shape)
    margin, p, valid = _prepare(margin, open_uniform(key, shape, common_dtype(margin)).lower)
    return nan_unless(valid, margin._draw_at(Tails.of(p)))
