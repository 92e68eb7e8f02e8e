"""Sets that are another tree in disguise. Each states that tree once, and inherits the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays, linear_maps
from compat.arrays import Array, Indices
from compat.conic.linalg import nonzero
from compat.errors import InputError, InputTypeError
from compat.limits import require_memory
from compat.linear_maps import LinearMap
from compat.sets import symbols
from compat.sets.base import SAVED, ConvexSet, bracketed, brief, checked, rewriting
from compat.sets.ellitopes import Ellitope, Spectratope
from compat.sets.geometry.factors import inner_factor
from compat.sets.geometry.projections import onto_simplex
from compat.sets.leaves import Box, Polytope
from compat.sets.maps import Image, Moved, Preimage
from compat.sets.operations import Associative, Product
from compat.text import escaped


class DefinedSet(ConvexSet):
    """The base of a set that is defined by an expression in other sets.

    A subclass passes its definition, and its own arguments by name, to this constructor. It then
    answers every query, has a cone, and can be designed for, explained and verified.

    Parameters
    ----------
    definition : ConvexSet
        The expression.
    **fields
        The arguments of the subclass. They become attributes, and `repr` shows them.

    Examples
    --------
    >>> class Increasing(DefinedSet):
    ...     def __init__(self, n):
    ...         steps = Polyhedron(-np.diff(np.eye(n), axis=0), 0)
    ...         super().__init__(Box(np.zeros(n), 1) & steps, n=n)
    >>> Increasing(3), [0, 0.5, 0.4] in Increasing(3)
    (Increasing(n=3), False)
    """

    definition: ConvexSet
    _defined = True

    def __init__(self, definition: ConvexSet, /, **fields: Any) -> None:
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = arrays.array(value, name, infinite=True)
            elif sp.issparse(value):
                fields[name] = linear_maps.checked(value, name)
        self._declare(checked(definition, "the definition").dim, **fields)
        vars(self)["definition"] = definition
        self._measure([(definition, 0), *((operand, 1) for operand in self.operands)], largest=True)

    def _map(self, change: Callable[[Any], Any]) -> ConvexSet:
        if SAVED.get(type(self).__name__) is type(self):
            return super()._map(change)
        copy = object.__new__(type(self))  # a constructor from outside need not take the fields
        fields = {name: change(value) for name, value in self.fields.items()}
        DefinedSet.__init__(copy, change(self.definition), **fields)
        return copy

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return self.definition._holds(x, slack, alpha)

    def _nearest(self, x: Array) -> Array | None:
        return self.definition._nearest(x)


class Named(DefinedSet, saved=True):
    """The operand, printed as `name`."""

    operand: ConvexSet
    name: str

    def __init__(self, operand: ConvexSet, name: str) -> None:
        if not isinstance(name, str):
            raise InputTypeError(f"a name must be a string, not {type(name).__name__}")
        super().__init__(operand, operand=operand, name=name)

    def _text(self, depth: int) -> str:
        return escaped(self.name, 80)


def unnamed(X: Any) -> Any:
    """A set with its names removed, since nothing vouches for a name. Other fields pass through."""
    if isinstance(X, Named):
        return unnamed(X.operand)
    return X._map(unnamed) if isinstance(X, ConvexSet) and X.operands else X


class Ellipsoid(DefinedSet, saved=True):
    """xᵀQx ≤ 1: an ellipsoid about the origin.

    Parameters
    ----------
    Q : array_like, shape (dim, dim)
        A positive semidefinite matrix. A singular one gives a cylinder.

    Examples
    --------
    >>> round(Ellipsoid(np.diag([1, 4])).support([0, 1]), 6)
    0.5
    """

    factor: Array
    _kept = ("definition",)

    def __init__(self, Q: ArrayLike) -> None:
        ellitope = Ellitope.__new__(Ellitope)
        ellitope._adopt([inner_factor(Q, "Q")], None)
        super().__init__(ellitope, factor=ellitope.factor)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        self = cls.__new__(cls)
        ellitope = Ellitope.from_factors([fields["factor"]])
        DefinedSet.__init__(self, ellitope, factor=ellitope.factor)
        return self

    @property
    def Q(self) -> Array:
        """The form. As in an `Ellitope`, it is factored once, and the factor defines the set."""
        return self.factor.T @ self.factor

    def _text(self, depth: int) -> str:
        return f"Ellipsoid(Q=<{self.dim}×{self.dim} array>)"


class Simplex(DefinedSet, saved=True):
    """x ≥ 0 and Σ x_i = 1: the probability vectors.

    Parameters
    ----------
    dim : int
        The number of coordinates of x.

    Examples
    --------
    >>> [0.2, 0.3, 0.5] in Simplex(3)
    True
    """

    def __init__(self, dim: int) -> None:
        dim = arrays.count(dim, "dim")
        require_memory(100.0 * dim, f"a simplex of dimension {dim}")
        super().__init__(Polytope(linear_maps.identity(dim)), dim=dim)

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return bool((x >= -slack).all() and abs(x.sum() - alpha) <= slack.sum())

    def _nearest(self, x: Array) -> Array | None:
        return onto_simplex(x, 1)


class Nonnegative(DefinedSet, saved=True):
    """x ≥ 0 in every entry. The set is unbounded.

    Parameters
    ----------
    dim : int
        The number of coordinates of x.

    Examples
    --------
    >>> [0, 7] in Nonnegative(2), [-1, 7] in Nonnegative(2)
    (True, False)
    """

    def __init__(self, dim: int) -> None:
        dim = arrays.count(dim, "dim")
        super().__init__(Box(np.zeros(dim), np.inf), dim=dim)


class Polyhedron(DefinedSet, saved=True):
    """G x ≤ h: linear inequalities, such as signs, orderings or a bound on a total.

    Parameters
    ----------
    G : array_like, shape (count, dim)
        One inequality in each row.
    h : float or array_like, shape (count,)
        The right sides. A number serves for all.

    Examples
    --------
    >>> [1, 2] in Polyhedron([[1, -1]], 0)  # x_1 ≤ x_2
    True
    """

    G: LinearMap
    h: Array

    def __init__(self, G: ArrayLike, h: ArrayLike) -> None:
        G, h = _linear_system("Polyhedron", G=G, h=arrays.vector(h, "h", infinite=True))
        super().__init__(Preimage(Box(-np.inf, h), G), G=G, h=h)


def _linear_system(kind: str, **sides: Any) -> tuple[LinearMap, Array]:
    """A matrix, and a vector with an entry for each of its rows. They are passed by their names."""
    (left, M), (right, b) = sides.items()
    M = linear_maps.checked(M, left)
    if len(b) not in (1, M.shape[0]):
        raise InputError(
            f"{kind}: {left} has shape {M.shape}, but {right} has shape {b.shape}"
            + arrays.transpose_hint(M.shape, 1, len(b))
        )
    return M, np.full(M.shape[0], b)


class AffineSubspace(DefinedSet, saved=True):
    """M x = b: known totals, moments or margins.

    Equalities that repeat the others up to rounding, as the margins of a table do, are left out
    of the definition. Taken literally, their rounding errors would leave no solution.

    Parameters
    ----------
    M : array_like, shape (k, dim)
        One equality a row.
    b : float or array_like, shape (k,)
        The right sides. A number serves for all.

    Examples
    --------
    >>> [0.25, 0.75] in AffineSubspace([[1, 1]], 1)
    True
    """

    M: LinearMap
    b: Array

    def __init__(self, M: ArrayLike, b: ArrayLike) -> None:
        M, b = _linear_system("AffineSubspace", M=M, b=arrays.vector(b, "b"))
        independent = _independent_rows(linear_maps.dense(M), b)
        vars(self).update(vars(self._from_fields(M=M, b=b, independent=independent)))

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        """The choice of rows is a field, since another machine may round to another choice."""
        M, b = _linear_system("AffineSubspace", M=fields["M"], b=arrays.vector(fields["b"], "b"))
        self = cls.__new__(cls)
        rows = np.unique(fields["independent"])
        definition = Preimage(Box(b[rows], b[rows]), M[rows])
        DefinedSet.__init__(self, definition, M=M, b=b, independent=tuple(rows.tolist()))
        return self

    def _text(self, depth: int) -> str:
        return f"AffineSubspace(M={brief(self.M, 0)}, b={brief(self.b, 0)})"


def _independent_rows(M: Array, b: Array) -> Indices:
    """Rows of M x = b that imply the others up to rounding, if it has a solution."""
    M = M / nonzero(np.abs(M).max(axis=0))
    lengths = nonzero(np.linalg.norm(M, axis=1))
    M, target = M / lengths[:, None], b / lengths
    Q, R, order = sl.qr(M.T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > 1e-14)
    x = Q[:, :rank] @ np.linalg.solve(R[:rank, :rank].T, target[order[:rank]])
    misses = np.abs(M @ x - target)
    if misses.max() > 1e-13 * (np.abs(target).sum() + np.abs(x).sum()):
        k = misses.argmax()
        raise InputError(
            f"AffineSubspace is empty: M x = b has no solution, since the other rows make row {k} "
            f"equal {M[k] @ x * lengths[k]:.15g}, but b[{k}] is {b[k]:.15g}"
        )
    return np.asarray(order[: max(rank, 1)])


class SpectralBall(DefinedSet, saved=True):
    """σ_max(x) ≤ radius, for the largest singular value σ_max of a matrix x.

    Parameters
    ----------
    rows, cols : int
        The shape of the matrix, which is flattened row by row.
    radius : float or sympy.Expr, optional
        The bound on the spectral norm.

    Examples
    --------
    >>> [1, 0, 0, 1] in SpectralBall(2, 2), [1, 1, 0, 0] in SpectralBall(2, 2)
    (True, False)
    """

    rows: int
    cols: int
    radius: symbols.Scalar

    def __init__(self, rows: int, cols: int, radius: symbols.Scalar = 1) -> None:
        rows, cols = arrays.count(rows, "rows"), arrays.count(cols, "cols")
        radius = symbols.radius(radius)
        require_memory(50.0 * rows * cols * (rows + cols) ** 2, f"a {rows} × {cols} spectral ball")
        k = np.arange(rows * cols)
        blocks = np.zeros((rows * cols, rows + cols, rows + cols))
        blocks[k, k // cols, rows + k % cols] = blocks[k, rows + k % cols, k // cols] = 1
        unit = Spectratope([blocks])
        definition = unit if radius == 1 else Scaled(unit, radius)
        super().__init__(definition, rows=rows, cols=cols, radius=radius)

    def _nearest(self, x: Array) -> Array | None:
        U, values, Vt = np.linalg.svd(x.reshape(self.rows, -1), full_matrices=False)
        return np.ravel(U * np.minimum(values, self.radius) @ Vt)


class Scaled(DefinedSet, saved=True):
    """factor·y for y in the operand. The factor may be a SymPy expression; 1 is neutral."""

    operand: ConvexSet
    factor: symbols.Scalar
    _infix = True

    def __init__(self, operand: ConvexSet, factor: symbols.Scalar) -> None:
        zero = np.zeros(checked(operand, "the operand").dim)
        if not arrays.is_symbolic(factor):
            factor = arrays.array(factor, "the factor")
        if np.prod(getattr(factor, "shape", ())) != 1:
            raise InputTypeError(
                "* scales a set by a number: for the image under a matrix, write M @ X"
            )
        factor = symbols.scalar(factor, "the factor")
        if factor == 0:
            definition: ConvexSet = Image(operand, linear_maps.zeros(len(zero), len(zero)))
        else:
            definition = Moved(operand, factor, zero)
        super().__init__(definition, operand=operand, factor=factor)

    def _text(self, depth: int) -> str:
        factor = brief(self.factor, 0)
        factor = f"({factor})" if " " in factor else factor
        return f"{factor} * {bracketed(self.operand, depth - 1)}"


class Translated(DefinedSet, saved=True):
    """y + shift for y in the operand. A number shifts every coordinate; 0 is neutral."""

    operand: ConvexSet
    shift: Array
    _infix = True

    def __init__(self, operand: ConvexSet, shift: ArrayLike) -> None:
        dim = checked(operand, "the operand").dim
        shift = operand._flattened(shift, "the shift")
        shift = arrays.broadcast(shift, f"a shift of {operand}", dim)
        super().__init__(Moved(operand, 1.0, shift), operand=operand, shift=shift)

    def _text(self, depth: int) -> str:
        return f"{bracketed(self.operand, depth - 1)} + {brief(self.shift, 0)}"


class Sum(Associative, saved=True):
    """y_1 + … + y_J, with each y_j in its operand. {0} is neutral.

    It is the image of their product under [I … I], and has that cone (appendix, rule 7).
    """

    _symbol = "+"

    @cached_property
    def definition(self) -> ConvexSet:
        sets, identity = list(self.operands), linear_maps.identity(self.dim)
        require_memory(50.0 * len(sets) * identity.size, f"a sum of {len(sets)} sets")
        with rewriting():
            while len(sets) > 1:  # eight at a time, so that no product grows large
                groups = [sets[first : first + 8] for first in range(0, len(sets), 8)]
                sets = [Image(Product(*g), linear_maps.hstack([identity] * len(g))) for g in groups]
        return sets[0]


def minkowski_sum(*sets: ConvexSet) -> ConvexSet:
    """X + Y + …: the sums of one point of each set, also written ``X + Y``.

    Parameters
    ----------
    *sets : ConvexSet
        Sets of one dimension.

    Returns
    -------
    ConvexSet

    Examples
    --------
    >>> import compat as cc
    >>> cc.minkowski_sum(cc.LpBall(2), cc.LpBall(2, p=1)).support([3, 4])
    9.0
    """
    return Sum._of(sets)
