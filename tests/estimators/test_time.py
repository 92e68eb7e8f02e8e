"""Time limits, Ctrl-C and forecasts. Clocks are simulated, so nothing here is timed."""

import signal
import time
from types import SimpleNamespace

import joblib
import numpy as np
import pytest

import compat as cc
from compat.estimators import planner, prior
from compat.estimators.polyhedral import rows
from compat.sets.geometry.queries import Queries
from compat.solvers import deadlines, parallel, progress_bars
from compat.solvers.reweighting.state import State
from compat.solvers.structured.newton import Iterate
from compat.solvers.vector_programs import Compiled
from tests.benchmarks import large_cases

STEPS = {"structured": (Iterate, "next"), "reweighting": (State, "step")}
#: The step during which Ctrl-C is pressed.
PRESSED = 2


def counting(monkeypatch, owner, name, action=None):
    """A list that grows with each call of a method."""
    calls, method = [], getattr(owner, name)

    def counted(*arguments, **options):
        calls.append(None)
        if action:
            action(len(calls))
        return method(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return calls


def ticking(monkeypatch, calls):
    """Let each of the calls take a second."""
    fake = SimpleNamespace(time=lambda: len(calls), monotonic=time.monotonic)
    monkeypatch.setattr(deadlines, "time", fake)


def with_slow_rows(monkeypatch):
    monkeypatch.setattr(planner.Plan, "rows_seconds", lambda plan: 100.0)


@pytest.mark.parametrize("method", ["auto", "central"])
@pytest.mark.parametrize("solver", STEPS)
def test_no_step_starts_after_the_limit(monkeypatch, solver, method):
    """Each step takes a second, and tells the time at its start."""
    best, starts = cc.design(large_cases.smooth(12), method).risk_bound, []
    ticking(monkeypatch, counting(monkeypatch, *STEPS[solver], lambda n: starts.append(n - 1)))
    with pytest.warns(cc.CompatWarning, match="time limit"):
        estimate = cc.design(large_cases.smooth(12), method, solver=solver, time_limit=2.5)
    assert max(starts) < 2.5
    assert best < estimate.certificate.verify() < np.inf


@pytest.mark.parametrize("method", ["auto", "coordinate", "central"])
def test_the_limit_ends_the_solves_for_variances(monkeypatch, method):
    """With counts on an intersection, each of the 40 columns needs a solve of its own."""
    X = cc.Box(np.zeros(40), 1e4) & cc.TotalVariation(40, 1e4)
    problem = cc.Problem(large_cases.blur(40), X, cc.Poisson())
    ticking(monkeypatch, solves := counting(monkeypatch, Compiled, "minimise"))
    with pytest.warns(cc.CompatWarning, match="time"):
        estimate = cc.design(problem, method, time_limit=10)
    assert len(solves) < 40
    assert estimate.certificate.verify() < np.inf


def test_a_prior_bound_that_was_cut_short_is_not_kept():
    def problem():
        X = cc.LpBall(6, np.inf) & cc.LpBall(6, 1, 2).preimage(np.tri(6))
        return cc.Problem(np.eye(6), X, cc.Gaussian(1), B=np.tri(6).T)._plain

    with deadlines.time_limited(0):
        hurried = prior.prior(same := problem())[0]
    assert prior.prior(same)[0] == prior.prior(problem())[0] < hurried


@pytest.mark.parametrize("solver", STEPS)
def test_ctrl_c_returns_the_best_bound_so_far(monkeypatch, solver):
    def press(step):
        if step == PRESSED:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        steps = counting(monkeypatch, *STEPS[solver], press)
        with pytest.raises(KeyboardInterrupt):  # young work stops as usual
            monkeypatch.setattr(deadlines, "LONG", np.inf)
            cc.design(large_cases.smooth(12), solver=solver)
        steps.clear()
        monkeypatch.setattr(deadlines, "LONG", 0.0)
        with pytest.warns(cc.CompatWarning, match="interrupted"):
            estimate = cc.design(large_cases.smooth(12), solver=solver)
        assert len(steps) <= PRESSED and estimate.certificate.verify() < np.inf
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("method", ["auto", "central"])
def test_with_no_time_at_all_the_set_alone_serves_and_says_so(method):
    with pytest.warns(cc.CompatWarning, match="time limit"):
        estimate = cc.design(large_cases.smearing(20), method, time_limit=0)
    factor = 1 if method == "central" else 2
    assert estimate.risk_bound <= 1.001 * factor * estimate.prior_bound


def test_a_ctrl_c_that_reaches_the_workers_still_returns_a_bound(monkeypatch):
    def interrupted(*_):
        deadlines.deadline().interrupts.append(signal.SIGINT)
        raise KeyboardInterrupt

    monkeypatch.setattr(joblib.Parallel, "__call__", interrupted)
    monkeypatch.setattr(signal, "getsignal", lambda _: signal.default_int_handler)
    problem = cc.Problem(np.tri(4), cc.LpBall(4, np.inf), cc.Gaussian(0.01))
    with pytest.warns(cc.CompatWarning, match="rows of B were not solved"):
        estimate = cc.design(problem, "coordinate", tighten=False, n_jobs=2)
    assert estimate.risk_bound == pytest.approx(4)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_see_the_deadline_and_forget_it(backend):
    def are_up():
        return parallel.parallel_map(lambda _: deadlines.deadline().is_up, range(3), 2, "")

    with joblib.parallel_config(backend):
        with deadlines.time_limited(0), deadlines.time_limited(100):
            assert all(are_up())
        assert not any(are_up())


def test_reweighting_gives_up_once_the_set_alone_does_better(monkeypatch):
    problem = cc.Problem(large_cases.readout(4).A, cc.Simplex(16), cc.Discrete(50), loss=1)
    steps, options = counting(monkeypatch, State, "step"), {"tolerance": 1e-3}
    cc.design(problem, "conic", solver="reweighting", **options)
    alone = len(steps)
    with_slow_rows(monkeypatch)
    assert cc.design(problem, solver="reweighting", **options).method == "coordinate"
    assert len(steps) - alone < alone / 2


def test_long_work_is_announced_at_its_start(monkeypatch, capsys):
    cc.design(large_cases.smooth(12))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress_bars, "MINUTE", 0.0)
    cc.design(large_cases.smooth(12), "conic", tighten=False)
    assert capsys.readouterr().err.startswith("compat: A semidefinite program: perhaps")


