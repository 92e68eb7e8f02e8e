"""Paragraphs and tables that print as text, render in a notebook and compile as LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from compat.display.escapes import for_documents, in_html, in_latex
from compat.display.notation import Formula, equations
from compat.text import escaped

#: How many characters fit in a line of a terminal, and of a slide.
WIDTH, SLIDE = 100, 72
_LEFT = "text-align:left;vertical-align:top;padding:2px 8px"
_SUBSCRIPT = r"_([a-z0-9]+)"
_SCROLL = "overflow-x:auto;overflow-y:hidden"


class Heading(NamedTuple):
    text: str


class Code(str):
    """A line of a tree, or an inequality in a table: it keeps its spaces, and never wraps."""


class Prose(str):
    """A paragraph with no name from a user in it, so that its underscores are subscripts."""


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Equation(NamedTuple):
    caption: str
    formula: Formula
    note: str


class Entry(NamedTuple):
    """A numbered step of a derivation."""

    number: int
    title: Code
    equations: Sequence[Equation]


Block = str | Formula | Heading | Table | Entry


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What `explain` returns. Print it, leave it last in a notebook cell, or pass it to
    `sympy.latex`, whose result goes in math mode and needs amsmath and amssymb."""

    _blocks: Sequence[Block]

    def __repr__(self) -> str:
        return "\n\n".join(map(_text, self._blocks))

    def _repr_html_(self) -> str:
        return "<div>" + "\n".join(map(as_html, self._blocks)) + "</div>"

    def _latex(self, printer: object) -> str:
        blocks = ["\\\\\n".join(_latex_lines(block)) for block in self._blocks if block]
        return for_documents(_array("l", "\\\\ \\\\[-1ex]\n".join(blocks)))


def _array(columns: str, body: str) -> str:
    return f"\\begin{{array}}{{{columns}}}\n{body}\n\\end{{array}}"


def _latex_lines(block: Block) -> list[str]:
    if isinstance(block, Table):
        rows = [block.header, *block.rows] if block.header else block.rows
        cells = [" & ".join(map(_cell_latex, row)) for row in rows]
        return [_array("l" * len(rows[0]), "\\\\\n".join(cells))]
    if isinstance(block, Entry):
        lines = [rf"\mathbf{{{block.number}.}}\ {in_latex(block.title)}"]
        for caption, formula, note in block.equations:
            inner = [in_latex(caption), *_latex_lines(formula), *_latex_lines(Prose(note))]
            lines += [rf"\quad {line}" for line in inner]
        return lines
    if isinstance(block, Formula):
        pieces = [block.latex] if len(block.text) <= SLIDE else _equations(block)
        return [rf"\quad {piece}" for piece in pieces]
    if isinstance(block, Heading):
        return [rf"\underline{in_latex(block.text)}"]
    lines = textwrap.wrap(escaped(block), SLIDE, break_on_hyphens=False)
    return [_prose_latex(line) if isinstance(block, Prose) else in_latex(line) for line in lines]


def _prose_latex(line: str) -> str:
    pieces = re.split(_SUBSCRIPT, line)
    return "".join(f"_{{{run}}}" if k % 2 else in_latex(run) for k, run in enumerate(pieces))


def _cell_latex(cell: str) -> str:
    """The indentation of a tree is kept, and a long cell takes several lines."""
    if isinstance(cell, Code):
        return r"\quad".join(in_latex(run, None) for run in cell.split("  "))
    lines = [in_latex(line) for line in textwrap.wrap(escaped(cell), SLIDE // 2)]
    return r"\begin{array}[t]{@{}l@{}}" + r"\\ ".join(lines) + r"\end{array}"


def _text(block: Block) -> str:
    if isinstance(block, Table):
        return _table_text(block)
    if isinstance(block, Entry):
        lines = [f"{block.number:<3} {escaped(block.title)}"]
        for caption, formula, note in block.equations:
            lines += [f"    {caption}", _formula_text(formula, 8), _filled(note, 8)]
        return "\n".join(filter(None, lines))
    if isinstance(block, Formula):
        return _formula_text(block, 4)
    if isinstance(block, Heading):
        return f"{escaped(block.text)}\n{'─' * min(len(escaped(block.text)), WIDTH)}"
    return _filled(block, 0)


def _filled(text: str, indent: int) -> str:
    wrapped = textwrap.fill(escaped(text), WIDTH - indent, break_on_hyphens=False)
    return textwrap.indent(wrapped, " " * indent)


def _formula_text(formula: Formula, indent: int) -> str:
    pieces = equations(escaped(formula.text))
    lines = pieces[:1]
    for piece in pieces[1:]:
        fits = indent + len(lines[-1]) + len(piece) + 5 <= WIDTH
        lines[-1:] = [f"{lines[-1]},   {piece}"] if fits else [f"{lines[-1]},", piece]
    return textwrap.indent("\n".join(lines), " " * indent)


def _table_text(table: Table) -> str:
    rows = [table.header, *table.rows] if table.header else table.rows
    cells = [[escaped(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def as_html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<p><b>{in_html(block.text)}</b></p>"
    if isinstance(block, Formula):
        return _formula_html(block)
    if isinstance(block, Entry):
        return _entry_html(block)
    if not isinstance(block, Table):
        return f"<p>{_inline(block)}</p>"
    body = "\n".join(_row_html("td", row) for row in block.rows)
    if block.header:
        body = f"{_row_html('th', block.header)}\n{body}"
    return f'<div style="{_SCROLL}"><table style="table-layout:auto">{body}</table></div>'


def _row_html(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="{_LEFT}">{_inline(c)}</{tag}>' for c in cells) + "</tr>"


def _note_html(note: str) -> str:
    return f'<div style="margin:0 0 0.3em 1em">{_inline(Prose(note))}</div>' if note else ""


def _entry_html(entry: Entry) -> str:
    body = "".join(
        f'<div style="opacity:0.7">{in_html(caption)}</div>{_formula_html(formula)}'
        + _note_html(note)
        for caption, formula, note in entry.equations
    )
    title = f'<span style="font-family:monospace">{in_html(entry.title)}</span>'
    return (
        f'<div style="margin:0.7em 0"><b>{entry.number}.</b> {title}'
        f'<div style="margin-left:1.3em">{body}</div></div>'
    )


def _equations(formula: Formula) -> list[str]:
    """The pieces of LaTeX between which a line may break."""
    *first, last = formula.latex.split(r",\quad")
    whole = formula.latex.startswith(r"\begin")
    return [formula.latex] if whole else [*(f"{tex}," for tex in first), last]


def _formula_html(formula: Formula) -> str:
    """Each equation is a box that never wraps. One that is wider than the page scrolls."""
    boxes = [
        '<span style="display:inline-block;white-space:nowrap;margin:0.2em 1em 0.2em 0">'
        rf'<span class="math">\({html.escape(piece)}\)</span></span>'
        for piece in _equations(formula)
    ]
    return f'<div style="{_SCROLL};margin-left:1em;padding:2px 0">{" ".join(boxes)}</div>'


def _inline(text: str) -> str:
    if isinstance(text, Prose):
        return re.sub(_SUBSCRIPT, r"<sub>\1</sub>", in_html(text))
    if isinstance(text, Code):
        return f'<span style="font-family:monospace;white-space:pre">{in_html(text)}</span>'
    return in_html(text)
