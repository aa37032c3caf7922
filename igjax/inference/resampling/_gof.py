"""The Cramér–von Mises test of a fitted copula.

The statistic compares the empirical copula Cₙ with the fitted C at the pseudo-observations Uᵢ:

    S = Σ (Cₙ(Uᵢ) − C(Uᵢ))².

Its null distribution comes from a parametric bootstrap (Genest, Rémillard and Beaudoin, 2009). If k
of the N replicates have a statistic of at least S, the p-value is (k + 1) / (N + 1).

Draws from the model would lack any dependence between the rows. Then the replicates are blocks or
clusters of the data, and each one's gaps Cₙ − C are measured from the data's own (Babu and Rao,
2004, Sankhyā 66, 63–74). At the rows themselves the gaps have a bias that this would cancel, so
they are taken at draws from the fitted copula.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from igjax._jax import in_host_settings, tuning
from igjax._programs import Blocks, Program
from igjax.copulas import Copula
from igjax.copulas.factor import Factor
from igjax.copulas.vine import Vine
from igjax.core import Parametric, Space
from igjax.inference import FitResult, paragraphs, specification_of
from igjax.inference.data import Observations, empirical_cdf, weighted_pseudo_obs
from igjax.inference.likelihood import Problem, Segments, Specification, block_for
from igjax.inference.resampling._bootstrap import resample
from igjax.inference.resampling._replicates import check_replicates, is_large_batch, refits
from igjax.margins import Unit
from igjax.models import Joint

_DRAWS_A_ROW, _LEAST_DRAWS = 10, 5000
_POINTS = 300


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GofResult:
    """What `gof` returns."""

    statistic: float
    """The sum over the rows of the squared gap between the empirical and the fitted copula."""
    pvalue: float
    """The share of samples from the fitted model that do as badly, the data counted among them."""
    replicates: np.ndarray
    """The statistic of each of those samples."""
    converged: np.ndarray
    """Whether each sample's fit converged. All count towards `pvalue`."""
    _notices: tuple[str, ...] = ()

    def __repr__(self) -> str:
        failed = f", of which {n} did not converge" if (n := (~self.converged).sum()) else ""
        line = (
            f"Cramér–von Mises statistic {self.statistic:.4g}, p = {self.pvalue:.3g} "
            f"({len(self.replicates)} replicates{failed})"
        )
        return "\n".join([line, *paragraphs(self._notices)])


