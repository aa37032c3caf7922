"""Kendall's tau and Spearman's rho of each pair of columns, from quasi-random draws."""

from typing import Any

import jax
import numpy as np

from igjax._numerics import from_logit
from igjax._sampling import module_of, sobol_logits
from igjax.copulas.vine.evaluation._laws import Laws

_DRAWS, _PARTNERS = 2**14, 32


def _draws(laws: Laws, like: Any) -> Any:
    """Give logits in the shape (..., draws, dim). `like` has the batch's shape."""
    xp, dim = module_of(like), laws.structure.dim
    points = sobol_logits(_DRAWS, dim)[np.random.default_rng(0).permutation(_DRAWS)]
    columns = points.T[np.argsort(laws.order)].reshape(dim, -1, *[1] * like.ndim)
    found = laws.transform(list(xp.asarray(columns, like.dtype)), (), tuple(range(dim)), True)
    return xp.moveaxis(xp.stack(found, -1), 0, -2)


def mean_rho(laws: Laws, like: Any, columns: Any = slice(None)) -> Any:
    centred = from_logit(_draws(laws, like)[..., columns]).lower - 0.5
    dim, squares = centred.shape[-1], (centred**2).sum(-1)
    return (centred.sum(-1) ** 2 - squares).mean(-1) / squares.mean(-1) / (dim - 1)


def tau_matrix(laws: Laws, like: Any) -> Any:
    """Average the concordance of each draw with a few others."""
    xp, z = module_of(like), _draws(laws, like)
    z = z if xp is np else _not_differentiable(z)
    signs = (xp.sign(z - xp.roll(z, k + 1, -2)) for k in range(_PARTNERS))
    taus = sum(s.swapaxes(-1, -2) @ s for s in signs) / (_PARTNERS * _DRAWS)
    return xp.where(np.eye(z.shape[-1], dtype=bool)[(None,) * like.ndim], 1, taus)


@jax.custom_jvp
def _not_differentiable(z: Any) -> Any:
    return z


@_not_differentiable.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A vine's taus are counted from draws, and have no derivative. Use spearman_rho, or the "
        "kendall_tau of one of its pairs."
    )
