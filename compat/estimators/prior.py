"""The error that can be guaranteed with no observation at all."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from compat.arrays import Array, frozen
from compat.checker.intervals import Interval, rigorous
from compat.checker.norms import reach
from compat.errors import CertificateError, CompatError, LimitError, SolverError
from compat.estimators.diagonal import is_diagonal
from compat.model import Norm, Problem
from compat.proof import provable
from compat.proof.relaxation import proved_radius
from compat.sets import as_node, queries
from compat.solvers import costs
from compat.solvers.deadlines import deadline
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
            if not patience:
                return False
            w = np.random.default_rng(0).standard_normal(len(B))
            for _ in range(3):
                x, y = geometry.extreme_points(np.array([w @ B, -w @ B]))
                if problem.norm(w := B @ (x - y)) > 2.001 * bound:
                    return False
        return bound >= prior(problem, patience)[0]
    except CompatError:
        return False


def useless_message(bound: float) -> str:
    return (
        f"the risk bound {bound:.6g} is no better than with no data. The method 'central' has the "
        "least bound; to lower that, narrow the set or estimate less of x"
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
    with rigorous():
        centre, radius = reach(provable(problem.signal).statement, Interval.of(problem.B), r)
        radius = radius + Interval.of(centre.rad).norm(r)
    return float(np.nan_to_num(radius.upper, nan=np.inf, posinf=np.inf)), centre.mid


def _radii(problem: Problem, patience: float) -> tuple[list[tuple[float, Array]], bool]:
    """The bounds with their centres, and whether none was left out for time."""
    X, B, loss = problem.signal, Interval.of(problem.B), problem.loss
    by_cone = partial(proved_radius, X, B, None, problem._metric, Options(patience=patience))
    if isinstance(loss, Norm):
        return [by_cone(tighten=True)], True
    radii, is_complete = [_ball(problem, loss)], True
    try:
        if loss < np.inf:
            radii.append(by_cone(is_diagonal(problem), tighten=True))
    except (LimitError, SolverError, CertificateError) as error:
        is_complete = not isinstance(error, LimitError)
    seconds = 0 if as_node(X)._has_exact_support else costs.rows(2 * len(B), X.dim, 0).seconds
    if seconds > patience and loss < np.inf:  # for the ∞-norm, the ranges are the exact answer
        return radii, False
    upper, lower = (sign * provable(X).support(sign * B.mid)[0] for sign in (1, -1))
    box = Interval.between(lower, upper)
    return [*radii, (float(Interval.of(box.rad).norm(loss).upper), box.mid)], is_complete
