"""Losses that are an ℓr norm of the error, once each entry is multiplied by a weight."""

from fractions import Fraction

import numpy as np

from compat.checker.intervals import Interval
from compat.checker.tree import Statement


def weighted_norm(dual_ball: Statement) -> tuple[float, Interval] | None:
    """An r and weights, if the support function of the set is seen to be ‖weights·w‖_r. Rounding
    may make r too small, which only makes that norm larger."""
    if (ball := _axes(dual_ball)) is None:
        return None
    q, weights = ball
    r = np.inf if q == 1 else 1.0 if q == np.inf else q / (q - 1)
    while 1 < q < np.inf and Fraction(r) * (Fraction(q) - 1) > Fraction(q):
        r = float(np.nextafter(r, 0))
    return r, weights


def _axes(node: Statement) -> tuple[float, Interval] | None:
    """The exponent and the half-axes of a set that is an ℓq ball, stretched along the axes."""
    kind, data, ones = node.kind, node.data, Interval.of(np.ones(node.dim))
    if kind == "ball":
        return float(data["p"]), ones * data["radius"]
    if kind == "box" and np.array_equal(data["lower"], -data["upper"]):
        return np.inf, ones * data["upper"]
    if kind == "ellitope" and not node.parts and len(data["sizes"]) == 1:
        rows = len(M := Interval.of(data["factor"]))
        return _through(M, (2.0, Interval.of(np.ones(rows))), inverse=True)
    if len(node.parts) != 1 or (ball := _axes(node.parts[0])) is None:
        return None
    if kind in ("image", "preimage"):
        return _through(Interval.of(data["M"]), ball, inverse=kind == "preimage")
    if kind == "moved" and not np.any(data["shift"]):
        return ball[0], ball[1] * abs(data["factor"])
    return ball if kind == "symmetrized" else None


def _through(
    M: Interval, ball: tuple[float, Interval], *, inverse: bool
) -> tuple[float, Interval] | None:
    """The image or the inverse image of such a ball, if M only scales and permutes entries."""
    if any((np.count_nonzero(M.mid, axis=axis) != 1).any() for axis in (0, 1)):
        return None
    (q, axes), sizes = ball, Interval.of(np.abs(M.mid))
    return q, (sizes.T @ axes.reciprocal()).reciprocal() if inverse else sizes @ axes
