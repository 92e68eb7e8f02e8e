"""Fields that may be SymPy expressions."""

from typing import Any

from compat import arrays
from compat.errors import InputError
from compat.sets.base import ConvexSet


def scalar(value: Any, name: str, *, signed: bool = True) -> Any:
    """A float, or a SymPy scalar with free symbols."""
    symbolic = arrays.is_symbolic(value)
    value = value if symbolic else arrays.number(value, name)
    if symbolic and value.is_Matrix:
        raise InputError(f"{name} must be one number, but has shape {value.shape}")
    if not signed and (value.is_negative if symbolic else value < 0):
        raise InputError(f"{name} must be at least 0, but is {value}")
    return value


def matrix(value: Any, name: str) -> Any:
    """An array, or a SymPy matrix with free symbols and a definite shape."""
    if not arrays.is_symbolic(value):
        return arrays.matrix(value, name)
    if not value.is_Matrix or any(map(arrays.is_symbolic, value.shape)):
        raise InputError(f"{name} must be a matrix with a numeric shape, but is {value}")
    return value.as_immutable() if hasattr(value, "as_immutable") else value


def substitute(X: ConvexSet, values: dict[Any, Any]) -> ConvexSet:
    """X with symbols, or their names, replaced by numbers, arrays or other expressions."""
    import sympy

    replacements = {}
    for symbol in X.free_symbols:
        value = values.get(symbol, values.get(str(symbol)))
        if value is not None and symbol.is_Matrix and not arrays.is_symbolic(value):
            value = arrays.array(value, str(symbol))
            value = sympy.ImmutableMatrix(value[:, None] if value.ndim == 1 else value)
            if value.shape != symbol.shape:
                raise InputError(f"{symbol} has shape {symbol.shape}, its value {value.shape}")
        if value is not None:
            replacements[symbol] = value

    def change(field: Any) -> Any:
        if isinstance(field, ConvexSet):
            return field._map(change) if field.free_symbols & replacements.keys() else field
        return field.subs(replacements).doit() if arrays.is_symbolic(field) else field

    result: ConvexSet = change(X)
    return result
