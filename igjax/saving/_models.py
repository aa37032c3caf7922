"""A model as the name of its class and the arguments of its constructor.

Loading calls only the constructors in the registry and NumPyro's, which check what they are given.
"""

import dataclasses
import inspect
import math
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from igjax._jax import Numeric
from igjax.copulas.liouville import Liouville
from igjax.copulas.liouville.sums import NumPyroRadial
from igjax.copulas.vine import VineMarginal
from igjax.core import Generator, Model, registered_class, registered_name
from igjax.foreign import plan as plans
from igjax.margins import STAND_INS, Empirical, Foreign, ParetoTails
from igjax.models import Censored, Joint
from igjax.saving._values import decode, decode_labels, encode, encode_labels

# A constructor may build something for every column or row, so a short file could fill the memory.
_MOST_COLUMNS, _MOST_ROWS = 10**5, 10**8
_LATER_ARGUMENTS = {"atoms", "outliers", "endless"}
_LATER_MARGINS = "Burr", "InverseGaussian", "JohnsonSU", "LogLogistic", "PearsonIII", "SkewedT"
_LATER_CLASSES = {"Kernel", "EmpiricalBeta", "ScoreDriven", "DCC", "Factor", "margins.Tabulated"}
_LATER_CLASSES |= {f"margins.{name}" for name in _LATER_MARGINS}


def encode_model(model: Any) -> dict[str, Any]:
    kind = type(model)
    if kind in (Foreign, NumPyroRadial):
        blueprint = model.law if kind is Foreign else model._blueprint()
        return _encode_plan(blueprint.plan, blueprint.values)
    if kind is VineMarginal:
        return encode_model(model.vine) | {"marginal": list(model.columns)}
    if kind in STAND_INS.values():
        name, arguments = f"numpyro.{kind.__name__}", model._arguments()
    elif name := registered_name(kind) or "":
        arguments = model._arguments() if isinstance(model, Model) else _fields(model)
    else:
        raise _refusal(kind)
    item = {"type": name, "arguments": {k: encode(v, encode_model) for k, v in arguments.items()}}
    if isinstance(model, Liouville) and model._columns != tuple(range(np.shape(model.alpha)[-1])):
        item["marginal"] = list(model._columns)
    if isinstance(model, Censored) and model._named:
        item["labels"] = {"dict": {name: encode_labels(labels) for name, labels in model._named}}
    if isinstance(model, Joint) and model.columns is not None:
        item["columns"] = encode_labels(model.columns)
    return item


def version_for(item: object) -> int:
    """Give the oldest format that holds an encoded item, so that older releases can read it."""
    if isinstance(item, list):
        return max((version_for(part) for part in item if isinstance(part, dict | list)), default=2)
    if not isinstance(item, dict):
        return 2
    name = str(item.get("type"))
    is_later_margin = name.startswith("margins.") and _LATER_ARGUMENTS & {*item["arguments"]}
    is_later_vine = name == "Vine" and ("marginal" in item or "ties" in item["arguments"])
    if is_later_margin or is_later_vine or name in _LATER_CLASSES:
        return 3
    return version_for(list(item.values()))


def _encode_plan(plan: plans.Plan, values: dict[str, Numeric]) -> Any:
    if isinstance(plan, plans.Container):
        return [_encode_plan(part, values) for _, part in plan.parts]
    if not isinstance(plan, plans.Object) or registered_name(plan.kind):
        return encode(plan.build(values, False), encode_model)
    name = f"numpyro.{plan.kind.__name__}"
    if _numpyro_class(name) is not plan.kind or not plan.by_constructor:
        raise _refusal(plan.kind)
    return {"type": name, "arguments": {k: _encode_plan(part, values) for k, part in plan.parts}}


def _refusal(kind: type) -> ValueError:
    name = "An inverse transform" if kind is type(transforms.ExpTransform().inv) else kind.__name__
    return ValueError(
        f"{name} cannot be saved: a file holds no code, so it takes only igjax's own classes and "
        "NumPyro's public ones. Save the parameters yourself, or use pickle."
    )


def decode_model(item: dict[str, Any]) -> Any:
    name = item["type"]
    kind = registered_class(name) or _numpyro_class(name)
    if kind is None:
        raise ValueError(f"it holds a {name!r}, which this installation does not have")
    arguments = {key: decode(value, decode_model) for key, value in item["arguments"].items()}
    if arguments.get("dim", 0) > _MOST_COLUMNS:
        raise ValueError(f"its {name} has more than the limit of {_MOST_COLUMNS:,} columns")
    if math.prod(arguments.get("batch_shape", ())) > _MOST_ROWS:
        raise ValueError(f"its {name} has more than the limit of {_MOST_ROWS:,} rows")
    if kind is Empirical and "kind" not in arguments:  # as version 1 had it
        arguments = {"lower": -math.inf, "upper": math.inf, "kind": "continuous"} | arguments
    if kind is ParetoTails:  # The constructor would look for what the saved margin did not have.
        arguments = {"atoms": (), "outliers": False} | arguments
    model = kind(**arguments) if registered_class(name) else plans.construct(kind, arguments, None)
    if "labels" in item and isinstance(model, Censored):
        labels = decode(item["labels"], decode_model)
        model._named = tuple((name, tuple(columns)) for name, columns in labels.items())
    if "columns" in item:
        model = model._with_labels(decode_labels(item["columns"], model.dim))
    return model.marginal(item["marginal"]) if "marginal" in item else model


def _fields(generator: Generator) -> dict[str, object]:
    names = (field.name for field in dataclasses.fields(generator))
    return {name: getattr(generator, name) for name in names if not name.startswith("_")}


def _numpyro_class(name: str) -> type | None:
    """Look up a NumPyro class that can be part of a margin, or return None.

    Classes that take a size are refused, since a file could make them allocate any amount of
    memory.
    """
    library, _, name = name.partition(".")
    kind = vars(dist).get(name) or vars(transforms).get(name)
    if library != "numpyro" or name.startswith("_") or not isinstance(kind, type):
        return None
    if issubclass(kind, transforms.Transform):
        return kind
    if not issubclass(kind, dist.Distribution):
        return None
    sized = {"dimension", "event_shape", "num_steps"} & {*inspect.signature(kind).parameters}
    return None if sized else kind
