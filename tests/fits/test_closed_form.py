"""Very many rows of B, and rows that time did not reach, get the limits of least squares."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import compat as cc
from tests.measurements import free, width

A = np.vander(np.linspace(0, 1, 40), 5)
B = np.vander(np.linspace(0, 1, 3000), 5)
OMEGA = A @ np.full(5, 300.0) + np.random.default_rng(0).standard_normal(40)
ERRORS = np.linalg.norm(B @ np.linalg.pinv(A), axis=1)
MIDDLE, [SQUARES] = B @ np.linalg.lstsq(A, OMEGA)[0], np.linalg.lstsq(A, OMEGA)[1]
TAIL = 0.91 * 0.05


@pytest.mark.parametrize("X", [free(5), cc.Nonnegative(5), cc.LpBall(5, 2, 1e4)])
@pytest.mark.parametrize(
    ("noise", "radius"),
    [
        (cc.Gaussian(1), stats.chi.isf(TAIL, 5)),
        (cc.Gaussian(), np.sqrt(5 * stats.f.isf(TAIL, 5, 35) * SQUARES / 35)),
    ],
)
def test_scheffes_band(X, noise, radius, tmp_path):
    cc.fit(cc.Problem(A, X, noise, B=B, background=7), OMEGA + 7).save(tmp_path / "fit.npz")
    result = cc.load(tmp_path / "fit.npz")
    assert (result.upper - MIDDLE) / ERRORS == pytest.approx(radius, rel=1e-4)
    assert (MIDDLE - result.lower) / ERRORS == pytest.approx(radius, rel=1e-4)
    assert np.ravel(result.intervals(B[7]))[1] <= result.upper[7] + 1e-9


@pytest.mark.parametrize(("simultaneous", "count"), [(True, 2 * 820), (False, 2)])
def test_bonferronis_threshold_where_it_is_lower(simultaneous, count):
    first, last = np.triu_indices(40)
    ranges = 1.0 * ((first[:, None] <= np.arange(40)) & (np.arange(40) <= last[:, None]))
    problem = cc.Problem(np.eye(40), cc.Nonnegative(40), cc.Gaussian(1), B=ranges)
    result = cc.fit(problem, np.full(40, 50), simultaneous=simultaneous)
    z = stats.norm.isf(0.99 * TAIL / count)
    assert width(result) == pytest.approx(2 * z * np.sqrt(last - first + 1), rel=1e-4)
    alternating = (-1.0) ** np.arange(40)  # this one had no test of its own
    assert np.ptp(result.intervals(alternating)) > 2 * stats.chi.isf(0.05, 40) * 40**0.5


def test_no_limit_is_infinite_for_want_of_time():
    with pytest.warns(cc.CompatWarning, match="time ran out"):
        result = cc.fit(cc.Problem(A, free(5), cc.Gaussian(1), B=B[:9]), OMEGA, time_limit=0)
    assert width(result) == pytest.approx(2 * stats.chi.isf(5e-4, 5) * ERRORS[:9], rel=1e-4)


def test_a_misfit_does_not_leave_the_estimate_outside():
    problem = cc.Problem(A, cc.Box(0, 299, 5), cc.Gaussian(1), B=B)
    with pytest.warns(cc.CompatWarning, match="poor|so many rows"):
        result = cc.fit(problem, OMEGA + 20, test_model=False)
    assert (result.lower < result.value).all() and (result.value <= result.upper).all()


@pytest.mark.parametrize("noise", [cc.Gaussian(1), cc.SubGaussian(1), cc.Gaussian()])
def test_forged_closed_forms_fail(noise):
    certificate = cc.fit(cc.Problem(A, free(5), noise, B=B), OMEGA).certificate
    own = certificate.proof["least_squares"]
    for change in (
        {"radius": 0.999 * own["radius"]},
        {"H": 0.999 * own["H"]},
        {"H": own["H"][:, :4], "frame": {}},
        {"threshold": 3.0, "functionals": np.arange(6000.0)},
    ):
        with pytest.raises(cc.CertificateError):
            replace(certificate, proof=certificate.proof | {"least_squares": own | change}).verify()
    with pytest.raises(cc.CertificateError):
        replace(certificate, proof=certificate.proof | {"attempts": []}).verify()


def test_a_fixed_coordinate_cannot_stand_in_for_a_free_one():
    problem = cc.Problem([[1], [2]], free(1), cc.Gaussian(1), background=[3, 1])
    certificate = cc.fit(problem, [103, 201]).certificate
    frame = {"relaxed": True, "free": np.ones(1), "basis": np.eye(1)}
    closed = {"H": np.array([[0.3], [0.1]]), "radius": 10.0, "frame": frame}
    proof = certificate.proof | {"unused": 0.0, "least_squares": closed}
    with pytest.raises(cc.CertificateError, match="every coordinate"):
        replace(certificate, proof=proof, lower=-np.ones(1), upper=np.ones(1)).verify()


@pytest.mark.parametrize(("X", "largest"), [(cc.Simplex(3), 1), (cc.LpBall(3, 2, 0.1), 0.03**0.5)])
def test_a_set_that_would_narrow_the_closed_form_caps_it_and_is_warned_of(X, largest):
    rows = np.r_[np.ones((1, 3)), np.random.default_rng(0).standard_normal((600, 3))]
    with pytest.warns(cc.CompatWarning, match="so many rows"):
        result = cc.fit(cc.Problem(np.eye(3), X, cc.Gaussian(0.3), B=rows), X.project(np.ones(3)))
    assert result.upper[0] == pytest.approx(largest, rel=1e-6)
