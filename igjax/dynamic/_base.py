"""What the models of a sequence share: filtering, forecasting and simulating.

A model has a state, which gives the copula of a row and is then moved by that row. Outside a trace
the rows go through one stored program in blocks, with the state carried from each to the next.
"""

import collections
import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._frames import check_time_order, index_of
from igjax._jax import (
    any_column,
    common_dtype,
    in_common_dtype,
    in_float64,
    is_traced,
    loops,
    tuning,
)
from igjax._programs import Program, on_host_terms
from igjax.copulas import Copula, as_result
from igjax.core import (
    DataHints,
    FitHints,
    Parameter,
    Values,
    Wrapping,
    all_in_range,
    checked,
    draw_shape,
    kind_of,
    nan_unless,
    on_host,
    strictly_inside,
)

_SHORT_MEMORY, _FEW_RETURNS = 0.5, 30


class Dynamic(Wrapping):
    """A model of a sequence of rows in the unit cube.

    Its methods take the rows in the order of time, with shape `(rows, dim)`. A row with NaN is a
    gap: time passes, and nothing is learned.
    """

    support = constraints.independent(constraints.unit_interval, 1)
    pytree_data_fields: tuple[str, ...] = ("copula",)
    arg_constraints: ClassVar[dict[str, constraints.Constraint]]
    copula: Any
    _remedy: ClassVar[str]
    """What to do about an overflow."""
    _most_columns_in_full: ClassVar[float] = math.inf
    """With more columns, it is fitted by a composite likelihood."""

    def filter(self, u: ArrayLike) -> Copula:
        """A copula with parameters for each row, given the rows before it.

        Raises:
            ValueError: If a date index is out of order, or the recursion overflows.
        """
        states = [path[:-1] for path in self._paths(self._rows(u))]
        return self._copula_at(np.concatenate(states) if states[1:] else states[0])

    def forecast(self, u: ArrayLike) -> Copula:
        """The copula of the row that follows `u`."""
        return self._copula_at(self._last_state(self._rows(u)))

    def log_prob(self, value: ArrayLike) -> Array:
        """Each row's log density, given the rows before it. Their sum is the log-likelihood."""
        dtype = common_dtype((self, u := self._rows(value)))
        if not on_host_terms((self, u)):
            model, u = in_common_dtype((self, u))
            return _log_densities(model, next(model._paths(u))[:-1], u)
        with in_float64():
            model, logs = self._on_host(), []
            for path, block in zip(self._paths(u), self._blocks(u), strict=True):
                states = np.resize(path, (len(block), *self._state_shape))
                logs.append(_log_densities(model, states, block))
        return as_result(np.concatenate(logs)[: len(u)], dtype)

    def simulate(
        self, key: Array, n: int, history: ArrayLike | None = None, *, paths: int | None = None
    ) -> Array:
        """Draw the next `n` rows, each of which moves the copula of those after it.

        Args:
            key: A JAX key.
            n: The number of rows.
            history: The rows so far. Without them, the path starts from the model's own copula.
            paths: Draw this many independent paths, for a shape of `(paths, n, dim)`.
        """
        for name, count in (("n", n), ("paths", 1 if paths is None else paths)):
            if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"{name} = {count!r} is out of range. Use an integer from 1 up.")
        shape = draw_shape(key, () if paths is None else paths)
        u = self._rows(np.zeros((0, self.dim)) if history is None else history)
        state, is_on_host = self._last_state(u), on_host_terms((self, key, u))
        xp = np if is_on_host else jnp
        model, state = jax.tree.map(lambda x: xp.asarray(x, common_dtype((self, u))), (self, state))
        state, parts = xp.broadcast_to(state, shape + state.shape), []
        steps = tuning.PATH_STEPS[bool(shape)] if is_on_host else int(n)
        for first in range(0, n, steps):
            state, draws = _draw(model, state, key, np.arange(first, first + steps, dtype="u4"))
            parts.append(draws)
        draws = xp.moveaxis(xp.concatenate(parts)[:n], 0, -2)
        if is_on_host and (lost := np.isnan(draws).any(-1)).any():
            raise self._overflow(f"step {np.argwhere(lost)[:, -1].min()} of the simulation")
        return as_result(draws, draws.dtype) if is_on_host else draws

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        """Not offered, since the rows are not independent."""
        raise NotImplementedError(
            f"{type(self).__name__} is a model of a sequence. Use simulate(key, n) for a path, or "
            "forecast(u).sample for draws of the next row."
        )

    # A family writes these. States and cells may have leading axes of rows, or of paths.

    def _start(self) -> Array:
        """Give the state of the first row."""
        raise NotImplementedError

    def _values_at(self, state: Any) -> Values:
        """Give the parameters that move, in NumPy for a NumPy state."""
        raise NotImplementedError

    def _cells(self, u: Array) -> Array:
        """Do the work on the rows that no state bears on."""
        return u

    def _log_density(self, state: Array, cells: Array) -> Array:
        raise NotImplementedError

    def _next(self, state: Array, cells: Array, seen: Array) -> Array:
        """Move the state by a row. Each element may depend on that element of the state alone."""
        raise NotImplementedError

    def _is_sound(self, states: np.ndarray) -> np.ndarray:
        """Flag the rows whose state gives a copula."""
        return np.isfinite(states).reshape(len(states), -1).all(1)

    def _is_usual(self, rows: int) -> bool:
        """Whether an estimate is of a kind that is seldom a lesser maximum. Such are those whose
        state lasts for some rows, and yet returns to its level many times."""
        return _SHORT_MEMORY < self._memory < 1 - _FEW_RETURNS / rows

    @property
    def _memory(self) -> float:
        """The share of a departure from that level which is left after one row."""
        raise NotImplementedError

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return ()

    # The recursion.

    @property
    def _block_rows(self) -> int:
        most = tuning.CHUNK_CELLS.here // math.prod(self._state_shape)
        return max(min(tuning.SEQUENCE_BLOCK_ROWS, 2 ** int(math.log2(most))), 1)

    def _blocks(self, u: np.ndarray) -> np.ndarray:
        """Cut the rows into one block or more, and fill up the last with gaps."""
        size = self._block_rows
        blocks = np.full(
            (max(math.ceil(len(u) / size), 1), size, self.dim), np.nan, common_dtype(())
        )
        blocks.reshape(-1, self.dim)[: len(u)] = u
        return blocks

    def _read(self, u: Array) -> tuple[Array, Array]:
        seen = ~any_column(jnp.isnan(u))
        return self._cells(jnp.where(seen[..., None], u, 0.5)), seen

    def _path(self, state: Array, is_first: Any, u: Array) -> Array:
        """Give the state of each row and the one after the last, from `state` or the start."""

        def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._next(state, *row), state

        first = jnp.where(is_first, self._start().astype(u.dtype), state)
        last, states = loops.scan(step, first, self._read(u))
        return jnp.concatenate([states, last[None]])

    def _paths(self, u: Any) -> Iterator[Any]:
        """Yield the `_path` of each block, without its padding. In a trace there is one block."""
        if not on_host_terms((self, u)):
            model, u = in_common_dtype((self, u))
            path = _path(model, jnp.zeros(self._state_shape, u.dtype), True, u)
            yield jnp.where(model._valid().all() & ~((u <= 0) | (u >= 1)).any(), path, np.nan)
            return
        # Rounding errors would build up along the series in float32.
        with in_float64():
            model, blocks = self._on_host(), self._blocks(u)
        path = np.zeros((1, *self._state_shape), blocks.dtype)
        for first, block in zip(itertools.count(0, blocks.shape[1]), blocks):
            with in_float64():
                path = np.asarray(_path(model, path[-1], np.array(first == 0), block))
            path = path[: len(u) - first + 1]
            if not (sound := self._is_sound(path)).all():
                raise self._overflow(f"row {first + sound.argmin() - 1}")
            yield path

    def _last_state(self, u: Any) -> Any:
        return collections.deque(self._paths(u), maxlen=1)[0][-1]

    def _on_host(self) -> Self:
        return jax.tree.map(lambda x: np.asarray(x, common_dtype(())), self)

    def _copula_at(self, state: Any) -> Copula:
        values = self._values_at(state)
        values = values if is_traced(values) else jax.tree.map(on_host, values)
        return self.copula._replace(self._copula_values() | values)

    def _copula_values(self) -> Values:
        return {name: p.value for name, p in self.copula._parameters().items()}

    def _overflow(self, where: str) -> ValueError:
        return ValueError(
            f"{self._label()}: the recursion overflows at {where}, and leaves the range of the "
            f"copula's parameters. Nothing is clipped. {self._remedy}"
        )

    def _rows(self, value: Any) -> Any:
        name = type(self).__name__
        check_time_order(index_of(value), name)
        u = self._points(value)
        if np.ndim(u) != 2:
            raise ValueError(
                f"{name} reads one series, of shape (rows, {self.dim}); received {np.shape(u)}. "
                "For several, use jax.vmap."
            )
        if not is_traced(u) and (outside := ((u <= 0) | (u >= 1)).any(1)).any():
            raise ValueError(
                f"{name} reads values strictly between 0 and 1, and row {outside.argmax()} has "
                "others. Transform the columns by their margins' cdfs, or with pseudo_obs."
            )
        return u

    # Its parameters are those of the copula, and then its own.

    def _bind(self, copula: Copula, **values: ArrayLike) -> None:
        name = type(self).__name__
        if not isinstance(copula, Copula):
            raise ValueError(
                f"{name} takes a copula with its parameters first; received {kind_of(copula)}."
            )
        if shared := sorted(values.keys() & copula._parameters().keys()):
            raise ValueError(f"{name} has a parameter {shared[0]} of its own. Rename the copula's.")
        self.copula = copula
        for key, value in values.items():
            setattr(self, key, checked(name, key, value, self.arg_constraints[key]))
        shapes = {"the copula": copula.batch_shape} | {n: np.shape(vars(self)[n]) for n in values}
        for key in (key for key, shape in shapes.items() if shape):
            raise ValueError(
                f"{name} is one model for the whole series, and {key} has a batch of shape "
                f"{shapes[key]}. Give single values, and use jax.vmap for several models."
            )

    def _own(self) -> dict[str, Parameter]:
        return {name: Parameter(vars(self)[name], c) for name, c in self.arg_constraints.items()}

    def _parameters(self) -> dict[str, Parameter]:
        return self.copula._parameters() | self._own()

    def _valid(self) -> Array:
        return self.copula._valid() & all_in_range(self._own())

    def _replace(self, values: Values) -> Self:
        other, own = copy.copy(self), values.keys() & self.arg_constraints.keys()
        inner = {name: x for name, x in values.items() if name not in own}
        other.copula = self.copula._replace(self._copula_values() | inner)
        other.__dict__.update({name: values[name] for name in own})
        return other

    def _arguments(self) -> Values:
        return {"copula": self.copula} | {name: p.value for name, p in self._own().items()}

    def _hints_with(self, starts: list[Values], advice: Values, priors: Values) -> FitHints:
        """Add to those hints of the copula that still hold when it moves."""

        def rivals(rows: np.ndarray, weights: np.ndarray) -> list[Values]:
            return [] if self._is_usual(len(rows)) else starts

        inner = self.copula._hints_as_part()
        # The other starts of the dynamics are kept for an estimate that is not a usual one.
        basins = inner.starts or [[{}]]
        data = inner.data or DataHints(lambda _: {}, lambda *_: None, rivals)
        return FitHints(
            starts=[[start | starts[1] for start in basin] for basin in basins],
            floors=inner.floors,
            held=inner.held,
            data=data._replace(rivals=rivals, has_rivals=lambda *_: True),
            advice={**inner.advice, **advice},
            nests=True,
            remedy=f"The recursion may overflow, or be chaotic. {self._remedy}",
            priors=lambda data: {**inner.priors(data), **priors},
        )


@Program
def _path(model: Dynamic, state: Array, is_first: Array, u: Array) -> Array:
    return model._path(state, is_first, u)


@Program
def _log_densities(model: Dynamic, states: Array, u: Array) -> Array:
    cells, seen = model._read(u)
    return nan_unless(seen, model._log_density(states, cells))


@Program
def _draw(model: Dynamic, state: Array, key: Array, times: Array) -> tuple[Array, Array]:
    def step(state: Array, time: Array) -> tuple[Array, Array]:
        copula, _, valid = model._copula_at(state)._prepare(jnp.full(model.dim, 0.5, state.dtype))
        u = copula._sample(jax.random.fold_in(key, time), valid.shape, state.dtype).lower
        u = nan_unless(valid[..., None], strictly_inside(u))
        return model._next(state, *model._read(u)), u

    return loops.scan(step, state, times)
