"""Fits, against closed forms, an independent linear program and seeded Monte Carlo."""

import json
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy import inf
from scipy.optimize import linprog
from scipy.stats import chi2, norm

import compat as cc
from compat import cli
from compat.checker.intervals import rigorous
from compat.checker.tails import chi_square_below
from tests.cases import A5
from tests.trees import random_problem

SIGNS, PAIRS = cc.Nonnegative(4), [[1, 1, 0, 0], [0, 0, 1, 1]]
TRUTH = np.array([300.0, 0, 500, 200])
DECAY = np.exp(-np.linspace(0, 3, 60)[:, None] * [0.3, 1, 3, 9])
WAVES = np.exp(2j * np.pi * np.outer(np.arange(3), np.arange(4)) / 5)


def fitted(A, X, noise, x, truly=None, **options):
    problem = cc.Problem(A, X, noise, B=PAIRS, epsilon=0.3, **options)
    return problem, truly or problem, np.asarray(x)


CASES = {
    "poisson": lambda: fitted(A5, SIGNS, cc.Poisson(), TRUTH),
    "below one": lambda: fitted(A5, SIGNS, cc.Poisson(), TRUTH / 600),
    "gaussian": lambda: fitted(A5, SIGNS, cc.Gaussian(20), TRUTH),
    "correlated": lambda: fitted(A5, SIGNS, cc.Gaussian(cov=100 * (np.eye(5) + 1)), TRUTH),
    "sub-gaussian": lambda: fitted(A5, SIGNS, cc.SubGaussian(20), TRUTH),
    "discrete": lambda: fitted(A5, cc.Simplex(4), cc.Discrete(300), TRUTH / 1000),
    "background": lambda: fitted(A5, SIGNS, cc.Poisson(), TRUTH, background=[90, 0, 50, 10, 200]),
    "bounded background": lambda: fitted(
        *(A5, SIGNS, cc.Poisson(), TRUTH),
        cc.Problem(A5, SIGNS, cc.Poisson(), background=[40, 0, 40, 0, 0]),
        background=cc.Box(np.zeros(5), 40),
    ),
    "response": lambda: fitted(
        *(A5, SIGNS, cc.Gaussian(2), TRUTH),
        cc.Problem(A5 + 0.02 * np.c_[[1, 1, -1, -1, -1]], SIGNS, cc.Gaussian(2)),
        response_error=0.02,
    ),
    "unknown level": lambda: fitted(
        DECAY, SIGNS, cc.Gaussian(), TRUTH, cc.Problem(DECAY, SIGNS, cc.Gaussian(7))
    ),
    "few to spare": lambda: fitted(
        DECAY[::8], SIGNS, cc.Gaussian(), TRUTH, cc.Problem(DECAY[::8], SIGNS, cc.Gaussian(7))
    ),
    "complex": lambda: fitted(WAVES, SIGNS, cc.Gaussian([9, 20, 5]), TRUTH, background=2j),
}


@pytest.mark.parametrize("reference", [None, [1e5, 3, 0, 0]], ids=["default", "bad reference"])
@pytest.mark.parametrize("case", CASES)
def test_the_point_lies_in_its_intervals(case, reference):
    problem, truly, x = CASES[case]()
    result = cc.fit(replace_epsilon(problem), truly.observe(x, seed=0), reference=reference)
    assert ((result.lower <= problem.B @ x) & (problem.B @ x <= result.upper)).all()
    assert np.isfinite(result.upper).all()
    assert result.value == pytest.approx(problem.B @ result.signal, abs=1e-6 * x.max())
    assert result.signal in result.confidence_set


def test_a_gaussian_mean():
    result = cc.fit(cc.Problem([[2]], cc.Box([-inf], inf), cc.Gaussian(3)), [10], reference=[0])
    half = 1.5 * norm.isf(0.9 * 0.05 / 2)
    assert np.r_[result.intervals()] == pytest.approx([5 - half, 5 + half], rel=1e-6)


def test_the_limits_are_those_of_a_linear_program():
    problem, _, x = CASES["poisson"]()
    result, F = cc.fit(problem, problem.observe(x, 0)), np.r_[PAIRS, np.eye(4), [[1, -2, 3, 0]]]
    tests = result.confidence_set.operands[1]
    is_used = tests.h < inf
    lower, upper = (
        [s * linprog(s * f, tests.G[is_used], tests.h[is_used], method="highs-ipm").fun for f in F]
        for s in (1, -1)
    )
    assert np.r_[result.intervals(F)] == pytest.approx(np.r_[lower, upper], abs=1e-3)
    assert np.r_[result.intervals()] == pytest.approx(np.r_[lower[:2], upper[:2]], abs=1e-3)


