"""The proved confidence limits of a fit: for the rows of B, or for their ratios."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from compat.arrays import Array, Indices, Mask
from compat.checker.fits import verdict
from compat.checker.fits.claim import Attempt, Batch, FitClaim, FitProof
from compat.checker.fits.gaussian import GaussianRules
from compat.checker.intervals import Interval, rigorous
from compat.fits import least_squares
from compat.fits.likelihood import Likelihood
from compat.fits.options import wanted_limits
from compat.fits.space import ROUNDING, Space
from compat.proof.confidence_set import MARGIN, ConfidenceSet, Hint
from compat.proof.fit_certificate import Side
from compat.sets import Box, as_node
from compat.sets.geometry.near import extremes
from compat.solvers.deadlines import deadline
from compat.solvers.parallel import parallel_map

#: The most steps of Dinkelbach's iteration for the limit of a ratio. It converges superlinearly.
DINKELBACH_STEPS = 12
#: Gives the confidence set of a row of B, or for None the one that all rows share.
Sets = Callable[[int | None], ConfidenceSet]


def confidence_set(space: Space, fitted: Likelihood, M: Interval, limits: Array) -> ConfidenceSet:
    """The signals with M y ≤ limits, in the coordinates y of `space`, about the best one."""
    centre = fitted.best
    if space is not fitted.space:
        white = fitted.covariance(fitted.mean).whitened(np.c_[space.A, fitted.mean])
        centre = np.linalg.lstsq(white[:, :-1], white[:, -1])[0].astype(float)
    scaling = space.scaling(fitted.covariance(fitted.mean, 1), centre)
    return ConfidenceSet(space.X, M, Box(-np.inf, limits), scaling)


class Limits:
    """The narrowest limits that the tests of a proof imply for the rows of a claim. It adds their
    multipliers to that `proof`.

    `bounds` holds a bound on each of the checker's functionals, and `is_open` marks those whose
    best bound lacks a proof or time.
    """

    def __init__(
        self,
        claim: FitClaim,
        proof: FitProof,
        fitted: Likelihood,
        systems: verdict.Systems,
        n_jobs: int | None,
    ) -> None:
        self.claim, self.proof, self.fitted = claim, proof, fitted
        self.systems, self.n_jobs, self.count = systems, n_jobs, len(claim.B)
        size = self.count * (2 if claim.denominators is None else 3)
        self.bounds, self.is_open = np.full(size, np.inf), np.zeros(size, dtype=bool)
        self.is_cut_short, proof["attempts"] = False, []

    def prove(
        self,
        side: Side,
        hints: Sequence[Hint] = (),
        closed_tail: float = 0.0,
        is_closed: bool = False,
    ) -> None:
        """Find the limits of one side or both, and give the other side those of the set itself.

        Along a ray of the confidence set on which a functional is exactly constant, rounding leaves
        no proof. Such a limit is sought again over the whole space, where that ray is a line to
        drop. The closed form of least squares may fail with `closed_tail`. It serves the limits
        that are still open then, or all of them if `is_closed`.
        """
        space, is_wanted = self.fitted.space, np.ones(len(self.bounds), dtype=bool)
        is_wanted[: 2 * self.count] = wanted_limits(side, self.count)
        wanted, others = np.flatnonzero(is_wanted), np.flatnonzero(~is_wanted)
        M, limits = self.systems[None]
        sets = self._sets(space, self.systems)
        alone = self._sets(space, {None: (M, np.full(len(limits), np.inf))})
        if self.claim.denominators is not None:
            self._find_pivots([(sets, wanted[wanted < 2 * self.count]), (alone, others)])
        if is_closed:
            self._by_least_squares(wanted, closed_tail, is_fixed=True)
        self._attempt(space, sets, wanted, is_solved=np.isinf(self.bounds[wanted]), hints=hints)
        if self.is_open.any() and not (space.is_free.all() or space.is_large or deadline().is_up):
            whole = Space(space.stated, relaxed=True)
            with rigorous():
                sets = self._sets(whole, verdict.systems(self.claim, self.proof, whole.frame))
            self._attempt(whole, sets, np.flatnonzero(self.is_open))
        if self.is_open.any() and closed_tail and not is_closed:
            self._by_least_squares(np.flatnonzero(self.is_open), closed_tail, is_fixed=False)
        if others.size:
            self._attempt(space, alone, others, is_shared=True)
        self.is_cut_short = deadline().is_up and not is_closed

    def widen_to_textbook(self, z: float) -> None:
        """Make each interval as wide as it would be for data that fit, from a signal well inside
        the set. Data that strain the model would otherwise shrink it, for they leave few signals.
        """
        fitted, space = self.fitted, self.fitted.space
        covariance, forms = fitted.covariance(fitted.mean, 1), np.vstack([space.B, -space.B])
        inner, A = (fitted.signal + space.base) / 2, space.problem.A
        scaling = space.scaling(covariance, inner, A=A)
        found = extremes(space.X, scaling, covariance.whitened(A), z, forms, n_jobs=self.n_jobs)
        is_solved = np.array(found.statuses) == "solved"
        gains = np.where(is_solved, np.vecdot(forms, found.points - inner), 0)
        least = forms @ fitted.signal + np.tile(gains.reshape(2, -1).mean(axis=0), 2)
        own = as_node(space.X)._support_bound(forms)[0]
        self.bounds = np.fmax(self.bounds, np.fmin(least, own))

    def ends(self) -> tuple[Array, Array]:
        """The lower and the upper limits."""
        with rigorous():
            values, exact = (
                verdict.confidence_limits(self.claim, self.proof, bounds)
                for bounds in (self.bounds, np.full(len(self.bounds), np.inf))
            )
            values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
            values = np.fmin(values + MARGIN * np.abs(values), exact)
        return 0.0 - values[self.count :], values[: self.count] + 0.0

    @property
    def unproved(self) -> int:
        """How many limits are infinite only for want of a proof or of time."""
        return int((self.is_open & (self.bounds == np.inf))[: 2 * self.count].sum())

    @property
    def vanishing(self) -> tuple[int, ...]:
        """The ratios whose denominator may be 0."""
        return tuple(np.flatnonzero(self.bounds[2 * self.count :] >= 0).tolist())

    def _forms(self) -> Interval:
        with rigorous():
            return verdict.functionals(self.claim, self.proof)

    def _sets(self, space: Space, systems: verdict.Systems) -> Sets:
        return partial(_set_of_row, confidence_set(space, self.fitted, *systems[None]), systems)

    def _by_row(
        self, indices: Indices, is_shared: bool = False
    ) -> list[tuple[int | None, Indices]]:
        """The functionals that share a confidence set."""
        if self.claim.simultaneous or is_shared:
            return [(None, indices)] if indices.size else []
        rows = indices % self.count
        return [(row, indices[rows == row]) for row in np.unique(rows).tolist()]

    def _by_least_squares(self, indices: Indices, tail: float, is_fixed: bool) -> None:
        with rigorous():
            rules = GaussianRules(self.claim.measurement, self.proof.get("level", {}))
        closed = self.proof.get("least_squares") or least_squares.closed_form(
            self.claim, rules, self.fitted, tail, indices if is_fixed else None
        )
        if closed:
            found = least_squares.bounds(self.claim, rules, closed, self._forms(), self.fitted)
            self.bounds[indices] = np.fmin(self.bounds, found)[indices]
            self.proof["least_squares"] = closed

    def _attempt(
        self,
        space: Space,
        sets: Sets,
        indices: Indices,
        is_solved: Mask | bool = True,
        is_shared: bool = False,
        hints: Sequence[Hint] = (),
    ) -> None:
        """Bound the functionals at `indices`: by a solver where `is_solved`, and otherwise by the
        set alone."""
        attempt: Attempt = {"frame": space.proof, "ranges": sets(None).ranges[1], "batches": []}
        with rigorous():
            forms = space.frame.mapped(self._forms())
            is_estimable = verdict.estimable(self.claim, space.frame)[indices % self.count]
        jobs = self._by_row(indices[is_estimable & is_solved], is_shared)
        inner = self.n_jobs if len(jobs) == 1 else 1
        results = parallel_map(
            lambda job: sets(job[0]).limits(forms[job[1]], inner), jobs, self.n_jobs, "Intervals"
        )
        if hints and deadline().is_up:
            results += [sets(row).hinted(forms[chosen], hints) for row, chosen in jobs]
            jobs += jobs
        is_left = np.logical_not(is_solved) | deadline().is_up
        if (others := indices[is_estimable & is_left]).size:
            jobs.insert(0, (None, others))  # first, as a solve has the last word on what is open
            results.insert(0, sets(None).without_tests(forms[others]))
        for (row, chosen), limits in zip(jobs, results, strict=True):
            self.bounds[chosen] = np.fmin(self.bounds[chosen], limits.values)
            is_first = space is self.fitted.space
            self.is_open[chosen] = limits.unproved | (not is_first and np.isinf(limits.values))
            if limits.solved.size:
                solved = chosen[limits.solved].astype(float)
                batch: Batch = {"functionals": solved, "support": limits.support}
                attempt["batches"].append(batch if row is None else batch | {"row": row})
        self.proof["attempts"].append(attempt)

    def _find_pivots(self, tasks: list[tuple[Sets, Indices]]) -> None:
        """The signs of the denominators, and the largest of each ratio and of its negative.

        Dinkelbach's iteration maximises b − r·d, and takes the ratio at the maximiser as the next
        value of r.
        """
        claim, best = self.claim, self.fitted.best
        assert claim.denominators is not None
        with rigorous():
            frame = self.fitted.space.frame
            B, D = (frame.mapped(Interval.of(M)).mid for M in (claim.B, claim.denominators))
        signs = np.where(D @ best < 0, -1.0, 1.0)
        B, D = np.r_[B * signs[:, None], -B * signs[:, None]], np.tile(D * signs[:, None], (2, 1))
        pivots = B @ best / np.where(D @ best > 0, D @ best, np.inf)
        for sets, indices in tasks:
            for row, pending in self._by_row(indices):
                signals = sets(row)
                for _ in range(DINKELBACH_STEPS):
                    forms = B[pending] - pivots[pending, None] * D[pending]
                    maxima = signals.maxima(forms, self.n_jobs)
                    points = np.array([m.point * (1 if m.is_usable else np.nan) for m in maxima])
                    below = np.vecdot(D[pending], points)
                    ratios = np.vecdot(B[pending], points) / np.where(below > 0, below, np.nan)
                    has_grown = ratios > pivots[pending] + ROUNDING * np.abs(ratios)
                    pending = pending[has_grown]
                    pivots[pending] = ratios[has_grown]
                    if not pending.size:
                        break
        self.proof["signs"], self.proof["pivots"] = signs, pivots


def _set_of_row(shared: ConfidenceSet, systems: verdict.Systems, row: int | None) -> ConfidenceSet:
    if row not in systems or row is None:
        return shared
    M, limits = verdict.joined(systems, [None, row])
    return shared.narrowed(M, Box(-np.inf, limits))
