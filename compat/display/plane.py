"""The picture of an estimate in a plane: the set, the tests, and the signals that pass them."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Polygon
from numpy.typing import ArrayLike

from compat.algebra import polar
from compat.arrays import Array
from compat.display.canvas import axes
from compat.display.polygons import polygon
from compat.display.shapes import plot_set, projection
from compat.errors import InputError
from compat.estimators import Estimate
from compat.sets import Box, ConvexSet, LpBall, queries
from compat.text import upwards

#: A slab is cut off so many times the size of the picture away from it.
BEYOND = 5
#: A combination of tests is blind to the directions that the plane hides if it sees less than this
#: share of them.
BLIND = 1e-7


def plot_plane(
    estimate: Estimate, ax: Axes | None, omega: ArrayLike, x: Array | None, onto: ArrayLike
) -> Axes:
    X, diagnosis = estimate.problem.signal, estimate.diagnose(omega)
    P, tests = projection(X.dim, onto)[0], list(_tests(estimate, omega, onto))
    ax = plot_set(X, axes(ax, (7.6, 4.4)), onto=onto, label="the set X", color="C0")
    sides = np.array(ax.dataLim.size)
    margin = BEYOND * np.where(sides > 0, sides, sides.max() or 1)
    frame = Box(ax.dataLim.min - margin, ax.dataLim.max + margin)
    shade = {"facecolor": to_rgba("C1", 0.3 / (len(tests) + 2)), "edgecolor": to_rgba("C1", 0.7)}
    for k, test in enumerate(tests):
        _outline(ax, test, frame, label="" if k else "each test", zorder=0, **shade)
    if diagnosis.consistent:
        C = estimate.confidence_set(omega)
        plot_set(C, ax, onto=onto, label="the confidence set", color="C2")
        ax.plot(*P @ diagnosis.signal, "o", color="C3", label="the estimate", zorder=4)
        _draw_ball(ax, estimate, diagnosis.value, P, frame)
    else:
        ax.set_title("No signal passes the tests: the data reject the model", fontsize="medium")
    if x is not None:
        ax.plot(*P @ x, "x", color="black", label="the truth", zorder=5)
    pair = P @ estimate.worst_pair().T
    ax.plot(*pair, "s:", color="0.3", markersize=4, linewidth=1, label="the worst pair, for any ω")
    ax.set_adjustable("box")
    ax.margins(0.06)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", frameon=False)
    return ax


def _tests(estimate: Estimate, omega: ArrayLike, onto: ArrayLike) -> Iterator[ConvexSet]:
    """The projection of each test ‖Mu − d‖ ≤ 1, unless that is the whole plane.

    The coordinates that the plane hides can cancel any part of the residual that they reach.
    """
    problem, H, joint = estimate.problem, estimate.H, estimate.certificate._joint
    scale = queries(problem._plain.signal).scaling.scale
    P = problem._extend(projection(problem.signal.dim, onto)[0]) * scale
    M, d = H.T @ problem._plain.A * scale, estimate._observation(omega) @ H
    G = M @ np.linalg.pinv(P)
    for rows in filter(len, np.split(np.arange(len(M)), range(joint, len(M)))):
        U, reached, _ = np.linalg.svd(M[rows] - G[rows] @ P)
        kept = U[:, np.count_nonzero(reached > BLIND * np.linalg.norm(M[rows])) :].T
        if (kept @ G[rows]).any():
            yield (LpBall(len(kept)) + kept @ d[rows]).preimage(kept @ G[rows])


def _draw_ball(ax: Axes, estimate: Estimate, value: Array, P: Array, frame: Box) -> None:
    """The signals whose error would be within the risk bound."""
    problem, bound = estimate.problem, estimate.risk_bound
    with suppress(InputError):  # the unit ball of a `Norm` may have no formula
        ball = P @ (bound * polar(problem._metric.dual_ball) + value).preimage(problem.B)
        label = f"error ≤ {upwards(bound, 3)}, the risk bound"
        vertices = _outline(ax, ball, frame, label=label, fill=False, color="C3", linestyle="--")
        reach = np.abs(2 * vertices - frame.lower - frame.upper) / (frame.upper - frame.lower)
        if (reach < 0.99).all():  # a ball that the frame cuts off must run off the picture
            ax.update_datalim(vertices)


def _outline(ax: Axes, Y: ConvexSet, frame: Box, **style: Any) -> Array:
    """Draw the part of Y within the frame, if it has a border there, and return its vertices."""
    corners = product(*zip(frame.lower, frame.upper, strict=True))
    if all(corner in Y for corner in corners) or queries(Y & frame).is_empty:
        return np.zeros((0, 2))
    vertices = polygon(Y & frame).vertices
    ax.add_artist(Polygon(vertices, linewidth=1, **style))
    return vertices
