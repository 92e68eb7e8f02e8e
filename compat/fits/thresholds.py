"""The thresholds of chosen tests, in the form that the checker's rule for their noise reads.

Here the data may be used freely, to pick the exponential tilt at which a test is read.

For counts, the checker lowers Chernoff's bound, which needs a lower limit on the variance of the
test. A companion test with the squared weights gives that limit. A second companion bounds the
variance that a measured background adds.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import betainccinv, betaincinv, gammainccinv, gammaincinv, ndtri

from compat.arrays import Array
from compat.checker.fits.claim import Companion, GaussianTests, Group, TestGroup, TiltedTests
from compat.checker.fits.counts import CountRules, DrawRules, observed_sums
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.fits.moments import MomentRules
from compat.checker.intervals import Interval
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
#: Past this tilt the counts are few, and a test is read at all these multiples of it.
STEEP, MULTIPLES = 0.3, 2.0 ** np.array([0, -2, -1, 1])
#: No tilt is larger than this.
STEEPEST = 10.0
#: How many values a search for a tilt or a limit tries.
TRIALS = 7
#: The mean at which a count has a given upper or lower tail, for an exposure.
Limit = Callable[[float, float, float, bool], float]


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

    def group(self, H: Array) -> Group:
        """What a group of any kind holds. Its limits are left to the checker's rules."""
        group: Group = {"H": H, "limits": np.zeros(0), "split": self.split}
        group |= {"is_fixed": self.is_fixed, "given_total": self.given_total}
        return group if self.row is None else group | {"row": self.row}


#: Gives some tests as one group of the checker's, or as two, under the rules for their noise.
Groups = Callable[[Any, Tests, Likelihood], Iterator[TestGroup]]


def quantile(noise: Noise, tail: float) -> float:
    """About how many standard deviations a one-sided test allows."""
    return max(noise._quantile(tail), LEAST)


def least_threshold(tail_at: Callable[[float], Interval], tail: float) -> float:
    """The threshold at which the checker's bound on a tail is just below the given one. The
    logarithm of that bound is nearly linear in the square of the threshold."""

    @cache
    def surplus(square: float) -> float:
        return float(np.log(np.fmin(tail_at(square**0.5).upper, 1) / tail))

    low, high = LEAST**2, LEAST**-2
    while surplus(high) > 0:
        low, high = high, 2 * high
    root = low if surplus(low) < 0 else brentq(surplus, low, high, rtol=ROUNDING)
    return (1 + ROUNDING) * float(root**0.5)


def of_gaussian(rules: GaussianRules, tests: Tests, fitted: Likelihood) -> Iterator[GaussianTests]:
    """Tests with one threshold. Aimed ones are linked along a tree of least angles."""
    space, H = fitted.space, tests.weights
    white, parents = space.covariance.loadings(H), np.full(H.shape[1], -1.0)
    if rules.basis is not None:
        H = white = space.covariance.loadings(rules.basis).T @ white
        if not tests.covariance:  # only what sees the signal is of any use
            H[space.reached.shape[1] :] = 0
    if tests.covariance:
        white = white / nonzero(np.linalg.norm(white, axis=0))
        tree = minimum_spanning_tree(2 - white.T @ white)
        order, before = breadth_first_order(tree, 0, directed=False)
        H, parents[1:] = H[:, order], np.argsort(order)[before[order[1:]]]
    group = cast(GaussianTests, {**tests.group(H), "kind": "gaussian", "parents": parents})
    cosines = rules.read(group)[-1] if tests.covariance else np.zeros(0)
    union = partial(rules.tails.union, roots=len(parents) - len(cosines), cosines=cosines)
    yield group | {"threshold": least_threshold(union, tests.tail)}


def of_poisson(rules: CountRules, tests: Tests, fitted: Likelihood) -> Iterator[TestGroup]:
    if tests.given_total:
        return of_draws(rules.conditional, tests, fitted)
    return _counts(rules, tests, tests.weights, _garwood, np.inf)


def of_draws(rules: DrawRules, tests: Tests, fitted: Likelihood) -> Iterator[TestGroup]:
    """A constant tests nothing, so the commonest weight may as well be 0."""
    w, variances = tests.weights, (tests.covariance or fitted.space.covariance).sigma ** 2
    is_common = variances @ (w > (w.max(axis=0) + w.min(axis=0)) / 2) > variances.sum() / 2
    shifted = w - np.where(is_common, w.max(axis=0), w.min(axis=0))
    return _counts(rules, tests, shifted, _clopper_pearson, rules.tested(tests.split)[1])


def _garwood(count: float, tail: float, exposure: float, is_upper: bool) -> float:
    return float(gammaincinv(count, tail) if is_upper else gammainccinv(count + 1, tail))


def _clopper_pearson(count: float, tail: float, draws: float, is_upper: bool) -> float:
    if is_upper:
        return float(draws * betaincinv(count, draws - count + 1, tail))
    return float(draws * betainccinv(count + 1, draws - count, tail))


