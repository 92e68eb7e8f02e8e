"""Pairs of signals that are hard to tell apart, and the lower bound on the risk that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compat import arrays
from compat.arrays import Array
from compat.conic import Affine, Program, Rows, stack, whiten
from compat.conic.linalg import nonzero
from compat.errors import InputError, SolverError
from compat.estimators.channels import rough_means
from compat.estimators.many_signals import many_signals
from compat.estimators.size import is_large, working
from compat.estimators.unbounded import bounded_part
from compat.linear_maps import LinearMap
from compat.model import Problem
from compat.model.extension import RESOLUTION
from compat.sets import ConvexSet, as_node, queries
from compat.sets.geometry.membership import Membership
from compat.sets.roundings import from_inside
from compat.solvers.feasibility import feasible_steps
from compat.solvers.first_order import GAP, VectorSolver
from compat.solvers.threads import blas_threads
from compat.solvers.vector_programs import FEASIBLE, Answer

#: The relative accuracy of a first-order step in the search for a pair.
SEARCH_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class LowerBound:
    """A lower bound on the minimax risk, from `lower_bound`.

    Attributes
    ----------
    value : float
        No estimator of any kind has a valid risk bound below this.
    signals : ndarray, shape (2, n)
        Two signals that no test tells apart with both error probabilities at most ε.
    method : {"pair", "many"}
        With "pair", `value` is half the distance between the images of `signals` under B. With
        "many" it is larger, and comes from sampling that errs with probability below 1e-9.

    Examples
    --------
    >>> import compat as cc
    >>> bound = cc.lower_bound(cc.Problem([[1]], cc.LpBall(1), cc.Gaussian(0.1)))
    >>> bound.method, round(float(np.ptp(bound.signals)) / bound.value, 3)
    ('pair', 2.0)
    """

    value: float
    signals: Array
    method: str = "pair"


class Ascent(NamedTuple):
    """A pair with ‖B(x − y)‖ = `length`, and the `tangent` of the norm there. `lifted` has a row
    for each signal that is not a mirror image: its variables, followed by those of its operands."""

    length: float
    tangent: Array
    lifted: Array


#: Adds to a program that two signals look alike.
Constraint = Callable[[Program, Affine, Affine], None]


def _farthest(problem: Problem, X: ConvexSet, alike: Constraint, seen: Array, seed: Any) -> Array:
    """Points x and y of X that are `alike`, with ‖B(x − y)‖ at a local maximum.

    The norm is convex, so maximising its tangent never lowers it. `seen` guides the starts. Exact
    steps are dear in a large matrix cone, so there the first-order solver searches, for as long as
    it converges, and only the last steps are exact.
    """
    program, geometry, B = Program(), queries(X), problem.B
    scaling, rng = geometry.scaling, arrays.generator(seed)
    x = Membership(program).point(X, scaling)[0]
    mirrored = as_node(X)._is_symmetric
    y = -x if mirrored else Membership(program).point(X, scaling)[0]
    alike(program, x, y)
    solver = VectorSolver(program)
    is_rough = may_be_rough = "semidefinite" in program.kinds and solver.favours_first_order(GAP)

    def minimise(cost: Affine) -> Answer:
        nonlocal is_rough
        if is_rough:
            [answer] = solver.first_order.minimise_each([cost], gap=SEARCH_GAP)
            if is_rough := answer.status == "solved":
                return answer
        return solver.exact.minimise(cost)

    def climb(u: Array, steps: int) -> Ascent:
        best = Ascent(0.0, u, geometry.middle.values[None])
        for _ in range(steps):
            try:
                answer = minimise(((y - x) * (u @ B)).sum())
            except SolverError:
                break
            w = B @ (x - y).at(answer.values)
            if answer.status != "solved" or problem.norm(w) <= (1 + 1e-6) * best.length:
                break
            lifted = np.array([answer.values[run] for _, run in program.points])
            best = Ascent(problem.norm(w), u := problem._metric.subgradient(w), lifted)
        return best

    shape = B @ whiten(np.vstack([seen, np.diag(1 / scaling.scale)]))[0]
    longest = np.argsort(-np.linalg.norm(shape, axis=1))[: 8 if problem.loss == np.inf else 2]
    starts = list(np.linalg.svd(shape, full_matrices=False)[0].T[:4])
    starts += [np.eye(1, len(B), k)[0] for k in longest]
    starts += list(rng.standard_normal((6, shape.shape[1])) @ shape.T)
    early = sorted((climb(u, 3) for u in starts), key=lambda ascent: -ascent.length)[:3]
    late = [climb(ascent.tangent, 30) for ascent in early]
    best = max(early + late, key=lambda ascent: ascent.length)
    if may_be_rough:
        is_rough = False
        best = climb(best.tangent, 3)
    centre, steps = geometry.repaired(best.lifted)
    return np.asarray(steps[0] * [[1], [-1]] if mirrored else centre + steps[[0, -1]])


def _far_apart(problem: Problem, X: ConvexSet, alike: Constraint) -> Array:
    """The same for a large problem, roughly: the best of a few starts, and one step of ascent."""
    program, B = Program(), problem.B
    x, y = (Membership(program).point(X, queries(X).scaling)[0] for _ in range(2))
    alike(program, x, y)
    solver, rows = VectorSolver(program), B.shape[0]

    def best(tangents: Array) -> Array:
        costs = [((y - x) * (u @ B)).sum() for u in tangents]
        answers = solver.minimise_each(costs, gap=GAP, rough=True, inside=True)
        pairs = [np.array([x.at(a.values), y.at(a.values)]) for a in answers if a.feasible]
        if not pairs:
            raise SolverError("the solver found no two signals that the tests cannot tell apart")
        return max(pairs, key=lambda pair: problem.norm(B @ (pair[0] - pair[1])))

    if problem.loss == np.inf and rows <= 8:
        return _moved_into(X, best(np.eye(rows)))
    first, second = best(np.random.default_rng(0).standard_normal((2, rows)))
    return _moved_into(X, best(problem._metric.subgradient(B @ (first - second))[None]))


def _moved_into(X: ConvexSet, pair: Array) -> Array:
    """A pair that obeys X to a solver's tolerance, moved truly into it. If closed forms do not show
    that a little way towards the centre, an exact solver finds the points of its operands."""
    geometry, centre = queries(X), queries(X).scaling.centre
    for share in np.r_[0, np.geomspace(FEASIBLE, SEARCH_GAP, 5)]:
        if as_node(X)._evidently_holds(moved := pair + share * (centre - pair)).all():
            return np.asarray(moved)
    points, scale = geometry.point_program, geometry.scaling.scale
    nearest = partial(points.compiled.exact.minimise, Affine.of(0.0), rough=True)
    middle = nearest().values
    lifted = np.array([nearest(squares=(points.x - x) / scale).values for x in pair])
    steps = feasible_steps(points.model.program, middle, lifted)
    return np.asarray(points.x.at(middle) + steps[:, : X.dim] * scale)


def worst_pair(problem: Problem, H: Array, joint: int) -> Array:
    """Two signals with ‖HᵀA(x − y)‖∞ ≤ 2, in the 2-norm too on the first `joint` columns, and
    B(x − y) nearly as long as that allows."""
    seen = H.T @ problem.A

    def alike(program: Program, x: Affine, y: Affine) -> None:
        apart = (x - y).mapped(seen[joint:])
        program.nonnegative(stack([2 - apart, 2 + apart]))
        if joint:
            program.add(Rows("second_order", stack([2.0, seen[:joint] @ (x - y)]), joint + 1))

    def distance(x: Array, y: Array) -> float:
        r = seen @ (x - y)
        return float(max(np.abs(r).max(initial=0), np.linalg.norm(r[:joint])) / 2)

    with blas_threads(0):
        if is_large(problem):
            return _drawn_in(_far_apart(problem, problem.signal, alike), distance)
        return _drawn_in(_farthest(problem, problem.signal, alike, seen, 0), distance)


def _drawn_in(pair: Array, distance: Callable[[Array, Array], float]) -> Array:
    """The pair, moved towards its midpoint until its distance is safely below 1."""
    middle = pair.mean(axis=0)
    for margin in np.geomspace(1e-8, 1, 9):
        if (now := distance(*pair)) < 1 - 1e-9:
            break
        pair = middle + (pair - middle) * (1 - margin) / max(now, 1)
    return pair


def lower_bound(
    problem: Problem, method: str = "pair", *, seed: int | np.random.Generator | None = 0
) -> LowerBound:
    """Find a risk that no estimator of any kind can beat.

    Beside `risk_bound`, it tells how much a better method could still gain. For sub-Gaussian noise
    it is that of the Gaussian law, which the model allows. For ε ≥ 1/2 it is 0.

    Parameters
    ----------
    problem : Problem
        The model, as for `design`.
    method : {"pair", "best"}, optional
        "pair" finds two signals whose data look alike. "best" also tries a Gaussian prior on the
        signal, and keeps the larger bound. That needs sub-Gaussian noise and a solid set.
    seed : int or numpy.random.Generator, optional
        The source of the random numbers.

    Returns
    -------
    LowerBound

    Examples
    --------
    >>> from compat import Gaussian, LpBall
    >>> round(lower_bound(Problem([[1]], LpBall(1), Gaussian(0.1))).value, 4)
    0.1645
    """
    if not isinstance(method, str) or method not in ("pair", "best"):
        raise InputError(f"method must be 'pair' or 'best', not {method!r}")
    plain = working(bounded_part(problem), by_cones=method == "best")[0]
    pair = _two_signals(plain, seed)
    many = many_signals(plain, arrays.generator(seed)) if method == "best" else 0.0
    value, winner = (many, "many") if many > pair.value else (pair.value, "pair")
    return LowerBound(value, pair.signals[:, : problem.signal.dim], winner)


def _two_signals(problem: Problem, seed: Any) -> LowerBound:
    with blas_threads(0):
        alike, distance, seen = _indistinguishable(problem)
        X = from_inside(problem.signal)
        if is_large(problem):
            pair = _drawn_in(_far_apart(problem, X, alike), distance)
        else:
            pair = _drawn_in(_farthest(problem, X, alike, seen, seed), distance)
    if problem.epsilon >= 0.5 - 1e-6:
        pair[1] = pair[0]
    # The pair is drawn together by as much as rounding may have moved it out of the set.
    B, middle = problem.B, pair.mean(axis=0)
    rounding = 1e-10 * queries(problem.signal).scaling.scale + np.spacing(np.abs(pair)).sum(axis=0)
    length, doubt = problem.norm(B @ (pair[0] - pair[1])), problem.norm((B * rounding).T).sum()
    pair = middle + (pair - middle) * (1 - doubt / length if doubt < length else 0)
    value = problem.norm(B @ (pair[0] - pair[1])) / 2
    return LowerBound(value * (1 - 1e-9), arrays.frozen(pair))


Test = tuple[Constraint, Callable[[Array, Array], float], Array]


def _indistinguishable(problem: Problem) -> Test:
    """When no test tells two signals apart, with both error probabilities at most ε."""
    noise = problem._original.noise
    if not noise._is_random:
        return _equal(problem)
    rule = _hellinger if noise._has_counts else _whitened
    return rule(problem, noise._blur(min(problem.epsilon, 0.5 - 1e-6)))


def _equal(problem: Problem) -> Test:
    """With their errors, the signals give the same data, to a hundredth of the resolution."""
    seen = problem.noise._additive.whitened(problem.A)

    def alike(program: Program, x: Affine, y: Affine) -> None:
        program.zero((x - y).mapped(RESOLUTION * seen))

    return alike, lambda x, y: 100 * float(np.abs(seen @ (x - y)).max()), seen


def _whitened(problem: Problem, blur: float) -> Test:
    """The means are within `blur` of each other, in the metric of the covariance."""
    white = problem.noise._additive.whitened(problem.A) / blur
    seen = white
    if not is_large(problem):
        U = np.linalg.svd(white * queries(problem.signal).scaling.scale, full_matrices=False)[0]
        seen = U.T @ white
    return _within(seen), lambda x, y: float(np.linalg.norm(white @ (x - y))), seen


def _within(seen: LinearMap) -> Constraint:
    def alike(program: Program, x: Affine, y: Affine) -> None:
        program.define(w := program.variable(seen.shape[0]), (x - y).mapped(seen))
        program.add(Rows("second_order", stack([1.0, w]), len(w) + 1))

    return alike


def _hellinger(problem: Problem, blur: float) -> Test:
    """The means a and b have D = Σ(√a_i − √b_i)² ≤ blur²."""
    A, largest_D = problem.A, blur**2
    top = nonzero(rough_means(problem))
    seen = A / np.sqrt(largest_D * top)[:, None]

    def alike(program: Program, x: Affine, y: Affine) -> None:
        # (√a − √b)² = (a − b)²/(a + b + 2√(ab)), which has no cancellation at large counts.
        a, b, root, shares = (program.variable(len(A)) for _ in range(4))
        program.zero(stack([(A / top[:, None]) @ x - a, (A / top[:, None]) @ y - b]))
        program.mean(a, b, root)
        program.mean(shares, a + b + 2 * root, (a - b) * np.sqrt(top / largest_D))
        program.nonnegative(1 - shares.sum())

    def distance(x: Array, y: Array) -> float:
        a, b = np.sqrt(np.maximum(A @ x, 0)), np.sqrt(np.maximum(A @ y, 0))
        return float(np.linalg.norm(a - b) / np.sqrt(largest_D))

    # A large problem takes the quadratic form of D at the largest means, and is then drawn in.
    return _within(seen / 2) if is_large(problem) else alike, distance, seen
