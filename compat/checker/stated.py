"""The box around a set that its nodes state, in time proportional to their nonzeros.

Each step also holds for αX, with the middle times α, as `Reader` needs below a hull. The ends are
rounded outwards, unlike those of `ranges.evident_box`, which therefore looks through no map.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from compat.checker.intervals import Floats, Interval, Matrix, written_out
from compat.checker.sparse import SparseInterval
from compat.checker.tree import Statement


def stated_box(node: Statement) -> Interval:
    """The box, with an infinite radius about 0 for each coordinate that may lack an end."""
    return _closed(_ends(node))


def vertex_ranges(node: Statement) -> Floats:
    """The least and the largest value of each coordinate of a polytope."""
    vertices = node.data["vertices"]
    return np.array([written_out(vertices.min(axis=0)), written_out(vertices.max(axis=0))])


def _ends(node: Statement) -> Floats:
    """The lower and the upper end of each coordinate, as two rows."""
    if node.kind in ("intersection", "preimage"):
        return _within(node, _whole_space(node.dim))
    data, below = node.data, [_ends(part) for part in node.parts]
    match node.kind:
        case "box":
            return np.array([data["lower"], data["upper"]])
        case "ball" | "group" | "nuclear":  # each of these norms is at least the ∞-norm
            return np.outer([-1, 1], np.full(node.dim, data["radius"]))
        case "polytope":
            return vertex_ranges(node)
        case "product":
            return np.hstack(below)
        case "hull":
            return np.array([np.min(below, axis=0)[0], np.max(below, axis=0)[1]])
        case "moved":
            return _outwards(_closed(below[0]) * data["factor"] + data["shift"])
        case "symmetrized":
            return _outwards((_closed(below[0]) - _closed(below[0])) * 0.5)
        case "image":
            return _outwards(_closed(below[0]) @ sp.csr_array(data["M"]).T)
    return _whole_space(node.dim)


def _within(node: Statement, known: Floats) -> Floats:
    """The ends of the points of the set that are within the `known` ends."""
    if node.kind == "intersection":
        for part in sorted(node.parts, key=lambda part: part.kind == "preimage"):
            known = _within(part, known)
        return known
    if node.kind == "preimage":
        return narrowed(known, node.data["M"], _ends(node.parts[0]))
    lower, upper = _ends(node)
    return np.array([np.maximum(known[0], lower), np.minimum(known[1], upper)])


def narrowed(ends: Floats, M: Interval | Matrix, limits: Floats) -> Floats:
    """The ends of x, given also that M x lies within `limits`."""
    G = SparseInterval.of(M)
    return _below(_below(ends, G, limits[1]), -G, -limits[0])


def _below(ends: Floats, G: SparseInterval, h: Floats) -> Floats:
    """The ends of x, given also that each row has Σ g_j·x_j ≤ h.

    Each term is at least some l_j, by the ends. If that is finite for all the other terms, then
    g_j·x_j ≤ h − Σ l + l_j. That bounds the entries of x ≥ 0 by their total, for example, and the
    coordinates that a diagonal map scales.
    """
    is_positive, is_negative = G.values.lower > 0, G.values.upper < 0
    end = np.select([is_positive, is_negative], list(ends[:, G.column]), np.inf)
    is_open = ~np.isfinite(end)
    least = G.values * np.where(is_open, 0, end)
    room = (-replace(G, values=least).sum() + h)[G.row] + least
    bound = _outwards(room * G.values.reciprocal())
    is_known = np.bincount(G.row, is_open, len(h))[G.row] == is_open
    lower, upper = ends.copy()
    np.maximum.at(lower, G.column, np.where(is_known & is_negative, bound[0], -np.inf))
    np.minimum.at(upper, G.column, np.where(is_known & is_positive, bound[1], np.inf))
    return np.array([lower, upper])


def _whole_space(dim: int) -> Floats:
    return np.outer([-np.inf, np.inf], np.ones(dim))


def _closed(ends: Floats) -> Interval:
    """The ends as an interval. Ends that cross are those of an empty set, which any box holds."""
    is_finite = np.isfinite(ends).all(axis=0)
    box = Interval.between(*np.sort(np.where(is_finite, ends, 0), axis=0))
    return Interval(box.mid, np.where(is_finite, box.rad, np.inf))


def _outwards(box: Interval) -> Floats:
    """The ends of an interval, which are infinite where it has overflowed or is not a number."""
    ends = np.array([box.lower, box.upper])
    return np.where(np.isfinite(ends).all(axis=0), ends, _whole_space(len(box)))
