"""What people know of signals, images and matrices, each as a few lines of other sets."""

from math import prod
from typing import Any

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.errors import InputError, LimitError
from compat.limits import MAX_AXES, require_memory
from compat.sets import symbols
from compat.sets.base import ConvexSet
from compat.sets.conic_cuts import StandardCone
from compat.sets.leaves import Box, LpBall
from compat.sets.named import DefinedSet, Polyhedron
from compat.sets.sparsity import GroupBall

#: No sequence that fits in memory has differences of a higher order.
MAX_ORDER = 10**7


def _shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(arrays.count(size, "shape") for size in (shape if np.ndim(shape) else [shape]))
    if not 0 < len(sizes) < MAX_AXES:
        raise InputError(f"shape must be a number, or a tuple of fewer than {MAX_AXES} numbers")
    require_memory(40.0 * len(sizes) * prod(sizes) ** 2, f"a set of shape {sizes}")
    return sizes


def _differences(shape: tuple[int, ...], order: int) -> Array:
    """Those of an array that is flattened row by row, along each axis in turn; 0 if it has none."""
    n = prod(shape)
    units = np.eye(n).reshape(*shape, n)
    axes = [axis for axis, size in enumerate(shape) if size > order]
    if order > MAX_ORDER:
        raise LimitError(f"order is {order}, past the limit of {MAX_ORDER}")
    rows = [np.diff(units, order, axis).reshape(-1, n) for axis in axes]
    return np.vstack(rows) if rows else np.zeros((1, n))


class Monotone(DefinedSet, saved=True):
    """x_1 ≤ x_2 ≤ … ≤ x_n, or the reverse."""

    increasing: bool

    def __init__(self, dim: int, increasing: bool = True) -> None:
        dim, increasing = arrays.count(dim, "dim"), bool(increasing)
        D = _differences(_shape(dim), 1)
        super().__init__(Polyhedron(-D if increasing else D, 0), dim=dim, increasing=increasing)


class ConvexSequence(DefinedSet, saved=True):
    """x_(i−1) − 2x_i + x_(i+1) ≥ 0. The concave sequences are its negative."""

    def __init__(self, dim: int) -> None:
        dim = arrays.count(dim, "dim")
        super().__init__(Polyhedron(-_differences(_shape(dim), 2), 0), dim=dim)


class Smooth(DefinedSet, saved=True):
    """The differences of an order, along every axis together, have an ℓp norm of at most `radius`.

    `shape` is a number, or that of an array, which is flattened row by row. The differences are not
    divided by any spacing.
    """

    shape: tuple[int, ...]
    radius: Any
    order: int
    p: float

    def __init__(self, shape: Any, radius: Any, order: int = 2, p: float = 2) -> None:
        shape, order = _shape(shape), arrays.count(order, "order")
        ball = LpBall(len(D := _differences(shape, order)), p, radius)
        super().__init__(ball.preimage(D), shape=shape, radius=ball.radius, order=order, p=ball.p)


class TotalVariation(DefinedSet, saved=True):
    """The sizes of the steps between neighbours add up to at most `radius`.

    `shape` is a number, or that of an image, which is flattened row by row. If `isotropic`, the
    forward steps from one pixel count by their 2-norm.

    >>> [0, 1, 1, 0] in TotalVariation(4, 2), [0, 1, 0, 1] in TotalVariation(4, 2)
    (True, False)
    """

    shape: tuple[int, ...]
    radius: Any
    isotropic: bool

    def __init__(self, shape: Any, radius: Any, isotropic: bool = False) -> None:
        shape, radius = _shape(shape), symbols.scalar(radius, "radius", signed=False)
        D = _differences(shape, 1)
        ball: ConvexSet = LpBall(len(D), 1, radius)
        if isotropic and len(np.unique(pixels := D.argmin(axis=1))) < len(D):
            ball = GroupBall([np.flatnonzero(pixels == k) for k in np.unique(pixels)], radius)
        super().__init__(ball.preimage(D), shape=shape, radius=radius, isotropic=bool(isotropic))


class Spectrahedron(DefinedSet, saved=True):
    """constant + Σ x_i·matrices[i] ⪰ 0, for symmetric matrices of one order."""

    constant: Array
    matrices: Array

    def __init__(self, constant: Any, matrices: Any) -> None:
        C, M = arrays.matrix(constant, "constant"), arrays.array(matrices, "matrices")
        if M.shape[1:] != C.shape or not len(M):
            raise InputError(
                f"matrices must have shape (dim, {len(C)}, {len(C)}), like constant, not {M.shape}"
            )
        C = arrays.symmetric(C, "constant")
        M = np.array([arrays.symmetric(each, f"matrices[{k}]") for k, each in enumerate(M)])
        cone = StandardCone("semidefinite", C.size) - C.ravel()
        super().__init__(cone.preimage(M.reshape(len(M), -1).T), constant=C, matrices=M)


def _semidefinite(size: int) -> ConvexSet:
    """The symmetric matrices ⪰ 0."""
    (i, j), units = np.triu_indices(size, 1), np.eye(prod(_shape([size, size])))
    cone = StandardCone("semidefinite", size**2)
    if size == 1:
        return cone
    return cone & Box(np.zeros(len(i)), 0).preimage(units[i * size + j] - units[j * size + i])


class DensityMatrices(DefinedSet, saved=True):
    """The real symmetric matrices ⪰ 0 of trace 1, flattened row by row.

    >>> round(DensityMatrices(2).support([1, 0, 0, 3]), 6)
    3.0
    """

    size: int

    def __init__(self, size: int) -> None:
        size = arrays.count(size, "size")
        cone, identity = _semidefinite(size), np.eye(size).ravel()
        # They lie in this ball, which gives the cone. Its margin keeps it off the pure states.
        ball = LpBall(size**2, 2, np.sqrt(1 - 1 / size) + 1e-7) + identity / size
        super().__init__(cone & Box([1], [1]).preimage(identity) & ball, size=size)


class CorrelationMatrices(DefinedSet, saved=True):
    """The real symmetric matrices ⪰ 0 with a unit diagonal, flattened row by row."""

    size: int

    def __init__(self, size: int) -> None:
        size = arrays.count(size, "size")
        super().__init__(_semidefinite(size) & Box(2 * np.eye(size).ravel() - 1, 1), size=size)
