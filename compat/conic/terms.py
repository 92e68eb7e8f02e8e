"""The two kinds of term from which every matrix inequality is summed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from compat.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class _Factored:
    factor: Array
    index: Indices
    sign: float = 1.0

    def through(self, M: Array) -> Self:
        """The term Mᵀ(self)M."""
        return replace(self, factor=self.factor @ M)

    def __neg__(self) -> Self:
        return replace(self, sign=-self.sign)


class Weights(_Factored):
    """sign · Σ_p v[index[p]] f_p f_pᵀ, over the rows f_p of `factor`. Rows may share a weight."""

    def at(self, values: Array) -> Array:
        return self.sign * (self.factor.T * values[self.index]) @ self.factor

    def root(self, values: Array) -> Array:
        """A matrix R with RᵀR the unsigned term at `values`, once negative weights are clipped."""
        return np.sqrt(np.maximum(values[self.index], 0))[:, None] * self.factor


class Congruence(_Factored):
    """sign · Σ_c F_cᵀ V F_c, over the matrices F_c of `factor`, with V = v[index].

    `index` is symmetric. An entry of -1 stands for a zero of V, so a rectangular variable is
    an off-diagonal block. Only spectratopes have more than one F_c.
    """

    def at(self, values: Array) -> Array:
        V = np.where(self.index < 0, 0, values[self.index])
        return np.asarray(self.sign * (self.factor.mT @ V @ self.factor).sum(axis=0))

    def root(self, values: Array) -> Array:
        """A matrix R with RᵀR the unsigned term at `values`, once V is clipped to V ⪰ 0."""
        rows = square_root(values[self.index]) @ self.factor
        return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


Term = Weights | Congruence


def merged(terms: list[Term]) -> tuple[Term, ...]:
    """The same sum of positive terms, with all the weights in one."""
    weights = [term for term in terms if isinstance(term, Weights)]
    if len(weights) < 2:
        return tuple(terms)
    factor = np.vstack([term.factor for term in weights])
    index = np.concatenate([term.index for term in weights])
    return Weights(factor, index), *(term for term in terms if not isinstance(term, Weights))


def square_root(V: Array) -> Array:
    """A square matrix R with RᵀR the semidefinite part of V."""
    if np.count_nonzero(V) == np.count_nonzero(np.diagonal(V)):
        return np.sqrt(np.maximum(V, 0))
    values, vectors = np.linalg.eigh(V)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))).T)
