"""ℓρ balls around the image of a set, and the function Ψ of the coordinate bound."""

from collections import Counter
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from flint import arb

from compat.checker.intervals import UNIT, Floats, Interval, conjugate, gather, written_out
from compat.checker.sparse import AnyInterval, SparseInterval
from compat.checker.tree import Statement, everything

#: The most entries of a sparse matrix that is written out, to find its pseudo-inverse.
MAX_INVERTED = 10**7


class Reach(NamedTuple):
    """‖D x − centre‖_ρ ≤ radius on a set, and so ‖D z‖_ρ ≤ radius on its symmetrisation."""

    centre: Interval
    radius: Interval


def _least(bounds: list[Reach]) -> Reach:
    return min(bounds, key=lambda bound: np.nan_to_num(bound.radius.upper, nan=np.inf))


def _operator_norm(D: AnyInterval, p: float, rho: float) -> Interval:
    """Bound ‖D‖ from ℓp to ℓρ: Hölder on the rows, Hölder on the columns, or Schur's test."""
    bounds = [D.norm(conjugate(p)).norm(rho), D.T.norm(rho).norm(conjugate(p))]
    columns, rows = (arb(float(X.norm(1).max().upper)) for X in (D.T, D))
    if p <= rho < np.inf and rows > 0:
        bounds.append(Interval.from_arb([rows * (columns / rows) ** (1 / arb(rho))])[0])
    return -gather([-bound for bound in bounds]).max()


def reach(node: Statement, D: AnyInterval, rho: float, box: Interval | None = None) -> Reach:
    """An ℓρ ball around D·X, from the tree alone. `box` holds the points of X that matter."""
    box = everything(node) if box is None else box
    origin, data = Interval.of(np.zeros(len(D))), node.data

    def around(E: AnyInterval, held: Interval) -> Reach:
        sizes: Any = abs(E)
        return Reach(E @ held.mid, (sizes @ held.rad).norm(rho))

    bounds = [Reach(origin, Interval.of(np.inf)), around(D, box)]
    if node.kind == "ball":
        bounds.append(Reach(origin, _operator_norm(D, data["p"], rho) * data["radius"]))
    elif node.kind == "box":
        bounds.append(around(D, Interval.between(data["lower"], data["upper"])))
    elif node.kind == "intersection":
        bounds += [reach(part, D, rho, box) for part in node.parts]
    elif node.kind == "product":
        pieces = zip(node.parts, node.pieces(), strict=True)
        found = [reach(part, D[:, run], rho, box[run]) for part, run in pieces]
        bounds.append(Reach(*(gather(column).sum() for column in zip(*found, strict=True))))
    elif node.kind == "moved":
        inner = (box - data["shift"]) * Interval.of(data["factor"]).reciprocal()
        centre, radius = reach(node.parts[0], D * data["factor"], rho, inner)
        bounds.append(Reach(centre + D @ data["shift"], radius))
    elif node.kind in ("image", "symmetrized", "hull"):
        found = [reach(part, D @ data["M"] if data else D, rho) for part in node.parts]
        centres, radii = (gather(column) for column in zip(*found, strict=True))
        mean = Interval.of(centres.mid.mean(axis=1))
        symmetric = Reach(origin, radii[0])
        common = Reach(mean, ((centres.T - mean).norm(rho) + radii).max())
        bounds.append(symmetric if node.kind == "symmetrized" else common)
    elif isinstance(D, SparseInterval):  # the rules below make dense matrices
        if node.kind == "preimage":  # any Y will do, and this is exact for a diagonal M
            M = sp.csr_array(data["M"])
            Y = D @ (M.T / np.maximum(M.power(2).sum(axis=1), 1e-300))
            inner = reach(node.parts[0], Y, rho, (SparseInterval.of(M) * box).sum())
            rest = around(D + -(Y @ M), box)
            bounds.append(Reach(inner.centre + rest.centre, inner.radius + rest.radius))
    elif node.kind == "polytope":
        images = (D @ data["vertices"].T).T
        for centre in (origin, Interval.of(images.mid.mean(axis=0))):
            bounds.append(Reach(centre, (images - centre).norm(rho).max()))
    elif node.kind == "preimage" or (node.kind == "ellitope" and not node.parts):
        M = data["M"] if node.parts else data["factor"]
        ball = Statement("ball", M.shape[0], "", {"p": 2, "radius": 1.0})
        is_affordable = isinstance(M, np.ndarray) or prod(M.shape) <= MAX_INVERTED
        if is_affordable and (node.parts or len(data["sizes"]) == 1):
            M = written_out(M)
            Y = Interval.of(D.mid @ np.linalg.pinv(M))
            inner = reach((*node.parts, ball)[0], Y, rho, Interval.of(M) @ box)
            rest = around(D - Y @ M, box)
            bounds.append(Reach(inner.centre + rest.centre, inner.radius + rest.radius))
    return _least(bounds)


