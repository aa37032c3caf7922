"""Rows that depend on each other, in time or within clusters.

The variance of a sum over such rows is estimated from pieces of it that are nearly independent.
With clusters, the pieces are the clusters' own sums (Liang and Zeger, 1986). In time, they are the
ν lowest frequencies of a cosine transform (Lazarus, Lewis, Stock and Watson, 2018). An estimate
divided by such an error follows Student's law with ν degrees of freedom, and not the normal one.
So the variance is multiplied by ν / (ν − 2), and ±1.96 errors cover 95% for any ν from 3.
"""

from typing import Any, NamedTuple

import numpy as np

from igjax._frames import check_time_order
from igjax._jax import gathered
from igjax.core import Labels, index_of
from igjax.inference.data._table import coded

FEWEST_IN_TIME = 10
_FEWEST_PIECES = 4
_MOST_COLUMNS = 32
# A bias would cost coverage and noise only width, so fewer frequencies are taken than would give
# the least squared error.
_CAUTION = 0.75


class Dependence(NamedTuple):
    """How the rows of one data set depend on each other."""

    clusters: np.ndarray | None = None
    """Each row's cluster, numbered from 0, or None for rows in time."""
    pieces: float = 0.0
    """About how many independent clusters or stretches of time there are."""

    @property
    def widening(self) -> float:
        """The factor for a variance that comes from these clusters or blocks, as ν is one fewer."""
        return self.pieces / (self.pieces - 3)

    def variance(self, terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Estimate the covariance of the weighted sums of some columns, which are centred."""
        from scipy.fft import dct  # slow to import

        terms = (terms * weights[:, None])[weights > 0]
        if self.clusters is None:
            count = count_pieces(terms)
            parts = dct(terms, axis=0, norm="ortho")[1 : count + 1]
            return parts.T @ parts * len(terms) / (count - 2)
        parts = np.zeros((self.clusters.max() + 1, terms.shape[1]))
        np.add.at(parts, self.clusters[weights > 0], terms)
        return parts.T @ parts * self.widening

    def groups(self, rows: int, rng: np.random.Generator) -> np.ndarray:
        """Number the rows' clusters, or their blocks of time, which begin at a random row."""
        if self.clusters is not None:
            return self.clusters
        return np.roll(np.arange(rows) * round(self.pieces) // rows, rng.integers(rows))

    def resampled(self, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Give the rows' weights in a resample of clusters, or of circular blocks.

        Politis and Romano (1992), in Exploring the Limits of Bootstrap, 263–270.
        """
        counted, found = np.flatnonzero(weights), np.zeros(len(weights))
        if self.clusters is None:
            rows, count = len(counted), round(self.pieces)
            starts = rng.integers(rows, size=count)[np.arange(rows) * count // rows]
            found[counted] = np.bincount((starts + np.arange(rows)) % rows, minlength=rows)
        else:
            present, places = np.unique(self.clusters[counted], return_inverse=True)
            found[counted] = rng.multinomial(len(present), [1 / len(present)] * len(present))[
                places
            ]
        return found * weights


def count_pieces(series: np.ndarray) -> int:
    """Choose how many frequencies stand for frequency 0, from the most persistent column.

    Near 0 the spectrum falls as 1 − α ω² / 2, with α = Σ k² ρₖ / Σ ρₖ over all lags. So ν of them
    have a relative bias of α (π ν / n)² / 6, and a relative variance of 2 / ν. The sums stop where
    the autocorrelations turn to noise (Geyer, 1992), so a weak but long memory is seen too.
    """
    rows, series = len(series), np.nan_to_num(series[:, :: series.shape[1] // _MOST_COLUMNS + 1])
    spectra = abs(np.fft.rfft(series - series.mean(0), 2 * rows, 0)) ** 2
    moments = np.fft.irfft(spectra, axis=0)[: rows // 4 * 2]
    rho = moments / np.maximum(moments[0], np.finfo(float).tiny)
    rho *= np.logical_and.accumulate(rho[::2] + rho[1::2] > 0).repeat(2, 0)
    bends = 2 * np.arange(len(rho)) ** 2 @ rho / np.maximum(2 * rho.sum(0) - 1, 0.2)
    bias = abs(bends).max(initial=1) * (np.pi / rows) ** 2 / 6
    return max(round(_CAUTION * (2 * bias**2) ** -0.2), _FEWEST_PIECES)


def read_dependence(
    serial: object, clusters: Any, frame: Labels, weights: np.ndarray
) -> Dependence | None:
    """Check the arguments `serial` and `clusters`. Rows in time do not yet have their `pieces`."""
    check_serial(serial)
    if serial and clusters is not None:
        raise ValueError(
            "serial=True and clusters= do not go together. For several series, give each series "
            "a cluster, or each year or other long stretch of time."
        )
    if not serial and clusters is None:
        return None
    weights = gathered(weights)
    if serial:
        check_time_order(frame.index, "serial=True")
        if (rows := np.count_nonzero(weights)) < FEWEST_IN_TIME:
            raise ValueError(f"serial=True needs {FEWEST_IN_TIME} rows or more; received {rows}.")
        return Dependence()
    if np.shape(clusters) != weights.shape:
        raise ValueError(
            f"Expected clusters of shape {weights.shape}, with a label for each row; received "
            f"{np.shape(clusters)}. For a column of the frame, pass clusters=frame[name], and "
            "leave that column out of the data."
        )
    frame.check_rows({"the clusters": index_of(clusters)})
    codes = coded("The label in clusters", clusters)[1]
    sizes = np.bincount(codes, weights)
    # Clusters of unequal sizes say as much as this many equal ones (Kish, 1965).
    if (pieces := sizes.sum() ** 2 / (sizes @ sizes)) < _FEWEST_PIECES - 0.5:
        raise ValueError(
            f"The {np.count_nonzero(sizes)} clusters count as {pieces:.1f} of equal size, and a "
            f"variance needs {_FEWEST_PIECES}. Use more clusters, or fit each by itself with "
            "fit_many."
        )
    return Dependence(codes, pieces)


def check_serial(serial: object) -> None:
    if not isinstance(serial, bool | np.bool_):
        raise ValueError(f"serial = {serial!r} is unknown. Use True or False.")
