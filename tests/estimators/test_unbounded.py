"""Risk bounds on unbounded sets, against closed forms, large boxes and very distant signals."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import compat as cc
from compat.checker.lines import constraints, kernel
from compat.sets import statement

inf, N = np.inf, 8
I, R = np.eye(N), np.random.default_rng(0).standard_normal((12, N))
NOISE, LINE, LEVEL = cc.Gaussian(0.1), np.arange(float(N)), np.ones(N)


def free(dim):
    return cc.Box(-inf, inf, dim)


def edge():
    return cc.Problem(np.eye(41), cc.Smooth(41, 0.025, p=inf), cc.Gaussian(2), B=slice(1))


#: A problem, and a ray of its set.
CASES = {
    "smooth": (cc.Problem(R[:5], cc.Smooth(N, 0.1, p=inf), NOISE, B=slice(1)), LINE),
    "nonnegative": (cc.Problem(I, cc.Nonnegative(N), NOISE, loss=inf), LINE),
    "monotone": (cc.Problem(R, cc.Monotone(N) & cc.Smooth(N, 0.1), NOISE), LINE),
    "convex": (cc.Problem(I, cc.ConvexSequence(N) & cc.Smooth(N, 0.1), NOISE, B=slice(1)), -LINE),
    "laplace": (cc.Problem(R[:3], cc.TotalVariation(N, 0.2), cc.Laplace(0.1), loss=1), LEVEL),
    "bounded": (cc.Problem(I, cc.Smooth(N, 0.01), cc.Bounded(0.1), B=slice(1)), LINE),
    "redundant": (cc.Problem([[1, -1]], cc.Nonnegative(2), NOISE, B=[[1, -1]]), [1, 3]),
    "strip": (cc.Problem([[1, 1]], cc.Polyhedron([[1, -1], [-1, 1]], [1, 0]), NOISE), [1, 1]),
    "cylinder": (cc.Problem([[0, 1]], cc.Ellipsoid(np.diag([1, 0])), NOISE), [0, 1]),
    "sum": (cc.Problem(R[:4], cc.LpBall(N) + free(1).image(LEVEL[:, None]), NOISE), LEVEL),
    "hull": (
        cc.Problem([[1, 0]], cc.hull(free(1) * cc.LpBall(1), cc.LpBall(2) * 2), NOISE),
        [1, 0],
    ),
    "weighted": (
        cc.Problem(I, cc.Smooth(N, 0.1), NOISE, loss=cc.Norm(ball=cc.Box(-1 - LINE, 1 + LINE))),
        LINE,
    ),
}


@pytest.mark.parametrize("method", ["central", "auto"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.thinned(3)
def test_the_bound_holds_near_and_far(name, method, tmp_path):
    problem, ray = CASES[name]
    cc.design(problem, method).save(tmp_path / "e.npz")
    estimate, least = cc.load(tmp_path / "e.npz"), cc.lower_bound(problem)
    assert all(x in problem.signal for x in least.signals)
    assert least.value <= estimate.risk_bound <= (2 if method == "central" else 4) * least.value
    assert estimate.prior_bound == inf and "no better" not in repr(estimate)
    signals = np.vstack([np.zeros(len(ray)), estimate.worst_pair() + 1e6 * np.array(ray)])
    signals = np.repeat(signals, 4, axis=0)
    found = estimate.diagnose(omega := problem.observe(signals, 0))
    truths, (lower, upper) = signals @ problem.B.T, estimate.intervals(omega)
    missed = problem.norm(found.value - truths) > found.error_bound
    missed |= ((truths < lower - 1e-9) | (truths > upper + 1e-9)).any(axis=1)
    assert missed.sum() <= 2 and all(x in problem.signal for x in found.signal[:4])
    assert np.isfinite(upper - lower).all()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.thinned(4)
def test_the_linear_estimate_holds_far_away(name):
    problem, ray = CASES[name]
    rival = cc.linear_estimate(problem)
    signals = cc.lower_bound(problem).signals + 1e7 * np.array(ray)
    assert cc.simulate(rival, signals, trials=2000).coverage > 0.94


def test_the_edge_of_a_curve_gets_the_shortest_interval():
    """Donoho's modulus gives 1.996."""
    estimate = cc.design(problem := edge(), "central")
    assert 1.996 < estimate.risk_bound < 2.02
    assert "Box" not in " ".join(estimate.certificate.assumptions)
    rival, x = cc.linear_estimate(problem), estimate.worst_pair()[0] + 1e8 * np.arange(41)
    assert 0.95 < cc.simulate(rival, x, trials=200_000).coverage < 0.955
    omega = problem.observe(x, 0)
    assert estimate.recover(omega) == pytest.approx(rival.recover(omega), abs=0.01)
    assert "exact arithmetic" in " ".join(str(cc.explain(estimate.certificate)).split())
    assert "the noise" in str(cc.explain(estimate)) and "a bias of" in estimate.summary()
    assert estimate.plot(Figure().subplots()).lines
    twin = pickle.loads(pickle.dumps(estimate))
    assert twin.recover(omega) == pytest.approx(estimate.recover(omega), abs=1e-4)


