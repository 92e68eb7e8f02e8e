"""The cone of positive semidefinite matrices, under the Nesterov–Todd scaling."""

import numpy as np
from scipy.linalg import eigvalsh, lapack

from compat.arrays import Array
from compat.solvers.structured.mehrotra import ScaledCone
from compat.solvers.structured.vector_cones import reach, require


def cholesky(X: Array) -> Array:
    """The lower triangular L with LLᵀ = X."""
    upper, failed = lapack.dpotrf(X.T)
    require(not failed)
    return np.asarray(upper.T)


def inverse_root(S: Array) -> Array:
    """L with LLᵀ = S⁻¹."""
    return np.asarray(lapack.dtrtri(cholesky(S).T)[0])


class Semidefinite(ScaledCone):
    """A complementary pair: one matrix X as it is, and the other as root · rootᵀ.

    The `basis` B makes BᵀXB = Diag(λ), and the other matrix B Diag(λ) Bᵀ. Near the central path
    all λ are alike, so they come accurately from the eigenvalues λ² of rootᵀ X root. The other
    matrix is never formed, so rounding cannot make it indefinite, and nothing is inverted.
    """

    def __init__(self, X: Array, root: Array) -> None:
        squares, vectors = np.linalg.eigh(root.T @ X @ root)
        require(squares[0] > 0)
        self.values = np.sqrt(squares)
        self.basis = root @ (vectors / np.sqrt(self.values))
        self.point = np.diag(self.values)
        self._relative = np.outer(self.values**-0.5, self.values**-0.5)

    def limit(self, step: Array) -> float:
        """The longest multiple of a scaled step that stays inside."""
        return reach(-eigvalsh(step * self._relative, subset_by_index=(0, 0), driver="evx")[0])

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        return self.limit(ds), self.limit(dz)

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        """The solution E of λ ∘ (λ + E) = μI − ds ∘ dz, where ∘ is the symmetrised product."""
        product = ds @ dz
        second = (product + product.T) / np.add.outer(self.values, self.values)
        return np.asarray(np.diag(mu / self.values - self.values) - second)

    def root(self, step: Array) -> Array:
        """The root after a scaled step of its matrix."""
        return np.asarray(self.basis @ cholesky(self.point + step))
