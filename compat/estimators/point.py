"""The point of a confidence set that is best on typical signals, with nothing to tune.

It is the mode of a posterior. The prior is Gaussian, with a level common to all entries, and with
the size and the correlation length that make the data likeliest. Any point of the confidence set is
covered, so this choice may use all the data in any way, and no guarantee rests on it.

A symmetric set has a true centre, so under sub-Gaussian noise it gets a fixed prior instead. That
is the penalty 3·Σs², where each s runs from −1 to 1 across a side of the box or across a smoothness
bound. Its mode is rough in the directions that the data hardly see, and a central estimate cannot
move far in those. So a central estimate keeps the fitted prior whenever the likeliest one has
correlated entries.

Counts are weighted by their fitted means, because weights from the counts themselves are biased
low.
"""

from collections.abc import Callable
from dataclasses import astuple
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array, Mask
from compat.conic import lp_norm
from compat.conic.linalg import flushed, nonzero
from compat.linear_maps import dense
from compat.model import Problem
from compat.sets import ConvexSet, as_node, queries
from compat.sets.geometry.scaling import Scaling

#: The precision of a uniform law on [−1, 1], which stands for a slab that the data say nothing of.
UNIFORM = 3.0
#: The share of the prior's variance that is not correlated, so that no shape is ruled out.
NUGGET = 1e-5
#: The weight of the total count beside χ². The likelihood alone matches the total, and this keeps
#: the prior from moving it. It fades past as many counts a channel, where that is negligible.
TOTAL = 100.0
#: Past so many entries, there are half as many correlation lengths, and steps of scoring.
LONG = 256
#: The most times that counts are weighed anew by their fitted means.
SCORING_STEPS = 4

Fitted = Literal["always", "if smooth", "never"]


class Prior:
    """The priors on v, with the likelihood of each for white data y = R v + noise.

    On the `main` entries the covariance is size²·K + 11ᵀ, for a Gaussian kernel K. The others are
    independent, and uniform on [−1, 1].
    """

    def __init__(self, R: Array, main: Mask) -> None:
        self.R, self.main, count = R, main, int(main.sum())
        others = R[:, ~main] / np.sqrt(UNIFORM)
        fixed = np.c_[np.eye(len(R)), R[:, main].sum(axis=1), others]
        self.triangle = np.linalg.qr(fixed.T).R
        white = sl.solve_triangular(self.triangle, R[:, main], trans="T")
        self.kernels, self.spectra = [], []
        lengths = np.geomspace(count / 2, 0.7, int(np.log2(count) * (2 if count <= LONG else 1)))
        for length in [*lengths, 1e-9]:  # the smoothest first, which wins a tie
            kernel = flushed(np.exp(-((np.arange(count) / length) ** 2) / 2))
            kernel[0] += NUGGET
            squares, U = np.linalg.eigh(white @ sl.toeplitz(kernel) @ white.T)
            self.kernels.append(kernel)
            self.spectra.append((U, np.sqrt(np.maximum(squares, 0))))

    def likeliest(self, y: Array) -> tuple[Array, float]:
        """The first row of size²·K for the likeliest prior, and −2 times its log-likelihood."""
        y, candidates = sl.solve_triangular(self.triangle, y, trans="T"), []
        # Below the least size the data could not tell; above the largest the set ends.
        least = 0.3 / float(nonzero(lp_norm(self.R[:, self.main].ravel(), 2)))
        sizes = np.geomspace(2, min(least, 0.5), 120)
        for kernel, (U, values) in zip(self.kernels, self.spectra, strict=True):
            gains = (sizes[:, None] * values) ** 2
            scores = (np.log1p(gains) + (y @ U) ** 2 / (1 + gains)).sum(axis=1)
            candidates.append((sizes[scores.argmin()] ** 2 * kernel, scores.min()))
        best = min(score for _, score in candidates)
        kernel = next(kernel for kernel, score in candidates if score <= best + 1e-3)
        return kernel, float(best + 2 * np.log(np.abs(self.triangle.diagonal())).sum())

    def is_smooth(self, y: Array) -> bool:
        """Whether the entries are correlated under the likeliest prior."""
        return bool(self.likeliest(y)[0][1:].any())

    def precision(self, y: Array) -> Array:
        """A matrix P for which ‖Pv‖² is the penalty of the likeliest prior."""
        kernel = self.likeliest(y)[0]
        root = flushed(np.linalg.cholesky(sl.toeplitz(kernel)))
        P: Array = np.sqrt(UNIFORM) * np.eye(self.R.shape[1])
        triangle = np.linalg.qr(np.c_[root, np.ones(len(root))].T).R
        P[np.ix_(self.main, self.main)] = sl.solve_triangular(
            triangle, np.eye(len(root)), trans="T"
        )
        return P


