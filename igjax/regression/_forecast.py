"""The distribution of the response in new rows."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import numpy.typing as npt
from numpyro.distributions import constraints
from scipy.special import expit, logit

from igjax._jax import in_host_settings
from igjax._numerics import from_logit
from igjax._programs import map_in_threads
from igjax._sampling import add_logs, distance
from igjax.copulas.vine import uniforms
from igjax.core import Labels, as_numbers, check_broadcast, checked, draw_shape, index_of
from igjax.regression._model import Model, blocks

Given = list[np.ndarray]


class Forecast:
    """What `predict_distribution` returns: a distribution of the response for each row.

    An argument broadcasts against the rows, so `cdf(y)` takes one value a row, and
    `icdf([[0.9], [0.99]])` has the shape (2, rows). Results are NumPy arrays.
    """

    def __init__(self, model: Model, x: np.ndarray, labels: Labels | None = None) -> None:
        self._model, self.batch_shape, self._labels = model, (len(x),), labels or Labels()
        with in_host_settings():
            self._given = model.given(x)

    def __repr__(self) -> str:
        return f"Forecast(<{self.batch_shape[0]} rows>)"

    def cdf(self, value: npt.ArrayLike) -> np.ndarray:
        """P(Y ≤ value)."""
        return expit(self._by_rows(self._odds, value))

    def survival(self, value: npt.ArrayLike) -> np.ndarray:
        """P(Y > value), accurate where it is tiny."""
        return expit(-self._by_rows(self._odds, value))

    def log_prob(self, value: npt.ArrayLike) -> np.ndarray:
        """The log density, or at an atom the log probability."""
        return self._by_rows(self._log_prob, value)

    def icdf(self, q: npt.ArrayLike) -> np.ndarray:
        """The least value at which the cdf reaches `q`."""
        self._labels.check_rows({"q": index_of(q)})
        q = np.asarray(checked("icdf", "q", q, constraints.unit_interval), float)
        return self._by_rows(self._quantile, logit(q))

    def sample(self, key: jax.Array, sample_shape: int | Iterable[int] = ()) -> np.ndarray:
        """Draws of shape `sample_shape + (rows,)`."""
        shape = draw_shape(key, sample_shape) + self.batch_shape
        with in_host_settings():
            return self.icdf(uniforms(key, shape, np.dtype(float)))

    def _below(self, value: npt.ArrayLike) -> np.ndarray:
        """Give P(Y < value)."""
        return expit(self._by_rows(lambda given, y: self._odds(given, y, 0), value))

    def _by_rows(self, f: Callable[[Given, np.ndarray], np.ndarray], value: Any) -> np.ndarray:
        self._labels.check_rows({"the values": index_of(value)})
        value = np.asarray(as_numbers(value, "The values"), float)
        check_broadcast("Forecast", {"rows": self.batch_shape, "values": value.shape})
        value, rows = np.broadcast_arrays(value, np.arange(*self.batch_shape))
        known, found = ~np.isnan(value), np.full(value.shape, np.nan)
        value, rows = value[known], rows[known]

        def of_block(block: slice) -> np.ndarray:
            return f([z[:, rows[block]] for z in self._given], value[block])

        with in_host_settings():
            found[known] = np.concatenate(
                [value[:0], *map_in_threads(of_block, blocks(len(value)))]
            )
        return found

    def _odds(self, given: Given, y: np.ndarray, end: int = -1) -> np.ndarray:
        return self._model.conditional(given, self._model.leaf_at(given, y)[0][end][None])[1][0]

    def _quantile(self, given: Given, w: np.ndarray) -> np.ndarray:
        return self._model.response_at(given, self._model.chain(given, w)[0])

    def _log_prob(self, given: Given, y: np.ndarray) -> np.ndarray:
        z, own = self._model.leaf_at(given, y)
        ends = [self._model.conditional(given, end[None]) for end in z]
        mass = distance(*(from_logit(ends[i][1][0]) for i in (0, -1)))
        with np.errstate(divide="ignore", invalid="ignore"):
            density = add_logs(ends[0][0], own)
            return np.where(z[0] < z[-1], np.log(np.maximum(mass, 0)), density)
