"""The log posterior as the host sees it, and its maxima.

The likelihood is the objective of `fit`, so this compiles only the chart.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from igjax._jax import common_dtype
from igjax._programs import Blocks, Program
from igjax.bayes.priors import Chart
from igjax.core import Slot, Space
from igjax.inference.likelihood import FIRST, Evaluation, Objective
from igjax.inference.optimise import Climb

_POINTS_A_CALL, _STEP, _MOST_STEPS = 8, 1e-5, 300
# A climb ends this many posterior standard deviations from its maximum.
_NEAR = 0.01
# A maximum with less than this share of the mass would not be drawn once.
_LEAST_SHARE = 1e-4
# A maximum that is this far below the highest cannot make up for it by its width.
_HOPELESS = 20.0
MOST_MODES = 8


class Mode(NamedTuple):
    """A maximum of the posterior in z, and the normal law that fits it there."""

    z: np.ndarray
    height: float
    root: np.ndarray
    """The covariance is this times its transpose."""

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.root)[1]

    def distances(self, z: np.ndarray) -> np.ndarray:
        """Give the squared distance of each row from the maximum, in standard deviations."""
        return (np.linalg.solve(self.root, (z - self.z).T) ** 2).sum(0)


class Charted(NamedTuple):
    x: np.ndarray
    log_prior: np.ndarray
    gradient: np.ndarray
    """That in z of the log prior, plus the given slopes times x."""
    inverse: np.ndarray
    """The z of a point, if that is read as parameters."""


@Program
def _charted(chart: Chart, points: Array, slopes: Array) -> tuple[Array, ...]:
    def at(z: Array, slope: Array) -> tuple[Array, ...]:
        (x, log_prior), pull_back = jax.vjp(chart, z)
        return x, log_prior, *pull_back((slope, np.ones((), z.dtype))), chart.coordinates(z)

    return jax.vmap(at)(points, slopes)


class Density:
    """The log posterior in z, up to a constant. Its methods take a row for each point."""

    def __init__(self, chart: Chart, objective: Objective, total: float) -> None:
        self.objective, self.total, self.size = objective, total, len(objective.space.coordinates)
        blank = np.zeros((_POINTS_A_CALL, self.size), common_dtype(()))
        leaves, tree = jax.tree.flatten((chart, blank, blank))
        self._run, self._shared = _charted.compiled(tree, leaves), jax.device_put(leaves[:-2])

    def charted(self, z: np.ndarray, slopes: np.ndarray | float = 0.0) -> Charted:
        rows = [np.broadcast_to(a, z.shape).astype(common_dtype(())) for a in (z, slopes)]
        blocks = Blocks(rows, [0, 0], len(z), _POINTS_A_CALL)
        parts = zip(*(self._run(*self._shared, *block) for block in blocks), strict=True)
        return Charted(*(np.concatenate(list(map(np.asarray, part)))[: len(z)] for part in parts))

    @np.errstate(all="ignore")
    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the values, with −inf for an impossible point, and the gradients."""
        x, log_prior, *_ = self.charted(z)
        values, slopes = np.full(len(z), -np.inf), np.zeros(z.shape)
        if (sound := np.isfinite(x.sum(1) + log_prior)).any():
            found = self.objective.evaluate(FIRST.repeat(sound.sum()), x[sound])
            values[sound], slopes[sound] = self.total * found.value, self.total * found.gradient
        values, gradients = values + log_prior, self.charted(z, slopes).gradient
        sound = np.isfinite(values + gradients.sum(1))
        return np.where(sound, values, -np.inf), np.where(sound[:, None], gradients, 0)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Find the z of some points of a fit, which may lie on an end of the range."""
        is_bounded = np.array([slot.bounded for _, slot in self.objective.space.coordinates])
        x = np.where(is_bounded & np.isinf(x), 5 * np.sign(x), x)
        return self.charted(self.parameters(x)).inverse

    @np.errstate(all="ignore")
    def parameters(self, x: np.ndarray) -> np.ndarray:
        """Map x to the parameters of the chart, which has partial correlations."""
        space = self.objective.space
        is_partial = [slot.correlation for _, slot in space.coordinates]
        return np.where(is_partial, np.tanh(x / 2), space.free_values(x))

    def slopes_of_x(self, z: np.ndarray) -> np.ndarray:
        """Give the Jacobian of x in z, at one point."""
        ways = np.vstack([np.zeros(self.size), np.eye(self.size)])
        gradients = self.charted(np.broadcast_to(z, ways.shape), ways).gradient
        return gradients[1:] - gradients[0]

    @np.errstate(all="ignore")
    def curvature(self, z: np.ndarray) -> np.ndarray:
        """Give minus the Hessian at one point: the fit's information, and the chart's part."""
        _, gradient, information, *_ = self.objective.curvatures(FIRST, self.charted(z[None]).x)
        slopes, steps = self.slopes_of_x(z), _STEP * np.eye(self.size)
        up, down = (self.charted(z + h, self.total * gradient).gradient for h in (steps, -steps))
        found = self.total * slopes.T @ information[0] @ slopes - (up - down) / (2 * _STEP)
        return (found + found.T) / 2


def find_modes(
    density: Density, starts: np.ndarray, rivals: dict[int, tuple[float, ...]]
) -> tuple[list[Mode], bool]:
    """Climb from some values of z, and list the maxima that carry weight, the heaviest first.

    `rivals` has other values to try for some coordinates, from each maximum. The flag says whether
    all those were tried.
    """
    modes, tried = _climbed(density, starts, []), 0
    while rivals and tried < len(modes) <= MOST_MODES:
        z, others = modes[tried].z, []
        tried += 1
        if modes[tried - 1].log_mass < max(m.log_mass for m in modes) + np.log(_LEAST_SHARE):
            continue
        for i, values in rivals.items():
            moved = density.charted(np.repeat(np.array(values)[:, None], len(z), 1)).inverse[:, i]
            others += [np.where(np.arange(len(z)) == i, t, z) for t in moved if abs(t - z[i]) > 0.5]
        modes = _climbed(density, np.array(others), modes) if others else modes
    modes.sort(key=lambda mode: -mode.log_mass)
    kept = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_LEAST_SHARE)]
    return kept[:MOST_MODES], len(modes) <= MOST_MODES or not rivals


def _climbed(density: Density, starts: np.ndarray, modes: list[Mode]) -> list[Mode]:
    """Add to `modes` the new maxima that these starts lead to."""

    def evaluate(_: np.ndarray, z: np.ndarray) -> Evaluation:
        return Evaluation(*(part / density.total for part in density(z)))

    def enough(going: np.ndarray) -> np.ndarray:
        """Stop early within a standard deviation of a known maximum."""
        is_known = np.any([mode.distances(climb.x[going]) < 1 for mode in modes], 0)
        return np.where(is_known, np.inf, np.full(len(going), _NEAR**2 / density.total))

    slot = Slot.of("z", starts[0], True, constraints.real)
    space, every = Space([starts[0]], (slot,), None), np.arange(len(starts))
    climb, modes = Climb(evaluate, space, starts), list(modes)
    climb.run(every, enough, np.full(len(starts), max(_MOST_STEPS, 2 * density.size)))
    heights = climb.value * density.total
    for k in np.argsort(-heights):
        z, best = climb.x[k], max([heights[k], *(mode.height for mode in modes)])
        if heights[k] > best - _HOPELESS and all(mode.distances(z[None]) > 1 for mode in modes):
            modes.append(Mode(z, heights[k], _root_of_inverse(density.curvature(z))))
    return modes


def _root_of_inverse(curvature: np.ndarray) -> np.ndarray:
    """Give a root of the inverse. A kink or a ridge can leave the curvature short of positive."""
    curvature = np.where(np.isfinite(curvature), curvature, np.eye(len(curvature)))
    units = np.maximum(abs(curvature.diagonal()), 0.01) ** -0.5
    values, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    # No prior is much wider than this floor implies, on the scale of z.
    floors = 0.01 * ((vectors * units[:, None]) ** 2).sum(0)
    return units[:, None] * vectors / np.sqrt(np.maximum(abs(values), floors))
