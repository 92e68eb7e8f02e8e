"""The coordinate design of a large diagonal problem, in closed form and with a sparse H.

Each row of B is either read off the one channel that sees its unknown, or left to the set.
"""

import numpy as np
import scipy.sparse as sp

from compat import linear_maps
from compat.checker.proofs import CoordinateArgument
from compat.conic.linalg import nonzero
from compat.estimators.polyhedral.columns import RESERVE, ROUNDED_UP, Contrast, Task
from compat.estimators.polyhedral.enclosure import Enclosure
from compat.proof import complete, provable
from compat.solvers.solution import CLOSED_FORM


def design(task: Task, enclosures: list[Enclosure]) -> Contrast:
    """To tighten, the channels that lower no cap are tested too, with a small share of ε."""
    problem, tree = task.problem, provable(task.problem.signal)
    A, B, noise = sp.csr_array(problem.A), sp.csr_array(problem.B), problem.noise
    m, epsilon, r = A.shape[0], problem.epsilon, problem._metric.exponent or 2
    variance, jump = (np.broadcast_to(v, m) for v in (noise._additive.sigma**2, noise._jumps))
    gains = nonzero(linear_maps.largest(A, 1))
    G = (B @ (A.T / gains)) / gains  # the weights that reproduce each row exactly
    alone = abs(B) @ tree.writer(tree.boxes).box(tree.statement).rad
    delta = np.full(m, epsilon / B.shape[0])
    caps = abs(G) @ noise._threshold(variance, jump, delta, task.tighten)
    is_read = (caps > 0) & (caps < alone)
    G = sp.csr_array(sp.diags_array(1.0 * is_read) @ G)
    is_used = linear_maps.largest(G, 0) > 0
    if task.tighten or not is_used.any():
        spare = 0 if is_used.all() else RESERVE if is_used.any() else 1
        shares = (1 - spare) / max(is_used.sum(), 1), spare / max((~is_used).sum(), 1)
        delta, is_used = epsilon * np.where(is_used, *shares), np.ones(m, dtype=bool)
    t = ROUNDED_UP * noise._threshold(variance, jump, delta, task.tighten)
    weights = linear_maps.sparse((G @ sp.diags_array(t))[:, is_used])
    caps = np.where(is_read, abs(G) @ t, alone)
    value, ball = min(((b.psi(caps, r)[0], b) for b in enclosures), key=lambda p: p[0])
    argument: CoordinateArgument = {"weights": weights, "support": {}, "opposite": {}}
    argument |= ball.proof(caps, r)
    H = sp.diags_array(1 / t, format="csr")[:, is_used]
    certificate = complete(problem, H, {"boxes": tree.boxes, "coordinate": argument})
    return Contrast(certificate, 2 * value, CLOSED_FORM)
