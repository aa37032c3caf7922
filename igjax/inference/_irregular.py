"""Estimates that owe their likelihood to an empty corner or a narrow ridge.

Any few rows leave some corner empty by chance. A family that can draw its edge up to the nearest
row gains a few units that way, and then calls an event in that corner next to impossible. AIC does
not allow for this, since the likelihood is far from quadratic. `fit`, `compare`, `learn_vine` and
the regressor all judge such an estimate here. `benchmarks/short_records.py` measures the rule.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import gathered
from igjax.copulas import Copula, Reflected
from igjax.core import ColumnLabels, Corner, column_names, edge_with_labels
from igjax.inference.likelihood import Estimate, Specification
from igjax.inference.methods import SIGNIFICANT_GAIN, edges_of

# A corner holds the most extreme values of each column, up to this share.
_SIDE = 0.02
# It is empty if independence makes it this many times as likely as the estimate does.
_EMPTY = 10.0
# From this gain in log-likelihood over independence, the dependence itself accounts for it.
_CONVINCING = 10.0
# A ridge is charged like this many more parameters under BIC: where it lies, and how it is shaped.
_RIDGE_PARAMETERS = 3


class Irregularity(NamedTuple):
    """What is doubtful about an estimate. By default nothing is."""

    penalty: float = 0.0
    """What to add to the AIC or the BIC when choosing among families."""
    corner: Corner | None = None
    """For each column, whether the empty corner is at its high end."""
    probability: float = math.nan
    """That of the empty corner."""
    ridge: str = ""


def irregularity(copula: Copula, gain: float, rows: float) -> Irregularity:
    """Judge an estimate whose log-likelihood exceeds that of independence by `gain`."""
    core, order, mirrored = copula._core()
    hints = core._fit_hints()
    ridge = hints.ridge()
    found = Irregularity(bool(ridge) * _RIDGE_PARAMETERS * math.log(rows), ridge=ridge)
    if gain >= _CONVINCING and not ridge:
        return found
    for corner in hints.thin_corners():
        turned = Reflected(core, np.flatnonzero(corner).tolist()) if any(corner) else core
        probability = float(np.min(gathered(turned.cdf(np.full(core.dim, _SIDE)))))
        if probability * _EMPTY < _SIDE**core.dim:
            sides = dict(zip(order, np.not_equal(corner, mirrored).tolist(), strict=True))
            # The penalty outweighs the whole gain, so any regular fit is preferred.
            penalty = found.penalty + 2 * _CONVINCING * (gain < _CONVINCING)
            return Irregularity(penalty, tuple(sides[j] for j in sorted(sides)), probability, ridge)
    return found


def judge(spec: Specification, found: Estimate, model: Any) -> tuple[float, tuple[str, ...]]:
    """Give a fit's penalty, and the notices that explain it."""
    copula: Any = model
    while not isinstance(copula, Copula):
        copula = copula._wrapped
    if not (found.converged and len(found.x)):
        return 0.0, ()
    is_vine = copula is copula._core()[0] and copula._fit_hints().by_edges is not None
    parts = {prefix[:-1]: pair for prefix, pair in copula._named()} if is_vine else {"": copula}
    hints = {name: part._fit_hints() for name, part in parts.items()}
    # The fit of a copula by itself has already said if it cannot be told from independence.
    is_singular = model is not copula and copula._fit_hints().singular_at_independence
    parts = {
        name: part
        for name, part in parts.items()
        if is_singular or hints[name].thin_corners() or hints[name].ridge()
    }
    if not parts:
        return 0.0, ()

    # Fractional weights can have any scale, and a gain is counted in rows.
    rows = max(spec.data.total, spec.data.weighted_rows)
    if is_vine and model is copula and not model.batch_shape:
        gains = edges_of(spec).tree_by_tree(found.x, 0)[1]
    else:  # Inside a model, no edge of a vine can gain more than the whole does.
        gains = dict.fromkeys(parts, _gain(spec, found, model) / spec.data.total)
    judged = {name: irregularity(part, gains[name] * rows, rows) for name, part in parts.items()}
    notices = [
        _notice(one, gains[name] * rows, name, model.dim, spec.problem.labels)
        for name, one in judged.items()
        if one.penalty
    ]
    if is_singular and -1e-3 < gains[""] * rows < SIGNIFICANT_GAIN:
        notices.append(
            "The copula cannot be told from independence, at which its parameters are not "
            "identified. Do not rely on them or on their standard errors, and try Independence."
        )
    return sum(one.penalty for one in judged.values()), tuple(notices[:3])


def _gain(spec: Specification, found: Estimate, model: Any) -> float:
    if isinstance(model, Copula):
        return found.loglik
    values, weights, *_ = spec.data.on_host()
    logs = gathered(model._independent().log_prob(values))
    return found.loglik - float(weights @ np.where(weights > 0, logs, 0))


def _notice(found: Irregularity, gain: float, edge: str, dim: int, labels: ColumnLabels) -> str:
    subject, names = "The estimate", column_names(labels, dim)
    if edge:
        subject = f"The pair on the edge {edge_with_labels(edge, labels) if labels else edge}"
        names = [names[int(j)] for j in edge.split("|")[0].split(",")]
    if found.corner is None:
        return f"{subject} may be chance: {found.ridge}. Prefer another family."
    where = " and ".join(
        f"{name} in its {'top' if is_high else 'bottom'} {_SIDE:.0%}"
        for name, is_high in zip(names, found.corner, strict=True)
    )
    evidence = (
        f"It gains only {gain:.1f} in log-likelihood over independence, and chance can give that"
        if gain < _CONVINCING
        else "Its edge is a narrow ridge through a few rows, which chance can make"
    )
    return (
        f"{subject} rests on an empty corner: it gives {where} a probability of "
        f"{found.probability:.1g}, where independence gives {_SIDE ** len(names):.1g}. {evidence}. "
        "Probabilities near that corner can be too small by orders of magnitude, and return "
        "periods too long. For those, use another family, such as Gaussian or Frank."
    )
