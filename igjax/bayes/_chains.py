"""Starting the chains, and warming them up."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from igjax._jax import common_dtype
from igjax.bayes._density import Density, Mode
from igjax.bayes._jumps import Mixture, memberships, proposals
from igjax.bayes._nuts import Chain, Compiled, Replayed, Steps, Tuning

AIMS = 0.85, 0.95, 0.99
"""The acceptance rates to aim for, in turn, while steps diverge."""
# The mass matrix is estimated again after these shares of the warm-up.
_WINDOWS = 0.25, 0.7
# The covariance so far counts as this many draws for each coordinate. Few draws of many parameters
# would give a worse one than the curvature does.
_PRIOR_DRAWS = 10


class Run(NamedTuple):
    z: np.ndarray
    """The axes are the chains, the draws and the coordinates."""
    steps: Steps


class Sampler:
    """Chains that share a mass matrix and a step size, which all their draws help to estimate."""

    def __init__(
        self, nuts: Compiled | Replayed, density: Density, modes: list[Mode], count: int, seed: int
    ) -> None:
        self.nuts, self.density, self.modes = nuts, density, modes
        self.rng, size = np.random.default_rng(seed), density.size
        shares = softmax([mode.log_mass for mode in modes])
        self.cov = sum(share * m.root @ m.root.T for share, m in zip(shares, modes, strict=True))
        self.keys = self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        self.z, self.log_step, self.aim = self._starts(count), -math.log(size) / 4, AIMS[0]

    def _starts(self, count: int) -> np.ndarray:
        """Start further apart than the posterior's own draws, so that R̂ can see a slow chain."""
        own = list(itertools.islice(itertools.cycle(self.modes), count))
        centres, heights = np.array([m.z for m in own]), np.array([m.height for m in own])
        offsets = np.array([1.5 * m.root @ self.rng.normal(size=len(m.z)) for m in own])
        for _ in range(30):
            is_lost = self.density(centres + offsets)[0] < heights - 10 - 2 * self.density.size
            if not is_lost.any():
                break
            offsets[is_lost] /= 2
        return centres + offsets

    def warm_up(self, count: int, bar: tqdm, aim: float | None) -> None:
        """Without an `aim`, the first of `AIMS` is kept only if no step diverges."""
        self.aim, ends = aim or self.aim, [0, *(round(s * count) for s in _WINDOWS), count]
        for start, end in ((a, b) for a, b in itertools.pairwise(ends) if b > a):
            z, steps = self.run(end - start, bar, is_adapting=True)
            if end < count:
                settled = slice((end - start) // 4, None)
                self._learn(z[:, settled].reshape(-1, z.shape[2]))
                if aim is None and steps.diverged[:, settled].any():
                    self.aim = AIMS[1]

    def _learn(self, z: np.ndarray) -> None:
        """Estimate the covariance within the maxima. NUTS need not cross between them."""
        labels = memberships(self.modes, z).argmax(1)
        centred = np.concatenate([z[labels == k] - z[labels == k].mean(0) for k in set(labels)])
        weight = _PRIOR_DRAWS * z.shape[1]
        self.cov = (centred.T @ centred + weight * self.cov) / (len(z) + weight)

    def run(self, count: int, bar: tqdm, is_adapting: bool = False) -> Run:
        """Take some steps with the present mass matrix."""
        root, (values, slopes) = np.linalg.cholesky(self.cov), self.density(self.z)
        states = np.linalg.solve(root, self.z.T).T, -values, -slopes @ root, self.keys
        chains = [Chain.at(*state, self.log_step) for state in zip(*states, strict=True)]
        aim = np.asarray(self.aim if is_adapting else np.nan, common_dtype(()))
        jumps = [proposals(self.density, self.modes, root, count, self.rng) for _ in chains]
        found = self.nuts.advance(
            chains, Tuning(root, aim, Mixture.of(self.modes, root)), jumps, bar
        )
        steps = Steps.of(np.stack([table for _, table in found]))
        z = steps.w @ root.T
        self.z, self.keys = z[:, -1], np.array([chain.key for chain, _ in found])
        self.log_step = float(np.mean([chain.averaging[1] for chain, _ in found]))
        return Run(z, steps)
