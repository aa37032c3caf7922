"""What the Archimedean families with one parameter and closed forms share."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax.copulas import OneParameter
from igjax.copulas.archimedean._copula import Archimedean
from igjax.copulas.archimedean._generator import ArchimedeanGenerator
from igjax.core import COMONOTONE, Advice, BelowUpper, FitHints, bounds, check_dim, checked


class ClassicalGenerator(ArchimedeanGenerator):
    """A generator with closed forms in one parameter θ, which is a field or a property.

    In a nested copula a child is joined to its parent by the link h = ψ_parent⁻¹ ∘ ψ_child, or by
    h = −log ψ at the root. Within one family all derivatives of h follow from two weights (a, b)
    and a rate r(t). For a continuous frailty,

        |h⁽ᵏ⁾(t)| = h′(t) r(t)ᵏ⁻¹ b (b + a) … (b + (k − 2) a).

    For a frailty that counts, the same holds for the derivatives of e⁻ʰ with respect to z = e⁻ᵗ,
    with r / z in place of r.
    """

    _largest_dim = 1000
    _independent_at: ClassVar[float] = 0

    if TYPE_CHECKING:

        @property
        def theta(self) -> Any: ...

    def _link_weights(self, parent: Self | None) -> tuple[Array, Array]:
        """Return the weights (a, b) of the link to `parent`."""
        return self.theta, self.theta - (self._independent_at if parent is None else parent.theta)

    def _link_log_rate(self, parent: Self | None, log_t: Array) -> Array:
        """Return log r(t) for the link to `parent`."""
        raise NotImplementedError


class UpperTailed(ClassicalGenerator):
    """A generator with 1 − ψ(x) ~ x^(1/θ) near 0, and so upper tail dependence 2 − 2^(1/θ)."""

    _independent_at = 1

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        upper = 2 - 2 ** (1 / self.theta)
        return jnp.zeros_like(upper), upper, jnp.zeros_like(upper)


class ClassicalFamily(OneParameter, Archimedean):
    """An Archimedean family whose dependence grows with its one parameter θ."""

    generator: Any
    _kind: ClassVar[Any]
    """The class of the generator."""
    _advice: ClassVar = Advice(
        "That is independence, and the family has nothing below it. If the dependence is negative, "
        "use Frank or Reflected(..., axes=[1]) on a pair of columns.",
        COMONOTONE,
    )
    _below_a_pair: ClassVar = ""
    """The advice at the lower end in two dimensions, if a pair can depend negatively."""

    def __init__(self, theta: ArrayLike, dim: int = 2) -> None:
        name = type(self).__name__
        dim = check_dim(name, dim, self._kind._largest_dim)
        constraint = (self._kind.ranges | self._kind._ranges_in(dim))["theta"]
        theta = checked(name, "theta", theta, constraint, f" when dim = {dim}")
        super().__init__(self._kind(theta), dim)

    @property
    def theta(self) -> Any:
        return self.generator.theta

    def _has_cheap_density(self) -> bool:
        return self.dim == 2

    def _taus(self) -> constraints.Constraint:
        return BelowUpper(0.0, 1.0)

    def _arguments(self) -> dict[str, Any]:
        return {"theta": self.theta, "dim": self.dim}

    @classmethod
    def _example(cls, dim: int) -> Self:
        return cls(cls._kind._starts[2], dim)

    @classmethod
    def _start_in_tree(cls, tau: float) -> ArchimedeanGenerator:
        """Return a starting generator for a node of a tree, whose pairs have about this tau.

        Tau is kept away from the ends of its range, where an optimiser could not start.
        """
        most = bounds(cls._example(2)._taus())[1]
        return cls.from_tau(min(max(tau, 0.01), 0.99 * most)).generator

    def _fit_hints(self) -> FitHints:
        lower = self._below_a_pair if self.dim == 2 and self._below_a_pair else self._advice.lower
        return super()._fit_hints()._replace(advice={"theta": Advice(lower, self._advice.upper)})
