"""Norms and changes of basis that do not depend on units."""

from typing import TypeAlias

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from compat import linear_maps
from compat.arrays import Array
from compat.linear_maps import LinearMap

Sparse: TypeAlias = sp.sparray

#: A singular value below this share of the largest is rounding: about 500 units in the last place.
RANK = 1e-13
#: A length below this counts as 0, so that the square of any other is a normal number.
TINY = 1e-150


def conjugate(p: float) -> float:
    """The exponent q with 1/p + 1/q = 1."""
    return np.inf if p == 1 else 1.0 if p == np.inf else p / (p - 1)


def lp_norm(x: Array, p: float) -> Array:
    """‖x‖_p along the last axis, without overflow for large p."""
    largest = np.abs(x).max(axis=-1, initial=0, keepdims=True)
    unit = np.where((largest > 0) & (largest < np.inf), largest, 1)
    return np.asarray(np.linalg.norm(x / unit, p, axis=-1) * unit[..., 0])


def nonzero(lengths: Array) -> Array:
    """Lengths that are safe to divide by: 1 in place of what is zero to all intents."""
    return np.where(lengths > TINY, lengths, 1.0)


def flushed(M: Array) -> Array:
    """M without the entries that are negligible beside the largest of their column. Their products
    would underflow, which makes a factorisation many times slower."""
    return np.where(np.abs(M) > 1e-30 * np.abs(M).max(axis=0, initial=0), M, 0.0)


def row_squares(F: Array | Sparse) -> sp.csr_array:
    """The sparse matrix whose row k is f fᵀ, flattened, for the row f of F."""
    F, ones = sp.csr_array(F), np.ones((1, F.shape[1]))
    return sp.csr_array(sp.kron(F, ones)).multiply(sp.kron(ones, F))


def whiten(F: Array) -> tuple[Array, Array]:
    """Columns T that make F T orthonormal, and columns that span the kernel of F.

    The kernel is decided with rows and columns at unit length, so that it depends neither on
    the units of the coordinates nor on the weights of the rows. Scaling either first can hide a
    direction, so a kernel must show both ways.
    """
    T, kernel = _whiten(F, nonzero(np.linalg.norm(F, axis=0)))
    if T.shape[1] == min(len(F), np.count_nonzero(F.any(axis=0))):
        return T, kernel
    rows = F / nonzero(np.linalg.norm(F, axis=1))[:, None]
    other = _whiten(F, nonzero(np.linalg.norm(rows, axis=0)))
    return other if other[0].shape[1] > T.shape[1] else (T, kernel)


def _whiten(F: Array, unit: Array) -> tuple[Array, Array]:
    size, F = F.shape[1], F / unit
    used = F.any(axis=0)
    identity = np.eye(size) / unit[:, None]
    basis, kernel, F = identity[:, used], identity[:, ~used], F[:, used]
    if not used.any():
        return basis, kernel
    R, failed = sl.lapack.dpotrf(F.T @ F)
    conditioning = 0 if failed else sl.lapack.dtrcon(R)[0]
    lengths = np.linalg.norm(F, axis=1)
    order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
    if conditioning < 1e-6:
        _, values, Vt = np.linalg.svd(np.linalg.qr(F[order] / lengths[order, None], mode="r"))
        rank = np.count_nonzero(values > RANK * values.max(initial=0))
        if rank < len(Vt):
            kernel = np.hstack([kernel, basis @ Vt[rank:].T])
            basis, F = basis @ Vt[:rank].T, F @ Vt[:rank].T
    if conditioning < 1e-3:  # Cholesky squares the condition number, and QR does not
        R = np.linalg.qr(F[order], mode="r")
    return sl.solve_triangular(R, basis.T, trans="T", check_finite=False).T, kernel


def left_inverse(F: Array) -> tuple[Array, int]:
    """A matrix P with d P F = d for every d in the row space of F, and the rank of F."""
    unit = nonzero(np.linalg.norm(F / nonzero(np.linalg.norm(F, axis=0)), axis=1))[:, None]
    T = whiten(F / unit)[0]
    return T @ (F @ T / unit**2).T, T.shape[1]


def quick_left_inverse(M: LinearMap) -> tuple[LinearMap, int]:
    """The `left_inverse` of a linear map. Where that would take a large dense factorisation, the
    zero matrix and the rank 0 stand for it, so that whatever rests on it proves nothing."""
    if sp.issparse(M) and linear_maps.is_monomial(M):
        row, column, value = linear_maps.entries(M)
        return sp.csr_array((1 / value, (column, row)), shape=M.shape[::-1]), len(value)
    if linear_maps.is_factorable(M):
        return left_inverse(linear_maps.dense(M))
    return linear_maps.zeros(M.shape[1], M.shape[0]), 0
