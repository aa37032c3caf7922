"""Handing the draws to ArviZ."""

from typing import Any

import numpy as np

from igjax._jax import in_host_settings
from igjax.inference import progress_bar
from igjax.inference.likelihood import Specification


def inference_data(
    draws: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    spec: Specification | None,
    x: np.ndarray | None,
) -> Any:
    """With the `spec` of the fit, it has the log-likelihood of each row at the draws x."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it.") from None
    groups, options = {"posterior": draws, "sample_stats": stats}, {}
    if spec is not None and x is not None:
        rows = np.flatnonzero(spec.data.weights)
        groups["log_likelihood"] = {"rows": _log_likelihoods(spec, x, rows)}
        options = {"dims": {"rows": ["row"]}, "coords": {"row": rows}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **options)
    return arviz.from_dict(groups, **options)


def _log_likelihoods(spec: Specification, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A row counts as many times as its weight, and so is left out whole."""
    data, points = spec.data, x.reshape(-1, x.shape[2])
    found = np.empty((len(points), len(rows)))
    with in_host_settings(), progress_bar("log-likelihood", True, len(points)) as bar:
        objective = spec.objective() if data.tied is not None else None
        for k, own in enumerate(points):
            if objective is None:
                logs = spec.problem.model(own).log_prob(data.values)
            else:
                logs = objective.by_row(own)[0]
            found[k] = np.asarray(logs)[rows] * data.weights[rows]
            bar.update()
    return found.reshape(*x.shape[:2], -1)
