"""What `fit` asks of a model, be it a copula or a whole model around one."""

import copy
import math
from typing import Any, NoReturn, Self

import numpy as np
from jax import Array

from igjax._parameters import Parameter, all_in_range, as_numbers, brief, check_broadcast
from igjax._space import Floors
from igjax.copulas._distribution import Model


class Constructed(Model):
    """A distribution whose parameters are the attributes that `arg_constraints` names."""

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({listed})"

    def _parameters(self) -> dict[str, Parameter]:
        return {n: Parameter(getattr(self, n), c) for n, c in self.arg_constraints.items()}

    def _valid(self) -> Array:
        """Where the parameters are in range."""
        return all_in_range(self._parameters())

    def _replace(self, values: dict[str, Any]) -> Self:
        """A copy with other values for the parameters, unchecked."""
        other: Any = copy.copy(self)
        vars(other).update(values)
        return other

    def _arguments(self) -> dict[str, Any]:
        """What the constructor would take to build this model again."""
        return {name: value for name, (value, _) in self._parameters().items()}


class Parametric(Constructed):
    """A distribution of rows with `dim` columns."""

    dim: int

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.dim,)

    def icdf(self, q: Any) -> NoReturn:
        """Not offered: NumPyro's method is for distributions of one column."""
        raise NotImplementedError(
            f"{type(self).__name__} has {self.dim} columns, and so no quantile function. For that "
            "of one column given the others, use condition({0: ...}).icdf(q) of a copula or Joint."
        )

    def _label(self) -> str:
        """A name without the parameters."""
        return type(self).__name__

    def _points(self, value: Any) -> Array:
        name, points = type(self).__name__, as_numbers(value, "The points")
        shape = np.shape(points)
        if shape[-1:] != (self.dim,):
            hint = " They look transposed: pass u.T." if shape[:-1] == (self.dim,) else ""
            raise ValueError(
                f"{name} expected points of shape (..., {self.dim}); received {shape}.{hint}"
            )
        check_broadcast(name, {"parameters": self.batch_shape, "rows": shape[:-1]})
        return points

    @classmethod
    def _example(cls, dim: int) -> "Parametric":
        """A member of the family, for `fit` to vary."""
        raise ValueError(
            f"{cls.__name__} takes more than numbers to build, so fit cannot start from the class. "
            f"Pass an instance, {cls.__name__}(...), whose parameters are the start values."
        )

    def _floors(self) -> Floors:
        """The order that the parameters must keep."""
        return {}

    def _held(self) -> list[str]:
        """The parameters that are never fitted."""
        return []

    def _starts(self) -> list[list[dict[str, float]]]:
        """Values of some parameters, in a group for each region that can hold its own maximum."""
        return []

    def _guesses(self) -> bool:
        """Whether `_guess` has a use for the data."""
        return False

    def _guess(self, data: np.ndarray) -> dict[str, Any]:
        """Values of the others, from data in which a missing cell is NaN."""
        return {}

    def _units(self, data: np.ndarray) -> dict[str, float]:
        """The size of a large change in each unbounded parameter, where that is known."""
        return {}

    def _boundary_advice(self, name: str, upper: bool) -> str | None:
        """What to do when an estimate runs to one end of its range."""
        return None

    def _singular_at_independence(self) -> bool:
        """Whether the likelihood is far from quadratic there, which voids Wald's errors nearby."""
        return False

    def _room(self, rows: Array) -> Array | None:
        """If the support moves with the parameters: −inf on its edge, rising smoothly to 0."""
        return None

    def _edge_power(self) -> float:
        """For concrete parameters: the power of the distance as which the density meets that edge.

        Up to 1 the information is infinite, and below 0 the likelihood is unbounded.
        """
        return math.inf

    def _fault(self) -> str:
        """For concrete parameters in range: why they still do not stand as an estimate, if so."""
        return ""

    def _compiles_slowly(self) -> bool:
        """Whether `fit` does better to difference the gradient than to compile the Hessian."""
        return False


class Wrapping(Parametric):
    """Takes its dimension and parameters from the model in one of its fields."""

    _wraps = "copula"

    @property
    def _wrapped(self) -> Parametric:
        return getattr(self, self._wraps)

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self._wrapped.dim

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._wrapped.batch_shape

    @property
    def has_rsample(self) -> bool:
        return self._wrapped.has_rsample

    def _label(self) -> str:
        return f"{type(self).__name__}({self._wrapped._label()})"

    def _parameters(self) -> dict[str, Parameter]:
        return self._wrapped._parameters()

    def _valid(self) -> Array:
        return self._wrapped._valid()

    def _replace(self, values: dict[str, Any]) -> Self:
        other = copy.copy(self)
        setattr(other, self._wraps, self._wrapped._replace(values))
        return other

    def _floors(self) -> Floors:
        return self._wrapped._floors()

    def _held(self) -> list[str]:
        return self._wrapped._held()

    def _starts(self) -> list[list[dict[str, float]]]:
        return self._wrapped._starts()

    def _guesses(self) -> bool:
        return self._wrapped._guesses()

    def _boundary_advice(self, name: str, upper: bool) -> str | None:
        return self._wrapped._boundary_advice(name, upper)

    def _edge_power(self) -> float:
        return self._wrapped._edge_power()

    def _fault(self) -> str:
        return self._wrapped._fault()

    def _compiles_slowly(self) -> bool:
        return self._wrapped._compiles_slowly()
