"""From a program to a saddle-point problem, and from its solution back to the program's terms.

Defined vectors give way to their values, and noted balls take the place of their rows. Linear rows
that are multiples of each other become one slab, and a slab on one variable joins the domain. So
does a ball on variables that have no other bounds.

The rules note their ℓp, group and nuclear balls, so that those are projected on directly. Other
leaves go through their cones.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices
from compat.conic import Affine, Program, Rows, stack
from compat.conic.linalg import nonzero
from compat.conic.program import Ball
from compat.solvers.first_order import shapes
from compat.solvers.first_order.cones import Cones
from compat.solvers.first_order.operators import Operator
from compat.solvers.first_order.saddle import Block, Domain, OwnBall, Saddle

#: Constraints of one kind share a step if there are more than so many, since each block costs time.
BLOCKS = 12


class Piece(NamedTuple):
    """The vector K x + P (v, 1), for the kept variables x and the values v of the parameters."""

    K: sp.csr_array
    P: sp.csr_array

    def __truediv__(self, divisors: Array | float) -> "Piece":
        """Each row over its divisor. A true division leaves a row's only entry exactly ±1."""
        K, P, divisors = self.K.copy(), self.P.copy(), np.broadcast_to(divisors, self.K.shape[0])
        for M in K, P:
            M.data /= np.repeat(divisors, np.diff(M.indptr))
        return Piece(K, P)

    def rows(self, chosen: Indices) -> "Piece":
        return Piece(self.K[chosen], self.P[chosen])

    @property
    def lengths(self) -> Array:
        return np.asarray(np.sqrt(self.K.power(2).sum(axis=1)))

    @property
    def largest(self) -> float:
        return float(np.abs(self.K.data).max(initial=0)) or 1.0


class Substitution:
    """Each scalar of a program, in terms of the variables that are kept and the parameters."""

    def __init__(self, program: Program) -> None:
        self.size, self.free = program.size, np.r_[program.free, False]
        self.kept = self.free.copy()
        for ball in program.balls:  # the variables that only serve to write it as rows
            serves = np.zeros(len(self.kept), dtype=bool)
            for k in ball.places:
                serves[program.rows[k].expression.column] = True
            serves[ball.radius.column] = serves[ball.expression.column] = False
            self.kept &= ~serves
        self.matrix = sp.eye_array(self.size + 1, format="csr")
        noted = {k for ball in program.balls for k in ball.places}
        #: The rows that are left.
        self.rows = [
            rows for k, rows in enumerate(program.rows) if not (k in noted or self._absorb(rows))
        ]
        self.scalars = Piece(
            self.matrix[:, self.kept], self.matrix @ sp.diags_array(1.0 * ~self.free)
        )

    def _constant(self, e: Affine) -> sp.csr_array:
        return sp.csr_array(e.constant[:, None]) @ sp.eye_array(1, self.size + 1, k=self.size)

    def _absorb(self, rows: Rows) -> bool:
        """Solve the rows for the vector that they define, if each entry has its own variable."""
        if rows.define is None:
            return False
        x = rows.define.merged()
        is_variable = self.free[x.column]
        pivots = x.column[is_variable]
        if not np.array_equal(x.row[is_variable], np.arange(len(x))) or not self.kept[pivots].all():
            return False
        E = rows.expression.matrix(self.size + 1) @ self.matrix + self._constant(rows.expression)
        if (square := E[:, pivots]).nnz != len(x) or not square.diagonal().all():
            return False
        shape = self.size + 1, len(x)
        spread = sp.csr_array((1 / square.diagonal(), (pivots, np.arange(len(x)))), shape=shape)
        self.kept[pivots] = False
        self.matrix = self.matrix - self.matrix @ spread @ E
        return True

    def __call__(self, e: Affine) -> Piece:
        C = e.matrix(self.size + 1)
        return Piece(C @ self.scalars.K, C @ self.scalars.P + self._constant(e))


