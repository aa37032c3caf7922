"""The nonparametric bootstrap (Efron, 1979).

Each replicate gives the rows new weights, drawn from Multinomial(n, w / Σw) with n = Σw rounded.
The 1 − α percentile interval runs from the α/2 to the 1 − α/2 quantile of the replicates.

Rows that depend on each other are drawn in whole clusters or blocks. With few of those the interval
would be too short, so its level is raised as for Student's law (Hesterberg, 2015).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.special import ndtr, stdtrit

from igjax._jax import PyTree, in_host_settings
from igjax.copulas import Copula
from igjax.core import on_host
from igjax.inference import (
    FitResult,
    abridged,
    aligned,
    check_level,
    number,
    paragraphs,
    progress_bar,
    specification_of,
)
from igjax.inference.data import Dependence, Observations, count_pieces, with_pieces
from igjax.inference.likelihood import Specification
from igjax.inference.resampling._replicates import check_replicates, percentile_interval, refits
from igjax.models import Censored, Joint

Whole = TypeVar("Whole", Joint, Censored)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapResult:
    """What `bootstrap` returns. Print it for a table."""

    estimate: PyTree
    """The statistic of the fit itself."""
    replicates: PyTree
    """Shaped like `estimate`, with the replicates along a new first axis."""
    converged: np.ndarray
    """Whether each replicate's fit converged. All count towards `stderr` and `confint`."""
    _hidden: frozenset[str] = frozenset()
    """What the table leaves out: fixed parameters, and the repeats in a correlation matrix."""
    _notices: tuple[str, ...] = ()
    _shown: dict[str, str] = dataclasses.field(default_factory=dict)
    """How the table names a parameter, with the labels of its columns."""
    _pieces: float | None = None
    """How many clusters or blocks a resample has."""

    @property
    def stderr(self) -> PyTree:
        """The standard deviation of the replicates, shaped like `estimate`.

        It is infinite if a replicate is.
        """
        return _each(lambda values: on_host(_spread(values)), self.replicates)

    def confint(self, level: float = 0.95) -> PyTree:
        """Percentile intervals as (lower, upper) pairs, shaped like `estimate`."""
        level = self._raised(check_level(level))
        return _each(lambda v: tuple(map(on_host, percentile_interval(v, level))), self.replicates)

    def _raised(self, level: float) -> float:
        if (count := self._pieces) is None:
            return level
        return 2 * ndtr(stdtrit(count - 1, (1 + level) / 2) * np.sqrt(count / (count - 1))) - 1

    def __repr__(self) -> str:
        rows = [["", "estimate", "std. error", "2.5%", "97.5%"]]
        odd: list[str] = []
        estimates = dict(jax.tree.leaves_with_path(self.estimate))
        top = (
            [jax.tree_util.DictKey(key) for key in self.estimate]
            if type(self.estimate) is dict
            else []
        )
        leaves = jax.tree.leaves_with_path(self.replicates)
        for path, values in sorted(leaves, key=lambda leaf: top.index(leaf[0][0]) if top else 0):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "statistic"
            for index in np.ndindex(values.shape[1:]):
                own = values[(slice(None), *index)]
                label = name + (str(list(index)) if index else "")
                if label in self._hidden or name in self._hidden:
                    continue
                estimate, label = np.asarray(estimates[path])[index], self._shown.get(label, label)
                numbers = estimate, _spread(own), *percentile_interval(own, self._raised(0.95))
                rows.append([label, *map(number, numbers)])
                for kind, count in (
                    ("infinite", np.isinf(own).sum()),
                    ("NaN", np.isnan(own).sum()),
                ):
                    odd += [f"{label} is {kind} in {count} of the replicates."] * bool(count)
        failed = f", of which {n} did not converge" if (n := (~self.converged).sum()) else ""
        title = f"Bootstrap, {len(self.converged)} replicates{failed}"
        notices = paragraphs((*odd[:5], *self._notices))
        return "\n".join([title, "", *aligned(abridged(rows, "")), *notices])


