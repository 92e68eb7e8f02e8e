"""The checker's rules for fits, against enumeration, quadrature and SciPy's distributions."""

import json
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import product

import numpy as np
import pytest
from flint import arb
from scipy import integrate, special, stats

import compat as cc
from compat.checker import laws, tails
from compat.checker.fits import streams, verdict
from compat.checker.fits.claim import Measurement
from compat.checker.fits.counts import GAIN, CountRules, _draw_factor
from compat.checker.intervals import expm1_above, log1p_below, rigorous
from tests.cases import A5
from tests.measurements import free, smear


@pytest.fixture(autouse=True)
def _rigorous():
    with rigorous():
        yield


def test_the_bounds_on_exp_and_log():
    x = np.r_[0, np.outer([1, -1], np.geomspace(1e-320, 39, 300)).ravel()]
    for part in x, x[np.abs(x) < 1e-3]:
        for value, bound in zip(part.tolist(), expm1_above(part).tolist(), strict=True):
            assert arb(value).expm1() <= bound <= np.expm1(value) + 1e-10 * abs(bound) + 1e-150
    y = x[x > -0.99]
    for value, bound in zip(y.tolist(), log1p_below(y).tolist(), strict=True):
        assert (
            value == 0
            or arb(value).log1p() >= bound >= np.log1p(value) - 1e-9 * abs(bound) - 1e-149
        )


@pytest.mark.parametrize("freedom", [1, 2, 9, 300, 2000, 10**6])
def test_students_tail(freedom):
    for chance in 0.3, 0.02, 1e-5, 1e-30:
        bound = float(
            tails.Student(freedom).single(arb(stats.t.isf(chance, freedom)) ** 2 / 2).upper()
        )
        assert chance * (1 - 1e-9) <= bound <= chance * (1.001 if freedom <= 2000 else 10)


@pytest.mark.parametrize("draws", [None, 40, 10**5])
def test_the_tails_of_one_count(draws):
    for mean, z in product([0.3, 7, 30] if draws == 40 else [0.3, 7, 900], [-4, -2, 2, 4]):
        law = stats.poisson(mean) if draws is None else stats.binom(draws, mean / draws)
        k = float(np.clip(round(mean + z * law.std()), 0, draws or np.inf))
        exact = law.sf(k - 1) if z > 0 else law.cdf(k)
        tail = tails.poisson_tail if draws is None else partial(tails.binomial_tail, draws=draws)
        bound = float(tail(k, arb(mean), upper=z > 0).upper())
        assert bound == pytest.approx(exact, rel=1e-8) and bound >= exact * (1 - 1e-11)


def failure(measurement, w, means, table, chances, sharp, given_total=False):
    """The exact probability that the true means break the inequality of the weights w, when it is
    read at the worst of several tilts."""
    failed = 0
    companion = {"tail": 0.003, "tilts": np.array([0.25])}
    group = {
        "kind": "tilted",
        "given_total": given_total,
        "H": w[:, None],
        "split": False,
        "tail": 0.1,
        "tests": np.zeros(3),
        "background": {"tail": 0.01, "tilts": np.ones(1)},
    }
    group |= {"tilts": np.array([0.06, 0.12, 0.3])} | ({"variance": companion} if sharp else {})
    for counts, chance in zip(table[chances > 1e-5], chances[chances > 1e-5], strict=True):
        h, limits, *_ = verdict.rules_for(measurement(counts), {"tests": []})(group)
        failed += chance * (-h.mid @ means > limits.mid).any()
    return failed + chances[chances <= 1e-5].sum()


def grid(*laws):
    axes = [np.arange(law.ppf(1e-7), law.isf(1e-7) + 1) for law in laws]
    table = np.array(list(product(*axes)))
    return table, np.prod([law.pmf(k) for law, k in zip(laws, table.T, strict=True)], axis=0)


@pytest.mark.parametrize("w", [[1, 0.6], [-1, -0.6], [1, -0.9]])
def test_the_sharper_poisson_tail_by_enumeration(w):
    means = np.array([330.0, 0.7])
    problem = (
        lambda n: Measurement(np.eye(2), laws.Poisson(), n, 0),
        np.array(w, float),
        means,
    )
    plain, sharp = (failure(*problem, *grid(*map(stats.poisson, means)), s) for s in (False, True))
    assert 2.5 * plain < sharp <= 0.1


