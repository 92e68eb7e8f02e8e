"""Removes the directions in which the variables behind a projection or an image can run off.

A proof charges rounding against a box around every variable, so each must be bounded. Let the
constraints be b − Px − Zy ∈ K for some y. If a ray of y relaxes some constraints and leaves the
others as they are, the former can always be met, and are dropped. So is a column of Z that is a
combination of others. Both are confirmed in exact arithmetic, so the set of the x does not change.
"""

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from flint import fmpq_mat

from compat.arrays import Array, Indices, Mask
from compat.checker.frames import rational
from compat.conic.linalg import nonzero
from compat.linear_maps import LinearMap, dense
from compat.sets.base import ConvexSet, rewriting
from compat.sets.leaves import Box
from compat.sets.node import Node, as_node

#: Past this many columns, an exact elimination takes too long to be made unasked.
MAX_EXACT = 600


def essential(Z: Array, constraint: Indices, one_sided: Mask) -> tuple[Indices, Indices]:
    """The rows and the columns of Z to keep.

    Each row belongs to a numbered `constraint`. It is `one_sided` if that constraint holds,
    whatever its other rows are, once this row is large enough.
    """
    rows, columns = np.arange(len(Z)), np.arange(Z.shape[1])
    while len(columns):
        current = Z[np.ix_(rows, columns)]
        ray, relaxed = _widest_ray(current, one_sided[rows])
        unit = nonzero(np.abs(current).max(axis=0))
        if np.linalg.matrix_rank(current[~relaxed] / unit) == len(columns):
            break
        basis, combinations = _column_basis(current[~relaxed])
        ray[basis] -= combinations @ ray  # it now leaves the other rows exactly as they are
        rises, sizes = -current[relaxed] @ ray, np.abs(current[relaxed]) @ np.abs(ray)
        if len(basis) == len(columns) or (rises <= 1e-9 * sizes).any():
            break
        rows, columns = rows[~np.isin(constraint[rows], constraint[rows[relaxed]])], columns[basis]
    return rows, columns


def without_lines(X: ConvexSet, M: LinearMap) -> ConvexSet:
    """A section of X with the same image under M, which lacks the lines that M maps to points.

    If X is a condition on Lx, and a column of [M; L] is a combination of the others, then its
    coordinate may as well be 0. Where that column is 0 itself, a proof needs no box for it.
    """
    if X.dim > MAX_EXACT or (L := _arguments(as_node(X))) is None:
        return X
    Z = np.vstack([dense(M), L])
    if np.linalg.matrix_rank(Z / nonzero(np.abs(Z).max(axis=0))) == Z.any(axis=0).sum():
        return X
    is_free = np.isin(np.arange(X.dim), _pivots(*rational(Z).rref())) | ~Z.any(axis=0)
    limits = np.where(is_free, np.inf, 0)
    with rewriting():
        return X if is_free.all() else X & Box(-limits, limits)


def _arguments(node: Node) -> Array | None:
    """A matrix L for which the set is a condition on Lx; None stands for the identity."""
    if node._kind == "preimage":
        return np.asarray(dense(node.fields["M"]))
    if node._kind not in ("moved", "intersection", "product"):
        return None
    below = [_arguments(child) for child in node._parts]
    known = [L for L in below if L is not None]
    if node._kind == "product" and known:
        pairs = zip(node._parts, below, strict=True)
        return np.asarray(sl.block_diag(*(np.eye(Y.dim) if L is None else L for Y, L in pairs)))
    return np.vstack(known) if len(known) == len(below) else None


def _widest_ray(Z: Array, one_sided: Mask) -> tuple[Array, Mask]:
    """A direction of y that raises as many one-sided rows as any, and changes no other; and those
    rows. The linear program maximises Σ s, with 0 ≤ s ≤ 1 and s ≤ −Zy on the one-sided rows."""
    from scipy.optimize import linprog

    count, size = Z.shape
    unit = nonzero(np.abs(Z).max(axis=0))
    Z = Z / unit / nonzero(np.abs(Z / unit).max(axis=1, keepdims=True))
    A = sp.hstack([sp.csr_array(Z), sp.eye_array(count)], "csr")
    bounds = [(None, None)] * size + [(0, int(free)) for free in one_sided]
    fixed, zero = np.flatnonzero(~one_sided), np.zeros(count)
    v = linprog(np.r_[np.zeros(size), zero - 1], A, zero, A[fixed], zero[fixed], bounds).x
    return (np.zeros(size), zero > 0) if v is None else (v[:size] / unit, v[size:] > 0.5)


def _column_basis(Z: Array) -> tuple[Indices, Array]:
    """Columns that span the others exactly, and C with Z = Z[:, basis]·C, rounded."""
    exact = rational(Z)
    echelon, rank = (exact.transpose() * exact).rref()
    C = np.reshape(list(map(float, echelon.entries())), (Z.shape[1], -1))[:rank]
    return _pivots(echelon, rank), C


def _pivots(echelon: fmpq_mat, rank: int) -> Indices:
    """The column of the first nonzero entry in each row of an echelon form."""
    columns = iter(range(echelon.ncols()))
    return np.array([next(j for j in columns if echelon[i, j] != 0) for i in range(rank)], np.intp)
