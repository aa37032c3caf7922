"""What a factor copula tells `fit`: what it can identify, and where to start."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from igjax.copulas import Copula, OneParameter
from igjax.copulas.factor._proxies import proxies
from igjax.copulas.vine import measures
from igjax.core import COMONOTONE, Advice, DataHints, FitHints, Values, bounds

T = TypeVar("T")
_LEAST_COLUMNS = 3
# A start keeps this far inside the family's range of tau.
_INSIDE = 0.02
# With groups or ties, a stronger link makes a step or a spike that a fit's nodes cannot follow.
_MOST_TAU = 0.92
_PERFECT = (
    "That link is all but perfect, so its column stands for the factor itself. With groups or "
    f"ties, a link stops at a tau of {_MOST_TAU}, unless it starts beyond that."
)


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
        advice=by_link(lambda own: {name: _of_a_link(x) for name, x in own.advice.items()}),
        priors=lambda _: by_link(lambda own: own.priors(None)),
        fault=lambda: first_of("fault"),
        ridge=lambda: first_of("ridge"),
        remedy="Links of one parameter are the most stable.",
        costly_rows=lambda: True,
    )


def _of_a_link(advice: Advice) -> Advice:
    """A link that is comonotone does not make the columns so."""
    lower, upper = (
        _PERFECT if text == COMONOTONE or "follows from" in text else text for text in advice[:2]
    )
    return advice._replace(lower=lower, upper=upper)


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


def strongest(factor: Any) -> dict[str, tuple[float, float]]:
    """Give the range of each parameter that sets a link's strength, up to the greatest tau."""
    found = {}
    for prefix, link in factor._named():
        core, most = link._core()[0], math.sin(math.pi / 2 * _MOST_TAU)
        for name, (value, constraint) in core._parameters().items():
            if name == "corr" and not np.ndim(value):
                found[prefix + name] = -most, most
            elif (
                name == "theta" and isinstance(core, OneParameter) and bounds(core._taus())[1] == 1
            ):
                most, least = float(core.from_tau(_MOST_TAU).theta), bounds(constraint)[0]
                found[prefix + name] = -most if least == -math.inf else least, most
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
