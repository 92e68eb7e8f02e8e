"""The search for exposures.

A design weighs the channels by a matrix Θ, and its noise costs Σ Θ_ii σ_i²/t_i at the exposures t.
For a fixed Θ the best t_i are proportional to σ_i √Θ_ii. The search alternates that
with the design.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic.linalg import nonzero
from compat.estimators import size, unbounded
from compat.estimators.allocation.trials import Trial, Trials
from compat.estimators.channels import rough_means
from compat.estimators.estimate import Estimate
from compat.estimators.polyhedral.columns import Task
from compat.estimators.polyhedral.rows import best_weights
from compat.estimators.summary import row_bounds
from compat.model import Problem
from compat.solvers.solution import Options

#: How many designs in a row may gain less than the `TOLERANCE`.
STALLS, TOLERANCE = 5, 1e-4
#: Each step is lengthened by this power. From 2 on, the steps would swing for ever.
STRETCH = 1.7
#: The largest ratio of a channel's cost to its exposure that one step acts on.
TRUST = 3.0
#: The least exposure. It keeps every channel in the problem, and costs the others next to nothing.
FLOOR = 1e-6


def search(trials: Trials) -> Iterator[None]:
    """Improve on equal exposures, and yield after each design.

    Channels that nearly repeat a better one fade slowly, so the steps gather momentum, as in
    Nesterov's method. A step that raises the bound loses it, and starts again from the best trial.
    """
    m = trials.problem.A.shape[0]
    best = trials.designed(np.ones(m))
    yield
    if trials.problem.B.shape[0] == 1:
        trial = trials.attempted(_for_one_row(trials.problem))
        best = trial if trial and trial.bound < best.bound else best
        yield
    streak, stalls, stretch, earlier = 0, 0, STRETCH, best.exposures
    while stalls < STALLS:
        aim = _stepped(best, stretch)
        trial = trials.attempted(_normalised(aim * (aim / earlier) ** (streak / (streak + 3))))
        stalls = 0 if trial and trial.bound < (1 - TOLERANCE) * best.bound else stalls + 1
        if trial and trial.bound < best.bound:
            best, streak, earlier, stretch = trial, streak + 1, aim, min(2 * stretch, STRETCH)
        else:
            streak, stretch = 0, stretch if streak else stretch / 2
        yield


def _normalised(exposures: Array) -> Array:
    exposures = np.maximum(exposures / (exposures.mean() or 1), FLOOR)
    return np.asarray(exposures / exposures.mean())


def _by_channel(values: Array, problem: Problem) -> Array:
    """The sums over the real and the imaginary part of each channel."""
    return np.asarray(values.reshape(-1, problem.A.shape[0]).sum(axis=0))


def _stepped(trial: Trial, stretch: float) -> Array:
    costs = _by_channel(_costs(trial.estimate._bounded), trial.estimate.problem)
    ratios = np.clip(costs / nonzero(costs.mean()) / trial.exposures, 1 / TRUST, TRUST)
    return _normalised(trial.exposures * ratios ** (stretch / 2))


def _costs(estimate: Estimate) -> Array:
    """What the noise of each channel adds to the bound, up to a common factor."""
    certificate, problem = estimate.certificate, estimate._working[0]
    variances, argument = problem.noise._spread(rough_means(problem), 0) ** 2, certificate._argument
    if "signal" in argument:
        return np.asarray(certificate.H**2 @ argument["roots"] ** 2 * variances)
    if "weights" not in argument:  # the data do not help
        return np.ones(len(variances))
    G = certificate._row_weights
    deviations = nonzero(np.sqrt((G * G) @ variances))
    caps, _, noise = row_bounds(certificate)
    if (r := problem._metric.exponent or 2) < np.inf:
        slopes = (caps / nonzero(caps.max())) ** (r - 1)
    else:  # a row counts as much as its tail falls with the bound
        quantiles = (noise + caps.max() - caps) / deviations
        slopes = np.exp(-(quantiles**2) / 2) / deviations
    return np.asarray((slopes * noise / deviations**2) @ (G * G) * variances)


def _for_one_row(problem: Problem) -> Array:
    """At their best exposures, the weights g have the deviation Σ σ_i abs(g_i)/√Σt (Elfving, 1952).
    So one convex problem chooses both."""
    working = size.working(unbounded.bounded(problem))[0]
    noise, total = working.noise, problem.A.shape[0]
    thresholds = noise._spread(rough_means(working), 1) * noise._deviations(problem.epsilon, True)
    H = sp.diags_array(np.sqrt(total) / thresholds, format="csr")
    weights = np.nan_to_num(best_weights(Task(working, True, Options()), H).multipliers[0])
    return _normalised(np.sqrt(_by_channel(weights**2, problem)))
