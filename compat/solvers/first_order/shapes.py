"""The sets on which the method projects. Each array holds one vector in each row."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import conjugate, lp_norm

#: The relative accuracy of the level at which a projection on an ℓ1 ball cuts.
CUT = 1e-6
#: The most steps of Newton's method in a projection on an ℓp ball.
NEWTON = 50


def lengths(u: Array) -> Array:
    """The 2-norms along the last axis."""
    return np.asarray(np.sqrt(np.vecdot(u, u)))


def _accuracy(u: Array) -> float:
    """That of a search in the precision of u. Halpern's iteration adds up the errors."""
    return CUT if u.dtype == np.float32 else CUT**2


class Shape(ABC):
    """A closed convex set C, in which a vector w must lie. Its dual variable is y."""

    #: The radius of each of the constraints that make up C, or 0 where there is none.
    widths: Any = 0.0

    @abstractmethod
    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        """u less its projection on size·C, for a column of sizes. It may overwrite u.

        `guess` is the answer for a nearby u.
        """

    @abstractmethod
    def beyond(self, w: Array) -> Array:
        """By how much w violates each constraint."""

    @abstractmethod
    def rates(self, y: Array) -> Array:
        """The price of each constraint, which is a dual norm of its part of y."""

    def violation(self, w: Array, room: Array | float = 0.0) -> Array:
        """How far w is from C, as a share of the width of C or, if it has none, of 1.

        A width counts as at least so much `room` for each entry.
        """
        beyond, widths = self.beyond(w), self.widths
        least = room * np.sqrt(w.shape[1] / beyond.shape[1])
        return np.asarray((beyond / np.where(widths > 0, np.maximum(widths, least), 1)).max(axis=1))

    def excess(self, w: Array, y: Array) -> Array:
        """What an objective can have gained by that violation, if y is optimal."""
        return np.asarray(np.vecdot(self.rates(y), self.beyond(w)))

    def price(self, y: Array) -> Array:
        """What the objective would lose if C shrank to its centre, at the rate y."""
        return np.asarray((self.rates(y) * self.widths).sum(axis=1))

    def support(self, y: Array) -> Array:
        """The largest y·w over C, for a y that `outside` has returned. Here C is centred on 0."""
        return self.price(y)

    def shrunk(self, share: float) -> Self:
        """C less this share of its width."""
        return self


@dataclass(frozen=True, eq=False)
class Slabs(Shape):
    """lower ≤ w ≤ upper, where the ends may be equal or infinite."""

    lower: Array
    upper: Array

    @property
    def widths(self) -> Array:
        return np.nan_to_num((self.upper - self.lower) / 2, posinf=0)

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        lower, upper = (np.multiply(size, end, dtype=u.dtype) for end in (self.lower, self.upper))
        u -= np.minimum(np.maximum(u, lower, out=lower), upper, out=upper)
        return u

    def support(self, y: Array) -> Array:
        lower, upper = (np.where(np.isinf(end), 0, end) for end in (self.lower, self.upper))
        return np.asarray(np.maximum(y, 0) @ upper + np.minimum(y, 0) @ lower)

    def beyond(self, w: Array) -> Array:
        return np.asarray(np.maximum(np.maximum(w - self.upper, self.lower - w), 0))

    def rates(self, y: Array) -> Array:
        return np.abs(y)

    def shrunk(self, share: float) -> Self:
        margin = share * self.widths
        return replace(self, lower=self.lower + margin, upper=self.upper - margin)


@dataclass(frozen=True, eq=False)
class Discs(Shape):
    """w is cut into equal runs, and the 2-norm of each is at most its entry of `radii`."""

    radii: Array
    widths = property(lambda self: self.radii)

    def rates(self, w: Array) -> Array:
        return lengths(w.reshape(len(w), len(self.radii), -1))

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        kept = _kept(self.rates(u), np.multiply(size, self.radii, dtype=u.dtype))
        return np.asarray(u.reshape(*kept.shape, -1) * (1 - kept[..., None])).reshape(u.shape)

    def beyond(self, w: Array) -> Array:
        return np.maximum(self.rates(w) - self.radii, 0)

    def shrunk(self, share: float) -> Self:
        return replace(self, radii=(1 - share) * self.radii)


