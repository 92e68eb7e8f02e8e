"""Arrays of intervals mid ± rad that contain the exact result of every operation.

Sums and products are IEEE double precision, rounded to nearest, in any order, with the error
bound n·u/(1 − n·u) (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3). Powers
go through Arb. Overflow gives an infinity or a NaN, which fails every later comparison.

For a product with a sparse matrix, n is the most nonzeros in a column.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from flint import arb, ctx
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Matrix: TypeAlias = Floats | sp.sparray

#: A little more than the unit roundoff, so that n·UNIT ≥ n·u/(1 − n·u) for any n below 10¹³.
UNIT = 1.01 * 2.0**-53
#: Arb's precision in bits. Any precision is sound, but a proof needs the one that it was made at.
PRECISION = 128

_lock = threading.Lock()
_precisions: list[int] = []


@contextmanager
def rigorous() -> Iterator[None]:
    """Pin Arb's precision, which the whole process shares, and let NaNs speak for themselves."""
    with _lock:
        _precisions.append(ctx.prec)
        ctx.prec = PRECISION
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:  # whichever thread leaves last restores the caller's
            ctx.prec = _precisions.pop()


def written_out(M: Any) -> Any:
    """A sparse matrix as a dense one. Anything else stays as it is."""
    return M.toarray() if sp.issparse(M) else M


def _size(x: Floats) -> Floats:
    """abs(x), but at least 1e-140 unless x is 0. Products of sizes never underflow, and their
    share of an error bound covers whatever the true products lose to underflow."""
    return np.asarray(np.maximum(np.abs(x), 1e-140 * (x != 0)))


def _up(x: Floats, operations: int = 0) -> Floats:
    """An upper bound on a nonnegative quantity that was computed with some roundings."""
    return _size(x) * (1 + 2 * (operations + 8) * UNIT)


@dataclass(frozen=True, eq=False)
class Interval:
    """The arrays that are within `rad` of `mid`, entry by entry."""

    mid: Floats
    rad: Floats

    __array_ufunc__ = None

    @staticmethod
    def of(value: Interval | ArrayLike) -> Interval:
        """An interval as it is; numbers exactly."""
        if isinstance(value, Interval):
            return value
        mid = np.asarray(written_out(value), dtype=np.float64)
        return Interval(mid, np.zeros(mid.shape))

    @staticmethod
    def between(lower: Floats, upper: Floats) -> Interval:
        """An interval that has these ends, or wider."""
        mid = lower / 2 + upper / 2
        return Interval(mid, _up(np.maximum(upper - mid, mid - lower)))

    @staticmethod
    def from_arb(values: Sequence[arb]) -> Interval:
        """A vector from Arb's own balls. Converting an end to a float errs by under an ulp."""
        ends = np.array([(float(x.lower()), float(x.upper())) for x in values]).reshape(-1, 2)
        ends = np.nextafter(ends, [-np.inf, np.inf])
        ends[[x.is_zero() for x in values]] = 0
        return Interval.between(ends[:, 0], ends[:, 1])

    @property
    def upper(self) -> Floats:
        return np.where(self.rad == 0, self.mid, np.nextafter(self.mid + self.rad, np.inf))

    @property
    def lower(self) -> Floats:
        return -(-self).upper

    @property
    def is_zero(self) -> NDArray[np.bool_]:
        """Where the entry is known to be exactly 0."""
        return np.asarray((self.mid == 0) & (self.rad == 0))

    @property
    def T(self) -> Interval:
        """The last two axes swapped."""
        return Interval(self.mid.mT, self.rad.mT)

    def reshape(self, *shape: int) -> Interval:
        return Interval(self.mid.reshape(shape), self.rad.reshape(shape))

    def where(self, mask: ArrayLike) -> Interval:
        """The entries under `mask`, and exact zeros elsewhere."""
        return Interval(np.where(mask, self.mid, 0.0), np.where(mask, self.rad, 0.0))

    def __len__(self) -> int:
        return len(self.mid)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.mid[index], self.rad[index])

    def __neg__(self) -> Interval:
        return Interval(-self.mid, self.rad)

    def __abs__(self) -> Interval:
        return Interval(np.abs(self.mid), self.rad)

    def __add__(self, value: Interval | ArrayLike) -> Interval:
        other = Interval.of(value)
        mid = self.mid + other.mid
        return Interval(mid, _up(self.rad + other.rad + UNIT * _size(mid)))

    def __sub__(self, value: Interval | ArrayLike) -> Interval:
        return self + -Interval.of(value)

    def _product(self, value: Interval | ArrayLike, multiply: Any, terms: int) -> Interval:
        other = Interval.of(value)
        a, b = _size(self.mid), _size(other.mid)
        spread = _size(other.rad) if other.rad.any() else 0.0
        rad = multiply(a, (terms + 1) * UNIT * b + spread)
        if self.rad.any():
            rad = rad + multiply(_size(self.rad), b + spread)
        mid = multiply(self.mid, other.mid)  # a partial sum may overflow although rad does not
        return Interval(mid, np.where(np.isfinite(mid), _up(rad, terms), np.nan))

    def __mul__(self, value: Interval | ArrayLike) -> Interval:
        return self._product(value, np.multiply, 1)

    def __matmul__(self, value: Interval | ArrayLike) -> Interval:
        if sp.issparse(value):
            return self._sparse_product(sp.csr_array(value))
        return self._product(value, np.matmul, self.mid.shape[-1])

    def _sparse_product(self, M: sp.csr_array) -> Interval:
        """Each entry of the result is a sum of only as many terms as its column of M stores."""
        terms = int(np.bincount(M.indices).max(initial=0))
        sizes = sp.csr_array((_size(M.data), M.indices, M.indptr), shape=M.shape)
        rad = ((terms + 1) * UNIT * _size(self.mid) + _size(self.rad)) @ sizes
        mid = self.mid @ M
        return Interval(mid, np.where(np.isfinite(mid), _up(rad, terms), np.nan))

    def reciprocal(self) -> Interval:
        """1/x; not a number where the interval contains 0."""
        lower, upper = self.lower, self.upper
        clear = np.where((lower > 0) | (upper < 0), 1.0, np.nan)
        return Interval.between(
            np.nextafter(clear / upper, -np.inf), np.nextafter(1 / lower, np.inf)
        )

    def sqrt(self) -> Interval:
        """The square root of the positive part."""
        lower, upper = np.sqrt(np.maximum(self.lower, 0)), np.sqrt(np.maximum(self.upper, 0))
        return Interval.between(np.nextafter(lower, 0), _up(upper))

    def sum(self) -> Interval:
        """The sum along the last axis."""
        return self @ np.ones(self.mid.shape[-1])

    def max(self) -> Interval:
        """The maximum along the last axis."""
        return Interval.between(self.lower.max(axis=-1), self.upper.max(axis=-1))

    def norm(self, p: float | arb = 2) -> Interval:
        """The p-norm along the last axis."""
        if p == 1 or not self.mid.size:
            return abs(self).sum()
        if p == 2:
            return (self * self).sum().sqrt()
        if p == np.inf:
            return abs(self).max()
        p = arb(p)
        rows = np.abs(self.mid).reshape(-1, self.mid.shape[-1])
        tallies = [Counter(row[row != 0].tolist()) for row in rows]
        powers = [sum(times * arb(x) ** p for x, times in tally.items()) for tally in tallies]
        roots = Interval.from_arb([arb(0) if total == 0 else total ** (1 / p) for total in powers])
        spread = Interval(np.zeros(self.mid.shape), self.rad).sum()  # ‖·‖_p ≤ ‖·‖₁
        return roots.reshape(*self.mid.shape[:-1]) + spread


