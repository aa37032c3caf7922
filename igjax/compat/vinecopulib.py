"""Vines and pairs in the JSON of vinecopulib and pyvinecopulib."""

import functools
import json
import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from igjax._jax import in_float64
from igjax.copulas import Copula, Independence, Reflected
from igjax.copulas.algebraic import FGM, Plackett
from igjax.copulas.archimedean.families import AMH, BB1, BB6, BB7, BB8, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import IG
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.extreme_value import Galambos, HuslerReiss, Tawn
from igjax.copulas.nonparametric import Kernel, nearest_kernel
from igjax.copulas.vine import Vine
from igjax.copulas.vine.structure import MOST_COLUMNS
from igjax.core import Columns, kind_of

__all__ = ["from_json", "to_json"]


class _Family(NamedTuple):
    kind: Any
    caps: dict[str, tuple[float, float]]
    """Our name for each parameter in vinecopulib's order, with the range that it allows."""


_FAMILIES = {
    "Independence": _Family(Independence, {}),
    "Gaussian": _Family(Gaussian, {"corr": (-1, 1)}),
    "Student": _Family(StudentT, {"corr": (-1, 1), "df": (2, 50)}),
    "Clayton": _Family(Clayton, {"theta": (1e-10, 28)}),
    "Gumbel": _Family(Gumbel, {"theta": (1, 50)}),
    "Frank": _Family(Frank, {"theta": (-35, 35)}),
    "Joe": _Family(Joe, {"theta": (1, 30)}),
    "BB1": _Family(BB1, {"theta": (0, 7), "delta": (1, 7)}),
    "BB6": _Family(BB6, {"theta": (1, 6), "delta": (1, 8)}),
    "BB7": _Family(BB7, {"theta": (1, 6), "delta": (0.01, 25)}),
    "BB8": _Family(BB8, {"theta": (1, 8), "delta": (1e-4, 1)}),
    "Tawn": _Family(Tawn, {"psi1": (0, 1), "psi2": (0, 1), "theta": (1, 60)}),
}
_MIRRORED = {0: (), 90: (0,), 180: (0, 1), 270: (1,)}
"""The columns that each rotation reflects. A quarter turn also swaps them."""
_OLD_KEYS = {"family": "fam", "rotation": "rot", "parameters": "par", "var_types": "vt"}
"""What pyvinecopulib 0.6.1 and older call the fields of a pair."""

# vinecopulib's formulas are 0 / 0 at some limits. Closer to one than this, their rounding errors
# are larger than the distance to the limiting family.
_AT_A_LIMIT = 1e-7
# A fit that runs towards an infinite limit stops beyond this.
_INFINITE = 1e6
_DRAWS = 20_000


def from_json(text: str | bytes) -> Copula:
    """Read what `Vinecop.to_json()` or `Bicop.to_json()` wrote, as a `Vine` or a pair.

    A vine's `order` is the reverse of vinecopulib's, so both have the same Rosenblatt transform.

    Raises:
        ValueError: For discrete variables, or any other text.
    """
    try:
        item = json.loads(text)
        return _read_pair(item, "the pair") if {"fam", "family"} & {*item} else _read_vine(item)
    except (json.JSONDecodeError, KeyError, IndexError, TypeError, RecursionError) as error:
        raise ValueError(
            f"This is not the JSON of a Vinecop or a Bicop ({type(error).__name__}: {error}). Pass "
            "the text that its to_json() gives, and not the name of a file."
        ) from None


def to_json(copula: Copula, *, grids: bool = False) -> str:
    """Write a `Vine` for `Vinecop.from_json`, or a pair for `Bicop.from_json`.

    A pair at a limit that vinecopulib cannot evaluate, such as `BB1(0, 2)`, is written as the
    limiting family. A `Kernel` is written as a TLL pair.

    Args:
        copula: The vine or the pair.
        grids: Write each pair that vinecopulib lacks as the nearest TLL pair. A warning names
            them, and says how much log-likelihood that loses.

    Raises:
        ValueError: Without `grids`, for a family that vinecopulib lacks, such as IG, or a
            parameter past its caps.
    """
    if not isinstance(copula, Copula) or not (isinstance(copula, Vine) or copula.dim == 2):
        shown = (
            f"a {copula._label()} of {copula.dim} columns"
            if isinstance(copula, Copula)
            else kind_of(copula)
        )
        raise ValueError(f"to_json takes a Vine or a pair, such as result.model; received {shown}.")
    if isinstance(copula, Vine) and copula.ties:
        warnings.warn(
            f"The ties of columns {list(copula.ties)} are not written. vinecopulib has the same "
            'likelihood if their var_types are set to "d", but its draws overstate the dependence.',
            stacklevel=2,
        )
        copula = copula._with_ties({})
    copula = _with_grids(copula) if grids else copula
    is_vine = isinstance(copula, Vine)
    return json.dumps(_write_vine(copula) if is_vine else _write_pair(copula, False, "the pair"))


