"""Fits of problems that are too large to factor."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import compat as cc
from compat.fits import confidence_limits, large
from compat.fits.aim import LargeAim
from compat.fits.confidence_limits import Limits
from compat.fits.likelihood import Likelihood, of_counts
from compat.fits.space import Space
from compat.solvers.deadlines import Deadline, obeying, time_limited
from tests import images
from tests.measurements import width

K = 24
IMAGE = images.tomography(K)
VARIATION = IMAGE.signal.operands[1]
MODELS = {
    "gaussian": IMAGE.problem(),
    "counts": cc.Problem(1e4 * IMAGE.A, cc.Nonnegative(K * K) & VARIATION, cc.Poisson(), B=IMAGE.B),
    "camera": cc.Problem(1e4 * IMAGE.A, IMAGE.signal, cc.Poisson() + cc.Gaussian(9), B=IMAGE.B),
    "background": IMAGE.problem(background=0.3),
    "quantised": cc.Problem(IMAGE.A, IMAGE.signal, cc.Bounded(0.002), B=IMAGE.B),
}


@pytest.mark.parametrize(
    "name", ["gaussian", *(pytest.param(name, marks=pytest.mark.slow) for name in [*MODELS][1:])]
)
def test_an_image_is_fitted_saved_and_verified(name, tmp_path):
    problem, truth = MODELS[name], IMAGE.B @ IMAGE.x
    result = cc.fit(problem, problem.observe(IMAGE.x, seed=0))
    assert result._goodness.space.is_large
    assert (result.lower <= truth).all() and (truth <= result.upper).all()
    assert width(result)[0] < 0.5 and np.sqrt(np.mean((result.signal - IMAGE.x) ** 2)) < 0.05
    result.save(tmp_path / "fit.npz")
    loaded = cc.load(tmp_path / "fit.npz")
    assert sp.issparse(loaded.problem.A) and np.array_equal(loaded.upper, result.upper)
    lower, upper = loaded.intervals(np.ones(K * K))
    assert lower < IMAGE.x.sum() < upper < 1.5 * lower
    with pytest.raises(cc.CertificateError):
        replace(loaded.certificate, upper=loaded.upper - 1e-3).verify()


@pytest.mark.slow
def test_the_sparse_and_the_dense_route_agree(monkeypatch):
    problem = IMAGE.problem(B=IMAGE.B[:1])
    omega, guess = problem.observe(IMAGE.x, seed=0), 0.9 * IMAGE.x
    rough = cc.fit(problem, omega, reference=guess)
    monkeypatch.setattr(large, "is_large", lambda problem: False)
    exact = cc.fit(problem, omega, reference=guess)
    assert np.abs(np.subtract(rough.intervals(), exact.intervals())).max() < 0.05 * width(exact)


def test_a_fit_under_signs_alone_does_not_depend_on_units():
    image = images.deblurring(46)
    omega, results = image.problem().observe(image.x, seed=0), []
    for units in np.ones(46**2), 10 ** np.random.default_rng(0).uniform(-4, 4, 46**2):
        A, B = image.A / units, image.B[:1] / units
        results.append(cc.fit(cc.Problem(A, cc.Nonnegative(46**2), cc.Gaussian(0.05), B=B), omega))
    plain, scaled = results
    assert np.abs(np.subtract(plain.intervals(), scaled.intervals())).max() < 0.02 * width(plain)
    assert np.std(scaled.signal / units - plain.signal) < 0.02


def test_pixels_of_unequal_gain_are_smoothed_as_they_are_stated():
    image, gains = images.deblurring(46), 10 ** np.random.default_rng(0).uniform(-1, 1, 46**2)
    problem = cc.Problem(image.A * gains, cc.Nonnegative(46**2), cc.Gaussian(0.3), B=image.B[:1])
    assert np.std(cc.fit(problem, problem.observe(image.x, seed=0)).signal - image.x) < 0.15


@pytest.mark.parametrize("noise", [cc.Poisson(), cc.Poisson(5) + cc.Gaussian(1)])
def test_the_estimate_of_a_flat_signal_keeps_the_total_count(noise):
    n = 2100
    line = sp.diags_array([0.25, 0.5, 0.25], offsets=[0, -1, -2], shape=(n + 2, n))
    problem = cc.Problem(sp.vstack([line, line]), cc.Box(0, 500, n), noise, B=np.ones((1, n)))
    result = cc.fit(problem, omega := problem.observe(np.full(n, 3.0), seed=0))
    assert abs(result.value - omega.sum() / 2) < 0.05 * width(result)


def test_noise_free_data_return_what_they_determine():
    x, n = np.linspace(0.1, 0.9, 1000), 1000
    A = sp.diags_array(np.r_[np.ones(n // 2), np.zeros(n // 2)])
    problem = cc.Problem(A, cc.Box(0, 1, n), cc.Gaussian(0.05), B=slice(3))
    assert cc.fit(problem, A @ x).value == pytest.approx(x[:3], abs=2e-3)


def test_data_that_no_image_explains_reject_the_model():
    omega = IMAGE.problem().observe(IMAGE.x, seed=0)
    with pytest.warns(cc.CompatWarning, match="reject the model"):
        assert not cc.fit(IMAGE.problem(), omega + 0.02 * (-1) ** np.arange(len(omega))).consistent


@pytest.mark.parametrize("name", ["gaussian", pytest.param("counts", marks=pytest.mark.slow)])
def test_the_p_value_of_a_true_model_is_neither_small_nor_always_one(name):
    problem = MODELS[name]._changed(B=IMAGE.B[:1])
    results = cc.fit_each(problem, problem.observe([IMAGE.x] * 5, seed=0), reference=IMAGE.x)
    assert all(result.consistent and result.p_value > 0.01 for result in results)
    assert min(result.p_value for result in results) < 0.9
    assert "(approximate;" in str(results[0].summary())


def test_stars_on_a_faint_sky_are_no_misfit():
    image, stars = images.deblurring(46), np.random.default_rng(0).random(46**2) < 0.02
    problem = cc.Problem(100 * image.A, cc.Nonnegative(46**2), cc.Poisson(), B=image.B[:1])
    assert 0.01 < cc.fit(problem, problem.observe(stars + 0.01, seed=0)).p_value < 1


def test_the_probed_degrees_of_freedom_are_those_of_the_face():
    n = 3000
    problem = cc.Problem(sp.eye_array(n), cc.Box(0, 1, n), cc.Gaussian(0.5), B=np.ones((1, n)))
    omega = problem.observe(np.full(n, 0.2), seed=0)
    freedom = cc.fit(problem, omega)._goodness.p.freedom
    assert 1 <= freedom / np.count_nonzero((omega < 0) | (omega > 1)) < 1.1


def test_noise_that_is_understated_by_a_third_is_a_poor_fit():
    omega = IMAGE._replace(sigma=1.5 * IMAGE.sigma).problem().observe(IMAGE.x, seed=0)
    with pytest.warns(cc.CompatWarning, match="p-value"):
        cc.fit(IMAGE.problem(B=IMAGE.B[:1]), omega)


def test_counts_that_no_image_explains_reject_the_model():
    problem = MODELS["camera"]._changed(B=IMAGE.B[:1])
    with pytest.warns(cc.CompatWarning, match="reject the model"):
        assert not cc.fit(
            problem, problem.observe(IMAGE.x, seed=0) + 40 * (-1) ** np.arange(432)
        ).consistent


@pytest.mark.parametrize("name", ["gaussian", "counts"])
def test_the_solves_for_the_tests_prove_limits_when_time_runs_out(name, monkeypatch):
    problem, prove = MODELS[name], Limits.prove
    full = cc.fit(problem, omega := problem.observe(IMAGE.x, seed=0))

    def late(*arguments):
        with time_limited(0):
            prove(*arguments)

    monkeypatch.setattr(Limits, "prove", late)
    with pytest.warns(cc.CompatWarning, match="time ran out"):
        hurried = cc.fit(problem, omega)
    assert width(hurried) == pytest.approx(width(full), rel=0.05)


def test_limits_that_were_solved_for_just_in_time_outrank_the_hints(monkeypatch):
    omega = IMAGE.problem().observe(IMAGE.x, seed=0)
    full = cc.fit(IMAGE.problem(), omega)
    monkeypatch.setattr(confidence_limits, "deadline", lambda: Deadline(end=0))
    with pytest.warns(cc.CompatWarning, match="time ran out"):
        late = cc.fit(IMAGE.problem(), omega)
    assert (full.lower <= late.lower).all() and (late.upper <= full.upper).all()


@pytest.mark.parametrize("name", ["counts", "camera"])
def test_a_best_fit_that_had_no_time_is_a_fair_signal_of_the_set(name):
    with pytest.warns(cc.CompatWarning, match="time ran out"):
        result = cc.fit(MODELS[name], MODELS[name].observe(IMAGE.x, seed=0), time_limit=0)
    assert result.consistent and result.p_value > 0.01 and result.signal in MODELS[name].signal
    assert np.std(result.signal - IMAGE.x) < 0.1


def test_no_time_gives_true_limits_and_blames_no_model():
    with pytest.warns(cc.CompatWarning) as caught:
        result = cc.fit(IMAGE.problem(), IMAGE.problem().observe(IMAGE.x, 0), time_limit=0)
    assert all("time ran out" in str(warning.message) for warning in caught)
    assert np.ravel(result.intervals()) == pytest.approx([0] * 4 + [1] * 4, abs=1e-9)
    assert result.signal in IMAGE.signal
    assert "only an upper bound" in str(result.summary())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"B": None}, "region_means"),
        ({"noise": cc.Gaussian()}, "state the level"),
        ({"signal": cc.TotalVariation((64, 64), 9)}, "intersect the set with a Box"),
    ],
)
def test_what_cannot_be_done_at_that_size_is_refused(change, named):
    problem = images.deblurring(64).problem()._changed(**change)
    with pytest.raises(cc.LimitError, match=named):
        cc.fit(problem, np.zeros(64 * 64))


@pytest.mark.parametrize("n", [100, 600])
def test_faint_counts_that_the_fit_follows_are_no_misfit(n):
    problem = cc.Problem(0.3 * sp.eye_array(n), cc.Box(0, 1, n), cc.Poisson(), B=np.ones((1, n)))
    result = cc.fit(problem, problem.observe(np.ones(n), seed=0))
    assert result.p_value > 0.01 and result.lower <= n <= result.upper < np.inf


def test_a_camera_in_the_dark_is_no_misfit():
    noise, n = cc.Poisson() + cc.Gaussian(0.02), 600
    problem = cc.Problem(0.05 * sp.eye_array(n), cc.Box(0, 1, n), noise, B=np.ones((1, n)))
    results = cc.fit_each(problem, problem.observe(np.ones((6, n)), seed=0))
    assert all(result.consistent and result.p_value > 0.01 for result in results)


def test_the_tests_are_not_aimed_past_the_deadline():
    space = Space(IMAGE.problem())
    aim = LargeAim(space, IMAGE.x, space.covariance, 2.0)
    with time_limited(0):
        [(weights, is_final)] = aim._solved([space.B[0]], None)
    assert not weights.any() and not is_final


@pytest.mark.parametrize(
    ("noise", "mean"), [(cc.Poisson(5), 15), (cc.Poisson(5) + cc.Gaussian(1), 2)]
)
def test_few_overdispersed_counts_are_no_misfit(noise, mean):
    n = 600
    A = sp.vstack([sp.diags([0.25, 0.5, 0.25], [0, -1, -2], shape=(n + 2, n))] * 12)
    problem = cc.Problem(A, cc.Box(0, 500, n), noise, B=np.ones((1, n)))
    results = cc.fit_each(problem, problem.observe(np.full((2, n), mean), seed=0))
    assert all(result.consistent and result.p_value > 0.01 for result in results)


def test_noise_free_data_return_the_means_that_they_determine():
    n, x = 1200, 0.5 + 0.3 * np.sin(np.linspace(0, 7, 1200))
    A = sp.kron(sp.eye_array(n // 4), np.full((1, 4), 0.25))
    X = cc.Box(0, 1, n) & cc.Smooth(n, 2 * np.linalg.norm(np.diff(x)), order=1)
    B = (np.arange(n) // 120 == 1) / 120
    result = cc.fit(cc.Problem(A, X, cc.Gaussian(0.05), B=B), A @ x)
    assert abs(result.value - B @ x) < 0.02 * width(result)


def test_a_peak_on_a_flat_background_keeps_its_height():
    n = 2400
    x = 5 + 200 * np.exp(-(((np.linspace(0, 1, n) - 0.47) / 0.01) ** 2))
    A = sp.diags(np.array([1, 4, 6, 4, 1]) / 16, [-2, -1, 0, 1, 2], shape=(n, n))
    problem = cc.Problem(A, cc.Nonnegative(n), cc.Poisson(), B=np.arange(n) < 600)
    assert cc.fit(problem, problem.observe(x, seed=0)).signal.max() > 0.88 * x.max()


def test_counts_are_weighed_anew_however_short_the_time(monkeypatch):
    """The counts themselves, as weights, lower the mean by one."""
    n, solve = 2400, Likelihood._rough_weighted_fit
    X = cc.Box(0, 20, n) & cc.TotalVariation(n, 6)
    problem = cc.Problem(sp.vstack([sp.eye_array(n)] * 4), X, cc.Poisson(), B=np.ones(n))

    def finished(*arguments):
        with obeying(Deadline()):
            return solve(*arguments)

    monkeypatch.setattr(Likelihood, "_rough_weighted_fit", finished)
    with time_limited(0):
        fitted = of_counts(Space(problem), problem.observe(np.full(n, 8.0), seed=0), 1)
        assert fitted.mean.mean() == pytest.approx(8, abs=0.15)


def test_no_time_leaves_the_limits_of_the_set():
    """The box around the simplex would allow 400."""
    n = 4000
    problem = cc.Problem(sp.eye_array(n), cc.Simplex(n), cc.Gaussian(0.01), B=np.arange(n) < 400)
    with pytest.warns(cc.CompatWarning):
        assert cc.fit(problem, np.full(n, 1 / n), time_limit=0).upper <= 1 + 1e-6
