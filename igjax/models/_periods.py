"""Joint return periods (Salvadori, De Michele and Durante, 2011, HESS 15, 3293–3305)."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from igjax._jax import any_column, common_dtype, in_float64, is_traced, with_any_sharding
from igjax._numerics import Tails
from igjax._programs import RowProgram, on_host_terms
from igjax.copulas import Copula, Kind, kendall_tails, options, orthant_probability
from igjax.core import check_broadcast, checked, column_names, kind_of, nan_unless
from igjax.margins import Margin, Unit
from igjax.models._joint import Joint
from igjax.models._likelihood import checked_log_likelihood

# The chance that any of more columns than this exceeds its value is 1 minus an exact cdf.
_MOST_SUMMED = 8


def return_period(
    model: Any,
    value: ArrayLike,
    kind: Literal["and", "or", "kendall"] = "and",
    *,
    interval: ArrayLike = 1.0,
) -> Array:
    """The mean time between independent rows that are more extreme than `value`.

    It is `interval` over the probability of such a row, and inf if there can be none. Outside a
    trace it is computed in float64, so that a long period keeps its digits.

    Args:
        model: A `Joint`, a copula, or a `FitResult`, which stands for its `joint`.
        value: Points of shape `(..., dim)`, a frame, or a dict by label, on the model's scale.
        kind: What is more extreme. With `"and"`, every column is above its value, and with `"or"`
            at least one is. With `"kendall"`, the joint cdf is higher than it is at `value`.
        interval: The mean time between rows, such as 1 / 365.25 for daily rows and a period in
            years.
    """
    model = getattr(model, "joint", model)
    if isinstance(model, Margin):
        raise ValueError("The return period of one column is interval / margin.survival(value).")
    if not isinstance(model, Joint | Copula):
        raise ValueError(
            "return_period takes a Joint, a copula with its parameters or a FitResult, and then "
            f"the values; received {kind_of(model)} first. For a posterior, call it inside "
            "apply(..., joint=True)."
        )
    if kind not in ("and", "or", "kendall"):
        raise ValueError(f'kind = {kind!r} is unknown. Use "and", "or" or "kendall".')
    x, interval = (
        model._points(value),
        checked("return_period", "interval", interval, constraints.positive),
    )
    check_broadcast("return_period", {"rows": np.shape(x)[:-1], "interval": np.shape(interval)})
    if isinstance(model, Copula) and not is_traced(x) and ((x < 0) | (x > 1)).any():
        raise ValueError(
            "return_period of a copula takes values from 0 to 1. For values in the data's units, "
            "pass result.joint, or in a bootstrap joint=True."
        )
    joint = model if isinstance(model, Joint) else Joint._of(model, [Unit()] * model.dim)
    if kind == "kendall":
        _check_margins(joint)
    joint = joint._with_labels(None)
    if not on_host_terms((joint, x, interval)):
        return jnp.divide(*jnp.broadcast_arrays(interval, _chance(joint, x, kind)))
    dtype = common_dtype((joint, x))
    with in_float64():
        chance = np.asarray(_chance(joint, np.asarray(x, float), kind))
    if (
        kind == "kendall"
        and (np.isnan(chance) & ~np.isnan(x).any(-1)).any()
        and joint._atoms().any()
    ):
        raise ValueError(
            "Kendall's return period is not available where the joint cdf is below the probability "
            'of an atom, such as that of no rain. Ask for a rarer event, or use kind="and" or "or".'
        )
    joint.copula._warn_beyond_data("This return period", lambda: chance)
    with np.errstate(divide="ignore", over="ignore"):
        return jax.device_put((np.asarray(interval) / chance).astype(dtype))


def _check_margins(joint: Joint) -> None:
    for name, margin in zip(column_names(joint.columns, joint.dim), joint._margins, strict=True):
        if margin._discrete or margin._atoms[1]:
            raise ValueError(
                f"Kendall's return period needs a cdf without jumps in its upper tail, and the "
                f'margin of {name} is {margin!r}. Use kind="and" or "or".'
            )


def _chance(joint: Joint, x: Any, kind: str) -> Any:
    if kind == "and":
        return joint.survival(x)
    core = joint.copula._core()[0]
    if kind == "or" and core._cell_route() == "box" and not core._has_all_marginals():
        return _any_above_by_boxes(joint, x)
    return _by_cdf(joint, x, kind=kind)


def _any_above_by_boxes(joint: Joint, x: Any) -> Any:
    """Do as `_any_above` does for a vine, whose leading columns may have no copula of their own."""
    rank = len(np.broadcast_shapes(joint.batch_shape, np.shape(x)[:-1]))
    later = np.arange(joint.dim) - np.arange(joint.dim).reshape(-1, *[1] * (rank + 1))
    kinds = np.select([later < 0, later == 0], [Kind.BELOW, Kind.ABOVE], Kind.ABSENT).astype("i1")
    logs = checked_log_likelihood(joint, x, kinds, joint._route(options(kinds)))
    xp = np if on_host_terms(logs) else jnp
    return xp.minimum(xp.exp(xp.asarray(logs)).sum(0), 1)


@with_any_sharding
@RowProgram.costly_if(lambda joint, _, kind: kind == "kendall" or joint.copula._has_costly_cdf())
def _by_cdf(joint: Joint, x: Array, *, kind: str) -> Array:
    joint, x, valid = joint._prepare(x)
    copula, u = joint.copula, joint._read(x).through
    valid &= ~any_column(jnp.isnan(x))
    below = orthant_probability(copula, u, above=False)
    beyond = 1 - below
    if joint.dim <= _MOST_SUMMED or copula._has_costly_cdf():
        beyond = jnp.where(below > 0.5, _any_above(copula, u), beyond)
    if kind == "or":
        return nan_unless(valid, beyond)
    # An atom changes the law of the cdf below the probability of reaching it.
    for margin in (margin for margin in joint._margins if margin._jumps):
        valid &= below >= margin._read(jnp.zeros_like(below) + margin._last_atom()).through.lower
    return nan_unless(valid, kendall_tails(copula, Tails(below, beyond)).upper)


def _any_above(copula: Copula, u: Tails) -> Array:
    """Sum, over the columns, the chance of being the first one above. Nothing cancels."""
    total = u.upper[..., 0]
    for j in range(1, copula.dim):
        leading = tuple(range(j + 1))
        chance = copula._select(leading)._orthant(u.columns(leading), (False,) * j + (True,))
        total += jnp.clip(chance, 0, u.upper[..., j])
    return total
