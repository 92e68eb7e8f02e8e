"""An interior-point method for programs with a few hundred variables and many dense rows.

A sparse solver factors such rows entry by entry. Here the equalities are eliminated once, for all
the solves over one set, and a step is one matrix product and one Cholesky factorisation. The method
proves nothing infeasible or unbounded: it gives up, and the caller turns to Clarabel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from compat.arrays import Array, Indices, Mask
from compat.conic import Rows
from compat.conic.linalg import Sparse, row_squares
from compat.conic.program import as_matrices, as_rows
from compat.limits import strict_floats
from compat.solvers import costs
from compat.solvers.deadlines import deadline
from compat.solvers.solution import Trial
from compat.solvers.structured import mehrotra
from compat.solvers.structured.matrix_rows import MatrixRows
from compat.solvers.structured.system import Solver, definite_solver
from compat.solvers.structured.vector_cones import Orthant, RowCones, SecondOrder

#: A row with more entries than this is dense.
LONG = 24
#: From this many entries on, a matrix inequality is a large dense block to a sparse solver.
WIDE = 66
#: The error that is aimed at, and the most iterations.
AIM, ITERATIONS = 5e-10, 70
CONES: dict[str, Callable[[Array, Array], RowCones]] = {
    "second_order": SecondOrder,
    "semidefinite": MatrixRows,
}


def _pivots(E: Sparse, uses: Indices) -> Indices | None:
    """For each equality, a variable that no later one holds; the least used, where there is a
    choice. None if the equalities are not triangular."""
    pivots, pattern = np.full(E.shape[0], -1), sp.csr_array(E != 0, dtype=float)
    rank = (uses.max(initial=0) + 1 - uses) * len(uses) + np.arange(len(uses))
    while (pending := pivots < 0).any():
        scores = sp.csr_array(pattern.multiply(rank * (pending @ pattern == 1)))
        ready = pending & (scores.sum(axis=1) > 0)
        if not ready.any():
            return None
        pivots[ready] = scores.max(axis=1).toarray().ravel()[ready] % len(uses)
    return pivots


def _distinct(G: Array, chosen: Indices) -> tuple[Array, Sparse]:
    """The chosen rows that differ by more than a factor, and the sparse map from them to all.

    The two sides of a slab are such rows. Their scalings differ, so they agree only up to rounding.
    """
    factors = G[chosen, np.abs(G[chosen]).argmax(axis=1)]
    rows = G[chosen] / factors[:, None]
    _, first, place = np.unique(rows.round(12) + 0.0, True, True, axis=0)
    return rows[first], sp.csr_array((factors, (chosen, place.ravel())), (len(G), len(first)))


def dense_solver(A: Sparse, rows: list[Rows]) -> Dense | None:
    """The method for b + A v in the cones of `rows`, if it applies and beats a sparse solver."""
    if any(block.kind in ("power", "exponential") for block in rows):
        return None
    lengths = np.bincount(A.tocsc().indices)
    equal = np.repeat([r.kind == "zero" for r in rows], [len(r.expression) for r in rows])
    n = A.shape[1] - equal.sum()
    ours, sparse = costs.dense_and_sparse(n, lengths[lengths > LONG])
    widest = max((block.width for block in rows if block.kind == "semidefinite"), default=0)
    is_faster = widest >= max(WIDE, n / 2) if widest else ours.seconds <= sparse.seconds
    if not is_faster or equal.all() or n < 1 or A.shape[0] * n > 3e7:
        return None
    A = sp.csr_array(A)
    pivots = _pivots(A[equal], np.bincount(A[~equal].indices, minlength=A.shape[1]))
    return None if pivots is None else Dense(A, rows, equal, pivots)


class Dense:
    """The variables are v = v₀ + Z y, and the cones hold h + G y."""

    def __init__(self, A: Sparse, rows: list[Rows], equal: Mask, pivots: Indices) -> None:
        self.equal, self.pivots = equal, pivots
        self.C, E = A[~equal], A[equal]
        free = np.setdiff1d(np.arange(A.shape[1]), pivots)
        self.back = sp.csr_array(np.linalg.inv(E[:, pivots].toarray()))
        self.Z = np.zeros((A.shape[1], len(free)))
        self.Z[free, np.arange(len(free))] = 1
        self.Z[pivots] = -self.back @ E[:, free].toarray()
        self.G = self.C @ self.Z
        long = np.count_nonzero(self.G, axis=1) > LONG
        self.dense, spread = _distinct(self.G, np.flatnonzero(long))
        self.sizes = np.vecdot(self.dense, self.dense)
        self.uses = spread.power(2).T.tocsr()
        short = sp.csr_array(self.G * ~long[:, None])
        #: G is this times the identity stacked on `dense`.
        self.sparse = sp.hstack([short, spread], format="csr")
        self.transposed = self.sparse.T.tocsr()
        squares = row_squares(short)
        self.filled, place = np.unique(squares.indices, return_inverse=True)
        self.squares = sp.csr_array((squares.data, place, squares.indptr)).T if len(place) else None
        cones = [block for block in rows if block.kind != "zero"]
        ends = np.cumsum([0] + [len(block.expression) for block in cones])
        self.runs = [(slice(*ends[k : k + 2]), block.width) for k, block in enumerate(cones)]
        self.kinds = [Orthant if block.width == 1 else CONES[block.kind] for block in cones]

    def times(self, y: Array) -> Array:
        return np.asarray(self.sparse @ np.concatenate([y, self.dense @ y]))

    def adjoint(self, z: Array) -> Array:
        both, n = self.transposed @ z, self.G.shape[1]
        return np.asarray(both[:n] + both[n:] @ self.dense)

    def split(self, x: Array) -> list[Array]:
        return [x[run].reshape(-1, width) for run, width in self.runs]

    def __call__(self, p: Array, q: Array, b: Array) -> Trial:
        """Minimise q·v + Σ p·v²/2."""
        if MatrixRows in self.kinds and not (q.any() or p.any()):
            return Trial(np.inf, 0 * q, 0 * b)  # any point would do here, but Clarabel's is central
        origin, root = np.zeros(len(q)), self.Z[p > 0] * np.sqrt(p[p > 0, None])
        origin[self.pivots] = -self.back @ b[self.equal]
        curvature = root.T @ root if p.any() else None
        path = Path(self, curvature, (q + p * origin) @ self.Z, b[~self.equal] + self.C @ origin)
        error, y, cones, _ = path.follow(float(origin @ (q + p * origin / 2)))
        v, z = origin + self.Z @ y, np.zeros(len(b))
        z[~self.equal] = cones
        z[self.equal] = (q + p * v - cones @ self.C)[self.pivots] @ self.back
        return Trial(error, v, z)


def _joined(blocks: Iterable[Array]) -> Array:
    return np.concatenate([block.ravel() for block in blocks])


class Path:
    """The central path to the least q·y + yᵀPy/2 with s = h + G y in the cones."""

    def __init__(self, system: Dense, P: Array | None, q: Array, h: Array) -> None:
        self.system, self.P, self.q, self.h = system, P, q, h
        self.y, self.s, self.z = np.zeros(len(q)), h.copy(), np.zeros(len(h))
        self.degree = 0
        for kind, s, z in zip(system.kinds, *map(system.split, (self.s, self.z)), strict=True):
            if kind is MatrixRows:
                values, vectors = np.linalg.eigh(as_matrices(s))
                values = np.abs(values[:, None, :]) + 0.1
                s[:], z[:] = (as_rows(vectors * v @ vectors.mT) for v in (values, 0.1 / values))
                self.degree += values.size
            else:
                s[:, 0] = np.maximum(np.abs(s[:, 0]), 2 * np.linalg.norm(s[:, 1:], axis=1)) + 0.1
                z[:, 0] = 0.1 / s[:, 0]
                self.degree += len(s)

    def follow(self, constant: float) -> Trial:
        """The best iterate."""
        system, best, gained = self.system, Trial(np.inf, self.y, self.z), 0
        with strict_floats(), suppress(np.linalg.LinAlgError, FloatingPointError):
            for iteration in range(ITERATIONS):
                bend = 0 * self.y if self.P is None else self.P @ self.y
                primal = self.h + system.times(self.y) - self.s
                dual = self.q + bend - system.adjoint(self.z)
                size = max(1.0, abs(constant + float((self.q + bend / 2) @ self.y)))
                dual_error = np.abs(dual).max() / np.abs(bend).max(initial=1)
                gap = (self.s @ self.z + abs(dual @ self.y)) / size
                error = np.max([10 * np.abs(primal).max(), dual_error, gap])
                if error < best.error:
                    best, gained = Trial(float(error), self.y, self.z), iteration
                has_stalled = iteration - gained > (1 if best.error < 1e-7 else 12)
                if error < AIM or has_stalled or deadline().is_up:
                    break
                self._step(primal, dual)
        return best

    def _factor(self, cones: list[RowCones], mu: float) -> Solver:
        """The solver of P + GᵀWᵀWG, less the rows that are too weak to matter."""
        system, diagonals, rows = self.system, [], []
        for cone, (run, width) in zip(cones, system.runs, strict=True):
            diagonal, U = cone.hessian()
            diagonals.append(0 * cone.s if diagonal is None else diagonal)
            if isinstance(cone, MatrixRows):
                columns = system.G[run].T.reshape(len(self.y), -1, width)
                rows.append(cone.scale(columns).reshape(len(self.y), -1).T)
            elif U is not None:
                rows.append((U @ system.G[run].reshape(len(U), width, -1))[:, 0])
        d = system.uses @ (diagonal := _joined(diagonals))
        up, down = d * system.sizes > 1e-6 * mu, d * system.sizes < -1e-6 * mu
        rows.append(system.dense[up] * np.sqrt(d[up])[:, None])
        H = np.zeros((len(self.y),) * 2) if self.P is None else self.P.copy()
        if system.squares is not None:
            H.ravel()[system.filled] += system.squares @ diagonal
        negative = system.dense[down] * np.sqrt(-d[down])[:, None]
        for sign, R in (1, np.vstack(rows)), (-1, negative):
            H = sl.blas.dsyrk(sign, R.T, 1.0, H.T, overwrite_c=True).T if len(R) else H
        return definite_solver(H)

    def _step(self, primal: Array, dual: Array) -> None:
        system, split = self.system, self.system.split
        pairs = zip(system.kinds, split(self.s), split(self.z), strict=True)
        cones = [kind(s, z) for kind, s, z in pairs]
        gap = float(self.s @ self.z)
        solve = self._factor(cones, gap / self.degree)

        def scaled(x: Array) -> Array:
            return _joined(cone.scale(rows) for cone, rows in zip(cones, split(x), strict=True))

        def unscaled(x: Array) -> Array:
            return _joined(cone.unscale(rows) for cone, rows in zip(cones, split(x), strict=True))

        def newton(targets: list[Array], accurate: bool) -> tuple[Array, list[tuple[Array, Array]]]:
            """The steps of y and s, joined, and the scaled steps of each cone."""
            target = _joined(targets)
            dy, ds, dz = 0 * self.y, primal, target - scaled(primal)
            for _ in range(2 if accurate and gap < 1e-3 else 1):
                left = system.adjoint(unscaled(dz)) - dual - (0 if self.P is None else self.P @ dy)
                moved = system.times(more := solve(left))
                dy, ds, dz = dy + more, ds + moved, dz - scaled(moved)
            return np.concatenate([dy, ds]), list(zip(split(target - dz), split(dz), strict=True))

        d = mehrotra.step(cones, self.degree, newton, equal_lengths=self.P is not None)
        move, n = d.primal * d.dv, len(self.y)
        self.y, self.s = self.y + move[:n], self.s + move[n:]
        self.z = self.z + d.dual * unscaled(_joined(dz for _, dz in d.steps))