@pytest.mark.parametrize("units", [np.ones(N), np.geomspace(1e-8, 1e8, N)])
def test_free_unknowns_get_least_squares(units):
    b = R[0] * units
    problem = cc.Problem(R * units, free(N), NOISE, B=b[None])
    exact = 0.1 * stats.norm.isf(0.025) * np.sqrt(R[0] @ np.linalg.solve(R.T @ R, R[0]))
    assert exact <= cc.design(problem, "central").risk_bound <= 1.007 * exact


@pytest.mark.parametrize("method", ["conic", "coordinate", "central"])
def test_a_large_box_changes_nothing(method):
    problem = CASES["smooth"][0]
    boxed = cc.Problem(problem.A, problem.signal & cc.Box(-100, 100, N), NOISE)
    bound = cc.design(cc.Problem(problem.A, problem.signal, NOISE), method).risk_bound
    assert bound == pytest.approx(cc.design(boxed, method).risk_bound, rel=0.01)


def test_a_free_baseline_leaves_a_prior_bound():
    problem = cc.Problem(R, cc.LpBall(N), NOISE, background=free(1).image(np.ones((12, 1))))
    estimate = cc.design(problem, "central")
    assert estimate.risk_bound < 0.4 and estimate.prior_bound == pytest.approx(1, rel=1e-3)
    omega = R @ I[0] + 1e5
    assert np.linalg.norm(estimate.recover(omega) - I[0]) < estimate.risk_bound


def test_inequalities_that_the_bound_cannot_use_still_cut_the_answer():
    estimate = cc.design(cc.Problem(np.eye(2), cc.Nonnegative(2), NOISE, loss=inf), "central")
    lower, upper = estimate.intervals([-0.05, 3])
    assert lower[0] == 0 <= estimate.recover([-0.05, 3])[0] < upper[0] < 0.2
    assert [0.1, 3] in estimate.confidence_set([-0.05, 3])
    assert not estimate.diagnose([-1, 3]).consistent


def test_a_functional_along_an_unseen_line_has_no_limits():
    estimate = cc.design(cc.Problem([[1, 1]], free(2), NOISE, B=[[1, 1]]))
    lower, upper = estimate.intervals([5], [[2, 2], [1, 0]])
    assert 9.5 < lower[0] < upper[0] < 10.5 and (lower[1], upper[1]) == (-inf, inf)


