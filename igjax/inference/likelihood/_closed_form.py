"""The objective of a family whose likelihood has derivatives in closed form."""

import functools
from typing import Any

import numpy as np

from igjax.copulas import Orientation
from igjax.core import ClosedForm, Expansion
from igjax.inference.likelihood._objective import Objective

# The curvature of the map from x to the parameters adds about the gradient to the information, and
# is left out where that is less than this share of it.
_FLAT, _STEP = 1e-6, 1e-5


class InClosedForm(Objective):
    """It compiles nothing. The family works in its own parameters, and this maps those to x."""

    @functools.cached_property
    def _turn(self) -> Orientation:
        return Orientation.of(self._copula)

    @property
    def _copula(self) -> Any:
        return self.likelihood.build.model  # type: ignore[attr-defined]

    @functools.cached_property
    def form(self) -> ClosedForm:
        u, mirrored = self.likelihood.u[:, self._turn.order], np.array(self._turn.mirrored)
        tails = np.where(mirrored, 1 - u, u), np.where(mirrored, u, 1 - u)
        shares = np.broadcast_to(self.likelihood.shares, len(u))
        return self._copula._fit_hints().closed_forms.likelihood(*tails, shares)

    @functools.cached_property
    def _free(self) -> list[str]:
        return [slot.name for slot in self.space.slots if slot.free]

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = self.form.with_gradient(self.space.params(x), self._free)
            return float(value), self.space.pull_back(x, gradient) if len(x) else x

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, slopes = self.form.by_row(self.space.params(x))
        return logs, self._turn.outward(slopes, 1) * np.reshape(self.likelihood.shares, (-1, 1))

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def expand(self, x: np.ndarray) -> Expansion:
        with np.errstate(all="ignore"):
            found = self.form.expand(self.space.params(x), self._free, self.with_scores)
            jacobian = self.space.jacobian(x)
            gradient = found.gradient @ jacobian
            information = jacobian.T @ found.information @ jacobian
            if abs(gradient).max() > _FLAT * information.diagonal().min():
                information -= self._bend(x, found.gradient)

        def drifts(column: int) -> np.ndarray:
            place, sign = self._turn.inner_column(column)
            return sign * found.drifts(place)

        # The rows' terms get the chain rule last, which saves a product for each column.
        return Expansion(found.value, gradient, information, found.scores, drifts, to_x=jacobian)

    def _bend(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Compute Σ gₖ ∇²θₖ(x), the chain rule's second term, for the gradient g in θ."""
        pull, steps = self.space.pull_back, _STEP * np.eye(len(x))
        rows = np.array([pull(x + h, slopes) - pull(x - h, slopes) for h in steps]) / (2 * _STEP)
        return (rows + rows.T) / 2
