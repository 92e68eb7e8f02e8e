"""Where a set lies and how large it is, so that no computation depends on origin or units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from compat import linear_maps
from compat.arrays import Array, Indices
from compat.checker.intervals import rigorous
from compat.checker.stated import narrowed
from compat.conic import whiten
from compat.conic.linalg import TINY, nonzero
from compat.linear_maps import LinearMap, dense

#: The relative half-width of a flat direction: too thin to show in a bound, too thick for rounding.
FLAT = 1e-10
#: An operand is seen no further out than this many times the size of its context.
CONTEXT = 1e4
#: A flat coordinate's unit is at least this share of its value. A solver's tolerance in that unit
#: then covers the rounding of the value.
RESOLVED = 1e-7


@dataclass(frozen=True, eq=False)
class Scaling:
    """A rough centre and, for each coordinate, a rough radius: 0 if flat, infinite if unknown.

    A scaling affects only conditioning. Those that are handed down a tree describe the points
    that matter there, and have finite, positive scales.
    """

    centre: Array
    scale: Array

    def __getitem__(self, run: slice | Indices) -> Scaling:
        return Scaling(self.centre[run], self.scale[run])

    @property
    def thickness(self) -> Array:
        """The half-width that a cone gives to a flat direction, which keeps multipliers finite."""
        return FLAT * self.scale + 1e-14 * np.abs(self.centre)

    def mapped(self, M: LinearMap) -> Scaling:
        """The scaling of M x."""
        return Scaling(M @ self.centre, nonzero(abs(M) @ self.scale))

    def before(self, factor: float, shift: Array) -> Scaling:
        """The scaling of y, where x = factor·y + shift."""
        return Scaling((self.centre - shift) / factor, self.scale / abs(factor))

    def sources(self, M: LinearMap) -> Array:
        """How far each coordinate of y moves before M y leaves this scaling."""
        return 1 / nonzero(linear_maps.largest(M / self.scale[:, None], 0))

    def binary(self) -> Scaling:
        """A like scaling that causes no rounding: powers of 2, about 0 unless that is far."""
        near = np.abs(self.centre) <= 4 * self.scale
        scale = 2.0 ** np.round(np.log2(self.scale + np.abs(self.centre) * near))
        return Scaling(self.centre * ~near, scale)

    def filled(self, scale: Array | None = None) -> Scaling:
        """This scaling, with the `scale` of its context where its own says nothing or is huge."""
        known = (self.scale > 1e-13 * np.abs(self.centre) + TINY) & (self.scale < np.inf)
        if scale is not None:
            capped = np.minimum(self.scale, CONTEXT * scale)
            return Scaling(self.centre, np.where(known, capped, scale))
        typical = np.median(self.scale[known]) if known.any() else np.abs(self.centre).max() or 1.0
        size = np.abs(self.centre)  # a flat coordinate in small units shows them by its value
        is_telling = (size > 1e-9 * typical) & (self.scale < np.inf)
        guess = np.where(is_telling, np.minimum(size, typical), typical)
        guess = np.maximum(guess, RESOLVED * size)
        return Scaling(self.centre, np.where(known, self.scale, guess))


def _interval(M: LinearMap, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The range of M x over a box."""
    bounds = np.array([lower, upper])
    finite = np.where(np.isfinite(bounds), bounds, 0)
    plus, minus = M * (M > 0), M * (M < 0)
    values = finite @ plus.T + finite[::-1] @ minus.T
    escapes = np.isinf(bounds) @ plus.T - np.isinf(bounds[::-1]) @ minus.T > 0
    return np.where(escapes[0], -np.inf, values[0]), np.where(escapes[1], np.inf, values[1])


def _row_keys(M: LinearMap) -> list[bytes]:
    """For each row, bytes that are equal just for equal rows."""
    row, column, value = linear_maps.entries(M)
    pairs, starts = np.c_[column, value], np.searchsorted(row, np.arange(M.shape[0] + 1))
    return [pairs[first:last].tobytes() for first, last in pairwise(starts)]


