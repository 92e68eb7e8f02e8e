"""The steps of a fit: choose the tests, prove the limits, find the point."""

from dataclasses import replace
from functools import partial

import numpy as np

from compat.arrays import Array, frozen
from compat.checker.fits import shares, streams, verdict
from compat.checker.fits.claim import VERSION, FitProof
from compat.checker.intervals import Interval, rigorous
from compat.errors import SolverError
from compat.fits import inequalities, least_squares
from compat.fits.best_point import best_point
from compat.fits.confidence_limits import Limits, confidence_set
from compat.fits.families import family_of
from compat.fits.goodness import CountGoodness, Goodness
from compat.fits.inequalities import Reading
from compat.fits.likelihood import Likelihood
from compat.fits.options import wanted_limits
from compat.fits.result import Fit, Gaps
from compat.fits.selection import AUXILIARY, Plan, Selection
from compat.fits.thresholds import TAIL_MARGIN, quantile
from compat.proof.confidence_set import ConfidenceSet
from compat.proof.fit_certificate import FitCertificate
from compat.sets import Box, queries
from compat.solvers.threads import blas_threads


def fitted_by(selection: Selection, omega: Array, missing: tuple[str, ...]) -> Fit:
    """The fit of one checked observation, from which the `missing` channels were left out."""
    with blas_threads(selection.space.X.dim):
        draft, goodness = _draft(selection, omega)
        plan = selection.choose(draft._claim().measurement)
        tests = _readings(draft, goodness.fitted, plan)
        gaps, passing = Gaps(is_cut_short=plan.is_cut_short), None
        if not (draft.test_model and _is_rejected(goodness, tests)):
            draft, gaps = _prove_limits(draft, goodness, plan, tests, selection.n_jobs)
            passing = _passing(goodness.fitted, tests)
        result = _find_point(draft, goodness.fitted, passing, gaps._replace(missing=missing))
        queries(result.problem.signal).require_faithful()
        result.certificate.verify()
        _ = goodness.p  # which may take a solve, and must obey the deadline too
    vars(result)["_goodness"] = goodness
    return result


def _draft(selection: Selection, omega: Array) -> tuple[FitCertificate, Goodness]:
    """A claim with no limits yet, and the best-fitting signal. A dispersion is estimated first."""
    space, proof = selection.space, FitProof(version=VERSION, tests=[], attempts=[])
    nothing = frozen(np.full(space.B.shape[0], np.inf))
    options = selection.options._asdict()
    draft = FitCertificate(space.stated, omega, frozen(-nothing), nothing, proof, **options)
    data = streams.recorded(draft._claim().measurement)
    if tail := selection.dispersion_share * space.problem.epsilon:
        proof["dispersion_tail"] = tail
        draft = replace(draft, dispersion=CountGoodness(space, data).dispersion_limit(tail))
    return draft, family_of(space.noise).goodness(space, data, draft._noise._known_dispersion)


def _readings(draft: FitCertificate, fitted: Likelihood, plan: Plan) -> list[Reading]:
    """What the chosen tests say of the signal. They are added to the proof."""
    if plan.total_tail:
        draft.proof["total_tail"] = plan.total_tail
    if plan.level:
        draft.proof["level"] = plan.level
    with rigorous():
        rules = verdict.rules_for(draft._claim().measurement, draft.proof)
        read = partial(inequalities.readings, family_of(fitted.space.noise).tails.groups, rules)
        tests = [reading for chosen in plan.tests for reading in read(fitted, chosen)]
    draft.proof["tests"] = [reading.group for reading in tests]
    return tests


def _is_rejected(goodness: Goodness, tests: list[Reading]) -> bool:
    """Whether no signal passes the tests that all rows share.

    The aimed ones count only if the fit is poor. For a signal on the edge of the set they often
    leave none by chance, and are then loosened. A large problem has few auxiliary tests, and
    its χ² serves in place of the aimed ones.
    """
    fitted, is_large = goodness.fitted, goodness.space.is_large
    if is_large and goodness.cautious_p < AUXILIARY * fitted.space.problem.epsilon:
        return True
    judges = [r for r in tests if r.is_auxiliary or (not is_large and goodness.is_poor)]
    if not judges or fitted.is_cut_short:
        return False
    M, limits = inequalities.systems(judges)[None]
    if (M.mid @ fitted.best <= limits).all():
        return False
    return confidence_set(fitted.space, fitted, M, limits).is_empty()


def _prove_limits(
    draft: FitCertificate, goodness: Goodness, plan: Plan, tests: list[Reading], n_jobs: int | None
) -> tuple[FitCertificate, Gaps]:
    claim, fitted, proof = draft._claim(), goodness.fitted, draft.proof
    inequalities.loosen(tests, fitted.best)
    limits = Limits(claim, proof, fitted, inequalities.systems(tests), n_jobs)
    hints = [hint for source in plan.sources for aim in source.aims for hint in aim.hints]
    limits.prove(draft.side, hints, plan.closed_tail, plan.is_closed)
    is_strained = not draft.test_model and goodness.is_poor
    if is_strained and draft.denominators is None and not plan.is_closed:
        sides = wanted_limits(draft.side, len(claim.B) if draft.simultaneous else 1).sum()
        limits.widen_to_textbook(quantile(fitted.space.noise, claim.epsilon / sides))
    with rigorous():
        spent = shares.spent(claim, proof, [reading.tail for reading in tests])
    proof["unused"] = max((1 - TAIL_MARGIN) * claim.epsilon - float(spent.upper), 0.0)
    lower, upper = map(frozen, limits.ends())
    return replace(draft, lower=lower, upper=upper), Gaps(
        unproved=limits.unproved,
        is_cut_short=plan.is_cut_short or limits.is_cut_short,
        vanishing=limits.vanishing,
        is_set_left_out=plan.is_closed and least_squares.leaves_the_set(fitted, lower, upper),
    )


def _passing(fitted: Likelihood, tests: list[Reading]) -> ConfidenceSet:
    """The signals that pass all the tests, in their own coordinates."""
    space, M = fitted.space, np.vstack([reading.plain for reading in tests])
    scaling = space.scaling(fitted.covariance(fitted.mean, 1), fitted.signal, A=space.problem.A)
    region = Box(-np.inf, inequalities.limits_of(tests))
    return ConfidenceSet(space.X, Interval.of(M), region, scaling)


def _find_point(
    certificate: FitCertificate, fitted: Likelihood, passing: ConfidenceSet | None, gaps: Gaps
) -> Fit:
    """The fit, with a point among the `passing` signals unless the model was rejected."""
    point, is_smoothed = best_point(fitted, certificate, passing)
    gaps = gaps._replace(is_unsmoothed=not is_smoothed)
    for candidate in point, fitted.space.to_signal(fitted.best):
        result = Fit(certificate, frozen(candidate), passing is not None, gaps)
        if not ((result.value < result.lower) | (result.value > result.upper)).any():
            return result
    raise SolverError("Clarabel found no signal that lies within the proved intervals")
