"""Finding the maximum: run the optimiser, check the result, and restart if that helps."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from igjax.core import Expansion
from igjax.inference.likelihood import Objective, Specification
from igjax.inference.optimise._diagnosis import ConvergenceCheck, Diagnosis
from igjax.inference.optimise._edge import along_edge, is_cornered, touches_edge
from igjax.inference.optimise._kinks import across_kinks
from igjax.inference.optimise._lbfgs import LBFGS
from igjax.inference.optimise._optax import WithOptax
from igjax.inference.optimise._optimiser import ACCEPTED_ON_A_KINK, SOUGHT, Optimiser

_ROUNDS = 6


class Optimum(NamedTuple):
    x: np.ndarray
    local: Expansion
    diagnosis: Diagnosis

    def is_beside(self, x: np.ndarray, value: float, rows: int) -> bool:
        """Whether x is a lower point within a standard error of this regular maximum."""
        if not self.diagnosis.ordinary or self.diagnosis.edge or self.local.information is None:
            return False
        gap = x - self.x
        near = np.isfinite(gap).all() and rows * gap @ self.local.information @ gap < 1
        return bool(near and value <= self.local.value)

    def beats(self, other: "Optimum") -> bool:
        """Whether this is the better result. Convergence counts first, and then the likelihood."""
        if self.diagnosis.converged != other.diagnosis.converged:
            return self.diagnosis.converged
        return bool(self.local.value > other.local.value + 1e-7)


class Search:
    """The search for the maximum of one likelihood, with one budget of steps for all starts."""

    def __init__(self, spec: Specification, objective: Objective, bar: tqdm | None) -> None:
        self.objective, self.expand, self.bar, self.steps = objective, objective.expand, bar, 0
        self.problem, self.max_steps, self.needs_hessian = spec.problem, spec.max_steps, spec.stderr
        self.may_kink, self.is_default = spec.problem.example._may_kink(), spec.optimizer is None
        slots = [slot for _, slot in objective.space.coordinates]
        self.convergence = ConvergenceCheck(self.value, slots, spec.data.weighted_rows)
        self.optimiser: Optimiser = (
            LBFGS(objective.resolution)
            if self.is_default
            else WithOptax(spec.optimizer, len(slots))
        )

    def value(self, x: np.ndarray) -> float:
        return self.objective.with_gradient(x)[0]

    def run(self, basins: list[list[np.ndarray]]) -> Optimum:
        """Optimise from the likeliest start in each group, and return the best result."""
        best = self._judged(self._maximise_from(basins[0]))
        for starts in basins[1:]:
            if self.steps < self.max_steps:
                other = self._judged(self._maximise_from(starts, known=best))
                best = other if other.beats(best) else best
        return best

    def _judged(self, optimum: Optimum) -> Optimum:
        """Let the family refuse a point whose parameters are in range."""
        fault = self.problem.model(optimum.x)._fit_hints().fault()
        return optimum._replace(diagnosis=Diagnosis(fault=fault)) if fault else optimum

    def _across_kinks(self, optimum: Optimum) -> Optimum:
        """Judge the optimum again, with a curvature that allows for kinks in the likelihood."""
        x, local, diagnosis = optimum
        if (
            diagnosis.edge
            or not np.isfinite(local.value)
            or not np.isfinite(local.information).all()
        ):
            return optimum
        if (wide := across_kinks(self.objective, x, local, self.convergence.rows)) is None:
            return optimum
        rest = [i for i in range(len(x)) if i not in diagnosis.statuses]
        if self.convergence.shortfall(wide, rest) < ACCEPTED_ON_A_KINK:
            return Optimum(x, wide, Diagnosis(True, diagnosis.statuses))
        return Optimum(
            x, wide, Diagnosis(fault="the likelihood has kinks, and the optimiser stuck on one")
        )

    def _stopped_by_edge(self, x: np.ndarray, local: Expansion) -> bool:
        feasible = np.isfinite(local.value) and np.isfinite(x).all()
        return bool(feasible and self.is_default and touches_edge(self.objective, x))

    def _follow_edge(self, x: np.ndarray, local: Expansion, start: np.ndarray) -> Optimum:
        if not is_cornered(self.objective, x, local.gradient):
            x, steps = along_edge(self.objective, start, self.max_steps - self.steps)
            self.steps, local = self.steps + steps, self.expand(x)
        if self.steps >= self.max_steps or not touches_edge(self.objective, x):
            return Optimum(x, local, self.convergence.examine(x, local, start))
        return Optimum(x, local, Diagnosis(converged=True, edge="maximum"))

    def _maximise_from(self, starts: list[np.ndarray], known: Optimum | None = None) -> Optimum:
        """Climb from the likeliest start. A path that comes to the `known` maximum ends there."""
        x = start = self.objective.likeliest(starts)
        if not len(x):
            value = self.value(x)
            diagnosis = Diagnosis(bool(np.isfinite(value)), fault="the likelihood is not finite")
            return Optimum(x, Expansion(value, x, np.zeros((0, 0))), diagnosis)

        shortfall = np.inf
        if self.is_default:
            x, steps, shortfall = self.objective.head_start(x, self.max_steps - self.steps)
            self.steps += steps
        arrived = shortfall * self.convergence.rows < SOUGHT
        if 0.01 < shortfall * self.convergence.rows < np.inf and (
            ridge := self.problem.model(x)._fit_hints().ridge()
        ):
            return Optimum(
                x, Expansion(*self.objective.with_gradient(x), None), Diagnosis(fault=ridge)
            )
        if arrived and not self.needs_hessian:
            return Optimum(x, Expansion(*self.objective.with_gradient(x), None), Diagnosis(True))

        # A bounded parameter has a natural scale, its log; a coefficient may be in any units.
        local = None if all(slot.bounded for slot in self.convergence.slots) else self.expand(x)
        for attempt in range(_ROUNDS):
            # In the first round, curvature may only shorten steps, since a long one could land on a
            # plateau.
            basis, before = _axes(local, len(x), 1e-4 if attempt else 1.0), self.steps
            path = () if arrived and not attempt else self.optimiser.steps(self.objective, x, basis)
            for best, value in itertools.islice(path, self.max_steps - self.steps):
                x, self.steps = best, self.steps + 1
                if self.bar is not None:
                    self.bar.set_postfix_str(f"mean log-likelihood {value:.6f}", refresh=False)
                    self.bar.update()
                if known is not None and known.is_beside(x, value, self.convergence.rows):
                    return known
            moved = self.steps > before
            local = self.expand(x) if moved or local is None else local
            diagnosis = self.convergence.examine(x, local, start)
            if not diagnosis.converged and self._stopped_by_edge(x, local):
                return self._follow_edge(x, local, start)
            if diagnosis.better is not None and attempt < _ROUNDS - 1:
                x, local = diagnosis.better, self.expand(diagnosis.better)
            elif diagnosis.converged or not self.is_default or (attempt and not moved):
                break
        assert local is not None
        fault = diagnosis.fault or "a likelier point lies nearby"
        optimum = Optimum(x, local, dataclasses.replace(diagnosis, fault=fault))
        return self._across_kinks(optimum) if self.may_kink else optimum


def _axes(local: Expansion | None, size: int, floor: float) -> np.ndarray:
    """Find axes along which the curvature is 1, taking it to be at least `floor`."""
    if local is None or not np.isfinite(local.information).all():
        return np.eye(size)
    curvatures, axes = np.linalg.eigh(local.information)
    return axes / np.sqrt(np.maximum(abs(curvatures), floor))
