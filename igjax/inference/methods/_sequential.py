"""Fitting a vine tree by tree, each edge by its own likelihood given the trees below.

The score equations of all edges are stacked, so the covariance is a sandwich whose outer matrix is
block triangular. Hobæk Haff (2013), Bernoulli 19, 462–491.
"""

import numpy as np

from igjax.core import ByEdges, Expansion
from igjax.inference.likelihood import (
    Estimate,
    InEdges,
    Specification,
    covariance,
    unknown_covariance,
)

# On the optimiser's scale, a standard error above this says that the likelihood is flat.
_FLAT = 30.0


def edges_of(spec: Specification) -> ByEdges:
    objective = spec._replace(data=spec.data.on_host()).objective()
    if not isinstance(objective, InEdges):
        raise ValueError(
            'method="sequential" fits a Vine by itself, with no covariates and outside any trace. '
            'Use method="ml".'
        )
    return objective.edges


def tree_by_tree(spec: Specification) -> Estimate:
    edges, problem, data = edges_of(spec), spec.problem, spec.data.on_host()
    x, values, steps, failed = edges.tree_by_tree(problem.starts[0][0], spec.max_steps)
    loglik, x_cov = float(sum(values.values())) * data.total, unknown_covariance(len(x))
    fault = problem.model(x)._fit_hints().fault()
    if failed or fault or not np.isfinite(loglik):
        cause = f"no maximum was found for the edges {_listed(failed)}" if failed else fault
        message = (
            f"Not converged: {cause or 'the likelihood is not finite'}. There are no standard "
            "errors. Try other start values, or other families."
        )
        return Estimate(x, x_cov, loglik, False, message, steps)
    lost = np.isinf(x)
    if spec.stderr and not lost.all():
        local = edges.expand(x, with_scores=True, jointly=False)
        lost |= _flat(local, lost, data.weighted_rows)
        x_cov = covariance(local, data, np.flatnonzero(~lost).tolist(), in_stages=True)
    message = "Converged."
    if lost.any():
        names = [problem.space.coordinates[i][0] for i in np.flatnonzero(lost)]
        message += (
            f" These are at a boundary or not identified, and have no standard error: "
            f"{_listed(names)}. The other standard errors treat them as known."
        )
    return Estimate(x, x_cov, loglik, True, message, steps)


def _flat(local: Expansion, known: np.ndarray, rows: int) -> np.ndarray:
    """Flag the coordinates along which their own edge's likelihood is flat."""
    # Only within an edge does each of two equations depend on the other's parameter.
    slopes, flat = local.information * rows, known.copy()
    within = (slopes != 0) & (slopes.T != 0) | np.eye(len(known), dtype=bool)
    for i in range(len(known)):
        while len(own := np.flatnonzero(within[i] & ~flat)):
            curvatures, axes = np.linalg.eigh(np.nan_to_num(slopes[np.ix_(own, own)]))
            if curvatures[0] > _FLAT**-2:
                break
            flat[own[abs(axes[:, 0]).argmax()]] = True
    return flat


def _listed(names: list[str]) -> str:
    return "; ".join(names[:6]) + f"; and {len(names) - 6} more" * (len(names) > 6)
