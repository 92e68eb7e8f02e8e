"""The error that can be guaranteed with no observation at all."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, frozen
from compat.checker.intervals import Interval, rigorous
from compat.checker.norms import reach
from compat.checker.sparse import stored_like
from compat.errors import CertificateError, CompatError, LimitError, SolverError
from compat.estimators.diagonal import is_diagonal
from compat.estimators.size import is_large
from compat.model import Norm, Problem
from compat.proof import provable
from compat.proof.relaxation import proved_radius
from compat.sets import as_node, queries
from compat.solvers import costs
from compat.solvers.deadlines import deadline, time_limited
from compat.solvers.routing import QUICK
from compat.solvers.solution import Options
from compat.solvers.threads import blas_threads

#: The most seconds that the semidefinite program of the prior bound may be forecast to take.
PATIENCE = 30.0
#: Bounds that differ by less than this share are the same, up to a solver's gap.
SAME = 1e-5

_known: WeakKeyDictionary[Problem, tuple[float, Array]] = WeakKeyDictionary()


def is_useless(problem: Problem, bound: float, patience: float = QUICK) -> bool:
    """Whether a bound is found, in about so many seconds, to be no better than that of a constant.

    The tree's own ball, or two far signals, may settle it. With no patience, no solver is run.
    """
    geometry, B = queries(problem.signal), problem.B
    try:
        if problem not in _known:
            if not isinstance(problem.loss, Norm) and bound >= _ball(problem, problem.loss)[0]:
                return True
            if not patience or geometry.far_seconds > patience:
                return False
            w = np.random.default_rng(0).standard_normal(B.shape[0])
            for _ in range(3):
                x, y = geometry.far_points(np.array([w @ B, -w @ B]))[[0, -1]]
                if problem.norm(w := B @ (x - y)) > 2.001 * bound:
                    return False
        return bound >= prior(problem, patience)[0]
    except CompatError:
        return False


def useless_message(bound: float) -> str:
    return (
        f"the risk bound {bound:.6g} is no better than with no data. The method 'central' has the "
        "least bound, but it alone may then return nearly a constant. To lower the bound, narrow "
        "the set or estimate less of x"
    )


def prior(problem: Problem, patience: float | None = None) -> tuple[float, Array]:
    """A proved bound on ‖Bx − w‖ over the signals, and its centre w.

    It is the least that the cone of X − c, the tree's own ℓr ball, or the ranges of the rows give,
    as far as the `patience` allows. Half the diameter would not do: no constant need be that close
    to every point.
    """
    if problem in _known:
        return _known[problem]
    is_hurried = patience is not None and patience < PATIENCE
    if patience is None:
        patience = np.inf if isinstance(problem.loss, Norm) else PATIENCE
    with blas_threads(problem.signal.dim), rigorous():
        radii, is_complete = _radii(problem, patience)
    bound, centre = min(radii, key=lambda pair: pair[0])
    if (is_complete or not is_hurried) and deadline().left == np.inf:
        _known[problem] = bound, frozen(np.array(centre))
    return _known.get(problem, (bound, centre))


def _ball(problem: Problem, r: float) -> tuple[float, Array]:
    """The bound that the tree gives with no solver. A large one has no time to invert its maps."""
    if is_large(problem) and not sp.issparse(problem.B):
        with time_limited(0), rigorous():
            return _ranges(problem, r)
    with rigorous():
        centre, radius = reach(
            provable(problem.signal).statement, stored_like(problem.B, problem.B), r
        )
        radius = radius + Interval.of(centre.rad).norm(r)
    return float(np.nan_to_num(radius.upper, nan=np.inf, posinf=np.inf)), centre.mid


def _radii(problem: Problem, patience: float) -> tuple[list[tuple[float, Array]], bool]:
    """The bounds with their centres, and whether none was left out for time."""
    if sp.issparse(problem.B):  # a large diagonal problem
        return [_ball(problem, problem._metric.exponent or 2)], True
    X, B, loss = problem.signal, Interval.of(problem.B), problem.loss
    by_cone = partial(proved_radius, X, B, None, problem._metric, Options(patience=patience))
    if isinstance(loss, Norm):
        return [by_cone(tighten=True)], True
    radii, is_complete = [_ball(problem, loss)], True
    try:
        if loss < np.inf and not is_large(problem):
            radii.append(by_cone(is_diagonal(problem), tighten=True))
    except (LimitError, SolverError, CertificateError) as error:
        is_complete = not isinstance(error, LimitError)
    seconds = 0 if as_node(X)._has_exact_support else costs.rows(2 * len(B), X.dim, 0).seconds
    if seconds > patience and loss < np.inf:  # for the ∞-norm, the ranges are the exact answer
        return radii, False
    return [*radii, _ranges(problem, loss)], is_complete


def _ranges(problem: Problem, r: float) -> tuple[float, Array]:
    """The bound of the midpoints of the rows' ranges."""
    upper, lower = (
        sign * provable(problem.signal).support(sign * problem.B)[0] for sign in (1, -1)
    )
    box = Interval.between(lower, upper)
    return float(Interval.of(box.rad).norm(r).upper), box.mid
