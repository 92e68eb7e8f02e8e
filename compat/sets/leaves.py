"""Balls, boxes and polytopes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp

from compat import arrays
from compat.arrays import Array
from compat.checker.tree import Proof
from compat.conic import Affine, Congruence, Program, Rows, conjugate, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.conic.terms import square_root
from compat.errors import InputError
from compat.sets import symbols
from compat.sets.base import ConvexSet
from compat.sets.compiler import Compiler, Point, Rule, Step, subset
from compat.sets.forms import Form, congruent, pushed, weighted
from compat.sets.frames import Frame, Outline
from compat.sets.lifting import Lift


class LpBall(ConvexSet):
    """‖x‖_p ≤ radius, for 1 ≤ p ≤ ∞. The radius may be a SymPy expression.

    >>> LpBall(2, p=1, radius=3).support([1, -2])
    6.0
    """

    p: float
    radius: Any
    _kind = "ball"

    EUCLIDEAN = Rule("ℓ2 ball", "W = w·I, τ = ρ²w", r"W=wI,\quad\tau=\rho^2w", exact=True)
    LARGE_P = Rule(
        "ℓp ball, p > 2",
        "W = Diag(w), τ = ρ²‖w‖_{p/(p−2)}, w ≥ 0",
        r"W=\operatorname{Diag}(w),\quad\tau=\rho^2\|w\|_{p/(p-2)},\quad w\ge0",
        exact=False,
    )
    SMALL_P = Rule(
        "ℓp ball, 1 < p < 2",
        "W = W′ + Diag(w) ⪰ 0, τ = ρ²(‖vec W′‖_{p*} + ‖w‖∞), w ≥ 0",
        r"W=W'+\operatorname{Diag}(w)\succeq0,\quad"
        r"\tau=\rho^2(\|\operatorname{vec}W'\|_{p^*}+\|w\|_\infty),\quad w\ge0",
        exact=False,
    )
    DIAMOND = Rule(
        "ℓ1 ball",
        "W ⪰ 0, τ = ρ² max W_ii",
        r"W\succeq0,\quad\tau=\rho^2\max_iW_{ii}",
        exact=True,
    )

    def __init__(self, dim: int, p: float = 2, radius: Any = 1) -> None:
        dim, p = arrays.count(dim, "dim"), arrays.exponent(p, "p")
        self._declare(dim, dim=dim, p=p, radius=symbols.scalar(radius, "radius", signed=False))

    def _enclose(self) -> Outline:
        return Outline.of_box(np.full(self.dim, -self.radius), np.full(self.dim, self.radius))

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        return self.radius * lp_norm(d, conjugate(self.p)), {}

    def _epigraph(self, program: Program, w: Affine) -> Affine:
        return program.norm(w * self.radius, conjugate(self.p), signed=False)

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        if self.radius == 0:
            lift.program.zero(x)
        elif self.p == np.inf or self.dim == 1:
            lift.program.nonnegative(stack([alpha * self.radius - x, alpha * self.radius + x]))
        elif self.p == 2:
            lift.program.add(Rows("second_order", stack([alpha * self.radius, x]), self.dim + 1))
        else:
            lift.program.nonnegative(alpha - lift.program.norm(x / self.radius, self.p))
        return {}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        program, n, p = compiler.program, self.dim, self.p
        radius = self.radius or frame.thickness.min()
        F = np.eye(n) / radius
        if p >= 2 or n == 1 or compiler.diagonal:
            w = program.weights(n if p > 2 else 1)
            cost = program.norm(Affine.scalars(w), conjugate(max(p / 2, 1)), signed=False)
            w = np.resize(w, n)
            rule, form = self.LARGE_P if p > 2 else self.EUCLIDEAN, weighted(F, w, cost)
            return Step(rule, form, witness=lambda point: {"roots": point.roots(w) / radius})
        W = program.matrix(n, eliminable=p == 1)
        if p == 1:
            w, cost = program.weights(0), program.largest(Affine.scalars(W.diagonal()))
        else:
            w, (i, j), q = program.weights(n, 0.5), np.tril_indices(n), conjugate(p)
            entries = Affine.scalars(W[i, j]) - Affine.scalars(w[i]) * (i == j).astype(float)
            cost = program.norm(entries * np.where(i == j, 1, 2 ** (1 / q)), q)
            cost += program.largest(Affine.scalars(w))

        def witness(point: Point) -> Proof:
            roots = np.resize(point.roots(w), n)
            return {"V": square_root(point.values[W]) / radius, "roots": roots / radius}

        rule = self.DIAMOND if p == 1 else self.SMALL_P
        return Step(rule, congruent(F[None], W, cost), witness=witness)


class Box(ConvexSet):
    """lower ≤ x ≤ upper: two vectors, or a vector and a number. Ends may be equal or infinite.

    >>> [0.5, 7] in Box([0, 1], [1, np.inf])
    True
    """

    lower: Array
    upper: Array
    _kind = "box"

    RULE = Rule(
        "box",
        "W = Σ w_i (x_i − m_i)², τ = Σ w_i h_i², for the sides m_i ± h_i, w ≥ 0",
        r"W=\sum_iw_i(x_i-m_i)^2,\quad\tau=\sum_iw_ih_i^2,\quad w\ge0",
        exact=False,
    )

    def __init__(self, lower: Any, upper: Any) -> None:
        lower = arrays.vector(lower, "lower", infinite=True)
        upper = arrays.vector(upper, "upper", infinite=True)
        dim = max(len(lower), len(upper))
        if {len(lower), len(upper)} - {1, dim}:
            raise InputError(f"Box: lower has shape {lower.shape}, but upper {upper.shape}")
        lower, upper = (arrays.frozen(np.resize(end, dim)) for end in (lower, upper))
        for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(f"Box is empty: entry {i} must lie in [{lower[i]:g}, {upper[i]:g}]")
        self._declare(dim, lower=lower, upper=upper)

    @cached_property
    def _symmetric(self) -> bool:
        return bool((self.lower == -self.upper).all())

    def _enclose(self) -> Outline:
        return Outline.of_box(self.lower, self.upper)

    def _cuts(self) -> Array:
        return np.asarray(np.eye(self.dim)[np.isfinite(self.lower) != np.isfinite(self.upper)])

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        return (d * np.where(d > 0, self.upper, np.where(d < 0, self.lower, 0))).sum(axis=1), {}

    def _epigraph(self, program: Program, w: Affine) -> Affine:
        if np.isinf(self.upper).any():
            return super()._epigraph(program, w)
        return (w * self.upper).sum()

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        fixed = self.lower == self.upper
        for sign, end, rows, require in (
            (1, self.lower, fixed, lift.program.zero),
            (1, self.lower, ~fixed & np.isfinite(self.lower), lift.program.nonnegative),
            (-1, self.upper, ~fixed & np.isfinite(self.upper), lift.program.nonnegative),
        ):
            if rows.any():
                require((x[np.flatnonzero(rows)] - alpha * end[rows]) * sign)
        return {}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        closed = np.isfinite(self.lower) & np.isfinite(self.upper)
        lower, upper = self.lower[closed], self.upper[closed]
        half = np.where(upper > lower, (upper - lower) / 2, frame.thickness[closed])
        F, w = np.eye(self.dim)[closed] / half[:, None], compiler.program.weights(len(half))
        offsets = centred * (frame.centre[closed] - (lower + upper) / 2) / half
        form = weighted(F, w, Affine.scalars(w).sum(), offsets)
        return Step(self.RULE, form, witness=lambda point: {"roots": point.roots(w) @ F})


class Anything(Box):
    """The whole space, standing in for a node that a proof leaves out by the subset rule."""

    def __init__(self, dim: int) -> None:
        super().__init__(np.full(dim, -np.inf), np.inf)

    def _map(self, change: Any) -> ConvexSet:
        return self

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        return super()._dual(d)[0], {"ignored": True}

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        return {"ignored": True}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        return subset(self.dim, Affine.of(0.0))


class Polytope(ConvexSet):
    """The convex hull of the rows of `vertices`.

    >>> Polytope([[0, 0], [2, 0], [0, 1]]).support([1, 1])
    2.0
    """

    vertices: Array
    _kind = "polytope"
    _symmetric = False

    VERTICES = Rule(
        "polytope",
        "W ⪰ 0, τ = max vᵀWv over the vertices v",
        r"W\succeq0,\quad\tau=\max_kv_k^\top Wv_k",
        exact=True,
    )
    PAIRS = Rule(
        "symmetrised polytope",
        "W ⪰ 0, τ = max (u − v)ᵀW(u − v)/4 over the pairs of vertices",
        r"W\succeq0,\quad\tau=\tfrac14\max_{k,l}(v_k-v_l)^\top W(v_k-v_l)",
        exact=True,
    )

    def __init__(self, vertices: Any) -> None:
        vertices = arrays.matrix(vertices, "vertices")
        self._declare(vertices.shape[1], vertices=vertices)

    def _enclose(self) -> Outline:
        return Outline.of_box(self.vertices.min(axis=0), self.vertices.max(axis=0))

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        return (d @ self.vertices.T).max(axis=1), {}

    def _epigraph(self, program: Program, w: Affine) -> Affine:
        return program.largest(self.vertices @ w)

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        shares, first = Affine.scalars(lift.program.weights(len(self.vertices))), self.vertices[0]
        origin = first * (np.abs(first) > 10 * np.ptp(self.vertices, axis=0))  # if it is far out
        lift.program.zero(shares.sum() - alpha)
        lift.program.zero((self.vertices - origin).T @ shares + alpha * origin - x)
        return {}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        program, (edges, Y) = compiler.program, self._affine_hull()
        # Pairs grow quadratically. Past a limit, a cone for the best shift of the polytope serves.
        pairs = not centred and (len(Y) * np.count_nonzero(Y, axis=1).max()) ** 2 < 4e7
        rank = Y.shape[1]
        if pairs:
            i, j = np.triu_indices(len(Y), 1)
            points = (sp.csr_array(Y)[i] - sp.csr_array(Y)[j]) / 2
            F = np.eye(rank, rank + 1)
        else:
            points = sp.csr_array(np.column_stack([Y, np.ones(len(Y))]))
            F = np.eye(rank + 1)
        form = Form(rank, (), Affine.of(0.0))
        if len(F):
            W, ones = program.matrix(len(F)), np.ones((1, len(F)))
            squares = sp.csr_array(sp.kron(points, ones)).multiply(sp.kron(ones, points))
            cost = program.largest(Affine.scalars(W).mapped(squares))
            form = Form(rank, (Congruence(F[None], W),), cost)
        offset = None if pairs else frame.centre - self.vertices[0]
        form, _ = pushed(program, form, edges.T, np.ones(rank), frame, offset)
        return Step(
            self.PAIRS if pairs else replace(self.VERTICES, exact=centred),
            form if centred else form.uncentred(),
            witness=lambda point: {"V": form.absolute_root(point.values, frame.centre)},
        )

    def _affine_hull(self) -> tuple[Array, Array]:
        """Independent edges from the first vertex, and the coordinates of every vertex in them."""
        edges = self.vertices - self.vertices[0]
        R, order = sl.qr((edges / nonzero(np.abs(edges).max(axis=0))).T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(R.diagonal()) > 1e-13 * np.abs(R[0, 0]))
        Y = np.empty((len(edges), rank))
        Y[order] = sl.solve_triangular(R[:rank, :rank], R[:rank]).T
        return edges[order[:rank]], Y * (np.abs(Y) > 1e-14)
