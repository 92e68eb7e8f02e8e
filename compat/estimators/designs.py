"""The ways to obtain an `Estimate`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays
from compat.conic import lp_norm
from compat.errors import CompatWarning, InputError, InputTypeError, LimitError
from compat.estimators import prior, size, unbounded
from compat.estimators.estimate import Estimate, Record
from compat.estimators.planner import Plan
from compat.estimators.polyhedral.columns import RESERVE, Task
from compat.labels import aligned
from compat.linear_maps import count_nonzero
from compat.model import Problem
from compat.proof import provable
from compat.sets import queries
from compat.solvers import costs
from compat.solvers.deadlines import deadline, interruptible, time_limited
from compat.solvers.routing import QUICK, checked_options
from compat.solvers.threads import blas_threads

METHODS = ("auto", "conic", "coordinate", "central")
#: The seconds of the proofs of a large design, for each nonzero of A. An unknown counts as 100.
LARGE_PROOF = 1e-7


def design(
    problem: Problem,
    method: str = "auto",
    *,
    tighten: bool = True,
    solver: str | None = None,
    seed: int | np.random.Generator | None = 0,
    tolerance: float | None = None,
    time_limit: float | None = None,
    enclosure: tuple[ArrayLike, float] | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Design an estimator of Bx before any data are seen, and prove a bound on its risk.

    The design chooses a contrast matrix H, whose columns are linear tests of the data. The signals
    that pass those tests form a confidence set. The risk bound is an error that is exceeded with
    probability at most ε, whatever the signal.

    Parameters
    ----------
    problem : Problem
        The model. Its noise level must be known. Its signal set may be unbounded, except with
        counts, if the data see each direction in which it is and Bx changes.
    method : {"auto", "conic", "coordinate", "central"}, optional
        "conic" solves one semidefinite program, and "coordinate" one convex problem for each row
        of B. "auto" takes the better of the two. These three give polyhedral estimates: every
        point of the confidence set meets the bound. "central" has the least bound, which holds
        for the point that `recover` returns.
    tighten : bool, optional
        False gives the paper's construction, constants and value. For "central" it gives one solve,
        no auxiliary contrasts, and the centre of the confidence ellipsoid as the estimate.
    solver : str, optional
        For the semidefinite programs: "structured" (exact), "reweighting" (rough, for large
        problems), or a CVXPY solver such as "MOSEK". By default the sizes decide.
    seed : int or numpy.random.Generator, optional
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
        The number of joblib workers for the rows of the coordinate design.

    Returns
    -------
    Estimate
        Its `risk_bound` is the proved bound, and its `recover` takes the data.

    Examples
    --------
    >>> from compat import Gaussian, LpBall
    >>> estimate = design(Problem(np.eye(4), LpBall(4, p=1), Gaussian(0.01)))
    >>> round(estimate.risk_bound, 3)
    0.1
    """
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {METHODS}, not {method!r}")
    with time_limited(time_limit):  # which starts the clock
        task = _task(problem, tighten, solver, n_jobs, enclosure, tolerance, method == "conic")
        left = None if time_limit is None else deadline().left
    with time_limited(left, reserve=_proof_seconds(task.problem)):
        task = replace(task, seed=arrays.generator(seed))
        return _estimate(Plan(task, method), method if method == "central" else None)


