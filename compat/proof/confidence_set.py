"""The signals that pass some tests: their proved confidence limits, and the nearest of them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Indices, Mask
from compat.checker.frames import tied
from compat.checker.intervals import UNIT, Interval, rigorous
from compat.checker.proofs import BoxProof, SupportProof
from compat.checker.ranges import Cover, RangeProof, Ranges, evident_box, passing
from compat.checker.support import enclose
from compat.conic import Affine, lp_norm
from compat.conic.linalg import TINY, nonzero
from compat.errors import CertificateError, SolverError
from compat.proof.trees import provable
from compat.proof.unbounded import has_unbounded_operand
from compat.proof.writer import ProofWriter
from compat.sets import Box, ConvexSet, Intersection, as_node, statement
from compat.sets.geometry.membership import DualTree, Membership, map_arrays
from compat.sets.geometry.queries import PointProgram, queries
from compat.sets.geometry.scaling import Scaling
from compat.sets.maps import Preimage
from compat.solvers import boxes, vector_programs
from compat.solvers.deadlines import Deadline, deadline, obeying
from compat.solvers.first_order import GAP
from compat.solvers.parallel import parallel_map
from compat.solvers.perturbations import SPAN, Coordinates, balanced, open_signs, until_proved
from compat.solvers.solution import Status

#: The rounding margin of a limit, relative to its size, that another machine may need.
MARGIN = 1e-12
#: How far a limit may be from the solver's value, relative to the size of its functional.
FAR = 1e-3
#: A program is scaled for the data that it was compiled with. It serves for data that are up to
#: this many times as far from those as the signal set can take them.
FAR_SHIFT = 10.0
#: So many linear programs share a warm start. It does not depend on the number of workers.
RUN = 32


class Limits(NamedTuple):
    """Upper bounds on some functionals. `support` holds the multipliers of those at `solved`; the
    box around the set bounds the others. `unproved` marks the ones that are left to that box, which
    may be infinite, for want of a proof or of time."""

    values: Array
    solved: Indices
    support: SupportProof
    unproved: Mask
    #: Whether a solver found that no signal passes. Any limit is then true.
    is_empty: bool


class Maximum(NamedTuple):
    """A solver's verdict, its maximiser and its multipliers. They are only hints."""

    status: Status
    point: Array
    support: SupportProof

    @property
    def is_usable(self) -> bool:
        return bool(self.support) and self.status in ("solved", "inaccurate")


class Hint(NamedTuple):
    """An `objective` is the sum of a `normal`, which is a multiple of a row of the tests, and of a
    form whose support over the signal set has the proof `support`."""

    objective: Array
    normal: Array
    support: SupportProof


def as_box(X: ConvexSet) -> Array | None:
    """The lower and upper ends of a set that is a box, or a product or an intersection of boxes."""
    return None if tied(node := statement(X)).any() else evident_box(node)


def least_squares(
    X: ConvexSet, scaling: Scaling, N: Array, start: Array, data: Array | float = 0.0
) -> Array | None:
    """The checked point u of X that minimises ‖N(u − start) − data‖; None if none is found."""
    if (box := as_box(X)) is not None:
        inside = np.clip(start, *box)
        step = boxes.least_squares(N, data + N @ (start - inside), *(box - inside))
        return None if step is None else np.asarray(np.clip(inside + step, *box))
    # The first units must reach the answer, which may ask any coordinate for its share of the data.
    distance = np.linalg.norm(N @ (scaling.centre - start) - data) / np.sqrt(X.dim)
    lengths, (lower, upper) = lp_norm(N.T, 2), as_node(X)._outer_slabs.box
    reach = np.minimum(distance / np.where(lengths > TINY, lengths, np.inf), upper - lower)
    scaling = Scaling(scaling.centre, np.maximum(scaling.scale, reach))
    return _conic_least_squares(PointProgram(X, scaling), X, N, start, data)


def _quickly_nearest(X: ConvexSet, scaling: Scaling, N: Array, target: Array) -> Array | None:
    """The point of X that is nearest a target in ‖N·‖, if that takes no conic solve."""
    is_box = as_box(X) is not None
    facets = None if is_box else queries(X).facets
    point = facets.nearest(N, target) if facets else None
    if point is not None and X._holds(point, scaling.thickness):
        return np.asarray(np.clip(point, *evident_box(statement(X))))
    if as_node(X)._evidently_holds(target[None])[0]:
        return target
    return least_squares(X, scaling, N, target) if is_box else None


