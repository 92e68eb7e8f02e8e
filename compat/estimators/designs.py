"""The ways to obtain an `Estimate`."""

import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from compat import arrays
from compat.conic import lp_norm
from compat.errors import CompatWarning, InputError, InputTypeError
from compat.estimators.central import contest as central
from compat.estimators.estimate import Estimate, Record
from compat.estimators.polyhedral.columns import RESERVE, Task
from compat.estimators.polyhedral.contest import Contest, certified, designed
from compat.estimators.polyhedral.spare import with_spare_columns
from compat.estimators.prior import is_useless
from compat.limits import require_memory
from compat.model import Problem
from compat.model.problem import checked_problem
from compat.proof import provable
from compat.sets import queries
from compat.solvers.deadlines import deadline, interruptible, time_limited
from compat.solvers.routing import QUICK, checked_options
from compat.solvers.threads import blas_threads

METHODS = ("auto", "conic", "coordinate", "central")
#: About the seconds that a proof and its check take, over the cube of the dimension.
PROOF = 1.5e-8


def design(
    problem: Problem,
    method: str = "auto",
    *,
    tighten: bool = True,
    solver: str | None = None,
    seed: Any = 0,
    tolerance: float | None = None,
    time_limit: float | None = None,
    enclosure: tuple[Any, float] | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Design an estimate, and prove a bound on its risk.

    Parameters
    ----------
    problem : Problem
    method : {"auto", "conic", "coordinate", "central"}
        The first three are polyhedral: every point of the confidence set meets the bound. They are
        the better of the next two; one semidefinite program; and one convex problem for each row
        of B. "central" has the least bound, which holds for the point that `recover` returns.
    tighten : bool
        False gives the paper's construction, constants and value. For "central" it gives one solve,
        no spare columns, and the centre itself.
    solver : str, optional
        For the semidefinite programs: "structured" (exact), "reweighting" (rough, for large
        problems), or a CVXPY solver such as "MOSEK". By default the forecast time decides.
    seed : int
        For the paper's random contrast for counts.
    tolerance : float, optional
        The relative gap at which a semidefinite solve stops. By default it is 1e-7, or 1% to 3%
        where that would be slow.
    time_limit : float, optional
        Seconds for the whole call, which then returns the best bound so far, proved. So does Ctrl-C
        once a design has run for two seconds; a second Ctrl-C stops it in the usual way.
        A solver of CVXPY's hears Ctrl-C only when it ends.
    enclosure : (gamma, rho), optional
        For the coordinate design, a ball ‖gamma·Bz‖_rho ≤ 1 that holds B·(X − X)/2. It is not
        taken on trust: it is widened as far as its proof needs.
    n_jobs : int, optional
        joblib workers for the rows of the coordinate design.

    Examples
    --------
    >>> from compat import Gaussian, LpBall
    >>> estimate = design(Problem(np.eye(4), LpBall(4, p=1), Gaussian(0.01)))
    >>> round(estimate.risk_bound, 3)
    0.1
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}")
    size = max(checked_problem(problem).plain.B.shape)
    with time_limited(time_limit, reserve=PROOF * size**3):
        task = _task(problem, tighten, solver, n_jobs, enclosure, tolerance)
        task = replace(task, seed=arrays.generator(seed))
        if method == "central":
            return _estimate(task, method, lambda: central.designed(task))
        return _estimate(task, None, lambda: designed(task, method))


