"""What all pictures share. Matplotlib loads slowly, so these modules load when first needed."""

from typing import Literal

from matplotlib.axes import Axes

from compat.errors import InputTypeError

#: Up to this many entries, a vector is drawn as separate points.
FEW = 16


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputTypeError(
            f"ax must be Matplotlib axes, not {type(ax).__name__}; pass other options by name"
        )
    return ax


def legend(ax: Axes, place: Literal["best", "upper right"] = "best") -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=place, fontsize="small", framealpha=0.9)
