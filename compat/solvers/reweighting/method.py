"""Which programs the method takes, and when it stops."""

import logging
from itertools import count

import numpy as np

from compat.conic import Affine, Congruence, Program
from compat.errors import SolverError
from compat.limits import strict_floats
from compat.solvers.deadlines import deadline
from compat.solvers.progress_bars import progress
from compat.solvers.reweighting.state import State
from compat.solvers.solution import Options, Solution
from compat.solvers.threads import blas_threads

logger = logging.getLogger(__name__)

#: The number of steps after which any gap that is not loose will do, and the most.
TEDIOUS, MOST = 240, 720
#: Past so many steps, the default gap grows in proportion, to just under 3%.
EASING = 55
#: The steps between two evaluations of the gap, each of which costs about one step.
BATCH = 5
#: The barrier fades by this factor in a step, but stays near this share of the gap.
FADING, SHARE = 0.93, 0.3
#: A gap that is worth a warning.
LOOSE = 0.05


def supports(program: Program) -> bool:
    """Whether the program has the form of the calculus, and rows that hold only diagonals."""
    if not (inequalities := program.binding):
        return False
    whole = {index[0, 0]: index for index in program.matrices}
    inner = np.zeros(program.size, bool)
    for index in program.matrices:
        inner[index] = ~np.eye(len(index), dtype=bool)
    for inequality in inequalities:
        is_last = inequality is inequalities[-1]
        negative = [t for t in inequality.terms if t.sign < 0]
        if inequality.constant.any() != is_last or len(negative) != (not is_last):
            return False
        terms = [t for t in inequality.terms if isinstance(t, Congruence) or t.sign < 0]
        if not all(np.array_equal(t.index, whole.get(t.index.flat[0], ())) for t in terms):
            return False
    expressions = [rows.expression for rows in program.rows]
    return not any(inner[e.column].any() or e.constant.any() for e in expressions)


class Search:
    """The best point and the best lower bound so far."""

    def __init__(self, program: Program, cost: Affine, options: Options) -> None:
        self.program, self.cost, self.options, self.steps = program, cost, options, count(1)
        self.state, self.lower = State(program, cost, 1), 0.0
        self.upper, self.values = self.state.feasible()

    @property
    def gap(self) -> float:
        """How far the bound that the caller sees can be above the least one, as a share of that."""
        upper, lower = map(self.options.shown, (self.upper, self.lower))
        return max(upper / lower - 1, 0) if lower > 0 else np.inf

    @property
    def is_beaten(self) -> bool:
        return self.options.shown(self.lower) > self.options.ceiling

    def _is_done(self, steps: int) -> bool:
        """The end of a gap can take longer than all before it, so a default one gives way."""
        rough = self.options.rough
        if rough != self.options.tolerance:
            rough = LOOSE if steps > TEDIOUS else rough * np.clip(steps / EASING, 1, 2.9)
        return bool(self.gap <= rough) or self.is_beaten

    def run(self, caution: float) -> str:
        """Iterate from the start. Return why it stopped, unless the gap is closed."""
        state = self.state = State(self.program, self.cost, caution) if caution > 1 else self.state
        smoothing, mean, limit = 1.0, None, deadline()
        with progress(self.options.shown) as report:
            for step in count(1):
                if step <= 3:
                    state.rescale()
                share = SHARE * (1 - self.lower / self.upper)
                smoothing = float(np.clip(share, FADING * smoothing, smoothing))
                dual = state.step(smoothing)
                mean = mean.toward(dual, max(4 / (step + 3), 0.05)) if mean else dual
                if (total := next(self.steps)) % BATCH and not limit.is_up:
                    continue
                upper, values = state.feasible()
                if upper < self.upper:
                    self.upper, self.values = upper, values
                lower = state.lower_bound(mean if total % (2 * BATCH) else dual)
                self.lower = max(self.lower, lower)
                logger.debug("%3d: %.6g ≤ cost ≤ %.6g, gap %.3g", total, lower, upper, self.gap)
                report(total, self.upper, self.gap)
                if self._is_done(total):
                    break
                if limit.is_up or total >= MOST:
                    return limit.reason or f"no convergence in {MOST} steps"
                if step >= TEDIOUS and self.gap > LOOSE:
                    raise SolverError("no convergence")
        return ""


def solve(program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost` to the relative gap `options.rough`. The point is always feasible."""
    with blas_threads(len(program.inequalities[-1].constant)), strict_floats():
        try:
            search = Search(program, cost, options)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            raise SolverError(f"the reweighting solver could not start: {error}") from error
        for caution in (1, 2, 5):
            try:
                trouble = search.run(caution)
                break
            except (np.linalg.LinAlgError, FloatingPointError, SolverError) as error:
                logger.debug("%s", trouble := f"reweighting broke down: {error}")
    if search.gap <= (options.rough if deadline().is_up else LOOSE):
        trouble = ""
    dual = search.state.hardest if search.state.hardest.size else None
    return Solution(search.values, search.upper, search.gap, "reweighting", trouble, dual=dual)