def bootstrap(
    result: FitResult,
    statistic: Callable[[Any], PyTree] | None = None,
    *,
    joint: bool = False,
    replicates: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> BootstrapResult:
    """Refit the model to rows drawn with replacement, by the method of the original fit.

    A row keeps its covariates, its masks and its place in time, and ranks are taken anew. After
    `serial=True` the rows are drawn in blocks, and after `clusters=` in whole clusters.

    Args:
        result: What `fit` returned.
        statistic: A function from a fitted model to a number, an array or a pytree of them, such
            as `lambda model: model.kendall_tau()`. By default, the parameters.
        joint: Give `statistic` each fit's `joint`, in the data's units, in place of its `model`.
            Margins that come from ranks are then estimated anew too.
        replicates: How many times to resample.
        seed: The same seed gives the same resamples.
        progress: Show a progress line on a terminal.
    """
    spec = specification_of(result, "bootstrap")
    check_replicates(replicates, seed)
    if statistic is not None and not callable(statistic):
        raise ValueError(
            f"statistic must be a function of the model; received {statistic!r}. To set the "
            "number of replicates, pass replicates=."
        )
    problem, spec = spec.problem, _with_blocks(spec, result)
    check_total(spec.data)
    draw = functools.partial(resample, spec.data, seed)
    original = result.joint if joint else None

    def measure(x: np.ndarray, replicate: int | None = None) -> PyTree:
        if statistic is None:
            with np.errstate(over="ignore"):
                return _each(on_host, problem.space.params(x))
        model = with_fresh_margins(problem.model(x), original, spec.data, seed, replicate)
        return _each(on_host, statistic(model))

    with in_host_settings():
        estimate, found = measure(result._x), []
        x, converged, _ = refits(result, spec, draw, replicates, progress)
        with progress_bar("statistic", progress, replicates) as bar:
            for replicate, own in enumerate(x):
                found.append(measure(own, replicate))
                bar.update()
    stacked = _each(lambda *leaves: np.stack(leaves), *found)
    hidden = {slot.name for slot in problem.space.slots if not slot.free}
    for slot in (slot for slot in problem.space.slots if slot.correlation):
        hidden |= {f"{slot.name}{[i, j]}" for i, j in np.ndindex(slot.shape) if i >= j}
    return BootstrapResult(
        _hidden=frozenset(hidden if statistic is None else ()),
        _notices=result._notices,
        _shown={name: result._labeller()(name) for name in result.names if statistic is None},
        _pieces=spec.data.dependence and spec.data.dependence.pieces,
        estimate=estimate,
        replicates=stacked,
        converged=converged,
    )


def _with_blocks(spec: Specification, result: FitResult) -> Specification:
    """A model with covariates may explain the data's memory, so its scores set the blocks."""
    data, dependence = spec.data, spec.data.dependence
    if dependence is None and spec.method == "composite":
        # Its moments are those of a series with a memory, which single rows would not show.
        return spec._replace(data=with_pieces(data, Dependence()))
    if dependence is None or dependence.clusters is not None or not len(result._x):
        return spec
    if spec.method == "composite" or not spec.problem.has_covariates:
        return spec
    with in_host_settings():
        scores = spec._replace(stderr=True).objective().expand(result._x).scores
    dependence = dependence._replace(pieces=count_pieces(scores[data.weights > 0]))
    return spec._replace(data=data._replace(dependence=dependence))


def check_total(data: Observations) -> None:
    if round(data.total) < 2 and data.dependence is None:
        raise ValueError(
            f"The weights sum to {data.total:g}, and a resample has that many rows. "
            "Scale them to sum to the number of observations."
        )


def resample(data: Observations, seed: int, numbers: Any) -> Observations:
    """Draw the rows of the replicates that have these numbers, as weights."""
    values, weights, *_ = data
    rngs = (np.random.default_rng([seed, i]) for i in np.ravel(numbers))
    if data.dependence is None:
        counts = [rng.multinomial(round(weights.sum()), weights / weights.sum()) for rng in rngs]
    else:
        counts = [data.dependence.resampled(weights, rng) for rng in rngs]
    shaped = np.reshape(counts, (*np.shape(numbers), -1)).astype(float)
    return data.like(np.broadcast_to(values, (*shaped.shape, values.shape[1])), shaped)


def with_fresh_margins(
    model: Any, original: Joint | None, data: Observations, seed: int, replicate: int | None
) -> Any:
    """Estimate the margins that came from the data again, from the rows of a replicate.

    With the `original` fit's joint, the result is a `Joint` in the data's units.
    """
    has_margins = bool(data.ranked) and (original is not None or not data.on_ranks)
    rows = resample(data, seed, replicate) if replicate is not None and has_margins else None
    model = model if rows is None else _with_margins(model, data.values, rows)
    if original is None:
        return model
    model = model.model if isinstance(model, Censored) else model
    return model if isinstance(model, Joint) else _around(model, original, rows)


def _with_margins(model: Whole, values: np.ndarray, rows: Observations) -> Whole:
    """Estimate each empirical margin of the model again, from the resampled rows."""
    fresh = {}
    for j, margin in rows.ranked.items():
        if margin is not None and margin._jumps:
            fresh[j] = margin
        elif margin is not None and (rows.weights % 1).any():
            seen = ~np.isnan(values[:, j]) & (rows.weights > 0)
            fresh[j] = margin._reweighted(values[seen, j], rows.weights[seen])
        elif margin is not None:
            column = np.repeat(values[:, j], rows.weights.astype(int))
            fresh[j] = margin._resampled(column[~np.isnan(column)])
    return model._with_margins(fresh) if fresh else model


def _around(copula: Copula, original: Joint, rows: Observations | None) -> Joint:
    """Give a copula the margins of the original fit, estimated again if they came from ranks."""
    model = Joint._of(copula, original._margins, original.columns)
    if rows is None or rows.raw is None:
        return model
    fresh = {}
    for j, (margin, column) in enumerate(zip(original.margins, rows.raw.T, strict=True)):
        seen = ~np.isnan(column) & (rows.weights > 0)
        fresh[j] = margin._reweighted(column[seen], rows.weights[seen]) if margin._jumps else margin
    return _with_margins(model, rows.raw, rows._replace(ranked=fresh))


def _spread(values: np.ndarray) -> np.ndarray:
    """Give the standard deviation along the first axis, for values of any size."""
    values = np.asarray(values, np.result_type(values, 1.0))
    largest, finite = abs(values).max(0), np.where(np.isfinite(values), values, 0)
    # A power of 2 keeps the squares in range, and changes no digit.
    power = np.frexp(largest)[1]
    spread = np.ldexp(np.ldexp(finite, -power).std(0, ddof=1), power)
    return np.where(np.isfinite(largest), spread, largest)


def _each(f: Callable[..., object], *trees: PyTree) -> PyTree:
    """Do as `jax.tree.map` does, but keep the order of a dict's keys."""
    mapped = jax.tree.map(f, *trees)
    return {key: mapped[key] for key in trees[0]} if type(mapped) is dict else mapped
