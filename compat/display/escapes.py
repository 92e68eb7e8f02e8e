"""Text that stays text: on a terminal, in HTML, in LaTeX and in Matplotlib."""

import html
import re
import unicodedata
from itertools import groupby

from compat.text import escaped, greek, script

_LATEX = {
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"{\sim}",
    "<": r"{\lt}",
    ">": r"{\gt}",
    **{c: "\\" + c for c in "#$%&_{}"},
}
# fmt: off
_COMMANDS = {
    "‖": r"\|", "|": "|", "−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot", "∘": r"\circ",
    "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "⪯": r"\preceq", "⪰": r"\succeq", "≺": r"\prec",
    "≻": r"\succ", "∈": r"\in", "⊆": r"\subseteq", "→": r"\to", "↦": r"\mapsto", "⟨": r"\langle",
    "⟩": r"\rangle", "√": r"\surd", "∞": r"\infty", "ℓ": r"\ell", "ℝ": r"\mathbb R",
    "½": r"\tfrac12", "…": r"\dots", "′": "'", "″": "''", "‴": "'''", "ᵀ": r"^\top",
    "\u0303": r"\tilde{}",
    "─": "-", "│": r"\vert", "├": r"\vdash", "└": r"\llcorner", "█": r"\blacksquare",
    "ε": r"\varepsilon", "φ": r"\phi", "ϑ": r"\vartheta",
    "ϰ": r"\varkappa", "ς": r"\varsigma",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
# fmt: on


def in_html(text: str) -> str:
    """MathJax sees no delimiter that is split between elements, so each gets one of its own."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(escaped(text)))


def command(c: str) -> str:
    """The LaTeX for a mathematical symbol, and nothing for any other character."""
    if c in _COMMANDS:
        return _COMMANDS[c]
    if mark := script(c):
        return mark + in_latex(unicodedata.normalize("NFKC", c))
    return rf"\{greek(c)}" if greek(c) else ""


def _symbol(c: str) -> str:
    return f"{{{command(c)}}}" if command(c) else ""


def in_latex(text: str, width: int | None = 80) -> str:
    r"""For math mode. Renderers disagree on escapes inside \text, so they stand outside it."""
    runs = groupby(escaped(text, width), lambda c: _LATEX.get(c) or _symbol(c))
    pieces = [
        command * len([*run]) if command else rf"\text{{{''.join(run)}}}" for command, run in runs
    ]
    return "{" + "".join(pieces) + "}"


def for_documents(latex: str) -> str:
    """A notebook's formula for LaTeX itself, which has other ways to write < and > and Greek."""
    latex = re.sub(r"\\gt\b ?", ">", re.sub(r"\\lt\b ?", "<", latex))
    return "".join(c if c.isascii() else _symbol(c) or c for c in latex)


def in_figure(text: str, width: int | None = None) -> str:
    return escaped(text, width).replace("$", r"\$")
