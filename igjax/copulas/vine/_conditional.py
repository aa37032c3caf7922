"""A vine's conditional laws outside a trace, where a new set of columns compiles nothing.

Each margin is read and written by its own program, and the vine does its part step by step. If the
edges give no formula for the law, its draws and quantiles come from importance sampling.
"""

import contextlib
import functools
import math
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from igjax._jax import common_dtype, in_float64
from igjax._numerics import Tails, from_logit, mean_nodes
from igjax._sampling import (
    NoMassError,
    QuantileTable,
    Sampler,
    add_logs,
    distance,
    logits_of,
    logits_of_scores,
    quantiles,
    quasi_uniforms,
    scores_of_logits,
    unweighted,
)
from igjax.copulas import ConditionalLaw, Independence, as_result
from igjax.copulas.vine._placed import Placed
from igjax.copulas.vine.evaluation import Simulator, rows_of

# Draws are poor if they are worth under this share of as many independent ones, or if the weighted
# points behind them are worth under the second share of theirs.
_LEAST_WORTH, _LEAST_EFFICIENCY = 0.5, 0.005
# A mean has settled when a further rung of each tail moves it by this share of the law's spread.
_SETTLED = 0.002
# So many rungs give a probability near 1 an absolute error of about 1e-5.
_SHALLOW = 2

_learned: "weakref.WeakKeyDictionary[ConditionalLaw, dict[Any, Any]]" = weakref.WeakKeyDictionary()
"""The samplers and tables of each law, for as long as it lives."""


def _as_method(f: Callable[..., np.ndarray]) -> Callable[..., Array]:
    """Compute in float64, and give the result the dtype of the law and its argument."""

    @functools.wraps(f)
    def method(self: "InSteps", value: Any, **options: Any) -> Array:
        with in_float64(), np.errstate(invalid="ignore", divide="ignore"):
            found = f(self, np.asarray(value, float), **options)
        return as_result(found, common_dtype((self.law, value)))

    return method


