"""The cone of positive semidefinite matrices, under the Nesterov–Todd scaling."""

import numpy as np
from scipy.linalg import lapack

from compat.arrays import Array
from compat.solvers.structured.mehrotra import ScaledCone
from compat.solvers.structured.vector_cones import reach, require

#: From this order on, Lanczos' method finds an extreme eigenvalue sooner than LAPACK does.
LANCZOS_ORDER = 120


def cholesky(X: Array) -> Array:
    """The lower triangular L with LLᵀ = X."""
    upper, failed = lapack.dpotrf(X.T)
    require(not failed)
    return np.asarray(upper.T)


def least_eigenvalue(X: Array) -> float:
    """The least eigenvalue; of a large matrix, an estimate that is nearly always just below."""
    if len(X) < LANCZOS_ORDER:
        values, _, _, _, failed = lapack.dsyevr(
            X.T, compute_v=0, range="I", il=1, iu=1, abstol=1e-4
        )
        return float(np.linalg.eigvalsh(X)[0] if failed else values[0])
    Q, T = np.zeros((41, len(X))), np.zeros((40, 40))
    Q[0] = np.random.default_rng(0).standard_normal(len(X))
    Q[0] /= np.linalg.norm(Q[0])
    for k in range(1, 41):
        image = X @ Q[k - 1]
        T[k - 1, :k] = Q[:k] @ image
        image -= T[k - 1, :k] @ Q[:k]
        image -= (Q[:k] @ image) @ Q[:k]
        remainder = np.sqrt(image @ image)
        if k % 8 == 0 or remainder < 1e-8:
            values, vectors = np.linalg.eigh(T[:k, :k])
            error = remainder * abs(vectors[-1, 0])
            if error < 5e-3 * max(1, -values[0]):
                break
        Q[k] = image / remainder
    return float(values[0] - error)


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
        return reach(-least_eigenvalue(step * self._relative))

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
