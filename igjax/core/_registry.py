"""The one list of igjax's own classes: copulas, generators, margins and whole models.

A class enters it by the decorator `register`, in its own file. Saving, `compare`, `learn_tree` and
the contract tests all read it, so none of them names a family.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

T = TypeVar("T")

_BY_NAME: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_USUAL: dict[int, type] = {}
_WIDER: dict[str, list[type]] = {"vine": [], "extreme": [], "all": []}


def register(
    name: str = "", *, usual: int | None = None, among: Literal["", "vine", "extreme", "all"] = ""
) -> Callable[[type[T]], type[T]]:
    """Enter a class in the registry.

    Args:
        name: What a saved file calls it, which can never change. By default, the class's name.
        usual: Its place among the families that `compare` tries by default, if it is one.
        among: The narrowest of the wider lists that has it. Each includes those before it, and
            "vine" is the default of `learn_vine`.
    """

    def enter(kind: type[T]) -> type[T]:
        key = name or kind.__name__
        if key in _BY_NAME or usual in _USUAL:
            raise ValueError(f"The name {key!r}, or the place {usual}, is already registered.")
        # A generator shares a file with its copula, and so needs another name in the source.
        if key.startswith("generators."):
            kind.__name__ = key.removeprefix("generators.")
        _BY_NAME[key], _NAMES[kind] = kind, key
        if usual is not None:
            _USUAL[usual] = kind
        for wider in list(_WIDER)[list(_WIDER).index(among) :] if among else ():
            _WIDER[wider].append(kind)
        return kind

    return enter


def registered(base: type[T]) -> list[type[T]]:
    """List the registered classes that derive from `base`, in the order of their names."""
    return [kind for _, kind in sorted(_BY_NAME.items()) if issubclass(kind, base)]


def usual_families(wider: str = "") -> list[Any]:
    """List the default families of `compare` in order, and then those of a wider list."""
    if wider and wider not in _WIDER:
        raise ValueError(
            f'candidates = {wider!r} is unknown. Use "vine", "extreme", "all", or a list such as '
            "[igjax.IG, igjax.Gumbel]."
        )
    return [*(kind for _, kind in sorted(_USUAL.items())), *_WIDER.get(wider, ())]


def registered_class(name: str) -> type | None:
    return _BY_NAME.get(name)


def registered_name(kind: type) -> str | None:
    return _NAMES.get(kind)
