"""A fit as a whole: its tests fail with at most ε in all, and imply its confidence limits."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from compat.checker.fits import version2
from compat.checker.fits.claim import (
    Attempt,
    FitClaim,
    FitProof,
    Inequalities,
    LevelProof,
    Measurement,
    TestGroup,
)
from compat.checker.fits.counts import CountRules
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.frames import Frame
from compat.checker.intervals import Floats, Interval, concatenate, gather, rigorous
from compat.checker.ranges import Ranges, below, evident_limits
from compat.checker.risk import MISFITS
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

#: A matrix M and the limits of M x ≤ limits, for each row of B that has tests of its own. None
#: stands for the tests that serve all rows.
Systems = Mapping[int | None, tuple[Interval, Floats]]


class GroupRules:
    """What each group of tests implies, under the law of one measurement."""

    def __init__(self, measurement: Measurement, level: LevelProof) -> None:
        self.measurement, self.level = measurement, level
        is_counted = measurement.noise in ("poisson", "discrete")
        self.counts = CountRules(measurement) if is_counted else None
        is_current = not is_counted and "sigma" not in level
        self.gaussian = GaussianRules(measurement, level) if is_current else None

    @cached_property
    def given_total(self) -> CountRules:
        return CountRules(self.measurement, given_total=True)

    def __call__(self, group: TestGroup) -> Inequalities:
        if group["kind"] == "version 2":
            return version2.inequalities(self.measurement, self.level, group)
        if group["kind"] == "gaussian" and self.gaussian:
            return self.gaussian(group)
        counts = self.given_total if self.counts and group.get("given_total") else self.counts
        if group["kind"] == "sums" and counts:
            return counts.sums(group)
        if group["kind"] == "tilted" and counts:
            return counts.tilted(group)
        raise CertificateError("the tests: their kind does not fit the noise")


def verify(claim: FitClaim, proof: FitProof) -> None:
    """Raise `CertificateError` unless the proof establishes the claim."""
    try:
        with rigorous():
            forms, bounds = functionals(claim, proof), []
            for attempt in proof["attempts"]:
                frame = Frame(claim.signal, claim.measurement.A, attempt["frame"])
                bounds.append(_bounds(claim, frame, systems(claim, proof, frame), forms, attempt))
            least = np.fmin.reduce([np.full(len(forms), np.inf), *bounds])
            needed = confidence_limits(claim, proof, least)
    except MISFITS as error:
        raise CertificateError(f"the proof does not fit the problem: {error!r}") from error
    stated = np.r_[claim.upper, -claim.lower]
    if (failed := ~((needed <= stated) | (stated == np.inf))).any():
        side, row = divmod(int(failed.argmax()), len(claim.B))
        raise CertificateError(f"the {('upper', 'lower')[side]} limit of row {row} fails")


def systems(claim: FitClaim, proof: FitProof, frame: Frame) -> Systems:
    """The inequalities of the tests, once those that serve any one interval fit within ε."""
    rules, A = GroupRules(claim.measurement, proof.get("level", {})), frame.A
    blocks: dict[int | None, list[tuple[Interval, Floats, Interval]]] = {}
    if len(proof["tests"]) > 1 and any(group["kind"] == "version 2" for group in proof["tests"]):
        raise CertificateError("the tests: those of version 2 must stand alone")
    for group in proof["tests"]:
        h, needed, tail = rules(group)
        limits = np.asarray(group["limits"], dtype=float).reshape(len(h))
        if not ((needed.upper <= limits) | (limits == np.inf)).all():
            raise CertificateError("the tests: the limit of an inequality fails")
        row = None if claim.simultaneous else group.get("row")
        blocks.setdefault(row, []).append((-(h @ A), limits, tail))
    for row, own in blocks.items():
        total = gather([tail for *_, tail in blocks[None] + own * (row is not None)]).sum()
        total = total + abs(float(proof.get("unused", 0)))
        Reader().bound(vars(claim), "epsilon", total, "the tests", "Σδ ≤ ε")
    return {
        row: (concatenate([M for M, *_ in own]), np.hstack([limits for _, limits, _ in own]))
        for row, own in blocks.items()
    }


def joined(inequalities: Systems, rows: Sequence[int | None]) -> tuple[Interval, Floats]:
    """The inequalities of some rows, one below the other."""
    matrices, limits = zip(*(inequalities[row] for row in rows if row in inequalities), strict=True)
    return concatenate(matrices), np.hstack(limits)


def functionals(claim: FitClaim, proof: FitProof) -> Interval:
    """The linear functionals to bound from above. Number k belongs to row k of B, modulo its
    length. For a ratio b/d with d > 0 they are b − r·d for a pivot r, the same for −b, and −d."""
    if claim.denominators is None:
        return Interval.of(np.vstack([claim.B, -claim.B]))
    signs = np.where(take(proof, "signs", "the ratios", len(claim.B)) < 0, -1, 1)[:, None]
    B, D = signs * claim.B, signs * claim.denominators
    pivots = take(proof, "pivots", "the ratios", 2 * len(B))
    return concatenate([Interval.of(np.vstack([D, D])) * -pivots[:, None] + np.r_[B, -B], -D])


def confidence_limits(claim: FitClaim, proof: FitProof, bounds: Floats) -> Floats:
    """The upper limits and the negated lower ones, from the bounds on the `functionals`.

    If b − r·d ≤ g and d ≥ d₀ > 0, then b/d ≤ r + max(g, 0)/d₀.
    """
    if claim.denominators is None:
        return np.asarray(np.fmin(bounds, evident_limits(claim.signal, np.r_[claim.B, -claim.B])))
    gaps, least = np.split(bounds, [2 * len(claim.B)])
    inverse = Interval.of(np.tile(np.where(least < 0, -least, np.nan), 2)).reciprocal()
    return (inverse * np.maximum(gaps, 0) + proof["pivots"]).upper


def _bounds(
    claim: FitClaim, frame: Frame, inequalities: Systems, forms: Interval, attempt: Attempt
) -> Floats:
    M, limits = inequalities[None]
    shared = Ranges(frame.signal, M, below(limits), attempt["ranges"])
    forms, rows = frame.mapped(forms), np.arange(len(forms)) % len(claim.B)
    bounds = shared.by_box(forms)
    for batch in attempt["batches"]:
        chosen, ranges = take(batch, "functionals", "the limits", None).astype(int), shared
        if "row" in batch:
            M, limits = joined(inequalities, [None, batch["row"]])
            ranges = shared.narrowed(M, below(limits))
            if (rows[chosen] != batch["row"]).any():
                raise CertificateError("the limits: one rests on the tests of another row")
        bounds[chosen] = ranges(forms[chosen], batch["support"])
    return np.where(estimable(claim, frame)[rows], bounds, np.inf)


def estimable(claim: FitClaim, frame: Frame) -> NDArray[np.bool_]:
    """The rows of B whose limits may be proved in a frame."""
    matrices = [claim.B] if claim.denominators is None else [claim.B, claim.denominators]
    return np.asarray(np.all([frame.determines(M) for M in matrices], axis=0))
