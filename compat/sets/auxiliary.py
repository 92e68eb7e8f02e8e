"""Removes the directions in which the auxiliary variables of a conic form can run off.

A proof charges rounding against a box around every variable, so each must be bounded. Let the
constraints be b − Px − Zy ∈ K for some y. If a ray of y relaxes some constraints and leaves the
others as they are, the former can always be met, and are dropped. So is a column of Z that is a
combination of others. Both are confirmed in exact arithmetic, so the set of the x does not change.
"""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices, Mask
from compat.checker.frames import rational
from compat.conic.linalg import nonzero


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


def _widest_ray(Z: Array, one_sided: Mask) -> tuple[Array, Mask]:
    """A direction of y that raises as many one-sided rows as any, and changes no other; and those
    rows. The linear program maximises Σ s, with 0 ≤ s ≤ 1 and s ≤ −Zy on the one-sided rows."""
    from scipy.optimize import linprog

    unit, (count, size) = nonzero(np.abs(Z).max(axis=0)), Z.shape
    Z = Z / unit / nonzero(np.abs(Z / unit).max(axis=1, keepdims=True))
    A, fixed = sp.hstack([sp.csr_array(Z), sp.eye_array(count)], "csr"), np.flatnonzero(~one_sided)
    bounds, zero = [(None, None)] * size + [(0, int(free)) for free in one_sided], np.zeros(count)
    v = linprog(np.r_[np.zeros(size), zero - 1], A, zero, A[fixed], zero[fixed], bounds).x
    return (np.zeros(size), zero > 0) if v is None else (v[:size] / unit, v[size:] > 0.5)


def _column_basis(Z: Array) -> tuple[Indices, Array]:
    """Columns that span the others exactly, and C with Z = Z[:, basis]·C, rounded."""
    exact = rational(Z)
    echelon, rank = (exact.transpose() * exact).rref()
    C = np.reshape([int(x.p) / int(x.q) for x in echelon.entries()], (Z.shape[1], -1))[:rank]
    return (C != 0).argmax(axis=1), C
