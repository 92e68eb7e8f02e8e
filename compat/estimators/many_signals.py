"""A lower bound on the risk from a Gaussian cloud of signals.

Draw x = c + Rg, with g standard normal, and let it miss X with probability at most δ. An estimate
of ε-risk ρ then errs by at most ρ with probability (1 − ε)(1 − δ). Under Gaussian noise the
posterior covariance is P = R(I + RᵀAᵀΣ⁻¹AR)⁻¹Rᵀ, and by Anderson's lemma no estimate errs by at
most ρ more often than ‖BP^(1/2)g‖ ≤ ρ. So ρ is at least that quantile, whatever c and R are.

R takes its shape from the dual matrix of the conic design. Both the quantile and δ are replaced by
confidence limits from the draws.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import bdtrik, betaincinv

from compat.arrays import Array, Mask
from compat.errors import CertificateError, LimitError, SolverError
from compat.estimators.channels import white_basis
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral.columns import Task
from compat.estimators.polyhedral.conic_design import columnwise, spectral
from compat.model import Problem
from compat.sets import as_node, queries
from compat.sets.roundings import from_inside
from compat.solvers.solution import Options
from compat.solvers.threads import blas_threads

#: The chance that either of the two sampled limits is wrong.
DOUBT = 5e-10
#: The draws that choose a cloud, and the fresh ones, in batches, that bound what it gives.
PILOT, BATCHES, BATCH = 1000, 20, 5000
#: The shapes of the clouds are the hardest signals of the conic design at these noise levels.
NOISE_LEVELS = (1.0, 2.0, 4.0, 8.0)


def many_signals(problem: Problem, rng: np.random.Generator) -> float:
    """The bound; 0 if the noise cannot be Gaussian, or if each draw would need a solver."""
    X = as_node(from_inside(problem.signal))
    quick = problem._metric.exponent or as_node(problem._metric.dual_ball)._has_exact_support
    centre = queries(problem.signal).inner_point
    if not (problem.noise._may_be_gaussian and quick and X._evidently_holds(centre[None])[0]):
        return 0.0
    with blas_threads(X.dim):
        seen, clouds = white_basis(problem).H.T @ problem.A, [(0.0, np.zeros((X.dim, 1)))]
        for R in _shapes(problem, seen):
            g = rng.standard_normal((PILOT, R.shape[1]))
            for scale, missed in _scales(lambda x: X._evidently_holds(centre + x), g @ R.T):
                errors = problem.norm(g @ _posterior(problem, seen, scale * R).T)
                quantile = np.quantile(errors, (1 - problem.epsilon) * (1 - missed))
                clouds.append((quantile, scale * R))
        R = max(clouds, key=lambda pair: pair[0])[1]
        spread, outside, batches = _posterior(problem, seen, R), 0, []
        for _ in range(BATCHES):
            g = rng.standard_normal((BATCH, R.shape[1]))
            outside += int(np.count_nonzero(~X._evidently_holds(centre + g @ R.T)))
            batches.append(problem.norm(g @ spread.T))
    errors = np.sort(np.concatenate(batches))
    # Clopper and Pearson's limit on δ, and an order statistic that lies below the quantile.
    missed = betaincinv(outside + 1, len(errors) - outside, 1 - DOUBT)
    rank = np.floor(bdtrik(DOUBT, len(errors), (1 - problem.epsilon) * (1 - missed))) - 1
    return float(errors[int(rank)] * (1 - 1e-6)) if rank >= 0 else 0.0


def _shapes(problem: Problem, seen: Array) -> Iterator[Array]:
    task = Task(problem, True, Options("structured", tolerance=1e-3, patience=120))
    for level in NOISE_LEVELS:
        try:
            if is_diagonal(problem):
                white = problem.noise._additive.whitened(problem.A)
                R = columnwise(task, white / level, True)[0].hardest
            else:
                R = spectral(task, seen / level)[0].hardest
        except (LimitError, SolverError, CertificateError):
            return
        if R is not None and R.any():
            yield R / np.abs(R / queries(problem.signal).scaling.scale[:, None]).max()


def _scales(holds: Callable[[Array], Mask], steps: Array) -> list[tuple[float, float]]:
    """Factors for the steps, each with the share of them that it takes out of the set."""
    low, high = np.full(len(steps), -30.0), np.full(len(steps), 10.0)
    for _ in range(13):
        middle = (low + high) / 2
        inside = holds(2 ** middle[:, None] * steps)
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return [(2 ** np.quantile(low, share), share) for share in (0.005, 0.02, 0.05, 0.1, 0.2, 0.3)]


def _posterior(problem: Problem, seen: Array, R: Array) -> Array:
    """A factor of BPBᵀ."""
    triangle = np.linalg.qr(np.vstack([seen @ R, np.eye(R.shape[1])])).R
    return np.asarray(np.linalg.solve(triangle.T, (problem.B @ R).T).T)
