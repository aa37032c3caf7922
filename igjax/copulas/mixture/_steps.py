"""A warning for the derivative of draws that depend on a discrete choice.

Such a draw is a step function of what sets the choice. Its derivative is 0 between the steps, so
the mean of those derivatives is not the derivative of the mean.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from igjax._jax import PyTree, is_traced, is_zero


def with_steps(
    draws: Array, causes: PyTree, what: str, columns: Sequence[int] | None = None
) -> Array:
    """Return the draws, which warn if they are differentiated in a leaf of `causes`.

    `what` names the draws in the warning. If only some `columns` have steps, a gradient that is
    known not to use those is let pass.
    """
    if not is_traced(causes):
        return draws
    options = {"what": what, "columns": None if columns is None else tuple(columns)}

    @jax.custom_jvp
    def marked(draws: Array, *causes: Array) -> Array:
        return draws

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        (draws, *_), (change, *others) = primals, tangents
        change = jnp.zeros_like(draws) if is_zero(change) else change
        if moved := [tangent for tangent in others if not is_zero(tangent)]:
            # The term ties the warning to the causes, even if the draws have no derivative at all.
            tie = sum(0 * jnp.sum(tangent) for tangent in moved)
            change = _used.bind(change + jnp.asarray(tie, draws.dtype), **options)
        return marked(*primals), change

    marked.defjvp(rule, symbolic_zeros=True)
    return marked(draws, *(leaf for leaf in jax.tree.leaves(causes) if is_traced(leaf)))


def _warn(change: Any, *, what: str, columns: tuple[int, ...] | None) -> Any:
    warnings.warn(
        f"{what} change in steps, so their gradient is 0 between the steps and is wrong for any "
        "mean of them. Differentiate log_prob at fixed draws instead, under jax.lax.stop_gradient "
        "(the score function estimator), or sum over the values.",
        RuntimeWarning,
        stacklevel=2,
    )
    return change


def _transposed(weights: Any, _: Any, *, what: str, columns: tuple[int, ...] | None) -> list[Any]:
    if type(weights) is ad.Zero:
        return [weights]
    if columns is None or is_traced(weights) or np.asarray(weights)[..., columns].any():
        _warn(weights, what=what, columns=columns)
    return [weights]


# The identity on a tangent. It warns only when the tangent is computed, or in reverse mode used.
_used = Primitive("derivative_of_steps")
_used.def_impl(_warn)
_used.def_abstract_eval(lambda change, **_: change)
mlir.register_lowering(_used, lambda context, change, **options: [_warn(change, **options)])
ad.deflinear2(_used, _transposed)
batching.primitive_batchers[_used] = lambda changes, axes, **options: (
    _used.bind(jnp.moveaxis(changes[0], axes[0], 0), **options),
    0,
)
