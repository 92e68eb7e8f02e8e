"""Choosing solvers, stopping early, and surviving their failures."""

import sys
import types
from dataclasses import replace
from importlib.machinery import ModuleSpec

import clarabel
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import compat as cc
from compat import gallery
from compat.solvers import cvxpy_model, routing, structured

PROBLEM = gallery.double_integration(12, 0.01)


def conic(**options):
    return cc.design(PROBLEM, "conic", tighten=False, **options)


@pytest.fixture(scope="module")
def optimum():
    return conic(solver="CLARABEL").risk_bound


def breakdown(*arguments):
    raise cc.SolverError("a breakdown")


@pytest.fixture
def mosek(monkeypatch):
    """A stand-in for the mosek package, whose licence a test can grant."""
    module = types.ModuleType("mosek")
    module.__spec__, module.licensed = ModuleSpec("mosek", None), set()
    module.feature = types.SimpleNamespace(pts="pts", pton="pton")

    class Env:
        def __enter__(self):
            return self

        def __exit__(self, *details):
            pass

        def checkoutlicense(self, feature):
            if feature not in module.licensed:
                raise RuntimeError("no licence")

    module.Env = Env
    cvxpy_model.cvxpy()
    monkeypatch.setitem(sys.modules, "mosek", module)
    routing.mosek_is_licensed.cache_clear()
    yield module
    routing.mosek_is_licensed.cache_clear()


@pytest.mark.parametrize("features", [set(), {"pts"}])
def test_mosek_without_a_licence_is_never_chosen(mosek, monkeypatch, optimum, features):
    mosek.licensed = features
    monkeypatch.setattr(structured, "solve", breakdown)
    estimate = conic()
    assert estimate.risk_bound == pytest.approx(optimum, rel=1e-6)
    assert "CLARABEL" in estimate.summary()
    assert "a breakdown" in estimate.summary()
    with pytest.raises(cc.InputError, match=r"no licence.*solver='CLARABEL'"):
        conic(solver="MOSEK")


def test_licensed_mosek_is_the_first_cvxpy_solver(mosek, monkeypatch, optimum):
    mosek.licensed, asked, solve = {"pts", "pton"}, [], cvxpy_model.solve

    def recording(program, cost, options, solver):
        asked.append(solver)
        return breakdown() if solver == "MOSEK" else solve(program, cost, options, solver)

    monkeypatch.setattr(structured, "solve", breakdown)
    monkeypatch.setattr(cvxpy_model, "solve", recording)
    assert conic().risk_bound == pytest.approx(optimum, rel=1e-6)
    assert asked == ["MOSEK", "CLARABEL"]


def test_mosek_is_told_the_wishes_and_its_unfinished_point_is_kept(mosek, monkeypatch, optimum):
    """Clarabel stands in, under the status that CVXPY gives a stall of MOSEK's."""
    mosek.licensed, cp, told = {"pts", "pton"}, cvxpy_model.cvxpy(), {}
    prepare = cp.Problem.get_problem_data

    def standing_in(problem, solver, solver_opts):
        told.update(solver_opts)
        data, chain, inverse = prepare(problem, "CLARABEL", solver_opts={})
        answer = chain.invert(chain.solve_via_data(problem, data), inverse)
        answer.status = "optimal_inaccurate" if told.get("accept_unknown") else "solver_error"
        ran = types.SimpleNamespace(solve_via_data=lambda *_, **__: 0, invert=lambda *_: answer)
        return data, ran, inverse

    monkeypatch.setattr(cp, "installed_solvers", lambda: ["MOSEK"])
    monkeypatch.setattr(cp.Problem, "get_problem_data", standing_in)
    with pytest.warns(cc.CompatWarning, match="MOSEK stopped"):
        estimate = conic(solver="MOSEK", tolerance=1e-3, time_limit=500)
    assert estimate.risk_bound == pytest.approx(optimum, rel=1e-3)
    assert told["mosek_params"]["MSK_DPAR_INTPNT_CO_TOL_REL_GAP"] == pytest.approx(1e-4)
    assert 400 < told["mosek_params"]["MSK_DPAR_OPTIMIZER_MAX_TIME"] <= 500


@pytest.mark.parametrize("wish", [{"time_limit": 5}, {"tolerance": 1e-3}])
def test_a_solver_that_ignores_a_wish_says_so(wish, monkeypatch):
    monkeypatch.setattr(cvxpy_model.cvxpy(), "installed_solvers", lambda: ["CVXOPT"])
    monkeypatch.setattr(cvxpy_model, "solve", lambda *given: structured.solve(*given[:3]))
    conic(solver="CVXOPT")
    with pytest.warns(cc.CompatWarning, match=f"CVXOPT ignores {next(iter(wish))}:") as caught:
        conic(solver="CVXOPT", **wish)
    assert caught[0].filename == __file__


