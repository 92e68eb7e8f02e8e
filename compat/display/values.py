"""A rule with the values of its node put in."""

import re
from collections.abc import Sequence
from fractions import Fraction
from string import Template
from typing import Any

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.conic import conjugate
from compat.display.escapes import for_documents, in_latex
from compat.display.latex import formula, number
from compat.display.lines import Line
from compat.display.notation import Formula, notation
from compat.sets import AbsoluteNormBall, LpBall, Node, as_node
from compat.sets.base import brief
from compat.text import escaped, greek

#: The most entries of a vector or a matrix that are written out.
ENTRIES = 16

#: The letters that a name brings into a formula, besides x.
_LETTERS = {"side": "m", "cut": "gm", "shifted": "a", "levels": "ruφψ", "level": "r", "blocks": "y"}


def filled(line: Line, name: str, operands: Sequence[str]) -> tuple[str, Formula]:
    """The name of the rule and its formula, for the step `name`. "…" stands for hidden operands."""
    node = as_node(line.set)
    values = _steps(name, operands) | _centres(node, line.centred) | _fields(node)
    return notation(line.rule.name, **values).text, notation(line.rule.text, **values)


def optimal(line: Line, name: str, point: Array) -> Formula:
    """The multipliers and the cost of the step `name`, at a point of the program."""
    assert line.tau is not None
    parts = [
        stated(Formula(letter, re.sub(r"\d+$", r"_{\g<0>}", letter)), multiplier.at(point))
        for letter, multiplier in line.multipliers.items()
        if multiplier.places.size
    ]
    parts.append(stated(notation(f"τ_{name}"), line.tau.at(point)))
    return Formula(", ".join(p.text for p in parts), r",\quad ".join(p.latex for p in parts))


def stated(letter: Formula, value: Array) -> Formula:
    """A letter with its value in four digits or, if that is long, with the range of its entries."""
    name = for_documents(letter.latex)
    if value.size > ENTRIES:
        size = " × ".join(map(str, value.shape))
        told = f": {size} entries from {value.min():.4g} to {value.max():.4g}"
        return Formula(letter.text + told, name + in_latex(told))
    rows = [[f"{x + 0:.4g}" for x in row] for row in np.atleast_2d(value)]
    text = "; ".join(map(", ".join, rows))
    latex = r"\\ ".join(" & ".join(map(number, row)) for row in rows)
    if value.size > 1:
        text, latex = f"({text})", rf"\begin{{pmatrix}}{latex}\end{{pmatrix}}"
    return Formula(f"{letter.text} = {text}", f"{name}={latex}")


def clashes(root: Line) -> list[Any]:
    """The symbols of a set that look like a letter of the rules in its derivation."""
    letters = set("xVWτ")
    for line in root:
        letters |= set(re.sub(r"\$\{\w+\}|\$\w+|min|max|for all|tr|vec|Diag", "", line.rule.text))
        for name in Template(line.rule.text).get_identifiers():
            letters |= set(_LETTERS.get(name, ""))
        M = as_node(line.set).fields.get("M")
        letters |= set() if M is None or arrays.is_symbolic(M) else {"M"}
    letters |= {greek(c) for c in letters if greek(c)}
    names = {symbol: str(symbol).replace("amda", "ambda") for symbol in root.set.free_symbols}
    return sorted((s for s in names if re.split(r"[_\d]", names[s])[0] in letters), key=str)


def _steps(name: str, operands: Sequence[str]) -> dict[str, str]:
    """The forms and costs of this step and of its operands."""

    def each(term: str) -> list[str]:
        return [j if j == "…" else term.format(j=j, k=k) for k, j in enumerate(operands, 1)]

    first = operands[0] if operands else ""
    return {
        "W": f"W_{name}",
        "tau": f"τ_{name}",
        "W1": f"W_{first}",
        "tau1": f"τ_{first}",
        "forms": " + ".join(each("W_{j}(x)")),
        "each": ", ".join(each("W_{j}(x)")),
        "blocks": " + ".join(each("W_{j}(y_{k})")),
        "total": " + ".join(each("τ_{j}")),
        "costs": ", ".join(each("τ_{j}")),
        "ys": ", ".join(each("y_{k}")),
        "summed": " + ".join(each("y_{k}")),
    }


def _centres(node: Node, centred: bool) -> dict[str, str]:
    """Where a centre enters a rule. The form for (X − X)/2 has none."""
    shifted = centred and not node._is_symmetric
    return {
        "side": "(x_i − m_i)" if shifted else "x_i",
        "cut": "g_kᵀx − m_k" if shifted else "g_kᵀx",
        "shifted": "x − a" if shifted else "x",
        "entries": "Gx + g" if centred else "Gx",
        "own": "x" if node._is_symmetric else f"(x, {int(centred)})",
        "lifted": "x" if node._is_symmetric else "(x, 1)",
    }


def _fields(node: Node) -> dict[str, Formula | str]:
    """The radius, exponent, factor, matrix and levels of a node."""
    values: dict[str, Formula | str] = {"M": "M", "levels": "φ(λ) = Σ λ_k", "level": "λ"}
    fields = node.fields
    for name in ("levels", "base", "fit"):
        if (X := fields.get(name)) is not None:
            values[f"set_{name}"] = Formula(brief(X, 2), formula(X))
    if "radius" in fields:
        values["rho"] = radius = _atom(fields["radius"])
        values["rho2"] = "" if radius.text == "1" else "${rho}²·"
    if node._kind == "moved":
        values["c"] = _atom(fields["factor"])
    if arrays.is_symbolic(fields.get("M")):
        text, latex = _atom(fields["M"])
        values["M"] = Formula(f"{text}·" if len(text) > 1 else text, latex)
    if isinstance(node, LpBall):
        values["p"] = f"{node.p:.15g}".replace("inf", "∞")
        values["q"] = _exponent(conjugate(node.p / 2 if node.p > 2 else node.p))
        values["norm"] = "Σ w_i" if node.p == np.inf else "‖w‖_$q"
    if isinstance(node, AbsoluteNormBall):
        fit = "w = 0, ψ(w) = 0" if node.fit is None else "ψ(w) = max{wᵀr: r ≥ 0 in $set_fit}"
        values["levels"] = "φ(u) = max{uᵀr: r ≥ 0 in $set_base}, " + fit
    elif "set_levels" in values:
        values["levels"] = "φ(λ) = max{λᵀr: r ≥ 0 in $set_levels}"
        values["level"] = "max{λr: r ≥ 0 in $set_levels}"
    return values


def _atom(value: Any) -> Formula:
    """A number or a SymPy expression, in brackets unless it is a single word."""
    text = escaped(" ".join(str(value).split())) if arrays.is_symbolic(value) else f"{value:g}"
    if re.fullmatch(r"[\w.]+", text):
        return Formula(text, number(value))
    return Formula(f"({text})", rf"\left({number(value)}\right)")


def _exponent(q: float) -> Formula:
    """As a subscript, and as a fraction if it is a simple one."""
    near = Fraction(q).limit_denominator(100) if q < 1e6 else 0
    text = str(near) if abs(near - q) < 1e-12 * q else f"{q:g}"
    return Formula(text if text.isdigit() else f"({text})", number(text))
