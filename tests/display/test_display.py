"""What is shown agrees with what is computed, stays brief, and keeps names as text."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import sympy
from matplotlib.figure import Figure
from numpy import inf

import compat as cc
from compat import Box, LpBall, Polyhedron, Simplex
from compat.conic import Program
from compat.display.polygons import polygon
from compat.sets import as_node
from compat.sets.calculus.compiler import compile_set
from compat.solvers.vector_programs import Compiled
from compat.text import upwards
from tests.trees import random_tree

NAME = "a_b $x$ \\(y\\) \\href{u}{v} }{ <img> \x1b[2J\n"
DISC, SEGMENT = LpBall(2), cc.Polytope([[1, 1], [-1, -1]])
A = np.tri(4) / 4


class Increasing(cc.DefinedSet):
    def __init__(self, n):
        steps = Polyhedron(-np.diff(np.eye(n), axis=0), 0).named("steps")
        super().__init__(Box(np.zeros(n), 1) & steps, n=n)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def estimate():
    X = LpBall(4, inf).named(NAME) & LpBall(4, radius=50).named("huge")
    return cc.design(cc.Problem(A, X, cc.Gaussian(0.05)), "conic")


def assert_balanced(latex):
    bare = re.sub(r"\\[{}$]", "", latex)
    depth = np.cumsum([(c == "{") - (c == "}") for c in bare])
    assert depth.min() >= 0 and depth[-1] == 0
    assert bare.count(r"\left") == bare.count(r"\right")
    assert bare[0] == bare[-1] == "$" and bare.count("$") == 2


def share(text, name):
    """The share in the row of a part. One that counts only through the products has none."""
    percent = re.search(rf"{name}.*?(?:([\d.]+)%|only through the products)", text)[1]
    return float(percent or 0) / 100


@pytest.mark.parametrize("seed", range(12))
def test_every_kind_of_tree_is_shown(seed):
    X = random_tree(seed)
    assert_balanced(X._repr_latex_())
    assert_balanced(X.cone()._repr_latex_())
    compile_set(program := Program(), X, not as_node(X)._is_symmetric)
    text = str(cc.explain(X))
    assert "$" not in text + cc.explain(X)._repr_html_()
    assert f"Size: {program.size:,} scalar" in text
    steps = text[: text.index("Size:")]
    assert sum(map(int, re.findall(r"(\d+) scalar", steps))) == program.size
    assert sum(map(int, re.findall(r"(\d+) LMI", steps))) == len(program.inequalities)
    assert len(str(cc.tree(X)).splitlines()) > len(X.operands)


def test_latex():
    a, M = sympy.Symbol("alpha"), sympy.MatrixSymbol("M", 2, 2)
    latex = (M @ (LpBall(2, inf, a) + DISC.named("disc")) & (a + 1) * DISC)._repr_latex_()
    assert_balanced(latex)
    for piece in (
        r"\|x\|_{\infty}\le {\alpha}",
        r"{M}\,\left(",
        r"\text{disc}",
        r"\left({\alpha + 1}",
    ):
        assert piece in latex
    maps = (A @ LpBall(4) | A.T @ LpBall(4) | A @ Simplex(4))._repr_latex_()
    assert re.findall(r"M_\{(\d)", maps) == ["1", "2", "1"]


@pytest.mark.parametrize(
    ("X", "exact", "sharp"),
    [
        (LpBall(3, 1) | 2 * LpBall(3), True, True),
        (LpBall(3, inf), False, True),
        (np.diag([1e-8, 1e8]) @ DISC, True, True),
        (np.ones((2, 2)) @ DISC, True, False),
        (LpBall(2, radius=0), True, False),
        (SEGMENT, False, False),
        (SEGMENT | cc.Polytope([[1, -1], [-1, 1]]), False, True),
        (Simplex(3), False, True),
        (Simplex(3).symmetrized(), True, False),
        (Box([-1, -inf], [1, inf]), False, True),
    ],
)
def test_exactness_and_sharpness(X, exact, sharp):
    text = str(cc.explain(X))
    assert ("Exact:" in text, "Sharp:" in text) == (exact, sharp)


def test_huge_trees_stay_brief():
    wide = cc.intersection(*[LpBall(2, 2, 1 + k) for k in range(2000)])
    deep = DISC
    for _ in range(45):
        deep = 2 * (deep & LpBall(2, 3))
    for X in (wide, deep):
        for text in (str(cc.tree(X)), X._repr_latex_(), str(cc.explain(X))):
            assert len(text) < 12_000
    assert "1,995 more" in str(cc.tree(wide))
    assert len(str(cc.tree(deep, nodes=200)).splitlines()) == 136


class Page(HTMLParser):
    """The tags of a page, and its runs of text outside formulas."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.runs = set(), []
        self.feed(re.sub(r'<span class="math">[^<]*</span>', "", source))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.runs.append(data)


