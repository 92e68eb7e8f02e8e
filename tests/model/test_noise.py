"""Laplace noise, bounded errors and sums, from their statement to their coverage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import compat as cc

T = np.linspace(0, 1, 24)
BLUR = np.exp(-0.5 * ((T[::2, None] - T) / 0.1) ** 2)
CAMERA = 300 * BLUR / BLUR.sum(axis=1, keepdims=True)
ZONES = np.kron(np.eye(6), np.ones(4) / 4)
PROFILE = cc.Box(0, 1, 24) & cc.Smooth(24, 0.02, p=np.inf)

A = np.array([[4, 1, 0], [2, 3, 1], [1, 3, 3], [1, 1, 4]]) / 8
COV = 0.5 + np.diag([0.5, 1, 2, 1])
NOISES = [
    cc.Laplace([1, 2, 0.5, 1]),
    cc.Bounded(2),
    cc.Bounded(cc.LpBall(4, 2, 2) + np.array([1, 0, 0, -1])),
    cc.Poisson() + cc.Gaussian(cov=25 * COV),
    cc.Poisson() + cc.Bounded(5),
    cc.Poisson() + cc.Laplace(3) + cc.SubGaussian(2),
    cc.Gaussian(1) + cc.Gaussian(cov=COV),
    cc.Gaussian(1) + cc.Laplace(1) + cc.Bounded([1, 2, 1, 1]) + cc.Bounded(0.5),
    cc.Discrete(500) + cc.Laplace(0.01),
]


def camera(noise, unit=1):
    return cc.Problem(unit * CAMERA, PROFILE, noise, B=ZONES, loss=np.inf, epsilon=0.01)


def small(noise, **options):
    X = cc.Simplex(3) if "Discrete" in repr(noise) else cc.Box(0, 200, 3)
    return cc.Problem(A, X, noise, epsilon=0.3, **options)


def test_a_camera_is_nearly_as_good_as_gaussian_noise_of_its_largest_variance():
    problem = camera(cc.Poisson() + cc.Gaussian(5))
    estimate = cc.design(problem, "central")
    midpoints = cc.design(camera(cc.Gaussian(np.sqrt(325)))).risk_bound / 2
    assert midpoints < estimate.risk_bound < 1.3 * midpoints
    dark = problem.observe(np.zeros(24), 0)
    lower, upper = estimate.intervals(dark)
    assert dark.min() < 0 and estimate.diagnose(dark).consistent
    assert (lower <= 0).all() and (upper < estimate.risk_bound).all()


def test_readings_may_be_far_below_zero():
    problem = cc.Problem(np.eye(2), cc.Box(0, 1e5, 2), cc.Poisson() + cc.Gaussian(1000))
    assert cc.design(problem).recover([-900, -500]) == pytest.approx([0, 0], abs=10)


@pytest.mark.parametrize("noise", [cc.Gaussian(0.5), cc.Laplace(0.5), cc.Bounded(0.5)], ids=repr)
def test_intervals_cover_faint_counts_with_a_further_term(noise):
    """They take the variance at each candidate signal, which is here far below the largest."""
    problem = cc.Problem(np.eye(1), cc.Box(0, 500, 1), cc.Poisson() + noise, epsilon=0.3)
    lower, upper = cc.design(problem).intervals(problem.observe([[2.0]] * 60, 0))
    assert np.mean((lower <= 2) & (upper >= 2)) >= 0.7 and np.median(upper) < 12


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("delta", [3, 1e-3])
def test_bounded_errors_get_the_radius_of_information(delta, unit):
    """Half the largest difference of a zone between two profiles whose data are within 2δ."""
    steps = np.diff(np.eye(24), 2, axis=0)
    G = np.vstack([CAMERA / delta, steps / 0.02])
    rows = {"A_ub": np.vstack([G, -G]), "b_ub": np.ones(2 * len(G)), "bounds": (-0.5, 0.5)}
    exact = max(-linprog(-b, **rows).fun for b in ZONES)
    problem = camera(cc.Bounded(delta * unit), unit)
    estimate = cc.design(problem, "central")
    assert exact <= estimate.risk_bound <= exact * (1 + 1e-4)
    assert exact * (1 - 1e-4) <= cc.lower_bound(problem, "best").value <= exact * (1 + 1e-7)
    x, signs = 0.5 + 0.1 * np.sin(5 * T), [np.ones(12), (-1) ** np.arange(12)]
    for omega in unit * (CAMERA @ x + delta * np.array(signs)):
        found, (lower, upper) = estimate.diagnose(omega), estimate.intervals(omega)
        assert found.consistent and problem.norm(found.value - ZONES @ x) <= estimate.risk_bound
        assert (lower <= ZONES @ x).all() and (upper >= ZONES @ x).all()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_channel_may_have_no_error(unit):
    M, X = unit * np.array([[1, 1], [1, -1]]), cc.LpBall(2, 2, 10)
    estimate = cc.design(cc.Problem(M, X, cc.Bounded([0, unit]), loss=np.inf), "central")
    assert estimate.risk_bound == pytest.approx(0.5, rel=1e-4)
    assert estimate.recover(M @ [1, 2] + [0, unit]).sum() == pytest.approx(3, abs=1e-4)


def test_with_no_random_term_the_claim_holds_always():
    certain, likely = (cc.design(small(n)) for n in (cc.Bounded(1), cc.Bounded(1) + cc.Laplace(1)))
    for estimate in certain, likely:
        texts = [repr(estimate), estimate.summary(), estimate.certificate.statement]
        assert ["always" in text for text in texts] == [estimate is certain] * 3
        assert ("probability" in "".join(texts)) == (estimate is likely)
    with pytest.warns(cc.CompatWarning, match="at most 0 for each"):
        certain.recover(A @ [50, 50, 50] + [9, -9, 9, -9])


def test_bounded_errors_are_a_background_except_for_counts():
    S = cc.Box(0, 100, 4)
    for noise, is_same in (cc.Gaussian(1), True), (cc.Poisson(), False):
        problems = small(noise + cc.Bounded(S)), small(noise, background=S)
        errors, background = (cc.certify(p, np.eye(4)).H.diagonal() for p in problems)
        assert (
            np.allclose(errors, background, rtol=1e-3) if is_same else (errors > background).all()
        )


@pytest.mark.parametrize("method", ["conic", "coordinate", "central"])
@pytest.mark.parametrize("noise", NOISES, ids=repr)
def test_the_tests_keep_their_level(noise, method, tmp_path):
    problem = small(noise)
    cc.design(problem, method).save(tmp_path / "a.npz")
    estimate = cc.load(tmp_path / "a.npz")
    assert estimate.problem == problem == pickle.loads(pickle.dumps(problem))
    assert pickle.loads(pickle.dumps(estimate)).certificate.verify() == estimate.risk_bound
    x = np.array([0.2, 0.3, 0.5]) if "Discrete" in repr(noise) else np.full(3, 200.0)
    if noise._is_random:  # with its errors, the signal leaves only the random terms
        r = (noise._random_part.draw(np.tile(A @ x, (20_000, 1)), 0) - A @ x) @ estimate.H
        joint = np.linalg.norm(r[:, : estimate.certificate._joint], axis=1)
        assert np.mean(np.maximum(joint, np.abs(r).max(axis=1)) > 1) < 0.31
    assert cc.simulate(estimate, x, trials=10).coverage >= (0.7 if noise._is_random else 1)
    assert repr(noise) in estimate.certificate.assumptions[0]
    assert str(cc.explain(estimate)) and "omega" in estimate.certificate._repr_latex_()


@pytest.mark.parametrize("noise", NOISES, ids=repr)
def test_the_other_calls_work_or_name_the_term_in_the_way(noise):
    problem = small(noise)
    halves = [cc.certify(problem, H) for H in (np.eye(4)[:, :2], np.eye(4)[:, 2:])]
    assert cc.aggregate(halves).risk_bound < min(half.risk_bound for half in halves)
    if noise._has_counts:
        for call, term in (cc.lower_bound, 1), (cc.linear_estimate, 0):
            with pytest.raises(cc.InputError, match=type(noise._terms[term]).__name__):
                call(problem)
    else:
        rival = cc.linear_estimate(problem)
        simulation = cc.simulate(rival, trials=2000)
        assert simulation.coverage > 0.7 - 3 * np.sqrt(0.21 / simulation.errors.size)
        assert simulation.errors.mean(axis=1).max() <= rival.expected_risk_bound
        assert 0.1 < cc.lower_bound(problem, "best").value / rival.risk_bound <= 1
    if noise._is_random:
        value = cc.conic_program(problem).cvxpy.solve("CLARABEL")
        paper = cc.design(problem, "conic", tighten=False)
        assert value == pytest.approx(paper.risk_bound, rel=1e-3)
    else:
        with pytest.raises(cc.InputError, match="Bounded"):
            cc.conic_program(problem)


def test_the_lower_bound_for_laplace_noise_is_below_the_exact_risk():
    """Two means at the distance d are told apart with both errors exp(−d/2b)/2."""
    problem = cc.Problem([[1]], cc.LpBall(1, 2, 100), cc.Laplace(2))
    assert 0.5 < cc.lower_bound(problem).value / (-2 * np.log(2 * 0.05)) <= 1


def test_each_term_is_put_in_the_order_of_the_channels():
    table = pd.DataFrame(np.eye(3), index=list("abc"))
    scale, limit = pd.Series([3, 1, 2], list("cab")), pd.Series([5, 6, 4], list("bca"))
    problem = cc.Problem(table, cc.LpBall(3), cc.Laplace(scale) + cc.Bounded(limit))
    assert problem.noise == cc.Laplace([1, 2, 3]) + cc.Bounded([4, 5, 6])


def test_both_parts_of_a_complex_channel_have_each_term():
    noise = cc.Laplace([1, 2]) + cc.Bounded([3, 4])
    parts = cc.Laplace([1, 2, 1, 2]) + cc.Bounded([3, 4, 3, 4])
    M, X = np.array([[1 + 2j, 0], [1j, 3]]), cc.LpBall(2, 2, 99)
    problems = cc.Problem(M, X, noise), cc.Problem(np.vstack([M.real, M.imag]), X, parts)
    assert len({cc.design(problem, "coordinate").risk_bound for problem in problems}) == 1
    omega, real = (problem.observe([1, 2], 0) for problem in problems)
    assert np.array_equal(np.r_[omega.real, omega.imag], real)


REFUSALS = {
    "scale must be positive": lambda: cc.Laplace([1, -1]),
    "errors must be 0 or positive": lambda: cc.Bounded(-1),
    "errors is unbounded": lambda: cc.Bounded(cc.Nonnegative(2)),
    "errors is empty": lambda: cc.Bounded(cc.Box(0, 1, 2) & cc.Box(2, 3, 2)),
    "has 2, but Gaussian.* has 3": lambda: cc.Laplace([1, 1]) + cc.Gaussian([1, 1, 1]),
    "there are 4 channels": lambda: small(cc.Poisson() + cc.Bounded(cc.LpBall(3))),
    "cannot be added": lambda: cc.Poisson() + cc.Gaussian(1) + cc.Discrete(9),
    r"Gaussian\(\) cannot be a term": lambda: cc.Poisson() + cc.Gaussian(),
    "dispersion=2.* for fit only": lambda: cc.design(small(cc.Poisson(2) + cc.Gaussian(1))),
    "needs signals x ≥ 0": lambda: cc.Problem(A, cc.LpBall(3), cc.Gaussian(1) + cc.Poisson()),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(message):
    with pytest.raises(cc.InputError, match=message):
        REFUSALS[message]()
