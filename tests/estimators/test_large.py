"""Large sparse problems, and the same route against the dense one on small problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import ndtri

import compat as cc
from compat.estimators import lower, size
from compat.solvers.first_order import VectorSolver
from tests import images, trees

pytestmark = pytest.mark.filterwarnings("ignore:the risk bound .* is no better than with no data")


@pytest.fixture
def as_large(monkeypatch):
    """A function after which every new problem takes the route of a large one."""

    def switch(first_order=True, diagonal=False):
        monkeypatch.setattr(size, "_is_beyond_cones", lambda problem: True)
        monkeypatch.setattr(size, "UNKNOWNS_PER_ROW", 16 if diagonal else 0)
        monkeypatch.setattr(VectorSolver, "is_large", lambda *_: first_order)

    return switch


def on_a_tree(seed):
    rng = np.random.default_rng(seed)
    X, (A, B) = trees.random_tree(seed, depth=1 + seed % 2), rng.standard_normal((2, 3, 3))
    return cc.Problem(A, X, cc.Gaussian(0.03), B=B[:2], loss=np.inf)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("first_order", [True, False])
@pytest.mark.parametrize("seed", range(18))
def test_the_routes_agree_on_small_trees(seed, first_order, as_large):
    problem = on_a_tree(seed)
    exact = cc.design(problem, "coordinate", tighten=False).risk_bound
    as_large(first_order)
    estimate = cc.design(problem._changed(), "coordinate", tighten=False)
    assert exact * (1 - 1e-5) <= estimate.risk_bound <= exact * 1.02


NOISES = {
    "gaussian": cc.Gaussian(np.linspace(2, 4, 144)),
    "correlated": cc.Gaussian(cov=4 * np.eye(144) + 0.1),
    "poisson": cc.Poisson(),
    "camera": cc.Poisson() + cc.Gaussian(5),
    "laplace": cc.Laplace(2),
    "bounded": cc.Gaussian(2) + cc.Bounded(1),
}


@pytest.mark.thinned(2)
@pytest.mark.parametrize("noise", NOISES)
def test_the_routes_agree_on_a_small_image(noise, as_large, monkeypatch):
    case = images.deblurring(12)
    B = cc.region_means(1 + (np.arange(144) % 12 >= 5))
    problem = cc.Problem(300 * case.A, case.signal, NOISES[noise], B=B, loss=np.inf)
    exact = cc.design(problem, "coordinate", tighten=False).risk_bound
    as_large()
    monkeypatch.setattr("compat.estimators.polyhedral.rows.FEW", 0)
    estimate = cc.design(problem._changed(), "coordinate", tighten=False)
    assert exact * 0.99 <= estimate.risk_bound <= exact * 1.1


@pytest.fixture(scope="module", params=["gaussian", "poisson"])
def image(request):
    case = images.deblurring(40)
    noise = cc.Poisson() if request.param == "poisson" else cc.Gaussian(20)
    problem = cc.Problem(1000 * case.A, case.signal, noise, B=case.B, loss=np.inf)
    return cc.design(problem, "central"), case.x


def test_an_image_is_recovered_within_its_bound(image):
    estimate, x = image
    problem, omega = estimate.problem, estimate.problem.observe(x, 0)
    report, (lower, upper) = estimate.diagnose(omega), estimate.intervals(omega)
    assert "first-order" in estimate.summary()
    assert "TotalVariation" in str(cc.explain(estimate))
    assert estimate.risk_bound < 0.8 * estimate.prior_bound
    assert report.consistent and report.signal in problem.signal
    assert problem.norm(report.value - problem.B @ x) <= report.error_bound <= estimate.risk_bound
    assert (lower <= problem.B @ x).all() and (problem.B @ x <= upper).all()
    assert (upper - lower <= 2 * estimate.risk_bound * (1 + 1e-9)).all()


def test_the_bound_of_an_image_is_nearly_attained(image):
    estimate, _ = image
    x, y = estimate.worst_pair()
    distance = estimate.problem.norm(estimate.problem.B @ (x - y))
    assert x in estimate.problem.signal and y in estimate.problem.signal
    assert 0.95 * estimate.risk_bound <= distance / 2 <= estimate.risk_bound


def test_an_image_is_recovered_under_bounded_errors_alone():
    image = images.deblurring(24)
    problem = cc.Problem(image.A, image.signal, cc.Bounded(0.02), B=image.B, loss=np.inf)
    diagnosis = cc.design(problem, "coordinate").diagnose(omega := problem.observe(image.x, 0))
    assert diagnosis.consistent and diagnosis.signal in image.signal
    assert np.abs(omega - image.A @ diagnosis.signal).max() < 0.0201


def test_an_image_that_breaks_the_model_is_rejected(image):
    estimate, x = image
    omega = estimate.problem.observe(x, 0) + 2000
    assert not estimate.diagnose(omega).consistent
    with pytest.raises(cc.InputError, match="inconsistent"):
        estimate.intervals(omega)


def test_the_estimate_of_an_image_is_saved_and_verified(image, tmp_path):
    estimate, _ = image
    estimate.save(tmp_path / "image.npz")
    assert cc.load(tmp_path / "image.npz").certificate.verify() == estimate.risk_bound


def test_given_tests_of_an_image_are_certified(image):
    estimate = cc.design(image[0].problem)
    again = cc.certify(estimate.problem, estimate.H[:, :4])
    assert again.risk_bound == pytest.approx(estimate.risk_bound, rel=0.03)


def test_a_design_that_has_no_time_is_still_proved():
    with pytest.warns(cc.CompatWarning, match="may be loose"):
        estimate = cc.design(images.deblurring(40).problem(), "central", time_limit=0)
    assert estimate.certificate.verify() <= 0.5001


@pytest.mark.parametrize(("k", "time_limit"), [(200, None), (64, None), (48, 5)])
def test_the_error_of_a_whole_large_image_is_refused(k, time_limit):
    with pytest.raises(cc.LimitError, match="region_means"):
        cc.design(images.deblurring(k).problem(B=None, loss=2), time_limit=time_limit)


def test_a_dense_matrix_of_mostly_zeros_gives_a_proof_of_that_problem():
    case = images.deblurring(30)
    estimate = cc.design(case._replace(A=case.A.toarray()).problem(), "central")
    assert estimate.certificate.verify() == estimate.risk_bound


@pytest.mark.parametrize("tighten", [False, True])
def test_a_sparse_signal_gets_the_closed_form(tighten, tmp_path):
    n, sigma = 5000, 1e-3
    problem = cc.Problem(sp.eye_array(n), cc.LpBall(n, 1), cc.Gaussian(sigma))
    estimate = cc.design(problem, tighten=tighten)
    deviations = -ndtri(0.025 / n) if tighten else np.sqrt(2 * np.log(2 * n / 0.05))
    assert estimate.risk_bound == pytest.approx(2 * np.sqrt(sigma * deviations), rel=0.002)
    x = np.pad([0.6, -0.4], (0, n - 2))
    omega = problem.observe(x, 0)
    assert problem.norm(estimate.recover(omega) - x) < 0.1 * estimate.risk_bound
    lower, upper = estimate.intervals(omega)
    assert (lower <= x).all() and (x <= upper).all() and (upper - lower).max() < 11 * sigma
    [lower], [upper] = estimate.intervals(omega, [np.ones(n)])
    assert lower <= 0.2 <= upper < lower + 0.1
    assert not estimate.diagnose(2 * omega).consistent
    estimate.save(tmp_path / "sparse.npz")
    assert cc.load(tmp_path / "sparse.npz").risk_bound == estimate.risk_bound


@pytest.mark.parametrize("loss", [1, 2, np.inf])
@pytest.mark.parametrize("p", [1, 1.5, np.inf])
def test_the_diagonal_closed_form_agrees_with_the_dense_one(p, loss, as_large):
    gains = np.geomspace(1, 1e-3, 30)
    A, B = np.diag(gains)[::-1], np.diag(np.sqrt(gains))
    problem = cc.Problem(A, cc.LpBall(30, p), cc.Gaussian(0.01), B=B, loss=loss)
    exact = cc.design(problem, "coordinate", tighten=False).risk_bound
    as_large(first_order=False, diagonal=True)
    estimate = cc.design(problem._changed(), "coordinate", tighten=False)
    assert sp.issparse(estimate.H)
    assert estimate.risk_bound == pytest.approx(exact, rel=1e-5)
    with pytest.raises(cc.LimitError, match="too many tests"):
        cc.aggregate([estimate, estimate])
    x = cc.sample(problem.signal, 1)[0]
    assert problem.norm(estimate.recover(problem.observe(x, 0)) - B @ x) <= estimate.risk_bound


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_closed_form_uses_a_ball_with_unequal_axes(p, as_large):
    X = cc.LpBall(60, p).preimage(sp.diags_array(np.arange(1.0, 61)))
    problem = cc.Problem(sp.eye_array(60), X, cc.Gaussian(0.02))
    exact = cc.design(problem, "coordinate", tighten=False).risk_bound
    as_large(first_order=False, diagonal=True)
    assert cc.design(problem._changed(), tighten=False).risk_bound == pytest.approx(exact, rel=1e-5)


def test_queries_of_a_large_set_agree_with_an_exact_solver(monkeypatch):
    case, rng = images.deblurring(24), np.random.default_rng(0)
    y, d = case.x + 0.3 * rng.standard_normal(576), rng.standard_normal(576)
    nearest, support = case.signal.project(y), case.signal.support(d)
    monkeypatch.setattr(VectorSolver, "is_large", lambda *_: True)
    X = images.deblurring(24).signal
    assert support * (1 - 1e-6) <= X.support(d) <= support * 1.001
    assert (point := X.project(y)) in X
    assert np.linalg.norm(point - nearest) <= 0.01 * np.linalg.norm(y - nearest)
    distance = np.linalg.norm(y - nearest)
    assert y in X + cc.LpBall(576, 2, 1.02 * distance)
    assert y not in X + cc.LpBall(576, 2, 0.98 * distance)


@pytest.mark.slow
def test_workers_share_the_rows_and_change_nothing():
    rows, columns = np.indices((96, 96)) // 32
    B = cc.region_means(1 + rows + 3 * columns)
    alone, shared = (cc.design(images.deblurring(96).problem(B=B), n_jobs=n) for n in (1, 2))
    assert np.array_equal(alone.H, shared.H) and alone.risk_bound == shared.risk_bound


@pytest.mark.parametrize(("noise", "share"), [(cc.Gaussian(0.02), 0.95), (cc.Poisson(), 0.4)])
def test_the_lower_bound_of_an_image_is_near_its_central_bound(noise, share):
    image = images.deblurring(32)
    A = image.A * (1e4 if noise == cc.Poisson() else 1)
    problem = cc.Problem(A, image.signal, noise, B=image.B[:1])
    found, upper = cc.lower_bound(problem), cc.design(problem, "central").risk_bound
    assert share * upper < found.value < upper
    assert all(x in image.signal for x in found.signals)


def test_the_pair_of_a_large_lower_bound_obeys_the_set_exactly():
    n, line = 1500, sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(1500, 1500))
    B = cc.region_means(np.repeat([0, 1, 0], n // 3))

    def pair(X):
        bound = cc.lower_bound(problem := cc.Problem(line, X, cc.Gaussian(0.1), B=B))
        assert bound.value > 0.8 * cc.design(problem, "central").risk_bound
        return bound.signals

    assert (np.diff(pair(cc.Box(0, 1, n) & cc.Monotone(n))) >= 0).all()
    beyond = np.maximum(np.abs(pair(cc.Box(-0.01, 0.01, n) + cc.LpBall(n, 1, 5))) - 0.01, 0)
    assert (beyond.sum(axis=1) <= 5).all()
    shares = pair(100 * cc.Simplex(n))
    assert (shares >= 0).all() and shares.sum(axis=1) == pytest.approx(100, rel=1e-12)


@pytest.mark.parametrize("name", ["box", "sum"])
def test_a_pair_just_outside_a_large_set_is_moved_into_it(name):
    X = cc.Box(0, 1, 1200) & cc.Smooth(1200, 1e-3, order=1, p=np.inf)
    X = X if name == "box" else 0.5 * X + 0.5 * X
    pair = np.clip(np.outer([1, -1], 1.00001e-3 * np.arange(1200)) + np.c_[[0, 1]], -1e-8, 1 + 1e-8)
    moved = lower._moved_into(X, pair)
    assert 0 <= moved.min() <= moved.max() <= 1 and np.abs(np.diff(moved)).max() <= 1e-3
    assert moved == pytest.approx(pair, abs=1e-3)


def test_an_image_in_the_wrong_shape_is_refused():
    labels, X = np.eye(3, 4, dtype=int), cc.Box(0, 1, 12) & cc.TotalVariation((3, 4), 5)
    problem = cc.Problem(np.eye(12), X, cc.Gaussian(0.1), B=cc.region_means(labels))
    masked = np.ma.masked_equal(np.arange(12.0).reshape(4, 3), 5)
    for call in (
        lambda: cc.Problem(np.eye(12), X, cc.Gaussian(0.1), B=cc.region_means(labels.T)),
        lambda: cc.design(problem).intervals(labels.T),
        lambda: cc.fit(problem, masked),
        lambda: cc.fit_each(problem, [labels.T] * 2),
    ):
        with pytest.raises(cc.InputError, match=r"4, 3\), but a point of the set has shape"):
            call()
    first, _ = cc.fit_each(problem, [labels / 2] * 2)
    assert first.value == cc.fit(problem, labels / 2).value
