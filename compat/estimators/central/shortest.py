"""The shortest affine interval for each row of B, under Gaussian noise (Donoho, 1994).

Weights g give a row the bias β and the deviation s. Its cap is a quantile of the folded normal law,
and is convex in g. The coordinate design minimises β + r·s for a noise radius r, and a bisection
seeks the r at which that sum is tangent to the cap. The weights are the best mixture of the answers
on its two sides.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from compat.arrays import Array, Indices
from compat.checker.proofs import AffineArgument, CoordinateArgument
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.central.quadratic import AUXILIARY
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral.auxiliary import auxiliary_directions, capped_rows
from compat.estimators.polyhedral.columns import RESERVE, Contrast, Directions, Task
from compat.estimators.polyhedral.coordinate_design import Coordinates, diagonal_weights
from compat.model import Problem
from compat.proof import Certificate, provable
from compat.sets.geometry.membership import map_arrays
from compat.solvers.deadlines import deadline, time_limited

#: The points that are tried on the way from one set of weights to another.
STEPS = np.linspace(0, 1, 65)
#: The most solves after the first, and the share of the bound that is not worth one.
ROUNDS, ACCURACY = 4, 3e-4
#: The largest factor by which a round raises the radius.
STRIDE = 2.0


class Rows(NamedTuple):
    """The weights g of each row of B, its bias, and the proof of that."""

    G: Array
    biases: Array
    proof: CoordinateArgument


class Shares(NamedTuple):
    """For each row: which of its candidates is best, its cap, and its share of ε."""

    choice: Indices
    caps: Array
    tails: Array


def applies(problem: Problem) -> bool:
    """Whether the loss is the largest error of a row, and that error is normal. From ε = 1/2 on,
    a cap could lie below its bias."""
    is_normal = problem.noise._law.is_gaussian and problem.noise._is_random
    has_rows = isinstance(problem.B, np.ndarray) and bool(problem._metric.exponent)
    return problem._is_entrywise and is_normal and has_rows and problem.epsilon < 0.5


def design(task: Task, start: Contrast, rounds: int = ROUNDS) -> Contrast:
    """The affine estimate, from the coordinate design's contrast."""
    problem, coordinates, old = task.problem, Coordinates(task), start.certificate
    A, B = problem.A, problem.B
    epsilon = (1 - AUXILIARY) * problem.epsilon

    def judged(G: Array, proof: CoordinateArgument | None = None) -> Rows:
        return Rows(G, *coordinates.widths(B - G @ A, proof))

    if is_diagonal(problem):
        found, rounds = judged(diagonal_weights(problem, B)), 0
    else:
        found = judged(old._row_weights, capped_rows(old.proof["coordinate"]))
    is_rough = start.solution.solver == "first-order"
    with time_limited(0 if is_rough else None):
        noisy, biased = found, judged(0 * found.G)
    rows, shares = _towards(problem, noisy, biased, epsilon)
    radius, accuracy = -ndtri(epsilon / len(B) / 2), task.options.rough if is_rough else ACCURACY
    low, high, tangent = 0.0, np.inf, _tangent_radius(problem, found, shares)
    for _ in range(rounds):
        # A larger radius gives more bias, and so a smaller tangent. The best lies between the two.
        low, high = max(low, min(radius, tangent)), min(high, max(radius, tangent))
        # About the most that is left to gain: in a narrow range, and at a large radius.
        if deadline().is_up or min(np.log(high / low) ** 2 / 8, 0.5 / low**2) < accuracy:
            break
        radius = min(np.sqrt(low * high), STRIDE * low)
        found = judged(*coordinates.directions(B, 2 * ndtr(-radius)))
        tangent = _tangent_radius(problem, found, shares)
        noisy, biased = (found, biased) if tangent > radius else (noisy, found)
        rows, shares = _towards(
            problem, rows, _towards(problem, noisy, biased, epsilon)[0], epsilon
        )
    return Contrast(_proved(problem, rows, epsilon), shares.caps.max(), start.solution)


def _tails(biases: Array, deviations: Array, caps: Array | float) -> Array:
    """The chance that each error exceeds its cap."""
    with np.errstate(over="ignore"):
        near, far = (np.array([biases, -biases]) - caps) / np.maximum(deviations, 1e-300)
    return np.asarray(ndtr(near) + ndtr(far))