def certify(
    problem: Problem,
    H: Any,
    *,
    tighten: bool = True,
    solver: str | None = None,
    enclosure: tuple[Any, float] | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """The estimate whose contrast has the directions of the columns of H, such as wavelets.

    The columns are rescaled, and zero ones dropped. For the ∞-norm the bound is the exact risk
    bound of that contrast. The other arguments are those of `design`.
    """
    task = _task(problem, tighten, solver, n_jobs, enclosure)
    U, m = arrays.array(H, "H"), len(task.problem.A)
    U = U[:, None] if U.ndim == 1 else U
    if U.ndim != 2 or len(U) != m:
        raise InputError(
            f"H has shape {U.shape}, but A has shape {problem.A.shape}, so it needs {m} rows"
            + arrays.transpose_hint(U.shape, 1, m)
        )
    lengths = lp_norm(U.T, np.inf)
    U = U[:, lengths > 0] / lengths[lengths > 0]
    return _estimate(task, "certify", lambda: certified(task, U, []))


def aggregate(
    estimates: Iterable[Estimate],
    *,
    tighten: bool = True,
    solver: str | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """One estimate with the columns of several for one problem, nearly as good as their best."""
    parts = list(estimates) if np.iterable(estimates) else [None]
    if not all(isinstance(part, Estimate) for part in parts):
        raise InputTypeError("aggregate takes a list of polyhedral estimates")
    if any(part.certificate.kind not in ("conic", "coordinate") for part in parts):
        raise InputTypeError(
            "aggregate takes polyhedral estimates. To use the directions of a central one, pass "
            "its H to certify"
        )
    if not parts:
        raise InputError("aggregate needs at least one estimate")
    for k, part in enumerate(parts):
        if part.problem != parts[0].problem:
            raise InputError(f"estimates 0 and {k} are for different problems")
    leader = min(parts, key=lambda part: part.risk_bound)
    rows = leader.certificate.argument
    ball = (1 / rows["axes"], rows["rho"]) if "axes" in rows and rows["axes"].all() else None
    task = _task(leader.problem, tighten, solver, n_jobs, ball)
    U = np.hstack([part.H for part in parts])
    own = np.concatenate(
        [part.certificate.tails * (k == parts.index(leader)) for k, part in enumerate(parts)]
    )
    shares = []
    if tighten and own.any():  # start from the best part too, with the others nearly switched off
        own = own / own.sum() + RESERVE / len(own)
        shares.append(leader.problem.epsilon * own / own.sum())
    thorough = any(part.certificate.kind == "conic" for part in parts)
    return _estimate(task, "aggregate", lambda: certified(task, U, shares, thorough=thorough))


def _task(
    problem: Problem,
    tighten: bool,
    solver: str | None,
    n_jobs: int | None,
    enclosure: Any,
    tolerance: float | None = None,
) -> Task:
    problem, options = checked_problem(problem).plain, checked_options(solver, tolerance)
    (m, n), nu = problem.A.shape, len(problem.B)
    order = n if problem.loss == 2 else max(n, nu)
    require_memory(400.0 * order**2 + 100.0 * (m + nu) * n, "a design of this size")
    if enclosure is not None:
        if not isinstance(enclosure, tuple | list) or len(enclosure) != 2:
            raise InputTypeError("enclosure must be a pair (gamma, rho)")
        gamma = arrays.vector(enclosure[0], "gamma", nu if np.ndim(enclosure[0]) else None)
        if gamma.min() <= 0:
            raise InputError(f"gamma must be positive, but has the entry {gamma.min():g}")
        enclosure = np.resize(gamma, nu), arrays.exponent(enclosure[1], "rho")
    return Task(problem, bool(tighten), options, n_jobs=n_jobs, enclosure=enclosure)


def _estimate(task: Task, name: str | None, work: Callable[[], Contest]) -> Estimate:
    """Run `work`, check its winner afresh, and warn of whatever left the bound looser."""
    start = time.perf_counter()
    with blas_threads(task.problem.signal.dim), interruptible():
        contest = work()
        method, contrast = contest.winner()
        late = "the time limit ruled out a design" if contest.is_cut_short else ""
        late = deadline().reason or late
        if task.tighten and name is None:
            patience = min(QUICK, deadline().left)
            useless = task.has_time and is_useless(task.problem, contrast.bound, patience)
            if useless or method == "coordinate":  # the conic design's H spans the data as it is
                contrast = with_spare_columns(task, contrast, useless)
        contrast.certificate.verify()
    solution, problem = contrast.solution, task.problem
    troubles = [solution.trouble or late] if solution.trouble or late else []
    scaling = queries(problem.signal).scaling
    noise_floor = problem.norm(
        np.abs(problem.B) @ (1e-6 * scaling.scale + 1e-12 * np.abs(scaling.centre))
    )
    if contrast.bound > 1.001 * contrast.expected + noise_floor:
        troubles.append(f"the solver expected {contrast.expected:.6g}, which the checker refused")
    if provable(problem.signal).set is not problem.signal:
        troubles.append("the proof leaves out an image, sum or hull of an unbounded set")
    for trouble in troubles:
        message = f"the bound {contrast.bound:.6g} is proved, but may be loose: {trouble}"
        warnings.warn(message, CompatWarning, stacklevel=3)
    notes = tuple(dict.fromkeys(filter(None, [solution.note, *troubles])))
    record = Record(
        time.perf_counter() - start, solution.solver, solution.gap, tuple(contest.lines), notes
    )
    return Estimate(
        replace(contrast.certificate, problem=problem.stated), name or method, task.tighten, record
    )
