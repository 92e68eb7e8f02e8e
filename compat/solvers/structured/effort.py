"""What a solve will cost, from the sizes alone."""

import numpy as np

from compat.conic import Program, Weights
from compat.solvers.structured import presolve
from compat.solvers.structured.stacks import WIDE

#: A typical number of iterations, and the speed of a matrix product on one core.
ITERATIONS, FLOPS = 18, 4e10


def effort(program: Program) -> tuple[float, float]:
    """Roughly the seconds and the bytes that `solve` needs: good to a small factor."""
    choice = presolve.eliminable(program)
    local = presolve.local_scalars(program.rows, presolve.uses(program)[:-1] == 0)
    m = len(choice.term.index) if choice else 0
    equalities = sum(len(rows.expression) for rows in program.rows if rows.kind == "zero")
    dense = float(program.size - local.sum() - (choice.saving if choice else 0) + equalities)
    equalities += len(choice.copied) if choice else 0
    calls = 1 + len({(rows.kind, rows.width) for rows in program.rows})
    flops, numbers = dense**3 * (2 if equalities else 1) / 3 + 100 * dense**2, 3 * dense**2
    for rows in program.rows:
        entries = len(rows.expression.row)
        flops += 4e4 * len(rows.expression) * (rows.kind == "power") + 2e3 * entries
        flops += min(entries, len(rows.expression) * dense) * dense * (entries > dense**2 / 100)
        numbers += 20 * entries
    for inequality in program.inequalities:
        N = len(inequality.constant)
        calls += N > 1
        flops += 70 * N**3
        numbers += 50 * N**2
        if choice and inequality is choice.own:
            continue
        k = min(m, N) if choice and inequality is choice.host else 0
        terms = [term for term in inequality.terms if not choice or term is not choice.term]
        indices = [term.index for term in terms if isinstance(term, Weights)]
        weights = len(np.unique(np.concatenate(indices))) if indices else 0
        wide = narrow = 0.0
        for term in terms:
            flops += 20 * term.factor.size * N
            numbers += 5 * term.factor.size
            if not isinstance(term, Weights):
                entries = int((term.index >= 0).sum()) // 2
                if len(term.factor) == 1 and len(term.index) >= WIDE:
                    wide += entries
                else:
                    narrow += entries
        flops += weights * (weights + 200) * (N + k**2 / 2) + narrow * (narrow + 500) * N**2 / 2
        flops += wide**2 * (200 + 5 * N * (k > 0)) + 4 * (weights + narrow) * N**3 * (wide > 0)
    return float(ITERATIONS * (4e-4 * calls + flops / FLOPS)), float(8 * numbers)
