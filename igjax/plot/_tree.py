"""A drawing of a hierarchical copula."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import TYPE_CHECKING

from igjax.copulas.hierarchical import Shape, Tree, caption
from igjax.core import Generator
from igjax.plot._common import Drawable, copula_of, labels_of, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tree(
    model: Drawable, names: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The nodes of a tree from left to right, with its columns down the right side.

    Args:
        model: A `Nested` or `Compound` copula, or a `Joint` or `FitResult` that has one.
        names: One for each column. By default, the labels of the model or result.
        ax: Where to draw.
    """
    copula = copula_of("tree", model, None)
    if not isinstance(copula, Tree):
        raise ValueError(
            f"plot.tree draws a Nested or Compound copula; received {copula._label()}."
        )
    shown = labels_of(model) or range(copula.dim) if names is None else names
    labels = [str(name) for name in shown]
    if len(labels) != copula.dim:
        raise ValueError(f"plot.tree needs {copula.dim} names, one a column; got {len(labels)}.")
    depth = 1 + max(len(node.path) for node in copula._nodes)
    axes = one_axes(ax, figsize=(1.9 * depth + 1, 0.32 * copula.dim + 0.8))

    def draw(shape: Shape, level: int, laws: Iterator[Generator], rows: Iterator[int]) -> float:
        """Draw a node and everything beneath it, and return the node's height."""
        law = next(laws)
        ends: list[tuple[float, float]] = []
        for member in shape.members:
            if isinstance(member, Shape):
                ends.append((level + 1, draw(member, level + 1, laws, rows)))
            else:
                ends.append((depth - 0.3, -next(rows)))
                axes.annotate(
                    labels[member], ends[-1], (3, 0), textcoords="offset points", va="center"
                )
        height = (ends[0][1] + ends[-1][1]) / 2
        for x, y in ends:
            axes.plot([level, level, x], [height, y, y], color="0.5", linewidth=1)
        text = caption(law, digits=3)
        box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "C0"}
        axes.text(
            level,
            height,
            f"{shape.name}\n{text}" if shape.name else text,
            ha="center",
            va="center",
            size=8,
            bbox=box,
        )
        return height

    draw(copula._shape, 0, iter(copula._laws), count())
    axes.set(xlim=(-0.5, depth), ylim=(0.5 - copula.dim, 0.5))
    axes.set_axis_off()
    return axes
