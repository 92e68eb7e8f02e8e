"""What people know of signals, images and matrices, each as a few lines of other sets."""

from __future__ import annotations

from collections.abc import Sequence
from math import fsum, prod
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from compat import arrays, linear_maps
from compat.arrays import Array
from compat.errors import InputError, LimitError
from compat.limits import require_memory
from compat.linear_maps import LinearMap
from compat.sets import symbols
from compat.sets.base import ConvexSet, brief
from compat.sets.conic_cuts import StandardCone
from compat.sets.geometry.projections import onto_simplex
from compat.sets.hermitian import hermitian_to_real, real_to_hermitian
from compat.sets.leaves import Box, LpBall
from compat.sets.named import DefinedSet, Polyhedron
from compat.sets.sparsity import GroupBall

#: No sequence that fits in memory has differences of a higher order.
MAX_ORDER = 10**7
#: A ball that holds semidefinite matrices is this much too large, to keep off those of rank 1.
PURE_MARGIN = 1e-7


def _shape(shape: Any, name: str = "shape") -> tuple[int, ...]:
    sizes = arrays.shape(shape, name)
    require_memory(200.0 * len(sizes) * prod(sizes), f"a set of shape {sizes}")
    return sizes


def _differences(shape: tuple[int, ...], order: int) -> LinearMap:
    """Those of an array that is flattened row by row, along each axis in turn; 0 if it has none."""
    if order > MAX_ORDER:
        raise LimitError(f"order is {order}, past the limit of {MAX_ORDER}")
    axes = [axis for axis, size in enumerate(shape) if size > order]
    if not axes:
        return linear_maps.zeros(1, prod(shape))
    require_memory(100.0 * len(axes) * prod(shape) * (order + 1), f"differences of order {order}")
    stencil = np.diff(np.eye(1, 2 * order + 1, order)[0], order)[::-1]
    places = np.arange(prod(shape)).reshape(shape)
    windows = [sliding_window_view(places, order + 1, axis) for axis in axes]
    columns = np.concatenate([window.ravel() for window in windows])
    starts = np.arange(0, len(columns) + 1, order + 1)
    rows = len(starts) - 1
    D = sp.csr_array((np.tile(stencil, rows), columns, starts), shape=(rows, places.size))
    return linear_maps.compact(D)


class Monotone(DefinedSet, saved=True):
    """x_1 ≤ x_2 ≤ … ≤ x_n, or the reverse.

    Parameters
    ----------
    dim : int or tuple of int
        The length of a sequence, or the shape of a table that is monotone along every axis. A
        table is flattened row by row.
    increasing : bool
        The direction.

    Examples
    --------
    >>> [1, 3, 2, 4] in Monotone((2, 2)), [1, 3, 2, 4] in Monotone(4)
    (True, False)
    """

    increasing: bool

    def __init__(self, dim: int | tuple[int, ...], increasing: bool = True) -> None:
        shape = _shape(dim, "dim")
        D = _differences(shape, 1)
        size = {"dim": shape[0]} if len(shape) == 1 else {"table": shape}
        steps = Polyhedron(-D if increasing else D, 0)
        super().__init__(steps, **size, increasing=bool(increasing))

    def _text(self, depth: int) -> str:
        return super()._text(depth).replace("table=", "dim=")

    def _nearest(self, x: Array) -> Array | None:
        from scipy.optimize import isotonic_regression

        is_sequence = "table" not in self.fields
        return isotonic_regression(x, increasing=self.increasing).x if is_sequence else None


class ConvexSequence(DefinedSet, saved=True):
    """x_(i−1) − 2x_i + x_(i+1) ≥ 0. The concave sequences are its negative.

    Parameters
    ----------
    dim : int
        The number of coordinates of x.

    Examples
    --------
    >>> [4, 1, 0, 1] in ConvexSequence(4)
    True
    """

    def __init__(self, dim: int) -> None:
        dim = arrays.count(dim, "dim")
        super().__init__(Polyhedron(-_differences(_shape(dim), 2), 0), dim=dim)


