"""The picture of an image, with the regions over which the rows of B take their sums."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from mpl_toolkits.axes_grid1 import make_axes_locatable

from compat.arrays import Array
from compat.display.canvas import FEW, axes
from compat.errors import InputError
from compat.labels import is_default, shown
from compat.model import Problem


def image_shape(problem: Problem) -> tuple[int, ...]:
    """The rows and columns of the signal, if it is an image, and otherwise nothing."""
    shape = problem.signal._array_shape
    return shape if shape is not None and len(shape) == 2 and min(shape) > 1 else ()


def image_axes(ax: Axes | Sequence[Axes] | None) -> tuple[Axes | None, Axes, Axes]:
    """Those for the data, the image and the intervals. A single one is split, and has no data."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 3, figsize=(11, 4.2), layout="constrained")[1]
    given = [axes(each) for each in np.ravel(np.array(ax))]
    if len(given) == 1:
        return None, given[0], make_axes_locatable(given[0]).append_axes("right", "100%", 0.7)
    if len(given) != 3:
        raise InputError(f"an image is drawn on one axes or on three, not on {len(given)}")
    return given[0], given[1], given[2]


def draw_data(ax: Axes, problem: Problem, omega: Array, missing: tuple[str, ...]) -> None:
    """As an image, if there is a channel for each pixel, and the missing ones can be placed.

    A fit labels the channels that it keeps with their numbers, unless they have labels already.
    """
    shape, absent = image_shape(problem), set(missing)
    image = np.full(shape, np.nan)
    kept = [k for k in range(image.size) if str(k) not in absent]
    numbers = [name for name in problem.labels.channels or () if isinstance(name, int)]
    if missing and numbers == kept and not problem._is_complex:
        image.flat[kept] = omega[: len(kept)]
        draw_image(ax, image, f"The data ω ({len(missing):,} missing, in blue)")
        ax.set_facecolor("deepskyblue")
    elif not missing and len(omega) == image.size:
        draw_image(ax, omega.reshape(shape), "The data ω")
    else:
        ax.plot(omega, ".", markersize=5 if len(omega) < 300 else 1)
        ax.set_xlabel("channel")
        ax.set_title("The data ω", fontsize="medium")


def draw_image(ax: Axes, image: Array, title: str) -> None:
    shading = ax.imshow(image, cmap="gray")
    bar = ax.figure.colorbar(shading, cax=ax.inset_axes((0, -0.07, 1, 0.04)), location="bottom")
    bar.ax.tick_params(labelsize="small")
    ax.set(xticks=[], yticks=[])
    ax.set_title(title, fontsize="medium")


def draw_columns(ax: Axes, columns: Array, names: list[str], shape: tuple[int, ...]) -> None:
    """Each column as an image, on a grid that fills the axes. Red is positive and blue negative."""
    down = math.isqrt(len(names)) or 1
    across = math.ceil(len(names) / down)
    for k, (column, name) in enumerate(zip(columns.T, names, strict=True)):
        row, place = divmod(k, across)
        corner = (place + 0.04) / across, (down - 1 - row + 0.14) / down
        panel, peak = ax.inset_axes((*corner, 0.92 / across, 0.84 / down)), abs(column).max() or 1
        panel.imshow(column.reshape(shape), cmap="RdBu_r", vmin=-peak, vmax=peak)
        panel.set(xticks=[], yticks=[], xlabel=name)
    ax.set_axis_off()


def row_names(problem: Problem) -> list[str]:
    """The labels of the rows of B, or else "row 0" and so on. A bare number would pass for the
    label that the user gave to a region, and those start at 1."""
    names, rows = problem.labels.rows, range(problem.B.shape[0])
    return [f"row {k}" if names is None or is_default(names) else shown(names, k) for k in rows]


def draw_regions(ax: Axes, problem: Problem, shape: tuple[int, ...]) -> None:
    """Outline and name the pixels that each row of B weighs, if the rows are few enough to name."""
    if problem.B.shape[0] > FEW:
        return
    names, halo = row_names(problem), [withStroke(linewidth=2.5, foreground="black")]
    for k, row in enumerate(sp.csr_array(problem.B).toarray() != 0):
        if row.all() or not row.any():
            continue
        inside = row.reshape(shape)
        down, across = (np.arange(-1, length + 1) for length in shape)
        ax.contour(across, down, np.pad(inside, 1), [0.5], colors="C1", linewidths=1.2)
        top = np.flatnonzero(inside.any(axis=1))[0]
        label = ax.text(np.flatnonzero(inside[top]).mean(), top, names[k], parse_math=False)
        label.set(
            ha="center",
            va="bottom" if top else "top",
            color="white",
            weight="bold",
            path_effects=halo,
        )
    ax.set(xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5))
