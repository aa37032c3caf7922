"""A user's function as a pytree, with the arrays that it captured as leaves.

JAX caches compiled code by a function's identity. A lambda written out again would compile again,
and one whose captured data had changed would silently see the old data.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from igjax._jax import PyTree
from igjax._programs._fingerprints import ByProgram


class CapturedFunction(eqx.Module):
    """A function of one pytree, with the arrays that it captured as leaves."""

    captured: list[jax.Array]
    jaxpr: ByProgram = eqx.field(static=True)
    result: PyTreeDef = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], example: PyTree) -> "CapturedFunction":
        # A fresh lambda, or JAX would hand back its cached trace with the old captured values.
        with jax.default_matmul_precision("highest"):
            closed, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(example)

        def with_derivative(
            captured: list[jax.Array], leaves: list[jax.Array]
        ) -> tuple[list[jax.Array], list[jax.Array]]:
            return jax.jvp(jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, captured)), leaves, leaves)

        captured = [c if isinstance(c, jax.Array) else jax.numpy.asarray(c) for c in closed.consts]
        jaxpr = ByProgram.of(closed.jaxpr, with_derivative, captured, jax.tree.leaves(example))
        return cls(captured, jaxpr, jax.tree.structure(shapes))

    def __call__(self, argument: PyTree) -> PyTree:
        function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr.target, self.captured))
        return jax.tree.unflatten(self.result, function(*jax.tree.leaves(argument)))
