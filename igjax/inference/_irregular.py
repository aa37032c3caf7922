"""Estimates that may owe their likelihood to an empty corner or a narrow ridge.

Any few rows leave some corner empty by chance. A family that can draw its edge up to the nearest
row gains a few units that way, and then calls an event in that corner next to impossible. AIC does
not allow for this, since the likelihood is far from quadratic. `fit` and the choice of a family
both judge such an estimate here. `benchmarks/short_records.py` measures the rule.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import gathered
from igjax.copulas import Copula, Reflected
from igjax.copulas.vine import Vine
from igjax.core import ColumnLabels, Corner, column_names, edge_with_labels
from igjax.inference.likelihood import Specification
from igjax.inference.methods import SIGNIFICANT_GAIN, edges_of
from igjax.inference.optimise import Maxima

# A corner holds a share of each column's most extreme values. It is empty if independence makes it
# so many times as likely as the estimate does. The small one catches an edge beyond all the rows.
_EMPTY_AT = {0.02: 10.0, 1e-6: 1000.0}
# From this gain in log-likelihood over independence, the dependence itself accounts for it.
_CONVINCING = 10.0
# An abrupt edge counts as this many more parameters under BIC, since one row beyond it costs all.
_EDGE_PARAMETERS = 3
_MOST_NOTICES = 3


class EmptyCorner(NamedTuple):
    is_high: Corner
    """For each column, whether the corner is at its high end."""
    side: float
    """The share of each column that it holds."""
    probability: float


def irregular_penalty(copula: Copula, gain: float, rows: float) -> float:
    """Give what to add to an estimate's AIC or BIC, if it gains this much over independence."""
    hints, charge = copula._fit_hints(), _EDGE_PARAMETERS * math.log(rows)
    penalty = charge if hints.ridge() else 0.0
    if hints.thin_corners() and gain < max(_CONVINCING, charge):
        # The penalty outweighs the whole gain, so any regular fit is preferred.
        if gain < _CONVINCING:
            return penalty + 2 * _CONVINCING
        if any(corner.probability == 0 for corner in empty_corners(copula)):
            return penalty + 2 * charge
    return penalty


def surcharges(spec: Specification, which: np.ndarray, found: Maxima, turned: bool) -> np.ndarray:
    """Give what to add to the criterion of each of some problems of a batch, at `found`.

    If igjax `turned` a family to suit the data's sign, a member whose support has shrunk is ruled
    out. That is a negative Clayton, which goes against that sign.
    """
    example, charges = _copula_in(spec.problem.example), np.zeros(len(which))
    rows = np.atleast_1d(spec.data.evidence)[which]
    gains, has_full_support = found.value * rows, example._fit_hints().edge_power() == np.inf

    def charge(model: Any, k: int | None) -> Any:
        copula = _copula_in(model)
        parts = [pair for _, pair in copula._named()] if isinstance(copula, Vine) else [copula]
        if not any(map(_may_be_irregular, parts)) or k is None:
            return any(map(_may_be_irregular, parts))
        if turned and has_full_support and copula._fit_hints().edge_power() < np.inf:
            return np.inf
        if model is copula and parts == [copula]:
            return irregular_penalty(copula, gains[k], rows[k])
        own = spec.take(which[k])
        return judge(own, found.x[k], found.value[k] * own.data.total, model)[0]

    for k, penalty in spec.problem.ask(charge, which, found.x).items():
        charges[k] = penalty
    return charges


def empty_corners(copula: Copula) -> list[EmptyCorner]:
    core, order, mirrored = copula._core()
    hints, found = core._fit_hints(), []
    for corner in hints.thin_corners():
        turned = Reflected(core, np.flatnonzero(corner).tolist()) if any(corner) else core
        is_high = tuple(np.not_equal(corner, mirrored)[np.argsort(order)].tolist())
        for side, factor in _EMPTY_AT.items():
            quick = hints.corner_probability
            each = quick(side) if quick else gathered(turned.cdf(np.full(core.dim, side)))
            if (probability := float(np.min(each))) * factor < side**core.dim:
                found.append(EmptyCorner(is_high, side, probability))
    return found


