"""From chosen tests to the linear inequalities that one observation gives.

Here the data may be used freely: to pick the exponential tilt at which a test of counts is read,
and to loosen a test.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from flint import arb
from scipy.optimize import brentq
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.special import betainccinv, betaincinv, gammainccinv, gammaincinv, stdtr, stdtrit

from compat.arrays import Array
from compat.checker import tails
from compat.checker.fits.claim import (
    Companion,
    GaussianTests,
    Inequalities,
    LevelProof,
    Measurement,
    SumTests,
    TestGroup,
    TiltedTests,
)
from compat.checker.fits.counts import BERRY_ESSEEN, CountRules, observed_sums
from compat.checker.fits.gaussian import PIECES, GaussianRules
from compat.checker.fits.verdict import GroupRules
from compat.checker.intervals import Interval, rigorous
from compat.conic.linalg import nonzero
from compat.fits.aim import as_sums
from compat.fits.likelihood import Likelihood, residual_length
from compat.fits.selection import Chosen
from compat.fits.space import Space

#: Every failure probability is lowered by this share, so that rounding cannot undo the sum.
TAIL_MARGIN = 1e-7
#: The shares of a test's failure probability that go to its two companions.
VARIANCE, BACKGROUND = 0.03, 0.1
#: Past this tilt the counts are few, and the test is read at a few other tilts as well.
STEEP = 0.3
#: No tilt is larger than this.
STEEPEST = 10.0
#: The weights of a test are rounded to these values to choose its tilt.
GRID = np.linspace(-1, 1, 32)
#: A group of tests holds about so many weights at most, which bounds the checker's memory.
GROUP_SIZE = 4e5


class Reading(NamedTuple):
    """A group of tests, and the rows of its inequalities M x ≤ limits: in the coordinates of the
    frame, and in those of x. Noise-free data would leave their own signal the `margins`."""

    group: TestGroup
    M: Interval
    plain: Array
    margins: Array
    is_auxiliary: bool

    def margin_used(self, y: Array) -> float:
        """The largest share of a test's margin that the residuals of the signal y use up."""
        left = (self.group["limits"] - self.M.mid @ y) / nonzero(self.margins)
        return float((1 - left).max(initial=0, where=self.margins > 0))


def level_proof(space: Space, basis: Array, measurement: Measurement) -> LevelProof:
    """The bound on the residual, from which Student's tests take the noise level. The worse a
    covariance is conditioned, the more rounding margin it needs."""
    length, weights = residual_length(space, basis, measurement.omega)
    rules = GaussianRules(replace(measurement, relative=False), {})
    with rigorous():
        margins = np.geomspace(1e-7, 1e3, 21).tolist()
        margin = next((m for m in margins if rules.is_within(basis, weights, (1 + m) * length)), 0)
    return {"basis": basis, "weights": weights, "length": (1 + 2 * margin) * length}


def readings(rules: GroupRules, fitted: Likelihood, chosen: Chosen) -> Iterator[Reading]:
    """The inequalities of some tests."""
    count, space = chosen.weights.shape[1], fitted.space
    is_linked = chosen.aim and rules.gaussian  # Hunter's bound needs all the tests in one group
    pieces = 1 if is_linked else int(np.ceil(min(chosen.weights.size / GROUP_SIZE, count)))
    for weights in np.array_split(chosen.weights, pieces, axis=1):
        tail = (1 - TAIL_MARGIN) * chosen.tail * weights.shape[1] / count
        for group, (h, needed, _) in _groups(rules, space, chosen._replace(weights=weights), tail):
            if chosen.row is not None:
                group["row"] = chosen.row
            M, linear = -(h @ space.frame.A), h.mid
            if group["kind"] == "tilted":
                linear = (group["H"][:, group["tests"].astype(int)] * group["tilts"]).T
            margins = needed.mid - M.mid @ fitted.best + linear @ (fitted.values - fitted.mean)
            margins = np.nan_to_num(np.maximum(margins, 0), posinf=0)
            if chosen.aim:
                margins *= fitted.shortfall(linear)
            limits = needed.mid + 4 * needed.rad + TAIL_MARGIN * margins
            group["limits"] = np.nan_to_num(limits, nan=np.inf, posinf=np.inf)
            yield Reading(group, M, -(h.mid @ space.problem.A), margins, chosen.aim is None)


