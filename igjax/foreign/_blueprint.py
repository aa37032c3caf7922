"""A NumPyro distribution as a pytree of named numbers."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution, constraints

from igjax._jax import Numeric, is_traced, with_rank_promotion
from igjax._programs import forget_if_changed
from igjax.core import Parameter, Values, brief, is_interval
from igjax.foreign import _plan as plans
from igjax.foreign._support import as_constraint, support_ends


class Blueprint(eqx.Module):
    """The numbers of a distribution, with a plan for building it from them.

    The batch shape is read off the numbers, so a blueprint can be sliced, stacked and mapped.
    """

    is_foreign: ClassVar = True
    values: Values
    plan: plans.Object = eqx.field(static=True)
    bounded: tuple[bool, bool] = eqx.field(static=True)
    """Whether the support has a least value, and a greatest."""

    @classmethod
    def of(cls, law: Distribution) -> Self:
        plan, values = plans.take_apart(law, whole_numbers=True)
        if plans.users_classes(plan) and not cls(values, plan, (False, False))._traces():
            # A whole number in the user's class is structure, such as a count of terms.
            plan, values = plans.take_apart(law, whole_numbers=False)
        low, high = cls(values, plan, (False, False)).typical().ends()
        return cls(values, plan, (bool(np.isfinite(low).all()), bool(np.isfinite(high).all())))

    def __repr__(self) -> str:
        return _written(self.plan, self.values)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return plans.batch_shape(self.plan, self.values)

    def build(self, validate: bool | None = False) -> Distribution:
        with with_rank_promotion():
            return self.plan.build(self.values, validate)

    def ends(self) -> tuple[Any, Any]:
        """Find the ends of the support. Concrete values give concrete ends, even under `jit`."""
        now = contextlib.nullcontext() if is_traced(self) else jax.ensure_compile_time_eval()
        with now, with_rank_promotion():
            return support_ends(self.build())

    def refresh(self) -> None:
        """Drop compiled code if a user's formula no longer computes what it did."""
        if kinds := plans.users_classes(self.plan):
            variant = self.plan, tuple(map(np.shape, jax.tree.leaves(self._one_row(np.float64(0)))))
            forget_if_changed(kinds[0], variant, lambda x: self._one_row(x)._exercise(x))

    def _one_row(self, x: Numeric) -> Self:
        return self.map(lambda value, rank: x + np.zeros(np.shape(value)[np.ndim(value) - rank :]))

    def _exercise(self, x: jax.Array) -> list[jax.Array]:
        law, results = self.build(), []
        for method in (law.log_prob, law.cdf):
            with contextlib.suppress(NotImplementedError), with_rank_promotion():
                results.append(method(x))
        return results

    def _traces(self) -> bool:
        try:
            jax.eval_shape(Blueprint._exercise, self, np.zeros(self.batch_shape))
        except Exception:  # a user's formula can fail in any way
            return False
        return True

    def support(self) -> constraints.Constraint:
        return as_constraint(self.ends(), self.bounded)

    def ranged(self) -> dict[str, Parameter]:
        """Return each value that has a declared range, together with that range."""
        found = (n for n in plans.numbers(self.plan) if n.constraint is not None)
        return {n.name: Parameter(self.values[n.name], range_of(n)) for n in found}

    def typical(self) -> Self:
        """Replace each traced value by 1, so that the result can be inspected."""
        return jax.tree.map(lambda x: np.ones(x.shape) if is_traced(x) else x, self)

    def with_values(self, values: Values) -> Self:
        return dataclasses.replace(self, values=self.values | values)

    def map(self, f: Callable[[jax.Array, int], object]) -> Self:
        """Replace each value by `f(value, event rank)`."""
        found = plans.numbers(self.plan)
        return self.with_values({n.name: f(self.values[n.name], n.event_rank) for n in found})


def range_of(number: plans.Number) -> constraints.Constraint:
    constraint = getattr(number.constraint, "base_constraint", number.constraint)
    if constraint is constraints.simplex:
        constraint = constraints.unit_interval
    elif not is_interval(constraint):
        constraint = constraints.real
    return constraints.independent(constraint, number.event_rank)


def _written(plan: plans.Plan, values: Values) -> str:
    if isinstance(plan, plans.Container):
        return f"[{', '.join(_written(part, values) for _, part in plan.parts)}]"
    if isinstance(plan, plans.Object):
        shown = (f"{key}={_written(part, values)}" for key, part in plan.parts if key[0] != "_")
        return f"{plan.kind.__name__}({', '.join(shown)})"
    return brief(plan.build(values, False))
