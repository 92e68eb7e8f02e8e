"""Vectors that depend affinely on the scalars of a program."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Affine:
    """The vector `constant + C v`, with the sparse matrix C as triplets that may repeat."""

    row: Indices
    column: Indices
    coefficient: Array
    constant: Array

    __array_ufunc__ = None

    @staticmethod
    def of(value: Affine | Array | float) -> Affine:
        """`value` itself, or a constant as an expression."""
        if isinstance(value, Affine):
            return value
        none = np.zeros(0, dtype=np.intp)
        return Affine(none, none, np.zeros(0), np.atleast_1d(np.asarray(value, dtype=float)))

    @staticmethod
    def scalars(index: Indices) -> Affine:
        """The scalars v[index], flattened."""
        return Affine(
            np.arange(index.size), index.ravel(), np.ones(index.size), np.zeros(index.size)
        )

    def __len__(self) -> int:
        return len(self.constant)

    def matrix(self, width: int | None = None) -> sp.csr_array:
        """C, as a SciPy CSR array."""
        shape = len(self), self.column.max(initial=0) + 1 if width is None else width
        return sp.csr_array((self.coefficient, (self.row, self.column)), shape=shape)

    def at(self, values: Array) -> Array:
        """The value of the expression where v is `values`."""
        products = self.coefficient * values[self.column]
        return self.constant + np.bincount(self.row, products, len(self))

    def gradient(self, size: int) -> Array:
        """The coefficient of each of `size` scalars in the sum of the entries."""
        return np.bincount(self.column, self.coefficient, size).astype(float)

    def merged(self) -> Affine:
        """The same expression with repeated triplets added up, so that what cancels is gone."""
        return self[:]

    def sum(self) -> Affine:
        """The sum of the entries."""
        constant = self.constant.sum(keepdims=True)
        return Affine(np.zeros_like(self.row), self.column, self.coefficient, constant)

    def spread(self, size: int) -> Affine:
        """A single entry repeated `size` times; an expression of that size as it is."""
        if len(self) == size:
            return self
        row = np.repeat(np.arange(size), len(self.column))
        column, coefficient = np.tile(self.column, size), np.tile(self.coefficient, size)
        return Affine(row, column, coefficient, np.full(size, self.constant[0]))

    def __getitem__(self, index: slice | Indices) -> Affine:
        starts, rows = self._matrix.indptr, np.arange(len(self))[index]
        counts = starts[rows + 1] - starts[rows]
        row = np.repeat(np.arange(len(rows)), counts)
        places = (starts[rows] - (np.cumsum(counts) - counts))[row] + np.arange(len(row))
        C = self._matrix
        return Affine(row, C.indices[places], C.data[places], self.constant[index])

    @cached_property
    def _matrix(self) -> sp.csr_array:
        """It is kept, since a product of many sets takes many slices of one expression."""
        return self.matrix()

    def mapped(self, M: Array | sp.sparray) -> Affine:
        """M times the vector; for a dense M, also ``M @ self``."""
        M = M if sp.issparse(M) else sp.csr_array(np.atleast_2d(M))
        return _from_matrix((M @ self.matrix()).tocsr(), M @ self.constant)

    def __mul__(self, factor: Array | float) -> Affine:
        entries = self.spread(np.size(factor)) if np.ndim(factor) else self
        factors = np.broadcast_to(factor, len(entries))
        coefficient = entries.coefficient * factors[entries.row]
        return Affine(entries.row, entries.column, coefficient, entries.constant * factors)

    def __truediv__(self, divisor: Array | float) -> Affine:
        return self * (1 / divisor)

    def __add__(self, other: Affine | Array | float) -> Affine:
        return total([self, other])

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Array | float) -> Affine:
        return self + -other

    def __rsub__(self, other: Array | float) -> Affine:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
    __rmatmul__ = mapped


def _from_matrix(C: sp.csr_array, constant: Array) -> Affine:
    row = np.repeat(np.arange(len(constant)), np.diff(C.indptr))
    return Affine(row, C.indices, C.data, constant)


def _join(vectors: list[Affine], rows: list[Indices], constant: Array) -> Affine:
    if len(varying := [k for k, e in enumerate(vectors) if len(e.column)]) == 1:  # with no copy
        [k] = varying
        return Affine(rows[k], vectors[k].column, vectors[k].coefficient, constant)
    column = np.concatenate([e.column for e in vectors])
    coefficient = np.concatenate([e.coefficient for e in vectors])
    return Affine(np.concatenate(rows), column, coefficient, constant)


def total(terms: Iterable[Affine | Array | float]) -> Affine:
    """The entrywise sum; a single entry is added to all."""
    vectors = [Affine.of(term) for term in terms] or [Affine.of(0.0)]
    size = next((len(e) for e in vectors if len(e) != 1), 1)
    vectors = [e.spread(size) for e in vectors]
    return _join(vectors, [e.row for e in vectors], np.sum([e.constant for e in vectors], axis=0))


def stack(terms: Iterable[Affine | Array | float]) -> Affine:
    """The concatenation, which may be empty."""
    vectors = [Affine.of(term) for term in terms] or [Affine.of(np.zeros(0))]
    starts = np.cumsum([0] + [len(e) for e in vectors[:-1]])
    rows = [e.row + start for e, start in zip(vectors, starts, strict=True)]
    return _join(vectors, rows, np.concatenate([e.constant for e in vectors]))
