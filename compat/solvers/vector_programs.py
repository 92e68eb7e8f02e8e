"""Programs without matrix inequalities, compiled once and solved many times.

`Compiled.minimise` is the one loop. Each round has four steps, and a method for each:

======  ==========  ==================================================================
scale   `_scaled`   about the last point, with entries of at most 1
solve   `_solved`   by the `vector_methods` in turn, until one is accurate
check   `_checked`  the point against its constraints, and its value against the dual
refine  `_refined`  the units, if an operand dwarfs its set or the check has failed
======  ==========  ==================================================================

No status is taken on trust. A caller gets the best that there is to be had, and gains nothing by
trying again. If the dual variables must also pass a check of the caller's, it hands that check to
`perturbations.until_proved`.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.conic import Affine, Program, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.solvers.deadlines import Deadline, OutOfTime, deadline, obeying
from compat.solvers.residuals import Yardstick, exact_product
from compat.solvers.solution import Status as Status, Trial
from compat.solvers.vector_methods import ENOUGH, REQUESTED, Method, endless_descent, methods

#: The most that a returned point may violate a constraint, relative to the size of its set.
FEASIBLE = 1e-7
#: The largest relative gap of a returned optimum.
OPTIMAL = 1e-6
#: The factor between the units of one solve and the next: well above the error of the first.
REFINEMENT = 1e-4
#: Least squares is resolved in units that move the residuals by at most so much.
RESOLVED = 300.0
#: How often to go on in the finest units from a point that fails its check, as on a thin set.
SPARE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Answer:
    """The outcome of a program.

    `duals` holds the derivative of the minimum with respect to each parameter, at its place in
    v. `floor` is the dual value less an allowance for the dual's infeasibility. Even an
    inaccurate answer may have a point that is checked to be `feasible`.
    """

    status: Status
    values: Array
    duals: Array
    floor: float
    feasible: bool = False


class Units(NamedTuple):
    """A step v moves the variables by scale·v, and the rows by sizes·(A v)."""

    scale: Array
    A: sp.csc_array
    sizes: Array
    methods: list[Method]


class Round(NamedTuple):
    """A program for the step from an `origin`, at which the rows are `slack`: minimise
    q·v + Σ p·v²/2, which is the objective over `size`, with b + A v in the cones."""

    origin: Array
    slack: Array
    units: Units
    p: Array
    q: Array
    b: Array
    size: float


class Compiled:
    """The rows of a program. `A` and `b` give them as b + A v, with entries of at most 1.

    A variable is solved for in ever finer units if it belongs to an operand that dwarfs its set,
    or if the objective needs that: `finest` gives the last unit of each, as a share of its own.
    """

    def __init__(self, program: Program, finest: Array | None = None) -> None:
        self.rows, self.free = program.grouped_rows(), program.free
        entries = stack(rows.expression for rows in self.rows)
        matrix, self._constant = entries.matrix(program.size).tocsc(), entries.constant
        matrix.eliminate_zeros()
        self._variables, self._parameters = matrix[:, self.free], matrix[:, ~self.free]
        self._magnitudes = abs(self._variables)
        self._yardstick = Yardstick(program, self.rows, self._variables)
        ones = np.ones(self._variables.shape[1])
        self._needed = _worth_refining(ones if finest is None else finest[self.free])
        self._finest = _worth_refining(self._yardstick.resolution) * self._needed
        self._own_units = self._units(ones, self._constant)
        self.A, self.b = self._own_units.A, self._constant / self._own_units.sizes
        self._on_parameters = self._parameters.T  # that takes SciPy as long as a solver's step

    def minimise(
        self,
        cost: Affine,
        fixed: Mapping[Affine, Array] | None = None,
        squares: Affine | None = None,
        *,
        rough: bool = False,
        timed: bool = False,
    ) -> Answer:
        """Minimise cost + ‖squares‖²/2, with the parameters in `fixed` at the given values. Each
        entry of `squares` holds one variable; `least_squares` takes any others.

        An answer that fails its check is an error. With `rough` it is returned as "inaccurate",
        for a caller that only takes it as a hint, or hands it to the checker. A caller that can do
        without the answer passes `timed`, and gets `OutOfTime` if the deadline comes first.
        """
        origin = np.zeros(len(self.free))
        for parameter, value in (fixed or {}).items():
            origin[parameter.column] = value
        with obeying(deadline() if timed else Deadline()):
            answer = self._refined(cost, squares, origin, 0 if rough else SPARE_ROUNDS)
        if answer.status == "inaccurate" and not rough:
            raise SolverError(
                "Clarabel found no point that passes the check of its accuracy: parts of the "
                "problem may differ too much in size"
            )
        return answer

    def _refined(self, cost: Affine, squares: Affine | None, origin: Array, spare: int) -> Answer:
        """Scale, solve and check; and again about the point found, until the units are finest.
        Then up to `spare` more rounds follow an answer that fails its check."""
        slack, units = self._constant + self._parameters @ origin[~self.free], self._own_units
        answers: list[Answer] = []
        solved, failures = None, 0
        while True:
            is_last = bool((units.scale <= self._finest).all())
            scaled = self._scaled(cost, squares, origin, slack, units)
            trial = self._solved(scaled, is_last)
            answers.append(answer := self._checked(cost, scaled, trial, answers))
            solved = answer if answer.status == "solved" else solved
            is_resolved = (units.scale <= self._needed).all()
            if solved and (is_last or (is_resolved and self._holds(scaled, trial, 10 * REQUESTED))):
                return solved
            if trial.verdict and failures:  # the first round in these units saw no ground for it
                return answers[-2]
            may_diverge = is_last and not (failures or trial.verdict or scaled.p.any())
            if may_diverge and (ray := endless_descent(units.A, self.rows, scaled.q)) is not None:
                return self._checked(cost, scaled, Trial(0.0, ray, 0 * trial.z, "unbounded"), [])
            if trial.verdict == "infeasible" or (is_last and (trial.verdict or failures == spare)):
                return solved or answer
            if is_last:
                failures += 1
            elif squares is None and (trial.verdict or trial.error > OPTIMAL):
                # In coarse units the set may seem unbounded. Any point will do to go on from.
                trial = self._solved(scaled._replace(q=0 * scaled.q), False)
            # Until the operands are resolved, the other variables are better left at their centre.
            moves = (self._finest < 1) | is_last | (self._needed < 1).any()
            step = np.where(moves, units.scale * trial.v, 0)
            origin, slack = self._moved(origin, step), self._slack(slack, step)
            units = self._units(np.maximum(units.scale * REFINEMENT, self._finest), slack)

    def _units(self, scale: Array, slack: Array) -> Units:
        """Each cone is divided by its largest entry, in A or in the slack."""
        A, cone = self._variables.copy(), self._yardstick.cone
        A.data *= np.repeat(scale, np.diff(A.indptr))
        sizes = np.zeros(len(slack))
        np.maximum.at(sizes, cone, np.abs(slack))
        np.maximum.at(sizes, cone[A.indices], np.abs(A.data))
        sizes = nonzero(sizes[cone])
        A.data /= sizes[A.indices]
        return Units(scale, A, sizes, methods(A, self.rows))

    def _scaled(
        self, cost: Affine, squares: Affine | None, origin: Array, slack: Array, units: Units
    ) -> Round:
        gradient, p = cost.gradient(len(origin)), np.zeros(len(origin))
        if squares is None:
            size = float(nonzero(np.abs(gradient[self.free]).max(initial=0)))
        else:
            gradient += (squares * squares.at(origin)).gradient(len(origin))
            p = squares.gradient(len(origin)) ** 2
            size = float(units.scale[p[self.free] > 0].max(initial=0) or 1) ** 2
        p, q = p[self.free] * units.scale**2 / size, gradient[self.free] * units.scale / size
        return Round(origin, slack, units, p, q, slack / units.sizes, size)

    def _solved(self, scaled: Round, is_last: bool) -> Trial:
        """The first trial that is accurate, or else the best. In the last round, one whose point
        is feasible counts before any whose point is not."""
        trials: list[tuple[bool, Trial]] = []
        for method in scaled.units.methods:
            if deadline().is_up:
                raise OutOfTime
            try:
                trial = method(scaled.p, scaled.q, scaled.b)
            except SolverError:  # a panic in an eigenvalue routine may not recur
                if trials or method is not scaled.units.methods[-1]:
                    continue
                raise
            passes = trial.error <= OPTIMAL and (not is_last or self._holds(scaled, trial))
            if trial.verdict or (passes and trial.error < ENOUGH):
                return trial
            trials.append((not passes, trial))
        return min(trials, key=lambda pair: (pair[0], pair[1].error))[1]

    def _checked(self, cost: Affine, scaled: Round, trial: Trial, earlier: list[Answer]) -> Answer:
        """The answer in the program's own terms. A linear objective is held against the dual values
        of this round and the `earlier` ones."""
        origin, _, units, p, q, b, size = scaled
        point, duals = self._moved(origin, units.scale * trial.v), cost.gradient(len(origin))
        duals[self.free] = 0
        duals[~self.free] -= size * (self._on_parameters @ (trial.z / units.sizes))
        slip = np.abs(trial.z @ units.A - q) @ np.maximum(2 * np.abs(trial.v), 1)
        floor = float(cost.at(origin)[0] - size * (b @ trial.z + slip))
        if trial.verdict:
            is_unbounded = trial.verdict == "unbounded"
            return Answer(trial.verdict, point, duals, -np.inf if is_unbounded else floor)
        is_optimal, feasible = trial.error <= OPTIMAL, self._holds(scaled, trial)
        if not p.any():  # the coarsest dual holds over the widest range
            least = cost.at(point)[0] - OPTIMAL * size * max(1.0, abs(float(q @ trial.v)))
            good = [other for other in earlier if other.floor >= least]
            duals, is_optimal = good[0].duals if good else duals, bool(good) or floor >= least
            floor = max([floor, *(other.floor for other in good)])
        status: Status = "solved" if feasible and is_optimal else "inaccurate"
        return Answer(status, point, duals, floor, feasible)

    def _holds(self, scaled: Round, trial: Trial, tolerance: float = FEASIBLE) -> bool:
        reached = self._slack(scaled.slack, scaled.units.scale * trial.v)
        return not trial.verdict and self._yardstick.holds(reached, tolerance)

    def _moved(self, origin: Array, step: Array) -> Array:
        point = origin.copy()
        point[self.free] += step
        return point

    def _slack(self, slack: Array, step: Array) -> Array:
        """The rows after a step, exactly where rounding would show in the finest units."""
        reached = slack + self._variables @ step
        shows = self._magnitudes @ (REFINEMENT * np.abs(step) - self._finest) > 0
        if shows.any():
            reached[shows] = exact_product(self._variables.tocsr()[shows], step, slack[shows])
        return np.asarray(reached)


def _worth_refining(finest: Array) -> Array:
    return np.where(finest < 0.1, finest, 1.0)


def least_squares(
    program: Program, residuals: Affine, fixed: Mapping[Affine, Array] | None = None
) -> Answer:
    """Minimise ‖residuals‖, to a small share of 1 however far the variables' units move them.

    The answer is rough. The residuals get variables of their own, which keeps the condition
    number of their matrix from being squared.
    """
    effects = np.sqrt(residuals.matrix(program.size).power(2).sum(axis=0))
    coarseness = max(1.0, max(effects.max(), np.linalg.norm(residuals.constant)) / RESOLVED)
    program = copy(program)
    gaps = program.variable(len(residuals))
    program.zero(residuals - gaps * coarseness)
    finest = np.r_[RESOLVED / np.maximum(effects, RESOLVED), np.full(len(gaps), 1 / coarseness)]
    return Compiled(program, finest).minimise(Affine.of(0.0), fixed, gaps, rough=True)
