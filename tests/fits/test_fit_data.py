"""Fits of data as they come: poorly fitting, badly scaled, labelled, with gaps, in tables."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import compat as cc
from compat.fits.families import family_of
from compat.fits.goodness import CountGoodness
from compat.fits.likelihood import Likelihood
from compat.fits.space import Space
from compat.sets import queries
from tests import measurements as cases
from tests.measurements import free, width
from tests.trees import HARD_LEAVES, random_problem

quiet = pytest.mark.filterwarnings("ignore::compat.CompatWarning")


def test_an_outlier_is_reported_and_narrows_nothing():
    problem = cc.Problem(np.ones((10, 1)), free(1), cc.Gaussian(1))
    with pytest.warns(
        cc.CompatWarning, match=r"poor.*in channels 0 \(\+4.0σ\).*relative=True.*1.39 times"
    ):
        result = cc.fit(problem, [4.4] + [0] * 9, reference=[0])
    assert np.ravel(result.intervals()) == pytest.approx([-0.18, 1.06], abs=0.015)
    assert result.p_value == pytest.approx(stats.chi2.sf(0.9 * 4.4**2, 9))
    assert "(exact; degrees of freedom: 9)" in result.summary()


def test_a_reading_below_its_bound_does_not_shrink_the_interval_to_nothing():
    result = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Gaussian(1)), [-1.95])
    assert (result.lower[0], result.value[0]) == (0, 0)
    assert result.upper[0] >= feldman_cousins(-1.95)


def feldman_cousins(reading):
    """The upper limit at 95% on a nonnegative Gaussian mean, for a negative reading."""

    def acceptance(mean):  # of the readings whose likelihood ratio is at least this one's
        highest = mean + np.sqrt(mean**2 - 2 * reading * mean)
        return stats.norm.cdf(highest - mean) - stats.norm.cdf(reading - mean)

    return optimize.brentq(lambda mean: acceptance(mean) - 0.95, 1e-9, 3)


@quiet
@pytest.mark.parametrize("outlier", np.arange(2.0, 4.5, 0.3))
def test_no_size_of_an_outlier_narrows_the_interval_of_a_mean(outlier):
    result = cc.fit(cc.Problem(np.ones((10, 1)), free(1), cc.Gaussian(1)), [outlier] + [0] * 9)
    assert width(result)[0] >= 2 * stats.norm.isf(0.025) / np.sqrt(10)


@quiet
@pytest.mark.parametrize(("largest", "is_loosened"), [(1.5, False), (3.0, True)])
def test_only_large_residuals_loosen_the_tests(largest, is_loosened):
    """The limits of fixed tests are affine in the data, unless some are raised."""
    problem = cc.Problem(np.ones((10, 1)), free(1), cc.Gaussian(1))
    omega = np.r_[largest, np.linspace(-1, 1, 9)]
    up, none, down = (cc.fit(problem, t * omega).confidence_set.operands[1].h for t in (1, 0, -1))
    assert ((up + down - 2 * none).max() > 1e-6) == is_loosened


@quiet
def test_errors_that_are_too_small():
    A, cov, table = cases.event_study(25)
    stated, relative = (
        cc.Problem(A, free(2), cc.Gaussian(cov=cov, relative=r), B=[[0, 1]]) for r in (False, True)
    )
    fits = cc.fit_each(stated, table)
    assert 0.164 <= min(width(f)[0] for f in fits) < np.inf
    assert np.median([f.p_value for f in fits]) < 1e-6
    white, data = (np.linalg.solve(np.linalg.cholesky(cov), M) for M in (A, table[0]))
    effect, squares = np.linalg.lstsq(white, data)[:2]
    half = stats.t.isf(0.0225, 8) * np.sqrt(squares[0] / 8 * np.linalg.inv(white.T @ white)[1, 1])
    limits = np.ravel(cc.fit(relative, table[0]).intervals())
    assert limits == pytest.approx([effect[1] - half, effect[1] + half], abs=1e-3 * half)


@quiet
@pytest.mark.parametrize("level", [0.3, 300])
def test_p_values_of_counts_are_about_uniform(level):
    problem = cc.Problem(
        cases.smear(200, 0.4)[:, ::99] * 100, cc.Nonnegative(3), cc.Poisson(), B=np.ones(3)
    )
    fits = cc.fit_each(problem, problem.observe(np.full((40, 3), level), 0), reference=np.ones(3))
    assert stats.kstest([f.p_value for f in fits], "uniform").pvalue > 0.01


FACES = {
    "inside a simplex": (cc.Simplex(4), cc.Discrete(5000), [0.25] * 4, 4),
    "strictly increasing": (cc.Monotone(4), cc.Gaussian(1e-3), [0, 1, 2, 3], 4),
    "against the order": (cc.Monotone(4), cc.Gaussian(1e-3), [0, 1.01, 1, 3], 5),
    "inside an l1 ball": (cc.LpBall(4, 1, 9), cc.Gaussian(1e-3), [0, 1, 2, 3], 4),
    "past an edge of it": (cc.LpBall(4, 1, 4.9), cc.Gaussian(1e-3), [0, 0, 2, 3], 7),
    "past a sphere": (cc.LpBall(4, 2, 3), cc.Gaussian(1e-3), [0, 1, 2, 3], 8),
}


@pytest.mark.parametrize("name", FACES)
def test_the_degrees_of_freedom_are_the_channels_less_the_dimension_of_the_face(name):
    X, noise, x, freedom = FACES[name]
    A = np.repeat(np.eye(4), 2, axis=0) / 2
    space = Space(cc.Problem(A, X, noise))
    goodness = family_of(noise).goodness(space, A @ x)
    assert goodness.p.freedom == goodness.pearson()[1] == freedom


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("X", [cc.Nonnegative(2), free(2), cc.Monotone(2, increasing=False)])
def test_the_ratio_of_an_unknown_to_itself_is_one(X, unit):
    result = cc.fit(cc.Problem(unit * np.eye(2), X, cc.Gaussian(1)), [100, 50], ratio_to=[0, 1])
    assert 1 - 1e-4 < result.lower[1] <= 1 <= result.upper[1] < 1 + 1e-4


@quiet
def test_a_probability_and_its_limits_lie_between_0_and_1():
    problem = cc.Problem([[0.9, 0.02], [0.1, 0.98]], cc.Simplex(2), cc.Discrete(1000))
    result = cc.fit(problem, [0.01, 0.99])
    for lower, upper in result.intervals(), cc.design(problem).intervals([0.015, 0.985]):
        assert (lower[0], upper[1]) == (0, 1)
    assert 0 <= result.value.min() and result.value.max() <= 1
    forged = replace(result.certificate, upper=np.nextafter(result.upper, [1, 0]))
    with pytest.raises(cc.CertificateError, match="upper limit of row 1"):
        forged.verify()


@pytest.mark.parametrize("sigma", [1e-5, 1e-7])
@pytest.mark.parametrize(
    "X", [cc.Simplex(3) * cc.Nonnegative(2), cc.Simplex(5) + cc.Nonnegative(5)]
)
def test_the_best_signal_fits_precise_data_as_well_as_the_true_one(X, sigma):
    rng, x = np.random.default_rng(0), np.array([1, 0, 0, 1, 0])
    for _ in range(5):
        problem = cc.Problem(rng.random((9, 5)) ** 3 * [1, 1, 1, 0, 1], X, cc.Gaussian(sigma))
        fitted = Likelihood(Space(problem), problem.observe(x, rng), problem.noise)
        assert fitted.misfit(fitted.mean) <= fitted.misfit(problem.A @ x) + 0.1


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_a_tight_constraint_does_not_hide_the_dispersion(p):
    rng, x = np.random.default_rng(0), 1000 + 300 * np.sin(np.arange(30))
    X = cc.Nonnegative(30) & cc.Smooth(30, 1.01 * np.linalg.norm(np.diff(x), p), order=1, p=p)
    A = np.eye(30)[np.arange(45) % 30]
    space = Space(cc.Problem(A, X, cc.Poisson(dispersion="estimate")))
    table = rng.negative_binomial(A @ x / 9, 1 / 10, size=(20, 45))
    assert sum(CountGoodness(space, 1.0 * row).dispersion_limit(0.05) < 10 for row in table) <= 2


def test_a_sum_with_an_unbounded_operand():
    X = cc.Simplex(2) + cc.Nonnegative(2)
    result = cc.fit(cc.Problem([[1, 0], [2, 0]], X, cc.Gaussian(0.1)), [1, 2])
    assert 0.85 < result.lower[0] < 1 < result.upper[0] < 1.15 and result.upper[1] == np.inf
    rng = np.random.default_rng(0)
    for _ in range(6):  # here the tests give the operand its box, up to rounding
        A = rng.random((12, 5)) ** 3
        problem = cc.Problem(A, cc.Simplex(5) + cc.Nonnegative(5), cc.Gaussian(1e-4), B=slice(1))
        assert width(cc.fit(problem, problem.observe(np.eye(5)[0], rng))) < 0.01


def test_a_saturated_model_has_no_p_value():
    result = cc.fit(cc.Problem(np.eye(3), cc.Simplex(3), cc.Discrete(100)), [0.2, 0.3, 0.5])
    assert "the data cannot test this model" in result.summary()


def test_a_true_shape_constraint_costs_little():
    A, x = np.repeat(np.eye(8), 4, axis=0), np.linspace(0, 1, 8) ** 2 * 30
    shaped, plain = (cc.Problem(A, X, cc.Gaussian(1)) for X in (cc.Monotone(8), free(8)))
    omega = plain.observe(x, seed=0)
    assert (width(cc.fit(shaped, omega)) / width(cc.fit(plain, omega))).max() < 1.2


def test_overdispersed_counts_are_told_the_way_on():
    A, _, table = cases.scattered_counts(3)
    with pytest.warns(
        cc.CompatWarning, match=r'dispersion="estimate"\); the residuals put it near [3-5]\.'
    ):
        cc.fit(cc.Problem(A, cc.Nonnegative(4), cc.Poisson()), table[0])


GROUPS, YEARS = np.repeat(np.eye(3), 4, 0), np.arange(2000, 2021.0)
SHARES = (np.array([100, 33333233, 66666667]) / 1e8).astype(np.float32)
LIMITS = {
    "an estimable contrast": (
        cc.Problem(np.c_[np.ones(12), GROUPS], free(4), cc.Gaussian(1), B=[[0, 1, -1, 0]]),
        *(GROUPS @ [1, 2, 4], -1, 1.39),
    ),
    "a quartic in years": (
        cc.Problem(np.vander(YEARS, 5), free(5), cc.Gaussian(1), B=np.vander([2010.0], 5)),
        *(10 + 0.3 * (YEARS - 2010), 10, 0.81),
    ),
    "constant along a ray": (
        cc.Problem([[1, -1], [2, -2]], cc.Nonnegative(2), cc.Gaussian(1), B=[[3, -3]]),
        *([10, 20], 30, 3 * 1.96 / 5**0.5),
    ),
    "single precision": (
        cc.Problem(np.eye(3), cc.Simplex(3), cc.Discrete(10**8), B=[[1, 0, 0]]),
        *(SHARES, 1.015e-6, 2.013e-7),
    ),
    "huge counts": (
        cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()),
        [1e14],
        1e14,
        1.96 * 1e14**0.5 * 1.03,
    ),
    "a known background": (
        cc.Problem(np.ones((3, 1)), free(1), cc.Gaussian(), background=[1, 2, 4]),
        *([2.1, 2.9, 5.2], 3.2 / 3, stats.t.isf(0.025, 2) * stats.sem([1.1, 0.9, 1.2])),
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_finite_limit_where_one_exists(name, tmp_path):
    problem, omega, middle, half = LIMITS[name]
    cc.fit(problem, omega).save(tmp_path / "fit.npz")
    limits = np.ravel(cc.load(tmp_path / "fit.npz").intervals())
    assert limits == pytest.approx([middle - half, middle + half], abs=0.06 * half)


def test_more_counts_than_an_integer_holds():
    result = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [2e19])
    assert 1.96 < (result.upper[0] - 2e19) / 2e19**0.5 < 3


def test_columns_that_the_data_hardly_see():
    A = np.c_[cases.smear(6, 0.2), np.outer(np.eye(6)[5], [1e-30, 1e-200, 1e-320, 0])]
    result = cc.fit(
        cc.Problem(A, cc.Nonnegative(10), cc.Poisson(), B=[np.arange(10) < 3, np.ones(10)]),
        [500] * 6,
    )
    assert 1200 < result.lower[0] < result.upper[0] < 1800
    assert (2000 < result.lower[1] < 3000, result.upper[1]) == (True, np.inf)


@pytest.mark.parametrize("unit", [1, 1e3, 1e-9])
def test_a_determined_point_is_the_likeliest_in_any_units(unit):
    A = np.c_[np.ones(20), np.linspace(0, 1, 20)]
    counts = np.random.default_rng(0).poisson(A @ [3, 5])
    likeliest = optimize.root(lambda x: (counts / (A @ x) - 1) @ A, [3, 5]).x
    for noise, X, best in (
        (cc.Gaussian(2.5), free(2), np.linalg.lstsq(A, counts)[0]),
        (cc.Poisson(), cc.Nonnegative(2), likeliest),
    ):
        assert cc.fit(cc.Problem(A * [1, unit], X, noise), counts).value * [
            1,
            unit,
        ] == pytest.approx(best, 1e-4)


def test_chance_at_the_edge_of_the_set_does_not_reject_the_model():
    problem = cc.Problem([[1]], cc.Nonnegative(1), cc.Gaussian(1), epsilon=0.32)
    result = cc.fit(problem, [-1.3])
    assert result.consistent and result.lower == 0 and 0.3 < result.upper < 1
    with pytest.warns(cc.CompatWarning, match="reject the model"):
        assert not cc.fit(problem, [-3]).consistent


@pytest.mark.parametrize("noise", [cc.Poisson(), cc.Gaussian(3)])
def test_a_smoothed_point_survives_unknowns_in_different_units(noise):
    t, A, X = np.linspace(0, 1, 30), cases.smear(30, 0.1), cc.Nonnegative(30)
    x = 20 + 300 * np.exp(-(((t - 0.4) / 0.2) ** 2))
    omega = cc.Problem(A, X, noise).observe(x, seed=0)
    for units in np.where(t < 0.5, 1, 1e3), 10 ** np.random.default_rng(0).uniform(-3, 3, 30):
        result = cc.fit(cc.Problem(A * units, X, noise, B=[units]), omega)
        assert np.linalg.norm(result.signal * units - x) < 0.1 * np.linalg.norm(x)


@quiet
def test_the_point_fits_and_ignores_the_spelling():
    A, omega = cases.peak_on_a_constant()
    whole, parts = (
        cc.fit(cc.Problem(A, X, cc.Gaussian(), B=np.ones(71)), omega).signal
        for X in (cc.Nonnegative(71), cc.Nonnegative(70) * cc.Nonnegative(1))
    )
    assert whole == pytest.approx(parts, abs=1e-9)
    assert np.linalg.norm(A @ whole - omega) <= 1.05 * optimize.nnls(A, omega)[1]


@quiet
@pytest.mark.parametrize("leaf", HARD_LEAVES)
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))]
)
def test_hard_trees_and_far_data(leaf, seed):
    problem = random_problem(seed, leaf)
    x = queries(problem.signal).inner_point
    result = cc.fit(problem._changed(epsilon=1e-4), problem.observe(x, seed))
    assert ((result.lower - 1e-6 <= problem.B @ x) & (problem.B @ x <= result.upper + 1e-6)).all()
    if isinstance(problem.noise, cc.SubGaussian):
        assert not cc.fit(problem, problem.observe(x, seed) + 1e7).consistent


def test_absorption_and_an_assumed_sign():
    result = cc.fit(
        cc.Problem(-np.eye(2), cc.Box([0, 0], 10), cc.Poisson(), background=20), [15, 12]
    )
    assert result.value == pytest.approx([5, 8], abs=1e-3)
    problem = cc.Problem(np.eye(2), cc.Nonnegative(2), cc.Poisson(), response_error=0.1)
    assert "no negative entry" in cc.fit(problem, [50, 70]).certificate.assumptions[2]


def test_the_summary_resolves_a_narrow_interval():
    result = cc.fit(cc.Problem([[1]], free(1), cc.Gaussian(0.001)), [299792.458])
    assert result.summary().split()[-3:] == ["299792.458", "299792.4559", "299792.4601"]


def test_a_ratio_is_the_extreme_over_the_confidence_set():
    A, x, b, d = cases.share()
    problem = cc.Problem(A, cc.Nonnegative(6), cc.Poisson(), B=[b, -2 * b])
    result = cc.fit(problem, problem.observe(x, 0), ratio_to=[d, -d])
    assert result.value == pytest.approx(
        np.array([1, 2]) * (b @ result.signal) / (d @ result.signal)
    )
    for sign, limit in (1, result.upper[0]), (-1, result.lower[0]):
        assert result.confidence_set.support(sign * (b - limit * d)) == pytest.approx(0, abs=1e-3)
    with pytest.warns(cc.CompatWarning, match="denominator to vanish.*rows: 0"):
        vanishing = cc.fit(
            cc.Problem(np.eye(2), free(2), cc.Gaussian(1), B=[1, 0]), [5, 1], ratio_to=[0, 1]
        )
    assert np.isinf(vanishing.intervals()).all()


def test_out_of_time():
    problem = cc.Problem(cases.smear(20, 0.1), cc.Box([0] * 20, 900), cc.Poisson())
    with pytest.warns(cc.CompatWarning, match="time ran out"):
        result = cc.fit(problem, [300] * 20, time_limit=0)
    assert np.ravel(result.intervals()) == pytest.approx([0] * 20 + [900] * 20)
    assert result.intervals(np.ones(20))[1] < 6500


CHANNELS = ["red", "blue", "<b>$x$\x1b", "grey"]
A = pd.DataFrame([[0.7, 0.1], [0.1, 0.5], [0.15, 0.1], [0.05, 0.3]], CHANNELS, ["p", "$q$"])
COUNTS = pd.Series([750, 360, 190, 210], CHANNELS)
SIGMA = pd.Series([30, 20, 10, 15], CHANNELS)
ARGUMENTS = {
    "sigma": lambda turn: {"noise": cc.Gaussian(turn(SIGMA))},
    "cov": lambda turn: {
        "noise": cc.Gaussian(cov=turn(pd.DataFrame(np.diag(SIGMA**2) + 50, CHANNELS, CHANNELS)))
    },
    "B": lambda turn: {"B": turn(pd.DataFrame([[1, 2]], ["sum"], A.columns).T).T},
    "background": lambda turn: {"background": turn(SIGMA)},
    "measured": lambda turn: {"background": cc.MeasuredBackground(turn(SIGMA), 2)},
    "response_error": lambda turn: {"response_error": turn(turn(A / 50).T).T},
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_labels_decide_the_order(name, tmp_path):
    results = []
    for turn in (lambda table: table), (lambda table: table.iloc[::-1]):
        problem = cc.Problem(
            A, cc.Nonnegative(2), **{"noise": cc.Poisson()} | ARGUMENTS[name](turn)
        )
        guess = turn(pd.Series([1000, 400], A.columns))
        cc.fit(
            pickle.loads(pickle.dumps(problem)), turn(COUNTS), reference=guess, ratio_to=guess
        ).save(tmp_path / "a.npz")
        results.append(cc.load(tmp_path / "a.npz"))
        assert results[-1].problem == problem
    pd.testing.assert_frame_equal(results[0].to_frame(), results[1].to_frame())
    assert results[0].to_frame().index.tolist() == (["sum"] if name == "B" else ["p", "$q$"])


def test_a_design_reads_labels_too(tmp_path):
    cc.design(cc.Problem(A, cc.Box([0, 0], 2000), cc.Poisson(), B=slice(1, 2))).save(
        tmp_path / "a.npz"
    )
    estimate = cc.load(tmp_path / "a.npz")
    assert (
        estimate.recover(COUNTS[::-1])
        == estimate.recover(COUNTS.to_numpy())
        == pytest.approx(510, abs=20)
    )


def test_labels_stay_plain_text():
    with pytest.warns(cc.CompatWarning, match=r"channels <b>\$x\$\\x1b \(\+"):
        result = cc.fit(cc.Problem(A, cc.Nonnegative(2), cc.Poisson()), COUNTS + [0, 0, 300, 0])
    assert "\x1b" not in result.summary() and "$q$" in result.summary()
    assert "<b>" not in result._repr_html_()
    ticks = result.plot(Figure().subplots()).get_xticklabels()
    assert [(tick.get_text(), tick.get_parse_math()) for tick in ticks] == [
        ("p", False),
        ("$q$", False),
    ]


@pytest.mark.parametrize(
    "noise", [cc.Poisson(), cc.Gaussian(SIGMA), cc.Gaussian(cov=np.diag(SIGMA**2))]
)
def test_missing_channels_are_left_out(noise):
    problem = cc.Problem(A, cc.Nonnegative(2), noise, background=[4, 3, 2, 1])
    fewer = cc.Problem(
        A.iloc[[0, 2, 3]], problem.signal, noise._picked([0, 2, 3]), background=[4, 2, 1]
    )
    expected = cc.fit(fewer, [750, 190, 210])
    for omega in np.ma.masked_equal(COUNTS, 360), COUNTS.astype("Int64").mask(COUNTS == 360)[::-1]:
        result = cc.fit(problem, omega)
        assert np.array_equal(result.intervals(), expected.intervals())
        assert "1 of the channels, left out: blue" in result.summary()


def test_missing_frequencies_are_what_the_others_leave():
    problem = cc.Problem(np.eye(4), cc.Simplex(4), cc.Discrete(100), B=[[0, 0, 1, 1]])
    limits = np.ravel(cc.fit(problem, pd.Series([0.3, 0.2, None, None])).intervals())
    assert limits == pytest.approx(stats.binomtest(50, 100).proportion_ci(0.955), abs=1e-4)


def test_a_normalised_histogram():
    p = np.array([0.5, 0.3, 0.2])
    cov = (np.diag(p) - np.outer(p, p)) / 1000
    result = cc.fit(
        cc.Problem(np.eye(3), free(3), cc.Gaussian(cov=cov), B=[[1, 0, 0], [1, 1, 1]]), p
    )
    assert width(result)[0] == pytest.approx(
        2 * stats.norm.isf(0.045 / 4) * cov[0, 0] ** 0.5, rel=1e-3
    )
    assert width(result)[1] < 2e-4
    assert "rounding of ω" in result.certificate.assumptions[2]


@pytest.mark.parametrize("n_jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_table_in_either_orientation(n_jobs):
    problem = cc.Problem(A, cc.Nonnegative(2), cc.Poisson())
    table = pd.DataFrame(
        {"a": COUNTS, "bad": -COUNTS, "gap": COUNTS.mask(COUNTS == 360), "b": 2 * COUNTS}
    )
    for given in table[::-1], table.T:
        with pytest.warns(
            cc.CompatWarning, match="no fit: bad\nobservation bad: omega has a negative"
        ):
            fits = cc.fit_each(problem, given, n_jobs=n_jobs)
        assert fits[1] is None
        for k in 0, 2, 3:
            assert np.array_equal(
                fits[k].intervals(), cc.fit(problem, table.iloc[:, k]).intervals()
            )
    with warnings.catch_warnings(action="error"):
        assert len(cc.fit_each(problem, table[["a", "b"]].to_numpy())) == 2


LABELLED = cc.Problem(A, cc.Box([0, 0], 2000), cc.Poisson())
REFUSED = {
    r"conflict.*lacks \['red'\].*A has no \['pink'\]": lambda: cc.fit(
        LABELLED, COUNTS.rename({"red": "pink"})
    ),
    "omega has the duplicate label 'blue'": lambda: cc.fit(
        LABELLED, COUNTS.rename({"red": "blue"})
    ),
    "vectors in columns": lambda: LABELLED._observations(pd.concat([COUNTS] * 4, axis=1)),
    "no usable channel": lambda: cc.fit_each(LABELLED, pd.DataFrame(np.nan, CHANNELS, ["a", "b"])),
    "either their rows or their columns": lambda: cc.fit_each(LABELLED, np.ones((4, 4))),
    "exposure.*must be positive.*-2": lambda: cc.MeasuredBackground([1, 2], -2),
    "whole numbers.*1.5": lambda: cc.MeasuredBackground([1.5]),
    "at least 1.*0.5": lambda: cc.Poisson(dispersion=0.5),
    "too few channels hold counts": lambda: cc.fit(
        LABELLED._changed(noise=cc.Poisson("estimate")), COUNTS
    ),
    "ratio_to must be a nonzero": lambda: cc.fit(LABELLED, COUNTS, ratio_to=[0, 0]),
    r"dispersion=2\) is for fit only": lambda: cc.design(LABELLED._changed(noise=cc.Poisson(2))),
    r"relative=True\) is for fit only": lambda: cc.lower_bound(
        LABELLED._changed(noise=cc.Gaussian(1, relative=True))
    ),
    "singular covariance is for fit only": lambda: cc.design(
        LABELLED._changed(noise=cc.Gaussian(cov=np.ones((4, 4))))
    ),
    "Background.* is for fit only": lambda: cc.design(
        LABELLED._changed(background=cc.MeasuredBackground(SIGMA))
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(cc.InputError, match=message):
        REFUSED[message]()


def test_labels_and_masks_inside_lists():
    turned, row = COUNTS[::-1], pd.Series([1, 0], ["$q$", "p"])
    first, second = cc.fit_each(LABELLED, [turned, np.ma.masked_equal(COUNTS, 360)])
    assert (
        first.value == pytest.approx(cc.fit(LABELLED, COUNTS).value) and len(second.problem.A) == 3
    )
    assert np.array_equal(first.intervals([row]), first.intervals([0, 1]))
    assert cc.Problem(A, LABELLED.signal, cc.Poisson(), B=[row]).B.tolist() == [[0, 1]]


def test_counts_that_miss_a_whole_number():
    share = cc.Problem(np.eye(2), cc.Simplex(2), cc.Discrete(30))
    for problem, exact, rounded in (
        (share, [1 / 30, 29 / 30], [0.033333, 0.966667]),
        (cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [1], [1 - 3e-15]),
    ):
        assert np.ravel(cc.fit(problem, rounded).intervals()) == pytest.approx(
            np.ravel(cc.fit(problem, exact).intervals())
        )
    between, above = (cc.fit(share, [k / 30, 1 - k / 30]) for k in (1.5, 2))
    assert between.upper[0] >= above.upper[0] - 1e-9 and "whole counts" in between.summary()


@pytest.mark.parametrize("background", [None, 1e-3])
def test_no_count_at_all_is_a_good_fit(background):
    assert (
        cc.fit(
            cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson(), background=background), [0]
        ).p_value
        > 0.9
    )


@quiet
@pytest.mark.parametrize("signal", [0, 3])
def test_p_values_with_few_counts_of_a_measured_background(signal):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(8):
        on, off = rng.poisson(2 + signal, 1000), cc.MeasuredBackground(rng.poisson(2, 1000))
        problem = cc.Problem(np.ones((1000, 1)), cc.Nonnegative(1), cc.Poisson(), background=off)
        p_values.append(cc.fit(problem, on, reference=[1]).p_value)
    assert min(p_values) > 0.005
    assert cc.fit(problem, on * rng.integers(1, 4, 1000), reference=[1]).p_value < 1e-6


def test_a_singular_covariance_up_to_a_factor():
    basis, rng = cases.smear(16, 0.3)[:, ::7], np.random.default_rng(0)
    p = basis @ [0.5, 0.3, 0.2]
    noise = cc.Gaussian(cov=np.diag(p) - np.outer(p, p), relative=True)
    result = cc.fit(cc.Problem(basis, free(3), noise), rng.multinomial(10**4, p) / 1e4)
    assert (np.abs(result.value - [0.5, 0.3, 0.2]) < width(result) / 2).all() and width(
        result
    ).max() < 0.1


def test_the_only_complex_channel_is_missing():
    problem = cc.Problem([[1], [2], [1j]], free(1), cc.Gaussian(1))
    assert cc.fit(problem, np.ma.masked_array([1 + 0.3j, 2, 5j], [0, 0, 1])).value == pytest.approx(
        1
    )


LINE = np.c_[np.ones(40), np.linspace(0, 1, 40)]


def test_an_estimated_dispersion_says_why_there_is_no_p_value():
    counts = np.random.default_rng(0).negative_binomial(50, 1 / 3, 40)
    result = cc.fit(cc.Problem(LINE, cc.Nonnegative(2), cc.Poisson("estimate")), counts)
    assert result.p_value == 1 and result.certificate.dispersion >= 3
    assert "none: the dispersion absorbs any misfit" in result.summary()


def test_clustered_draws_are_told_their_effective_number():
    """Shares from a Dirichlet law of weight 4,000 double the variance of 4,000 draws."""
    rng = np.random.default_rng(0)
    counts = rng.multinomial(4000, rng.dirichlet(np.full(40, 100)))
    problem = cc.Problem(LINE / LINE.sum(axis=0), cc.Simplex(2), cc.Discrete(4000))
    with pytest.warns(cc.CompatWarning, match="as if the draws were fewer") as caught:
        cc.fit(problem, counts / 4000)
    assert 1300 < int(str(caught[0].message).split("Discrete(")[1].split(")")[0]) < 3000


def test_a_smooth_signal_under_a_response_error():
    A, x = cases.smear(14, 0.2), 100 * np.exp(-np.linspace(0, 2, 14))
    result = cc.fit(cc.Problem(A, cc.Nonnegative(14), cc.Gaussian(1), response_error=0.002), A @ x)
    assert np.abs(result.signal - x).max() < 5 and (x <= result.upper).all()


def test_a_missing_channel_under_a_bounded_background():
    def fitted(kept, omega):
        background = cc.Box(0, np.array([5, 90, 7, 3])[kept])
        A = cases.smear(4, 0.3)[kept, ::3]
        return cc.fit(cc.Problem(A, free(2), cc.Gaussian(1), background=background), omega)

    masked = fitted([0, 1, 2, 3], np.ma.masked_invalid([70, np.nan, 12, 30]))
    expected = fitted([0, 2, 3], [70, 12, 30]).intervals()
    assert np.ravel(masked.intervals()) == pytest.approx(np.ravel(expected), rel=0.02)


def test_an_infinite_limit_reaches_the_edge_of_the_plot():
    result = cc.fit(cc.Problem([[1, 0]], cc.Nonnegative(2), cc.Poisson()), [5])
    ax = result.plot(Figure().add_subplot())
    tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    assert tops == pytest.approx([result.upper[0], ax.get_ylim()[1]]) and tops[0] < tops[1]


@pytest.mark.parametrize("blur", [0.2, 1])
def test_a_signed_signal_whose_means_are_stated_to_be_nonnegative(blur):
    A = np.exp(-(((np.linspace(0, 1, 16)[:, None] - np.linspace(0, 1, 8)) / blur) ** 2))
    problem = cc.Problem(A, cc.Polyhedron(-A, 0), cc.Poisson(), B=A.sum(axis=0))
    counts = np.round(A @ np.full(8, 100))
    garwood = stats.gamma.ppf([0.025, 0.975], counts.sum() + np.arange(2))
    limits = np.ravel(cc.fit(problem, counts).intervals())
    assert limits == pytest.approx(garwood, abs=0.1 * np.ptp(garwood))


def test_stated_means_that_a_background_does_not_make_up_for():
    X = cc.Polyhedron(-np.tri(2), [1, 2])
    assert cc.Problem(np.tri(2), X, cc.Poisson(), background=[1, 2]).signal is X
    with pytest.raises(cc.InputError, match="no mean is negative"):
        cc.Problem(np.tri(2), X, cc.Poisson(), background=[2, 1])


@pytest.mark.parametrize("level", [1, None])
def test_a_pilot_that_hits_a_bound_by_chance_costs_little(level):
    """Far inside the set, least squares is the best that one can do."""
    t = np.linspace(0, 1, 12)
    A = np.tile(np.exp(-(((t[:, None] - t) / 0.085) ** 2)), (6, 1))
    B, x = np.kron(np.eye(3), np.ones(4)), np.full(12, 2.5)
    table = A @ x + np.random.default_rng(0).standard_normal((30, len(A)))
    fits = cc.fit_each(cc.Problem(A, cc.Nonnegative(12), cc.Gaussian(level), B=B), table)
    errors = np.sqrt((B @ np.linalg.inv(A.T @ A) @ B.T).diagonal())
    bonferroni = 2 * stats.t.isf(0.05 / 6, 1e9 if level else len(A) - 12) * errors
    assert np.mean([width(result) / bonferroni for result in fits]) < 1.15


def test_an_empty_counter_below_its_background_keeps_a_third_of_the_usual_limit():
    problem = cc.Problem(np.ones((5, 1)), cc.Nonnegative(1), cc.Poisson(), background=0.8)
    usual, empty = (cc.fit(problem, counts).upper[0] for counts in ([1, 1, 1, 1, 0], [0] * 5))
    assert 0.3 < empty / usual < 0.45
