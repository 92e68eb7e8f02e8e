"""Balls, boxes and polytopes."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.linalg as sl
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays, linear_maps
from compat.arrays import Array, Mask
from compat.checker.proofs import SupportProof
from compat.conic import Affine, Congruence, Program, Rows, conjugate, lp_norm, stack
from compat.conic.gauges import Entries, Squares
from compat.conic.linalg import left_inverse, nonzero
from compat.conic.program import Kind
from compat.errors import InputError
from compat.linear_maps import LinearMap, dense
from compat.sets import symbols
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.forms import Form, Span
from compat.sets.calculus.record import Rule
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.projections import within_total
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.node import Node

#: Pairs of vertices grow quadratically. Past this many coefficients, a cone for the best shift of a
#: polytope serves for its symmetrisation.
MAX_PAIRS = 4e7
#: Where a polytope is thinner than this share of its size, a slab stands in for it. The slab costs
#: about that share of a bound, and the rounding in an exact rule 1e-16 over that share.
THIN = 1e-8


class NormBall(Node):
    """The ball of a norm that is at least the ∞-norm, and at most the 1-norm."""

    radius: symbols.Scalar
    _is_symmetric = _holds_origin = _is_nonempty = _has_exact_support = True

    def _norm(self, points: Array, *, dual: bool = False) -> Array:
        raise NotImplementedError

    def _enclose(self) -> Slabs:
        return Slabs.of_box(np.full(self.dim, -self.radius), np.full(self.dim, self.radius))

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        return self.radius * self._norm(d, dual=True), {}

    def _evidently_holds(self, points: Array) -> Mask:
        return np.asarray(self._norm(points) < self.radius)

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        return bool(self._norm(x[None])[0] <= alpha * self.radius + slack.sum())


class LpBall(NormBall, saved=True):
    """‖x‖_p ≤ radius: a ball about the origin.

    Parameters
    ----------
    dim : int
        The number of coordinates of x.
    p : float, optional
        The exponent of the norm, from 1 to `np.inf`. With 1 the ball is a model of sparse signals,
        with 2 it bounds their energy, and with `np.inf` it bounds every entry.
    radius : float or sympy.Expr, optional
        The bound on the norm.

    Examples
    --------
    >>> LpBall(2, p=1, radius=3).support([1, -2])
    6.0
    """

    p: float
    _kind = "ball"
    _is_separable = True
    _exponent = property(lambda self: self.p)
    _spectratope_order = property(lambda self: self.dim if self.p >= 2 else 0)

    _RULE = Rule("ℓ2 ball", "$W(x) = w‖x‖², $tau = ${rho2}w, w ≥ 0", exact=True)
    _LARGE_P = Rule("ℓ$p ball", "$W(x) = Σ w_i x_i², $tau = $rho2$norm, w ≥ 0", exact=False)
    _SMALL_P = Rule(
        "ℓ$p ball",
        "$W(x) = xᵀPx, $tau = $rho2(‖vec(P − Diag w)‖_$q + max w_i), P ⪰ 0, w ≥ 0",
        exact=False,
    )
    _DIAMOND = Rule("ℓ1 ball", "$W(x) = xᵀPx, $tau = ${rho2}max P_ii, P ⪰ 0", exact=True)

    def __init__(self, dim: int, p: float = 2, radius: symbols.Scalar = 1) -> None:
        dim = arrays.count(dim, "dim")
        self._declare(dim, dim=dim, p=arrays.exponent(p, "p"), radius=symbols.radius(radius))

    def _norm(self, points: Array, *, dual: bool = False) -> Array:
        return lp_norm(points, conjugate(self.p) if dual else self.p)

    def _nearest(self, x: Array) -> Array | None:
        if self.p == np.inf:
            return np.asarray(np.clip(x, -self.radius, self.radius))
        if self.p == 1:
            return np.copysign(within_total(np.abs(x), self.radius), x)
        if self.p == 2:
            length = lp_norm(x, 2)
            return x if length <= self.radius else np.asarray(x / length * self.radius)
        return None

    def _maximisers(self, d: Array) -> Array | None:
        """The case of equality in Hölder's inequality."""
        largest = np.abs(d).max(axis=1, keepdims=True)
        shares = np.abs(d) / np.where(largest > 0, largest, 1)
        points = np.sign(d) * shares ** (conjugate(self.p) - 1)
        return np.asarray(self.radius * points / nonzero(lp_norm(points, self.p))[:, None])

    def _support_epigraph(self, program: Program, w: Affine) -> Affine:
        return program.norm(w * self.radius, conjugate(self.p), signed=False)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        if self.radius == 0:
            model.linear("zero", x, scaling)
        elif self.p == np.inf or self.dim == 1:
            model.program.nonnegative(stack([alpha * self.radius - x, alpha * self.radius + x]))
        elif self.p == 2:
            model.program.add(Rows("second_order", stack([alpha * self.radius, x]), self.dim + 1))
        else:
            with model.program.ball("lp", x, alpha * self.radius, self.p):
                model.program.nonnegative(alpha - model.program.norm(x / self.radius, self.p))
        return {}

    def _chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        if self.p >= 2 or self.dim == 1 or diagonal:  # below 2, a diagonal W costs as at p = 2
            return self._LARGE_P if self.p > 2 else self._RULE
        return self._SMALL_P if self.p > 1 else self._DIAMOND

    def _cone_rule(self, builder: Builder) -> Pair:
        """The cones of section 4.5.2. For p ≥ 2 it is Hölder's inequality on Σ w_i x_i². For
        p < 2, W = W′ + Diag(w), and Hölder's inequality bounds xᵀW′x entry by entry."""
        n, p, norm = self.dim, self.p, builder.program.norm
        rho = builder.thickened(self.radius)
        if builder.rule in (self._RULE, self._LARGE_P):
            w = builder.weights(np.full(n, rho), equal=p <= 2)
            tau = norm(w * rho**2, conjugate(p / 2), signed=False) if p > 2 else w[:1] * rho**2
            return builder.squares(w, np.eye(n)), tau
        W, index = builder.matrix(np.full(n, rho))
        w = builder.weights(np.full(n, rho if p > 1 else np.inf), start=0.5)
        if p == 1:  # the largest entry of W ⪰ 0 is on its diagonal, and w does not help
            return W, builder.program.gauge(Squares, index, sp.eye_array(n, format="csr"))
        return W, builder.program.gauge(Entries, index, w.column, conjugate(p))


