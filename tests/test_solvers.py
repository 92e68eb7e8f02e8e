"""Choosing solvers, stopping early, and surviving their failures."""

import sys
import types
from dataclasses import replace
from importlib.machinery import ModuleSpec

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import compat as cc
from compat import gallery
from compat.solvers import choice, modelling, structured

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
    module.__spec__, module.licensed = ModuleSpec("mosek", None), False
    module.feature = types.SimpleNamespace(pts=0)

    class Env:
        def __enter__(self):
            return self

        def __exit__(self, *details):
            pass

        def checkoutlicense(self, feature):
            if not module.licensed:
                raise RuntimeError("no licence")

    module.Env = Env
    modelling.cvxpy()
    monkeypatch.setitem(sys.modules, "mosek", module)
    choice.mosek_is_licensed.cache_clear()
    yield module
    choice.mosek_is_licensed.cache_clear()


def test_mosek_without_a_licence_is_never_chosen(mosek, monkeypatch, optimum):
    monkeypatch.setattr(structured, "solve", breakdown)
    estimate = conic()
    assert estimate.risk_bound == pytest.approx(optimum, rel=1e-6)
    assert "CLARABEL" in estimate.summary()
    assert "a breakdown" in estimate.summary()
    with pytest.raises(cc.InputError, match=r"no licence.*solver='CLARABEL'"):
        conic(solver="MOSEK")


def test_licensed_mosek_is_the_first_cvxpy_solver(mosek, monkeypatch, optimum):
    mosek.licensed, asked, solve = True, [], modelling.solve

    def recording(program, cost, options, solver):
        asked.append(solver)
        return breakdown() if solver == "MOSEK" else solve(program, cost, options, solver)

    monkeypatch.setattr(structured, "solve", breakdown)
    monkeypatch.setattr(modelling, "solve", recording)
    assert conic().risk_bound == pytest.approx(optimum, rel=1e-6)
    assert asked == ["MOSEK", "CLARABEL"]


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
