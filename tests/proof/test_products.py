"""Products of inequalities, against vertices, closed forms, CVXPY and forgeries."""

import copy
import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from scipy.optimize import nnls

import compat as cc
from compat.checker import products as checker
from compat.checker.cones import Cones
from compat.checker.intervals import rigorous
from compat.proof import provable
from compat.proof.products import Products, products
from compat.solvers.products.moments import holder

TRIANGLE = cc.Polyhedron([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])


def random_polyhedron(rng, n, cuts):
    """G and h of a box with random cuts, which all leave the origin inside."""
    G = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(cuts, n))])
    return G, rng.uniform(0.05, 1, len(G))


def vertices(G, h):
    corners = [
        np.linalg.solve(G[rows], h[rows])
        for rows in map(list, itertools.combinations(range(len(G)), G.shape[1]))
        if abs(np.linalg.det(G[rows])) > 1e-9
    ]
    return np.array([x for x in corners if (G @ x <= h + 1e-12).all()])


def ellipsoid(X, centred=True):
    """The proof of an ellipsoid that is aimed at the radius of the set."""
    return products(X, centred).ellipsoid(np.eye(X.dim), holder(2), np.zeros((0, X.dim)), None, inf)


def lengths(proof, points):
    return np.linalg.norm(np.c_[points, np.ones(len(points))] @ proof["V"].T, axis=1)


def checked(X, proof):
    tree = provable(X)
    with rigorous():
        return checker.ellipsoid(tree.writer(tree.boxes), tree.statement, proof)


def central(X, A, sigma=0.05):
    return cc.design(cc.Problem(A, X, cc.Gaussian(sigma)), "central").risk_bound


@pytest.mark.parametrize("seed", range(6))
def test_no_vertex_beats_the_cone_and_one_is_near(seed):
    """Up to four inequalities the rule is exact, and with a few more it is nearly so."""
    rng = np.random.default_rng(seed)
    G, h = random_polyhedron(rng, n := 2 + seed % 3, 3)
    units, shift = np.diag(10.0 ** rng.uniform(-3, 3, n)), rng.normal(size=n) * seed
    X, points = units @ (cc.Polyhedron(G, h) + shift), (vertices(G, h) + shift) @ units
    F = rng.normal(size=(n, n)) @ np.linalg.inv(units)
    largest = np.sum((points @ F.T) ** 2, axis=1).max()
    assert largest <= X.cone(tighten=True).bound(F.T @ F) <= 1.03 * largest
    widest = np.sum(((points[:, None] - points) @ F.T / 2) ** 2, axis=2).max()
    assert widest <= X.symmetrized().cone(tighten=True).bound(F.T @ F) <= 1.1 * widest


def test_it_is_exact_on_a_simplex_past_forty_entries():
    n = 48
    X, corners = cc.Monotone(n) & cc.Box(np.zeros(n), 1), np.triu(np.ones((n + 1, n)))
    F = np.random.default_rng(0).normal(size=(n, n)) - 0.1
    largest = np.sum((corners @ F.T) ** 2, axis=1).max()
    assert largest <= X.cone(tighten=True).bound(F.T @ F) <= 1.02 * largest


def _k_support():
    x, t = cp.Variable(4), cp.Variable(4)
    energy = sum(cp.quad_over_lin(x[i], t[i]) for i in range(4))
    return cc.from_cvxpy(x, [energy <= 1, t >= 0, t <= 1, cp.sum(t) <= 2])


def _entropy():
    x = cp.Variable(3)
    return cc.from_cvxpy(x, [cp.sum(cp.entr(x)) >= 0.5, cp.sum(x) == 1])


