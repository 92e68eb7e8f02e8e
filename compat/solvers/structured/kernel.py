"""The kernel 1/(1 + d_i d_j) that an eliminated variable leaves behind, and its low rank."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compat.arrays import Array

#: The least order at which a low rank saves work.
LOW_RANK_ORDER = 100
#: The relative error allowed in each entry.
ERROR = 1e-3
#: The largest entry of the scaled kernel for which a sum of either sign keeps enough digits.
SPREAD = 1e10


class Kernel(NamedTuple):
    """A matrix of ones with `core` as its leading block.

    If there are `factors` u_r, the core is Σ_r signs[r] · u_r u_rᵀ.
    """

    core: Array = np.zeros((0, 0))
    signs: Array = np.zeros(0)
    factors: Array = np.zeros((0, 0))

    def padded(self, order: int) -> Array:
        """The whole matrix."""
        K = np.ones((order, order))
        K[: len(self.core), : len(self.core)] = self.core
        return K

    def scaled(self, sigma: Array) -> Kernel:
        """The kernel whose core is Diag(σ) core Diag(σ)."""
        factors = self.factors.reshape(-1, len(sigma)) * sigma
        return Kernel(self.core * np.outer(sigma, sigma), self.signs, factors)


def compress(core: Array) -> Kernel:
    """The kernel with this core, or one of low rank whose entries are all within `ERROR` of it.

    Scaled to a unit diagonal, every entry is at least 1, by Cauchy–Schwarz. So the absolute error
    of a truncated eigendecomposition of that matrix is a relative one.
    """
    if len(core) < LOW_RANK_ORDER:
        return Kernel(core)
    unit = np.sqrt(core.diagonal())
    scaled = core / np.outer(unit, unit)
    if scaled.max() > SPREAD:
        return Kernel(core)
    values, vectors = np.linalg.eigh(scaled)
    order = np.argsort(np.abs(values))
    dropped = np.cumsum(np.abs(values[order]) * vectors[:, order] ** 2, axis=1).max(axis=0)
    kept = order[dropped > ERROR]
    signs = np.sign(values[kept])
    factors = (vectors[:, kept] * np.sqrt(np.abs(values[kept]))).T * unit
    return Kernel((factors.T * signs) @ factors, signs, factors)