def test_a_solver_that_lacks_a_cone_says_so(monkeypatch):
    cp = cvxpy_model.cvxpy()

    def refusing(*arguments, **options):
        raise cp.SolverError("cannot solve this problem")

    monkeypatch.setattr(cp, "installed_solvers", lambda: ["CVXOPT"])
    monkeypatch.setattr(cp.Problem, "get_problem_data", refusing)
    for p, cause in [(3, "CVXOPT lacks the power cone"), (2, "CVXOPT failed: cannot solve")]:
        problem = cc.Problem(np.tri(3), cc.LpBall(3, p), cc.Gaussian(0.1))
        with pytest.raises(cc.SolverError, match=cause):
            cc.design(problem, "conic", solver="CVXOPT")


@pytest.mark.parametrize(
    ("raised", "seen"),
    [
        (type("PanicException", (BaseException,), {}), cc.SolverError),
        (KeyboardInterrupt, KeyboardInterrupt),
        (SystemExit, SystemExit),
    ],
)
def test_a_panic_is_an_error_and_an_interrupt_is_not(raised, seen, monkeypatch):
    def crashing(*arguments):
        raise raised("in Rust")

    def solve(*arguments, real=cvxpy_model.solve):
        with monkeypatch.context() as patch:
            patch.setattr(clarabel, "DefaultSolver", crashing)
            return real(*arguments)

    monkeypatch.setattr(cvxpy_model, "solve", solve)
    with pytest.raises(seen, match="in Rust"):
        conic(solver="CLARABEL")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_an_early_stop_gives_our_warning_alone(solver):
    with pytest.warns(cc.CompatWarning, match=f"{solver} reached the time limit") as caught:
        conic(solver=solver, time_limit=0)
    assert {warning.category for warning in caught} == {cc.CompatWarning}


def test_a_named_solver_that_fails_is_an_error(monkeypatch):
    monkeypatch.setattr(structured, "solve", breakdown)
    with pytest.raises(cc.SolverError, match="a breakdown"):
        conic(solver="structured")


@pytest.mark.filterwarnings("ignore::compat.errors.CompatWarning")
def test_scs_cannot_undercut_the_optimum(optimum):
    assert optimum * (1 - 1e-6) <= conic(solver="scs").risk_bound <= optimum * 1.05


@pytest.mark.parametrize("lie", [lambda v: v / 2, np.zeros_like, np.negative, lambda v: v[::-1]])
def test_a_solver_that_lies_gives_a_true_bound(lie, monkeypatch, optimum):
    solve = structured.solve

    def lying(*arguments):
        solution = solve(*arguments)
        return replace(solution, values=lie(solution.values), objective=solution.objective / 2)

    monkeypatch.setattr(structured, "solve", lying)
    with pytest.warns(cc.CompatWarning, match="infeasible"):
        assert conic(solver="structured").certificate.verify() >= optimum * (1 - 1e-6)
    assert conic().risk_bound == pytest.approx(optimum, rel=1e-6)


def test_a_loose_tolerance_gives_a_bound_within_its_gap(optimum):
    estimate = conic(tolerance=1e-2)
    assert 1e-6 < estimate.gap <= 1e-2
    assert optimum < estimate.risk_bound <= optimum * (1 + estimate.gap)


@pytest.mark.parametrize("method", ["conic", "coordinate", "auto"])
def test_no_time_still_gives_a_proved_bound(method):
    with pytest.warns(cc.CompatWarning, match="proved, but may be loose.*time"):
        estimate = cc.design(PROBLEM, method, time_limit=0)
    assert cc.design(PROBLEM, method).risk_bound < estimate.certificate.verify() < np.inf


def test_the_callers_threads_are_left_alone(capfd):
    with threadpool_limits(2):
        before = threadpool_info()
        cc.design(PROBLEM).recover(np.zeros(6))
        assert threadpool_info()[: len(before)] == before
    assert capfd.readouterr() == ("", "")


def test_a_near_miss_of_clarabel_is_polished():
    """Along this direction, each of the usual settings stalls at a residual of 1e-7."""
    d = [0.014303141229109917, -0.028916481608985634, 0.01957858686770586, -0.004965246487830144]
    nuclear = np.linalg.norm(np.reshape(d, (2, 2)), "nuc")
    assert cc.SpectralBall(2, 2).support(d) == pytest.approx(nuclear, rel=1e-7)


@pytest.mark.parametrize(
    ("solver", "cut"),
    [("SCS", {"max_iters": 10}), ("CLARABEL", {"max_iter": 6, "reduced_tol_gap_abs": 1})],
)
def test_a_best_guess_does_not_pass_as_solved(solver, cut, monkeypatch):
    settings = cvxpy_model._settings
    if solver == "CLARABEL":
        cut = cut | dict.fromkeys(["reduced_tol_feas", "reduced_tol_ktratio"], 1)
    monkeypatch.setattr(cvxpy_model, "_settings", lambda *given: settings(*given) | cut)
    with pytest.warns(cc.CompatWarning, match=f"{solver} stopped .* 'optimal_inaccurate'"):
        conic(solver=solver)
