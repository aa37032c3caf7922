"""Finding the maximum: choose a start, climb, examine, and climb again if that shows a way."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from igjax.inference._diagnosis import Diagnosis, Examiner
from igjax.inference._likelihood import Expansion, Likelihood, evaluate, expand
from igjax.inference._optimise import Optimiser

_ROUNDS = 6


class Summit(NamedTuple):
    x: np.ndarray
    local: Expansion
    diagnosis: Diagnosis


class Search:
    def __init__(
        self, likelihood: Likelihood, optimizer: Any, ranks: bool, max_steps: int, bar: Any
    ) -> None:
        self.likelihood, self.max_steps, self.bar, self.steps = likelihood, max_steps, bar, 0
        slots = [slot for _, slot in likelihood.space.coordinates]
        self.examiner = Examiner(self.value, slots, np.count_nonzero(likelihood.shares))
        self.optimiser = Optimiser(optimizer, likelihood, len(slots))
        if slots:
            # Compiling is most of a first fit, and XLA can do it while Python traces the next.
            with ThreadPoolExecutor(2) as pool:
                x = np.zeros(len(slots))
                step = pool.submit(self.optimiser.lower().compile)
                expansion = pool.submit(expand.lower(likelihood, x, ranks).compile)
                self.value(x)
                self._expand, self._step = expansion.result(), step.result()

    def value(self, x: np.ndarray) -> float:
        return float(evaluate(self.likelihood, x))

    def run(self, starts: list[np.ndarray]) -> Summit:
        x = start = starts[0]
        if not len(x):
            value = self.value(x)
            finite = bool(np.isfinite(value))
            diagnosis = Diagnosis(finite, fault="" if finite else "the log-likelihood is not finite")
            return Summit(x, Expansion(value, x, np.zeros((0, 0))), diagnosis)
        if len(starts) > 1:
            values = np.array([self.value(candidate) for candidate in starts])
            x = start = starts[np.where(np.isfinite(values), values, -np.inf).argmax()]

        local = self.expand(x)
        for attempt in range(_ROUNDS):
            # At first curvature may only shorten steps: a long one could land on a plateau.
            floor = 1e-4 if attempt else 1.0
            budget = self.max_steps - self.steps if np.isfinite(local.value) else 0
            x, steps = self.optimiser.climb(self._step, x, local, floor, budget, self.bar)
            self.steps += steps
            local = self.expand(x) if steps else local
            diagnosis = self.examiner.examine(x, local, start)
            if diagnosis.better is not None and attempt < _ROUNDS - 1:
                x, local = diagnosis.better, self.expand(diagnosis.better)
            elif diagnosis.converged or not (steps and self.optimiser.is_default):
                break
        fault = diagnosis.fault or "a likelier point lies nearby"
        return Summit(x, local, dataclasses.replace(diagnosis, fault=fault))

    def expand(self, x: np.ndarray) -> Expansion:
        return jax.tree.map(lambda a: np.asarray(a, float), self._expand(self.likelihood, x))
