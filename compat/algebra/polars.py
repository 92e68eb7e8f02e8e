"""The polar of a symmetric set, by the duality rules."""

from functools import singledispatch
from typing import NoReturn

import numpy as np

from compat import linear_maps, sets
from compat.algebra import facts, values
from compat.algebra.simplifier import simplify
from compat.arrays import Array, Mask
from compat.conic import conjugate
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.linear_maps import dense
from compat.sets import ConvexSet, as_node
from compat.sets.base import checked


def polar(X: ConvexSet) -> ConvexSet:
    """The polar {y: yᵀx ≤ 1 for all x in X} of a symmetric set: the unit ball of the dual norm.

    An ℓp ball goes to an ℓq ball, an intersection to a hull, an image to an inverse image, a
    polytope to a polyhedron, and each of them back. The polar of a flat set is unbounded, and that
    of an unbounded set is flat.

    Parameters
    ----------
    X : ConvexSet
        A set built from operands that are symmetric about the origin. It may be symbolic.

    Returns
    -------
    ConvexSet
        The polar, simplified.

    Raises
    ------
    InputError
        If an operand is not symmetric, or if no set of the library is its polar, as for a
        general spectratope. The message names that operand.

    Examples
    --------
    >>> from compat import LpBall
    >>> polar(LpBall(3, p=1, radius=2) & LpBall(3, p=2, radius=1.6))
    LpBall(dim=3, p=2, radius=0.625) | LpBall(dim=3, p=inf, radius=0.5)
    """
    return simplify(_polar(checked(X, "the argument of polar")))


@singledispatch
def _polar(X: ConvexSet) -> ConvexSet:
    """The duality of the operations. Other sets register their own rules below."""
    match X:
        case sets.Intersection():
            return sets.hull(*map(_polar, _symmetric_operands(X)))
        case sets.Hull():
            return sets.intersection(*map(_polar, _symmetric_operands(X)))
        case sets.Image():
            return _polar(X.operand).preimage(X.M.T)
        case sets.Preimage():
            return _polar(X.operand).image(X.M.T)
        case sets.Product():
            return sets.hull(*(_placed(_polar(Y), run, X.dim) for Y, run in X._pieces()))
        case sets.Sum():
            Y = simplify(X)
            return _polar(Y.definition if isinstance(Y, sets.Sum) else Y)
        case sets.Scaled() if X.factor == 0:
            return _polar(X.definition)
        case sets.Scaled():
            return sets.Scaled(_polar(X.operand), values.over(1.0, X.factor))
        case sets.DefinedSet():
            try:
                return _polar(X.definition)
            except InputError as error:
                raise InputError(f"in {X}: {error}") from None
    _no_rule(X, "no set of the library is its polar")


def _no_rule(X: ConvexSet, why: str) -> NoReturn:
    raise InputError(f"polar has no rule for {X}: {why}")


def _asymmetric(X: ConvexSet) -> NoReturn:
    raise InputError(f"polar needs operands that are symmetric about the origin, and {X} is not")


# Leaves


@_polar.register
def _ball(X: sets.LpBall) -> ConvexSet:
    if X.radius == 0:
        return facts.space(X.dim)
    return sets.LpBall(X.dim, conjugate(X.p), values.over(1.0, X.radius))


@_polar.register
def _matrix_ball(X: sets.SpectralBall | sets.NuclearBall) -> ConvexSet:
    if X.radius == 0 or min(X.rows, X.cols) == 1:
        return _polar(sets.LpBall(X.dim, 2, X.radius))
    dual = sets.NuclearBall if isinstance(X, sets.SpectralBall) else sets.SpectralBall
    return dual(X.rows, X.cols, values.over(1.0, X.radius))


@_polar.register
def _group_ball(X: sets.GroupBall) -> ConvexSet:
    if X.radius == 0:
        return facts.space(X.dim)
    unit = sets.Ellitope.from_factors([np.eye(X.dim)[list(g)] for g in X.groups])
    return sets.Scaled(unit, values.over(1.0, X.radius))


@_polar.register
def _box(X: sets.Box) -> ConvexSet:
    """Σ h_i·abs(y_i) ≤ 1, with y_i = 0 where the half-width h_i is infinite."""
    if not facts.is_symmetric(X):
        _asymmetric(X)
    closed = np.isfinite(X.upper)
    if not closed.any():
        return facts.origin(X.dim)
    diamond = sets.LpBall(closed.sum(), 1).preimage(np.diag(X.upper[closed]))
    return diamond.image(np.eye(X.dim)[:, closed])


@_polar.register
def _ellipsoid(X: sets.Ellipsoid) -> ConvexSet:
    unit = np.sqrt(nonzero(X.Q.diagonal()))
    if np.linalg.eigvalsh(X.Q / unit / unit[:, None])[0] < 1e-4:  # an inverse would lose digits
        return _polar(X.definition)
    return sets.Ellipsoid(np.linalg.inv((X.Q + X.Q.T) / 2))


