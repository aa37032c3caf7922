"""Following a plan inside a trace: one loop over the steps, with a branch for each kind of step.

So the time to compile follows the families of a vine, and not the number of its edges.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from igjax._jax import by_kind, common_dtype, is_zero, loops, to_rank, with_partials
from igjax._programs import event_ranks, is_laid_out_by_row
from igjax._sampling import add_logs
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation._host import Pairs, shape_of
from igjax.copulas.vine.evaluation._steps import Oriented, apply
from igjax.copulas.vine.structure import ALWAYS, NEVER, Action, Plan, Ties


class _Layout(NamedTuple):
    """How a pair's parameters are packed into one row of numbers, each with the batch's shape.

    A nonparametric pair has too many for that. Its leaves stay whole, and its row is empty.
    """

    tree: Any
    events: tuple[tuple[int, ...], ...]
    batch: tuple[int, ...]
    is_whole: bool = False

    @classmethod
    def of(cls, core: Copula) -> "_Layout":
        leaves, tree = jax.tree.flatten(core)
        if core._nonparametric_parts():
            return cls(tree, tuple(map(np.shape, leaves)), (), True)
        ranks = event_ranks(core) if is_laid_out_by_row(core) else map(np.ndim, leaves)
        events = (np.shape(x)[np.ndim(x) - rank :] for x, rank in zip(leaves, ranks, strict=True))
        return cls(tree, tuple(events), core.batch_shape)

    @property
    def size(self) -> int:
        return 0 if self.is_whole else sum(map(math.prod, self.events))

    def parts(self, core: Copula, dtype: Any) -> list[Array]:
        """Give the pieces of a pair's row, with its numbers on the last axis."""
        leaves = () if self.is_whole else zip(jax.tree.leaves(core), self.events, strict=True)
        return [
            jnp.broadcast_to(jnp.asarray(x, dtype), self.batch + event).reshape(*self.batch, -1)
            for x, event in leaves
        ]

    def unpack(self, numbers: Sequence[Array]) -> Copula:
        left, leaves = iter(numbers), []
        for event in self.events:
            own = [next(left) for _ in range(math.prod(event))]
            leaves.append(jnp.stack(own, -1).reshape(self.batch + event) if event else own[0])
        return jax.tree.unflatten(self.tree, leaves)


def _stacked(cores: Sequence[Copula], dtype: Any) -> Copula:
    return jax.tree.map(lambda *own: jnp.stack([jnp.asarray(x, dtype) for x in own]), *cores)


def _table(cores: Sequence[Copula], layouts: Sequence[_Layout], width: int, dtype: Any) -> Array:
    """Give a row of zeros, and then one for each pair of one batch shape, whose axes come last.

    The numbers are joined in the vine's own order, which XLA can undo if they were cut from one
    vector. Otherwise it would compile a loop for each of them.
    """
    parts = (x for core, own in zip(cores, layouts, strict=True) for x in own.parts(core, dtype))
    numbers = jnp.concatenate(
        [*parts, jnp.zeros((*(layouts[0].batch if layouts else ()), 1), dtype)], -1
    )
    sizes, steps = np.array([0, *(own.size for own in layouts)])[:, None], np.arange(width)
    places = np.where(steps < sizes, sizes.cumsum(0) - sizes + steps, sizes.sum())
    return jnp.moveaxis(numbers, -1, 0)[places]


def all_valid(pairs: Pairs, rank: int) -> Array:
    """Flag the members of the batch in which every pair's parameters are in range."""
    valid, dtype = to_rank(jnp.asarray(True), rank), common_dtype(pairs)
    each = ((core := pair._core()[0], _Layout.of(core)) for pair in pairs)
    for group in by_kind(each, lambda own: own[1].batch):
        cores, layouts = zip(*group, strict=True)
        rows = _table(cores, layouts, max(own.size for own in layouts), dtype)[1:]
        for alike in by_kind(range(len(cores)), layouts.__getitem__):
            if (layout := layouts[alike[0]]).is_whole:
                stacked = _stacked([cores[i] for i in alike], dtype)
                valid &= to_rank(jax.vmap(lambda core: core._valid())(stacked).all(0), rank)
            elif layout.size:
                check = jax.vmap(lambda row, own=layout: own.unpack(jnp.unstack(row))._valid())
                valid &= to_rank(check(rows[np.array(alike)]).all(0), rank)
    return valid


def follow(plan: Plan, pairs: Pairs, inputs: Sequence[Any]) -> tuple[Array, list[Array]]:
    """Give the sum of the logs, and the plan's outputs."""
    return follow_one([plan], 0, pairs, inputs)