def test_names_stay_text(estimate, ax):
    X, problem = estimate.problem.signal, estimate.problem
    shown = [cc.tree(X), *map(cc.explain, (X, problem, estimate, estimate.certificate))]
    for each in shown:
        assert "a_b $x$" in str(each)
        assert all(line.isprintable() for line in str(each).split("\n"))
    for each in [*shown, estimate]:
        page = Page(each._repr_html_())
        assert "img" not in page.tags
        assert "a_b $x$ \\(y\\)" in "".join(page.runs)
        assert all(len(run) == 1 for run in page.runs if "$" in run or "\\" in run)
    for each in (X, X.operands[0], X.cone(), problem, estimate.certificate):
        latex = each._repr_latex_()
        assert_balanced(latex)
        assert latex.isprintable() and r"\href" not in latex and "<" not in latex
    bad = DISC.named(r"$\nonsense$")
    cc.plot(cc.tree(bad), bad.plot(ax).figure.subplots()).figure.draw_without_rendering()


def test_a_shown_bound_is_rounded_up():
    assert [upwards(x) for x in (0.12341, 0.99991, 1.5, 0.0)] == ["0.1235", "1", "1.5", "0"]


def test_share_is_the_elasticity_of_the_bound():
    def design(radius):
        X = LpBall(4, inf, radius).named("cube") & LpBall(4, radius=50).named("huge")
        return cc.design(cc.Problem(A, X, cc.SubGaussian(0.05)), "conic", tighten=False)

    text = str(cc.explain(design(1)))
    slope = np.log(design(1.01).risk_bound / design(1 / 1.01).risk_bound) / np.log(1.01**2)
    assert share(text, "cube") == pytest.approx(slope, abs=0.01)
    assert share(text, "\nthe noise") == pytest.approx(1 - slope, abs=0.01)
    assert re.search("huge.*idle", text)


@pytest.mark.parametrize(
    ("method", "noise", "loss"),
    [
        ("conic", cc.Gaussian(0.3), 1),
        ("conic", cc.Poisson(), cc.Norm(ball=LpBall(4, 1) | LpBall(4, inf, 0.4))),
        ("coordinate", cc.Gaussian(0.3), 2),
        ("coordinate", cc.Poisson(), inf),
    ],
)
def test_explanations_of_a_design(method, noise, loss, monkeypatch, tmp_path):
    X = Increasing(4) & (LpBall(4, radius=20) + LpBall(4, 1)).named("huge")
    problem = cc.Problem(20 * A, X, noise, loss=loss)
    estimate = cc.design(problem, method)
    assert "cuts as slabs" in str(cc.explain(problem))
    assert_balanced(problem._repr_latex_())
    text = str(cc.explain(estimate))
    tops = [top for top in ("\nthe noise", "\nproducts of", "\nintersection") if top in text]
    assert sum(share(text, top) for top in tops) == pytest.approx(1, abs=0.002)
    assert share(text, "huge") == 0
    assert not re.search("products of inequalities +only through", text)
    estimate.save(tmp_path / "design.npz")
    monkeypatch.setattr(Compiled, "__init__", None)
    monkeypatch.setattr("compat.proof.relaxation.solve", None)
    for certificate in (estimate.certificate, cc.load(tmp_path / "design.npz").certificate):
        text = str(cc.explain(certificate))
        assert "steps" in text and "All of them hold" in text


def test_a_forged_certificate_shows_what_fails(estimate):
    for change, cause in (({"risk_bound": 0.01}, "risk_bound fails"), ({"proof": {}}, "spreads")):
        text = str(cc.explain(replace(estimate.certificate, **change)))
        assert "FAILS" in text and cause in text and "All of them hold" not in text


@pytest.mark.parametrize(
    "X",
    [
        *(random_tree(seed, dim=2) for seed in range(4)),
        LpBall(2, 1.5, 1e-3) + 1e5,
        np.diag([1e-6, 1e5]) @ (DISC & LpBall(2, 1, 1.2)),
    ],
)
def test_polygon_has_the_support_function(X):
    vertices, window, _ = polygon(X)
    d = np.random.default_rng(0).standard_normal((10, 2)) / np.ptp(window, axis=0)
    np.testing.assert_allclose((d @ vertices.T).max(axis=1), X.support(d), rtol=0, atol=2e-3)


