"""Projections on the curved cones of `compat.conic.Rows`. The last axis holds one point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compat.arrays import Array
from compat.conic.program import Kind, as_matrices, as_rows
from compat.solvers.first_order.shapes import Shape, lengths

#: Past this exponent, the exponential cone is flat to within rounding.
STEEPEST = 40.0


@dataclass(frozen=True, eq=False)
class Cones(Shape):
    """Each run of `width` entries of w lies in a cone of one kind."""

    kind: Kind
    width: int
    exponent: float

    def _outside(self, w: Array) -> Array:
        points = w.reshape(len(w), -1, self.width)
        if self.kind == "power":
            return points - _power(points, self.exponent)
        project = {"second_order": _second_order, "semidefinite": _semidefinite}
        return points - project.get(self.kind, _exponential)(points)

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        return self._outside(u).reshape(u.shape).astype(u.dtype, copy=False)

    def beyond(self, w: Array) -> Array:
        return lengths(self._outside(w))

    def rates(self, y: Array) -> Array:
        return lengths(y.reshape(len(y), -1, self.width))


def _second_order(points: Array) -> Array:
    head, tail = points[..., :1], points[..., 1:]
    length = lengths(tail)[..., None]
    height = np.maximum((head + length) / 2, 0)
    kept = np.divide(height, length, out=np.ones_like(length), where=height < length)
    return np.concatenate([np.maximum(height, head), kept * tail], axis=-1)


def _semidefinite(points: Array) -> Array:
    values, Q = np.linalg.eigh(as_matrices(points))
    return as_rows((Q * np.maximum(values, 0)[..., None, :]) @ Q.mT)


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a function changes sign, or else the nearer end, by bisection to full precision."""
    for _ in range(np.finfo(low.dtype).nmant):
        is_above = rising(middle := (low + high) / 2) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (low + high) / 2


def _power(points: Array, a: float) -> Array:
    """The conditions of optimality give the first two entries from the size r of the third."""
    x, y, z = np.moveaxis(points, -1, 0)

    def sides(r: Array) -> tuple[Array, Array]:
        pull = 4 * r * (np.abs(z) - r)
        return (x + np.sqrt(x * x + a * pull)) / 2, (y + np.sqrt(y * y + (1 - a) * pull)) / 2

    def shortfall(r: Array) -> Array:
        first, second = sides(r)
        return np.asarray(r - first**a * second ** (1 - a))

    r = np.where(shortfall(np.abs(z)) <= 0, np.abs(z), _root(shortfall, 0 * z, np.abs(z)))
    return np.stack([*sides(r), np.sign(z) * r], axis=-1)


def _exponential(points: Array) -> Array:
    """A point outside the cone and its polar is a positive multiple of a ray (ρ, 1, exp ρ), plus
    one of the normal there. That fixes ρ. Otherwise the nearest point is on a flat face."""
    points = points.astype(float)
    x, y, z = np.moveaxis(points, -1, 0)

    def mismatch(rho: Array) -> Array:
        ray, normal = (rho - 1) * x + y, x - rho * y
        return np.asarray(ray * np.exp(rho) - normal * np.exp(-rho) - (rho * (rho - 1) + 1) * z)

    with np.errstate(all="ignore"):
        low = np.maximum(np.where(x > 0, 1 - y / x, -np.inf), np.where(y < 0, x / y, -np.inf))
        high = np.minimum(np.where(x < 0, 1 - y / x, np.inf), np.where(y > 0, x / y, np.inf))
        rho = _root(mismatch, *np.clip([low, high], -STEEPEST, STEEPEST))
        height = np.where(y > 0, np.maximum(y * np.exp(np.minimum(x / y, 2 * STEEPEST)), z), np.inf)
        ray = np.stack([rho, np.ones_like(rho), np.exp(rho)], axis=-1)
        on_ray = ray * (np.maximum(np.vecdot(ray, points), 0) / np.vecdot(ray, ray))[..., None]
        on_face = np.stack([np.minimum(x, 0), 0 * y, np.maximum(z, 0)], axis=-1)
        candidates = np.array([np.stack([x, y, height], axis=-1), on_ray, on_face])
        nearest = lengths(candidates - points).argmin(axis=0)
    return np.asarray(np.take_along_axis(candidates, nearest[None, ..., None], axis=0)[0])
