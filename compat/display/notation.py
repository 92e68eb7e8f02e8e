"""Formulas that are written once, as text. Their LaTeX is made from that text."""

import re
from string import Template
from typing import NamedTuple

from compat.display.escapes import command

_TOKEN = re.compile(
    r"(?P<slot>\$\w+|\$\{\w+\})|_(?P<index>[a-z0-9]+)|√\((?P<radicand>[^()]*)\)"
    r"|(?P<words>Diag| ?[a-z]{2,}(?: [a-z]{2,})* ?)|Σ |.",
    re.ASCII,
)
_SIGNS = {"Σ ": r"\sum ", "²": "^2", "{": r"\{", "}": r"\}", ":": r":\;", ">": r"\gt"}
_FUNCTIONS = ("min", "max", "log", "tr", "vec", "Diag")


class Formula(NamedTuple):
    """Mathematics in both spellings. It breaks only between its equations."""

    text: str
    latex: str


def notation(template: str, **pieces: Formula | str) -> Formula:
    r"""The formula with a piece in place of each $name.

    A piece that is text is more of the template, and may name those that are formulas. What comes
    from a user must be a formula. Two or more small letters in a row are a word.

    >>> print(notation("τ_1 = max w_i, w ≥ 0").latex)
    \tau_{1} =\operatorname{max}w_{i},\quad w \ge 0
    """
    formulas = {name: piece for name, piece in pieces.items() if isinstance(piece, Formula)}
    text = Template(template).safe_substitute({k: pieces[k] for k in pieces.keys() - formulas})
    latex = r",\quad ".join(map(_typeset, equations(text)))
    return Formula(
        Template(text).safe_substitute({name: piece.text for name, piece in formulas.items()}),
        Template(latex).safe_substitute({name: piece.latex for name, piece in formulas.items()}),
    )


def equations(text: str) -> list[str]:
    """The pieces between the commas that stand outside all brackets."""
    pieces, depth = list[str](), 0
    for piece in text.split(", "):
        pieces.append(f"{pieces.pop()}, {piece}" if depth else piece)
        depth += sum(map(piece.count, "({[")) - sum(map(piece.count, ")}]"))
    return pieces


def _typeset(text: str) -> str:
    return "".join(map(_token, _TOKEN.finditer(text)))


def _token(token: re.Match[str]) -> str:
    if token["index"]:
        return f"_{{{token['index']}}}"
    if token["radicand"]:
        return rf"\sqrt{{{_typeset(token['radicand'])}}}"
    if token[0].strip() in _FUNCTIONS:
        return rf"\operatorname{{{token[0].strip()}}}"
    if token["words"]:
        return rf"\text{{{token[0]}}}"
    sign = "" if token["slot"] else _SIGNS.get(token[0]) or command(token[0])
    is_joined = sign[-1:].isalpha() and re.match(r"[A-Za-z$]", token.string[token.end() :])
    return f"{sign} " if is_joined else sign or token[0]