@_polar.register
def _ellitope(X: sets.Ellitope) -> ConvexSet:
    """X is the inverse image, under its factor, of the ball of a mixed norm."""
    count = len(X.sizes)
    levels = sets.LpBall(count, np.inf) if X.levels is None else _lowered(X.levels)
    if isinstance(levels, sets.LpBall) and (levels.p == 1 or count in (1, len(X.factor))):
        p = 2 * levels.p if count > 1 else 2
        return _polar(sets.LpBall(len(X.factor), p, values.root(levels.radius)).preimage(X.factor))
    if isinstance(levels, sets.LpBall) and levels.p == np.inf:
        radii = [values.root(levels.radius)] * count
    elif isinstance(levels, sets.Box):
        radii = np.sqrt(levels.upper).tolist()
    else:
        _no_rule(X, "its levels must be a box, an ℓ∞ ball or an ℓ1 ball")
    runs = zip(X._runs(X.factor), radii, strict=True)
    return sets.hull(*(_polar(sets.LpBall(len(F), 2, radius).preimage(F)) for F, radius in runs))


def _lowered(levels: ConvexSet) -> ConvexSet:
    """A ball or a box, if there is one, that bounds the same vectors r ≥ 0 from above."""
    levels = simplify(levels)
    if isinstance(levels, sets.Simplex):
        return sets.LpBall(levels.dim, 1)
    core = as_node(levels)
    if isinstance(core, sets.Box):
        if not ((core.upper >= 0) & (core.upper < np.inf)).all():
            _no_rule(levels, "as a set of levels, its nonnegative part is empty or unbounded")
        return sets.Box(-core.upper, core.upper)
    return core if isinstance(core, sets.LpBall) else levels


@_polar.register
def _absolute(X: sets.AbsoluteNormBall) -> ConvexSet:
    """For a base with nonnegative data, vertices and inequalities trade places."""
    if X.fit is not None:
        squares = sets.Ellitope.from_factors(np.eye(X.dim), X.fit)
        return _polar(sets.AbsoluteNormBall(X.base) & squares)
    base = _lowered(X.base)
    if isinstance(base, sets.LpBall | sets.Box):
        return _polar(base)
    if isinstance(base, sets.Polytope) and _spans_orthant(dense(base.vertices)):
        return sets.AbsoluteNormBall(sets.Polyhedron(base.vertices, 1))
    if isinstance(base, sets.Polyhedron) and _spans_orthant(dense(base.G)) and (base.h > 0).all():
        return sets.AbsoluteNormBall(sets.Polytope(base.G / base.h[:, None]))
    why = "its base must be a ball, a box, or a solid polytope or polyhedron with data ≥ 0"
    _no_rule(X, why)


def _spans_orthant(rows: Array) -> bool:
    return bool((rows >= 0).all() and rows.any(axis=0).all())


@_polar.register
def _polytope(X: sets.Polytope) -> ConvexSet:
    V = dense(X.vertices)
    kept, single = _mirrored(V, V.shape[1])
    if not all(-v in X for v in V[single]):
        _asymmetric(X)
    return sets.LpBall(int(kept.sum()), np.inf).preimage(V[kept])


@_polar.register
def _polyhedron(X: sets.Polyhedron) -> ConvexSet:
    if (X.h < 0).any():
        _asymmetric(X)
    unit = np.where(X.h > 0, X.h, nonzero(linear_maps.largest(X.G, 1)))
    G, h = dense(X.G) / unit[:, None], X.h / unit
    kept, single = _mirrored(np.column_stack([G, h]), X.dim)
    if single.any() and (X.support(-G[single]) > h[single] + 1e-7).any():
        _asymmetric(X)
    return _polar(sets.Box(-h[kept], h[kept]).preimage(G[kept]))


def _mirrored(rows: Array, signed: int) -> tuple[Mask, Mask]:
    """Masks of one row from each mirror pair or lone row, and of the lone rows.

    The mirror image of a row has its first `signed` entries negated, up to rounding.
    """
    from scipy.spatial import KDTree

    rows = rows / nonzero(np.abs(rows).max(axis=0))
    signs = np.where(np.arange(rows.shape[1]) < signed, -1, 1)
    distance, partner = KDTree(rows).query(rows * signs, p=np.inf)
    single = distance > 1e-12 * np.abs(rows[:, :signed]).max(axis=1)
    return single | (partner >= np.arange(len(rows))), single


# Operations


def _symmetric_operands(X: sets.Intersection | sets.Hull) -> tuple[ConvexSet, ...]:
    """The operands; those that are not symmetric may become so by merging."""
    Y = X if facts.is_symmetric(X) else simplify(X)
    return Y.operands if type(Y) is type(X) else (Y,)


def _placed(Y: ConvexSet, run: slice, dim: int) -> ConvexSet:
    """Y in a run of the coordinates, with 0 in the others."""
    before, after = ([facts.origin(size)] if size else [] for size in (run.start, dim - run.stop))
    return sets.product(*before, Y, *after)


@_polar.register
def _translated(X: sets.Translated) -> ConvexSet:
    Y = simplify(X)
    if isinstance(Y, sets.Translated) and isinstance(core := as_node(Y.operand), sets.Polytope):
        Y = sets.Polytope(dense(core.vertices) + Y.shift)
    return _asymmetric(X) if isinstance(Y, sets.Translated) else _polar(Y)


@_polar.register
def _symmetrized(X: sets.Symmetrized) -> ConvexSet:
    Y = simplify(X)
    if not isinstance(Y, sets.Symmetrized):
        return _polar(Y)
    if not isinstance(core := as_node(Y.operand), sets.Polytope):
        _no_rule(X, "its operand must be symmetric, a box or a polytope")
    V = dense(core.vertices)
    i, j = np.triu_indices(len(V), min(len(V) - 1, 1))
    return sets.LpBall(len(i), np.inf, 2).preimage(V[i] - V[j])
