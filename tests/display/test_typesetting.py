"""`sympy.latex` gives what LaTeX itself can read."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import sympy

import compat as cc
from compat import gallery
from compat.display.notation import Formula, notation
from tests.display.test_display import NAME, assert_balanced
from tests.trees import random_tree


@pytest.fixture(scope="module")
def formulas():
    sets = [random_tree(seed) for seed in range(8)] + [gallery.every_rule().signal]
    sigma = sympy.Symbol("σ", positive=True)
    X = cc.Box(0, 1, 3).named(NAME + "ω² ≤ ∞") & cc.LpBall(3, 1, 2) & cc.Monotone(3)
    things = [X, X.cone(), cc.LpBall(2, 2, sigma), cc.explain(cc.LpBall(2, 2, sigma))]
    things += [cc.explain(Y.cone(tighten=True)) for Y in (*sets, X)]
    things += [cc.explain(Y, np.eye(Y.dim) + 1) for Y in (*sets[::2], X)]
    for noise, method, loss in [
        (cc.Gaussian(0.5), "conic", 1),
        (cc.Poisson(), "coordinate", 2),
        (cc.Laplace(0.5), "central", 2),
    ]:
        problem = cc.Problem(200 * np.tri(3), X, noise, loss=loss)
        estimate = cc.design(problem, method)
        result = cc.fit(problem, problem.observe([0.2, 0.4, 0.6], 0))
        forged = replace(estimate.certificate, risk_bound=1e-9)
        things += [problem, estimate.certificate, result.certificate]
        things += map(cc.explain, (problem, estimate, estimate.certificate, forged, result))
    return [sympy.latex(thing) for thing in things]


def test_formulas_are_balanced_ascii_without_the_commands_of_a_notebook(formulas):
    for formula in formulas:
        assert_balanced(f"${formula}$")
        assert {c for c in formula if not c.isascii()} <= set("“”")
        assert not re.search(r"\\[gl]t\b|\\href", formula)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs a LaTeX installation")
def test_formulas_compile(formulas, tmp_path):
    body = "\n".join(rf"\[{formula}\]\newpage" for formula in formulas)
    preamble = r"\documentclass{article}\usepackage{amsmath,amssymb}"
    (tmp_path / "all.tex").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Σ λ_k xᵀR_k x ≤ ‖y‖²", r"\sum \lambda_{k} x^\top R_{k} x \le \|y\|^2"),
        ("2√(τ_1a + μ), P_gg ⪯ tI", r"2\sqrt{\tau_{1a} + \mu},\quad P_{gg} \preceq tI"),
        ("min{(x, 1): x in C}", r"\operatorname{min}\{(x, 1):\; x\text{ in }C\}"),
    ],
)
def test_latex_is_made_from_the_text(text, latex):
    assert notation(text) == (text, latex)


def test_what_comes_from_a_user_is_not_read_as_notation():
    piece = Formula("$x_max", r"\beta")
    assert notation("λ$a", a="$b²", b=piece) == ("λ$x_max²", r"\lambda \beta^2")
