"""From points that nearly obey a program's constraints, steps that truly stay within them.

A small violation says little of the distance to the feasible set: two discs that touch hold one
point, but a segment of length √δ violates them by only δ. Convexity repairs a violation wherever a
constraint has slack at some other point. A constraint with no such slack must not change at all.
"""

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from compat.arrays import Array
from compat.conic import Program, Rows, stack
from compat.conic.linalg import nonzero
from compat.solvers.residuals import Yardstick

#: The rounding error of a row, as a share of the sum of the sizes of its terms.
ROUNDING = 1e-15
#: Slack counts only if it is this many times the largest violation at the same point.
CLEAR = 100
#: A solver's point is taken to be on the boundary of a cone if it is within so many units of it.
TIGHT = 1e-4
#: The most constraints without slack that are written out as a dense matrix.
FEW_HELD = 1000


def feasible_steps(program: Program, centre: Array, points: Array) -> Array:
    """For each row of `points`, a step from `centre` that comes as near to it as is safe.

    `centre` is a solver's point from the middle of the feasible set. The steps stay feasible from
    the exactly feasible point that it stands for.
    """
    cones, free = program.grouped_rows(), program.free
    rows = stack(cone.expression for cone in cones)
    A, slack = rows.matrix(program.size), rows.at(centre)
    yardstick = Yardstick(program, cones, A[:, free])
    steps = (points - centre) * free
    violation = min((t for t in np.logspace(-15, 0, 16) if yardstick.holds(slack, t)), default=1)
    sizes = np.abs(rows.constant) + abs(A) @ (np.abs(centre) + np.abs(steps).max(axis=0))
    margin = violation * yardstick.units + ROUNDING * np.bincount(yardstick.cone, sizes)
    active = ~yardstick.inside(slack, -CLEAR * margin)
    held = A[active[yardstick.cone]][:, free] @ sp.diags_array(yardstick.resolution)
    held = sp.diags_array(1 / nonzero(np.sqrt(held.power(2).sum(axis=1)))) @ held
    drift = held @ (steps[:, free] / yardstick.resolution).T
    if held.shape[0] <= FEW_HELD:
        changes = np.linalg.lstsq(held.toarray(), drift)[0].T
    else:
        changes = np.array([lsqr(held, one, atol=0, btol=0, conlim=0)[0] for one in drift.T])
    steps[:, free] -= changes * yardstick.resolution
    for step in steps:
        for share in 1 - np.logspace(-10, 0, 41):
            if yardstick.inside(slack + share * (A @ step), -margin)[~active].all():
                break
        step *= share
    return np.asarray(steps)


def face(program: Program, cones: list[Rows], point: Array, dim: int, curved: bool) -> Array:
    """The first `dim` rows of the projector on the steps from a solver's `point` that leave every
    tight one of the `cones` unchanged. Unless `curved`, only linear constraints count."""
    cones = [cone for cone in cones if curved or cone.kind in ("zero", "nonnegative")]
    rows = stack(cone.expression for cone in cones)
    A = rows.merged().matrix(program.size)[:, program.free]
    yardstick = Yardstick(program, cones, A)
    is_tight = ~yardstick.inside(rows.at(point), -TIGHT * yardstick.units)
    held = sp.csr_array(A[is_tight[yardstick.cone]])
    is_single = np.diff(held.indptr) == 1  # such a row just fixes its variable
    moves = ~np.isin(np.arange(A.shape[1]), held[is_single].indices)
    others = held[~is_single][:, moves].toarray()
    normals = sl.orth((others / nonzero(np.linalg.norm(others, axis=1))[:, None]).T)
    own = np.eye(dim, A.shape[1])[:, moves]
    return np.asarray(own - (own @ normals) @ normals.T)
