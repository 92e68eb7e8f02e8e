"""Text that stays text: on a terminal, in HTML, in LaTeX and in Matplotlib."""

import html
import re

from compat.text import escaped

_LATEX = {
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"{\sim}",
    "<": r"{\lt}",
    ">": r"{\gt}",
    **{c: "\\" + c for c in "#$%&_{}"},
}


def plain(text: str, width: int | None = None) -> str:
    """One line, with control characters written as escapes, cut to `width`."""
    text = escaped(text)
    return text if width is None or len(text) <= width else text[: width - 1] + "…"


def in_html(text: str) -> str:
    """MathJax sees no delimiter that is split between elements, so each gets one of its own."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(plain(text)))


def in_latex(text: str) -> str:
    r"""For math mode. Renderers disagree on escapes inside \text, so they stand outside it."""
    runs = re.split(f"([{re.escape(''.join(_LATEX))}])", plain(text, 80))
    return "{" + "".join(_LATEX.get(run, rf"\text{{{run}}}") for run in runs if run) + "}"


def in_figure(text: str, width: int | None = None) -> str:
    return plain(text, width).replace("$", r"\$")
