"""The steps of a fit: choose the tests, read them on the data, prove the limits, find the point."""

from dataclasses import replace

import numpy as np

from compat.arrays import Array, frozen
from compat.checker.fits.claim import FitProof
from compat.checker.fits.verdict import GroupRules, Systems
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.errors import SolverError
from compat.fits.best_point import best_point
from compat.fits.confidence_limits import confidence_set, proved
from compat.fits.likelihood import Likelihood, observed
from compat.fits.result import Fit, Gaps
from compat.fits.selection import Selection
from compat.fits.thresholds import Reading, level_proof, readings
from compat.proof.confidence_set import ConfidenceSet
from compat.proof.fit_certificate import FitCertificate
from compat.sets import Box, queries
from compat.solvers.deadlines import deadline, time_limited
from compat.solvers.threads import blas_threads

#: The share of its usual margin by which the best-fitting signal passes an aimed test, at least.
#: Feldman and Cousins's upper limit keeps about as much for a reading 2σ below its bound.
AIMED_MARGIN = 1 / 3
#: The share of a time limit that choosing the tests may take.
CHOOSING = 0.4


def fitted_by(selection: Selection, omega: Array, seed: int, missing: tuple[str, ...]) -> Fit:
    """The fit of one checked observation, from which the `missing` channels were left out."""
    with blas_threads(selection.space.X.dim):
        space, problem = selection.space, selection.space.problem._original
        nothing = frozen(np.full(problem.B.shape[0], np.inf))
        proof: FitProof = {"tests": [], "attempts": []}
        D = selection.denominators
        D = None if D is None else frozen(D[:, : problem.signal.dim].copy())
        certificate = FitCertificate(
            problem, omega, frozen(-nothing), nothing, proof, seed, D, selection.simultaneous
        )
        claim = certificate._claim()
        with time_limited(CHOOSING * deadline().left):
            chosen, basis = selection(claim.measurement)
            is_cut_short = deadline().is_up
        fitted = observed(space, claim.measurement)
        if problem.noise.dispersion == "estimate":
            certificate = replace(certificate, dispersion=fitted.dispersion_limit())
            claim = certificate._claim()
            fitted = observed(space, claim.measurement)
        if basis is not None:
            proof["level"] = level_proof(space, basis, claim.measurement)
        with rigorous():
            rules = GroupRules(claim.measurement, proof.get("level", {}))
            tests = [reading for group in chosen for reading in readings(rules, fitted, group)]
        proof["tests"] = [reading.group for reading in tests]
        spent = [sum(c.tail for c in chosen if c.row in (None, own.row)) for own in chosen]
        proof["unused"] = max(problem.epsilon - max(spent), 0.0)
        if D is not None:
            proof["signs"], proof["pivots"] = np.ones(len(D)), np.zeros(2 * len(D))
        if _is_rejected(fitted, tests):
            point = best_point(fitted, reference=selection.reference)
            return _checked(Fit(certificate, frozen(point), False, Gaps(missing=missing)), fitted)
        _loosen(tests, fitted.best)
        claim, proof, unproved, vanishing = proved(
            claim, proof, fitted, _systems(tests), selection.n_jobs
        )
        certificate = replace(
            certificate, lower=frozen(claim.lower), upper=frozen(claim.upper), proof=proof
        )
        gaps = Gaps(
            unproved,
            is_cut_short or deadline().is_up,
            tuple(np.flatnonzero(vanishing).tolist()),
            missing,
        )
        point = best_point(fitted, _passing(fitted, tests), selection.reference)
        for candidate in point, space.to_signal(fitted.best):
            result = Fit(certificate, frozen(candidate), True, gaps)
            if not ((result.value < result.lower) | (result.value > result.upper)).any():
                return _checked(result, fitted)
        raise SolverError("Clarabel found no signal that lies within the proved intervals")


def _loosen(tests: list[Reading], best: Array) -> None:
    """Raise the limits that would let a misfit shrink the intervals.

    The best signal uses up some share of each auxiliary test's margin, and all of those tests get
    the largest such share as their least margin. Up to a half, as in a good fit, that changes
    nothing. If one test barely passes, they all get their whole margin.
    """
    used = max(reading.margin_used(best) for reading in tests if reading.is_auxiliary)
    for reading in tests:
        share = min(used, 1) if reading.is_auxiliary else AIMED_MARGIN
        least = reading.M.mid @ best + share * reading.margins
        reading.group["limits"] = np.maximum(reading.group["limits"], least)


def _systems(tests: list[Reading]) -> Systems:
    """What `verdict.systems` would give, without checking the tests again."""
    rows: dict[int | None, list[Reading]] = {}
    for reading in tests:
        rows.setdefault(reading.group.get("row"), []).append(reading)
    return {row: (concatenate([r.M for r in own]), _limits(own)) for row, own in rows.items()}


def _limits(tests: list[Reading]) -> Array:
    return np.hstack([reading.group["limits"] for reading in tests])


def _is_rejected(fitted: Likelihood, tests: list[Reading]) -> bool:
    """Whether no signal passes the tests that all rows share.

    The aimed ones count only if the fit is poor. For a signal on the edge of the set they often
    leave none by chance, and are then loosened.
    """
    judges = [reading for reading in tests if reading.is_auxiliary or fitted.is_poor]
    M, limits = _systems(judges)[None]
    if (M.mid @ fitted.best <= limits).all():
        return False
    return confidence_set(fitted.space, fitted, M, limits).is_empty()


def _passing(fitted: Likelihood, tests: list[Reading]) -> ConfidenceSet:
    """The signals that pass all the tests, in their own coordinates."""
    space, M = fitted.space, np.vstack([reading.plain for reading in tests])
    with np.errstate(over="ignore"):
        centre = np.where(space.frame.exponents, space.base, space.to_signal(fitted.best))
    scaling = space.scaling(fitted.noise_at(fitted.mean, 1), centre, A=space.problem.A)
    return ConfidenceSet(space.X, Interval.of(M), Box(-np.inf, _limits(tests)), scaling)


def _checked(result: Fit, fitted: Likelihood) -> Fit:
    queries(result.problem.signal).require_faithful()
    result.certificate.verify()
    vars(result)["_likelihood"] = fitted
    return result
