"""A fit as a whole: its tests fail with at most ε in all, and imply its confidence limits."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from compat.checker import laws
from compat.checker.fits import least_squares, shares, version2
from compat.checker.fits.claim import (
    Attempt,
    FitClaim,
    FitProof,
    Inequalities,
    LevelProof,
    Measurement,
    TestGroup,
)
from compat.checker.fits.counts import CountRules, DrawRules
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.fits.moments import MomentRules
from compat.checker.frames import Frame
from compat.checker.intervals import Floats, Interval, concatenate, gather, rigorous
from compat.checker.ranges import Ranges, below, evident_limits
from compat.checker.risk import MISFITS
from compat.checker.tree import Reader, take
from compat.errors import CertificateError

#: A matrix M and the limits of M x ≤ limits, for each row of B that has tests of its own. None
#: stands for the tests that serve all rows.
Systems = Mapping[int | None, tuple[Interval, Floats]]
#: What a group of tests implies, under the law of one measurement.
Rules = Callable[[TestGroup], Inequalities]
#: For each family of laws, the rules for its tests, and those of format version 2.
RULES: dict[str, tuple[Callable[[Measurement, LevelProof], Rules], Callable[..., Inequalities]]] = {
    "normal": (GaussianRules, version2.of_normal),
    "poisson": (lambda measurement, _: CountRules(measurement), version2.of_counts),
    "draws": (lambda measurement, _: DrawRules(measurement), version2.of_counts),
    "moments": (lambda measurement, _: MomentRules(measurement), version2.of_normal),
}


def rules_for(measurement: Measurement, proof: FitProof) -> Rules:
    """The sharpest rules for a law. One that is not in the checker's table is refused."""
    laws.require_listed(measurement.law)
    (rules, earlier), level = RULES[measurement.law.family], proof.get("level", {})
    if all(group["kind"] != "version 2" for group in proof["tests"]):
        return rules(measurement, level)
    if len(proof["tests"]) > 1 or measurement.version >= 4 or measurement.off_counts is not None:
        raise CertificateError("the tests: those of version 2 must stand alone")
    return partial(earlier, measurement, level)


def verify(claim: FitClaim, proof: FitProof) -> None:
    """Raise `CertificateError` unless the proof establishes the claim."""
    try:
        with rigorous():
            laws.require_listed(claim.measurement.law)
            forms = functionals(claim, proof)
            bounds = [np.full(len(forms), np.inf)]
            for attempt in proof["attempts"]:
                frame = Frame(claim.signal, claim.measurement.A, attempt["frame"])
                bounds.append(_bounds(claim, frame, systems(claim, proof, frame), forms, attempt))
            if "least_squares" in proof and proof["attempts"]:  # those have added up the tails
                rules = GaussianRules(claim.measurement, proof.get("level", {}))
                terms = least_squares.terms(claim, rules, proof["least_squares"], forms)
                bounds.append(gather(terms).sum().upper)
            needed = confidence_limits(claim, proof, np.fmin.reduce(bounds))
    except MISFITS as error:
        raise CertificateError(f"the proof does not fit the problem: {error!r}") from error
    stated = np.r_[claim.upper, -claim.lower]
    if (failed := ~((needed <= stated) | (stated == np.inf))).any():
        side, row = divmod(int(failed.argmax()), len(claim.B))
        raise CertificateError(f"the {('upper', 'lower')[side]} limit of row {row} fails")


def systems(claim: FitClaim, proof: FitProof, frame: Frame) -> Systems:
    """The inequalities of the tests, once those that serve any one interval fit within ε."""
    rules, tails = rules_for(claim.measurement, proof), []
    blocks: dict[int | None, list[tuple[Interval, Floats]]] = {}
    for group in proof["tests"]:
        found = rules(group)
        limits = np.asarray(group["limits"], dtype=float).reshape(len(found.h))
        if not ((found.limits.upper <= limits) | (limits == np.inf)).all():
            raise CertificateError("the tests: the limit of an inequality fails")
        row = None if claim.simultaneous else group.get("row")
        blocks.setdefault(row, []).append((left_sides(found, frame), limits))
        tails.append(found.tail)
    Reader().bound(vars(claim), "epsilon", shares.spent(claim, proof, tails), "the tests", "Σδ ≤ ε")
    return {
        row: (concatenate([M for M, _ in own]), np.hstack([limits for _, limits in own]))
        for row, own in blocks.items()
    }


def left_sides(found: Inequalities, frame: Frame) -> Interval:
    """The M for which some inequalities say that M y ≤ limits, in the coordinates of a frame."""
    M = -(found.h @ frame.A)
    return M if found.extra is None else M + frame.mapped(found.extra)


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
        bounds[chosen] = np.fmin(bounds[chosen], ranges(forms[chosen], batch["support"]))
    return np.where(estimable(claim, frame)[rows], bounds, np.inf)


def estimable(claim: FitClaim, frame: Frame) -> NDArray[np.bool_]:
    """The rows of B whose limits may be proved in a frame."""
    matrices = [claim.B] if claim.denominators is None else [claim.B, claim.denominators]
    return np.asarray(np.all([frame.determines(M) for M in matrices], axis=0))
