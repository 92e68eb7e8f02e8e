"""Linear maps, as sets, problems, proofs and files hold them.

A linear map is a read-only NumPy array, or a read-only SciPy CSR array with sorted indices and no
stored zeros. Diagonal maps and the identity are sparse ones. Both kinds have `shape`, `@`, `.T`,
`abs`, `*` and the indexing of rows, and this module has the rest. A sparse array has no `len`.

A user's matrix keeps its kind. One that the library makes is stored as `compact` decides.
"""

from collections.abc import Sequence
from math import prod
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from compat import arrays
from compat.arrays import Array, Indices
from compat.errors import InputError
from compat.limits import require_memory

LinearMap: TypeAlias = Array | sp.csr_array

#: Up to this many entries, dense arithmetic is about as fast as sparse, however many are zero.
SMALL = 512**2
#: A dense matrix of this many entries is factored in about a second.
FACTORABLE = 2_000_000


def is_array(value: object) -> bool:
    """Whether `value` is a dense or a sparse array."""
    return isinstance(value, np.ndarray) or sp.issparse(value)


def checked(value: Any, name: str) -> LinearMap:
    """A user's real, nonempty matrix. A vector is one row."""
    value = _with_entries(value, name)
    if not sp.issparse(value):
        return arrays.matrix(value, name)
    if value.ndim > 2 or 0 in value.shape:
        raise InputError(f"{name} must be a nonempty matrix, but has shape {value.shape}")
    M = sparse(value.reshape(-1, value.shape[-1]))
    arrays.require_real(M.data, name, lambda k: f" at {np.transpose(M.nonzero())[k][0].tolist()}")
    return sparse(M.real) if np.iscomplexobj(M) else M


def checked_complex(value: Any, name: str) -> LinearMap:
    """The same, but it may be complex. It is returned as real if it has no imaginary part."""
    value = _with_entries(value, name)
    parts = (value.real, value.imag) if sp.issparse(value) else arrays.complex_parts(value, name)
    real, imaginary = (checked(part, name) for part in parts)
    if not count_nonzero(imaginary):
        return real
    M = real + 1j * imaginary
    return sparse(M) if sp.issparse(M) else arrays.frozen(M)


