"""Choosing a family and an orientation for each edge of one tree of a vine."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import by_kind, common_dtype
from igjax._programs import map_in_threads
from igjax.copulas import Copula, Independence
from igjax.copulas.archimedean.families import BB1, BB6, BB7, BB8, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import IG, IGL
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.extreme_value import Tawn
from igjax.copulas.vine.fitting import ACCEPTED, MOST_STEPS, SOUGHT, Member, Turn, fit_family
from igjax.core import Space, kind_of, on_host
from igjax.inference import irregular_penalty
from igjax.selection._candidates import orientations

# Those that take longest start first.
_USUAL = IG, StudentT, IGL, Tawn, BB8, BB7, BB6, BB1, Joe, Gumbel, Clayton, Frank, Gaussian
_ROUGHLY, _ROUGH_STEPS = 3e-3, 25


class Choice(NamedTuple):
    pair: Copula
    loglik: float = 0.0
    size: int = 0
    """The number of fitted parameters."""
    values: np.ndarray | None = None
    """What the edge passes to the next tree, unless that is what it was given."""


class _Fit(NamedTuple):
    edge: int
    member: Member
    turned: Copula
    turn: Turn
    x: np.ndarray = np.zeros(0)
    loglik: float = 0.0
    gain: float = math.inf
    surcharge: float = 0.0


def read_families(candidates: Any) -> list[Member]:
    """Check the candidates, and take each out of its wrappers."""
    listed = [*_USUAL, Independence] if candidates is None else candidates
    if not isinstance(listed, list | tuple) or not listed:
        raise ValueError(
            f"candidates must be a list such as [igjax.IG, igjax.Gumbel]; received {candidates!r}."
        )
    return [own[0] for own in by_kind(map(member_of, listed), lambda member: member.kind)]


def member_of(candidate: Any) -> Member:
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
    rivals: Sequence[Choice] | None = None,
) -> list[Choice]:
    """Fit every family to each edge's values, and keep the least of penalty(size) − 2 loglik.

    All are fitted roughly. Each edge's best is then fitted in full, and if that shows it to have no
    regular maximum, the next takes its place. An edge that has none left is independence.

    With `rivals`, an edge keeps its own unless that is beaten, and a fit far behind it is given up.
    """
    dependent = [member for member in families if member.space.coordinates and values]
    kept = rivals or [Choice(Independence())] * len(values)
    has_bar = rivals or len(dependent) < len(families)
    to_beat = [penalty(c.size) - 2 * c.loglik if has_bar else math.inf for c in kept]
    # Fractional weights can have any scale, and the searches count gains in rows.
    unit = min(weights.mean(), 1)

    def cost(fit: _Fit) -> float:
        return penalty(len(fit.x)) - 2 * fit.loglik + fit.surcharge

    def with_surcharge(fit: _Fit) -> _Fit:
        if not cost(fit) < to_beat[fit.edge]:
            return fit
        gain, rows = fit.loglik / unit, weights.sum() / unit
        return fit._replace(surcharge=irregular_penalty(fit.member.at(fit.x), gain, rows))

    def fit_all(tried: list[_Fit], enough: float, most: int, starts: Any = None) -> list[_Fit]:
        problems = [(values[fit.edge], fit.turn) for fit in tried]
        member, bars = tried[0].member, np.array([to_beat[fit.edge] for fit in tried])
        aims = (penalty(len(member.space.coordinates)) - bars) / (2 * unit) if rivals else None
        found = fit_family(member, problems, weights / unit, enough, most, starts, aims)
        return [
            fit._replace(x=x, loglik=loglik * unit, gain=gain)
            for fit, x, loglik, gain in zip(tried, *found[:3], strict=True)
        ]

    def screen(member: Member) -> list[_Fit]:
        ways = [orientations(member.core, (False, sign)) for sign in (False, True)]
        turned = [[(way, Turn.of(way, len(values[0]) // 2)) for way in own] for own in ways]
        tried = [_Fit(k, member, *way) for k, tau in enumerate(taus) for way in turned[tau < 0]]
        return list(map(with_surcharge, fit_all(tried, _ROUGHLY, _ROUGH_STEPS)))

    def finish(fits: list[_Fit]) -> None:
        for fit in fit_all(fits, SOUGHT, MOST_STEPS, np.array([fit.x for fit in fits])):
            if (charged := with_surcharge(fit)).surcharge > fit.surcharge:
                late.append(charged)
                continue
            if fit.gain <= ACCEPTED and (choice := _checked(fit, values[fit.edge], weights)):
                chosen[fit.edge] = choice

    screened = itertools.chain.from_iterable(map_in_threads(screen, dependent))
    hopeful = sorted((f for f in screened if f.gain < 1 and cost(f) < to_beat[f.edge]), key=cost)
    queues, chosen = by_kind(hopeful, lambda fit: fit.edge), dict[int, Choice]()
    while queues:
        late: list[_Fit] = []  # These have earned the surcharge only in the full fit.
        map_in_threads(finish, by_kind([queue.pop(0) for queue in queues], lambda f: id(f.member)))
        left = (
            f
            for f in itertools.chain(late, *queues)
            if f.edge not in chosen and cost(f) < to_beat[f.edge]
        )
        queues = by_kind(sorted(left, key=cost), lambda fit: fit.edge)
    return [chosen.get(k, own) for k, own in enumerate(kept)]


def _checked(fit: _Fit, values: np.ndarray, weights: np.ndarray) -> Choice | None:
    """Pass over a fit that its family refuses, that rests on one row, or whose support has shrunk.

    Clayton's shrinks if its theta is negative, which goes against the sign that it was turned to.
    """
    params = fit.member.space.params(fit.x)
    pair = fit.turned._replace({name: on_host(value) for name, value in params.items()})
    if not fit.member.accepts(pair):
        return None
    terms = fit.member.terms(fit.x, values, fit.turn)
    if pair._fit_hints().has_spikes and (terms[0] * np.minimum(weights, 1)).max() > fit.loglik / 2:
        return None
    return Choice(pair, fit.loglik, len(fit.x), terms[1:])
