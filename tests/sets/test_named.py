"""The named sets and `from_cvxpy`, against closed forms and CVXPY models written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat import gallery
from compat.checker.intervals import rigorous
from compat.checker.polars import dual_point
from tests.trees import named_leaf, random_problem

RNG = np.random.default_rng(0)
PENCIL = np.array([M + M.T for M in RNG.standard_normal((6, 3, 3))])


def grid(x, rows=2):
    return cp.reshape(x, (rows, -1), order="C")


def isotropic(Y):
    down, right = Y[1] - Y[0], cp.diff(Y, axis=1)
    corners = cp.sum(cp.norm(cp.vstack([down[:2], right[0]]), axis=0))
    return corners + cp.abs(down[2]) + cp.norm1(right[1])


MODELS = {
    "monotone": (cc.Monotone(6), lambda x: [cp.diff(x) >= 0]),
    "decreasing": (cc.Monotone(6, False), lambda x: [cp.diff(x) <= 0]),
    "convex": (cc.ConvexSequence(6), lambda x: [cp.diff(x, 2) >= 0]),
    "smooth": (cc.Smooth(6, 0.3, 3, inf), lambda x: [cp.abs(cp.diff(x, 3)) <= 0.3]),
    "smooth image": (
        cc.Smooth((2, 3), 0.5, 1),
        lambda x: [
            cp.sum_squares(cp.diff(grid(x))) + cp.sum_squares(cp.diff(grid(x), axis=1)) <= 0.25
        ],
    ),
    "variation": (cc.TotalVariation(6, 1.5), lambda x: [cp.tv(x) <= 1.5]),
    "isotropic": (cc.TotalVariation((2, 3), 1.5, True), lambda x: [isotropic(grid(x)) <= 1.5]),
    "groups": (
        cc.GroupBall([[5, 0], [1, 2, 4], [3]], 2),
        lambda x: [cp.norm(x[[0, 5]]) + cp.norm(x[[1, 2, 4]]) + cp.abs(x[3]) <= 2],
    ),
    "nuclear": (cc.NuclearBall(2, 3, 2), lambda x: [cp.normNuc(grid(x)) <= 2]),
    "spectrahedron": (
        cc.Spectrahedron(np.eye(3), PENCIL),
        lambda x: [np.eye(3) + sum(x[k] * M for k, M in enumerate(PENCIL)) >> 0],
    ),
    "density": (
        cc.DensityMatrices(3),
        lambda x: [(Y := grid(x, 3)) >> 0, Y == Y.T, cp.trace(Y) == 1],
    ),
    "correlation": (
        cc.CorrelationMatrices(3),
        lambda x: [(Y := grid(x, 3)) >> 0, Y == Y.T, cp.diag(Y) == 1],
    ),
    "entropy": (None, lambda x: [cp.sum(x) == 1, cp.sum(cp.rel_entr(x, 1 / 6)) <= 0.1]),
    "means": (None, lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3), cp.log_sum_exp(x) <= 2]),
}


def support(constraints, x, d):
    return cp.Problem(cp.Maximize(d @ x), [*constraints, cp.abs(x) <= 1]).solve("CLARABEL")


@pytest.mark.parametrize("name", MODELS)
def test_support_functions(name):
    X, model = MODELS[name]
    x, rng = cp.Variable(6 if X is None else X.dim), np.random.default_rng(1)
    d = rng.standard_normal((3, x.size))
    expected = [support(model(x), x, row) for row in d]
    for Y in filter(lambda Y: Y is not None, [X, cc.from_cvxpy(x, model(x))]):
        assert (Y & cc.LpBall(x.size, inf)).support(d) == pytest.approx(expected, abs=1e-6)
    assert X is None or type(X).__name__ not in X._repr_latex_()


@pytest.mark.parametrize("written", ["by name", "in CVXPY"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.thinned(5)
def test_designs_fits_and_files(name, written, tmp_path):
    X, model = MODELS[name]
    x = cp.Variable(6 if X is None else X.dim)
    X = (X if written == "by name" and X is not None else cc.from_cvxpy(x, model(x))) & cc.LpBall(
        x.size, inf
    )
    problem = cc.Problem(np.tri(x.size)[::2], X, cc.Gaussian(0.02), B=np.eye(2, x.size))
    truth, estimate = (
        cc.sample(X, 1)[0],
        cc.design(problem, "conic" if written == "by name" else "auto"),
    )
    result = cc.fit(problem, problem.observe(truth, 0))
    for each in estimate, result:
        each.save(tmp_path / "a.npz")
        assert cc.load(tmp_path / "a.npz").problem == problem
    assert ((result.lower - 1e-7 <= truth[:2]) & (truth[:2] <= result.upper + 1e-7)).all()
    assert result.upper == pytest.approx(result.confidence_set.support(problem.B), abs=1e-4)
    assert np.linalg.norm(np.subtract(*estimate.worst_pair())[:2]) <= estimate.risk_bound
    assert "What carries" in str(cc.explain(estimate))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.thinned(5)
def test_random_problems(seed):
    problem = random_problem(seed, named_leaf)
    estimate = cc.design(problem, "central" if seed % 2 else "auto")
    pair = estimate.worst_pair()
    assert (
        problem.norm(problem.B @ (pair[0] - pair[1])) / (1 + seed % 2) <= estimate.risk_bound + 1e-8
    )


def test_cone_bounds():
    groups = [[0, 3], [1], [2, 4, 5]]
    for X in cc.GroupBall(groups), cc.NuclearBall(2, 3):
        assert X.cone().bound(np.eye(6)) == pytest.approx(1)
    V = PENCIL.reshape(6, -1) @ PENCIL.reshape(6, -1).T
    largest = max(np.linalg.eigvalsh(V[np.ix_(g, g)])[-1] for g in groups)
    for solver in "structured", "CLARABEL":
        assert cc.GroupBall(groups, 3).cone().bound(V, solver=solver) == pytest.approx(9 * largest)


@pytest.mark.slow
def test_the_nuclear_norm_as_a_loss():
    loss, W = cc.Norm(ball=cc.NuclearBall(2, 3, 2)), PENCIL[0, :2]
    assert loss(W.ravel()) == pytest.approx(np.linalg.norm(W, "nuc") / 2)
    assert cc.polar(cc.SpectralBall(2, 3, 4)) == cc.NuclearBall(2, 3, 0.25)
    estimate = cc.design(
        cc.Problem(np.eye(6), cc.NuclearBall(2, 3), cc.Gaussian(0.01), loss=loss), "central"
    )
    assert estimate.risk_bound < 0.03
    assert cc.simulate(estimate, trials=60).coverage >= 0.85  # The bound is nearly attained.


def test_other_variables_mean_for_some_value():
    Y, y, size = cp.Variable((2, 3)), cp.Variable(), cp.Parameter(value=2.0)
    X = cc.from_cvxpy(Y, [Y[0] == y, Y[1] == 0, cp.abs(y) <= size])
    assert [2, 2, 2, 0, 0, 0] in X
    assert [2, 1, 2, 0, 0, 0] not in X
    S = cp.Variable((2, 2), PSD=True)
    assert cc.from_cvxpy(S, [cp.trace(S) <= 1]).support([1, 1, 1, 1]) == pytest.approx(2)


def test_what_cannot_be_proved_is_left_out_with_a_warning():
    X = (np.eye(2, 3) @ cc.Polyhedron([[1, 1, -1], [1, 0, -1]], 0)) & cc.LpBall(2)
    with pytest.warns(cc.CompatWarning, match="leaves out"):
        assert cc.design(cc.Problem([[1, 0]], X, cc.Gaussian(0.01))).risk_bound < 2.1


@pytest.mark.parametrize("family", ["second_order", "semidefinite", "exponential", "power"])
def test_repaired_directions_are_in_the_dual_cone(family):
    rng, width = np.random.default_rng(0), 4 if family == "semidefinite" else 3
    a, b, c = rng.standard_normal((3, 500))
    boundary = {
        "second_order": [np.hypot(a, b), a, b],
        "semidefinite": [a * a, a * b + c, a * b - c, b * b],
        "exponential": [3 * a, np.ones(500), np.exp(3 * a)],
        "power": [abs(a), abs(b), np.sign(c) * abs(a) ** 0.3 * abs(b) ** 0.7],
    }[family]
    with rigorous():
        z = dual_point(family, rng.standard_normal((300, width)), 0.3).mid
        again = dual_point(family, z, 0.3).mid
    assert (z @ boundary >= -1e-12 * (np.abs(z) @ np.abs(boundary))).all()
    assert again == pytest.approx(z, abs=1e-9)


@pytest.mark.slow
def test_tomography():
    problem, state = gallery.example("tomography")
    result = cc.fit(problem, problem.observe(state, 0))
    assert 0.88 < result.lower < 0.9 + 0.1 / 8 < result.upper < 0.94


POINT = cp.Variable(2)
REFUSED = {
    "index 1 more than once": lambda: cc.GroupBall([[0, 1], [1, 2]]),
    "leaves out the index 1": lambda: cc.GroupBall([[0], [2]]),
    "no empty one": lambda: cc.GroupBall([[0], []]),
    "list of lists": lambda: cc.GroupBall([0, 1]),
    "an index must be a whole number": lambda: cc.GroupBall([[0.5, -1]]),
    r"matrices\[1\] is not symmetric": lambda: cc.Spectrahedron(np.eye(2), [np.eye(2), np.tri(2)]),
    "constant is not symmetric": lambda: cc.Spectrahedron(np.tri(2), [np.eye(2)]),
    r"shape \(dim, 2, 2\)": lambda: cc.Spectrahedron(np.eye(2), np.eye(2)),
    "shape must be a whole number": lambda: cc.Smooth((3, 0), 1),
    "constraint 1 is not convex": lambda: cc.from_cvxpy(POINT, [POINT <= 1, cp.norm(POINT) >= 1]),
    "constraint 0 is bool": lambda: cc.from_cvxpy(POINT, [True]),
    "needs a CVXPY Variable": lambda: cc.from_cvxpy(2 * POINT, []),
    "no integer": lambda: cc.from_cvxpy(POINT, [POINT == cp.Variable(2, integer=True)]),
    "has no value": lambda: cc.from_cvxpy(POINT, [POINT <= cp.Parameter()]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(cc.CompatError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("R", [1e-4, 3e-3, 1, 50, 1e3, 1e6])
@pytest.mark.parametrize(
    "ball",
    [
        lambda x, R: [cp.sum(x**2) <= R**2],
        lambda x, R: [cp.sum(x**4) <= R**4, x <= 1e3 * R],
        lambda x, R: [cp.sum(cp.abs(x) ** 3) <= R**3],
        lambda x, R: [cp.square(x) <= R**2, x >= 1e-9 * R],
        lambda x, R: [cp.sum_squares(x + np.array([R, 0, 0])) <= 4 * R**2],
        lambda x, R: [cp.sum_squares(x / R) <= 1, cp.abs(x) <= 1e6 * R],
        lambda x, R: [cp.matrix_frac(x, np.eye(3)) <= R**2],
        lambda x, R: [cp.norm(x, 3) <= R],
        lambda x, R: [cp.exp(30 * x / R) <= np.exp(30)],
        lambda x, R: [cp.exp(30 * x / R - 60) <= np.exp(-30)],
    ],
)
def test_powers_in_any_units(ball, R):
    x = cp.Variable(3)
    X = cc.from_cvxpy(x, ball(x, R))
    assert X.support([1, 0, 0]) == pytest.approx(R, rel=1e-5)
    assert R * np.array([0.99, 1e-3, 1e-3]) in X
    assert R * np.array([1.01, 1e-3, 1e-3]) not in X


def test_a_parabola_has_no_bound_and_a_finite_set_is_not_convex():
    y = cp.Variable(2)
    assert cc.from_cvxpy(y, [y[0] ** 2 <= y[1]]).cone().bound(np.diag([1.0, 0])) == np.inf
    with pytest.raises(cc.InputError, match="convex"):
        cc.from_cvxpy(y, [cp.FiniteSet(y, [0, 3])])
