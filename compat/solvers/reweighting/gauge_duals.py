"""Each gauge of a matrix V as the largest ⟨G, V⟩ over a set of dual matrices G."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from compat.arrays import Array
from compat.conic import conjugate, lp_norm
from compat.conic.gauges import Blocks, Entries, Gauge, Squares
from compat.solvers.reweighting.linalg import ratio


class GaugeDual(ABC):
    """`G` is the current dual matrix. If it has a `stiffness`, G changes by about that times a
    change in V, entry by entry, and need not be semidefinite."""

    G: Array
    stiffness: Array | None = None

    @abstractmethod
    def update(self, V: Array, floor: float) -> float:
        """Move G towards where V is largest, leaving every direction a share of about `floor`
        on average. Return a smooth version of the gauge."""

    def polar(self, pull: Array, G: Array, scale: float) -> float:
        """A multiple of the set that has a member above `pull`. G, a guess at that member, lies in
        the multiple `scale`."""
        return scale * ratio(pull, G)

    def settle(self, values: Array) -> None:
        """Give the gauge's own scalars their best values."""
        return None


class SquaresDual(GaugeDual):
    """G = Σ q_k p_k p_kᵀ, for shares q."""

    def __init__(self, gauge: Squares) -> None:
        P = gauge.points
        self.points = P.toarray() if 20 * P.nnz > P.shape[0] * P.shape[1] else P
        self._adopt(np.ones(P.shape[0]))

    def _adopt(self, q: Array) -> None:
        self.q = q / q.sum()
        G = self.points.T @ (self.points * self.q[:, None])
        self.G = G.toarray() if sp.issparse(G) else G

    def update(self, V: Array, floor: float) -> float:
        squares, q = (self.points * (self.points @ V)).sum(axis=1), self.q
        self._adopt(q * squares / (q @ squares) + floor / len(q))
        return float(np.sqrt(q @ squares**2))


class BlocksDual(GaugeDual):
    """G ⪰ 0 is block diagonal, with a trace of 1."""

    def __init__(self, gauge: Blocks) -> None:
        self.identity = np.eye(len(gauge.index))
        self.G = self.identity / len(gauge.index)
        self.mask = np.zeros_like(self.identity)
        for g in gauge.groups:
            self.mask[np.ix_(g, g)] = 1

    def update(self, V: Array, floor: float) -> float:
        U = V * self.mask
        size = np.sqrt(np.vdot(U @ self.G, U))
        X = (self.identity + U / np.vdot(U, self.G)) / 2
        G = X @ self.G @ X + floor / len(V) * self.identity
        self.G = G / np.trace(G)
        return float(size)


class EntriesDual(GaugeDual):
    """G has a p-norm and a trace of at most 1, and is X·abs(X)^(q − 2) for some ‖X‖_q ≤ 1.

    The gauge has a kink where V is diagonal, so its gradient is taken at V + reach·X, as in the
    method of multipliers.
    """

    def __init__(self, gauge: Entries) -> None:
        self.gauge, self.q, n = gauge, gauge.q, len(gauge.index)
        self.X = np.eye(n) / n ** (1 / (self.q - 1))
        self.update(np.eye(n), 0)

    def _split(self, V: Array, least: float = 0) -> tuple[Array, float]:
        """The w that minimises ‖V − Diag(w)‖_q + max w, and that norm, if it is above `least`."""
        q, unit = self.q, max(np.abs(V).max(), least)
        d = V.diagonal() / unit
        off_diagonal = np.sum(np.abs((V - np.diag(V.diagonal())) / unit) ** q)

        def norm(t: float) -> float:
            total = off_diagonal + np.sum(np.maximum(d - t, 0) ** q)
            return float(max(total ** (1 / q), least / unit, np.abs(d.max() - t), 1e-100))

        def slope(t: float) -> float:
            return float(np.sum((np.maximum(d - t, 0) / norm(t)) ** (q - 1)) - 1)

        t = brentq(slope, 0, 1) if slope(0) > 0 else 0.0
        return unit * np.minimum(d, t), unit * norm(t)

    def update(self, V: Array, floor: float) -> float:
        w, norm = self._split(V)
        size = norm + float(w.max())
        for extrapolating in (False, True):
            w, norm = self._split(moved := V + 2 * size * self.X, 2 * size)
            X = (moved - np.diag(w)) / norm
            self.X = self.X if extrapolating else X
        powers = np.abs(X) ** (self.q - 2)
        self.G = powers * X
        self.stiffness = (self.q - 1) / norm * (powers + 0.3 * np.sqrt(np.mean(powers**2)))
        return size

    def polar(self, pull: Array, G: Array, scale: float) -> float:
        values, U = np.linalg.eigh(G - pull)
        above = pull, pull + (U * np.maximum(values, 0)) @ U.T
        return float(min(max(lp_norm(E.ravel(), conjugate(self.q)), np.trace(E)) for E in above))

    def settle(self, values: Array) -> None:
        values[self.gauge.weights] = self._split(values[self.gauge.index])[0]


def gauge_dual(gauge: Gauge) -> GaugeDual:
    if isinstance(gauge, Squares):
        return SquaresDual(gauge)
    return BlocksDual(gauge) if isinstance(gauge, Blocks) else EntriesDual(gauge)
