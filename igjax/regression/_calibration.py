"""Whether a fit's own rows pass its quantiles as often as they should, in each part of them."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, logit

from igjax.regression._columns import Categories

_PARTS = 5
# A part is badly calibrated if its odds of passing a quantile are off by this factor, and if chance
# would do as much in any part of only one fit in a thousand.
_FACTOR, _CHANCE = 2.5, 1e-3


def warn_if_miscalibrated(
    ends: tuple[np.ndarray, np.ndarray],
    x: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    names: list[str],
    categories: Categories,
) -> None:
    """`ends` has each row's forecast of P(Y < y) and of P(Y ≤ y), in the order of the data."""
    (below, through), chances = ends, 1 - levels[:, None]
    # A row on an atom counts by the share of the atom that lies above the level.
    passed = ((through - levels[:, None]) / (through - below).clip(1e-300)).clip(0, 1)
    parts, flags = zip(*_parts(x, names, categories), strict=True)
    rows = np.array([weights @ own for own in flags])
    counts = np.column_stack([passed @ (weights * own) for own in flags]).clip(0, rows)
    too_many = betainc(counts.clip(1e-9), rows - counts + 1, chances)
    too_few = betainc((rows - counts).clip(1e-9), counts + 1, 1 - chances)
    p = np.minimum(too_many, too_few)
    p[abs(logit(counts / rows.clip(1e-9)) - logit(chances)) < np.log(_FACTOR)] = 1
    level, part = np.unravel_index(p.argmin(), p.shape)
    if 2 * p.min() * p.size < _CHANCE:
        warnings.warn(
            f"The fit is badly calibrated on its own data. {counts[level, part] / rows[part]:.1%} "
            f"of {parts[part]} pass the {levels[level]:g} quantile, where "
            f"{chances[level, 0]:.1%} should. Do not rely on its forecasts for such rows. Look at "
            "plot.calibration and plot.pit, and add a predictor for what sets those rows apart.",
            RuntimeWarning,
            stacklevel=3,
        )


def _parts(
    x: np.ndarray, names: list[str], categories: Categories
) -> Iterator[tuple[str, np.ndarray]]:
    """Describe and flag some parts of the rows."""
    yield "all rows", np.ones(len(x), bool)
    # A trend that no predictor follows shows at the ends of a series.
    yield "the first fifth of the rows", np.arange(len(x)) < len(x) / _PARTS
    yield "the last fifth of the rows", np.arange(len(x))[::-1] < len(x) / _PARTS
    for j, (name, column) in enumerate(zip(names, x.T, strict=True)):
        if (is_missing := np.isnan(column)).any():
            yield f"the rows in which {name} is missing", is_missing
        if j in categories:
            for code in np.argsort(-np.bincount(column[~is_missing].astype(int)))[:20]:
                yield f"the rows in which {name} is {categories[j][code]!r}", column == code
        elif not is_missing.all():
            cuts = np.quantile(column[~is_missing], np.arange(1, _PARTS) / _PARTS)
            groups = np.where(is_missing, -1, cuts.searchsorted(column))
            for own in (groups == k for k in np.unique(groups[~is_missing])):
                low, high = (f"{end:.4g}" for end in (column[own].min(), column[own].max()))
                span = f"at {low}" if low == high else f"from {low} to {high}"
                yield f"the rows with {name} {span}", own