class Box(Node, saved=True):
    """lower ≤ x ≤ upper.

    Parameters
    ----------
    lower, upper : float or array_like
        The bounds, which may be equal or infinite. A number serves for every coordinate. An image
        is flattened row by row.
    dim : int or tuple of int, optional
        The dimension, or the shape of an image. By default it is that of the bounds.

    Examples
    --------
    >>> [0.5, 7] in Box([0, 1], [1, np.inf])
    True
    >>> Box(0, 1, dim=3)
    Box(lower=0, upper=1, dim=3)
    """

    lower: Array
    upper: Array
    _kind = "box"
    _is_nonempty = _has_exact_support = _is_separable = True
    _is_symmetric = cached_property(lambda self: bool((self.lower == -self.upper).all()))
    _holds_origin = property(lambda self: bool(((self.lower <= 0) & (self.upper >= 0)).all()))
    _spectratope_order = property(lambda self: 0 if self._inequalities().shape[0] else self.dim)

    _RULE = Rule(
        "box",
        "$W(x) = Σ w_i $side², $tau = Σ w_i h_i², w ≥ 0",
        exact=False,
        note="The sums are over the finite sides of the box, which are m_i ± h_i.",
    )

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, dim: int | tuple[int, ...] | None = None
    ) -> None:
        lower, lower_shape = arrays.shaped(lower, "lower", infinite=True)
        upper, upper_shape = arrays.shaped(upper, "upper", infinite=True)
        shape = (max(len(lower), len(upper)),) if dim is None else arrays.shape(dim, "dim")
        table = arrays.common_shape({"the box": shape, "lower": lower_shape, "upper": upper_shape})
        dim = prod(shape)
        if {len(lower), len(upper)} - {1, dim}:
            raise InputError(
                f"Box: lower has shape {lower.shape} and upper {upper.shape}, but each must be a "
                f"number or have {dim} entries"
            )
        lower, upper = (arrays.frozen(np.full(dim, bound)) for bound in (lower, upper))
        if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            i = empty.argmax()
            raise InputError(f"Box is empty: entry {i} must lie in [{lower[i]:g}, {upper[i]:g}]")
        self._declare(dim, lower=lower, upper=upper, **({"table": table} if table else {}))

    def _text(self, depth: int) -> str:
        lower, upper = self.lower[0], self.upper[0]
        if self.dim == 1 or (self.lower != lower).any() or (self.upper != upper).any():
            return super()._text(depth).replace("table=", "dim=")
        dim = self._array_shape or self.dim
        return f"{type(self).__name__}(lower={lower:g}, upper={upper:g}, dim={dim})"

    def _enclose(self) -> Slabs:
        return Slabs.of_box(self.lower, self.upper)

    def _inequalities(self) -> LinearMap:
        one_sided = np.isfinite(self.lower) != np.isfinite(self.upper)
        return linear_maps.picking(np.flatnonzero(one_sided), self.dim)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        return (d * np.where(d > 0, self.upper, np.where(d < 0, self.lower, 0))).sum(axis=1), {}

    def _support_epigraph(self, program: Program, w: Affine) -> Affine:
        if np.isinf(self.upper).any():
            return super()._support_epigraph(program, w)
        return (w * self.upper).sum()

    def _evidently_holds(self, points: Array) -> Mask:
        return np.asarray(((self.lower < points) & (points < self.upper)).all(axis=1))

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        lower, upper = (end * np.where(np.isinf(end), 1, alpha) for end in (self.lower, self.upper))
        return bool(((lower - slack <= x) & (x <= upper + slack)).all())

    def _nearest(self, x: Array) -> Array | None:
        return np.asarray(np.clip(x, self.lower, self.upper))

    def _maximisers(self, d: Array) -> Array | None:
        if not np.isfinite([self.lower, self.upper]).all():
            return None
        return np.select([d > 0, d < 0], [self.upper, self.lower], self.lower / 2 + self.upper / 2)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        fixed = self.lower == self.upper
        sides: list[tuple[Kind, int, Array, Mask]] = [
            ("zero", 1, self.lower, fixed),
            ("nonnegative", 1, self.lower, ~fixed),
            ("nonnegative", -1, self.upper, ~fixed),
        ]
        for kind, sign, bound, chosen in sides:
            if len(i := np.flatnonzero(chosen & np.isfinite(bound))):
                entries = x if len(i) == self.dim else x[i]
                model.linear(kind, (entries - alpha * bound[i]) * sign, scaling[i])
        return {}

    def _cone_rule(self, builder: Builder) -> Pair:
        """The ellitope's rule about the middle. A side with an infinite bound gets no weight."""
        half = builder.thickened((self.upper - self.lower) / 2)
        closed = half < np.inf
        middle = np.where(closed, self.lower, 0) / 2 + np.where(closed, self.upper, 0) / 2
        w = builder.weights(half)
        tau = (w * np.where(closed, half, 0) ** 2).sum()
        return builder.squares(w, np.eye(self.dim), middle), tau


