"""A rule with the values of its node put in, as text and as LaTeX."""

import re
from collections.abc import Sequence
from fractions import Fraction
from string import Template
from typing import Any

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.conic import conjugate
from compat.display.document import Formula
from compat.display.escapes import for_documents, in_latex
from compat.display.latex import formula, number
from compat.display.lines import Line
from compat.sets import AbsoluteNormBall, ConvexSet, LpBall, Node, as_node
from compat.sets.base import brief
from compat.text import escaped

#: The most entries of a vector or a matrix that are written out.
ENTRIES = 16

_GREEK = {"lambda": "λ", "lamda": "λ", "Lambda": "Λ", "Lamda": "Λ", "tau": "τ", "rho": "ρ"}
_GREEK |= {"phi": "φ", "psi": "ψ"}
#: The letters that a name brings into a formula, besides x.
_LETTERS = {"side": "m", "cut": "gm", "shifted": "a", "levels": "ruφψ", "level": "r", "blocks": "y"}


def filled(line: Line, name: str, operands: Sequence[str]) -> tuple[str, Formula]:
    """The name of the rule and its formula, for the step `name`. "…" stands for hidden operands."""
    node, rule = as_node(line.set), line.rule
    values = _steps(name, operands) | _centres(node, line.centred) | _fields(node)
    texts, latex = ({key: value[k] for key, value in values.items()} for k in (0, 1))
    return Template(rule.name).safe_substitute(texts), Formula(
        Template(rule.text).safe_substitute(texts), Template(rule.latex).safe_substitute(latex)
    )


def optimal(line: Line, name: str, point: Array) -> Formula:
    """The multipliers and the cost of the step `name`, at a point of the program."""
    assert line.tau is not None
    parts = [
        stated(Formula(letter, re.sub(r"\d+$", r"_{\g<0>}", letter)), multiplier.at(point))
        for letter, multiplier in line.multipliers.items()
        if multiplier.places.size
    ]
    parts.append(stated(_steps(name, ())["tau"], line.tau.at(point)))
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
    stems = {symbol: re.split(r"[_\d]", str(symbol))[0] for symbol in root.set.free_symbols}
    return sorted((s for s, stem in stems.items() if _GREEK.get(stem, stem) in letters), key=str)


def _both(text: str) -> Formula:
    return Formula(text, text)


def _steps(name: str, operands: Sequence[str]) -> dict[str, Formula]:
    """The forms and costs of this step and of its operands."""

    def listed(text: str, latex: str, joint: str) -> Formula:
        pairs = [
            ("…", r"\dots") if j == "…" else (text.format(j=j, k=k), latex.format(j=j, k=k))
            for k, j in enumerate(operands, 1)
        ]
        return Formula(joint.join(a for a, _ in pairs), joint.join(b for _, b in pairs))

    first = operands[0] if operands else ""
    return {
        "W": Formula(f"W_{name}", f"W_{{{name}}}"),
        "tau": Formula(f"τ_{name}", rf"\tau_{{{name}}}"),
        "W1": Formula(f"W_{first}", f"W_{{{first}}}"),
        "tau1": Formula(f"τ_{first}", rf"\tau_{{{first}}}"),
        "forms": listed("W_{j}(x)", "W_{{{j}}}(x)", " + "),
        "each": listed("W_{j}(x)", "W_{{{j}}}(x)", ", "),
        "blocks": listed("W_{j}(y_{k})", "W_{{{j}}}(y_{{{k}}})", " + "),
        "total": listed("τ_{j}", r"\tau_{{{j}}}", " + "),
        "costs": listed("τ_{j}", r"\tau_{{{j}}}", ", "),
        "ys": listed("y_{k}", "y_{{{k}}}", ", "),
        "summed": listed("y_{k}", "y_{{{k}}}", " + "),
    }


def _centres(node: Node, centred: bool) -> dict[str, Formula]:
    """Where a centre enters a rule. The form for (X − X)/2 has none."""
    shifted = centred and not node._is_symmetric
    return {
        "side": Formula("(x_i − m_i)", "(x_i-m_i)") if shifted else _both("x_i"),
        "cut": Formula("g_kᵀx − m_k", r"g_k^\top x-m_k")
        if shifted
        else Formula("g_kᵀx", r"g_k^\top x"),
        "shifted": Formula("x − a", "x-a") if shifted else _both("x"),
        "entries": _both("Gx + g" if centred else "Gx"),
        "own": _both("x" if node._is_symmetric else f"(x, {int(centred)})"),
        "lifted": _both("x" if node._is_symmetric else "(x, 1)"),
    }


def _fields(node: Node) -> dict[str, Formula]:
    """The radius, exponent, factor, matrix and levels of a node."""
    fields, values = node.fields, {}
    if "radius" in fields:
        text, latex = _atom(fields["radius"])
        values["rho2"] = _both("") if text == "1" else Formula(f"{text}²·", rf"{latex}^2\cdot ")
    if "factor" in fields and node._kind == "moved":
        values["c"] = _atom(fields["factor"])
    if "M" in fields:
        values["M"] = _both("M")
        if arrays.is_symbolic(fields["M"]):
            text, latex = _atom(fields["M"])
            values["M"] = Formula(f"{text}·" if len(text) > 1 else text, latex)
    if isinstance(node, LpBall):
        q = _exponent(conjugate(node.p / 2 if node.p > 2 else node.p))
        norm = Formula(f"‖w‖_{q.text}", rf"\|w\|_{q.latex}")
        values |= {
            "p": _both(f"{node.p:.15g}".replace("inf", "∞")),
            "q": q,
            "norm": Formula("Σ w_i", r"\sum_iw_i") if node.p == float("inf") else norm,
        }
    if isinstance(node, AbsoluteNormBall):
        base = _support("φ(u) = ", r"\phi(u)=", "uᵀr", r"u^\top r", node.base)
        fit = Formula("w = 0, ψ(w) = 0", r"w=0,\quad\psi(w)=0")
        if node.fit is not None:
            fit = _support("ψ(w) = ", r"\psi(w)=", "wᵀr", r"w^\top r", node.fit)
        values["levels"] = Formula(f"{base.text}, {fit.text}", rf"{base.latex},\quad {fit.latex}")
    elif (T := fields.get("levels")) is not None:
        values["levels"] = _support("φ(λ) = ", r"\phi(\lambda)=", "λᵀr", r"\lambda^\top r", T)
        values["level"] = _support("", "", "λr", r"\lambda r", T)
    else:
        values["levels"] = Formula("φ(λ) = Σ λ_k", r"\phi(\lambda)=\sum_k\lambda_k")
        values["level"] = Formula("λ", r"\lambda")
    return values


def _support(name: str, name_latex: str, form: str, form_latex: str, T: ConvexSet) -> Formula:
    return Formula(
        f"{name}max{{{form}: r ≥ 0 in {brief(T, 2)}}}",
        rf"{name_latex}\max\{{{form_latex}:\ r\ge0,\ r\in {formula(T)}\}}",
    )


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
