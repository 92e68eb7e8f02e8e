"""A conic program: scalars, small cones on affine rows, and matrix inequalities."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from compat.arrays import Array, Indices, Mask, frozen
from compat.conic.affine import Affine, stack, total
from compat.conic.gauges import Entries, Gauge
from compat.conic.linalg import lp_norm
from compat.conic.terms import Congruence, Term, Weights
from compat.limits import require_memory

Kind = Literal["zero", "nonnegative", "second_order", "power", "exponential", "semidefinite"]


@dataclass(frozen=True, eq=False)
class Rows:
    """Each run of `width` entries of `expression` lies in one cone of a kind.

    ============  ====================================================================
    zero          e = 0
    nonnegative   e ≥ 0
    second_order  e[0] ≥ ‖e[1:]‖₂
    power         e[0]^exponent · e[1]^(1 − exponent) ≥ abs(e[2])
    exponential   e[1]·exp(e[0]/e[1]) ≤ e[2] with e[1] > 0, or a limit of such
    semidefinite  e is the lower triangle of a matrix ⪰ 0 by rows, off-diagonals × √2
    ============  ====================================================================

    Rows that are zero may serve to give the vector that they `define` its value. A solver may then
    put that value in its place.
    """

    kind: Kind
    expression: Affine
    width: int = 1
    exponent: float = 0.5
    define: Affine | None = None


@dataclass(frozen=True, eq=False)
class Ball:
    """A note that the `Program.rows` at some `places` say no more than ‖expression‖ ≤ radius, for a
    solver that can project on that ball.

    The `layout` of an ℓp norm is p, that of a group norm is its groups, and that of a nuclear norm
    is its number of rows.
    """

    norm: Literal["lp", "group", "nuclear"]
    expression: Affine
    radius: Affine
    layout: Any
    places: range


@dataclass(frozen=True, eq=False)
class Inequality:
    """Σ terms + constant ⪰ 0. One that `is_own` says just V ⪰ 0, of a matrix variable."""

    terms: tuple[Term, ...]
    constant: Array
    is_own: bool = False

    def at(self, values: Array) -> Array:
        """The left side, where v is `values`."""
        return sum((term.at(values) for term in self.terms), self.constant)

    def diagonal(self) -> Rows:
        """That the diagonal of the left side is nonnegative."""
        summands = [Affine.of(self.constant.diagonal())]
        for term in self.terms:
            F, index = term.factor, term.index.ravel()
            products = F**2 if isinstance(term, Weights) else np.einsum("cik,cjk->ijk", F, F)
            products = term.sign * products.reshape(len(index), len(self.constant))
            entry, row = np.nonzero((products != 0) & (index >= 0)[:, None])
            summands.append(Affine(row, index[entry], products[entry, row], np.zeros(F.shape[-1])))
        return Rows("nonnegative", total(summands))


@cache
def triangle(width: int) -> tuple[Indices, Indices, Array]:
    """The row, the column and the factor of each entry of a semidefinite cone."""
    i, j = np.tril_indices(int(np.sqrt(2 * width)))
    return frozen(i), frozen(j), frozen(np.where(i == j, 1, np.sqrt(2)))


@cache
def triangle_places(width: int) -> Indices:
    """For each place of the matrix, its entry of the semidefinite cone."""
    i, j, _ = triangle(width)
    places = np.empty((i[-1] + 1,) * 2, dtype=np.intp)
    places[i, j] = places[j, i] = np.arange(width)
    return frozen(places)


def as_matrices(rows: Array) -> Array:
    """The symmetric matrices that these rows of semidefinite cones stand for."""
    return np.asarray((rows / triangle(rows.shape[-1])[2])[..., triangle_places(rows.shape[-1])])


def as_rows(M: Array) -> Array:
    """The inverse of `as_matrices`."""
    i, j, factor = triangle(M.shape[-1] * (M.shape[-1] + 1) // 2)
    return np.asarray(M[..., i, j] * factor)


class Program:
    """Constraints on a vector v of scalars, which grows as rules are applied.

    Whoever adds a scalar scales it to be of order 1, and gives it a start. The start is strictly
    inside every matrix inequality, and inside the rows where that is easy to arrange.
    """

    def __init__(self) -> None:
        self.size = 0
        self.rows: list[Rows] = []
        self.balls: list[Ball] = []
        self.inequalities: list[Inequality] = []
        self.gauges: list[Gauge] = []
        #: The places of each matrix variable.
        self.matrices: list[Indices] = []
        self.parameters: list[Indices] = []
        #: For each point of a set: its own scalars, and those with the ones of its operands.
        self.points: list[tuple[slice, slice]] = []
        #: For some scalars: a change that is known to carry such a point across its set.
        self.resolutions: dict[int, float] = {}
        self._start = np.zeros(64)

    def __copy__(self) -> Program:
        """A program that can grow while this one stays as it is."""
        twin = Program()
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    @property
    def start(self) -> Array:
        """The starting value of v."""
        return self._start[: self.size]

    @property
    def free(self) -> Mask:
        """Which scalars are variables, and not parameters."""
        free = np.ones(self.size, dtype=bool)
        free[np.concatenate([np.zeros(0, np.intp), *self.parameters])] = False
        return free

    @property
    def kinds(self) -> set[str]:
        """The kinds of rows that there are, once the gauges are written out."""
        powers = {"power" for gauge in self.gauges if isinstance(gauge, Entries)}
        return powers.union(rows.kind for rows in self.rows)

    @property
    def binding(self) -> list[Inequality]:
        """The matrix inequalities, less those that only say V ⪰ 0."""
        return [lmi for lmi in self.inequalities if len(lmi.terms) > 1 or lmi.constant.any()]

    def allocate(self, size: int, start: Array | float = 0.0) -> Indices:
        """The places in v of `size` new scalars."""
        index = np.arange(self.size, self.size + size)
        self.size += size
        if self.size > len(self._start):
            self._start = np.resize(self._start, 2 * self.size)
        self._start[index] = start
        return index

    def variable(self, size: int, start: Array | float = 0.0) -> Affine:
        """A new free vector."""
        return Affine.scalars(self.allocate(size, start))

    def parameter(self, size: int) -> Affine:
        """A vector that is fixed at each solve, at zero unless told, and has a dual variable."""
        self.parameters.append(self.allocate(size))
        return Affine.scalars(self.parameters[-1])

    def weights(self, size: int, start: Array | float = 1.0) -> Indices:
        """The places of new nonnegative scalars."""
        index = self.allocate(size, start)
        self.nonnegative(Affine.scalars(index))
        return index

    def matrix(self, order: int, start: float = 1.0, *, semidefinite: bool = True) -> Indices:
        """The places of a new symmetric matrix, which starts as `start` times the identity."""
        require_memory(200.0 * order**2, f"a matrix variable of order {order}")
        i, j = np.tril_indices(order)
        index = np.empty((order, order), dtype=np.intp)
        index[i, j] = index[j, i] = self.allocate(len(i), start * (i == j))
        self.matrices.append(index)
        if semidefinite and order:
            V = Congruence(np.eye(order)[None], index)
            self.inequalities.append(Inequality((V,), np.zeros((order, order)), is_own=True))
        return index

    def gauge(self, kind: Callable[..., Gauge], *arguments: object) -> Affine:
        """An epigraph of a function of a matrix variable."""
        gauge = kind(self.allocate(1), *arguments)
        self._start[gauge.top] = 3 * gauge.at(self.start) or 1.0
        self.gauges.append(gauge)
        return Affine.scalars(gauge.top)

    def written_out(self) -> Program:
        """The program with rows and inequalities for its gauges. New scalars come last."""
        twin = copy(self)
        twin.gauges, twin.inequalities = [], []
        for gauge in self.gauges:
            gauge.write(twin)
        twin.inequalities += self.inequalities
        return twin

    def add(self, rows: Rows) -> None:
        """Require `rows`, if there are any."""
        if len(rows.expression):
            self.rows.append(rows)

    def grouped_rows(self) -> list[Rows]:
        """The rows, with those in cones of one kind and size together."""
        groups: dict[tuple[Kind, int, float], list[Affine]] = {}
        for rows in self.rows:
            groups.setdefault((rows.kind, rows.width, rows.exponent), []).append(rows.expression)
        return [Rows(kind, stack(alike), width, a) for (kind, width, a), alike in groups.items()]

    @contextmanager
    def ball(
        self, norm: Literal["lp", "group", "nuclear"], x: Affine, radius: Affine, layout: Any = None
    ) -> Iterator[None]:
        """Note that the rows added within say ‖x‖ ≤ radius."""
        first = len(self.rows)
        yield
        self.balls.append(Ball(norm, x, radius, layout, range(first, len(self.rows))))

    def zero(self, e: Affine) -> None:
        """Require e = 0."""
        self.add(Rows("zero", e))

    def define(self, x: Affine, value: Affine) -> None:
        """Require x = value, where nothing else need determine x."""
        self.add(Rows("zero", value - x, define=x))

    def nonnegative(self, e: Affine) -> None:
        """Require e ≥ 0."""
        self.add(Rows("nonnegative", e))

    def mean(self, x: Affine, y: Affine, z: Affine, exponent: float = 0.5) -> None:
        """Require x^exponent · y^(1 − exponent) ≥ abs(z), entry by entry."""
        x, y = x.spread(len(z)), y.spread(len(z))
        order = np.arange(3 * len(z)).reshape(3, -1).T.ravel()
        if exponent == 0.5:
            self.add(Rows("second_order", stack([x + y, x - y, 2 * z])[order], 3))
        else:
            self.add(Rows("power", stack([x, y, z])[order], 3, exponent))

    def inequality(self, terms: Sequence[Term], constant: Array | None = None) -> None:
        """Require Σ terms + constant ⪰ 0."""
        order = terms[0].factor.shape[-1] if constant is None else len(constant)
        if order:
            constant = np.zeros((order, order)) if constant is None else constant
            self.inequalities.append(Inequality(tuple(terms), constant))

    def couple(
        self,
        left: Sequence[Term],
        right: Sequence[Term],
        corner: Array,
        variable: tuple[Indices, Array, Array] | None = None,
    ) -> None:
        """Require [Σ left, C; Cᵀ, Σ right] ⪰ 0, C = corner + LᵀKᵀR, for `variable` = (K, L, R)."""
        first, second = np.split(np.eye(sum(corner.shape)), [len(corner)])
        terms = [term.through(first) for term in left] + [term.through(second) for term in right]
        if variable is not None:
            K, L, R = variable
            index = np.full((sum(K.shape),) * 2, -1)
            index[len(L) :, : len(L)], index[: len(L), len(L) :] = K, K.T
            terms.append(Congruence(np.vstack([L @ first, R @ second])[None], index))
        constant = first.T @ corner @ second
        self.inequality(terms, constant + constant.T)

    def largest(self, e: Affine) -> Affine:
        """An epigraph of the largest entry of `e`."""
        return e if len(e) == 1 else self.above(e)

    def above(self, e: Affine) -> Affine:
        """A new scalar that is at least every entry of `e`."""
        top = self.variable(1, 2 * np.abs(e.at(self.start)).max() or 1.0)
        self.nonnegative(top - e)
        return top

    def magnitude(self, e: Affine) -> Affine:
        """An epigraph of abs(e), entry by entry."""
        now = np.abs(e.at(self.start))
        size = self.variable(len(e), now + (now.mean() or 1.0))
        self.nonnegative(stack([size - e, size + e]))
        return size

    def norm(self, e: Affine, q: float, *, signed: bool = True) -> Affine:
        """An epigraph of ‖e‖_q. Pass `signed=False` if e ≥ 0 is known."""
        if not len(e):
            return Affine.of(0.0)
        if q == np.inf or len(e) == 1:
            return self.largest(stack([e, -e]) if signed else e)
        if q == 1:
            return (self.magnitude(e) if signed else e).sum()
        now = 2 * float(lp_norm(e.at(self.start), q)) or 1.0
        t = self.variable(1, now)
        if q == 2:
            self.add(Rows("second_order", stack([t, e]), len(e) + 1))
            return t
        # Young's inequality: ‖e‖_q is the least t/q* + Σ r_i/q with r_i ≥ |e_i|^q / t^(q−1).
        share = 2 * np.abs(e.at(self.start) / now) ** q + 1 / len(e)
        r = self.variable(len(e), now * share)
        self.mean(r, t, e, 1 / q)
        return (1 - 1 / q) * t + r.sum() / q