def psi(caps: Floats, axes: Floats, r: float, rho: float, log_price: float) -> Interval:
    """Bound the largest ‖y‖_r with 0 ≤ y ≤ caps and ‖y / axes‖_ρ ≤ 1.

    With u_i = (y_i/axes_i)^ρ and θ = r/ρ this is a knapsack: maximise Σ axes_i^r·u_i^θ subject to
    Σ u_i ≤ 1. Any price for the budget gives a bound, which is exact for θ ≤ 1. Equal items are
    priced once.
    """
    caps = np.minimum(caps, axes)
    caps, axes, unit = caps[caps > 0], axes[caps > 0], float(caps.max())
    if r == np.inf or rho == np.inf or not len(caps):
        return Interval.of(caps).norm(r)
    pairs = list(zip(caps.tolist(), axes.tolist(), strict=True))
    counts = Counter(pairs)
    values = {(cap, axis): (arb(cap) / unit) ** r for cap, axis in counts}
    weights = {(cap, axis): (arb(cap) / axis) ** rho for cap, axis in counts}
    theta, price = arb(r) / rho, arb(log_price).exp()
    best = price
    for pair, count in counts.items():
        value, weight = values[pair], weights[pair]
        profit = (value - price * weight).max(arb(0))  # a convex profit peaks at an end
        if r < rho and not theta * value >= price * weight:  # a concave one may peak inside
            profit = (
                (1 - theta) * value * (theta * value / (price * weight)) ** (r / (arb(rho) - r))
            )
        best += count * profit
    if r > rho and len(caps) <= 1024:
        value, weight = (
            Interval.from_arb([of[pair] for pair in pairs]) for of in (values, weights)
        )
        best = best.min(arb(_knapsack(value, weight, theta)))
    return Interval.from_arb([best ** (1 / arb(r)) * unit])[0]


def _knapsack(values: Interval, weights: Interval, theta: arb, cells: int = 4096) -> float:
    """The knapsack for θ > 1, where at the maximum every item but one is whole or absent.

    A front lists the best (weight, value) pairs of whole items. Pairs whose weights share a cell
    merge into the lighter weight and the larger value, so thinning only rounds upwards.
    """
    slack = 4 * (len(values) + 8) * UNIT  # covers the roundings in the sums below
    value, weight = values.upper * (1 + slack), np.maximum(weights.lower - slack, 0)
    grid = np.arange(cells + 1) / cells
    chords = (
        Interval.from_arb([arb(0)] + [arb(x) ** theta for x in grid[1:].tolist()]).upper + slack
    )

    def extended(front: Floats, items: range) -> Floats:
        for i in items:
            pairs = np.hstack([front, front + np.array([[weight[i]], [value[i]]])])
            w, v = pairs[:, np.argsort(pairs[0], kind="stable")[: np.count_nonzero(pairs[0] <= 1)]]
            first = np.flatnonzero(np.diff(np.floor(w * cells), prepend=-1))
            front = np.array([w[first], np.maximum.accumulate(np.maximum.reduceat(v, first))])
        return front

    def best(front: Floats, items: range) -> float:
        """The maximum when the partial item is among `items`, and `front` holds all the others."""
        if len(items) == 1:
            share = (1 - front[0] + slack) / max(weight[items[0]], 1e-300) * (1 + slack)
            return float((front[1] + value[items[0]] * np.interp(share, grid, chords)).max())
        left, right = items[: len(items) // 2], items[len(items) // 2 :]
        return max(best(extended(front, left), right), best(extended(front, right), left))

    return best(np.zeros((2, 1)), range(len(value)))
