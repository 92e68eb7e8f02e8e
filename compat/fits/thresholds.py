"""The thresholds of chosen tests, in the form that the checker's rule for their noise reads.

Here the data may be used freely, to pick the exponential tilt at which a test is read.

For counts, the checker lowers Chernoff's bound, which needs a lower limit on the variance of the
test. A companion test with the squared weights gives that limit. A second companion bounds the
variance that a measured background adds.
"""

from collections.abc import Iterator
from functools import singledispatch
from typing import NamedTuple

import numpy as np
from flint import arb
from scipy.optimize import brentq
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import betainccinv, betaincinv, gammainccinv, gammaincinv, ndtri, stdtr, stdtrit

from compat.arrays import Array, Indices
from compat.checker import tails
from compat.checker.fits.claim import (
    Companion,
    GaussianTests,
    MomentTests,
    SumTests,
    TestGroup,
    TiltedTests,
)
from compat.checker.fits.counts import CountRules, observed_sums
from compat.checker.fits.gaussian import PIECES, GaussianRules
from compat.checker.fits.moments import MomentRules
from compat.checker.fits.verdict import Rules
from compat.conic.linalg import nonzero
from compat.fits.likelihood import NEGLIGIBLE, Likelihood
from compat.fits.space import ROUNDING
from compat.model import Covariance, Noise

#: Every failure probability is lowered by this share, so that rounding cannot undo the sum.
TAIL_MARGIN = 1e-7
#: No test allows less than this many standard deviations, however large ε is.
LEAST = 0.25
#: The shares of a test's failure probability that go to its two companions.
VARIANCE, BACKGROUND = 0.03, 0.1
#: Past this tilt the counts are few, and a test is read at these multiples of it as well.
STEEP, OTHER_TILTS = 0.3, 2.0 ** np.array([-2, -1, 1])
#: No tilt is larger than this.
STEEPEST = 10.0
#: How many values a search for a tilt or a limit tries.
TRIALS = 7


class Tests(NamedTuple):
    """Tests, as the columns of `weights`, that together may fail with the probability `tail`.

    Aimed tests have the `covariance` that they were made for, and auxiliary ones have none. The
    other fields are those of the checker's `Group`.
    """

    weights: Array
    tail: float
    covariance: Covariance | None = None
    split: bool = False
    is_fixed: bool = False
    row: int | None = None
    given_total: bool = False


def quantile(noise: Noise, tail: float) -> float:
    """About how many standard deviations a one-sided test allows. The checker's bound for counts is
    nearly as sharp as the normal law."""
    is_sharp = noise._is_counts or noise._law.is_gaussian
    return max(float(-ndtri(tail) if is_sharp else np.sqrt(-2 * np.log(tail))), LEAST)


@singledispatch
def groups(rules: Rules, tests: Tests, fitted: Likelihood) -> Iterator[TestGroup]:
    """The tests as one group of the checker's, or as two."""
    raise NotImplementedError


@groups.register
def _gaussian(rules: GaussianRules, tests: Tests, fitted: Likelihood) -> Iterator[GaussianTests]:
    """Tests with one threshold. Aimed ones are linked along a tree of least angles."""
    space, H, count = fitted.space, tests.weights, tests.weights.shape[1]
    white = space.covariance.loadings(H)
    order: Indices = np.arange(count)
    parents: Indices = np.full(count, -1)
    if rules.basis is not None:
        H = white = space.covariance.loadings(rules.basis).T @ white
        if not tests.covariance:  # only what sees the signal is of any use
            H[space.reached.shape[1] :] = 0
    freedom = min(rules.freedom, tails.STUDENT_FREEDOM) if rules.freedom else ROUNDING**-2
    t = max(float(-stdtrit(freedom, tests.tail / count)), LEAST)
    if not rules.law.is_gaussian:
        t = quantile(space.noise, tests.tail / count)
    elif tests.covariance:
        order, parents, t = _hunter(white, tests.tail, t, freedom)
    yield {
        "kind": "gaussian",
        "H": H[:, order],
        "limits": np.zeros(0),
        "split": tests.split,
        "threshold": t,
        "parents": parents.astype(float),
    }