def _conic_least_squares(
    points: PointProgram, X: ConvexSet, N: Array, start: Array, data: Array | float = 0.0
) -> Array | None:
    """The same for a set that lies in X. A solver's point that misses it is moved into X."""
    residuals = N @ (points.x - start) - data
    with suppress(SolverError):
        answer = vector_programs.least_squares(points.model.program, residuals, points.fixed)
        if answer.status not in ("infeasible", "unbounded"):
            point = points.x.at(answer.values)
            point = point if answer.feasible else X.project(point)
            return np.asarray(np.clip(point, *evident_box(statement(X))))
    return None


class _Passing(Preimage):
    """M x in a region, with variables for M x. Its dense rows then enter a solver only once, and
    outside any cone, which is several times faster."""

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        perturbation, middle = model.program.parameter(len(self.M)), self.M @ scaling.centre
        steps = model.program.variable(len(self.M))
        model.program.define(steps, self.M @ (x - scaling.centre))
        # In the equality, a large shift would swamp a faint row, and cause needless refinement.
        rows = steps + middle + perturbation
        proof = model.member(self.operand, rows, alpha, scaling.mapped(self.M))
        return {"dual": perturbation, "parts": [proof]}


class ConfidenceSet:
    """The x in `signal` with M x in `region`. Solvers work in the units of `scaling`."""

    def __init__(self, signal: ConvexSet, M: Interval, region: ConvexSet, scaling: Scaling) -> None:
        self.signal, self.M, self.region, self.scaling = signal, M, region, scaling
        #: If the signal set and the region are boxes, their ends: all solves are then linear.
        self.box = as_box(signal) if isinstance(region, Box) else None

    @cached_property
    def set(self) -> ConvexSet:
        """The set itself, as the checker arranges it."""
        is_one_sided = isinstance(self.region, Box) and np.isinf(self.region.lower).all()
        tests = (Preimage if is_one_sided else _Passing)(self.region, self.M.mid)
        return Intersection(self.signal.named("X"), tests)

    def narrowed(self, M: Interval, region: ConvexSet) -> ConfidenceSet:
        """The part of this set that passes more tests, which are listed after its own."""
        twin, (ranges, proof) = ConfidenceSet(self.signal, M, region, self.scaling), self.ranges
        twin.ranges = ranges.narrowed(_blurred(M, len(M)), statement(region)), proof
        return twin

    def passes(self, x: Array) -> bool:
        """Whether a point is seen to pass the tests, with no solver."""
        return bool(as_node(self.region)._evidently_holds((self.M.mid @ x)[None])[0])

    def closest(self, N: Array, target: Array) -> Array | None:
        """The point that is nearest a target in ‖N·‖; None if none is found."""
        point = _quickly_nearest(self.signal, self.scaling, N, target)
        if point is not None and self.passes(point):
            return point
        points = PointProgram(self.set, self.scaling) if self._is_loose else self.points
        return _conic_least_squares(points, self.signal, N, target)

    def is_empty(self) -> bool:
        """Whether a solver shows that no signal passes."""
        with obeying(Deadline()):
            return self.maxima(np.zeros((1, self.signal.dim)))[0].status == "infeasible"

    @cached_property
    def _is_loose(self) -> bool:
        """Whether the signal set has an operand to which only the tests can give a box."""
        return self.box is None and has_unbounded_operand(self.signal)

    @cached_property
    def points(self) -> PointProgram:
        return PointProgram(provable(self.set).set if self._is_loose else self.set, self.scaling)

    @cached_property
    def is_large(self) -> bool:
        """Whether its limits are left to the first-order solver. Over a box, a few tests make a
        linear program for which the simplex method is quick at any size."""
        is_large = self.box is None and queries(self.signal).is_large
        return is_large and self.points.compiled.is_large(GAP)

    def maxima(self, d: Array, n_jobs: int | None = None) -> list[Maximum]:
        """A solver's maximum of each row of d, as far as there is time."""
        if self.is_large:
            return self._conic_maxima(d, n_jobs)
        work, length = (self._conic_maxima, 1) if self.box is None else (self._linear_maxima, RUN)
        runs = [d[first : first + length] for first in range(0, len(d), length)]
        return [one for run in parallel_map(work, runs, n_jobs, "Intervals") for one in run]

    def _conic_maxima(self, d: Array, n_jobs: int | None = None) -> list[Maximum]:
        maxima = [Maximum("inaccurate", self.scaling.centre, {})] * len(d)
        if deadline().is_up:  # even compiling the program takes a while
            return maxima
        with suppress(SolverError):
            answers = self.points.support(d, rough=True, timed=True, gap=GAP, n_jobs=n_jobs)[1]
            for k, answer in enumerate(answers):
                proof = self.points.proof([answer])
                own, tests = proof["parts"]
                own["share"] = d[k] - tests["share"]  # exactly 0 where neither has a part
                maxima[k] = Maximum(answer.status, self.points.x.at(answer.values), proof)
        return maxima

    def _linear_maxima(self, d: Array) -> list[Maximum]:
        assert self.box is not None and isinstance(self.region, Box)
        centre, scale, M = self.scaling.centre, self.scaling.scale, self.M.mid
        ranges, box = np.array([self.region.lower, self.region.upper]), (self.box - centre) / scale
        units = balanced(d, scale, np.isinf(self.box[::-1]))[1]
        answers = boxes.maxima(d * scale / units, M * scale, ranges - M @ centre, box)
        maxima = [Maximum("inaccurate", centre, {})] * len(d)
        for k, (status, v, y) in answers.items():
            # The box needs no multipliers: the checker charges it with all that the tests leave.
            tests: SupportProof = {"share": d[[k]], "dual": units[[k]] * y, "parts": [{}]}
            proof: SupportProof = {"parts": [{"share": 0 * d[[k]], "ignored": True}, tests]}
            maxima[k] = Maximum(status, centre + scale * v, proof)
        return maxima

    @cached_property
    def _seen(self) -> Mask:
        """The coordinates that a perturbation leaves bounded: those that the tests see, or that
        the set ties to them."""
        node = statement(self.signal)
        seen = np.asarray(self.M.mid.any(axis=0))
        sides = open_signs(np.isinf(evident_box(node)))
        doubtful = np.flatnonzero(~seen & (sides != 0) & tied(node))
        axes = -sides * np.equal.outer(doubtful, np.arange(len(seen)))
        seen[doubtful] = [maximum.status != "unbounded" for maximum in self.maxima(axes)]
        return np.asarray(seen)

    @cached_property
    def ranges(self) -> tuple[Ranges, RangeProof]:
        """The checker's rule for this set, and the proof of the ranges of the coordinates."""
        X, boxes_proof, region = self.signal, BoxProof(), statement(self.region)
        if self._is_loose:
            boxes_proof = provable(self.set).boxes.copy()
            boxes_proof.pop("rad", None)  # it was for the midpoint of M
            with rigorous():
                enclose(ProofWriter(), passing(statement(X), self.M, region), boxes_proof)
        elif self.box is None:
            boxes_proof = {"parts": [provable(X).boxes, {}]}
        lower, upper = evident_box(node := statement(X))
        if self.is_large and np.isinf(as_node(X)._outer_slabs.box).any():
            boxes_proof["stated"] = True  # a test of the total closes the box around x ≥ 0
        mid = np.where(upper < np.inf, upper, lower)  # the one bound, from which nothing is lost
        is_near = np.abs(mid - self.scaling.centre) <= SPAN * self.scaling.scale
        mid = np.where(is_near & (np.isinf(lower) != np.isinf(upper)), mid, self.scaling.centre)
        proof: RangeProof = {"boxes": boxes_proof, "mid": mid}
        with rigorous():
            ranges = Ranges(node, self.M, region, proof)
            ranges = ranges.narrowed(_blurred(self.M, len(self.M)), region)
            with suppress(CertificateError):  # an unbounded operand may have no box at all
                if cover := self._cover(ranges):
                    ranges.cover(cover)
                    proof["cover"] = cover
        return ranges, proof

    def _coordinates(self, reach: Array) -> Coordinates:
        """A side is open if it has no bound, or one that is much further away than the other
        side's. A limit pays for a solver's error times that distance."""
        is_far = reach / SPAN > np.maximum(self.scaling.scale, reach[::-1])
        return Coordinates(self.scaling.scale, is_far | (reach == np.inf), self._seen)

    def _cover(self, ranges: Ranges) -> Cover | None:
        """Bounds on the coordinates that have none nearby, as far as they have any. Where the tests
        alone give good ones, linear programs find them, and the set is left out."""
        n, is_far = self.signal.dim, ranges.reach > SPAN * self.scaling.scale
        if not (is_free := np.tile(is_far.all(axis=0), 2)).any():
            return None
        if self.box is None and isinstance(self.region, Box):
            around = Box(*evident_box(statement(self.signal)))
            cover = ConfidenceSet(around, self.M, self.region, self.scaling)._cover(ranges)
            found = cover["reach"] if cover else np.zeros((2, n))
            if ((found > 0) & (found < FAR * SPAN * self.scaling.scale)).ravel()[is_free].all():
                return cover
        axes, reach = np.vstack([np.eye(n), -np.eye(n)]), np.zeros(2 * n)
        maxima = dict(zip(np.flatnonzero(is_free), self.maxima(axes[is_free]), strict=True))
        for k, maximum in maxima.items():
            distance = axes[k] @ (maximum.point - ranges.mid)
            reach[k] = 4 * max(distance, 0) + self.scaling.scale[k % n] if maximum.is_usable else 0
        reach[reach >= ranges.reach.ravel()] = 0
        assumed = reach.reshape(2, n)

        def holds(rows: Indices, found: list[Maximum]) -> Mask:
            maxima.update((k, one) for k, one in zip(rows, found, strict=True) if one.is_usable)
            support = _stacked([maxima[k].support for k in stated])
            return ranges.holds(assumed, support)[np.isin(stated, rows)]

        while (stated := np.flatnonzero(reach)).size:  # each reach may rest on all the others
            failing = stated[~holds(stated, [maxima[k] for k in stated])]
            coordinates = self._coordinates(np.where(assumed > 0, assumed, ranges.reach))
            failing = until_proved(self.maxima, holds, axes, failing, coordinates, "rough")
            if not failing.size:
                return {"reach": assumed, "support": _stacked([maxima[k].support for k in stated])}
            reach[failing] = 0
        return None

    def _by_box(self, d: Interval) -> Array:
        """The upper bounds on the rows of d that the box around the set gives."""
        with rigorous():
            values = np.nan_to_num(self.ranges[0].by_box(_blurred(d, 0)), nan=np.inf, posinf=np.inf)
            return np.asarray(values + MARGIN * np.abs(values))

    def by_dual_variables(self, d: Interval, known: Limits) -> Array:
        """Upper bounds on the rows of d, from the multipliers of its limits for other data."""
        values, rows = self._by_box(d), known.solved
        values[rows] = np.fmin(values[rows], _with_margin(self.ranges[0], d[rows], [known.support]))
        return values

    def hinted(self, d: Interval, hints: Sequence[Hint]) -> Limits:
        """The upper bounds on the rows of d that the hints give, with no solver."""
        M, lengths = self.M.mid, nonzero(lp_norm(self.M.mid, 2))
        rows, proofs = list[int](), list[SupportProof]()
        for objective, normal, support in hints:
            j = int(np.argmax(along := M @ normal / lengths))
            dual = np.eye(1, len(M), j) * max(along[j], 0) / lengths[j]
            tests: SupportProof = {"share": dual @ M, "dual": dual, "parts": [{}]}
            own = support | {"share": objective - tests["share"]}
            if self.box is not None:  # the checker charges it with all that the tests leave
                own = {"share": 0 * own["share"], "ignored": True}
            for k in np.flatnonzero((d.mid == objective).all(axis=1)).tolist():
                rows.append(k)
                proofs.append({"parts": [own, tests]})
        values, best = np.full(len(d), np.inf), dict[int, SupportProof]()
        bounds = _with_margin(self.ranges[0], d[rows], proofs)
        for k, bound, proof in zip(rows, bounds, proofs, strict=True):
            if bound < values[k]:
                values[k], best[k] = bound, proof
        support = _stacked(list(best.values())) if best else {}
        return Limits(values, np.array(list(best), int), support, np.isinf(values), False)

    def without_tests(self, d: Interval) -> Limits:
        """The upper bounds on the rows of d that need no solver: from the box around this set, or
        from the operands of the signal set."""
        values, node, support = self._by_box(d), as_node(self.signal), SupportProof()
        own_values = node._support_bound(d.mid)[0] if self.box is None else values
        solved = np.flatnonzero(own_values < values)
        if len(solved):
            own = node._support_bound(d.mid[solved])[1] | {"share": d.mid[solved]}
            support = {"parts": [own, {"share": 0 * d.mid[solved], "ignored": True}]}
            found = _with_margin(self.ranges[0], d[solved], [support])
            values[solved] = np.fmin(values[solved], found)
        return Limits(values, solved, support, np.zeros(len(d), dtype=bool), False)

    def limits(self, d: Interval, n_jobs: int | None = None) -> Limits:
        """Proved upper bounds on the rows of d."""
        ranges, values = self.ranges[0], self._by_box(d)
        with rigorous():
            coordinates = scale, open_sides, _ = self._coordinates(ranges.reach)
            # A row that is 0 up to rounding is solved for as that rounding at its worst.
            worst = 4 * d.rad * open_signs(open_sides)
            aims = np.where(d.mid.any(axis=1, keepdims=True), d.mid, worst)
            sizes = balanced(aims, scale, open_sides)[1][:, 0]
        proofs: dict[int, SupportProof] = {}
        is_bounded, is_infeasible = np.zeros((2, len(d)), dtype=bool)

        def is_proved(rows: Indices, maxima: list[Maximum]) -> Mask:
            is_bounded[rows] |= [maximum.status != "unbounded" for maximum in maxima]
            is_infeasible[rows] |= [maximum.status == "infeasible" for maximum in maxima]
            found = {k: one for k, one in zip(rows, maxima, strict=True) if one.is_usable}
            bounds = _with_margin(ranges, d[list(found)], [one.support for one in found.values()])
            for k, bound in zip(found, bounds, strict=True):
                if bound < values[k]:
                    values[k], proofs[k] = bound, found[k].support
            # A limit from the set's own box may be far from the solver's.
            near = [k for k in found if values[k] <= aims[k] @ found[k].point + FAR * sizes[k]]
            return np.isin(rows, near)

        rows = np.flatnonzero(~d.is_zero.all(axis=1) & (sizes < 1e290))
        maxima = partial(self.maxima, n_jobs=n_jobs)
        purpose = "first order" if self.is_large else "limit"
        failing = until_proved(maxima, is_proved, aims, rows, coordinates, purpose)
        solved, support = np.array(list(proofs), int), _stacked(list(proofs.values()))
        unproved = is_bounded & np.isin(np.arange(len(d)), np.setdiff1d(failing, solved))
        return Limits(values, solved, support, unproved, bool(is_infeasible.any()))


