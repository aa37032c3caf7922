"""Estimating a pair's density on the grid, by Gaussian kernels on normal scores.

It starts from a Gaussian copula with broadened tails. Ever narrower kernels then correct it in
turn. Each multiplies it by the smoothed counts of the rows, over the smoothed counts that it
expects. AIC says at which bandwidth to stop. The degrees of freedom come from the sum of the rows'
influences on their own densities.

Hjort and Jones (1996), Annals of Statistics 24, 1619–1647; Geenens, Charpentier and Paindaveine
(2017), Bernoulli 23, 1848–1873.
"""

import functools
import math

import numpy as np
from scipy.special import softmax

from igjax.copulas.nonparametric._grid import SIZE, grid_of, with_uniform_margins

# The constants were chosen by the held-out likelihood of pairs of real data.
_BANDWIDTHS = np.array([1.1, 0.65, 0.38, 0.22, 0.13])
# This many rows are added to both counts, so that a region with no rows is left as it was.
_PRIOR_ROWS = 0.3
# A kernel takes over this share of the influence that a row had through the wider ones.
_OVERLAP = 0.6
# The best of several bandwidths gains by chance, so a degree of freedom costs this much.
_PENALTY = 1.15
# Once a kernel loses this much of the penalised log-likelihood, no narrower one is tried.
_HOPELESS = 1.0
_BROAD_SHARE, _MOST_CORRELATION = 0.1, 0.995
# The transform pads the grid to this size, so that opposite edges do not meet.
_PERIOD = 48
# An interval that is narrower than this stands at its middle.
_WIDE = 0.01
# If intervals hide this share of a column's variance, where a row lies within them matters.
_COARSE, _ROUNDS = 0.005, 8


