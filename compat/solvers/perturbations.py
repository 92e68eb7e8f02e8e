"""The outer step of the loop in `vector_programs`, for dual variables that go to the checker.

A solver's dual variables leave a small residual of the functional. Where a coordinate has no bound,
a proof can bear only a residual of the harmless sign. So each functional is perturbed towards the
open sides by a little more than the solver's error, which shows only in the check.

`open_sides` has two rows: for each coordinate, whether it has no bound above, and none below.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from compat.arrays import Array, Indices, Mask

Maximum = TypeVar("Maximum")

#: The perturbations, relative to the size of a functional. The last for a limit tells one that
#: cannot be proved from one that is infinite. A first-order solve is dear, and makes its own.
SHARES = {
    "limit": (1e-10, 3e-9, 1e-7, 1e-4, 0.0),
    "rough": (1e-10, 3e-9, 1e-7, 1e-4, 0.1),
    "first order": (1e-10,),
}
#: A solver resolves the entries of an objective over this many times their typical size.
SPAN = 1e6


class Coordinates(NamedTuple):
    """Their units and their open sides. One that no constraint sees is perturbed only if it is in
    the functional, as the maximum would otherwise be infinite."""

    scale: Array
    open_sides: Mask
    is_seen: Mask


def open_signs(open_sides: Mask) -> Array:
    """For each coordinate, 1 if it is open only above, −1 if only below, and otherwise 0."""
    return np.asarray(1.0 * open_sides[0] - open_sides[1])


def balanced(d: Array, scale: Array, open_sides: Mask) -> tuple[Array, Array]:
    """Functionals that a solver can resolve in the units `scale`, and the size of each, which is
    infinite if it overflows.

    An unknown that the data hardly see has a huge coefficient in those units. If that only presses
    it against its one bound, a smaller coefficient does the same.
    """
    with np.errstate(over="ignore"):
        sizes, is_pressed = np.abs(d) * scale, d * open_signs(open_sides) < 0
        middle = (len(scale) + (sizes == 0).sum(axis=1) - 1) // 2  # among the nonzero ones
        typical = np.take_along_axis(np.sort(sizes), middle[:, None], axis=1)
        units = np.maximum(typical, np.max(sizes, 1, where=~is_pressed, initial=0, keepdims=True))
        capped = np.sign(d) * np.minimum(SPAN * units / scale, np.abs(d))
    return capped, np.where(units > 0, units, 1)


def until_proved(
    maxima: Callable[[Array], list[Maximum]],
    check: Callable[[Indices, list[Maximum]], Mask],
    d: Array,
    rows: Indices,
    coordinates: Coordinates,
    purpose: str,
) -> Indices:
    """Hand the `maxima` of some `rows` of d to the `check`, until it accepts them. Return the rows
    that it never accepts."""
    scale, open_sides, is_seen = coordinates
    lean = open_signs(open_sides) * (is_seen | (d != 0))
    capped, whole = (balanced(d, scale, sides) for sides in (open_sides, open_sides & False))
    # A cap misleads if the constraints hold the unknown away from its bound.
    forms = (*capped, np.ones(len(d), bool)), (*whole, (capped[0] != whole[0]).any(axis=1))
    for (aims, units, applies), share in product(forms, SHARES[purpose] if lean.any() else [0.0]):
        if (k := rows[applies[rows]]).size:
            is_proved = check(k, maxima(aims[k] + share * units[k] * lean[k] / scale))
            rows = np.setdiff1d(rows, k[is_proved])
    return rows