def _groups(
    rules: GroupRules, space: Space, chosen: Chosen, tail: float
) -> Iterator[tuple[TestGroup, Inequalities]]:
    if rules.counts is None:
        group, target = _gaussian(rules, space, chosen, tail), tail
        while (checked := rules(group)).tail.upper > tail * (1 + TAIL_MARGIN / 2):
            target *= 0.999 * tail / float(checked.tail.upper)  # the checker's tail is a bound
            group = _gaussian(rules, space, chosen, target)
        yield group, checked
        return
    counts = rules.given_total if chosen.given_total else rules.counts
    weights, delta = chosen.weights, tail / chosen.weights.shape[1]
    is_sum = np.zeros(weights.shape[1], dtype=bool)
    if chosen.aim and counts.is_plain:
        sums = as_sums(weights, chosen.aim.noise._additive.sigma**2, counts.is_discrete)
        if (is_sum := np.asarray(sums.any(axis=0))).any():
            yield (exact := _sums(counts, sums[:, is_sum], delta, chosen.split)), rules(exact)
    if not is_sum.all():
        tilted = _tilted(counts, chosen._replace(weights=weights[:, ~is_sum]), delta)
        yield tilted, rules(tilted)


def _gaussian(rules: GroupRules, space: Space, chosen: Chosen, tail: float) -> GaussianTests:
    """Tests with one threshold. Aimed ones are linked along a tree of least angles."""
    assert rules.gaussian is not None
    noise, H, basis = space.unit_noise, chosen.weights, rules.gaussian.basis
    white, count, freedom = noise._additive.loadings(H), H.shape[1], rules.gaussian.freedom or 1e15
    if basis is not None:
        H = white = noise._additive.loadings(basis).T @ white
        if not chosen.aim:  # only what sees the signal is of any use
            H[space.reached.shape[1] :] = 0
    t = float(-stdtrit(freedom, min(tail / count, 0.4)))
    order, parents = np.arange(count), np.full(count, -1)

    def wedges(t: float, angles: Array) -> Array:
        """What `GaussianRules.tail` adds for links with these angles, in floating point."""
        radii = t / np.cos(np.outer(angles / 2, np.arange(PIECES) / PIECES))
        beyond = np.exp(-freedom / 2 * np.log1p(radii**2 / freedom))
        return np.asarray(angles * beyond.mean(axis=1) / (2 * np.pi))

    if noise._name == "subgaussian":
        t = float(np.sqrt(-2 * np.log(tail / count)))
    elif chosen.aim:
        white = white / nonzero(np.linalg.norm(white, axis=0))
        angles = np.arccos(np.clip(white.T @ white - 1e-10, -1, 1 - 1e-10))
        order, parents = breadth_first_order(minimum_spanning_tree(angles), 0, directed=False)
        links = angles[order, np.maximum(parents[order], 0)]
        is_linked = (order > 0) & (wedges(t, links) < tail / count)
        parents = np.where(is_linked, np.argsort(order)[np.maximum(parents[order], 0)], -1)

        def surplus(t: float) -> float:
            total = (~is_linked).sum() * stdtr(freedom, -t) + wedges(t, links[is_linked]).sum()
            return float(total / tail - 1)

        if surplus(t) < 0 < surplus(0.25):
            t = brentq(surplus, 0.25, t, rtol=1e-12)
    return {
        "kind": "gaussian",
        "H": H[:, order],
        "limits": np.zeros(0),
        "split": chosen.split,
        "threshold": t,
        "parents": 1.0 * parents,
    }


def _sums(rules: CountRules, sums: Array, delta: float, split: bool) -> SumTests:
    """Garwood's limits, or Clopper and Pearson's, at the level that the checker's series proves."""
    counts, exposure = rules.tested(split)
    draws, means = exposure if rules.is_discrete else None, []
    for w in sums.T:
        is_upper, target, mean = w.sum() > 0, delta, np.nan
        k = abs(float(observed_sums(w, counts)))
        for _ in range(6):
            target *= 1 - 1e-6
            if draws is None:
                mean = gammaincinv(k, target) if is_upper else gammainccinv(k + 1, target)
            elif is_upper:
                mean = draws * betaincinv(k, draws - k + 1, target)
            else:
                mean = draws * betainccinv(k + 1, draws - k, target)
            proved = float(tails.count_tail(k, arb(mean), draws, upper=is_upper).upper())
            if not delta * (1 - 1e-9) < proved < 1:
                break
            target *= 0.98 * delta / proved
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


