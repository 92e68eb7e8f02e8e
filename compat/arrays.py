"""Turn what users pass into checked, read-only float64 arrays, once, at the door."""

import numbers
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import prod
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from compat.errors import InputError, InputTypeError
from compat.limits import MAX_AXES, require_memory

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
#: That of an image or a table, or None for a plain vector.
Shape = tuple[int, ...] | None
Scalar = TypeVar("Scalar", bound=np.generic)

#: Relative asymmetry or indefiniteness that counts as rounding (single precision included).
ROUNDING = 1e-6


def is_symbolic(value: object) -> bool:
    """Whether `value` is a SymPy object with free symbols. Never imports SymPy."""
    sympy = sys.modules.get("sympy")
    kinds = () if sympy is None else (sympy.Basic, sympy.MatrixBase)
    return isinstance(value, kinds) and bool(getattr(value, "free_symbols", None))


def _first(mask: Mask) -> str:
    return f" at {np.argwhere(mask)[0].tolist()}" if mask.ndim else ""


def array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A read-only float64 copy of `value`, whose entries are real and, by default, finite."""
    if sp.issparse(value) or hasattr(value, "matmat"):
        require_memory(24.0 * prod(map(int, value.shape)), f"{name} as a dense array")
    if sp.issparse(value):
        value = value.toarray()
    elif isinstance(value, list | tuple) and any(map(sp.issparse, value)):
        value = [array(entry, name) for entry in value]
    elif hasattr(value, "matmat"):  # a LinearOperator
        value = value.matmat(np.eye(value.shape[1]))
    elif hasattr(value, "as_explicit"):  # a SymPy matrix expression
        value = value.as_explicit()
    if np.ma.is_masked(value):
        where = _first(np.ma.getmaskarray(value))
        raise InputError(f"{name} has a masked entry{where}: fill it in, or leave it out")
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind in "USMmV":
            raise TypeError
        result = np.array(raw.real, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        message = f"{name} must be real numbers in a regular array, not {type(value).__name__}"
        raise InputTypeError(message) from None
    require_real(raw if raw.dtype.kind == "c" else result, name, _first, infinite=infinite)
    result += 0.0  # -0.0 becomes 0.0, so that equal arrays have equal bytes
    return frozen(result)


def require_real(
    entries: Any, name: str, place: Callable[[Mask], str], *, infinite: bool = False
) -> None:
    """Refuse entries that are complex, NaN or, by default, infinite, and give the first `place`."""
    if np.iscomplexobj(entries) and (wrong := entries.imag != 0).any():
        raise InputError(f"{name} has a complex entry{place(wrong)}: split it into its two parts")
    if (wrong := np.isnan(entries)).any():
        raise InputError(f"{name} has a NaN{place(wrong)}: fill it in, or leave it out")
    if not infinite and (wrong := np.isinf(entries)).any():
        raise InputError(f"{name} has an infinite entry{place(wrong)}")


def complex_parts(value: Any, name: str) -> tuple[Any, Any]:
    """The real and imaginary parts of what may be a complex array, for `array` to check."""
    value = value.toarray() if sp.issparse(value) else value
    with suppress(TypeError, ValueError):
        if np.iscomplexobj(value):
            value = value.matmat(np.eye(value.shape[1])) if hasattr(value, "matmat") else value
            return np.real(value), np.imag(value)
    return (real := array(value, name)), np.zeros(real.shape)


def frozen(value: NDArray[Scalar]) -> NDArray[Scalar]:
    """Mark an array of our own as read-only."""
    value.setflags(write=False)
    return value


def number(value: Any, name: str, *, infinite: bool = False) -> float:
    """A single real number."""
    result = array(value, name, infinite=infinite)
    if result.size != 1:
        raise InputError(f"{name} must be one number, but has shape {result.shape}")
    return float(result.item())


def exponent(value: Any, name: str) -> float:
    """The exponent of a norm."""
    p = number(value, name, infinite=True)
    if p < 1:
        raise InputError(f"{name} must lie in [1, ∞], but is {p:g}")
    return p


def count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number, at least `least`."""
    whole = isinstance(value, numbers.Integral)
    result = value if whole else number(value, name)
    if isinstance(value, bool) or result != int(result) or result < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value}")
    return int(result)


def shape(value: Any, name: str) -> tuple[int, ...]:
    """The shape of an array, or the length of a vector."""
    sizes = tuple(count(size, name) for size in (value if np.ndim(value) else [value]))
    if not 0 < len(sizes) < MAX_AXES:
        raise InputError(f"{name} must be a number, or a tuple of fewer than {MAX_AXES} numbers")
    return sizes


def vector(value: Any, name: str, size: int | None = None, *, infinite: bool = False) -> Array:
    """A vector, which may come as a row, a column or, with one entry, a number."""
    result = array(value, name, infinite=infinite)
    if result.ndim > 2 or result.size == 0 or result.size != max(result.shape, default=1):
        hint = _flatten_hint(result, size or result.size)
        raise InputError(f"{name} must be a vector, but has shape {result.shape}{hint}")
    if size is not None and result.size != size:
        raise InputError(f"{name} must have shape ({size},), but has shape {result.shape}")
    return result.ravel()


def broadcast(value: Any, name: str, size: int) -> Array:
    """A vector of the given size, for which a number may stand."""
    return frozen(np.full(size, vector(value, name, size if np.ndim(value) else None)))


def matrix(value: Any, name: str) -> Array:
    """A nonempty matrix; a vector is one row."""
    result = array(value, name)
    if result.ndim > 2 or result.size == 0:
        raise InputError(f"{name} must be a nonempty matrix, but has shape {result.shape}")
    return np.atleast_2d(result)


