"""Which methods a call runs, and what it does when one of them fails."""

import ast

import numpy as np
import pytest

import compat as cc
from compat.estimators.central import quadratic
from compat.estimators.polyhedral import families
from tests.benchmarks import costs

BALL, SPARSE = cc.LpBall(4), cc.LpBall(4, 1)


def problem(X, **options):
    return cc.Problem(np.tri(4), X, cc.Gaussian(0.01), **options)


def designs_run(estimate):
    lines = [line for line in estimate._record.tried if "not used" not in line]
    return {line.split(":")[0].split(",")[0] for line in lines}


@pytest.mark.parametrize(
    ("X", "loss", "call", "expected"),
    [
        (BALL, 2, "auto", {"conic", "coordinate"}),
        (BALL, 2, "conic", {"conic"}),
        (BALL, 2, "central", {"quadratic"}),
        (BALL, cc.Norm(dual_ball=cc.NuclearBall(2, 2)), "auto", {"conic"}),
        (SPARSE, 2, "coordinate", {"coordinate"}),
        (SPARSE, np.inf, "auto", {"coordinate"}),
        (SPARSE, np.inf, "central", {"coordinate", "midpoints", "shortest affine intervals"}),
    ],
)
def test_the_designs_that_a_call_runs(X, loss, call, expected):
    assert designs_run(cc.design(problem(X, loss=loss), call)) == expected


def test_a_second_round_that_fails_leaves_the_first(monkeypatch):
    design = families.conic

    def first_only(task):
        yield next(design(task))
        raise cc.SolverError("breakdown")

    paper = cc.design(problem(BALL), "conic", tighten=False).risk_bound
    monkeypatch.setattr(families, "conic", first_only)
    assert cc.design(problem(BALL), "conic").certificate.verify() < paper


def test_the_central_design_survives_a_breakdown_of_its_own_program(monkeypatch):
    def broken(task):
        raise cc.SolverError("breakdown")

    polyhedral = cc.design(problem(BALL), "conic").risk_bound
    monkeypatch.setattr(quadratic, "candidates", broken)
    assert cc.design(problem(BALL), "central").risk_bound <= polyhedral


@pytest.mark.slow
@pytest.mark.parametrize("model", costs.MODELS)
def test_each_cost_model_can_be_fitted(model):
    [rates] = ast.literal_eval("{" + costs.fitted(model, scale=0.5) + "\n}").values()
    assert len(rates) == len(costs.costs.RATES[model]) and max(rates) > 0
