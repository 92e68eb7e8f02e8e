"""The cone of a set, as users see it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg as sl
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.checker.intervals import Interval
from compat.conic import Inequality, Program, whiten
from compat.errors import CertificateError, InputError, LimitError, SolverError
from compat.model import LpLoss
from compat.proof.products import products
from compat.proof.relaxation import Relaxation, Solved, proved_radius
from compat.proof.trees import provable
from compat.sets import as_node, queries, walk
from compat.sets.base import ConvexSet, Typeset, bracketed, checked, numeric
from compat.sets.calculus.compiler import compile_set
from compat.sets.calculus.record import Step
from compat.sets.symbols import has_symbols
from compat.solvers.cvxpy_model import Model, Multiplier, cvxpy, is_moderate
from compat.solvers.routing import checked_options
from compat.solvers.solution import Options
from compat.solvers.threads import blas_threads

if TYPE_CHECKING:
    from cvxpy import Expression
    from sympy import MatrixBase


@dataclass(frozen=True, eq=False)
class Gap:
    """The maximum of xᵀVx over a set lies between `lower`, its value at `point`, and `upper`."""

    upper: float
    point: Array
    lower: float


class Cone(Typeset):
    """The pairs (V, τ), with V ⪰ 0, for which the library's rules prove xᵀVx ≤ τ on a set.

    The paper calls this a cone compatible with the set. ``X.cone()`` returns it.

    Parameters
    ----------
    X : ConvexSet
        The set.
    tighten : bool, optional
        As for `ConvexSet.cone`.

    Examples
    --------
    >>> from compat import LpBall
    >>> round(LpBall(2, np.inf).cone().bound([[1, 1], [1, 1]]), 5)
    4.0
    """

    def __init__(self, X: ConvexSet, *, tighten: bool = False) -> None:
        self.set, self.tighten = checked(X, "the set"), bool(tighten)

    def __repr__(self) -> str:
        return f"{bracketed(self.set, 3)}.cone({'tighten=True' if self.tighten else ''})"

    def constraints(self, V: Expression | ArrayLike, tau: Expression | float) -> list[Any]:
        """CVXPY constraints that say that (V, τ) lies in the cone.

        Their variables are named as in `multipliers`. One whose name ends in "(scaled)" is in
        units or in a basis that suit a solver.

        Parameters
        ----------
        V : cvxpy.Expression or array_like, shape (dim, dim)
        tau : cvxpy.Expression or float

        Returns
        -------
        list of cvxpy.Constraint

        Examples
        --------
        >>> from compat import LpBall
        >>> LpBall(2, np.inf).cone().constraints(np.eye(2), 2)[0].variables()[0].name()
        'w_1'
        """
        cp, n = cvxpy(), numeric(self.set, "the set").dim
        if not isinstance(V, cp.Expression):
            V = cp.Constant(arrays.symmetric(arrays.matrix(V, "V"), "V"))
        if V.shape != (n, n):
            raise InputError(f"V has shape {V.shape}, but {self.set} needs ({n}, {n})")
        program, centred = Program(), not as_node(self.set)._is_symmetric
        step = compile_set(program, self.set, centred, tighten=self.tighten)
        centre = queries(self.set).scaling.centre if centred else np.zeros(n)
        model = Model(program, self._named(step))
        root, added = step.W.root(program.start), None
        T = np.delete(np.eye(step.W.order), [] if centred else [n], axis=1)
        if not is_moderate(np.linalg.eigvalsh(T.T @ root.T @ root @ T)):
            T = np.hstack(whiten(root))
        x, cost = T[:n] + np.outer(centre, T[n]), cp.sum(model.expression(step.tau))
        if rule := self.tighten and products(self.set, True):  # here its weights are variables too
            one, hidden = np.eye(1, rule.x.shape[1]), step.W.hidden
            T = sl.block_diag(np.vstack([rule.x - centre[:, None] * one, one]), np.eye(hidden))
            x, w = (np.pad(M, ((0, 0), (0, hidden))) for M in (rule.x, np.eye(one.size)))
            S, U, (i, j) = rule.region.S @ w, rule.region.U @ w, rule.region.pairs
            N, s = cp.Variable((len(S), len(S)), name="N", nonneg=True), cp.Variable(name="s")
            added, cost = s * np.outer(w[0], w[0]) - S.T @ N @ S, cost + s
            added += U.T @ cp.diag(N[i, j]) @ U if len(U) else 0
        zero = np.zeros((T.shape[1],) * 2)
        W = model.matrix(Inequality(tuple(term.through(T) for term in step.W.terms), zero))
        W = W if added is None else W + added
        form = V if np.array_equal(x, np.eye(n)) else x.T @ V @ x
        units = np.outer(*[queries(self.set).scaling.scale] * 2)
        scaled = V if is_moderate(units) else cp.multiply(units, V)
        mirror = [] if V.is_symmetric() else [scaled == scaled.T]
        return [*model.constraints, *mirror, scaled >> 0, W >> form, cost <= tau]

    def multipliers(self, V: ArrayLike, *, solver: str | None = None) -> dict[str, Array]:
        """The multipliers with which the rules prove their least bound on xᵀVx.

        Parameters
        ----------
        V : array_like, shape (dim, dim)
            A positive semidefinite matrix.
        solver : str, optional
            As for `design`.

        Returns
        -------
        dict of ndarray
            For each step that `explain` shows, its letters: "w_1" is the w of step 1, and "Λ2_3a"
            is Λ_2 of line 3a. A box has a weight for each finite side. The values are a solver's;
            the thin slab that stands in for a flat direction is not among them.

        Examples
        --------
        >>> from compat import LpBall
        >>> LpBall(2, np.inf).cone().multipliers([[1, 1], [1, 3]])["w_1"].round(2)
        array([2., 4.])
        """
        solved = self._optimum(V, solver)
        values = solved.point.values * solved.unit**2
        return {name: letter.at(values) for name, letter in self._named(solved.signal).items()}

    def _optimum(self, V: ArrayLike, solver: str | None = None) -> Solved:
        X, options = numeric(self.set, "the set"), checked_options(solver)
        queries(X).require_nonempty("the set")
        F = self._root(V)
        with blas_threads(X.dim):
            return self._solved(F if len(F) else np.zeros((1, X.dim)), options)

    def _named(self, step: Step) -> dict[str, Multiplier]:
        from compat import display

        return display.named_multipliers(step, self.set, self.tighten)

    def _root(self, V: ArrayLike) -> Array:
        F, n = arrays.root(V, "V"), self.set.dim
        if F.shape[1] != n:
            raise InputError(f"V has shape {np.shape(V)}, but {self.set} needs ({n}, {n})")
        return F

    def _solved(self, F: Array, options: Options) -> Solved:
        """The solver's bound on ‖Fx‖."""
        centred = not as_node(self.set)._is_symmetric
        X, loss, centre = self.set, LpLoss(2, len(F)), np.zeros(len(F)) if centred else None
        return Relaxation(X, F, loss, centre, centred=centred, tighten=self.tighten).solve(options)

    def bound(self, V: ArrayLike | MatrixBase, *, solver: str | None = None) -> Any:
        """The least τ with (V, τ) in the cone: an upper bound on the maximum of xᵀVx over the set.

        For a bounded set the checker confirms the number. For an unbounded one, where rounding
        decides whether any bound holds, it is the solver's, from a point pushed into feasibility.

        Parameters
        ----------
        V : array_like, shape (dim, dim)
            A positive semidefinite matrix.
        solver : str, optional
            As for `design`.

        Returns
        -------
        float or sympy.Expr
            If the set or the diagonal of V has symbols, the bound is a formula, or else an
            `InputError` names the part of the set that has none.

        Examples
        --------
        >>> import sympy
        >>> from compat import LpBall
        >>> r = sympy.Symbol("r", positive=True)
        >>> (LpBall(2, 2, r) & LpBall(2, np.inf)).cone().bound(np.eye(2))
        2*Min(1, sqrt(2)*r/2)**2
        """
        X, options = self.set, checked_options(solver)
        if X.free_symbols or has_symbols(V):
            from compat.algebra.symbolic import bound_formula

            if self.tighten:
                raise InputError(f"no closed form for {self}: leave out tighten, or use subs")
            return bound_formula(X, V, lambda Y, U: Cone(Y).bound(U, solver=solver))
        F = self._root(V)
        with blas_threads(X.dim):
            return self._bound(arrays.matrix(V, "V"), F, options) if len(F) else 0.0

    def gap(self, V: ArrayLike, *, seed: int | np.random.Generator | None = 0) -> Gap:
        """`bound(V)` beside a point of the set that comes close to it, to see how loose it is.

        The point comes from rounding the dual matrix at random, and climbing from there.

        Parameters
        ----------
        V : array_like, shape (dim, dim)
            A positive semidefinite matrix.
        seed : int or numpy.random.Generator, optional
            The source of the random numbers.

        Returns
        -------
        Gap
            The maximum of xᵀVx over the set lies between its `lower` and its `upper`.

        Examples
        --------
        >>> from compat import LpBall
        >>> gap = LpBall(3, np.inf).cone().gap(3 * np.eye(3) - 1)
        >>> round(gap.lower, 4), round(gap.upper, 4)
        (8.0, 9.0)
        """
        X, rng, geometry = self.set, arrays.generator(seed), queries(self.set)
        geometry.require_compact("the set")
        F, upper, V = arrays.root(V, "V"), self.bound(V), arrays.matrix(V, "V")
        if not len(F):
            return Gap(upper, geometry.inner_point, 0.0)
        with blas_threads(X.dim):
            loss = LpLoss(2, len(F))
            relaxation = Relaxation(provable(X).set, F, loss, centred=True, tighten=self.tighten)
            shapes = [np.diag(geometry.scaling.scale)]
            with suppress(LimitError, SolverError, CertificateError):
                R = relaxation.solve(Options("structured", tolerance=1e-4)).hardest
                shapes += [] if R is None else [R]
            starts = [rng.standard_normal((8, R.shape[1])) @ R.T for R in shapes]
            points = np.vstack([*starts, geometry.inner_point])
            for _ in range(30):  # the form is convex, so the maximum of its tangent is no lower
                before = np.sum((points @ V) * points, axis=1)
                points = geometry.extreme_points(points @ V, rough=True)
                values = np.sum((points @ V) * points, axis=1)
                if np.allclose(values, before, rtol=1e-7, atol=0):
                    break
                points = points[np.argsort(-values)[: max(len(points) // 2, 3)]]
        best = points[np.sum((points @ V) * points, axis=1).argmax()]
        [answer] = geometry.point_program.support((V @ best)[None], rough=True)[1]
        centre, [step] = geometry.repaired(answer.values[None])
        point = centre + step
        return Gap(upper, point, float(point @ V @ point))

    def _bound(self, V: Array, F: Array, options: Options) -> float:
        X = self.set
        if queries(X).recession is None:
            queries(X).require_compact("the set")
            queries(X).require_faithful()
            # FᵀF may fall short of V by rounding, which matters if the set is long that way.
            # A diagonal that dominates the difference, in the units of the set, makes up for it.
            scale, gram = queries(X).scaling.scale, Interval.of(F.T) @ F
            rows = (abs((Interval.of(V) + V.T) * 0.5 - gram) @ scale).upper / scale
            F = np.vstack([F, np.diag(1.001 * np.sqrt(rows))])
            centre, loss = np.zeros(len(F)), LpLoss(2, len(F))
            radius, _ = proved_radius(X, Interval.of(F), centre, loss, options, False, self.tighten)
            return radius**2 * (1 + 1e-12)
        if any(node._kind == "cone" for node in walk(X)):
            return np.inf  # a parabola is unbounded along no ray, which a solver cannot tell
        try:
            return self._solved(F, options).value ** 2 * (1 + 1e-6)
        except CertificateError:
            return np.inf
