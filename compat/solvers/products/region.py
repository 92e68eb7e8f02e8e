"""A bounded set of linear and quadratic inequalities, in coordinates that make it round."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as sl
from scipy.optimize import nnls

from compat.arrays import Array, Indices, Mask
from compat.conic import Program, Rows, stack
from compat.solvers.deadlines import deadline
from compat.solvers.vector_programs import Compiled

#: An inequality this close to a sum of others, relative to its size, counts as redundant.
REDUNDANT = 1e-3
#: Of more facets than this, only those nearest to the centre are kept.
MAX_FACETS = 800
MAX_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class Region:
    """The w with w[0] = 1, s = S w ≥ 0 and s_i·s_j ≥ Σ u_l², where u = U w.

    The sum is over the l whose column of `pairs` is (i, j). `basis` takes w to the caller's
    coordinates, and row k of S is the caller's row `rows[k]` times `factors[k]`.
    """

    S: Array
    U: Array
    pairs: Indices
    basis: Array
    rows: Indices
    factors: Array

    def through(self, T: Array) -> Region:
        """The region in the coordinates w′, where w = T w′."""
        return replace(self, S=self.S @ T, U=self.U @ T, basis=self.basis @ T)

    def normalised(self) -> Region:
        """The same region, with every slack 1 at the origin."""
        s = self.S[:, :1]
        U = self.U / np.sqrt(s[self.pairs].prod(axis=0))
        return replace(self, S=self.S / s, U=U, factors=self.factors / s[:, 0])

    def only(self, kept: Mask) -> Region:
        """The region without some rows of S, which must not belong to a pair."""
        S, rows, factors = self.S[kept], self.rows[kept], self.factors[kept]
        return replace(self, S=S, rows=rows, factors=factors, pairs=(kept.cumsum() - 1)[self.pairs])

    def form(self, N: Array) -> Array:
        """The matrix of Σ N_ij (s_i·s_j − Σ u_l²), over all i and j, for a symmetric N."""
        i, j = self.pairs
        weights = N[i, j] + N[j, i] * (i != j)
        return np.asarray(self.S.T @ N @ self.S - self.U.T * weights @ self.U)

    def products(self, Z: Array) -> Array:
        """The mean of each s_i·s_j − Σ u_l², if w has the second moments Z."""
        Y, (i, j), squares = self.S @ Z @ self.S.T, self.pairs, np.vecdot(self.U @ Z, self.U)
        np.subtract.at(Y, (np.r_[i, j], np.r_[j, i]), np.r_[squares, squares * (i != j)])
        return np.asarray(Y)

    def groups(self) -> tuple[Indices, Indices, Array]:
        """The distinct pairs (i, j), and the matrix that adds up the rows of U for each."""
        (i, j), group = np.unique(self.pairs, axis=1, return_inverse=True)
        return i, j, 1.0 * (np.arange(len(i))[:, None] == group.ravel())


def _inner_point(region: Region, sizes: Array) -> Array:
    """The w that leaves the largest multiple of `sizes` in every slack."""
    program, (i, j, add) = Program(), region.groups()
    v = stack([1.0, program.variable(region.S.shape[1])])
    S, U = np.c_[region.S, -sizes], np.pad(2 * region.U, ((0, 0), (0, 1)))
    program.nonnegative(S @ v)
    groups = zip(i, j, add > 0, strict=True)
    cones = [np.vstack([S[a] + S[b], S[a] - S[b], U[rows]]) for a, b, rows in groups]
    for width in set(map(len, cones)):
        rows = np.vstack([cone for cone in cones if len(cone) == width])
        program.add(Rows("second_order", rows @ v, width))
    return v.at(Compiled(program).minimise(-v[-1:], rough=True).values)[:-1]


def _centred(region: Region, w: Array) -> Region | None:
    """The region about its analytic centre, with the Hessian of the barrier there as the identity.

    Newton's method starts at the inner point w. A quadratic inequality counts as often as it has
    squares, so that a ball weighs as much as a box. None if the method fails, or the time is up.
    """
    i, j, add = region.groups()
    counts, T, origin = add.sum(axis=1), np.eye(len(w)), np.eye(len(w))[0]
    T[:, 0] = w

    def unused(w: Array) -> Array:
        """The share of each product s_i·s_j that its squares leave."""
        return np.asarray(1 - add @ (region.U @ w) ** 2 / (region.S[i] @ w) / (region.S[j] @ w))

    for _ in range(MAX_NEWTON_STEPS):
        region = region.through(T)
        if deadline().is_up or not (np.r_[region.S[:, 0], left := unused(origin)] > 0).all():
            break
        # The barrier is −Σ log s_i − Σ counts·log(s_j − Σ u²/s_i), and its Hessian is JᵀJ.
        region = region.normalised()
        S, U = region.S, region.U
        slopes = (S[j] - 2 * (add * U[:, 0]) @ U + (1 - left)[:, None] * S[i]) / left[:, None]
        bends = (U - U[:, :1] * S[region.pairs[0]]) * np.sqrt(2 * counts / left @ add)[:, None]
        J = np.vstack([S, slopes * np.sqrt(counts)[:, None], bends])[:, 1:]
        T = sl.block_diag(1.0, np.linalg.inv(np.linalg.qr(J, mode="r")))
        gradient = (S.sum(axis=0) + counts @ slopes)[1:] @ T[1:, 1:]
        if np.linalg.norm(gradient) < 1e-7 * len(J):
            return region.through(T)
        step = T[:, 1:] @ gradient
        step /= max(1, -2 * (S @ step).min())
        while (unused(origin + step) < left / 2).any():
            step /= 2
        T[:, 0] += step
    return None


def _facets(region: Region) -> Mask:
    """Which rows of a centred region are not sums of others, by Clarkson's method.

    With its slack 1 at the centre, a row is a point, and the facets are the vertices of the hull of
    those points. If a row is outside the hull of the facets so far, its residual points to another.
    At the deadline, all rows are kept.
    """
    points, kept = region.S[:, 1:], np.zeros(len(region.S), dtype=bool)
    rows = np.c_[np.full(len(points), len(points) ** -0.5), points]
    kept[[(points @ point).argmax() for point in points]] = True
    tolerances = REDUNDANT * np.linalg.norm(rows, axis=1)
    nearest = np.maximum(rows @ np.linalg.pinv(rows[kept]), 0) @ rows[kept]  # exact on a simplex
    for k in np.flatnonzero(np.linalg.norm(rows - nearest, axis=1) > tolerances):
        while not kept[k] and kept.sum() < MAX_FACETS:
            if deadline().is_up:
                return np.ones_like(kept)
            known = np.vstack([rows[kept], np.eye(1, rows.shape[1])]).T
            residual = rows[k] - known @ nnls(known, rows[k], maxiter=30 * len(rows))[0]
            if np.linalg.norm(residual) < tolerances[k]:
                break
            kept[np.where(kept, -np.inf, points @ residual[1:]).argmax()] = True
    kept[np.argsort(-tolerances * kept)[MAX_FACETS:]] = False
    kept[region.pairs] = True
    return kept


def is_symmetric(region: Region) -> bool:
    """Whether the origin is inside, and each inequality has its mirror image there too."""
    heads = region.S[region.pairs[0]]
    offsets = np.c_[region.U[:, 0], heads[:, 1:]]
    if (region.S[:, 0] <= 0).any() or (np.abs(offsets) > 1e-6 * heads[:, :1]).any():
        return False
    odd = (region.S[:, 1:] @ np.cos(np.arange(1, region.S.shape[1])) / region.S[:, 0]) ** 3
    return bool(abs(odd.sum()) <= 1e-6 * np.abs(odd).sum())


def rounded(region: Region, sizes: Array) -> Region | None:
    """The region about its centre and without redundant rows, given the size of each row of S.

    None if no centre is found in time.
    """
    if not (centred := _centred(region, _inner_point(region, sizes))):
        return None
    return _centred(centred.only(_facets(centred)), np.eye(region.S.shape[1])[0])
