"""The dense solver against Clarabel, on the programs that users meet."""

import numpy as np
import pytest

import compat as cc
from compat.solvers import dense, vector_methods
from tests.benchmarks import large_cases


@pytest.fixture
def each_way(monkeypatch):
    """Run `work` with the dense solver, which must then succeed, and with Clarabel alone."""

    def run(work):
        errors, solve = [], dense.Dense.__call__

        def recorded(*arguments):
            errors.append((found := solve(*arguments)).error)
            return found

        monkeypatch.setattr(dense.Dense, "__call__", recorded)
        ours = work()
        assert np.median(errors or [1]) < vector_methods.ENOUGH
        monkeypatch.setattr(vector_methods, "dense_solver", lambda *_: None)
        return ours, work()

    return run


@pytest.mark.parametrize("method", ["conic", "central"])
def test_intervals_and_recovery(each_way, method, tmp_path):
    n, problem = 100, large_cases.smooth(100)
    cc.design(problem, method, tighten=False).save(tmp_path / "design.npz")
    omega = problem.observe(0.5 + 0.3 * np.sin(np.linspace(0, 5, n)), seed=0)

    def work():
        estimate = cc.load(tmp_path / "design.npz")
        return np.array(estimate.intervals(omega, np.eye(n)[::40])), estimate.diagnose(omega)

    (ours, point), (theirs, same) = each_way(work)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert point.consistent and same.consistent


def test_support_and_projection_of_a_dense_polyhedron(each_way):
    rng = np.random.default_rng(0)
    G, d = rng.normal(size=(400, 80)), rng.normal(size=(3, 80))

    def work():
        X = cc.Polyhedron(np.r_[G, -G[:50]], 1) & cc.LpBall(80, 2, 2)
        return np.r_[X.support(d), X.project(d[0])]

    np.testing.assert_allclose(*each_way(work), atol=1e-5)


def test_support_and_projection_under_a_matrix_inequality(each_way):
    rng = np.random.default_rng(0)
    M, d = rng.normal(size=(6, 12, 12)), rng.normal(size=(3, 6))

    def work():
        X = cc.Spectrahedron(np.diag(np.geomspace(1, 100, 12)), M + M.mT) & cc.Monotone(6)
        return np.r_[X.support(d), X.project(d[0])]

    np.testing.assert_allclose(*each_way(work), atol=1e-5)


def test_the_two_sides_of_a_slab_are_one_dense_row():
    rows = np.random.default_rng(0).normal(size=(5, 30))
    G = np.r_[rows / 3, -rows / 7, rows[:1] + 1e-9 * rows[1]]
    distinct, spread = dense._distinct(G, np.arange(len(G)))
    assert len(distinct) == 6
    np.testing.assert_allclose(spread @ distinct, G, rtol=1e-14)


def test_it_leaves_empty_and_unbounded_sets_to_clarabel():
    G = np.abs(np.random.default_rng(0).normal(size=(400, 80)))
    assert cc.Polyhedron(G, 1).support(-np.ones(80)) == np.inf
    with pytest.raises(cc.InputError, match="empty"):
        cc.Polyhedron(np.r_[G, -G[:1]], np.r_[np.ones(400), -2]).support(np.ones(80))


def test_intervals_with_faint_tests_never_need_clarabel(monkeypatch):
    """Most tests of a blur see almost nothing of x, and must not make the solves look inexact."""
    estimate = cc.design(large_cases.smooth(160), "central")
    omega = estimate.problem.observe(0.5 + 0.3 * np.sin(np.linspace(0, 5, 160)), seed=0)
    monkeypatch.setattr(vector_methods, "_clarabel", lambda *_: pytest.fail("Clarabel was called"))
    estimate.intervals(omega, np.eye(160)[::40])
