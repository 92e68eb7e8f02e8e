"""The labels of pandas objects. An argument with labels is read by them, and never by position.

The labels 0, 1, 2, … that pandas gives by default can put an argument in order, but they conflict
with no others. Nothing here imports pandas.
"""

import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from compat.arrays import Mask
from compat.errors import InputError
from compat.text import escaped

Label = str | int | float
Labels = tuple[Label, ...] | None


class Names(NamedTuple):
    """The labels of a problem: of the rows of A, of its columns, and of the rows of B."""

    channels: Labels = None
    unknowns: Labels = None
    rows: Labels = None


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labels_of(value: Any, axis: int) -> Labels:
    """The labels along an axis of a pandas object: as they are if plain, and else as text."""
    if not is_pandas(value) or axis >= value.ndim:
        return None
    return tuple(v if type(v) in (str, int, float) else str(v) for v in value.axes[axis].tolist())


def shown(labels: Labels, k: int) -> str:
    """Entry k as one short line of text; its number, if there are no labels."""
    return escaped(str(k if labels is None else labels[k]), 40)


def is_default(labels: Labels) -> bool:
    return labels is None or labels == tuple(range(len(labels)))


def _keys(labels: tuple[Label, ...]) -> list[str]:
    """A table that was read from text may hold the label 1 as 1.0 or as "1"."""
    return [str(v).removesuffix(".0") if isinstance(v, float) else str(v) for v in labels]


def are_same(own: Labels, wanted: Labels) -> bool:
    """Whether two axes have the same labels in some order, and not just the default ones."""
    if own is None or wanted is None or is_default(own) or is_default(wanted):
        return False
    return set(_keys(own)) == set(_keys(wanted))


def order(own: Labels, wanted: Labels, name: str) -> list[int] | slice:
    """The places, among the labels of the argument `name`, of those that the problem has."""
    if own is None or wanted is None or (keys := _keys(own)) == (targets := _keys(wanted)):
        return slice(None)
    if set(keys) != set(targets) and (is_default(own) or is_default(wanted)):
        return slice(None)
    for owner, labels in (name, keys), ("A", targets):
        if repeated := [key for key, count in Counter(labels).items() if count > 1]:
            raise InputError(
                f"{owner} has the duplicate label {repeated[0]!r:.60}, so {name} cannot be matched "
                "with A by its labels: make them unique, or pass .to_numpy() to go by position"
            )
    places = {key: k for k, key in enumerate(keys)}
    lacking = [k for k in targets if k not in places]
    unknown = sorted(places.keys() - set(targets))
    if lacking or unknown:
        faults = {"it lacks": lacking, "A has no": unknown}
        clashes = [f"{text} {keys[:3]!r:.120}" for text, keys in faults.items() if keys]
        raise InputError(
            f"the labels of {name} conflict with those of A: {', and '.join(clashes)}. Rename or "
            "reindex it, or pass .to_numpy() to go by position"
        )
    return [places[key] for key in targets]


def aligned(value: Any, name: str, rows: Labels, columns: Labels = None) -> Any:
    """A matrix, with its labelled rows and columns in the order of the given ones."""
    if not is_pandas(value):
        return value
    value = value.iloc[order(labels_of(value, 0), rows, name)]
    return value if value.ndim == 1 else value.iloc[:, order(labels_of(value, 1), columns, name)]


def aligned_vectors(value: Any, name: str, labels: Labels) -> Any:
    """One vector, or a table with one in each row, with its entries in the order of `labels`."""
    if isinstance(value, list | tuple) and any(map(is_pandas, value)):
        return [aligned_vectors(vector, name, labels) for vector in value]
    if not is_pandas(value) or labels is None:
        return value
    if value.ndim == 1 or (value.shape[1] == 1 and len(labels) > 1):
        return aligned(value, name, labels)
    if are_same(labels_of(value, 0), labels) and not are_same(labels_of(value, 1), labels):
        raise InputError(f"{name} has its vectors in columns, by their labels: pass its transpose")
    return aligned(value, name, None, labels)


def with_gaps(value: Any) -> tuple[Any, Mask]:
    """An array with 0 for each entry that is masked, or missing in pandas, and where those are."""
    if is_pandas(value):
        gaps = value.isna().to_numpy()
        if gaps.any():
            value = np.array(np.where(gaps, 0, value.to_numpy(dtype=object)).tolist())
        return value, gaps
    if np.ma.is_masked(value):
        return value.filled(0), np.ma.getmaskarray(value)
    return value, np.zeros(0, dtype=bool)