def rows(value: Any, name: str, size: int) -> tuple[Array, bool]:
    """One vector or a batch of them, as a matrix with `size` columns, and whether it was one."""
    result = array(value, name)
    if result.ndim == 2 and result.shape[1] == size:
        return result, False
    if result.size == size and result.shape in ((), (size,), (size, 1)):
        return result.reshape(1, size), True
    raise InputError(
        f"{name} must have shape ({size},) or (count, {size}), but has shape {result.shape}"
        + (_flatten_hint(result, size) or transpose_hint(result.shape, 0, size))
    )


def _sides(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side > 1]


def shaped(value: Any, name: str, *, infinite: bool = False) -> tuple[Array, Shape]:
    """A vector, which may come as an image or a table; and then also the shape of that."""
    result = array(value, name, infinite=infinite)
    if result.size and len(_sides(result.shape)) > 1:
        return result.ravel(), result.shape
    return vector(result, name, infinite=infinite), None


def common_shape(shapes: Mapping[str, Shape]) -> Shape:
    """The shape of some named images or tables, which must all have the same."""
    known = [(name, shape) for name, shape in shapes.items() if shape and len(_sides(shape)) > 1]
    for name, shape in known[1:]:
        if _sides(shape) != _sides(known[0][1]):
            raise InputError(
                f"{name} has shape {shape}, but {known[0][0]} has shape {known[0][1]}: transpose "
                "it, or flatten it with .ravel() if its entries are in the right order"
            )
    return known[0][1] if known else None


def flattened(value: Any, name: str, size: int, shapes: Mapping[str, Shape]) -> Any:
    """An image or a table of `size` entries as a vector, row by row, and a stack of them as rows.

    It must agree with any of the named `shapes`. Anything else is left for `rows` to judge.
    """
    try:
        found = np.shape(value)
    except ValueError:  # it is ragged
        return value
    own = found if prod(found) == size else found[1:]
    if prod(own) != size or len(_sides(own)) < 2:
        return value
    common_shape({**shapes, name: own})
    value = value.toarray() if sp.issparse(value) else np.asanyarray(value)
    return value.reshape(size if own == found else (-1, size))


def _flatten_hint(value: Array, size: int) -> str:
    fits = value.size == size > 0
    return "; flatten a matrix or an image row by row, with .ravel()" if fits else ""


def transpose_hint(shape: tuple[int, ...], axis: int, size: int) -> str:
    """Advice to transpose, if the wanted `size` is found along the other `axis`."""
    return "; its transpose would fit" if len(shape) == 2 and shape[axis] == size else ""


def symmetric(value: Array, name: str) -> Array:
    """The symmetric part of a matrix, or a stack of them, that is symmetric up to rounding."""
    if value.shape[-1] != value.shape[-2]:
        raise InputError(f"{name} must be square, but has shape {value.shape}")
    gap = np.abs(value - value.mT).max()
    if gap > ROUNDING * np.abs(value).max():
        raise InputError(f"{name} is not symmetric: it differs from its transpose by {gap:.3g}")
    return frozen((value + value.mT) / 2)


def hermitian(value: Any, name: str) -> NDArray[np.complex128]:
    """The Hermitian part of a matrix, or of each of a stack, that is Hermitian up to rounding."""
    real, imaginary = complex_parts(value, name)
    M = np.atleast_2d(array(real, name) + 1j * array(imaginary, name))
    if M.shape[-1] != M.shape[-2] or not M.size:
        raise InputError(f"{name} must be square, but has shape {M.shape}")
    gaps = np.abs(M - M.conj().mT).max(axis=(-2, -1))
    if (wrong := gaps > ROUNDING * np.abs(M).max(axis=(-2, -1))).any():
        place = str(np.argwhere(wrong)[0].tolist()) if wrong.ndim else ""
        kind = "Hermitian" if M.imag.any() else "symmetric, so not Hermitian"
        raise InputError(
            f"{name}{place} is not {kind}: it differs from its conjugate transpose by "
            f"{gaps[wrong][0]:.3g}"
        )
    return np.asarray((M + M.conj().mT) / 2)


def root(value: Any, name: str) -> Array:
    """A factor F, with as few rows as the rank, such that the semidefinite `value` is FᵀF."""
    Q = matrix(value, name)
    diagonal = np.diagonal(Q)
    if Q.shape[0] == Q.shape[1] and np.count_nonzero(Q) == np.count_nonzero(diagonal > 0):
        used = np.flatnonzero(diagonal)
        return np.asarray(np.sqrt(diagonal[used, None]) * (used[:, None] == np.arange(len(Q))))
    Q = symmetric(Q, name)
    used = np.flatnonzero(Q.any(axis=0))
    if len(used) < len(Q):
        return np.asarray(root(Q[np.ix_(used, used)], name) @ (used[:, None] == np.arange(len(Q))))
    # Factor in units that make the diagonal 1, so that the rank does not depend on the units.
    # Where rounding noise passes for a tiny unit, that fails, and one common unit serves.
    largest = np.abs(Q).max()
    for squares in (np.where(diagonal > 0, diagonal, largest), np.full(len(Q), largest)):
        unit = np.sqrt(squares)
        values, vectors = np.linalg.eigh(Q / unit / unit[:, None])
        if values[0] >= -ROUNDING * values[-1]:
            kept = values > max(len(Q) * np.finfo(float).eps * values[-1], -2 * values[0])
            return np.asarray((vectors[:, kept] * np.sqrt(values[kept])).T * unit)
    raise InputError(
        f"{name} is not positive semidefinite: it has the eigenvalue {values[0] * largest:.3g}"
    )


def generator(seed: Any) -> np.random.Generator:
    """A random generator from a seed, or the generator that was passed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number, at least 0; got {seed!r}") from None