def over_chernoff(values, chances, theta):
    """The largest ratio of an exact upper tail to Chernoff's bound at one tilt."""
    order = np.argsort(-values.ravel())
    values, chances = values.ravel()[order], chances.ravel()[order]
    psi = special.logsumexp(theta * values, b=chances)
    return (np.cumsum(chances) * np.exp(theta * values - psi)).max()


def counted(dispersion=1.0, **options):
    return CountRules(Measurement(np.eye(1), laws.Poisson(dispersion), np.ones(1), 0, **options))


@pytest.mark.parametrize(("mean", "theta"), [(3, 1), (50, 0.5), (330, 0.15), (1000, 0.02)])
@pytest.mark.parametrize("w", [(1, 0), (-1, 0), (1, -1), (1, 0.5), (-1, 0.93), (0.61, 1)])
def test_the_gain_on_chernoffs_bound_at_every_sum(mean, theta, w):
    """Weights on a lattice are the worst case, and leave the factor little slack."""
    k = np.arange(int(mean * np.exp(theta) + 12 * mean**0.5 + 10))
    k = k[k > mean * np.exp(-theta) - 12 * mean**0.5]
    chances = np.outer(*[stats.poisson.pmf(k, mean)] * 2)
    peak = over_chernoff(np.add.outer(w[0] * k, w[1] * k), chances, theta)
    tilted = mean * np.square(w) @ np.exp(theta * np.array(w))
    assert peak <= float(tails.below_chernoff(arb(theta), arb(tilted), arb(1))) < 2.1 * peak
    squares = arb(mean * float(np.dot(w, w)))
    assert peak <= float(counted()._poisson_factor(arb(theta), squares, min(*w, 0)))


@pytest.mark.parametrize(("sign", "exposure"), [(1, 0.2), (-1, 0.2), (-1, 1), (1, 3)])
def test_the_gain_with_a_measured_background(sign, exposure):
    k, theta = np.arange(700), 0.1
    chances = np.outer(stats.poisson.pmf(k, 300), stats.poisson.pmf(k, 0.5 * exposure))
    peak = over_chernoff(sign * np.subtract.outer(k, k / exposure), chances, theta)
    rules = counted(off_counts=np.ones(1), off_exposure=exposure)
    assert peak <= float(rules._poisson_factor(arb(theta), arb(300), min(sign, 0))) < 1.5 * peak


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("stated", "truly"), [(1.01, 1.01), (2, 2), (2, 1.05)])
def test_the_gain_for_overdispersed_counts(sign, stated, truly):
    k, mean, theta = np.arange(2500), 900, 0.07
    chances = stats.nbinom.pmf(k, mean / (truly - 1), 1 / truly)
    rules = counted(dispersion=stated)
    lacking = special.logsumexp(theta * sign * k, b=chances)
    lacking -= mean * float(rules.growth(arb(sign * theta)))
    peak = over_chernoff(sign * k, chances, theta) * np.exp(lacking)
    factor = float(rules._poisson_factor(arb(theta), arb(mean), min(sign, 0)))
    assert peak <= factor and (factor < 1.8 * peak or truly < stated)


@pytest.mark.parametrize("w", [(1, 0, 0), (-1, 0, 0), (1, -1, 0), (-1, 0.3, 0), (0.4, 1, -0.2)])
@pytest.mark.parametrize("p", [(0.1, 0.1, 0.8), (0.45, 0.45, 0.1)])
def test_the_gain_for_draws(w, p):
    draws, theta, w = 400, 0.2, np.array(w, float)
    i, j = np.triu_indices(draws + 1)
    table = np.c_[i, j - i, draws - j]
    peak = over_chernoff(table @ w, stats.multinomial.pmf(table, draws, p), theta)
    psi, squares = draws * np.log(p @ np.exp(theta * w)), arb(draws * float(p @ w**2))
    for needed in psi, psi - np.log(GAIN):
        factor = _draw_factor(arb(theta), squares, arb(needed), draws, w.min(), w.max())
        assert peak <= float(factor) < 2 * peak


