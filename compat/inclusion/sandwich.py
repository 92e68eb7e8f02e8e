"""In a low dimension: a polytope that lies in one set and holds the other, with a margin."""

import numpy as np

from compat.inclusion import points
from compat.proof.trees import provable
from compat.sets import ConvexSet, queries

#: The highest dimension, and the most facets to examine.
DIMENSION, FACETS = 5, 1500


def sandwich(X: ConvexSet, Y: ConvexSet) -> bool | None:
    """Grow a polytope of points of Y, beyond each facet that X is not proved to stay behind."""
    from scipy.spatial import ConvexHull, QhullError

    if X.dim > DIMENSION or not queries(X).is_compact or queries(Y).is_empty:
        return None
    bounded = Y
    if queries(Y).recession is not None:
        centre, signs = queries(X).scaling.centre, np.vstack([np.eye(X.dim), -np.eye(X.dim)])
        radius = np.abs(X.support(signs) - signs @ centre).max()
        bounded = points.truncated(Y, centre, 4 * radius + queries(X).scaling.scale)
    if not points.is_steady(bounded):
        return None
    centre, scale = queries(bounded).scaling.centre, queries(bounded).scaling.scale
    start = np.random.default_rng(0).standard_normal((X.dim + 1, X.dim)) / scale
    vertices = [points.extreme_point(bounded, d) for d in (*start, *-start)]
    passed: set[bytes] = set()
    while len(passed) < FACETS and len(vertices) <= FACETS:
        V = np.array(vertices)
        try:
            facets = ConvexHull((V - centre) / scale).equations if X.dim > 1 else [[1, 0], [-1, 0]]
        except QhullError:  # Y is flat
            return None
        normals = np.unique(np.array(facets)[:, :-1], axis=0) / scale
        G = np.array([g for g in normals if g.tobytes() not in passed])
        if not len(G):
            return True
        margin = np.abs(G) @ points.blur(bounded, V).max(axis=0)
        needed = provable(X).support(G)[0] + margin
        is_behind = needed <= (G @ V.T).max(axis=1)
        passed |= {g.tobytes() for g in G[is_behind]}
        for g, height in zip(G[~is_behind], needed[~is_behind], strict=True):
            vertices.append(y := points.extreme_point(bounded, g))
            if not g @ y >= height:
                x = points.extreme_point(X, g)
                outside = points.is_outside(x, points.blur(X, x), Y)
                return False if outside and points.is_steady(X) else None
    return None
