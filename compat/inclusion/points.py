"""Points that a solver finds, and when they are clear of its errors."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, islice

import numpy as np

from compat import sets
from compat.arrays import Array
from compat.errors import CertificateError, SolverError
from compat.inclusion import polyhedra
from compat.inclusion.bounds import conditions
from compat.linear_maps import dense
from compat.model import LpLoss
from compat.proof.trees import provable
from compat.sets import ConvexSet, as_node, queries, walk
from compat.sets.base import rewriting
from compat.solvers.vector_programs import FEASIBLE

#: A distance is clear if it exceeds this share of the sizes of the sets.
MARGIN = 100 * FEASIBLE
#: The most directions in which to look for a witness, and the most steps of a climb from each.
DIRECTIONS, STEPS = 60, 20


def blur(X: ConvexSet, x: Array) -> Array:
    """For each coordinate, far more than the error of a point x that a solver finds in X."""
    scaling, units = queries(X).scaling, np.maximum(queries(X).point_units(x), 1)
    size = scaling.scale * units + 1e-3 * np.abs(x - scaling.centre)
    return np.asarray(MARGIN * size + 1e-12 * np.abs(x))


def extreme_point(X: ConvexSet, d: Array) -> Array:
    """A point of a bounded set that is checked to be feasible, and goes far in the direction d."""
    return np.asarray(queries(X).far_points(d[None])[0])


def is_steady(X: ConvexSet) -> bool:
    """Whether a point that nearly meets the constraints of X is near a point of X.

    That fails where operands only touch, or nearly do: the solver's error is then magnified, and
    the set may even be empty.
    """
    if isinstance(X, sets.DensityMatrices | sets.CorrelationMatrices):
        return True
    if not isinstance(X, sets.Node):
        return is_steady(X.definition)  # type: ignore[attr-defined]
    if queries(X).is_empty or not all(map(is_steady, X._children)):
        return False
    if isinstance(X, sets.Preimage):
        return (X.operand.dim <= X.dim and np.linalg.cond(dense(X.M)) < 100) or _surrounds(X, X)
    operands = X.operands if isinstance(X, sets.Intersection) else ()
    return sum(not _surrounds(Y, X) for Y in operands) <= 1


def _surrounds(Y: ConvexSet, X: ConvexSet) -> bool:
    """Whether Y holds the inner point of X with slack on every side."""
    inner = queries(X).inner_point
    steps = np.diag(np.maximum(queries(X).scaling.scale * 1e-2 / X.dim, blur(Y, inner)))
    around = inner + np.vstack([steps, -steps])
    return all(x in Y for x in around[~as_node(Y)._evidently_holds(around)])


def _hides_points(X: ConvexSet) -> bool:
    """Whether X has an image, a sum, a hull or a symmetrisation.

    A point of those may come from points of the operands that are too far out for a solver to
    find: two lines at an angle of 1e-9 add up to the plane.
    """
    return any(isinstance(node, sets.Operation) and node._owns_children for node in walk(X))


def is_clearly_empty(X: ConvexSet) -> bool:
    """Whether X is an empty polyhedron, or an intersection whose operands are clearly apart."""
    if (rows := polyhedra.generators(X)) is not None:
        return not len(rows)
    node = as_node(X)
    if not isinstance(node, sets.Intersection) or not queries(X).is_empty:
        return False
    if empty := [Y for Y in node.operands if queries(Y).is_empty]:
        return any(map(is_clearly_empty, empty))
    if _hides_points(X):
        zero, pairs = np.zeros(X.dim), islice(combinations(node.operands, 2), DIRECTIONS)
        with rewriting():
            return any(is_outside(zero, zero, Y - Z) for Y, Z in pairs)
    if not np.isfinite(node._outer_slabs.box).all():
        return False
    width = sum(blur(Y, queries(X).scaling.centre) for Y in node.operands)
    with rewriting():
        widened = [Y + sets.Box(-width, width) for Y in node.operands]
        return queries(sets.Intersection(*widened)).is_empty


def is_outside(x: Array, error: Array, Y: ConvexSet) -> bool:
    """Whether every point within `error` of x lies clearly outside Y."""
    if as_node(Y)._evidently_holds(x[None])[0]:
        return False
    units = queries(Y).point_units(x)
    x, error = x / units, error / units
    scale, distance = queries(Y).scaling.scale, np.abs(queries(Y).offset(x)).max()
    if not (((error := error + blur(Y, x)) / scale).max() < distance < np.inf):
        return False
    return not _hides_points(Y) or _is_separated(x, error, Y, 4 * distance * scale)


def _is_separated(x: Array, error: Array, Y: ConvexSet, reach: Array) -> bool:
    """Whether the checker confirms a plane between x ± error and Y, or its points in x ± reach."""
    d = queries(Y).normal(x)
    bounded = Y if queries(Y).recession is None else truncated(Y, x, reach)
    with suppress(CertificateError):
        if queries(bounded).is_compact:
            return bool(provable(bounded).support(d[None])[0][0] < d @ x - np.abs(d) @ error)
    return False


def has_witness(X: ConvexSet, Y: ConvexSet) -> bool:
    """Whether a point of X is found that is clearly outside Y."""
    rows = polyhedra.generators(X)
    if not (is_steady(X) if rows is None else len(rows)):
        return False
    if queries(Y).is_empty:
        return is_clearly_empty(Y)
    for x, error in _candidates(X, Y) if rows is None else _corners(rows.astype(float), Y):
        with suppress(SolverError):
            if is_outside(x, error, Y):
                return True
    return False


def _corners(rows: Array, Y: ConvexSet) -> Iterator[tuple[Array, Array]]:
    """The vertices of a polyhedron and points on its rays, each with a bound on its rounding."""
    vertices, rays = rows[rows[:, 0] != 0, 1:], rows[(rows[:, 0] == 0) & rows.any(axis=1), 1:]
    yield from ((x, 1e-14 * np.abs(x)) for x in vertices)
    first, other = vertices[0], queries(Y).scaling
    for ray in rays:
        unit = ray / np.abs(ray / (other.scale + np.abs(first - other.centre))).max()
        for step in (4 * unit, 1e3 * unit):
            yield first + step, 1e-14 * (np.abs(first) + np.abs(step))


def _candidates(X: ConvexSet, Y: ConvexSet) -> Iterator[tuple[Array, Array]]:
    """Extreme points of a steady set, each with its blur."""
    for bounded in truncations(X, Y):
        for d in _directions(bounded, Y):
            with suppress(SolverError):
                yield (x := extreme_point(bounded, d)), blur(bounded, x)


def truncations(X: ConvexSet, Y: ConvexSet) -> Iterator[ConvexSet]:
    """X or, if it is unbounded, its points in a box that dwarfs Y, and in a far larger one."""
    if queries(X).recession is None:
        yield X
        return
    centre, other = queries(X).inner_point, queries(Y).scaling
    size = queries(X).scaling.scale + other.scale + np.abs(centre - other.centre)
    for factor in (4, 1e3):
        yield truncated(X, centre, factor * size)


@rewriting()
def truncated(X: ConvexSet, centre: Array, reach: Array) -> ConvexSet:
    """The points of X that lie in the box centre ± reach."""
    return X & sets.Box(centre - reach, centre + reach)


def _directions(X: ConvexSet, Y: ConvexSet) -> Iterator[Array]:
    """The normals of the slabs around Y, a few others, and where the norms in Y grow over X."""
    scale, rng = queries(X).scaling.scale, np.random.default_rng(0)
    random = rng.standard_normal((8, X.dim)) / scale
    normals = np.vstack([dense(as_node(Y)._outer_slabs.G), np.ones(X.dim), np.eye(X.dim)])
    d = np.unique(np.vstack([normals, -normals, random, -random]) + 0.0, axis=0)
    d = d[d.any(axis=1)]
    with np.errstate(invalid="ignore"):
        excess = as_node(X)._support_bound(d)[0] - as_node(Y)._support_bound(d)[0]
    yield from d[np.argsort(-excess / (np.abs(d) @ scale))[:DIRECTIONS]]
    for B, centre, leaf in conditions(Y):
        for g in random[:3] if isinstance(leaf, sets.LpBall) else ():
            for _ in range(STEPS):  # a norm is convex, so the maximum of its tangent is no lower
                w = B.mid @ extreme_point(X, g) - centre.mid
                before, g = g, LpLoss(leaf.p, len(w)).subgradient(w) @ B.mid
                if np.allclose(g, before, rtol=1e-3, atol=0):
                    break
            yield g
