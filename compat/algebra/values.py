"""Arithmetic on radii, factors and matrices, each of which may be numeric or symbolic."""

from collections.abc import Hashable
from math import prod
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from compat import linear_maps
from compat.arrays import Array, is_symbolic
from compat.linear_maps import LinearMap


def _alike(a: Any, b: Any) -> tuple[Any, ...]:
    """Two NumPy values, which report overflow, or two SymPy values, with 2 in place of 2.0."""
    if not (is_symbolic(a) or is_symbolic(b)):
        return tuple(v if sp.issparse(v) else np.asarray(v) for v in (a, b))
    return _expression(a), _expression(b)


def _expression(value: Any) -> Any:
    import sympy

    if linear_maps.is_array(value):
        rows = linear_maps.dense(value).tolist()
        return sympy.ImmutableMatrix([[_expression(x) for x in row] for row in rows])
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return sympy.sympify(int(value) if whole else value)


def plus(a: Any, b: Any) -> Any:
    a, b = _alike(a, b)
    return a + b


def times(a: Any, b: Any) -> Any:
    a, b = _alike(a, b)
    return a * b


def over(a: Any, b: Any) -> Any:
    a, b = _alike(a, b)
    return a / b


def root(a: Any) -> Any:
    return a ** (_expression(1) / 2 if is_symbolic(a) else 0.5)


def composed(M: Any, N: Any) -> Any:
    """The matrix product. Only a small array of whole numbers may become a SymPy matrix."""
    if is_symbolic(M) != is_symbolic(N):
        array = N if is_symbolic(M) else M
        if prod(array.shape) > 100 or (linear_maps.dense(array) % 1).any():
            return None
    M, N = _alike(M, N)
    return product(M, N) if linear_maps.is_array(M) else M @ N


def product(M: LinearMap, N: LinearMap) -> LinearMap:
    """M @ N, unless it overflows or a term underflows. That is told from values, not from flags."""
    with np.errstate(all="ignore"):
        result = linear_maps.composed(M, N) if N.ndim == 2 else M @ N
        left, right = _least_entries(M.T), _least_entries(N.reshape(N.shape[0], -1))
        if not np.isfinite(abs(result).max()) or (left * right < np.finfo(float).tiny).any():
            raise FloatingPointError("a matrix product is out of range")
    return result


def _least_entries(M: LinearMap) -> Array:
    """For each row, the least absolute value of its nonzero entries."""
    (row, _, value), least = linear_maps.entries(M), np.full(M.shape[0], np.inf)
    np.minimum.at(least, row, np.abs(value))
    return least


def extreme(kind: Literal["Min", "Max"], a: Any, b: Any) -> Any:
    """The smaller or the larger value."""
    if not (is_symbolic(a) or is_symbolic(b)):
        return min(a, b) if kind == "Min" else max(a, b)
    import sympy

    function = getattr(sympy, kind)
    terms = {x for value in _alike(a, b) for x in function.make_args(value)}
    return function(*terms, evaluate=len(terms) <= 4)  # SymPy compares every pair, slowly


def at_most(r: Any, s: Any, stretch: float = 1.0) -> bool:
    """Whether stretch·r ≤ s is certain, given that r and s are radii and so at least 0."""
    if not (is_symbolic(r) or is_symbolic(s)):
        return bool(stretch * r <= s)
    r, s = _alike(r, s)
    if r == 0 or s == 0:
        return bool(r == 0)
    if (s / r).is_number:
        return bool(stretch <= s / r)
    return bool((s - _expression(stretch) * r).is_nonnegative)


def has_sign(c: Any, sign: int) -> bool:
    """Whether sign·c ≥ 0 is certain."""
    return bool((sign * c).is_nonnegative if is_symbolic(c) else sign * c >= 0)


def is_nonzero(c: Any) -> bool:
    """Whether c ≠ 0 is certain."""
    return bool(c.is_nonzero if is_symbolic(c) else c != 0)


def multiple_of_identity(M: Any) -> float | None:
    """The number c, if M is the array c·I."""
    if is_symbolic(M) or not linear_maps.is_diagonal(M) or (M.diagonal() != M[0, 0]).any():
        return None
    return float(M[0, 0])


def key(value: Any) -> Hashable:
    """A stand-in that is equal for equal values."""
    return linear_maps.key(value) if linear_maps.is_array(value) else value
