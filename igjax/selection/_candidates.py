"""The models to choose from: the user's, or the registry's, and the orientations to try them in."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from igjax._jax import by_kind
from igjax.copulas import Copula, Permuted, Reflected
from igjax.core import usual_families
from igjax.inference.data import weighted_pseudo_obs
from igjax.inference.likelihood import ModelLike

Candidates = (
    Sequence[ModelLike] | Mapping[str, ModelLike] | Literal["vine", "extreme", "all"] | None
)


class Option(NamedTuple):
    """A model in one orientation."""

    name: str
    model: Any
    tried: np.ndarray
    """Flags the data sets on which to try it."""
    turned_from: str | None = None
    """The name of the candidate, if igjax chose this orientation of it."""


def named_candidates(candidates: Candidates, dim: int) -> dict[str, ModelLike]:
    """Check the user's candidates or look up a list of the registry, and give each its own name."""
    if isinstance(candidates, str | None):
        examples = (family._example(dim) for family in usual_families(candidates or ""))
        return {example._label(): example for example in examples if example.dim == dim}
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise ValueError(
            "candidates must be a list such as [igjax.IG, igjax.Gumbel], or a dict of them by "
            f"name; received {candidates!r}."
        )
    if isinstance(candidates, Mapping):
        return {str(name): candidate for name, candidate in candidates.items()}
    named: dict[str, ModelLike] = {}
    for position, candidate in enumerate(candidates):
        name = candidate.__name__ if isinstance(candidate, type) else _label(candidate)
        named[f"{name} #{position}" if name in named else name] = candidate
    return named


def opposed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Flag the columns that depend negatively on the first, with a row for each data set.

    They are those that load against it on the leading component of the ranks.
    """
    ranks, shares = weighted_pseudo_obs(values, weights), weights[..., None, :]
    centred = ranks - shares @ ranks / shares.sum(-1, keepdims=True)
    loadings = np.linalg.eigh((centred.swapaxes(-1, -2) * shares) @ centred)[1][..., -1]
    return np.atleast_2d(loadings * loadings[..., :1] < 0)


def options(
    named: Mapping[str, Any], count: int, against: np.ndarray | None = None
) -> list[Option]:
    """List the candidates as they are, or in each orientation that suits some row of `against`."""
    if against is None:
        return [Option(name, model, np.ones(count, bool)) for name, model in named.items()]
    patterns, which = np.unique(against, axis=0, return_inverse=True)
    cores = {name: _bare(model, against.shape[1]) for name, model in named.items()}
    found: dict[str, Option] = {}
    # A family that is listed in several orientations is tried once in each.
    for name, *_ in by_kind(
        cores, lambda name: repr(cores[name]) + name * _is_own(name, named[name])
    ):
        label = cores[name]._label()
        shown = name if _is_own(name, named[name]) else label
        shown = shown if all(shown != option.turned_from for option in found.values()) else name
        for k, pattern in enumerate(patterns.tolist()):
            for model in orientations(cores[name], pattern):
                own = model._label().replace(label, shown, 1)
                blank = Option(own, model, np.zeros(count, bool), shown)
                found.setdefault(own, blank).tried[which.ravel() == k] = True
    return list(found.values())


def orientations(copula: Copula, against: Sequence[bool]) -> list[Copula]:
    """Turn a family in each way that suits data in which some columns go against the first."""
    if copula._has_both_signs():
        return [copula]
    reflections = [[j for j, flag in enumerate(against) if flag == side] for side in (True, False)]
    swaps = [copula]
    if copula.dim == 2 and not copula._has_both_orders():
        swaps.append(Permuted(copula, (1, 0)))
    return [Reflected(one, axes) if axes else one for one in swaps for axes in reflections]


def check_rotate(rotate: object, candidates: Candidates) -> bool:
    """By default the registry's families are turned, and the user's are not."""
    if not isinstance(rotate, bool | np.bool_ | None):
        raise ValueError(
            f"rotate = {rotate!r} is unknown. Use True to try each candidate in every orientation "
            "that suits the data, or False to keep the orientations that you list."
        )
    return isinstance(candidates, str | None) if rotate is None else bool(rotate)


def _bare(model: Any, dim: int) -> Copula:
    if isinstance(model, type) and issubclass(model, Copula):
        model = model._example(dim)
    if not isinstance(model, Copula):
        raise ValueError(
            f"rotate=True turns copulas, and {_label(model)} is none. Leave it out, and list a "
            "model for each orientation, with Reflected."
        )
    return model._core()[0]


def _is_own(name: str, model: Any) -> bool:
    """Whether the user chose this name."""
    return name.partition(" #")[0] != (model.__name__ if isinstance(model, type) else _label(model))


def _label(model: object) -> str:
    return model._label() if hasattr(model, "_label") else type(model).__name__