class _LackingError(ValueError):
    """vinecopulib has no such pair."""


def _with_grids(copula: Copula) -> Copula:
    pairs: dict[Columns, Copula] = copula.pairs if isinstance(copula, Vine) else {(0, 1): copula}
    replaced = []
    for key, pair in pairs.items():
        try:
            _write_pair(pair, False, f"the edge {key}")
        except _LackingError:
            pairs[key] = nearest_kernel(pair)
            replaced.append(pair._label() + f" on the edge {key}" * isinstance(copula, Vine))
    if not replaced:
        return copula
    other = Vine(pairs, copula.dim, copula.order) if isinstance(copula, Vine) else pairs[0, 1]
    with in_float64():
        draws = np.asarray(copula.sample(jax.random.key(0), (_DRAWS,)))
        losses = np.asarray(copula.log_prob(draws)) - np.asarray(other.log_prob(draws))
    listed = ", ".join(replaced[:5]) + f" and {len(replaced) - 5} more" * (len(replaced) > 5)
    warnings.warn(
        f"Written as grids: {listed}. That loses {max(losses.mean(), 0):.2g} ± "
        f"{losses.std() / _DRAWS**0.5:.1g} of log-likelihood a row, on draws from the model. A "
        "grid has no tail dependence, so rare joint probabilities can change far more.",
        stacklevel=3,
    )
    return other


def _read_vine(item: dict[str, Any]) -> Vine:
    order = [column - 1 for column in item["structure"]["order"]]
    if len(order) > MOST_COLUMNS:
        raise ValueError(f"The vine has {len(order)} columns, and the limit is {MOST_COLUMNS}.")
    _check_continuous(item.get("var_types", ()), "the vine")
    # The array holds places in the order, counted from 1.
    partners, pairs = item["structure"]["array"]["data"] or [], []
    for t in range(len(item.get("pair copulas") or ())):
        for e in range(len(order) - 1 - t):
            *given, other = (order[tree[e] - 1] for tree in partners[: t + 1])
            key = order[e], other, *sorted(given)
            pairs.append(
                (key, _read_pair(item["pair copulas"][f"tree{t}"][f"pc{e}"], f"the edge {key}"))
            )
    return Vine(pairs, len(order), order[::-1])


def _read_pair(item: dict[str, Any], place: str) -> Copula:
    item = {_OLD_KEYS.get(key, key): item[key] for key in item}
    _check_continuous(item.get("vt", ()), place)
    if item["fam"] == "TLL":
        grid = np.reshape(item["par"]["data"], item["par"]["shape"], order="F")
        return Kernel(grid, item.get("npars") or 0, item.get("nobs") or 0, rescale=False)
    if item["fam"] not in _FAMILIES:
        raise ValueError(
            f"igjax has no family {item['fam']}, which {place} has. Leave it out of family_set."
        )
    (kind, caps), axes = _FAMILIES[item["fam"]], _MIRRORED[item["rot"]]
    numbers = item["par"]["data"] or []
    if len(numbers) != len(caps):
        raise ValueError(f"{item['fam']} has {len(caps)} parameters, and {place} has {numbers}.")
    values = dict(zip(caps, numbers, strict=True))
    pair = kind(**(_swapped(values) if len(axes) == 1 else values))
    return Reflected(pair, axes) if axes else pair


def _check_continuous(types: Any, place: str) -> None:
    if "d" in types:
        raise ValueError(
            f"In this JSON, {place} has discrete variables, which a copula of igjax does not. Set "
            'its var_types to "c", and give the discrete margins to a Joint.'
        )


def _write_vine(vine: Vine) -> dict[str, Any]:
    structure, trees = vine._structure, max(map(len, vine.pairs), default=2) - 1
    chains = structure.filled(vine.order, trees)[::-1]
    places = {chain.column: e + 1 for e, chain in enumerate(chains)}
    partners: list[list[int]] = [[] for _ in range(trees)]
    pairs: dict[str, dict[str, Any]] = {f"tree{t}": {} for t in range(trees)}
    for e, (column, edges) in enumerate(chains):
        for t, edge in enumerate(edges):
            partners[t].append(places[edge.other(column)])
            pair = (
                vine._pairs[structure.places[edge]] if edge in structure.places else Independence()
            )
            pairs[f"tree{t}"][f"pc{e}"] = _write_pair(
                pair, edge.first != column, f"the edge {edge.key}"
            )
    return {
        "pair copulas": pairs,
        "structure": {
            "array": {"d": vine.dim, "t": trees, "data": partners},
            "order": [chain.column + 1 for chain in chains],
        },
        "var_types": ["c"] * vine.dim,
        "loglik": None,
        "nobs_": 0,
        "threshold": 0.0,
    }


