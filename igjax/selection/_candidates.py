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
    reflections = [[j for j in range(dim) if against[j] == side] for side in (True, False)]

    def orientations(copula: Copula) -> list[Copula]:
        if copula._has_both_signs():
            return [copula]
        swaps = (
            [copula] if copula._has_both_orders() or dim > 2 else [copula, Permuted(copula, (1, 0))]
        )
        return [Reflected(one, axes) if axes else one for one in swaps for axes in reflections]

    examples = (family._example(dim) for family in usual_families(wider))
    found = [one for example in examples if example.dim == dim for one in orientations(example)]
    return {copula._label(): copula for copula in found}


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
