"""The covariance of an estimate, in the unconstrained coordinates.

Let H be minus the Hessian of the mean log-likelihood, and n the total weight of the rows. For
maximum likelihood the covariance is H⁻¹ / n. If margins were estimated first, by ranks or in a
stage of their own, it is the sandwich

    H⁻¹ V H⁻ᵀ / n,

where V is the covariance of the rows' scores. For rows that depend on each other it is the sandwich
too, and V is the variance of the scores' sum, over n.
"""

import numpy as np

from igjax.core import Expansion
from igjax.inference.data import Observations, sum_below
from igjax.inference.likelihood._objective import Objective


@np.errstate(all="ignore")
def covariance(
    information: np.ndarray, rows: Expansion | None, data: Observations, known: np.ndarray
) -> np.ndarray:
    """Estimate the covariance of each problem of a batch, as a sandwich if `rows` has the scores.

    The coordinates that are `known` get NaN.
    """
    lost = known[..., None] | known[..., None, :]
    slopes = np.where(lost, np.eye(known.shape[-1]), information)
    found = plain = np.linalg.inv(slopes) / np.reshape(data.total, (-1, 1, 1))
    if rows is not None:
        found = _sandwich(slopes, np.where(known[..., None, :], 0, row_scores(rows, data)), data)
        # The scores of a few events sum to 0 at the estimate, so their spread says too little.
        if (has_few := data.has_few_events().any(0)).any():
            lacking = np.maximum(plain - found, 0).reshape(found.shape) * np.eye(known.shape[-1])
            found = found + lacking * np.expand_dims(has_few, (-1, -2))
    return np.where(lost, np.nan, found)


