"""The proved confidence limits of a fit: for the rows of B, or for their ratios."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Indices, Mask
from compat.checker.fits import verdict
from compat.checker.fits.claim import Attempt, Batch, FitClaim, FitProof
from compat.checker.intervals import Interval, rigorous
from compat.fits.likelihood import Likelihood
from compat.fits.space import Space
from compat.proof.confidence_set import MARGIN, ConfidenceSet
from compat.sets import Box
from compat.solvers.deadlines import deadline
from compat.solvers.parallel import parallel_map

#: The most steps of Dinkelbach's iteration for the limit of a ratio. It converges superlinearly.
DINKELBACH_STEPS = 12


class Proved(NamedTuple):
    """A claim with its limits, and its proof. `unproved` counts the limits that are infinite only
    for want of a proof or of time. `vanishing` marks the ratios whose denominator may be 0."""

    claim: FitClaim
    proof: FitProof
    unproved: int
    vanishing: Mask


def confidence_set(space: Space, fitted: Likelihood, M: Interval, limits: Array) -> ConfidenceSet:
    """The signals with M y ≤ limits, in the coordinates y of `space`, about the best one."""
    centre = fitted.best
    if space is not fitted.space:
        white = fitted.noise_at(fitted.mean)._additive.whitened(np.c_[space.A, fitted.mean])
        centre = np.linalg.lstsq(white[:, :-1], white[:, -1])[0].astype(float)
    scaling = space.scaling(fitted.noise_at(fitted.mean, 1), centre)
    return ConfidenceSet(space.X, M, Box(-np.inf, limits), scaling)


def proved(
    claim: FitClaim,
    proof: FitProof,
    fitted: Likelihood,
    systems: verdict.Systems,
    n_jobs: int | None,
) -> Proved:
    """The narrowest limits that the tests of `proof` imply for the rows of `claim`.

    Along a ray of the confidence set on which a functional is exactly constant, rounding leaves no
    proof. A limit without a proof is tried again over the whole space, where that ray is a line to
    drop.
    """
    space, count, proof = fitted.space, len(claim.B), proof.copy()
    sets = _sets(space, fitted, systems)
    if claim.denominators is not None:
        proof["signs"], proof["pivots"] = _pivots(claim, fitted, sets, n_jobs)
    with rigorous():
        forms = verdict.functionals(claim, proof)
    bounds, unproved, attempt = _attempt(claim, space, sets, forms, np.arange(len(forms)), n_jobs)
    proof["attempts"] = [attempt]
    if unproved.any() and not space.is_free.all() and not deadline().is_up:
        whole = Space(space.problem._original, relaxed=True)
        with rigorous():
            sets = _sets(whole, fitted, verdict.systems(claim, proof, whole.frame))
        again, _, attempt = _attempt(claim, whole, sets, forms, np.flatnonzero(unproved), n_jobs)
        bounds = np.fmin(bounds, again)
        proof["attempts"] += [attempt] * bool(attempt["batches"])
    with rigorous():
        values = np.nan_to_num(
            verdict.confidence_limits(claim, proof, bounds), nan=np.inf, posinf=np.inf
        )
        exact = verdict.confidence_limits(claim, proof, np.full(len(bounds), np.inf))
        values = np.fmin(values + MARGIN * np.abs(values), exact)
    claim = replace(claim, upper=values[:count] + 0.0, lower=0.0 - values[count:])
    unproved &= bounds == np.inf
    return Proved(claim, proof, int(unproved[: 2 * count].sum()), bounds[2 * count :] >= 0)


def _sets(
    space: Space, fitted: Likelihood, systems: verdict.Systems
) -> Callable[[int | None], ConfidenceSet]:
    """A function that gives the confidence set of a row of B, or for None the shared one."""
    return partial(_set_of_row, confidence_set(space, fitted, *systems[None]), systems)


def _set_of_row(shared: ConfidenceSet, systems: verdict.Systems, row: int | None) -> ConfidenceSet:
    if row is None:
        return shared
    M, limits = verdict.joined(systems, [None, row])
    return shared.narrowed(M, Box(-np.inf, limits))


def _by_row(claim: FitClaim, indices: Indices) -> list[tuple[int | None, Indices]]:
    """The functionals that share a confidence set."""
    if claim.simultaneous:
        return [(None, indices)]
    rows = indices % len(claim.B)
    return [(row, indices[rows == row]) for row in np.unique(rows).tolist()]


def _attempt(
    claim: FitClaim,
    space: Space,
    sets: Callable[[int | None], ConfidenceSet],
    forms: Interval,
    indices: Indices,
    n_jobs: int | None,
) -> tuple[Array, Mask, Attempt]:
    """The bounds on the functionals at `indices`, which of them lack a proof, and the proof."""
    bounds, unproved = np.full(len(forms), np.inf), np.zeros(len(forms), dtype=bool)
    attempt: Attempt = {"frame": space.proof, "ranges": sets(None).ranges[1], "batches": []}
    with rigorous():
        forms, estimable = space.frame.mapped(forms), verdict.estimable(claim, space.frame)
    jobs = _by_row(claim, indices[estimable[indices % len(claim.B)]])
    inner = n_jobs if len(jobs) == 1 else 1
    results = parallel_map(
        lambda job: sets(job[0]).limits(forms[job[1]], inner), jobs, n_jobs, "Intervals"
    )
    for (row, chosen), limits in zip(jobs, results, strict=True):
        bounds[chosen], unproved[chosen] = limits.values, limits.unproved
        if limits.solved.size:
            batch: Batch = {
                "functionals": chosen[limits.solved].astype(float),
                "support": limits.support,
            }
            attempt["batches"].append(batch if row is None else batch | {"row": row})
    return bounds, unproved, attempt


def _pivots(
    claim: FitClaim,
    fitted: Likelihood,
    sets: Callable[[int | None], ConfidenceSet],
    n_jobs: int | None,
) -> tuple[Array, Array]:
    """The signs of the denominators, and the largest of each ratio and of its negative.

    Dinkelbach's iteration maximises b − r·d, and takes the ratio at the maximiser as the next r.
    """
    assert claim.denominators is not None
    with rigorous():
        B, D = (
            fitted.space.frame.mapped(Interval.of(M)).mid for M in (claim.B, claim.denominators)
        )
    signs = np.where(D @ fitted.best < 0, -1.0, 1.0)
    B, D = np.vstack([B * signs[:, None], -B * signs[:, None]]), np.vstack([D * signs[:, None]] * 2)
    pivots = B @ fitted.best / np.where(D @ fitted.best > 0, D @ fitted.best, np.inf)
    for row, pending in _by_row(claim, np.arange(len(B))):
        signals = sets(row)
        for _ in range(DINKELBACH_STEPS):
            maxima = signals.maxima(B[pending] - pivots[pending, None] * D[pending], n_jobs)
            points = np.array([m.point if m.is_usable else m.point * np.nan for m in maxima])
            below = np.vecdot(D[pending], points)
            ratios = np.vecdot(B[pending], points) / np.where(below > 0, below, np.nan)
            has_grown = ratios > pivots[pending] + 1e-8 * np.abs(ratios)
            pending = pending[has_grown]
            pivots[pending] = ratios[has_grown]
            if not pending.size:
                break
    return signs, pivots
