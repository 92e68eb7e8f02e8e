"""A covariance, and the change of variables that makes noise white."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import scipy.linalg as sl
from numpy.typing import ArrayLike

from compat.arrays import Array
from compat.linear_maps import LinearMap, dense
from compat.sets.geometry.factors import inner_factor


class Covariance:
    """Σ = LLᵀ. It is Diag(`sigma`²), for one number or one for each channel, or else a `matrix`,
    and then `sigma` holds the roots of its diagonal."""

    def __init__(self, sigma: ArrayLike = 0.0, *, matrix: Array | None = None) -> None:
        self.matrix = matrix
        self.sigma = np.asarray(sigma, float) if matrix is None else np.sqrt(matrix.diagonal())

    def __add__(self, other: Covariance) -> Covariance:
        if self.matrix is None and other.matrix is None:
            return Covariance(np.hypot(self.sigma, other.sigma))
        size = max(self.sigma.size, other.sigma.size)
        return Covariance(matrix=self._dense(size) + other._dense(size))

    def weighs_like(self, other: Covariance) -> bool:
        """Whether every channel has the same variance under both."""
        return np.array_equal(self.sigma, other.sigma)

    def _dense(self, size: int) -> Array:
        return np.diag(np.resize(self.sigma**2, size)) if self.matrix is None else self.matrix

    def scaled(self, factor: float) -> Covariance:
        """That of the noise times a factor."""
        if self.matrix is None:
            return Covariance(self.sigma * factor)
        scaled = Covariance(matrix=self.matrix * factor**2)
        scaled._cholesky = self._cholesky * factor
        return scaled

    @cached_property
    def _cholesky(self) -> Array:
        """A triangular L with LLᵀ just below Σ, so that whitening never hides a distance."""
        return inner_factor(self._dense(self.sigma.size), "cov", triangular=True).F.T

    def whitened(self, M: LinearMap, *, transpose: bool = False) -> Array:
        """L⁻¹M, or L⁻ᵀM: L⁻¹ξ is white, and so is hᵀξ for h = L⁻ᵀu."""
        if self.matrix is None:  # a sparse M stays so
            return cast(Array, M / self.sigma.reshape(-1, 1))
        return np.asarray(
            sl.solve_triangular(self._cholesky, dense(M), lower=True, trans=int(transpose))
        )

    def coloured(self, white: Array) -> Array:
        """Each row times Lᵀ."""
        return white * self.sigma if self.matrix is None else white @ self._cholesky.T

    def loadings(self, H: Array) -> Array:
        """LᵀH, whose columns have the covariances of the hᵀξ as their products."""
        return H * self.sigma.reshape(-1, 1) if self.matrix is None else self._cholesky.T @ H
