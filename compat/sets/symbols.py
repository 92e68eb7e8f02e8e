"""Fields that may be SymPy expressions."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays, linear_maps
from compat.errors import InputError, InputTypeError
from compat.limits import strict_floats
from compat.sets.base import ConvexSet, brief

if TYPE_CHECKING:
    from sympy import Expr, MatrixBase

Scalar: TypeAlias = "float | Expr"
Matrix: TypeAlias = "ArrayLike | MatrixBase"


def has_symbols(value: Any) -> bool:
    """Whether a number, a matrix or nested lists hold a free symbol. Never imports SymPy."""
    if "sympy" not in sys.modules:
        return False
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return arrays.is_symbolic(value)


def scalar(value: Any, name: str) -> Any:
    """A float, or a SymPy scalar with free symbols."""
    if not arrays.is_symbolic(value):
        return arrays.number(value, name)
    if value.is_Matrix:
        raise InputError(f"{name} must be one number, but has shape {value.shape}")
    if not getattr(value, "is_scalar", False):
        raise InputTypeError(f"{name} must be a number, but is {value}")
    return value


def radius(value: Any) -> Any:
    """A `scalar` that is not evidently negative."""
    value = scalar(value, "radius")
    if value.is_negative if arrays.is_symbolic(value) else value < 0:
        raise InputError(f"radius must be at least 0, but is {value}")
    return value


def matrix(value: Any, name: str) -> Any:
    """A linear map, or a SymPy matrix with free symbols and a definite shape."""
    if not arrays.is_symbolic(value):
        return linear_maps.checked(value, name)
    if not value.is_Matrix or any(map(arrays.is_symbolic, value.shape)):
        raise InputError(f"{name} must be a matrix with a numeric shape, but is {value}")
    return value.as_immutable() if hasattr(value, "as_immutable") else value


def substitute(X: ConvexSet, *arguments: Any) -> ConvexSet:
    """X with symbols, or their names, replaced by numbers, arrays or other expressions."""
    try:
        given = dict([arguments]) if len(arguments) == 2 else dict(*arguments)
    except (TypeError, ValueError):
        raise InputTypeError("subs takes a dictionary, or a symbol and its value") from None
    named = {s: given[str(s)] for s in X.free_symbols if str(s) in given}
    pairs = named | {old: new for old, new in given.items() if arrays.is_symbolic(old)}
    values = {old: _value(old, new) for old, new in pairs.items()}
    touched = {symbol for old in values for symbol in old.free_symbols}
    done: dict[int, ConvexSet] = {}

    def change(field: Any) -> Any:
        if type(field) in (list, tuple):
            return type(field)(map(change, field))
        symbolic = isinstance(field, ConvexSet) or arrays.is_symbolic(field)
        if not symbolic or touched.isdisjoint(field.free_symbols):
            return field
        if not isinstance(field, ConvexSet):
            return _evaluated(field, values)
        if id(field) not in done:
            done[id(field)] = field._map(change)
        return done[id(field)]

    return cast(ConvexSet, change(X))


def _value(symbol: Any, value: Any) -> Any:
    """`value`, if it can stand for the symbol."""
    name = f"the value of {brief(symbol, 0)}"
    if symbol.is_Matrix:
        if not arrays.is_symbolic(value):
            value = arrays.array(value, name)
            if value.ndim < 2 and sorted(symbol.shape) == [1, value.size]:
                value = value.reshape(symbol.shape)
        if (shape := getattr(value, "shape", ())) != symbol.shape:
            raise InputError(f"{symbol} has shape {symbol.shape}, but its value {shape}")
        return value
    value = scalar(value, name)
    if arrays.is_symbolic(value):
        return value
    # A simplification may have relied on the sign.
    if (symbol.is_nonnegative and value < 0) or (symbol.is_nonpositive and value > 0):
        raise InputError(f"{name} is {value:g}, against the sign that the symbol was declared with")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _evaluated(expression: Any, values: dict[Any, Any]) -> Any:
    """The expression at the values: a number or an array if no symbol is left."""
    import sympy

    free = list(expression.free_symbols)
    known = all(s in values and not arrays.is_symbolic(values[s]) for s in free)
    try:
        if known and expression.is_Matrix:  # large SymPy matrices are slow
            plain = [
                sympy.MatrixSymbol(f"x{k}", *s.shape) if s.is_Matrix else sympy.Symbol(f"x{k}")
                for k, s in enumerate(free)
            ]
            renamed = expression.xreplace(dict(zip(free, plain, strict=True)))
            function = sympy.lambdify(plain, renamed, ["scipy", "numpy"])
            with strict_floats():  # and `arrays.array` refuses a product that is not finite
                result = function(*(values[s] * 1.0 for s in free))
        else:
            exact = {
                old: sympy.ImmutableMatrix(new) if isinstance(new, np.ndarray) else sympy.S(new)
                for old, new in values.items()
                if old.free_symbols <= expression.free_symbols
            }
            result = (expression.xreplace(exact) if known else expression.subs(exact)).doit()
        if arrays.is_symbolic(result):
            return result
        result = arrays.array(result, "it")
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"{expression} has no real value after this substitution") from error
    return result if result.ndim else float(result)
