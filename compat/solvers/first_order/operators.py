"""A matrix, stored in the way that multiplies a block of vectors fastest."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, eigsh

from compat.arrays import Array, Mask

#: An entry of a dense array or of a stored diagonal is about so many times as quick as one that is
#: reached through an index.
CONTIGUOUS = 3
#: SciPy's product with a block runs on vector registers, which hold so many numbers.
LANES = 4
#: The vectors that Lanczos's method keeps, and the share of an eigenvalue that it may miss.
LANCZOS, ROOM = 12, 0.05


def dense_rows(K: sp.csr_array) -> Mask:
    """The rows that a factorisation should eliminate last."""
    return np.asarray(np.diff(K.indptr) > 10 * np.sqrt(K.shape[1]))


class Product:
    """The map from each row u of a block to M u, in single precision."""

    def __init__(self, M: sp.sparray) -> None:
        rows, columns = M.shape
        self.matrix: Any = sp.csc_array(M, dtype=np.float32)
        if rows * columns <= CONTIGUOUS * M.nnz:
            self.matrix = self.matrix.toarray()
            return
        entries = self.matrix.tocoo(copy=False)
        offsets = entries.col - entries.row + rows
        taken = np.bincount(offsets, minlength=rows + columns) > 0
        if np.count_nonzero(taken) * columns <= CONTIGUOUS * M.nnz:
            diagonals: Array = np.zeros((np.count_nonzero(taken), columns), np.float32)
            diagonals[(np.cumsum(taken) - 1)[offsets], entries.col] = entries.data
            self.matrix = sp.dia_array((diagonals, np.flatnonzero(taken) - rows), shape=M.shape)

    def __call__(self, block: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return np.asarray(block @ self.matrix.T)
        is_long = self.matrix.nnz > LANES * sum(self.matrix.shape)  # which pays for transposing
        if self.matrix.format == "csc" and is_long and len(block) > LANES / 2:
            padded = np.zeros((block.shape[1], -(-len(block) // LANES) * LANES), block.dtype)
            padded[:, : len(block)] = block.T
            return np.ascontiguousarray((self.matrix @ padded).T[: len(block)])
        return np.array([self.matrix @ row for row in block])


class Operator:
    """The products with a sparse matrix K and with its transpose, in either precision."""

    def __init__(self, K: sp.csr_array) -> None:
        index = sp.get_index_dtype(maxval=max(K.nnz, *K.shape))
        self.matrix = sp.csr_array(
            (K.data, K.indices.astype(index), K.indptr.astype(index)), K.shape
        )
        self._transpose = self.matrix.T

    @cached_property
    def _single(self) -> tuple[Product, Product]:
        return Product(self.matrix), Product(self._transpose)

    def forward(self, x: Array) -> Array:
        if x.dtype == np.float32:
            return self._single[0](x)
        return np.array([self.matrix @ row for row in x])

    def backward(self, y: Array) -> Array:
        if y.dtype == np.float32:
            return self._single[1](y)
        return np.array([self._transpose @ row for row in y])

    @cached_property
    def curvature(self) -> Array:
        """A vector c with KᵀK ⪯ Diag(c).

        The row sums of abs(K)ᵀabs(K) are one. Where signs cancel, a multiple of them will do.
        """
        sizes = abs(self.matrix)
        sums = np.asarray((sizes @ np.ones(sizes.shape[1])) @ sizes)
        if self.matrix.data.min(initial=0) >= 0:
            return sums
        K = sp.csr_array(self.matrix / np.sqrt(np.where(sums > 0, sums, np.inf)))
        K = K if K.shape[0] < K.shape[1] else K.T
        if K.shape[0] <= LANCZOS:
            return np.asarray(sums * np.linalg.eigvalsh((K @ K.T).toarray())[-1])
        gram, start = aslinearoperator(K), np.random.default_rng(0).standard_normal(K.shape[0])
        [top], _ = eigsh(gram @ gram.T, 1, v0=start, ncv=LANCZOS, tol=ROOM)
        return np.asarray(sums * min((1 + ROOM) * top, 1))
