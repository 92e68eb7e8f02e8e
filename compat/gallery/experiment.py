"""The paper's numerical experiment: three estimates on `double_integration`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.estimators import Estimate, LinearEstimate, design, linear_estimate
from compat.estimators.simulation import quietly_recovered
from compat.gallery.problems import double_integration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGMAS = (0.1, 0.01, 0.001, 0.0001)


@dataclass(frozen=True, eq=False)
class Round:
    """The result of the experiment at one noise level, from `run`.

    Attributes
    ----------
    sigma : float
        The standard deviation of the noise.
    estimates : dict
        The estimates, under the names "linear", "conic" and "coordinate".
    errors : dict
        For each name, the errors of that estimate. All three see the same observations.

    Examples
    --------
    >>> run(0.01, n=4, signals=2).errors["conic"].shape
    (2,)
    """

    sigma: float
    estimates: dict[str, Estimate | LinearEstimate]
    errors: dict[str, Array]


def run(
    sigma: float, *, n: int = 64, signals: int = 20, seed: int | np.random.Generator | None = 0
) -> Round:
    """Recover signals drawn uniformly from the box, with each estimate as the paper builds it.

    Parameters
    ----------
    sigma : float
        The standard deviation of the Gaussian noise.
    n : int, optional
        The number of unknowns.
    signals : int, optional
        The number of signals. Each is observed once.
    seed : int or numpy.random.Generator, optional
        The source of the random numbers.

    Returns
    -------
    Round

    Examples
    --------
    >>> list(run(0.01, n=8, signals=2).errors)
    ['linear', 'conic', 'coordinate']
    """
    problem, rng = double_integration(n, sigma), arrays.generator(seed)
    x = rng.uniform(-1, 1, (arrays.count(signals, "signals"), n))
    omega = problem.observe(x, rng)
    estimates: dict[str, Estimate | LinearEstimate] = {
        "linear": linear_estimate(problem, tighten=False),
        "conic": design(problem, "conic", tighten=False),
        "coordinate": design(problem, "coordinate", tighten=False),
    }
    errors = {
        name: problem.norm(quietly_recovered(estimate, omega) - x @ problem.B.T)
        for name, estimate in estimates.items()
    }
    return Round(sigma, estimates, errors)


def draw(rounds: Sequence[Round], figure: Figure) -> Figure:
    """Fill a figure with a panel for each round: the errors of each estimate, sorted.

    Parameters
    ----------
    rounds : sequence of Round
        Results of `run`.
    figure : matplotlib.figure.Figure
        An empty figure.

    Returns
    -------
    matplotlib.figure.Figure
        The same figure.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> len(draw([run(0.01, n=4, signals=2)], Figure()).axes)
    1
    """
    for k, outcome in enumerate(rounds):
        ax = figure.add_subplot((len(rounds) + 1) // 2, min(len(rounds), 2), k + 1)
        for (name, errors), marker in zip(outcome.errors.items(), "os^", strict=True):
            ranks = np.arange(1, len(errors) + 1)
            ax.plot(ranks, np.sort(errors), marker=marker, markersize=4, label=name)
        ax.set(title=f"σ = {outcome.sigma:g}", xlabel="signals, by error", ylabel="2-norm error")
        ax.set_ylim(bottom=0)
        ax.locator_params(axis="x", integer=True)
        ax.legend()
    return figure
