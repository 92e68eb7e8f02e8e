"""The pictures of a contrast, a recovery, a fit, simulated errors and an allocation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.display import images
from compat.display.canvas import FEW, axes, legend
from compat.display.plane import plot_plane
from compat.errors import InputError
from compat.estimators import Allocation, Estimate, Simulation
from compat.fits import Fit
from compat.labels import Labels, aligned_vectors, is_default, shown
from compat.linear_maps import count_nonzero, dense
from compat.model import Problem
from compat.text import counted, upwards

#: An axis shows at most this many labels.
TICKS = 24

Vector = ArrayLike | None


class _Found(NamedTuple):
    """An estimate of Bx, its limits unless the model is rejected, and how those hold."""

    problem: Problem
    value: Array
    limits: tuple[Array, Array] | None
    truth: Array | None
    kind: str

    @property
    def label(self) -> str:
        return f"intervals, {self.problem._guarantee.percent} {self.kind}"


def plot_estimate(
    estimate: Estimate,
    ax: Axes | None,
    *,
    omega: Vector = None,
    signal: Vector = None,
    grid: Vector = None,
    onto: Vector = None,
    columns: int = 6,
    n_jobs: int | None = None,
) -> Axes:
    """Some columns of the contrast or, given an observation, the recovery with its intervals."""
    if omega is None and signal is not None:
        raise InputError("a signal is drawn beside its estimate: pass the observation omega too")
    if omega is None and onto is not None:
        raise InputError("the confidence set is that of an observation: pass omega too")
    if omega is None:
        count = arrays.count(columns, "columns")
        return _contrast(estimate, axes(ax), grid, count)
    problem = estimate.problem
    data, x = estimate._observation(omega), _signal(problem, signal)
    if onto is not None:
        return plot_plane(estimate, ax, omega, x, onto)
    diagnosis = estimate.diagnose(omega)
    limits = estimate.intervals(omega, n_jobs=n_jobs) if diagnosis.consistent else None
    found = _Found(problem, diagnosis.value, limits, _truth(problem, x), "for all at once")
    if images.image_shape(problem) and grid is None:
        return _image(ax, found, diagnosis.signal, data, ())
    return _band(axes(ax), found, grid)


def _abscissae(ax: Axes, grid: Vector, size: int, name: str) -> Array:
    if grid is not None:
        return arrays.vector(grid, "grid", size)
    ax.set_xlabel(name)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return np.arange(float(size))


def _contrast(estimate: Estimate, ax: Axes, grid: Vector, count: int) -> Axes:
    """Some columns of H, as images or curves: the weightiest, or else the first images or
    evenly spaced curves."""
    H, argument = estimate._bounded.H, estimate.certificate._argument
    count = min(count, H.shape[1])
    shape = images.image_shape(estimate.problem)
    as_images = bool(shape) and H.shape[0] == np.prod(shape) and grid is None
    which, last = ("the first", count - 1) if as_images else ("evenly spaced", H.shape[1] - 1)
    chosen = np.linspace(0, last, count).round().astype(int)
    if "roots" in argument:
        sizes = np.linalg.norm(H, axis=0) if estimate.certificate._joint else 1
        chosen = np.argsort(-np.abs(argument["roots"]) * sizes, kind="stable")[:count]
        which = "the weightiest"
    names = [f"H[:, {j}]" for j in chosen]
    scale = "each drawn to its own scale"
    if as_images:
        images.draw_columns(ax, dense(H[:, chosen]), names, shape)
        scale += "; red is positive, blue negative"
    else:
        _curves(ax, dense(H[:, chosen]), names, grid)
    if count < H.shape[1]:
        some = f"{count} of {H.shape[1]} columns, {which}"
    else:
        some = counted(count, "column")
    ax.set_title(f"The contrast: {some}\n({scale})", fontsize="medium")
    return ax


def _curves(ax: Axes, H: Array, names: list[str], grid: Vector) -> None:
    """The columns of H, one above the other."""
    t = _abscissae(ax, grid, len(H), "channel of the observation")
    for row, h in enumerate(H.T):
        ax.axhline(-row, color="0.85", linewidth=0.8)
        peak = np.abs(h).max() or 1.0
        ax.plot(t, 0.45 * h / peak - row, marker="o" if len(H) <= FEW else "", markersize=3)
    ax.set_yticks(-np.arange(len(names)), names)


def _signal(problem: Problem, signal: Vector) -> Array | None:
    if signal is None:
        return None
    signal = aligned_vectors(signal, "signal", problem.labels.unknowns)
    return arrays.vector(problem.signal._flattened(signal, "signal"), "signal", problem.signal.dim)


def _truth(problem: Problem, x: Array | None, denominators: Array | None = None) -> Array | None:
    if x is None:
        return None
    return problem.B @ x / (1 if denominators is None else denominators @ x)


def _label_ticks(ax: Axes, names: Labels) -> None:
    """Show the labels of a table, or some of them, as plain text."""
    if names is not None and not is_default(names):
        places = range(0, len(names), 1 + (len(names) - 1) // TICKS)
        _named_ticks(ax, places, [shown(names, k) for k in places])


def _named_ticks(ax: Axes, places: range, texts: list[str]) -> None:
    rotation = 90 if sum(map(len, texts)) >= 40 else 0
    ax.set_xticks(places, texts, rotation=rotation, parse_math=False)


def _legend_above(ax: Axes, columns: int) -> None:
    """There it covers no interval."""
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )


def _image(
    ax: Axes | Sequence[Axes] | None,
    found: _Found,
    signal: Array,
    omega: Array,
    missing: tuple[str, ...],
) -> Axes:
    """The data, the estimated image, and the intervals of its regions or else of its pixels."""
    problem, shape = found.problem, images.image_shape(found.problem)
    data, main, bars = images.image_axes(ax)
    if data is not None:
        images.draw_data(data, problem, omega, missing)
    images.draw_image(main, signal.reshape(shape), "The estimate")
    images.draw_regions(main, problem, shape)
    B = problem.B
    is_by_pixel = B.shape[0] == count_nonzero(B) == np.count_nonzero(B.diagonal()) == len(signal)
    if is_by_pixel and found.limits is not None and np.isfinite(found.limits).all():
        lower, upper = found.limits
        title = f"Widths of the {found.label}"
        if found.truth is not None:
            missed = int(np.sum((found.truth < lower) | (found.truth > upper)))
            title += f"\nThey miss the truth in {counted(missed, 'pixel')}"
        images.draw_image(bars, (upper - lower).reshape(shape), title)
    else:
        _band(bars, found, None).set_xlabel("row of B")
        if B.shape[0] <= FEW:
            _named_ticks(bars, range(B.shape[0]), images.row_names(problem))
        if found.limits is not None:
            _legend_above(bars, columns=1)
    return main


def _band(ax: Axes, found: _Found, grid: Vector) -> Axes:
    """An estimate with its intervals. An infinite one runs off the picture."""
    problem, value, truth = found.problem, found.value, found.truth
    limits: Any = found.limits
    t = _abscissae(ax, grid, problem.B.shape[0], "entry of Bx")
    few = problem.B.shape[0] <= FEW
    if few:
        ax.margins(x=0.5 / len(t))
    _label_ticks(ax, problem.labels.rows if grid is None else None)
    (line,) = ax.plot(t, value, "o" if few else "-", label="estimate", zorder=3)
    if truth is not None:
        ax.plot(t, truth, "x" if few else "--", color="black", linewidth=1, label="truth", zorder=4)
    if limits is None:
        ax.set_title("The data reject the model, so there are no intervals", fontsize="medium")
    else:
        if np.isinf(limits).any():
            finite = np.r_[value, np.ravel(limits)]
            finite = finite[np.isfinite(finite)] if np.isfinite(finite).any() else np.zeros(1)
            margin = 0.2 * (np.ptp(finite) or 1)
            limits = np.clip(limits, *ax.set_ylim(finite.min() - margin, finite.max() + margin))
        draw, width = (ax.vlines, 7) if few else (ax.fill_between, 0)
        draw(t, *limits, color=line.get_color(), alpha=0.25, linewidth=width, label=found.label)
    ax.set_ylabel("Bx")
    legend(ax)
    return ax


def plot_fit(
    result: Fit, ax: Axes | Sequence[Axes] | None, *, signal: Vector = None, grid: Vector = None
) -> Axes:
    """On one axes, the estimate. On three, or in a new figure, the data and the residuals too."""
    problem, certificate = result.problem, result.certificate
    limits = (result.lower, result.upper) if result.consistent else None
    kind = "for all at once" if certificate.simultaneous else "for each on its own"
    truth = _truth(problem, _signal(problem, signal), certificate.denominators)
    found = _Found(problem, result.value, limits, truth, kind)
    if images.image_shape(problem) and grid is None:
        return _image(ax, found, result.signal, certificate.omega, result._gaps.missing)
    main, *others = fit_axes(axes(None).figure) if ax is None else map(axes, np.ravel(np.array(ax)))
    if len(others) not in (0, 2):
        raise InputError(f"a fit is drawn on one axes or on three, not on {len(others) + 1}")
    _band(main, found, grid)
    if result.consistent:
        _legend_above(main, columns=3)
    if certificate.denominators is not None:
        main.set_ylabel("ratio")
    if others:
        _residuals(result, *others)
    return main


def _residuals(result: Fit, top: Axes, bottom: Axes) -> None:
    omega, mean, scores = result.residuals()
    size = 5 if len(omega) < 300 else 1
    top.plot(omega, ".", markersize=size, label="data ω")
    top.plot(mean, color="black", linewidth=1, label="fitted mean")
    top.tick_params(labelbottom=False)
    legend(top)
    bottom.axhspan(-2, 2, color="0.9")
    bottom.plot(scores, ".", markersize=size)
    order = ": real parts, then imaginary" if result.problem._is_complex else ""
    bottom.set(xlabel=f"channel{order}", ylabel="residual / σ")
    _label_ticks(bottom, result.problem.labels.channels)


def fit_axes(figure: Figure | SubFigure) -> list[Axes]:
    """Fill a figure with the three axes of a fit."""
    figure.clear()
    figure.set(size_inches=(11, 4.5), layout_engine="constrained")
    mosaic = figure.subplot_mosaic("AB;AC", height_ratios=[2.5, 1])
    return [mosaic[name] for name in "ABC"]


def plot_simulation(simulation: Simulation, ax: Axes | None) -> Axes:
    ax, errors, estimate = axes(ax), simulation.errors, simulation.estimate
    bound = estimate.risk_bound
    problem = estimate.problem
    top = 1.05 * max(bound, errors.max()) or 1.0
    trials = f"{counted(len(simulation.signals), 'signal')} × {counted(errors.shape[-1], 'trial')}"
    ax.hist(errors.ravel(), bins=60, range=(0, top), alpha=0.6, label=f"errors: {trials}")
    share = f"{100 * (1 - problem.epsilon):g}%"
    quantile = f"{share} quantile of the worst signal: {simulation.quantile:.3g}"
    ax.axvline(simulation.quantile, ymax=0.75, color="black", ls="--", lw=1, label=quantile)
    proved = f"proved bound, {problem._guarantee.percent}: {upwards(bound, 3)}"
    ax.axvline(bound, ymax=0.75, color="C3", label=proved)
    ax.set(xlim=(0, top), xlabel="error", ylabel="trials")
    ax.margins(y=0.35)
    legend(ax, "upper right")
    return ax


def plot_allocation(allocation: Allocation, ax: Axes | None, *, grid: Vector = None) -> Axes:
    """A stem for each channel, as high as its exposure."""
    ax, exposures, labels = axes(ax), allocation.exposures, allocation.labels
    places, equal = _abscissae(ax, grid, len(exposures), "channel"), allocation._equal_bound
    ax.vlines(places, 0, exposures)
    ax.plot(places, exposures, "o", markersize=3, clip_on=False)
    if equal is None:
        ax.set_yticks([0, 1], ["left out", "kept"])
    else:
        ax.axhline(1, color="0.5", linestyle=":", label=f"equal exposures: risk ≤ {upwards(equal)}")
        ax.set_ylabel("exposure")
    if grid is None and labels and not is_default(labels):
        named = np.sort(np.argsort(-exposures, kind="stable")[:TICKS])
        ax.set_xticks(named, [shown(labels, k) for k in named], rotation=90, parse_math=False)
    bound = f"{upwards(allocation.estimate.risk_bound)} {allocation.problem._guarantee.brief}"
    ax.set_title(f"The best choice found: proved risk ≤ {bound}", fontsize="medium")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax
