"""The objective of a family whose likelihood has derivatives in closed form."""

import functools
from typing import Any

import numpy as np

from igjax.core import ClosedForm, Expansion
from igjax.inference.likelihood._objective import Objective

# The curvature of the map from x to the parameters adds about the gradient to the information, and
# is left out where that is less than this share of it.
_FLAT, _STEP = 1e-6, 1e-5


class InClosedForm(Objective):
    """It compiles nothing. The family works in its own parameters, and this maps those to x."""

    @property
    def _turned(self) -> Any:
        return self.likelihood.build.model  # type: ignore[attr-defined]

    @functools.cached_property
    def _form(self) -> ClosedForm:
        turned, u = self._turned, self.likelihood.u
        shares = np.broadcast_to(self.likelihood.shares, len(u))
        return turned.copula._fit_hints().closed_form(*turned.inner_rows(u), shares)

    @functools.cached_property
    def _free(self) -> list[str]:
        return [slot.name for slot in self.space.slots if slot.free]

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = self._form.with_gradient(self.space.params(x), self._free)
            return float(value), self.space.pull_back(x, gradient) if len(x) else x

    def head_start(self, x: np.ndarray, most_steps: int) -> tuple[np.ndarray, int, float]:
        with np.errstate(all="ignore"):
            found, steps, left = self._form.maximise(self.space.params(x), self._free, most_steps)
            return self.space.vector(found) if steps else x, steps, left

    def by_row(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, slopes = self._form.by_row(self.space.params(x))
        places, signs = zip(*map(self._turned.inner_column, range(slopes.shape[1])), strict=True)
        return logs, slopes[:, places] * signs * np.reshape(self.likelihood.shares, (-1, 1))

    def least_edge_distance(self, x: np.ndarray) -> float:
        return 0.0

    def expand(self, x: np.ndarray) -> Expansion:
        with np.errstate(all="ignore"):
            found = self._form.expand(self.space.params(x), self._free, self.with_scores)
            jacobian = self.space.jacobian(x)
            gradient = found.gradient @ jacobian
            information = jacobian.T @ found.information @ jacobian
            if abs(gradient).max() > _FLAT * information.diagonal().min():
                information -= self._bend(x, found.gradient)

        def drifts(column: int) -> np.ndarray:
            place, sign = self._turned.inner_column(column)
            return sign * found.drifts(place)

        # The rows' terms get the chain rule last, which saves a product for each column.
        return Expansion(found.value, gradient, information, found.scores, drifts, to_x=jacobian)

    def _bend(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Compute Σ gₖ ∇²θₖ(x), the chain rule's second term, for the gradient g in θ."""
        pull, steps = self.space.pull_back, _STEP * np.eye(len(x))
        rows = np.array([pull(x + h, slopes) - pull(x - h, slopes) for h in steps]) / (2 * _STEP)
        return (rows + rows.T) / 2
