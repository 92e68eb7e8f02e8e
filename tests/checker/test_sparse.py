"""The checker on sparse matrices: against exact arithmetic, closed forms and forgeries."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import ndtri

import compat as cc
from compat.checker.intervals import Interval, rigorous
from compat.checker.ranges import Ranges, below
from compat.checker.sparse import SparseInterval
from compat.checker.stated import stated_box
from compat.io import files
from compat.proof.certificate import complete
from compat.proof.trees import provable
from compat.sets import statement
from tests.model.test_sparse import LARGE, N, in_little_memory
from tests.rationals import exact
from tests.trees import random_tree


def wild(rng, *shape, orders=8):
    """Half of the entries are 0, and the others have many sizes."""
    sizes = 10.0 ** rng.uniform(-orders, orders, shape)
    return rng.standard_normal(shape) * sizes * (rng.random(shape) < 0.5)


def holds(interval, truth):
    if isinstance(interval, SparseInterval):
        mid, rad = np.zeros((2, *interval.shape))
        places = interval.row, interval.column
        mid[places], rad[places] = interval.values.mid, interval.values.rad
        interval = Interval(mid, rad)
    return (abs(exact(interval.mid) - truth) <= exact(interval.rad)).all()


@pytest.mark.parametrize("orders", [0, 8, 150])
@pytest.mark.parametrize("seed", range(5))
def test_sparse_arithmetic_holds_the_exact_result(seed, orders):
    rng = np.random.default_rng(seed)
    P, Q, R, v = (wild(rng, *shape, orders=orders) for shape in [(6, 40), (40, 7), (6, 7), (40,)])
    rad = np.abs(P) * rng.choice([0, 1e-9])
    point = exact(P) + exact(rad) * rng.choice([-1, 1], P.shape)
    S = SparseInterval.of(Interval(P, rad))
    with rigorous():
        assert holds(Interval(P, rad) @ sp.csr_array(Q), point @ exact(Q))
        assert holds(-(S @ sp.csr_array(Q)) + R, exact(R) - point @ exact(Q))
        assert holds(S @ v, point @ exact(v))
        assert holds((S * v).T[3:, 1:4], (point * exact(v)).T[3:, 1:4])
        assert holds(S.norm(1), abs(point).sum(axis=1))
        assert holds(S.norm(np.inf), abs(point).max(axis=1))
        assert (exact(S.norm(2).upper) ** 2 >= (point**2).sum(axis=1)).all()
        assert (exact(S.norm(3).upper) ** 3 >= (abs(point) ** 3).sum(axis=1)).all()


def test_the_error_of_a_product_grows_with_the_fullest_column_only():
    terms = np.r_[1.0, np.full(999, 2.0**-53)]  # each small one is lost when added in turn
    column = sp.csr_array(terms[:, None])
    assert holds(Interval.of(np.ones(1000)) @ column, exact(terms).sum())
    assert (Interval.of(np.ones(N)) @ sp.eye_array(N)).rad.max() < 1e-15


@pytest.mark.parametrize("seed", range(40))
def test_the_stated_box_holds_the_set(seed):
    X = random_tree(seed, depth=3)
    with rigorous():
        box = stated_box(statement(X))
    values = X.support(np.vstack([np.eye(3), -np.eye(3)]))
    assert (values <= np.r_[box.upper, -box.lower] + 1e-7).all()


@pytest.mark.parametrize(
    ("X", "lower", "upper"),
    [
        (cc.Polyhedron([[1, 2]], 4) & cc.Box(1, np.inf, 2), [1, 1], [2, 1.5]),
        (cc.Box(0, 1, 2).preimage(np.diag([2, -4])) + np.ones(2), [1, 0.75], [1.5, 1]),
        (cc.Simplex(2).symmetrized() | 2 * cc.Box([0, 0], [1, 0]), [-0.5, -0.5], [2, 0.5]),
        (cc.Polyhedron([[1, -1]], 0) & cc.Nonnegative(2), [-np.inf] * 2, [np.inf] * 2),
    ],
)
def test_stated_boxes(X, lower, upper):
    with rigorous():
        box = stated_box(statement(X))
    assert np.r_[box.lower, box.upper] == pytest.approx(np.r_[lower, upper])


@pytest.mark.parametrize(
    "name", ["variation", "shapes", "total", "image", "index", "moved", "hull"]
)
def test_a_large_set_has_a_box_at_once(name):
    with in_little_memory():
        assert provable(LARGE[name]()).boxes["stated"]


def test_a_test_of_the_total_bounds_a_large_confidence_set():
    """The weights are known to lie in [1, 3], so an entry can take all of the total 6."""
    signal, weights = LARGE["isotropic"](), Interval(np.full((1, N), 2.0), np.ones((1, N)))
    proof = {"boxes": {"stated": True}, "mid": np.zeros(N)}
    with in_little_memory(), rigorous():
        ranges = Ranges(statement(signal), weights, below(np.array([6.0])), proof)
    assert (ranges.box[0] == 0).all()
    assert ((ranges.box[1] >= 6) & (ranges.box[1] < 12)).all()


SIGMA, EPSILON = 1e-3, 0.05


def thresholding(n):
    """The coordinate design for A = I and the ℓ1 ball, and the cap on each entry."""
    identity, cap = sp.eye_array(n, format="csr"), -SIGMA * ndtri(EPSILON / 2 / n) * (1 + 1e-6)
    problem = cc.Problem(identity, cc.LpBall(n, 1), cc.Gaussian(SIGMA), epsilon=EPSILON)
    argument = {"weights": identity * cap, "support": {}, "opposite": {}}
    argument |= {"gamma": np.ones(n), "rho": 1.0, "log_price": -np.log(cap)}
    proof = {"boxes": provable(problem.signal).boxes, "coordinate": argument}
    return complete(problem, identity / cap, proof), cap


def averaging(noise):
    """The midpoint for the mean of a large image, from the test of its total."""
    B = cc.region_means(np.ones(N))
    problem = cc.Problem(1e4 * sp.eye_array(N), LARGE["variation"](), noise, B=B, loss=np.inf)
    shares = [{"share": np.zeros((1, N))}, {"share": np.zeros((1, N))}]
    argument = {"weights": [[4 / N**0.5 / 100]], "support": {"parts": shares}}
    argument["opposite"] = argument["support"]
    H = np.full((N, 1), 1 / (400 * N**0.5))
    variances = {"parts": [{"share": H.T**2 * 1e4}, shares[1]]}
    proof = {"boxes": provable(problem.signal).boxes, "variances": variances}
    return complete(problem, H, proof | {"coordinate": argument, "midpoints": True})


ABOUT = {"method": "coordinate", "tighten": True, "seconds": 0, "solver": "", "gap": 0}
ABOUT |= {"tried": [], "notes": []}


def reloaded(certificate, path):
    files.write(certificate, ABOUT, path)
    return files.read(path)[0]


def test_a_diagonal_proof_gives_the_closed_form(tmp_path):
    with in_little_memory():
        certificate, cap = thresholding(N)
        assert certificate.risk_bound == pytest.approx(2 * np.sqrt(cap))
        assert reloaded(certificate, tmp_path / "a.npz").verify() == certificate.risk_bound
    assert sum(entry.size for entry in np.load(tmp_path / "a.npz").values()) < 20 * N


@pytest.mark.parametrize("noise", [cc.Gaussian(100), cc.Poisson()])
def test_a_proof_about_a_large_image(noise, tmp_path):
    with in_little_memory():
        certificate = averaging(noise)
        assert certificate.risk_bound == pytest.approx(0.04 / N**0.5)
        assert reloaded(certificate, tmp_path / "a.npz").verify() == certificate.risk_bound
        A = sp.lil_array(certificate.problem.A)
        A[7, 7] = 0  # a pixel that is no longer seen
        with pytest.raises(cc.CertificateError, match="abs\\(Bz\\)"):
            replace(certificate, problem=certificate.problem._changed(A=A)).verify()


def changed(M, row, column, value):
    M = sp.lil_array(M)
    M[row, column] = value
    return sp.csr_array(M)


def with_argument(certificate, **entries):
    argument = certificate.proof["coordinate"] | entries
    return replace(certificate, proof=certificate.proof | {"coordinate": argument})


def with_problem(certificate, **arguments):
    return replace(certificate, problem=certificate.problem._changed(**arguments))


FORGERIES = {
    "bound": lambda c, Y: replace(c, risk_bound=0.999 * c.risk_bound),
    "sharper test": lambda c, Y: replace(c, H=changed(c.H, 3, 3, 2 * c.H[3, 3])),
    "dropped test": lambda c, Y: replace(c, H=changed(c.H, 3, 3, 0)),
    "dropped weight": lambda c, Y: with_argument(c, weights=changed(Y, 3, 3, 0)),
    "stray weight": lambda c, Y: with_argument(c, weights=changed(Y, 3, 4, 1e-6)),
    "no number": lambda c, Y: with_argument(c, weights=changed(Y, 3, 3, np.nan)),
    "fewer weights": lambda c, Y: with_argument(c, weights=Y[1:]),
    "smaller ball": lambda c, Y: with_argument(c, axes=np.full(Y.shape[0], 0.99)),
    "no box": lambda c, Y: replace(c, proof=c.proof | {"boxes": {}}),
    "quadratic": lambda c, Y: replace(c, proof=c.proof | {"conic": {}}),
    "cross-talk": lambda c, Y: with_problem(c, A=changed(c.problem.A, 3, 4, 1e-3)),
    "other B": lambda c, Y: with_problem(c, B=changed(c.problem.B, 3, 4, 1e-3)),
    "larger set": lambda c, Y: with_problem(c, signal=cc.LpBall(Y.shape[0], 1.01)),
    "open set": lambda c, Y: with_problem(c, signal=cc.Nonnegative(Y.shape[0])),
    "more noise": lambda c, Y: with_problem(c, noise=cc.Gaussian(1.01 * SIGMA)),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_sparse_proof_fails(name):
    certificate = thresholding(600)[0]
    with pytest.raises(cc.CertificateError):
        FORGERIES[name](certificate, certificate.proof["coordinate"]["weights"]).verify()


def test_a_proof_that_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("compat.limits.available_memory", lambda: 1e9)
    certificate, star = thresholding(N)[0], sp.csr_array(np.ones((1, N)))
    cross = sp.csr_array(sp.vstack([star, sp.csr_array((N - 1, N))]))
    boxes = {"mid": np.zeros(N), "assumed": np.ones(N), "support": {}}
    forgeries = [
        replace(certificate, H=np.ones((N, 1))),
        replace(certificate, proof=certificate.proof | {"boxes": boxes}),
        replace(certificate, proof=certificate.proof | {"conic": {}}),
        with_problem(replace(certificate, H=cross), A=cross),
    ]
    for forgery in forgeries:
        with in_little_memory(), pytest.raises(cc.LimitError):
            forgery.verify()


@pytest.mark.parametrize(
    ("shape", "gaps", "values", "cause"),
    [
        ([10**9, 600], [1], [1], "huge sparse"),
        ([10**7, 10**7], [1], [1], "GB of memory"),
        ([600], [1], [1], "wrong layout"),
        ([600, 600], [1, 0], [1, 1], "wrong layout"),
        ([600, 600], [1.5], [1], "wrong layout"),
        ([600, 600], [1, 1], [1], "wrong layout"),
        ([600, 600], [600**2, 1], [1, 1], "impossible entry"),
        ([600, 600], [1], [np.nan], "impossible entry"),
        ([600, -1], [1], [1], "damaged"),
    ],
)
def test_a_damaged_sparse_matrix_is_refused(shape, gaps, values, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("compat.limits.available_memory", lambda: 5e8)
    files.write(thresholding(600)[0], ABOUT, path := tmp_path / "a.npz")
    entries = dict(np.load(path))
    tree, at = json.loads(entries["sparse"].item()), len(entries["sparse_numbers"])
    tree["A"] = {"sparse": shape, "gaps": {"at": at, "shape": [len(gaps)]}}
    tree["A"]["values"] = {"at": at + len(gaps), "shape": [len(values)]}
    numbers = np.r_[entries["sparse_numbers"], gaps, values]
    np.savez(path, **entries | {"sparse": json.dumps(tree), "sparse_numbers": numbers})
    with in_little_memory(), pytest.raises(cc.FileFormatError, match=cause):
        cc.load(path)
