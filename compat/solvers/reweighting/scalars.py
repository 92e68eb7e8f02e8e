"""The rows of a program, as the cost φ(u) of the scalars u that its matrix inequalities use."""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices
from compat.conic import Affine, Program, Rows, stack
from compat.solvers.vector_programs import quick_solve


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
            self.rows += [rows] * bool(len(rows.expression))
        A = stack([np.zeros(0), *(rows.expression for rows in self.rows)]).matrix(program.size)
        costs: Array = np.bincount(cost.column, cost.coefficient, program.size).astype(float)
        held = np.unique(A.indices)
        self.tied, self.others = np.isin(places, held), held[~known[held]]
        self.linear = np.maximum(costs[places], 1e-12)
        columns = np.r_[places[self.tied], self.others]
        self.A, self.costs, self.count = (
            sp.csc_array(A[:, columns]),
            costs[columns],
            self.tied.sum(),
        )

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
            x = quick_solve(
                np.r_[self.costs * units, carried[self.tied] / near / size],
                sp.vstack([A, e.matrix(width + k)]),
                np.r_[np.zeros(A.shape[0]), e.constant],
                self.rows + hyperbola.rows,
            )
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

    def polar(self, prices: Array) -> float:
        """The largest prices·u over the u ≥ 0 with φ(u) ≤ 1."""
        best, k = float((prices / self.linear)[~self.tied].max(initial=0)), self.count
        if k:
            width = self.A.shape[1]
            limits = sp.vstack([sp.eye_array(k, width), -self.costs[None]])
            gains = np.r_[prices[self.tied], np.zeros(width - k)]
            x = quick_solve(
                -gains,
                sp.vstack([self.A, limits]),
                np.r_[np.zeros(self.A.shape[0] + k), 1],
                [*self.rows, Rows("nonnegative", Affine.of(np.zeros(k + 1)))],
            )
            best = max(best, float(gains @ x))
        return best