@pytest.mark.parametrize("freedom", [1, 2, 30, 23000])
def test_the_chi_square_limit(freedom):
    for chance in (1e-12, 1e-3, 0.3):
        with rigorous():
            found = chi_square_below(freedom, chi2.ppf(chance, freedom))
        assert chance * (1 - 1e-9) <= found <= chance * (1 + 1e-6)


def test_what_the_data_cannot_bound_is_infinite():
    result = cc.fit(cc.Problem([[1, 1, 0]], cc.Nonnegative(3), cc.Poisson()), [50])
    assert result.lower.tolist() == [0, 0, 0]
    assert np.isinf(result.upper).tolist() == [False, False, True]
    assert result.signal == pytest.approx([25, 25, 25], rel=0.05)
    assert "1 limit, because neither the set nor the data bound x" in result.summary()
    guided = cc.fit(result.problem, [50], reference=[10, 40, 777])
    assert guided.signal == pytest.approx([10, 40, 777], rel=0.05)


@pytest.mark.parametrize("X", [cc.Nonnegative(2), cc.Box([0, 0], 1e6)])
def test_no_cap_leaks(X):
    result = cc.fit(cc.Problem([[1, 1e-4]], X, cc.Poisson()), [50])
    assert result.signal == pytest.approx([50, 50], rel=0.02)


FREE, TREND = cc.Box([-inf] * 2, inf), np.c_[np.ones(60), np.linspace(0, 1, 60)]


@pytest.mark.parametrize("blind", [0, 1])
def test_free_nuisance_terms(blind):
    A, x = np.c_[DECAY[:, 1:], np.zeros((60, blind)), TREND], np.r_[TRUTH[1:], [5] * blind, -80, 40]
    problem = cc.Problem(A, cc.Nonnegative(3 + blind) * FREE, cc.Gaussian(0.5))
    result = cc.fit(problem, problem.observe(x, 0))
    assert ((result.lower <= x) & (x <= result.upper)).all()
    assert np.isinf(result.intervals()).sum() == blind


def test_a_free_offset_that_the_signal_can_mimic():
    problem = cc.Problem(
        np.c_[np.eye(3), np.ones(3)], cc.Nonnegative(3) * cc.Box([-inf], inf), cc.Gaussian(1)
    )
    result = cc.fit(problem, [10, 50, 20], reference=[0, 40, 10, 10])
    assert result.lower[1] == pytest.approx(40, abs=5)
    assert result.upper[3] == pytest.approx(10, abs=4)
    assert np.isinf([*result.upper[:3], result.lower[3]]).all()


@pytest.mark.parametrize(
    "X",
    [
        np.tri(4) @ SIGNS,
        SIGNS & cc.Polyhedron(-np.diff(np.eye(4), axis=0), 0),
        SIGNS + cc.LpBall(4),
        cc.LpBall(2, inf, 200).preimage(np.diff(np.eye(4), 2, axis=0)),
    ],
    ids=["generators", "cuts", "sum", "smooth"],
)
def test_other_unbounded_sets(X):
    problem, x = cc.Problem(A5, X, cc.Gaussian(5), B=PAIRS), np.array([100, 100, 300, 400])
    result = cc.fit(problem, problem.observe(x, 0))
    assert ((result.lower <= [200, 700]) & (result.upper >= [200, 700])).all()
    assert (result.upper - result.lower < 150).all()


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.thinned(3)
@pytest.mark.filterwarnings("ignore:the fit is poor")  # as one correct fit in a hundred is
def test_random_trees(seed):
    problem = random_problem(seed)
    x = cc.sample(problem.signal, 1)[0]
    result = cc.fit(problem, problem.observe(x, seed))
    assert result.signal in problem.signal
    if x in result.confidence_set:
        assert (result.lower - 1e-7 <= problem.B @ x).all()
        assert (problem.B @ x <= result.upper + 1e-7).all()
    exact = result.confidence_set.support(problem.B)
    assert result.upper == pytest.approx(
        exact, abs=1e-4 * np.max(result.upper - result.lower) + 1e-7
    )


def test_data_that_reject_the_model():
    problem = cc.Problem(DECAY, SIGNS, cc.Poisson())
    with pytest.warns(cc.CompatWarning, match=r"reject.*in channels 17 \(\+.*faults in those"):
        result = cc.fit(problem, problem.observe(TRUTH, 0) + 900 * np.eye(60)[17])
    assert not result.consistent
    assert np.isinf(result.intervals(np.ones(4))).all()
    assert result.signal in SIGNS
    assert "reject" in repr(result)


