"""The scaled ℓρ ball around B·X_s that Ψ needs, and Ψ's shape in floating point."""

from dataclasses import dataclass

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import rigorous
from compat.checker.norms import reach
from compat.checker.proofs import CoordinateArgument
from compat.checker.sparse import stored_like
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.size import is_large
from compat.model import Problem
from compat.proof import provable
from compat.sets import as_node, walk

#: The exponent that stands in for a larger one where a slope is needed.
STEEPEST = 40.0


@dataclass(frozen=True, eq=False)
class Enclosure:
    """‖gamma·Bz‖_ρ ≤ radius for all z in X_s. With ρ = ∞ it adds nothing to the caps."""

    gamma: Array
    rho: float
    radius: float

    def psi(self, caps: Array, r: float) -> tuple[float, Array, float]:
        """Roughly the largest ‖y‖_r with abs(y) ≤ caps in the ball; its slopes in the logarithms
        of the caps, up to a factor; and the logarithm of the ball's multiplier."""
        axes = self.radius / self.gamma
        y = np.minimum(caps, axes)
        unit = float(nonzero(y.max()))
        values = (y / unit) ** min(r, STEEPEST)
        weights = (y / nonzero(axes)) ** self.rho
        if np.inf in (r, self.rho) or weights.sum() <= 1:
            return float(lp_norm(y, r)), values, -1e4
        used, theta = weights > 0, r / self.rho
        ratios = r * np.log(y[used] / unit) - np.log(weights[used]) + np.log(min(theta, 1))
        low, high = ratios.min() - 1, ratios.max() + np.log(len(y)) + 1
        for _ in range(60):  # at the right multiplier, the ball's constraint is active
            log_multiplier = (low + high) / 2
            shares = np.minimum((ratios - log_multiplier) / max(1 - theta, 1e-12), 0)
            if np.exp(shares) @ weights[used] > 1:
                low = log_multiplier
            else:
                high = log_multiplier
        fractions = np.zeros(len(y))
        fractions[used] = np.exp(shares)
        gains = (y / unit) ** r * fractions**theta - np.exp(log_multiplier) * weights * fractions
        slopes = np.maximum(values - np.exp(log_multiplier) * weights / theta, 0) * (caps < axes)
        value = unit * float(np.exp(log_multiplier) + np.maximum(gains, 0).sum()) ** (1 / r)
        return value, slopes, log_multiplier

    def proof(self, caps: Array, r: float) -> CoordinateArgument:
        if np.inf in (r, self.rho):
            return {}
        return {"gamma": self.gamma, "rho": self.rho, "log_price": self.psi(caps, r)[2]}


def prove(problem: Problem, gamma: Array, rho: float) -> Enclosure:
    """The least multiple of a given ball that the checker's rules show to hold B·X_s."""
    tree = provable(problem.signal)
    box = tree.writer(tree.boxes).box(tree.statement)
    with rigorous():
        ball = reach(tree.statement, stored_like(problem.B, problem.B) * gamma[:, None], rho, box)
    return Enclosure(gamma, rho, float(ball.radius.upper))


def derive(problem: Problem) -> list[Enclosure]:
    """Balls worth trying: for the exponent of each leaf, even and scaled to the rows' extents."""
    X, B = provable(problem.signal).set, problem.B
    trivial = Enclosure(np.ones(B.shape[0]), np.inf, np.inf)
    exponents = {node._exponent for node in walk(X)}
    kinds = {node._kind for node in walk(X)}
    is_slow = is_large(problem) and isinstance(B, np.ndarray) and "preimage" in kinds  # to invert
    if problem.loss == np.inf or exponents == {np.inf} or is_slow:
        return [trivial]
    if isinstance(B, np.ndarray):
        extents = as_node(X)._support_bound(B)[0] + as_node(X)._support_bound(-B)[0]
    else:
        lower, upper = as_node(X)._outer_slabs.box
        extents = abs(B) @ (upper - lower)
    known = np.isfinite(extents) & (extents > 0)
    shapes = [np.ones(B.shape[0])]
    if known.any() and np.ptp(extents[known]) > 0:
        shapes.append(1 / np.where(known, extents, extents[known].max()))
    rhos = sorted(exponents - {np.inf})[:4]
    balls = [prove(problem, gamma, rho) for rho in rhos for gamma in shapes]
    return [trivial, *(ball for ball in balls if np.isfinite(ball.radius))]
