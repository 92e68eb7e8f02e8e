"""Sets and proofs as plain data: JSON for the structure, and one vector for all the numbers."""

import json
from math import prod
from operator import index
from typing import Any

import numpy as np

from compat import arrays, sets
from compat.arrays import Array, frozen
from compat.errors import FileFormatError, InputTypeError
from compat.limits import MAX_AXES, MAX_NODES, require_memory
from compat.sets.base import SAVED

#: The fields whose product is the dimension of a set, where no array shows it.
_SIDES = ("dim", "shape", "table", "rows", "cols", "size", "size", "width", "count")


def encode(value: object) -> tuple[str, Array]:
    """A set, a proof or a number, as JSON text and the numbers that it refers to."""
    chunks, used = [np.zeros(0)], 0

    def plain(item: object) -> object:
        nonlocal used
        if isinstance(item, sets.ConvexSet):
            if SAVED.get(type(item).__name__) is not type(item):
                item = _standard(item)
            return {"set": type(item).__name__, "fields": plain(item.fields)}
        if isinstance(item, dict):
            return {name: plain(entry) for name, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        if isinstance(item, np.ndarray | float):
            chunks.append(np.ravel(item))
            used += np.size(item)
            return {"at": used - np.size(item), "shape": np.shape(item)}
        return item

    return json.dumps(plain(value), separators=(",", ":")), np.concatenate(chunks)


def _standard(X: sets.ConvexSet) -> sets.ConvexSet:
    """A set of a class from outside the library, in the library's own classes."""
    if isinstance(X, sets.DefinedSet) and type(X).__base__ not in SAVED.values():
        return sets.Named(X.definition, repr(X))
    parent = next((kind for kind in SAVED.values() if isinstance(X, kind)), None)
    if parent is None:
        raise InputTypeError(f"{type(X).__name__} cannot be saved: declare it with saved=True")
    return sets.Named(parent._from_fields(**X.fields), repr(X))


def decode(text: str, numbers: Array) -> Any:
    """The inverse of `encode`, except that each set is left as a description, for `with_sets`."""
    used, numbers = 0, frozen(numbers)

    def array(item: dict[str, Any]) -> Any:
        nonlocal used
        if item.keys() != {"at", "shape"}:
            return item
        first, size = index(item["at"]), _size(shape := item["shape"])
        used += size
        if first < 0 or max(used, first + size) > len(numbers):
            raise FileFormatError("an array lies outside the numbers that the file holds")
        if max(shape, default=0) > 10**7:
            raise FileFormatError(f"the file declares a huge array, of shape {shape}")
        return numbers[first : first + size].reshape(shape)

    require_memory(30.0 * len(text), "so long a description")  # as much as "[]," becomes
    return json.loads(text, object_hook=array)


def _size(shape: Any) -> int:
    """The number of entries of an array whose shape comes from a file."""
    if len(shape) > MAX_AXES:
        raise FileFormatError(f"the file declares an array with {len(shape)} axes")
    return prod(arrays.count(side, "a size", least=0) for side in shape)


def with_sets(item: Any, largest: int) -> Any:
    """Decoded data with its sets built, by their constructors, which check them.

    A few characters can ask for a set of any dimension. But a true one acts on a matrix of the
    problem, whose longest side is `largest`, or on one in a set above it. So a set of a higher
    dimension is refused before it is built.
    """
    if isinstance(item, list):
        built, nodes = [], 0
        for entry in item:
            built.append(with_sets(entry, largest))
            if (nodes := nodes + getattr(built[-1], "_nodes", 1)) > MAX_NODES:
                raise FileFormatError(f"the file declares a set of over {MAX_NODES} nodes")
        return built
    if isinstance(item, np.ndarray) and not item.size:  # it can have any number of rows for free
        raise FileFormatError("the file is damaged: a set has an empty array")
    if not isinstance(item, dict):
        return item
    kind, fields = SAVED[item["set"]], item["fields"]
    sides = [fields[name] for name in _SIDES if name in fields]
    shape = [n for side in sides for n in (side if isinstance(side, list) else [side])]
    _require_dimension(_size(shape), largest)
    matrices = [M for M in fields.values() if isinstance(M, np.ndarray) and M.ndim and M.size]
    below = max([largest, *(max(M.shape) for M in matrices)])
    X = kind._from_fields(**{name: with_sets(value, below) for name, value in fields.items()})
    _require_dimension(X.dim, largest)
    require_memory(50.0 * sets.as_node(X).dim, "so many sets")
    return X


def _require_dimension(dim: int, largest: int) -> None:
    if dim > largest:
        raise FileFormatError(f"the file declares a huge set, of a dimension above {largest}")
