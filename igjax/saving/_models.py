"""A model as the name of its class and the arguments of its constructor.

Loading calls only the constructors listed here and NumPyro's, which check what they are given.
"""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from igjax import frailties, generators, margins
from igjax.copulas import _archimedean_families, _liouville_families, _simplex
from igjax.copulas._archimedean import Archimedean
from igjax.copulas._compound import Compound
from igjax.copulas._distribution import Model
from igjax.copulas._dj import DJ, IG, IGL, InterpolatedDJ
from igjax.copulas._elliptical import Gaussian, StudentT
from igjax.copulas._independence import Independence
from igjax.copulas._liouville import Liouville
from igjax.copulas._nested import Nested
from igjax.copulas._wrappers import Permuted, Reflected
from igjax.generators import _radials
from igjax.generators._base import Generator
from igjax.generators._compounded import Compounded
from igjax.generators._numpyro_radial import NumPyroRadial
from igjax.margins._base import Margin
from igjax.margins._numpyro import STAND_INS
from igjax.models._censored import Censored
from igjax.models._joint import Joint
from igjax.saving._values import decode, encode


def _listed(prefix: str, module: Any, names: Any) -> dict[str, type]:
    return {prefix + name: getattr(module, name) for name in names}


_CLASSICAL = "AMH", "Clayton", "Frank", "Gumbel", "Joe"
_RADIAL = "Gamma", "InverseGamma", "Pareto", "InversePareto"
_OTHERS = (
    *(Archimedean, Censored, Compound, DJ, Gaussian, IG, IGL, Independence, InterpolatedDJ),
    *(Joint, Liouville, Nested, Permuted, Reflected, StudentT, _simplex.Simplex),
)
# These names are part of the file format.
CLASSES: dict[str, type] = {
    **{kind.__name__: kind for kind in _OTHERS},
    **_listed("", _archimedean_families, _CLASSICAL),
    **_listed("", _simplex, (f"{law}Simplex" for law in _RADIAL)),
    **_listed("", _liouville_families, (f"{law}Liouville" for law in (*_RADIAL, "Clayton"))),
    **_listed("generators.", generators, _CLASSICAL),
    **_listed("generators.", generators, ("IntegratedGamma", "LowerBound", "Williamson")),
    "generators.Compounded": Compounded,
    **{f"radials.{law}": getattr(_radials, f"{law}Radial") for law in _RADIAL},
    **_listed("frailties.", frailties, ("Gamma", "Geometric", "Logarithmic", "Stable")),
    **_listed("margins.", margins, ("Empirical", "GeneralizedPareto")),
}
_NAMES = {kind: name for name, kind in CLASSES.items()}


def encode_model(model: Any) -> dict[str, Any]:
    kind = type(model)
    if kind in STAND_INS.values():
        name, arguments = f"numpyro.{kind.__name__}", model._arguments()
    elif kind not in _NAMES and isinstance(model, Margin) and model._original() is not model:
        return encode_model(model._original())
    elif kind is NumPyroRadial:
        return encode_model(model._law())
    elif kind in _NAMES:
        name = _NAMES[kind]
        arguments = model._arguments() if isinstance(model, Model) else _fields(model)
    else:
        name, arguments = f"numpyro.{kind.__name__}", _numpyro_arguments(model)
    item = {"type": name, "arguments": {k: encode(v, encode_model) for k, v in arguments.items()}}
    if isinstance(model, Liouville) and model._columns != tuple(range(np.shape(model.alpha)[-1])):
        item["marginal"] = list(model._columns)
    return item


def decode_model(item: dict[str, Any]) -> Any:
    name = item["type"]
    kind = CLASSES.get(name) or _numpyro_class(name)
    if kind is None:
        raise ValueError(f"it holds a {name!r}, which this installation does not have")
    arguments = {key: decode(value, decode_model) for key, value in item["arguments"].items()}
    model = kind(**arguments)
    return model.marginal(item["marginal"]) if "marginal" in item else model


def _fields(generator: Generator) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(generator))
    return {name: getattr(generator, name) for name in names if not name.startswith("_")}


def _numpyro_class(name: str) -> type | None:
    kind = vars(dist).get(name.removeprefix("numpyro.")) if name.startswith("numpyro.") else None
    return kind if isinstance(kind, type) and issubclass(kind, dist.Distribution) else None


def _numpyro_arguments(law: Any) -> dict[str, Any]:
    """If each is an attribute, and together they build the same distribution."""
    kind: Any = type(law)
    if _numpyro_class(f"numpyro.{kind.__name__}") == kind:
        names = [n for n in inspect.signature(type(law).__init__).parameters if n != "self"]
        arguments = {n: getattr(law, n) for n in names if hasattr(law, n) and n != "validate_args"}
        try:
            leaves = jax.tree.leaves(kind(**arguments)), jax.tree.leaves(law)
            if len(leaves[0]) == len(leaves[1]) and all(map(np.allclose, *leaves)):
                return arguments
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"{kind.__name__} cannot be saved: a file holds no code, so it takes only igjax's own "
        "classes and NumPyro's plain distributions. Save the parameters yourself, or use pickle."
    )
