"""Forecasts of time and memory, from sizes alone.

Each model counts a few kinds of work, and `RATES` holds the seconds that a unit of each takes on
one idle core. They suit work of a second or more, to a factor of about three; shorter work can take
many times its forecast. Choices go by forecasts, and not by a clock, so that the same call gives
the same result on every machine.

`python -m tests.benchmarks.costs` fits the rates again, and says how well the present ones do.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from compat.arrays import Indices
from compat.conic import Congruence, Program, Term, Weights
from compat.conic.gauges import Entries
from compat.solvers.structured import presolve
from compat.solvers.structured.term_groups import WIDE

#: For each model, the seconds per unit of each entry of its `Forecast.work`.
RATES = {
    "structured": (7.2e-3, 4.5e-10, 4.5e-10, 4.5e-10),
    "reweighting": (3.5e-2, 1.75e-9),
    "general": (2e-2, 1e-8, 1e-4),
    "dense": (1.2e-2, 2.5e-10),
    "sparse": (1.33e-8,),
    "rows": (2e-3, 1e-4, 2e-6, 5e-9),
    "products": (0.15, 1.2e-4, 8e-8),
    "proof": (1.5e-8,),
}
#: How many times as many steps reweighting takes if the set has a hull.
WITH_HULL = 150 / 70
#: Past so many entries, the rows of the gauges alone would fill the memory.
TOO_MANY_ENTRIES = 2e7


class Forecast(NamedTuple):
    """The name of a model, the amounts of its kinds of work, and the bytes that it needs."""

    model: str
    work: tuple[float, ...]
    memory: float = 0.0

    @property
    def seconds(self) -> float:
        return float(np.dot(RATES[self.model], self.work))


def semidefinite(program: Program, solvers: Iterable[str]) -> dict[str, Forecast]:
    """The forecast of each named solver for a semidefinite program."""
    entries = sum(gauge.entries for gauge in program.gauges)
    written_out = cache(program.written_out)

    def forecast(solver: str) -> Forecast:
        if solver == "reweighting":
            return _reweighting(program)
        if entries > TOO_MANY_ENTRIES:
            return Forecast("general", (0, 0, entries), 500.0 * entries)
        return (_structured if solver == "structured" else _general)(written_out())

    return {solver: forecast(solver) for solver in solvers}


def _structured(program: Program) -> Forecast:
    """Python's overhead for each constraint; and the operations for the Newton system, the rows
    and the matrix inequalities, counted as those of a matrix product that would take as long."""
    choice = presolve.eliminable(program)
    local = presolve.local_scalars(program.rows, presolve.uses(program)[:-1] == 0)
    equalities = sum(len(rows.expression) for rows in program.rows if rows.kind == "zero")
    order = float(program.size - local.sum() - (choice.saving if choice else 0) + equalities)
    is_pivoted = equalities or (choice and len(choice.copied))
    system = (2 if is_pivoted else 1) * order**3 / 3 + 100 * order**2
    numbers = 3 * order**2
    constraints = 1 + len({(rows.kind, rows.width) for rows in program.rows})
    row_work = matrix_work = 0.0
    for rows in program.rows:
        count, entries = len(rows.expression), len(rows.expression.row)
        row_work += 2e3 * entries
        if rows.kind == "power":
            row_work += 4e4 * count
        if entries > order**2 / 100:
            row_work += min(entries, count * order) * order
        numbers += 20 * entries
    for inequality in program.inequalities:
        N, factors = len(inequality.constant), sum(term.factor.size for term in inequality.terms)
        if N > 1:
            constraints += 1
        matrix_work += 70 * N**3 + 20 * factors * N
        numbers += 45 * N**2 + 5 * factors
        if choice and inequality is choice.host:
            others = [term for term in inequality.terms if term is not choice.term]
            matrix_work += _newton_blocks(others, N, min(N, len(choice.term.index)))
        elif not (choice and inequality is choice.own):
            matrix_work += _newton_blocks(inequality.terms, N, 0)
    return Forecast("structured", (constraints, system, row_work, matrix_work), 8 * numbers)


def _newton_blocks(terms: Sequence[Term], N: int, k: int) -> float:
    """The work of the Newton blocks in an inequality of order N, under a kernel of order k."""
    rows = np.concatenate([[], *(term.index for term in terms if isinstance(term, Weights))])
    weights, wide, narrow = len(np.unique(rows)), 0.0, 0.0
    for term in terms:
        if isinstance(term, Congruence):
            entries = float((term.index >= 0).sum()) / 2
            if len(term.factor) == 1 and len(term.index) >= WIDE:
                wide += entries
            else:
                narrow += entries
    by_slabs = weights * (weights + 200) * (N + k**2 / 2)
    return (
        min(by_slabs, len(rows) ** 2 * (N + 30 * k))
        + narrow * (narrow + 500) * N**2 / 2
        + wide**2 * (200 + 2 * N if k else 200)
        + (4 * (weights + narrow) * N**3 if wide else 0)
    )


def _reweighting(program: Program) -> Forecast:
    """Python's overhead for each matrix, and the operations of a step, which are cubic."""
    inequalities = program.binding
    orders = np.array([len(index) for index in program.matrices], dtype=float)
    work = 75 * np.sum(orders**3) + 2e4 * sum(len(r.expression.row) for r in program.rows)
    work += sum(150.0 * len(g.index) ** 3 for g in program.gauges if isinstance(g, Entries))
    numbers = 30 * np.sum(orders**2)
    for inequality in inequalities:
        N, factors = len(inequality.constant), sum(term.factor.size for term in inequality.terms)
        work += 16 * N**3 + 8 * factors * N
        numbers += 12 * N**2 + 5 * factors
    steps = WITH_HULL if len(inequalities) > 1 else 1
    matrices = len(orders) + len(inequalities) + 2
    return Forecast("reweighting", (steps * matrices, steps * work), 8 * numbers)


def _general(program: Program) -> Forecast:
    """A sparse solver factors a dense block for each inequality, with a row for every entry."""
    blocks = np.array([len(inequality.constant) ** 2 / 2 for inequality in program.inequalities])
    work = len(blocks), (blocks**3).sum(), program.size
    return Forecast("general", work, 200 * blocks @ blocks)


def dense_and_sparse(variables: int, row_lengths: Indices) -> tuple[Forecast, Forecast]:
    """The dense solver and Clarabel, on a vector program whose dense rows have these lengths."""
    n, k = float(variables), len(row_lengths)
    dense = Forecast("dense", (1, n**3 + 3 * k * n**2))
    return dense, Forecast("sparse", (row_lengths.sum() * min(k, n),))


def rows(count: int, size: int, rank: int) -> Forecast:
    """So many rows of the coordinate design, each of which has `size` scalars for the set and
    `rank` dense equalities for the data."""
    return Forecast("rows", (count, count * size, count * size * rank, count * size * rank**2))


def products(order: int, rows: int) -> Forecast:
    """Choosing the weights of the products of so many inequalities, in order − 1 dimensions."""
    return Forecast("products", (1, order**2, order * rows * (order + rows)))


def proof(order: int) -> Forecast:
    """Writing and checking the proof of a design."""
    return Forecast("proof", (order**3,))