def stage_covariance(
    margins: Expansion,
    whole: Expansion,
    data: Observations,
    first: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """Estimate the covariance of a two-stage fit, as the inverse Godambe information.

    The coordinates `first` solve the score equations of the margins alone, and the rest solve those
    of the whole model. The sandwich stacks both sets, so H is block triangular (Joe, 2005).
    """
    block, result = np.ix_(known, known), np.full((len(first), len(first)), np.nan)
    slopes, scores = whole.information.copy(), row_scores(whole, data).copy()
    if first.any():
        slopes[first] = 0
        slopes[np.ix_(first, first)], scores[:, first] = margins.information, margins.scores
    result[block] = _sandwich(slopes[block], scores[:, known], data)
    return result


def plug_in_covariance(
    influences: np.ndarray, first: np.ndarray, whole: Expansion | None, data: Observations
) -> np.ndarray:
    """Estimate the covariance where the rows have known influences on the coordinates `first`.

    The other coordinates maximise the likelihood given those. Without its expansion they get NaN.
    """
    every = np.full((len(influences), len(first)), np.nan)
    every[:, first] = influences
    if whole is not None:
        rest = whole.information[~first]
        scores = row_scores(whole, data)[:, ~first] - influences @ rest[:, first].T
        every[:, ~first] = np.linalg.solve(rest[:, ~first], scores.T).T
    return spread(every, data) / data.total


def row_log_likelihoods(objective: Objective, x: np.ndarray, data: Observations) -> np.ndarray:
    """Give each row's log-likelihood, with its effect on the others' through the ranks."""
    logs, slopes = objective.by_row(x)
    local = Expansion(None, None, None, logs[:, None], lambda j: slopes[:, j, ..., None])
    return row_scores(with_atoms(objective, x, local, of_value=True), data)[:, 0]


def with_atoms(
    objective: Objective, x: np.ndarray, local: Expansion, of_value: bool = False
) -> Expansion:
    """Add to `local` the influence on the gradient, or the value, of a row at each atom.

    It is n times the derivative in the atom's count, by a central difference of 0.1 rows.
    """
    margins = objective.margins

    def influence(j: int, knot: int) -> np.ndarray:
        margin = margins[j]
        step = 0.1 * (np.arange(len(margin._counts)) == knot)
        moved = (margin._with_counts(margin._counts + side * step) for side in (1, -1))
        others = (objective.replace(margins=margins | {j: m}) for m in moved)
        up, down = (np.atleast_1d(other.with_gradient(x)[not of_value]) for other in others)
        return margin._counts.sum() * (up - down) / 0.2

    found = {j: np.array([influence(j, k) for k in m._atom_knots()]) for j, m in margins.items()}
    return local._replace(atoms=found)


def row_scores(local: Expansion, data: Observations) -> np.ndarray:
    """Add to each row's score its effect through the ranks of the other rows.

    Row i raises the rank of every row above it. With ℓ the log density, each ranked column j adds

        Wⱼ(i) = (1/n) Σₖ 1{uₖⱼ ≥ uᵢⱼ} ∂²ℓ(uₖ) / ∂θ ∂uⱼ

    to its score, up to a constant (Genest, Ghoudi and Rivest, 1995). A tied row counts in part. For
    an `Empirical` margin, dividing by its density turns a derivative in the value into one in uⱼ.
    """
    scores, shares = local.scores, data.weights / data.weights.sum(-1, keepdims=True)
    scores = scores.copy() if data.ranked else scores
    for j, margin in data.ranked.items():
        column, drifts = data.values[..., j], local.drifts(j)
        ties = 0.5 if data.ties is None else data.ties[..., j]
        if margin is None and data.tied is None and not np.isnan(column).any():
            moved = sum_below(-column, drifts, ties)
            scores += moved - shares[..., None, :] @ moved.reshape(*column.shape, -1)
            continue
        if data.tied is not None:
            # A value that occurs once is a point, and both its ends move it alike.
            drifts = np.where(data.tied[..., j, None, None], drifts, drifts.mean(-2, keepdims=True))
            scores += _through_ends(column, drifts, shares)
            continue
        atoms = [] if margin is None else margin._knots[margin._atom_knots()]
        seen, mean = ~np.isnan(column), 0
        for k, atom in enumerate(atoms):
            scores[column == atom] += local.atoms[j][k]
            mean += shares[column == atom].sum() * local.atoms[j][k]
        if margin is not None:
            drifts = drifts / np.exp(np.asarray(margin.log_prob(column)))[:, None]
        plain = seen & ~np.isin(column, atoms)
        if shares[plain].any():
            moved = sum_below(-column[plain], drifts[plain], ties)
            moved /= shares[seen].sum()
            # The other rows all change the atoms alike, by whatever makes the mean influence 0.
            moved -= (mean + shares[plain] @ moved) / shares[plain].sum()
            scores[plain] += moved
    return scores if local.to_x is None else scores @ local.to_x


def _through_ends(column: np.ndarray, drifts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Compute Wⱼ where cells are intervals, from the drifts at their lower and upper ends.

    A row raises the lower end of every greater value, and the upper end of its own value too.
    """
    seen = ~np.isnan(column)
    shares, counted = (shares * seen)[..., None, :], np.where(shares > 0, column, np.nan)
    # The least value's lower end stays at 0, and the greatest's upper end at 1.
    extremes = np.stack([f(counted, -1, keepdims=True) for f in (np.nanmin, np.nanmax)], -1)
    stays = (column[..., None] == extremes) | ~seen[..., None]
    low, high = np.moveaxis(np.where(stays[..., None], 0, drifts), -2, 0)
    total = shares.sum(-1, keepdims=True)
    moved = (sum_below(-column, low, 0) + sum_below(-column, high, 1)) / total
    return (moved - shares @ moved / total) * seen[..., None]


def spread(values: np.ndarray, data: Observations) -> np.ndarray:
    """Estimate the covariance of the weighted sums of the columns, over the total weight."""
    shares = (data.weights / data.weights.sum(-1, keepdims=True))[..., None, :]
    centred = values - shares @ values
    if data.dependence is None:
        return (centred.swapaxes(-1, -2) * shares) @ centred
    # The one data set may have an axis of its own, as a batch has.
    sets = centred.reshape(data.count, *centred.shape[-2:]), np.atleast_2d(data.weights)
    found = [data.dependence.variance(x, w) / w.sum() for x, w in zip(*sets, strict=True)]
    return np.reshape(found, centred.shape[:-2] + found[0].shape)


def _sandwich(slopes: np.ndarray, scores: np.ndarray, data: Observations) -> np.ndarray:
    """Compute H⁻¹ V H⁻ᵀ / n, with `slopes` as H and V the weighted covariance of `scores`."""
    influences = scores @ np.linalg.inv(slopes).swapaxes(-1, -2)
    return spread(influences, data) / data.weights.sum(-1)[..., None, None]
