"""Rules for two operands of one operation. Each returns an equal set, or None.

A rule's name is what `rewrites` reports.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from compat import linear_maps
from compat.algebra import facts, values
from compat.algebra.dispatch import Rules
from compat.algebra.nested import box_of_widths
from compat.sets import (
    Box,
    ConvexSet,
    Hull,
    Image,
    Intersection,
    LpBall,
    Polyhedron,
    Polytope,
    Preimage,
    Product,
    Scaled,
    SpectralBall,
    Sum,
    Translated,
)

meet, join, add, stack = map(Rules, ("meet", "join", "add", "stack"))
OPERATIONS: dict[type, Rules] = {Intersection: meet, Hull: join, Sum: add, Product: stack}

Ball = LpBall | SpectralBall
SIMPLE = (LpBall, Box, Polytope)


def family(X: ConvexSet) -> Hashable:
    """A key that two operands share whenever some rule could merge them."""
    kind = facts.kind(X)
    if kind in SIMPLE or (kind is Translated and facts.kind(X.operands[0]) in SIMPLE):
        return SIMPLE
    if kind in (Image, Preimage, Translated):
        how = X.fields["shift" if kind is Translated else "M"]
        return kind, values.key(how), family(X.operands[0])
    if kind is SpectralBall:
        return kind, X.fields["rows"]
    return kind if kind is Polyhedron else X.operands[0] if kind is Scaled else X


def rank(X: ConvexSet) -> tuple[int, float]:
    """An order within a family that puts like next to like, and balls by their exponent."""
    kind = facts.kind(X)
    if kind in (Image, Preimage, Translated):
        return rank(X.operands[0])
    if kind is Scaled:
        return 0, values.has_sign(X.fields["factor"], -1)
    return (SIMPLE.index(kind), X.fields.get("p", 0.0)) if kind in SIMPLE else (0, 0.0)


def order(X: ConvexSet) -> tuple[bool, float, bytes]:
    """The one order of operands: balls by their exponent, then the rest by their content."""
    return type(X) is not LpBall, X.p if type(X) is LpBall else 0, X._digest


def _resized(X: Ball, Y: Ball, combine: Callable[[Any, Any], Any]) -> ConvexSet | None:
    """The ball whose radius combines the two, if they are balls of one norm."""
    norm = {"radius": None}
    if X.fields | norm != Y.fields | norm and not (X.dim == 1 and type(X) is type(Y)):
        return None
    return X._from_fields(**X.fields | {"radius": combine(X.radius, Y.radius)})


def _inside(rules: Rules, X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    """The merged operands of X and Y under the map that they share, if they do."""
    how = "shift" if isinstance(X, Translated) else "M"
    if values.key(X.fields[how]) != values.key(Y.fields[how]):
        return None
    merged = rules.apply(X.operands[0], Y.operands[0])
    return None if merged is None else X._from_fields(**X.fields | {"operand": merged[1]})


# Intersections


@meet.register(ConvexSet, ConvexSet)
def smaller_set_absorbs(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    return X if facts.lies_in(X, Y) else Y if facts.lies_in(Y, X) else None


@meet.register((LpBall, SpectralBall), (LpBall, SpectralBall))
def least_radius_stays(X: Ball, Y: Ball) -> ConvexSet | None:
    return _resized(X, Y, lambda r, s: values.extreme("Min", r, s))


@meet.register(Box, (LpBall, Box))
@meet.register(LpBall, Box)
def boxes_overlap(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    P, Q = facts.as_box(X), facts.as_box(Y)
    if P is None or Q is None:
        return None
    lower, upper = np.maximum(P.lower, Q.lower), np.minimum(P.upper, Q.upper)
    return Box(lower, upper) if (lower <= upper).all() else None


@meet.register(Polyhedron, Polyhedron)
def cuts_stack(X: Polyhedron, Y: Polyhedron) -> ConvexSet:
    return Polyhedron(linear_maps.vstack([X.G, Y.G]), np.r_[X.h, Y.h])


@meet.register(Preimage, Preimage)
@meet.register(Translated, Translated)
def intersection_under_one_map(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    return _inside(meet, X, Y)


# Hulls


@join.register(ConvexSet, ConvexSet)
def larger_set_absorbs(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    return X if facts.lies_in(Y, X) else Y if facts.lies_in(X, Y) else None


@join.register((LpBall, SpectralBall), (LpBall, SpectralBall))
def largest_radius_stays(X: Ball, Y: Ball) -> ConvexSet | None:
    return _resized(X, Y, lambda r, s: values.extreme("Max", r, s))


@join.register(Polytope, Polytope)
def vertices_stack(X: Polytope, Y: Polytope) -> ConvexSet:
    return Polytope(linear_maps.vstack([X.vertices, Y.vertices]))


@join.register(Image, Image)
@join.register(Translated, Translated)
def hull_under_one_map(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    return _inside(join, X, Y)


# Sums


@add.register((LpBall, SpectralBall), (LpBall, SpectralBall))
def radii_add(X: Ball, Y: Ball) -> ConvexSet | None:
    return _resized(X, Y, values.plus)


@add.register(Box, (LpBall, Box))
@add.register(LpBall, Box)
def boxes_add(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    P, Q = facts.as_box(X), facts.as_box(Y)
    if P is None or Q is None:
        return None
    widths = (P.upper - P.lower) + (Q.upper - Q.lower)
    return box_of_widths(P.lower + Q.lower, P.upper + Q.upper, widths)


@add.register(ConvexSet, ConvexSet)
def multiples_add(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    """aX + bX = (a + b)X for a convex X, if a and b have one sign."""
    (a, P), (b, Q) = ((Z.factor, Z.operand) if type(Z) is Scaled else (1.0, Z) for Z in (X, Y))
    if P == Q and any(values.has_sign(a, sign) and values.has_sign(b, sign) for sign in (1, -1)):
        return Scaled(P, values.plus(a, b))
    return None


@add.register(Image, Image)
def sum_under_one_map(X: Image, Y: Image) -> ConvexSet | None:
    return _inside(add, X, Y)


# Products


@stack.register((LpBall, Box), (LpBall, Box))
def boxes_stack(X: ConvexSet, Y: ConvexSet) -> ConvexSet | None:
    if isinstance(X, LpBall) and isinstance(Y, LpBall) and X.radius == Y.radius:
        cubes = all(Z.p == np.inf or Z.dim == 1 for Z in (X, Y))
        if cubes or X.radius == 0:
            return LpBall(X.dim + Y.dim, np.inf if cubes else 2, X.radius)
    P, Q = facts.as_box(X), facts.as_box(Y)
    if P is None or Q is None:
        return None
    return Box(np.r_[P.lower, Q.lower], np.r_[P.upper, Q.upper])
