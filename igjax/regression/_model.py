"""A C-vine whose roots are the predictors in turn, and whose leaf is the response.

With the pairs h₁, …, hₖ of the response, and wⱼ the cdf of predictor j given those before it,

    Q(τ | x) = F⁻¹(h₁⁻¹(… hₖ⁻¹(τ | wₖ) … | w₁)).

Under a `Surface`, the vine has no predictors, and its leaf is the standardised residual.

Kraus and Czado (2017), Computational Statistics and Data Analysis 110, 1–18; Tepegjozova, Zhou,
Claeskens and Czado (2022), Dependence Modeling 10, 1–21.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from igjax._jax import common_dtype, in_common_dtype, tuning
from igjax._numerics import Tails, from_logit
from igjax._programs import RowProgram, map_in_threads
from igjax._sampling import logits_of, middles, reach
from igjax.copulas.vine import Vine
from igjax.core import ColumnLabels
from igjax.margins import Empirical, Margin
from igjax.models import Joint
from igjax.regression._link import Link
from igjax.regression.smooth import Surface, damped

# Atoms are slight if they hide less than this share of the variance of a column's ranks. One atom
# then has at most a sixth of the rows.
_SLIGHT = 0.005


class Predictor(NamedTuple):
    column: int
    margin: Margin
    links: tuple[Link, ...]
    """Its pairs with the predictors before it."""
    limits: tuple[float, float]
    """Beyond these, the logit of its conditional cdf is damped."""

    def given(self, earlier: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
        z = predictor_logits(self.margin, x[:, self.column])
        for link, known in zip(self.links, earlier, strict=True):
            z = link.cdf(known, z)[1]
        return damped(z, self.limits)


class Model(NamedTuple):
    predictors: tuple[Predictor, ...]
    links: tuple[Link, ...]
    """The response's pair with each predictor."""
    margin: Margin
    surface: Surface | None = None

    def given(self, x: np.ndarray) -> list[np.ndarray]:
        """Give all that a forecast needs: each predictor's cdf given those before it, or else the
        centres and the spreads."""
        ends = 1 + np.isnan(x).any()

        def of_rows(rows: slice) -> list[np.ndarray]:
            if self.surface:
                return [self.surface.at(x[rows])]
            found: list[np.ndarray] = []
            for predictor in self.predictors:
                found.append(predictor.given(found, x[rows]))
            # Every block must have one shape, whether or not it has a missing value.
            return [np.broadcast_to(z, (max(len(z), ends), z.shape[1])) for z in found]

        return [
            np.hstack(parts) for parts in zip(*map_in_threads(of_rows, blocks(len(x))), strict=True)
        ]

    def leaf_at(self, given: Sequence[np.ndarray], y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the logits of the leaf's cdf just below y and at y, and y's marginal log density."""
        if self.surface is None:
            return _read_margin(self.margin, y)
        (centre, spread), scale = given[0], self.surface.scale
        z, logs = _read_margin(self.margin, (scale.ends(y) - centre) / spread)
        return z[-1], logs[-1] + scale.log_slope(y) - np.log(spread)

    def response_at(self, given: Sequence[np.ndarray], z: np.ndarray) -> np.ndarray:
        """Give the responses at which the leaf's cdf has these logits."""
        found = values_at(self.margin, z)
        if self.surface is None:
            return found
        centre, spread = given[0]
        return self.surface.scale.backward(centre + spread * found)

    def chain(self, given: Sequence[np.ndarray], w: np.ndarray) -> list[np.ndarray]:
        """List the quantile's logit given no predictor, the first, the first two, and so on."""
        found = [w]
        for link, known in reversed([*zip(self.links, given, strict=False)]):
            found.append(link.quantile(known, found[-1]))
        return found[::-1]

    def conditional(
        self, given: Sequence[np.ndarray], z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the log of the factor on the response's density, and its conditional logits."""
        total = np.zeros(z.shape[1])
        for link, known in zip(self.links, given, strict=False):
            log, z = link.cdf(known, z)
            total = total + log
        return total, z

    def as_joint(self, labels: ColumnLabels) -> Joint | Margin:
        if not self.predictors:
            return self.margin
        chains = [*(p.links for p in self.predictors), self.links]
        trees = [[own[i].pair for own in chains[i + 1 :]] for i in range(len(self.links))]
        margins = [*(p.margin for p in self.predictors), self.margin]
        return Joint._of(Vine.c_vine(trees), margins, labels)

    @classmethod
    def of(
        cls, joint: Joint | Margin, columns: Sequence[int], limits: Sequence[Sequence[float]]
    ) -> "Model":
        """Undo `as_joint`."""
        if isinstance(joint, Margin):
            return cls((), (), joint)
        pairs, (*margins, response) = joint.copula.pairs, joint._margins
        *chains, own = (
            tuple(Link.of(pairs[i, j, *range(i)]) for i in range(j)) for j in range(joint.dim)
        )
        parts = zip(columns, margins, chains, ((a, b) for a, b in limits), strict=True)
        return cls(tuple(Predictor(*part) for part in parts), own, response)


def blocks(count: int) -> list[slice]:
    size = tuning.VINE_BLOCK_ROWS
    return [slice(start, start + size) for start in range(0, count, size)]


def _read_margin(margin: Margin, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the logits of P(X < x) and P(X ≤ x), and the log density.

    If the margin has no atom, the first logit is left out.
    """
    logs, *ends = jax.tree.map(lambda p: np.asarray(p, float), _read(margin, x))
    return np.stack([logits_of(end) for end in ends[not margin._jumps :]]), logs


def fitted_logits(margin: Margin, x: np.ndarray) -> np.ndarray:
    """Give the logits of the cdf, with slight atoms at their middles, which are quicker to fit."""
    z = _read_margin(margin, x)[0]
    if isinstance(margin, Empirical):
        shares = margin._counts[margin._atom_knots()] / margin._counts.sum()
        return z if (shares**3).sum() > _SLIGHT else middles(z)[None]
    return z


def predictor_logits(margin: Margin, x: np.ndarray) -> np.ndarray:
    """A value beyond an atom counts as that atom, and no other lies on a face of the cube.

    A missing value stands for the whole interval from 0 to 1.
    """
    is_missing, edge = np.isnan(x), reach(common_dtype(()))
    z = fitted_logits(margin, np.clip(np.nan_to_num(x), *map(np.asarray, margin._ends())))
    z = np.where(z[0] < z[-1], z, np.clip(z, -edge, edge))
    return np.where(is_missing, [[-np.inf], [np.inf]], z) if is_missing.any() else z


def values_at(margin: Margin, z: np.ndarray) -> np.ndarray:
    """Give the quantiles whose levels have these logits."""
    return np.asarray(_value_at(margin, *from_logit(z)), float)


@RowProgram
def _read(margin: Margin, x: Array) -> tuple[Array, Tails, Tails]:
    margin, x = in_common_dtype((margin, x))
    inside, logs, before, through, _ = margin._ranked(x.ndim)._read(x)
    return jnp.where(inside, logs, -jnp.inf), before, through


@RowProgram
def _value_at(margin: Margin, lower: Array, upper: Array) -> Array:
    margin, p = in_common_dtype((margin, Tails(*jnp.broadcast_arrays(lower, upper))))
    return margin._ranked(p.lower.ndim)._value_at(p)
