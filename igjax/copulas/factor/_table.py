"""The links of a factor copula as a table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from igjax.copulas import Copula
from igjax.copulas.vine import measures
from igjax.core import brief

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 40
Labels = Sequence[Hashable] | None


def _rows(factor: Any, labels: Labels) -> Iterator[tuple[Hashable, Hashable, Copula]]:
    names = range(factor.dim) if labels is None else labels
    yield from zip(["common"] * factor.dim, names, factor.links, strict=True)
    if factor.groups is not None:
        rows = zip(factor.groups, names, factor.group_links, strict=True)
        yield from (row for row in rows if row[0] is not None)


def printed(factor: Any, labels: Labels) -> str:
    every, rows = list(_rows(factor, labels)), [["factor", "column", "link", "parameters"]]
    for group, column, link in every[: _MOST_ROWS if len(every) <= _MOST_ROWS else _MOST_ROWS // 2]:
        listed = ", ".join(f"{name}={brief(p.value, 4)}" for name, p in link._parameters().items())
        rows.append([str(group), str(column), link._label(), listed])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if more := len(every) + 1 - len(rows):
        lines.append(f"... {more:,} more: see the copula's to_pandas()")
    return "\n".join([f"Factor copula of {factor.dim} columns", *lines])


def records(factor: Any, labels: Labels) -> list[dict[str, Any]]:
    return [
        {
            "factor": group,
            "column": column,
            "link": link._label(),
            "parameters": {name: p.value for name, p in link._parameters().items()},
            **dict(zip(("tau", "lower_tail", "upper_tail"), measures(link), strict=True)),
        }
        for group, column, link in _rows(factor, labels)
    ]


def as_frame(factor: Any, labels: Labels) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it.") from None
    return pandas.DataFrame(records(factor, labels)).set_index(["factor", "column"])