def _tilted(rules: CountRules, chosen: Chosen, delta: float) -> TiltedTests:
    """Each test is read at the tilt that brings its inequality nearest to the observed counts.

    An aimed test is also read at the tilt that it was made for, which is the size of its weights.
    """
    intended = nonzero(np.abs(chosen.weights).max(axis=0))
    w = chosen.weights / intended
    on, off = np.split(rules.tested(chosen.split)[0], [len(w)])
    group: TiltedTests = {
        "kind": "tilted",
        "H": w,
        "limits": np.zeros(0),
        "split": chosen.split,
        "given_total": rules.given_total,
        "tail": delta,
        "tests": np.zeros(0),
        "tilts": np.zeros(0),
    }

    def companion(counts: Array, share: float, largest: float) -> Companion:
        group["tail"] -= share * delta
        tilts = np.sqrt(-2 * np.log(share * delta) / (1 + rules.excess) / (counts @ w**4 + 1))
        return {"tail": share * delta, "tilts": np.minimum(tilts, largest)}

    if chosen.aim:
        group["variance"] = companion(on, VARIANCE, min(_pole(rules.excess) / 2, 2))
    if off.size:
        group["background"] = companion(off, BACKGROUND, STEEPEST)
    best, caps = _best_tilts(rules, group, on, off)
    tilts = np.minimum(np.c_[best, intended, best[:, None] * [0.25, 0.5, 2]], caps)
    is_used = np.zeros(tilts.shape, dtype=bool)
    is_used[:, 0] = True
    if chosen.aim:
        is_used[:, 1] = np.abs(np.log(intended / best)) < 2
        is_used[:, 2:] = best[:, None] > STEEP
    group["tests"], group["tilts"] = np.nonzero(is_used)[0].astype(float), tilts[is_used]
    return group


def _best_tilts(
    rules: CountRules, group: TiltedTests, counts: Array, off: Array
) -> tuple[Array, Array]:
    """For each test, about the tilt whose inequality cuts deepest, and the largest one allowed."""
    w, c, exponent = group["H"], rules.excess, -np.log(group["tail"])
    peaks, background, ratio = np.maximum(w.max(axis=0), 1e-9), np.zeros((w.shape[1], 1)), 0.0
    if off.size:
        ratio, kappa = 1 / rules.measurement.off_exposure, group["background"]["tilts"]
        limit = np.log(group["background"]["tail"]) - kappa * (off @ w**2)
        background, peaks = (
            (limit / _growth(-kappa, c))[:, None],
            np.full(len(peaks), max(1, ratio)),
        )
        counts = np.maximum(counts - ratio * off, 0)
    caps = np.minimum(_pole(c) / peaks, STEEPEST / np.maximum(peaks, 1))[:, None]
    if rules.is_discrete:  # a constant weight tests nothing
        w = w - np.average(w, axis=0, weights=counts + 0.5 / len(counts))
    sizes = nonzero(np.abs(w).max(axis=0))[:, None]
    mass = _variance_by_weight(w / sizes.T, counts)
    variance = (1 + c) * (mass.sum(axis=2) + background * ratio * (1 + ratio))
    theta = np.minimum(np.sqrt(2 * exponent / variance) * np.geomspace(0.3, 4, 23), caps * sizes)
    h = _growth(np.minimum(theta[..., None] * GRID, _pole(c)), c)
    cost = exponent + (mass * (h - theta[..., None] * GRID) / GRID**2).sum(axis=2)
    if "variance" in group:  # roughly what the checker will gain on Chernoff's bound
        v = variance * np.exp(-theta - 4 * np.sqrt((1 + c) / variance)) / (1 + c * theta) ** 2
        spread = 1 / (theta * np.sqrt(2 * np.pi)) + (2 * BERRY_ESSEEN * (1 + 2 * c) if c else 0.3)
        gain = np.log(spread) - np.log(v + 1e-300) / 2
        cost += np.minimum(np.maximum(gain, (spread**2 - v) * theta**2 / 2) if c else gain, 0)
    if off.size:
        cost += background * (
            ratio * _growth(theta, c) + _growth(ratio * theta, c) - 2 * ratio * theta
        )
    deepest = (cost / (mass * h / GRID).sum(axis=2)).argmin(axis=1)
    return (theta / sizes)[np.arange(len(theta)), deepest], caps


def _variance_by_weight(w: Array, counts: Array) -> Array:
    """For each test, how much of its variance comes from weights near each point of `GRID`. The
    channels that happen to be empty share half a count."""
    m, count = w.shape
    squares = w**2 * (counts[:, None] + 0.5 / nonzero((w**2).sum(axis=0))) + 1e-12 / m
    places = np.rint((w + 1) / 2 * (len(GRID) - 1)).astype(int) + len(GRID) * np.arange(count)
    mass = np.bincount(places.ravel(), squares.ravel(), count * len(GRID))
    return np.asarray(mass, dtype=float).reshape(count, 1, -1)


def _growth(t: Array, excess: float) -> Array:
    """`CountRules.growth`, in floating point."""
    return np.asarray(-np.log1p(-excess * np.expm1(t)) / excess if excess else np.expm1(t))


def _pole(excess: float) -> float:
    """Nearly the tilt past which overdispersed counts have no moment generating function."""
    return float(np.log1p(0.9 / excess)) if excess else np.inf
