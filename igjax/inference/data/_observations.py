"""The data of a fit, checked against its model."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.sharding import NamedSharding

from igjax._frames import check_time_order
from igjax._jax import gathered
from igjax.copulas import Copula
from igjax.core import Parametric
from igjax.dynamic import Dynamic
from igjax.inference.data._dependence import Dependence
from igjax.inference.data._ranks import (
    as_counts,
    effective_weights,
    one_row,
    rank_intervals,
    rule_for_ties,
    tie_sizes,
    weighted_pseudo_obs,
)
from igjax.inference.data._sharding import extremes, place, row_sharding
from igjax.inference.data._table import Table, read_table, read_weights
from igjax.margins import Empirical
from igjax.models import Censored, Joint

_GUESS_ROWS = 10_000
_TIED_COUNTS = 0.9
FEW_EVENTS = 10


class Observations(NamedTuple):
    """The rows and weights of a fit, with a record of which columns were ranked.

    A batch of data sets has a first axis in every array. Rows of weight 0 fill up the short ones.
    It has no `Empirical`, `sharding` or `censored`.
    """

    values: Any
    """The values that the likelihood is evaluated at, with NaN in a missing cell."""
    weights: Any
    ranked: dict[int, Empirical | None]
    """Maps each column that is estimated by ranks to its `Empirical`, or to None for a copula."""
    sharding: NamedSharding | None = None
    """How the rows are split. If they are, the values and weights may be on the devices."""
    ties: np.ndarray | None = None
    """For each column of a copula on ranks, its `rule_for_ties`."""
    raw: Any = None
    """The values before they were ranked, if they were."""
    tied: np.ndarray | None = None
    """Flags the cells that stand for their whole interval of ranks, if any do."""
    censored: np.ndarray | None = None
    """Flags the cells that hold a bound in place of their value, if any do."""
    logits: np.ndarray | None = None
    """For the edges of a vine, the logits of the values, which keep the digits of both tails. Their
    axes are the edges, the two points or the four ends of two intervals, and the rows."""
    dependence: Dependence | None = None
    """How the rows depend on each other, if the user said that they do."""

    @classmethod
    def of_logits(cls, logits: np.ndarray, weights: np.ndarray) -> "Observations":
        """Make a batch of pairs. The values are the points, or the middles of the intervals."""
        with np.errstate(over="ignore"):
            u = 1 / (1 + np.exp(-logits))
        u = u if u.shape[1] == 2 else (u[:, ::2] + u[:, 1::2]) / 2
        return cls(u.swapaxes(1, 2), np.broadcast_to(weights, u[:, 0].shape), {}, logits=logits)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of data sets."""
        return len(self.weights) if self.weights.ndim > 1 else 1

    def take(self, which: Any) -> "Observations":
        """Keep some data sets of a batch, or with an integer give one by itself."""
        if self.weights.ndim == 1:
            return self
        arrays = {n: getattr(self, n) for n in ("values", "weights", "ties", "raw", "tied")}
        logits = None if self.logits is None else self.logits[np.atleast_1d(which)]
        return self._replace(
            logits=logits, **{name: x[which] for name, x in arrays.items() if x is not None}
        )

    def cells(self) -> Any:
        """Give the values, or if some are `tied`, both ends of each cell along a last axis."""
        if self.tied is None:
            return self.values
        columns = np.moveaxis(self.values, -1, 0)
        ends = np.stack([rank_intervals(x, self.weights * ~np.isnan(x)) for x in columns], -2)
        points = np.where(np.isnan(self.values[..., None]), [0, 1], self.values[..., None])
        return np.where(self.tied[..., None], ends, points)

    def pair_logits(self) -> np.ndarray:
        """Give the values in the form of `logits`."""
        if self.logits is not None:
            return self.logits
        cells = self.cells().reshape(self.count, self.weights.shape[-1], -1)
        u = np.ascontiguousarray(cells.swapaxes(1, 2))
        with np.errstate(divide="ignore"):
            return np.log(u / (1 - u))

    def empirical_margins(self) -> list[Empirical]:
        """Read a margin off each column that was ranked, without its missing cells."""
        weights = self.weights / one_row(self.weights)
        tied = np.zeros(self.raw.shape) if self.tied is None else self.tied
        margins = []
        for x, own in zip(self.raw.T, tied.T, strict=True):
            counts = np.where(np.isnan(x), 0, weights)
            # Whole numbers that nearly all stood for intervals are counts, however many there are.
            is_count = not (x[counts > 0] % 1).any() and counts @ own > _TIED_COUNTS * counts.sum()
            margins.append(Empirical(x, kind="discrete" if is_count else "auto", weights=counts))
        return margins

    def with_intervals(self) -> "Observations":
        """Let each tied rank stand for its interval."""
        tied = np.stack([tie_sizes(x, self.weights) > 1 for x in np.moveaxis(self.raw, -1, 0)], -1)
        if not tied.any():
            return self
        return self._replace(tied=tied, ties=None).like(self.raw, self.weights)

    def has_few_events(self) -> np.ndarray:
        """Flag the ranked columns in which all rows but a few have one value, such as 0."""
        columns = np.moveaxis(self.values, -1, 0)
        found, counted = np.zeros(columns.shape[:-1], bool), self.weights > 0
        for j in (j for j, margin in self.ranked.items() if margin is None):
            # Such a column seldom changes from row to row, which is quick to see.
            changes = (abs(np.diff(columns[j])) > 0) & counted[..., 1:] & counted[..., :-1]
            if (changes.sum(-1) < 2 * FEW_EVENTS).any():
                largest = tie_sizes(columns[j], self.weights).max(-1)
                others = (as_counts(self.weights) * ~np.isnan(columns[j])).sum(-1) - largest
                found[j] = (others < FEW_EVENTS) & (largest >= FEW_EVENTS)
        return found

    @property
    def total(self) -> Any:
        """The sum of the weights, of each data set if there is a batch."""
        return float(self.weights.sum()) if self.weights.ndim == 1 else self.weights.sum(-1)

    @property
    def weighted_rows(self) -> Any:
        counts = (self.weights > 0).sum(-1)
        return int(counts) if self.weights.ndim == 1 else counts

    @property
    def effective_rows(self) -> Any:
        """The number of rows with equal weights that would say as much."""
        return effective_weights(gathered(self.weights)).sum(-1)

    @property
    def evidence(self) -> Any:
        """The rows in which a gain is counted. Fractional weights can have any scale, and small
        ones must not hide a real gain."""
        return np.maximum(self.total, self.weighted_rows)

    def shares(self) -> jax.Array | np.ndarray:
        """Scale the weights to sum to 1. The default equal weights become a single number."""
        if self.weights.ndim > 1:
            return self.weights / self.total[:, None]
        is_uniform = isinstance(self.weights, np.ndarray) and self.weights.strides == (0,)
        return (
            np.asarray(1 / len(self.weights))
            if is_uniform
            else self.weights.astype(float) / self.total
        )

    def on_host(self) -> "Observations":
        values, weights = (gathered(x).astype(float, copy=False) for x in self[:2])
        return self._replace(values=values, weights=weights, sharding=None)

    def sample(self, most: float = _GUESS_ROWS) -> tuple[np.ndarray, np.ndarray]:
        """Take up to `most` evenly spaced rows of positive weight, with their weights.

        A batch keeps all its rows, with NaN in those of weight 0.
        """
        if self.weights.ndim > 1:
            unused = self.weights[..., None] == 0
            values = np.where(unused, np.nan, self.values) if unused.any() else self.values
            return values, self.weights
        chosen: slice | np.ndarray = slice(None, None, max(math.ceil(len(self.weights) / most), 1))
        if self.sharding is None and not self.weights.all():
            counted = np.flatnonzero(self.weights)
            chosen = counted[:: max(math.ceil(len(counted) / most), 1)]
        values, weights = (gathered(x[chosen]) for x in self[:2])
        return values[weights > 0].astype(float), weights[weights > 0].astype(float)

    @property
    def jumping(self) -> dict[int, Empirical]:
        """The estimated margins that have atoms, whose probabilities are estimates too."""
        return {j: m for j, m in self.ranked.items() if m is not None and m._jumps}

    @property
    def on_ranks(self) -> bool:
        return None in self.ranked.values()

    def like(self, values: np.ndarray, weights: np.ndarray) -> "Observations":
        """Make a data set from other rows or weights, ranked in the same way as this one."""
        if weights.ndim > 1 and not self.ranked:
            return self._replace(values=values, weights=weights)
        rules = np.full(values.shape[-1], 0.5) if self.ties is None else self.ties
        if self.on_ranks and not np.isnan(values).any():
            rules = np.broadcast_to(rules, (*weights.shape[:-1], values.shape[-1]))
            u = weighted_pseudo_obs(values, weights, rules)
            # A batch of resamples has these once for each.
            kept = self.raw, self.tied
            raw, tied = (x if x is None else np.broadcast_to(x, u.shape) for x in kept)
            return self._replace(values=u, weights=weights, ties=rules, raw=raw, tied=tied)
        values, ranked = values.copy(), dict(self.ranked)
        for j, margin in self.ranked.items():
            seen = ~np.isnan(values[:, j])
            if margin is not None and margin._jumps:
                ranked[j] = margin._reweighted(values[seen, j], weights[seen])
                continue
            u = np.full(len(values), 0.5)
            u[seen] = weighted_pseudo_obs(values[seen, j, None], weights[seen], rules[j])[:, 0]
            values[seen, j] = (u if margin is None else np.asarray(margin.icdf(u)))[seen]
        return self._replace(values=values, weights=weights, ranked=ranked)