def smoothed(cells: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the grid's values and their degrees of freedom.

    `cells` has a column for each row, with its two points or else the ends of its two intervals.
    The weights count rows.
    """
    grid = grid_of()
    ends = cells if len(cells) == 4 else np.vstack([_tie_ends(u, weights) for u in cells])
    widths = ends[1::2] - ends[::2]
    middles, is_wide = ends[::2] + widths / 2, (widths > _WIDE).any(0)
    knots, shares = _around(middles)
    counts = np.bincount(knots.ravel(), (shares * (weights * ~is_wide)).ravel(), SIZE**2)
    counts = counts.reshape(SIZE, SIZE)
    if not is_wide.any():
        return _from_counts(counts)

    first, second = (_mean_hats(own[:, is_wide]) for own in (ends[:2], ends[2:]))
    is_coarse = (widths**2 @ weights).max() > _COARSE * weights.sum()
    values = np.ones_like(grid.areas)
    # As in EM, each row is spread over its cell in proportion to the last estimate.
    for _ in range(_ROUNDS if is_coarse else 1):
        shares = weights[is_wide] / ((first @ values) * second).sum(1)
        values, dof = _from_counts(counts + values * ((first.T * shares) @ second))
    return values, dof


def log_densities(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give each row's log density, or the log of its mean over the row's intervals."""
    if len(cells) == 4:
        return np.log(((_mean_hats(cells[:2]) @ values) * _mean_hats(cells[2:])).sum(1))
    knots, shares = _around(cells)
    return np.log((values.ravel()[knots] * shares).sum(0))


def _tie_ends(u: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Spread a tied rank over its share of the column. A narrow kernel would make it a spike."""
    ordered = np.sort(u)
    if weights.max() <= 1 and (ordered[1:] > ordered[:-1]).all():
        return np.stack([u, u])
    places = ordered.searchsorted(u)
    counts = np.bincount(places, weights)[places]
    reach = np.where(counts > 1, counts / weights.sum() / 2, 0)
    return np.clip([u - reach, u + reach], 0, 1)


def _mean_hats(ends: np.ndarray) -> np.ndarray:
    """Average each hat function over each interval."""
    grid, widths = grid_of(), np.diff(ends, axis=0).T
    is_point = widths < 1e-6
    means = (grid.integrals(ends[1]) - grid.integrals(ends[0])) / np.where(is_point, 1, widths)
    return np.where(is_point, grid.hats(ends[0]), means.clip(0))


def _around(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the four knots around each point, and give their shares in it."""
    places = np.interp(u, grid_of().knots, np.arange(SIZE))
    cells = np.minimum(places.astype(int), SIZE - 2)
    first, second = (np.stack([1 - past, past]) for past in places - cells)
    knots = cells[0] * SIZE + cells[1] + np.array([[0], [1], [SIZE], [SIZE + 1]])
    return knots, (first[:, None] * second).reshape(4, -1)


def _from_counts(counts: np.ndarray) -> tuple[np.ndarray, float]:
    rows, z = counts.sum(), grid_of().scores
    # Sharing rows among knots blurs them, and so does the interpolation between the knots.
    squares = np.array([counts.sum(1), counts.sum(0)]) @ z**2 - rows * (z[1] - z[0]) ** 2 / 3
    rho = z @ counts @ z / math.sqrt(squares.clip(1e-9).prod())
    rho = float(np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION))
    broad = math.copysign(max(4 * abs(rho) - 3, abs(rho) / 2), rho)
    values = (1 - _BROAD_SHARE) * _gaussian(rho) + _BROAD_SHARE * _gaussian(broad) + 1 / rows
    values, overlaps = _roughly_uniform(values), _overlaps()

    spectra, peaks = _kernels(round(8 * math.atanh(rho)))
    stages, influences = [], np.zeros_like(counts)
    for spectrum, peak in zip(spectra, peaks, strict=True):
        seen, expected = _convolved(
            np.stack([counts, rows * overlaps @ values @ overlaps]), spectrum
        )
        values = _roughly_uniform(values * seen / expected)
        influences = (1 - _OVERLAP) * influences + np.minimum(peak / seen, 1)
        # As in a k × k table, fixed margins leave (k − 1)² of k² degrees. The correlation and the
        # bandwidth add one each.
        dof = 2 + max(math.sqrt(np.vdot(counts, influences)) - 1, 0) ** 2
        # On few rows the narrow kernels need the correction of Hurvich and Tsai (1989).
        cost = _PENALTY * dof * rows / max(rows - dof - 1, 1)
        stages.append((np.vdot(counts, np.log(values)) - cost, dof, values))
        if len(stages) > 1 and stages[-1][0] < stages[-2][0] - _HOPELESS:
            break

    # Bandwidths that are about equally good are averaged, so that no one row tips the choice.
    gains, dofs, grids = map(np.array, zip(*stages, strict=True))
    shares = softmax(gains / 2)
    return with_uniform_margins(np.tensordot(shares, grids, 1)), float(shares @ dofs)


def _gaussian(rho: float) -> np.ndarray:
    z = grid_of().scores
    form = rho * (2 * np.outer(z, z) - rho * np.add.outer(z**2, z**2)) / (1 - rho**2)
    return np.exp(form / 2) / math.sqrt(1 - rho**2)


def _roughly_uniform(values: np.ndarray) -> np.ndarray:
    masses = grid_of().masses
    # Both margins are mended at once, so that the order of the columns does not matter.
    for _ in range(2):
        values = values / np.sqrt((values @ masses)[..., None] * (masses @ values)[..., None, :])
    return values


@functools.cache
def _overlaps() -> np.ndarray:
    """Integrate the product of each two hat functions, which turns a density into its counts."""
    u, weights = grid_of().rule(2)
    return (grid_of().hats(u).T * weights) @ grid_of().hats(u)


@functools.cache
def _kernels(tilt: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the transforms of kernels whose correlation is tanh(`tilt` / 8), and their peaks.

    A peak is the kernel's mean between two of the knots among which a row was shared.
    """
    rho, lags = (
        math.tanh(tilt / 8),
        np.fft.fftfreq(_PERIOD) * _PERIOD * np.diff(grid_of().scores)[0],
    )
    form = (np.add.outer(lags**2, lags**2) - 2 * rho * np.outer(lags, lags)) / (1 - rho**2)
    kernels, chances = np.exp(-form / 2 / _BANDWIDTHS[:, None, None] ** 2), np.zeros(_PERIOD)
    chances[[-1, 0, 1]] = 1 / 6, 2 / 3, 1 / 6
    cosines, sines = np.split(_waves()[0][0], 2)
    parts = np.stack([own @ kernels @ own.T for own in (cosines, sines)], 1)
    return np.tile(parts, (2, 2)), chances @ kernels @ chances


def _convolved(counts: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Smooth a stack of grids by Fourier's transform, in real matrices.

    At this size that is twice as quick as the fast transform, and BLAS starts no threads for it.
    """
    waves, back = _waves()
    own = waves[..., :SIZE]
    transforms = (own @ counts[:, None] @ own.swapaxes(1, 2) * spectrum).sum(1)
    return back.T @ transforms @ back + _PRIOR_ROWS


@functools.cache
def _waves() -> tuple[np.ndarray, np.ndarray]:
    """Give the cosines and sines, then the same a quarter turn on, and the inverse of the first."""
    frequencies = np.arange(_PERIOD // 2 + 1)
    angles = 2 * np.pi / _PERIOD * np.outer(frequencies, np.arange(_PERIOD))
    cosines, sines = np.cos(angles), np.sin(angles)
    waves = np.array([np.vstack([cosines, sines]), np.vstack([sines, -cosines])])
    repeats = np.tile(np.where(frequencies % (_PERIOD // 2), 2, 1), 2)
    return waves, waves[0, :, :SIZE] * repeats[:, None] / _PERIOD
