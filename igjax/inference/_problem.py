"""What to fit: a class, an instance or a function, brought to one form."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import constraints

from igjax._parameters import checked
from igjax._space import Slot, Space
from igjax.copulas._base import Copula
from igjax.inference._staging import Staged

Fixed = str | Iterable[str] | Mapping[str, Any] | None


class Problem(NamedTuple):
    space: Space
    build: Callable[[Any], Copula]
    """From parameters to a copula; a pytree, so that it passes through `jit` as data."""
    example: Copula
    starts: list[list[np.ndarray]]
    """Candidates, in groups. The fit climbs from the likeliest of each."""
    fallbacks: list[list[np.ndarray]]
    """The family's own starts, for when the user's lead nowhere."""


class _Vary(eqx.Module):
    copula: Copula

    def __call__(self, params: dict[str, Any]) -> Copula:
        return self.copula._replace(params)


def pose(model: Any, init: Any, fixed: Fixed, shape: tuple[int, ...]) -> Problem:
    """Check the arguments of `fit` against each other, for data of the given shape."""
    names = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
    held = dict(fixed) if isinstance(fixed, Mapping) else {}
    if isinstance(model, type) and issubclass(model, Copula):
        return _of_copula(model._example(shape[1]), init, names, held, own_start=False)
    if isinstance(model, Copula):
        return _of_copula(model, init, names, held, own_start=True)
    if callable(model) and not isinstance(model, type):
        return _of_function(model, init, names, held)
    raise ValueError(
        "fit takes a copula class (igjax.IG), an instance, or a function from parameters to a "
        f"copula, and then the data; received {type(model).__name__} first."
    )


def _check_names(argument: str, names: Iterable[Any], known: Iterable[str]) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{argument} has the unknown name {unknown[0]!r}. The parameters are {list(known)}."
        )


def _of_copula(
    copula: Copula, init: Any, fixed: list[str], held: dict[str, Any], own_start: bool
) -> Problem:
    owner, parameters = type(copula).__name__, copula._parameters()
    if not isinstance(init, Mapping | None):
        raise ValueError(f"init must be a dict with keys among {list(parameters)}; got {init!r}.")
    _check_names("fixed", fixed, parameters)
    _check_names("init", init or {}, parameters)
    given = {name: p.value for name, p in parameters.items()} if own_start else {}
    for name, value in {**(init or {}), **held}.items():
        given[name] = checked(owner, name, value, parameters[name].constraint)
    if missing := [name for name in fixed if name not in given]:
        raise ValueError(
            f"fixed names {missing[0]!r} but gives it no value. "
            f"Pass fixed={{{missing[0]!r}: ...}}, or an instance of {owner}."
        )

    def per_row(name: str) -> bool:
        shape = values[name].shape
        return math.prod(shape[: len(shape) - parameters[name].constraint.event_dim]) > 1

    values = {n: np.asarray(given.get(n, p.value), float) for n, p in parameters.items()}
    for name in [name for name in values if name not in fixed and per_row(name)]:
        raise ValueError(
            f"{name} has shape {values[name].shape}, and one row cannot identify a parameter of "
            "its own. List it in fixed, or fit a function that computes it from coefficients."
        )
    starting = {name: p._replace(value=values[name]) for name, p in parameters.items()}
    space = Space.of(starting, copula._floors(), fixed)
    for name, cap in (
        (slot.name, cap) for slot in space.slots if not slot.free for cap in slot.caps
    ):
        if np.any(values[name] > values[cap]):
            raise ValueError(
                f"fixed holds {name} above {cap}, against the nesting condition. "
                f"Give {cap} a value at least as large."
            )
    example = copula._replace(values)

    overridden = any(name not in fixed for name in given)
    fallbacks = _vectors(space, copula._starts(), {}) if overridden else []
    starts = _vectors(space, copula._starts() or [[{}]], given)
    return Problem(space, _Vary(example), example, starts, fallbacks)


def _vectors(
    space: Space, basins: list[list[dict[str, float]]], given: dict[str, Any]
) -> list[list[np.ndarray]]:
    """The starts with the `given` values put in, and the repeats that this makes taken out."""
    seen: set[bytes] = set()
    groups = []
    for basin in basins:
        vectors = {v.tobytes(): v for v in (space.vector({**start, **given}) for start in basin)}
        groups.append([vector for key, vector in vectors.items() if key not in seen])
        seen.update(vectors)
    return [group for group in groups if group]


def _of_function(function: Any, init: Any, fixed: list[str], held: dict[str, Any]) -> Problem:
    if init is None:
        raise ValueError(
            "Fitting a function needs its parameters' start values, such as "
            "init={'beta': jnp.zeros(3)}."
        )
    if held and isinstance(init, Mapping):
        _check_names("fixed", held, init)
        init = {**init, **held}
    elif held:
        raise ValueError("fixed can give values only when init is a dict. Pass a list of names.")

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, int | float) for x in node)

    paths, tree = jax.tree.flatten_with_path(init, is_leaf=is_vector)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "x" for path, _ in paths]
    groups = [name.split(".")[0] for name in names]
    _check_names("fixed", fixed, dict.fromkeys(groups + names))
    values, slots = [], []
    for (_, leaf), name, group in zip(paths, names, groups, strict=True):
        values.append(np.asarray(checked("init", name, leaf, constraints.real), float))
        slots.append(Slot.of(name, values[-1], not {name, group} & {*fixed}, constraints.real))

    space = Space(values, tuple(slots), tree)
    params = space.unflatten([jax.device_put(value) for value in values])
    example = function(params)
    if not isinstance(example, Copula):
        raise ValueError(
            f"The function must return a copula; it returned {type(example).__name__}."
        )
    return Problem(space, Staged.of(function, params), example, [[space.vector({})]], [])
