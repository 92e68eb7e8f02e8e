"""What `from_cvxpy` makes of each constraint, against CVXPY itself."""

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import compat as cc
from compat.sets import as_node, hermitian_to_real, real_to_hermitian


def grid(e):
    return cp.reshape(e, (2, 3), order="C")


def square(e):
    return cp.reshape(e[:4], (2, 2), order="C")


P = np.tri(6) @ np.tri(6).T / 10
#: For an affine e of six entries and a number r near 2: the constraint, and what it must become.
SPELLINGS = {
    "norm": (lambda e, r: cp.norm(e) <= r, "LpBall(dim=6, p=2,"),
    "norm 1": (lambda e, r: r >= cp.norm1(e), "p=1,"),
    "norm inf": (lambda e, r: 3 * cp.norm(e, "inf") - 1 <= r, "p=inf"),
    "norm 1.5": (lambda e, r: cp.norm(e, 1.5) / 2 <= r, "p=1.5"),
    "parameter": (lambda e, r: cp.norm(e, 3) <= cp.Parameter(value=r), "p=3"),
    "abs": (lambda e, r: cp.abs(grid(e)) <= r / np.arange(1, 7).reshape(2, 3), "Box"),
    "weighted abs": (lambda e, r: cp.multiply(np.arange(1, 7), cp.abs(e)) <= r, "Box"),
    "max abs": (lambda e, r: cp.max(cp.abs(e)) <= r, "Box"),
    "sum abs": (lambda e, r: cp.sum(cp.abs(e)) <= r, "p=1,"),
    "variation": (lambda e, r: cp.tv(e) <= r, "p=1,"),
    "squares": (lambda e, r: e**2 <= r, "Box"),
    "sum of squares": (lambda e, r: cp.sum_squares(e) <= r, "p=2,"),
    "quad over lin": (lambda e, r: cp.quad_over_lin(e, 3) <= r, "p=2,"),
    "fourth powers": (lambda e, r: cp.sum(e**4) <= r, "p=4"),
    "cubes of abs": (lambda e, r: cp.sum(cp.abs(e) ** 3) <= r, "p=3"),
    "squared norm": (lambda e, r: cp.norm1(e) ** 2 <= r, "p=1,"),
    "form": (lambda e, r: cp.quad_form(e, P) <= r, "Ellipsoid"),
    "Frobenius": (lambda e, r: cp.norm(grid(e), "fro") <= r, "p=2,"),
    "complex": (lambda e, r: cp.norm(e[:3] + 1j * e[3:]) <= r, "LpBall(dim=6, p=2,"),
    "spectral": (lambda e, r: cp.norm(grid(e), 2) <= r, "SpectralBall"),
    "nuclear": (lambda e, r: cp.normNuc(grid(e)) <= r, "NuclearBall"),
    "columns": (lambda e, r: cp.norm(grid(e), axis=0) <= r / np.arange(1, 4), "product"),
    "row sums": (lambda e, r: cp.norm(grid(e), "inf") <= r, "product"),
    "groups": (lambda e, r: cp.sum(cp.norm(grid(e), axis=1)) <= r, "GroupBall"),
    "two norms": (lambda e, r: cp.norm(e[:2]) + cp.norm(e[1:]) <= r, "GroupBall"),
    "matrix": (lambda e, r: square(e) << r * np.eye(2) / 2, "Spectrahedron"),
    "Hermitian": (lambda e, r: square(e) + 1j * square(e[2:]) >> -r * np.eye(2), "Spectrahedron"),
    "linear": (lambda e, r: e <= r / 2, "Polyhedron"),
    "equality": (lambda e, r: e[:2] == r / 9, "equalities"),
    # These only look like the library's sets.
    "cubes": (lambda e, r: cp.sum((e + 0.5) ** 3) <= r, "general"),
    "sixth powers": (lambda e, r: (e + 0.5) ** 6 <= r, "general"),
    "inverse": (lambda e, r: cp.power(e + 1, -1) <= r, "general"),
    "root": (lambda e, r: cp.pnorm(e + 1, 0.5) >= r, "general"),
    "moving radius": (lambda e, r: cp.norm(e[1:]) <= r + e[0], "general"),
    "moving divisor": (lambda e, r: cp.quad_over_lin(e[1:], 1 + e[0]) <= r, "general"),
    "positive part": (lambda e, r: cp.norm(cp.pos(e)) <= r / 2, "general"),
    "mixed norms": (lambda e, r: cp.norm(e) + cp.norm1(e) <= r, "general"),
    "many radii": (lambda e, r: cp.norm(e) <= r * np.arange(1, 3), "general"),
    "negative factor": (lambda e, r: -2 * cp.norm(e) >= -r, "general"),
    "partial sums": (lambda e, r: cp.sum(cp.abs(grid(e)), axis=0) <= r / 2, "general"),
}


def supports(x, constraints, directions):
    return [cp.Problem(cp.Maximize(d @ x), constraints).solve("CLARABEL") for d in directions]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_a_constraint_means_what_it_means_to_cvxpy(name, seed):
    spelling, becomes = SPELLINGS[name]
    rng, x = np.random.default_rng([seed, len(name)]), cp.Variable(4)
    e = rng.standard_normal((6, 4)) @ x + rng.uniform(-0.1, 0.1, 6)
    constraints = [spelling(e, rng.uniform(1.5, 2.5)), x >= -3, x <= 2]
    X, d = cc.from_cvxpy(x, constraints), rng.standard_normal((3, 4))
    assert becomes in (text := repr(cc.tree(X)))
    assert ("general" in text) == (becomes == "general")
    assert X.support(d) == pytest.approx(supports(x, constraints, d), abs=2e-6)
    for point in rng.standard_normal((4, 4)) * [[0.1], [0.3], [0.5], [1]]:
        test = cp.Problem(cp.Minimize(cp.norm(x - point)), constraints)
        assert (point in X) == (test.solve("CLARABEL") < 1e-6)


