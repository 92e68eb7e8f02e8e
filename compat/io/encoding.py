"""Sets and proofs as plain data: JSON for the structure, and one vector for all the numbers.

The JSON texts `noise`, `signal`, `loss` and `proof` keep their floats in a separate vector. In
place of a float or an array they have `{"at": i, "shape": […]}`. That stands for the numbers from
position i on, row by row. A sparse matrix is `{"sparse": shape, "gaps": array, "values": array}`.
The values are its nonzero entries, row by row. Each gap is the step from the place of the previous
one in the flattened matrix, starting from the place −1.
"""

import json
from math import prod
from operator import index
from typing import Any

import numpy as np
import scipy.sparse as sp

from compat import arrays, linear_maps, sets
from compat.arrays import Array, frozen
from compat.errors import FileFormatError, InputTypeError
from compat.limits import MAX_AXES, MAX_NODES, require_memory
from compat.sets.base import SAVED

#: The longest side of a sparse or an empty array, which a file can declare at no cost.
MAX_SIDE = 10**7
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
        if isinstance(item, sp.sparray):
            row, column, values = linear_maps.entries(item)
            gaps = np.diff(np.ravel_multi_index((row, column), item.shape), prepend=-1)
            shape = [int(side) for side in item.shape]
            return {"sparse": shape, "gaps": plain(gaps), "values": plain(values)}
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
        if item.keys() == {"sparse", "gaps", "values"}:
            return _sparse(item["sparse"], item["gaps"], item["values"])
        if item.keys() != {"at", "shape"}:
            return item
        first, size = index(item["at"]), _size(shape := item["shape"])
        used += size
        if first < 0 or max(used, first + size) > len(numbers):
            raise FileFormatError("an array lies outside the numbers that the file holds")
        if max(shape, default=0) > max(size, MAX_SIDE):
            raise FileFormatError(f"the file declares a huge array, of shape {shape}")
        return numbers[first : first + size].reshape(shape)

    require_memory(30.0 * len(text), "so long a description")  # as much as "[]," becomes
    return json.loads(text, object_hook=array)


def _sparse(shape: Any, gaps: Array, values: Array) -> sp.csr_array:
    """The matrix whose nonzero `values`, read row by row, are these `gaps` apart."""
    size = _size(shape)
    if max(shape) > MAX_SIDE:
        raise FileFormatError(f"the file declares a huge sparse matrix, of shape {shape}")
    is_regular = len(shape) == 2 and gaps.shape == values.shape == (gaps.size,)
    if not (is_regular and ((gaps >= 1) & (gaps <= size) & (gaps == gaps.round())).all()):
        raise FileFormatError("the file is damaged: a sparse matrix has a wrong layout")
    if gaps.sum() > size or not np.isfinite(values).all():
        raise FileFormatError("the file is damaged: a sparse matrix has an impossible entry")
    require_memory(50.0 * (sum(shape) + gaps.size), f"a sparse matrix of shape {shape}")
    places = np.divmod(np.cumsum(gaps.astype(np.int64)) - 1, max(shape[1], 1))
    return linear_maps.sparse(sp.coo_array((values, places), shape=shape))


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
    if linear_maps.is_array(item) and 0 in item.shape:  # it can have any number of rows for free
        raise FileFormatError("the file is damaged: a set has an empty array")
    if not isinstance(item, dict):
        return item
    kind, fields = SAVED[item["set"]], item["fields"]
    sides = [fields[name] for name in _SIDES if name in fields]
    shape = [n for side in sides for n in (side if isinstance(side, list) else [side])]
    _require_dimension(_size(shape), largest)
    matrices = [M for M in fields.values() if linear_maps.is_array(M) and min(M.shape, default=0)]
    below = max([largest, *(max(M.shape) for M in matrices)])
    X = kind._from_fields(**{name: with_sets(value, below) for name, value in fields.items()})
    _require_dimension(X.dim, largest)
    held = [M.size for M in sets.as_node(X).fields.values() if linear_maps.is_array(M)]
    require_memory(50.0 * X.dim + 16.0 * sum(held), "so many sets")
    return X


def _require_dimension(dim: int, largest: int) -> None:
    if dim > largest:
        raise FileFormatError(f"the file declares a huge set, of a dimension above {largest}")
