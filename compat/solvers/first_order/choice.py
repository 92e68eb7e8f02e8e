"""The choice between an exact solver and the first-order one, by a program's structure and size.

An exact step factors a matrix, at a cost that its envelope bounds. That is small for a chain,
however long, and for a few dense rows. It is large for a grid, and for many rays through an image.
A first-order step costs only the nonzeros, but moves information by one constraint at a time.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from compat.arrays import Array
from compat.conic import Affine, Program
from compat.errors import SolverError
from compat.solvers.deadlines import Deadline, OutOfTime, deadline, obeying
from compat.solvers.first_order.operators import dense_rows
from compat.solvers.first_order.solver import FINE, STEPS, FirstOrder
from compat.solvers.progress_bars import paced
from compat.solvers.vector_programs import OPTIMAL, Answer, Compiled, least_squares

#: A program whose points have no more coordinates than this is always solved exactly.
FEW = 512
#: The seconds of an exact solve that are borne in any case: at a gap of 1%, and for a fine answer.
BRIEF, QUICK = 0.1, 5.0
#: The seconds of a solve by factorisations that is worth a try where plain steps have failed.
AFFORDABLE = 60.0
#: The time of a first-order solve with factorisations, as a share of that of an exact one.
FACTORED = 0.4
#: An exact solve: the seconds for each product in the envelope, and for each row or variable.
EXACT_PRODUCT, EXACT_ROW = 1e-8, 1.5e-5
#: A first-order step: the seconds for a nonzero, for a row or a variable, and for a block.
STEP_ENTRY, STEP_ROW, STEP_BLOCK = 5e-10, 5e-9, 4e-5


class Forecast(NamedTuple):
    """The seconds of an exact solve and of a first-order step, and the constraints that lie
    between the furthest two variables."""

    exact: float
    step: float
    diameter: float

    def first_order(self, gap: float) -> float:
        return float(self.step * max(100, self.diameter) / np.sqrt(gap))

    def favours_first_order(self, gap: float) -> bool:
        return self.exact > max(self.first_order(gap), BRIEF if gap > FINE else QUICK)


def _envelope(K: sp.csr_array) -> Array:
    """For each column of KᵀK, in an order that keeps it narrow, how far back its entries reach."""
    (m, n), pattern = K.shape, sp.csr_array((np.ones(K.nnz, bool), K.indices, K.indptr), K.shape)
    top, bottom = (sp.csr_array((size, size), dtype=bool) for size in (n, m))
    graph = sp.block_array([[top, pattern.T.tocsr()], [pattern, bottom]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place = np.argsort(order[order < n])
    first = np.minimum.reduceat(place[K.indices], K.indptr[:-1]) if m else place[:0]
    reach = place.copy()
    np.minimum.at(reach, K.indices, np.repeat(first, np.diff(K.indptr)))
    return np.asarray(np.minimum(place - reach, m), float)


def forecast(program: Program, matrices: list[sp.csr_array]) -> Forecast:
    """That of a program whose constraints have these matrices, apart from the domain."""
    K = sp.vstack(matrices, format="csr")
    is_dense, (m, n) = dense_rows(K), K.shape
    is_hub = np.bincount(K.indices, minlength=n) > 10 * np.sqrt(m)  # such as a share in a hull
    inner = K[:, ~is_hub] if 0 < is_hub.sum() < np.sqrt(n) else K
    widths = _envelope(inner[~is_dense & (np.diff(inner.indptr) > 1)])
    border = is_dense.sum() + n - len(widths)
    products = np.sum(np.minimum(widths + border, np.arange(len(widths))) ** 2)
    cones = [rows for rows in program.rows if rows.kind == "semidefinite"]
    products += sum(len(rows.expression) * float(rows.width) ** 2 / 3 for rows in cones)
    size = program.free.sum() + sum(len(rows.expression) for rows in program.rows)
    return Forecast(
        float(EXACT_PRODUCT * products + EXACT_ROW * size),
        STEP_ENTRY * K.nnz + STEP_ROW * sum(K.shape) + STEP_BLOCK * len(matrices),
        float(np.count_nonzero(widths) ** 2 / max(widths.sum(), 1)),
    )


class VectorSolver:
    """A program without matrix inequalities, for whichever solver suits each request.

    `gap` is the relative accuracy that a caller needs. An exact solver does much better than that.
    The other arguments are those of `Compiled` and of `FirstOrder`.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.free = program, program.free

    @cached_property
    def exact(self) -> Compiled:
        return Compiled(self.program)

    @cached_property
    def first_order(self) -> FirstOrder:
        return FirstOrder(self.program)

    @cached_property
    def forecast(self) -> Forecast:
        return forecast(self.program, self.first_order.form.matrices)

    def _forecast(self, squares: Affine | None) -> Forecast:
        if squares is None:
            return self.forecast
        form = self.first_order.form
        return forecast(self.program, [*form.matrices, form.substitute(squares).K])

    def is_large(self, gap: float = FINE, squares: Affine | None = None) -> bool:
        """Whether the first-order solver takes such a request."""
        if sum(own.stop - own.start for own, _ in self.program.points) <= FEW:
            return False
        return self._forecast(squares).favours_first_order(gap)

    def _first_order_first(
        self,
        exactly: Callable[[Affine], Answer],
        costs: list[Affine],
        fixed: Mapping[Affine, Array] | None,
        squares: Affine | None,
        **options: Any,
    ) -> list[Answer]:
        """No forecast knows how ill-conditioned a program is. So the first-order solver turns
        to factorisations once it has spent about as long in vain as they would take. If those fail
        too, an exact solver takes over where it is affordable."""
        seconds, step, _ = self._forecast(squares)
        if (factored := FACTORED * seconds) <= AFFORDABLE:
            steps = int(np.clip(factored / step, STEPS / 20, STEPS))
            options |= {"steps": steps, "factored": factored}
        answers = self.first_order.minimise_each(costs, fixed, squares, **options)
        for k, cost in enumerate(costs):
            if answers[k].status == "inaccurate" and seconds < min(deadline().left, AFFORDABLE):
                with suppress(SolverError):
                    if (answer := exactly(cost)).status != "inaccurate":
                        answers[k] = answer
        return answers

    def minimise(self, cost: Affine, squares: Affine | None = None, rough: bool = False) -> Answer:
        """Minimise cost + ‖squares‖²/2 finely, at a point that is checked to be feasible."""
        return self.minimise_each([cost], None, squares, rough=rough, inside=True)[0]

    def least_squares(
        self, residuals: Affine, fixed: Mapping[Affine, Array] | None = None, *, gap: float
    ) -> Answer:
        """Minimise ‖residuals‖²/2. The answer is rough; a first-order one obeys the deadline."""

        def exactly(_: Affine) -> Answer:
            answer = least_squares(self.program, residuals, fixed)
            value = np.sum(residuals.at(answer.values) ** 2) / 2
            return replace(answer, floor=value * (1 - OPTIMAL) if answer.status == "solved" else 0)

        zero = Affine.of(0.0)
        if not self.is_large(gap, residuals):
            return exactly(zero)
        return self._first_order_first(exactly, [zero], fixed, residuals, gap=gap, inside=True)[0]

    def minimise_each(
        self,
        costs: list[Affine],
        fixed: Mapping[Affine, Array] | None = None,
        squares: Affine | None = None,
        *,
        gap: float = FINE,
        rough: bool = False,
        timed: bool = False,
        **options: Any,
    ) -> list[Answer]:
        """Minimise each cost, with duals for the checker. A first-order solve that is under way at
        the deadline answers with what it has."""

        def exactly(cost: Affine) -> Answer:
            return self.exact.minimise(cost, fixed, squares, rough=rough, timed=timed)

        if timed and deadline().is_up:
            raise OutOfTime
        if not self.is_large(gap, squares):
            return list(map(exactly, paced(costs, "Support functions")))
        with obeying(deadline() if timed else Deadline()):
            answers = self._first_order_first(exactly, costs, fixed, squares, gap=gap, **options)
        if not rough and any(answer.status == "inaccurate" for answer in answers):
            raise SolverError(
                "the first-order solver did not converge, and the set is too large for an exact one"
            )
        return answers


def outside_cones(program: Program, e: Affine) -> Affine:
    """`e` or, if its rows are few or dense, variables that equal it. An exact solver is several
    times faster when such rows enter it once, and outside any cone."""
    if len(e) > FEW and 4 * len(e.column) < len(e) * np.count_nonzero(program.free):
        return e
    program.define(variables := program.variable(len(e)), e)
    return variables
