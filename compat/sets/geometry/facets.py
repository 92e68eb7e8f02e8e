"""The nearest point of a polyhedron, by Lawson and Hanson's reduction to nonnegative least squares.

It is many times faster than a conic solver. It loses digits if the metric is ill-conditioned, so
its caller checks the point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg as sl
from scipy.optimize import nnls

from compat.arrays import Array
from compat.conic.linalg import nonzero
from compat.linear_maps import FACTORABLE
from compat.sets.geometry.scaling import Scaling
from compat.solvers.vector_programs import Compiled


class Facets(NamedTuple):
    """The points origin + basis·y with G y ≥ h."""

    origin: Array
    basis: Array
    G: Array
    h: Array

    @staticmethod
    def of(rows: Compiled, scaling: Scaling) -> Facets | None:
        """From the rows of a set's point program. There are none unless all those rows are linear,
        and the point determines their other variables."""
        kinds = np.repeat([r.kind for r in rows.rows], [len(r.expression) for r in rows.rows])
        if {*kinds} - {"zero", "nonnegative"} or np.prod(rows.A.shape) > FACTORABLE:
            return None
        A, b, is_zero, n = rows.A.toarray(), rows.b, kinds == "zero", len(scaling.scale)
        start, Z = np.linalg.lstsq(A[is_zero], -b[is_zero])[0], sl.null_space(A[is_zero])
        if not 0 < Z.shape[1] == np.linalg.matrix_rank(Z[:n]):
            return None
        origin, basis = scaling.centre + scaling.scale * start[:n], scaling.scale[:, None] * Z[:n]
        return Facets(origin, basis, A[~is_zero] @ Z, -(b + A @ start)[~is_zero])

    def nearest(self, N: Array, target: Array) -> Array | None:
        """The point that is nearest a target in ‖N·‖; None if none is found."""
        count = self.basis.shape[1]
        both = np.linalg.qr(N @ np.c_[self.basis, target - self.origin]).R[:count]
        try:
            with np.errstate(all="ignore"):
                R, free = both[:, :-1], sl.solve_triangular(both[:, :-1], both[:, -1])
                normals = sl.solve_triangular(R, self.G.T, trans="T")
                step = sl.solve_triangular(R, _shortest(normals, self.h - self.G @ free))
        except (RuntimeError, ValueError, np.linalg.LinAlgError):  # N is singular, or nearly so
            return None
        return np.asarray(self.origin + self.basis @ (free + step))


def _shortest(normals: Array, gaps: Array) -> Array:
    """The shortest z with normalsᵀz ≥ gaps."""
    if not (gaps > 0).any():
        return np.zeros(len(normals))
    E = np.vstack([normals, gaps]) / nonzero(np.linalg.norm(normals, axis=0))
    E[-1] /= (unit := E[-1].max())
    last = np.eye(1, len(E), len(E) - 1)[0]
    residual = E @ nnls(E, last)[0] - last
    return np.asarray(-unit * residual[:-1] / residual[-1])
