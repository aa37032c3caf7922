"""The models to compare: the user's, or those that are worth trying on any data."""

from collections.abc import Mapping, Sequence

import numpy as np

from igjax.copulas import Copula, Permuted, Reflected
from igjax.core import usual_families
from igjax.inference.data import weighted_pseudo_obs
from igjax.inference.likelihood import ModelLike


def usual_candidates(data: np.ndarray, weights: np.ndarray, wider: str = "") -> dict[str, Copula]:
    """Name the default families, in each orientation that has the data's sign of dependence."""
    dim, ranks = data.shape[1], weighted_pseudo_obs(data, weights)
    # Columns that load against the first on the leading component depend negatively on it.
    loadings = np.linalg.eigh(np.cov(ranks.T, aweights=weights, ddof=0))[1][:, -1]
    against = (loadings * loadings[0] < 0).tolist()
    examples = (family._example(dim) for family in usual_families(wider))
    found = [one for e in examples if e.dim == dim for one in orientations(e, against)]
    return {copula._label(): copula for copula in found}


def orientations(copula: Copula, against: Sequence[bool]) -> list[Copula]:
    """Turn a family in each way that suits data in which some columns go against the first."""
    if copula._has_both_signs():
        return [copula]
    reflections = [[j for j, flag in enumerate(against) if flag == side] for side in (True, False)]
    swaps = [copula]
    if copula.dim == 2 and not copula._has_both_orders():
        swaps.append(Permuted(copula, (1, 0)))
    return [Reflected(one, axes) if axes else one for one in swaps for axes in reflections]


def named_candidates(
    candidates: Sequence[ModelLike] | Mapping[str, ModelLike],
) -> dict[str, ModelLike]:
    """Check the user's candidates, and give each a distinct name."""
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise ValueError(
            "candidates must be a list such as [igjax.IG, igjax.Gumbel], or a dict of them by "
            f"name; received {candidates!r}."
        )
    if isinstance(candidates, Mapping):
        return {str(name): candidate for name, candidate in candidates.items()}
    named: dict[str, ModelLike] = {}
    for position, candidate in enumerate(candidates):
        name = candidate.__name__ if isinstance(candidate, type) else _label(candidate)
        named[f"{name} #{position}" if name in named else name] = candidate
    return named


def _label(model: object) -> str:
    return model._label() if hasattr(model, "_label") else type(model).__name__
