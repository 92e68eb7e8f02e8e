"""What every set is, and every way to combine and query one."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

# The classes in `sets` derive from this one, so they are used late.
from compat import arrays, linear_maps, sets
from compat.arrays import Array, Shape
from compat.errors import InputError, InputTypeError, LimitError
from compat.limits import MAX_DEPTH, MAX_NODES, setting
from compat.pickles import Rebuilt
from compat.text import escaped

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression
    from matplotlib.axes import Axes
    from sympy import Expr, MatrixBase

    from compat.proof.cone import Cone
    from compat.sets.symbols import Scalar

#: The classes that a file may name. Any other set is saved as its definition, under its name.
SAVED: dict[str, type[ConvexSet]] = {}
_UNLIMITED = ContextVar("unlimited", default=False)
#: Within this context the limits are waived, to write out the definition of a tree that obeys them.
rewriting = partial(setting, _UNLIMITED, True)


class Typeset:
    """The base of what has a formula, which notebooks show and `sympy.latex` returns."""

    def _repr_latex_(self: Any) -> str:
        from compat import display

        return display.latex(self)

    def _latex(self: Any, printer: object) -> str:
        from compat import display

        return display.for_documents(display.formula(self))


class ConvexSet(Rebuilt, Typeset):
    """A closed convex set, as an immutable expression tree.

    Sets combine by ``&`` (intersection), ``|`` (convex hull), ``+`` and ``-`` (Minkowski sum, or
    translation by a vector), ``*`` (direct product, or scaling by a number) and ``M @ X`` (image).
    They compare and hash by structure, and pickle. Building one calls no solver.

    Attributes
    ----------
    dim : int
        The dimension of the space.
    fields : dict
        The values that define the set; each is also an attribute.
    operands : tuple of ConvexSet
        The sets among the fields.
    free_symbols : frozenset
        The SymPy symbols anywhere in the tree.

    Examples
    --------
    >>> import compat as cc
    >>> X = cc.LpBall(2) & cc.Nonnegative(2)
    >>> [0.6, 0.6] in X, [-0.6, 0.6] in X
    (True, False)
    """

    dim: int
    fields: dict[str, Any]
    operands: tuple[ConvexSet, ...]
    free_symbols: frozenset[Expr]
    _depth: int
    _nodes: int

    #: Whether the node prints with an operator.
    _infix: ClassVar[bool] = False
    #: Whether the node has a definition that its fields need not determine.
    _defined: ClassVar[bool] = False

    __array_ufunc__ = __iter__ = None
    __array_priority__ = __pandas_priority__ = 10_000

    def __init_subclass__(cls, *, saved: bool = False) -> None:
        if saved:
            super().__init_subclass__()
            SAVED[cls.__name__] = cls

    def _declare(self, dim: int, /, **fields: Any) -> None:
        """Set the fields, from which equality, hashing, printing and rebuilding all follow."""
        operands = tuple(value for value in fields.values() if isinstance(value, ConvexSet))
        vars(self).update(fields, dim=dim, fields=fields, operands=operands)
        self._measure([(operand, 1) for operand in operands])

    def _measure(self, below: Sequence[tuple[ConvexSet, int]], *, largest: bool = False) -> None:
        """Record size and symbols, given the sets below and how many levels each adds.

        With `largest`, they are views of one tree, so their sizes do not add up.
        """
        depth = max((operand._depth + step for operand, step in below), default=1)
        sizes = [operand._nodes - 1 + step for operand, step in below]
        nodes = 1 + (max(sizes) if largest else sum(sizes))
        if (depth > MAX_DEPTH or nodes > MAX_NODES) and not _UNLIMITED.get():
            raise LimitError(
                f"the expression would be {depth} levels deep, with {nodes} nodes once shared "
                f"operands are written out; the limits are {MAX_DEPTH} and {MAX_NODES}. Pass many "
                "operands to one intersection, hull or sum, or call simplify along the way"
            )
        symbolic = [value for value in self.fields.values() if arrays.is_symbolic(value)]
        holders = symbolic + [operand for operand, _ in below]
        symbols: frozenset[Any] = frozenset().union(*(Y.free_symbols for Y in holders))
        vars(self).update(_depth=depth, _nodes=nodes, free_symbols=symbols)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        """Where `dim` was given as the shape of a table, its field is called `table`."""
        return cls(**{"dim" if name == "table" else name: v for name, v in fields.items()})

    def _map(self, change: Callable[[Any], Any]) -> ConvexSet:
        """The same kind of set, with `change` applied to each field, or each of many operands."""
        fields = {
            name: tuple(map(change, value)) if name == "operands" else change(value)
            for name, value in self.fields.items()
        }
        return self._from_fields(**fields)

    # Value semantics

    @cached_property
    def _digest(self) -> bytes:
        """A digest of the tree, which is the same in every process."""
        digest = hashlib.sha256(f"{type(self).__module__}.{type(self).__qualname__}".encode())
        fields = self.fields | ({"definition": vars(self)["definition"]} if self._defined else {})
        for name, value in fields.items():
            for item in value if name == "operands" else [value]:
                if linear_maps.is_array(item):
                    digest.update(linear_maps.key(item))
                elif arrays.is_symbolic(item):
                    digest.update(f"{sys.modules['sympy'].srepr(item)};".encode())
                else:
                    digest.update(getattr(item, "_digest", None) or f"{item!r};".encode())
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConvexSet) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError("sets are immutable: build a new one")

    __delattr__ = __setattr__

    def _arguments(self) -> dict[str, Any]:
        return self.fields

    @classmethod
    def _stated(cls, **arguments: Any) -> Self:
        with rewriting():
            return cls._from_fields(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        """For a class from outside the library: the attributes, less those that are cached."""
        return {name: value for name, value in vars(self).items() if not self._is_cache(name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled all attributes. Such a set is built again from its fields."""
        if "fields" in state and SAVED.get(type(self).__name__) is type(self):
            kept = {name: state[name] for name in self._kept if name in state}
            state = vars(self._stated(**state["fields"])) | kept
        vars(self).update({name: state[name] for name in state if not self._is_cache(name)})
        for value in self.fields.values():
            if isinstance(value, np.ndarray):
                arrays.frozen(value)

    @classmethod
    def _is_cache(cls, name: str) -> bool:
        cached = isinstance(getattr(cls, name, None), cached_property)
        return cached or name in ("_queries", "_provable")

    def __repr__(self) -> str:
        return self._text(3)

    def _text(self, depth: int) -> str:
        """The expression, cut off below `depth` levels."""
        fields = [
            f"{name}={brief(v, depth - 1)}" for name, v in self.fields.items() if v is not None
        ]
        return f"{type(self).__name__}({', '.join(fields)})"

    # Operations

    def __and__(self, other: ConvexSet) -> ConvexSet:
        return sets.Intersection(self, other)

    def __or__(self, other: ConvexSet) -> ConvexSet:
        return sets.Hull(self, other)

    def __add__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        if isinstance(other, ConvexSet):
            return sets.Sum(self, other)
        return self if isinstance(other, int) and other == 0 else sets.Translated(self, other)

    def __sub__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        if isinstance(other, ConvexSet):
            return self + -other
        return self + -arrays.array(other, "the shift")

    def __rsub__(self, other: ArrayLike) -> ConvexSet:
        return (-self).__add__(other)

    def __mul__(self, other: ConvexSet | Scalar) -> ConvexSet:
        if isinstance(other, ConvexSet):
            return sets.Product(self, other)
        return sets.Scaled(self, other)

    def __truediv__(self, divisor: Scalar) -> ConvexSet:
        divisor = divisor if arrays.is_symbolic(divisor) else arrays.number(divisor, "the divisor")
        if divisor == 0:
            raise InputError("a set cannot be divided by 0")
        return sets.Scaled(self, 1 / divisor)

    def __neg__(self) -> ConvexSet:
        return self * -1

    def image(self, M: ArrayLike) -> ConvexSet:
        """{Mx: x in X}: the image under a matrix, also written ``M @ X``.

        Parameters
        ----------
        M : array_like, shape (k, dim)
            Any matrix: dense, sparse, or a `LinearOperator`.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> import compat as cc
        >>> cc.LpBall(2).image([[3, 4]]).support([1])
        5.0
        """
        return sets.Image(self, M)

    def preimage(self, M: ArrayLike) -> ConvexSet:
        """{x: Mx in X}: the vectors that a matrix maps into the set.

        Parameters
        ----------
        M : array_like, shape (dim, k)
            Any matrix, as for `image`. The result is unbounded if M has a null space.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> import compat as cc
        >>> [7, 7.5] in cc.LpBall(1).preimage([[-1, 1]])  # abs(x_2 − x_1) ≤ 1
        True
        """
        return sets.Preimage(self, M)

    def on(self, indices: ArrayLike | slice, dim: int) -> ConvexSet:
        """The x in ℝ^dim with x[indices] in this set. The other coordinates are free.

        Parameters
        ----------
        indices : slice, int or array_like
            Distinct coordinates, as many as this set has, by their numbers or by a Boolean mask.
        dim : int
            The dimension of x.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> from compat import Monotone
        >>> X = Monotone(3).on(slice(3), 5)
        >>> X, [1, 2, 3, 0, 0] in X
        (Monotone(dim=3, increasing=True).on(slice(3), 5), True)
        """
        M = sets.maps.selection(indices, arrays.count(dim, "dim"))
        if M.shape[0] != self.dim:
            raise InputError(
                f"the index picks {M.shape[0]} of {dim} coordinates, but {self} has {self.dim}"
            )
        return sets.OnCoordinates(self, M)

    def __getitem__(self, indices: ArrayLike | slice) -> ConvexSet:
        """The projection {x[indices]: x in X}. The indices are as for `on`."""
        return sets.Projection(self, sets.maps.selection(indices, self.dim))

    def symmetrized(self) -> ConvexSet:
        """(X − X)/2: the half differences of two points of the set.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> import compat as cc
        >>> [-1] in cc.Box([3], [5]).symmetrized()
        True
        """
        evident = not self.free_symbols and sets.as_node(self)._is_symmetric
        return self if evident else sets.Symmetrized(self)

    def named(self, name: str) -> ConvexSet:
        """The same set, printed under a name.

        Parameters
        ----------
        name : str
            What `repr`, `tree` and `explain` call the set.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> import compat as cc
        >>> cc.LpBall(2).named("energy") & cc.Nonnegative(2)
        energy & Nonnegative(dim=2)
        """
        return sets.Named(self, name)

    def subs(self, *values: object) -> ConvexSet:
        """Give values to the SymPy symbols in the set.

        Parameters
        ----------
        *values
            A dictionary, or one symbol and its value, as in SymPy.

        Returns
        -------
        ConvexSet

        Examples
        --------
        >>> import compat as cc
        >>> import sympy
        >>> r = sympy.Symbol("r", positive=True)
        >>> cc.LpBall(2, radius=r).subs({r: 3})
        LpBall(dim=2, p=2, radius=3)
        """
        return sets.symbols.substitute(self, *values)

    __radd__, __rmul__, __rmatmul__ = __add__, __mul__, image

    def __matmul__(self, other: object) -> NoReturn:
        raise InputTypeError("X @ M has no meaning: write M @ X for the image, or X.preimage(M)")

    def __bool__(self) -> NoReturn:
        raise InputTypeError("a set has no truth value: write X & Y for 'and', X | Y for 'or'")

    # Closed forms, which spare a solver. None means that the set has none.

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        """Whether x is in αX, where 0·X is the recession cone. Each constraint is loosened by as
        much as the `slack` of the coordinates can change it, so False rules out all of those."""
        return None

    def _nearest(self, x: Array) -> Array | None:
        """The projection of x."""
        return None

    # Queries

    @cached_property
    def _array_shape(self) -> Shape:
        """The shape of the image, table or matrix that a point stands for, if the tree has one."""
        fields = self.fields
        own = (fields["rows"], fields["cols"]) if {"rows", "cols"} <= fields.keys() else None
        shapes = [own, fields.get("shape"), fields.get("table")]
        alike = [] if "M" in fields else [X for X in self.operands if X.dim == self.dim]
        shapes += [X._array_shape for X in alike]
        if any(isinstance(X, sets.Box) and X._array_shape for X in alike):  # as its bounds are data
            arrays.common_shape({f"operand {k}": X._array_shape for k, X in enumerate(alike, 1)})
        fitting = (s for s in shapes if isinstance(s, tuple) and len(s) > 1 and prod(s) == self.dim)
        return next(fitting, None)

    def _flattened(self, value: Any, name: str) -> Any:
        """Points, with each that has a shape of its own flattened."""
        return arrays.flattened(value, name, self.dim, {"a point of the set": self._array_shape})

    def __contains__(self, x: object) -> bool:
        """Whether x is in the set, to within 1e-7 of the set's extent along each coordinate."""
        point = arrays.vector(self._flattened(x, "the point"), "the point", self.dim)
        return sets.queries(self).contains(point)

    def project(self, x: ArrayLike) -> Array:
        """Find the point of the set that is nearest to x in the 2-norm.

        Parameters
        ----------
        x : array_like, shape (dim,) or (count, dim)
            A point, or one in each row. An image or a matrix may keep its own shape.

        Returns
        -------
        ndarray
            The nearest points, in the shape of x.

        Examples
        --------
        >>> import compat as cc
        >>> cc.LpBall(2).project([3, 4]).round(3)
        array([0.6, 0.8])
        """
        points, single = arrays.rows(self._flattened(x, "the point"), "the point", self.dim)
        nearest = np.array([sets.queries(self).project(point) for point in points])
        if np.ndim(x) > 1 and np.shape(x)[-1] not in (1, self.dim):
            return nearest.reshape(np.shape(x))
        return nearest[0] if single else nearest

    def support(self, d: ArrayLike | Sequence[Scalar] | MatrixBase) -> Any:
        """The support function: the maximum of dᵀx over the set.

        Parameters
        ----------
        d : array_like, shape (dim,) or (count, dim)
            A direction, or one in each row.

        Returns
        -------
        float, ndarray or sympy.Expr
            The maximum for each direction, which may be infinite. If the set or d has symbols, it
            is a formula, or else an `InputError` names the part of the set that has none.

        Examples
        --------
        >>> import compat as cc
        >>> cc.LpBall(2).support([3, 4])
        5.0
        """
        if self.free_symbols or sets.symbols.has_symbols(d):
            from compat.algebra.symbolic import support_formula

            return support_formula(self, d)
        d = self._flattened(d, "the direction")
        directions, single = arrays.rows(d, "the direction", self.dim)
        values = sets.queries(self).support(directions, rough=False)[0]
        return float(values[0]) if single else values

    def constraints(self, x: Expression) -> list[Constraint]:
        """CVXPY constraints that say that x lies in the set.

        Parameters
        ----------
        x : cvxpy.Expression, shape (dim,)
            An affine expression, such as a variable.

        Returns
        -------
        list of cvxpy.Constraint

        Examples
        --------
        >>> import compat as cc
        >>> import cvxpy as cp
        >>> x = cp.Variable(2)
        >>> program = cp.Problem(cp.Maximize(x[0]), cc.Simplex(2).constraints(x))
        >>> round(float(program.solve()), 3)
        1.0
        """
        return sets.queries(self).constraints(x)

    def cone(self, *, tighten: bool = False) -> Cone:
        """The compatible cone: the quadratic inequalities xᵀVx ≤ τ that can be proved on the set.

        Parameters
        ----------
        tighten : bool, optional
            Whether to add what the operands of an intersection imply together.

        Returns
        -------
        Cone

        Examples
        --------
        >>> import compat as cc
        >>> round(cc.LpBall(2, radius=3).cone().bound(np.eye(2)), 4)
        9.0
        """
        from compat.proof.cone import Cone

        return Cone(self, tighten=tighten)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw the set, or its projection onto a plane.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        **options
            Those of `compat.plot`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import compat as cc
        >>> from matplotlib.figure import Figure
        >>> ax = cc.LpBall(2, p=1).plot(Figure().subplots())
        """
        from compat import display

        return display.plot(self, ax, **options)


def brief(value: object, depth: int) -> str:
    """A field of a set, in a few characters."""
    if isinstance(value, ConvexSet):
        return value._text(depth) if depth > 0 or not value.operands else "…"
    if isinstance(value, np.ndarray):
        if value.ndim == 1 and value.size <= 4:
            return f"[{', '.join(f'{entry:g}' for entry in value)}]"
        return f"<{'×'.join(map(str, value.shape))} array>"
    if isinstance(value, sp.sparray):
        return f"<{'×'.join(map(str, value.shape))} sparse array>"
    text = f"{value:g}" if isinstance(value, float) else repr(value)
    return escaped(" ".join(text.split()) if arrays.is_symbolic(value) else text, 60)


def bracketed(X: ConvexSet, depth: int) -> str:
    """The expression, bracketed if it ends in an operator's right side."""
    text = brief(X, depth)
    return f"({text})" if X._infix and text != "…" else text


def checked(value: object, role: str) -> ConvexSet:
    """`value`, if it is a set."""
    if not isinstance(value, ConvexSet):
        raise InputTypeError(f"{role} must be a set such as LpBall(3), not {type(value).__name__}")
    return value


def numeric(value: object, role: str) -> ConvexSet:
    """`value`, if it is a set with no free symbols."""
    X = checked(value, role)
    if X.free_symbols:
        names = escaped(", ".join(sorted(map(str, X.free_symbols))))
        raise InputError(f"{role} has the free symbols {names}: give them values with subs")
    return X