def test_a_long_loop_is_forecast_from_its_first_items(monkeypatch, capsys):
    done = []
    monkeypatch.setattr(progress_bars, "time", SimpleNamespace(monotonic=lambda: 3 * len(done)))
    for item in progress_bars.paced(range(100), "Rows"):
        done.append(item)
        assert capsys.readouterr().err == ("compat: Rows: perhaps 5 min\n" if item == 1 else "")
    assert done == list(range(100))


def test_slow_rows_are_not_solved_for_the_trivial_bound(monkeypatch):
    """So few samples leave the diameter of the simplex, which the set gives alone."""
    A = large_cases.readout(4).A
    with_slow_rows(monkeypatch)
    solved = counting(monkeypatch, rows.RowProblem, "_exact_duals")
    estimate = cc.design(cc.Problem(A, cc.Simplex(16), cc.Discrete(50), loss=1))
    assert estimate.risk_bound == pytest.approx(2, rel=1e-6) and len(solved) < A.shape[1]


def test_slow_rows_are_solved_where_they_win(monkeypatch):
    A = np.random.default_rng(0).normal(size=(10, 10))
    problem = cc.Problem(A, cc.LpBall(10, 1), cc.Gaussian(0.01), loss=8)
    usual = cc.design(problem)
    with_slow_rows(monkeypatch)
    assert usual.method == "coordinate"
    assert cc.design(problem).risk_bound == pytest.approx(usual.risk_bound)


def test_the_comparison_with_no_data_solves_nothing_that_takes_long(monkeypatch):
    problem = large_cases.PROBLEMS["mixed"](256)
    monkeypatch.setattr(Queries, "far_points", lambda *_: pytest.fail("it takes minutes"))
    assert not prior.is_useless(problem, 2.184)
