"""The rows of a program, as the cost φ(u) of the scalars u that its matrix inequalities use."""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices
from compat.conic import Affine, Program, Rows, stack
from compat.solvers.vector_methods import quick_solve


class Scalars:
    """φ(u) is the least cost that the rows allow, and is convex, homogeneous and increasing.

    It is linear in the scalars that no row holds. The others are `tied`, and cost a small solve.
    """

    def __init__(self, program: Program, cost: Affine, places: Indices, ignored: Indices) -> None:
        self.places, self.rows = places, list[Rows]()
        known = np.isin(np.arange(program.size), np.r_[places, ignored])
        for rows in program.grouped_rows():
            e = rows.expression
            if rows.kind == "nonnegative":  # u ≥ 0 takes care of itself
                signs = np.bincount(e.row, ~known[e.column] | (e.coefficient < 0), len(e)) == 0
                rows = Rows(rows.kind, e[np.flatnonzero(~signs)])
            if len(rows.expression):
                self.rows.append(rows)
        A = stack(rows.expression for rows in self.rows).matrix(program.size)
        costs = cost.gradient(program.size)
        held = np.unique(A.indices)
        self.tied, self.others = np.isin(places, held), held[~known[held]]
        self.linear = np.maximum(costs[places], 1e-12)
        columns = np.r_[places[self.tied], self.others]
        self.A, self.costs = sp.csc_array(A[:, columns]), costs[columns]
        self.count = self.tied.sum()

    def balanced(self, carried: Array, near: Array, size: float) -> Array:
        """The u that minimises φ(u) + Σ carried/u, which is `near` that and costs about `size`."""
        u, k = np.sqrt(carried / self.linear), self.count
        if k:
            near, width = near[self.tied], self.A.shape[1]
            units = np.r_[near / size, np.ones(width - k)]
            s, r = (Affine.scalars(first + np.arange(k)) for first in (0, width))
            hyperbola = Program()
            hyperbola.mean(s, r, Affine.of(np.ones(k)))
            e = hyperbola.rows[0].expression
            A = sp.hstack([self.A @ sp.diags_array(units), sp.csc_array((self.A.shape[0], k))])
            A = sp.vstack([A, e.matrix(width + k)])
            b = np.r_[np.zeros(self.A.shape[0]), e.constant]
            q = np.r_[self.costs * units, carried[self.tied] / near / size]
            x = quick_solve(q, A, b, self.rows + hyperbola.rows)
            u[self.tied] = near * np.clip(x[:k], 1e-3, 1e3)
        return u

    def cost(self, u: Array, size: float) -> tuple[float, Array]:
        """φ(u), and the values of the `others` that attain it."""
        k, others = self.count, np.zeros(0)
        if len(self.others):
            b = self.A[:, :k] @ u[self.tied] / size
            others = size * quick_solve(self.costs[k:], self.A[:, k:], b, self.rows)
        free = self.linear[~self.tied] @ u[~self.tied]
        return float(free + self.costs @ np.r_[u[self.tied], others]), others

    def polar(self, dual: Array) -> float:
        """The largest dual·u over the u ≥ 0 with φ(u) ≤ 1."""
        best, k = float((dual / self.linear)[~self.tied].max(initial=0)), self.count
        if k:
            width = self.A.shape[1]
            A = sp.vstack([self.A, sp.eye_array(k, width), -self.costs[None]])
            b = np.r_[np.zeros(self.A.shape[0] + k), 1]
            limits = Rows("nonnegative", Affine.of(b[-k - 1 :]))
            gains = np.r_[dual[self.tied], np.zeros(width - k)]
            x = quick_solve(-gains, A, b, [*self.rows, limits])
            best = max(best, float(gains @ x))
        return best