class PointRule:
    """The rule for one problem. The prior is centred on `scaling`, and is in its units.

    Where it is not `fitted`, sub-Gaussian data meet a fixed prior: the uniform law's in each entry.
    """

    def __init__(
        self, problem: Problem, scaling: Scaling, main: Mask, fitted: Fitted = "always"
    ) -> None:
        self.problem, self.scaling, self.fitted = problem, scaling, fitted
        self.main, (G, middle) = main, _oblique_slabs(problem.signal)
        self.slabs = np.sqrt(UNIFORM) * np.c_[G * scaling.scale, middle - G @ scaling.centre]

    def _system(self, white: Array) -> tuple[Array, Prior]:
        """An orthonormal Q with the rows of the data and the slabs equal to Q R, and R's priors."""
        Q, R = np.linalg.qr(np.vstack([flushed(white * self.scaling.scale), self.slabs[:, :-1]]))
        return Q, Prior(R, self.main)

    @cached_property
    def _gaussian(self) -> tuple[Array, Prior]:
        return self._system(self.problem.noise._additive.whitened(self.problem.A))

    def surprise(self, omega: Array) -> float:
        """−2 times the log-likelihood of the best prior, up to a constant of the problem."""
        A, covariance = self.problem.A, self.problem.noise._covariance(omega)
        white = covariance.whitened(np.c_[A, omega - A @ self.scaling.centre])
        Q, prior = self._system(white[:, :-1])
        return prior.likeliest(np.r_[white[:, -1], self.slabs[:, -1]] @ Q)[1]

    def __call__(
        self, omega: Array, closest: Callable[[Array, Array], Array | None], widening: float = 1.0
    ) -> Array | None:
        """The point, where `closest(N, u)` is the one that is allowed and nearest u in ‖N·‖. The
        prior's standard deviations are multiplied by `widening`."""
        noise, A, (centre, scale) = self.problem.noise, self.problem.A, astuple(self.scaling)
        residual = omega - A @ centre

        def mode(rows: Array, data: Array, P: Array) -> Array | None:
            system = np.c_[flushed(np.vstack([rows, P / widening])), np.pad(data, (0, len(P)))]
            R = np.asarray(np.linalg.qr(system, "r"))[: len(P)]
            return closest(
                R[:, :-1] / scale, centre + scale * sl.solve_triangular(R[:, :-1], R[:, -1])
            )

        if not noise._has_counts:
            Q, prior = self._gaussian
            y = np.r_[noise._additive.whitened(residual[:, None])[:, 0], self.slabs[:, -1]] @ Q
            is_fitted = prior.is_smooth(y) if self.fitted == "if smooth" else self.fitted != "never"
            P = prior.precision(y) if is_fitted else np.sqrt(UNIFORM) * np.eye(len(scale))
            return mode(prior.R, y, P)
        # Weights from the counts favour those that fell low, so they only start Fisher's scoring.
        u, spread = None, noise._spread(omega, 1)
        weight = np.sqrt(TOTAL / (1 + max(omega.mean(), 0) * noise._exposure / TOTAL))
        steps = SCORING_STEPS if self.main.sum() <= LONG else SCORING_STEPS // 2
        for step in range(steps):
            white, data = A / spread[:, None], np.r_[residual / spread, self.slabs[:, -1]]
            if step < steps // 2:
                Q, prior = self._system(white)
                P = prior.precision(data @ Q)
            total = weight / np.linalg.norm(spread)
            rows = np.vstack([white * scale, self.slabs[:, :-1], total * A.sum(axis=0) * scale])
            if (better := mode(rows, np.r_[data, total * residual.sum()], P)) is None:
                break
            u, before, spread = better, spread, noise._spread(A @ better, 0.1)
            if np.allclose(spread, before, rtol=0.02, atol=0):
                break
        return u


def _oblique_slabs(X: ConvexSet) -> tuple[Array, Array]:
    """Slabs abs(G x − middle) ≤ 1 around X that involve several entries, such as smoothness."""
    G, lower, upper = astuple(as_node(X)._outer_slabs)
    G, half = dense(G), (upper - lower) / 2
    kept = (np.count_nonzero(G, axis=1) > 1) & (half < np.inf)
    kept &= half > 1e3 * np.abs(G) @ queries(X).scaling.thickness
    return G[kept] / half[kept, None], (lower[kept] + upper[kept]) / 2 / half[kept]
