"""The arguments for a centre besides the quadratic one: midpoints, and the set alone."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.norms import reach
from compat.checker.proofs import RiskProof
from compat.errors import CertificateError
from compat.estimators.central import quadratic
from compat.estimators.diagonal import is_diagonal
from compat.estimators.polyhedral.auxiliary import auxiliary_directions, capped_rows
from compat.estimators.polyhedral.columns import Contrast, Directions, Task
from compat.estimators.polyhedral.coordinate_design import Coordinates
from compat.estimators.size import is_large
from compat.model import Problem
from compat.proof import complete, provable
from compat.solvers.solution import CLOSED_FORM


def midpoints(contrast: Contrast) -> Contrast:
    """The same tests and argument, for the midpoints of the ranges of the rows of B."""
    old = contrast.certificate
    proof = old.proof | {"midpoints": True}
    if "coordinate" in proof:
        proof["coordinate"] = capped_rows(proof["coordinate"])
    new = complete(old.problem, old.H, proof)
    expected = contrast.expected * new.risk_bound / (contrast.bound or 1)
    return Contrast(new, expected, contrast.solution)


def _auxiliary(problem: Problem) -> tuple[Directions, Array]:
    """Where the data cannot lower the bound, all of ε goes to the intervals."""
    directions = Directions(problem, auxiliary_directions(problem))
    return directions, directions.thresholds(directions.even, True)


def cone_alone(task: Task) -> Contrast:
    """The quadratic argument, with no part for the data."""
    problem, (directions, t) = task.problem, _auxiliary(task.problem)
    relaxation = replace(task, tighten=True).relaxation(centred=True, diagonal=is_diagonal(problem))
    solved = relaxation.solve(task.options)
    certificate = directions.proved(t, quadratic.argument(solved, 0 * t))
    return Contrast(certificate, solved.value, solved.solution)


def closed_forms(task: Task) -> Iterator[Contrast]:
    """The midpoints of the rows' ranges over the set, and the centre of its own ℓr ball."""
    problem, (directions, t), B = task.problem, _auxiliary(task.problem), task.problem.B
    rows = Coordinates(task).widths(B)[1] | {"weights": np.zeros((len(B), len(t)))}
    proofs: list[RiskProof] = [{"coordinate": rows, "midpoints": True}]
    if not is_large(problem):  # that ball would invert the maps of the set
        with rigorous():
            tree, r = provable(problem.signal).statement, problem._metric.exponent or 2
            proofs.append({"constant": {"centre": reach(tree, Interval.of(B), r).centre.mid}})
    for proof in proofs:
        with suppress(CertificateError):
            yield Contrast(directions.proved(t, proof), np.inf, CLOSED_FORM)
