"""The reduced Newton matrix: its assembly, and a factorisation that survives ill conditioning."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from compat.arrays import Array, Indices
from compat.conic.linalg import Sparse
from compat.solvers.structured.vector_cones import require
from compat.solvers.threads import blas_threads

Solver = Callable[[Array], Array]

#: A row with more nonzeros than this is cheaper to square as a dense vector.
LONG = 40


class System:
    """A symmetric matrix over primal scalars, then multipliers of equalities, then local scalars.

    It is positive semidefinite on the scalars and negative semidefinite on the multipliers. Local
    scalars meet each other only in long rows, so they are eliminated without being stored densely.
    Only the lower triangle of `matrix` is kept up.
    """

    def __init__(self, primal: int, dense: int, size: int) -> None:
        self.primal, self.dense, self.size = primal, dense, size
        self.matrix = np.zeros((dense, dense))
        self._sparse: list[tuple[Sparse, Array]] = []

    def add(self, rows: Indices, columns: Indices, block: Array) -> None:
        """Add a block, and its transpose too unless `rows` is `columns`. Places may repeat."""
        self._add(rows, columns, block)
        if rows is not columns:
            self._add(columns, rows, block.T)

    def _add(self, i: Indices, j: Indices, block: Array) -> None:
        if i.max() >= j.min():
            np.add.at(self.matrix.ravel(), (i[:, None] * self.dense + j).ravel(), block.ravel())

    def add_squares(self, A: Array | Sparse, weights: Array) -> None:
        """Add Aᵀ Diag(weights) A, for a dense or a CSR matrix."""
        if isinstance(A, np.ndarray):
            self.matrix += A.T * weights @ A
        else:
            self._sparse.append((A, weights))

    def factor(self, floor: float, usual: float) -> Solver:
        """A solver for the system, with `floor` added to the diagonal of the scalars.

        `usual` is the curvature that divides the directions in which the solution is free, where it
        shrinks with μ, from those in which it is pinned, where it grows as 1/μ.
        """
        dense = partial(self._factor_dense, floor, usual)
        if not self._sparse:
            return dense()
        A = sp.vstack([A for A, _ in self._sparse], format="csr")
        weights = np.concatenate([weights for _, weights in self._sparse])
        long = np.diff(A.indptr) > LONG
        B, signs = np.zeros((0, self.size)), np.sign(weights[long])
        if long.any():
            B = A[long].toarray() * np.sqrt(np.abs(weights[long, None]))
            A, weights = A[~long], weights[~long]
        weighted = A.copy()
        weighted.data *= np.repeat(weights, np.diff(A.indptr))
        H = A.T.tocsr() @ weighted
        if self.size > self.dense:
            return self._factor_around_locals(H, B, signs, floor, dense)
        self._add_sparse(H)
        if long.any():
            self.add_squares(B, signs)
        return dense()

    def _add_sparse(self, H: Sparse) -> None:
        H = H.tocoo()
        self.matrix[H.row, H.col] += H.data

    def _factor_around_locals(
        self, H: Sparse, B: Array, signs: Array, floor: float, dense: Callable[[], Solver]
    ) -> Solver:
        """Factor with H + Bᵀ Diag(signs) B added, where H is diagonal on the local scalars.

        They go by a sparse Schur complement, and their share of B by Woodbury's identity.
        """
        n = self.dense
        diagonal, link = H.diagonal()[n:] * (1 + 1e-15) + floor, H[n:, :n]
        ratio = sp.diags_array(1 / diagonal) @ link
        self._add_sparse(H[:n, :n] - link.T @ ratio)
        local, reduced = B[:, n:] / diagonal, B[:, :n] - B[:, n:] @ ratio
        middle = np.linalg.inv(np.diag(signs) + local @ B[:, n:].T)
        self.matrix += reduced.T @ (middle @ reduced)
        solve = dense()

        def solve_all(g: Array) -> Array:
            shared = local @ g[n:]
            v = solve(g[:n] - g[n:] @ ratio - (middle @ shared) @ reduced)
            pull = middle @ (reduced @ v + shared)
            return np.concatenate([v, g[n:] / diagonal - ratio @ v - pull @ local])

        return solve_all

    def _factor_dense(self, floor: float, usual: float) -> Solver:
        K, n = self.matrix, self.primal
        if not len(K):
            return lambda g: g
        diagonal = np.einsum("ii->i", K)
        diagonal[:n] = np.abs(diagonal[:n]) + floor
        # A factorisation synchronises its threads often, so it needs a larger order to gain.
        with blas_threads(len(K) // 4, scipy=True):
            return definite_solver(K) if n == len(K) else _lu(K, n, usual)


def definite_solver(K: Array) -> Solver:
    """Factor K, raising its diagonal by the least factor that hides the rounding."""
    diagonal = K.diagonal().copy()
    for extra in 1e-15 * 30.0 ** np.arange(8):
        np.fill_diagonal(K, diagonal * (1 + extra))
        R, failed = lapack.dpotrf(K.T, clean=0)
        if not failed:
            break
    require(not failed)
    return lambda g: blas.dtrsv(R, blas.dtrsv(R, g, trans=1))


def _lu(K: Array, n: int, usual: float) -> Solver:
    """Factor a saddle-point matrix in place.

    It is scaled so that an equality makes a better pivot than a curvature below the usual one.
    """
    np.copyto(K, K.T, where=~np.tri(len(K), dtype=bool))
    diagonal = np.einsum("ii->i", K)
    diagonal *= 1 + 2e-15
    unit = np.sqrt(np.abs(diagonal))
    unit[:n] = np.maximum(unit[:n], np.sqrt(usual))
    unit[n:] = np.maximum(unit[n:], np.abs(K[n:, :n] / unit[:n]).max(axis=1, initial=0))
    K /= unit
    K /= unit[:, None]
    factors, pivots, failed = lapack.dgetrf(K.T, overwrite_a=1)
    require(not failed)
    return lambda g: lapack.dgetrs(factors, pivots, g / unit)[0] / unit
