"""Names and bounds as text that cannot mislead."""

import re
import unicodedata
from itertools import pairwise
from math import floor, log10

# fmt: off
_SYMBOLS = {
    "‖": "||", "−": "-", "–": "-", "±": "+/-", "×": "x", "·": "*", "∘": "o", "½": "1/2",
    "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "⪯": "<=", "⪰": ">=", "≺": "<", "≻": ">",
    "∈": "in", "⊆": "within",
    "→": "->", "↦": "->", "⟨": "<", "⟩": ">", "√": "sqrt", "∞": "inf", "ℓ": "l", "ℝ": "R",
    "…": "...", "“": '"', "”": '"', "′": "'", "″": "''", "‴": "'''", "\u0303": "~",
    "─": "-", "│": "|", "├": "+", "└": "`", "█": "#",
    "ς": "varsigma", "ϑ": "vartheta", "ϰ": "varkappa",
}
# fmt: on
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def escaped(text: str, width: int | None = None) -> str:
    """One line, with control characters written as escapes, cut to `width`."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text if width is None or len(text) <= width else text[: width - 1] + "…"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """'1 scalar', '2,000 scalars'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def upwards(bound: float, digits: int = 4) -> str:
    """An upper bound in a few digits, rounded so that it is still one."""
    text = f"{bound:.{digits}g}"
    if float(text) < bound:
        return f"{float(text) + 10.0 ** (floor(log10(abs(bound))) + 1 - digits):.{digits}g}"
    return text


def downwards(bound: float, digits: int = 4) -> str:
    """The same for a lower bound."""
    return f"{-float(upwards(-bound, digits)) + 0:.{digits}g}"


def script(c: str) -> str:
    """The mark of a superscript or a subscript, and otherwise nothing."""
    return _SCRIPTS.get(unicodedata.decomposition(c).partition(" ")[0], "")


def greek(c: str) -> str:
    """The name of a Greek letter, such as "tau" or "Lambda", and nothing for any other."""
    name = unicodedata.name(c, "").replace("LAMDA", "LAMBDA")
    if letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return letter[2].lower() if letter[1] == "SMALL" else letter[2].title()
    return ""


def _word(c: str) -> str:
    if c in _SYMBOLS:
        return _SYMBOLS[c]
    if script(c):
        return script(c) + unicodedata.normalize("NFKC", c).replace("−", "-")
    return greek(c) or c


def spelled_at(text: str, k: int) -> str:
    """The ASCII for one symbol of a formula, set apart from its neighbours. Others stay."""
    before, c, after = text[k - 1] if k else " ", text[k], text[k + 1 : k + 2] or " "
    word = "sum" if c + after == "Σδ" else _word(c)
    if word == c or c in "×ℓ":
        return word
    if c == "∞" and before in "‖ℓ":
        word = "_inf"
    if script(c) and script(c) == script(before):
        word = word[1:]
    elif word[0].isalnum() and before.isascii() and before.isalnum():
        word = " " + word
    joined = after == "×" or not (word[-1].isalnum() and _word(after)[0].isalnum())
    return word if joined else word + " "


def spelled(text: str) -> str:
    """Text with its formulas in ASCII, and the columns of its tables still in line.

    >>> spelled("‖Hᵀ(ω − Ax)‖∞ ≤ κ√τ")
    '||H^T(omega - Ax)||_inf <= kappa sqrt tau'
    """
    return "\n\n".join(_spelled_block(block.split("\n")) for block in text.split("\n\n"))


def _spelled_block(lines: list[str]) -> str:
    """A column starts after two spaces in the first line, if every line has a gap there."""
    gaps = [gap.end() for gap in re.finditer("  +", lines[0])]
    starts = [0, *(k for k in gaps if not any(line[k - 2 : k].strip() for line in lines)), None]
    cells = [[line[i:j].rstrip() for i, j in pairwise(starts)] for line in lines]
    rows = [["".join(spelled_at(s, k) for k in range(len(s))) for s in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def exactly(value: float) -> str:
    """A number in few digits if that loses nothing."""
    return f"{value:g}" if float(f"{value:g}") == value else repr(value)