def certify(
    problem: Problem,
    H: ArrayLike,
    *,
    tighten: bool = True,
    solver: str | None = None,
    enclosure: tuple[ArrayLike, float] | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Prove a risk bound for linear tests of your own choice, such as wavelets.

    For the ∞-norm, the result is the exact risk bound of that contrast.

    Parameters
    ----------
    problem : Problem
        The model, as for `design`.
    H : array_like, shape (m, N)
        The weights of one test in each column. Only their directions matter: the columns are
        rescaled to the noise, and zero ones are dropped.
    tighten, solver, enclosure, n_jobs : optional
        As for `design`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> round(cc.certify(problem, np.eye(2)).risk_bound, 2)
    0.63
    """
    task = _task(problem, tighten, solver, n_jobs, enclosure)
    U, m = arrays.array(aligned(H, "H", problem.labels.channels), "H"), task.problem.A.shape[0]
    U = U[:, None] if U.ndim == 1 else U
    if U.ndim != 2 or len(U) != m:
        raise InputError(
            f"H has shape {U.shape}, but A has shape {problem.A.shape}, so it needs {m} rows"
            + arrays.transpose_hint(U.shape, 1, m)
        )
    lengths = lp_norm(U.T, np.inf)
    U = U[:, lengths > 0] / lengths[lengths > 0]
    unbounded.require_tested(problem, U)
    return _estimate(Plan(task, "certify", U), "certify")


def aggregate(
    estimates: Iterable[Estimate],
    *,
    tighten: bool = True,
    solver: str | None = None,
    n_jobs: int | None = None,
) -> Estimate:
    """Combine the tests of several estimates into one estimate, nearly as good as their best.

    Parameters
    ----------
    estimates : iterable of Estimate
        Estimates for one problem. None may come from the method "central".
    tighten, solver, n_jobs : optional
        As for `design`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> halves = [cc.certify(problem, h) for h in ([1, 0], [0, 1])]
    >>> cc.aggregate(halves).risk_bound < min(half.risk_bound for half in halves)
    True
    """
    estimates = list(estimates) if np.iterable(estimates) else [None]
    if not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise InputTypeError("aggregate takes a list of polyhedral estimates")
    if any(estimate.certificate._is_central for estimate in estimates):
        raise InputTypeError(
            "aggregate takes polyhedral estimates. To use the directions of a central one, pass "
            "its H to certify"
        )
    if not estimates:
        raise InputError("aggregate needs at least one estimate")
    for k, estimate in enumerate(estimates):
        if estimate.problem != estimates[0].problem:
            raise InputError(f"estimates 0 and {k} are for different problems")
        if not isinstance(estimate.H, np.ndarray):
            raise LimitError(f"estimate {k} has too many tests to aggregate: one for each channel")
    problem, estimates = estimates[0].problem, [estimate._bounded for estimate in estimates]
    leader = min(estimates, key=lambda estimate: estimate.risk_bound)
    rows = leader.certificate._argument
    ball = None
    if "axes" in rows and rows["axes"].all():
        ball = leader.certificate._weights / rows["axes"], rows["rho"]
    thorough = any(estimate.certificate._kind == "conic" for estimate in estimates)
    task = _task(problem, tighten, solver, n_jobs, ball, by_cones=thorough)
    U = np.hstack([estimate.H for estimate in estimates])
    first = sum(estimate.H.shape[1] for estimate in estimates[: estimates.index(leader)])
    own = np.pad(leader.certificate._tails, (first, U.shape[1] - first - leader.H.shape[1]))
    shares = []
    if tighten and own.any():  # start from the best one too, with the others nearly switched off
        own = own / own.sum() + RESERVE / len(own)
        shares.append(leader.problem.epsilon * own / own.sum())
    return _estimate(Plan(task, "certify", U, shares, thorough), "aggregate")


def _proof_seconds(problem: Problem) -> float:
    if size.is_large(problem):
        return LARGE_PROOF * int(count_nonzero(problem.A) + 100 * problem.signal.dim)
    return costs.proof(max(problem.B.shape)).seconds


def _task(
    problem: Problem,
    tighten: bool,
    solver: str | None,
    n_jobs: int | None,
    enclosure: Any,
    tolerance: float | None = None,
    by_cones: bool = False,
) -> Task:
    """The task for the form of the problem that its size allows."""
    options = checked_options(solver, tolerance)
    problem, weights = size.working(unbounded.bounded(problem), by_cones or solver is not None)
    nu = problem.B.shape[0]
    if enclosure is not None:
        if not isinstance(enclosure, tuple | list) or len(enclosure) != 2:
            raise InputTypeError("enclosure must be a pair (gamma, rho)")
        gamma = arrays.vector(enclosure[0], "gamma", nu if np.ndim(enclosure[0]) else None)
        if gamma.min() <= 0:
            raise InputError(f"gamma must be positive, but has the entry {gamma.min():g}")
        enclosure = np.resize(gamma, nu) / weights, arrays.exponent(enclosure[1], "rho")
    return Task(problem, bool(tighten), options, n_jobs=n_jobs, enclosure=enclosure)


def quiet_central(problem: Problem) -> tuple[Estimate, list[str]]:
    """The central design, and the warnings that `design` would give of it."""
    task = replace(_task(problem, True, None, None, None), seed=arrays.generator(0))
    return _judged(Plan(task, "central"), "central")


def _estimate(plan: Plan, name: str | None) -> Estimate:
    estimate, concerns = _judged(plan, name)
    for message in concerns:
        warnings.warn(message, CompatWarning, stacklevel=3)
    return estimate


def _judged(plan: Plan, name: str | None) -> tuple[Estimate, list[str]]:
    """Run the plan, check its winner afresh, and say whatever left the bound looser."""
    start, task = time.perf_counter(), plan.task
    with blas_threads(task.problem.signal.dim), interruptible():
        winner, contrast = plan.run()
        certificate = contrast.certificate._restated(task.problem._original)._unbounded
        certificate.verify()
        has_prior = not (certificate._lines and certificate._lines.moves_target)
        is_useless = has_prior and plan.is_useless(contrast.bound * (1 + prior.SAME), QUICK)
    solution, problem = contrast.solution, task.problem
    troubles = [early_end] if (early_end := solution.trouble or plan.why_cut_short) else []
    troubles += [plan.left_out] if plan.left_out else []
    scaling = queries(problem.signal).scaling
    resolution = 1e-6 * scaling.scale + 1e-12 * np.abs(scaling.centre)
    noise_floor = problem.norm(abs(problem.B) @ resolution)
    if contrast.bound > 1.001 * contrast.expected + noise_floor:
        troubles.append(f"the solver expected {contrast.expected:.6g}, which the checker refused")
    if provable(problem.signal).set is not problem.signal:
        troubles.append("the proof leaves out an image, sum or hull of an unbounded set")
    loose = f"the bound {contrast.bound:.6g} is proved, but may be loose"
    concerns = [f"{loose}: {trouble}" for trouble in troubles]
    if is_useless and contrast.bound > noise_floor:
        concerns.append(prior.useless_message(contrast.bound))
    notes = tuple(dict.fromkeys(filter(None, [solution.note, *troubles])))
    seconds = time.perf_counter() - start
    record = Record(seconds, solution.solver, solution.gap, tuple(plan.lines), notes)
    return Estimate(certificate, name or winner.value, task.tighten, record), concerns
