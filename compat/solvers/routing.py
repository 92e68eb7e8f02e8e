"""Choosing a solver for a semidefinite program, and falling back when it fails."""

import importlib.util
import logging
import warnings
from dataclasses import replace
from functools import cache

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.conic import Affine, Program
from compat.errors import CompatWarning, InputError, LimitError, SolverError
from compat.limits import CHEAPER_DESIGN, available_memory, require_memory
from compat.solvers import cvxpy_model
from compat.solvers.backends import DIAGONAL, Backend, named
from compat.solvers.deadlines import deadline
from compat.solvers.progress_bars import announce
from compat.solvers.solution import Options, Solution

log = logging.getLogger(__name__)

#: The library's own solvers.
OWN = ("structured", "reweighting")
#: A program gets the full accuracy if that takes under so many seconds, or under so many times
#: as long as a rough one.
QUICK, WORTH = 5.0, 3.0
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


def solver_name(solver: object) -> str | None:
    """The name of a solver that can be used here, in its usual spelling."""
    if solver is None or str(solver).lower() in OWN:
        return None if solver is None else str(solver).lower()
    name = str(solver).upper()
    if name == "MOSEK" and not mosek_is_licensed():
        raise InputError(
            "MOSEK is not installed or has no licence: install the 'mosek' extra and a licence "
            "file with the features PTS and PTON, or pass solver=None or solver='CLARABEL'"
        )
    present = cvxpy_model.cvxpy().installed_solvers()
    installed = [each for each in SEMIDEFINITE if each in present]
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
    name = solver_name(solver)
    wishes = {"time_limit": deadline().end < np.inf, "tolerance": gap != Options.tolerance}
    if name not in (None, *OWN, *cvxpy_model.STEERED) and any(wishes.values()):
        ignored = " and ".join(wish for wish, made in wishes.items() if made)
        message = f"{name} ignores {ignored}: pass solver=None or one of {cvxpy_model.STEERED}"
        warnings.warn(message, CompatWarning, stacklevel=4)
    rough = Options.rough if tolerance is None else gap
    return Options(name, gap, rough)


def solve(program: Program, cost: Affine, options: Options) -> Solution:
    """Minimise `cost`, and push the point inside the matrix inequalities."""
    routes, exact = _routes(program, options)
    if not routes[0].supports(program):
        kind = "the exponential cone" if "exponential" in program.kinds else "the power cone"
        lack = (
            "a rule for absolute norms and linear estimates" if options.solver == OWN[1] else kind
        )
        raise SolverError(
            f"{routes[0].name} lacks {lack}, which this problem needs: "
            "pass solver=None or solver='CLARABEL'"
        )
    seconds, memory = routes[0].cost(program)
    require_memory(memory, "the semidefinite program", CHEAPER_DESIGN)
    if seconds > options.patience:
        raise LimitError(f"the semidefinite program would take about {seconds:.0f} s")
    announce(seconds, "A semidefinite program")
    found, troubles = [], []
    for route in routes:
        try:
            found.append(_inside(program, cost, route.solve(program, cost, options)))
            trouble = found[-1].trouble
        except SolverError as error:
            trouble = str(error)
        if not trouble:
            break
        log.info("%s: %s", route.name, trouble)
        troubles.append(trouble)
        if deadline().is_up or (found and found[-1].gap < 1e-5):
            break
    if not found:
        raise SolverError("; ".join(troubles))
    best = min(found, key=lambda solution: solution.objective)
    return replace(best, note="; ".join(troubles), seconds=exact)


def _routes(program: Program, options: Options) -> tuple[list[Backend], float]:
    """The solvers to try, in order, and the forecast of an exact solve if the choice is ours. A
    later solver is a fall-back only if it ends in good time."""
    if options.solver:
        return [named(options.solver)], 0.0
    if DIAGONAL.supports(program):
        return [DIAGONAL], 0.0
    general = ["MOSEK", "CLARABEL"] if mosek_is_licensed() else ["CLARABEL"]
    routes = [r for r in map(named, ["structured", *general]) if r.supports(program)]
    costs = {route.name: route.cost(program) for route in routes}
    if costs["CLARABEL"][0] + 1 < costs[routes[0].name][0] and len(routes) > len(general):
        routes = [*routes[1:], routes[0]]
    seconds, memory = costs[routes[0].name]
    if seconds > min(QUICK, deadline().left) and (rough := named(OWN[1])).supports(program):
        costs[rough.name] = rough.cost(program)
        gain = seconds / costs[rough.name][0]
        will_do = options.rough >= FINEST and seconds > QUICK and gain > WORTH
        is_late = seconds > min(deadline().left, options.patience) and gain > 1
        if will_do or is_late or memory > available_memory():
            routes.insert(0, rough)
    patience, room = min(300, deadline().left), available_memory()
    later = [r for r in routes[1:] if costs[r.name][0] < patience and costs[r.name][1] < room]
    return [routes[0], *later], seconds


def _inside(program: Program, cost: Affine, solution: Solution) -> Solution:
    """Add enough of the start, where each inequality has a slack of order 1, to undo violations.

    A sliver more makes every weight positive, and so every W definite.
    """
    v = solution.values
    lowest = [rows.expression.at(v).min() for rows in program.rows if rows.kind == "nonnegative"]
    lowest += [v[gauge.top][0] - gauge.at(v) for gauge in program.gauges]
    violation = -min(
        [0, *lowest, *(_least_eigenvalue(each.at(v)) for each in program.inequalities)]
    )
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