class Smooth(DefinedSet, saved=True):
    """‖Dx‖_p ≤ radius, where Dx holds the finite differences of x along every axis.

    The differences are not divided by any spacing.

    Parameters
    ----------
    shape : int or tuple of int
        The length of a sequence, or the shape of an array, which is flattened row by row.
    radius : float or sympy.Expr
        The bound on the norm of the differences.
    order : int, optional
        The order of the differences: 1 bounds the slope, and 2 the curvature.
    p : float, optional
        The exponent of the norm.

    Examples
    --------
    >>> [0, 5, 10, 15] in Smooth(4, 1), [0, 5, 0, 5] in Smooth(4, 1)
    (True, False)
    """

    shape: tuple[int, ...]
    radius: symbols.Scalar
    order: int
    p: float

    def __init__(
        self, shape: int | Sequence[int], radius: symbols.Scalar, order: int = 2, p: float = 2
    ) -> None:
        shape, order = _shape(shape), arrays.count(order, "order")
        D = _differences(shape, order)
        ball = LpBall(D.shape[0], p, radius)
        super().__init__(ball.preimage(D), shape=shape, radius=ball.radius, order=order, p=ball.p)


class TotalVariation(DefinedSet, saved=True):
    """Σ abs(x_i − x_j) ≤ radius, over the pairs of neighbours i and j: a model of few jumps.

    Parameters
    ----------
    shape : int or tuple of int
        The length of a sequence, or the shape of an image, which is flattened row by row.
    radius : float or sympy.Expr
        The bound on the total variation.
    isotropic : bool, optional
        With True, the forward steps from one pixel count together, by their 2-norm.

    Examples
    --------
    >>> [0, 1, 1, 0] in TotalVariation(4, 2), [0, 1, 0, 1] in TotalVariation(4, 2)
    (True, False)
    """

    shape: tuple[int, ...]
    radius: symbols.Scalar
    isotropic: bool

    def __init__(
        self, shape: int | Sequence[int], radius: symbols.Scalar, isotropic: bool = False
    ) -> None:
        shape = _shape(shape)
        radius = symbols.radius(radius)
        D = _differences(shape, 1)
        ball: ConvexSet = LpBall(D.shape[0], 1, radius)
        if isotropic:
            pixels = linear_maps.entries(D)[1][::2]  # where each step starts
            steps = np.argsort(pixels, kind="stable")
            groups = np.split(steps, np.flatnonzero(np.diff(pixels[steps])) + 1)
            ball = GroupBall(groups, radius) if len(groups) < len(steps) else ball
        super().__init__(ball.preimage(D), shape=shape, radius=radius, isotropic=bool(isotropic))


class Spectrahedron(DefinedSet, saved=True):
    """constant + Σ x_i·matrices[i] ⪰ 0, for real x.

    Parameters
    ----------
    constant : array_like, shape (d, d)
    matrices : array_like, shape (dim, d, d)
        All are real and symmetric, or complex and Hermitian.

    Examples
    --------
    >>> pauli = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
    >>> round(Spectrahedron(np.eye(2), pauli).support([0, 3, 4]), 5)  # the Bloch ball
    5.0
    """

    constant: NDArray[np.inexact]
    matrices: NDArray[np.inexact]

    def __init__(self, constant: ArrayLike, matrices: ArrayLike) -> None:
        C = arrays.hermitian(constant, "constant")
        M = arrays.hermitian(matrices, "matrices")
        if M.shape[1:] != C.shape or C.ndim != 2:
            raise InputError(
                f"matrices must have shape (dim, {len(C)}, {len(C)}), like constant, not {M.shape}"
            )
        pencil = np.concatenate([C[None], M])
        if pencil.imag.any():
            X = _positive_hermitian(len(C)) & _purity_bound(pencil)
            fields = {"hermitian": np.array([pencil.real, pencil.imag])}
        else:
            X = StandardCone("semidefinite", C.size)
            fields = {"constant": C.real, "matrices": M.real}
        x = hermitian_to_real(pencil)
        super().__init__((X - x[0]).preimage(x[1:].T), **fields)
        if "hermitian" in fields:
            vars(self).update(constant=arrays.frozen(C), matrices=arrays.frozen(M))

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        """Fields are real, so complex data are one array of their real and imaginary parts."""
        if "hermitian" not in fields:
            return cls(**fields)
        pencil = fields["hermitian"][0] + 1j * fields["hermitian"][1]
        return cls(pencil[0], pencil[1:])

    def _text(self, depth: int) -> str:
        constant, matrices = brief(self.constant, 0), brief(self.matrices, 0)
        return f"Spectrahedron(constant={constant}, matrices={matrices})"