def _hunter(white: Array, tail: float, t: float, freedom: float) -> tuple[Indices, Indices, float]:
    """An order of the tests, the earlier one that each is linked to or −1, and the threshold that
    then replaces Bonferroni's t."""

    def wedges(t: float, angles: Array) -> Array:
        """What `GaussianRules.tail` adds for links with these angles, in floating point."""
        radii = t / np.cos(np.outer(angles / 2, np.arange(PIECES) / PIECES))
        beyond = np.exp(-freedom / 2 * np.log1p(radii**2 / freedom))
        return np.asarray(angles * beyond.mean(axis=1) / (2 * np.pi))

    white = white / nonzero(np.linalg.norm(white, axis=0))
    angles = np.arccos(np.clip(white.T @ white - ROUNDING, -1, 1 - ROUNDING))
    order, parents = breadth_first_order(minimum_spanning_tree(angles), 0, directed=False)
    parents = np.maximum(parents[order], 0)
    links = angles[order, parents]
    is_linked = (order > 0) & (wedges(t, links) < tail / len(order))

    def surplus(t: float) -> float:
        total = (~is_linked).sum() * stdtr(freedom, -t) + wedges(t, links[is_linked]).sum()
        return float(total / tail - 1)

    if surplus(t) < 0 < surplus(LEAST):
        t = brentq(surplus, LEAST, t)
    return order, np.where(is_linked, np.argsort(order)[parents], -1), t


@groups.register
def _counts(rules: CountRules, tests: Tests, fitted: Likelihood) -> Iterator[TestGroup]:
    """Aimed tests that are plain sums of counts get their exact tails. The others are tilted."""
    rules = rules.conditional if tests.given_total else rules
    delta, sums = tests.tail / tests.weights.shape[1], np.zeros(tests.weights.shape)
    if tests.covariance and rules.is_plain:
        sums = _as_sums(tests.weights, tests.covariance.sigma**2, rules.is_discrete)
    if (is_sum := np.asarray(sums.any(axis=0))).any():
        yield _sums(rules, sums[:, is_sum], delta, tests.split)
    if not is_sum.all():
        yield _tilted(rules, tests._replace(weights=tests.weights[:, ~is_sum]), delta)


def _as_sums(weights: Array, variances: Array, is_discrete: bool) -> Array:
    """For each column that nearly is plus or minus a plain sum of counts, that sum; else 0."""
    if is_discrete:  # the commonest weight may as well be 0
        is_high = weights > (weights.max(axis=0) + weights.min(axis=0)) / 2
        is_common = variances @ is_high > variances.sum() / 2
        weights = weights - np.where(is_common, weights.max(axis=0), weights.min(axis=0))
    weights = weights / nonzero(np.abs(weights).max(axis=0))
    is_near = (np.abs(weights - (whole := weights.round())) < NEGLIGIBLE).all(axis=0)
    return np.asarray(whole * (is_near & (np.ptp(np.r_[whole, 0 * whole[:1]], axis=0) == 1)))


def _sums(rules: CountRules, sums: Array, delta: float, split: bool) -> SumTests:
    """Garwood's limits, or Clopper and Pearson's, at the level that the checker's series proves."""
    counts, exposure = rules.tested(split)
    draws, means = exposure if rules.is_discrete else None, []
    for w in sums.T:
        is_upper, k, target = w.sum() > 0, abs(float(observed_sums(w, counts))), delta
        for margin in np.geomspace(TAIL_MARGIN, 0.1, TRIALS):
            target *= 1 - margin
            if draws is None:
                mean = gammaincinv(k, target) if is_upper else gammainccinv(k + 1, target)
            elif is_upper:
                mean = draws * betaincinv(k, draws - k + 1, target)
            else:
                mean = draws * betainccinv(k + 1, draws - k, target)
            proved = float(tails.count_tail(k, arb(mean), draws, upper=is_upper).upper())
            if not delta * (1 - ROUNDING) < proved < 1:
                break
            target *= delta / proved
        means.append(mean)
    return {
        "kind": "sums",
        "H": sums,
        "limits": np.zeros(0),
        "split": split,
        "given_total": rules.given_total,
        "tail": delta,
        "means": np.array(means, dtype=float),
    }


