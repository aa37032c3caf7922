"""The laws of the factors given each row, as nodes with weights, for a fit. All is in NumPy."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from igjax._jax import tuning
from igjax._sampling import log_sum
from igjax.copulas.factor._integral import Rows
from igjax.copulas.factor._quadrature import NODES, Search, bounded

# With so many columns a row's law is narrow, and a Gauss rule of a few nodes mostly serves for it.
_MANY_COLUMNS, _GAUSS_NODES = 20, 6
# That rule must get the mean of the row's log terms right to this.
_GAUSS_ERROR = 1e-4
# A rule is weighted anew for other links, while they move its law by this share of its spread.
_MOST_SHIFT = 0.6


class Nodes(NamedTuple):
    """The laws of some rows, which are on the last axis of each array."""

    rows: np.ndarray
    logs: np.ndarray
    errors: np.ndarray
    """The log-likelihoods, and bounds on their errors."""
    common: np.ndarray
    """The logits of the common factor, with the nodes on the first axis."""
    weights: np.ndarray
    inner: np.ndarray | None = None
    """Those of the groups' factors, given each of them. The groups and their nodes come first."""
    inner_shares: np.ndarray | None = None
    terms: np.ndarray | None = None
    """For a Gauss rule: the links' log terms at the nodes, and the logs of its weights and of the
    likelihood, all as they were when it was built."""

    @property
    def inner_weights(self) -> np.ndarray:
        """The weights of `inner`. Without groups there is as good as one group, with one node."""
        return np.ones((1, 1, 1, 1)) if self.inner_shares is None else self.inner_shares

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, whole: Rows, earlier: list["Nodes"]) -> list["Nodes"]:
        """Find the laws of all rows, in blocks. An `earlier` Gauss rule may still serve."""
        found = [nodes._weighted_anew(whole) for nodes in earlier if nodes.terms is not None]
        rows = np.setdiff1d(np.arange(whole.ends.shape[-1]), [k for x in found for k in x.rows])
        for nodes, terms in _searched(whole, rows):
            is_wide = nodes.inner is None and len(whole.ends) >= _MANY_COLUMNS
            found += nodes._with_gauss_rules(whole, terms) if is_wide else [nodes]
        rules = [nodes for nodes in found if nodes.terms is not None]
        others = [nodes for nodes in found if nodes.terms is None and len(nodes.rows)]
        if not rules:
            return others
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *rules)
        size, count = tuning.FACTOR_HOST_POINTS // _GAUSS_NODES, len(joined.rows)
        return [joined._take(slice(i, i + size)) for i in range(0, count, size)] + others

    def _take(self, kept: Any) -> "Nodes":
        return jax.tree.map(lambda x: x[..., kept], self)

    def _with_gauss_rules(self, whole: Rows, terms: np.ndarray) -> list["Nodes"]:
        """Give the rows for which a Gauss rule serves, and then the others."""
        v, weights = _gauss_rules(self.common, self.weights)
        own = whole.take(self.rows).given(v[:, None])[0][:, 0]
        error = (weights * own).sum(0) - np.where(self.weights > 0, self.weights * terms, 0).sum(0)
        first = np.stack([own, np.log(weights) + self.logs])
        rules = Nodes(self.rows, self.logs, self.errors, v, weights, terms=first)
        serves = abs(error) < _GAUSS_ERROR
        return [rules._take(serves), self._take(~serves)]

    def _weighted_anew(self, whole: Rows) -> "Nodes":
        assert self.terms is not None
        terms, log_weights = self.terms
        change = whole.take(self.rows).given(self.common[:, None])[0][:, 0] - terms
        weights = _shares(log_weights)
        gaps, new = change - (weights * change).sum(0), log_weights + change
        is_near = (
            np.maximum((weights * gaps**2).sum(0), (_shares(new) * gaps**2).sum(0)) < _MOST_SHIFT**2
        )
        return self._replace(logs=log_sum(new), weights=_shares(new))._take(is_near)

    def draws(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """For each layer, give `count` stratified draws of its factors in each row, row by row."""
        levels = (np.arange(count)[:, None] + rng.random((count, len(self.rows)))) / count
        places, common = _at_levels(self.common, self.weights, levels)
        found = [common[None]]
        if self.inner is not None:
            v, weights = (
                np.take_along_axis(x, places[None, None], 2).swapaxes(0, 1)
                for x in (self.inner, self.inner_weights)
            )
            found.append(_at_levels(v, weights, rng.random((1, *v.shape[1:])))[1][0])
        return [x.swapaxes(1, 2).reshape(len(x), -1) for x in found]


def _at_levels(
    v: np.ndarray, weights: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes that hold these levels of the cdf, and the quantiles, spread between them."""
    through = weights.cumsum(0)
    places = np.minimum((through[:, None] < levels).sum(0), len(v) - 1)
    node, width, top, weight = (
        np.take_along_axis(x, places, 0) for x in (v, np.gradient(v, axis=0), through, weights)
    )
    return places, node + width * (0.5 - (top - levels) / np.maximum(weight, 1e-300))


def _searched(whole: Rows, rows: np.ndarray) -> Iterator[tuple[Nodes, np.ndarray]]:
    """Go through blocks of rows that need as many nodes, with the first layer's terms at those."""
    size = tuning.FACTOR_HOST_POINTS // NODES ** len(whole.layers)
    for block in (rows[i : i + size] for i in range(0, len(rows), size)):
        search = whole.take(block).search()
        for rounds in np.unique(search.rounds[0]):
            alike = np.flatnonzero(search.rounds[0] == rounds)
            for own in np.array_split(
                alike, min(math.ceil(len(alike) * rounds / size), len(alike))
            ):
                part = jax.tree.map(lambda x, own=own: x[..., own], search)
                v, terms, logs, inner = _at_nodes(whole.take(block[own]), part)
                nodes = Nodes(
                    block[own], part.log_value[0], part.whole_error[0], v[:, 0], _shares(logs[:, 0])
                )
                yield (
                    nodes if inner is None else _with_groups(nodes, logs[:, 0], inner),
                    terms[:, 0],
                )


def _with_groups(nodes: Nodes, logs: np.ndarray, inner: Rows) -> Nodes:
    search = (flat := inner.take(np.arange(logs.size))).search()
    weights = _shares(logs + bounded(search.log_value).sum(0).reshape(logs.shape))
    # A node of the common factor that has no weight must not set the number of inner nodes.
    v, _, own, _ = _at_nodes(flat, search._replace(rounds=search.rounds[:, weights.ravel() > 1e-6]))
    v, shares = (x.swapaxes(0, 1).reshape(-1, len(x), *logs.shape) for x in (v, _shares(own)))
    return nodes._replace(weights=weights, inner=v, inner_shares=shares)


def _at_nodes(rows: Rows, search: Search) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
    """Take every second node. That is right to the tolerance, where all are to its square."""
    v, log_weights = search.window.nodes(np.arange(0, NODES, 2 / search.rounds.max(initial=1)))
    terms, inner = rows.given(v)
    return v, terms, bounded(terms + log_weights), inner


def _gauss_rules(v: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each law's own rule, by Stieltjes's recurrence and Golub and Welsch's eigenvalues."""
    matrix, size = np.zeros((v.shape[1], _GAUSS_NODES, _GAUSS_NODES)), np.zeros(v.shape[1])
    last, polynomial = np.zeros_like(v), np.sqrt(weights)
    for k in range(_GAUSS_NODES):
        matrix[:, k, k], matrix[:, k, k - 1] = (v * polynomial**2).sum(0), size
        following = (v - matrix[:, k, k]) * polynomial - size * last
        size = np.linalg.norm(following, axis=0)
        last, polynomial = polynomial, following / size
    nodes, vectors = np.linalg.eigh(np.nan_to_num(matrix))
    return nodes.T, vectors[:, 0].T ** 2


def _shares(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - log_sum(logs))