def gof(
    result: FitResult, *, replicates: int = 1000, seed: int = 0, progress: bool = True
) -> GofResult:
    """Test whether the data could come from the fitted copula, by parametric bootstrap.

    Each sample from the model is fitted as the data were. With `ranks`, it is first given the
    data's ties. A small p-value rejects the model. After `serial=True` or `clusters=`, resamples of
    the data take the place of those samples.

    Args:
        result: What `fit` returned, for a copula or a `Joint` with continuous margins, and with
            no covariates in the copula.
        replicates: How many samples to draw.
        seed: The same seed gives the same samples.
        progress: Show a progress line on a terminal.
    """
    spec = _row_by_row(specification_of(result, "gof"), result.model)
    check_replicates(replicates, seed)
    problem, data, model = spec.problem, spec.data, result.model
    rows = len(data.values)
    # Only the order of an estimated column is used, and an atom would tie its draws.
    model = model._with_margins(dict.fromkeys(data.jumping, Unit())) if data.jumping else model
    order = data.values.argsort(0)

    def draw(numbers: Any) -> Observations:
        values = _samples(model, seed, np.ravel(numbers), rows, is_large)
        values = values.reshape(*np.shape(numbers), rows, -1)
        # Each draw takes the place of the observation that has its rank.
        sources = np.empty(values.shape, int)
        np.put_along_axis(sources, values.argsort(-2), np.broadcast_to(order, values.shape), -2)
        ranked, columns = list(data.ranked), np.arange(model.dim)
        values[..., ranked] = data.values[sources, columns][..., ranked]
        tied = None if data.tied is None else data.tied[sources, columns]
        ties = None if data.ties is None else np.broadcast_to(data.ties, values[..., 0, :].shape)
        weights = np.ones(values.shape[:-1])
        return data._replace(values=values, weights=weights, ties=ties, tied=tied, raw=None)

    def fitted(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if is_large and spec.is_of_pairs:
            return _pair_cdfs(problem, x, u)
        each = zip(map(problem.model, x), u, strict=True)
        return np.array([_fitted_cdf(own, points, seed) for own, points in each])

    def distances(x: np.ndarray, data: Observations) -> np.ndarray:
        # The empirical copula counts a whole tie, so use its top rank (Kojadinovic, 2017).
        u = weighted_pseudo_obs(data.values, data.weights, ties=1.0).reshape(len(x), rows, -1)
        return ((np.array(list(map(empirical_cdf, u))) - fitted(x, u)) ** 2).sum(1)

    def gaps(x: np.ndarray, resampled: Observations) -> np.ndarray:
        shares = np.atleast_2d(resampled.shares())
        levels = shares[:, order].cumsum(1)[:, places, np.arange(model.dim)]
        return shares @ is_below.T - fitted(x, levels.clip(0, 1))

    with in_host_settings():
        is_large = is_large_batch(spec, replicates)
        if data.dependence is None:
            statistic = float(distances(result._x[None], data)[0])
            _, converged, null = refits(result, spec, draw, replicates, progress, distances)
        else:
            places, is_below = _points(model, data.values, order, seed)
            observed, blocks = gaps(result._x[None], data), functools.partial(resample, data, seed)
            _, converged, found = refits(result, spec, blocks, replicates, progress, gaps)
            statistic = rows * float(np.mean(observed**2))
            null = rows * data.dependence.widening * np.mean((found - observed) ** 2, 1)
    return GofResult(
        statistic=statistic,
        pvalue=float(1 + np.sum(~(null < statistic))) / (replicates + 1),
        _notices=result._notices,
        replicates=null,
        converged=converged,
    )


def _points(
    model: Any, values: np.ndarray, order: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw points from the fitted copula. Give their top ranks from 0, and the rows below each."""
    copula, ordered = (
        model.copula if isinstance(model, Joint) else model,
        np.take_along_axis(values, order, 0),
    )
    draws = np.asarray(copula.sample(jax.random.key(seed), (_POINTS,)))
    points = np.take_along_axis(ordered, (draws * len(values)).astype(int), 0)
    places = [np.searchsorted(x, p, "right") - 1 for x, p in zip(ordered.T, points.T, strict=True)]
    return np.column_stack(places), np.array([(values <= point).all(1) for point in points])


def _fitted_cdf(model: Any, u: np.ndarray, seed: int) -> Any:
    copula = model.copula if isinstance(model, Joint) else model
    if not isinstance(copula._core()[0], Vine | Factor):
        return copula.cdf(u)
    # Their cdf takes milliseconds a row, so the same many draws stand in for every fit.
    count = max(_DRAWS_A_ROW * len(u), _LEAST_DRAWS)
    return empirical_cdf(np.asarray(copula.sample(jax.random.key(seed), count)), u)


def _row_by_row(spec: Specification, model: Parametric) -> Specification:
    """Check that the test applies, and repeat each row as many times as its weight."""
    values, weights, *_ = spec.data
    margins = enumerate(model._margins if isinstance(model, Joint) else ())
    counts = any(margin._discrete and j not in spec.data.ranked for j, margin in margins)
    if spec.problem.reads_earlier_rows:
        raise ValueError(
            "gof needs one copula for all rows, and this one moves. Under a right model the "
            "columns of model.filter(u).rosenblatt(u) are independent: use independence_test."
        )
    if counts or not isinstance(model, Copula | Joint):
        raise ValueError(
            "gof ranks the data, and so needs continuous columns with no censored or missing "
            "cell. Compare such models by AIC instead."
        )
    if model.batch_shape:
        raise ValueError(
            "gof needs one model for all rows, and this one has covariates. Transform the columns "
            "by their margins' cdfs, or the rows by rosenblatt, and test a copula fitted to those."
        )
    if (weights % 1).any():
        raise ValueError("gof needs weights that are whole numbers, since it draws that many rows.")
    rows, tied = np.repeat(np.arange(len(values)), weights.astype(int)), spec.data.tied
    tied = None if tied is None else tied[rows]
    data = spec.data._replace(values=values[rows], weights=np.ones(len(rows)), tied=tied)
    if (dependence := data.dependence) is not None and dependence.clusters is not None:
        dependence = dependence._replace(clusters=dependence.clusters[rows])
    return spec._replace(data=data._replace(raw=None, dependence=dependence))


def _samples(model: Any, seed: int, numbers: np.ndarray, rows: int, is_large: bool) -> np.ndarray:
    """Draw a sample for each replicate. Its key depends only on the seed and on its number."""
    if not is_large:
        return np.array([model.sample(_key(seed, int(i)), (rows,)) for i in numbers], float)
    count = max(math.prod(tuning.BATCH_BLOCKS.here[1]) // rows, 1)
    blocks = Blocks([numbers], [0], len(numbers), count)
    found = [_each_sample(model._with_labels(None), seed, own, rows=rows) for (own,) in blocks]
    return np.concatenate(found, dtype=float)[: len(numbers)]


def _pair_cdfs(problem: Problem, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    run = Segments(_cdfs, (problem.space, problem.build), block_for(u.shape[1], is_large=True))
    cells = run.cut(u.swapaxes(1, 2))
    found = np.concatenate([part for (part,) in run((x,), cells)])[: len(x) * cells.shape[1]]
    return found.reshape(len(x), -1)[:, : u.shape[1]]


@Program
def _key(seed: Array, replicate: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed), replicate)


@Program
def _each_sample(model: Any, seed: Array, numbers: Array, *, rows: int) -> Array:
    return jax.vmap(lambda number: model.sample(_key(seed, number), (rows,)))(numbers)


@Program
def _cdfs(family: tuple[Space, Callable[..., Copula]], x: Array, cells: Array) -> tuple[Array]:
    space, build = family
    return (jax.vmap(lambda x, u: build(space.params(x)).cdf(u.T))(x, cells),)
