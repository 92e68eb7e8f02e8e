"""Dual variables that prove a bound although the domain is open on one side, as for x ≥ 0.

No box can pay there for a remainder of the wrong sign. So the duals are raised until none is left.
"""

from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.solvers.first_order.saddle import Saddle
from compat.solvers.first_order.shapes import Discs


class Repaired(NamedTuple):
    """Duals, what they leave of each objective, and the bounds that they give. Those include a
    `doubt`, which is a guess at the price of the remainder on sides that stay open."""

    duals: list[Array]
    remainder: Array
    bound: Array
    doubt: Array


def as_they_are(saddle: Saddle, duals: list[Array], remainder: Array, x: Array) -> Repaired:
    inner, doubt = saddle.domain.support(remainder, x)
    return Repaired(duals, remainder, saddle.cost(duals) + inner + doubt, doubt)


def stretched(saddle: Saddle, duals: list[Array], remainder: Array, x: Array) -> Repaired:
    """The repair for the objective that is the open sides themselves: a multiple of the duals."""
    sides = saddle.open_sides
    least = (1 - remainder * sides)[:, sides != 0].min(axis=1, keepdims=True)
    factor = 1 / np.where(least > 0, least, 1)
    pull = (sides - remainder) * factor
    found = as_they_are(saddle, [y * factor for y in duals], sides - pull, x)
    return found._replace(bound=np.where(least[:, 0] > 0, found.bound, np.inf))


def _cheaper(one: Repaired, other: Repaired) -> Repaired:
    is_other = (other.bound < one.bound)[:, None]
    return Repaired(
        [np.where(is_other, *pair) for pair in zip(other.duals, one.duals, strict=True)],
        np.where(is_other, other.remainder, one.remainder),
        np.minimum(other.bound, one.bound),
        np.maximum(other.doubt, one.doubt),
    )


class Repair:
    """A `cover` is duals whose pull is positive towards every open side, such as those that bound
    the total of x. Its least multiple that suffices is the price of the worst coordinate, paid
    for all. A ball on a matrix K ≥ 0 can instead pull at each coordinate on its own."""

    def __init__(self, saddle: Saddle, cover: list[Array], pull: Array) -> None:
        self.cover, self.pull, self.sides = cover, pull, saddle.open_sides
        self.local: tuple[int, Array] | None = None
        for k, (operator, _, shape) in enumerate(saddle.blocks):
            K = operator.matrix
            if isinstance(shape, Discs) and (K.data * self.sides[K.indices] >= 0).all():
                squares = np.bincount(K.indices, K.data**2, K.shape[1])
                self.local = k, np.abs(self.sides) / np.where(squares > 0, squares, np.inf)

    def __call__(self, saddle: Saddle, duals: list[Array], remainder: Array, x: Array) -> Repaired:
        """For each objective, the cheapest repair. The variables of an operand may need none."""
        best = self._covered(saddle, duals, remainder, x)
        if not self.sides[saddle.domain.is_coordinate].any():
            best = _cheaper(best, as_they_are(saddle, duals, remainder, x))
        if self.local is None:
            return best
        k, weights = self.local
        operator, wrong = saddle.blocks[k].operator, remainder * (remainder * self.sides > 0)
        change = operator.forward((wrong * weights).astype(remainder.dtype))
        duals = [y + change if j == k else y for j, y in enumerate(duals)]
        remainder = remainder - operator.backward(change)
        return _cheaper(best, self._covered(saddle, duals, remainder, x))

    def _covered(self, saddle: Saddle, duals: list[Array], remainder: Array, x: Array) -> Repaired:
        is_open = self.sides != 0
        multiple = (remainder[:, is_open] / self.pull[is_open]).max(1, initial=0, keepdims=True)
        duals = [y + multiple * more for y, more in zip(duals, self.cover, strict=True)]
        return as_they_are(saddle, duals, remainder - multiple * self.pull, x)
