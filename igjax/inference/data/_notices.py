"""Notices about features of the data that can make a converged fit misleading."""

import numpy as np

from igjax._jax import by_kind
from igjax.inference.data._observations import FEW_EVENTS, Observations

# A tie is heavy if it holds this share of the rows. The limit is lower at an end, since the tails
# drive most families' estimates.
_HEAVY, _HEAVY_AT_AN_END = 0.11, 0.05
_FEWEST_TIED = 10
# Two columns of fewer rows than this can have the same order by chance.
_FEWEST_TO_MATCH, _FIRST_ROWS = 12, 50


def data_notices(
    data: Observations, on_copula_scale: bool, labels: list[str], moves: bool
) -> tuple[str, ...]:
    values, weights = data.sample()
    # The likelihood gives a censored cell its exact probability, so a shared bound is no tie.
    censored = np.zeros(values.shape, bool)
    if data.censored is not None:
        censored = data._replace(values=data.censored).sample()[0] > 0
    ranked = range(len(labels) * (data.tied is None)) if on_copula_scale else data.ranked
    tied = {}
    for j in ranked:
        margin, seen = data.jumping.get(j), ~np.isnan(values[:, j])
        atoms = [] if margin is None else margin._knots[margin._atom_knots()]
        if share := _heaviest_tie(
            values[seen, j], weights[seen], np.asarray(atoms), censored[seen, j]
        ):
            tied[labels[j]] = share
    notices = [_tie_notice(tied, on_copula_scale, moves)] if tied else []
    if sparse := [labels[j] for j in np.flatnonzero(data.has_few_events())]:
        notices.append(
            f"In {' and '.join(sparse[:3])}, fewer than {FEW_EVENTS} rows differ from the usual "
            "value. The estimate rests on those, so its standard error is rough, and is kept from "
            "falling below what the likelihood's curvature gives. See plot.profile."
        )
    if unweighted := [labels[j] for j in data.ranked if not _counts_the_weights(data, j)]:
        notices.append(
            f"The Empirical margin of {' and '.join(unweighted[:3])} does not count the rows as "
            "the weights do. Build it as Empirical(column, weights=weights)."
        )
    if (~censored).any(1).sum() >= _FEWEST_TO_MATCH and (groups := same_order(values)):
        listed = "; so are ".join(" and ".join(labels[j] for j in group) for group in groups[:3])
        notices.append(
            f"In the data, these are duplicates up to a monotone transform: {listed}. No copula "
            "with a density describes that, so keep one of them."
        )
    return tuple(notices)


def has_heavy_ties(data: Observations) -> np.ndarray:
    """Flag the data sets of a batch in which some column has a heavy tie."""
    values, weights = data.sample()
    found = np.asarray(_may_be_heavy(values.swapaxes(1, 2), weights).any(1))
    for k in np.flatnonzero(found):
        rows, own = data.take(k).sample()
        none = np.zeros(len(own), bool)
        found[k] = any(_heaviest_tie(column, own, none[:0], none) for column in rows.T)
    return found


def _counts_the_weights(data: Observations, j: int) -> bool:
    if (margin := data.ranked[j]) is None:
        return True
    seen = ~np.isnan(data.values[:, j])
    own, weighted = (
        margin._counts,
        margin._reweighted(data.values[seen, j], data.weights[seen])._counts,
    )
    return np.allclose(own / own.sum(), weighted / weighted.sum(), 1e-6, 0)


def same_order(values: np.ndarray) -> list[list[int]]:
    """The groups of columns whose rows stand in one order, or in its reverse."""

    def order(j: int) -> bytes:
        ranks = np.unique(values[:, j], return_inverse=True)[1]
        # A missing cell comes last in both orders.
        seen = ~np.isnan(values[:, j])
        reverse = np.where(seen, ranks[seen].max(initial=0) - ranks, ranks)
        return min(ranks.tobytes(), reverse.tobytes())

    varying = np.flatnonzero((values != values[0]).any(0)).tolist()
    # A few rows tell most columns apart, and only those that they do not need all their ranks.
    if len(values) > _FIRST_ROWS and (values[:_FIRST_ROWS] != values[0]).any(0).all():
        varying = sorted(j for group in same_order(values[:_FIRST_ROWS]) for j in group)
    return [group for group in by_kind(varying, order) if len(group) > 1]


def _may_be_heavy(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Look quickly for enough equal values along the last axis."""
    least = max(_FEWEST_TIED, _HEAVY_AT_AN_END * weights.sum(-1).min()) / max(
        weights.max(initial=0), 1
    )
    ordered, gap = np.sort(columns), max(int(least) - 1, 1)
    return (ordered[..., gap:] == ordered[..., :-gap]).any(-1)


def _heaviest_tie(
    column: np.ndarray, weights: np.ndarray, atoms: np.ndarray, censored: np.ndarray
) -> float:
    """Find the share of the rows in the heaviest tie, or 0 if no tie is heavy.

    A tie at an atom does not count, since the likelihood gives it its exact probability.
    """
    if not _may_be_heavy(column, weights):
        return 0.0
    levels, level = np.unique(column, return_inverse=True)
    rows, totals = np.bincount(level, ~censored), np.bincount(level, weights * ~censored)
    shares, limits = totals / weights.sum(), np.full(len(levels), _HEAVY)
    limits[:1] = limits[-1:] = _HEAVY_AT_AN_END
    many = (rows > 1) & (np.maximum(rows, totals) >= _FEWEST_TIED)
    return float(shares[many & (shares >= limits) & ~np.isin(levels, atoms)].max(initial=0))


def _tie_notice(tied: dict[str, float], on_copula_scale: bool, moves: bool) -> str:
    listed = ", ".join(f"{share:.0%} of {label}" for label, share in list(tied.items())[:3])
    more = f", and as much of {len(tied) - 3} more columns" * (len(tied) > 3)
    remedy = (
        'pass ranks=True and ties="interval", or fit a Joint with margins.Empirical'
        if on_copula_scale
        else 'build each Empirical margin with kind="discrete"'
    )
    remedy = f"Give each tie its probability instead: {remedy}."
    if moves:
        remedy = 'A copula that moves cannot mend that: prefer a fixed one, with ties="interval".'
    return (
        f"The data have heavy ties: {listed}{more} share one value. One rank for a whole tie "
        f"biases estimates, AIC and tests. {remedy}"
    )
