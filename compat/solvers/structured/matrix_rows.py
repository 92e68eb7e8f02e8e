"""Semidefinite cones on rows, for the dense solver. A row lists a lower triangle, as in `Rows`."""

import numpy as np

from compat.arrays import Array
from compat.conic.program import as_matrices, as_rows
from compat.solvers.structured.vector_cones import RowCones, reach


class MatrixRows(RowCones):
    """S ⪰ 0, with the Nesterov–Todd scaling RᵀSR = Diag(λ) and Z = R Diag(λ) Rᵀ."""

    def __init__(self, s: Array, z: Array) -> None:
        primal, dual = (np.linalg.cholesky(as_matrices(rows)) for rows in (s, z))
        U, values, _ = np.linalg.svd(dual.mT @ primal)
        self.s, self.z, self.values = s, z, values[:, None, :]
        self.R, self.identity = dual @ U / np.sqrt(self.values), np.eye(U.shape[-1])
        self.point = as_rows(self.values * self.identity)

    def scale(self, v: Array) -> Array:
        return as_rows(self.R.mT @ as_matrices(v) @ self.R)

    def unscale(self, v: Array) -> Array:
        return as_rows(self.R @ as_matrices(v) @ self.R.mT)

    def hessian(self) -> tuple[None, None]:
        """None of it is a diagonal, or of low rank: the caller must `scale` its rows."""
        return None, None

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        relative = as_matrices(np.array([ds, dz])) / np.sqrt(self.values * self.values.mT)
        primal, dual = -np.linalg.eigvalsh(relative).min(axis=(1, 2))
        return reach(primal), reach(dual)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        product = as_matrices(ds) @ as_matrices(dz)
        second = (product + product.mT) / (self.values + self.values.mT)
        return as_rows((mu / self.values - self.values) * self.identity - second)
