"""What a factor copula tells `fit`: what it can identify, and where to start."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from igjax.copulas import Copula, OneParameter
from igjax.copulas.factor._proxies import proxies
from igjax.copulas.vine import measures
from igjax.core import DataHints, FitHints, Values, bounds

T = TypeVar("T")
_LEAST_COLUMNS = 3
# A start keeps this far inside the family's range of tau.
_INSIDE = 0.02


def fit_hints(factor: Any) -> FitHints:
    named: list[tuple[str, Copula]] = list(factor._named())
    hints = {prefix: link._hints_as_part() for prefix, link in named}

    def by_link(f: Callable[[FitHints], Mapping[str, T]]) -> dict[str, T]:
        return {prefix + name: x for prefix, own in hints.items() for name, x in f(own).items()}

    def first_of(hint: str) -> str:
        texts = ((prefix, getattr(own, hint)()) for prefix, own in hints.items())
        return next((f"in {prefix[:-1]}, {text}" for prefix, text in texts if text), "")

    return FitHints(
        held=lambda: by_link(lambda own: own.held()),
        data=DataHints(
            lambda u: _guess(factor, u) if u.ndim == 2 else {},
            lambda _, labels, free: _check_free(factor, labels, free),
            lambda *_: [],
            lambda *_: False,
        ),
        advice=by_link(lambda own: own.advice),
        priors=lambda _: by_link(lambda own: own.priors(None)),
        fault=lambda: first_of("fault"),
        ridge=lambda: first_of("ridge"),
        remedy="Try learn_factor(data), or links of one parameter.",
        costly_rows=lambda: True,
    )


def check_identified(dim: int, groups: Any, labels: list[str], is_held: Any = ()) -> None:
    """Refuse a factor with under three columns, whose links could trade their strengths.

    A group of two will do if it has a column whose link `is_held`.
    """
    if dim < _LEAST_COLUMNS:
        raise ValueError(
            f"A factor needs at least three columns to be identified, and the data have {dim}. "
            "For two, fit a pair, or use compare."
        )
    for group in dict.fromkeys(() if groups is None else groups):
        own = [j for j in range(dim) if groups[j] == group]
        if group is not None and len(own) + sum(j in is_held for j in own) < _LEAST_COLUMNS:
            raise ValueError(
                f"The group {group!r} is too small to identify its factor: it has only "
                f"{' and '.join(labels[j] for j in own)}, and needs three columns. Merge it with "
                "another, or give those columns the group None."
            )


def _check_free(factor: Any, labels: list[str], free: list[str]) -> None:
    moving = {name.split(".")[1] for name in free if name.startswith("group_links.")}
    if any("links." in name for name in free):
        held = [j for j in range(factor.dim) if str(j) not in moving]
        check_identified(factor.dim, factor.groups, labels, held)


def _guess(factor: Any, u: np.ndarray) -> Values:
    """Give each link the tau of its loading, with each factor turned the way of its links."""
    found: Values = {}
    names, rough = ("links", "group_links"), proxies(u, *factor._codes[1:])
    layers = zip(names, factor._layers, factor._codes, rough, strict=False)
    for prefix, links, codes, (_, loadings) in layers:
        taus = np.nan_to_num([measures(link, with_tails=False)[0] for link in links.each])
        # A link at independence still leans the way of its orientation.
        leanings = taus + 1e-3 * np.array([_sign(link) for link in links.each])
        ways = np.where(np.bincount(codes, leanings * loadings) < 0, -1, 1)[list(codes)]
        for j, (link, loading) in enumerate(zip(links.each, ways * loadings, strict=True)):
            own = _with_loading(link._core()[0], _sign(link) * loading)
            found |= {f"{prefix}.{j}.{name}": value for name, value in own.items()}
    return found


def _sign(link: Copula) -> int:
    return 1 if len({*link._core()[2]}) == 1 else -1


def _with_loading(core: Any, loading: float) -> Values:
    if "corr" in (own := core._parameters()):
        return {"corr": np.where(np.eye(2), 1, loading) if np.ndim(own["corr"].value) else loading}
    if not isinstance(core, OneParameter) or len(own) != 1 or core.batch_shape:
        return {}
    # A family whose support shrinks with negative dependence could start with a likelihood of 0.
    low, high = bounds(core._taus())
    low = low if core._has_both_signs() else max(low, 0)
    tau = np.clip(2 / math.pi * math.asin(loading), low + _INSIDE, high - _INSIDE)
    return {name: p.value for name, p in core.from_tau(float(tau))._parameters().items()}
