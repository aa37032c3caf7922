"""Following a plan outside a trace, with a stored program for each family and kind of step.

A new vine of known families then compiles nothing. Rows go through the whole plan in blocks, so the
memory in use does not grow with their number. The steps are in float64 where the device has it.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import by_kind, common_dtype, in_float64, tuning
from igjax._numerics import from_logit
from igjax._programs import Program, RowProgram, block_rows, is_laid_out_by_row, map_in_threads
from igjax._sampling import add_logs
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation._steps import Oriented, apply
from igjax.copulas.vine.structure import ALWAYS, NEVER, Action, Plan
from igjax.core import Corner, nan_unless

Pairs = tuple[Copula, ...]


def shape_of(pairs: Pairs, arrays: Sequence[Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*{p.batch_shape for p in pairs}, *set(map(np.shape, arrays)))


def rows_of(x: Any, shape: tuple[int, ...], rows: np.ndarray, event: int = 0) -> np.ndarray:
    """Take some rows, counted through the whole of `shape`. A shared value loses its batch axes."""
    x = np.asarray(x)
    own = x.shape[x.ndim - event :]
    if x.size == math.prod(own):
        return x.reshape(own)
    return np.broadcast_to(x, shape + own)[np.unravel_index(rows, shape)]


def pair_at(pair: Copula, shape: tuple[int, ...], rows: np.ndarray) -> Copula:
    if not pair.batch_shape or not is_laid_out_by_row(pair):
        return pair
    return pair._map_leaves(lambda leaf, event: rows_of(leaf, shape, rows, event))


def follow(
    plan: Plan, pairs: Pairs, inputs: Sequence[Any], block: int | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give the sum of the logs, and the plan's outputs. By default the `block` suits the rows."""
    shape, steps = shape_of(pairs, inputs), [Oriented.of(step, pairs) for step in plan.steps]
    count, last = math.prod(shape), plan.last_reads()
    size = block or min(block_rows(count, tuning.BLOCK_ROWS[-1]), tuning.VINE_BLOCK_ROWS)
    results, programs = np.zeros((1 + len(plan.outputs), count)), dict[Hashable, Any]()

    whole = functools.cache(lambda j: np.ravel(inputs[j]))

    def work(start: int) -> None:
        rows = np.minimum(np.arange(start, start + size), count - 1)

        def read(j: int) -> np.ndarray:
            if j not in values and np.shape(inputs[j]) == shape and start + size <= count:
                values[j] = whole(j)[start : start + size].astype(dtype, copy=False)
            elif j not in values:
                values[j] = np.broadcast_to(rows_of(inputs[j], shape, rows), size).astype(dtype)
            return values[j]

        values: dict[int, np.ndarray] = {}
        total = np.zeros(size)
        for i, step in enumerate(steps):
            counts = plan.steps[i].counts
            given = [
                read(j) if sign > 0 else -read(j)
                for j, sign in zip(step.reads, step.read_signs, strict=True)
            ]
            log, *found = map(np.asarray, bound(step, rows)(*given))
            for j, sign, value in zip(step.writes, step.write_signs, found, strict=True):
                values[j] = value if sign > 0 else -value
            if counts != NEVER:
                total = add_logs(total, log if counts == ALWAYS else np.where(read(counts), log, 0))
            for j in {*step.reads, *step.writes}:
                if last.get(j, i) == i:
                    del values[j]
        part = results[:, start : start + size]
        part[:] = np.stack([total, *map(read, plan.outputs)])[:, : part.shape[1]]

    def bound(step: Oriented, rows: np.ndarray) -> Callable[..., Any]:
        if step.core is None:
            return functools.partial(apply, step.action, step.ties)
        blanks = [np.zeros(size, dtype)] * len(step.reads)
        leaves, tree = jax.tree.flatten((pair_at(step.core, shape, rows), *blanks))
        leaves = [np.asarray(leaf, dtype) for leaf in leaves]
        # A full search for the program takes as long as running it on a thousand rows.
        if (kind := (step.action, tree, *(leaf.shape for leaf in leaves))) not in programs:
            programs[kind] = step_program.compiled(tree, leaves, action=step.action)
        return functools.partial(programs[kind], *leaves[: -len(blanks)])

    with in_float64():
        dtype = common_dtype(())
        if count:
            kinds = by_kind(steps, lambda step: (step.action, type(step.core).__name__))
            map_in_threads(lambda kind: bound(kind[0], np.zeros(size, int)), kinds)
        map_in_threads(work, range(0, count, size))
    total, *outputs = (result.reshape(shape) for result in results)
    return total, outputs


def log_orthant(pair: Copula, z: np.ndarray, above: Corner) -> np.ndarray:
    """Find a pair's own probability of an orthant, from the logits of its corner."""
    with in_float64(), np.errstate(divide="ignore"):
        return np.log(np.asarray(_orthant(pair, z, above=above)).clip(0))


@RowProgram
def _orthant(pair: Copula, z: Array, *, above: Corner) -> Array:
    pair, _, valid = pair._prepare(z)
    point = from_logit(jnp.broadcast_to(z, (*valid.shape, 2)))
    return nan_unless(valid, pair._orthant(point, above))


@Program
def step_program(core: Copula, *values: Array, action: Action) -> tuple[Array, ...]:
    return apply(action, core, *values)