def read_data(data: Any) -> Table | jax.Array:
    """Read the data as a table, unless their rows are split among devices and can stay there."""
    sharding = row_sharding(data)
    return read_table(data) if sharding is None else place(data, sharding)


def observe(
    model: Parametric,
    data: Table | jax.Array,
    weights: npt.ArrayLike | None,
    ranks: bool,
    gaps: bool = False,
) -> Observations:
    """Check the data and weights against the model, and take ranks if that is asked for.

    With `gaps`, a cell may be NaN though no mask says so.
    """
    if isinstance(data, Table):
        return _on_host(model, data, weights, ranks, gaps)
    sharding, rows = row_sharding(data), len(data)
    if isinstance(weights, jax.Array) and weights.shape == (rows,):
        weights = place(weights, sharding)
        sound = bool((weights >= 0).all() & (weights.sum() > 0) & jnp.isfinite(weights.sum()))
    else:
        weights, sound = read_weights(weights, rows), True
    if sound and not ranks and _extremes_pass(model, data):
        return Observations(data, weights, {}, sharding)
    # Ranks need every row in one place, and so does an error that names the rows.
    found = _on_host(model, read_table(gathered(data)), gathered(weights), ranks)
    return found._replace(sharding=sharding)


def _extremes_pass(model: Parametric, data: jax.Array) -> bool:
    """Whether the checks can be made on a summary of each column, and it passes them."""
    if isinstance(model, Censored | Dynamic) or model.batch_shape not in ((), (len(data),)):
        return False
    if isinstance(model, Joint) and any(isinstance(m, Empirical) for m in model._margins):
        return False
    try:
        table = read_table(np.asarray(extremes(data)))
        table.check_columns(model.dim)
        table.check_values()
        if not isinstance(model, Joint):
            table.check_uniform()
        else:
            none = np.zeros(table.values.shape, bool)
            _check_support(model, table, none, none)
    except ValueError:
        return False
    return True


