"""Starting the chains, warming them up, and moving them between the maxima of the posterior."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from tqdm import tqdm

from igjax._jax import common_dtype
from igjax.bayes._density import Density, Mode
from igjax.bayes._nuts import Chain, Compiled, Replayed, Steps, Tuning, joined

# The mass matrix is estimated again after these shares of the warm-up.
_WINDOWS = 0.3, 0.75
# The covariance so far counts as this many draws for each coordinate. Few draws of many parameters
# would give a worse one than the curvature does.
_PRIOR_DRAWS = 10
_STEPS_A_JUMP = 2
# A jump proposes a Student law around a maximum, with these degrees of freedom.
_DF = 5


class Run(NamedTuple):
    z: np.ndarray
    """The axes are the chains, the draws and the coordinates."""
    steps: Steps


def blank_chain(size: int) -> tuple[Chain, Tuning]:
    """Give arguments with the shapes that a sampler's program takes."""
    zeros = np.zeros(size, common_dtype(()))
    chain = Chain(zeros, zeros[0], zeros, np.zeros(2, np.uint32), ()).restarted(0)
    return chain, Tuning(np.diag(zeros), np.asarray(zeros[0]))


def memberships(modes: list[Mode], z: np.ndarray) -> np.ndarray:
    """Share each row of z among the maxima, by the laws that fit them."""
    return softmax(_log_proposals(modes, z), 1)


def _log_proposals(modes: list[Mode], z: np.ndarray) -> np.ndarray:
    """Give the log density of a jump to each row of z by way of each maximum, up to a constant."""
    logs = [
        mode.height - mode.log_mass - (_DF + len(mode.z)) / 2 * np.log1p(mode.distances(z) / _DF)
        for mode in modes
    ]
    return np.column_stack(logs) + np.log(_chances(modes))


def _chances(modes: list[Mode]) -> np.ndarray:
    """Propose a light maximum more often than its share, which is only a rough one."""
    return (softmax([mode.log_mass for mode in modes]) + 1 / len(modes)) / 2


class Sampler:
    """Chains that share a mass matrix and a step size, which all their draws help to estimate."""

    def __init__(
        self, nuts: Compiled | Replayed, density: Density, modes: list[Mode], count: int, seed: int
    ) -> None:
        self.nuts, self.density, self.modes = nuts, density, modes
        self.rng, size = np.random.default_rng(seed), density.size
        shares = softmax([mode.log_mass for mode in modes])
        self.cov = sum(share * m.root @ m.root.T for share, m in zip(shares, modes, strict=True))
        self.root = np.linalg.cholesky(self.cov)
        keys = self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        self.chains = [blank_chain(size)[0]._replace(key=key) for key in keys]
        self.log_step = -math.log(size) / 4
        self._place(self._starts(count))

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

    def _place(self, z: np.ndarray) -> None:
        """Put the chains at the rows of z."""
        self._put(z, *self.density(z), np.ones(len(z), bool))

    def _put(
        self, z: np.ndarray, values: np.ndarray, slopes: np.ndarray, wanted: np.ndarray
    ) -> None:
        parts = np.linalg.solve(self.root, z.T).T, -values, -slopes @ self.root
        for k in np.flatnonzero(wanted):
            w, potential, gradient = (np.asarray(part[k], common_dtype(())) for part in parts)
            self.chains[k] = self.chains[k]._replace(w=w, potential=potential, gradient=gradient)

    def warm_up(self, count: int, aim: float, bar: tqdm) -> None:
        ends = [0, *(round(share * count) for share in _WINDOWS), count]
        for start, end in ((a, b) for a, b in itertools.pairwise(ends) if b > a):
            z = self.run(end - start, bar, aim).z
            self.log_step = float(np.mean([chain.averaging[1] for chain in self.chains]))
            if end < count:
                self._learn(z[:, (start == 0) * (end // 4) :].reshape(-1, z.shape[2]))
                self._place(z[:, -1])

    def _learn(self, z: np.ndarray) -> None:
        """Estimate the covariance within the maxima. NUTS need not cross between them."""
        labels = memberships(self.modes, z).argmax(1)
        centred = np.concatenate([z[labels == k] - z[labels == k].mean(0) for k in set(labels)])
        weight = _PRIOR_DRAWS * z.shape[1]
        self.cov = (centred.T @ centred + weight * self.cov) / (len(z) + weight)
        self.root = np.linalg.cholesky(self.cov)

    def run(self, count: int, bar: tqdm, aim: float = math.nan) -> Run:
        """Take some steps. With an `aim` for the acceptance rate, the step size adapts."""
        tuning = Tuning(*(np.asarray(x, common_dtype(())) for x in (self.root, aim)))
        self.chains = [chain.restarted(self.log_step) for chain in self.chains]
        parts, length = [], _STEPS_A_JUMP if len(self.modes) > 1 else count
        for done in range(0, count, length):
            if len(self.modes) > 1:
                self._jump()
            found = self.nuts.advance(self.chains, tuning, min(length, count - done), bar)
            self.chains, steps = (list(part) for part in zip(*found, strict=True))
            parts.append(Steps(*map(np.stack, zip(*steps, strict=True))))
        whole = joined(parts, 1)
        return Run(whole.w @ self.root.T, whole)

    def _jump(self) -> None:
        """Make an independence Metropolis step (Tierney, 1994), from a mixture over the maxima.

        It leaves the posterior as it is, so each maximum gets its right share, however deep the
        valley between them.
        """
        rng, count = self.rng, len(self.chains)
        aims = [self.modes[k] for k in rng.choice(len(self.modes), count, p=_chances(self.modes))]
        offsets = (
            rng.normal(size=(count, self.density.size)) / rng.chisquare(_DF, (count, 1)) ** 0.5
        )
        new = np.array([m.z + m.root @ t * _DF**0.5 for m, t in zip(aims, offsets, strict=True)])
        old = np.array([chain.w for chain in self.chains]) @ self.root.T
        (values, slopes), potentials = self.density(new), [chain.potential for chain in self.chains]
        there, back = np.split(logsumexp(_log_proposals(self.modes, np.vstack([new, old])), 1), 2)
        log_odds = values + potentials + back - there
        self._put(new, values, slopes, -rng.exponential(size=count) < log_odds)