@dataclass(frozen=True, eq=False)
class Slabs:
    """The slabs lower ≤ G x ≤ upper, which contain a set up to rounding."""

    G: LinearMap
    lower: Array
    upper: Array

    @staticmethod
    def of_box(lower: Array, upper: Array) -> Slabs:
        return Slabs(linear_maps.identity(len(lower)), lower, upper)

    @staticmethod
    def joined(slabs: list[Slabs], *, apart: bool = False) -> Slabs:
        """All the slabs at once: on one variable, or each on coordinates of its own."""
        blocks, lower, upper = zip(*((S.G, S.lower, S.upper) for S in slabs), strict=True)
        G = linear_maps.block_diagonal(blocks) if apart else linear_maps.vstack(blocks)
        return Slabs(G, np.concatenate(lower), np.concatenate(upper))

    def stated_maxima(self, d: LinearMap) -> Array:
        """For each row of d that is the normal of a slab, that slab's end; ∞ for the others."""
        normals, ends = _row_keys(self.G) + _row_keys(-self.G), np.r_[self.upper, -self.lower]
        tightest = {normals[k]: ends[k] for k in np.argsort(-ends)}
        return np.array([tightest.get(row, np.inf) for row in _row_keys(d)])

    def pulled(self, M: LinearMap) -> Slabs:
        """Slabs around the inverse image under M."""
        return Slabs(linear_maps.composed(self.G, M), self.lower, self.upper)

    def mapped(self, M: LinearMap) -> Slabs:
        """Slabs around the image under M."""
        return Slabs.of_box(*self._narrowed(M, *_interval(M, *self.box)))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds of a box around the slabs."""
        size = self.G.shape[1]
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        single = np.flatnonzero(linear_maps.count_nonzero(self.G, 1) == 1)
        row, column, value = linear_maps.entries(self.G[single])
        bounds = np.sort(np.array([self.lower, self.upper])[:, single[row]] / value, axis=0)
        np.maximum.at(lower, column, bounds[0])
        np.minimum.at(upper, column, bounds[1])
        if linear_maps.is_factorable(self.G):
            return self._narrowed(linear_maps.identity(size), lower, upper)
        with rigorous():
            ends = narrowed(np.array([lower, upper]), self.G, np.array([self.lower, self.upper]))
        return self._narrowed(linear_maps.identity(size), *ends)

    @cached_property
    def _steps(self) -> Array:
        """For each coordinate, the least step that crosses half of a slab that has a width."""
        half = (self.upper - self.lower) / 2
        stiffness = linear_maps.largest(self.G / np.where(half > 0, half, np.inf)[:, None], 0)
        return np.where(stiffness > 0, 1 / nonzero(stiffness), np.inf)

    def capped(self, scaling: Scaling) -> Scaling:
        """A scaling in which a coordinate that the slabs fix has no larger unit than they suggest.
        Otherwise it takes that of the others, which may measure something else."""
        (lower, upper), least = self.box, RESOLVED * np.abs(scaling.centre)
        caps = np.where(upper - lower <= RESOLVED * least, np.maximum(self._steps, least), np.inf)
        return Scaling(scaling.centre, np.minimum(scaling.scale, caps))

    def _narrowed(self, M: LinearMap, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A range of M x, narrowed by the oblique slabs: x = P(Gx) for a left inverse P of G.

        That takes dense algebra, so large sparse slabs leave the range as it is.
        """
        closed = np.isfinite(self.lower) & np.isfinite(self.upper)
        G, bounds = self.G[closed], np.array([self.lower[closed], self.upper[closed]])
        is_oblique = (linear_maps.count_nonzero(G, 1) > 1).any()
        if not (is_oblique and linear_maps.is_factorable(G)):
            return lower, upper
        G, M = dense(G), dense(M)
        # An equality counts as a thousand times thinner than the slabs on its own coordinates.
        half, lengths = (bounds[1] - bounds[0]) / 2, nonzero(np.linalg.norm(G, axis=1))
        least = np.min(half / lengths, where=half > 0, initial=1e100) if half.any() else 1.0
        nearby = np.abs(G * np.nan_to_num(self._steps, posinf=0)).max(axis=1)
        weights = 1 / np.where(half > 0, half, 1e-3 * np.where(nearby > 0, nearby, least * lengths))
        T, kernel = whiten(G * weights[:, None])
        P = T @ (G @ T).T * weights**2
        low, high = _interval(M @ P, *bounds)
        # Where the slabs differ much in width, P is far from an exact inverse.
        error = 1e-14 * np.abs(M) + 2 * np.abs(M - M @ P @ G)
        slack = error @ (np.abs(P) @ np.abs(bounds).max(axis=0))
        slack[(M @ kernel).any(axis=1)] = np.inf
        return np.maximum(lower, low - slack), np.minimum(upper, high + slack)

    @property
    def scaling(self) -> Scaling:
        """The scaling of the box. Where that is infinite, the slabs suggest a scale."""
        lower, upper = self.box
        closed = np.isfinite(lower) & np.isfinite(upper)
        centre, scale = np.clip(0, lower, upper), np.full(len(lower), np.inf)
        centre[closed] = (lower[closed] + upper[closed]) / 2
        scale[closed] = np.abs(upper[closed] - lower[closed]) / 2
        if not closed.all():
            scale[~closed] = self._median_steps(centre, np.flatnonzero(~closed))
        return Scaling(centre, scale)

    def _median_steps(self, centre: Array, coordinates: Indices) -> Array:
        """For each of the coordinates, the median of the steps along it from `centre` to the ends
        of the slabs; ∞ if it meets none."""
        slack = np.abs(np.array([self.lower, self.upper]) - self.G @ centre)
        row, column, value = linear_maps.entries(self.G[:, coordinates])
        steps = slack[:, row] / np.maximum(np.abs(value), TINY)
        is_met = (steps > 0) & (steps < np.inf) & (np.abs(value) > TINY)
        steps, column = steps[is_met], np.array([column, column])[is_met]
        counts = np.bincount(column, minlength=len(coordinates))
        middles = np.where(counts > 0, np.cumsum(counts) - counts // 2 - 1, -1)
        return np.asarray(np.r_[steps[np.lexsort((steps, column))], np.inf][middles])