class MovedSet(ConfidenceSet):
    """A set whose `region` is that of an `original` plus a `shift`, up to rounding.

    It reuses the original's compiled program, with the shift as a parameter. That program only
    gives hints: the checker reads the new region. The ranges of the coordinates serve again too,
    unless they rest on the original's tests.
    """

    def __init__(self, original: ConfidenceSet, region: ConvexSet, shift: Array) -> None:
        super().__init__(original.signal, original.M, region, original.scaling)
        self.original, self.shift = original, shift

    @cached_property
    def points(self) -> PointProgram:
        reach = 1 + np.abs(self.M.mid) @ self.scaling.scale
        if self._is_loose or (np.abs(self.shift) > FAR_SHIFT * reach).any():
            return super().points
        program = copy(shared := self.original.points)
        program.set, program.compiled = self.set, shared.compiled
        program.fixed = {shared.perturbations["parts"][1]["dual"]: -self.shift}
        return program

    @cached_property
    def ranges(self) -> tuple[Ranges, RangeProof]:
        if self._is_loose or "cover" in self.original.ranges[1]:
            return super().ranges
        return self.original.narrowed(self.M, self.region).ranges


def _stacked(proofs: list[SupportProof]) -> SupportProof:
    stacked: SupportProof = map_arrays(lambda *rows: np.vstack(rows), *proofs) if proofs else {}
    return stacked


def _blurred(M: Interval, terms: int) -> Interval:
    """M, with the errors that another machine may make in it and in a sum of so many terms."""
    return Interval(M.mid, 4 * (M.rad + terms * UNIT * np.abs(M.mid)))


def _with_margin(ranges: Ranges, d: Interval, proofs: list[SupportProof]) -> Array:
    """The checker's bounds, and what rounding in another order may add to them."""
    with rigorous(), suppress(CertificateError):
        if proofs:
            value, charge = ranges.bound(_blurred(d, 0), _stacked(proofs), ranges.reach)
            total = value + charge
            return np.asarray(total.upper + 4 * total.rad + MARGIN * np.abs(total.mid))
    return np.full(len(d), np.inf)