class Linear:
    """The linear rows, as slabs. Each row is a multiple of the normal of its `slab`."""

    def __init__(self, rows: list[Rows], substitute: Substitution) -> None:
        piece = substitute(stack(one.expression for one in rows))
        piece /= nonzero(piece.lengths)
        # A variable in very many rows takes small steps, so a row of only such ones counts more.
        loads = np.sqrt(piece.K.power(2).sum(axis=0))
        loads = np.maximum(loads / np.median(np.r_[loads[loads > 0], 1]), 1)
        lengths = np.sqrt(piece.K.power(2) @ loads**-2)
        piece /= np.where(np.diff(piece.K.indptr) > 1, lengths, 1)
        counts = [len(one.expression) for one in rows]
        self.P, size = piece.P, piece.K.shape[1]
        # Rows are told apart by their products with a random vector.
        keys = piece.K @ np.random.default_rng(0).uniform(1, 2, size)
        self.signs = np.where(keys < 0, -1.0, 1.0)
        _, first, self.slab = np.unique(np.abs(keys), return_index=True, return_inverse=True)
        self.count = len(first)
        is_zero = np.repeat(np.array([one.kind == "zero" for one in rows], bool), counts)
        self.offers = [np.flatnonzero(is_zero | (self.signs == sign)) for sign in (1, -1)]
        is_single = np.diff(piece.K.indptr)[first] == 1
        #: The slabs on one variable, and that variable.
        self.sides = np.flatnonzero(is_single)
        self.variables = piece.K.indices[piece.K.indptr[first[is_single]]]
        #: The others, by the constraint that they come from and in its order, with their normals.
        oblique = np.sort(first[~is_single])
        origin = np.repeat(np.arange(len(rows)), counts)[oblique]
        runs = np.split(oblique, np.flatnonzero(np.diff(origin)) + 1) if len(oblique) else []
        self.groups = [
            (self.slab[run], Operator(sp.diags_array(self.signs[run]) @ piece.K[run]))
            for run in (runs if len(runs) <= BLOCKS else [oblique])
        ]

    def ends(self, given: Array) -> tuple[Array, Array]:
        """The lower and the upper end of each slab, and the rows that set them."""
        values = -self.signs * (self.P @ given)
        ends, rows = np.outer([-np.inf, np.inf], np.ones(self.count)), np.full((2, self.count), -1)
        for side, tighter in enumerate([np.maximum, np.minimum]):
            offers = self.offers[side]
            tighter.at(ends[side], self.slab[offers], values[offers])
            tight = offers[values[offers] == ends[side, self.slab[offers]]]
            rows[side, self.slab[tight]] = tight
        return ends, rows

    def derivatives(self, y: Array, rows: Array) -> Array:
        """Those of the minimum in the given values, from one multiplier for each slab."""
        row, on_rows = np.where(y > 0, rows[1], rows[0]), np.zeros(len(self.signs))
        on_rows[row[row >= 0]] = y[row >= 0]
        return np.asarray((self.signs * on_rows) @ self.P)


class Curved:
    """A vector that must lie in a shape. With `heads`, those are the radii of its discs."""

    def __init__(
        self, piece: Piece, shape: shapes.Shape, heads: sp.csr_array | None = None
    ) -> None:
        self.operator, self.P, self.heads = Operator(piece.K), piece.P, heads
        self._shape = shape

    def block(self, given: Array) -> Block:
        shape = self._shape
        if self.heads is not None:
            shape = replace(shape, radii=np.maximum(self.heads @ given, 0))  # type: ignore[type-var]
        return Block(self.operator, self.P @ given, shape)

    def derivatives(self, y: Array) -> Array:
        if self.heads is None:
            return np.asarray(y @ self.P)
        prices = shapes.lengths(y.reshape(self.heads.shape[0], -1))
        return np.asarray(y @ self.P - prices @ self.heads)

    @cached_property
    def places(self) -> Indices | None:
        """If the shape is a ball on distinct variables, those variables."""
        K = self.operator.matrix
        is_ball = isinstance(self._shape, shapes.L1Ball | shapes.LpBall | shapes.Discs)
        is_plain = (np.diff(K.indptr) == 1).all() and np.bincount(K.indices).max(initial=0) == 1
        return K.indices.astype(np.intp) if is_ball and is_plain else None


def _ball(ball: Ball, substitute: Substitution) -> Curved:
    piece = substitute(ball.expression)
    unit, radius = piece.largest, float(ball.radius.constant[0]) / piece.largest
    if is_cone := bool(len(ball.radius.column)):
        # The first entry is then about ‖w‖₂, between the cases of a sparse and of an even w.
        p = ball.layout if ball.norm == "lp" else 1
        radius = len(ball.expression) ** (0.5 / p - 0.25)
        piece = substitute(stack([ball.radius / radius, ball.expression]))
    shape: shapes.NormBall = shapes.L1Ball(radius)
    if ball.norm == "group":
        shape = shapes.GroupBall.of(radius, ball.layout)
    elif ball.norm == "lp" and ball.layout > 1:
        shape = shapes.LpBall(radius, ball.layout)
    elif ball.norm == "nuclear":
        shape = shapes.NuclearBall(radius, ball.layout)
    return Curved(piece / unit, shapes.Perspective(shape) if is_cone else shape)


def _cones(rows: Rows, substitute: Substitution) -> Curved:
    piece, width = substitute(rows.expression), rows.width
    piece /= np.repeat(nonzero(piece.lengths.reshape(-1, width).max(axis=1)), width)
    places = np.arange(len(rows.expression)).reshape(-1, width)
    heads = piece.rows(places[:, 0])
    if rows.kind == "second_order" and not heads.K.nnz:
        return Curved(piece.rows(places[:, 1:].ravel()), shapes.Discs(np.ones(0)), heads.P)
    return Curved(piece, Cones(rows.kind, width, rows.exponent))


