"""Fitting a vine tree by tree, each edge by its own likelihood given the trees below.

The score equations of all edges are stacked, so the covariance is a sandwich whose outer matrix is
block triangular. Hobæk Haff (2013), Bernoulli 19, 462–491.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from igjax._jax import tuning
from igjax.copulas import Orientation
from igjax.copulas.vine.terms import PairFamily, without_gaps
from igjax.core import Expansion
from igjax.inference.likelihood import (
    Estimate,
    InEdges,
    InPairs,
    Specification,
    VineEdge,
    covariance,
    unknown_covariance,
)
from igjax.inference.optimise import ACCEPTED_ROUGHLY, MOST_STEPS, SOUGHT_ROUGHLY, Climb

# On the optimiser's scale, a standard error above this says that the likelihood is flat.
_FLAT = 30.0


def edges_of(spec: Specification) -> InEdges:
    objective = spec._replace(data=spec.data.on_host()).objective()
    if not isinstance(objective, InEdges):
        raise ValueError(
            'method="sequential" fits a Vine by itself, with no covariates and outside any trace. '
            'Use method="ml".'
        )
    return objective


def as_batches(values: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stack the logits of as many edges at a time as memory allows, with their numbers."""
    count = max(tuning.EDGE_BATCH_ROWS // values[0].shape[1], 1) if values else 1
    for i in range(0, len(values), count):
        yield np.arange(len(values))[i : i + count], np.stack(values[i : i + count])


def climb_pairs(
    family: PairFamily,
    values: Sequence[np.ndarray],
    shares: np.ndarray,
    x: np.ndarray,
    most: int = MOST_STEPS,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit a family to each edge, from a row of x. Give x, which converged, and the steps."""
    x, converged, steps, rows = x.copy(), np.zeros(len(x), bool), 0, np.count_nonzero(shares)
    for chosen, z in as_batches(values):
        z, seen = without_gaps(z)
        own = shares if seen.all() else shares * seen
        objective = InPairs(family, Orientation.of(family.core), z, own, is_large=True)
        climb, every = Climb(objective.evaluate, family.space, x[chosen]), np.arange(len(chosen))
        enough = np.array(max(SOUGHT_ROUGHLY / 100 / rows, objective.resolution))
        climb.run(every, lambda _, enough=enough: enough, np.full(len(every), most))  # type: ignore[misc]
        x[chosen], converged[chosen] = climb.x, climb.shortfall(every) * rows <= ACCEPTED_ROUGHLY
        steps += int(climb.steps.max())
    return x, converged, steps


def tree_by_tree(spec: Specification) -> Estimate:
    objective, x = edges_of(spec), spec.problem.starts[0][0].copy()
    steps, failed = [0], list[str]()

    def fit(edges: list[VineEdge], values: list[np.ndarray]) -> None:
        if len(edges[0].own):
            places = np.array([edge.own for edge in edges])
            turned = [edge.turn.inward(z) for edge, z in zip(edges, values, strict=True)]
            most = min(spec.max_steps, MOST_STEPS)
            x[places], converged, taken = climb_pairs(
                edges[0].family, turned, objective.shares, x[places], most
            )
            failed.extend(edges[k].name for k in np.flatnonzero(~converged))
            steps.append(taken)

    value = sum(objective.through_trees(x, fit).values())
    return sequential_estimate(spec, x, float(value) * spec.data.total, sum(steps), sorted(failed))


def sequential_estimate(
    spec: Specification, x: np.ndarray, loglik: float, steps: int, failed: Sequence[str] = ()
) -> Estimate:
    """Add the covariance and the message to a vine whose edges have been fitted tree by tree."""
    problem, data, x_cov = spec.problem, spec.data.on_host(), unknown_covariance(len(x))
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
        local = edges_of(spec).expand(x, jointly=False)
        lost |= _flat(local, lost, data.weighted_rows)
        x_cov = covariance(local.information, local, data, lost)
    message = "Converged."
    if lost.any():
        names = [problem.space.coordinates[i][0] for i in np.flatnonzero(lost)]
        message += (
            f" These are at a boundary or not identified, and have no standard error: "
            f"{_listed(names)}. The other standard errors treat them as known."
        )
    return Estimate(x, x_cov, loglik, True, message, steps, at_boundary=bool(lost.any()))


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


def _listed(names: Sequence[str]) -> str:
    return "; ".join(names[:6]) + f"; and {len(names) - 6} more" * (len(names) > 6)
