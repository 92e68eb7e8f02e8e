"""The counts choose among tests, which the checker cannot see. That choice must keep the level."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import compat as cc
from compat.fits.selection import GIVEN_TOTAL, Selection
from compat.fits.space import Space
from compat.fits.zones import REPEATED, STRAY, ZONES, tails_of_one_count, zone
from compat.proof.fit_certificate import FitCertificate
from tests.measurements import smear


@pytest.mark.parametrize("epsilon", [0.5, 0.05, 1e-6])
def test_a_signal_meets_only_two_zones(epsilon):
    totals = np.arange(3000)
    zones = np.array([zone(total, epsilon) for total in totals])
    for mean in np.geomspace(1, 2000, 600):
        chances = np.bincount(zones, stats.poisson.pmf(totals, mean))
        assert 1 - (chances[:-1] + chances[1:]).max() <= STRAY * epsilon
    shares = np.maximum(ZONES[:-1], ZONES[1:]).sum(axis=1)
    assert (shares + STRAY + 0.1 < 1).all() and sum(GIVEN_TOTAL) + 0.1 < 1


def tails_by_test(selection, omega):
    """The failure probability of each test that serves the first row. Those of a pilot differ
    from one observation to the next, and count as one."""
    problem, nothing = selection.space.problem._original, np.full(2, np.inf)
    certificate = FitCertificate(problem, omega, -nothing, nothing, {}, 0, None, True)
    tails = Counter()
    for chosen in selection(certificate._claim().measurement)[0]:
        for weights in chosen.weights.T if chosen.row in (None, 0) else []:
            key = "pilot" if chosen.split else weights.tobytes()
            tails[key] += chosen.tail / chosen.weights.shape[1]
    return tails


@pytest.mark.parametrize("simultaneous", [True, False])
@pytest.mark.parametrize("denominators", [None, np.eye(6)[[2, 2]]], ids=["fluxes", "ratios"])
def test_the_tests_of_two_neighbouring_zones_fit_within_epsilon(denominators, simultaneous):
    """Counts in a single channel are too likely to be split, so each zone is tried both ways."""
    problem = cc.Problem(smear(6, 0.3), cc.Nonnegative(6), cc.Poisson(), B=np.eye(6)[:2])
    selection = Selection(Space(problem), denominators, simultaneous, None, 1)
    totals, largest = [6, 24, 90, 210, 360, 900], []
    assert [zone(total, 0.05) for total in totals] == list(range(len(ZONES)))
    for total in totals:
        spread, peaked = np.full(6, total / 6), total * np.eye(6)[0]
        largest.append(tails_by_test(selection, spread) | tails_by_test(selection, peaked))
    assert "pilot" in largest[-1] and "pilot" not in largest[0]
    for below, above in pairwise(largest):
        assert 0.9 * 0.05 < (below | above).total() <= (0.99 - STRAY) * 0.05 * (1 + 1e-12)


@pytest.mark.parametrize("epsilon", [0.9, 0.5, 0.2, 0.05, 1e-3, 1e-9])
def test_the_tails_of_one_count_keep_the_level_at_every_mean(epsilon):
    """The chance of a miss peaks just beyond a limit, so those means are the ones to try."""
    counts = np.arange(400)
    above, below = np.transpose([tails_of_one_count(count, epsilon) for count in counts])
    lower, upper = np.nan_to_num(stats.gamma.ppf(below, counts)), stats.gamma.isf(above, counts + 1)
    means = np.r_[lower[1:150] * (1 - 1e-9), upper[:150] * (1 + 1e-9)][:, None]
    chances = stats.poisson.pmf(counts, means)
    too_low, too_high = (
        (chances * missed).sum(axis=1) for missed in (upper < means, means < lower)
    )
    assert 0.9 * epsilon < (too_low + too_high).max() <= (1 - REPEATED) * epsilon
