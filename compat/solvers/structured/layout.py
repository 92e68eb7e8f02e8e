"""A program, renumbered and sorted into the arrays that the method works on."""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Indices
from compat.conic import Affine, Inequality, Program
from compat.conic.linalg import Sparse
from compat.solvers.structured import presolve
from compat.solvers.structured.term_groups import Stack, gather


class RowGroup(NamedTuple):
    """matrix · v + constant ∈ cones, with a cone in each row of `constant`.

    Power cones have `shares`. The others are second-order cones, which at width 1 are half-lines.
    """

    matrix: Array | Sparse
    transpose: Array | Sparse
    constant: Array
    shares: Array | None


class MatrixInequality(NamedTuple):
    """Σ stacks + constant ⪰ 0."""

    stacks: list[Stack]
    constant: Array


class Eliminated(NamedTuple):
    """Θ ⪰ 0 with host + factorᵀ Θ factor ⪰ 0, at the cost ⟨cost, Θ⟩.

    `diagonal` · diag Θ is part of the equalities whose multipliers are v[multipliers].
    """

    places: Indices
    host: MatrixInequality
    factor: Array
    cost: Array
    start: Array
    diagonal: Array
    multipliers: Indices


class Layout:
    """The unknowns v are the `primal` scalars, then multipliers up to `dense`, then local scalars.

    The eliminated variable is not among them. Stationarity and the equalities together read
    Σ Aᵀz + coupling · v + offset = 0, where the offset is minus the cost on the scalars.
    """

    def __init__(self, program: Program, cost: Affine) -> None:
        choice, self._length = presolve.eliminable(program), program.size
        if choice and len(choice.copied):
            program = presolve.with_copies(program, choice.copied)
        eliminated = (choice.own, choice.host) if choice else ()
        others = [q for q in program.inequalities if q not in eliminated]
        program = copy(program)
        program.rows += [q.diagonal() for q in others if len(q.constant) == 1]
        merged = program.grouped_rows()
        zero = [rows.expression for rows in merged if rows.kind == "zero"]
        equalities = presolve.independent(zero[0]) if zero else Affine.of(np.zeros(0))
        local = presolve.local_scalars(merged, presolve.uses(program)[:-1] == 0)

        kept = ~local
        if choice:
            kept[choice.term.index] = False
        self.primal = int(kept.sum())
        self.dense = self.primal + len(equalities)
        self.size = self.dense + int(local.sum())
        self.multipliers = slice(self.primal, self.dense)
        self._scalars = np.r_[np.flatnonzero(kept), np.flatnonzero(local)]
        self._place = np.full(program.size + 1, -1)
        self._place[self._scalars] = np.r_[: self.primal, self.dense : self.size]

        costs = cost.gradient(program.size)
        self.start, self.cost = self._renumber(program.start), self._renumber(costs)
        self.constant = float(cost.constant[0])
        self.offset = -self.cost
        self.offset[self.multipliers] = equalities.constant
        self.coupling = self._couple(equalities)
        self.inequalities = [self._gather(q) for q in others if len(q.constant) > 1]
        self.hosts_last = bool(choice and choice.host is program.inequalities[-1])
        self.groups = []
        for rows in merged:
            if rows.kind != "zero":
                A, b = self._matrix(rows.expression), rows.expression.constant
                shares = np.c_[rows.exponent, 1 - rows.exponent] if rows.kind == "power" else None
                self.groups.append(RowGroup(A, A.T, b.reshape(-1, rows.width), shares))
        self.eliminated = choice and self._eliminate(choice, program.start, costs, equalities)

        orders = [len(q.constant) for q in program.inequalities if len(q.constant) > 1]
        cones = [len(g.constant) * (1 if g.shares is None else 3) for g in self.groups]
        self.order = max(orders, default=0)
        self.degree = sum(orders + cones) or 1

    def _renumber(self, values: Array) -> Array:
        v = np.zeros(self.size)
        v[self._place[self._scalars]] = values[self._scalars]
        return v

    def values(self, v: Array, theta: Array | None) -> Array:
        """The program's own vector."""
        values = np.zeros(len(self._place) - 1)
        values[self._scalars] = v[self._place[self._scalars]]
        if self.eliminated:
            values[self.eliminated.places] = theta
        return values[: self._length]

    def _matrix(self, e: Affine) -> Array | Sparse:
        """The coefficients of v: dense if full, or small, since sparse products start slowly."""
        shape, column = (len(e), self.size), self._place[e.column]
        dense = 5 * len(e.row) > len(e) * self.size or (len(e) + 100) * self.size**2 < 1e7
        if self.size > self.dense or not dense:
            return sp.csr_array((e.coefficient, (e.row, column)), shape=shape)
        A = np.zeros(shape)
        np.add.at(A.ravel(), e.row * np.intp(self.size) + column, e.coefficient)
        return A

    def _couple(self, e: Affine) -> sp.coo_array | None:
        """[[0, Eᵀ], [E, 0]] for the equalities Ev + e = 0, or None without any."""
        if not len(e):
            return None
        kept = self._place[e.column] >= 0
        i, j = self.primal + e.row[kept], self._place[e.column[kept]]
        entries = np.tile(e.coefficient[kept], 2), (np.r_[i, j], np.r_[j, i])
        return sp.csr_array(entries, shape=(self.size, self.size)).tocoo()

    def _gather(self, inequality: Inequality) -> MatrixInequality:
        return MatrixInequality(gather(inequality.terms, self._place), inequality.constant)

    def _eliminate(
        self, choice: presolve.Choice, start: Array, costs: Array, equalities: Affine
    ) -> Eliminated:
        host, term = choice.host, choice.term
        others = tuple(other for other in host.terms if other is not term)
        D = np.zeros((0, len(term.index)))
        if len(equalities):
            D = equalities.matrix(len(start))[:, term.index.diagonal()].toarray()
        touched = np.flatnonzero(D.any(axis=1))
        return Eliminated(
            places=term.index,
            host=self._gather(replace(host, terms=others)),
            factor=np.sqrt(term.sign) * term.factor[0],
            cost=costs[term.index] * (1 + np.eye(len(term.index))) / 2,
            start=start[term.index],
            diagonal=D[touched],
            multipliers=self.primal + touched,
        )
