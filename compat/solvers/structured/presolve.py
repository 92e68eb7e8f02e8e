"""Find what can be left out of the dense Newton system."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from compat.arrays import Indices, Mask
from compat.conic import Affine, Congruence, Inequality, Program, Rows
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.solvers.structured.system import LONG


class Choice(NamedTuple):
    """A matrix variable to eliminate: its own inequality, the other one, and its term there.

    Only equalities may hold its diagonal, so the entries that are in cones must be `copied`.
    """

    own: Inequality
    host: Inequality
    term: Congruence
    copied: Indices

    @property
    def saving(self) -> int:
        """How much smaller the dense system gets. A copy costs a scalar and a multiplier."""
        order = len(self.term.index)
        return order * (order + 1) // 2 - 2 * len(self.copied)


def uses(program: Program) -> Indices:
    """The number of terms that hold each scalar. A last entry absorbs the index -1."""
    count = np.zeros(program.size + 1, dtype=np.intp)
    for inequality in program.inequalities:
        for term in inequality.terms:
            count[term.index] += 1
    return count


def eliminable(program: Program) -> Choice | None:
    """The V ⪰ 0 that saves most, of those otherwise in one term GᵀVG, and in rows by diag V."""
    twice = uses(program) == 2
    in_rows, in_cones = np.zeros((2, program.size), dtype=bool)
    for rows in program.rows:
        in_rows[rows.expression.column] = True
        in_cones[rows.expression.column] |= rows.kind != "zero"
    choices = []
    for own in (q for q in program.inequalities if q.is_own and len(q.constant) > 1):
        index = own.terms[0].index
        diagonal = index.diagonal()
        if twice[index].all() and in_rows[index].sum() == in_rows[diagonal].sum():
            choices += [
                Choice(own, host, term, diagonal[in_cones[diagonal]])
                for host in program.inequalities
                for term in host.terms
                if isinstance(term, Congruence)
                and (host is not own and len(term.factor) == 1 and term.sign > 0)
                and np.array_equal(term.index, index)
            ]
    return max((c for c in choices if c.saving > 0), key=lambda c: c.saving, default=None)


def with_copies(program: Program, copied: Indices) -> Program:
    """The program with new scalars that equal these ones, and stand for them in all cones."""
    lifted, name = copy(program), np.arange(program.size)
    name[copied] = lifted.allocate(len(copied), program.start[copied])
    lifted.rows = []
    for rows in program.rows:
        renamed = replace(rows.expression, column=name[rows.expression.column])
        lifted.add(replace(rows, expression=renamed))
    lifted.zero(Affine.scalars(name[copied]) - Affine.scalars(copied))
    return lifted


def independent(equalities: Affine) -> Affine:
    """Equalities with the same solutions, none of which follows from the others."""
    E = equalities.matrix()
    M = E[:, np.unique(E.indices)].toarray()
    lengths = nonzero(np.linalg.norm(M, axis=1))
    R, order = sl.qr(M.T / lengths, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > 1e-11)
    constant = (equalities.constant / lengths)[order]
    implied = constant[:rank] @ np.linalg.solve(R[:rank, :rank], R[:rank, rank:])
    if np.abs(implied - constant[rank:]).max(initial=0) > 1e-7 * (1 + np.abs(constant).max()):
        raise SolverError("the equalities of the program contradict each other")
    return equalities[np.sort(order[:rank])]


def local_scalars(all_rows: Sequence[Rows], candidates: Mask) -> Mask:
    """Candidates that are in few and short cones, no two in the same one, long rows aside.

    Their Newton block is diagonal, plus one square for each long row. A few are not worth it.
    """
    none = np.zeros_like(candidates)
    if candidates.sum() < 100:
        return none
    candidates, patterns = candidates.copy(), []
    for rows in all_rows:
        e = rows.expression
        cone = e.row // rows.width
        short = np.bincount(cone)[cone] <= LONG
        if rows.kind != "nonnegative":
            candidates[e.column[~short | (rows.kind == "zero")]] = False
        entries = np.ones(short.sum()), (cone[short], e.column[short])
        patterns.append(sp.csr_array(entries, shape=(len(e) // rows.width, len(candidates))))
    if not patterns:
        return none
    pattern = sp.vstack(patterns, format="csr")
    meetings = (pattern.T @ pattern).tocsr()
    neighbours = np.diff(meetings.indptr)
    candidates &= (neighbours > 0) & (neighbours <= LONG)
    candidates &= sp.triu(meetings, 1) @ candidates == 0
    return candidates if candidates.sum() >= 100 else none
