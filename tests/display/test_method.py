"""The pictures and the numbers that show the method agree with closed forms."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
import sympy
from matplotlib.figure import Figure

import compat as cc

SQUARE, DIAMOND = cc.LpBall(2, np.inf), cc.LpBall(2, 1, np.sqrt(2))


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    """The points of each artist whose label starts so."""
    artists = [a for a in (*ax.lines, *ax.patches) if a.get_label().startswith(label)]
    return [a.get_xy() if hasattr(a, "get_xy") else a.get_xydata() for a in artists]


@pytest.mark.parametrize("method", ["conic", "coordinate", "central"])
@pytest.mark.parametrize(
    "model",
    [
        {"noise": cc.Gaussian(0.1)},
        {"noise": cc.Gaussian(0.1), "background": cc.Box(0, 0.2, 3)},
        {"noise": cc.Bounded(0.1)},
    ],
)
def test_the_ranges_of_the_confidence_set_are_the_intervals(method, model):
    problem, x = cc.Problem(np.tri(3), cc.Box(0, 1, 3), **model), np.array([0.9, 0.5, 0.1])
    estimate, omega = cc.design(problem, method), np.cumsum(x) + 0.05
    C, (lower, upper) = estimate.confidence_set(omega), estimate.intervals(omega)
    assert x in C
    np.testing.assert_allclose(C.support(np.eye(3)), upper, atol=1e-4)
    np.testing.assert_allclose(-C.support(-np.eye(3)), lower, atol=1e-4)


def test_the_confidence_set_of_a_large_problem():
    n = 20_000
    problem = cc.Problem(sp.eye_array(n), cc.LpBall(n, 1), cc.Gaussian(0.001))
    x = np.eye(1, n)[0]
    C = cc.design(problem).confidence_set(problem.observe(x, 0))
    assert x in C and x[::-1] not in C


def test_an_estimate_in_the_plane(ax):
    noise = cc.Gaussian(1 / np.sqrt(2 * np.log(40)))  # the threshold is 1
    problem = cc.Problem([[1, 1]], cc.Box([-6, -1], [6, 1]), noise)
    estimate = cc.design(problem, "conic", tighten=False)
    estimate.plot(ax, omega=[3], onto=(0, 1), signal=[2, 0.5]).figure.draw_without_rendering()
    [slab], [C], [ball] = (drawn(ax, name) for name in ("each test", "the confidence", "error"))
    [centre], [pair] = drawn(ax, "the estimate"), drawn(ax, "the worst pair")
    np.testing.assert_allclose(np.percentile(slab.sum(axis=1), [0, 100]), [2, 4], atol=1e-4)
    np.testing.assert_allclose([C.min(axis=0), C.max(axis=0)], [[1, -1], [5, 1]], atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(ball - centre, axis=1), np.sqrt(20), rtol=1e-4)
    assert np.linalg.norm(pair[0] - pair[1]) == pytest.approx(np.sqrt(20), rel=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{1}$", "$x_{2}$")
    assert "reject" in estimate.plot(Figure().subplots(), omega=[9], onto=(0, 1)).get_title()


def test_a_projection_leaves_out_what_covers_the_plane(ax):
    problem = cc.Problem(np.eye(3), cc.LpBall(3), cc.Gaussian(0.05), B=[[0, 0, 1]])
    estimate = cc.certify(problem, np.eye(3))
    estimate.plot(ax, omega=[0.1, 0.2, 0.3], onto=(0, 1))
    assert len([patch for patch in ax.patches if patch.get_zorder() == 0]) == 2
    assert drawn(ax, "error") == []


def test_a_ball_far_wider_than_the_set_runs_off_the_picture(ax):
    problem = cc.Problem(np.diag([1e3, 1]), cc.Box(0, [1e-3, 1]), cc.Gaussian(0.02))
    cc.design(problem).plot(ax, omega=[0.5, 0.5], onto=(0, 1))
    [ball], (left, right) = drawn(ax, "error"), ax.get_xlim()
    assert ball[:, 0].min() < left < 0 and 1e-3 < right < ball[:, 0].max()


def test_a_tree_shows_where_the_slack_enters(ax):
    *operands, total = cc.plot(cc.tree(SQUARE + DIAMOND), ax).child_axes
    assert all("tight" in panel.get_xlabel() for panel in operands)
    assert "15% is slack" in total.get_xlabel()
    _, circle, point = (line.get_xydata() for line in total.lines)
    np.testing.assert_allclose((circle**2).sum(axis=1), 8, rtol=1e-4)
    assert (point**2).sum() == pytest.approx(4 + 2 * np.sqrt(2), rel=1e-4)


@pytest.mark.parametrize(
    ("X", "options", "panels"),
    [
        (SQUARE & cc.Polyhedron([[1, 1]], 0), {}, 3),
        (SQUARE & (SQUARE + 5), {}, 4),
        (sympy.Symbol("c") * SQUARE, {}, 1),
        (cc.LpBall(3) + cc.Simplex(3), {}, 0),
        (cc.LpBall(3) + cc.Simplex(3), {"onto": (0, 2), "V": np.diag([1, 0])}, 3),
        (cc.LpBall(2, radius=0), {}, 1),
    ],
)
def test_any_tree_is_drawn(X, options, panels, ax):
    assert len(cc.plot(cc.tree(X), ax, **options).child_axes) == panels
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_derivation_in_numbers(unit):
    text = str(cc.explain(cc.LpBall(2, np.inf, unit) & cc.LpBall(2, 2, 9 * unit), [[1, 1], [1, 3]]))
    costs = [float(tau) for tau in re.findall(r"τ_\d = ([\d.e+-]+)\n", text)]
    assert "w = (2, 4)," in text and "w = 0," in text and "the bound is tight" in text
    np.testing.assert_allclose(costs, np.array([6, 0, 6]) * unit**2, rtol=1e-3)


def test_a_derivation_ends_with_the_best_value_attained():
    assert "between 6.828" in str(cc.explain(SQUARE + DIAMOND, np.eye(2)))
    assert "64 entries from 1 to 1" in str(cc.explain(cc.LpBall(64, np.inf), np.eye(64)))
    strip = cc.Box([-2, -np.inf], [2, np.inf])
    assert "τ_1 = 4\n" in str(cc.explain(strip, np.diag([1, 0])))
    assert "no finite bound" in str(cc.explain(strip, np.eye(2)))
    assert "τ_1 = 0\n" in str(cc.explain(SQUARE, np.zeros((2, 2))))


def test_bounded_errors_give_certain_intervals(ax):
    cc.fit(cc.Problem(np.eye(2), SQUARE, cc.Bounded(0.1)), [0, 0.5]).plot(ax)
    labels = " ".join(ax.get_legend_handles_labels()[1])
    assert "certain" in labels and "%" not in labels


def estimate():
    return cc.design(cc.Problem(np.eye(2), SQUARE, cc.Gaussian(0.1)))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: cc.explain(SQUARE, np.eye(3)), "V has shape"),
        (lambda: cc.explain(SQUARE, -np.eye(2)), "semidefinite"),
        (lambda: cc.explain(sympy.Symbol("c") * SQUARE, np.eye(2)), "subs"),
        (lambda: cc.explain(estimate(), np.eye(2)), "V goes with a set"),
        (lambda: cc.plot(cc.tree(SQUARE), V=np.eye(3)), "plane of the picture"),
        (lambda: estimate().plot(onto=(0, 1)), "pass omega"),
        (lambda: estimate().confidence_set(np.eye(2)), "one observation"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(cc.CompatError, match=message):
        action()
