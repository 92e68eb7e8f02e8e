"""Paragraphs and tables that print as text and render in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from compat.display.escapes import in_html, plain

WIDTH = 100
_LEFT = "text-align:left;vertical-align:top;padding:2px 8px"


class Formula(NamedTuple):
    """Mathematics in both spellings. As text in a table, it takes a line of its own."""

    text: str
    latex: str


class Heading(NamedTuple):
    text: str


class Code(str):
    """A set as it is typed, or a line of a tree: its spaces are kept."""


Cell = str | Formula


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


Block = Cell | Heading | Table


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `explain` returns. Print it, or leave it as the last line of a notebook cell."""

    _blocks: Sequence[Block]

    def __repr__(self) -> str:
        return "\n\n".join(map(_text, self._blocks))

    def _repr_html_(self) -> str:
        return "<div>" + "\n".join(map(as_html, self._blocks)) + "</div>"


def _text(block: Block) -> str:
    if isinstance(block, Table):
        return _table_text(block)
    if isinstance(block, str):
        return textwrap.fill(plain(block), WIDTH, break_on_hyphens=False)
    text = plain(block.text)
    return f"{text}\n{'─' * min(len(text), WIDTH)}" if isinstance(block, Heading) else f"    {text}"


def _table_text(table: Table) -> str:
    rows = [table.header, *table.rows] if table.header else list(table.rows)
    apart = {k for row in rows for k, cell in enumerate(row) if isinstance(cell, Formula)}
    cells = [[plain(str(c)) for k, c in enumerate(row) if k not in apart] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row, texts in zip(rows, cells, strict=True):
        lines.append("  ".join(map(str.ljust, texts, widths)).rstrip())
        lines += [" " * (widths[0] + 6) + plain(c.text) for c in row if isinstance(c, Formula)]
    return "\n".join(lines)


def as_html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<p><b>{in_html(block.text)}</b></p>"
    if not isinstance(block, Table):
        return f"<p>{_cell_html(block)}</p>"
    rows = [("th", table_row) for table_row in [block.header] if table_row]
    lines = [
        "<tr>" + "".join(f'<{tag} style="{_LEFT}">{_cell_html(c)}</{tag}>' for c in row) + "</tr>"
        for tag, row in [*rows, *(("td", row) for row in block.rows)]
    ]
    return '<table style="table-layout:auto">' + "\n".join(lines) + "</table>"


def _cell_html(cell: Cell) -> str:
    if isinstance(cell, Formula):
        return rf'<span class="math">\({html.escape(cell.latex)}\)</span>'
    if isinstance(cell, Code):
        return f'<span style="font-family:monospace;white-space:pre-wrap">{in_html(cell)}</span>'
    return in_html(cell)