@pytest.mark.parametrize("case", CASES)
def test_saving(case, tmp_path, capsys):
    problem, truly, x = CASES[case]()
    saved, path = cc.fit(replace_epsilon(problem), truly.observe(x, 1)), tmp_path / "a.npz"
    saved.save(path)
    for loaded in cc.load(path), pickle.loads(pickle.dumps(saved)):
        assert (loaded.problem, loaded.summary()) == (saved.problem, saved.summary())
        assert np.array_equal(loaded.intervals(np.ones(4)), saved.intervals(np.ones(4)))
    assert cli.main(["verify", "--json", str(path)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["upper"] == saved.upper.tolist()
    assert "chosen without the data" in report["assumptions"][-1]
    assert cli.main(["show", str(path)]) == 0
    true = dict(np.load(path))
    for name, factor in [
        ("upper", 0.999),
        ("lower", 1.001),
        ("epsilon", 0.9),
        ("A", 0.9),
    ]:
        np.savez(path, **true | {name: true[name] * factor + 0.01 * (name == "lower")})
        with pytest.raises(cc.CertificateError, match=r"fails|cover|strictly"):
            cc.load(path)


def replace_epsilon(problem):
    b = problem.background
    b = b[:3] + 1j * b[3:] if problem._is_complex else b
    options = {"B": problem.B, "background": b, "response_error": problem.response_error}
    return cc.Problem(problem.A, problem.signal, problem.noise, epsilon=1e-3, **options)


def test_the_pictures():
    problem, _, x = CASES["complex"]()
    result = cc.fit(problem, problem.observe(x, 1))
    axes = Figure().subplots(3)
    assert result.plot(axes, signal=x) is axes[0]
    assert axes[0].lines[0].get_ydata() == pytest.approx(result.value)
    assert len(axes[2].lines[0].get_ydata()) == 6
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize("method", ["auto", "central"])
@pytest.mark.parametrize("case", ["background", "bounded background", "response", "complex"])
@pytest.mark.thinned(3)
def test_the_same_models_in_a_design(case, method, tmp_path):
    stated, truly, x = CASES[case]()
    b = (
        stated.background[:3] + 1j * stated.background[3:]
        if stated._is_complex
        else stated.background
    )
    options = {"B": PAIRS, "background": b, "response_error": stated.response_error}
    problem = cc.Problem(stated.A, cc.Box(np.zeros(4), 600), stated.noise, **options)
    cc.design(problem, method).save(tmp_path / "a.npz")
    estimate, omega = cc.load(tmp_path / "a.npz"), truly.observe([x] * 5, 0)
    assert estimate.problem == problem
    found, (lower, upper) = estimate.diagnose(omega), estimate.intervals(omega[0], np.eye(4))
    assert found.signal.shape == (5, 4)
    assert (problem.norm(found.value - problem.B @ x) <= estimate.risk_bound).all()
    assert ((lower - 1e-6 <= x) & (x <= upper)).all()
    assert cc.lower_bound(problem, "best").value <= estimate.risk_bound < estimate.prior_bound
    assert len(estimate.certificate.assumptions) > 2
    assert all(str(cc.explain(each)) for each in (problem, estimate, estimate.certificate))
    assert cc.simulate(estimate, trials=2).coverage > 0.7
    if isinstance(problem.noise, cc.Gaussian):
        rival = cc.linear_estimate(problem)
        assert (problem.norm(rival.recover(omega) - problem.B @ x) <= rival.risk_bound).all()


def test_a_known_background_costs_nothing_under_gaussian_noise():
    problems = [cc.Problem(A5, cc.LpBall(4), cc.Gaussian(0.01), background=b) for b in (None, 7)]
    plain, shifted = (cc.design(problem, "conic", tighten=False) for problem in problems)
    assert shifted.risk_bound == pytest.approx(plain.risk_bound, rel=1e-4)


REFUSED = {
    "use fit, which needs no bound": lambda: cc.design(cc.Problem(A5, SIGNS, cc.Poisson())),
    "needs the noise level": lambda: cc.design(cc.Problem(A5, cc.LpBall(4), cc.Gaussian())),
    "too few channels.*there are 5.*rank of A, which is 4": lambda: cc.fit(
        cc.Problem(A5, SIGNS, cc.Gaussian()), [1] * 5
    ),
    "no level to draw": lambda: cc.Problem(A5, SIGNS, cc.Gaussian()).observe(TRUTH),
    "response_error needs signals x ≥ 0": lambda: cc.Problem(
        A5, cc.LpBall(4), cc.Gaussian(1), response_error=0.1
    ),
    r"response_error has shape \(2,\)": lambda: cc.Problem(
        A5, SIGNS, cc.Poisson(), response_error=[1, 2]
    ),
    "needs a background ≥ 0": lambda: cc.Problem(A5, SIGNS, cc.Poisson(), background=cc.LpBall(5)),
    r"background must have shape \(5,\)": lambda: cc.Problem(
        A5, SIGNS, cc.Poisson(), background=[1, 2]
    ),
    "A is complex.*Gaussian": lambda: cc.Problem(WAVES, SIGNS, cc.Poisson()),
    "one observation, but has 2": lambda: cc.fit(
        cc.Problem(A5, SIGNS, cc.Poisson()), np.ones((2, 5))
    ),
    r"reference must have shape \(4,\)": lambda: cc.fit(
        cc.Problem(A5, SIGNS, cc.Poisson()), [1] * 5, reference=[1]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(cc.InputError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("noise", [cc.Poisson(), cc.Gaussian(10)])
@pytest.mark.parametrize("cap", [1e6, 1e9, 1e12])
def test_a_far_cap_changes_nothing(noise, cap):
    capped, free = (
        cc.fit(cc.Problem(np.eye(3) + 0.2, cc.Box([0] * 3, top), noise), [100] * 3)
        for top in (cap, inf)
    )
    assert capped.upper - capped.lower == pytest.approx(free.upper - free.lower, rel=0.02)


@pytest.mark.parametrize("peak", [1e6, 1e12])
def test_tall_peaks_beside_empty_bins(peak):
    A = np.exp(-((np.linspace(0, 9, 40)[:, None] - np.arange(10)) ** 2))
    problem, x = cc.Problem(A, cc.Nonnegative(10), cc.Gaussian(1)), peak * (np.arange(10) % 3 == 0)
    result = cc.fit(problem, problem.observe(x, 0))
    assert ((result.lower <= x) & (x <= result.upper)).all()
    bonferroni = 2 * norm.isf(0.05 / 20) * np.sqrt(np.linalg.inv(A.T @ A).diagonal())
    assert (result.upper - result.lower < 1.2 * bonferroni + 1e-11 * x).all()


def test_the_signal_and_the_background_may_be_in_any_units():
    large, small = (
        cc.fit(cc.Problem([[u], [2 * u]], cc.Nonnegative(1), cc.Poisson(), background=5), [99, 205])
        for u in (1, 1e-13)
    )
    assert 1e-13 * np.r_[small.lower, small.upper] == pytest.approx(
        np.r_[large.lower, large.upper], rel=1e-3
    )


def test_no_data_and_no_level():
    result = cc.fit(cc.Problem(np.ones((5, 1)), cc.Box([-inf], inf), cc.Gaussian()), np.zeros(5))
    assert -1e-6 < result.lower[0] <= 0 <= result.upper[0] < 1e-6


def test_a_far_cap_does_not_hide_a_negative_signal():
    with pytest.raises(cc.InputError, match="x ≥ 0"):
        cc.Problem([[1]], cc.Box([-1], 1e9), cc.Gaussian(1), response_error=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_an_unseen_bin_that_the_set_ties_to_the_others_costs_no_end(seed):
    A = np.array([[0.8, 0.2, 0], [0.2, 0.8, 0]])
    X = cc.Nonnegative(3) & cc.Monotone(3, increasing=False)
    result = cc.fit(cc.Problem(A, X, cc.Poisson()), [900, 500], seed=seed)
    exact = result.confidence_set.support(np.vstack([np.eye(3), -np.eye(3)]))
    np.testing.assert_allclose(np.r_[result.upper, -result.lower], exact, atol=0.5)


def test_an_unknown_level_costs_little_in_an_ill_posed_problem_with_a_reference():
    A = np.exp(-0.5 * ((np.linspace(0, 1, 40)[:, None] - np.linspace(0, 1, 16)) / 0.12) ** 2)
    A, x = A / A.sum(axis=0), np.sin(np.arange(16) * 3 / 16) ** 2
    omega, B = cc.Gaussian(0.03).draw(A @ x, seed=0), np.kron(np.eye(2), np.ones(8))
    known, unknown = (
        cc.fit(cc.Problem(A, cc.Box(0, 1, 16), noise, B=B), omega, reference=x)
        for noise in (cc.Gaussian(0.03), cc.Gaussian())
    )
    assert (unknown.upper - unknown.lower < 1.3 * (known.upper - known.lower)).all()