CUBE, SIGNS = cc.Box(np.zeros(3), 1), cc.Nonnegative(3)
PAULI = [[[0, 1], [1, 0]], [[1, 0], [0, -1]]]
KINDS = {
    "equality": lambda: CUBE & cc.Box([1], [1]).preimage(np.ones((1, 3))),
    "hidden equality": lambda: SIGNS & cc.Polyhedron([[1, 1, 1], [-1, -1, -1]], [1, -1]),
    "polytope": lambda: cc.Simplex(3) & cc.Monotone(3),
    "ℓ1 ball": lambda: cc.LpBall(3, 1, 1.5) & CUBE,
    "ℓ1.5 and ℓ4 balls": lambda: cc.LpBall(3, 1.5) & (cc.LpBall(3, 4, 0.7) + 0.1) & SIGNS,
    "ellipsoid": lambda: cc.Ellipsoid(np.diag([1, 100, 1e4])) & cc.Monotone(3),
    "group ball": lambda: cc.GroupBall([[0, 1], [2]]) & SIGNS,
    "product": lambda: (TRIANGLE * cc.Box([0], [1])) & cc.Monotone(3),
    "negative factor": lambda: -2 * (CUBE & cc.Monotone(3)) + 1000,
    "sum": lambda: TRIANGLE + (-TRIANGLE & cc.LpBall(2, 2, 0.8)),
    "flat image": lambda: np.array([[1, 2], [0, 1], [3, 1]]) @ TRIANGLE,
    "hull": lambda: ((TRIANGLE + 3) | (cc.LpBall(2) - 1)) & cc.Polyhedron([[1, -1]], 0.2),
    "unbounded operand": lambda: (np.eye(3) @ SIGNS) & cc.Polyhedron(np.ones(3), 1),
    "second order": _k_support,
    "exponential": _entropy,
    "matrix inequality": lambda: cc.Spectrahedron(np.diag([1, 100]), PAULI),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_node_stays_in_its_ellipsoid_and_nearly_touches_it(kind):
    X = KINDS[kind]()
    points = cc.sample(X, 40)
    assert 0.75 < lengths(ellipsoid(X), points).max() <= 1


def test_the_k_support_ball_lies_in_the_unit_ball():
    assert 1 <= _k_support().cone(tighten=True).bound(np.eye(4)) <= 1.01


def test_a_matrix_inequality_gives_the_frobenius_ball():
    """The traceless parts of the density matrices of order 3, whose slabs give only a box."""
    basis = np.linalg.qr(np.c_[np.eye(3).ravel(), cc.sample(cc.DensityMatrices(3), 5).T])[0]
    X = cc.Spectrahedron(np.eye(3) / 3, basis[:, 1:].T.reshape(5, 3, 3))
    assert X.cone(tighten=True).bound(np.eye(5)) == pytest.approx(2 / 3, rel=1e-3)
    assert X.cone().bound(np.eye(5)) > 1


@pytest.mark.parametrize("kind", ["equality", "ℓ1 ball", "flat image", "matrix inequality"])
def test_the_constraints_for_cvxpy_have_the_products(kind):
    X, tau = KINDS[kind](), cp.Variable()
    F = np.random.default_rng(0).normal(size=(X.dim, X.dim))
    cone = X.cone(tighten=True)
    least = cp.Problem(cp.Minimize(tau), cone.constraints(F.T @ F, tau)).solve("CLARABEL")
    assert least == pytest.approx(cone.bound(F.T @ F), rel=2e-3)
    assert least >= (1 - 1e-6) * cone.gap(F.T @ F).lower


def test_the_design_is_that_of_the_whole_relaxation():
    """The literal program, with every product as a variable of CVXPY."""
    rng = np.random.default_rng(1)
    (G, h), A = random_polyhedron(rng, 6, 6), rng.normal(size=(3, 6))
    S, N = np.c_[-G, h], cp.Variable((len(G),) * 2, symmetric=True)
    tau, Theta = cp.Variable(), cp.Variable((3, 3), PSD=True)
    W = tau * np.diag(np.eye(7)[-1]) - S.T @ N @ S
    least = cp.Problem(
        cp.Minimize(tau + cp.trace(Theta)),
        [N >= 0, W >> 0, W[:6, :6] + A.T @ Theta @ A >> np.eye(6)],
    ).solve("CLARABEL")
    Q = products(X := cc.Polyhedron(G, h), True).ellipsoid(np.eye(6), holder(2), A, None, inf)["V"][
        :, :6
    ]
    ours = cp.Problem(
        cp.Minimize(tau + cp.trace(Theta)), [tau * (Q.T @ Q) + A.T @ Theta @ A >> np.eye(X.dim)]
    ).solve("CLARABEL")
    assert 0.9999 * least <= ours <= 1.01 * least


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 12))]
)
def test_a_constraint_never_hurts_and_a_redundant_one_never_helps(seed):
    rng = np.random.default_rng(seed)
    n = 6 + seed
    A, (G, h) = rng.normal(size=(n // 2, n)), random_polyhedron(rng, n, n)
    if seed % 2:
        G = np.vstack([np.eye(n), -np.eye(n), np.diff(np.eye(n), 1 + seed % 4 // 2, axis=0)])
        h = np.r_[np.ones(2 * n), np.zeros(len(G) - 2 * n)]
    X, g = cc.Polyhedron(G, h), rng.normal(size=(3, n))
    bound = central(X, A)
    assert central(X & cc.Polyhedron(g, X.support(g)), A) >= 0.97 * bound
    for Y in cc.Polyhedron(g, 0.8 * X.support(g)), cc.LpBall(n, [1, 2, 3][seed % 3], n / 2):
        assert central(X & Y, A) <= 1.03 * bound


@pytest.mark.parametrize(
    "call",
    [
        lambda X, A: cc.design(cc.Problem(A, X, cc.Gaussian(1))).prior_bound,
        lambda X, A: cc.linear_estimate(cc.Problem(A, X, cc.Gaussian(0.3))).risk_bound,
        lambda X, A: cc.design(cc.Problem(A, X, cc.Gaussian(0.3), loss=1), "central").risk_bound,
        lambda X, A: cc.design(cc.Problem(A, X, cc.SubGaussian(0.1), loss=3), "conic").risk_bound,
        lambda X, A: cc.design(cc.Problem(30 * A, X, cc.Poisson()), "conic").risk_bound,
    ],
    ids=["prior", "linear", "1-norm", "3-norm", "counts"],
)
def test_inequalities_do_as_well_as_vertices(call):
    X, corners = cc.Monotone(6) & cc.Box(np.zeros(6), 1), np.triu(np.ones((7, 6)))
    A = np.kron(np.eye(2), np.ones(3))
    assert call(X, A) == pytest.approx(call(cc.Polytope(corners), A), rel=0.03)


@pytest.mark.parametrize(
    "point",
    [cc.Box([1, 2], [1, 2]), cc.Polytope([[1, 2]]), cc.Box([1, 2], 3) & cc.Box(0, [1, 2])],
    ids=["equalities", "vertex", "touching"],
)
def test_a_single_point_is_known_without_error(point):
    estimate = cc.design(cc.Problem(np.eye(2), point & cc.LpBall(2, 2, 5), cc.Gaussian(0.1)))
    assert estimate.risk_bound < 1e-4
    assert estimate.recover([1.1, 1.9]) == pytest.approx([1, 2], abs=1e-6)


def test_a_general_norm_does_as_well_as_with_vertices():
    """The first solve's matrix for the dual ball would aim the ellipsoid 18% worse."""
    X, corners = cc.Monotone(6) & cc.Box(np.zeros(6), 1), np.triu(np.ones((7, 6)))
    A, loss = (
        np.kron(np.eye(2), np.ones(3)),
        cc.Norm(dual_ball=cc.Box(-np.arange(1, 7), np.arange(1, 7))),
    )
    ours, exact = (
        cc.design(cc.Problem(A, Y, cc.Gaussian(0.03), loss=loss), "central").risk_bound
        for Y in (X, cc.Polytope(corners))
    )
    assert ours == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_the_constant_is_a_sum_of_slacks(kind):
    """So the products hold each inequality by itself, with no row for 1 ≥ 0."""
    S = products(KINDS[kind](), True).region.S
    assert nnls(S.T, np.eye(len(S.T))[0])[1] < 1e-6


def test_no_ellipsoid_is_sought_where_the_data_alone_set_the_bound(monkeypatch):
    X, sought = cc.Monotone(4) & cc.Box(np.zeros(4), 1), []
    monkeypatch.setattr(Products, "ellipsoid", lambda *arguments: sought.append(arguments))
    central(X, np.eye(4), sigma=1e-3)
    assert not sought
    central(X, np.eye(4), sigma=1)
    assert sought


@pytest.fixture(scope="module")
def honest():
    X = cc.Simplex(3) & cc.Monotone(3) & cc.LpBall(3, 2, 0.9)
    return X, ellipsoid(X)


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("V", lambda V: 1.02 * V),
        ("V", lambda V: V + 0.05 * np.eye(1, 4, 3)),
        ("pairs", lambda N: 0 * N),
        ("pairs", lambda N: 1.1 * N),
        ("pairs", lambda N: N * np.nan),
        ("margins", lambda margins: -margins),
        ("margins", lambda margins: margins + 0.1 * (margins > 0)),
        ("equalities", lambda weights: 0 * weights),
        ("basis", lambda T: 0 * T),
        ("basis", lambda T: T[:, :1]),
        ("basis", lambda T: T[:4, :4]),
    ],
)
def test_a_forged_multiplier_fails(honest, key, change):
    X, proof = honest
    checked(X, proof)
    with pytest.raises(cc.CertificateError):
        checked(X, proof | {key: change(proof[key])})


def test_a_negative_weight_fails_although_its_form_is_definite():
    """With N = −I, the form 1 − ‖Fx‖² + Σ s² would hold for an F that is far too large."""
    proof = ellipsoid(TRIANGLE) | {"V": 3 * np.eye(2, 3), "pairs": -100 * np.eye(3)}
    with pytest.raises(cc.CertificateError, match="negative weight"):
        checked(TRIANGLE, proof)


def test_a_proof_holds_for_no_larger_set(honest):
    for X in (
        cc.Simplex(3) & cc.Polyhedron(-np.diff(np.eye(3), axis=0), 0.2) & cc.LpBall(3, 2, 0.9),
        cc.Polytope(np.diag([2, 1, 1])) & cc.Monotone(3) & cc.LpBall(3, 2, 0.9),
    ):
        assert lengths(honest[1], cc.sample(X, 40)).max() > 1
        with pytest.raises(cc.CertificateError, match="fails"):
            checked(X, honest[1])


def test_differences_bound_no_centre():
    proof = ellipsoid(X := TRIANGLE + 5, centred=False) | {"root": 1.0}
    assert proof["differences"]
    assert lengths(proof, [[5, 5]]) > 2
    tree = provable(X)
    with rigorous(), pytest.raises(cc.CertificateError, match="no centre"):
        Cones(tree.writer(tree.boxes)).operand(
            tree.statement, {"ignored": True, "products": proof}, True
        )


def test_no_products_below_a_hull():
    """There the operand's variable lies in αX, and the rule takes α to be 1."""
    problem = cc.Problem(np.ones((1, 2)), (TRIANGLE + 5) | cc.LpBall(2), cc.Gaussian(1))
    certificate = cc.design(problem, "conic", tighten=False).certificate
    proof = copy.deepcopy(certificate.proof)
    proof["conic"]["signal"]["parts"][0]["products"] = ellipsoid(TRIANGLE + 5) | {"root": 1.0}
    with pytest.raises(cc.CertificateError, match="below a hull"):
        replace(certificate, proof=proof).verify()


def test_the_papers_cone_has_no_products():
    problem = cc.Problem(np.ones((1, 6)), cc.Monotone(6) & cc.Box(np.zeros(6), 1), cc.Gaussian(1))
    for tighten in False, True:
        argument = cc.design(problem, "conic", tighten=tighten).certificate._argument
        assert ("products" in argument["signal"]) == tighten
