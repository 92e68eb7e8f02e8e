"""`plot`, which chooses the picture by the class of its argument."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack

from compat.display.trees import Tree
from compat.errors import InputTypeError
from compat.estimators import Allocation, Estimate, Simulation
from compat.fits import Fit
from compat.proof import Cone
from compat.sets import ConvexSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
    from numpy.typing import ArrayLike


class PlotOptions(TypedDict, total=False):
    """The options of `plot`, whose docstring says which picture takes which."""

    onto: ArrayLike | None
    ellipses: ArrayLike
    V: ArrayLike
    label: str | None
    color: ColorType | None
    omega: ArrayLike | None
    signal: ArrayLike | None
    grid: ArrayLike | None
    columns: int
    n_jobs: int | None


def plot(
    thing: ConvexSet | Cone | Tree | Estimate | Fit | Simulation | Allocation,
    ax: Axes | Sequence[Axes] | None = None,
    **options: Unpack[PlotOptions],
) -> Axes:
    """Draw a set, a cone, an expression tree, an estimate or a simulation.

    ===============================  =======================================================
    ``plot(X)``                      the set, or its projection, from its support function
    ``plot(X.cone())``               the same, with ellipses that the cone proves to hold it
    ``plot(tree(X))``                the expression tree, with each set of the plane drawn
    ``plot(estimate)``               columns of the contrast
    ``plot(estimate, omega=omega)``  the estimate of Bx, with its band of intervals
    ``plot(result)``                 a fit with its intervals, and its data with residuals
    ``plot(simulation)``             the simulated errors against the bound
    ``plot(allocation)``             the exposure of each channel
    ===============================  =======================================================

    If the set gives the signal the shape of an image, a fit or an estimate shows the data, the
    image with the regions that the rows of B weigh, and their intervals. For B = I those are an
    image of their widths. Rows with no labels are counted from 0, so the first region is "row 0".
    If the data have a channel for each pixel, the columns of a contrast are images too. With
    `grid`, the picture is that of any other signal.

    Parameters
    ----------
    thing : ConvexSet, Cone, Tree, Estimate, Fit, Simulation or Allocation
        What to draw. A set may be flat, a point or unbounded.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure. Nothing is shown or saved. A fit takes three
        axes, or one for the estimate alone, and the options `signal` and `grid`.

    Other Parameters
    ----------------
    onto : pair of int, or array_like of shape (2, dim)
        The coordinates or the matrix to project onto; for a set, by default the first two. As in
        formulas, the axis x₁ is the coordinate 0. With `omega`, an estimate is then drawn in that
        plane: its tests, its confidence set, its worst pair and the ball of its risk bound. A test
        or a ball that covers the whole plane, once projected, is left out.
    V : array_like, shape (2, 2)
        For a tree: each set is drawn in the least ellipse yᵀVy ≤ τ that its cone proves, with its
        farthest point. Where that falls short of the ellipse, a rule loses. The default is I.
        Each panel is the bound for that set alone: the proof for its parent may put another
        ellipse around it, which `explain` gives.
    ellipses : int, or array_like of shape (count, 2, 2)
        For a set: how many ellipses yᵀVy ≤ τ to draw, or their matrices V. Each is centred at the
        origin, and its τ is the least that the cone certifies; none is drawn where it is infinite.
    label, color
        For a set: as in Matplotlib. A named set is labelled with its name.
    omega, signal : array_like
        For an estimate: one observation, and the true x to draw beside the estimate.
    grid : array_like
        For an estimate or an allocation: the horizontal positions of the entries.
    columns : int
        For an estimate: how many columns of the contrast to draw.
    n_jobs : int
        For an estimate: joblib workers for the intervals.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from compat import LpBall
    >>> ax = plot(LpBall(2, p=1) + LpBall(2, radius=0.5), Figure().subplots(), ellipses=2)
    """
    from compat.display import charts, diagram, shapes

    pictures: dict[type, Callable[..., Axes]] = {
        ConvexSet: shapes.plot_set,
        Tree: diagram.plot_tree,
        Estimate: charts.plot_estimate,
        Fit: charts.plot_fit,
        Simulation: charts.plot_simulation,
        Allocation: charts.plot_allocation,
    }
    if isinstance(thing, Cone):
        thing = thing.set
        options.setdefault("ellipses", True)
    draw = next((draw for kind, draw in pictures.items() if isinstance(thing, kind)), None)
    if draw is None:
        raise InputTypeError(
            "plot takes a set, a cone, a tree, an estimate, a fit, a simulation or an allocation, "
            f"not {type(thing).__name__}"
        )
    known = list(inspect.signature(draw).parameters)[2:]
    for name in options.keys() - known:
        raise InputTypeError(
            f"the plot of this {type(thing).__name__} has no option {name!r}; "
            f"it has {', '.join(known) or 'none'}"
        )
    return draw(thing, ax, **options)
