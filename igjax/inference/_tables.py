"""Tables as text."""

import math
from typing import Any


def number(value: Any, form: str = ".5g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def aligned(rows: list[list[str]], least: int = 11) -> list[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *cells in rows:
        padded = (
            cell.rjust(max(width, least) + 2) for cell, width in zip(cells, widths, strict=True)
        )
        lines.append((name.ljust(first) + "".join(padded)).rstrip())
    return lines
