"""The Archimedean construction, for a generator ψ that is d-monotone.

With xⱼ = ψ⁻¹(uⱼ), the copula and its density are

    C(u) = ψ(Σ xⱼ),   c(u) = |ψ⁽ᵈ⁾(Σ xⱼ)| / ∏ |ψ′(xⱼ)|.

Given k columns whose x sum to s, the next column has the cdf ψ⁽ᵏ⁾(s + x) / ψ⁽ᵏ⁾(s). The generator
ψ(x) = e⁻ˣ gives independence.

The vector X = ψ⁻¹(U) is a radius R times a point that is uniform on the unit simplex. If ψ is the
Laplace transform of a frailty W, then Xⱼ = Eⱼ / W for standard exponentials Eⱼ. A generator chooses
whether to draw by the radius, by the frailty or by inverting the conditional cdfs.

McNeil and Nešlehová (2009), Annals of Statistics 37, 3059–3097. The frailty construction is from
Marshall and Olkin (1988), Journal of the American Statistical Association 83, 834–841.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from igjax._jax import common_dtype, elementwise, loops, to_rank, total
from igjax._numerics import (
    HUGE,
    Tails,
    decrease,
    expm1,
    keep_faces,
    log,
    log_exponential,
    log_sum,
    logaddexp,
    logit_of_hazard,
    lowest_column,
    softplus,
    sum_columns,
)
from igjax._programs import stacked
from igjax.copulas import Copula, TwoTailedCopula, by_differences
from igjax.copulas.archimedean import _measures as measures, _radius as radius
from igjax.copulas.archimedean._generator import ArchimedeanGenerator, Order
from igjax.copulas.archimedean._monotone import check_generator, monotone_fault
from igjax.copulas.derived import EVERYTHING
from igjax.core import (
    Columns,
    Corner,
    FitHints,
    Parameter,
    bounds,
    register,
)


@register()
class Archimedean(TwoTailedCopula):
    """The exchangeable copula ψ(ψ⁻¹(u₁) + … + ψ⁻¹(u_d)).

    Args:
        generator: ψ: one of `igjax.generators` or `igjax.frailties`, or your own subclass of
            `generators.ArchimedeanGenerator`.
        dim: The number of columns: up to 1,000, or 100 with your own generator.
    """

    pytree_data_fields = ("generator",)
    pytree_aux_fields = ("dim",)
    exchangeable = True

    def __init__(self, generator: ArchimedeanGenerator, dim: int = 2) -> None:
        self.generator, self.dim = generator, check_generator(type(self).__name__, generator, dim)

    @property
    def offers(self) -> frozenset[str]:
        return EVERYTHING if self.generator._has_density(self.dim) else EVERYTHING - {"log_prob"}

    # In what follows, an array of log x or of probabilities has its columns on the first axis.

    def _for(self, points: Array) -> ArchimedeanGenerator:
        """Return the generator, with its parameters given as many axes as `points`."""
        return to_rank(self.generator, points.ndim)

    def _alone(self) -> tuple[ArchimedeanGenerator, Array]:
        """Return the generator, and zeros that carry the batch shape and dtype."""
        like = jnp.zeros(self.batch_shape, common_dtype(self))
        return self._for(like), like

    def _log_x(self, u: Tails) -> Array:
        return self._for(u.lower)._log_inverse(u.columns_first())

    def _u(self, log_x: Array) -> Tails:
        return Tails.from_log(self._for(log_x)._log_psi(log_x)).columns_last()

    def _log_prob(self, u: Tails) -> Array:
        self.generator._check_density(self.dim)
        shortcut = self._for(u.lower[..., 0])._log_density(u)
        return self._general_log_prob(u) if shortcut is None else shortcut

    def _general_log_prob(self, u: Tails) -> Array:
        """Evaluate the density from ψ⁽ᵈ⁾. Each x is divided by the largest, to avoid overflow."""

        def terms(
            column: Tails, generator: ArchimedeanGenerator, log_top: Array
        ) -> tuple[Array, Array]:
            inside = column.off_faces()
            log_x = generator._log_inverse(inside)
            slope = generator._log_slope(inside, log_x)
            return jnp.exp(log_x - log_top), jnp.where(generator._vanishes(column), jnp.inf, slope)

        generator = self._for(u.lower[..., 0])
        log_top = lax.stop_gradient(generator)._log_inverse(lowest_column(u).off_faces())
        scaled, slopes = sum_columns(terms, u, generator, log_top)
        log_s = log_top + log(scaled)
        value = generator._log_derivative_of_order(self.dim, log_s)
        return jnp.where(value == -jnp.inf, value, value - slopes)

    def _cell_route(self) -> Literal["partial"]:
        return "partial"

    def _log_partial(self, u: Tails, exact: Array) -> Array:
        """Return the log of the mixed partial derivative of C in the `exact` columns."""
        self.generator._check_density(self.dim)
        u, exact = u.columns_first(), jnp.moveaxis(exact, -1, 0)
        log_x, slopes = inverse_and_slope(self._for(u.lower), u)
        present = exact | (u.upper > 0)
        log_s = jnp.where(present.any(0), log_sum(jnp.where(present, log_x, -HUGE)), 0)
        count = exact.sum(0).astype(log_s.dtype)
        value = _derivative_up_to(self.dim)(self._for(log_s), log_s, count)
        value = jnp.where(value == -jnp.inf, value, value - total(jnp.where(exact, slopes, 0)))
        return jnp.where(present.any(0), value, 0)

    def _log_edge_distance(self, u: Tails) -> Array | None:
        log_s = log_sum(self._log_x(u))
        return self._for(log_s)._log_edge_distance(log_s)

    def _orthant(self, u: Tails, above: Corner, given: Columns = ()) -> Array:
        log_x = self._log_x(u)
        generator = self._for(log_x[0])
        order = generator._order(len(given), log_x[0]) if given else None

        def hazard(logs: Array) -> Array:
            log_total = log_sum(logs)
            if order is None:
                return -generator._log_psi(log_total)
            return generator._hazard(order, log_sum(_pick(log_x, list(given))), log_total)

        free = sorted(set(range(self.dim)) - set(given))
        below, beyond = ([j for j in free if above[j] == side] for side in (False, True))
        base = log_sum(_pick(log_x, below))[None] if below else log_x[:0]
        if len(beyond) != 1 or not below:
            return by_differences(hazard, base, _pick(log_x, beyond))
        # The two terms cancel if the column above is rare, and their ratio does not.
        log_s, last = base[0], log_x[beyond[0]]
        first = hazard(base)
        rise = decrease(
            lambda t: -jnp.minimum(hazard(t[None]), HUGE),
            log_s,
            softplus(last - log_s),
            logaddexp(log_s, last),
        )
        return jnp.exp(-first) * -expm1(-jnp.maximum(rise, 0))

    def _walk(
        self,
        step: Callable[[ArchimedeanGenerator, Order, Array, Array], tuple[Array, Array]],
        given: Tails,
        values: Array,
    ) -> Array:
        """Apply `step` to the columns of `values` in turn, each conditioned on all before it.

        `step(generator, order, log s, value)` returns the column's log x and its result. The order
        is the number of earlier columns, including the `given` ones, and s is the sum of their x.
        """
        log_s, count = log_sum(self._log_x(given)), given.lower.shape[-1]
        generator = self._for(log_s)

        def advance(log_s: Array, column: tuple[Order, Array]) -> tuple[Array, Array]:
            log_x, result = step(generator, column[0], log_s, column[1])
            return logaddexp(log_s, log_x), result

        if len(values) == 1:
            return step(generator, generator._order(count, log_s), log_s, values[0])[1][None]
        orders = generator._orders(count, count + len(values) - 1, log_s)
        return loops.scan(advance, log_s, (orders, values))[1]

    def _rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        def step(
            generator: ArchimedeanGenerator, order: Order, log_s: Array, log_x: Array
        ) -> tuple[Array, Array]:
            return log_x, generator._hazard(order, log_s, log_x)

        target = u.columns(rest)
        hazards = self._walk(step, u.columns(given), self._log_x(target))
        return keep_faces(target, Tails.from_log(-hazards).columns_last())

    def _h_functions(self, u: Tails, z: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        # Both directions share their x, and one copy of the code.
        generator, log_x = self._for(u.lower), self._log_x(u)
        hazards = generator._hazard(generator._order(1, log_x), log_x[::-1], log_x)
        return self._log_prob(u), *jnp.unstack(logit_of_hazard(hazards))  # type: ignore[return-value]

    def _inverse_rosenblatt(self, u: Tails, given: Columns, rest: Columns) -> Tails:
        def step(
            generator: ArchimedeanGenerator, order: Order, log_s: Array, goal: Array
        ) -> tuple[Array, Array]:
            return (generator._log_step(order, log_s, goal),) * 2

        w = u.columns(rest)
        goals = w.columns_first().off_faces().log_hazard()
        return keep_faces(w, self._u(self._walk(step, u.columns(given), goals)))

    def _sample(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Tails:
        sampler = self.generator._sampler(self.dim)
        if sampler == "steps":
            return super()._sample(key, shape, dtype)
        first, second = jax.random.split(key)
        log_e = log_exponential(first, stacked(self.dim, shape), dtype)
        log_total = log_sum(log_e)
        generator = self._for(log_total)
        if sampler == "radius":
            log_r = generator._log_radius(second, self.dim, shape, log_total)
        else:
            # A draw of a discrete frailty has no derivative in the parameters. The radius Σ Eⱼ / W
            # is continuous, so the derivative is attached to that instead.
            log_w = lax.stop_gradient(generator)._log_frailty(second, shape)
            log_r = radius.as_draw(generator, self.dim, log_total - log_w)
        return self._u(log_e + (log_r - log_total)[None])

    def _kendall(self, w: Tails) -> Tails:
        """Evaluate P(C(U) ≤ w) as P(R ≥ ψ⁻¹(w)), since C(U) = ψ(R)."""
        generator = self._for(w.lower)
        log_p = generator._log_radial_survival(self.dim, generator._log_inverse(w))
        found = Tails.from_log(jnp.where(log_p > 0, 0, log_p))
        # That sum is close to 1 for a high level, and a pair's integral keeps the other tail.
        has_integral = self.dim == 2 and "log_prob" in self.offers
        return found._replace(upper=super()._kendall(w).upper) if has_integral else found

    def _kendall_tau(self) -> Array:
        return measures.kendall_tau(*self._alone(), self.dim)

    def _spearman_rho(self) -> Array:
        return measures.spearman_rho(*self._alone())

    def _corner(self, above: Corner) -> Array:
        generator, like = self._alone()
        lower, upper, opposite = generator._tail_dependence(like)
        return upper if all(above) else opposite if any(above) else lower

    def _marginal(self, columns: Columns) -> Copula:
        other = copy.copy(self)
        other.dim = len(columns)
        return other

    def _parameters(self) -> dict[str, Parameter]:
        return self.generator._parameters_in(self.dim)

    def _replace(self, values: dict[str, Any]) -> Self:
        other = copy.copy(self)
        other.generator = self.generator._replace(values)
        return other

    def _arguments(self) -> dict[str, Any]:
        return {"generator": self.generator, "dim": self.dim}

    def _fit_hints(self) -> FitHints:
        generator, thetas = self.generator, self.generator._starts
        if thetas:
            lower, upper = bounds(self._parameters()["theta"].constraint)
            thetas = tuple(theta for theta in thetas if lower < theta < upper)
        hints = FitHints(
            starts=[[{"theta": theta} for theta in thetas]] if thetas else (),
            held=generator._held,
            priors=lambda _: generator._priors(self._parameters()),
            fault=(lambda: monotone_fault(generator, self.dim)) if generator._is_derived() else str,
        )
        if type(generator)._edge_power is ArchimedeanGenerator._edge_power:
            return hints
        return hints._replace(
            edge_power=lambda: generator._edge_power(self.dim),
            thin_corners=lambda: [(False,) * self.dim] * (generator._edge_power(self.dim) < np.inf),
        )


@elementwise
def inverse_and_slope(generator: ArchimedeanGenerator, u: Tails) -> tuple[Array, Array]:
    """Return log x and log |ψ′(x)| at x = ψ⁻¹(u). The second is ∞ where the density is 0."""
    log_x = generator._log_inverse(u.off_faces())
    slope = generator._log_slope(u.off_faces(), log_x)
    return log_x, jnp.where(generator._vanishes(u), jnp.inf, slope)


@functools.cache
def _derivative_up_to(top: int) -> Callable[..., Array]:
    """Build a function for log |ψ⁽ᵏ⁾(s)| in which each row has its own order k ≤ `top`."""

    def derivative(generator: ArchimedeanGenerator, log_s: Array, order: Array) -> Array:
        lower = generator._log_derivatives(top - 1, log_s)
        chosen = jnp.take_along_axis(lower, order[None].astype(int), 0, mode="clip")[0]
        return jnp.where(order == top, generator._log_derivative_of_order(top, log_s), chosen)

    return elementwise(derivative)


def _pick(values: Array, columns: list[int]) -> Array:
    return values if columns == list(range(len(values))) else values[np.array(columns, int)]
