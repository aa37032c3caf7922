"""Jumps between the maxima of a posterior, since NUTS seldom crosses a deep valley.

A jump is an independence Metropolis step (Tierney, 1994), from a mixture that has a Student law at
each maximum. It leaves the posterior as it is, so each maximum gets its right share. A proposal
does not depend on where the chain is, so the host draws and evaluates them all beforehand.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from scipy import special

from igjax.bayes._density import MOST_MODES, Density, Mode

_DF, _STEPS_A_JUMP = 5, 2


class Mixture(NamedTuple):
    """The law of the proposals. It has room for a fixed number of maxima."""

    log_weights: Any
    centres: Any
    inverse_roots: Any

    @classmethod
    def of(cls, modes: list[Mode], root: np.ndarray) -> Self:
        """Give the law in the coordinates w, where z = `root` w."""
        size = len(root)
        room = cls(
            np.full(MOST_MODES, -np.inf),
            np.zeros((MOST_MODES, size)),
            np.zeros((MOST_MODES, size, size)),
        )
        for k, (mode, chance) in enumerate(
            zip(modes, _chances(modes) if modes else (), strict=True)
        ):
            room.log_weights[k] = np.log(chance) - np.linalg.slogdet(mode.root)[1]
            room.centres[k] = np.linalg.solve(root, mode.z)
            room.inverse_roots[k] = np.linalg.solve(mode.root, root)
        return room

    def log_parts(self, w: Any, xp: Any = np) -> Any:
        """Give each maximum's term of the log density at the rows of w, up to a constant."""
        scores = xp.einsum("kij,nkj->nki", self.inverse_roots, w[:, None] - self.centres[None])
        return self.log_weights[None] - (_DF + w.shape[1]) / 2 * xp.log1p((scores**2).sum(2) / _DF)


def memberships(modes: list[Mode], z: np.ndarray) -> np.ndarray:
    """Share each row of z among the maxima, by the laws that fit them."""
    if len(modes) == 1:
        return np.ones((len(z), 1))
    parts = Mixture.of(modes, np.eye(z.shape[1])).log_parts(z)
    return special.softmax(parts[:, : len(modes)], 1)


def _chances(modes: list[Mode]) -> np.ndarray:
    """Propose a light maximum more often than its share, which is only a rough one."""
    return (special.softmax([mode.log_mass for mode in modes]) + 1 / len(modes)) / 2


def no_proposals(count: int, size: int) -> np.ndarray:
    return np.full((count, 2 + 2 * size), -np.inf)


def proposals(
    density: Density, modes: list[Mode], root: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Give a row for each step of a chain: a merit, and the potential, w and gradient proposed.

    The merit is the proposal's side of the log odds, with the luck of the draw added.
    """
    table = no_proposals(count, density.size)
    if len(modes) > 1:
        made = table[::_STEPS_A_JUMP]
        aims = [modes[k] for k in rng.choice(len(modes), len(made), p=_chances(modes))]
        offsets = rng.normal(size=(len(made), density.size))
        offsets /= np.sqrt(rng.chisquare(_DF, (len(made), 1)) / _DF)
        z = np.array([mode.z + mode.root @ t for mode, t in zip(aims, offsets, strict=True)])
        (values, slopes), w = density(z), np.linalg.solve(root, z.T).T
        merits = values - special.logsumexp(Mixture.of(modes, root).log_parts(w), 1)
        made[:] = np.column_stack(
            [merits + rng.exponential(size=len(z)), -values, w, -slopes @ root]
        )
    return table


def jump(
    mixture: Mixture, proposal: Array, w: Array, potential: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Move to a row of `proposals`, or stay."""
    is_taken = proposal[0] + potential + logsumexp(mixture.log_parts(w[None], jnp)) > 0
    there, slope = jnp.split(proposal[2:], 2)
    return (
        jnp.where(is_taken, there, w),
        jnp.where(is_taken, proposal[1], potential),
        jnp.where(is_taken, slope, gradient),
    )
