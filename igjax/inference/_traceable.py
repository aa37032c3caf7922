"""A fit that runs under `jit` and `vmap`."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike

from igjax._jax import PyTree, common_dtype, is_traced, loops, platform
from igjax._programs import Program
from igjax.core import Labels, Parametric, as_numbers, index_of, label_order
from igjax.inference.likelihood import Fixed, Likelihood, define_problem
from igjax.inference.optimise import ACCEPTED_ROUGHLY, disagree, maximise_along, short_steps

# On a log or logit scale, a variance above this shows a plateau at the end of the range.
_PLATEAU = 1e3
# BFGS is run at most this many times from each start.
_ROUNDS = 4


class FitStatus(enum.IntEnum):
    """How a `traceable_fit` ended, or the fit of one data set in `fit_many`."""

    CONVERGED = 0
    """At a maximum, with standard errors."""
    BOUNDARY = 1
    """The likelihood levels off as a parameter nears an end of its range, or is flat in one."""
    NOT_CONVERGED = 2
    """The steps ran out, or the line search failed. `fit` tries harder, and says more."""
    INVALID = 3
    """No start has a finite likelihood: look for NaN or impossible rows, or a negative weight."""
    EMPTY = 4
    """In `fit_many`, the data set has no row to fit."""
    CONSTANT = 5
    """In `fit_many`, a column of the data set has only one value."""


class TraceableFit(NamedTuple):
    """What `traceable_fit` returns. Under `vmap`, every array gains a leading axis."""

    params: PyTree
    """As in `FitResult`. NaN if the status is `INVALID`."""
    stderr: PyTree
    """Standard errors from the Hessian: NaN if fixed, at a kink, or not `CONVERGED`."""
    loglik: Array
    """The log-likelihood at `params`."""
    status: Array
    """A `FitStatus`, as an integer."""
    steps: Array
    """How many times the gradient was evaluated."""


class _Round(NamedTuple):
    x: Array
    basis: Array
    value: Array
    x_cov: Array
    converged: Array
    steps: Array
    left: Array


def traceable_fit(
    model: type[Parametric] | Parametric | Callable[[PyTree], Parametric],
    data: ArrayLike,
    *,
    init: PyTree = None,
    fixed: Fixed = None,
    weights: ArrayLike | None = None,
    max_steps: int = 200,
) -> TraceableFit:
    """Maximum likelihood by BFGS, as one JAX program that `vmap` can map over data sets.

    It computes in the dtype of the data. Traced data cannot be checked, so a bad data set gets a
    status and no error. The result has no derivative.

    Args:
        model: As for `fit`. Its start values must be concrete, and for margins roughly right.
        data: One observation a row, on the model's scale; ranks are not taken.
        init: As for `fit`.
        fixed: As for `fit`.
        weights: As for `fit`. A row of weight 0 may hold anything, and so can pad a short data set.
        max_steps: The most evaluations of the gradient in one round. A start has up to four rounds.
    """
    frame, data = Labels.of(data), as_numbers(data, "The data")
    frame.check_rows({"the weights": index_of(weights)})
    if np.ndim(data) != 2 or not len(data):
        raise ValueError(
            f"Expected data of shape (n, columns); received shape {np.shape(data)}. "
            "For several data sets, use jax.vmap."
        )
    if is_traced((model, init, fixed)):
        raise ValueError(
            "The model's start values, fixed values and masks must be concrete. To vary one with "
            "the data set, fit a function that captures it."
        )
    problem = define_problem(model, init, fixed, data.shape[1], frame).with_starts(None)
    problem.refuse_self_estimation("traceable_fit")
    problem.example._check_shape(np.shape(data))
    if (order := label_order(problem.labels, frame.columns)) is not None:
        data = data[:, order]
    counts = np.ones(len(data), np.float32) if weights is None else as_numbers(weights, "weights")
    counts = counts if np.ndim(counts) else jnp.full(len(data), counts)
    if np.shape(counts) != (len(data),):
        raise ValueError(f"Expected weights of shape ({len(data)},); received {np.shape(counts)}.")
    if not problem.space.coordinates:
        raise ValueError("The model has no free parameter. Use its log_prob.")
    widest = max(map(len, problem.starts))
    starts: Any = np.array([(basin * widest)[:widest] for basin in problem.starts])
    rows, counts, starts = lax.stop_gradient(
        [jnp.asarray(x, common_dtype(data)) for x in (data, counts, starts)]
    )
    # A row of weight 0 may be padding, and NaN in it would reach the gradient.
    rows = jnp.where(counts[:, None] == 0, rows[jnp.argmax(counts)][None], rows)
    likelihood = Likelihood(problem.space, problem.build, rows, counts / counts.sum())
    return _fit_each(likelihood, counts, starts, most=max_steps)


@Program
def _fit_each(likelihood: Likelihood, counts: Array, starts: Array, *, most: int) -> TraceableFit:
    def solve(likelihood: Likelihood, counts: Array, starts: Array) -> TraceableFit:
        with jax.default_matmul_precision("highest"):
            return _fit(likelihood, counts, starts, most)

    # On a CPU the data sets run in turn, since in a batch each would wait for the slowest.
    mapped = sequential_vmap(solve) if platform() == "cpu" else solve
    return mapped(likelihood, counts, starts)


def _fit(likelihood: Likelihood, counts: Array, starts: Array, most: int) -> TraceableFit:
    space = likelihood.space
    likelihood = jax.tree.map(
        lambda x: x.astype(starts.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, likelihood
    )
    eye = jnp.eye(starts.shape[-1], dtype=starts.dtype)

    def improve(at: _Round) -> _Round:
        x, end = maximise_along(likelihood, counts, at.x, at.basis, 0.5, most)
        slopes, gradient = jax.jacfwd(
            lambda x: (likelihood.differentiate(x).gradient,) * 2, has_aux=True
        )(x)
        # BFGS can stop early on a badly scaled coefficient. The Hessian reveals that, and gives
        # better axes for the next round.
        units = 1 / jnp.sqrt(jnp.maximum(abs(jnp.diag(slopes)), jnp.finfo(x.dtype).tiny))
        curvatures, axes = jnp.linalg.eigh(-slopes * units[:, None] * units[None])
        basis = units[:, None] * axes / jnp.sqrt(abs(curvatures))[None]
        shortfall = counts.sum() * jnp.sum((gradient @ basis) ** 2)
        x_cov = (basis * jnp.sign(curvatures)[None]) @ basis.T / counts.sum()
        done, steps = (
            end.converged & ~(shortfall > ACCEPTED_ROUGHLY),
            at.steps + end.evaluations,
        )
        return _Round(
            x, basis, end.value, x_cov, done, steps, jnp.where(end.converged, at.left - 1, 0)
        )

    def maximise_from(basin: Array) -> _Round:
        values = lax.map(likelihood, basin) if len(basin) > 1 else jnp.zeros(1)
        start = basin[jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf))]
        first = _Round(
            start, eye, start[0], eye, jnp.asarray(False), jnp.int32(0), jnp.int32(_ROUNDS)
        )
        return loops.while_loop(lambda at: ~at.converged & (at.left > 0), improve, first)

    found = lax.map(maximise_from, starts)
    best = jnp.argmax(jnp.where(jnp.isnan(found.value), -jnp.inf, found.value))
    end = jax.tree.map(lambda leaf: leaf[best], found)
    x, x_cov = end.x, end.x_cov
    bounded = np.array([slot.bounded for _, slot in space.coordinates])
    variances = jnp.diag(x_cov)
    ordinary = ((variances > 0) & (variances < jnp.where(bounded, _PLATEAU, jnp.inf))).all()
    invalid = jnp.isnan(end.value) | (counts < 0).any()
    status = jnp.select(
        [invalid, ~end.converged, ~ordinary],
        [FitStatus.INVALID, FitStatus.NOT_CONVERGED, FitStatus.BOUNDARY],
        FitStatus.CONVERGED,
    )
    smooth = not likelihood.model(x)._may_kink() or _is_smooth(likelihood, x, x_cov, counts.sum())
    slopes = jax.jacfwd(likelihood.space.free_values)(x)
    errors = jnp.where(
        (status == 0) & smooth, jnp.sqrt(jnp.diag(slopes @ x_cov @ slopes.T)), jnp.nan
    )
    blanks = [jnp.full_like(value, jnp.nan) for value in likelihood.space.values]
    return TraceableFit(
        likelihood.space.params(jnp.where(invalid, jnp.nan, x)),
        space.unflatten(space.split(errors, blanks)),
        end.value * counts.sum(),
        status,
        found.steps.sum(),
    )


def _is_smooth(likelihood: Likelihood, x: Array, x_cov: Array, rows: Array) -> Array:
    """Whether the Hessian, which is blind to a kink, agrees with the slopes a little way off."""
    curvatures = jnp.diag(jnp.linalg.inv(x_cov)) / rows
    steps = short_steps(curvatures, rows, likelihood.space, jnp)
    ways = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    up, down = jnp.split(lax.map(lambda way: likelihood.differentiate(x + way).gradient, ways), 2)
    return ~disagree(curvatures, jnp.diag(down - up) / (2 * steps)).any()
