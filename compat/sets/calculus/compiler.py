"""The walk that applies the cone rules to a tree, with the amendments for cuts and shifts.

Past 256 cuts, and 8 for each dimension, only a sample of them become slabs.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import ConeProof, ProductsProof, SupportProof
from compat.conic import Affine, Program, whiten
from compat.limits import require_memory
from compat.linear_maps import dense
from compat.sets.base import ConvexSet
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.forms import Form, added, weighted
from compat.sets.calculus.implied import CappedBall, capped_balls
from compat.sets.calculus.record import SUBSET, Point, Rule, Step
from compat.sets.geometry.membership import map_arrays
from compat.sets.geometry.queries import Queries, queries
from compat.sets.geometry.scaling import Scaling
from compat.sets.node import as_node, walk
from compat.solvers.cvxpy_model import Multiplier
from compat.solvers.deadlines import deadline

#: An operand this many times the size of the set, in every direction, cannot lower a bound.
IDLE = 1e5
#: Past so many times its size from the origin, a flat operand is thickened in proportion.
NEAR = 10.0
#: The least weight of a segment, as a share of the total cost: about the solver's own gap.
SEGMENT_SHARE = 2e-7

SLABS = Rule(
    "cuts as slabs",
    "$W(x) = $W1(x) + Σ λ_k ($cut)², $tau = $tau1 + Σ λ_k h_k², λ ≥ 0",
    exact=False,
    note="The sums are over cuts g_kᵀx that have a finite range m_k ± h_k on the set.",
)
CAPPED = Rule(
    "implied ellipsoid",
    "$W(x) = $W1(x) + λ Σ y_i²/u_i, $tau = $tau1 + λρ, λ ≥ 0, y = $entries",
    exact=False,
    note="On the set, Gx + g has a 1-norm of at most ρ, and entries of sizes at most u_i.",
)
PRODUCTS = Rule(
    "products of inequalities",
    "$W(x) = $W1(x) + λE$own, $tau = $tau1 + λ, λ ≥ 0, E(x, 1) + Σ N_kl s_k s_l ≤ 1, N ≥ 0",
    exact=False,
    note="The s_k ≥ 0 are the slacks of the linear inequalities in the set, and E is a convex "
    "quadratic form. The last inequality holds for all x. E and N are chosen before the solve.",
)
SEGMENT = Rule(
    "free constant",
    "$W(x) = $W1(x) + s, $tau = $tau1 + s, s ≥ 0",
    exact=False,
    note="With it, a form about one centre can lie above a form about another.",
)

_known_ranges = WeakKeyDictionary[Queries, dict[bytes, tuple[Array, SupportProof]]]()


def compile_set(
    program: Program,
    X: ConvexSet,
    centred: bool,
    diagonal: bool = False,
    tighten: bool = False,
    ellipsoid: ProductsProof | None = None,
) -> Step:
    """The step for a whole tree: for X − X's own centre if `centred`, else for (X − X)/2.

    With `diagonal`, the problem does not change when coordinates change sign, so some solution is
    diagonal, and rules may leave out their matrix variables. With `tighten`, the cone gains what
    an ℓ1 ball implies beside other operands. An `ellipsoid` is one that `proof.products` found.
    """
    require_memory(50.0 * max(node.dim for node in walk(X)) ** 2, f"the cone of {X}")
    return Compiler(program, diagonal, tighten).whole(X, queries(X).scaling, centred, ellipsoid)


def _ranges(X: ConvexSet, G: Array) -> tuple[Array, SupportProof]:
    """The support function at the rows of G and of −G. A design compiles its set several times."""
    known = _known_ranges.setdefault(queries(X), {})
    if (key := G.tobytes()) not in known:
        both = np.vstack([G, -G])
        # The solves may be cut short if the rules can serve instead.
        timed = bool(np.isfinite(as_node(X)._support_bound(both)[0]).all())
        ranges = queries(X).support(both, timed=timed)
        if timed and deadline().is_up:
            return ranges
        known[key] = ranges
    return known[key]


@dataclass(frozen=True)
class Compiler:
    """Applies the cone rules of a tree to a program. Flat sets get `blur` times their thickness."""

    program: Program
    diagonal: bool
    tighten: bool
    blur: float = 1.0

    def below(self, scaling: Scaling) -> "Compiler":
        """The compiler for an operand of an image or a hull. The checker compares its form at the
        origin, where rounding would swamp the offset of a thin slab that lies far away."""
        return replace(self, blur=max(1, np.abs(scaling.centre / scaling.scale).max() / NEAR))

    def rule(self, X: ConvexSet, scaling: Scaling, centred: bool) -> Step:
        """The step for X − scaling.centre if `centred`, else for (X − X)/2."""
        before, node = self._count(), as_node(X)
        step = Builder(self, node, scaling, centred and not node._is_symmetric).step()
        if centred and node._is_symmetric:
            step = replace(step, W=step.W.pulled(offset=scaling.centre))
        return self._stamp(step, X, before)

    def whole(
        self, X: ConvexSet, scaling: Scaling, centred: bool, ellipsoid: ProductsProof | None = None
    ) -> Step:
        """The step for a set with a variable of its own: its rule, slabs for its cuts and, if
        `centred`, a segment, with which the form can bound one that is centred anywhere."""
        before, step = self._count(), self.rule(X, scaling, centred)
        if len(cuts := dense(as_node(X)._inequalities())) and not queries(X).is_empty:
            step = self._stamp(self._slabs(X, step, cuts, scaling, centred), X, before)
        for ball in capped_balls(X) if self.tighten else ():
            step = self._stamp(self._capped(step, ball, scaling, centred), X, before)
        if ellipsoid is not None:
            step = self._stamp(self._products(step, ellipsoid, scaling, centred), X, before)
        return self._stamp(self._segment(step, scaling) if centred else step, X, before)

    def unless_idle(self, step: Step, scaling: Scaling) -> Step:
        """The step, or the subset rule if it has images and dwarfs the set in every direction.

        Such an operand cannot help, and its flat parts would be too thin for rounding to resolve.
        Its cost stays in the program, only to drive its multipliers to 0.
        """
        if step.node is None or all(node._kind != "image" for node in walk(step.node)):
            return step
        dim, T = step.W.dim, whiten(step.W.root(self.program.start))[0]
        reach = np.linalg.svd(T[:dim] / scaling.scale[:, None], compute_uv=False)
        if len(reach) < dim or reach[-1] < IDLE:
            return step
        return Step(SUBSET, Form(dim, ()), step.tau, node=step.node)

    def _segment(self, step: Step, scaling: Scaling) -> Step:
        index, dim = self.program.weights(1), step.W.dim
        W, s = added([step.W, weighted(np.zeros((1, dim)), index, 1.0)]), Affine.scalars(index)

        def witness(point: Point) -> ConeProof:
            # The weight must also outweigh the errors that rounding leaves in the offsets of W.
            offsets = np.abs(step.W.root(point.values)[:, :dim]) @ np.abs(scaling.centre)
            rounding = np.sqrt(1e-14 * np.linalg.norm(offsets) * point.sliver(1))
            return {"segment": max(point.roots(s)[0], rounding, point.sliver(SEGMENT_SHARE))}

        return Step(SEGMENT, W, step.tau + s, [step], [witness], True, {"s": Multiplier(index)})

    def _slabs(self, X: ConvexSet, step: Step, G: Array, scaling: Scaling, centred: bool) -> Step:
        G = G[G.any(axis=1)]
        leading = G[np.arange(len(G)), np.abs(G * scaling.scale).argmax(axis=1)]
        G = np.unique(G / leading[:, None] + 0, axis=0)
        if len(G) > (most := max(256, 8 * X.dim)):  # each slab's proof visits every cut
            G = np.vstack([G[:: len(G) // most + 1], np.eye(X.dim)])
        values, support = _ranges(X, G)
        closed = np.isfinite(values.reshape(2, -1)).all(axis=0)
        if not closed.any():
            return step
        kept = np.tile(closed, 2)
        G, (upper, lower) = G[closed], values[kept].reshape(2, -1) * [[1], [-1]]
        mid, half = (upper + lower) / 2, (upper - lower) / 2
        half = np.maximum(half, np.abs(G) @ scaling.thickness * self.blur)
        index = self.program.weights(len(G))
        offsets = (G @ scaling.centre - mid) / half if centred else 0.0
        slabs = weighted(G / half[:, None], index, offsets)
        W, lam = added([step.W, slabs]), Affine.scalars(index)

        def witness(point: Point) -> ConeProof:
            proof, roots = map_arrays(lambda entry: entry[kept], support), point.roots(lam) / half
            return {"slabs": {"directions": G, "mid": mid, "roots": roots, "support": proof}}

        named = {"λ": Multiplier(index, half**-2)}
        return Step(SLABS, W, step.tau + lam.sum(), [step], [witness], True, named)

    def _capped(self, step: Step, ball: CappedBall, scaling: Scaling, centred: bool) -> Step:
        def witness(point: Point) -> ConeProof:
            return {"implied": [ball.proof | {"root": point.roots(lam)[0] / np.sqrt(ball.radius)}]}

        W, lam = self._with_ellipsoid(step.W, ball.F, scaling, centred)
        named = {"λ": Multiplier(lam.column, 1 / ball.radius)}
        return Step(CAPPED, W, step.tau + lam, [step], [witness], True, named)

    def _products(self, step: Step, proof: ProductsProof, scaling: Scaling, centred: bool) -> Step:
        def witness(point: Point) -> ConeProof:
            return {"products": proof | {"root": point.roots(lam)[0]}}

        W, lam = self._with_ellipsoid(step.W, proof["V"], scaling, centred)
        named = {"λ": Multiplier(lam.column)}
        return Step(PRODUCTS, W, step.tau + lam, [step], [witness], True, named)

    def _with_ellipsoid(self, W: Form, F: Array, scaling: Scaling, centred: bool) -> Pair:
        """The form W + λ‖F (x, 1)‖², and the new weight λ."""
        index, offsets = self.program.weights(1), F @ np.r_[scaling.centre, 1] if centred else 0.0
        return added([W, weighted(F[:, :-1], index.repeat(len(F)), offsets)]), Affine.scalars(index)

    def _count(self) -> tuple[int, int]:
        return self.program.size, len(self.program.inequalities)

    def _stamp(self, step: Step, X: ConvexSet, before: tuple[int, int]) -> Step:
        orders = tuple(len(lmi.constant) for lmi in self.program.inequalities[before[1] :])
        return replace(step, node=X, scalars=self.program.size - before[0], inequalities=orders)
