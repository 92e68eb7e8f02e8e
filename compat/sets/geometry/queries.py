"""Exact queries: support, membership, projection, emptiness and boundedness.

Closed forms come first. `in` needs no solver for boxes, balls, simplices, ellipsoids, linear
inequalities, and their inverse images, products and intersections, unless the point is just
outside. `project` needs none for a box, an ℓ1, ℓ2, ℓ∞, group, nuclear or spectral ball, a simplex,
a monotone sequence or density matrices, nor for their shifts, multiples and products.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from compat import arrays, linear_maps
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import TINY, nonzero
from compat.conic.program import triangle
from compat.errors import CompatWarning, InputError, SolverError
from compat.linear_maps import dense, is_factorable
from compat.sets.base import ConvexSet, numeric
from compat.sets.geometry.facets import Facets
from compat.sets.geometry.lengths import homogeneous, stated_lengths
from compat.sets.geometry.membership import CANCELLED, Membership, map_arrays
from compat.sets.geometry.scaling import Scaling
from compat.sets.node import as_node, walk
from compat.solvers.cvxpy_model import Model, cvxpy
from compat.solvers.deadlines import OutOfTime
from compat.solvers.feasibility import face, feasible_steps
from compat.solvers.first_order import FINE, GAP, VectorSolver
from compat.solvers.vector_programs import FEASIBLE, Answer, Compiled, least_squares

#: A spread below this share of a coordinate's scale is not told from the solver's error.
SEEN = 1e-3
#: A solver may not resolve a set that is thinner than this share of its operands.
SLIVER = 1e-6
#: A maximum this many times the scale of a set is a solver's way to diverge.
UNBOUNDED = 1e12
#: This many times the scale from the centre, a solver no longer resolves a curved cone.
FAR = 1e8
#: A point of a set may stray from it by this share of its distance from the centre.
DRIFT = 1e-10


class PointProgram:
    """One point of a set as a compiled program, ready for any linear objective."""

    def __init__(self, X: ConvexSet, scaling: Scaling, model: Membership | None = None) -> None:
        model = model or Membership(Program())
        self.x, self.perturbations = model.point(X, scaling)
        self.set, self.scaling, self.model = X, scaling, model
        #: The perturbations that are not 0.
        self.fixed: dict[Affine, Array] = {}

    @cached_property
    def compiled(self) -> VectorSolver:
        return VectorSolver(self.model.program)

    def maximise(
        self, objectives: list[Affine], rough: bool, timed: bool = False, **options: Any
    ) -> tuple[Array, list[Answer]]:
        """Each maximum, which is −∞ if the set is empty. If `timed`, the deadline raises
        `OutOfTime`. The `options` are for a first-order solver."""
        costs = [-objective for objective in objectives]
        answers = self.compiled.minimise_each(
            costs, self.fixed, rough=rough, timed=timed, **options
        )
        special = {"unbounded": np.inf, "infeasible": -np.inf}
        values = [e.at(a.values)[0] for a, e in zip(answers, objectives, strict=True)]
        if self.compiled.is_large(options.get("gap", FINE)):  # its dual value is on the safe side
            values = [-answer.floor for answer in answers]
        pairs = zip(answers, values, strict=True)
        return np.array([special.get(answer.status, value) for answer, value in pairs]), answers

    def support(
        self, d: Array, rough: bool = False, timed: bool = False, **options: Any
    ) -> tuple[Array, list[Answer]]:
        return self.maximise([(self.x * row).sum() for row in d], rough, timed, **options)

    def points(self, answers: list[Answer]) -> Array:
        return np.array([self.x.at(answer.values) for answer in answers])

    def proof(self, answers: list[Answer]) -> SupportProof:
        duals = np.array([a.duals for a in answers]).reshape(-1, len(self.compiled.free))
        return cast(SupportProof, map_arrays(lambda p: duals[:, p.column], self.perturbations))


def queries(X: ConvexSet) -> Queries:
    """The one `Queries` of a set."""
    if "_queries" not in vars(X):
        vars(X)["_queries"] = Queries(X)
    return cast(Queries, vars(X)["_queries"])


class Queries:
    """What a solver has been asked about one set. Each answer is found once, when needed."""

    def __init__(self, X: ConvexSet) -> None:
        self.set, self.node = numeric(X, "the set"), as_node(X)

    @property
    def is_large(self) -> bool:
        """Whether it is too much to treat each coordinate direction on its own."""
        return self.set.dim**2 > linear_maps.SMALL

    @cached_property
    def has_inequalities(self) -> bool:
        """Whether some leaf is bounded on one side only."""
        return any(node._inequalities().shape[0] for node in walk(self.set) if not node._children)

    @cached_property
    def extent(self) -> Scaling:
        """The set's own scaling. Slabs know little of inequalities, or of what a map leaves of an
        intersection, so there it is refined on a few extreme points."""
        start, core = self.node._outer_slabs.scaling, cast(Any, self.node)
        if core._kind == "moved":  # slabs would measure an open side from the origin
            own = queries(core.operand).extent
            return Scaling(core.factor * own.centre + core.shift, abs(core.factor) * own.scale)
        mapped = any(node._kind == "image" for node in walk(core)) and not core._has_exact_support
        hulls = [node for node in walk(core) if node._kind == "hull"]
        open_ended = not all(np.isfinite(hull._outer_slabs.box).all() for hull in hulls)
        if not (self.has_inequalities or mapped or open_ended):
            return start
        if core._kind == "image" and not np.isfinite(core._outer_slabs.box).all():
            inner = queries(core._children[0])  # which may be bounded though no slab shows it
            if inner.is_compact:
                M, scaling = core.fields["M"], inner.scaling
                start = Scaling(M @ scaling.centre, abs(M) @ scaling.scale)
        if self._evident_ray is not None or (self.is_large and self._spans_its_box):
            return start
        best, scaling = start, self._filled(start)
        refinements = 0
        finest = 1e-9 * self._least_length  # below that, a single point shows only rounding
        first = scaling.scale
        for _ in range(16):
            if (points := self._probe(scaling)) is None:
                break
            centre, spread = points.mean(axis=0), np.ptp(points, axis=0) / 2
            seen = spread > SEEN * scaling.scale
            scale = np.where(seen, np.maximum(spread, scaling.scale / 10), SEEN * scaling.scale)
            if seen.any():  # a coordinate that stays unseen is flat, and shrinks as the others did
                flat = np.median(scale[seen] / first[seen]) * first
                flat = np.minimum(flat, np.maximum(scale[seen].max(), np.abs(centre)))
                best = Scaling(centre, np.where(seen, scale, flat))
                refinements += 1
            settled = refinements >= 3 and (scale[~seen] <= 1e-6 * best.scale.max()).all()
            settled |= self.is_large and bool(seen.any())
            if seen.all() or settled or scale.max() < finest:
                break
            scaling = Scaling(centre, scale)
        return best

    def _seems_to_hold(self, x: Array) -> bool:
        """Whether closed forms show that x is in the set, up to rounding."""
        return bool(self.set._holds(x, CANCELLED * np.abs(x)))

    @property
    def _spans_its_box(self) -> bool:
        """Whether the set is seen to hold two corners of the box around it. Shape constraints allow
        the lowest and the highest, and a bound on a total allows those next to the lowest."""
        lower, upper = self.node._outer_slabs.box
        if not np.isfinite([lower, upper]).all():
            return False
        places = np.arange(self.set.dim)
        corners = [lower, upper, *(np.where(places == k, upper, lower) for k in places[[0, -1]])]
        return len({corner.tobytes() for corner in corners if self._seems_to_hold(corner)}) > 1

    @cached_property
    def _evident_ray(self) -> Array | None:
        """A direction of recession that raises all the coordinates that the slabs leave free to
        rise, or lowers all those that may fall. None proves nothing."""
        lower, upper = self.node._outer_slabs.box
        rays = 1.0 * (upper == np.inf), -1.0 * (lower == -np.inf)
        return next((ray for ray in rays if ray.any() and self.set._holds(ray, 0 * ray, 0)), None)

    @cached_property
    def _lengths(self) -> Array:
        return stated_lengths(self.node)

    @property
    def _least_length(self) -> float:
        return float(np.nan_to_num(self._lengths.min(), posinf=1))

    def _filled(self, extent: Scaling) -> Scaling:
        """`extent`, with the stated lengths where it is unknown. A coordinate that is stated to be
        a constant shows its units by that value, however small it is beside the others."""
        scale = np.where(extent.scale < np.inf, extent.scale, self._lengths)
        scale = replace(extent, scale=scale).filled().scale
        lower, upper = self.node._outer_slabs.box
        is_constant = (lower == upper) & (np.abs(lower) > TINY)
        return replace(extent, scale=np.where(is_constant, np.fmin(scale, np.abs(lower)), scale))

    def _probe(self, scaling: Scaling) -> Array | None:
        """Extreme points in a few directions, and, unless the set is large, along each axis on
        which those do not differ."""
        point_program, dim = PointProgram(self.set, scaling), self.set.dim
        d, points = np.random.default_rng(0).standard_normal((3, dim)), np.zeros((0, dim))
        for _ in range(1 if self.is_large else 2):
            try:
                both = np.vstack([d, -d]) / scaling.scale
                values, answers = point_program.support(both, True, gap=GAP)
            except SolverError:
                return None
            floors = np.array([answer.floor for answer in answers])
            if not (np.isfinite(values).all() and np.allclose(values, -floors, SEEN, SEEN)):
                return None
            points = np.vstack([points, *point_program.points(answers)])
            unseen = np.flatnonzero(np.ptp(points, axis=0) / 2 <= SEEN * scaling.scale)
            d = dense(linear_maps.picking(unseen, dim))
        return points

    @cached_property
    def scaling(self) -> Scaling:
        """The scaling of the set as a whole tree. An unbounded image has its operand's, and a
        sliver has units in which a solver can bound it."""
        if self.node._kind == "image" and np.isinf(self.extent.scale).any():
            inner = queries(self.node._children[0]).scaling
            return self.extent.filled(inner.mapped(self.node.fields["M"]).scale)
        scaling = self.node._outer_slabs.capped(self._filled(self.extent))
        coarse = np.nan_to_num(SLIVER * self._lengths, posinf=0)
        is_sliver = (scaling.scale < coarse).any() and np.isfinite(self.node._outer_slabs.box).all()
        if is_sliver and self._probe(scaling) is None:
            return Scaling(scaling.centre, np.maximum(scaling.scale, coarse))
        return scaling

    @cached_property
    def point_program(self) -> PointProgram:
        return PointProgram(self.set, self.scaling)

    @cached_property
    def facets(self) -> Facets | None:
        return None if self.is_large else Facets.of(self.point_program.compiled.exact, self.scaling)

    @cached_property
    def dwarfing(self) -> frozenset[ConvexSet]:
        """The operands far larger than their context, if the tree has a flat image.

        Rounding blurs a flat image in proportion to its operand, so a proof bounds these in
        context, as it does the unbounded ones.
        """
        maps = [node.fields["M"] for node in walk(self.set) if node._kind == "image"]
        flat = any(np.linalg.matrix_rank(dense(M)) < M.shape[0] for M in maps if is_factorable(M))
        return frozenset(self.point_program.model.dwarfing if flat else ())

    @cached_property
    def middle(self) -> Answer:
        """The solve with no objective, which ends well inside the set."""
        return self.point_program.compiled.minimise(Affine.of(0.0), rough=True)

    @cached_property
    def is_empty(self) -> bool:
        if self.node._is_nonempty:
            return False
        centre = self.node._outer_slabs.scaling.centre
        operands = self.node.operands if self.node._kind == "intersection" else ()
        guesses = [centre, *(X._nearest(centre) for X in operands)]
        if any(x is not None and self._seems_to_hold(x) for x in guesses):
            return False
        return self.middle.status == "infeasible"

    @cached_property
    def recession(self) -> Array | None:
        """A direction in which the set is unbounded, or None."""
        open_ended = ~np.isfinite(self.node._outer_slabs.box).all(axis=0)
        if not open_ended.any() or self.is_empty:
            return None
        if self.is_large and self._evident_ray is not None:
            return self._evident_ray
        if self.is_large:  # almost every direction, or its negative, rises along a given ray
            axes = np.random.default_rng(0).standard_normal((1, self.set.dim)) * open_ended
        else:
            axes = np.eye(self.set.dim)[open_ended]
        for d in np.vstack([axes, -axes.sum(axis=0)]) / self.scaling.scale:
            [value], [answer] = self.point_program.support(d[None], rough=True, gap=GAP)
            far = UNBOUNDED if answer.status == "solved" else 1 / SEEN
            if value - d @ self.scaling.centre > far:
                ray = self.point_program.x.at(answer.values) - self.scaling.centre
                return np.asarray(ray / np.abs(ray).max())
        return None

    @property
    def is_compact(self) -> bool:
        """Whether the set is nonempty and bounded."""
        return not self.is_empty and self.recession is None

    def require_nonempty(self, role: str) -> None:
        if self.is_empty:
            clash, reason = _clash(self.set)
            nodes = list(walk(clash))
            is_curved = any(node._kind == "cone" for node in nodes)
            if is_curved and not np.isfinite(nodes[0]._outer_slabs.box).all():
                raise InputError(
                    f"{role} is empty, or else all of its points are too far out for the solver. "
                    f"Within about {FAR:g} times the size of its numbers, {reason}. If it does "
                    "have points, write the constraints in units nearer to theirs"
                )
            raise InputError(f"{role} is empty: {reason}")

    def require_compact(self, role: str, remedy: str = "intersect it with a ball") -> None:
        """Raise an error that names the cause unless the set is nonempty and bounded."""
        self.require_nonempty(role)
        if self.recession is not None:
            direction = np.array2string(self.recession.round(4) + 0, threshold=12, separator=", ")
            raise InputError(f"{role} is unbounded in the direction {direction}: {remedy}")

    def require_faithful(self) -> None:
        """Object if the set is so long that the factor of a singular form may stray from it."""
        if not any(getattr(node, "doubts", ()) for node in walk(self.set)):
            return
        doubts = self.point_program.model.doubts
        error, node = max(doubts, key=lambda pair: pair[0], default=(0, None))
        message = (
            f"a form of {node} is singular up to rounding, and the set is so long that its factor "
            f"may be off by {error:.1g} of its level: pass the factors to Ellitope.from_factors"
        )
        if error > 1:
            raise InputError(f"the set is too ill-conditioned: {message}")
        if error:
            warnings.warn(f"bounds hold for the stored factor: {message}", CompatWarning, 4)

    def support(
        self, d: Array, *, rough: bool = True, timed: bool = False
    ) -> tuple[Array, SupportProof]:
        """The support function at each row of d, with multipliers that prove it where finite.

        Unless the checker will see them, pass `rough=False`, so that they are checked here. If
        `timed`, upper bounds will do: past the deadline the rules give them, where they are finite.
        """
        if self.node._has_exact_support:
            values, proof = self.node._support_bound(d)
            if np.isfinite(values).all():
                return values, proof
        self.require_nonempty("the set")
        point_program = self.point_program
        try:
            values, answers = point_program.support(d, rough, timed, gap=GAP if timed else FINE)
        except OutOfTime:
            values, proof = self.node._support_bound(d)
            return (values, proof) if np.isfinite(values).all() else self.support(d, rough=rough)
        # The set is not empty, and may be bounded.
        if (values == -np.inf).any() or (np.inf in values and self.recession is None):
            raise SolverError(f"Clarabel could not find the support function of {self.set}")
        return values, point_program.proof(answers)

    @cached_property
    def inner_point(self) -> Array:
        """A point well inside the set, as far as it has an inside."""
        if self.node._is_symmetric:
            return np.zeros(self.set.dim)
        return self.point_program.x.at(self.point_program.compiled.minimise(Affine.of(0.0)).values)

    def extreme_points(self, d: Array, rough: bool = False) -> Array:
        """For each row of d, a point of the set that maximises it; if `rough`, an unchecked one."""
        if (points := self.node._maximisers(d)) is not None:
            return points
        return self.point_program.points(self.point_program.support(d, rough, inside=True)[1])

    @cached_property
    def far_seconds(self) -> float:
        """A forecast of the time for one of the `far_points`."""
        if self.node._has_exact_support:
            return 0.0
        solver = self.point_program.compiled
        return solver.forecast.first_order(GAP) if solver.is_large(GAP) else solver.forecast.exact

    def far_points(self, d: Array) -> Array:
        """Checked points of a bounded set, which go far along the rows of d. One that fails its
        check is left out, and none need be optimal."""
        if (points := self.node._maximisers(d)) is not None:
            return points
        answers = self.point_program.support(d, rough=True, gap=GAP, inside=True)[1]
        feasible = [answer for answer in answers if answer.feasible]
        return self.point_program.points(feasible) if feasible else self.extreme_points(d[:1])

    def repaired(self, lifted: Array) -> tuple[Array, Array]:
        """An inner point, and for each solution of the `point_program`, a step towards it that
        stays in the set."""
        single, centre = self.point_program, self.middle.values
        steps = feasible_steps(single.model.program, centre, lifted)
        return single.x.at(centre), steps[:, : self.set.dim] * self.scaling.scale

    def _distance_program(self, scaling: Scaling) -> tuple[Compiled, Affine, Affine, Affine]:
        program = Program()
        u = (Membership(program).point(self.set, scaling)[0] - scaling.centre) / scaling.scale
        target = program.parameter(self.set.dim)
        distance = program.norm(u - target, np.inf)
        return Compiled(program), target, distance, u

    @cached_property
    def _distance(self) -> tuple[Compiled, Affine, Affine, Affine]:
        return self._distance_program(self.scaling)

    def _tolerances(self, x: Array) -> Array:
        """How far each coordinate of a point may stray from the set. A large one may be off by its
        own rounding, which excuses none of the others."""
        drift = DRIFT * np.abs(x - self.scaling.centre)
        return np.asarray(FEASIBLE * self.scaling.scale + CANCELLED * np.abs(x) + drift)

    def offset(self, x: Array) -> Array:
        """From x to a checked point of the set, in the set's units; infinite if none is near."""
        own = scaling = self.scaling
        doubt = f"Clarabel could not tell whether the point lies in {self.set}"
        reach = np.abs((x - own.centre) / own.scale).max()
        distant, units = reach > FEASIBLE / DRIFT, self._tolerances(x) / FEASIBLE
        if (units > 2 * own.scale).any() and not (distant and self.is_compact):
            if reach > FAR and any(node._kind == "cone" for node in walk(self.set)):
                raise SolverError(f"{doubt}: write the constraints in units nearer to the point's")
            # Solve about the point, in units in which it may stray by the usual tolerance.
            scaling = Scaling(x, units)
        program = self._distance if scaling is own else self._distance_program(scaling)
        compiled, target, distance, u = program
        point = (x - scaling.centre) / scaling.scale
        answer = compiled.minimise(distance, {target: point}, rough=True)
        offset = u.at(answer.values) - point
        if answer.feasible and (answer.status == "solved" or np.abs(offset).max() <= FEASIBLE):
            return np.asarray(offset * scaling.scale / own.scale)
        beyond = self.is_empty or (distant and scaling is own)
        if beyond or (answer.status != "infeasible" and answer.floor > FEASIBLE):
            return np.full(len(x), np.inf)
        raise SolverError(doubt)

    def face(self, x: Array, scale: Array, *, curved: bool) -> Array:
        """Columns of length at most 1 that span the face of the set in which its point x lies, in
        the units `scale`. A curved constraint that is tight at x holds all of its terms fixed if
        `curved`, and is otherwise ignored. So the one errs on the small side, and the other on the
        large side."""
        program = Program()
        u, _ = Membership(program).point(self.set, Scaling(x, scale))
        cones, distance = program.grouped_rows(), program.norm((u - x) / scale, np.inf)
        answer = Compiled(program).minimise(distance, rough=True)
        if answer.status != "solved":
            return np.zeros((len(x), len(x))) if curved else np.eye(len(x))
        return face(program, cones, answer.values, len(x), curved)

    def normal(self, x: Array) -> Array:
        """The normal of a plane that separates x from the set, unchecked."""
        compiled, target, distance, _ = self._distance
        point = (x - self.scaling.centre) / self.scaling.scale
        answer = compiled.minimise(distance, {target: point}, rough=True)
        return np.asarray(answer.duals[target.column] / self.scaling.scale)

    @cached_property
    def _conic(self) -> Mask:
        """The coordinates in which the set is a cone, whatever the others are. Beside coordinates
        that have a size, one that is fixed at 0 shares that size."""
        box = self.node._outer_slabs.box
        may_be = np.isinf(box).any(axis=0) | (not np.any(box))
        if not may_be.any():
            return np.asarray(may_be)
        is_tied = ~homogeneous(self.point_program.model.program)[: self.set.dim]
        return np.asarray(may_be & ~is_tied & (self.scaling.centre == 0))

    def point_units(self, x: Array) -> Array:
        """Divisors of x that keep it in or out of the set, and give it the set's own scale in the
        coordinates where that is a cone."""
        size = np.abs(x / self.scaling.scale).max(initial=0, where=self._conic)
        return np.where(self._conic, size or 1, 1.0)

    def contains(self, x: Array) -> bool:
        if self.set._holds(x, np.zeros(len(x))):
            return True
        x, scale = x / self.point_units(x), self.scaling.scale
        (lower, upper), slack = self.node._outer_slabs.box, self._tolerances(x)
        if ((x < lower - slack) | (x > upper + slack)).any() or self.set._holds(x, slack) is False:
            return False
        if (nearest := self.set._nearest(x)) is not None:
            if (np.abs(nearest - x) <= slack).all():
                return True
            if lp_norm(nearest - x, 2) > lp_norm(slack, 2):
                return False
        if self.is_large and self.point_program.compiled.is_large():
            return self._meets_box(x, slack / scale)
        return bool((np.abs(self.offset(x)) <= slack / scale).all()) and not self.is_empty

    def _meets_box(self, x: Array, slack: Array) -> bool:
        """Whether the set has a point within `slack` units of x, by the first-order solver."""
        program = Program()
        u, _ = Membership(program).point(self.set, Scaling(x, self.scaling.scale))
        step = (u - x) / self.scaling.scale
        program.nonnegative(stack([slack - step, slack + step]))
        solver = VectorSolver(program).first_order
        [answer] = solver.minimise_each([Affine.of(0.0)], gap=FEASIBLE, inside=True)
        if not answer.feasible and answer.status != "infeasible":
            raise SolverError(f"the point is too near the boundary of {self.set} to tell")
        return answer.feasible

    def project(self, x: Array) -> Array:
        if (nearest := self.set._nearest(x)) is not None:
            return nearest
        self.require_nonempty("the set")
        if self.contains(x):
            return x.copy()
        units = self.point_units(x)
        nearest = self._solved_nearest(x / units)
        left = np.abs(nearest / self.scaling.scale).max(initial=0, where=self._conic)
        if left < FEASIBLE:
            nearest[self._conic] = 0
        elif left < SEEN:  # so near the apex, the solver's error shows on the answer's own scale
            nearest = self.project(nearest)
        return nearest * units

    def _solved_nearest(self, x: Array) -> Array:
        points, own = self.point_program, self.scaling
        size, distance = own.scale.max(), np.abs(x - own.centre).max()
        is_far = distance * DRIFT > FEASIBLE * own.scale.min() and self.recession is not None
        if is_far and not points.compiled.is_large():
            # The answer may be as far out as x, so the first units must reach there.
            is_open = np.isinf(self.node._outer_slabs.box).any(axis=0)
            points = PointProgram(self.set, replace(own, scale=own.scale + distance * is_open))
            answer = least_squares(points.model.program, (points.x - x) / size)
        else:
            squares = (points.x - x) / (np.sqrt(size) * np.sqrt(max(size, distance)) / 100)
            answer = points.compiled.minimise(Affine.of(0.0), squares=squares)
        if answer.status != "solved":
            raise SolverError(f"Clarabel could not find the nearest point of {self.set}")
        return points.x.at(answer.values)

    def constraints(self, x: Any) -> list[Any]:
        flat = cvxpy().vec(x, order="C")
        if flat.size != self.set.dim:
            raise InputError(f"x has shape {np.shape(x)}, but {self.set} needs ({self.set.dim},)")
        model = Model(self.point_program.model.program)
        return [*model.constraints, flat == model.expression(self.point_program.x)]

    def epigraph(self, program: Program, w: Affine) -> Affine:
        """An epigraph of the support function at w, by conic duality.

        With x = centre + scale·v[:dim] and b + A v in K, the maximum of wᵀx is the minimum of
        wᵀcentre + bᵀz over the z in K* with Aᵀz + (scale·w, 0) = 0.
        """
        compiled, scaling = self.point_program.compiled.exact, self.scaling
        unit = float(nonzero(np.abs(w.at(program.start) * scaling.scale).max()))
        z = stack([np.zeros(0), *(_dual_point(program, rows) for rows in compiled.rows)])
        pull = stack([w * scaling.scale / unit, np.zeros(compiled.A.shape[1] - len(w))])
        program.zero(z.mapped(compiled.A.T) + pull)
        return (w * scaling.centre).sum() + (z * compiled.b).sum() * unit