def concatenate(values: Sequence[Interval | ArrayLike], axis: int = 0) -> Interval:
    """The intervals joined along an axis."""
    parts = [Interval.of(value) for value in values]
    mids, rads = [part.mid for part in parts], [part.rad for part in parts]
    return Interval(np.concatenate(mids, axis), np.concatenate(rads, axis))


def gather(values: Sequence[Interval | ArrayLike]) -> Interval:
    """Intervals of one shape along a new last axis, ready for `sum`, `max` or `norm`."""
    return concatenate([Interval.of(value)[..., None] for value in values], axis=-1)


def conjugate(p: float | arb) -> float | arb:
    """The exponent q with 1/p + 1/q = 1."""
    if p == 1 or p == 2 or p == np.inf:
        return np.inf if p == 1 else 2.0 if p == 2 else 1.0
    return arb(p) / (arb(p) - 1)


def expm1_above(x: Floats) -> Floats:
    """An upper bound on exp(x) − 1, from sums and products alone; infinite past x = 40.

    Taylor's series at x/2^k ≤ 1/16 errs by under 8 roundings. Each of the k doublings
    e ↦ e·(e + 2) at most doubles the relative error, and adds two roundings to it.
    """
    y = np.clip(x, -40, 40)
    doublings = max(int(np.frexp(np.abs(y).max(initial=0))[1]) + 4, 0)
    y, e = np.ldexp(y, -doublings), np.ones(x.shape)
    for order in range(11, 1, -1):
        e *= y
        e /= order
        e += 1
    e *= y
    for _ in range(doublings):
        e *= e + 2
    return np.where(
        x <= 40, e + _size(e) * 2.0 ** (doublings + 4) * UNIT + 1e-300 * (x > 0), np.inf
    )


def log1p_below(x: Floats) -> Floats:
    """A lower bound on log(1 + x), which `expm1_above` confirms; NaN where it does not."""
    guess = np.log1p(x)
    guess -= 1e-10 * _size(guess)
    return np.where(expm1_above(guess) <= x, guess, np.nan)
