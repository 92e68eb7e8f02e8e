"""The search for a few channels.

The penalty W of a quadratic design stands for the signal set. While it is fixed, a subset S of the
channels is judged by B(W + A_SᵀΣ_S⁻¹A_S/κ)⁻¹Bᵀ, where κ is about the square of a quantile. That
needs no solver. It proposes subsets, greedily and by exchanges, and real designs decide among them.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array, Indices
from compat.checker.central import noise_radius
from compat.conic import lp_norm
from compat.errors import CompatError
from compat.estimators import size, unbounded
from compat.estimators.allocation.trials import Trials
from compat.estimators.central import quadratic
from compat.estimators.central.ellipsoid import ConfidenceEllipsoid
from compat.estimators.channels import rough_means
from compat.estimators.planner import best_quadratic
from compat.estimators.polyhedral.columns import Task
from compat.estimators.polyhedral.enclosure import STEEPEST
from compat.model import Problem
from compat.sets import queries
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Options

#: How many of the most promising exchanges are tried before giving up.
EXCHANGES = 12
#: The values of κ, over the square of the quantile of one row.
QUANTILES = (1.0, 0.25, 4.0)
#: The share of W that goes to the box around the set, for the directions that a design left free.
BOX = 0.1


class Forecast:
    """The judge of subsets, for white responses and rows of B in units where W is the identity."""

    def __init__(self, problem: Problem, W_root: Array, kappa: float) -> None:
        plain = size.working(unbounded.bounded(problem), by_cones=True)[0]
        spread = plain.noise._spread(rough_means(plain), 1) * np.sqrt(kappa)
        seen, self.B = (
            sl.solve_triangular(W_root, M.T, trans="T").T
            for M in (plain.A / spread[:, None], plain.B)
        )
        #: A complex channel has two responses.
        self.responses = seen.reshape(-1, problem.A.shape[0], seen.shape[1])
        self.r = min(plain._metric.exponent or 2, STEEPEST)

    def with_one_more(self, chosen: Indices) -> Array:
        """For each channel, the score if it joins the chosen ones, and ∞ if it is one of them."""
        n = self.B.shape[1]
        R = np.linalg.qr(np.vstack([*self.responses[:, chosen], np.eye(n)])).R
        root = sl.solve_triangular(R, np.eye(n))
        B, seen = self.B @ root, self.responses @ root
        gains = (seen @ B.T) ** 2 / (1 + (seen**2).sum(axis=2, keepdims=True))
        left = np.maximum((B**2).sum(axis=1) - gains.sum(axis=0), 0)
        scores = lp_norm(np.sqrt(left), self.r)
        scores[chosen] = np.inf
        return np.asarray(scores)

    def greedy(self, count: int) -> Indices:
        """Channels that are added one by one; all at once if the time is up."""
        chosen = np.zeros(0, dtype=int)
        while len(chosen) < count:
            more = count - len(chosen) if deadline().is_up else 1
            chosen = np.r_[chosen, np.argsort(self.with_one_more(chosen), kind="stable")[:more]]
        return chosen

    def exchanged(self, chosen: Indices) -> Indices:
        """The subset once no single exchange lowers its score."""
        chosen, settled, k = chosen.copy(), 0, 0
        while settled < len(chosen) and not deadline().is_up:
            scores = self.with_one_more(np.delete(chosen, k))
            if scores.min() < (1 - 1e-6) * scores[chosen[k]]:
                chosen[k], settled = scores.argmin(), 0
            settled, k = settled + 1, (k + 1) % len(chosen)
        return chosen

    def neighbours(self, chosen: Indices) -> list[Indices]:
        """The subsets that differ in one channel and have the least scores."""
        scores = np.array([self.with_one_more(np.delete(chosen, k)) for k in range(len(chosen))])
        scores[:, chosen] = np.inf
        best = np.argsort(scores, axis=None, kind="stable")[:EXCHANGES]
        pairs = zip(*np.unravel_index(best[scores.flat[best] < np.inf], scores.shape), strict=True)
        return [np.r_[np.delete(chosen, k), new] for k, new in pairs]


def _penalty(problem: Problem) -> Array:
    """A triangular root of the W of a quadratic design, scaled to be about 1 on the set."""
    plain = size.working(unbounded.bounded(problem), by_cones=True)[0]
    task, scale = Task(plain, True, Options(tolerance=1e-3)), queries(plain.signal).scaling.scale
    certificate = quadratic.proved(task, best_quadratic(task)).certificate
    ellipsoid, roots = ConfidenceEllipsoid(certificate), certificate.proof["central"]["roots"]
    tau = ellipsoid.rho**2 - float(noise_radius(roots, certificate._joint).mid) ** 2
    rows = ellipsoid.set_rows[:, :-1] * np.sqrt((1 - BOX) / tau if tau > 0 else 0)
    box = np.sqrt(BOX / len(scale)) * np.eye(len(scale))
    return np.asarray(np.linalg.qr(np.vstack([rows, box])).R / scale)


def search(trials: Trials, count: int) -> Iterator[None]:
    """Propose subsets under the penalty of all channels, and then under that of the best subset,
    for as long as that changes. Yield after each design."""
    problem, m = trials.problem, trials.problem.A.shape[0]
    first = _penalty(problem)
    square = problem._extended.noise._deviations(problem.epsilon, True) ** 2

    def proposals() -> Iterator[Indices]:
        leader = trials.best
        # Unknowns that belong to channels, such as their bounded errors, keep the first penalty.
        is_own = leader and leader.estimate.problem._extended.signal.dim == len(first)
        try:
            W_root = _penalty(leader.estimate.problem) if leader and is_own else first
        except CompatError:
            W_root = first
        forecasts = [Forecast(problem, W_root, factor * square) for factor in QUANTILES]
        yield from (forecast.exchanged(forecast.greedy(count)) for forecast in forecasts)
        if leader:
            chosen = np.flatnonzero(leader.exposures)
            yield from (forecast.exchanged(chosen) for forecast in forecasts)
            if trials.best is leader:
                yield from forecasts[0].neighbours(chosen)

    while True:
        leader = trials.best
        for chosen in proposals():
            exposures = np.isin(np.arange(m), chosen).astype(np.float64)
            if exposures.tobytes() not in trials.bounds:
                trials.attempted(exposures)
                yield
        if trials.best is leader:
            return
