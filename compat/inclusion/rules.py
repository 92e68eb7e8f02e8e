"""Inclusions that follow from the trees, in exact arithmetic. Importing this imports SymPy."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Add, S, oo

from compat import arrays
from compat.algebra import values
from compat.algebra.symbolic import terms
from compat.algebra.symbolic.supports import support
from compat.algebra.symbolic.terms import Expr, NoClosedForm, Sparse, exact
from compat.inclusion import polyhedra, radii
from compat.inclusion.radii import plain
from compat.sets import (
    Box,
    ConvexSet,
    GroupBall,
    Hull,
    Image,
    Intersection,
    LpBall,
    Moved,
    NuclearBall,
    Preimage,
    Product,
    SpectralBall,
    Sum,
    Symmetrized,
    as_node,
    walk,
)
from compat.sets.base import rewriting


class Placed(NamedTuple):
    """The set factor·X + shift, where X is not itself moved."""

    X: Any
    factor: Expr
    shift: tuple[tuple[int, Expr], ...]

    @staticmethod
    def of(X: ConvexSet, factor: Expr = S.One, shift: Any = ()) -> "Placed":
        if isinstance(node := plain(X), Moved):
            shift = _added(dict(shift), node.shift, factor)
            return Placed.of(node.operand, factor * exact(node.factor), shift)
        return Placed(node, factor, tuple(sorted((i, x) for i, x in dict(shift).items() if x != 0)))

    def with_set(self, X: ConvexSet) -> "Placed":
        return Placed.of(X, self.factor, self.shift)


def _added(shift: Sparse, vector: Any, factor: Expr) -> Sparse:
    return shift | {i: shift.get(i, 0) + factor * x for i, x in terms.sparse(vector, exact).items()}


class Inclusions:
    """Proves inclusions for all admissible values of the symbols of `sets`. False is no claim."""

    def __init__(self, *sets: ConvexSet) -> None:
        sizes: list[Any] = [node.fields.get("radius") for X in sets for node in walk(X)]
        bare = [r for r in sizes if arrays.is_symbolic(r) and r.is_Symbol and not r.is_nonnegative]
        self._signs = {r: sympy.Dummy(nonnegative=True) for r in bare}  # a radius is at least 0
        self._known: dict[tuple[Placed, ConvexSet], bool] = {}

    def at_most(self, a: Expr, b: Expr) -> bool:
        if a == b or b == oo:
            return True
        if a.has(oo) or b.has(oo):  # where ∞ hides in a branch, SymPy may misjudge a sign
            return False
        gap = (b - a).xreplace(self._signs)
        if gap.is_nonnegative or gap.is_number:
            return bool(gap.is_nonnegative or (gap.is_nonnegative is None and gap.expand() == 0))
        if isinstance(a, sympy.Min | sympy.Max):
            return (any if isinstance(a, sympy.Min) else all)(self.at_most(x, b) for x in a.args)
        if isinstance(b, sympy.Min | sympy.Max):
            return (all if isinstance(b, sympy.Min) else any)(self.at_most(a, x) for x in b.args)
        return bool(sympy.factor_terms(gap.expand()).is_nonnegative)

    def inside(self, X: ConvexSet, Y: ConvexSet) -> bool:
        with rewriting():
            return self._inside(Placed.of(X), Y)

    def outside(self, X: ConvexSet, Y: ConvexSet) -> bool:
        """Whether X reaches further than Y along an axis or a diagonal, for all symbols."""
        axes = range(min(X.dim, polyhedra.DIMENSION))
        for a in [{i: S.One} for i in axes] + [dict.fromkeys(range(X.dim), S.One)]:
            for d in (a, {i: -x for i, x in a.items()}):
                with suppress(NoClosedForm):
                    far, near = support(X, d, exact), support(Y, d, exact)
                    if near.has(oo) or (far.has(oo) and far != oo):
                        continue
                    if far == oo or sympy.factor_terms(far - near).is_positive:
                        return True
        return False

    def below(self, X: ConvexSet, g: Sparse, h: Expr) -> bool:
        """Whether gᵀx ≤ h on X."""
        with suppress(NoClosedForm):
            if self.at_most(support(X, g, exact), h):
                return True
        match node := plain(X):
            case Intersection() | Hull():
                combine = all if isinstance(node, Hull) else any
                return combine(self.below(Z, g, h) for Z in node.operands)
            case Image():
                return self.below(node.operand, terms.pulled(g, node.M, exact), h)
        return False

    def _inside(self, P: Placed, Y: ConvexSet) -> bool:
        if (P, Y) not in self._known:
            self._known[P, Y] = any(self._attempts(P, plain(Y)))
        return self._known[P, Y]

    def _attempts(self, P: Placed, Y: Any) -> Iterator[bool]:
        """Whether each rule that applies shows P ⊆ Y. One that loses nothing is the last."""
        X, c, shift = P
        if isinstance(Y, Moved) and (f := exact(Y.factor)).is_nonzero:
            moved = {i: x / f for i, x in _added(dict(shift), Y.shift, -S.One).items()}
            yield self._inside(Placed.of(X, c / f, moved), Y.operand)
            return
        if isinstance(Y, Moved) and (Q := Placed.of(Y))[1:] == P[1:]:
            yield self._inside(Placed.of(X), Q.X)
        yield not shift and self._is_multiple(X, c, Y)
        if isinstance(Y, Intersection):
            yield all(self._inside(P, Z) for Z in Y.operands)
            return
        if isinstance(X, Hull):
            yield all(self._inside(P.with_set(Z), Y) for Z in X.operands)
            return
        yield self._by_operands(P, Y)
        yield self._by_balls(P, Y)
        yield self._by_halfspaces(P, Y)
        yield self._by_vertices(P, Y)
        if isinstance(X, Intersection):
            yield any(self._inside(P.with_set(Z), Y) for Z in X.operands)
        if isinstance(Y, Hull):
            yield any(self._inside(P, Z) for Z in Y.operands)
        if isinstance(X, Sum) or isinstance(Y, Sum):
            yield self._by_terms(P, Y)
        if isinstance(Y, Symmetrized) and not shift and as_node(X)._is_symmetric:
            yield self._inside(P, Y.operand)
        if isinstance(Y, Preimage):
            yield self._inside(_mapped(P, Y.M), Y.operand)
        if isinstance(Y, Product):
            yield all(self._inside(_mapped(P, np.eye(Y.dim)[run]), Z) for Z, run in Y._pieces())

    def _is_multiple(self, X: Any, c: Expr, Y: Any) -> bool:
        """cX ⊆ X, or the like for two balls of one norm."""
        if isinstance(X, LpBall | GroupBall | NuclearBall | SpectralBall) and type(X) is type(Y):
            alike = X.fields | {"radius": 0} == Y.fields | {"radius": 0}
            return alike and self.at_most(abs(c) * exact(X.radius), exact(Y.radius))
        if X != Y or c == 1:
            return bool(X == Y)
        node = as_node(X)
        shrinks = node._is_symmetric or (node._holds_origin and self.at_most(S.Zero, c))
        return bool(shrinks) and self.at_most(abs(c), S.One)

    def _by_operands(self, P: Placed, Y: Any) -> bool:
        """An operation keeps the order of its operands."""
        X, c, shift = P
        if type(X) is not type(Y) or [Z.dim for Z in X.operands] != [Z.dim for Z in Y.operands]:
            return False
        if isinstance(X, Product):
            inner = [Placed.of(Z, c, terms.restricted(dict(shift), run)) for Z, run in X._pieces()]
            return all(map(self._inside, inner, Y.operands))
        same = isinstance(X, Image | Preimage) and values.key(X.M) == values.key(Y.M)
        if shift or not (same or isinstance(X, Symmetrized)):
            return False
        return self._inside(P.with_set(X.operand), Y.operand)

    def _by_balls(self, P: Placed, Y: Any) -> bool:
        """A ball fits between the sets."""
        exponents = {node.p for node in walk(Y) if isinstance(node, LpBall)}
        for p in map(exact, [Y.p] if isinstance(Y, LpBall) else sorted(exponents | {1.0, 2.0})):
            with suppress(NoClosedForm):
                if (inner_radius := radii.inner(Y, p)) is None:
                    return False
                radius, offset = radii.outer(P.X, p), terms.norm((abs(x) for _, x in P.shift), p)
                sizes = {radius, *sympy.Min.make_args(radius)}
                finite = [r for r in sizes if not r.has(oo)]
                if any(self.at_most(abs(P.factor) * r + offset, inner_radius) for r in finite):
                    return True
        return False

    def _by_halfspaces(self, P: Placed, Y: Any) -> bool:
        """Y is a polyhedron, and the support function of P keeps to each inequality."""
        if isinstance(Y, Box) or (isinstance(Y, LpBall) and Y.p == np.inf):
            sides: Any = (Y.upper, -Y.lower) if isinstance(Y, Box) else ([Y.radius] * Y.dim,) * 2
            normals = [{i: sign} for sign in (S.One, -S.One) for i in range(Y.dim)]
            bounds = [exact(h) for side in sides for h in side]
        elif (rows := polyhedra.inequalities(Y)) is not None:
            normals = [terms.sparse(-row[1:], radii.rational) for row in rows]
            bounds = [radii.rational(row[0]) for row in rows]
        else:
            return False
        return all(h == oo or self._keeps(P, g, h) for g, h in zip(normals, bounds, strict=True))

    def _keeps(self, P: Placed, g: Sparse, h: Expr) -> bool:
        h -= Add(*(x * g.get(i, 0) for i, x in P.shift))
        if (rows := polyhedra.generators(P.X)) is None or isinstance(P.X, Box | LpBall):
            return self.below(P.X, {i: P.factor * x for i, x in g.items()}, h)
        sums = (Add(*(x * radii.rational(row[i + 1]) for i, x in g.items())) for row in rows)
        bounds = (h if row[0] else S.Zero for row in rows)
        return all(map(self.at_most, (P.factor * value for value in sums), bounds))

    def _by_vertices(self, P: Placed, Y: Any) -> bool:
        """P is a polytope, possibly empty, whose vertices each lie in Y."""
        rows, origin = polyhedra.generators(P.X), LpBall(Y.dim, radius=0)
        if rows is None or P.X == origin or polyhedra.has_ray(rows):
            return False
        shift = dict(P.shift)
        points = (
            {i: P.factor * radii.rational(x) + shift.get(i, 0) for i, x in enumerate(row[1:])}
            for row in rows[rows[:, 0] != 0]
        )
        return all(self._inside(Placed.of(origin, S.One, point), Y) for point in points)

    def _by_terms(self, P: Placed, Y: ConvexSet) -> bool:
        """Each term of P lies in a term of Y of its own, and the other terms hold 0."""
        (small, shift), (large, other) = _terms(P), _terms(Placed.of(Y))
        offset = {i: shift.get(i, 0) - other.get(i, 0) for i in shift | other}
        for X, c in sorted(small, key=lambda term: all(term[0] != Z for Z, _ in large)):
            for Z, f in sorted(large, key=lambda term: term[0] != X):
                moved = {i: x / f for i, x in offset.items()}
                if f.is_nonzero and self._inside(Placed.of(X, c / f, moved), Z):
                    large.remove((Z, f))
                    offset = {}
                    break
            else:
                return False
        return all(as_node(Z)._holds_origin for Z, _ in large)


def _mapped(P: Placed, M: Any) -> Placed:
    """M·P. The origin stands for a point."""
    X, shift = P.X, terms.pulled(dict(P.shift), M.T, exact)
    point = isinstance(X, LpBall) and X.radius == 0
    return Placed.of(LpBall(M.shape[0], radius=0) if point else Image(X, M), P.factor, shift)


def _terms(P: Placed) -> tuple[list[tuple[ConvexSet, Expr]], Sparse]:
    """P as a shift and a sum of multiples of sets, with aX + bX = (a + b)X for a, b ≥ 0."""
    pending, shift = [P], dict[int, Expr]()
    alike: dict[tuple[ConvexSet, Any], Expr] = {}
    while pending:
        X, c, moved = pending.pop()
        shift |= {i: shift.get(i, 0) + x for i, x in moved}
        if isinstance(X, Sum):
            pending += [Placed.of(Z, c) for Z in X.operands]
            continue
        if isinstance(X, LpBall) and X.radius != 0:
            X, c = LpBall(X.dim, X.p), c * exact(X.radius)
        c = abs(c) if as_node(X)._is_symmetric else c
        key = X, "+" if c.is_nonnegative else "−" if c.is_nonpositive else len(alike)
        alike[key] = alike.get(key, 0) + c
    return [(X, c if c.is_number else sympy.factor(c)) for (X, _), c in alike.items()], shift
