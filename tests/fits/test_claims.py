"""The options of a fit, and that its claim says what happened."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import compat as cc
from tests.measurements import free, smear, width

NOISE = np.random.default_rng(0).standard_normal(300)


def reloaded(result, folder):
    result.save(folder / "fit.npz")
    return cc.load(folder / "fit.npz")


@pytest.mark.parametrize("count", [0, 3, 40])
def test_one_side_of_one_count_has_all_of_epsilon(count):
    problem = cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson())
    upper, lower = (
        np.ravel(cc.fit(problem, [count], side=s).intervals()) for s in ("upper", "lower")
    )
    assert upper == pytest.approx([0, stats.gamma.isf(0.05, count + 1)], rel=1e-5)
    assert lower == pytest.approx([np.nan_to_num(stats.gamma.ppf(0.05, count)), np.inf], rel=1e-5)


@pytest.mark.parametrize("simultaneous", [True, False])
@pytest.mark.parametrize(
    ("X", "own"),
    [(free(2), -np.inf), (cc.Box(-50, 50, 2), -100), (cc.LpBall(2, 2, 100), -100 * 2**0.5)],
)
def test_the_other_limit_is_the_sets_own(X, own, simultaneous, tmp_path):
    problem = cc.Problem(np.eye(2), X, cc.Gaussian(1), B=[1, 1])
    result = cc.fit(problem, [3, 4], side="upper", simultaneous=simultaneous, reference=[0, 0])
    assert result.lower == pytest.approx(own, rel=1e-6)
    assert result.upper == pytest.approx(7 + 2**0.5 * stats.norm.isf(0.9 * 0.05), rel=1e-5)
    assert "infinite" not in result.summary()
    assert "Only the upper limits" in reloaded(result, tmp_path).certificate.statement


def test_one_side_of_a_ratio():
    problem = cc.Problem(np.eye(2), cc.Nonnegative(2), cc.Poisson(), B=[1, 0])
    result = cc.fit(problem, [3, 17], ratio_to=[1, 1], side="upper")
    assert result.upper == pytest.approx(stats.beta.isf(0.9 * 0.05, 4, 17), rel=0.01)
    assert result.lower <= 0


def test_an_unknown_side_is_refused():
    with pytest.raises(cc.InputError, match=r"side must be.*'left'"):
        cc.fit(cc.Problem([[1]], free(1), cc.Gaussian(1)), [0], side="left")


def test_a_model_that_is_assumed_gives_the_textbooks_interval(tmp_path):
    problem, omega = cc.Problem(np.ones((10, 1)), free(1), cc.Gaussian(1)), 9 * NOISE[:10]
    with pytest.warns(cc.CompatWarning, match="reject the model.*test_model=False"):
        assert not cc.fit(problem, omega).consistent
    with pytest.warns(cc.CompatWarning, match=r"the fit is poor \(p-value"):
        result = reloaded(cc.fit(problem, omega, test_model=False), tmp_path)
    half = stats.norm.isf(0.9 * 0.025) / 10**0.5
    assert np.ravel(result.intervals()) == pytest.approx(omega.mean() + np.r_[-half, half])
    assert result.consistent and result.p_value < 1e-9
    assert "not allowed to reject" in result.certificate.statement


def test_an_outlier_is_not_reported_by_a_good_p_value():
    problem = cc.Problem(np.ones((300, 1)), free(1), cc.Gaussian(1.3))
    with pytest.warns(cc.CompatWarning, match=r"poor \(an outlier\).*channels 7"):
        assert cc.fit(problem, NOISE + 9 * np.eye(300)[7], test_model=False).p_value > 0.5


def test_a_reference_is_saved_as_its_authors_assumption(tmp_path):
    problem = cc.Problem(np.eye(3), cc.Nonnegative(3), cc.Gaussian(1))
    given, own = (cc.fit(problem, [1, 2, 3], reference=x) for x in ([1, 5, 2], None))
    certificate = reloaded(given, tmp_path).certificate
    assert certificate.reference.tolist() == [1, 5, 2]
    assert "reference did not come from the data" in certificate.assumptions[-1]
    assert "reference" not in own.certificate.assumptions[-1]


@pytest.mark.parametrize(("channels", "said"), [(40, "were split"), (8, "no data were set aside")])
def test_students_pilot_is_called_a_split(channels, said, tmp_path):
    A = smear(channels, 0.57)[:, :: channels // 2 - 1]
    result = cc.fit(
        cc.Problem(A, cc.Nonnegative(3), cc.Gaussian()), A[:, 1] + NOISE[:channels] / 99
    )
    assert said in reloaded(result, tmp_path).certificate.assumptions[-2]


def test_a_mask_changes_no_assumption(tmp_path):
    """The masked row has A's only negative entry, so the true response may have such entries."""
    A, E = [[1, 0], [0, 1], [1, -0.1]], [[0, 0.1], [0, 0], [0, 0]]
    problem = cc.Problem(A, cc.Box([1e4, 0], 1e5), cc.Poisson(), response_error=E)
    result = cc.fit(problem, np.ma.masked_array([45000, 50000, 45000], [0, 0, 1]))
    for copy in result, reloaded(result, tmp_path), pickle.loads(pickle.dumps(result)):
        assert copy.lower[0] < 50000 < copy.upper[0] and copy.problem == result.problem
        assert "no negative entry" not in " ".join(copy.certificate.assumptions)