def _tilted(rules: CountRules, tests: Tests, delta: float) -> TiltedTests:
    """Each test is read at the tilt that would be best under the normal law, with the variance of
    the observed counts. An aimed test is also read at the tilt that it was made for, which is the
    size of its weights."""
    intended = nonzero(np.abs(tests.weights).max(axis=0))
    w, c = tests.weights / intended, rules.excess
    on, off = np.split(rules.tested(tests.split)[0], [len(w)])
    ratio = 1 / rules.measurement.off_exposure if off.size else 0
    # Overdispersed counts have a moment generating function only up to a pole, near this tilt.
    pole = np.log1p(0.9 / c) if c else np.inf
    group: TiltedTests = {
        "kind": "tilted",
        "H": w,
        "limits": np.zeros(0),
        "split": tests.split,
        "given_total": rules.given_total,
        "tail": delta,
        "tests": np.zeros(0),
        "tilts": np.zeros(0),
    }

    def companion(counts: Array, share: float, largest: float) -> Companion:
        group["tail"] -= share * delta
        tilts = np.sqrt(-2 * np.log(share * delta) / (1 + c) / (counts @ (w**2) ** 2 + 1))
        return {"tail": share * delta, "tilts": np.minimum(tilts, largest)}

    if tests.covariance:
        group["variance"] = companion(on, VARIANCE, min(pole / 2, 2))
    peaks, counts = np.maximum(w.max(axis=0), ROUNDING), on
    if off.size:
        group["background"] = companion(off, BACKGROUND, STEEPEST)
        peaks, counts = np.full(len(peaks), max(1, ratio)), on + ratio**2 * off
    centred = w - np.average(w, axis=0, weights=on + 1 / len(on)) if rules.is_discrete else w
    variances = (1 + c) * (counts @ centred**2 + (centred**2).max(axis=0) / 2) + ROUNDING
    is_sharp = tests.covariance and not c  # otherwise the checker's bound is nearly Chernoff's
    z = max(-ndtri(delta), LEAST) if is_sharp else np.sqrt(-2 * np.log(delta))
    caps = np.minimum(pole / peaks, STEEPEST / np.maximum(peaks, 1))
    best = np.minimum(z / np.sqrt(variances), caps)
    tilts = np.minimum(np.c_[best, intended, np.outer(best, OTHER_TILTS)], caps[:, None])
    is_used = np.zeros(tilts.shape, dtype=bool)
    is_used[:, 0], is_used[:, 2:] = True, best[:, None] > STEEP
    if tests.covariance:
        is_used[:, 1] = np.abs(np.log(intended / best)) < 2
    group["tests"], group["tilts"] = np.nonzero(is_used)[0].astype(float), tilts[is_used]
    return group


@groups.register
def _moments(rules: MomentRules, tests: Tests, fitted: Likelihood) -> Iterator[MomentTests]:
    """Each test is read at the tilt that gives the best signal the lowest threshold, among some
    between that of the normal law and that of Bernstein's inequality. An aimed test of counts is
    also read at the tilt that it was made for."""
    w, count, noise = tests.weights, tests.weights.shape[1], fitted.noise
    exponent, mean = -np.log(tests.tail / count), np.maximum(fitted.mean, 0)
    deviations = nonzero(np.linalg.norm(fitted.covariance(mean, 1).loadings(w), axis=0))
    jumps = np.abs(w.T * noise._jumps).max(axis=1)
    tilts = 1 / (deviations / np.sqrt(2 * exponent) + np.outer(np.linspace(0, 1, TRIALS), jumps))
    moments = [rules.law.log_moment(w.T * theta[:, None]) for theta in tilts]
    thresholds = np.array([exponent + slopes @ mean + constant for slopes, constant in moments])
    best = tilts[np.nan_to_num(thresholds / tilts, nan=np.inf).argmin(axis=0), np.arange(count)]
    is_intended = (np.abs(np.log(best)) < 2) & bool(tests.covariance and noise._has_counts)
    yield {
        "kind": "moments",
        "H": w,
        "limits": np.zeros(0),
        "split": False,
        "tail": tests.tail / count,
        "tests": np.r_[np.arange(count), np.flatnonzero(is_intended)].astype(float),
        "tilts": np.r_[best, np.ones(is_intended.sum())],
    }