def _with_entries(value: Any, name: str) -> Any:
    """`value`, but a `LinearOperator` is read into a sparse matrix, some columns at a time."""
    if not hasattr(value, "matmat"):
        return value
    m, n = map(int, value.shape)
    if not m * n:
        return np.zeros((m, n))
    step, blocks, nonzeros = max(SMALL // max(m, n), 1), [], 0
    for first in range(0, n, step):
        units = np.eye(n, min(step, n - first), -first)
        columns = np.asarray(value.matmat(units)).reshape(m, -1)
        row, column = np.divmod(np.flatnonzero(columns != 0), columns.shape[1])
        blocks.append(sp.csc_array((columns[row, column], (row, column)), shape=columns.shape))
        nonzeros += len(row)
        needed = 50.0 * nonzeros * n / (first + step)
        require_memory(needed, f"the entries of {name}", "a sparse matrix of those that matter")
    return sp.hstack(blocks, format="csc")


def sparse(M: Any) -> sp.csr_array:
    """A matrix as a sparse linear map."""
    M = sp.csr_array(M.astype(complex if np.iscomplexobj(M) else float))
    M.sum_duplicates()
    M.eliminate_zeros()
    for part in (M.data, M.indices, M.indptr):
        arrays.frozen(part)
    return M


def dense(M: Any) -> Any:
    """A sparse matrix as a NumPy array, if that fits in memory. Anything else stays as it is."""
    if not sp.issparse(M):
        return M
    require_memory(16.0 * prod(M.shape), f"a dense matrix of shape {M.shape}")
    return arrays.frozen(M.toarray(order="C"))


def is_full(M: LinearMap) -> bool:
    """Whether over a quarter of the entries are nonzero, so that sparse algebra gains nothing."""
    return bool(4 * count_nonzero(M) > M.shape[0] * M.shape[1])


def compact(M: LinearMap) -> LinearMap:
    """A matrix as dense if it is small or a quarter full, and otherwise as sparse."""
    size = prod(M.shape)
    return dense(M) if size <= SMALL or size <= 4 * count_nonzero(M) else sparse(M)


def is_factorable(M: LinearMap) -> bool:
    """Whether a dense factorisation of M is quick, or at least in proportion to its nonzeros."""
    return bool(max(M.shape) * M.shape[1] <= max(FACTORABLE, 16 * count_nonzero(M)))


def picking(places: Indices, dim: int) -> LinearMap:
    """The map x ↦ x[places], for an x of `dim` entries."""
    shape, starts = (len(places), dim), np.arange(len(places) + 1)
    if prod(shape) <= SMALL:
        return arrays.frozen((places[:, None] == np.arange(dim)).astype(float))
    return sparse(sp.csr_array((np.ones(len(places)), places, starts), shape=shape))


def identity(dim: int) -> LinearMap:
    return picking(np.arange(dim), dim)


def zeros(rows: int, columns: int) -> LinearMap:
    shape = rows, columns
    return np.zeros(shape) if prod(shape) <= SMALL else sparse(sp.csr_array(shape))


def vstack(blocks: Sequence[LinearMap]) -> LinearMap:
    if any(map(sp.issparse, blocks)):
        return compact(sp.vstack([sp.csr_array(M) for M in blocks]))
    return np.vstack(blocks)


def hstack(blocks: Sequence[LinearMap]) -> LinearMap:
    if any(map(sp.issparse, blocks)):
        return compact(sp.hstack([sp.csr_array(M) for M in blocks]))
    return np.hstack(blocks)


def block_diagonal(blocks: Sequence[LinearMap]) -> LinearMap:
    if sum(M.shape[0] for M in blocks) * sum(M.shape[1] for M in blocks) <= SMALL:
        return np.asarray(sl.block_diag(*map(dense, blocks)))
    return compact(sp.block_diag([sp.coo_array(M) for M in blocks]))


def composed(M: LinearMap, N: LinearMap) -> LinearMap:
    """M @ N, which unlike that operator can be sparse if only one of the two is."""
    if sp.issparse(M) or sp.issparse(N):
        return compact(sp.csr_array(M) @ sp.csr_array(N))
    return M @ N


def minimum(M: LinearMap, N: LinearMap) -> LinearMap:
    """The smaller of the two, entry by entry."""
    return compact(sparse(M).minimum(sparse(N)))


def entries(M: LinearMap) -> tuple[Indices, Indices, Array]:
    """The row, the column and the value of each nonzero entry, row by row."""
    if isinstance(M, np.ndarray):
        row, column = np.nonzero(M)
        return row, column, M[row, column]
    triplets = sparse(M).tocoo()
    return triplets.row, triplets.col, triplets.data


def count_nonzero(M: LinearMap, axis: int | None = None) -> Any:
    return np.count_nonzero(M, axis) if isinstance(M, np.ndarray) else M.count_nonzero(axis)


def largest(M: LinearMap, axis: int) -> Array:
    """The largest absolute value along an axis."""
    return np.asarray(dense(abs(M).max(axis=axis)))


def is_diagonal(M: LinearMap) -> bool:
    return bool(M.shape[0] == M.shape[1] and count_nonzero(M) == np.count_nonzero(M.diagonal()))


def is_monomial(M: LinearMap) -> bool:
    """Whether no row and no column has two nonzero entries."""
    return all(count_nonzero(M, axis).max() <= 1 for axis in (0, 1))


def key(M: Any) -> bytes:
    """Bytes that are equal just for equal arrays, however those are stored."""
    M = compact(M) if M.ndim == 2 else M
    parts = [M.indptr.astype("i8"), M.indices.astype("i8"), M.data] if sp.issparse(M) else [M]
    return repr(tuple(map(int, M.shape))).encode() + b"".join(part.tobytes() for part in parts)
