"""The base class of generators for Archimedean copulas.

Only ψ is required. By default its derivatives come from Taylor-mode differentiation, and its
inverse and the conditional quantiles from root finding. A family overrides these with closed forms.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Cauchy, constraints
from scipy.special import gammaln

from igjax._jax import common_shape, elementwise, is_traced, leading, loops, promote, tuning
from igjax._numerics import (
    HUGE,
    Tails,
    as_root,
    decrease,
    derivatives,
    log,
    log_of_positive,
    log_sum,
    open_uniform,
    softplus,
    solve,
)
from igjax._programs import RowProgram
from igjax.core import (
    Generator,
    Parameter,
    Prior,
    all_in_range,
    as_numbers,
    bounds,
    checked,
    uniform_in_tau,
)


class Order(eqx.Module):
    """The order k of a derivative of ψ, with the coefficients that do not depend on x.

    Consecutive orders are stacked along a first axis, so that a loop over them is compiled once.
    """

    k: Array
    coefficients: Any
    top: int = eqx.field(static=True)
    """The highest order in the stack."""


class ArchimedeanGenerator(Generator):
    """The generator ψ of an `Archimedean` copula: a function that falls from ψ(0) = 1 to 0.

    For your own, subclass this, declare the parameters as fields, and define `psi` as an
    elementwise JAX function. Everything else is derived.

        class BB1(igjax.generators.ArchimedeanGenerator):
            theta: float
            delta: float
            ranges = {"theta": constraints.positive, "delta": constraints.greater_than_eq(1.0)}

            def psi(self, x):
                return (1 + x ** (1 / self.delta)) ** (-1 / self.theta)
    """

    _largest_dim: ClassVar[int] = 100

    def psi(self, x: ArrayLike) -> Array:
        """ψ(x), for x ≥ 0."""
        return jnp.exp(self.log_derivative(x, 0))

    def inverse(self, u: ArrayLike) -> Array:
        """The smallest x at which ψ(x) = u."""
        self._refresh()
        return _inverse(self, checked("inverse", "u", u, constraints.unit_interval))

    def derivative(self, x: ArrayLike, k: int = 1) -> Array:
        """The k-th derivative of ψ."""
        return (-1) ** self._checked_order(k) * jnp.exp(self.log_derivative(x, k))

    def log_derivative(self, x: ArrayLike, k: int = 1) -> Array:
        """log((−1)ᵏ ψ⁽ᵏ⁾(x)), which neither overflows nor cancels."""
        k = self._checked_order(k)
        self._refresh()
        for name, (value, constraint) in self._parameters_in(max(k, 2)).items():
            checked(type(self).__name__, name, value, constraint, f" for order {k}")
        return _log_derivative(self, _checked_argument(x), k=k)

    def __check_init__(self) -> None:
        if self._is_derived() and type(self).psi is ArchimedeanGenerator.psi:
            raise TypeError(f"{type(self).__name__} does not define psi(self, x). Define it.")

    def _is_derived(self) -> bool:
        """Return whether the derivatives of ψ come from automatic differentiation."""
        return type(self)._log_derivative is ArchimedeanGenerator._log_derivative

    def _checked_order(self, k: object) -> int:
        if (
            isinstance(k, bool)
            or not isinstance(k, int | np.integer)
            or not (0 <= k <= self._largest_dim)
        ):
            raise ValueError(
                f"k = {k!r} is out of range. Use an integer from 0 to {self._largest_dim}."
            )
        return operator.index(k)

    @classmethod
    def _ranges_in(cls, dim: int) -> dict[str, constraints.Constraint]:
        """Return the narrower parameter ranges, if any, in which ψ is `dim`-monotone."""
        return {}

    def _parameters_in(self, dim: int) -> dict[str, Parameter]:
        narrower = self._ranges_in(dim)
        return {n: Parameter(v, narrower.get(n, c)) for n, (v, c) in self._parameters().items()}

    # The copulas call the methods below, after giving the parameters the dtype and rank of the
    # other arguments. Points are passed as log x, because x is often outside the range of a float.

    def _log_unit(self) -> Array | float:
        """Return log c, where the private methods take cx in place of the public x.

        Rescaling the argument of ψ does not change the copula, so a family can choose c freely.
        """
        return 0.0

    def _orders(self, first: int, last: int, like: Array) -> Order:
        """Stack the orders from `first` ≥ 1 to `last`. `like` gives the dtype and rank."""
        return Order(jnp.arange(first, last + 1, dtype=like.dtype), None, last)

    def _order(self, k: int, like: Array) -> Order:
        return jax.tree.map(lambda leaf: leaf[0], self._orders(k, k, like))

    def _log_psi(self, log_x: Array) -> Array:
        """Return log ψ(x). An override should keep its relative accuracy where ψ is near 1."""
        return _by_taylor(self, log_x, 0)[0]

    def _log_derivative(self, order: Order, log_x: Array) -> Array:
        """Return log |ψ⁽ᵏ⁾(x)|, or NaN where the derivative has the wrong sign."""
        return _by_taylor(self, log_x, order.top)[order.k.astype(jnp.int32)]

    def _log_derivative_of_order(self, k: int, log_x: Array) -> Array:
        """Return log |ψ⁽ᵏ⁾(x)| for a fixed k.

        It is differentiated elementwise, so a gradient does not store a value for each coefficient.
        """
        return elementwise(lambda g, t: g._log_derivative(g._order(k, t), t))(self, log_x)

    def _log_derivatives(self, top: int, log_x: Array) -> Array:
        """Return log |ψ⁽ᵏ⁾(x)| for k from 0 to `top` ≥ 1, along a new first axis."""
        if self._is_derived():
            return _by_taylor(self, log_x, top)
        rest = lax.map(
            lambda order: self._log_derivative(order, log_x), self._orders(1, top, log_x)
        )
        return jnp.concatenate([self._log_psi(log_x)[None], rest])

    def _log_inverse(self, u: Tails) -> Array:
        """Return log ψ⁻¹(u), by solving log(−log ψ(x)) = log(−log u) for log x."""

        def excess(log_x: Array, generator: ArchimedeanGenerator, target: Array) -> Array:
            return log_of_positive(-generator._log_psi(log_x)) - target

        target = u.off_faces().log_hazard()
        return solve(excess, jnp.zeros(common_shape((self, u)), target.dtype), (self, target))

    def _log_slope(self, u: Tails, log_x: Array) -> Array:
        """Return log |ψ′(x)| at x = ψ⁻¹(u). A closed form may use either argument."""
        return self._log_derivative_of_order(1, log_x)

    def _hazard(self, order: Order, log_s: Array, log_x: Array) -> Array:
        """Return log(ψ⁽ᵏ⁾(s) / ψ⁽ᵏ⁾(s + x)).

        This is minus the log cdf of one column, given k others whose x sum to s.
        """
        hazard = decrease(lambda t: self._log_derivative(order, t), log_s, softplus(log_x - log_s))
        # Rounding can make it negative, and past the end of the support it is ∞ − ∞.
        return jnp.where(hazard >= 0, hazard, 0)

    def _log_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        """Return the log x at which log `_hazard` is `log_hazard`: a conditional quantile."""

        def excess(
            log_x: Array, generator: ArchimedeanGenerator, order: Order, log_s: Array, goal: Array
        ) -> Array:
            return log_of_positive(generator._hazard(order, log_s, log_x)) - goal

        def search(generator: ArchimedeanGenerator, *args: Any) -> Array:
            return solve(excess, generator._rough_step(*args), (generator, *args))

        args = self, order, log_s, log_hazard
        still, is_large = lax.stop_gradient(args), log_hazard.size >= tuning.PAIR_STEPS_FROM
        found = still[0]._pair_step(*still[2:]) if order.top == 1 and is_large else None
        if found is None:
            return search(*args)
        root = loops.cond(jnp.isfinite(found).all(), lambda: found, lambda: search(*still))
        return as_root(excess, root, args)

    def _pair_step(self, log_s: Array, log_hazard: Array) -> Array | None:
        """Give `_log_step` at order 1 by a quick method, if there is one. It is NaN on failure."""
        return None

    def _rough_step(self, order: Order, log_s: Array, log_hazard: Array) -> Array:
        """Return a starting value for the root search in `_log_step`."""
        return log_s + log_hazard

    def _tail_dependence(self, like: Array) -> tuple[Array, Array, Array]:
        """Return a pair's tail dependence in the lower, the upper and the off-diagonal corners.

        With q(x) = ψ′(2x) / ψ′(x), the lower coefficient is 2 q(∞) and the upper is 2 − 2 q(0).
        """
        # The limits are read at log x = ±10⁴, where lower-order terms have vanished. A formula such
        # as 1 − exp(−x) underflows at the small end, and then the point `near` is used instead.
        near = 0.9 * np.log(jnp.finfo(like.dtype).tiny)
        log_x = leading([1e4, -1e4, near], like) + 0 * like[None]
        spread = jax.tree.map(lambda leaf: leaf[None], self)
        slopes = spread._log_derivative_of_order(1, jnp.concatenate([log_x, log_x + np.log(2)]))
        ratio = jnp.exp(slopes[3:] - slopes[:3])
        # A regularly varying ψ has q(∞) ≤ 1/2. A lighter tail saturates in floating point and gives
        # q = 1, which must be read as no tail dependence.
        lower = jnp.where(ratio[0] < 0.505, jnp.minimum(2 * ratio[0], 1), 0)
        upper = 2 - 2 * jnp.where(jnp.isfinite(slopes[1]), ratio[1], ratio[2])
        return lower, jnp.maximum(upper, 0), jnp.zeros_like(lower)

    def _has_density(self, dim: int) -> bool:
        return True

    def _check_density(self, dim: int) -> None:
        """Raise an error that explains why `_has_density` is false, if it is."""

    def _log_edge_distance(self, log_s: Array) -> Array | None:
        """Return the log distance from Σx = s to the support's edge, or None if it has none."""
        return None

    def _edge_power(self, dim: int | np.ndarray) -> float:
        """Return the power of that distance with which the density behaves near the edge."""
        return np.inf

    # The methods below are optional closed forms. Each is tested against the general route.

    def _log_density(self, u: Tails) -> Array | None:
        """Return the copula's log density, or None. The parameters have the rank of one column."""
        return None

    def _vanishes(self, u: Tails) -> Array:
        """Mark the values of u, at 0 or 1, that make the copula's density 0."""
        return jnp.zeros(u.lower.shape, bool)

    def _kendall_tau(self, dim: int) -> Array | None:
        return None

    def _sampler(self, dim: int) -> Literal["frailty", "steps", "radius"]:
        """Name the quickest way to draw: by `_log_frailty`, `_log_step` or `_log_radius`."""
        return "steps" if dim == 2 else "radius"

    def _log_radius(self, key: Array, dim: int, shape: tuple[int, ...], like: Array) -> Array:
        """Draw log R, where R = Σ ψ⁻¹(Uⱼ), by inverting its survival function."""

        def excess(log_r: Array, generator: ArchimedeanGenerator, goal: Array) -> Array:
            return goal - generator._log_radial_survival(dim, log_r)

        # R is at least ψ⁻¹ of its survival probability, and close to it under strong dependence.
        survival = open_uniform(key, shape, like.dtype)
        guess = lax.stop_gradient(self)._log_inverse(survival)
        return solve(excess, guess, (self, survival.logs()[0]))

    def _log_radial_survival(self, dim: int, log_r: Array) -> Array:
        """Return log P(R > r), where P(R > r) = Σ rᵏ |ψ⁽ᵏ⁾(r)| / k! over k < `dim`.

        This is the inversion formula of Williamson (1956), Duke Mathematical Journal 23, 189–207.
        """
        return log_taylor_sum(self._log_derivatives(dim - 1, log_r), log_r)

    def _log_frailty(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw the log of a variable whose Laplace transform is ψ."""
        raise NotImplementedError

    _tau_offset: ClassVar[float | None] = None
    """The c for which 1 − tau is about proportional to 1 / (θ + c), if there is one."""

    def _priors(self, parameters: dict[str, Parameter]) -> dict[str, Prior]:
        """Give the default priors, for parameters with these ranges."""
        if self._tau_offset is None:
            return {}
        if math.isfinite(lower := bounds(parameters["theta"].constraint)[0]):
            return {"theta": uniform_in_tau(lower + self._tau_offset)}
        law = Cauchy(0.0, self._tau_offset, validate_args=False)
        return {"theta": uniform_in_tau(1.0)._replace(law=law)}

    _starts: ClassVar[tuple[float, ...]] = ()
    """Values of `theta` from which a fit chooses its start."""

    # The rest is used by nested copulas, with the formulas in `ClassicalGenerator`.

    _frailty_range: ClassVar[constraints.Constraint | None] = None
    """The range of θ in which ψ has a frailty, if the family nests by closed forms."""
    _frailty_counts: ClassVar[bool] = False
    """Whether the frailty is a whole number."""

    def _least_child_theta(self, child: "ArchimedeanGenerator") -> float | None:
        """Give the θ from which a child of another family is known to nest under this one.

        At that θ, the link between the two must be h(t) = log(1 + ct) for some c.
        """
        return None


def log_taylor_sum(log_derivatives: Array, log_r: Array) -> Array:
    """Return log Σ rᵏ |ψ⁽ᵏ⁾(r)| / k!, from log |ψ⁽ᵏ⁾(r)| for k = 0, 1, … on the first axis."""
    k = np.arange(len(log_derivatives))
    terms = log_derivatives + leading(k, log_r) * log_r[None] - leading(gammaln(k + 1), log_r)
    return log_sum(jnp.where(terms < -HUGE, -HUGE, terms))


def _checked_argument(x: ArrayLike) -> ArrayLike:
    """Return x as numbers, and raise an error unless it is in [0, ∞]."""
    x = as_numbers(x, "x")
    if not is_traced(x):
        checked("The generator", "x", np.where(np.isposinf(x), 0, x), constraints.nonnegative)
    return x


def _by_taylor(generator: ArchimedeanGenerator, log_x: Array, top: int) -> Array:
    return _taylor_to(top)(generator, jnp.broadcast_to(log_x, common_shape((generator, log_x))))


@functools.cache
def _taylor_to(top: int) -> Callable[[ArchimedeanGenerator, Array], Array]:
    def logs(generator: ArchimedeanGenerator, log_x: Array) -> Array:
        sign, size = derivatives(generator.psi, log_x, top)
        sign *= leading((-1.0) ** np.arange(top + 1), log_x)
        return jnp.where(sign > 0, size, jnp.where(sign == 0, -jnp.inf, jnp.nan))

    return elementwise(logs)


@RowProgram
def _log_derivative(generator: ArchimedeanGenerator, x: Array, *, k: int) -> Array:
    generator, x = promote((generator, x))
    zero, infinite = x == 0, x == jnp.inf
    unit = generator._log_unit()
    log_x = jnp.where(zero, -HUGE, log(jnp.where(zero | infinite, 1, x))) + unit
    log_x = jnp.broadcast_to(log_x, common_shape((generator, x)))
    if k == 0:
        value = generator._log_psi(log_x)
    else:
        value = generator._log_derivative_of_order(k, log_x) + k * unit
    value = jnp.where(infinite, -jnp.inf, jnp.where(zero & (value > HUGE**0.5), jnp.inf, value))
    return jnp.where(all_in_range(generator._parameters_in(max(k, 2))), value, jnp.nan)


@RowProgram
def _inverse(generator: ArchimedeanGenerator, u: Array) -> Array:
    generator, u = promote((generator, u))
    log_x = generator._log_inverse(Tails.of(u))
    # Only a generator that reaches 0 has a finite inverse there.
    endless = (u == 0) & (generator._log_psi(log_x + 1) > -jnp.inf)
    x = jnp.where(u == 1, 0, jnp.where(endless, jnp.inf, jnp.exp(log_x - generator._log_unit())))
    return jnp.where(all_in_range(generator._parameters()) & (u >= 0) & (u <= 1), x, jnp.nan)
