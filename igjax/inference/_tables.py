"""Tables as text, as HTML and as frames."""

import functools
import html
import math
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from igjax.core import ColumnLabels, Parametric, Space, edge_with_labels

if TYPE_CHECKING:
    import pandas

_MOST_ROWS = 30
_NAME = re.compile(
    r"(?:margins|links)\.(?P<margin>\d+)\.[\w.]*\w(\[[\d, ]+\])?"
    r"|(?P<name>[\w.]+)\[(?P<index>[\d, ]+)\]"
    r"|(?<![\w.,])(?P<edge>\d+,\d+(\|[\d,]*\d)?)(?=\.[a-z])"
)


def number(value: float | np.ndarray, form: str = ".5g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def labeller(model: Parametric, space: Space, labels: ColumnLabels) -> Callable[[str], str]:
    """Make a function that shows the columns' labels in the names of parameters, in any text."""
    if labels is None or labels == tuple(range(len(labels))) or space.tree is not None:
        return str
    elements = model._element_columns()

    def show(found: re.Match[str]) -> str:
        if found["margin"]:
            return f"{found[0]} ({labels[int(found['margin'])]})"
        if found["edge"]:
            return edge_with_labels(found["edge"], labels)
        own = elements.get(found["name"])
        columns = [own and own[int(i)] for i in found["index"].split(",")]
        named = [str(labels[j]) for j in columns if isinstance(j, int)]
        return f"{found['name']}[{', '.join(named)}]" if len(named) == len(columns) else found[0]

    return functools.partial(_NAME.sub, show)


def abridged(rows: list[list[str]], remedy: str) -> list[list[str]]:
    """Cut the middle out of a long table, after moving the copula's scalar parameters on top."""
    head, *body = rows
    if len(body) <= _MOST_ROWS:
        return rows
    body.sort(key=lambda row: "[" in row[0] or row[0].startswith("margins."))
    gap = [f"... {len(body) - 20:,} more{remedy}", *[""] * (len(head) - 1)]
    return [head, *body[:15], gap, *body[-5:]]


def aligned(rows: list[list[str]], least: int = 11) -> list[str]:
    """Lay out rows as text, with the first column flush left and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *cells in rows:
        padded = (
            cell.rjust(max(width, least) + 2) for cell, width in zip(cells, widths, strict=True)
        )
        lines.append((name.ljust(first) + "".join(padded)).rstrip())
    return lines


def paragraphs(texts: Iterable[str]) -> list[str]:
    """Wrap the texts into lines, with a blank line before each."""
    return [line for text in texts for line in ("", *textwrap.wrap(text, 80))]


def as_html(above: list[str], rows: list[list[str]], below: list[str]) -> str:
    """A table whose first row and column are headings, between lines of text."""

    def cells(row: list[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
        return f'<tr><th style="text-align: left">{html.escape(row[0])}</th>{rest}</tr>'

    def text(lines: list[str]) -> str:
        return f'<p style="white-space: pre-wrap">{html.escape(chr(10).join(lines))}</p>'

    body = "".join(cells(row, "td") for row in rows[1:])
    table = f"<table><thead>{cells(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    return f"<div>{text(above)}{table * (len(rows) > 1)}{text(below)}</div>"


def data_frame(*arguments: object, **options: object) -> "pandas.DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it.") from None
    return pandas.DataFrame(*arguments, **options)
