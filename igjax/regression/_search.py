"""Choosing the predictors one at a time, each with the pair that serves the response best."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from igjax._sampling import middles
from igjax.copulas import Independence
from igjax.copulas.archimedean.families import Clayton, Frank, Gumbel
from igjax.copulas.dj import IG, IGL
from igjax.copulas.elliptical import Gaussian
from igjax.margins import Margin
from igjax.regression._link import Link, edge_values
from igjax.regression._model import Model, Predictor, fitted_logits, predictor_logits
from igjax.regression.smooth import damped
from igjax.regression.training import Rows
from igjax.selection import Choice, PairChooser, options, penalty_of, tau_of

_QUICK = Gaussian, Frank, Clayton, Gumbel
_NONE = Choice(Independence())
_SLACK, _STRONG_TAU = 3.0, 0.4


Edge = tuple[np.ndarray, np.ndarray]
"""The values of a predictor, and of the column that is given it."""


class Chooser:
    """It chooses pairs in two rounds: among the quick families, and then among the rest."""

    def __init__(self, candidates: Any, weights: np.ndarray, criterion: str, rotate: bool) -> None:
        # Independence is every edge's first rival. By default IGL is left to IG, whose limit it is.
        left_out = (Independence, IGL) if candidates is None else (Independence,)
        listed = PairChooser.of(candidates, rotate, weights.sum()).named
        named = {name: pair for name, pair in listed.items() if type(pair) not in left_out}

        def among(is_quick: bool, values: int) -> PairChooser:
            # By default a discrete column has fewer families, since it needs the cdf of each.
            is_short = values == 4 and candidates is None
            kinds = {name: type(pair._core()[0]) for name, pair in named.items()}
            own = (n for n, kind in kinds.items() if not is_short or kind in (IG, *_QUICK))
            return PairChooser(
                {n: named[n] for n in own if (kinds[n] in _QUICK) == is_quick}, rotate, True
            )

        self.choosers = {
            (quick, values): among(quick, values) for quick in (True, False) for values in (2, 4)
        }
        self.weights, self.criterion = weights, penalty_of(criterion)
        self.strong = _STRONG_TAU if candidates is None else 0
        # The best of many pairs gains something even from noise, so each is charged for the search.
        count = len(options(named, 1, np.zeros((1, 2), bool) if rotate else None))
        self.search_penalty = 2 * math.log(max(count, 1))

    def cost(self, choice: Choice, extra: float) -> float:
        return self._penalty(extra, choice.dof, self.weights.sum()) - 2 * choice.loglik

    def _penalty(self, extra: float, dof: Any, rows: Any) -> Any:
        return self.criterion(dof, rows) + extra * (dof > 0)

    def choose(
        self, edges: Sequence[Edge], rivals: Sequence[Choice] | None = None, extra: float = 0.0
    ) -> list[Choice]:
        """Try the quick families, or if they have given `rivals`, the others."""
        values, found = [edge_values(*edge) for edge in edges], dict[int, Choice]()
        for count in (2, 4):
            alike = [i for i, z in enumerate(values) if len(z) == count]
            chosen = self.choosers[rivals is None, count].choose(
                [values[i] for i in alike],
                self.weights,
                functools.partial(self._penalty, extra),
                [
                    _NONE if rivals is None or self.cost(rivals[i], extra) > 0 else rivals[i]
                    for i in alike
                ],
            )
            found.update(zip(alike, chosen, strict=True))
        return [found[i] for i in range(len(edges))]

    def among_predictors(self, edges: Sequence[Edge]) -> list[Choice]:
        """By default only a strong pair gets a second round. A weak one's shape hardly matters."""
        found = self.choose(edges)
        again = [i for i, edge in enumerate(edges) if abs(_tau(*edge, self.weights)) >= self.strong]
        better = self.choose(
            [edges[i] for i in again], [found[i] for i in again], self.search_penalty
        )
        return list((dict(enumerate(found)) | dict(zip(again, better, strict=True))).values())

    def entrant(
        self, edges: Mapping[int, Edge], spent: Mapping[int, int]
    ) -> tuple[int, Choice] | None:
        """Find the predictor that serves the response best, if any is worth its cost.

        The quick families rank them. Only if the first then fails do the others get a second round.
        `spent` has the degrees of freedom that went into ordering a column's categories.
        """
        quick = dict(zip(edges, self.choose(list(edges.values())), strict=True))
        first, *others = sorted(edges, key=lambda j: self.cost(quick[j], 0))
        for group in [first], others:
            found = self.choose(
                [edges[j] for j in group], [quick[j] for j in group], self.search_penalty
            )
            entrants = [
                (j, choice._replace(dof=choice.dof + spent.get(j, 0)))
                for j, choice in zip(group, found, strict=True)
                if choice.dof
            ]
            if entrants := [(j, c) for j, c in entrants if self.cost(c, self.search_penalty) < 0]:
                return min(entrants, key=lambda entrant: self.cost(entrant[1], 0))
        return None


def select(
    rows: Rows,
    margins: Mapping[int, Margin],
    response: Margin,
    chooser: Chooser,
    trusted: Sequence[int],
    spent: Mapping[int, int],
    takes_all: bool,
) -> tuple[Model, list[float]]:
    """Give the model, and what each of its predictors adds to the conditional log-likelihood.

    The predictors that are `trusted` have a margin from the user, and are not damped. For `spent`,
    see `Chooser.entrant`. If it `takes_all`, every predictor enters, in the order of `margins`.
    """
    own = fitted_logits(response, rows.y)
    waiting = {j: predictor_logits(margin, rows.x[:, j]) for j, margin in margins.items()}
    chains: dict[int, tuple[Link, ...]] = dict.fromkeys(waiting, ())
    model, gains = Model((), (), response), []
    while waiting:
        tried = list(waiting)[: 1 if takes_all else None]
        entrant = chooser.entrant({j: (waiting[j], own) for j in tried}, spent)
        if entrant is None and not takes_all:
            break
        best, choice = entrant or (tried[0], _NONE)
        given, link = waiting.pop(best), Link.of(choice.pair)
        limits = (-math.inf, math.inf) if best in trusted else _limits(given, rows.weights.sum())
        predictor = Predictor(best, margins[best], chains[best], limits)
        model = Model((*model.predictors, predictor), (*model.links, link), response)
        own = link.cdf(given, own)[1]
        gains.append(choice.loglik)
        # A column that follows from the chosen one has nothing left to add.
        for j in [] if takes_all else list(waiting):
            if abs(_tau(given, waiting[j], rows.weights)) > 1 - 1e-9:
                del waiting[j]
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
