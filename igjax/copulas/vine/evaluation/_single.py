"""One step of one pair, for a caller that needs no plan."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from igjax._jax import tuning
from igjax._sampling import module_of
from igjax.copulas import Copula
from igjax.copulas.vine.evaluation import _host as host
from igjax.copulas.vine.evaluation._steps import Oriented, apply
from igjax.copulas.vine.structure import ALWAYS, Action, Plan, Step


def take_step(action: Action, pair: Copula, first: Any, second: Any) -> list[Any]:
    """Give the step's log, and then its values. NumPy's arrays go through the stored programs."""
    step = Step(action, 0, (0, 1), (2, 3)[: action.writes], ALWAYS)
    if module_of(first, second) is np:
        values, usual = np.broadcast_arrays(first, second), tuning.BLOCK_ROWS[1]
        block = usual if values[0].size <= 3 * usual else tuning.VINE_BLOCK_ROWS
        log, found = host.follow(Plan((step,), step.writes, 2), (pair,), values, block)
        return [log, *found]
    own, both = Oriented.of(step, (pair,)), jnp.broadcast_arrays(first, second)
    reads = (sign * both[j] for j, sign in zip(own.reads, own.read_signs, strict=True))
    log, *found = apply(own.action, own.core, *reads)
    each = zip(own.writes, own.write_signs, found, strict=True)
    return [log, *(sign * value for _, sign, value in sorted(each, key=lambda item: item[0]))]
