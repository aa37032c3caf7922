"""The log-likelihood and its gradient, as functions that JAX can trace."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import PyTree, moved_by, restrict, tuning
from igjax._programs import Program, RowProgram, event_ranks, over_blocks, row_axes
from igjax.core import Parametric, Space
from igjax.dynamic import Dynamic
from igjax.margins import Empirical


class Totals(NamedTuple):
    """A weighted sum of log densities, its gradient, and optionally the terms of each row."""

    value: Any
    gradient: Any
    rows: Any = None
    """Each row's log density."""
    by_data: Any = None
    """The gradient in the data."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The weighted mean log density, as a function of the unconstrained vector."""

    space: Space
    build: Callable[[PyTree], Parametric]
    u: Any
    shares: Any
    """The weights, scaled to sum to 1. Equal ones may be a single number."""
    barrier: np.ndarray | None = None
    """The weight of a term that keeps every row off the edge of a moving support."""
    margins: dict[int, Empirical] = dataclasses.field(default_factory=dict)
    """Estimated margins that have atoms, by column. They replace the model's own."""
    shards: int = dataclasses.field(default=1, metadata={"static": True})
    costly_rows: bool = dataclasses.field(default=False, metadata={"static": True})

    def model(self, x: Any) -> Parametric:
        model: Parametric = self.build(self.space.params(x))
        return model._with_margins(self.margins) if self.margins else model

    def without_rows(self) -> Self:
        return dataclasses.replace(self, u=None, shares=None)

    def with_weights(self, weights: Array) -> Self:
        return dataclasses.replace(self, shares=weights / weights.sum())

    def __call__(self, x: Array) -> Array:
        # Differentiating the loop over blocks would store every row's intermediate results.
        value, gradient, *_ = self.differentiate(jax.lax.stop_gradient(x))
        return with_gradient(value, gradient, x)

    def moving(self, x: Any) -> tuple[int, ...]:
        """List the model's leaves that depend on x. The others cost no derivative."""
        return tuple(np.flatnonzero(jax.tree.leaves(moved_by(self.model, x))).tolist())

    def linearised(
        self, x: Array, moving: tuple[int, ...]
    ) -> tuple[Parametric, Callable[..., Any]]:
        """Give the model at x, and the map from a gradient in its `moving` leaves to one in x."""

        def picked(x: Array) -> tuple[list[Array], Parametric]:
            model = self.model(x)
            leaves = jax.tree.leaves(model)
            return [leaves[i] for i in moving], model

        _, pull_back, model = jax.vjp(picked, x, has_aux=True)
        return model, lambda gradient: pull_back(gradient)[0]

    def differentiate(self, x: Array, with_scores: bool = False) -> Totals:
        model, pull_back = self.linearised(x, moving := self.moving(x))

        def terms(model: Parametric, u: Array, shares: Array) -> Totals:
            u, options = u.astype(x.dtype), {"moving": moving, "with_scores": with_scores}
            found = leaf_terms.function(self.barrier, model, u, shares, **options)
            return found if with_scores else found._replace(rows=None)

        totals = _add_up(terms, model, self.u, self.shares, self.shards)
        return totals._replace(gradient=pull_back(totals.gradient))


@Program
def first_order(
    x: Array, likelihood: Likelihood, u: Array, shares: Array, *, with_scores: bool
) -> Totals:
    """Differentiate the likelihood of these rows, which take the place of its own."""
    return dataclasses.replace(likelihood, u=u, shares=shares).differentiate(x, with_scores)


@Program
def leaf_terms(
    barrier: Array | None,
    model: Parametric,
    u: Array,
    shares: Array,
    *,
    moving: tuple[int, ...],
    with_scores: bool,
) -> Totals:
    """Sum the weighted log densities, with the gradient in the model's `moving` leaves."""
    leaves, tree = jax.tree.flatten(model)

    def total(moved: Sequence[Array], u: Array) -> tuple[Array, Array]:
        model = restrict(lambda *each: jax.tree.unflatten(tree, each), leaves, list(moving))(*moved)
        rows = model.log_prob(u)
        if barrier is not None:
            rows += barrier * log_edge_distances(model, u)
        # A row of weight 0 must count for nothing even where its density is 0.
        rows = jnp.where(shares > 0, rows, 0)
        return jnp.sum(shares * rows), rows

    differentiated = jax.value_and_grad(total, (0, 1) if with_scores else (0,), has_aux=True)
    (value, rows), found = differentiated([leaves[i] for i in moving], u)
    return Totals(value, found[0], rows, found[1] if with_scores else None)


@RowProgram
def log_edge_distances(model: Parametric, u: Array) -> Array:
    """Find the log of each row's distance to the edge of a support that moves, or else 0."""
    distances = model._log_edge_distances(u)
    return jnp.zeros(len(u), u.dtype) if distances is None else distances


def _add_up(
    terms: Callable[[Parametric, Array, Array], Totals],
    model: Parametric,
    u: Array,
    shares: Array,
    shards: int,
) -> Totals:
    """Sum `terms` over blocks of rows. Each has its own gradient, so the loop needs none."""
    blocks = min(u.size // shards // tuning.CHUNK_CELLS.here, len(u) // shards)
    if blocks < 2 or isinstance(model, Dynamic):
        return terms(model, u, shares)
    leaves, tree = jax.tree.flatten((model, u, shares))

    def of_block(block: list[Array], fresh: Array) -> Totals:
        model, u, shares = jax.tree.unflatten(tree, block)
        return terms(model, u, jnp.where(fresh, shares, 0))

    axes = row_axes(leaves, [*event_ranks(model), 1, 0], (len(u),), 0)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, model, u, shares))
    return over_blocks(of_block, leaves, axes, blocks, zeros, shards=shards)


@jax.custom_jvp
def with_gradient(value: Array, gradient: Array, x: Array) -> Array:
    """Make a value a function of x, with a gradient that was found beside it."""
    return value


@with_gradient.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], jnp.sum(primals[1] * tangents[2])
