"""A fit or a posterior as JSON."""

import math
import re
from types import UnionType
from typing import Any

import jax
import numpy as np

from igjax.bayes import PosteriorResult
from igjax.core import Slot, Space
from igjax.inference import FitResult
from igjax.inference.data import LIBRARIES, Form
from igjax.inference.likelihood import unknown_covariance
from igjax.saving._models import decode_model, encode_model
from igjax.saving._values import decode, decode_labels, encode, encode_labels

# These names are part of the file format.
_SUMMARY: dict[str, type | UnionType] = {
    "model": object,
    "loglik": int | float,
    "converged": bool,
    "message": str,
    "nobs": int | float,
    "steps": int,
    "ranks": bool,
    "method": str,
}
_POSTERIOR = {
    "converged": bool,
    "priors": dict,
    "warmup": int,
    "_ranked": bool,
    "_verdict": str,
    "_notices": tuple,
}
# A DCC has no more, and a short file must not fill the memory with their covariance.
_MOST_COORDINATES = 5000
_LISTS = "closed", "floors", "caps", "labels"


def encode_result(result: FitResult) -> dict[str, object]:
    space, places = result._space, list(range(len(result._space.slots)))
    fields = {key: getattr(result, key) for key in _SUMMARY} | {
        "layout": None if space.tree is None else jax.tree.unflatten(space.tree, places),
        "unconstrained": result._x,
        "unconstrained_cov": result._x_cov if result._has_errors() else None,
    }
    if result.method == "composite" and result._has_errors():  # Few of thousands have an error.
        known = np.flatnonzero(~np.isnan(np.diag(result._x_cov)))
        fields |= {
            "known": known.tolist(),
            "unconstrained_cov": result._x_cov[np.ix_(known, known)],
        }
    return {
        "printed": str(result).splitlines(),  # for people only
        **{key: encode(value, encode_model) for key, value in fields.items()},
        "ties": result.ties,
        "columns": None if result.columns is None else encode_labels(result.columns),
        **_encode_form(result._form),
        **({} if result._dof is None else {"dof": result._dof}),
        "parameters": [
            _encode_slot(slot, value, space.units.get(slot.name))
            for slot, value in zip(space.slots, space.values, strict=True)
        ],
    }


def _encode_form(form: Form) -> dict[str, object]:
    """An older release would refuse pyarrow in "frame", but skips a key that it does not know."""
    # Codes are read only for a fit to ranks, whose margins a file does not hold.
    fields = {"library": form.library, "kinds": form.kinds.replace("c", "f")}
    return {"table" if form.library == "pyarrow" else "frame": fields}


def _encode_slot(slot: Slot, value: np.ndarray, unit: float | None) -> dict[str, object]:
    return {
        "name": slot.name,
        "free": slot.free,
        "start": encode(np.asarray(value), encode_model),
        "ends": [float(end) if math.isfinite(end) else None for end in slot.ends],
        **{key: list(getattr(slot, key)) for key in _LISTS},
        "correlation": slot.correlation,
        "unit": unit,
        **({"partner": slot.partner} if slot.partner else {}),
    }


def _decode_slot(item: dict[str, Any]) -> Slot:
    low, high = (end if end is None else float(end) for end in item["ends"])
    if 0 in item["start"]["shape"] and item["correlation"]:
        raise ValueError("one of its correlation matrices is empty")
    return Slot(
        name=item["name"],
        shape=tuple(item["start"]["shape"]),
        free=item["free"],
        ends=(-math.inf if low is None else low, math.inf if high is None else high),
        correlation=item["correlation"],
        has_unit=item["unit"] is not None,
        partner=item.get("partner", ""),
        **{key: tuple(item[key]) for key in _LISTS},
    )


def decode_result(item: dict[str, Any]) -> FitResult:
    def read(value: object) -> Any:
        return decode(value, decode_model)

    parameters, layout = item["parameters"], read(item["layout"])
    space = Space(
        [read(p["start"]) for p in parameters],
        tuple(map(_decode_slot, parameters)),
        None if layout is None else jax.tree.structure(layout),
        {p["name"]: p["unit"] for p in parameters if p["unit"] is not None},
    )
    x, x_cov = read(item["unconstrained"]), read(item["unconstrained_cov"])
    x_cov = unknown_covariance(len(x)) if x_cov is None else x_cov
    if "known" in item and len(x) <= _MOST_COORDINATES:
        known, block, x_cov = read(item["known"]), x_cov, unknown_covariance(len(x)).copy()
        x_cov[np.ix_(known, known)] = block
    if x.shape * 2 != x_cov.shape or x.shape != (len(space.coordinates),):
        raise ValueError("its estimate does not match its parameters")
    summary = {key: read(item[key]) for key in _SUMMARY}
    for key, kind in _SUMMARY.items():
        if not isinstance(summary[key], kind):
            raise ValueError(f"its {key} is {summary[key]!r}")
    if item.get("columns") is not None:
        summary["columns"] = decode_labels(item["columns"], summary["model"].dim)
    ties, form = item.get("ties", "average"), Form(**item.get("frame", item.get("table", {})))
    if ties not in ("average", "interval"):
        raise ValueError(f"its ties is {ties!r}")
    if form.library not in LIBRARIES or not re.fullmatch("[bif]*", form.kinds):
        raise ValueError(f"its frame is {form!r}")
    if "dof" in item:
        summary["_dof"] = float(item["dof"])
    result = FitResult(ties=ties, _form=form, **summary, _space=space, _x=x, _covariance=x_cov)
    result._table()  # This reads every field, so a bad one fails now and not later.
    return result


def encode_posterior(result: PosteriorResult) -> dict[str, object]:
    fields = {key.lstrip("_"): getattr(result, key) for key in _POSTERIOR}
    fields |= {"unconstrained": result._x, "steps": result._stats}
    return {
        "printed": str(result).splitlines(),  # for people only
        **{key: encode(value, encode_model) for key, value in fields.items()},
        "maximum": {k: x for k, x in encode_result(result._fit).items() if k != "printed"},
    }


def decode_posterior(item: dict[str, Any]) -> PosteriorResult:
    fields = {key: decode(item[key.lstrip("_")], decode_model) for key in _POSTERIOR}
    for key, kind in _POSTERIOR.items():
        if not isinstance(fields[key], kind):
            raise ValueError(f"its {key.lstrip('_')} is {fields[key]!r}")
    x, stats = (decode(item[key], decode_model) for key in ("unconstrained", "steps"))
    fit = decode_result(item["maximum"])
    if x.shape[2:] != fit._x.shape or {own.shape for own in stats.values()} != {x.shape[:2]}:
        raise ValueError("its draws do not match its parameters")
    result = PosteriorResult(**fields, _fit=fit, _x=x, _plain=None, _stats=stats)
    result._table()  # This reads every field, so a bad one fails now and not later.
    return result
