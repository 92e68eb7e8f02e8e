"""The pieces that formulas are made of. Each holds for all admissible values of its symbols."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NoReturn, TypeGuard

import numpy as np
import sympy
from sympy import S, oo

from compat import arrays, linear_maps
from compat.errors import InputError
from compat.sets import ConvexSet, Moved, Node, SpectralBall, Sum, symbols

#: A SymPy scalar.
Expr = Any
#: The entries of a vector that are not evidently 0, by index.
Sparse = dict[int, Expr]
#: How the numbers of a tree enter a formula: `readable` or `exact`.
Reader = Callable[[Any], Expr]


class NoClosedForm(InputError):
    """The rules have no formula for a node."""

    why = "its exponent is no simple fraction"


def refuse(X: ConvexSet, why: str) -> NoReturn:
    error = NoClosedForm(f"no closed form for {X}: {why}. Give the symbols values with subs")
    error.why = why
    raise error from None


@contextmanager
def naming(X: ConvexSet) -> Iterator[None]:
    """If X is a leaf, name it in a refusal, and not a set that stands in for it."""
    try:
        yield
    except NoClosedForm as error:
        if X.operands:
            raise
        refuse(X, error.why)


def core(X: Any) -> Any:
    """The node of a set, or the sum or spectral ball that it is, since those have simpler rules."""
    return X if isinstance(X, Node | Sum | SpectralBall) else core(X.definition)


def is_scaling(node: ConvexSet) -> TypeGuard[Moved]:
    """Whether a node multiplies its operand by a number, with no shift."""
    return isinstance(node, Moved) and not node.shift.any()


def readable(value: Any) -> Expr:
    """A number or an expression, with 3/2 in place of 1.5."""
    if not isinstance(value, float) or not abs(value) < 2**53:
        return sympy.sympify(value)
    short = Fraction(value).limit_denominator(16)
    return sympy.Rational(short) if float(short) == value else sympy.Float(value)


def exact(value: Any) -> Expr:
    """The same, with the very fraction that each float is."""
    if isinstance(value, float) and np.isfinite(value):
        return sympy.Rational(*value.as_integer_ratio())
    value = sympy.sympify(value)
    return value.xreplace({x: sympy.Rational(x) for x in value.atoms(sympy.Float)})


def entries(value: Any, name: str) -> Any:
    """What a user passed, as an array of floats or, if it has SymPy in it, of checked objects."""
    if not symbols.has_symbols(value):
        return arrays.array(value, name)
    raw = table(value)
    for x in raw.flat:
        if getattr(symbols.scalar(x, f"an entry of {name}"), "is_real", None) is False:
            raise InputError(f"an entry of {name} must be real, but is {x}")
    return np.vectorize(readable, otypes=[object])(raw)


def table(M: Any) -> Any:
    """A matrix as an array, whose entries may be expressions."""
    if linear_maps.is_array(M):
        return linear_maps.dense(M)
    return np.array(M.as_explicit() if hasattr(M, "as_explicit") else M, dtype=object)


def sparse(vector: Iterable[Any], read: Reader) -> Sparse:
    return {i: read(x) for i, x in enumerate(vector) if x != 0}


def restricted(a: Sparse, run: slice) -> Sparse:
    return {i - run.start: x for i, x in a.items() if run.start <= i < run.stop}


def pulled(a: Sparse, M: Any, read: Reader) -> Sparse:
    """Mᵀa."""
    M = table(M)
    terms: dict[int, list[Expr]] = {}
    for i, x in a.items():
        for j in np.flatnonzero(M[i] != 0).tolist():
            terms.setdefault(j, []).append(x * read(M[i, j]))
    return {j: x for j in sorted(terms) if (x := sympy.Add(*terms[j])) != 0}


def diagonal(M: Any, read: Reader) -> list[Expr] | None:
    """The diagonal of a square matrix that has no other entries."""
    M = table(M)
    if M.shape[0] != M.shape[1] or (M != 0).sum() > (M.diagonal() != 0).sum():
        return None
    return [read(x) for x in M.diagonal()]


def inverse(X: ConvexSet, M: Any, read: Reader) -> Any:
    """The inverse of a matrix of X, if it has one whatever its symbols are."""
    M = table(M)
    if (d := diagonal(M, read)) is not None:
        if all(x.is_nonzero for x in d):
            return np.diag([1 / x for x in d])
    elif len(M) == M.shape[1]:
        if M.dtype != object and read is readable:
            if np.linalg.cond(M) < 1e8:
                return np.linalg.inv(M)
        elif len(M) <= (4 if M.dtype == object else 12):
            N = sympy.Matrix(M).applyfunc(exact)
            if N.det().is_nonzero:
                return table(N.inv())
    refuse(X, "its matrix is not evidently invertible")


def _extreme(kind: Any, values: Iterable[Expr]) -> Expr:
    terms = {x for value in values for x in kind.make_args(value)} - {kind.identity}
    numbers = {x for x in terms if x.is_number}
    terms = terms - numbers | ({kind(*numbers)} if numbers else set())
    small = len(terms) <= 3 and not any(x.has(sympy.Min, sympy.Max, sympy.Piecewise) for x in terms)
    return kind(*terms, evaluate=small or kind.zero in terms)  # SymPy compares every pair, slowly


def least(values: Iterable[Expr]) -> Expr:
    return _extreme(sympy.Min, values)


def largest(values: Iterable[Expr]) -> Expr:
    return _extreme(sympy.Max, values)


def positive_part(x: Expr) -> Expr:
    if x.is_nonnegative or x.is_nonpositive:
        return x if x.is_nonnegative else S.Zero
    return sympy.Max(0, x, evaluate=False)


def where(condition: Any, value: Expr, otherwise: Expr = S.Zero) -> Expr:
    return sympy.Piecewise((value, condition), (otherwise, True))


def times(c: Expr, value: Expr) -> Expr:
    """c·value for c ≥ 0, where 0·∞ is 0."""
    if not value.has(oo):
        return c * value
    return where(c > 0, oo if value == oo else c * value)


def either(c: Expr, ahead: Expr, behind: Expr) -> Expr:
    """abs(c) times `ahead` if c is positive, and times `behind` if it is negative."""
    if ahead == behind:
        return times(abs(c), ahead)
    return times(positive_part(c), ahead) + times(positive_part(-c), behind)


def conjugate(p: Expr) -> Expr:
    return oo if p == 1 else 1 / (1 - 1 / p)


def require_short(p: Expr) -> None:
    """Refuse an exact exponent such as the float 1.1, whose powers SymPy would never finish."""
    if p.is_Rational and max(p.p, p.q) > 10**4:
        raise NoClosedForm(f"no closed form with the exponent {float(p):g}")


def norm(values: Iterable[Expr], p: Expr) -> Expr:
    """The ℓp norm of entries that are at least 0."""
    values = [x for x in values if x != 0]
    if len(values) <= 1 or p == oo:
        return largest(values or [S.Zero])
    require_short(p)
    return sympy.Add(*(x**p for x in values)) ** (1 / p)
