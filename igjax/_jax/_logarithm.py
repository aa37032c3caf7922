"""A float64 logarithm written in plain arithmetic.

On a CPU, XLA's logarithm calls a scalar library function, which stops the loop around it from being
vectorised. This one is as accurate and does vectorise. It takes longer to compile, so it is used
only there, and only on arrays of at least `_tuning.OWN_LOG_FROM` elements.
"""

import functools
import math
import sys

import jax.numpy as jnp
from jax import Array, lax

from igjax._jax import _tuning as tuning
from igjax._jax._settings import for_a_chain, for_one_answer, platform

# For each pair of nodes t and 1 − t of Gauss's 8-point rule on [0, 1]: t (1 − t), and the weight.
_RULE = (
    (0.019460847876985293, 0.05061426814518809),
    (0.09133063094134085, 0.1111905172266872),
    (0.1809539215318839, 0.1568533229389437),
    (0.24158793298312328, 0.1813418916891809),
)


def repays_own_log(x: Array) -> bool:
    """Whether `x` is large enough for `vectorised_log` to repay its compile time."""
    least = tuning.OWN_LOG_IN_PROGRAMS_FROM if for_one_answer.value else 0
    least = max(tuning.OWN_LOG_FROM.here, least)
    if for_a_chain.value and platform() == "cpu":
        least = tuning.CHAIN_BLOCK_ROWS.cpu
    return x.dtype == jnp.float64 and x.size >= least


def vectorised_log(x: Array, less_one: Array | None = None, per_step: bool = False) -> Array:
    """Compute log x, or log(x) / (x − 1) if `per_step` is set.

    Pass `less_one` if x − 1 is known more accurately than the subtraction would give it.
    """

    def bits(value: Array | float) -> Array:
        return lax.bitcast_convert_type(jnp.asarray(value, x.dtype), jnp.int64)

    # x = 2ᵏ (1 + f), with 1 + f between 1/√2 and √2. The last half binade keeps a larger f.
    power = (bits(jnp.minimum(x, 2.0**1023)) - bits(math.sqrt(0.5))) & -(2**52)
    f = x * lax.bitcast_convert_type(bits(2.0) - power, x.dtype) * 0.5 - 1
    k, near = (power >> 52).astype(jnp.int32).astype(x.dtype), power == 0
    f = f if less_one is None else jnp.where(near, less_one, f)

    # log(1 + f) = f − f² ∫ t dt / (1 + ft), by Gauss's rule. Each pair of nodes t and 1 − t adds
    # w (1 + 2sf) / (1 + f + sf²) with s = t (1 − t), and the four fractions are joined into one.
    fractions = [(w + 2 * s * w * f, (1 + f) + s * (f * f)) for s, w in _RULE]
    above, below = functools.reduce(
        lambda a, b: (a[0] * b[1] + b[0] * a[1], a[1] * b[1]), fractions
    )
    whole = (k * math.log(2) + f) * below - f * f * above
    if per_step and less_one is not None:
        whole = jnp.where(near, below - f * above, whole)
        below *= jnp.where(near, 1, less_one)

    # The division comes last, since XLA would copy anything cheaper into every use of the result.
    ordinary = (x >= sys.float_info.min) & (x < jnp.inf)
    special = jnp.where(x > 1, x, jnp.where(abs(x) < sys.float_info.min, -jnp.inf, jnp.nan))
    whole = jnp.where(ordinary, whole, -special if per_step else special)
    return whole / jnp.where(ordinary, below, 1)
