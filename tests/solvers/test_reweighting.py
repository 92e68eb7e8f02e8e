"""The reweighting solver against the interior-point method, and the choice between them."""

import warnings

import numpy as np
import pytest

import compat as cc
from compat.solvers import routing
from tests import trees
from tests.benchmarks import large_cases


def both(problem, method="conic", **options):
    """The rough design, or None where the solver does not apply, and the exact one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CompatWarning)
        exact = cc.design(problem, method, tighten=False)
        try:
            return cc.design(problem, method, tighten=False, solver="reweighting", **options), exact
        except cc.SolverError as error:
            assert "reweighting lacks" in str(error)
            return None, exact


def agree(rough, exact):
    assert exact.risk_bound <= (1 + 1e-4) * rough.risk_bound
    assert rough.risk_bound <= (1 + 1e-4) * (1 + rough.gap) * exact.risk_bound


@pytest.mark.parametrize("leaves", [trees.leaf, trees.named_leaf])
@pytest.mark.thinned(2)
def test_the_gap_is_true_on_random_trees(leaves):
    pairs = [both(trees.random_problem(seed, leaves)) for seed in range(12)]
    gaps = [rough.gap for rough, _ in pairs if rough]
    for rough, exact in pairs:
        if rough:
            agree(rough, exact)
    assert len(gaps) >= 6 and np.median(gaps) <= 0.01 and max(gaps) <= 0.05


@pytest.mark.parametrize(
    "name", ["hull", "l1.5", "mixed", "polytope", "total_variation", "1-norm", "poisson"]
)
def test_each_family_closes_its_gap(name):
    rough, exact = both(large_cases.PROBLEMS[name](16))
    agree(rough, exact)
    assert rough._record.solver == "reweighting" and rough.gap < 0.03


def test_a_tolerance_is_honoured():
    rough, exact = both(large_cases.total_variation(16), tolerance=0.002)
    agree(rough, exact)
    assert rough.gap <= 0.002


def test_the_hull_of_two_balls_is_the_larger_ball():
    """With no data, the paper's bound is the diameter."""
    X = cc.LpBall(20, 2, 3) | cc.LpBall(20, 1, 2)
    found = cc.design(
        cc.Problem(np.zeros((1, 20)), X, cc.Gaussian(1)), "conic", solver="reweighting"
    )
    assert 6 <= found.risk_bound <= 6 * (1 + found.gap) + 1e-6 <= 6.2


def test_it_is_chosen_only_where_the_exact_method_is_slow(monkeypatch):
    def solver(n, **options):
        problem = large_cases.total_variation(n)
        return cc.design(problem, "conic", tighten=False, **options)._record.solver

    assert solver(16) == "structured"
    monkeypatch.setattr(routing, "QUICK", 0.0)
    monkeypatch.setattr(routing, "WORTH", 0.0)
    assert solver(16) == "reweighting"
    assert solver(16, tolerance=1e-6) == "structured"


def test_it_says_what_it_lacks():
    X = cc.AbsoluteNormBall(cc.LpBall(3, 1.5))
    with pytest.raises(cc.SolverError, match="absolute norms"):
        cc.design(cc.Problem(np.ones((2, 3)), X, cc.Gaussian(1)), "conic", solver="reweighting")