@pytest.mark.parametrize(
    ("X", "corners"),
    [
        (Box([2, 3], [2, 3]), 1),
        (DISC & (DISC + np.array([2, 0])), 1),
        (Simplex(2), 2),
        (LpBall(1), 2),
    ],
)
def test_flat_sets(X, corners, ax):
    assert len(X.plot(ax).lines[0].get_xydata()) == corners + 1


def test_unbounded_set_runs_off_the_picture(ax):
    points = cc.plot(Polyhedron([[-1, 0], [1, -1]], [-1, -1]), ax).lines[0].get_xydata()
    assert np.abs(points - [1, 2]).sum(axis=1).min() < 1e-6
    assert points[:, 1].max() > 3 * ax.get_ylim()[1] > 6
    assert ax.get_xlim()[0] < 1 and ax.get_ylim()[0] < 2


def test_ellipses_of_a_projection(ax):
    X = Box([-1, -5, -2], [1, 5, 2])
    border, circle = cc.plot(X.cone(), ax, onto=(2, 0), ellipses=[np.eye(2)]).lines
    np.testing.assert_allclose(np.abs(border.get_xydata()).max(axis=0), [2, 1], rtol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(circle.get_xydata(), axis=1), np.sqrt(5), rtol=1e-5)


def test_pictures_of_an_estimate(estimate):
    contrast, band, rejected, errors = Figure().subplots(4)
    x = np.array([0.5, -0.5, 0, 1])
    omega = estimate.problem.observe(x, 0)
    assert len(estimate.plot(contrast, columns=3).get_yticks()) == 3
    found, truth = estimate.plot(band, omega=omega, signal=x).lines
    np.testing.assert_allclose(found.get_ydata(), estimate.recover(omega), atol=1e-6)
    np.testing.assert_allclose(truth.get_ydata(), x)
    ends = np.array(band.collections[0].get_segments())[..., 1].T
    np.testing.assert_allclose(ends, estimate.intervals(omega), atol=1e-6)
    assert "reject" in estimate.plot(rejected, omega=omega + 100).get_title()
    simulation = cc.simulate(estimate, x, trials=10)
    assert sum(bar.get_height() for bar in simulation.plot(errors).patches) == 10
    assert errors.lines[-1].get_xdata()[0] == estimate.risk_bound
    errors.figure.draw_without_rendering()


def test_a_new_figure_is_made_and_not_shown(monkeypatch):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", None)
    ax = cc.plot(cc.tree(DISC & 2 * SEGMENT))
    *nodes, key = (" ".join(text.get_text().split()) for text in ax.texts)
    assert len(nodes) == 4 and "for that set alone" in key and "a share of τ" in key
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: cc.explain(np.eye(2)), "explain takes"),
        (lambda: cc.plot(np.eye(2)), "plot takes"),
        (lambda: cc.tree(3), "must be a set"),
        (lambda: cc.plot(DISC, (0, 1)), "Matplotlib axes"),
        (lambda: cc.plot(DISC, colour="red"), "no option 'colour'"),
        (lambda: cc.plot(DISC, onto=(0, 2)), "onto must be"),
        (lambda: cc.plot(DISC, ellipses=-np.eye(2)), "semidefinite"),
        (lambda: cc.plot(DISC & (DISC + 5)), "empty"),
        (lambda: cc.plot(sympy.Symbol("c") * DISC), "subs"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(cc.CompatError, match=message):
        action()


def test_the_names_of_symbols_stay_text():
    r, M = sympy.Symbol(NAME, positive=True), sympy.MatrixSymbol(NAME + "M", 2, 2)
    for X in (LpBall(2, 2, r), r * SEGMENT, DISC.image(M), DISC.preimage(sympy.diag(r, 1))):
        assert "\x1b" not in repr(X) + str(cc.explain(X))
        for markup in (X._repr_latex_(), X.cone()._repr_latex_(), cc.explain(X)._repr_html_()):
            assert not any(mark in markup for mark in ("\x1b", "<img", r"\href", "$x$"))
    assert r"\hat{\rho}_1" in LpBall(2, 2, sympy.Symbol(r"\hat{\rho}_1"))._repr_latex_()
