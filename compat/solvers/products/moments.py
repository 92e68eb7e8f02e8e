"""The weights N of the products, by the primal-dual hybrid gradient method.

The products give the form p(w) = Σ N_ij (s_i·s_j − Σ u_l²), which is at least 0 on the region. So
W = τ − p is at most τ there. The design that uses W, and its dual, are

    minimise τ + tr Θ    subject to  W ⪰ 0 and W + AᵀΘA ⪰ BᵀB,  with N ≥ 0 and Θ ⪰ 0;
    maximise tr BPBᵀ     subject to  APAᵀ ⪯ I,  with Z ⪰ 0 and P ⪰ 0,

where Z + P holds the second moments of a w whose products all have a mean of at least 0. N has too
many entries for an interior-point method. A step here takes three eigendecompositions, and every
N ≥ 0 is valid, so a rough one will do.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.conic.linalg import TINY
from compat.solvers import costs
from compat.solvers.deadlines import deadline
from compat.solvers.products.region import Region

#: The steps between two looks at the bound, and the most looks.
STRIDE, MAX_LOOKS = 25, 48
#: Past this dimension the most looks fall in proportion, since the last ones gain little.
LARGE = 80
#: The method stops once it gains less than this share of the squared bound. Small regions are
#: cheap, and go on to a share that falls with the square of their dimension.
GAP, SMALL = 0.01, 50


def _semidefinite(M: Array) -> Array:
    """The nearest matrix ⪰ 0."""
    values, vectors = sl.eigh(M, driver="evd", check_finite=False)
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    return np.asarray(root @ root.T)


def _step_sizes(region: Region, one: float) -> Array:
    """A dual step for each product, such that the map from the moments has a norm below 1."""
    linear, quadratic = np.ones((len(region.S),) * 2), np.zeros((len(region.S),) * 2)
    for i, j, rows in zip(*region.groups(), strict=True):
        Q = np.outer(region.S[i], region.S[j]) - region.U[rows > 0].T @ region.U[rows > 0]
        linear[i, j] = linear[j, i] = 0
        quadratic[i, j] = quadratic[j, i] = 1 / max(np.sum((Q + Q.T).ravel()[1:] ** 2), one**-2)

    def scaled(sizes: Array) -> Array:
        """By the power method, on all moments but that of the constant."""
        Z = np.cos(np.outer(*[np.arange(len(region.S.T))] * 2))
        for _ in range(15):
            Z = region.form(sizes * region.products(Z / (np.linalg.norm(Z) + TINY)))
            Z[0, 0] = 0
        return np.asarray(sizes / (1.1 * float(np.linalg.norm(Z)) or 1))

    return scaled(scaled(linear) + scaled(quadratic))


class Moments:
    """The method for one centred region. It starts by finding some ellipsoid around the region.

    A multiple of that one later makes up for what an unfinished N lacks.
    """

    def __init__(self, region: Region) -> None:
        self.region, order = region, region.S.shape[1]
        #: The method writes the constant as √one, which makes the columns of S orthonormal.
        self.one = 1.5 * (len(region.S) + len(region.U))
        self.sizes = _step_sizes(region.through(self._basis(np.eye(order - 1))), self.one)
        self.seconds = costs.products(order, len(region.S) + len(region.U)).seconds
        identity, spreads = np.eye(order), np.r_[0.0, np.ones(order - 1)]
        for N, _, _, trace in self._iterates(
            identity[1:, 1:], identity[1:], 2, spreads, np.zeros(0)
        ):
            if np.linalg.eigvalsh(region.form(N)[1:, 1:])[-1] < -0.5:
                self.enclosing, self.trace = N, trace
                return
        raise np.linalg.LinAlgError("the products do not bound the region")

    def _basis(self, axes: Array) -> Array:
        return np.asarray(sl.block_diag(self.one**-0.5, axes))

    def _iterates(
        self, axes: Array, B: Array, r: float, spreads: Array, caps: Array
    ) -> Iterator[tuple[Array, Array, Array, float]]:
        """N, Θ, a matrix C with ‖Bw‖_r² ≤ wᵀCw, and tr CP, after each stride.

        P stays below Diag(caps) on the first axes. The method holds P in units of `spreads`. They
        are small where the caps are, and 0 for the
        constant if the centre is free.
        """
        region, seen = self.region.through(self._basis(axes)), slice(1, 1 + len(caps))
        kind: Any = np.float32 if len(axes) > SMALL else float  # faster, and fine for the gap
        data = np.outer(spreads, spreads), np.diag(caps / spreads[seen] ** 2), self.sizes
        units, cap, sizes = (M.astype(kind) for M in data)
        region = replace(region, S=region.S.astype(kind), U=region.U.astype(kind))
        errors, t = np.sum((B * spreads) ** 2, axis=1), 0.0
        state: list[Any] = [0 * units, 0 * units, 0 * sizes, 0 * cap, 0.0]
        state[0][0, 0] = self.one
        history: list[list[Any]] = []
        for look in range(MAX_LOOKS * LARGE // max(len(axes), LARGE)):
            # Hölder's inequality, with the weights that make it tight at these squared errors.
            shares = errors / errors.max() + 1e-6
            C = B.T * (shares ** (r / 2 - 1) * np.sum(shares ** (r / 2)) ** (2 / r - 1)) @ B
            objective = (C * units).astype(kind)
            t = t or self.one / float(np.linalg.norm(objective))
            for _ in range(STRIDE):
                if deadline().is_up:
                    return
                Z, P, N, Theta, tau = state
                M = region.form(N)
                M[0, 0] -= tau
                V = objective + M * units
                V[seen, seen] -= Theta
                new_Z, new_P = _semidefinite(Z + t * M), _semidefinite(P + t * V)
                ahead_P = 2 * new_P - P
                ahead = 2 * new_Z - Z + ahead_P * units
                tau, ahead[0, 0] = tau + (ahead[0, 0] - self.one) / (2.3 * t), self.one
                N = np.maximum(N - sizes / (2.3 * t) * region.products(ahead), 0)
                Theta = _semidefinite(Theta + (ahead_P[seen, seen] - cap) / (4.6 * t))
                news = new_Z, new_P, N, Theta, tau
                state = [old + 1.8 * (new - old) for old, new in zip(state, news, strict=True)]
            history += [] if len(caps) else [state]
            if len(history) > max(3, look / 3):  # with no data the iterates circle: restart
                state, history = [np.mean(path, axis=0) for path in zip(*history, strict=True)], []
            if dual := np.sqrt(np.sum(N**2 / self.sizes) + np.sum(Theta**2) / 10):
                t = float(np.sqrt(1.4 * t * np.linalg.norm([new_Z, new_P]) / dual))  # a balance
            errors = (errors + np.vecdot(B @ (new_P * units), B)) / 2
            yield N.astype(float), Theta / units[seen, seen], C, float(np.sum(objective * new_P))

    def weights(
        self, B: Array, r: float, A: Array, free_centre: bool, rival: float
    ) -> Array | None:
        """An N whose form is an ellipsoid that suits the design for ‖Bw‖_r, with r ≤ 2, given A w.

        With `free_centre`, the first column of B does not matter. That of A never does. The
        result is None once the method shows that its bound will not fall below `rival`.
        """
        dim = B.shape[1] - 1
        _, gains, axes = np.linalg.svd(np.vstack([A[:, 1:], np.zeros((dim, dim))]), False)
        gains[gains**2 * self.one < 1e-4] = 0
        caps, basis = gains[gains > 0] ** -2.0, self._basis(axes.T)
        spreads = np.r_[not free_centre, (1 + gains**2 * self.trace / (2 * dim)) ** -0.5]
        B, region = B @ basis * (spreads > 0), self.region.through(basis)
        if not (size := np.linalg.norm(B * spreads)):
            return None
        # The repair raises Θ too, at half the cost of the enclosing ellipsoid.
        repair, repair_cost = region.form(self.enclosing), self.trace / 2 * bool(len(caps))
        lift = np.diag(gains**2) * repair_cost / max(len(caps), 1) - repair[1:, 1:]
        gap = GAP * np.clip((dim / SMALL) ** 2, 0.3 * bool(len(A)), 1)
        bounds, values, best = [np.inf], [0.0], self.enclosing
        for N, Theta, C, value in self._iterates(axes.T, B / size, r, spreads, caps):
            M = region.form(N)
            lack = (M + C)[1:, 1:] - np.pad(Theta, (0, dim - len(caps)))
            least = max(sl.eigh(lack, lift, eigvals_only=True)[-1], 0)
            share, tau = _least_peak(M if free_centre else M + C, repair, least)
            bound = self.one * tau + Theta.diagonal() @ caps + least * repair_cost
            best = N + share * self.enclosing if bound < bounds[-1] else best
            bounds, values = [*bounds, min(bound, bounds[-1])], [*values[-2:], value]
            if min(values) - np.ptp(values) > (1 - 3 * gap) * (rival / size) ** 2:
                return None
            has_settled = bounds[2 * len(bounds) // 3 - 1] < (1 + gap) * bounds[-1]
            if has_settled and 0.95 * value < bounds[-1] < (1 + 2 * gap) * value:
                break
        return best


def _least_peak(M: Array, repair: Array, least: float) -> tuple[float, float]:
    """The share β ≥ `least` for which the maximum of the form M + β·repair, over the w with
    w[0] = 1, is least, and that maximum."""
    values, vectors = sl.eigh(M[1:, 1:], -repair[1:, 1:])
    shares = max(least, values[-1]) + np.abs(values).max() * np.geomspace(1e-7, 3, 60) + TINY
    slopes = M[0, 1:] @ vectors + np.outer(shares, repair[0, 1:] @ vectors)
    peaks = M[0, 0] + shares * repair[0, 0] + (slopes**2 / (shares[:, None] - values)).sum(axis=1)
    return float(shares[peaks.argmin()]), float(peaks.min())
