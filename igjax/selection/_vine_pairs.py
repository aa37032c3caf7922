"""Choosing a family and an orientation for each edge of one tree of a vine."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from igjax._jax import common_dtype
from igjax.copulas import Copula, Independence
from igjax.copulas.elliptical import Gaussian, StudentT
from igjax.copulas.vine.terms import without_gaps
from igjax.core import Labels, kind_of
from igjax.inference.data import Observations
from igjax.inference.likelihood import Problem, Specification, define_problem
from igjax.inference.methods import as_batches
from igjax.selection._candidates import named_candidates, opposed, options
from igjax.selection._select import Candidate, Penalty, select

_MOST_STEPS = 400
# A pair's correlation is one number, and the classes would make it a matrix.
_AS_PAIRS: dict[type, Any] = {Gaussian: Gaussian(0.0), StudentT: StudentT(0.0, 8.0)}


class Choice(NamedTuple):
    pair: Copula
    loglik: float = 0.0
    dof: float = 0
    steps: int = 0


class PairChooser:
    """The candidates of an edge. If `rotate`, each is turned to suit the edge's sign.

    With `full_support`, a member whose support has shrunk is ruled out even if it was not turned.
    """

    def __init__(self, named: dict[str, Copula], rotate: bool, full_support: bool = False) -> None:
        self.full_support = full_support
        self.named, self._problems = named, dict[str, Problem]()
        self._turns = rotate and not all(pair._has_both_signs() for pair in named.values())

    @classmethod
    def of(cls, candidates: Any, rotate: bool, rows: float) -> "PairChooser":
        if isinstance(candidates, str | None):
            name: Any = candidates or "vine"
            listed: Any = named_candidates(name, 2).values()
            usable = [pair for pair in listed if pair._fit_hints().least_rows <= round(rows)]
            candidates = [_AS_PAIRS.get(type(pair), pair) for pair in usable]
        named = named_candidates(candidates, 2)
        return cls({name: _as_pair(candidate) for name, candidate in named.items()}, rotate)

    def choose(
        self,
        values: Sequence[np.ndarray],
        weights: np.ndarray,
        penalty: Penalty,
        rivals: Sequence[Choice] | None = None,
    ) -> list[Choice]:
        """Choose for each edge, from the logits of its values.

        An edge keeps its rival unless that is beaten. One with no rival and no regular maximum is
        independence. An edge does not count the rows in which it lacks a value.
        """
        chosen = list(rivals or [Choice(Independence())] * len(values))
        for edges, z in as_batches(values) if self.named else ():
            z, seen = without_gaps(z)
            data = Observations.of_logits(z, weights if seen.all() else weights * seen)
            to_beat, totals = np.full(len(edges), math.inf), data.total
            rows = dict(zip(edges, data.effective_rows, strict=True))
            if rivals:
                to_beat[:] = [
                    penalty(rivals[k].dof, weights.sum()) - 2 * rivals[k].loglik for k in edges
                ]
            against = opposed(data.values, data.weights) if self._turns else None
            candidates = [
                Candidate(
                    self._specified(name, pair, data),
                    tried,
                    name if self.full_support and not source else source,
                )
                for name, pair, tried, source in options(self.named, len(edges), against)
            ]
            for fit in select(candidates, penalty, to_beat).chosen():
                problem, found = candidates[fit.candidate].spec.problem, fit.found
                for k, x, value, dof, steps in zip(
                    edges[fit.which],
                    found.x,
                    found.value * totals[fit.which],
                    found.dof,
                    fit.steps,
                    strict=True,
                ):
                    pair = problem.model(x)._estimated(dof, rows[k])
                    chosen[k] = Choice(pair, float(value), float(dof), int(steps))
        return chosen

    def _specified(self, name: str, pair: Copula, data: Observations) -> Specification:
        if name not in self._problems:
            held = list(pair._fit_hints().held())
            problem = define_problem(pair, None, held, 2, Labels(), own_start=False)
            self._problems[name] = problem.with_starts(None)
        problem = self._problems[name]
        if pair._fit_hints().data:
            problem = problem.with_starts(data.sample()[0])
        spec = Specification(problem, data, "ml", None, _MOST_STEPS, is_large=True)
        spec.check_rows()
        return spec


def _as_pair(candidate: Any) -> Copula:
    if isinstance(candidate, type) and issubclass(candidate, Copula):
        candidate = _AS_PAIRS.get(candidate) or candidate._example(2)
    if not isinstance(candidate, Copula) or candidate.dim != 2 or candidate.batch_shape:
        shown = candidate._label() if isinstance(candidate, Copula) else kind_of(candidate)
        raise ValueError(
            "Each candidate must be the class of a copula, or a copula of two columns with one "
            f"value for each parameter; received {shown}."
        )
    core = candidate._core()[0]
    core._check_model(common_dtype(()))
    held = core._fit_hints().held()
    if not core._parameters().keys() - held and type(core) is not Independence:
        raise ValueError(f"The candidate {core._label()} has no parameter to fit. Leave it out.")
    return candidate
