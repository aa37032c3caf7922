"""The links of one layer of factors, and the terms that they give.

Links of one kind are stacked. Inside a trace each stack is one loop, so the time to compile follows
the families and not the columns. Outside one, each link runs the stored programs of a vine's edges.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import by_kind, is_traced, loops, take, to_rank
from igjax._numerics import from_logit
from igjax._programs import map_in_threads
from igjax._sampling import distance, module_of
from igjax.copulas import Copula
from igjax.copulas.factor._quadrature import LOWEST, with_rank
from igjax.copulas.vine.evaluation import take_step
from igjax.copulas.vine.structure import Action

# Outside a trace the links are summed in this many parts, so that threads do not change the result.
_PARTS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Links:
    stacks: tuple[Copula, ...]
    """One link of each kind, whose leaves run over its columns on their last batch axis."""
    members: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})
    """The columns of each stack."""

    @classmethod
    def of(cls, links: Sequence[Copula]) -> Self:
        def kind(j: int) -> Hashable:
            leaves, tree = jax.tree.flatten(links[j])
            return tree, *map(np.shape, leaves)

        def stack(columns: list[int]) -> Copula:
            own = [links[j] for j in columns]
            xp, events = jnp if is_traced(own) else np, own[0]._map_leaves(lambda _, event: event)

            def joined(event: int, *each: Any) -> Any:
                if all(leaf is each[0] for leaf in each):  # A trace then stays short.
                    return xp.expand_dims(each[0], -1 - event).repeat(len(each), -1 - event)
                return xp.stack(each, -1 - event)

            return jax.tree.map(joined, events, *own)

        members = by_kind(range(len(links)), kind)
        return cls(tuple(map(stack, members)), tuple(map(tuple, members)))

    @functools.cached_property
    def each(self) -> list[Copula]:
        """The link of each column."""
        found = {
            j: _member(stack, k)
            for stack, columns in zip(self.stacks, self.members, strict=True)
            for k, j in enumerate(columns)
        }
        return [found[j] for j in range(len(found))]

    @property
    def examples(self) -> list[Copula]:
        return [_member(stack, 0) for stack in self.stacks]

    def map_leaves(self, f: Callable[[Any, int], object]) -> "Links":
        """Do as `Model._map_leaves` does. The axis of the columns counts as one of the event."""
        stacks = (stack._map_leaves(lambda x, event: f(x, event + 1)) for stack in self.stacks)
        return Links(tuple(stacks), self.members)

    def valid(self, rank: int) -> Array:
        valid = to_rank(jnp.asarray(True), rank)
        for stack, columns in zip(self.stacks, self.members, strict=True):
            flags = jax.vmap(lambda link: link._valid(), axis_size=len(columns))(_in_front(stack))
            valid &= to_rank(flags.all(0), rank)
        return valid

    def fold(
        self, f: Callable[..., tuple[Any, Any]], groups: Sequence[int], *by_column: Any, like: Any
    ) -> tuple[Any, Any]:
        """Apply `f(link, group, *own)` to each column. It gives a term, and anything else.

        The terms are summed in each group. The sums are shaped `like`, with the groups first.
        """
        if module_of(like) is np:
            return self._on_host(f, groups, by_column, like)

        def step(totals: Array, column: Any) -> tuple[Array, Any]:
            term, rest = f(*column)
            return totals + term[None] if len(like) == 1 else totals.at[column[1]].add(term), rest

        totals, found = jnp.zeros_like(like), []
        for stack, columns in zip(self.stacks, self.members, strict=True):
            own = take((np.array(groups, np.int32), *by_column), columns)
            totals, rest = loops.scan(step, totals, (_in_front(stack), *own))
            found.append(rest)
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)
        return totals, take(joined, np.argsort(np.concatenate(self.members)))

    def _on_host(
        self, f: Callable[..., Any], groups: Sequence[int], by_column: Any, like: np.ndarray
    ) -> tuple[np.ndarray, Any]:
        links, found = self.each, dict[int, Any]()

        def of_part(first: int) -> np.ndarray:
            totals = np.zeros(like.shape)
            for j in order[first::_PARTS]:
                with np.errstate(all="ignore"):
                    term, found[j] = f(
                        links[j], groups[j], *jax.tree.map(lambda x, j=j: x[j], by_column)
                    )
                totals[groups[j]] += term
            return totals

        order = np.concatenate(self.members).tolist()
        totals = functools.reduce(np.add, map_in_threads(of_part, range(_PARTS)))
        return totals, jax.tree.map(lambda *own: np.stack(own), *map(found.get, range(len(links))))


def _member(stack: Copula, k: int) -> Copula:
    def own(leaf: Any, event: int) -> Any:
        # Inside a trace a slice of a JAX array is traced too, and `each` would keep it.
        leaf = leaf if is_traced(leaf) else np.asarray(leaf)
        found = leaf[(..., k, *[slice(None)] * event)]
        return found.item() if isinstance(found, np.ndarray) and found.shape == () else found

    return stack._map_leaves(own)


def _in_front(stack: Copula) -> Copula:
    return stack._map_leaves(lambda leaf, event: jnp.moveaxis(leaf, -1 - event, 0))


def column_terms(link: Copula, v: Any, ends: Any, exact: Any, passes_on: bool) -> tuple[Any, Any]:
    """Give the log-likelihood of a column's cells, given the logits `v` of its factor.

    `ends` has a first axis for the logits of the cells' points, or of both ends. `exact` flags the
    cells that are points, and is None if all are. With `passes_on`, an interval has no term yet,
    and the second result is the cells' conditional cdfs, for the link of the next factor.
    """
    xp = module_of(v, ends)
    ends = ends.reshape(len(ends), *[1] * (v.ndim + 1 - ends.ndim), *ends.shape[1:])
    if exact is None and not passes_on:
        return _finite(take_step(Action.DENSITY, link, v, ends[0])[0]), None
    # No link sees the face at the end of an interval, where a derivative can be infinite.
    is_face = xp.isinf(ends) & (exact is not None and ~with_rank(exact, ends.ndim))
    if xp is np and is_face.all():
        logs, cdfs = np.zeros_like(ends + v), ends + 0 * v
    else:
        logs, _, cdfs = take_step(Action.FORWARD, link, v[None], xp.where(is_face, 0, ends))
        cdfs = xp.where(is_face, ends, cdfs)
    if exact is None:
        return _finite(logs[0]), cdfs
    exact = with_rank(exact, v.ndim)
    if passes_on:
        return _finite(xp.where(exact, logs[0], 0)), cdfs
    mass = distance(from_logit(cdfs[0]), from_logit(cdfs[1]))
    log_mass = xp.where(mass <= 0, LOWEST, xp.log(xp.where(mass <= 0, 1, mass)))
    return _finite(xp.where(exact, logs[0], log_mass)), None


def _finite(logs: Any) -> Any:
    """On a face one link's density can be infinite and another's 0. Then the product is 0."""
    xp = module_of(logs)
    return xp.where(xp.isinf(logs), xp.where(logs > 0, -LOWEST / 1e4, LOWEST), logs)
