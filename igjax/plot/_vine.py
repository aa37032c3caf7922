"""A drawing of the trees of a vine."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from igjax.copulas.vine import Vine, measures
from igjax.copulas.vine.structure import Edge, with_left_out
from igjax.plot._common import Drawable, copula_of, labels_of, new_axes

_USUAL_TREES = 3


def vine(
    model: Drawable,
    names: Sequence[Hashable] | None = None,
    *,
    trees: int | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The first trees of a vine, side by side. Each edge shows its pair and its tau.

    An edge is as thick as its dependence is strong, and dotted if it has none.

    Args:
        model: A `Vine`, or a `Joint` or `FitResult` that has one.
        names: One for each column. By default, the labels of the model or result.
        trees: How many trees to draw; up to three by default.
        axes: One for each tree.
    """
    copula = copula_of("vine", model, None)
    if not isinstance(copula, Vine) or not copula.pairs:
        raise ValueError(f"plot.vine draws a Vine that has edges; received {copula._label()}.")
    labels = labels_of(model) if names is None else list(names)
    if labels is not None and len(labels) != copula.dim:
        raise ValueError(f"plot.vine needs {copula.dim} names, one a column; got {len(labels)}.")
    edges = with_left_out(list(copula.pairs))
    count = min(edges[-1].tree, _USUAL_TREES) if trees is None else trees
    if count not in range(1, edges[-1].tree + 1):
        raise ValueError(f"trees = {trees!r} is out of range. Use 1 to {edges[-1].tree}.")
    side = 2 + 1.4 * math.sqrt(copula.dim)
    axes = np.ravel(new_axes(1, count, figsize=(side * count, side)) if axes is None else axes)
    if len(axes) != count:
        raise ValueError(f"plot.vine needs {count} axes, one a tree; got {len(axes)}.")

    pairs = {Edge.of(key): pair for key, pair in copula.pairs.items()}
    shown = {edge.covered: edge.name(labels) for edge in edges}
    shown |= {frozenset([j]): str(j if labels is None else labels[j]) for j in range(copula.dim)}
    for tree, ax in enumerate(axes, 1):
        own = [edge for edge in edges if edge.tree == tree]
        nodes = [node for node in shown if len(node) == tree]
        places = _layout(nodes, own)
        for edge in own:
            pair, ends = pairs.get(edge), np.array([places[node] for node in edge.nodes])
            if pair is None or pair._label() == "Independence":
                ax.plot(*ends.T, ":", color="0.6")
                continue
            tau = measures(pair, with_tails=False)[0]
            ax.plot(
                *ends.T,
                color="C3" if tau < 0 else "C0",
                alpha=0.5,
                linewidth=0.5 + 6 * abs(np.nan_to_num(tau)),
            )
            _text(ax, ends.mean(0), f"{pair._core()[0]._label()} {tau:.2f}", 7, "none")
        for node in nodes:
            _text(ax, places[node], shown[node], 8, "0.3")
        ax.update_datalim(list(places.values()))
        ax.set_title(f"tree {tree}")
        ax.margins(0.12)
        ax.set_axis_off()
    return axes


def _text(ax: Any, place: np.ndarray, text: str, size: int, border: str) -> None:
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": border, "alpha": 0.9}
    ax.text(*place, text, ha="center", va="center", size=size, bbox=box)


def _layout(nodes: list[frozenset[int]], edges: list[Edge]) -> dict[frozenset[int], np.ndarray]:
    """Place the nodes so that their distances are like those along the tree.

    This is stress majorisation (Gansner, Koren and North, 2004), from a start on a spiral.
    """
    from scipy.sparse.csgraph import shortest_path

    count, links = len(nodes), np.zeros((len(nodes), len(nodes)))
    for edge in edges:
        links[nodes.index(edge.nodes[0]), nodes.index(edge.nodes[1])] = 1
    wanted = shortest_path(links, directed=False)
    wanted = np.where(np.isinf(wanted), 1 + wanted[np.isfinite(wanted)].max(), wanted)
    # Classical scaling untangles the branches, and the spiral parts the leaves of one node.
    centred = wanted**2 - (wanted**2).mean(0)
    sizes, ways = np.linalg.eigh((centred.mean(1, keepdims=True) - centred) / 2)
    turns = 2.4 * np.arange(count)
    places = (ways * np.sqrt(abs(sizes)))[:, :-3:-1] + 0.2 * np.column_stack(
        [np.cos(turns), np.sin(turns)]
    )
    weights = (1 - np.eye(count)) / np.maximum(wanted, 1) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights)
    for _ in range(40):
        gaps = places[:, None] - places
        pulls = weights * wanted / np.maximum(np.hypot(gaps[..., 0], gaps[..., 1]), 1e-9)
        places = inverse @ (pulls[..., None] * gaps).sum(1)
    return dict(zip(nodes, places, strict=True))
