"""Choosing a solver for a semidefinite program, and falling back when it fails.

A solver that stalls gives a warning, even where CVXPY calls its point "optimal_inaccurate". The
structured solver and Clarabel report their gap, so they give none if that is below 10⁻⁶, or within
ten times the tolerance.
"""

import importlib.util
import logging
import warnings
from dataclasses import replace
from functools import cache

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.conic import Affine, Inequality, Program, Weights
from compat.errors import CompatWarning, InputError, LimitError, SolverError
from compat.limits import CHEAPER_DESIGN, available_memory, require_memory
from compat.linear_maps import is_diagonal
from compat.solvers import costs, cvxpy_model, reweighting, structured
from compat.solvers.deadlines import deadline
from compat.solvers.progress_bars import announce
from compat.solvers.solution import Options, Solution
from compat.solvers.vector_programs import Compiled

log = logging.getLogger(__name__)

#: The library's own solvers.
OWN = ("structured", "reweighting")
#: A program gets the full accuracy if that takes under so many seconds, or under so many times
#: as long as a rough one.
QUICK, WORTH = 5.0, 3.0
#: The most seconds that a solver may take in place of one that has failed.
FALL_BACK = 300.0
#: The least gap that reweighting can be relied on to close.
FINEST = 1e-3
#: The CVXPY solvers that take matrix inequalities.
SEMIDEFINITE = ("CLARABEL", "SCS", "MOSEK", "CVXOPT", "SDPA", "COPT")


@cache
def mosek_is_licensed() -> bool:
    """Whether MOSEK is installed and can check out its base licence and the one for cones."""
    if importlib.util.find_spec("mosek") is None:
        return False
    try:
        import mosek

        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
            environment.checkoutlicense(mosek.feature.pton)
    except Exception as error:  # mosek.Error, or a broken installation
        log.info("MOSEK is installed but cannot be used: %s", error)
        return False
    return True


def _solver_name(solver: object) -> str | None:
    """The name of a solver that can be used here, in its usual spelling."""
    if solver is None:
        return None
    if (name := str(solver).lower()) in OWN:
        return name
    name = str(solver).upper()
    if name == "MOSEK" and not mosek_is_licensed():
        raise InputError(
            "MOSEK is not installed or has no licence: install the 'mosek' extra and a licence "
            "file with the features PTS and PTON, or pass solver=None or solver='CLARABEL'"
        )
    present = cvxpy_model.cvxpy().installed_solvers()
    installed = [known for known in SEMIDEFINITE if known in present]
    if name not in installed:
        raise InputError(
            f"solver={solver!r} is unknown, not installed, or cannot take matrix inequalities: "
            f"install it, or pass None or one of {[*OWN, *installed]}"
        )
    return name


def checked_options(solver: object, tolerance: object = None) -> Options:
    """A caller's wishes, checked."""
    gap = Options.tolerance if tolerance is None else arrays.number(tolerance, "tolerance")
    if not 0 < gap < 1:
        raise InputError(f"tolerance is a relative gap, in (0, 1), but is {gap:g}")
    name = _solver_name(solver)
    wishes = {"time_limit": deadline().end < np.inf, "tolerance": gap != Options.tolerance}
    if name not in (None, *OWN, *cvxpy_model.STEERED) and any(wishes.values()):
        ignored = " and ".join(wish for wish, made in wishes.items() if made)
        message = f"{name} ignores {ignored}: pass solver=None or one of {cvxpy_model.STEERED}"
        warnings.warn(message, CompatWarning, stacklevel=4)
    rough = Options.rough if tolerance is None else gap
    return Options(name, gap, rough)


