"""The picture of an allocation."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from compat import arrays
from compat.display.canvas import axes, legend
from compat.display.charts import TICKS
from compat.estimators import Allocation
from compat.labels import is_default
from compat.text import upwards


def plot_allocation(
    allocation: Allocation, ax: Axes | None = None, *, grid: ArrayLike | None = None
) -> Axes:
    """A stem for each channel, as high as its exposure."""
    ax, exposures, labels = axes(ax), allocation.exposures, allocation.labels
    m, equal = len(exposures), allocation._equal_bound
    places = np.arange(float(m)) if grid is None else arrays.vector(grid, "grid", m)
    ax.vlines(places, 0, exposures)
    ax.plot(places, exposures, "o", markersize=3, clip_on=False)
    if equal is None:
        ax.set_yticks([0, 1], ["left out", "kept"])
    else:
        ax.axhline(1, color="0.5", linestyle=":", label=f"equal exposures: risk ≤ {upwards(equal)}")
        ax.set_ylabel("exposure")
    if grid is None:
        ax.set_xlabel("channel")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    if grid is None and labels and not is_default(labels):
        named = np.sort(np.argsort(-exposures, kind="stable")[:TICKS])
        ax.set_xticks(named, [str(labels[k]) for k in named], rotation=90, parse_math=False)
    bound = f"{upwards(allocation.estimate.risk_bound)} {allocation.problem._confidence}"
    ax.set_title(f"The best choice found: proved risk ≤ {bound}", fontsize="medium")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax
