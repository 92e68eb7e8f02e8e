"""Every problem of the gallery is what its docstring says, and designs well by default."""

import numpy as np
import pytest

import compat as cc
from compat import gallery
from compat.sets import walk
from tests.claims import assert_proves_its_bound_and_no_less


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n == "tomography")) for n in gallery.PROBLEMS],
)
@pytest.mark.thinned(3)
def test_the_default_design_is_proved_and_useful(name):
    problem, x = gallery.example(name)
    estimate = cc.design(problem)
    assert x in problem.signal
    assert_proves_its_bound_and_no_less(estimate.certificate)
    assert estimate.risk_bound < 0.7 * estimate.prior_bound
    error = problem.norm(estimate.recover(problem.observe(x, seed=0)) - problem.B @ x)
    assert error <= estimate.risk_bound


def test_every_function_is_in_the_registry():
    modules = {"examples", "experiment", "images", "problems", "TYPE_CHECKING"}
    assert set(gallery.__all__) == {name for name in dir(gallery) if name[0] != "_"} - modules


def test_double_integration_undoes_a_second_difference():
    problem = gallery.double_integration(16)
    assert np.allclose(np.diff(problem.B, 2, axis=0) / 0.25**2, np.eye(16)[2:])
    assert all((problem.B == row).all(axis=1).any() for row in problem.A)


def test_cylinders_share_out_the_coordinates():
    forms = gallery.cylinders(10, 3).signal.forms
    assert [np.linalg.matrix_rank(R) for R in forms] == [4, 3, 3]
    assert np.allclose(sum(forms), np.diag(0.04 * np.arange(1, 11)))


def test_unfolding_loses_events_only_at_the_edges():
    problem = gallery.unfolding(10, merge=4)
    assert np.allclose(problem.A.sum(axis=0)[1:-1], 1, atol=1e-6)
    assert problem.B.sum(axis=1).tolist() == [4, 4, 2]


def test_every_rule_uses_every_kind_of_node():
    kinds = {node._kind for node in walk(gallery.every_rule().signal)}
    leaves = {"ball", "box", "polytope", "ellitope", "spectratope", "absolute"}
    assert kinds == leaves | {"intersection", "hull", "product", "image", "preimage", "moved"}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gallery.example("sha"), "choose from double_integration, shaw"),
        (lambda: gallery.shaw(2), "n must"),
        (lambda: gallery.cylinders(4, 5), "at most n = 4"),
        (lambda: gallery.gravity(8, sigma=-1), "sigma must be positive"),
    ],
)
def test_bad_arguments_name_the_cause(call, cause):
    with pytest.raises(cc.InputError, match=cause):
        call()
