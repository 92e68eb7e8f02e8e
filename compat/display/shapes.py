"""The picture of a set, and of the ellipses that its cone certifies."""

import numbers

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.display.canvas import axes, legend
from compat.display.escapes import in_figure
from compat.display.polygons import polygon
from compat.errors import InputError
from compat.proof import Cone
from compat.sets import ConvexSet, Named, queries
from compat.sets.base import numeric


def plot_set(
    X: ConvexSet,
    ax: Axes | None,
    *,
    onto: ArrayLike | None = None,
    ellipses: ArrayLike = 0,
    label: str | None = None,
    color: ColorType | None = None,
) -> Axes:
    P, names = projection(numeric(X, "the set").dim, onto)
    if queries(X).is_empty:
        queries(X).require_compact("the set")
    vertices, window, unit = polygon(X if np.array_equal(P, np.eye(2)) else P @ X)
    forms = _forms(ellipses, np.maximum(np.abs(window).max(axis=0), unit / 2))
    ax = axes(ax, (5.0, 4.4))
    label = in_figure(X.name, 40) if label is None and isinstance(X, Named) else label
    closed = np.vstack([vertices, vertices[:1]])
    style = {1: {"marker": "o", "linestyle": ""}, 2: {"linewidth": 2.5}}.get(len(vertices), {})
    (line,) = ax.plot([], [], color=color, label=label, **style)  # type: ignore[arg-type]
    line.set_data(*closed.T)  # set afterwards, so that the window alone decides the limits
    if len(vertices) > 2:
        ax.add_artist(Polygon(vertices, facecolor=to_rgba(line.get_color(), 0.2), linewidth=0))
    ax.update_datalim(window)
    _draw_ellipses(ax, X.cone(), P, forms)
    sides = np.sort(ax.dataLim.size)
    if sides[1] < 10 * sides[0] or len(vertices) < 3:
        ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set(xlabel=names[0], ylabel=names[1])
    if label or forms:
        ax.margins(0.15)
        legend(ax, "upper right")
    return ax


def projection(dim: int, onto: ArrayLike | None) -> tuple[Array, list[str]]:
    """The 2 × dim matrix of the view, and the names of its axes. As in formulas, x₁ is x[0]."""
    if onto is None and dim == 1:
        return np.eye(2, 1), ["$x_1$", ""]
    P = arrays.array((0, 1) if onto is None else onto, "onto")
    if P.shape == (2, dim):
        return P, ["$(Px)_1$", "$(Px)_2$"]
    if P.shape != (2,) or not np.isin(P, np.arange(-dim, dim)).all():
        raise InputError(
            f"onto must be two coordinates below {dim}, or a matrix of shape (2, {dim})"
        )
    chosen = P.astype(int) % dim
    return (chosen[:, None] == np.arange(dim)).astype(float), [f"$x_{{{k + 1}}}$" for k in chosen]


def _forms(ellipses: ArrayLike, unit: Array) -> list[Array]:
    """The given 2 × 2 forms, or so many of them: ellipses at even angles, in the given units."""
    if isinstance(ellipses, numbers.Integral):
        count = arrays.count(4 if ellipses is True else int(ellipses), "ellipses", least=0)
        angles = np.pi * np.arange(count) / max(count, 1)
        normals = np.c_[np.cos(angles), np.sin(angles)]
        stretch = 3 if count > 1 else 0
        return [(np.eye(2) + stretch * np.outer(u, u)) / np.outer(unit, unit) for u in normals]
    forms = arrays.array(ellipses, "ellipses")
    if forms.shape[-2:] != (2, 2):
        raise InputError(f"ellipses must be a count or 2 × 2 matrices, but has shape {forms.shape}")
    return [F.T @ F for F in (arrays.root(V, "an ellipse") for V in forms.reshape(-1, 2, 2))]


def _draw_ellipses(ax: Axes, cone: Cone, P: Array, forms: list[Array]) -> None:
    """yᵀVy = τ for each V, with the least τ that the cone allows."""
    label: str | None = "certified by the cone"
    for V in forms:
        if 0 < (tau := cone.bound(P.T @ V @ P)) < np.inf:
            draw_ellipse(ax, V, tau, label)
            label = None


def draw_ellipse(ax: Axes, V: Array, tau: float, label: str | None = None) -> None:
    """yᵀVy = τ. A singular V gives two lines."""
    angles = np.linspace(0, 2 * np.pi, 361)
    unit = np.sqrt(np.where(V.diagonal() > 0, V.diagonal(), V.max()))
    values, vectors = np.linalg.eigh(V / np.outer(unit, unit))
    radii = np.sqrt(tau / np.maximum(values, 1e-8))
    points = (np.c_[np.cos(angles), np.sin(angles)] * radii) @ vectors.T / unit
    ax.add_artist(Line2D(*points.T, color="0.3", linewidth=0.9, linestyle="--", label=label))
    if values[0] > 1e-4:
        ax.update_datalim(points)
