"""What the tests say of the signal, given the data: linear inequalities, which may be loosened."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.fits.claim import TestGroup
from compat.checker.fits.verdict import Rules, Systems, left_sides
from compat.checker.intervals import Interval, concatenate
from compat.conic.linalg import nonzero
from compat.fits.likelihood import Likelihood
from compat.fits.thresholds import TAIL_MARGIN, Groups, Tests

#: A group of auxiliary tests holds about so many weights at most, to bound the checker's memory.
GROUP_SIZE = 4e5
#: The share of its usual margin by which the best-fitting signal passes an aimed test, at least.
#: Feldman and Cousins's upper limit keeps about as much for a reading 2σ below its bound.
AIMED_MARGIN = 1 / 3


class Reading(NamedTuple):
    """A group of tests, its failure probability, and the rows of its inequalities M x ≤ limits: in
    the coordinates of the frame, and in those of x. Noise-free data would leave their own signal
    the `margins`."""

    group: TestGroup
    tail: Interval
    M: Interval
    plain: Array
    margins: Array
    is_auxiliary: bool

    def margin_used(self, y: Array) -> float:
        """The largest share of a test's margin that the residuals of the signal y use up."""
        left = (self.group["limits"] - self.M.mid @ y) / nonzero(self.margins)
        return float((1 - left).max(initial=0, where=self.margins > 0))


def readings(groups: Groups, rules: Rules, fitted: Likelihood, tests: Tests) -> Iterator[Reading]:
    """The inequalities of some tests."""
    count, space, is_auxiliary = tests.weights.shape[1], fitted.space, tests.covariance is None
    pieces = int(np.ceil(min(tests.weights.size / GROUP_SIZE, count))) if is_auxiliary else 1
    for weights in np.array_split(tests.weights, pieces, axis=1):
        tail = (1 - TAIL_MARGIN) * tests.tail * weights.shape[1] / count
        for group in groups(rules, tests._replace(weights=weights, tail=tail), fitted):
            found = rules(group)
            M, linear, needed = left_sides(found, space.frame), found.h.mid, found.limits
            if group["kind"] == "tilted" or group["kind"] == "moments":
                linear = (group["H"][:, group["tests"].astype(int)] * group["tilts"]).T
            margins = needed.mid - M.mid @ fitted.best + linear @ (fitted.values - fitted.mean)
            margins = np.nan_to_num(np.maximum(margins, 0), posinf=0)
            if not is_auxiliary:
                margins *= fitted.shortfall(linear)
            limits = needed.upper + 2 * needed.rad + TAIL_MARGIN * margins
            group["limits"] = np.nan_to_num(limits, nan=np.inf, posinf=np.inf)
            plain = (0 if found.extra is None else found.extra.mid) - found.h.mid @ space.problem.A
            yield Reading(group, found.tail, M, plain, margins, is_auxiliary)


def loosen(tests: list[Reading], best: Array) -> None:
    """Raise the limits that would let a misfit shrink the intervals.

    The best signal uses up some share of each auxiliary test's margin, and all of those tests get
    the largest such share as their least margin. Up to a half, as in a good fit, that changes
    nothing. If one test barely passes, they all get their whole margin.
    """
    used = max((reading.margin_used(best) for reading in tests if reading.is_auxiliary), default=0)
    for reading in tests:
        share = min(used, 1) if reading.is_auxiliary else AIMED_MARGIN
        least = reading.M.mid @ best + share * reading.margins
        reading.group["limits"] = np.maximum(reading.group["limits"], least)


def systems(tests: list[Reading]) -> Systems:
    """What `verdict.systems` would give, without checking the tests again."""
    rows: dict[int | None, list[Reading]] = {}
    for reading in tests:
        rows.setdefault(reading.group.get("row"), []).append(reading)
    return {row: (concatenate([r.M for r in own]), limits_of(own)) for row, own in rows.items()}


def limits_of(tests: list[Reading]) -> Array:
    return np.hstack([reading.group["limits"] for reading in tests])