class InSteps:
    """It has the methods that `ConditionalLaw` compiles."""

    has_exact_boxes = False
    """Whether `_log_box` is so accurate that one column's law needs no table."""

    def __init__(self, law: ConditionalLaw) -> None:
        self.law, self.placed = law, Placed.of(law._copula)
        self.laws, self.rest = self.placed.vine._laws, self.placed.places(law._rest)
        self.given = self.placed.places(tuple(law.given))
        self.low, self.high = self.placed.cells(*law._given_cells(), tuple(law.given))
        are_points = (self.low == self.high)[..., self.given].all()
        self.has_formula = bool(are_points) and self.laws.has_formula(self.given, self.rest)

    @_as_method
    def _log_prob(self, value: np.ndarray) -> np.ndarray:
        own, *ends = self._read(value)
        low, high = self._with_rest(*ends)
        points = list(np.moveaxis(high, -1, 0))
        is_point = (low == high)[..., self.rest].all(-1) | ~np.isfinite(own)
        if not (self.has_formula and (is_point.all() or len(self.rest) == 1)):
            return add_logs(own, self._log_ratio(low, high))
        found = self.laws.log_conditional(points, self.given, self.rest)
        if not is_point.all():
            first, last = (from_logit(self._cdf(end[..., 0])) for end in ends)
            found = np.where(is_point, found, np.log(np.maximum(distance(first, last), 0)))
        return add_logs(own, found)

    @_as_method
    def _probability(self, value: np.ndarray, *, above: bool) -> np.ndarray:
        z = self._read(value)[2]
        far = np.full_like(z, np.inf)
        sides = [self._with_rest(-far, z), self._with_rest(z, far)][:: -1 if above else 1]
        if self.law.event_shape and self.has_formula:
            corner: Any = np.isposinf(sides[0][1]).all(tuple(range(sides[0][1].ndim - 1)))
            corner[list(self.rest)] = (self.placed.signs(self.law._rest) > 0) == above
            point = self._with_rest(z, z)[0]
            if len(self.given) + len(self.rest) == len(corner):
                return np.exp(self.laws.log_orthant(point, tuple(corner.tolist()), self.given))
        if self.law.event_shape:
            return np.minimum(np.exp(self._log_ratio(*sides[0])), 1)
        if self.has_formula:
            return from_logit(self._cdf(z[..., 0]))[above]
        if self.law.batch_shape or self.has_exact_boxes:
            # One column's two sides make up the whole, and their odds keep the digits of both.
            return from_logit(np.subtract(*(self._log_box(*side) for side in sides))).lower
        return self._tabled_probability(scores_of_logits(z[..., 0]), above)

    @_as_method
    def _quantile(self, q: np.ndarray) -> np.ndarray:
        return self._written(self._inverse(logits_of(Tails.of(q))[..., None]), draws=False)

    @_as_method
    def _mean(self, half: np.ndarray) -> np.ndarray:
        odds, shape = mean_nodes(self.law._rest_is_smooth)[0], self.law.batch_shape
        if self.has_formula or self.has_exact_boxes:
            levels = self._inverse(odds.reshape(-1, *[1] * len(shape), 1))
            each = enumerate(levels.reshape(len(odds), -1).T)
            return np.reshape([self.law._mean_at(row, odds, own) for row, own in each], shape)
        return np.reshape([self._tabled_mean(row, odds) for row in range(math.prod(shape))], shape)

    def _sample(self, key: Array, *, sample_shape: tuple[int, ...], quasi: bool = False) -> Array:
        dtype, shape = common_dtype(self.law), (*self.law.batch_shape, len(self.rest))
        if not self.has_formula:
            return as_result(self._simulated(key, sample_shape, quasi), dtype, self.law._clips)
        w = (
            quasi_uniforms(key, sample_shape, shape, dtype)
            if quasi
            else uniforms(key, sample_shape + shape, dtype)
        )
        with in_float64():
            found = self._written(self._inverse(logits_of(Tails.of(w.astype(float)))), draws=True)
        return as_result(found, dtype, self.law._clips)

    def is_approximate(self) -> bool:
        is_weighted = (
            self._simulator(row).weighted for row in range(math.prod(self.law.batch_shape))
        )
        return not self.has_formula and (not self.law.event_shape or any(is_weighted))

    # Cells are logits, with the columns on the last axis.

    def _read(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.law._cells_of(
            self.law._rest, value if self.law.event_shape else value[..., None]
        )

    def _written(self, z: np.ndarray, draws: bool) -> np.ndarray:
        found = self.law._values_at(from_logit(z), draws)
        return found if self.law.event_shape else found[..., 0]

    def _with_rest(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the cells of the whole vine, from those of the remaining columns."""
        low, high = self.placed.cells(low, high, self.law._rest)
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _log_box(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self.laws.log_box(low, high, (low == high) & np.isfinite(low))

    def _log_ratio(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        if (known := self._log_box(self.low, self.high)).size and (known == -np.inf).any():
            raise self.law._impossible()
        return self._log_box(low, high) - known

    def _transform(self, z: np.ndarray, inverse: bool) -> np.ndarray:
        points = np.moveaxis(self._with_rest(z, z)[1], -1, 0)
        found = self.laws.transform(list(points), self.given, self.rest, inverse)
        return np.stack(np.broadcast_arrays(*found), -1) * self.placed.signs(self.law._rest)

    def _cdf(self, z: np.ndarray) -> np.ndarray:
        return self._transform(z[..., None], inverse=False)[..., 0]

    def _inverse(self, z: np.ndarray) -> np.ndarray:
        if self.has_formula:
            return self._transform(z, inverse=True)
        shape = np.broadcast_shapes(z.shape[:-1], self.law.batch_shape)
        rows = np.arange(math.prod(self.law.batch_shape)).reshape(self.law.batch_shape)
        levels, rows = (np.broadcast_to(x, shape) for x in (scores_of_logits(z[..., 0]), rows))
        found = np.empty(shape)
        for row in np.unique(rows):
            with self._table(row) as table:
                found[rows == row] = table.quantile(levels[rows == row])
        _warn_if_beyond(ndtr(-abs(levels)), np.isfinite(levels))
        return logits_of_scores(found)[..., None]

    # Without a formula, each row of the batch has a sampler of its own.

    def _simulator(self, row: int) -> Simulator:
        shape, rows = self.law.batch_shape, np.array(row)
        low, high = (rows_of(end, shape, rows, 1) for end in (self.low, self.high))
        return Simulator(self.laws.at_row(shape, rows), low, high, self.rest)

    def _learn(self, what: str, row: int, make: Callable[[Simulator], Any]) -> Any:
        simulator = self._simulator(row)
        # Rows often repeat, and a law of many different ones would fill the memory.
        known, key = (
            _learned.setdefault(self.law, {}),
            (what, *simulator.ends, row * bool(self.law._copula.batch_shape)),
        )
        if key not in known:
            if len(known) > 64:
                known.clear()
            simulator.prepare()
            try:
                known[key] = make(simulator)
            except NoMassError:
                raise self.law._impossible() from None
        return known[key]

    @contextlib.contextmanager
    def _table(self, row: int) -> Iterator[QuantileTable]:
        make = functools.partial(_table_of, self.placed.signs(self.law._rest)[0])
        (table := self._learn("table", row, make)).error = 0.0
        yield table
        if table.error > quantiles.ACCEPTED:
            _warn(f"a tail probability has an estimated standard error of {table.error:.0%}")

    def _tabled_probability(self, scores: np.ndarray, above: bool) -> np.ndarray:
        with self._table(0) as table:
            depths = (quantiles.DEEPEST, _SHALLOW)[:: -1 if above else 1]
            found = ndtr(table.level(scores, *depths) * (-1 if above else 1))
        _warn_if_beyond(found, np.isfinite(scores))
        return found

    def _tabled_mean(self, row: int, odds: np.ndarray) -> float:
        last = math.nan
        with self._table(row) as table:
            for depth in range(1, quantiles.DEEPEST + 1):
                levels = logits_of_scores(table.quantile(scores_of_logits(odds), depth))
                mean = self.law._mean_at(row, odds, levels)
                # The mean of the upper half of the law alone shows its spread.
                upper = self.law._mean_at(row, odds, np.maximum(levels, levels[len(odds) // 2]))
                if abs(mean - last) <= 2 * _SETTLED * (upper - mean) < math.inf or mean == last:
                    return mean
                last = mean
        _warn("its tails are so heavy that its mean does not settle, and may be infinite")
        return last

    def _simulated(self, key: Array, sample_shape: tuple[int, ...], quasi: bool) -> np.ndarray:
        count, shape = math.prod(sample_shape), self.law.batch_shape
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        found, worth = np.empty((count, math.prod(shape), len(self.rest))), 1.0
        for row in range(found.shape[1]):
            simulator = self._simulator(row)
            if quasi and simulator.weighted:
                raise ValueError(
                    "These draws are found by importance sampling, and have no inverse Rosenblatt "
                    "transform for quasi=True. Leave it out, or use igjax.risk."
                )
            if quasi:
                w = quasi_uniforms(jax.random.fold_in(key, row), (count,), (simulator.size,), float)
                scores = scores_of_logits(logits_of(Tails.of(w.T)))
            else:
                scores = rng.normal(size=(simulator.size, count))
            if simulator.weighted:
                sampler = self._learn("draws", row, _sampler_of_weights).seeded(
                    rng.integers(2**32, size=4).tolist()
                )
                scores[: simulator.weighted], own = unweighted(sampler, count)
                worth = min(worth, own, sampler.efficiency * _LEAST_WORTH / _LEAST_EFFICIENCY)
            logits, logs = simulator(scores)
            if (logs == -np.inf).any():
                raise self.law._impossible()
            found[:, row] = logits.T * self.placed.signs(self.law._rest)
        if worth < _LEAST_WORTH:
            _warn(f"its draws are worth only about {worth:.0%} of as many independent ones")
        with in_float64():
            return self._written(found.reshape(*sample_shape, *shape, len(self.rest)), draws=True)


def _sampler_of_weights(simulator: Simulator) -> Sampler:
    def simulate(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scores[0], simulator.log_weights(scores)

    return Sampler(simulate, simulator.weighted, True, np.random.default_rng(0))


def _table_of(sign: int, simulator: Simulator) -> QuantileTable:
    def simulate(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, logs = simulator(scores)
        return sign * scores_of_logits(logits[0]), logs

    return QuantileTable(Sampler(simulate, simulator.size, True, np.random.default_rng(0)))


def _warn(fault: str) -> None:
    warnings.warn(
        f"This conditional law of a vine is found by importance sampling, and is poor here: "
        f"{fault}. Give fewer columns or less extreme values, or learn a vine with an exact law, "
        "with learn_vine(data, given=[...]).",
        RuntimeWarning,
        stacklevel=2,
    )


def _warn_if_beyond(chances: np.ndarray, counts: np.ndarray) -> None:
    if (counts & (chances < quantiles.LEAST_CHANCE)).any():
        _warn(f"probabilities below {quantiles.LEAST_CHANCE:.0e} are extrapolated")


def uniforms(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Draw what `open_uniform` does, with programs that serve any number of columns."""
    count = int(np.prod(shape))
    with jax.enable_x64(dtype == np.float64):
        pairs = Independence().sample(key, (count + 1) // 2)
    return np.asarray(pairs).ravel()[:count].reshape(shape)
