"""Comparing the user's candidates, or the usual ones."""

from typing import Literal

import numpy.typing as npt

from igjax.inference import check_ties
from igjax.inference.data import read_dependence, read_table
from igjax.selection._candidates import Candidates, check_rotate, named_candidates, opposed, options
from igjax.selection._comparison import Comparison, fit_and_rank
from igjax.selection._select import penalty_of


def compare(
    data: npt.ArrayLike,
    candidates: Candidates = None,
    *,
    ranks: bool = True,
    ties: Literal["average", "interval"] = "average",
    serial: bool = False,
    clusters: npt.ArrayLike | None = None,
    weights: npt.ArrayLike | None = None,
    criterion: str = "aic",
    rotate: bool | None = None,
    progress: bool = True,
) -> Comparison:
    """Fit several models by maximum likelihood, and rank them.

    Args:
        data: As for `fit`.
        candidates: A list of classes or instances, as for `fit`, or a dict that names them. By
            default: Independence, Gaussian, StudentT, Frank, Clayton, Gumbel and Joe, and for two
            columns IG and IGL. `"vine"` adds the BB families and Tawn, `"extreme"` also the other
            extreme-value families, and `"all"` also AMH, Plackett, FGM and Kernel.
        ranks: As for `fit`, but on by default. Turn it off to compare `Joint` models.
        ties: As for `fit`.
        serial: As for `fit`. It widens the standard errors, and leaves the ranking alone. To see
            whether a lead is more than chance, use `vuong_test`.
        clusters: Likewise.
        weights: As for `fit`.
        criterion: `"aic"` or `"bic"`.
        rotate: Try each candidate in every orientation that has the sign of the dependence, from
            its family's own start values. By default igjax's lists are turned, and yours is not.
        progress: Show a progress line on a terminal.
    """
    penalty_of(criterion)
    check_ties(ties, ranks)
    table, rotate = read_table(data), check_rotate(rotate, candidates)
    table.check_orientation()
    counts, is_listed = table.weights(weights), not isinstance(candidates, str | None)
    read_dependence(serial, clusters, table.frame, counts)
    if rotate or not is_listed:
        table = table.counted(counts)
        if table.values.shape[1] < 2:
            raise ValueError("compare needs two or more columns, with one observation a row.")
        if not ranks:
            table.check_uniform()
    named = named_candidates(candidates, table.values.shape[1])
    return fit_and_rank(
        options(named, 1, opposed(table.values, counts) if rotate else None),
        table,
        {"weights": weights, "ranks": ranks, "ties": ties, "serial": serial, "clusters": clusters},
        own_starts=is_listed and not rotate,
        criterion=criterion,
        progress=progress,
    )
