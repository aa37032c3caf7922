"""Margins that lie so far from 0, for their spread, that float32 cannot tell their values apart.

A margin's offset is the size of its values over their spread. Rounding to float32 moves a value by
up to 6e-8 times that many spreads, so seconds since 1970 can only be told apart by the minute.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from igjax._jax import PyTree, common_dtype, is_spread, is_traced
from igjax._programs import on_host_terms
from igjax.core import Values

WIDENED_FROM = 1e3
"""From this offset, probabilities are computed in float64 outside a trace."""
_WARNED_FROM = 2e4
"""From this one, rounding moves a value by over a thousandth of the spread."""


def offset_by_name(values: Values) -> float:
    """Estimate the offset from each `loc` and its `scale`, and each `low` and its `high`."""
    found = 0.0
    for name, value in values.items():
        for own, other in ("loc", "scale"), ("low", "high"):
            if (
                name.endswith(own)
                and (size := values.get(name.removesuffix(own) + other)) is not None
            ):
                found = max(found, ratio(value, size, between=own == "low"))
    return found


def ratio(size: Any, spread: Any, between: bool = False) -> float:
    """Give the greatest |size / spread|, or 0 if it is not known here.

    With `between`, the spread is the distance between the two arguments.
    """
    if is_traced((size, spread)) or is_spread(size) or is_spread(spread):
        return 0.0
    size, spread = (np.asarray(jax.device_get(x), float) for x in (size, spread))
    with np.errstate(all="ignore"):
        found = abs(size / (spread - size if between else spread))
    return float(np.max(found, initial=0, where=~np.isnan(found)))


def check_values(margins: Sequence[Any], model: PyTree, values: PyTree) -> None:
    """Warn if values for these margins have been rounded, or will be since they are in a trace."""
    if common_dtype((model, values)) == np.float64:
        return
    leaves = jax.tree.leaves((margins, values))
    is_rounded = any(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves)
    if is_rounded or not on_host_terms((model, values)):
        _warn(margins)


def check_results(margins: Sequence[Any], arguments: PyTree) -> None:
    """Warn if values from these margins will be returned in float32."""
    if common_dtype(arguments) == np.float32:
        _warn(margins)


def _warn(margins: Sequence[Any]) -> None:
    if coarse := [margin for margin in margins if margin._offset() > _WARNED_FROM]:
        warnings.warn(
            f"The values of {coarse[0]!r} are {coarse[0]._offset():.2g} times their spread, and "
            "float32 rounds them too coarsely for this result, so float64 is needed. Call "
            'jax.config.update("jax_enable_x64", True) and pass float64 arrays, or subtract an '
            "offset from the data.",
            RuntimeWarning,
            stacklevel=4,
        )