def _write_pair(pair: Copula, swap: bool, place: str) -> dict[str, Any]:
    core, order, mirrored = pair._core()
    if math.prod(core.batch_shape) > 1:
        raise ValueError(
            f"vinecopulib stores no parameters by row, which {place} has. Take one row."
        )
    columns: Columns = tuple(1 - j for j in order) if swap else order
    if type(core) is Kernel:
        grid = np.asarray(core.values, float).reshape(core.values.shape[-2:])
        grid = np.flip(grid, tuple(np.flatnonzero(mirrored))).transpose(columns)
        numbers: dict[str, Any] = {"data": grid.ravel("F").tolist(), "shape": list(grid.shape)}
        return _item("TLL", 0, numbers, float(np.mean(core.dof)), round(float(np.mean(core.nobs))))
    while _needs_its_limit(core) and (limit := _limit(core)) is not None:
        core = limit
    if (name := _name(core)) is None:
        raise _LackingError(
            f"vinecopulib has no family {core._label()}, which {place} has. Pass grids=True to "
            "write it as a grid, learn the vine with other candidates, or use igjax.save."
        )
    caps = _FAMILIES[name].caps
    values = {n: _number(core, n) for n in caps}
    mirrored = mirrored if caps else (False, False)
    axes = tuple(sorted(j for j, flag in zip(columns, mirrored, strict=True) if flag))
    if (columns == (1, 0)) != (len(axes) == 1):
        values = _swapped(values)
    if core._has_both_signs():
        values |= {n: x * (-1) ** len(axes) for n, x in values.items() if n != "df"}
        axes = ()
    for n, (low, high) in caps.items():
        if not low <= values[n] <= high:
            raise _LackingError(
                f"vinecopulib limits {n} of {name} to [{low:g}, {high:g}], and {place} has "
                f"{values[n]:g}. Fit it with that parameter fixed, or pass grids=True."
            )
    angle = next(angle for angle, own in _MIRRORED.items() if own == axes)
    numbers = {"data": list(values.values()) or None, "shape": [len(caps), min(len(caps), 1)]}
    return _item(name, angle, numbers, float(len(caps)), 0)


def _item(name: str, angle: int, numbers: dict[str, Any], dof: float, rows: int) -> dict[str, Any]:
    fields = {"fam": name, "rot": angle, "par": numbers, "vt": ["c", "c"]}
    # vinecopulib reads the degrees of freedom of a grid only if there is a number before them.
    return fields | {"npars": dof, "ll": 0.0 if name == "TLL" else None, "nobs": rows}


def _name(core: Copula) -> str | None:
    return next((name for name, own in _FAMILIES.items() if type(core) is own.kind), None)


def _number(core: Copula, parameter: str) -> float:
    # A correlation may be a matrix, and the second of its entries is then the one.
    return float(np.ravel(getattr(core, parameter))[:2][-1])


def _needs_its_limit(core: Copula) -> bool:
    """Whether vinecopulib would refuse this pair, or lose its digits."""
    if (name := _name(core)) is None:
        return True
    caps = _FAMILIES[name].caps
    if not all(low <= _number(core, n) <= high for n, (low, high) in caps.items()):
        return True
    divisors = {"BB1": ["theta"], "Frank": ["theta"], "Tawn": ["psi1", "psi2"]}.get(name, [])
    return any(abs(_number(core, n)) < _AT_A_LIMIT for n in divisors)


def _limit(core: Copula) -> Copula | None:
    """Give the simpler copula that this pair equals, if there is one."""
    kind, own = type(core), functools.partial(_number, core)

    def at(parameter: str, end: float) -> bool:
        return abs(own(parameter) - end) < _AT_A_LIMIT

    if (
        (kind in (AMH, Clayton, FGM, Frank, Galambos, HuslerReiss) and at("theta", 0))
        or (kind in (BB8, Plackett, Tawn) and at("theta", 1))
        or (kind is Tawn and (at("psi1", 0) or at("psi2", 0)))
        or (kind is IG and own("theta") == 0)
    ):
        return Independence()
    for family, parameter, end, simpler, kept in (
        (BB1, "theta", 0, Gumbel, "delta"),
        (BB1, "delta", 1, Clayton, "theta"),
        (BB6, "theta", 1, Gumbel, "delta"),
        (BB6, "delta", 1, Joe, "theta"),
        (BB7, "theta", 1, Clayton, "delta"),
        (BB7, "delta", 0, Joe, "theta"),
        (BB8, "delta", 1, Joe, "theta"),
    ):
        if kind is family and at(parameter, end):
            return simpler(own(kept))
    if kind is BB8 and own("delta") < 1 / _INFINITE:
        return Frank((own("theta") - 1) * own("delta"))
    return Gaussian(own("corr")) if kind is StudentT and own("df") > _INFINITE else None


def _swapped(values: dict[str, float]) -> dict[str, float]:
    """Give the parameters of the pair with its columns swapped. Only Tawn's change."""
    return values | {"psi1": values["psi2"], "psi2": values["psi1"]} if "psi1" in values else values
