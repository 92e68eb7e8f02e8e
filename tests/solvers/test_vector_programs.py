"""The loop that refines a vector program, and what it asks of Clarabel and HiGHS."""

import clarabel
import highspy
import numpy as np
import pytest
from scipy.optimize import nnls

import compat as cc
from compat.conic import Program
from compat.proof.confidence_set import least_squares
from compat.sets.geometry.scaling import Scaling
from compat.solvers import boxes
from compat.solvers.deadlines import OutOfTime, time_limited
from compat.solvers.perturbations import Coordinates, until_proved
from compat.solvers.vector_programs import Compiled


@pytest.mark.parametrize("unit", [1, 1e4, 1e9])
@pytest.mark.parametrize("height", [1e2, 1e5, 1e8, 1e10])
def test_least_squares_is_accurate_whatever_its_first_units(height, unit):
    """The steps of the signal are nonnegative, so SciPy gives the answer."""
    A = np.exp(-30 * (np.linspace(0, 1, 20)[:, None] - np.linspace(0, 1, 8)) ** 2)
    data = A @ np.r_[0, [50] * 6, height] + np.random.default_rng(0).standard_normal(20)
    X, zero = cc.Nonnegative(8) & cc.Monotone(8), np.zeros(8)
    found = least_squares(X, Scaling(zero, zero + unit), A, zero, data)
    assert found - np.cumsum(nnls(A @ np.tri(8), data)[0]) == pytest.approx(zero, abs=0.01)


def test_only_a_timed_solve_obeys_the_deadline(monkeypatch):
    limits, solver = [], clarabel.DefaultSolver
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *data: limits.append(data[-1].time_limit) or solver(*data)
    )
    program = Program()
    program.nonnegative((x := program.variable(1)) - 2)
    with time_limited(500):
        Compiled(program).minimise(x, timed=True)
    with time_limited(0):
        assert Compiled(program).minimise(x).values == pytest.approx([2])
        with pytest.raises(OutOfTime):
            Compiled(program).minimise(x, timed=True)
    assert 400 < limits[0] <= 500 and limits[1:] == [np.inf]


def triangle_maximum():
    ranges, box = np.array([[-np.inf], [1]]), np.array([[0.0, 0], [5, 5]])
    return boxes.maxima(np.array([[1.0, 2]]), np.ones((1, 2)), ranges, box).get(0)


def test_highs_is_told_the_deadline(monkeypatch):
    limits, run = [], highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs, "run", lambda self: limits.append(self.getOptions().time_limit) or run(self)
    )
    with time_limited(500):
        assert triangle_maximum().point == pytest.approx([0, 1])
    with time_limited(0):
        assert triangle_maximum() is None
    assert limits == [pytest.approx(450, abs=51)]


@pytest.mark.parametrize("call", ["setOptionValue", "addVars", "addRows", "changeColsCost", "run"])
def test_an_error_of_highs_leaves_the_program_to_clarabel(call, monkeypatch):
    problem = cc.Problem(np.tri(3), cc.Box(0, 5, 3), cc.Gaussian(0.1))
    expected = np.array(cc.fit(problem, [1, 2, 3]).intervals())
    monkeypatch.setattr(highspy.Highs, call, lambda *_: highspy.HighsStatus.kError)
    assert np.r_[triangle_maximum()[1:]] == pytest.approx([0, 1, 2], abs=1e-8)
    assert np.array(cc.fit(problem, [1, 2, 3]).intervals()) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("gap", [1e-14, 1e-12, 1e-9])
@pytest.mark.parametrize("shift", [0, -1])
@pytest.mark.parametrize("p", [1, np.inf])
def test_a_sliver_has_a_support_and_a_proof_wherever_it_lies(p, shift, gap):
    e = np.array([1.0, 0])
    X = (cc.LpBall(2, p) & cc.Polyhedron([-e, [1, 1]], [gap - 1, 1])) + shift * e
    assert X.support([e, -e]) == pytest.approx([1 + shift, -1 - shift], abs=1e-7)
    estimate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(0.1)), "conic", tighten=False)
    assert estimate.certificate.verify() < 2


def test_only_the_rows_that_fail_their_check_are_perturbed_further():
    """Row k passes once its open coordinate leans by more than errors[k]; the last never does."""
    errors, solved = np.array([0, 1e-8, 1]), []

    def check(rows, leans):
        solved.append(rows.tolist())
        return np.array(leans) > errors[rows]

    d, open_above = np.tile([1.0, 0], (3, 1)), np.array([[False, True], [False, False]])
    coordinates = Coordinates(np.ones(2), open_above, np.ones(2, bool))
    left = until_proved(lambda aims: list(aims[:, 1]), check, d, np.arange(3), coordinates, "limit")
    assert left.tolist() == [2] and solved == [[0, 1, 2], [1, 2], [1, 2], [2], [2]]
