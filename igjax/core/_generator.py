"""What all generators share: named parameters with ranges."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import constraints

from igjax._programs import forget_if_changed
from igjax.core._arguments import check_broadcast
from igjax.core._parameters import Parameter, Values, checked


class Generator(eqx.Module):
    """A function of one variable, as a frozen pytree whose fields are its parameters."""

    ranges: ClassVar[dict[str, constraints.Constraint]] = {}
    """A NumPyro constraint for each parameter. One that is left out may be any real number."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            # Equinox makes each bound method a pytree, which takes longer than most private calls.
            owner = object if name.startswith("_") else eqx.Module
            return owner.__getattribute__(self, name)

    def __post_init__(self) -> None:
        owner, parameters = type(self).__name__, self._parameters()
        if unknown := sorted(set(self.ranges) - set(parameters)):
            raise ValueError(
                f"{owner}.ranges names {unknown}, but the parameters are {list(parameters)}. "
                f"Declare each as a field, such as `{unknown[0]}: float`."
            )
        for name, (value, constraint) in parameters.items():
            setattr(self, name, checked(owner, name, value, constraint))
        check_broadcast(owner, {name: np.shape(getattr(self, name)) for name in parameters})
        self._refresh()

    def _parameters(self) -> dict[str, Parameter]:
        names = [f.name for f in dataclasses.fields(self) if not f.metadata.get("static")]
        return {
            name: Parameter(getattr(self, name), self.ranges.get(name, constraints.real))
            for name in names
        }

    def _refresh(self) -> None:
        """Drop compiled code if a user's formula no longer computes what it did."""
        if methods := [name for name in ("psi", "kappa") if _is_users(type(self), name)]:

            def use(x: jax.Array) -> list[jax.Array]:
                return [getattr(jax.tree.map(lambda _: x, self), name)(x) for name in methods]

            forget_if_changed(type(self), str(jax.tree.structure(self)), use)

    def _held(self) -> dict[str, str]:
        """See `FitHints.held`."""
        return {}

    def _replace(self, values: Values) -> Self:
        """Copy the generator with other parameter values, which are not checked."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **{name: values[name] for name in self._parameters()})
        return other


def _is_users(kind: type, name: str) -> bool:
    module = getattr(getattr(kind, name, None), "__module__", None)
    return module is not None and not module.startswith("igjax.")
