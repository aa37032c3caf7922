"""The climbers of some problems, with the optimiser that suits their objective."""

import numpy as np
from tqdm import tqdm

from igjax.inference.likelihood import Evaluation, InClosedForm, Objective, Specification
from igjax.inference.optimise._climb import Climb
from igjax.inference.optimise._optax import WithOptax
from igjax.inference.optimise._optimiser import MOST_STEPS, SOUGHT, Optimiser
from igjax.inference.optimise._scoring import Scoring

# A climber is left behind when its next step would close only this share of its gap to the best.
_HOPELESS = 1e-3
# It is also left behind once it is this near, in x, to a better one of the same problem.
_BESIDE = 0.05
# A curvature that was built from steps alone gives no good last step, so such a climb goes further.
_UNSURE = 100


class Batch:
    """The problems of a specification, with the steps that each has spent of its budget."""

    def __init__(self, spec: Specification, objective: Objective, bar: tqdm | None = None) -> None:
        self.spec, self.objective, self.bar = spec, objective, bar
        self.rows = np.atleast_1d(spec.data.weighted_rows)
        self.steps = np.zeros(spec.data.count, int)

    def show(self, value: float) -> None:
        if self.bar is not None and not self.bar.disable:
            self.bar.set_postfix_str(f"mean log-likelihood {value:.6f}", refresh=False)
            self.bar.update()


class Ascent:
    """Some problems, each with a climber for each of its starts, on the middle axis of `starts`."""

    def __init__(
        self,
        batch: Batch,
        which: np.ndarray,
        starts: np.ndarray,
        information: np.ndarray | None = None,
        free: np.ndarray | bool = True,
    ) -> None:
        """With `information` the starts are near maxima, and only `free` coordinates move."""
        self.batch, self.starts = batch, starts
        objective, (count, each, size) = batch.objective, starts.shape
        x, self.owners = starts.reshape(count * each, size), which.repeat(each)
        self.climbers = np.arange(len(x)).reshape(count, each)

        def evaluate(climbers: np.ndarray, x: np.ndarray) -> Evaluation:
            return objective.evaluate(self.owners[climbers], x)

        self.optimiser: Optimiser
        if batch.spec.optimizer is not None:
            self.optimiser = WithOptax(batch.spec.optimizer, objective, x)
        elif information is not None:
            # A coordinate that was put on an end of its range stays there.
            free = free & np.isfinite(x)
            self.optimiser = Climb(evaluate, objective.space, x, information, free=free)
        elif isinstance(objective, InClosedForm):
            self.optimiser = Scoring(objective, x)
        elif objective.has_information:
            # Where the likelihood is all but flat, the last step tells its curvature better.
            self.optimiser = Climb(evaluate, objective.space, x, secants=1)
        elif objective.has_outer or all(slot.bounded for _, slot in objective.space.coordinates):
            self.optimiser = Climb(evaluate, objective.space, x)
        else:
            # A coefficient may be in any units. At a start, the curvature may only shorten the
            # steps, since a long one could land on a plateau.
            curvatures = objective.curvatures(self.owners, x).information
            self.optimiser = Climb(evaluate, objective.space, x, curvatures, least=1.0)

    def run(
        self,
        climbers: np.ndarray,
        sought: float = SOUGHT,
        most: int | None = None,
        aims: np.ndarray | None = None,
        hopeless: float = _HOPELESS,
    ) -> None:
        """Set some climbers going, with a row for each problem. Those in a row compete.

        `aims` has a mean log-likelihood for each problem, below which a result is of no use.
        """
        batch, optimiser, each = self.batch, self.optimiser, self.climbers.shape[1]
        if sought == SOUGHT and not batch.objective.has_outer and isinstance(optimiser, Climb):
            sought /= _UNSURE
        enough = np.maximum(sought / batch.rows[self.owners], batch.objective.resolution)

        def watch(going: np.ndarray) -> np.ndarray:
            batch.show(optimiser.value[going[0]])
            if climbers.shape[1] == 1 and aims is None:
                return enough[going]
            own, value = self.climbers[going // each], optimiser.value[going]
            leaders = own[np.arange(len(own)), optimiser.value[own].argmax(1)]
            goal = optimiser.value[leaders]
            goal = goal if aims is None else np.maximum(goal, aims[self.owners[going]])
            gaps = abs(optimiser.x[going] - optimiser.x[leaders]).max(1)
            is_beside = (gaps < _BESIDE) & (going != leaders)
            useful = np.fmax(enough[going], 2 * hopeless * (goal - value))
            return np.where(is_beside, np.inf, useful)

        # All the starts of a problem share its budget of steps.
        left = batch.spec.max_steps - batch.steps[self.owners[climbers]]
        left = (left + np.arange(climbers.shape[1])[::-1]) // climbers.shape[1]
        if batch.spec.optimizer is None:
            left = np.minimum(left, most or max(MOST_STEPS, 2 * self.starts.shape[2]))
        before = optimiser.steps[climbers]
        optimiser.run(climbers.ravel(), watch, left.ravel())
        batch.steps[self.owners[climbers[:, 0]]] += (optimiser.steps[climbers] - before).sum(1)

    def ranked(self, rows: np.ndarray | slice) -> np.ndarray:
        """Order the climbers of some problems from the highest."""
        own = self.climbers[rows]
        return np.take_along_axis(own, np.argsort(-self.optimiser.value[own], 1, "stable"), 1)