def _copula_in(model: Any) -> Any:
    return model if isinstance(model, Copula) else _copula_in(model._wrapped)


def judge(
    spec: Specification, x: np.ndarray, loglik: float, model: Any
) -> tuple[float, tuple[str, ...]]:
    """Give a maximum's penalty, and notices of what is doubtful about it."""
    copula = _copula_in(model)
    if not len(x):
        return 0.0, ()
    hints = copula._fit_hints()
    is_vine = isinstance(copula, Vine)
    parts = {prefix[:-1]: pair for prefix, pair in copula._named()} if is_vine else {"": copula}
    parts = {edge: part for edge, part in parts.items() if _may_be_irregular(part)}
    # The fit of a copula by itself has already said if it cannot be told from independence.
    is_singular = model is not copula and hints.singular_at_independence
    if not (parts or is_singular):
        return 0.0, ()

    rows = spec.data.evidence
    if is_vine and model is copula and not model.batch_shape:
        gains = {e: rows * mean for e, mean in edges_of(spec).through_trees(x).items()}
    else:  # Inside a model, no edge of a vine can gain more than the whole does.
        gains = dict.fromkeys(["", *parts], _gain(spec, loglik, model) * rows / spec.data.total)
    penalties = {edge: irregular_penalty(part, gains[edge], rows) for edge, part in parts.items()}
    doubtful = (edge for edge in parts if penalties[edge])
    said = (_notice(parts[e], gains[e], e, model.dim, spec.problem.labels) for e in doubtful)
    notices = list(filter(None, said))[:_MOST_NOTICES]
    if is_singular and -1e-3 < gains[""] < SIGNIFICANT_GAIN:
        notices.append(
            "The copula cannot be told from independence, at which its parameters are not "
            "identified. Do not rely on them or on their standard errors, and try Independence."
        )
    return sum(penalties.values()), tuple(notices)


def _may_be_irregular(copula: Copula) -> bool:
    hints = copula._fit_hints()
    return bool(hints.thin_corners() or hints.ridge())


def _gain(spec: Specification, loglik: float, model: Any) -> float:
    if isinstance(model, Copula) or spec.problem.reads_earlier_rows:
        return loglik
    values, weights, *_ = spec.data.on_host()
    logs = gathered(model._independent().log_prob(values))
    return loglik - float(weights @ np.where(weights > 0, logs, 0))


def _notice(copula: Copula, gain: float, edge: str, dim: int, labels: ColumnLabels) -> str:
    subject, names = "The estimate", column_names(labels, dim)
    if edge:
        subject = f"The pair on the edge {edge_with_labels(edge, labels) if labels else edge}"
        names = [names[int(j)] for j in edge.split("|")[0].split(",")]
    ridge, corners = copula._fit_hints().ridge(), empty_corners(copula)
    if not corners:
        return ridge and f"{subject} may be chance: {ridge}. Prefer another family."
    corner = max(corners, key=lambda corner: corner.side)
    where = " and ".join(
        f"{name} in its {'top' if is_high else 'bottom'} {100 * corner.side:g}%"
        for name, is_high in zip(names, corner.is_high, strict=True)
    )
    evidence = (
        "Its edge is a narrow ridge through a few rows, which chance can make"
        if ridge
        else f"It gains only {gain:.1f} in log-likelihood over independence, which is weak evidence"
    )
    return (
        f"{subject} rests on an empty corner: it gives {where} a probability of "
        f"{corner.probability:.1g}, where independence gives {corner.side ** len(names):.1g}. "
        f"{evidence}. Probabilities near that corner can be too small by orders of magnitude, and "
        "return periods too long. For those, use another family, such as Gaussian or Frank."
    )