def _caps(biases: Array, deviations: Array, tails: Array) -> Array:
    """The inverse of `_tails`, from above. It lies between the one-sided and the two-sided one."""
    low, high = -ndtri(tails) + 0 * biases, -ndtri(tails / 2) + 0 * biases
    ratios = np.minimum(biases, 40 * deviations) / nonzero(deviations)
    for _ in range(45):
        middle = (low + high) / 2
        is_enough = ndtr(-middle) + ndtr(-middle - 2 * ratios) <= tails
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    return np.asarray((biases + high * deviations) * (1 + 1e-10))


def _shared(biases: Array, deviations: Array, epsilon: float) -> Shares:
    """Share ε so that the largest cap is least, given candidates for each row in its columns.

    Those that set the bound have equal caps. A reserve keeps the others from rising to that.
    """
    reserve = RESERVE * epsilon / len(biases)
    even = np.full((len(biases), 1), epsilon / len(biases) - reserve)
    low, high = 0.0, float(_caps(biases, deviations, even).min(axis=1).max())
    for _ in range(45):
        middle = (low + high) / 2
        is_enough = _tails(biases, deviations, middle).min(axis=1).sum() <= (1 - RESERVE) * epsilon
        low, high = (low, middle) if is_enough else (middle, high)
    tails = _tails(biases, deviations, high).min(axis=1) + reserve
    tails *= (1 - 1e-8) * epsilon / tails.sum()
    caps = _caps(biases, deviations, tails[:, None])
    return Shares(caps.argmin(axis=1), caps.min(axis=1), tails)


def _towards(problem: Problem, rows: Rows, other: Rows, epsilon: float) -> tuple[Rows, Shares]:
    """The best point for each row on the way to other weights. The proofs mix as the weights do."""
    first, last = (problem.noise._additive.loadings(end.G.T) for end in (rows, other))
    products = np.array(
        [(a * b).sum(axis=0) for a, b in ((first,) * 2, (first, last), (last,) * 2)]
    )
    variances = products.T @ np.array([(1 - STEPS) ** 2, 2 * STEPS * (1 - STEPS), STEPS**2])
    biases = np.outer(rows.biases, 1 - STEPS) + np.outer(other.biases, STEPS)
    deviations = np.sqrt(np.maximum(variances, 0)) + problem._original._drift * biases
    shares = _shared(biases, deviations, epsilon)
    steps = STEPS[shares.choice]

    def mixed(one: Array, another: Array) -> Array:
        return np.asarray(((1 - steps) * one.T + steps * another.T).T)

    proof = map_arrays(mixed, rows.proof, other.proof)
    return Rows(mixed(rows.G, other.G), mixed(rows.biases, other.biases), proof), shares


def _tangent_radius(problem: Problem, rows: Rows, shares: Shares) -> float:
    """The slope of a cap in the deviation over that in the bias, as a mean over the rows that take
    most of ε. It falls from infinity, with no bias, to the one-sided quantile."""
    deviations = lp_norm(problem.noise._additive.loadings(rows.G.T).T, 2)
    ratios = np.clip(rows.biases, 0.01 * deviations, 40 * deviations) / nonzero(deviations)
    ratios[deviations == 0] = 40
    quantiles = _caps(ratios, np.ones(len(ratios)), shares.tails)
    radii = quantiles / np.tanh(ratios * quantiles) - ratios
    return float(np.exp(np.average(np.log(radii), weights=shares.tails)))


def _proved(problem: Problem, rows: Rows, epsilon: float) -> Certificate:
    """H holds the weights and the auxiliary contrasts, which share what is left of ε."""
    lengths, tree = lp_norm(rows.G, np.inf), provable(problem.signal)
    is_used, half = lengths > 0, (problem.B - rows.G @ problem.A) / 2
    U = np.c_[rows.G[is_used].T / lengths[is_used], auxiliary_directions(problem)]
    directions = Directions(problem, U)
    t = directions.thresholds(AUXILIARY * directions.even, True)
    weights = np.zeros((len(lengths), len(t)))
    weights[is_used, np.arange(is_used.sum())] = lengths[is_used] * t[: is_used.sum()]
    upper, support = tree.support(half, rows.proof["support"])
    lower, opposite = tree.support(-half, rows.proof["opposite"])
    argument: CoordinateArgument = {"weights": weights, "support": support, "opposite": opposite}
    # The caps follow from the checker's own biases and deviations, which a first pass fills in.
    affine: AffineArgument = {"offsets": upper - lower, "caps": np.full(len(lengths), 1e150)}
    draft = directions.proved(t, {"coordinate": argument, "affine": affine}).proof["affine"]
    caps = _shared(draft["biases"][:, None], draft["deviations"][:, None], epsilon).caps
    return directions.proved(t, {"coordinate": argument, "affine": affine | {"caps": caps}})