@pytest.mark.parametrize("w", [[1, -0.3], [-1, 0.3]])
def test_a_test_given_the_total_by_enumeration(w):
    means = np.array([12.0, 35.0])
    table, chances = grid(*map(stats.poisson, means))

    def measurement(n):
        return Measurement(np.eye(2), laws.Poisson(), n, 0)

    problem = measurement, np.array(w), means, table, chances
    assert 0.003 < failure(*problem, True, given_total=True) <= 0.1


@pytest.mark.parametrize(("truly", "least"), [(2, 0.02), (1.3, 0.005)])
@pytest.mark.parametrize("sign", [1, -1])
def test_overdispersed_tails_by_enumeration(truly, least, sign):
    law, mean = stats.nbinom(600 / (truly - 1), 1 / truly), np.array([600.0])

    def measurement(n):
        return Measurement(np.eye(1), laws.Poisson(2.0), n, 0)

    assert least < failure(measurement, np.array([1.0 * sign]), mean, *grid(law), True) <= 0.1


@pytest.mark.parametrize("w", [[0.6, -0.4], [-0.6, 0.4], [1, 0]])
def test_the_tail_of_draws_by_enumeration(w):
    table, chances = grid(stats.binom(3000, 0.4))

    def measurement(k):
        return Measurement(np.eye(2), laws.Discrete(3000), np.r_[k, 3000 - k] / 3000, 0)

    assert (
        0.01
        < failure(measurement, np.array(w, float), np.array([0.4, 0.6]), table, chances, True)
        <= 0.1
    )


@pytest.mark.parametrize(("sign", "exposure"), [(1, 0.5), (-1, 1.5)])
def test_a_measured_background_by_enumeration(sign, exposure):
    def measurement(n):
        return Measurement(
            np.eye(1), laws.Poisson(), n[:1], 0, off_counts=n[1:], off_exposure=exposure
        )

    table, chances = grid(stats.poisson(20 + 30), stats.poisson(30 * exposure))
    assert (
        0.001
        < failure(measurement, np.array([1.0 * sign]), np.array([20.0]), table, chances, True)
        <= 0.1
    )


@pytest.mark.parametrize("w", [1, -1, 0.3])
@pytest.mark.parametrize("exposure", [0.5, 1, 4])
def test_what_a_measured_background_adds_by_enumeration(w, exposure):
    """With no signal, it is all of the logarithm of the moment generating function."""
    k, background, theta = np.arange(400), 30, 0.1
    chances = np.outer(*(stats.poisson.pmf(k, background * length) for length in (1, exposure)))
    exact = special.logsumexp(theta * w * np.subtract.outer(k, k / exposure), b=chances)
    rules = counted(off_counts=np.ones(1), off_exposure=exposure)
    bound = float(rules._background(arb(theta), arb(w**2 * background * exposure)))
    assert exact <= bound <= 1.15 * exact


@pytest.mark.parametrize("freedom", [None, 3])
def test_hunters_bound_by_quadrature(freedom):
    """The mass outside the polygon of five tests in a plane, sector by sector."""
    angles, t = np.array([0, 0.1, 0.3, 0.35, 0.8]), 2.5
    law = tails.Student(freedom) if freedom else tails.Normal()

    def beyond(phi):
        squared = (t / max(np.cos(phi - angles).max(), 1e-9)) ** 2
        return np.exp(-squared / 2) if freedom is None else stats.f.sf(squared / 2, 2, freedom)

    exact = integrate.quad(beyond, -2, 3, points=np.linspace(-1, 2, 40), limit=300)[0] / (2 * np.pi)
    assert exact <= law.union(t, 1, np.cos(np.diff(angles))).upper <= 1.01 * exact


@pytest.mark.parametrize("t", [0.3, 1.5, 4])
@pytest.mark.parametrize("angle", [1e-6, 0.2, 1, 2.5, np.pi])
def test_a_link_against_owens_function(t, angle):
    """That function gives the probability that a test fails and its parent does not."""
    cosine = np.cos([angle])
    exact = 2 * special.owens_t(t, np.tan(np.arccos(cosine[0]) / 2))
    first_piece = angle / (2 * np.pi * tails.PIECES) * np.exp(-t * t / 2)
    assert exact * (1 - 1e-12) <= tails.Normal().union(t, 0, cosine).upper <= exact + first_piece


