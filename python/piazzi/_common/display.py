"""Tables for terminals and notebooks."""

from __future__ import annotations

import math
from collections.abc import Sequence


def html_table(title: str, rows: Sequence[Sequence[object]], heading: Sequence[str] = ()) -> str:
    """A table with everything escaped."""
    from html import escape

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = (line("th", heading) if heading else "") + "".join(line("td", row) for row in rows)
    return f"<table><caption>{escape(title)}</caption>{body}</table>"


def text_table(title: str, rows: Sequence[Sequence[str]], heading: Sequence[str]) -> str:
    """A table with its first column on the left and the others on the right."""
    widths = [max(map(len, column)) for column in zip(heading, *rows)]

    def line(cells: Sequence[str]) -> str:
        return "  ".join(
            [cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]
        ).rstrip()

    return "\n".join([title, line(heading), *map(line, rows)])


def with_digits(value: float, error: float) -> str:
    """`value` down to the third digit of its error, or in full if it has none."""
    if not (0 < error < math.inf and math.isfinite(value) and value):
        return f"{value:.15g}" if error == 0 else f"{value:.8g}"
    digits = 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 3), 17)}g}".rstrip(".")