def test_given_tests_are_certified_if_they_see_the_lines():
    problem = CASES["smooth"][0]
    own = cc.design(problem)
    again = cc.certify(problem, own.H[:, 0])
    assert again.risk_bound == pytest.approx(own.risk_bound, rel=0.01)
    assert cc.aggregate([own, again]).risk_bound < 1.1 * own.risk_bound
    with pytest.raises(cc.InputError, match=r"direction .* tests in H do not see"):
        cc.certify(problem, np.ones(5))


@pytest.mark.parametrize("call", [cc.design, cc.linear_estimate, cc.lower_bound, cc.allocate])
def test_an_infinite_risk_names_its_direction(call):
    A = pd.DataFrame([[1, 2, 0]], columns=["a", "b", "c"])
    with pytest.raises(cc.InputError, match=r"\[ *1\. *, *-0\.5, *0\. *\].* at a.*do not see"):
        call(cc.Problem(A, cc.Nonnegative(2) * cc.LpBall(1), NOISE))


@pytest.mark.parametrize(
    ("A", "X", "B"),
    [
        ([[0, 1]], free(1) * cc.LpBall(1), [[1e-30, 1]]),
        ([[1, 0]], cc.Polyhedron([[0, 1], [-1e-30, -1], [-1, 0]], [1, 1, 0]), [[0, 1]]),
        ([[0.1, 0.3], [0.3, 0.9]], free(2), [[1, 0]]),
    ],
    ids=["a faint slope", "a wedge", "rounding"],
)
def test_a_risk_that_rounding_would_hide_is_refused(A, X, B):
    with pytest.raises(cc.InputError, match="unbounded in the direction"):
        cc.design(cc.Problem(A, X, NOISE, B=B), "central")


def test_counts_still_need_a_bound():
    with pytest.raises(cc.InputError, match="unbounded in the direction"):
        cc.design(cc.Problem(I, cc.Nonnegative(N), cc.Poisson()))


@pytest.mark.parametrize(
    ("X", "count"),
    [
        (cc.Smooth(N, 1, order=3), 3),
        (cc.Smooth(N, 1, order=3) & cc.TotalVariation(N, 1), 1),
        (free(2) * cc.Nonnegative(2) * cc.LpBall(2), 2),
        (cc.Smooth(N, 1).image(np.diff(I, axis=0)) + np.ones(N - 1), 1),
        (cc.hull(free(1) * cc.LpBall(1), cc.LpBall(2)), 1),
    ],
)
def test_the_checker_finds_lines_that_leave_the_set_as_it_is(X, count):
    V = kernel(constraints(statement(X)))
    assert V.ncols() == count
    for d in np.array(V.tolist(), dtype=float).T:
        assert all(X.project(np.zeros(X.dim)) + far * d in X for far in (-1e4, 1e4))


def forgeries(certificate):
    problem, H = certificate.problem, certificate.H

    def with_lines(**changes):
        return replace(certificate, proof=certificate.proof | {"lines": lines | changes})

    lines, plain = certificate.proof["lines"], deepcopy(certificate.proof)
    del plain["lines"]
    yield replace(certificate, proof=plain)
    yield from (with_lines(columns=count) for count in (0.0, 1.0, 3.0, 1.5, -2.0, 1e9))
    yield with_lines(pins=np.eye(1, N))
    yield with_lines(freed=[])
    yield with_lines(freed=[0 * mask for mask in lines["freed"]])
    for factors in [100, 100], [1, 0], [0.01, 0.01]:
        yield replace(certificate, H=H * np.r_[np.ones(H.shape[1] - 2), factors])
    yield replace(certificate, H=np.c_[H[:, :-1], H[:, -2]])
    affine, G = certificate.proof["affine"], certificate._bounded._row_weights
    steady = affine | {"deviations": 0.1 * np.linalg.norm(G, axis=1) * (1 + 1e-9)}  # with no drift
    yield replace(certificate, proof=certificate.proof | {"affine": steady})
    wider = cc.Monotone(N) & cc.Smooth(N, 0.1, order=3)
    yield replace(certificate, problem=cc.Problem(problem.A, wider, NOISE, B=problem.B))