@pytest.mark.parametrize("coins", [1, 9, streams.COINS, streams.COINS + 1, 10**13])
def test_the_coins_are_fair(coins):
    heads = streams.heads(b"a key", np.full(20_000, float(coins)))
    cuts = np.unique(stats.binom.ppf(np.linspace(0.01, 0.99, 15), coins, 0.5))[:coins]
    chances = np.diff(np.r_[0, stats.binom.cdf(cuts, coins, 0.5), 1])
    seen = np.bincount(np.searchsorted(cuts, heads), minlength=len(chances))
    assert stats.chisquare(seen, len(heads) * chances).pvalue > 1e-3


def test_the_streams_never_change():
    """Saved files rest on these numbers."""
    assert streams.normals(b"a key", 2) == pytest.approx(
        [-0.24363617136691285, -1.2041462122098006], rel=1e-13
    )
    assert streams.pilot_counts(b"a key", np.array([0, 30, 1000, 1e6])).tolist() == [
        0,
        0,
        56,
        61917,
    ]
    assert stats.kstest(streams.normals(b"a key", 50_000), "norm").pvalue > 1e-3


def edited(certificate, group, **changes):
    tests = list(certificate.proof["tests"])
    tests[group] = tests[group] | changes
    return replace(certificate, proof=certificate.proof | {"tests": tests})


def refused(*certificates):
    for certificate in certificates:
        with pytest.raises(cc.CertificateError):
            certificate.verify()


SIGNS = cc.Nonnegative(4)


@pytest.mark.parametrize(
    ("X", "noise"),
    [
        (SIGNS, cc.Gaussian(9)),
        (SIGNS, cc.Gaussian(cov=50 * (np.eye(5) + 1))),
        (SIGNS, cc.Poisson()),
        (cc.Simplex(4), cc.Discrete(4000)),
    ],
)
def test_a_fit_is_about_its_own_observation(X, noise):
    problem, x = (
        cc.Problem(A5, X, noise),
        np.array([0.3, 0.1, 0.4, 0.2]) * (4000 if X is SIGNS else 1),
    )
    certificate = cc.fit(problem, problem.observe(x, 0)).certificate
    assert certificate.proof["tests"][0]["split"]
    assert "repeats this split from ω and the seed 0" in certificate.assumptions[-2]
    refused(
        replace(certificate, omega=certificate.omega[::-1].copy()),
        replace(certificate, seed=1),
        edited(certificate, 0, split=False),
        edited(certificate, 0, limits=certificate.proof["tests"][0]["limits"] - 1e-3),
    )


def test_a_file_of_version_2_cannot_claim_a_far_observation(tmp_path):
    entries = dict(np.load("tests/files/v2-fit-complex.npz"))
    entries["fit_numbers"][json.loads(str(entries["fit"]))["omega"]["at"]] += 1000
    np.savez(tmp_path / "fit.npz", **entries)
    with pytest.raises(cc.CertificateError, match="no part of the observation"):
        cc.load(tmp_path / "fit.npz")


def test_forged_tests_fail():
    one = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [30]).certificate
    means = one.proof["tests"][0]["means"]
    refused(
        edited(one, 0, means=means * 1.001),
        edited(one, 0, means=means * 0.999),
        edited(one, 0, tail=-1.0),
    )
    refused(replace(one, problem=one.problem._changed(noise=cc.Poisson(2))))
    A = np.vander(np.linspace(0, 1, 12), 2)
    band = cc.fit(cc.Problem(A, free(2), cc.Gaussian(), B=A), np.sin(np.arange(12))).certificate
    group, level = band.proof["tests"][0], band.proof["level"]
    refused(
        edited(band, 0, threshold=0.999 * group["threshold"]),
        edited(band, 0, parents=np.arange(24.0)),
        edited(band, 0, parents=np.full(24, -1.0)),
        *(
            replace(band, proof=band.proof | {"level": level | change})
            for change in ({"length": 0.999 * level["length"]}, {"basis": np.eye(12)})
        ),
    )
    [attempt] = band.proof["attempts"]
    cover = attempt["ranges"]["cover"]
    for change in (
        {"ranges": attempt["ranges"] | {"cover": cover | {"reach": cover["reach"] / 100}}},
        {"frame": attempt["frame"] | {"basis": attempt["frame"]["basis"][:1, :1]}},
    ):
        refused(replace(band, proof=band.proof | {"attempts": [attempt | change]}))
    refused(replace(band, problem=band.problem._changed(signal=cc.LpBall(2, 2, 1e9))))


