"""Choosing the predictors one at a time, each with the pair that serves the response best."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from igjax.copulas import Independence
from igjax.copulas.archimedean.families import BB1, BB6, BB7, BB8, Clayton, Frank, Gumbel, Joe
from igjax.copulas.dj import IG
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.extreme_value import Tawn
from igjax.margins import Margin
from igjax.regression._inputs import Rows
from igjax.regression._link import Link, edge_values, middles
from igjax.regression._model import Model, Predictor, damped, fitted_logits, predictor_logits
from igjax.selection import Choice, choose_pairs, orientations, read_families, tau_of

_QUICK = Gaussian, Frank, Clayton, Gumbel
# Those that take longest start first. IG has IGL as its limit.
_USUAL = IG, StudentT, Tawn, BB8, BB7, BB6, BB1, Joe, *_QUICK
_FEW = IG, *_QUICK
_NONE = Choice(Independence())
_SLACK, _STRONG_TAU = 3.0, 0.4


Edge = tuple[np.ndarray, np.ndarray]
"""The values of a predictor, and of the column that is given it."""


class Chooser:
    """It chooses pairs in two rounds: among the quick families, and then among the rest."""

    def __init__(self, candidates: Any, weights: np.ndarray, criterion: str) -> None:
        # By default a discrete column has fewer families, since it needs the cdf of each.
        few = _FEW if candidates is None else candidates
        self.families = {
            2: read_families(_USUAL if candidates is None else candidates),
            4: read_families(few),
        }
        self.weights, self.each = weights, 2.0 if criterion == "aic" else math.log(weights.sum())
        self.strong = _STRONG_TAU if candidates is None else 0
        # The best of many pairs gains something even from noise.
        cores = (member.core for member in self.families[2] if member.space.coordinates)
        count = sum(len(orientations(core, (False, False))) for core in cores)
        self.entry_fee = 2 * math.log(max(count, 1))

    def cost(self, choice: Choice, fee: float) -> float:
        return self.each * choice.size + fee * (choice.size > 0) - 2 * choice.loglik

    def choose(
        self, edges: Sequence[Edge], rivals: Sequence[Choice] | None = None, fee: float = 0.0
    ) -> list[Choice]:
        """Try the quick families, or if they have given `rivals`, the others."""
        values, found = [edge_values(*edge) for edge in edges], dict[int, Choice]()
        for ends, families in self.families.items():
            alike = [i for i, z in enumerate(values) if len(z) == ends]
            chosen = choose_pairs(
                [m for m in families if (type(m.core) in _QUICK) == (rivals is None)],
                [values[i] for i in alike],
                [_tau(*edges[i], self.weights) for i in alike],
                self.weights,
                lambda size: self.each * size + fee * (size > 0),
                [
                    _NONE if rivals is None or self.cost(rivals[i], fee) > 0 else rivals[i]
                    for i in alike
                ],
            )
            found.update(zip(alike, chosen, strict=True))
        return [found[i] for i in range(len(edges))]

    def among_predictors(self, edges: Sequence[Edge]) -> list[Choice]:
        """By default only a strong pair gets a second round. A weak one's shape hardly matters."""
        found = self.choose(edges)
        again = [i for i, edge in enumerate(edges) if abs(_tau(*edge, self.weights)) >= self.strong]
        better = self.choose([edges[i] for i in again], [found[i] for i in again], self.entry_fee)
        return list((dict(enumerate(found)) | dict(zip(again, better, strict=True))).values())

    def entrant(self, edges: Mapping[int, Edge]) -> tuple[int, Choice] | None:
        """Find the predictor that serves the response best, if any is worth its cost.

        The quick families rank them. Only if the first then fails do the others get a second round.
        """
        quick = dict(zip(edges, self.choose(list(edges.values())), strict=True))
        first, *others = sorted(edges, key=lambda j: self.cost(quick[j], 0))
        for group in [first], others:
            found = self.choose(
                [edges[j] for j in group], [quick[j] for j in group], self.entry_fee
            )
            if entrants := [(j, c) for j, c in zip(group, found, strict=True) if c.size]:
                return min(entrants, key=lambda entrant: self.cost(entrant[1], 0))
        return None


def select(
    rows: Rows,
    margins: Mapping[int, Margin],
    response: Margin,
    chooser: Chooser,
    trusted: Sequence[int],
) -> tuple[Model, list[float]]:
    """Give the model, and what each of its predictors adds to the conditional log-likelihood.

    The predictors that are `trusted` have a margin from the user, and are not damped.
    """
    own = fitted_logits(response, rows.y)
    waiting = {j: predictor_logits(margin, rows.x[:, j]) for j, margin in margins.items()}
    chains: dict[int, tuple[Link, ...]] = dict.fromkeys(waiting, ())
    model, gains = Model((), (), response), []
    while waiting and (entrant := chooser.entrant({j: (z, own) for j, z in waiting.items()})):
        best, choice = entrant
        given, link = waiting.pop(best), Link.of(choice.pair)
        limits = (-math.inf, math.inf) if best in trusted else _limits(given, rows.weights.sum())
        predictor = Predictor(best, margins[best], chains[best], limits)
        model = Model((*model.predictors, predictor), (*model.links, link), response)
        own = link.cdf(given, own)[1]
        gains.append(choice.loglik)
        # A column that follows from the chosen one has nothing left to add.
        waiting = {j: z for j, z in waiting.items() if abs(_tau(given, z, rows.weights)) < 1 - 1e-9}
        between = chooser.among_predictors([(given, z) for z in waiting.values()])
        for j, choice in zip(list(waiting), between, strict=True):
            chains[j] += (Link.of(choice.pair),)
            waiting[j] = chains[j][-1].cdf(given, waiting[j])[1]
    return model, gains


def _tau(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> float:
    return tau_of(middles(first), middles(second), weights)


def _limits(z: np.ndarray, rows: float) -> tuple[float, float]:
    """Cover the training rows, and all but about one in 10 n of new rows like them."""
    usual, seen = math.log(rows) + _SLACK, z[np.isfinite(z)]
    return float(seen.min(initial=-usual)), float(seen.max(initial=usual))


def refit(model: Model, rows: Rows, margins: Mapping[int, Margin], response: Margin) -> Model:
    """Fit the same predictors and families to other rows."""
    given: list[np.ndarray] = []

    def along(links: Sequence[Link], z: np.ndarray) -> tuple[tuple[Link, ...], np.ndarray]:
        found = []
        for link, known in zip(links, given, strict=True):
            found.append(link.refitted(known, z, rows.weights))
            z = found[-1].cdf(known, z)[1]
        return tuple(found), z

    predictors = []
    for predictor in model.predictors:
        margin = margins[predictor.column]
        links, z = along(predictor.links, predictor_logits(margin, rows.x[:, predictor.column]))
        predictors.append(predictor._replace(margin=margin, links=links))
        given.append(damped(z, predictor.limits))
    return Model(
        tuple(predictors), along(model.links, fitted_logits(response, rows.y))[0], response
    )
