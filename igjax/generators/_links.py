"""The edges of a hierarchical copula, each a Bernstein function h.

A child whose argument is t adds h(t) to its parent's, so given the parent's frailty V the child's
frailty has the Laplace transform exp(−V h(t)). Differentiating below a node leaves a polynomial in
its frailty, and a link turns that into one in V. A frailty that counts uses falling factorials,
since in powers its coefficients would need the derivatives of a logarithm, which cancel.
"""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from igjax.generators._amh import AMHForm
from igjax.generators._archimedean import ArchimedeanGenerator
from igjax.generators._clayton import ClaytonForm
from igjax.generators._frank import FrankForm
from igjax.generators._gumbel import GumbelForm
from igjax.generators._joe import Joe
from igjax.special._autodiff import elementwise
from igjax.special._elementary import expm1, log
from igjax.special._logspace import HUGE, LogTails, bounded_exp, log_failure
from igjax.special._wide_polynomials import Polynomial, stirling

Above = Literal["powers", "falling", "nothing"]
"""The basis of the parent's polynomial. Above the root is the constant frailty 1."""


def is_count(generator: ArchimedeanGenerator) -> bool:
    return isinstance(generator, AMHForm | FrankForm | Joe)


class Link(eqx.Module):
    """h = ψ_parent⁻¹ ∘ ψ_child, or −log ψ_child with no parent. Points are logs."""

    child: Any
    parent: Any
    above: Above = eqx.field(static=True)

    @property
    def falling(self) -> bool:
        """The basis of the child's polynomial."""
        return False

    def up(self, log_t: Array) -> tuple[Array, Array]:
        """h and its slope."""
        u = LogTails.of(self.child._log_psi(log_t))
        slope = self.child._log_slope(u, log_t)
        if self.parent is None:
            return u.log_hazard(), slope - u.log_p
        log_h = self.parent._log_inverse(u)
        return log_h, slope - self.parent._log_slope(u, log_h)

    def down(self, log_h: Array) -> Array:
        log_p = -bounded_exp(log_h) if self.parent is None else self.parent._log_psi(log_h)
        return self.child._log_inverse(LogTails.of(log_p))

    def carry(self, polynomial: Polynomial, log_t: Array) -> tuple[Array, Polynomial]:
        """h, and the parent's polynomial. Above the root, its coefficients are to be summed."""
        log_h, result = self._carry(polynomial, log_t)
        return (
            log_h,
            result.to_falling() if self.above == "falling" and not self.falling else result,
        )

    def _carry(self, polynomial: Polynomial, log_t: Array) -> tuple[Array, Polynomial]:
        raise NotImplementedError


class PowerLink(Link):
    """Within a classical family, where h′ is a power of a linear function of t, or of e⁻ᵗ.

    Its Bell polynomials are then B[k, j] = slopeʲ rateᵏ⁻ʲ T[k, j], with T from `stirling`.
    """

    @property
    def falling(self) -> bool:
        return is_count(self.child)

    def weights(self) -> tuple[Array, Array]:
        """Those of `stirling`."""
        theta = self.child.theta
        independent = 1 if isinstance(self.child, GumbelForm | Joe) else 0
        gap = theta - (independent if self.parent is None else self.parent.theta)
        return (gap, 2 * gap) if isinstance(self.child, AMHForm) else (theta, gap)

    def local(self, log_t: Array) -> tuple[Array, Array, Array]:
        """h, its slope, and the rate."""
        return *self.up(log_t), self._log_rate(log_t)

    def _log_rate(self, log_t: Array) -> Array:
        child, t = self.child, bounded_exp(log_t)
        match child:
            case ClaytonForm():
                return -child._log_base(log_t)
            case GumbelForm():
                return -log_t - log(child.theta)
            case Joe():
                return -t - log_failure(log_t) - log(child.theta)
            case FrankForm():
                return child._log_amplitude() - t - child._log_gap(log_t)
        return -t - log(child._complement() - self.weights()[0] * expm1(-t))

    def _carry(self, polynomial: Polynomial, log_t: Array) -> tuple[Array, Polynomial]:
        log_h, log_slope, log_rate = _local(self, log_t)
        # The falling factorials of 1 end with the first.
        last = 1 if self.falling and self.above == "nothing" else polynomial.high
        matrix = stirling(*self.weights(), polynomial.low, polynomial.high, last)
        return log_h, polynomial.stretch(log_rate).through(matrix).stretch(log_slope - log_rate)


class GammaLink(PowerLink):
    """From Clayton(1) up to AMH(θ), where h = log(1 + (1 − θ) t)."""

    def weights(self) -> tuple[Array, Array]:
        return (jnp.ones_like(self.parent.theta),) * 2

    def _log_rate(self, log_t: Array) -> Array:
        return self.up(log_t)[1]


class RootLink(Link):
    """From any generator up to nothing, by its own derivatives."""

    def _carry(self, polynomial: Polynomial, log_t: Array) -> tuple[Array, Polynomial]:
        def relative(generator: ArchimedeanGenerator, log_t: Array) -> Array:
            logs = generator._log_derivatives(polynomial.high, log_t)
            return jnp.maximum(logs[polynomial.low :] - logs[:1], -HUGE)

        terms = polynomial.coefficients.times_exp(elementwise(relative)(self.child, log_t))
        return log_height(self, log_t), Polynomial(terms, 0)


log_height = elementwise(lambda link, log_t: link.up(log_t)[0])
_local: Any = elementwise(lambda link, log_t: link.local(log_t))