def solve(program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost`, and push the point inside the matrix inequalities."""
    solvers, exact_forecast = ["diagonal"], 0.0
    if options.solver or program.gauges or not all(map(_is_diagonal, program.inequalities)):
        solvers, exact_forecast = _chosen(program, options)
    solutions, troubles = [], []
    for solver in solvers:
        try:
            solutions.append(_inside(program, cost, _run(solver, program, cost, options)))
            trouble = solutions[-1].trouble
        except SolverError as error:
            trouble = str(error)
        if not trouble:
            break
        log.info("%s: %s", solver, trouble)
        troubles.append(trouble)
        if deadline().is_up or (solutions and solutions[-1].gap < 1e-5):
            break
    if not solutions:
        raise SolverError("; ".join(troubles))
    best = min(solutions, key=lambda solution: solution.objective)
    return replace(best, note="; ".join(troubles), exact_forecast=exact_forecast + options.besides)


def _chosen(program: Program, options: Options) -> tuple[list[str], float]:
    """The solvers to try, in order, and the forecast of an exact solve if the choice is ours.

    It is a `LimitError` if the first would take too long or too much memory. A later one is a
    fall-back only if it would not.
    """
    general = ["MOSEK", "CLARABEL"] if mosek_is_licensed() else ["CLARABEL"]
    names = [options.solver] if options.solver else ["structured", *general]
    if not (solvers := [name for name in names if _supports(name, program)]):
        lack = "the exponential cone" if "exponential" in program.kinds else "the power cone"
        if options.solver == "reweighting":
            lack = "a rule for absolute norms and linear estimates"
        raise SolverError(
            f"{options.solver} lacks {lack}, which this problem needs: "
            "pass solver=None or solver='CLARABEL'"
        )
    forecasts, left = costs.semidefinite(program, solvers), deadline().left
    seconds = {name: forecast.seconds for name, forecast in forecasts.items()}
    if solvers[1:] == general and seconds["CLARABEL"] + 1 < seconds["structured"]:
        solvers = [*general, "structured"]
    exact = 0.0 if options.solver else seconds[solvers[0]]
    if exact > min(QUICK, left) and reweighting.supports(program):
        forecasts |= costs.semidefinite(program, ["reweighting"])
        gain = exact / forecasts["reweighting"].seconds
        will_do = options.rough >= FINEST and exact > QUICK and gain > WORTH
        is_late = exact > min(left, options.patience) and gain > 1
        if will_do or is_late or forecasts[solvers[0]].memory > available_memory():
            solvers.insert(0, "reweighting")
    first = forecasts[solvers[0]]
    require_memory(first.memory, "the semidefinite program", CHEAPER_DESIGN)
    if (wait := first.seconds + options.besides) > options.patience:
        raise LimitError(f"the semidefinite program would take about {wait:.0f} s")
    announce(wait, "A semidefinite program")
    most, memory = min(FALL_BACK, left), available_memory()
    fall_backs = [s for s in solvers[1:] if seconds[s] < most and forecasts[s].memory < memory]
    return [solvers[0], *fall_backs], exact


def _supports(solver: str, program: Program) -> bool:
    """Whether one of the library's own solvers, or one of CVXPY's, takes the program."""
    if solver == "reweighting":
        return reweighting.supports(program)
    if solver == "structured":
        return program.kinds.isdisjoint(("exponential", "semidefinite"))
    return solver in cvxpy_model.STEERED or program.kinds.isdisjoint(("power", "exponential"))


def _run(solver: str, program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost` with the named solver."""
    if solver == "diagonal":
        return _solve_diagonal(program, cost)
    if solver == "reweighting":
        return reweighting.solve(program, cost, options)
    if solver == "structured":
        solution = structured.solve(program.written_out(), cost, options)
    else:
        solution = cvxpy_model.solve(program.written_out(), cost, options, solver)
    return replace(solution, values=solution.values[: program.size])


def _is_diagonal(inequality: Inequality) -> bool:
    return is_diagonal(inequality.constant) and all(
        isinstance(term, Weights) and np.count_nonzero(term.factor, axis=1).max(initial=0) <= 1
        for term in inequality.terms
    )


def _solve_diagonal(program: Program, cost: Affine) -> Solution:
    """A diagonal matrix inequality is a list of scalar ones, which take next to no time."""
    scalar = Program()
    scalar.allocate(program.size)
    scalar.rows = program.rows + [inequality.diagonal() for inequality in program.inequalities]
    answer = Compiled(scalar).minimise(cost, rough=True)
    objective = float(cost.at(answer.values)[0])
    if answer.status in ("infeasible", "unbounded"):
        raise SolverError(f"Clarabel found the diagonal program {answer.status}")
    gap = abs(objective - answer.floor) / max(objective, 1e-300)
    trouble = "" if answer.status == "solved" else "Clarabel stalled on the diagonal program"
    return Solution(answer.values, objective, gap, "diagonal", trouble)


def _inside(program: Program, cost: Affine, solution: Solution) -> Solution:
    """Add enough of the start, where each inequality has a slack of order 1, to undo violations.

    A sliver more makes every weight positive, and so every W definite.
    """
    v = solution.values
    lowest = [rows.expression.at(v).min() for rows in program.rows if rows.kind == "nonnegative"]
    lowest += [v[gauge.top][0] - gauge.at(v) for gauge in program.gauges]
    lowest += [_least_eigenvalue(inequality.at(v)) for inequality in program.inequalities]
    violation = -min([0, *lowest])
    start = max(abs(float(cost.at(program.start)[0])), 1)
    share = 2.5 * violation + 1e-8 * max(solution.objective / start, 1e-22)
    objective = max(solution.objective, 0) + share * start
    solution = replace(solution, values=v + share * program.start, objective=objective)
    if violation * start > 1e-3 * objective + 1e-12:
        trouble = f"{solution.solver} returned a point that is infeasible by {violation:.1e}"
        return replace(solution, gap=np.nan, trouble=solution.trouble or trouble)
    return solution


def _least_eigenvalue(S: Array) -> float:
    """The least eigenvalue if that is negative, and otherwise 0."""
    try:
        np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return float(np.linalg.eigvalsh(S)[0])
    return 0.0