def _positive_hermitian(size: int) -> ConvexSet:
    """The Hermitian S + iK ⪰ 0, in their real coordinates. That means [S, −K; K, S] ⪰ 0."""
    require_memory(1300.0 * size**4, f"Hermitian matrices of order {size}")
    H = real_to_hermitian(np.eye(size**2))
    embedded = np.block([[H.real, -H.imag], [H.imag, H.real]])
    return StandardCone("semidefinite", 4 * size**2).preimage(embedded.reshape(size**2, -1).T)


def _ball_of_states(size: int) -> ConvexSet:
    """The ball about I/size that holds the matrices ⪰ 0 of trace 1."""
    return LpBall(size**2, 2, np.sqrt(1 - 1 / size) + PURE_MARGIN) + np.eye(size).ravel() / size


def _purity_bound(pencil: NDArray[np.complex128]) -> ConvexSet:
    """‖H‖_F ≤ tr H, which is a ball if all matrices of the pencil but the first have no trace.

    Every H ⪰ 0 obeys it. The rules see only the real embedding, whose own bound is √2 times worse.
    """
    size, traces = len(pencil[0]), [fsum(H.real.diagonal()) for H in pencil]
    if traces[0] > 0 and not any(traces[1:]):
        return traces[0] * _ball_of_states(size)
    trace_and_entries = np.vstack([(1 + PURE_MARGIN) * np.eye(size).ravel(), np.eye(size**2)])
    return StandardCone("second_order", size**2 + 1).preimage(trace_and_entries)


def _semidefinite(size: int) -> ConvexSet:
    """The symmetric matrices ⪰ 0."""
    require_memory(80.0 * size**4, f"symmetric matrices of order {size}")
    units = np.eye(size**2)
    i, j = np.triu_indices(size, 1)
    cone = StandardCone("semidefinite", size**2)
    if size == 1:
        return cone
    return cone & Box(np.zeros(len(i)), 0).preimage(units[i * size + j] - units[j * size + i])


class DensityMatrices(DefinedSet, saved=True):
    """x ⪰ 0 and tr x = 1, for a matrix x that is flattened row by row: quantum states.

    Parameters
    ----------
    size : int
        The order of the matrices.
    complex : bool, optional
        Whether they are Hermitian, in the coordinates of `hermitian_to_real`. By default they are
        real and symmetric.

    Examples
    --------
    >>> round(DensityMatrices(2).support([1, 0, 0, 3]), 6)
    3.0
    >>> from compat import hermitian_to_real
    >>> state = hermitian_to_real([[0.5, -0.5j], [0.5j, 0.5]])
    >>> state in DensityMatrices(2, complex=True), state in DensityMatrices(2)
    (True, False)
    """

    size: int
    complex: bool = False

    def __init__(self, size: int, complex: bool = False) -> None:
        size = arrays.count(size, "size")
        cone = _positive_hermitian(size) if complex else _semidefinite(size)
        X = cone & Box([1], [1]).preimage(np.eye(size).ravel()) & _ball_of_states(size)
        super().__init__(X, size=size, **({"complex": True} if complex else {}))

    def _nearest(self, x: Array) -> Array | None:
        """The eigenvalues go to the nearest probability vector."""
        M = x.reshape(self.size, self.size)
        values, V = np.linalg.eigh(real_to_hermitian(x) if self.complex else (M + M.T) / 2)
        return hermitian_to_real(V * onto_simplex(values, 1) @ V.conj().T)


class CorrelationMatrices(DefinedSet, saved=True):
    """x ⪰ 0 and x_ii = 1, for a real symmetric matrix x.

    Parameters
    ----------
    size : int
        The order of the matrix, which is flattened row by row.

    Examples
    --------
    >>> [1, 0.5, 0.5, 1] in CorrelationMatrices(2)
    True
    """

    size: int

    def __init__(self, size: int) -> None:
        size = arrays.count(size, "size")
        super().__init__(_semidefinite(size) & Box(2 * np.eye(size).ravel() - 1, 1), size=size)
