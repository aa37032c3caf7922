"""A vine's edges as a table."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from igjax._jax import in_float64
from igjax.copulas import Copula, opposite_tails
from igjax.copulas.vine.structure import Edge
from igjax.core import Columns, brief

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 40
Labels = Sequence[Hashable] | None


def printed(pairs: Mapping[Columns, Copula], dim: int, labels: Labels) -> str:
    shown = [key for key in sorted(pairs, key=len) if pairs[key]._label() != "Independence"]
    rows = [(len(key) - 1, Edge.of(key).name(labels), pairs[key]) for key in shown]
    lines = pair_lines(("tree", "edge", "pair"), rows, "vine") if shown else []
    count = dim * (dim - 1) // 2
    return "\n".join(
        [f"Vine of {dim} columns, with dependence on {len(shown)} of {count} edges", *lines]
    )


def pair_lines(
    titles: Sequence[str], pairs: Sequence[tuple[Hashable, Hashable, Copula]], owner: str
) -> list[str]:
    """Lay out pairs with their parameters, each after two cells that say where it stands."""
    rows = [[*titles, "parameters"]]
    for *place, pair in pairs[: _MOST_ROWS if len(pairs) <= _MOST_ROWS else _MOST_ROWS // 2]:
        listed = ", ".join(f"{name}={brief(p.value, 4)}" for name, p in pair._parameters().items())
        rows.append([*map(str, place), pair._label(), listed])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if more := len(pairs) + 1 - len(rows):
        lines.append(f"... {more:,} more: see the {owner}'s to_pandas()")
    return lines


def pair_record(pair: Copula) -> dict[str, Any]:
    """Give a pair's parameters and measures, for a row of a frame."""
    return {
        "parameters": {name: p.value for name, p in pair._parameters().items()},
        **dict(zip(("tau", "lower_tail", "upper_tail"), measures(pair), strict=True)),
    }


def as_frame(pairs: Mapping[Columns, Copula], labels: Labels) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it.") from None

    def row(key: Columns) -> dict[str, Any]:
        pair, edge = pairs[key], Edge.of(key)
        first, second, *given = (j if labels is None else labels[j] for j in edge.key)
        return {
            "edge": edge.name(labels),
            "tree": edge.tree,
            "first": first,
            "second": second,
            "given": tuple(given),
            "pair": pair._label(),
            **pair_record(pair),
        }

    rows = list(map(row, sorted(pairs, key=len)))
    return pandas.DataFrame(rows).set_index("edge") if rows else pandas.DataFrame()


def measures(pair: Copula, with_tails: bool = True) -> tuple[float, ...]:
    """Give a pair's tau and tail dependence, as means over any rows, or NaN for what it lacks."""
    core, _, mirrored = pair._core()
    with in_float64():
        tau = np.asarray(core.kendall_tau()) if "kendall_tau" in core.offers else np.nan
        has_tails = with_tails and "tail_dependence" in core.offers
        tails = opposite_tails(core, mirrored) if has_tails else (np.nan, np.nan)
    sign = 1 if mirrored[0] == mirrored[1] else -1
    return tuple(float(np.mean(np.asarray(x))) for x in (sign * tau, *tails))