def follow_one(
    plans: Sequence[Plan], which: Array | int, pairs: Pairs, inputs: Sequence[Any]
) -> tuple[Array, list[Array]]:
    """Follow the plan that `which` picks. Its steps are data, so more plans add no code.

    If there are several plans, they have no outputs.
    """
    shape, dtype = shape_of(pairs, inputs), common_dtype((pairs, inputs))

    def stacked(chosen: Sequence[int]) -> Array:
        return jnp.stack([jnp.broadcast_to(jnp.asarray(inputs[j], dtype), shape) for j in chosen])

    if not plans[0].steps:
        return jnp.zeros(shape, dtype), [stacked([j])[0] for j in plans[0].outputs]
    steps = [Oriented.of(step, pairs) for plan in plans for step in plan.steps]
    used = {id(step.core) for step in steps}
    every = (*(pair._core()[0] for pair in pairs), None)
    cores = {id(core): core for core in every if id(core) in used}
    known = {key: None if core is None else _Layout.of(core) for key, core in cores.items()}
    layouts = [known[id(step.core)] for step in steps]
    kinds = _numbered([(step.action, known[id(step.core)], step.ties) for step in steps])
    batches = _numbered([layout.batch for layout in layouts if layout] or [()])
    size, width = max(own.size if own else 0 for own in layouts), max(len(s.reads) for s in steps)

    # Pairs that rows share have a table of their own, since that is several times as quick.
    tables, places = [], dict[int, int]()
    for batch in batches:
        alike = {key: own for key, own in known.items() if own and own.batch == batch}
        places |= {key: row for row, key in enumerate(alike, 1)}
        chosen: Any = [cores[key] for key in alike]
        tables.append(_table(chosen, list(alike.values()), size, dtype))

    wholes = by_kind((k for k, own in known.items() if own and own.is_whole), known.__getitem__)
    stacks = [_stacked([cores[key] for key in keys], dtype) for keys in wholes]  # type: ignore[misc]
    depths = {key: depth for keys in wholes for depth, key in enumerate(keys)}

    loaded = sorted({j for plan in plans for j in plan.last_reads() if j < plan.inputs})
    allocations, counts = zip(*(_allocate(plan, loaded) for plan in plans), strict=True)
    spare = max(counts)
    gates = sorted({step.counts for plan in plans for step in plan.steps} - {NEVER, ALWAYS})
    flags = jnp.array([False, True]).reshape(2, *[1] * len(shape))
    if gates:
        flags = jnp.concatenate([jnp.broadcast_to(flags, (2, *shape)), stacked(gates) > 0])

    def row(step: Oriented, counts: int, registers: dict[int, int]) -> list[Any]:
        layout = known[id(step.core)]
        own = [places[id(step.core)] * (layout.batch == b) if layout else 0 for b in batches]
        return [
            kinds[step.action, layout, step.ties],
            own,
            depths.get(id(step.core), 0),
            [registers[j] for j in (step.reads * width)[:width]],
            (step.read_signs * width)[:width],
            [registers.get(j, spare) for j in (*step.writes, -1)[:2]],
            (*step.write_signs, 1)[:2],
            [NEVER, ALWAYS, *gates].index(counts),
        ]

    def table_of(plan: Plan, registers: dict[int, int]) -> list[np.ndarray]:
        own = [(Oriented.of(step, pairs), step.counts) for step in plan.steps]
        # A shorter plan is filled up with copies of its first step, whose results go unused.
        idle = [(own[0][0]._replace(writes=(-1,)), NEVER)] * (longest - len(own))
        rows = (row(*step, registers) for step in idle + own)
        return [np.array(column, np.int32) for column in zip(*rows, strict=True)]

    longest = max(len(plan.steps) for plan in plans)
    evaluate = _switch(list(kinds), batches, [known[keys[0]] for keys in wholes], size, width)

    def advance(state: tuple[Array, Array], step: list[Array]) -> tuple[tuple[Array, Array], None]:
        kind, own, depth, reads, read_signs, writes, write_signs, counts = step
        values, total = state
        given = [read_signs[k].astype(dtype) * values[reads[k]] for k in range(width)]
        rows = [table[own[k]] for k, table in enumerate(tables)]
        whole = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, depth, 0, False), stacks)
        log, *found = evaluate(kind, rows, given, whole)
        for k, value in enumerate(found):
            value = write_signs[k].astype(dtype) * value
            values = lax.dynamic_update_index_in_dim(values, value, writes[k], 0)
        return (values, add_logs(total, jnp.where(flags[counts], log, 0))), None

    by_plan = zip(*map(table_of, plans, allocations), strict=True)
    columns = [jnp.asarray(np.stack(column))[which] for column in by_plan]
    start = jnp.concatenate([stacked(loaded), jnp.zeros((spare + 1 - len(loaded), *shape), dtype)])
    (values, total), _ = loops.scan(advance, (start, jnp.zeros_like(start[0])), columns)
    return total, [values[allocations[0][j]] for j in plans[0].outputs]