def test_forged_kinds_of_claim_fail():
    problem = cc.Problem(smear(4, 0.3), SIGNS, cc.Poisson(2))
    single = cc.fit(problem, [500, 400, 300, 200], simultaneous=False).certificate
    refused(
        replace(single, simultaneous=True),
        replace(single, problem=problem._changed(noise=cc.Poisson(2.1))),
    )
    ratio = cc.fit(problem, [500, 400, 300, 200], ratio_to=np.ones(4)).certificate
    refused(
        replace(ratio, upper=0.9999 * ratio.upper),
        replace(ratio, denominators=0.999 * ratio.denominators),
    )


def test_the_limit_of_a_ratio_is_not_taken_on_trust():
    """The forged limit is below Clopper and Pearson's, and its pivot agrees with it. The set is
    bounded, so that the multipliers still give a finite bound for that pivot."""
    problem = cc.Problem(np.eye(2), cc.Box(0, 500, 2), cc.Poisson(), B=[[1, 0]])
    share = cc.fit(problem, [30, 70], ratio_to=[1, 1]).certificate
    upper, pivots = stats.binomtest(30, 100).proportion_ci().high - 0.01, share.proof["pivots"]
    proof = share.proof | {"pivots": np.array([upper - 1e-9, pivots[1]])}
    refused(replace(share, upper=np.array([upper]), proof=proof))


def test_only_plain_counts_are_tested_given_their_total():
    problem = cc.Problem(smear(4, 0.3), SIGNS, cc.Poisson())
    shares = cc.fit(problem, [500, 400, 300, 200], ratio_to=np.ones(4)).certificate
    assert shares.proof["tests"][0]["given_total"]
    refused(
        edited(shares, 0, given_total=False),
        replace(shares, problem=problem._changed(noise=cc.Poisson(1.01))),
    )


def test_a_column_that_depends_on_another_only_up_to_rounding_is_a_column_of_its_own():
    """The limits are those of least squares in rational arithmetic, which has two columns here."""
    A, omega = np.c_[np.arange(1, 6) / 10, np.arange(1, 6) / 10 * 3], np.sin(np.arange(5))
    left = [Fraction(b) - 3 * Fraction(a) for a, b in A]
    estimator = np.linalg.pinv(np.c_[A[:, 0], [float(each * 2**55) for each in left]])[0]
    half = stats.norm.isf(0.9 * 0.025) * np.linalg.norm(estimator)
    certificate = cc.fit(cc.Problem(A, free(2), cc.Gaussian(1), B=[[1, 3]]), omega).certificate
    limits = np.r_[certificate.lower, certificate.upper]
    assert limits == pytest.approx(estimator @ omega + [-half, half], rel=1e-5)
    [attempt] = certificate.proof["attempts"]
    frame = attempt["frame"]
    for dropped in {}, {"combinations": np.array([[3.0 if frame["free"][0] == 0 else 1 / 3]])}:
        forged = {"free": frame["free"], "basis": frame["basis"][:1, :1]} | dropped
        proof = certificate.proof | {"attempts": [attempt | {"frame": forged}]}
        with pytest.raises(cc.CertificateError, match="do not depend on the others"):
            replace(certificate, proof=proof).verify()


def test_tests_of_version_2_cannot_hide_behind_newer_ones():
    certificate = cc.fit(cc.Problem([[1]], cc.Nonnegative(1), cc.Poisson()), [1000]).certificate
    old = {
        "kind": "version 2",
        "H": np.full((1, 1), -0.9),
        "limits": np.array([50.0]),
        "split": True,
    }
    old |= {"tails": np.array([1e-15]), "data": np.zeros(1), "exposure": 0.9}
    refused(
        replace(
            certificate, proof=certificate.proof | {"tests": [*certificate.proof["tests"], old]}
        )
    )
    nothing = replace(certificate, lower=np.full(1, -np.inf), upper=np.full(1, np.inf))
    alone = replace(nothing, proof={"tests": [old], "attempts": []})
    alone.verify()
    assert "does not show how they were drawn" in alone.assumptions[-2]
