"""A maximum at which a row sits on the edge of a support that moves with the parameters."""

import numpy as np

from igjax.inference.likelihood import FIRST, Objective
from igjax.inference.optimise._climb import Climb
from igjax.inference.optimise._optimiser import MOST_STEPS

# A row this close to the edge has stopped the optimiser.
_TOUCHING = np.log(1e-4)
_BARRIERS = 10.0 ** -np.arange(1, 7)


def touches_edge(objective: Objective, x: np.ndarray) -> bool:
    return bool(objective.least_edge_distance(x) < _TOUCHING)


def is_cornered(objective: Objective, x: np.ndarray, gradient: np.ndarray) -> bool:
    """Whether there is one parameter, and leaving the edge would lower the likelihood."""
    downhill = x - 1e-3 * np.sign(gradient)
    return len(x) == 1 and bool(
        objective.least_edge_distance(downhill) > objective.least_edge_distance(x)
    )


def along_edge(objective: Objective, start: np.ndarray, max_steps: int) -> tuple[np.ndarray, int]:
    """Find the maximum by a barrier method, and return it with the number of steps.

    A climb stops at the first edge that it meets. So this maximises the mean over the rows of
    log density + μ log(distance to the edge), which bends the path along the edge. The weight μ
    falls from 0.1 to 1e-6, and each run starts where the last ended (Nocedal and Wright, Numerical
    Optimization).
    """
    x, steps = start, 0
    for barrier in _BARRIERS:
        climb = Climb(
            objective.replace(barrier=np.asarray(barrier)).evaluate, objective.space, x[None]
        )
        most = np.array([min(max_steps - steps, MOST_STEPS)])
        climb.run(FIRST, lambda _: np.array(objective.resolution), most)
        x, steps = climb.x[0], steps + climb.steps[0]
    return x, steps
