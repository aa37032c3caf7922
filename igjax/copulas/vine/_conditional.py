"""A vine's conditional laws, without a program for the whole vine.

The same law with independent columns reads and writes the margins. The vine then does its own part
step by step.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import common_dtype
from igjax._numerics import Tails
from igjax._programs import RowProgram
from igjax.copulas import Cells, ConditionalLaw, Independence, Kind, as_result
from igjax.copulas.vine.evaluation import add_logs, distance, module_of, tails_of


class InSteps:
    """It has the methods that `ConditionalLaw` compiles, for a law that is given only points."""

    def __init__(self, law: ConditionalLaw, value: Any) -> None:
        self.law, self.vine, self.given = law, law._copula, tuple(law.given)
        self.twin = law._with_copula(Independence(self.vine.dim))
        self.on_host = self.vine._runs_in_steps((law, value))

    def _log_prob(self, value: Array) -> Array:
        if self.law._rest_jumps and self.law.event_shape:
            return self.law._log_prob(value)
        (before, point, valid), margins = self._read(value), self._own(self.twin._log_prob(value))
        xp, vine, rest = module_of(margins), self.vine, self.law._rest
        found = vine._log_conditional(point, self.given, rest)
        if self.law._rest_jumps:
            start = _with_columns(point, before.columns(rest), rest)
            ends = [vine._rosenblatt(u, self.given, rest).column(0) for u in (start, point)]
            mass, width = distance(*ends), distance(before.column(*rest), point.column(*rest))
            ratio = xp.where(mass > 0, mass, 1) / xp.where(width > 0, width, 1)
            found = xp.where(width > 0, xp.where(mass > 0, xp.log(ratio), -np.inf), found)
        return self._result(valid, add_logs(margins, found))

    def _probability(self, value: Array, *, above: bool) -> Array:
        if not self.on_host:
            return self.law._probability(value, above=above)
        _, point, valid = self._read(value)
        if self.law.event_shape:
            found = self.vine._orthant(point, (above,) * self.vine.dim, self.given)
        else:
            found = self.vine._rosenblatt(point, self.given, self.law._rest).column(0)[above]
        return self._result(valid, found)

    def _quantile(self, q: Array) -> Array:
        return self._at(q, draws=False) if self.on_host else self.law._quantile(q)

    def _sample(self, key: Array, *, sample_shape: tuple[int, ...]) -> Array:
        if not self.on_host:
            return self.law._sample(key, sample_shape=sample_shape)
        w = uniforms(key, self.law.shape(sample_shape), common_dtype(self.law))
        return self._at(w, draws=True)

    def _at(self, w: Any, draws: bool) -> Array:
        (_, point, valid), law = self._read(w), self.law
        w = np.asarray(w, float) if law.event_shape else np.asarray(w, float)[..., None]
        point = _with_columns(point, Tails.of(w), law._rest)
        u = self.vine._inverse_rosenblatt(point, self.given, law._rest)
        tails = (np.asarray(p if law.event_shape else p[..., 0], self.dtype) for p in u)
        found = np.asarray(_written(self.twin, *tails, draws=draws))
        valid = valid & ~np.isnan(u.lower).any(-1)
        return self._result(valid[..., None] if law.event_shape else valid, found)

    def _read(self, value: Any) -> tuple[Tails, Tails, Any]:
        self.dtype = common_dtype((self.law, value))
        return jax.tree.map(self._own, _read(self.twin, value))

    def _own(self, x: Array) -> Any:
        return np.asarray(x) if self.on_host else x

    def _result(self, valid: Any, value: Any) -> Array:
        xp = module_of(value)
        found = xp.where(xp.broadcast_to(valid, np.shape(value)), value, np.nan)
        return as_result(found, self.dtype) if self.on_host else found


class InBoxes:
    """It has the density and the probabilities of a copula's law that is given intervals."""

    def __init__(self, law: ConditionalLaw) -> None:
        self.law, self.twin = law, law._with_copula(Independence(law.model.dim))

    def _log_prob(self, value: Array) -> Array:
        cells = (np.asarray(value) < 0) | (np.asarray(value) > 1)
        outside = cells.any(-1) if self.law.event_shape else cells
        log_ratio = self._log_odds(value, Kind.EXACT, Kind.ABSENT)
        return self._result(np.where(outside, -np.inf, log_ratio), value)

    def _probability(self, value: Array, *, above: bool) -> Array:
        sides = (Kind.BELOW, Kind.ABOVE)[:: -1 if above else 1]
        if self.law.event_shape:
            found = np.minimum(np.exp(self._log_odds(value, sides[0], Kind.ABSENT)), 1)
            return self._result(found, value)
        # One column's two sides make up the whole, and their odds keep the digits of both.
        return self._result(tails_of(self._log_odds(value, *sides)).lower, value)

    @np.errstate(invalid="ignore")
    def _log_odds(self, value: Array, first: Kind, second: Kind) -> np.ndarray:
        """Divide the likelihoods of two rows, whose remaining cells are of these kinds."""
        logs = []
        for rest in (first, second):
            cells, valid = jax.tree.map(np.asarray, _cells(self.twin, value, rest=int(rest)))
            logs.append(self.law.model._log_box(cells.low, cells.high, cells.exact, 0, False))
        return np.where(valid, logs[0] - logs[1], np.nan)

    def _result(self, found: np.ndarray, value: Array) -> Array:
        return as_result(found, common_dtype((self.law, value)))


def uniforms(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Draw what `open_uniform` does, with programs that serve any number of columns."""
    count = int(np.prod(shape))
    with jax.enable_x64(dtype == np.float64):
        pairs = Independence().sample(key, (count + 1) // 2)
    return np.asarray(pairs).ravel()[:count].reshape(shape)


def _with_columns(point: Tails, values: Tails, columns: tuple[int, ...]) -> Tails:
    xp = module_of(*point, *values)

    def join(old: Any, new: Any) -> Any:
        places = range(old.shape[-1])
        parts = [new[..., columns.index(j)] if j in columns else old[..., j] for j in places]
        return xp.stack(xp.broadcast_arrays(*parts), -1)

    return Tails(*map(join, point, values))


@RowProgram
def _read(twin: ConditionalLaw, value: Array) -> tuple[Tails, Tails, Array]:
    evidence, valid = twin._evidence(value)
    return evidence.before, evidence.through, valid


@RowProgram
def _cells(twin: ConditionalLaw, value: Array, *, rest: int) -> tuple[Cells, Array]:
    evidence, valid = twin._evidence(value)
    return evidence.cells(twin._kinds(Kind(rest))), valid


@RowProgram
def _written(twin: ConditionalLaw, lower: Array, upper: Array, *, draws: bool) -> Array:
    lower, upper = jnp.broadcast_arrays(lower, upper)
    if twin.event_shape:
        return twin._on_own_scale(Tails(lower, upper), draws)
    return jnp.squeeze(twin._on_own_scale(Tails(lower[..., None], upper[..., None]), draws), -1)
