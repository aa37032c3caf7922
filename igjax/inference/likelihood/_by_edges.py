"""The objective of a vine, which works out its own derivatives from edge to edge."""

import functools

import numpy as np

from igjax.core import ByEdges, Expansion
from igjax.inference.likelihood._likelihood import Likelihood, Totals
from igjax.inference.likelihood._objective import Objective


class InEdges(Objective):
    """It compiles a program for each family, and none for the vine."""

    resolution = 1e-11

    @functools.cached_property
    def edges(self) -> ByEdges:
        own = self.likelihood
        vine = own.build.model  # type: ignore[attr-defined]
        return vine._fit_hints().by_edges(self.space, own.u, own.shares)

    def head_start(self, x: np.ndarray, most_steps: int) -> tuple[np.ndarray, int, float]:
        return self.edges.maximise(x, most_steps)

    def expand(self, x: np.ndarray) -> Expansion:
        return self.edges.expand(x, self.with_scores)

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.edges.by_row(x)

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def traceable(self) -> Likelihood:
        if self.likelihood.u.ndim > 2:
            raise ValueError(
                'An optimizer with a line search cannot be used with ties="interval". Leave it out.'
            )
        return self.likelihood

    def _totals(self, x: np.ndarray, with_scores: bool) -> Totals:
        return Totals(*self.edges.totals(x)[:2])
