"""The true support of a scalar NumPyro distribution.

The `support` of a transformed law is only the range of its last transform, and that of a mixture
is its first component's.
"""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.nn import log_softmax, logsumexp
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.transforms import ComposeTransform, Transform

from igjax._jax import Numeric
from igjax._numerics import HUGE

Ends = tuple[Numeric, Numeric]
"""The least and the greatest value of a support."""


def inherits(law: Distribution, kind: type, *names: str) -> bool:
    """Whether `law` is of that kind, and overrides none of the named members."""
    return isinstance(law, kind) and all(getattr(type(law), n) is getattr(kind, n) for n in names)


def support_ends(law: Distribution) -> Ends:
    """The least and the greatest value, which may be infinite."""
    if hasattr(law, "_ends"):  # one of igjax's own margins
        return law._ends()
    if isinstance(law, dist.ExpandedDistribution):
        return support_ends(law.base_dist)
    if isinstance(law, dist.HurdleProbs | dist.ZeroInflatedProbs):
        return 0.0, support_ends(law.base_dist)[1]
    if inherits(law, dist.MixtureSameFamily, "support"):
        low, high = map(jnp.atleast_1d, support_ends(law.component_distribution))
        return low.min(-1), high.max(-1)
    if inherits(law, dist.MixtureGeneral, "support"):
        lows, highs = zip(*map(support_ends, law.component_distributions), strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
    if inherits(law, dist.TransformedDistribution, "support"):
        return functools.reduce(image, law.transforms, support_ends(law.base_dist))
    return _ends_of(law.support)


def image(ends: Ends, transform: Transform) -> Ends:
    """Map the ends of an interval through a transform."""
    if isinstance(transform, ComposeTransform):
        return functools.reduce(image, transform.parts, ends)
    try:
        rising = transform.sign > 0
    except NotImplementedError:  # it need not be monotone
        return _ends_of(transform.codomain)

    def move(end: Numeric) -> Array:
        # The slope at an infinite end, or at a pole, would put NaN in the other end's gradient.
        plain = lax.stop_gradient(transform(jnp.asarray(end, jnp.result_type(float, end))))
        finite = jnp.isfinite(end) & jnp.isfinite(plain)
        return jnp.where(finite, transform(jnp.where(finite, end, 0.5)), plain)

    first, last = map(move, ends)
    return jnp.where(rising, first, last), jnp.where(rising, last, first)


def masked_log_prob(law: Distribution, x: Array) -> Array:
    """Compute `law.log_prob`, counting each component of a mixture only on its own support."""
    if not inherits(law, dist.MixtureGeneral, "log_prob"):
        return law.log_prob(x)
    logs = []
    for part in law.component_distributions:
        low, high = support_ends(part)
        inside = (x >= low) & (x <= high)
        harmless = lax.stop_gradient(point_between((low, high), jnp.zeros_like(x)))
        logs.append(jnp.where(inside, masked_log_prob(part, jnp.where(inside, x, harmless)), -HUGE))
    return logsumexp(jnp.stack(logs, -1) + log_softmax(law.mixing_distribution.logits), -1)


def point_between(ends: Ends, z: Array) -> Array:
    """An increasing map from the real line onto the support."""
    has_low, has_high = (jnp.isfinite(end) for end in ends)
    low, high = jnp.where(has_low, ends[0], 0), jnp.where(has_high, ends[1], 0)
    inner = low + (high - low) * jnp.exp(-jnp.logaddexp(0, -z))
    one_sided = jnp.where(has_low, low + jnp.exp(z), high - jnp.exp(-z))
    point = jnp.where(has_low | has_high, one_sided, jnp.sinh(z))
    return jnp.where(has_low & has_high, inner, point).astype(z.dtype)


def position_between(ends: Ends, x: Array) -> Array:
    """The inverse of `point_between`."""
    has_low, has_high = (jnp.isfinite(end) for end in ends)
    z = jnp.where(has_low, jnp.log(x - ends[0]), 0) - jnp.where(has_high, jnp.log(ends[1] - x), 0)
    return jnp.where(has_low | has_high, z, jnp.arcsinh(x)).astype(x.dtype)


def as_constraint(ends: Ends, bounded: tuple[bool, bool]) -> constraints.Constraint:
    if all(bounded):
        return constraints.interval(*ends)
    if bounded[0]:
        return constraints.greater_than(ends[0])
    return constraints.less_than(ends[1]) if bounded[1] else constraints.real


def _ends_of(support: constraints.Constraint) -> Ends:
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