def _dual_point(program: Program, rows: Rows) -> Affine:
    """A new point of the cone that is dual to `rows`."""
    size, a = len(rows.expression), rows.exponent
    if rows.kind == "semidefinite":
        i, j, factor = triangle(rows.width)
        blocks = [program.matrix(i[-1] + 1)[i, j] for _ in range(size // rows.width)]
        return stack([Affine.scalars(block) * factor for block in blocks])
    if rows.kind == "exponential":  # (u, v, w) is in the dual cone if (−v, −u, e·w) is in the cone
        program.add(Rows(rows.kind, y := program.variable(size, np.resize([-1, 1, 1], size)), 3))
        swapped = np.arange(size).reshape(-1, 3)[:, [1, 0, 2]].ravel()
        return y[swapped] * np.resize([-1, -1, 1 / np.e], size)
    if rows.kind == "zero":
        return program.variable(size)
    inside = [1, 1, 0] if rows.kind == "power" else np.eye(1, rows.width)
    z = program.variable(size, np.resize(inside, size))
    program.add(replace(rows, expression=z))
    return z * np.resize([a, 1 - a, 1.0], size) if rows.kind == "power" else z


def _clash(X: ConvexSet) -> tuple[ConvexSet, str]:
    """A smallest subexpression that is empty, and that fact in words."""
    core: Any = as_node(X)
    for Y in X.operands:
        if queries(Y).is_empty:
            return _clash(Y)
    if core._kind != "intersection":
        return X, f"no point satisfies {X}"
    operands, block = list(core.operands), len(core.operands) // 2
    while block:  # drop ever smaller blocks of operands, as long as the others still clash
        for first in reversed(range(0, len(operands), block)):
            others = operands[:first] + operands[first + block :]
            if len(others) > 1 and queries(type(core)(*others)).is_empty:
                operands = others
        block //= 2
    return type(core)(*operands), " and ".join(map(repr, operands)) + " have no point in common"


def sample(X: ConvexSet, count: int, seed: int | np.random.Generator | None = 0) -> Array:
    """Draw random points of a bounded set.

    Each mixes one to four of the points that are extreme in random directions, so the sample
    reaches the boundary and the inside. It is not uniform.

    Parameters
    ----------
    X : ConvexSet
        A bounded set.
    count : int
        The number of points.
    seed : int or numpy.random.Generator, optional
        The source of the random numbers.

    Returns
    -------
    ndarray, shape (count, dim)

    Examples
    --------
    >>> import compat as cc
    >>> cc.sample(cc.Simplex(3), 2).sum(axis=1).round(6)
    array([1., 1.])
    """
    geometry = queries(numeric(X, "the set"))
    count = arrays.count(count, "count", least=0)
    geometry.require_compact("the set")
    rng = arrays.generator(seed)
    directions = rng.standard_normal((min(4 * count + 1, 100), X.dim)) / geometry.scaling.scale
    pool = geometry.far_points(directions)
    pool += 1e-8 * (pool.mean(axis=0) - pool)
    weights = rng.exponential(size=(count, 4)) * (np.arange(4) <= rng.integers(4, size=(count, 1)))
    chosen = pool[rng.integers(len(pool), size=(count, 4))]
    return np.asarray(np.einsum("kj,kji->ki", weights / weights.sum(axis=1, keepdims=True), chosen))
