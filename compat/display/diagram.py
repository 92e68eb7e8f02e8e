"""The picture of an expression tree, with the root on the left."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.display.canvas import axes
from compat.display.derivation import TIGHT, slack
from compat.display.escapes import in_figure
from compat.display.shapes import draw_ellipse, plot_set, projection
from compat.display.trees import Branch, Tree, label
from compat.errors import InputError
from compat.sets import ConvexSet, queries

#: The size of the type in points, and the width of a character and the height of a row in inches.
FONT, CHARACTER, ROW = 9, 0.0753, 0.4
#: The space between a node and its operands, in characters.
GAP = 4
#: The width of a set's panel in characters, and its height and that of its caption in rows.
PANEL, TALL, CAPTION = 22, 4.0, 2.0
#: What the panels show, and the height of a line of that in rows.
KEY = (
    "Dashed: the least ellipse yᵀVy ≤ τ proved for that set alone; its parent's proof may use "
    "another. Dot: the farthest point found. Slack is a share of τ, the squared radius."
)
LINE = 0.4


def plot_tree(
    tree: Tree, ax: Axes | None, *, V: ArrayLike = ((1, 0), (0, 1)), onto: ArrayLike | None = None
) -> Axes:
    """Each node as a box of text. One that lies in the plane, or is projected, has a panel too."""
    V, dim = arrays.matrix(V, "V"), tree._top.node.dim
    if arrays.root(V, "V").shape[1] != 2:
        raise InputError(f"V is a form in the plane of the picture, but has shape {V.shape}")
    views = {2: np.eye(2)} if onto is None else {2: np.eye(2), dim: projection(dim, onto)[0]}
    boxes: list[tuple[float, float, str, bool]] = []
    panels: list[tuple[float, float, ConvexSet]] = []
    links: list[tuple[list[float], list[float]]] = []
    rows, right = 0.0, 0.0

    def place(branch: Branch[ConvexSet] | str, x: float) -> float:
        """Lay out a node from the column x on, and return its row."""
        nonlocal rows, right
        text = branch if isinstance(branch, str) else label(branch.node)
        below: list[Branch[ConvexSet] | str] = []
        if isinstance(branch, Branch):
            below = [*branch.shown, branch.ellipsis] if branch.hidden else [*branch.shown]
        X = branch.node if isinstance(branch, Branch) else None
        drawn = X if X is not None and X.dim in views and not X.free_symbols else None
        end = x + max(min(len(text), 48), 0 if drawn is None else PANEL + 3)
        ys = [place(operand, end + GAP) for operand in below] or [rows + 1]
        y = (ys[0] + ys[-1]) / 2
        rows = max(rows, y if drawn is None else y + TALL + CAPTION)
        right = max(right, end)
        if drawn is not None:
            panels.append((x, y, drawn))
        fork = end + GAP / 2
        links.extend(([x, fork, fork, end + GAP + 1], [y, y, to, to]) for to in ys if below)
        boxes.append((x, y, text, bool(below)))
        return y

    place(tree._top, 1)
    width = right + 1
    key = textwrap.wrap(KEY, int(1.1 * width)) if panels else []
    foot, rows = rows + 0.5, rows + LINE * len(key)
    shrink = min(1, 16 / (CHARACTER * width))
    is_given = ax is not None
    ax = axes(ax, (shrink * CHARACTER * width + 0.1, ROW * rows + 0.1))
    if is_given:
        shrink = min(1, ax.bbox.width / ax.figure.dpi / (CHARACTER * width))
    for xs, ys in links:
        ax.plot(xs, ys, color="0.5", linewidth=1)
    for x, y, text, operation in boxes:
        fill = "#fdebd0" if operation else "#d6eaf8"
        box = ax.text(x, y, in_figure(text, 48), size=FONT * shrink, family="monospace")
        box.set(va="center", color="black", bbox={"boxstyle": "round", "fc": fill, "ec": "0.5"})
    for x, y, X in panels:
        panel = ax.inset_axes((x + 3, y + 0.5, PANEL, TALL), transform=ax.transData)
        _draw_node(panel, X, views[X.dim], V, FONT * shrink)
    if key:
        ax.text(1, foot, "\n".join(key), size=FONT * shrink, color="0.3", va="top")
    ax.set(xlim=(0, width), ylim=(rows + 0.5, 0.5))
    ax.set_axis_off()
    return ax


def _draw_node(ax: Axes, X: ConvexSet, P: Array, V: Array, size: float) -> None:
    """The set in the least ellipse yᵀVy ≤ τ that its cone proves, and its farthest point."""
    ax.tick_params(labelsize=0.8 * size, length=2, pad=1, color="0.6", labelcolor="0.4")
    ax.spines[:].set_color("0.8")
    if queries(X).is_empty:
        ax.set(xticks=[], yticks=[])
        ax.set_xlabel("empty", size=size)
        return
    plot_set(X, ax, onto=P, label="").set_ylabel("")
    if queries(X).recession is not None:
        ax.set_xlabel("unbounded", size=size)
        return
    gap = X.cone().gap(P.T @ V @ P)
    if gap.upper > 0:
        draw_ellipse(ax, V, gap.upper)
    color = "black" if gap.lower >= (1 - TIGHT) * gap.upper else "C3"
    ax.plot(*P @ gap.point, "o", color=color, markersize=0.5 * size)
    caption = f"τ ≈ {gap.upper:.4g}, attained ≈ {gap.lower:.4g}\n{slack(gap)}"
    ax.set_xlabel(caption, size=size, color=color)
