"""Inputs of the kinds that break numerical libraries: accepted, or refused with a remedy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy import inf
from scipy.sparse.linalg import aslinearoperator

import compat as cc
from tests.cases import A5


@pytest.mark.parametrize(
    ("name", "r"),
    [("inf", inf), ("l2", 2), ("L1", 1), ("l_inf", inf), ("max", inf), ("1.5", 1.5), ("2-norm", 2)],
)
def test_a_loss_by_name(name, r):
    assert cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(1), loss=name).loss == r


COUNTS = cc.Problem(np.eye(4), cc.Box([0] * 4, 9), cc.Poisson())

REMEDIES = {
    "no known norm.*'l2'": lambda: cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(1), loss="huber"),
    "give the operand dimension 3": lambda: cc.LpBall(4, 1).preimage(np.ones((3, 4))),
    r"upper.*\(2, 3\).*lower.*\(3, 2\)": lambda: cc.Box(np.zeros((3, 2)), np.ones((2, 3))),
    r"masked entry at \[1\].*without the rows of A": lambda: cc.design(COUNTS).recover(
        np.ma.masked_equal([1, 2, 3, 4], 2)
    ),
    r"negative entry at \[2\].*background": lambda: cc.design(COUNTS).recover([1, 2, -3, 4]),
}


@pytest.mark.parametrize("message", REMEDIES)
def test_remedies(message):
    with pytest.raises(cc.InputError, match=message):
        REMEDIES[message]()


WHOLE = np.array([[2, 1, 0], [0, 1, 3]])

NOISE = cc.Gaussian(0.1)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.int16, np.float32, np.matrix, sp.csr_array, sp.coo_matrix]
    + [aslinearoperator, pd.DataFrame],
)
def test_any_kind_of_matrix(convert):
    X, M = cc.LpBall(3, inf), convert(WHOLE)
    assert cc.Problem(M, X, NOISE, B=M) == cc.Problem(1.0 * WHOLE, X, NOISE, B=1.0 * WHOLE)
    assert X.image(M) == X.image(1.0 * WHOLE)
    assert cc.LpBall(2).preimage(M) == cc.LpBall(2).preimage(1.0 * WHOLE)


@pytest.mark.parametrize("convert", [list, pd.Series, lambda v: np.array(v)[:, None], np.float32])
def test_any_kind_of_vector(convert):
    X, v = cc.Box([0, 0], [1, 2]), convert([1, 2])
    assert cc.Box(0, v) == X
    assert X.support(v) == 5
    assert v in X
    assert X + v == X + np.array([1.0, 2.0])
    estimate = cc.design(cc.Problem(np.eye(2), X, cc.Gaussian(convert([0.25, 0.5]))))
    assert np.array_equal(estimate.recover(v), estimate.recover(np.array([1.0, 2.0])))


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
def test_small_integer_counts_do_not_wrap(kind):
    estimate = cc.design(cc.Problem(A5, cc.Box(np.zeros(4), 400), cc.Poisson()))
    counts = np.array([200, 255, 250, 130, 90])
    assert np.array_equal(estimate.recover(counts.astype(kind)), estimate.recover(1.0 * counts))


def test_arrays_on_the_left_give_sets():
    X = cc.LpBall(3)
    assert WHOLE @ X == sp.csr_array(WHOLE) @ X == sp.csr_matrix(WHOLE) @ X == X.image(WHOLE)
    assert np.ones(3) + X == X + [1, 1, 1]
    assert np.float32(2) * X == np.int64(2) * X == np.array(2.0) * X == X * 2


def test_sets_copy_their_arrays():
    M = np.eye(2)
    sets = [M @ cc.LpBall(2), cc.Ellipsoid(M), cc.Polytope(M), cc.Box(-1, M[0])]
    M *= 5
    assert [X.support([1, 0]) for X in sets] == [1, 1, 1, 1]


def test_forms_with_rounding_are_accepted():
    F = np.random.default_rng(0).standard_normal((2, 4))
    Q = F.T @ F - 1e-14 * np.eye(4) + 1e-15 * np.tri(4)
    for form in (Q, Q.astype(np.float32)):
        X = cc.Ellipsoid(form) & cc.LpBall(4, 2, 10)
        assert X.support(F[0]) == pytest.approx(1, rel=1e-3)


BALL, EYE = cc.LpBall(3), np.eye(3)

STOCHASTIC = np.full((2, 3), 0.5)

REFUSED = {
    r"\(3, 2\).*dimension 3.*transpose": lambda: cc.Problem(WHOLE.T, BALL, NOISE),
    r"B has shape \(2, 2\)": lambda: cc.Problem(WHOLE, BALL, NOISE, B=np.eye(2)),
    r"Intersection.*has 3.*has 2": lambda: BALL & cc.LpBall(2),
    r"image.*3 columns.*\(3, 2\).*transpose": lambda: WHOLE.T @ BALL,
    r"inverse image.*3 rows": lambda: BALL.preimage(WHOLE),
    r"shift.*\(3,\).*\(2,\)": lambda: BALL + [1, 2],
    r"noise has shape \(3,\).*2 channels": lambda: cc.Problem(WHOLE, BALL, cc.Gaussian([1, 1, 1])),
    r"A has a NaN at \[0, 1\]": lambda: cc.Problem([[1, np.nan, np.nan]], BALL, NOISE),
    r"A has an infinite entry at \[0, 2\]": lambda: cc.Problem([[1, 1, inf]], BALL, NOISE),
    r"M has a complex entry at \[0, 0\]": lambda: 1j * EYE @ BALL,
    r"upper has a masked entry at \[1\]": lambda: cc.Box(0, np.ma.masked_equal([1, 2], 2)),
    r"vertices must be real numbers": lambda: cc.Polytope([[1, 2], [3]]),
    r"forms\[1\] is not symmetric.* 1": lambda: cc.Ellitope([EYE, np.tri(3)]),
    r"Q is not positive semidefinite.*-0.5": lambda: cc.Ellipsoid(np.diag([1, -0.5])),
    r"blocks\[0\] is not symmetric": lambda: cc.Spectratope([[np.tri(2)]]),
    r"cov is singular": lambda: cc.SubGaussian(cov=np.ones((2, 2))),
    r"p must lie in \[1, ∞\]": lambda: cc.LpBall(2, 0.5),
    r"loss must lie in \[1, ∞\]": lambda: cc.Problem(EYE, BALL, NOISE, loss=0),
    r"radius must be at least 0": lambda: cc.LpBall(2, radius=-1),
    r"dim must be a whole number": lambda: cc.LpBall(2.5),
    r"sigma must be positive": lambda: cc.Gaussian(0),
    r"probability.*\(0, 1\).*pass 0.05": lambda: cc.Problem(EYE, BALL, NOISE, epsilon=95),
    r"probability.*is 5;": lambda: cc.Problem(EYE, BALL, NOISE, epsilon=5),
    r"empty: LpBall.*radius=1\) and .*\+ \[5, 0, 0\] have no": lambda: cc.Problem(
        EYE, cc.LpBall(3, 1, 9) & BALL & (BALL + [5, 0, 0]) & cc.LpBall(3, 2, 20), NOISE
    ),
    r"Box is empty: entry 1": lambda: cc.Box([0, 2], 1),
    r"unbounded in the direction \[ *0\., +0\., +1\.\].*use fit": lambda: cc.design(
        cc.Problem(EYE[:2], cc.Ellipsoid(np.diag([1, 1, 0])), NOISE)
    ),
    r"unbounded in the direction \[1\.\].*use fit": lambda: cc.design(
        cc.Problem([[0]], cc.Polyhedron([[1]], 0), NOISE)
    ),
    r"A\[0, 0\] = -1.*clip": lambda: cc.Problem(-EYE, cc.Simplex(3), cc.Poisson()),
    r"entry 0 can be -1.*intersect": lambda: cc.Problem(EYE, BALL, cc.Poisson()),
    r"column 0 sums to 2.*A / A.sum": lambda: cc.Problem(2 * EYE, cc.Simplex(3), cc.Discrete(9)),
    r"between 0 and 3.*Simplex\(3\)": lambda: cc.Problem(EYE, cc.Box([0] * 3, 1), cc.Discrete(9)),
    r"omega / 10": lambda: cc.design(
        cc.Problem(STOCHASTIC, cc.Simplex(3), cc.Discrete(10))
    ).recover([4, 6]),
    r"write X & Y": lambda: BALL and BALL,
    r"write M @ X": lambda: BALL * EYE,
    r"X.preimage\(M\)": lambda: BALL @ EYE,
    r"method must be one of": lambda: cc.design(cc.Problem(EYE, BALL, NOISE), "best"),
    r"solver='fast' is unknown.*CLARABEL": lambda: cc.design(
        cc.Problem(EYE, BALL, NOISE), solver="fast"
    ),
    r"must be symmetric": lambda: cc.Norm(dual_ball=cc.Box([-1, -1], [1, 2])),
    r"must be solid": lambda: cc.Norm(dual_ball=[[1], [1]] @ cc.LpBall(1)),
    r"dual ball of the norm is unbounded": lambda: cc.Norm(dual_ball=cc.Ellipsoid(np.diag([1, 0]))),
    r"needs an ℓr loss": lambda: cc.design(
        cc.Problem(EYE, BALL, NOISE, loss=cc.Norm(dual_ball=BALL + BALL)), "coordinate"
    ),
    r"needs sub-Gaussian noise": lambda: cc.linear_estimate(
        cc.Problem(EYE, cc.Simplex(3), cc.Poisson())
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message):
    with pytest.raises(cc.CompatError, match=message) as caught:
        REFUSED[message]()
    assert isinstance(caught.value, ValueError | TypeError)


def test_sparse_blocks_and_a_cut_at_infinity():
    assert cc.Spectratope([[sp.eye_array(2), sp.csr_array(np.ones((2, 2)))]]).support(
        [1, 0]
    ) == pytest.approx(1)
    assert cc.Polyhedron([[1], [-1]], [inf, 2]).support([[1], [-1]]) == pytest.approx([inf, 2])
