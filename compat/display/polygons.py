"""The polygon of a set in the plane, from the points at which its support function is attained."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.sets import Box, ConvexSet, as_node, queries

#: The error allowed, as a share of the window, and the most vertices to find.
TOLERANCE, VERTICES = 3e-4, 256
_AXES = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


class Polygon(NamedTuple):
    """Vertices in order, one a row; two corners of the window to show; a length for each axis.

    There is one vertex for a point and two for a segment. An unbounded set is cut off far outside
    the window.
    """

    vertices: Array
    window: Array
    unit: Array


def polygon(Y: ConvexSet) -> Polygon:
    """The polygon of a nonempty set of dimension 2."""
    support = Y.support(_AXES)
    window = np.array([-support[2:], support[:2]])
    if np.isinf(window).any():
        window = _finite(Y, window)
        margin = 10 * (np.ptp(window, axis=0).max() or 1.0)
        Y = Y & Box(window[0] - margin, window[1] + margin)
    sides = np.ptp(window, axis=0)
    accuracy = 1e-12 if as_node(Y)._has_exact_support else 1e-6
    noise = accuracy * queries(Y).scaling.scale + 1e-13 * np.abs(window).max(axis=0)
    unit = np.where(sides > noise, sides, max(sides.max(), np.abs(window).max()) or 1.0)

    def extreme(d: Array) -> Array:
        return np.asarray((queries(Y).extreme_points(d / unit) - window[0]) / unit)

    return Polygon(window[0] + unit * _distinct(_refined(extreme)), window, unit)


def _finite(Y: ConvexSet, window: Array) -> Array:
    """A window on an unbounded set: around its point nearest to 0, out to a few times its width."""
    centre = Y.project(np.zeros(2))
    lengths = np.r_[np.abs(window - centre).ravel(), queries(Y).scaling.scale]
    reach = 3 * lengths[np.isfinite(lengths)].max()
    return np.where(np.isfinite(window), window, [centre - reach, centre + reach])


def _refined(extreme: Callable[[Array], Array]) -> Array:
    """Push out each edge along its normal, until none moves. A polygon comes out exactly."""
    points, open_edges = extreme(_AXES), np.ones(4, dtype=bool)
    while len(points) < VERTICES:
        edges = np.roll(points, -1, axis=0) - points
        lengths = np.linalg.norm(edges, axis=1)
        asked = np.flatnonzero(open_edges & (lengths > TOLERANCE))
        if not len(asked):
            break
        normals = edges[asked, ::-1] * [1, -1] / lengths[asked, None]
        farthest = extreme(normals)
        moved = ((farthest - points[asked]) * normals).sum(axis=1) > TOLERANCE
        open_edges[:] = False
        open_edges[asked[moved]] = True
        points = np.insert(points, asked[moved] + 1, farthest[moved], axis=0)
        open_edges = np.insert(open_edges, asked[moved] + 1, True)
    return points


def _distinct(points: Array) -> Array:
    """The points, but only the ends of a segment, and only one of a cluster."""
    centred = points - points.mean(axis=0)
    along, across = np.linalg.svd(centred, full_matrices=False)[2] @ centred.T
    if np.ptp(along) < TOLERANCE:
        return points[:1]
    return points[[along.argmin(), along.argmax()]] if np.ptp(across) < TOLERANCE else points
