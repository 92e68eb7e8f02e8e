"""Iterate until the gap is closed, and decide what to answer if it will not close."""

import logging
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.conic import Affine, Program
from compat.errors import SolverError
from compat.limits import strict_floats
from compat.solvers.deadlines import deadline
from compat.solvers.progress_bars import progress
from compat.solvers.solution import Options, Solution
from compat.solvers.structured.constraints import MatrixConstraint
from compat.solvers.structured.elimination import EliminatedConstraint
from compat.solvers.structured.layout import Layout
from compat.solvers.structured.newton import Iterate
from compat.solvers.threads import blas_threads

logger = logging.getLogger(__name__)

ITERATIONS = 200
#: The iterations without a gain of a tenth that count as a stall.
STALL = 12
#: The share of the start's violations that a nearly feasible point may keep.
NEARLY = 1e-7
#: Shares of the start's error: the least that a gap is relative to, and what rounding can leave.
NEGLIGIBLE, ROUNDING = 1e-24, 1e-14


class Snapshot(NamedTuple):
    """What is kept of an iterate. Of two snapshots, the better has the lesser first two fields."""

    violation: float
    error: float
    objective: float
    gap: float
    v: Array
    theta: Array | None
    dual: Array | None


def solve(program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost`, which has one entry, over the program.

    From a strictly feasible start every iterate is feasible, so an early stop still gives a point.
    The gap is relative to the objective, or to the start if the objective is zero up to rounding.
    Raises `SolverError` if the method fails before it has one that is nearly feasible.
    """
    order = max((len(inequality.constant) for inequality in program.inequalities), default=0)
    with blas_threads(order), strict_floats():
        layout = Layout(program, cost)
        best, trouble = _iterate(layout, options)
    if not best.violation and best.gap <= options.harmless:
        trouble = ""
    values = layout.values(best.v, best.theta)
    return Solution(values, best.objective, best.gap, "structured", trouble, dual=best.dual)


def _iterate(layout: Layout, options: Options) -> tuple[Snapshot, str]:
    """The best iterate, and why it is the last unless it meets the tolerance."""
    try:
        point = Iterate.start(layout)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise SolverError(f"the structured solver could not start: {error}") from error
    scale = point.error or 1.0
    best = milestone = _snapshot(point, scale)
    gained, trouble = 0, f"no convergence in {ITERATIONS} iterations"
    with progress(options.shown) as report:
        for iteration in range(1, ITERATIONS + 1):
            if not best.violation and best.gap <= options.tolerance:
                return best, ""
            if deadline().is_up:
                return best, deadline().reason
            if iteration - gained > (STALL if best.violation or best.gap > 1e-6 else 3):
                trouble = "progress stalled"
                break
            try:
                point = point.next()
            except (np.linalg.LinAlgError, FloatingPointError) as error:
                trouble = f"numerical breakdown ({error})"
                break
            now = _snapshot(point, scale)
            logger.debug("%3d: violation %.0e, error %.1e, objective %.9e", iteration, *now[:3])
            if now.violation < 0.9 * milestone.violation or now.error < 0.9 * milestone.error:
                milestone, gained = now, iteration
            best = min(best, now, key=lambda snapshot: snapshot[:2])
            report(iteration, best.objective, best.gap)
    logger.debug("stopped: %s", trouble)
    if best.violation:
        raise SolverError(f"the structured solver found no feasible point: {trouble}")
    if max(best.error, abs(best.objective)) < ROUNDING * scale:
        return best._replace(gap=best.error / scale), ""
    return best, trouble


def _snapshot(point: Iterate, scale: float) -> Snapshot:
    violation = point.infeasibility if point.infeasibility > NEARLY else 0.0
    gap = point.error / max(abs(point.objective), NEGLIGIBLE * scale)
    last = EliminatedConstraint if point.layout.hosts_last else MatrixConstraint
    duals = [None, *(c.dual for c in point.constraints if isinstance(c, last))]
    return Snapshot(violation, point.error, point.objective, gap, point.v, point.theta, duals[-1])
