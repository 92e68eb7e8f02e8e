"""Least squares over a box.

A small problem goes to an active-set method, which is exact. That frees one coordinate a step, so a
large one goes to an interior-point method, which takes some twenty steps at any size.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from compat.arrays import Array
from compat.conic.linalg import flushed, nonzero
from compat.solvers.deadlines import Deadline, deadline, obeying

#: Past so many rows and columns, the interior-point method is the faster. If each coordinate
#: has one bound at most, the active set needs a single pass, and that takes more of them. It frees
#: no more coordinates than there are rows, so it is also the faster for a wide matrix.
LARGE, LARGE_ONE_SIDED = 100, 400
#: An end of the box that is this many times further away than the data ask for is left out, and
#: checked afterwards. Measuring from it would cost digits.
FAR = 1e4
#: How often to change the ends that coordinates are measured from.
PASSES = 30
#: What is left of a unit column beside the free ones is only rounding if it is shorter than this.
ROUNDING = 1e-12
#: The relative gap that the interior-point method aims at, and the one that will do.
AIM, ENOUGH = 1e-14, 1e-6
ITERATIONS = 80
#: A matrix is factored as a sparse one if at most this share of its entries is nonzero.
SPARSE = 0.01


def least_squares(
    M: Array, data: Array, lower: Array, upper: Array, *, timed: bool = False
) -> Array | None:
    """The v between `lower` and `upper` that minimises ‖Mv − data‖, or None if it is not found.

    A caller that can do without it passes `timed`, and gets None if the deadline comes first.
    """
    unit = nonzero(np.linalg.norm(M, axis=0))
    problem = flushed(M / unit), data, lower * unit, upper * unit
    with obeying(deadline() if timed else Deadline()):
        is_large = min(M.shape) > LARGE
        if np.isinf(upper - lower)[lower < upper].all():
            is_large = min(M.shape) > LARGE_ONE_SIDED and len(M) > M.shape[1] / 2
        # Either method may fail on an ill-conditioned problem, and the other then takes over.
        for method in (_by_active_set, _by_interior_point)[:: -1 if is_large else 1]:
            if (v := method(*problem)) is not None:
                return np.asarray(v / unit)
    return None


def _by_active_set(M: Array, data: Array, lower: Array, upper: Array) -> Array | None:
    """Passes of Lawson and Hanson's method. Each coordinate is free at first, or keeps the nearer
    end of its range. One that passes an end keeps that end in the next pass."""
    ends = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
    signs = np.where(ends == lower, 1.0, -1.0) * (lower < upper)
    is_free = np.abs(ends) > FAR * (1 + np.linalg.norm(data))
    for _ in range(PASSES):
        if deadline().is_up:
            break
        v, count = np.where(is_free, 0, ends), int(is_free.sum())
        R = np.c_[M[:, is_free], (M * signs)[:, ~is_free], data - M @ v]
        if count:  # eliminate the free coordinates or, if they are dependent, give each two signs
            R = np.asarray(np.linalg.qr(R, "r"))
        done = count if count < len(R) and (np.abs(R.diagonal()[:count]) > 1e-9).all() else 0
        columns = np.c_[R[done:, done:-1], -R[done:, done:count]]
        columns[:, np.linalg.norm(columns, axis=0) < ROUNDING] = 0
        try:
            steps = nnls(columns, R[done:, -1], maxiter=10 * len(v))[0] if columns.size else v[:0]
        except RuntimeError:
            return None
        steps, back = np.split(np.r_[np.zeros(done), steps], [len(v)])
        steps[done:count] -= back
        steps[:done] = np.linalg.solve(R[:done, :done], R[:done, -1] - R[:done, :-1] @ steps)
        v[is_free], v[~is_free] = steps[:count], ends[~is_free] + signs[~is_free] * steps[count:]
        if not (is_outside := (v < lower) | (v > upper)).any():
            return v
        ends[is_outside] = np.clip(v, lower, upper)[is_outside]
        signs[is_outside], is_free = np.sign(ends - v)[is_outside], is_free & ~is_outside
    return None


def _by_interior_point(M: Array, data: Array, lower: Array, upper: Array) -> Array | None:
    """Mehrotra's method. A coordinate whose slack ends below its multiplier is put on that end."""
    v: Array = np.clip(0.0, lower, upper)
    size = float(np.linalg.norm(data - M @ v))
    moves = upper - lower > ROUNDING * min(size, 1)
    if not (size and moves.any()):
        return v
    data, M = data - M[:, ~moves] @ v[~moves], M[:, moves]
    lower, upper, step = lower[moves], upper[moves], size / np.sqrt(len(v))
    margin = np.minimum(step, (upper - lower) / 2)
    u = np.clip(0.0, lower + margin, upper - margin)
    # Each finite end is a row of G u − h ≥ 0, with the slack s and the multiplier z.
    ends, eye = np.r_[lower, upper], sp.eye_array(len(u))
    finite = np.flatnonzero(np.isfinite(ends))
    G, place = sp.vstack([eye, -eye], "csr")[finite], finite % len(u)
    s = np.maximum(np.abs(u[place] - ends[finite]), margin[place])
    z, system = step**2 / s, _Newton(M)
    least, best = np.inf, u
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(ITERATIONS):
            if deadline().is_up:
                return None
            residual = system.M @ u - data
            gradient = residual @ system.M
            solve = system.solver((z / s) @ abs(G))
            du = solve(-gradient)
            error = (s @ z + abs(gradient @ du)) / max(residual @ residual, min(size, 1) ** 2)
            if error < least:
                least, best = error, u.copy()
                best[place[s < z]] = ends[finite[s < z]]
            if not error > AIM or (least < ENOUGH and error > least):
                break
            ds = G @ du
            dz = -z - z / s * ds
            length = _reach(np.r_[s, z], np.r_[ds, dz])
            left = ((s + length * ds) @ (z + length * dz) / (s @ z)) ** 3
            target = (left * (s @ z) / max(len(s), 1) - length * ds * dz) / s
            du = solve(target @ G - gradient)
            ds = G @ du
            dz = target - z - z / s * ds
            length = _reach(0.995 * np.r_[s, z], np.r_[ds, dz])
            u, s, z = u + length * du, s + length * ds, z + length * dz
    v[moves] = np.clip(best, lower, upper)
    return v if least < ENOUGH else None


