"""The choice between an exact solver and the first-order one, by a program's structure and size."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from compat.arrays import Array
from compat.conic import Affine, Program
from compat.errors import SolverError
from compat.solvers.deadlines import Deadline, OutOfTime, deadline, obeying
from compat.solvers.first_order.forecast import Forecast, seconds_for_rows
from compat.solvers.first_order.solver import FINE, FirstOrder
from compat.solvers.progress_bars import paced
from compat.solvers.vector_programs import OPTIMAL, Answer, Compiled, least_squares

#: A program whose points have no more coordinates than this is always solved exactly.
FEW = 512
#: The seconds of an exact solve that are borne in any case: at a gap of 1%, and for a fine answer.
BRIEF, QUICK = 0.1, 5.0
#: The seconds of an exact solve that is worth a try where the first-order solver has failed.
LAST_RESORT = 60.0
#: A program whose rows alone would take an exact solver so long needs no closer forecast.
LONG = 1.0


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
        return Forecast(self.first_order.for_rows, self.first_order.form.matrices)

    def _forecast(self, squares: Affine | None) -> Forecast:
        if squares is None:
            return self.forecast
        form = self.first_order.form
        return replace(self.forecast, matrices=[*form.matrices, form.substitute(squares).K])

    def is_large(self, gap: float = FINE, squares: Affine | None = None) -> bool:
        """Whether the first-order solver takes such a request."""
        if sum(own.stop - own.start for own, _ in self.program.points) <= FEW:
            return False
        if gap > FINE and seconds_for_rows(self.program) > LONG:
            return True
        return self.favours_first_order(gap, squares)

    def favours_first_order(self, gap: float, squares: Affine | None = None) -> bool:
        """Whether it is forecast to be the quicker one, and an exact solve is not quick."""
        seconds = self._forecast(squares)
        return seconds.exact > max(seconds.first_order(gap), BRIEF if gap > FINE else QUICK)

    def _first_order_first(
        self,
        exactly: Callable[[Affine], Answer],
        costs: list[Affine],
        fixed: Mapping[Affine, Array] | None,
        squares: Affine | None,
        **options: Any,
    ) -> list[Answer]:
        """An exact solver takes over what the first-order one fails at, if it is affordable."""
        answers = self.first_order.minimise_each(costs, fixed, squares, **options)
        failed = [k for k, answer in enumerate(answers) if answer.status == "inaccurate"]
        seconds = self._forecast(squares).exact if failed and not deadline().is_up else np.inf
        for k in failed:
            if seconds < min(deadline().left, LAST_RESORT):
                with suppress(SolverError):
                    if (answer := exactly(costs[k])).status != "inaccurate":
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