def _numbered(items: Sequence[Hashable]) -> dict[Any, int]:
    return {item: i for i, item in enumerate(dict.fromkeys(items))}


def _allocate(plan: Plan, loaded: list[int]) -> tuple[dict[int, int], int]:
    """Give each value a register, which is used again once the value is no longer needed.

    The `loaded` inputs take the first ones. The second result is the number of registers.
    """
    last = plan.last_reads()
    registers, free, count = _numbered(loaded), [], len(loaded)
    for i, step in enumerate(plan.steps):
        free += [registers[j] for j in dict.fromkeys(step.reads) if last[j] == i]
        for j in (j for j in step.writes if j in last):
            registers[j], count = (free.pop(), count) if free else (count, count + 1)
    return registers, count


def _switch(
    kinds: list[tuple[Action, _Layout | None, Ties]],
    batches: dict[tuple[int, ...], int],
    wholes: list[Any],
    size: int,
    width: int,
) -> Callable[..., list[Array]]:
    """Make the function that takes one step of any kind, and gives its log and two values.

    Its derivatives are found within the branch. Reverse mode would otherwise store the intermediate
    results of every family at every step.
    """

    def branch(
        kind: tuple[Action, _Layout | None, Ties],
        slopes: bool,
        rows: list[Array],
        values: list[Array],
        whole: list[Copula],
    ) -> Any:
        (action, layout, ties), reads = kind, kind[0].reads
        numbers = list(jnp.unstack(rows[batches[layout.batch]][: layout.size])) if layout else []

        def f(*args: Array) -> list[Array]:
            if layout in wholes:
                core: Any = whole[wholes.index(layout)]
            else:
                core = layout.unpack(args[reads:]) if layout else ties
            found = apply(action, core, *args[:reads])
            return [*found, jnp.zeros_like(found[0])][:3]

        args = [*values[:reads], *numbers]
        if not slopes:
            return f(*args)
        found, partials = with_partials(f, args, list(range(len(args))))
        # A face has no finite derivative, and must not spoil those of other rows.
        on_face = functools.reduce(jnp.logical_or, map(jnp.isinf, values[:reads]))
        zeros = [jnp.zeros_like(found[0])]

        def spread(stack: Array) -> list[Array]:
            own = [jnp.where(on_face & ~jnp.isfinite(p), 0, p) for p in jnp.unstack(stack)]
            return (
                own[:reads] + zeros * (width - reads) + own[reads:] + zeros * (size - len(numbers))
            )

        return found, list(map(spread, partials))

    # JAX asks for the derivative more than once, and `jit` remembers the trace.
    @functools.partial(jax.jit, static_argnums=0)
    def choose(slopes: bool, kind: Array, *args: list[Any]) -> Any:
        branches = [functools.partial(branch, own, slopes) for own in kinds]
        return lax.switch(kind, branches, *loops.alike(args))

    @jax.custom_jvp
    def evaluate(kind: Array, *args: list[Any]) -> list[Array]:
        return choose(False, kind, *args)

    @functools.partial(evaluate.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
        found, partials = choose(True, *primals)
        grids_move = not all(map(is_zero, jax.tree.leaves(tangents[3])))
        by_rows, by_values, by_grids = jax.tree.map(
            lambda x, t: jnp.zeros_like(x) if is_zero(t) else t, primals[1:], tangents[1:]
        )
        # The tables that a step does not use give it a row of constant zeros.
        moved = [sum(to_rank(row[k], found[0].ndim) for row in by_rows) for k in range(size)]
        changes: Any = [sum(map(jnp.multiply, own, [*by_values, *moved])) for own in partials]
        if grids_move:  # A grid has too many values for a partial derivative in each.
            in_grids = functools.partial(choose, False, *primals[:3])
            changes = list(map(jnp.add, changes, jax.jvp(in_grids, primals[3:], (by_grids,))[1]))
        return found, changes

    return evaluate
