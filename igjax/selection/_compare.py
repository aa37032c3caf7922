"""Comparing the user's candidates, or the usual ones."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy.typing as npt

from igjax.inference import check_ties
from igjax.inference.data import read_table
from igjax.inference.likelihood import ModelLike
from igjax.selection._candidates import named_candidates, usual_candidates
from igjax.selection._comparison import Comparison, fit_and_rank


def compare(
    data: npt.ArrayLike,
    candidates: Sequence[ModelLike]
    | Mapping[str, ModelLike]
    | Literal["extreme", "all"]
    | None = None,
    *,
    ranks: bool = True,
    ties: Literal["average", "interval"] = "average",
    weights: npt.ArrayLike | None = None,
    criterion: str = "aic",
    progress: bool = True,
) -> Comparison:
    """Fit several models by maximum likelihood, and rank them.

    Args:
        data: As for `fit`.
        candidates: A list of classes or instances, as for `fit`, or a dict that names them. By
            default: Independence, Gaussian, StudentT, Frank, Clayton, Gumbel and Joe, and for two
            columns IG and IGL, each in every orientation that has the sign of the dependence.
            `"extreme"` adds the BB and extreme-value families, and `"all"` also AMH, Plackett and
            FGM.
        ranks: As for `fit`, but on by default. Turn it off to compare `Joint` models.
        ties: As for `fit`.
        weights: As for `fit`.
        criterion: `"aic"` or `"bic"`.
        progress: Show a progress line on a terminal.
    """
    if criterion not in ("aic", "bic"):
        raise ValueError(f'criterion = {criterion!r} is unknown. Use "aic" or "bic".')
    check_ties(ties, ranks)
    table = read_table(data)
    table.check_orientation()
    counts = table.weights(weights)
    if candidates is None or isinstance(candidates, str):
        table = table.counted(counts)
        if table.values.shape[1] < 2:
            raise ValueError("compare needs two or more columns, with one observation a row.")
        if not ranks:
            table.check_uniform()
        named: Mapping[str, ModelLike] = usual_candidates(table.values, counts, candidates or "")
    else:
        named = named_candidates(candidates)
    return fit_and_rank(
        named,
        table,
        weights=weights,
        ranks=ranks,
        ties=ties,
        own_starts=not isinstance(candidates, str | None),
        criterion=criterion,
        progress=progress,
    )
