"""Choosing a family and an orientation for each edge of one tree of a vine."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import by_kind, common_dtype
from igjax._programs import side_by_side
from igjax.copulas import Copula, Independence
from igjax.copulas.archimedean.families import BB1, BB6, BB7, BB8, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import IG, IGL
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.extreme_value import Tawn
from igjax.copulas.vine.fitting import Member, Turn, fit_family
from igjax.core import Space, kind_of, on_host
from igjax.selection._candidates import orientations

# Those that take longest start first.
_USUAL = IG, StudentT, IGL, Tawn, BB8, BB7, BB6, BB1, Joe, Gumbel, Clayton, Frank, Gaussian
# A search ends when a step would gain less than the first, and has failed if over the second.
_ENOUGH, _UNFINISHED = 1e-3, 0.05
_MOST_STEPS = 40


class Choice(NamedTuple):
    pair: Copula
    loglik: float = 0.0
    size: int = 0
    """The number of fitted parameters."""
    values: np.ndarray | None = None
    """What the edge passes to the next tree, unless that is what it was given."""

    @property
    def is_independent(self) -> bool:
        return type(self.pair) is Independence


class _Fit(NamedTuple):
    member: Member
    turned: Copula
    x: np.ndarray
    loglik: float
    is_maximum: bool


def read_families(candidates: Any) -> list[Member]:
    """Check the candidates, and take each out of its wrappers."""
    listed = [*_USUAL, Independence] if candidates is None else candidates
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError(
            f"candidates must be a list such as [igjax.IG, igjax.Gumbel]; received {candidates!r}."
        )
    return [own[0] for own in by_kind(map(_member, listed), lambda member: member.kind)]


def _member(candidate: Any) -> Member:
    # A pair's correlation is one number, and the classes would make it a matrix.
    if candidate is Gaussian or candidate is StudentT:
        candidate = Gaussian(0.0) if candidate is Gaussian else StudentT(0.0, 8.0)
    if isinstance(candidate, type) and issubclass(candidate, Copula):
        candidate = candidate._example(2)
    if not isinstance(candidate, Copula) or candidate.dim != 2 or candidate.batch_shape:
        shown = candidate._label() if isinstance(candidate, Copula) else kind_of(candidate)
        raise ValueError(
            "Each candidate must be the class of a copula, or a copula of two columns with one "
            f"value for each parameter; received {shown}."
        )
    core = candidate._core()[0]
    core._check_model(common_dtype(()))
    hints = core._fit_hints()
    space = Space.of(core._parameters(), hints.floors, hints.held())
    if not space.coordinates and type(core) is not Independence:
        raise ValueError(f"The candidate {core._label()} has no parameter to fit. Leave it out.")
    return Member.of(core, space)


def choose_pairs(
    families: Sequence[Member],
    values: Sequence[np.ndarray],
    taus: Sequence[float],
    weights: np.ndarray,
    penalty: Callable[[int], float],
) -> list[Choice]:
    """Fit every family to each edge's values, and keep the least of penalty(size) − 2 loglik."""
    fits: list[list[_Fit]] = [[] for _ in values]
    ends = len(values[0]) // 2 if values else 1

    def fit(member: Member) -> None:
        ways = [orientations(member.core, (False, sign)) for sign in (False, True)]
        turns = {id(way): Turn.of(way, ends) for own in ways for way in own}
        tried = [(k, way) for k, tau in enumerate(taus) for way in ways[tau < 0]]
        problems = [(values[k], turns[id(way)]) for k, way in tried]
        found = fit_family(member, problems, weights, _ENOUGH, _MOST_STEPS)
        results[id(member)] = [
            (k, _Fit(member, way, x, loglik, gain < _UNFINISHED))
            for (k, way), x, loglik, gain in zip(tried, *found[:3], strict=True)
        ]

    results: dict[int, list[tuple[int, _Fit]]] = {}
    dependent = [member for member in families if member.space.coordinates and values]
    side_by_side([[functools.partial(fit, member)] for member in dependent])
    for member in dependent:
        for k, found in results[id(member)]:
            fits[k].append(found)

    def settle(k: int) -> None:
        ranked = sorted(fits[k], key=lambda f: (not f.is_maximum, penalty(len(f.x)) - 2 * f.loglik))
        best, pair = next(_sound(ranked), (None, Independence()))
        if best is None or (
            len(dependent) < len(families)
            and (not best.is_maximum or penalty(0) <= penalty(len(best.x)) - 2 * best.loglik)
        ):
            return
        terms = best.member.linearisation(2 * ends)(best.x, values[k], Turn.of(pair, ends))[0]
        choices[k] = Choice(pair, best.loglik, len(best.x), terms[1:].copy())

    choices = [Choice(Independence())] * len(values)
    side_by_side([[functools.partial(settle, k)] for k in range(len(values))])
    return choices


def _sound(fits: Sequence[_Fit]) -> Iterator[tuple[_Fit, Copula]]:
    """Pass over a fit that its family refuses, or whose support has shrunk.

    Clayton's does if its theta is negative, which goes against the sign that it was turned to.
    """
    for fit in fits:
        values = fit.member.space.params(fit.x)
        pair = fit.turned._replace({name: on_host(value) for name, value in values.items()})
        hints, usual = pair._fit_hints(), fit.member.core._fit_hints()
        has_shrunk = hints.edge_power() < math.inf == usual.edge_power()
        if np.isfinite(fit.loglik) and not has_shrunk and not hints.fault():
            yield fit, pair
