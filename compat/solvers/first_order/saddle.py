"""The problem that the method solves: the largest c·x over a domain, with each K x + offset in a
shape. Its Lagrangian is c·x − Σ (y·(K x + offset) − the shape's support at y)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices, Mask
from compat.solvers.first_order.operators import Operator
from compat.solvers.first_order.shapes import Shape, Slabs, Squares


class Block(NamedTuple):
    """K x + offset lies in a shape."""

    operator: Operator
    offset: Array
    shape: Shape


class OwnBall(NamedTuple):
    """factors·x[places] + offset lies in a shape, and nothing else in the domain limits those x."""

    places: Indices
    factors: Array
    offset: Array
    shape: Shape


@dataclass(frozen=True, eq=False)
class Domain:
    """A product of sides and balls, on which x is projected. `is_signal` marks the variables that
    make up the points of sets, as opposed to auxiliary ones. Those that are not coordinates of such
    a point belong to an operand, around which the checker has a box."""

    lower: Array
    upper: Array
    balls: list[OwnBall]
    is_signal: Mask
    is_coordinate: Mask

    @cached_property
    def _ends(self) -> dict[str, tuple[Array | float, Array | float]]:
        """The ends in either precision. NumPy clips much faster to two numbers."""
        if (self.lower == self.lower[0]).all() and (self.upper == self.upper[0]).all():
            return dict.fromkeys("fd", (float(self.lower[0]), float(self.upper[0])))
        return {code: (self.lower.astype(code), self.upper.astype(code)) for code in "fd"}

    def as_blocks(self) -> list[Block]:
        """The same constraints."""
        unit = sp.eye_array(len(self.lower), format="csr")
        sides = np.flatnonzero(np.isfinite([self.lower, self.upper]).any(axis=0))
        slabs = Slabs(self.lower[sides], self.upper[sides])
        box = OwnBall(sides, np.ones(len(sides)), np.zeros(len(sides)), slabs)
        return [
            Block(Operator(sp.diags_array(factors) @ unit[places]), offset, shape)
            for places, factors, offset, shape in [box, *self.balls]
            if len(places)
        ]

    def rounded(self, steps: Array) -> Array:
        """Steps that are no longer, and in whose metric each ball is round."""
        for places, factors, _, _ in self.balls:
            least = (steps[:, places] * factors**2).min(axis=1, keepdims=True)
            steps[:, places] = least / factors**2
        return steps

    def project(self, x: Array) -> Array:
        """The nearest point in the metric of `rounded` steps. It overwrites x."""
        for places, factors, offset, shape in self.balls:
            w = x[:, places] * factors + offset
            w -= shape.outside(w.copy(), np.ones((len(w), 1)), np.zeros_like(w))
            x[:, places] = (w - offset) / factors
        lower, upper = self._ends[x.dtype.char]
        if isinstance(lower, float):
            return np.clip(x, lower, upper, out=x)
        return np.minimum(np.maximum(x, lower, out=x), upper, out=x)

    def support(self, d: Array, x: Array) -> tuple[Array, Array]:
        """The largest d·u, where each u_i without a bound on that side stays at x_i; and the price
        of letting it go as far as such a coordinate plausibly does."""
        d, value = d.astype(float), np.zeros(len(d))
        for places, factors, offset, shape in self.balls:
            y = d[:, places] / factors
            value += shape.support(y) - y @ offset
            d[:, places] = 0
        end = np.where(d > 0, self.upper, self.lower)
        if not (is_open := np.isinf(end)).any():
            return value + np.vecdot(d, end), 0 * value
        reach = np.maximum(np.abs(x), np.where(self.is_signal, 1, np.abs(x).mean(1, keepdims=True)))
        return value + np.vecdot(d, np.where(is_open, x, end)), np.vecdot(
            np.abs(d) * is_open, reach
        )


@dataclass(frozen=True, eq=False)
class Saddle:
    domain: Domain
    blocks: list[Block]

    @cached_property
    def open_sides(self) -> Array:
        """1 for a variable of a signal that has only a lower bound, and −1 for only an upper one,
        if any block sees it."""
        is_seen = np.any([block.operator.curvature for block in self.blocks], axis=0)
        sides = 1.0 * np.isinf(self.domain.upper) - np.isinf(self.domain.lower)
        return np.asarray(sides * (self.domain.is_signal & is_seen))

    def pull(self, duals: list[Array], like: Array) -> Array:
        """Σ Kᵀy, in an array `like` the given one."""
        total = np.zeros_like(like)
        for block, y in zip(self.blocks, duals, strict=True):
            total += block.operator.backward(y)
        return total

    def cost(self, duals: list[Array]) -> Array | float:
        """The part of the Lagrangian that does not depend on x."""
        pairs = zip(self.blocks, duals, strict=True)
        return sum((block.shape.support(y) - y @ block.offset for block, y in pairs), 0.0)

    @property
    def constraints(self) -> Self:
        """The problem without its penalty."""
        return replace(self, blocks=[b for b in self.blocks if not isinstance(b.shape, Squares)])

    def shrunk(self, share: float) -> Self:
        """The problem in which each shape has lost this share of its width."""
        blocks = [block._replace(shape=block.shape.shrunk(share)) for block in self.blocks]
        return replace(self, blocks=blocks)
