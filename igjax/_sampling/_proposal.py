"""A law of normal scores that learns where an integrand is, for importance sampling.

It is a mixture, fitted to each round's weighted points by EM (Cappé, Douc, Guillin, Marin and
Robert, 2008, Statistics and Computing 18, 447–459). Each round puts a new component on the heaviest
point, which finds further modes (Raftery and Bao, 2010, Biometrics 66, 1162–1173). A component is a
linear map of logistic variates. Their tails are heavier than the normal law's, which bounds the
weights.

Points have the shape (coordinates, count). The functions work in NumPy and in JAX.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from igjax._numerics import from_logit
from igjax._sampling._logits import log_sum, module_of, repeat

_COMPONENTS, _EM_STEPS = 6, 3
_NEW_SHARE, _LEAST_SHARE = 0.1, 0.01
# A logistic variate of this scale has a variance of 1.
_SCALE = math.sqrt(3) / math.pi
# Weights are raised to the highest of these powers that leaves enough effective points for a fit.
_POWERS = 0.6 ** np.arange(24)


class Proposal(NamedTuple):
    shares: Any
    means: Any
    roots: Any
    """The Cholesky factor of each component's covariance."""
    used: Any
    """1 for each coordinate on which the integrand depends, and 0 for the others."""

    @classmethod
    def standard(cls, used: Any) -> "Proposal":
        xp, size = module_of(used), len(used)
        roots = xp.broadcast_to(xp.eye(size, dtype=used.dtype), (_COMPONENTS, size, size))
        shares = xp.full(_COMPONENTS, 1 / _COMPONENTS, used.dtype)
        return cls(shares, xp.zeros((_COMPONENTS, size), used.dtype), roots, used)

    @classmethod
    def around(cls, means: np.ndarray) -> "Proposal":
        """Put a component of unit variance at each row."""
        count, size = means.shape
        return cls(
            np.full(count, 1 / count), means, np.tile(np.eye(size), (count, 1, 1)), np.ones(size)
        )

    def scores(self, choice: Any, logits: Any) -> Any:
        """Turn uniforms, given as logits, into scores."""
        xp = module_of(logits, self.shares)
        chosen = (from_logit(choice).lower[None] > xp.cumsum(self.shares)[:-1, None]).sum(0)
        every = self.means[..., None] + _product(self.roots, _SCALE * logits[None])
        return xp.take_along_axis(every, chosen[None, None], 0)[0] * self.used[:, None]

    def log_ratio(self, scores: Any) -> Any:
        """Give the log of the normal density over this one."""
        log_normal = -((scores**2).sum(0) + self.used.sum() * math.log(2 * math.pi)) / 2
        return log_normal - log_sum(self._log_parts(scores))

    def improved(self, scores: Any, weights: Any, steps: int) -> "Proposal":
        """Take some steps of EM. The weights sum to the number of points that they are worth."""
        return repeat(steps, lambda _, old: old._em_step(scores, weights), self, weights)

    def fitted(self, scores: Any, log_weights: Any) -> "Proposal":
        """Move towards the law that these weighted points stand for."""
        xp, scores = module_of(scores, log_weights), scores * self.used[:, None]
        found = log_weights.max() > -np.inf
        log_weights = xp.where(found, log_weights, 0)
        weights = tempered(log_weights, 64 + 8 * self.used.sum())
        start = self._with_component_at(scores[:, log_weights.argmax()])
        fitted = start.improved(scores, weights, _EM_STEPS)
        # If every point has missed, only a wider search can tell that there is nothing to find.
        return fitted._replace(roots=xp.where(found, 1, 2) * fitted.roots)

    def _log_parts(self, scores: Any) -> Any:
        """Give each component's share times its density, in logs."""
        xp, used = module_of(scores, self.shares), self.used[None, :, None]
        gaps = scores[None] - self.means[..., None]
        sizes = abs(_product(xp.linalg.inv(self.roots * _SCALE), gaps))
        logs = -sizes.sum(1) - 2 * xp.log((1 + used * xp.exp(-sizes)).prod(1))
        scales = xp.log(_SCALE * xp.diagonal(self.roots, axis1=1, axis2=2)) * self.used[None]
        return logs + (xp.log(self.shares) - scales.sum(1))[:, None]

    def _with_component_at(self, point: Any) -> "Proposal":
        """Replace the least component by a copy of the one that is nearest to a point."""
        xp = module_of(point, self.shares)
        new = xp.arange(_COMPONENTS) == self.shares.argmin()
        root = self.roots[self._log_parts(point[:, None]).argmax()]
        return self._replace(
            shares=xp.where(new, _NEW_SHARE, self.shares),
            means=xp.where(new[:, None], point[None], self.means),
            roots=xp.where(new[:, None, None], root[None], self.roots),
        )

    def _em_step(self, scores: Any, weights: Any) -> "Proposal":
        xp, parts = module_of(scores, weights), self._log_parts(scores)
        own = xp.exp(parts - log_sum(parts)[None]) * weights[None]
        counts = own.sum(1)
        # A component counts as a few points of its own, or one with few others would collapse.
        kept = 2 * self.used.sum() + 4
        means = (_product(own, scores.T) + 2 * self.means) / (counts + 2)[:, None]
        gaps = scores[None] - means[..., None]
        squares = _product(gaps * own[:, None], gaps.swapaxes(1, 2))
        squares = squares + kept * _product(self.roots, self.roots.swapaxes(1, 2))
        covariances = squares / (counts + kept)[:, None, None]
        # The ridge keeps rounding from making a narrow component's covariance indefinite.
        eye, used = xp.eye(len(scores), dtype=scores.dtype)[None], self.used[None, None]
        ridge = 1 + 64 * float(np.finfo(scores.dtype).eps) * eye
        roots = xp.linalg.cholesky(xp.where(used > 0, covariances * ridge, eye))
        shares = counts / counts.sum() + _LEAST_SHARE
        return self._replace(shares=shares / shares.sum(), means=means, roots=roots)


def tempered(log_weights: Any, enough: Any) -> Any:
    """Flatten the weights until they are worth enough points, and scale them to sum to that."""
    xp = module_of(log_weights)
    powers = xp.asarray(_POWERS, log_weights.dtype)
    weights = xp.exp(powers[:, None] * (log_weights - log_weights.max())[None])
    sums, squares = weights.sum(1), (weights**2).sum(1)
    worth = sums**2 / squares
    chosen = (worth >= xp.minimum(enough, worth.max())).argmax()
    return weights[chosen] * sums[chosen] / squares[chosen]


def _product(a: Any, b: Any) -> Any:
    """Multiply matrices in full precision, which a GPU does not do by default."""
    xp = module_of(a, b)
    return a @ b if xp is np else xp.matmul(a, b, precision="highest")
