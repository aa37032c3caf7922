"""The links of a factor copula as a table."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from igjax.copulas import Copula
from igjax.copulas.vine import pair_lines, pair_record

if TYPE_CHECKING:
    import pandas

Labels = Sequence[Hashable] | None


def _rows(factor: Any, labels: Labels) -> Iterator[tuple[Hashable, Hashable, Copula]]:
    names = range(factor.dim) if labels is None else labels
    yield from zip(["common"] * factor.dim, names, factor.links, strict=True)
    if factor.groups is not None:
        rows = zip(factor.groups, names, factor.group_links, strict=True)
        yield from (row for row in rows if row[0] is not None)


def printed(factor: Any, labels: Labels) -> str:
    lines = pair_lines(("factor", "column", "link"), list(_rows(factor, labels)), "copula")
    return "\n".join([f"Factor copula of {factor.dim} columns", *lines])


def records(factor: Any, labels: Labels) -> list[dict[str, Any]]:
    return [
        {"factor": group, "column": column, "link": link._label(), **pair_record(link)}
        for group, column, link in _rows(factor, labels)
    ]


def as_frame(factor: Any, labels: Labels) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it.") from None
    return pandas.DataFrame(records(factor, labels)).set_index(["factor", "column"])
