"""What least squares can tell of the unknowns, under the equalities of the set alone."""

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array, Mask
from compat.conic import lp_norm
from compat.conic.linalg import flushed, nonzero
from compat.fits.coordinates import DEPENDENT
from compat.fits.space import ROUNDING, Space, column_units
from compat.model import Covariance

#: So few unknowns are too few for a prior to learn their shape from.
FEW = 10
#: The data determine what has a variance inflation factor of at most this, or an error of at most
#: this share of its size.
INFLATION, PRECISION = 10.0, 0.1


class Resolution:
    """The singular value decomposition of A, in units that make the noise white and give each
    column the length 1. So the units of the unknowns play no part.

    The rows of `seen` are the linear functionals of x that belong to the singular `values`.
    """

    def __init__(self, space: Space, covariance: Covariance) -> None:
        self.covariance, n = covariance, space.stated.signal.dim
        white = covariance.whitened(space.problem.A[:, :n])
        units = column_units(white)[:, None]
        basis = space.hull  # for a box these are axes, which are orthonormal in any units
        if space.box is None:
            basis = sl.orth(basis / units / _lengths(basis / units))
        self.hull = units * basis
        U, values, Vt = np.linalg.svd(flushed(white @ self.hull), full_matrices=False)
        rank = np.count_nonzero(values > DEPENDENT * values.max(initial=0))
        self.U, self.values, self.Vt = U[:, :rank], values[:rank], Vt[:rank]
        self.seen = self.Vt @ (basis / units).T
        self.has_kernel = rank < basis.shape[1]

    @property
    def is_well_posed(self) -> bool:
        """Whether the mean variance inflation factor of what A sees is small."""
        values = self.values
        return bool(np.sum(values**2) * np.sum(1 / values**2) <= INFLATION * len(values) ** 2)

    def is_precise(self, x: Array) -> bool:
        """Whether the errors of least squares are small beside the signal x."""
        seen = self.seen @ x[: len(self.hull)]
        return bool(lp_norm(np.r_[0, 1 / self.values], 2) <= PRECISION * lp_norm(np.r_[0, seen], 2))

    @property
    def is_small(self) -> bool:
        """Whether there are few unknowns, once redundant ones are left out. In a wide or an
        ill-posed problem, a kernel is no redundancy."""
        (m, rank), values = self.U.shape, self.values
        is_redundant = 0 < rank < m and values[-1] > ROUNDING * values[0]
        return bool(rank <= FEW and (is_redundant or not self.has_kernel))

    def is_estimable(self, forms: Array) -> Mask:
        """For each row, whether the mean of the data fixes it."""
        inside = forms[:, : len(self.hull)] @ self.hull
        unseen = inside - inside @ self.Vt.T @ self.Vt
        return np.asarray(np.linalg.norm(unseen, axis=1) <= ROUNDING * _lengths(inside.T))

    def _coefficients(self, forms: Array) -> Array:
        """Each estimable row as a combination of the rows of `U`ᵀ times white data; else 0."""
        parts = forms[:, : len(self.hull)] @ self.hull @ self.Vt.T
        return np.asarray(parts * self.is_estimable(forms)[:, None] / self.values)

    def estimators(self, forms: Array) -> Array:
        """For each row b, a column h of weights whose mean is bᵀx plus a constant, or else 0."""
        white = self.U @ self._coefficients(forms).T
        return np.asarray(self.covariance.whitened(white, transpose=True))

    def determines(self, forms: Array) -> Mask:
        """For each row, whether it is estimable, with a small variance inflation factor."""
        errors = np.linalg.norm(self._coefficients(forms), axis=1)
        typical = np.sum(self.values**2) / max(len(self.values), 1)
        inflation = (errors / _lengths((forms @ self.hull).T)) ** 2 * typical
        return np.asarray((errors > 0) & (inflation <= INFLATION))


def _lengths(M: Array) -> Array:
    """The length of each column, or 1 in place of 0."""
    return nonzero(np.linalg.norm(M, axis=0))