@pytest.mark.parametrize(
    "attributes",
    [{"nonneg": True}, {"symmetric": True}, {"PSD": True}, {"diag": True}, {"bounds": [-0.2, 1]}],
)
def test_attributes_add_no_variable(attributes):
    Y, d = cp.Variable((2, 2), **attributes), np.random.default_rng(0).standard_normal((4, 4))
    constraints = [cp.sum_squares(Y - np.array([[0, 0.3], [0.1, 0]])) <= 1]
    X = cc.from_cvxpy(Y, constraints)
    assert as_node(X)._kind != "image"
    assert X.support(d) == pytest.approx(supports(cp.vec(Y, order="C"), constraints, d), abs=1e-6)


def test_a_hermitian_variable():
    rho, d = cp.Variable((3, 3), hermitian=True), np.random.default_rng(0).standard_normal((4, 9))
    X = cc.from_cvxpy(rho, [rho >> 0, cp.trace(rho) == 1])
    assert X.support(d) == pytest.approx(np.linalg.eigvalsh(real_to_hermitian(d))[:, -1], abs=1e-6)
    Y = cc.from_cvxpy(rho, [cp.norm(rho, "fro") <= 1, cp.imag(rho[0, 1]) >= 0.5])
    state = np.array([[0, 0.6j, 0], [-0.6j, 0, 0], [0, 0, 0]])
    assert (hermitian_to_real(state) in Y, hermitian_to_real(state.conj()) in Y) == (True, False)


def test_empty_and_whole_sets():
    x = cp.Variable(2)
    assert cc.from_cvxpy(x, []).support([1, 0]) == inf
    for constraints in [cp.norm(x) <= -1], [x >= 1, x <= 0], [x == 0, cp.sum(x) == 1], [0 * x >= 1]:
        with pytest.raises(cc.InputError, match="empty"):
            cc.from_cvxpy(x, constraints).support([1, 0])


def test_explain_shows_what_each_constraint_became():
    x = cp.Variable(3)
    constraints = [x >= 0, cp.norm(x) <= 2, cp.sum(x) == 1, cp.SOC(x[0], x[1:]), x <= 1]
    text = " ".join(str(cc.explain(cc.from_cvxpy(x, constraints))).split())
    assert "constraint 1: LpBall(dim=3, p=2, radius=2)" in text
    assert "constraints 0, 4 (inequalities): Box(lower=0, upper=1, dim=3)" in text
    assert "constraint 2 (equalities)" in text
    assert "constraint 3 (general)" in text


def spelled_twice(rng, x, depth=1):
    """A random bounded set around 0, and the constraints that put x in it."""
    n = x.size
    if depth and (operation := rng.integers(4)) < 2:
        y, z, M = cp.Variable(n), cp.Variable(n), rng.standard_normal((n, n))
        (Y, first), (Z, second) = spelled_twice(rng, y, 0), spelled_twice(rng, z, 0)
        return (
            (M @ Y, [*first, x == M @ y]) if operation else (Y + Z, [*first, *second, x == y + z])
        )
    p, c, r = rng.choice([1, 1.5, 2, 4, inf]), rng.uniform(-0.1, 0.1, n), rng.uniform(1, 2)
    M, lower = rng.standard_normal((n + 1, n)), -rng.uniform(0.1, 1, n)
    pencil = np.array([S + S.T for S in rng.standard_normal((n, 3, 3))]) / 3
    others = [
        (cc.LpBall(n + 1, 1, 3).preimage(M), [cp.norm1(M @ x) <= 3]),
        (cc.Ellipsoid(M.T @ M), [cp.quad_form(x, M.T @ M) <= 1]),
        (cc.Box(lower, 0.5), [x >= lower, x <= 0.5]),
        (cc.Polyhedron(M, 0.5), [M @ x <= 0.5]),
        (cc.Monotone(n), [cp.diff(x) >= 0]),
        (cc.AffineSubspace(M[:1], 0), [M[0] @ x == 0]),
        (
            cc.Spectrahedron(np.eye(3), pencil),
            [np.eye(3) + sum(x[k] * S for k, S in enumerate(pencil)) >> 0],
        ),
    ]
    X, constraints = cc.LpBall(n, p, r) + c, [cp.norm(x - c, p) <= r]
    for k in rng.choice(len(others), rng.integers(3), replace=False):
        X, constraints = X & others[k][0], constraints + others[k][1]
    return X, constraints


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 12))]
)
def test_both_spellings_give_one_bound(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    X, constraints = spelled_twice(rng, x)
    A = rng.standard_normal((3, 5))
    native, foreign = (
        cc.design(cc.Problem(A, Y, cc.Gaussian(0.05)), "central").risk_bound
        for Y in (X, cc.from_cvxpy(x, constraints))
    )
    assert foreign == pytest.approx(native, rel=0.02)


@pytest.mark.parametrize("written", [lambda f: f <= 0, lambda f: 2 * f + 1 <= 3, lambda f: -f >= 0])
def test_an_indicator_keeps_its_conic_form(written):
    x = cp.Variable(2)
    X = cc.from_cvxpy(x, [written(cp.transforms.indicator([cp.norm(x) <= 1]))])
    assert X.support([3, 4]) == pytest.approx(5)
