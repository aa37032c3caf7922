"""The data of a fit, checked against its model."""

from typing import Any, NamedTuple

import numpy as np

from igjax.copulas._base import Copula
from igjax.copulas._parametric import Parametric
from igjax.inference._data import Table, read_weights
from igjax.inference._ranks import weighted_pseudo_obs
from igjax.margins._empirical import Empirical
from igjax.models._censored import Censored
from igjax.models._joint import Joint


class Observations(NamedTuple):
    values: np.ndarray
    """As the likelihood sees them, with NaN in a missing cell."""
    weights: np.ndarray
    ranked: dict[int, Empirical | None]
    """The columns whose margin is estimated by ranks, with the margin that undoes them, if any."""

    @property
    def on_ranks(self) -> bool:
        return None in self.ranked.values()

    def like(self, values: np.ndarray, weights: np.ndarray) -> "Observations":
        """Other rows or weights, ranked as these were."""
        values = values.copy()
        for j, margin in self.ranked.items():
            seen = ~np.isnan(values[:, j])
            u = np.full(len(values), 0.5)
            u[seen] = weighted_pseudo_obs(values[seen, j, None], weights[seen])[:, 0]
            values[seen, j] = (u if margin is None else np.asarray(margin.icdf(u)))[seen]
        return self._replace(values=values, weights=weights)


def observe(model: Parametric, table: Table, weights: Any, ranks: bool) -> Observations:
    rows = len(table.values)
    table.check_columns(model.dim)
    inner, masks = (model.model, model._masks()) if isinstance(model, Censored) else (model, {})
    for name, mask in masks.items():
        if mask.shape[:-1] not in ((), (1,), (rows,)):
            raise ValueError(
                f"The mask {name} has shape {mask.shape}, and the data have shape "
                f"{table.values.shape}. Give one flag for each cell."
            )
    if model.batch_shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"The model's parameters have shape {model.batch_shape}, and the data "
            f"have {rows} rows. Give each parameter one value, or shape ({rows},)."
        )
    right, left, missing = (
        np.broadcast_to(masks.get(name, False), table.values.shape)
        for name in ("right", "left", "missing")
    )
    table.check_values(missing)
    table = table._replace(values=np.where(missing, np.nan, table.values))
    found = Observations(table.values, read_weights(weights, rows), {})

    if isinstance(inner, Copula) and not ranks:
        table.check_uniform()
        return found
    if isinstance(inner, Copula):
        if (right | left).any():
            raise ValueError(
                "ranks=True cannot rank censored values. Give the margins a model, with "
                "Censored(Joint(copula, margins), ...), or pass values in (0, 1)."
            )
        ranked = found._replace(ranked=dict.fromkeys(range(model.dim)))
        return ranked.like(found.values, found.weights)

    assert isinstance(inner, Joint)
    if ranks:
        raise ValueError(
            "A Joint models the margins itself, so ranks=True does not apply. Leave it out, or "
            "fit the copula alone. For ranks in some columns, use margins.Empirical."
        )
    _check_support(inner, table, right, left)
    pairs = enumerate(zip(inner._margins, table.values.T, strict=True))
    own = {j: m for j, (m, column) in pairs if isinstance(m, Empirical) and m._is_from(column)}
    return found._replace(ranked=dict(own))


def _check_support(joint: Joint, table: Table, right: np.ndarray, left: np.ndarray) -> None:
    for j, (margin, x) in enumerate(zip(joint._margins, table.values.T, strict=True)):
        low, high = map(np.asarray, margin._ends())
        with np.errstate(invalid="ignore"):
            possible = margin._could_contain(x) | np.isnan(x)
        # A censored value need only leave some of the support on its open side.
        possible = np.where(right[:, j], (x < high) | (possible & (not margin._discrete)), possible)
        possible |= left[:, j] & (x > low)
        bad = np.zeros(table.values.shape, bool)
        bad[:, j] = ~possible
        table.refuse(
            bad,
            f"values outside the support of its margin, {margin!r}, or on its edge,",
            "Choose another margin, or mark those cells as censored or missing.",
        )
