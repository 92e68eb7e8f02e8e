"""Upper bounds on linear functionals over a confidence set {x in X: M x in a region}.

The set may be unbounded, so what rounding leaves of a direction cannot always be charged against a
box. It is charged against the ranges of the coordinates, and must be of the harmless sign, or
exactly 0, wherever such a range is infinite.
"""

from copy import copy
from typing import NotRequired, Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from compat.checker.intervals import Floats, Interval, gather
from compat.checker.proofs import BoxProof, SupportProof
from compat.checker.stated import vertex_ranges
from compat.checker.support import Support, enclose
from compat.checker.tree import Reader, Statement, take
from compat.errors import CertificateError

WHERE = "the confidence set"


class Cover(TypedDict):
    """How far each coordinate can be above the middle, and below it, with the multipliers."""

    reach: Floats
    support: SupportProof


class RangeProof(TypedDict):
    """The ranges of the coordinates, which are measured from `mid`."""

    boxes: BoxProof
    mid: Floats
    cover: NotRequired[Cover]


def below(limits: Floats) -> Statement:
    """The region of the vectors that are at most `limits`."""
    ends = {"lower": np.full(len(limits), -np.inf), "upper": limits}
    return Statement("box", len(limits), WHERE, ends)


def evident_box(node: Statement) -> Floats:
    """The lower and upper ends of the coordinates, as far as boxes and vertices state them."""
    if node.kind == "box":
        return np.array([node.data["lower"], node.data["upper"]])
    if node.kind == "polytope":
        return vertex_ranges(node)
    if node.kind == "product":
        return np.hstack([evident_box(part) for part in node.parts])
    if node.kind == "intersection":
        return _overlap([evident_box(part) for part in node.parts])
    return np.outer([-np.inf, np.inf], np.ones(node.dim))


def evident_limits(signal: Statement, d: Floats) -> Floats:
    """For each row of d that is a coordinate or its negative, its exact maximum over the
    `evident_box`. The other rows get ∞."""
    (lower, upper), k = evident_box(signal), np.abs(d).argmax(axis=1)
    is_single = np.count_nonzero(d, axis=1) == 1
    cases = [is_single & (d.sum(axis=1) == sign) for sign in (1, -1)]
    return np.asarray(np.select(cases, [upper[k], -lower[k]], np.inf))


def _overlap(boxes: list[Floats]) -> Floats:
    return np.array([np.max(boxes, axis=0)[0], np.min(boxes, axis=0)[1]])


def passing(signal: Statement, M: Interval, region: Statement) -> Statement:
    """The x in the signal set with M x in the region."""
    tests = Statement("preimage", signal.dim, WHERE, {"M": M}, (region,))
    return Statement("intersection", signal.dim, WHERE, {}, (signal, tests))


class Ranges:
    """The rule for functionals, once the ranges of the coordinates are proved."""

    def __init__(
        self, signal: Statement, M: Interval, region: Statement, proof: RangeProof
    ) -> None:
        self.reader, self.set = Reader(), passing(signal, M, region)
        enclose(self.reader, self.set, proof.get("boxes", {}))
        self.mid = take(proof, "mid", WHERE, signal.dim)
        proved = [self.reader.box(node) for node in (self.set, signal)]
        self.box = _overlap([evident_box(signal), *(np.array([b.lower, b.upper]) for b in proved)])
        #: How far x can be above `mid`, and below it.
        gaps = np.array([self.box[1] - self.mid, self.mid - self.box[0]])
        self.reach: Floats = np.where(gaps <= 0, 0, np.nextafter(gaps, np.inf))
        if "cover" in proof:
            self.cover(proof["cover"])

    def narrowed(self, M: Interval, region: Statement) -> Self:
        """The rule for the points of this set that also have M x in the region."""
        twin = copy(self)
        twin.set = passing(self.set.parts[0], M, region)
        return twin

    def cover(self, proof: Cover) -> None:
        """Accept more reaches, which may each rest on all of them."""
        reach = take(proof, "reach", "the cover", *self.reach.shape)
        if not self.holds(reach, proof["support"]).all():
            raise CertificateError("the cover: a reach is not strictly inside the one assumed")
        self.reach = np.where(reach > 0, np.minimum(reach, self.reach), self.reach)

    def holds(self, reach: Floats, support: SupportProof) -> NDArray[np.bool_]:
        """For each positive entry of `reach`, whether it is proved once all of them are assumed.

        Take a point, and the least t ≥ 1 by which they must grow to hold it. That scales only the
        charge. If the value and the charge together fall strictly inside each reach, then t = 1.
        """
        n, stated = self.set.dim, reach.ravel() > 0
        side, coordinate = np.divmod(np.flatnonzero(stated), n)
        d = Interval.of((1 - 2 * side[:, None]) * (coordinate[:, None] == np.arange(n)))
        assumed = np.where(reach > 0, np.minimum(reach, self.reach), self.reach)
        value, charge = self.bound(d, support, assumed)
        value = gather([value - d @ self.mid, np.zeros(len(d))]).max()
        return np.asarray((value + charge).upper < assumed.ravel()[stated])

    def __call__(self, d: Interval, support: SupportProof) -> Floats:
        """The bound for each row of d: infinite or NaN where the proof gives none."""
        value, charge = self.bound(d, support, self.reach)
        return np.asarray(np.fmin((value + charge).upper, self.by_box(d)))

    def by_box(self, d: Interval) -> Floats:
        """The bound that the box around the set gives, with no test."""
        lowest, highest = d.lower, d.upper
        corner = np.where(lowest > 0, self.box[1], np.where(highest < 0, self.box[0], 0))
        either = np.where((lowest <= 0) & (highest >= 0) & ~d.is_zero, np.abs(self.box).max(0), 0)
        return (d * corner + abs(d) * either).sum().upper

    def bound(self, d: Interval, support: SupportProof, reach: Floats) -> tuple[Interval, Interval]:
        """The value of the multipliers, and the charge for what they leave of d."""
        value, residual, box_error = Support(self.reader).rule(self.set, support, d)
        sizes = np.maximum(np.c_[residual.upper, -residual.lower], 0)
        finite = reach.ravel() < np.inf
        charge = Interval.of(sizes[:, finite]) @ reach.ravel()[finite]
        escapes = np.where(sizes[:, ~finite].any(axis=1), np.inf, 0)
        return value + box_error + residual @ self.mid, charge + escapes