def test_forged_lines_fail():
    problem = cc.Problem(I, cc.Monotone(N) & cc.Smooth(N, 0.1), NOISE, B=slice(1))
    certificate = cc.design(problem, "central").certificate
    assert "affine" in certificate.proof
    for forgery in forgeries(certificate):
        with pytest.raises(cc.CertificateError):
            forgery.verify()


def test_a_box_cannot_be_passed_off_as_the_lines():
    """The tests of the lines are slabs about 0. A set that the lines do not leave as it is may lie
    anywhere, and a line that B sees must not be pinned."""
    certificate = cc.design(cc.Problem([[1, 1]], free(2), NOISE, B=[[1, 1]])).certificate
    for X, B in (free(2), [[1, 1 + 1e-15]]), (cc.Box([5, -inf], inf), [[1, 1]]):
        lines = certificate.proof["lines"] | {"freed": [np.zeros(2)]}
        problem, proof = cc.Problem([[1, 1]], X, NOISE, B=B), certificate.proof | {"lines": lines}
        with pytest.raises(cc.CertificateError, match="cannot move each pin"):
            replace(certificate, problem=problem, proof=proof).verify()


@pytest.mark.parametrize("radius", [1e-5, 1e-9, 0])
def test_a_class_of_nearly_straight_curves_gets_the_fit_of_a_line(radius):
    problem = cc.Problem(np.eye(41), cc.Smooth(41, radius, p=inf), cc.Gaussian(2), B=slice(1))
    deviation = 2 * np.sqrt(1 / 41 + 20**2 / np.sum(np.arange(-20, 21) ** 2))
    bound, least = cc.design(problem, "central").risk_bound, cc.lower_bound(problem).value
    assert 1 <= bound / (stats.norm.isf(0.025) * deviation) <= 1.007
    assert least == pytest.approx(stats.norm.isf(0.05) * deviation, rel=0.002)


def test_a_cylinder_whose_factor_is_rounded_gets_a_warning():
    problem = cc.Problem(np.eye(2), cc.Ellipsoid([[2, 6], [6, 18]]), NOISE)
    with pytest.warns(cc.CompatWarning, match="stored factor"):
        cc.design(problem, "central")


@pytest.mark.parametrize("distance", [1e3, 1e6, 1e9, 1e12])
def test_a_signal_far_along_the_ray_of_an_operand_is_not_rejected(distance):
    X, x = cc.LpBall(2) + cc.Nonnegative(1).image([[1], [2]]), distance * np.array([1, 2])
    estimate = cc.design(cc.Problem(np.eye(2), X, NOISE))
    found, (lower, upper) = estimate.diagnose(x), estimate.intervals(x)
    assert found.consistent and np.linalg.norm(found.value - x) < estimate.risk_bound
    assert (lower < x).all() and (x < upper).all() and (upper - lower < 1).all()
    assert not estimate.diagnose(-x).consistent


@pytest.mark.parametrize("method", ["central", "coordinate"])
@pytest.mark.parametrize("terms", [1, 2])
def test_a_free_baseline_costs_no_more_than_a_wide_one(terms, method):
    K = np.vander(np.linspace(-1, 1, 12), terms)
    unbounded, wide = (
        cc.design(cc.Problem(R, cc.Box(0, 10, N), NOISE, B=R[:1], background=b.image(K)), method)
        for b in (free(terms), cc.Box(-100, 100, terms))
    )
    assert unbounded.risk_bound == pytest.approx(wide.risk_bound, rel=0.01)


def test_a_line_that_only_rounding_shows_is_refused():
    A = R - R.mean(axis=1, keepdims=True)
    with pytest.raises(cc.InputError, match="except through the rounding of A"):
        cc.design(cc.Problem(A, cc.TotalVariation(N, 1), NOISE, B=I[:1] - I[1:2]))
