"""The error that can be guaranteed with no observation at all."""

import numpy as np

from compat.arrays import Array
from compat.checker.balls import Ball
from compat.checker.norms import reach
from compat.contrasts.diagonal import is_diagonal
from compat.errors import CertificateError, LimitError, SolverError
from compat.model import Norm, Problem
from compat.sets.cone import proved_radius
from compat.solvers.solution import Options
from compat.solvers.threads import blas_threads


def prior(problem: Problem) -> tuple[float, Array]:
    """A proved bound on ‖Bx − w‖ over the signals, and its centre w.

    It is the least that the cone of X − c, the tree's own ℓr ball, or the ranges of the rows give.
    Half the diameter would not do: no constant need be that close to every point.
    """
    with blas_threads(problem.signal.dim), np.errstate(all="ignore"):
        X, B, loss = problem.signal, Ball.of(problem.B), problem.loss
        if isinstance(loss, Norm):
            return proved_radius(X, B, None, loss.dual_ball, Options())
        centre, radius = reach(X._evidence.statement, B, loss)
        radius = radius + Ball.of(centre.rad).norm(loss)
        found = [(float(np.nan_to_num(radius.upper, nan=np.inf, posinf=np.inf)), centre.mid)]
        try:
            if loss < np.inf:
                options, diagonal = Options(patience=30), is_diagonal(problem)
                found.append(proved_radius(X, B, None, loss, options, diagonal=diagonal))
        except (LimitError, SolverError, CertificateError):
            pass
        if len(found) == 1 or X._core._exact or problem.B.size <= 1024:
            upper, lower = (sign * X._evidence.support(sign * B.mid)[0] for sign in (1, -1))
            box = Ball.between(lower, upper)
            found.append((float(Ball.of(box.rad).norm(loss).upper), box.mid))
        return min(found, key=lambda pair: pair[0])
