"""A picture of the links of a factor copula."""

from typing import TYPE_CHECKING

import numpy as np

from igjax._jax import by_kind
from igjax.copulas.factor import Factor
from igjax.plot._common import Drawable, copula_of, labels_of, one_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 60


def factor(model: Drawable, *, ax: "Axes | None" = None) -> "Axes":
    """A bar for each link's Kendall's tau, coloured by family, with marks for its tail dependence.

    The links of each factor stand together, from the strongest. Above 60 links they are not named.

    Args:
        model: A `Factor`, or a `Joint` or `FitResult` that has one.
        ax: Where to draw.
    """
    if not isinstance(copula := copula_of("factor", model, None), Factor):
        raise ValueError(f"plot.factor draws a Factor; received {copula._label()}.")
    by_factor = by_kind(copula._records(labels_of(model)), lambda link: link["factor"])
    links = [link for own in by_factor for link in sorted(own, key=lambda link: -abs(link["tau"]))]
    ax = one_axes(ax, figsize=(7, 1.5 + 0.18 * min(len(links), _MOST_NAMES)))
    for places in by_kind(range(len(links)), lambda k: links[k]["link"]):
        ax.barh(
            places, [links[k]["tau"] for k in places], label=links[places[0]]["link"], alpha=0.75
        )
    for side, mark in ("lower", "<"), ("upper", ">"):
        tails = [link[f"{side}_tail"] for link in links]
        ax.plot(tails, range(len(links)), mark, color="0.15", ms=4, label=f"{side} tail dependence")
    for end in np.cumsum(list(map(len, by_factor)))[:-1]:
        ax.axhline(end - 0.5, color="0.6", linewidth=0.8)
    names = [f"{x['column']}" + f" ({x['factor']})" * (copula.groups is not None) for x in links]
    names = names if len(names) <= _MOST_NAMES else []
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="Kendall's tau with the factor", ylim=(len(links) - 0.4, -0.6))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
