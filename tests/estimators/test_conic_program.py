"""The paper's program in CVXPY, and the multipliers of a cone."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from tests import cases
from tests.cases import A5, A, B

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SQUARE = cc.LpBall(2, inf)


CASES = [
    pytest.param(case, id=cases.name(case), marks=[pytest.mark.slow] * (k % 12 > 0))
    for k, case in enumerate(cases.SYMMETRIC + cases.SHIFTED)
]


@pytest.mark.parametrize("case", CASES)
def test_reference_sets(case):
    for loss in case.get("opt", ["2"]):
        noise = cc.SubGaussian(cases.DATA["sigma"])
        problem = cc.Problem(A, cases.build(case), noise, B=B, loss=float(loss))
        expected = cc.design(problem, "conic", tighten=False).risk_bound
        assert cc.conic_program(problem).cvxpy.solve("CLARABEL") == pytest.approx(
            expected, rel=1e-3
        )


BOX = cc.Box([1e4, 0, 2e4, 0], [9e4, 5e4, 8e4, 1e5])
PROBLEMS = {
    "Poisson": cc.Problem(A5, BOX, cc.Poisson()),
    "discrete": cc.Problem(A5, cc.Simplex(4), cc.Discrete(10**6), loss=1),
    "background": cc.Problem(A5, BOX, cc.Poisson(), background=cc.Box(0, 1e3, 5)),
    "covariance": cc.Problem(A5, BOX / 1e5, cc.Gaussian(cov=np.tri(5) @ np.tri(5).T / 1e4)),
    "levels": cc.Problem(A5, BOX, cc.Gaussian([100, 200, 300, 400, 500]), loss=inf),
    "complex": cc.Problem(A5 + 1j * A5[::-1], cc.LpBall(4, 1), cc.Gaussian(0.01), B=B),
    "norm": cc.Problem(
        A5, cc.LpBall(4), cc.Gaussian(0.02), loss=cc.Norm(ball=cc.NuclearBall(2, 2))
    ),
    "small": cc.Problem(A5, cc.LpBall(4, 3, 1e-6), cc.Gaussian(1e-8), B=1e6 * np.eye(4)),
    "precise": cc.Problem(A5, cc.LpBall(4, inf), cc.Gaussian(1e-3)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_scheme_and_its_contrast(name):
    problem = PROBLEMS[name]
    program, expected = cc.conic_program(problem), cc.design(problem, "conic", tighten=False)
    with pytest.raises(cc.InputError, match="no solution yet"):
        program.contrast()
    value = program.cvxpy.solve("CLARABEL")
    assert value == pytest.approx(expected.risk_bound, rel=1e-3)
    assert 4 * program.s.value == pytest.approx(value, rel=2e-2)
    assert cc.certify(problem, program.contrast(), tighten=False).risk_bound <= 1.001 * value


@pytest.mark.parametrize("seed", range(12))
def test_the_program_is_solved_in_any_units(seed):
    rng = np.random.default_rng(seed)
    x, channel, error = (10 ** rng.uniform(-8, 8, size) for size in (4, 5, 1))
    sigma, loss = 10 ** rng.uniform(-3, 0), [2, 1, inf][seed % 3]
    plain = cc.Problem(A5, cc.Box(0, 1, 4), cc.Gaussian(sigma), loss=loss)
    A, B = channel[:, None] * A5 / x, np.diag(error / x)
    problem = cc.Problem(A, cc.Box(0, x), cc.Gaussian(sigma * channel), B=B, loss=loss)
    expected = error * cc.design(plain, "conic", tighten=False).risk_bound
    assert cc.conic_program(problem).cvxpy.solve("CLARABEL") / expected == pytest.approx(1, 1e-3)


def test_unknowns_of_very_different_sizes():
    problem = cc.Problem(np.tri(3), cc.Box(0, [1e-5, 1, 1e4]), cc.Gaussian(100))
    expected = cc.design(problem, "conic", tighten=False).risk_bound
    assert cc.conic_program(problem).cvxpy.solve("CLARABEL") == pytest.approx(expected, rel=1e-3)


def test_the_status_and_the_dual_variables_are_those_of_the_stated_program():
    program = cc.conic_program(PROBLEMS["levels"]).cvxpy
    cp.Problem(program.objective, program.constraints).solve("CLARABEL")
    expected = program.constraints[-1].dual_value
    assert program.solve("CLARABEL") == program.value == program.objective.value
    assert (program.status, program.solver_stats.solver_name) == ("optimal", "CLARABEL")
    assert program.constraints[-1].dual_value.trace() == pytest.approx(expected.trace(), rel=1e-2)


def test_a_further_constraint():
    """With a diagonal Θ, the tests are the channels themselves."""
    problem = cc.Problem(A5, cc.LpBall(4, inf), cc.SubGaussian(0.01))
    program = cc.conic_program(problem)
    diagonal = program.Theta == cp.diag(cp.diag(program.Theta))
    value = cp.Problem(program.cvxpy.objective, [*program.cvxpy.constraints, diagonal]).solve(
        "CLARABEL"
    )
    assert value == pytest.approx(
        cc.certify(problem, np.eye(5), tighten=False).risk_bound, rel=1e-3
    )
    assert (np.abs(program.contrast()) > 1e-4).sum() == 5


def test_the_cone_of_the_square_reads_as_in_the_paper():
    V = cp.Variable((2, 2), symmetric=True, name="V")
    constraints = SQUARE.cone().constraints(V, cp.Variable(name="tau"))
    assert {v.name() for c in constraints for v in c.variables()} == {"V", "tau", "w_1"}
    [inequality] = [c for c in constraints if len(c.variables()) == 2 and c.shape == (2, 2)]
    assert str(inequality).replace(", 0)", ")") == "diag_vec(w_1) + -V >> 0"


def test_multipliers_in_closed_form():
    V = np.array([[1, 1], [1, 3]])
    assert SQUARE.cone().multipliers(V) == {"w_1": pytest.approx([2, 4], abs=1e-3)}
    X = cc.Ellipsoid(np.diag([4, 1])) * cc.LpBall(1, radius=1e6) * cc.LpBall(1, radius=2)
    found = X.cone().multipliers(np.diag([8, 1, 3e-12, 5]))
    assert list(found) == ["λ_1", "w_2", "w_3"]
    assert np.hstack([*found.values()]) / [2, 3e-12, 5] == pytest.approx(1, abs=1e-3)


def test_the_matrix_of_a_polytope_proves_its_bound():
    vertices, V = np.array([[3, 1], [5, 1], [3, 4], [4, 4]]), np.array([[2, -1], [-1, 1]])
    cone = cc.Polytope(vertices).cone()
    weights, lifted = cone.multipliers(V), np.c_[vertices, np.ones(4)]
    P, s = weights["P_1a"], weights["s_1"].item()
    assert ((lifted @ P) * lifted).sum(axis=1).max() + s == pytest.approx(cone.bound(V), rel=1e-4)
    assert np.linalg.eigvalsh(P + np.diag([0, 0, s]) - np.pad(V, (0, 1)))[0] > -1e-6


@pytest.mark.parametrize("tighten", [False, True])
def test_names_are_those_of_explain(tighten):
    X = (cc.SpectralBall(1, 2) | cc.LpBall(2, 1, 1.2)) & cc.Polyhedron([[1, 1]], 0.5) & SQUARE
    cone, V = X.cone(tighten=tighten), np.array([[2.0, 1], [1, 1]])
    weights, text = cone.multipliers(V), str(cc.explain(cone))
    assert {name[0] for name in weights} == set("ΛPwλs")
    for name in weights:
        [line] = [line for line in text.split("\n") if f"W_{name.split('_')[1]}(x) =" in line]
        assert name[0] in line
    variables = cp.Problem(cp.Minimize(0), cone.constraints(V, 9)).variables()
    assert len({v.name().split()[0] for v in variables} & set(weights)) >= len(weights) - tighten


@pytest.mark.parametrize("tighten", [False, True])
def test_the_zero_form_needs_no_weight(tighten):
    cone = (cc.Box(0, 1, 3) & cc.Monotone(3)).cone(tighten=tighten)
    assert not np.hstack([*cone.multipliers(np.zeros((3, 3))).values()]).any()