def _counts(
    rules: CountRules, tests: Tests, shifted: Array, limit: Limit, draws: float
) -> Iterator[TestGroup]:
    """Aimed tests get their exact tails if their `shifted` weights nearly are plus or minus a plain
    sum of counts. The others are tilted. Poisson counts are infinitely many `draws`."""
    delta, w = tests.tail / shifted.shape[1], shifted / nonzero(np.abs(shifted).max(axis=0))
    is_near = (np.abs(w - (sums := w.round())) < NEGLIGIBLE).all(axis=0)
    is_sum = is_near & (np.ptp(np.r_[sums, 0 * sums[:1]], axis=0) == 1)
    is_sum &= bool(tests.covariance and rules.is_plain)
    if is_sum.any():
        H = sums[:, is_sum]
        means = np.array([_limit_of_sum(rules, w, delta, tests.split, limit) for w in H.T])
        yield {**tests.group(H), "kind": "sums", "tail": delta, "means": means}
    if not is_sum.all():
        yield _tilted(rules, tests._replace(weights=tests.weights[:, ~is_sum]), delta, draws)


def _limit_of_sum(rules: CountRules, w: Array, delta: float, split: bool, limit: Limit) -> float:
    """The exact limit on the mean of a sum, at the level that the checker's series proves."""
    counts, exposure = rules.tested(split)
    is_upper, k, target = w.sum() > 0, abs(float(observed_sums(w, counts))), delta
    for margin in np.geomspace(TAIL_MARGIN, 0.1, TRIALS):
        target *= 1 - margin
        mean = limit(k, target, exposure, is_upper)
        proved = float(rules.sum_tail(k, mean, exposure, is_upper).upper())
        if not delta * (1 - ROUNDING) < proved < 1:
            break
        target *= delta / proved
    return mean


def _tilted(rules: CountRules, tests: Tests, delta: float, draws: float) -> TiltedTests:
    """Each test is read at the tilt that would be best under the normal law, with the variance of
    the observed counts. An aimed test is also read at the tilt that it was made for, which is the
    size of its weights."""
    intended = nonzero(np.abs(tests.weights).max(axis=0))
    w, c = tests.weights / intended, rules.excess
    on, off = np.split(rules.tested(tests.split)[0], [len(w)])
    ratio = 1 / rules.measurement.off_exposure if off.size else 0
    # Overdispersed counts have a moment generating function only up to a pole, near this tilt.
    pole = np.log1p(0.9 / c) if c else np.inf
    group = cast(TiltedTests, {**tests.group(w), "kind": "tilted", "tail": delta})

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
    centred = w - (on + 1 / len(on)) @ w / (draws + 1)
    variances = (1 + c) * (counts @ centred**2 + (centred**2).max(axis=0) / 2) + ROUNDING
    is_sharp = tests.covariance and not c  # otherwise the checker's bound is nearly Chernoff's
    z = max(-ndtri(delta), LEAST) if is_sharp else np.sqrt(-2 * np.log(delta))
    caps = np.minimum(pole / peaks, STEEPEST / np.maximum(peaks, 1))
    best = np.minimum(z / np.sqrt(variances), caps)
    tilts = np.minimum(np.c_[np.outer(best, MULTIPLES), intended], caps[:, None])
    is_intended = (np.abs(np.log(intended / best)) < 2) & bool(tests.covariance)
    is_used = np.c_[(MULTIPLES == 1) | (best[:, None] > STEEP), is_intended]
    group["tests"], group["tilts"] = np.nonzero(is_used)[0].astype(float), tilts[is_used]
    return group


def of_moments(rules: MomentRules, tests: Tests, fitted: Likelihood) -> Iterator[TestGroup]:
    """Each test is read at the tilt that gives the best signal the lowest threshold, among some
    between that of the normal law and that of Bernstein's inequality."""
    w, count, noise = tests.weights, tests.weights.shape[1], fitted.noise
    exponent, mean = -np.log(tests.tail / count), np.maximum(fitted.mean, 0)
    deviations = nonzero(np.linalg.norm(fitted.covariance(mean, 1).loadings(w), axis=0))
    jumps = np.abs(w.T * noise._jumps).max(axis=1)
    tilts = 1 / (deviations / np.sqrt(2 * exponent) + np.outer(np.linspace(0, 1, TRIALS), jumps))
    moments = [rules.law.log_moment(w.T * theta[:, None]) for theta in tilts]
    thresholds = np.array([exponent + slopes @ mean + constant for slopes, constant in moments])
    best = tilts[np.nan_to_num(thresholds / tilts, nan=np.inf).argmin(axis=0), np.arange(count)]
    tail, each = tests.tail / count, np.arange(count, dtype=float)
    yield {**tests.group(w), "kind": "moments", "tail": tail, "tests": each, "tilts": best}