def _kept(sizes: Array, most: Array) -> Array:
    """The factors that bring these sizes down to at most `most`."""
    return np.divide(most, sizes, out=np.ones_like(sizes), where=sizes > most)


@dataclass(frozen=True, eq=False)
class NormBall(Shape):
    """One norm of all of w is at most `radius`, which needs no room for each entry."""

    radius: float
    widths = property(lambda self: self.radius)

    def violation(self, w: Array, room: Array | float = 0.0) -> Array:
        return super().violation(w)

    def shrunk(self, share: float) -> Self:
        return replace(self, radius=(1 - share) * self.radius)

    def rise(self, u: Array, size: Array, guess: Array) -> Array:
        """By how much `size` grows when (size, u) is projected on the cone over this ball. That is
        the support at what then lies outside, and the secant method finds it."""
        rise, step, before = self.support(guess)[:, None], 0 * size, 0 * size
        for _ in range(NEWTON):
            guess = self.outside(u.copy(), np.maximum(size + rise, 0), guess)
            miss = rise - self.support(guess)[:, None]
            if (np.abs(miss) <= 2 * _accuracy(u) * (np.abs(size) + rise)).all():
                break
            slope = np.divide(miss - before, step, out=np.ones_like(miss), where=step != 0)
            step, before = -miss / np.maximum(slope, 1), miss
            rise = rise + step
        return rise


