"""The error of a risk figure that comes from having estimated the model.

Fitted parameters contribute by the delta method. Margins that were read off the data contribute by
a bootstrap of the rows, on the same draws. The two parts are added as if they were independent.
"""

from typing import Any

import numpy as np

from igjax._numerics import from_logit
from igjax.core import Values
from igjax.inference import FitResult
from igjax.inference.resampling import with_fresh_margins
from igjax.margins import Empirical, write_columns
from igjax.models import Censored
from igjax.scenarios._loss import Loss
from igjax.scenarios._sensitivities import Draws
from igjax.scenarios._tail import Tail

_RESAMPLES, _DRAWS = 100, 10_000
# With fewer rows than this beyond the level, the data say little of the tail.
_FEW_BEYOND = 5


def estimation_errors(
    result: FitResult, derivatives: Values, loss: Loss, draws: Draws, level: float
) -> tuple[np.ndarray, list[str]]:
    """Give the standard errors of the shortfall and of the value at risk, and any notices.

    `derivatives` has those of both figures, on a last axis.
    """
    variances, notices = _of_parameters(result, derivatives)
    if any(isinstance(margin, Empirical) for margin in result.joint._margins):
        if result._spec is None:
            return variances * np.nan, [
                "The error of estimation needs the data, which a loaded result does not hold."
            ]
        if result._spec.data.ranked:
            variances = variances + _of_margins(result, loss, draws, level)
        if (beyond := result._spec.data.effective_rows * (1 - level)) < _FEW_BEYOND:
            notices.append(
                f"The data have about {beyond:.2g} rows beyond this level, so the figures rest on "
                "how the empirical margins extrapolate, and the error of estimation does not cover "
                "that. For heavy tails, fit a Joint with margins.ParetoTails or parametric margins."
            )
    return np.sqrt(variances), notices


def _of_parameters(result: FitResult, derivatives: Values) -> tuple[np.ndarray, list[str]]:
    x, space = result._x, result._space
    if not len(x):
        return np.zeros(2), []
    if not result._has_errors() or (space.tree is not None and result._spec is None):
        return np.full(2, np.nan), [
            "The fit has no standard errors, so the error of estimation is unknown."
        ]
    if space.tree is None:
        slots = [slot for slot in space.slots if slot.free]
        by_value = [
            np.concatenate([s.pack(derivatives[s.name][..., k]) for s in slots]) for k in (0, 1)
        ]
        slopes = np.array([space.pull_back(x, own) for own in by_value])
    else:
        slopes = np.transpose([_along(result, derivatives, way) for way in np.eye(len(x))])
    known = ~np.isnan(np.diag(result._x_cov))
    slopes, cov = slopes[:, known], result._x_cov[np.ix_(known, known)]
    notice = "The error of estimation treats parameters that have no standard error as known."
    is_partial = not known.all() or bool(result.joint._nonparametric_parts())
    return ((slopes @ cov) * slopes).sum(1), [notice] * is_partial


def _along(result: FitResult, derivatives: Values, way: np.ndarray) -> np.ndarray:
    """Differentiate in one argument of a fitted function."""
    spec: Any = result._spec
    step = 1e-3 * np.sqrt(np.nan_to_num(np.diag(result._x_cov)) @ way) or 1e-6
    up, down = (spec.problem.model(result._x + h * way)._parameters() for h in (step, -step))
    total = np.zeros(2)
    for name, (value, constraint) in up.items():
        if np.any(change := np.asarray(value, float) - np.asarray(down[name].value, float)):
            copies = 2 if constraint.event_dim == 2 else 1
            total += np.tensordot(change, derivatives[name], change.ndim) / (2 * step * copies)
    return total


def _of_margins(result: FitResult, loss: Loss, draws: Draws, level: float) -> np.ndarray:
    spec: Any = result._spec
    data, joint, weights = spec.data.on_host(), result.joint, draws.tail.weights.ravel()
    model = result.model.model if isinstance(result.model, Censored) else result.model
    kept = np.random.default_rng(0).permutation(len(weights))[:_DRAWS]
    u, weights = from_logit(draws.logits[:, kept].T), weights[kept] * len(weights) / len(kept)

    def figures(replicate: int) -> np.ndarray:
        margins = with_fresh_margins(model, joint, data, 0, replicate)._margins
        tail = Tail.of(loss(write_columns(margins, u, draws=True)), weights, level)
        return np.array([tail.shortfall(), tail.var])

    widening = 1.0 if data.dependence is None else data.dependence.widening
    return np.var(list(map(figures, range(_RESAMPLES))), 0, ddof=1) * widening
