"""Sparse matrices of intervals, for problems in which B, H and the weights all have many rows.

Every operation lists its terms, and leaves the arithmetic on them to `Interval`. So nothing here
needs an error bound of its own.

The box around the set pays for the whole remainder of each row, and the tails and Ψ are evaluated
once for each distinct value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from flint import arb
from numpy.typing import NDArray

from compat.checker.intervals import Interval, Matrix, concatenate

Places = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class SparseInterval:
    """The matrices with `values` at the distinct places (`row`, `column`), and zeros elsewhere."""

    row: Places
    column: Places
    values: Interval
    shape: tuple[int, int]

    __array_ufunc__ = None

    @staticmethod
    def of(M: AnyInterval | Matrix) -> SparseInterval:
        """The same matrix, by its entries that may not be zero."""
        if isinstance(M, SparseInterval):
            return M
        if isinstance(M, Interval):
            row, column = np.nonzero(~M.is_zero)
            return SparseInterval(row, column, M[row, column], M.mid.shape)
        entries = sp.coo_array(M)
        return _summed(entries.row, entries.col, Interval.of(entries.data), entries.shape)

    @property
    def T(self) -> SparseInterval:
        return SparseInterval(self.column, self.row, self.values, self.shape[::-1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, runs: tuple[slice, slice]) -> SparseInterval:
        """A block of consecutive rows and columns."""
        (top, bottom, _), (left, right, _) = map(slice.indices, runs, self.shape)
        row, column, shape = self.row - top, self.column - left, (bottom - top, right - left)
        kept = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
        return SparseInterval(row[kept], column[kept], self.values[kept], shape)

    def __neg__(self) -> SparseInterval:
        return replace(self, values=-self.values)

    def __abs__(self) -> SparseInterval:
        return replace(self, values=abs(self.values))

    def __add__(self, M: SparseInterval | Matrix) -> SparseInterval:
        other = SparseInterval.of(M)
        if other.shape != self.shape:
            raise ValueError(f"a sum of the shapes {self.shape} and {other.shape}")
        row, column = np.r_[self.row, other.row], np.r_[self.column, other.column]
        return _summed(row, column, concatenate([self.values, other.values]), self.shape)

    def __mul__(self, factor: Any) -> SparseInterval:
        """Entry by entry, with an array that broadcasts or a matrix that has the same places."""
        if isinstance(factor, SparseInterval):
            if not np.array_equal([self.row, self.column], [factor.row, factor.column]):
                raise ValueError("an entrywise product of matrices with different places")
            return replace(self, values=self.values * factor.values)
        factor = Interval.of(factor)
        spread = Interval(*(np.broadcast_to(part, self.shape) for part in (factor.mid, factor.rad)))
        return replace(self, values=self.values * spread[self.row, self.column])

    def __matmul__(self, value: Any) -> Any:
        """An `Interval` for a vector, and a sparse matrix for a matrix."""
        if getattr(value, "ndim", 2) == 1:
            return (self * value).sum()
        other = SparseInterval.of(value)
        if len(other) != self.shape[1]:
            raise ValueError(f"a product of the shapes {self.shape} and {other.shape}")
        # Each entry (i, k) of the left factor meets each entry (k, j) of the right one.
        meetings = _incidence(self.column, len(other)) @ _incidence(other.row, len(other)).T
        left, right = meetings.tocoo().coords
        terms = self.values[left] * other.values[right]
        return _summed(self.row[left], other.column[right], terms, (len(self), other.shape[1]))

    def sum(self) -> Interval:
        """The sum of each row."""
        sums: Interval = self.values @ _incidence(self.row, len(self))
        return sums

    def norm(self, p: float | arb = 2) -> Interval:
        """An interval that holds the p-norm of each row, which lies between the ∞-norm and the
        1-norm. It is narrow if p is 1, 2 or ∞, or the row has one entry."""
        if p == 2:
            return (self * self).sum().sqrt()
        if p == 1:
            return abs(self).sum()
        sizes, (lower, upper) = abs(self.values), np.zeros((2, len(self)))
        np.maximum.at(lower, self.row, sizes.lower)
        np.maximum.at(upper, self.row, sizes.upper)
        return Interval.between(lower, upper if p == np.inf else self.norm(1).upper)


AnyInterval: TypeAlias = Interval | SparseInterval


def stored_like(H: Matrix, M: Matrix) -> Any:
    """M exactly, as an interval that is sparse just if H is."""
    return SparseInterval.of(M) if sp.issparse(H) else Interval.of(M)


def _incidence(places: Places, count: int) -> sp.csr_array:
    """The matrix whose row k has a 1 in the column places[k]."""
    starts = np.arange(len(places) + 1)
    return sp.csr_array((np.ones(len(places)), places, starts), shape=(len(places), count))


def _summed(row: Places, column: Places, terms: Interval, shape: tuple[int, int]) -> SparseInterval:
    """The matrix that has at each place the sum of the terms there."""
    places, which = np.unique(np.ravel_multi_index((row, column), shape), return_inverse=True)
    if len(places) == len(terms):
        return SparseInterval(row, column, terms, shape)
    row, column = np.divmod(places, shape[1])
    return SparseInterval(row, column, terms @ _incidence(which, len(places)), shape)