def _reach(positive: Array, step: Array) -> float:
    """The share of a step, up to all of it, that keeps a vector nonnegative."""
    return float(1 / np.max(-step / positive, initial=1))


class _Newton:
    """Solves (MᵀM + Diag(d)) u = g for an M with unit columns, by the quickest factorisation."""

    def __init__(self, M: Array) -> None:
        is_sparse = np.count_nonzero(M) <= SPARSE * M.size
        self.M = sp.csc_array(M) if is_sparse else M
        is_wide = not is_sparse and 3 * len(M) < M.shape[1]
        self.gram = None if is_wide else self.M.T @ self.M
        #: More than the rounding of MᵀM, which therefore stays definite.
        self.ridge = 1e-15 * (abs(M).sum(axis=1) @ abs(M)).max()

    def solver(self, d: Array) -> Callable[[Array], Array]:
        M, d = self.M, d + self.ridge
        if self.gram is not None:
            return _factored(self.gram + sp.diags_array(d))
        root = M / np.sqrt(d)
        inner = _factored(root @ root.T + np.eye(len(M)))

        def woodbury(g: Array) -> Array:
            u = np.zeros(len(d))
            for _ in range(3):  # the formula cancels where d is tiny, which refinement mends
                left = g - (M @ u) @ M - d * u
                u = u + (left - inner(M @ (left / d)) @ M) / d
            return u

        return woodbury


def _factored(S: Array | sp.sparray) -> Callable[[Array], Array]:
    """The solver of a definite system. It overwrites a dense matrix."""
    if sp.issparse(S):
        return partial(splu(sp.csc_array(S), "MMD_AT_PLUS_A", 0.0).solve)
    factor = sl.cho_factor(S.T, overwrite_a=True, check_finite=False)
    return partial(sl.cho_solve, factor, check_finite=False)