def _on_host(
    model: Parametric, table: Table, weights: npt.ArrayLike | None, ranks: bool, gaps: bool = False
) -> Observations:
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
    raw, weights = table.values, table.weights(weights)
    missing = np.isnan(raw) if gaps else missing
    if isinstance(model, Dynamic):
        table.refuse(
            np.isnan(raw) & (weights > 0)[:, None],
            "NaN or missing values",
            "Give those rows a weight of 0, which keeps them as gaps in time.",
        )
    margins = enumerate(inner._margins if isinstance(inner, Joint) and model.dim > 2 else ())
    table = table.counted(weights, missing, {j for j, margin in margins if margin._discrete})
    if isinstance(model, Dynamic):
        check_time_order(table.frame.index, model._label())
        # A row of weight 0 still moves the model, unless it is a gap.
        table = table._replace(values=np.where(np.isfinite(raw).all(1, keepdims=True), raw, np.nan))
    if masks or gaps:
        table = table._replace(values=np.where(missing, np.nan, table.values))
    found = Observations(table.values, weights, {}, censored=right | left if masks else None)

    if isinstance(inner, Copula | Dynamic) and not ranks:
        table.check_uniform()
        return found
    if isinstance(inner, Copula | Dynamic):
        if (right | left).any():
            raise ValueError(
                "ranks=True cannot rank censored values. Give the margins a model, with "
                "Censored(Joint(copula, margins), ...), or pass values in (0, 1)."
            )
        ties = np.array([rule_for_ties(column[~np.isnan(column)]) for column in raw.T])
        ranked = found._replace(ranked=dict.fromkeys(range(model.dim)), ties=ties, raw=found.values)
        return ranked.like(found.values, found.weights)

    assert isinstance(inner, Joint)
    table.check_units()
    check_ranks(inner, ranks)
    values, own = table.values, dict[int, Empirical]()
    for j, margin in enumerate(inner._margins):
        if isinstance(margin, Empirical) and not margin.batch_shape:
            columns = values[:, j], np.where(missing[:, j], np.nan, raw[:, j])
            if any(margin._is_from(margin._snapped(column)) for column in columns):
                values = values if own else values.copy()
                own[j], values[:, j] = margin, margin._snapped(values[:, j])
    _check_support(inner, table._replace(values=values), right, left, weights == 0)
    return found._replace(values=values, ranked=dict(own))