class Form:
    """What the problems of one program share, whatever the values of its parameters."""

    def __init__(self, program: Program) -> None:
        self.substitute = substitute = Substitution(program)
        self.scalars = substitute.scalars.rows(np.arange(program.size))
        kinds: dict[tuple[str, int, float], list[Rows]] = {}
        for rows in substitute.rows:
            kinds.setdefault((rows.kind, rows.width, rows.exponent), []).append(rows)
        linear = [rows for rows in substitute.rows if rows.kind in ("zero", "nonnegative")]
        self.linear = Linear(linear, substitute)
        self.curved = [_ball(ball, substitute) for ball in program.balls]
        for (kind, *_), alike in kinds.items():
            if kind not in ("zero", "nonnegative"):
                if len(alike) > BLOCKS:
                    alike = [replace(alike[0], expression=stack(r.expression for r in alike))]
                self.curved += [_cones(rows, substitute) for rows in alike]
        is_signal = np.zeros(program.size)
        for point, _ in program.points:
            is_signal[point] = 1
        self.is_signal = is_signal @ abs(self.scalars.K) > 0
        self.is_coordinate = is_signal[substitute.kept[:-1]] > 0
        #: The balls that join the domain.
        self.own: list[Curved] = []
        is_taken = np.isin(np.arange(len(self.is_signal)), self.linear.variables)
        for ball in list(self.curved):
            if ball.places is not None and not is_taken[ball.places].any():
                is_taken[ball.places] = True
                self.own.append(ball)
                self.curved.remove(ball)

    @property
    def matrices(self) -> list[sp.csr_array]:
        """Those of the definitions and of the blocks."""
        operators = [piece.operator for piece in self.curved] + [K for _, K in self.linear.groups]
        return [self.scalars.K, *(K.matrix for K in operators)]


class Instance:
    """The `saddle` of a form, with values for the parameters and, perhaps, a penalty ‖squares‖²/2.

    Its objectives are in multiples of `unit`.
    """

    def __init__(self, form: Form, values: Array, squares: Affine | None) -> None:
        self.form, self.given, self.curved = form, np.r_[values, 1], list(form.curved)
        self.unit = 1.0
        if squares is not None:
            piece = form.substitute(squares)
            lengths = piece.lengths
            self.unit = float(nonzero(lengths.max())) ** 2
            lengths = np.where(lengths**2 > 1e-30 * self.unit, lengths, np.sqrt(self.unit))
            self.curved.append(Curved(piece / lengths, shapes.Squares(lengths**2 / self.unit)))
        ends, self._setters = form.linear.ends(self.given)
        #: How far the ends of a slab have crossed.
        self.clash = float(np.max(ends[0] - ends[1], initial=0))
        ends[0] = np.minimum(*ends)
        box = np.outer([-np.inf, np.inf], np.ones(len(form.is_signal)))
        box[:, form.linear.variables] = ends[:, form.linear.sides]
        balls = []
        for ball in form.own:
            assert ball.places is not None
            operator, offset, shape = ball.block(self.given)
            balls.append(OwnBall(ball.places, operator.matrix.data, offset, shape))
        blocks = [piece.block(self.given) for piece in self.curved]
        for slabs, operator in form.linear.groups:
            blocks.append(Block(operator, np.zeros(len(slabs)), shapes.Slabs(*ends[:, slabs])))
        domain = Domain(box[0], box[1], balls, form.is_signal, form.is_coordinate)
        self.saddle = Saddle(domain, blocks)

    def values(self, x: Array) -> Array:
        """All the scalars of the program. Those that only served a noted ball are 0."""
        return np.asarray(self.form.scalars.K @ x + self.form.scalars.P @ self.given)

    def derivatives(self, duals: list[Array], remainder: Array) -> Array:
        """Those of the minimum in the parameters, given each block's dual and the remainder of the
        objective, which falls to the domain."""
        linear, count = self.form.linear, len(self.curved)
        on_slabs = np.zeros(linear.count)
        on_slabs[linear.sides] = remainder[linear.variables]
        for (slabs, _), y in zip(linear.groups, duals[count:], strict=True):
            on_slabs[slabs] = y
        total = linear.derivatives(on_slabs, self._setters)
        for piece, y in zip(self.curved, duals[:count], strict=True):
            total += piece.derivatives(y)
        for piece, ball in zip(self.form.own, self.saddle.domain.balls, strict=True):
            total += piece.derivatives(remainder[ball.places] / ball.factors)
        return total[:-1]