class L1Ball(NormBall):
    """The `magnitudes` of w add up to at most `radius`. Here they are those of its entries."""

    def magnitudes(self, w: Array) -> Array:
        return np.abs(w)

    def _cut(self, magnitudes: Array, size: Array, start: Array, give: float = 0.0) -> Array:
        """The level above which the magnitudes add up to size·radius + give·level, by Newton's
        method."""
        levels = np.empty_like(size)
        for k, (row, total, level) in enumerate(zip(magnitudes, size[:, 0], start, strict=True)):
            for attempt in itertools.count():
                count = np.count_nonzero(above := row > level) + give
                found = max((row @ above - total * self.radius) / count, 0) if count else 0
                # From its first step on, the level rises to the root.
                if attempt and not found > (1 + CUT) * level:
                    break
                level = found
            levels[k] = level
        return levels

    def rise(self, u: Array, size: Array, guess: Array) -> Array:
        start = self.rates(guess)[:, 0]
        return self.radius * self._cut(self.magnitudes(u), size, start, self.radius**2)

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        cut = self._cut(np.abs(u), size, guess.max(axis=1))
        return np.asarray(np.clip(u, -cut, cut, out=u))

    def beyond(self, w: Array) -> Array:
        return np.asarray(np.maximum(self.magnitudes(w).sum(1, keepdims=True) - self.radius, 0))

    def rates(self, y: Array) -> Array:
        return np.asarray(self.magnitudes(y).max(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class GroupBall(L1Ball):
    """The magnitudes are the 2-norms of groups. `members` has a 1 for each entry of each group."""

    members: sp.csr_array

    @staticmethod
    def of(radius: float, groups: tuple[tuple[int, ...], ...]) -> GroupBall:
        entries = np.fromiter(itertools.chain(*groups), int)
        ends = np.cumsum([0, *map(len, groups)])
        return GroupBall(radius, sp.csr_array((np.ones(len(entries), np.float32), entries, ends)))

    def magnitudes(self, w: Array) -> Array:
        return np.asarray(np.sqrt([self.members @ row for row in w * w]))

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        magnitudes = self.magnitudes(u)
        cut = self._cut(magnitudes, size, self.magnitudes(guess).max(axis=1))
        u *= [kept @ self.members for kept in _kept(magnitudes, cut)]
        return u


@dataclass(frozen=True, eq=False)
class NuclearBall(L1Ball):
    """The magnitudes are the singular values of w, as a matrix with so many `rows`."""

    rows: int

    def magnitudes(self, w: Array) -> Array:
        return np.asarray(np.linalg.svd(w.reshape(len(w), self.rows, -1), compute_uv=False))

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        U, values, Vt = np.linalg.svd(u.reshape(len(u), self.rows, -1), full_matrices=False)
        values = np.minimum(values, self._cut(values, size, 0 * size[:, 0]))
        return np.asarray((U * values[:, None]) @ Vt).reshape(u.shape)


@dataclass(frozen=True, eq=False)
class Perspective(Shape):
    """w[1:] lies in w[0] times a ball, as it does under a hull."""

    ball: NormBall

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        size = u[:, :1] + self.ball.rise(u[:, 1:], u[:, :1], guess[:, 1:])
        u[:, 1:] = self.ball.outside(u[:, 1:], np.maximum(size, 0), guess[:, 1:])
        u[:, 0] = np.minimum(-self.ball.support(u[:, 1:]), u[:, 0])
        return u

    def beyond(self, w: Array) -> Array:
        norm = replace(self.ball, radius=0.0).beyond(w[:, 1:])
        return np.asarray(np.maximum(norm / self.ball.radius - w[:, :1], 0))

    def rates(self, y: Array) -> Array:
        return -y[:, :1]

    def shrunk(self, share: float) -> Self:
        return replace(self, ball=self.ball.shrunk(share))


@dataclass(frozen=True, eq=False)
class LpBall(NormBall):
    """‖w‖_p ≤ radius, for 1 < p < ∞."""

    p: float

    def _shrunk_entries(self, sizes: Array, pressure: Array) -> tuple[Array, Array]:
        """The x ≥ 0 with x + pressure·x^(p − 1) = sizes, and the derivatives of their logarithms in
        that of the pressure. Newton's method falls to the root of the equation's convex form."""
        is_steep = self.p > 2
        power = self.p - 1 if is_steep else 1 / (self.p - 1)
        linear, curved = (1, pressure) if is_steep else (pressure, 1)
        t = np.minimum(sizes / linear, (sizes / curved) ** (1 / power))
        for _ in range(NEWTON):
            bend = curved * t ** (power - 1)
            slope = linear + power * bend
            t -= (step := ((linear + bend) * t - sizes) / slope)
            if not (step > CUT * t).any():
                break
        return (t, -bend / slope) if is_steep else (t**power, -power * linear / slope)

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        """Newton's method on the logarithms finds the pressure that brings u to the unit ball."""
        radius, p = size * self.radius, self.p
        u[lp_norm(u, p) <= radius[:, 0]] = 0
        if not (is_out := u.any(axis=1) & (radius[:, 0] > 0)).any():
            return u
        sizes = np.abs(u[is_out], dtype=float) / radius[is_out]
        most = lp_norm(sizes, conjugate(p))[:, None]
        pressure = lp_norm(guess[is_out], conjugate(p))[:, None] / radius[is_out]
        pressure = np.where((pressure > 0) & (pressure < most), pressure, most)
        for _ in range(NEWTON):
            x, slopes = self._shrunk_entries(sizes, pressure)
            total = (powers := x**p).sum(axis=1, keepdims=True)
            if (np.abs(np.log(total)) <= _accuracy(u)).all():
                break
            change = -np.log(total) * total / (p * np.vecdot(powers, slopes))[:, None]
            pressure = np.minimum(pressure * np.exp(np.clip(change, -3, 3)), most)
        u[is_out] = np.copysign(sizes - x, u[is_out]) * radius[is_out]
        return u

    def beyond(self, w: Array) -> Array:
        return np.maximum(lp_norm(w, self.p) - self.radius, 0)[:, None]

    def rates(self, y: Array) -> Array:
        return lp_norm(y, conjugate(self.p))[:, None]


@dataclass(frozen=True, eq=False)
class Squares(Shape):
    """No set, but the penalty Σ weights·w²/2. Its conjugate takes the place of a support
    function."""

    weights: Array

    def outside(self, u: Array, size: Array, guess: Array) -> Array:
        u /= 1 + np.divide(size, self.weights, dtype=u.dtype)
        return u

    def beyond(self, w: Array) -> Array:
        return np.zeros((len(w), 1))

    def rates(self, y: Array) -> Array:
        return np.zeros((len(y), 1))

    def excess(self, w: Array, y: Array) -> Array:
        """Half of the penalty."""
        return np.asarray(np.square(w) @ self.weights / 4)

    def price(self, y: Array) -> Array:
        return np.asarray(np.vecdot(y, y / self.weights) / 2)
