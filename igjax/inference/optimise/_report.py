"""The message of a fit: what happened, and what to do about it."""

import dataclasses

import numpy as np

from igjax.core import Advice, FitHints, Slot
from igjax.inference.optimise._maxima import UNIDENTIFIED, UPPER, Maxima

_AT_BOUNDARY = "Fit the limiting model, or list the parameter in fixed."
_EDGES = {
    "maximum": (
        "The estimate is at a boundary: the support moves with the parameters, and a row sits on "
        "its edge. The usual standard errors do not apply, so none are given. One extreme row sets "
        'this estimate; method="itau" is steadier.'
    ),
    "irregular": (
        "Converged, but the support moves with the parameters and the density is steep at its "
        'edge. The usual standard errors do not apply, so none are given; method="itau" has some.'
    ),
    "unbounded": (
        "Not converged: the likelihood grows without bound as a row nears the boundary of the "
        'support, where the density is infinite. Use method="itau".'
    ),
    "perfect": (
        "Not converged: the likelihood grows without bound towards perfect dependence, since the "
        "rows can all lie on one curve. Give more rows, or leave out a column that follows from "
        "another."
    ),
}


@dataclasses.dataclass
class Diagnosis:
    """The verdict on one problem. The first four fields are as in `Maxima`."""

    converged: bool = False
    statuses: dict[int, int] = dataclasses.field(default_factory=dict)
    fault: str = ""
    edge: str = ""
    near: dict[int, bool] = dataclasses.field(default_factory=dict)
    """The coordinates that cannot be told from an end, and whether that is the upper."""
    refuted: set[int] = dataclasses.field(default_factory=set)
    """The coordinates at or near an end for which the likelihood contradicts the advice."""
    unbounded: str = ""
    """Why the likelihood has no bound here and what to do, if the model can tell."""

    @classmethod
    def of(cls, found: Maxima) -> "Diagnosis":
        statuses = {i: found.statuses[0, i] for i in np.flatnonzero(found.statuses[0]).tolist()}
        return cls(bool(found.converged[0]), statuses, found.fault[0], found.edge[0])


def fit_message(
    diagnosis: Diagnosis,
    coordinates: list[tuple[str, Slot]],
    hints: FitHints,
    out_of_steps: bool,
) -> str:
    def advice_at(i: int, upper: bool) -> str:
        advice = Advice() if i in diagnosis.refuted else hints.advice.get(coordinates[i][1].name)
        return "" if advice is None else advice.upper if upper else advice.lower

    if diagnosis.unbounded:
        return f"Not converged, and there are no standard errors. {diagnosis.unbounded}"
    if diagnosis.edge == "independence":
        return (
            "The estimate cannot be told from independence, a boundary of this family at which "
            "its parameters are not identified, so there are no standard errors. Use "
            "Independence, or Reflected(..., axes=[1]) if the dependence is negative."
        )
    sentences = [_EDGES[diagnosis.edge]] if diagnosis.edge else []
    if not diagnosis.converged and not diagnosis.edge:
        remedy = "Raise max_steps, or try" if out_of_steps else "Try"
        sentences.append(
            f"Not converged: {diagnosis.fault}. There are no standard errors. {remedy} other "
            "start values or another optimizer. In a function, keep each parameter in its range "
            "with a link such as exp."
        )
        sentences += [hints.remedy] if hints.remedy else []
    unidentified = []
    for i, status in sorted(diagnosis.statuses.items()):
        name, slot = coordinates[i]
        if status == UNIDENTIFIED:
            unidentified.append(name)
            continue
        upper = bool(status == UPPER)
        sign = "=" if slot.closed[upper] and diagnosis.converged else "→"
        remedy = advice_at(i, upper)
        # Two parameters that make up one limit share its advice, which then follows the second.
        sentences = [sentence for sentence in sentences if sentence != remedy]
        sentences.append(
            f"The estimate is at the boundary {name} {sign} {slot.describe_end(upper)}, where it "
            "has no standard error."
        )
        sentences.append(remedy or _AT_BOUNDARY)
    if unidentified:
        names = ", ".join(unidentified)
        if len(unidentified) < len(diagnosis.statuses):
            sentences.append(f"There {names} is not identified, and its value means nothing.")
        else:
            sentences.append(
                f"The likelihood is flat in {names}, which is not identified and has no standard "
                "error. Either the model is at a boundary where it has no effect, or a parameter "
                "is redundant: remove it or list it in fixed."
            )
    if diagnosis.converged and 0 < len(diagnosis.statuses) < len(coordinates):
        sentences.append("The other standard errors treat that as known.")
    for i, upper in diagnosis.near.items():
        name, slot = coordinates[i]
        end, advice = slot.describe_end(upper), advice_at(i, upper)
        sentences.append(
            f"{name} is within two standard errors of the boundary {name} = {end}. {advice}".strip()
            if slot.closed[upper]
            else f"The likelihood is almost as high as {name} → {end}. {advice}"
        )
    if diagnosis.near and diagnosis.converged and not diagnosis.statuses:
        sentences.insert(0, "Converged.")
    return " ".join(sentences) or "Converged."