@pytest.mark.parametrize("epsilon", [0.05, 1e-6])
def test_an_estimated_dispersion_takes_its_share_of_epsilon(epsilon):
    counts = 1e6 + np.round(4500 * NOISE[:6])
    problem = cc.Problem(
        np.ones((6, 1)), cc.Nonnegative(1), cc.Poisson("estimate"), epsilon=epsilon
    )
    result = cc.fit(problem, counts)
    limit = 5 * counts.var(ddof=1) / counts.mean() / stats.chi2.ppf(epsilon / 3, 5)
    assert result.certificate.dispersion == pytest.approx(limit, rel=1e-3)
    assert width(result) >= 2 * stats.t.isf(epsilon / 2, 5) * stats.sem(counts)
    proof = result.certificate.proof | {"dispersion_tail": epsilon / 2}
    with pytest.raises(cc.CertificateError, match="Σδ ≤ ε"):
        replace(result.certificate, proof=proof).verify()


@pytest.mark.parametrize("length", [0.15, 0.2, 0.3, 0.42, 1])
def test_a_smooth_covariance_that_is_known_up_to_a_factor(length, tmp_path):
    t = np.linspace(0, 1, 20)
    K = np.exp(-(((t[:, None] - t) / length) ** 2))
    omega = np.random.default_rng(0).multivariate_normal(1 + t, K)
    known, relative = (
        cc.Problem(np.c_[t**0, t], cc.Nonnegative(2), cc.Gaussian(cov=K, relative=r))
        for r in (False, True)
    )
    result = reloaded(cc.fit(relative, omega), tmp_path)
    assert (result.lower <= 1).all() and (result.upper >= 1).all() and result.problem == relative
    assert (width(result) < 3 * width(cc.fit(known, omega))).all()


def test_a_short_time_warns_of_the_estimate_too():
    problem = cc.Problem(smear(20, 0.2), cc.Nonnegative(20), cc.Gaussian(0.1))
    with pytest.warns(cc.CompatWarning) as caught:
        cc.fit(problem, problem.observe(np.ones(20), 0), time_limit=0)
    assert "estimate" in str(caught[0].message) and "intervals" in str(caught[1].message)


@pytest.mark.parametrize(
    ("A", "X", "B"),
    [
        ([[1, 1]], cc.Box(0, [np.inf, 0]), [1, -1]),
        ([[1, 0]], cc.Nonnegative(2) & cc.AffineSubspace([[1, -1]], 0), [0, 1]),
    ],
)
def test_one_count_of_several_unknowns_keeps_both_tails(A, X, B):
    limits = np.ravel(cc.fit(cc.Problem(A, X, cc.Poisson(), B=B), [100]).intervals())
    assert limits == pytest.approx(stats.gamma.ppf([0.025, 0.975], [100, 101]), rel=1e-4)


def test_data_that_break_a_bound_on_curvature_get_the_interval_that_assumes_it():
    """Donoho's shortest affine interval for this edge of a curve has the half-width 1.996."""
    problem = cc.Problem(np.eye(41), cc.Smooth(41, 0.025, p=np.inf), cc.Gaussian(2), B=slice(1))
    with pytest.warns(cc.CompatWarning, match="poor"):
        result = cc.fit(problem, 30 * np.sin(np.arange(41) / 3), test_model=False)
    assert 1.9 < width(result) / 2 < 1.25 * 1.996
