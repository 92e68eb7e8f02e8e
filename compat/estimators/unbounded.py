"""The lines along which a signal set has no end, and the tests that tell where a signal is on them.

A design then runs on the bounded problem of `proof.lines`. Far along its rays, a set looks like a
cylinder. So the inequalities that those rays leave behind cannot lower the worst case.

The tests of the lines pass within at least 200 standard deviations, so they take no ε to speak of.
They add up to 1/200 of the bias to the standard deviation of a shortest interval.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NoReturn, cast

import numpy as np
import scipy.linalg as sl
from flint import fmpq_mat

from compat import linear_maps
from compat.arrays import Array
from compat.checker.frames import are_zero
from compat.checker.lines import OPERATIONS, constraints, exact, kernel
from compat.checker.proofs import LinesProof
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.errors import CompatWarning, InputError
from compat.limits import require_memory
from compat.linear_maps import LinearMap, dense
from compat.model import Problem
from compat.model.problem import checked_problem
from compat.proof.lines import Lines, enclosed, relaxed
from compat.sets import Box, ConvexSet, Intersection, as_node, queries, statement, walk
from compat.sets.geometry.queries import SEEN, UNBOUNDED
from compat.solvers.threads import blas_threads

#: The tests of the lines pass within at least so many standard deviations. They then take no ε to
#: speak of, and add at most the inverse of this to a bound.
WIDE = 200.0
#: A response below this share of its terms is not told from rounding.
RESOLVED = 1e-12
#: Given tests must reproduce B on the lines to this accuracy.
UNBIASED = 1e-6
REMEDY = "intersect the set with a ball, or use fit"


def lines_of(problem: Problem) -> Lines | None:
    """None for a bounded set. It raises an error if the risk is infinite."""
    X = checked_problem(problem, bounded=False)._extended.signal
    if "_own_lines" not in vars(problem):
        with blas_threads(X.dim):
            is_bounded = queries(X).recession is None
            vars(problem)["_own_lines"] = None if is_bounded else _found(problem)
    return cast(Lines | None, vars(problem)["_own_lines"])


def bounded(problem: Problem) -> Problem:
    """The problem that a design runs on."""
    return lines.bounded if (lines := lines_of(problem)) else problem


def bounded_part(problem: Problem) -> Problem:
    """The problem on a bounded subset, which is long enough to hold the hardest pairs."""
    if not (lines := lines_of(problem)):
        return problem
    part = problem._extended._changed(signal=_part(lines))
    vars(part)["_origin"] = problem
    return part


def _part(lines: Lines) -> ConvexSet:
    """What the cuts leave of the signal set, once they are moved to a point of it."""
    if not lines.is_relaxed:
        return lines.bounded.signal
    middle = queries(X := lines.problem._extended.signal).inner_point
    shift = lines.steps.mid @ (lines.cut_rows @ middle)
    lower, upper = as_node(lines.bounded.signal)._outer_slabs.box
    cuts = [cut + middle for cut in lines.cuts()]
    cuts.append(Box(2 * lower - upper + shift, 2 * upper - lower + shift))  # it sets the units
    return Intersection(X.named("X"), *cuts)


def require_tested(problem: Problem, H: Array) -> None:
    """Refuse tests that are blind to a line along which Bx changes."""
    if not (lines := lines_of(problem)) or not lines.tests.size:
        return
    extended, W = problem._extended, lines.pilot.mid
    W = W / lp_norm(extended.noise._additive.whitened(extended.A @ W).T, 2)
    seen = (H / nonzero(lp_norm(extended.noise._additive.loadings(H).T, 2))).T @ extended.A @ W
    _, values, Vt = np.linalg.svd(seen)
    blind, moved = Vt[np.count_nonzero(values > UNBIASED**2) :].T, extended.B @ W
    missed = moved / nonzero(lp_norm(moved, 2))[:, None] @ blind
    if missed.size and lp_norm(missed, 2).max() > UNBIASED:
        direction = W @ blind @ missed[lp_norm(missed, 2).argmax()]
        _refuse(problem, direction, "the tests in H do not see it, but it changes Bx", "add a test")


def _refuse(problem: Problem, direction: Array, reason: str, remedy: str = REMEDY) -> NoReturn:
    n, names = problem.signal.dim, problem.labels.unknowns
    direction = direction / direction[np.abs(direction).argmax()]
    role, shown = "the signal set", direction[:n].round(4) + 0
    if not shown.any():
        role, shown = "the background", direction[n:].round(4) + 0
    text = np.array2string(shown, threshold=12, separator=", ")
    if (names or len(shown) > 12) and role == "the signal set":
        k = int(np.abs(shown).argmax())
        text += f", which is largest at {names[k] if names else f'entry {k}'}"
    raise InputError(
        f"{role} is unbounded in the direction {text}, and {reason}. So no finite risk bound "
        f"can be proved: {remedy}"
    )


def _found(problem: Problem) -> Lines:
    extended = problem._extended
    A, B, X, covariance = extended.A, extended.B, extended.signal, extended.noise._additive
    require_memory(300.0 * X.dim * (X.dim + A.shape[0]), "the lines of an unbounded set", REMEDY)
    if (node := next(_rounded_cylinders(X), None)) is not None:
        warnings.warn(
            f"bounds hold for the stored factor: a form of {node} is singular up to rounding, so "
            "far along its axis the two sets part. Pass the factors to Ellitope.from_factors",
            CompatWarning,
            stacklevel=2,
        )
    freed = _freed(X)
    cylinder = relaxed(X, iter(freed))
    V = kernel(F := constraints(statement(cylinder)))
    blind = kernel(exact(A) * V)
    if (is_moved := ~are_zero(exact(B) * V * blind).all(axis=0)).any():
        direction = enclosed(V * blind).mid[:, is_moved.argmax()]
        _refuse(problem, direction, "the data do not see it, but it changes Bx")
    # Each column of `blind` ends in a 1, at a line that the ones before it can stand in for.
    spare = [np.flatnonzero(~column)[-1] for column in are_zero(blind).T]
    W = _orthonormal(V * exact(np.delete(np.eye(V.ncols()), spare, axis=1)))
    response = covariance.whitened(enclosed(exact(A) * W).mid)
    terms = abs(A) @ np.abs(enclosed(W).mid) / covariance.sigma.reshape(-1, 1)
    lengths = nonzero(lp_norm(terms.T, 2))  # of each response, if nothing in it cancelled
    U, values, Vt = np.linalg.svd(response / lengths, full_matrices=False)
    if len(values) and values[-1] < RESOLVED * max(values[0], 1):
        direction = enclosed(W).mid @ (Vt[-1] / lengths)
        _refuse(problem, direction, "the data do not see it, except through the rounding of A")
    # The slabs are no thinner than the bounded parts of the set, which solvers would not resolve.
    scale = queries(cylinder).scaling.scale * ~are_zero(F).all(axis=0)
    white = covariance.whitened(U, transpose=True)
    tests = white / (WIDE + np.abs(white.T @ A) @ scale)
    unseen = enclosed(_orthonormal(V * blind)).mid
    reach = np.abs(enclosed(W).mid) @ (WIDE / lengths) + scale
    pins = unseen.T / nonzero(lp_norm(unseen.T * reach, 2))[:, None]
    proof: LinesProof = {"freed": freed, "pins": pins, "columns": float(tests.shape[1])}
    lines = Lines(problem, proof, tests)
    if not V.ncols() or queries(lines.bounded.signal).recession is not None:
        ray = queries(lines.bounded.signal if V.ncols() else X).recession
        assert ray is not None
        _refuse(problem, ray, "its expression does not show a whole line in that direction")
    return lines


def _rounded_cylinders(X: ConvexSet) -> Iterator[ConvexSet]:
    """The ellitopes whose factors have not quite the kernels of their forms, unless a bounded
    set above them cuts them off."""
    if any(getattr(node, "doubts", ()) for node in walk(X)) and queries(X).recession is not None:
        if getattr(node := as_node(X), "doubts", ()):
            yield X
        for Y in node._children:
            yield from _rounded_cylinders(Y)


def _orthonormal(V: fmpq_mat) -> fmpq_mat:
    """Nearly orthonormal columns with exactly the same span."""
    for _ in range(2 if V.ncols() else 0):
        triangle = np.linalg.qr(enclosed(V).mid).R
        V *= exact(sl.solve_triangular(triangle, np.eye(len(triangle))))
    return V


def _leaves(X: ConvexSet, M: LinearMap) -> Iterator[tuple[Any, LinearMap]]:
    """The boxes, the cones and the nodes with variables below them, each with the linear part of
    the map from the signal to its own point. The order is that of `relaxed`."""
    node: Any = as_node(X)
    if node._kind in ("box", "cone") or (node._kind in OPERATIONS and node._owns_children):
        yield node, M
    elif node._kind == "product":
        for Y, run in node._pieces():
            yield from _leaves(Y, M[run])
    elif node._kind == "preimage":
        yield from _leaves(node.operand, linear_maps.composed(node.M, M))
    elif node._kind in OPERATIONS:
        for Y in node._children:
            yield from _leaves(Y, M / node.factor if node._kind == "moved" else M)


def _freed(X: ConvexSet) -> list[Array]:
    """For each box and cone, the coordinates that have one end, and get infinitely far from it.

    If the sum of their distances from those ends is unbounded, a solver's ray shows some of them.
    """
    freed: list[Array] = []
    outward: list[tuple[Array, Array]] = []
    scaling = queries(X).scaling
    for node, M in _leaves(X, linear_maps.identity(X.dim)):
        if node._owns_children:
            freed += [mask for Y in node._children for mask in _freed(Y)]
            continue
        lower, upper = node._outer_slabs.box
        rows = dense(M) * (1.0 * np.isfinite(lower) - np.isfinite(upper))[:, None]
        freed.append(np.zeros(node.dim))
        outward.append((freed[-1], rows / nonzero(lp_norm(rows * scaling.scale, 2))[:, None]))
    while np.any(total := sum((1 - mask) @ np.abs(rows) for mask, rows in outward)):
        total = sum((1 - mask) @ rows for mask, rows in outward)
        points = queries(relaxed(X, iter(freed))).point_program
        answer = points.compiled.exact.minimise(-(points.x * total).sum(), rough=True)
        ray = points.x.at(answer.values) - points.scaling.centre
        if answer.status != "unbounded" and total @ ray < UNBOUNDED:
            break
        rises = [(1 - mask) * (rows @ ray) for mask, rows in outward]
        if not (top := max(rise.max() for rise in rises)) > 0:
            break
        for (mask, _), rise in zip(outward, rises, strict=True):
            mask[rise > SEEN * top] = 1
    return freed
