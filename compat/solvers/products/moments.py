"""The weights N of the products, by the primal-dual hybrid gradient method.

The products give the form p(w) = Σ N_ij (s_i·s_j − Σ u_l²), which is at least 0 on the region. So
W = τ − p is at most τ there. The design that uses W, and its dual, are

    minimise τ + tr Θ    subject to  W ⪰ 0 and W + AᵀΘA ⪰ BᵀB,  with N ≥ 0 and Θ ⪰ 0;
    maximise tr BPBᵀ     subject to  APAᵀ ⪯ I,  with Z ⪰ 0 and P ⪰ 0,

where Z + P holds the second moments of a w whose products all have a mean of at least 0. N has too
many entries for an interior-point method. A step here takes three eigendecompositions, and every
N ≥ 0 is valid, so a rough one will do.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.conic.linalg import TINY
from compat.conic.terms import square_root
from compat.solvers.deadlines import deadline
from compat.solvers.products.region import Region

#: The steps between two looks at the bound, and the most looks.
STRIDE, MAX_LOOKS = 25, 48
#: Past this dimension the most looks fall in proportion, since the last ones gain little.
LARGE = 80
#: The method stops once it gains less than this share of the squared bound. Small regions are
#: cheap, and go on to a share that falls with the square of their dimension.
GAP, SMALL = 0.01, 50
#: With data, it gives up once it promises to gain less than this share of the rival's square.
WORTH = 0.03

#: Takes B and R to a matrix C with ‖Bw‖² ≤ wᵀCw in the norm of the loss, such that the mean of wᵀCw
#: is nearly least if w has the second moments RRᵀ.
Majorant = Callable[[Array, Array], Array]


def holder(r: float) -> Majorant:
    """The majorant of an ℓr norm with r ≤ 2, by Hölder's inequality."""

    def majorant(B: Array, R: Array) -> Array:
        errors = np.sum((B @ R) ** 2, axis=1)
        shares = errors / (errors.max() or 1) + 1e-6
        weights = shares ** (r / 2 - 1) * np.sum(shares ** (r / 2)) ** (2 / r - 1)
        return np.asarray(B.T * weights @ B)

    return majorant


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

    return scaled(scaled(linear) + scaled(quadratic) if len(region.U) else linear)


class Moments:
    """The method for one centred region."""

    def __init__(self, region: Region) -> None:
        self.region = region
        #: The method writes the constant as √one, which makes the columns of S orthonormal.
        self.one = 1.5 * (len(region.S) + len(region.U))
        self._known_enclosing: tuple[Array, float] | None = None

    @cached_property
    def sizes(self) -> Array:
        axes = np.eye(self.region.S.shape[1] - 1)
        return _step_sizes(self.region.through(self._basis(axes)), self.one)

    def _enclosing(self) -> tuple[Array, float] | None:
        """The N of some ellipsoid around the region, and the largest tr P so far; None if none is
        found in time. A multiple of that N makes up for what an unfinished one lacks."""
        if self._known_enclosing:
            return self._known_enclosing
        identity = np.eye(self.region.S.shape[1])
        iterates = self._iterates(
            identity[1:, 1:], identity[1:], holder(2), 1 - identity[0], np.zeros(0)
        )
        for N, _, _, trace in iterates:
            if np.linalg.eigvalsh(self.region.form(N)[1:, 1:])[-1] < -0.5:
                self._known_enclosing = N, trace
                break
        return self._known_enclosing

    def _basis(self, axes: Array) -> Array:
        return np.asarray(sl.block_diag(self.one**-0.5, axes))

    def _iterates(
        self, axes: Array, B: Array, majorant: Majorant, spreads: Array, caps: Array
    ) -> Iterator[tuple[Array, Array, Array, float]]:
        """N, Θ, the majorant C, and tr CP, after each stride.

        P stays below Diag(caps) on the first axes. The method holds P in units of `spreads`. They
        are small where the caps are, and 0 for the constant if the centre is free.
        """
        region, seen = self.region.through(self._basis(axes)), slice(1, 1 + len(caps))
        kind: Any = np.float32 if len(axes) > SMALL else float  # faster, and fine for the gap
        data = np.outer(spreads, spreads), np.diag(caps / spreads[seen] ** 2), self.sizes
        units, cap, sizes = (M.astype(kind) for M in data)
        region = replace(region, S=region.S.astype(kind), U=region.U.astype(kind))
        recent_P, t = np.diag(spreads**2), 0.0
        state: list[Any] = [0 * units, 0 * units, 0 * sizes, 0 * cap, 0.0]
        state[0][0, 0] = self.one
        history: list[list[Any]] = []
        for look in range(MAX_LOOKS * LARGE // max(len(axes), LARGE)):
            C = majorant(B, square_root(recent_P).T)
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
            recent_P = (recent_P + new_P * units) / 2
            N = np.add(N, N.T, dtype=float) / 2  # single precision leaves it a little skew
            yield N, Theta / units[seen, seen], C, float(np.sum(objective * new_P))

    def weights(
        self, B: Array, majorant: Majorant, A: Array, free_centre: bool, rival: float
    ) -> Array | None:
        """An N whose form is an ellipsoid that suits the design for ‖Bw‖, given A w.

        With `free_centre`, the first column of B does not matter. That of A never does. The
        result is None once the method shows that its bound will not fall clearly below `rival`.
        """
        if deadline().is_up or not (start := self._enclosing()):
            return None
        (enclosing, trace), dim = start, B.shape[1] - 1
        _, gains, axes = np.linalg.svd(np.vstack([A[:, 1:], np.zeros((dim, dim))]), False)
        gains[gains**2 * self.one < 1e-4] = 0
        caps, basis = gains[gains > 0] ** -2.0, self._basis(axes.T)
        spreads = np.r_[0 if free_centre else 1, (1 + gains**2 * trace / (2 * dim)) ** -0.5]
        B, region = B @ basis * (spreads > 0), self.region.through(basis)
        if not (size := np.linalg.norm(B * spreads)):
            return None
        # The repair raises Θ too, at half the cost of the enclosing ellipsoid.
        repair, repair_cost = region.form(enclosing), trace / 2 if len(caps) else 0.0
        lift = np.diag(gains**2) * repair_cost / max(len(caps), 1) - repair[1:, 1:]
        gap = GAP * np.clip((dim / SMALL) ** 2, 0.3 if len(A) else 0, 1)
        wanted = (1 - (WORTH if len(A) else gap)) * (rival / size) ** 2
        bounds, values, best = [np.inf], [0.0], enclosing
        for N, Theta, C, value in self._iterates(axes.T, B / size, majorant, spreads, caps):
            M = region.form(N)
            lack = (M + C)[1:, 1:] - np.pad(Theta, (0, dim - len(caps)))
            least = max(sl.eigh(lack, lift, eigvals_only=True)[-1], 0)
            share, tau = _least_peak(M if free_centre else M + C, repair, least)
            bound = self.one * tau + Theta.diagonal() @ caps + least * repair_cost
            best = N + share * enclosing if bound < bounds[-1] else best
            bounds, values = [*bounds, min(bound, bounds[-1])], [*values[-2:], value]
            # A value estimates the optimum from below only once its P is nearly feasible.
            is_credible = value < (1 + gap) * bounds[-1]
            if is_credible and min(*values, bounds[-1]) > wanted:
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
