"""The picture of an expression tree, with the root on the left."""

from matplotlib.axes import Axes

from compat.display.canvas import axes
from compat.display.escapes import in_figure
from compat.display.trees import Branch, Tree, label
from compat.sets import ConvexSet

#: The size of the type in points, and the width of a character and the height of a row in inches.
FONT, CHARACTER, ROW = 9, 0.0753, 0.4
#: The space between a node and its operands, in characters.
GAP = 4


def plot_tree(tree: Tree, ax: Axes | None) -> Axes:
    boxes: list[tuple[float, float, str, bool]] = []
    links: list[tuple[list[float], list[float]]] = []
    rows = 0

    def place(branch: Branch[ConvexSet] | str, x: float) -> float:
        """Lay out a node from the column x on, and return its row."""
        nonlocal rows
        text = branch if isinstance(branch, str) else label(branch.node)
        below: list[Branch[ConvexSet] | str] = []
        if isinstance(branch, Branch):
            below = [*branch.shown, branch.ellipsis] if branch.hidden else [*branch.shown]
        end = x + min(len(text), 48)
        ys = [place(operand, end + GAP) for operand in below] or [rows := rows + 1]
        y = (ys[0] + ys[-1]) / 2
        fork = end + GAP / 2
        links.extend(([x, fork, fork, end + GAP + 1], [y, y, to, to]) for to in ys if below)
        boxes.append((x, y, text, bool(below)))
        return y

    place(tree._top, 1)
    width = max(x + min(len(text), 48) for x, _, text, _ in boxes) + 1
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
    ax.set(xlim=(0, width), ylim=(rows + 0.5, 0.5))
    ax.set_axis_off()
    return ax
