"""How the tests of counts share ε, and that the checker adds the shares up itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import compat as cc
from compat.checker import laws
from compat.checker.fits import shares, verdict
from compat.checker.fits.claim import Measurement
from compat.checker.intervals import rigorous
from tests.measurements import smear

PROBLEM = cc.Problem(smear(6, 0.3), cc.Nonnegative(6), cc.Poisson(), B=np.eye(6)[:2])


def relabelled(certificate, epsilon, **changes):
    proof = {key: value for key, value in certificate.proof.items() if key != "unused"} | changes
    return replace(certificate, problem=certificate.problem._changed(epsilon=epsilon), proof=proof)


@pytest.mark.parametrize("tail", [0.3, 1e-3])
def test_the_shares_are_below_those_of_the_true_total_by_enumeration(tail):
    totals = np.arange(1300.0)
    with rigorous():
        seen = (Measurement(np.eye(1), laws.Poisson(), n[None], 0) for n in totals)
        pilot, fixed = np.transpose([shares.least(each, tail) for each in seen])
    for mean in np.geomspace(20, 1000, 200):
        true = np.clip(np.log10(mean / shares.FEW), 0, shares.MOST)
        assert stats.poisson.pmf(totals, mean) @ ((pilot > true) | (fixed > 1 - true)) <= tail
    assert (pilot + fixed).min() > 0.65


@pytest.mark.parametrize("simultaneous", [True, False])
@pytest.mark.parametrize("ratio_to", [None, np.eye(6)[2]], ids=["fluxes", "ratios"])
@pytest.mark.parametrize("total", [6, 24, 90, 210, 360, 900, 6000])
def test_a_fit_cannot_be_relabelled_with_a_smaller_epsilon(total, ratio_to, simultaneous, recwarn):
    counts = np.round(PROBLEM.A @ np.full(6, total / 6))
    certificate = cc.fit(PROBLEM, counts, ratio_to=ratio_to, simultaneous=simultaneous).certificate
    relabelled(certificate, 0.05).verify()
    with pytest.raises(cc.CertificateError, match="Σδ ≤ ε"):
        relabelled(certificate, 0.049).verify()


def test_a_pilot_cannot_hide_its_share():
    certificate = cc.fit(PROBLEM, np.round(PROBLEM.A @ np.full(6, 60))).certificate
    groups = certificate.proof["tests"]
    assert any(group["split"] for group in groups) and any("is_fixed" in g for g in groups)
    unmarked = [{key: group[key] for key in group if key != "is_fixed"} for group in groups]
    for changes in {"tests": unmarked}, {"total_tail": 0.0}, {"version": 3}:
        with pytest.raises(cc.CertificateError):
            relabelled(certificate, 0.049, **changes).verify()


def test_counts_that_are_too_likely_are_not_split():
    problem = cc.Problem(np.c_[np.eye(5), np.eye(5)[0]], cc.Nonnegative(6), cc.Poisson())
    first, second = (cc.fit(problem, [5000, 0, 0, 0, 0], seed=seed) for seed in (0, 1))
    assert "no data were set aside" in first.certificate.assumptions[-2]
    assert np.array_equal(first.intervals(), second.intervals())
    assert 5000 < first.upper[0] < 5000 + 4 * 5000**0.5


def test_the_checker_refuses_a_law_that_it_does_not_know():
    class Cauchy(laws.SubGaussian):
        pass

    certificate = cc.fit(PROBLEM._changed(noise=cc.SubGaussian(1)), np.ones(6)).certificate
    claim = certificate._claim()
    measurement = replace(claim.measurement, law=Cauchy(np.ones(())))
    with pytest.raises(cc.CertificateError, match="does not know its law"):
        verdict.verify(replace(claim, measurement=measurement), certificate.proof)


@pytest.mark.filterwarnings("ignore::compat.CompatWarning")
@pytest.mark.slow
@pytest.mark.parametrize("events", [30, 150, 350, 900])
def test_coverage_where_the_shares_change(events):
    A, x = smear(24, 0.3)[:, ::8], events * np.array([0.6, 0, 0.4])
    problem = cc.Problem(A, cc.Nonnegative(3), cc.Poisson(), B=[[1, 0, 0]], epsilon=0.3)
    fits = cc.fit_each(problem, problem.observe([x] * 150, seed=events))
    lower, value, upper = np.array([np.r_[f.lower, f.value, f.upper] for f in fits]).T
    missed, shrunk = (
        ((value + t * (lower - value) > x[0]) | (value + t * (upper - value) < x[0])).sum()
        for t in (1, 0.25)
    )
    assert missed <= stats.binom.ppf(0.95, 150, 0.3) < shrunk
