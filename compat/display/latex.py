"""Sets, cones, problems and certificates as formulas."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from compat import arrays, sets
from compat.algebra import facts, values
from compat.display.escapes import in_latex
from compat.display.trees import Branch, pruned, without_name
from compat.linear_maps import dense
from compat.model import Norm, Problem
from compat.proof import Certificate, Cone
from compat.proof.fit_certificate import FitCertificate
from compat.sets import ConvexSet
from compat.sets.base import brief
from compat.sets.maps import picked
from compat.text import upwards

#: How many nodes of a set a formula shows.
NODES = 14
#: Past this many characters of LaTeX, the operands of the root take a line each.
LINE = 200

_INFIX: dict[type, str] = {
    sets.Intersection: r"\cap",
    sets.Hull: r"\cup",
    sets.Sum: "+",
    sets.Product: r"\times",
}


def latex(thing: ConvexSet | Cone | Problem | Certificate | FitCertificate) -> str:
    """A formula between dollar signs, as a notebook takes it."""
    return rf"$\displaystyle {formula(thing)}$"


def formula(thing: ConvexSet | Cone | Problem | Certificate | FitCertificate) -> str:
    writer = _Writer()
    if isinstance(thing, ConvexSet):
        name = rf"{in_latex(thing.name)}\;=\;" if isinstance(thing, sets.Named) else ""
        return name + writer.set(without_name(thing), alone=not name)
    if isinstance(thing, Cone):
        return _lines(
            r"\left\{(V,\tau):\ V\succeq0,\ \text{the rules prove }x^\top Vx\le\tau"
            r"\text{ on }\mathcal X\right\}",
            rf"\mathcal X={writer.set(thing.set)}",
        )
    problem = thing if isinstance(thing, Problem) else thing.problem
    (m, n), nu = problem.A.shape, problem.B.shape[0]
    norm, about_norm = writer.norm(problem.loss)
    bound = number(upwards(thing.risk_bound, 6)) if isinstance(thing, Certificate) else r"\varrho"
    error, chance = rf"\|\widehat w(\omega)-Bx\|_{{{norm}}}", number(problem.epsilon)
    claim, each = problem._guarantee.latex.format(error=error, bound=bound, chance=chance), ""
    if isinstance(thing, FitCertificate):
        target = "[Bx]_k" if thing.denominators is None else r"[Bx]_k/d_k^\top x"
        every, each = (r"\ \text{for all }k", "") if thing.simultaneous else ("", r"k\text{ and }")
        claim = rf"\Pr\left\{{l_k(\omega)\le {target}\le u_k(\omega){every}\right\}}\ge1-{chance}"
    goal = rf"{claim}\quad\text{{for all }}{each}x\in\mathcal X"
    mean = "Ax" if problem.response_error is None else r"(A+\Delta A)x"
    mean += "" if problem.background is None else "+b"
    field = "C" if problem._is_complex else "R"
    shapes = rf"A\in\mathbb {field}^{{{m}\times{n}}},\quad B\in\mathbb R^{{{nu}\times{n}}}"
    if isinstance(thing, Problem):
        goal = rf"\text{{find }}\widehat w\text{{ with a small }}\varrho:\quad {goal}"
    signal = rf"\mathcal X={writer.set(problem.signal)}"
    model = rf"{problem.noise._in_latex(number).replace('Ax', mean)},\quad {shapes}"
    return _lines(goal, model, signal, *about_norm)


def _lines(*lines: str) -> str:
    return r"\begin{array}{l}" + r"\\[3pt] ".join(lines) + r"\end{array}"


def number(value: Any) -> str:
    """A number, the text of one, or a SymPy expression."""
    if arrays.is_symbolic(value):
        import sympy

        # A name such as \alpha_{1} is meant as LaTeX. One with any other mark stays text.
        odd = [s for s in value.free_symbols if re.search(r"[^\w\\{}^',+\-]", s.name)]
        return "{" + str(sympy.latex(value, symbol_names={s: in_latex(s.name) for s in odd})) + "}"
    text = value if isinstance(value, str) else f"{value:g}"
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return "{" + text.replace("inf", r"\infty") + "}"
    return "{" + (rf"{mantissa}\cdot" if mantissa != "1" else "") + rf"10^{{{int(exponent)}}}}}"


def _bracketed(text: str) -> str:
    return rf"\left({text}\right)"


def _operands(X: ConvexSet) -> tuple[ConvexSet, ...]:
    return () if facts.kind(X) is ConvexSet else X.operands


class _Writer:
    """Writes one formula. An array too large to print gets a letter, and equal arrays share it."""

    def __init__(self) -> None:
        self.letters: dict[str, dict[Hashable, int]] = {}

    def array(self, value: Any, letter: str) -> str:
        if arrays.is_symbolic(value):
            bare = value.is_symbol or not value.is_MatrixExpr
            return number(value) if bare else _bracketed(number(value))
        if max(value.shape) <= 3 and np.isrealobj(value):
            rows = [" & ".join(number(f"{x:.3g}") for x in np.ravel(row)) for row in dense(value)]
            return _bracketed(r"\begin{smallmatrix}" + r"\\ ".join(rows) + r"\end{smallmatrix}")
        known = self.letters.setdefault(letter, {})
        return f"{{{letter}_{{{known.setdefault(values.key(value), len(known) + 1)}}}}}"

    def vector(self, value: arrays.Array, letter: str) -> str:
        """The same, for a vector in an inequality: there a number stands for every entry."""
        return number(value[0]) if (value == value[0]).all() else self.array(value, letter)

    def norm(self, loss: float | Norm) -> tuple[str, list[str]]:
        """The subscript of a norm, and the lines that define it."""
        if not isinstance(loss, Norm):
            return number(loss), []
        ball = self.set(loss.dual_ball.symmetrized())
        return "", [rf"\|w\|=\max\left\{{u^\top w:\ u\in{ball}\right\}}"]

    def set(self, X: ConvexSet, *, alone: bool = False) -> str:
        """A long one takes several lines, in brackets unless it stands `alone`."""
        top = pruned(X, _operands, NODES)
        text = self.branch(top)
        if type(X) not in _INFIX or len(text) <= LINE:
            return text
        text = self.infix(top, stacked=True)
        return text if alone or isinstance(X, sets.Hull) else _bracketed(text)

    def infix(self, branch: Branch[ConvexSet], *, stacked: bool = False) -> str:
        texts = [self.operand(below) for below in branch.shown]
        texts += [rf"\cdots\ \text{{({branch.hidden:,} more)}}"] if branch.hidden else []
        texts[1:] = [rf"{{}}{_INFIX[type(branch.node)]} {text}" for text in texts[1:]]
        text = _lines(*texts) if stacked else "".join(texts)
        hull = isinstance(branch.node, sets.Hull)
        return r"\operatorname{conv}" + _bracketed(text) if hull else text

    def operand(self, branch: Branch[ConvexSet]) -> str:
        loose = type(branch.node) in (sets.Intersection, sets.Sum, sets.Product, sets.Translated)
        return _bracketed(self.branch(branch)) if loose else self.branch(branch)

    def branch(self, branch: Branch[ConvexSet]) -> str:
        X = branch.node
        if isinstance(X, sets.Named):
            return in_latex(X.name)
        if facts.kind(X) is ConvexSet:
            return in_latex(brief(X, 1))
        if branch.hidden and not branch.shown:
            return r"{\cdots}"
        if type(X) in _INFIX:
            return self.infix(branch)
        if isinstance(X, sets.Projection | sets.OnCoordinates):
            x, Y = f"x_{{{in_latex(picked(X.M))}}}", self.branch(branch.shown[0])
            if isinstance(X, sets.OnCoordinates):
                return self.builder(X, rf"{x}\in {Y}")
            return rf"\left\{{{x}:\ x\in {Y}\right\}}"
        if isinstance(X, sets.Image):
            return rf"{self.array(X.M, 'M')}\,{self.operand(branch.shown[0])}"
        if isinstance(X, sets.Preimage) and isinstance(X.operand, sets.LpBall):
            return self.builder(X, self.ball(X.operand, f"{self.array(X.M, 'M')}x"))
        if isinstance(X, sets.Preimage):
            return self.builder(X, rf"{self.array(X.M, 'M')}x\in {self.branch(branch.shown[0])}")
        if isinstance(X, sets.Scaled):
            factor = number(X.factor)
            factor = _bracketed(factor) if "+" in factor or "-" in factor else factor
            return rf"{factor}\cdot {self.operand(branch.shown[0])}"
        if isinstance(X, sets.Translated):
            return f"{self.operand(branch.shown[0])}+{self.array(X.shift, 'a')}"
        if isinstance(X, sets.Symmetrized):
            return _bracketed(self.branch(branch.shown[0])) + r"_{\mathrm s}"
        inner = [self.branch(below) for below in branch.shown] + [r"{\cdots}"] * branch.hidden
        return self.leaf(X, inner)

    def builder(self, X: ConvexSet, condition: str) -> str:
        return rf"\left\{{x\in\mathbb R^{{{X.dim}}}:\ {condition}\right\}}"

    def ball(self, X: sets.LpBall, x: str) -> str:
        return rf"\|{x}\|_{number(X.p)}\le {number(X.radius)}"

    def leaf(self, X: ConvexSet, inner: list[str]) -> str:
        """A set that is given by a condition, with its sets of levels in `inner`."""
        match X:
            case sets.LpBall():
                condition = self.ball(X, "x")
            case sets.Box():
                lower, upper = self.vector(X.lower, "l"), self.vector(X.upper, "u")
                condition = rf"{lower}\le x\le {upper}"
            case sets.Ellipsoid():
                condition = rf"x^\top {self.array(X.Q, 'Q')}x\le1"
            case sets.Polyhedron():
                condition = rf"{self.array(X.G, 'G')}x\le {self.vector(X.h, 'h')}"
            case sets.AffineSubspace():
                condition = rf"{self.array(X.M, 'M')}x={self.vector(X.b, 'b')}"
            case sets.Monotone():
                condition = r"x_i\le x_{i+1}" if X.increasing else r"x_i\ge x_{i+1}"
                if "table" in X.fields:
                    condition += r"\text{ along each axis}"
            case sets.ConvexSequence():
                condition = r"x_{i-1}-2x_i+x_{i+1}\ge0"
            case sets.Smooth():
                condition = rf"\|\Delta^{{{X.order}}}x\|_{number(X.p)}\le {number(X.radius)}"
            case sets.TotalVariation():
                size = r"\|(\Delta x)_i\|_2" if X.isotropic else r"|(\Delta x)_i|"
                condition = rf"\textstyle\sum_i{size}\le {number(X.radius)}"
            case sets.GroupBall():
                groups = rf"g\le{len(X.groups)}"
                condition = rf"\textstyle\sum_{{{groups}}}\|x_g\|_2\le {number(X.radius)}"
            case sets.Spectrahedron():
                condition = rf"{self.array(X.constant, 'C')}+\textstyle\sum_ix_iM_i\succeq0"
            case sets.DensityMatrices() | sets.CorrelationMatrices():
                unit = r"\operatorname{tr}x" if isinstance(X, sets.DensityMatrices) else "x_{ii}"
                space = "H" if "complex" in X.fields else "S"
                return rf"\left\{{x\in\mathbb {space}^{{{X.size}}}:\ x\succeq0,\ {unit}=1\right\}}"
            case sets.Nonnegative():
                condition = r"x\ge0"
            case sets.Simplex():
                condition = r"x\ge0,\ \textstyle\sum_ix_i=1"
            case sets.Ellitope() | sets.Spectratope():
                level, matrix = ("r_k", "r_kI") if inner else ("1", "I")
                square = rf"R_k[x]^2\preceq {matrix}"
                condition = rf"x^\top R_kx\le {level}" if isinstance(X, sets.Ellitope) else square
                condition += rf",\ k\le{len(X.sizes)}" + "".join(rf",\ r\in {T}" for T in inner)
            case sets.AbsoluteNormBall():
                sides = zip((r"|x|\le y", r"x^2\le y'"), inner, strict=False)
                condition = r",\ ".join(rf"{side}\in {Y}" for side, Y in sides)
            case sets.SpectralBall() | sets.NuclearBall():
                space = rf"\mathbb R^{{{X.rows}\times{X.cols}}}"
                norm = "*" if isinstance(X, sets.NuclearBall) else r"\mathrm{sp}"
                condition = rf"\|x\|_{{{norm}}}\le {number(X.radius)}"
                return rf"\left\{{x\in{space}:\ {condition}\right\}}"
            case sets.Polytope():
                count = X.vertices.shape[0]
                listed = dense(X.vertices) if max(count - 2, X.dim) <= 3 else []
                few = [self.array(v, "v") for v in listed]
                points = ",".join(few) or rf"v_k\in\mathbb R^{{{X.dim}}}:\ k\le{count}"
                return rf"\operatorname{{conv}}\left\{{{points}\right\}}"
            case _:
                return in_latex(brief(X, 1))
        return self.builder(X, condition)