class Polytope(Node, saved=True):
    """x = Σ_k λ_k·vertices[k], with λ ≥ 0 and Σ λ_k = 1: the convex hull of some points.

    Parameters
    ----------
    vertices : array_like, shape (count, dim)
        One point in each row.

    Examples
    --------
    >>> Polytope([[0, 0], [2, 0], [0, 1]]).support([1, 1])
    2.0
    """

    vertices: LinearMap
    _kind = "polytope"
    _is_nonempty = _has_exact_support = True
    _holds_origin = property(lambda self: not linear_maps.count_nonzero(self.vertices, 1).all())
    _exponent = 1.0

    _RULE = Rule(
        "polytope",
        "$W(x) = ${own}ᵀP$own, $tau = max (v_k, 1)ᵀP(v_k, 1), P ⪰ 0",
        exact=True,
        note="The v_k are the vertices.",
    )
    _PAIRS = Rule(
        "symmetrised polytope",
        "$W(x) = xᵀPx, $tau = max (v_k − v_l)ᵀP(v_k − v_l)/4, P ⪰ 0",
        exact=True,
        note="The v_k are the vertices.",
    )

    def __init__(self, vertices: ArrayLike) -> None:
        vertices = linear_maps.checked(vertices, "vertices")
        self._declare(vertices.shape[1], vertices=vertices)

    def _enclose(self) -> Slabs:
        return Slabs.of_box(dense(self.vertices.min(axis=0)), dense(self.vertices.max(axis=0)))

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        return (d @ self.vertices.T).max(axis=1), {}

    def _maximisers(self, d: Array) -> Array | None:
        return np.array(dense(self.vertices[(d @ self.vertices.T).argmax(axis=1)]))

    def _support_epigraph(self, program: Program, w: Affine) -> Affine:
        return program.largest(w.mapped(self.vertices))

    def _evidently_holds(self, points: Array) -> Mask:
        """By the shares of the vertices that are nearest to equal."""
        if not linear_maps.is_factorable(self.vertices):
            return super()._evidently_holds(points)
        centre = self.vertices.mean(axis=0)
        back, rank = left_inverse(dense(self.vertices) - centre)
        shares = (points - centre) @ back
        shares += (1 - shares.sum(axis=1, keepdims=True)) / shares.shape[1]
        return np.asarray((shares > 0).all(axis=1) & (rank == self.dim))

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        shares = Affine.scalars(model.program.weights(self.vertices.shape[0]))
        first = dense(self.vertices[:1])[0]
        widths = self._outer_slabs.upper - self._outer_slabs.lower
        origin = first * (np.abs(first) > 10 * widths)  # where it is far out, so no vertex has a 0
        edges = sp.csr_array(self.vertices, copy=True)
        edges.data -= origin[edges.indices]
        edges.eliminate_zeros()
        model.program.zero(shares.sum() - alpha)
        model.program.define(x, shares.mapped(edges.T) + alpha * origin)
        return {}

    def _chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        Y = self._affine_hull.coordinates
        if not centred and (len(Y) * np.count_nonzero(Y, axis=1).max()) ** 2 < MAX_PAIRS:
            return self._PAIRS
        return replace(self._RULE, exact=centred)

    def _cone_rule(self, builder: Builder) -> Pair:
        """A convex form is largest at a vertex. Those of (X − X)/2 are halved differences.

        W acts on the coordinates y of the affine hull, and on (y, 1) unless pairs are used.
        """
        span = self._affine_hull
        Y, rank = span.coordinates, len(span.chart)
        if builder.rule is self._PAIRS:
            i, j = np.triu_indices(len(Y), 1)
            points, origin = (sp.csr_array(Y)[i] - sp.csr_array(Y)[j]) / 2, None
        else:
            points = sp.csr_array(np.column_stack([Y, np.ones(len(Y))]))
            origin = dense(self.vertices[:1])[0]
        if not (order := points.shape[1]):
            return builder.on_span(Form(rank, ()), span, origin), Affine.of(0.0)
        W = builder.program.matrix(order)
        tau = builder.program.gauge(Squares, W, points)
        form = Form(rank, (Congruence(np.eye(order, rank + 1)[None], W),))
        return builder.on_span(form, span, origin), tau

    @cached_property
    def _affine_hull(self) -> Span:
        """The span of the edges from the first vertex, with some of them as its basis."""
        edges = dense(self.vertices) - dense(self.vertices[:1])
        unit = nonzero(np.abs(edges).max(axis=0))
        Q, R, order = sl.qr((edges / unit).T, pivoting=True)
        rank = np.count_nonzero(np.abs(R.diagonal()) > THIN * np.abs(R[0, 0]))
        chart = sl.solve_triangular(R[:rank, :rank], Q[:, :rank].T) / unit
        Y = np.empty((len(edges), rank))
        Y[order] = sl.solve_triangular(R[:rank, :rank], R[:rank]).T
        residuals = np.abs(edges - Y @ edges[order[:rank]]).max(axis=0)
        return Span(Y * (np.abs(Y) > 1e-14), chart, Q[:, rank:].T / unit, residuals)
