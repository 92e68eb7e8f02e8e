"""The default call covers at its level, and its intervals are nearly as narrow as exact ones.

Every test of coverage also shows its power: intervals of half the width would fail it.
"""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import compat as cc
from tests import measurements as cases
from tests.measurements import free, width

pytestmark = pytest.mark.filterwarnings("ignore::compat.CompatWarning")


def misses(fits, truths, factor=1.0):
    """For each fit and each truth, whether some interval misses once it is shrunk by a factor."""
    lower, value, upper = (
        np.array([getattr(f, k) for f in fits])[:, None] for k in ("lower", "value", "upper")
    )
    covers = (value + factor * (lower - value) <= truths) & (
        truths <= value + factor * (upper - value)
    )
    return ~(covers.all(axis=2) & np.array([[f.consistent] for f in fits]))


def check_enumeration(problem, table, signals, chances):
    fits, truths = [cc.fit(problem, row) for row in table], signals @ problem.B.T
    exact, halved = (
        1 - (chances * ~misses(fits, truths, factor)).sum(axis=0) for factor in (1, 0.5)
    )
    assert exact.max() <= problem.epsilon < halved.max()


@pytest.mark.parametrize(("bins", "epsilon"), [(1, 0.3), (64, 0.05)])
def test_one_count_by_enumeration(bins, epsilon):
    unit, counts, means = (
        np.eye(bins)[bins // 10],
        np.arange(26),
        np.r_[3.67, np.geomspace(0.01, 9, 300)],
    )
    problem = cc.Problem(
        np.eye(bins), cc.Nonnegative(bins), cc.Poisson(), B=[unit], epsilon=epsilon
    )
    chances = stats.poisson.pmf(counts[:, None], means)
    check_enumeration(problem, np.outer(counts, unit), np.outer(means, unit), chances)


@pytest.mark.parametrize("empty", [0, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_few_counts_with_a_kernel_by_enumeration(empty):
    """With further channels, which these signals leave empty, rich data would be split."""
    A = np.zeros((2 + empty, 3 + empty))
    A[:2, :3], A[2:, 3:] = [[0.9, 0.5, 0.1], [0.1, 0.5, 0.9]], cases.smear(6, 0.3)[:empty, :empty]
    B = np.pad([[1, 1, 1], [1, 0.5, 0]], ((0, 0), (0, empty)))
    problem = cc.Problem(A, cc.Nonnegative(3 + empty), cc.Poisson(), B=B, epsilon=0.3)
    table = np.array([n for n in product(range(14), repeat=2) if sum(n) < 14])
    signals = (
        np.random.default_rng(0).dirichlet([0.3] * 3, 600) * np.linspace(0.01, 5, 600)[:, None]
    )
    chances = stats.poisson.pmf(table[:, None], signals @ A[:2, :3].T).prod(axis=2)
    check_enumeration(
        problem, *(np.pad(M, ((0, 0), (0, empty))) for M in (table, signals)), chances
    )


@pytest.mark.parametrize("reference", [None, np.ones(6)])
@pytest.mark.parametrize("events", [0, 1, 2, 5, 8])
def test_few_events_limit_every_flux_by_the_exact_limit_on_their_total(events, reference):
    """That test has a third of the aimed tests' ε. A signal that is all in one bin needs it."""
    problem = cc.Problem(cases.smear(6, 0.3), cc.Nonnegative(6), cc.Poisson())
    counts = np.bincount(np.arange(events) % 6, minlength=6)
    upper = cc.fit(problem, counts, reference=reference).upper
    assert upper.max() <= stats.gamma.isf(0.99 * 0.9 * 0.05 / 3, events + 1) * (1 + 1e-6)
    assert events or upper.min() >= -np.log(0.05)


@pytest.mark.parametrize("reference", [None, [0]])
def test_one_count_gets_garwoods_interval(reference):
    problem, counts = cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), np.arange(30)
    limits = np.array([cc.fit(problem, [k], reference=reference).intervals() for k in counts])
    low, high = np.nan_to_num(stats.gamma.ppf(0.025, counts)), stats.gamma.isf(0.025, counts + 1)
    assert (limits[:, 0, 0] <= low).all() and (high <= limits[:, 1, 0]).all()
    assert limits[..., 0] == pytest.approx(np.c_[low, high], rel=1e-5)


@pytest.mark.parametrize(("bound", "sign"), [(0, 1), (1e5, 1), (1e5, -1)])
def test_a_bright_unknown_does_not_widen_the_intervals_of_faint_ones(bound, sign):
    """A pilot puts some faint unknowns at their bound by chance, however precise the bright one."""
    A = cases.smear(20, 0.16)[:, ::2]
    errors = np.sqrt(np.diag(np.linalg.inv(A.T @ A)))
    X = cc.Box(*np.sort([np.full(10, bound), np.full(10, sign * np.inf)], axis=0))
    problem, x = cc.Problem(A, X, cc.Gaussian(1)), bound + sign * errors * np.r_[1e4, [5] * 9]
    widths = np.array([width(f) for f in cc.fit_each(problem, problem.observe([x] * 10, 0))])
    assert (widths / errors).max() <= 1.1 * 2 * stats.norm.isf(0.05 / 20)


def test_a_ratio_of_few_counts_is_nearly_as_narrow_as_with_the_true_reference():
    A = np.array([[0.5, 0], [0.4, 0.1], [0.1, 0.4], [0, 0.5]])
    problem = cc.Problem(A, cc.Nonnegative(2), cc.Poisson(), B=[[0, 1]])
    default, informed = (
        cc.fit(problem, [25] * 4, ratio_to=[1, 0], reference=x) for x in (None, [50, 50])
    )
    assert width(default) <= 1.2 * width(informed)


def test_an_unseen_bin_does_not_make_the_tests_lean_on_a_constraint():
    A, counts = np.array([[0.8, 0.2], [0.2, 0.8]]), [900, 500]
    X = cc.Nonnegative(3) & cc.Monotone(3, increasing=False)
    result = cc.fit(cc.Problem(np.c_[A, [0, 0]], X, cc.Poisson(), B=[[0, 1, 0]]), counts)
    deviation = np.sqrt(np.linalg.inv(A)[1] ** 2 @ counts)
    assert 2 * 1.96 * deviation < width(result) < 1.25 * 2 * 1.96 * deviation


def test_a_share_by_enumeration():
    problem = cc.Problem(np.eye(2), cc.Simplex(2), cc.Discrete(20), B=[[1, 0]], epsilon=0.2)
    k, p = np.arange(21), np.linspace(0.001, 0.999, 300)
    check_enumeration(
        problem, np.c_[k, 20 - k] / 20, np.c_[p, 1 - p], stats.binom.pmf(k[:, None], 20, p)
    )


def test_the_share_of_one_count_in_two_is_nearly_clopper_and_pearsons():
    problem = cc.Problem(np.eye(2), cc.Nonnegative(2), cc.Poisson(), B=[[1, 0]])
    for k, n in (0, 20), (3, 9), (50, 100), (10, 1000):
        result = cc.fit(problem, [k, n - k], ratio_to=[1, 1])
        exact = stats.binomtest(k, n).proportion_ci()
        assert result.lower <= exact.low and exact.high <= result.upper
        assert width(result) <= 1.04 * np.ptp(exact)


@pytest.mark.slow
def test_a_small_share_behind_a_blur():
    A, x, b, d = cases.share()
    problem = cc.Problem(A, cc.Nonnegative(6), cc.Poisson(), B=[b])
    fits = cc.fit_each(problem, problem.observe([x] * 100, 0), ratio_to=d)
    truth = np.array([[b @ x / (d @ x)]])
    assert misses(fits, truth).mean() <= 0.05 < misses(fits, truth, 0.5).mean()
    assert np.mean([width(f) for f in fits]) <= 1.25 * 0.022


BLUR = cases.smear(40, 0.25)[:, ::13]
TRUTH, SIGNS, ROW = np.array([9e3, 0, 6e3, 3e3]), cc.Nonnegative(4), [[0, 0, 1, 0]]
COV = 100 * 0.7 ** np.abs(np.subtract.outer(range(40), range(40)))
CENTRING = np.eye(40) - 1 / 40
#: The stated model, the true one where that differs, and the options of `fit`.
MODELS = {
    "poisson": ({"noise": cc.Poisson()}, {}, {}),
    "gaussian": ({"noise": cc.Gaussian(10)}, {}, {}),
    "unknown level": ({"noise": cc.Gaussian()}, {"noise": cc.Gaussian(10)}, {}),
    "bad reference": ({"noise": cc.Poisson()}, {}, {"reference": [1e4, 2e4, 3e4, 4e4]}),
    "correlated": ({"noise": cc.Gaussian(cov=COV)}, {}, {}),
    "relative": (
        {"noise": cc.Gaussian(cov=COV / 9, relative=True)},
        {"noise": cc.Gaussian(cov=COV)},
        {},
    ),
    "singular": ({"noise": cc.Gaussian(cov=CENTRING @ COV @ CENTRING)}, {}, {}),
    "discrete": ({"noise": cc.Discrete(18_000), "signal": cc.Simplex(4)}, {}, {}),
    "overdispersed": ({"noise": cc.Poisson(3)}, {}, {"reference": TRUTH}),
    "background": ({"noise": cc.Poisson(), "background": 300}, {}, {}),
    "bounded background": (
        {"noise": cc.Poisson(), "background": cc.Box([0] * 40, 200)},
        {"background": 200 * (np.linalg.pinv(BLUR)[2] > 0)},
        {},
    ),
    "measured background": ({"noise": cc.Poisson(), "background": 300}, {}, {}),
    "ratio": ({"noise": cc.Poisson()}, {}, {"ratio_to": np.ones(4)}),
}


@pytest.mark.parametrize(
    "name",
    [
        name if k < 3 else pytest.param(name, marks=pytest.mark.slow)
        for k, name in enumerate(MODELS)
    ],
)
def test_misses_are_near_epsilon_and_not_above(name):
    stated, truly, options = MODELS[name]
    stated = {"A": BLUR, "signal": SIGNS, "B": ROW, "epsilon": 0.3} | stated
    x, trials = TRUTH / (TRUTH.sum() if name == "discrete" else 1), 100
    table = cc.Problem(**stated | truly).observe([x] * trials, seed=1)
    if name == "measured background":
        runs = (
            cc.MeasuredBackground(off, 2)
            for off in np.random.default_rng(2).poisson(600, table.shape)
        )
        fits = [
            cc.fit(cc.Problem(**stated | {"background": b}), row)
            for b, row in zip(runs, table, strict=True)
        ]
    else:
        fits = cc.fit_each(cc.Problem(**stated), table, **options)
    truth = np.array([[x[2] / (x.sum() if options.get("ratio_to") is not None else 1)]])
    missed, halved = (misses(fits, truth, factor).sum() for factor in (1, 0.5))
    assert missed <= stats.binom.ppf(0.95, trials, 0.3) < halved
    assert missed >= (17 if isinstance(stated["noise"], cc.Gaussian) else 3)


def test_one_interval_at_a_time():
    problem = cc.Problem(BLUR, free(4), cc.Gaussian(10), epsilon=0.32)
    result = cc.fit(problem, problem.observe(TRUTH, 0), simultaneous=False)
    errors = 10 * np.sqrt(np.linalg.inv(BLUR.T @ BLUR).diagonal())
    assert width(result) == pytest.approx(2 * stats.norm.isf(0.9 * 0.16) * errors, rel=1e-5)
    assert "one at a time" in result.summary() and "need not hold" in result.certificate.statement
    assert (np.ptp(result.intervals(np.eye(4)), axis=0) > 2 * width(result)).all()


def test_a_sub_gaussian_mean():
    result = cc.fit(cc.Problem([[2]], free(1), cc.SubGaussian(3)), [10])
    assert width(result) == pytest.approx(3 * np.sqrt(-2 * np.log(0.9 * 0.025)), rel=1e-6)


WIDTHS = {
    **{f"{k} counts": (cases.over_garwood, k) for k in (1, 3, 9, 26, 200, 10**4)},
    **{
        f"{k} of {n}": (cases.over_clopper_pearson, k, n)
        for k, n in ((0, 20), (50, 100), (10, 1000))
    },
    **{f"{m} readings": (cases.over_student, m) for m in (3, 10, 100)},
    "least squares": (cases.over_largest, cases.smear(30, 0.3)[:, ::6], np.eye(5), cc.Gaussian()),
    "band": (cases.over_largest, *[np.vander(np.linspace(0, 1, 30), 2)] * 2, cc.Gaussian(1)),
}


@pytest.mark.parametrize("name", WIDTHS)
def test_widths_beside_the_exact_method(name):
    ratio, *arguments = WIDTHS[name]
    assert 1 <= ratio(*arguments) <= 1.07


def test_the_seed_reproduces_a_result_and_is_not_the_users():
    problem = cc.Problem(BLUR, SIGNS, cc.Gaussian(10))
    omega = problem.observe(TRUTH, seed=0)
    first, again, drawn = (cc.fit(problem, omega, **seed) for seed in ({}, {}, {"seed": None}))
    assert np.array_equal(first.upper, again.upper) and not np.array_equal(first.upper, drawn.upper)
    assert np.array_equal(cc.fit(problem, omega, seed=drawn.seed).upper, drawn.upper)
    A = np.exp(-np.linspace(0, 2, 400))[:, None]
    omega = cc.Problem(A, cc.Nonnegative(1), cc.Gaussian(0.1)).observe([5], seed=0)
    limits = cc.fit(cc.Problem(A, cc.Nonnegative(1), cc.Gaussian()), omega).intervals()
    assert np.ravel(limits) == pytest.approx([4.980, 5.019], abs=1e-3)


@pytest.mark.slow
def test_scattered_counts():
    A, x, table = cases.scattered_counts(60)
    fits = cc.fit_each(cc.Problem(A, cc.Nonnegative(4), cc.Poisson("estimate")), table)
    assert misses(fits, x[None]).mean() <= 0.1 < misses(fits, x[None], 0.5).mean()
    assert np.mean([width(f).sum() for f in fits if f.consistent]) <= 1.1 * 5600
    assert "assumed, not proved" in fits[0].certificate.assumptions[2]