def check_ranks(model: Parametric, ranks: bool) -> None:
    if ranks and isinstance(model.model if isinstance(model, Censored) else model, Joint):
        raise ValueError(
            "A Joint models the margins itself, so ranks=True does not apply. Leave it out, or "
            "fit the copula alone. For ranks in some columns, use margins.Empirical."
        )


def _check_support(
    joint: Joint,
    table: Table,
    right: np.ndarray,
    left: np.ndarray,
    unused: np.ndarray | bool = False,
) -> None:
    for j, (margin, x) in enumerate(zip(joint._margins, table.values.T, strict=True)):
        low, high = map(np.asarray, margin._ends())
        with np.errstate(invalid="ignore"):
            possible = margin._could_contain(x)
        # A censored value need only leave some of the support on its open side.
        possible = np.where(right[:, j], (x < high) | (not margin._fixed_ends[1]), possible)
        possible |= left[:, j] & ((x > low) | (not margin._fixed_ends[0]))
        possible |= np.isnan(x) | unused
        bad = np.zeros(table.values.shape, bool)
        bad[:, j] = ~possible & right[:, j] & margin._atoms[1] & (x == high)
        table.refuse(
            bad,
            "values that are censored at the greatest value of its margin",
            "That value is an atom, which already stands for all that reach it. Leave those cells "
            "out of the mask.",
        )
        bad[:, j] = ~possible & left[:, j]
        table.refuse(
            bad,
            f"left-censored values that leave no probability under its margin, {margin!r},",
            "Such a cell counts as P(X ≤ its recorded value), so the margin must go on below that. "
            "For a threshold fit, record the threshold in those cells, and use margins.GEV, or "
            "margins.ParetoTails of the whole column.",
        )
        bad[:, j] = ~possible & right[:, j]
        table.refuse(
            bad,
            f"right-censored values that leave no probability under its margin, {margin!r},",
            "Such a cell counts as P(X > its recorded value). Use a margin that reaches higher.",
        )
        bad[:, j] = ~possible
        table.refuse(
            bad,
            f"values outside the support of its margin, {margin!r}, or on its edge,",
            "Choose another margin, or mark those cells as censored or missing."
            + " Counts and categories are whole numbers from 0." * margin._discrete,
        )
