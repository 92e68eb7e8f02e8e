"""From an observation to a point of the confidence set {u in X: ‖Hᵀ(ω − Au)‖∞ ≤ 1}."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compat.arrays import Array, Mask
from compat.checker.intervals import Interval
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.errors import InputError, SolverError
from compat.estimators.confidence import ConfidenceSets, Observation
from compat.estimators.point import Fitted, PointRule
from compat.model import Problem
from compat.proof import Certificate
from compat.sets import Product, as_node, queries
from compat.sets.geometry.membership import Membership
from compat.sets.geometry.scaling import Scaling
from compat.sets.maps import unshifted
from compat.solvers.vector_programs import RESOLVED, Compiled

#: How far past 1 a residual may be, for the solver's tolerance.
SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A recovery in full.

    Attributes
    ----------
    signal : ndarray
        The recovered u, a point of the signal set.
    value : ndarray
        The estimate. It is B u, except that the centre of a central estimate need not be the image
        of any signal, as with the ∞-norm.
    residual : float
        ‖Hᵀ(ω − Au)‖∞.
    consistent : bool
        Whether some signal of the set passes the tests of H; for a polyhedral estimate, whether the
        residual is at most 1. If not, the data reject the model at level ε.
    error_bound : float
        A bound on the error for this observation. It is at most `risk_bound`, and holds on the same
        event, of probability at least 1 − ε. Only a central estimate's can be smaller.

    Examples
    --------
    >>> import compat as cc
    >>> problem = cc.Problem(np.eye(2), cc.LpBall(2), cc.Gaussian(0.1))
    >>> diagnosis = cc.design(problem).diagnose([5, 0])
    >>> diagnosis.consistent, diagnosis.residual > 1
    (False, True)
    """

    signal: Array
    value: Array
    residual: Any
    consistent: Any
    error_bound: Any = np.inf


class Recovered(NamedTuple):
    """What a rule makes of one observation."""

    signal: Array
    value: Array
    consistent: bool
    error_bound: float


class Nearest:
    """The paper's recovery: a minimiser of ‖Hᵀ(ω − Au)‖∞ over X, compiled once.

    The least residual may be below 1, or as large as the `span` of the tests over the set. So the
    solver starts in a `unit` that suits the span, and refines it down to 1.
    """

    def __init__(self, sets: ConfidenceSets) -> None:
        self.sets, problem, joint = sets, sets.problem, sets.certificate._joint
        program, self.scaling = Program(), queries(problem.signal).scaling
        effects = sets.M.mid * self.scaling.scale
        self.span = 1 + float(np.abs(effects).sum(axis=1).max(initial=0))
        self.unit = max(1, self.span / RESOLVED)
        self.u, _ = Membership(program).point(problem.signal, self.scaling)
        finest = np.ones(program.size)
        finest[: problem.signal.dim] = RESOLVED / np.maximum(lp_norm(effects.T, 2), RESOLVED)
        r, self.data = program.variable(len(sets.M)), program.parameter(len(sets.M))
        program.zero(self.data - (sets.M.mid / self.unit) @ (self.u - self.scaling.centre) - r)
        self.limit = limit = Affine.scalars(program.weights(1))
        if joint:
            program.add(Rows("second_order", stack([limit, r[:joint]]), joint + 1))
        if joint < len(r):
            program.nonnegative(stack([limit - r[joint:], limit + r[joint:]]))
        finest = np.r_[finest, np.full(program.size - len(finest), 1 / self.unit)]
        self.compiled = Compiled(program, finest)

    def __call__(self, omega: Array) -> Array:
        data = self.sets.residuals(omega, self.scaling.centre)
        # Data far beyond the reach of the set are drawn in, which keeps the program solvable.
        data = data / max(1, np.abs(data).max(initial=0) / (1e6 * self.span))
        answer = self.compiled.minimise(self.limit, {self.data: data / self.unit})
        if answer.status != "solved":
            raise SolverError(f"Clarabel found the recovery problem {answer.status}")
        u = self.u.at(answer.values)
        if self.sets.statistic(omega, u) > 1.001 and answer.floor * self.unit < 1:
            raise SolverError("the noise is too small beside the set for Clarabel to resolve")
        return u


class Recovery:
    """The polyhedral recovery rule, compiled once."""

    #: Whether the problem is too large for dense matrices of the order of the signal.
    is_large = False

    def __init__(self, certificate: Certificate, tighten: bool) -> None:
        self.certificate, self.problem, self.tighten = certificate, certificate.problem, tighten

    @cached_property
    def sets(self) -> ConfidenceSets:
        return ConfidenceSets(self.certificate)

    @cached_property
    def nearest(self) -> Nearest:
        return Nearest(self.sets)

    def intervals(
        self, omega: Observation, F: Array, narrow: bool = True, n_jobs: int | None = None
    ) -> Array:
        """Proved lower and upper limits, as rows; an error if no signal explains ω."""
        if (limits := self.sets.intervals(omega, F, narrow=narrow, n_jobs=n_jobs)) is not None:
            return limits
        if self.is_large:
            raise inconsistency(self.problem)
        omega = Interval.of(omega).mid
        if (least := self.sets.statistic(omega, self.nearest(omega))) < 1 - 1e-4:
            raise SolverError("Clarabel could not find the limits of an interval")
        raise inconsistency(self.problem, f" (the least residual is {least:.4g}, above 1)")

    def __call__(self, omega: Array) -> Recovered:
        u, B = self._point(omega), self.problem.B
        return Recovered(u, B @ u, self._passes(omega, u), self.certificate.risk_bound)

    def _point(self, omega: Array) -> Array:
        """The point that the rule names. If that cannot be had, the other rule's serves."""
        if self.tighten and (u := self._consistent(omega)) is not None:
            return u
        try:
            return self.nearest(omega)
        except SolverError:
            if (u := self._consistent(omega)) is None:
                raise
            return u

    @cached_property
    def rule(self) -> PointRule:
        """The prior is in the units of a box around the set, so it depends on no others.

        A symmetric set has a true centre and no cap, and serves as the prior as it stands. But that
        mode is rough where the data say little, and a central estimate could seldom reach it.
        """
        X = self.problem.signal
        (lower, upper), scaling = as_node(X)._outer_slabs.box, queries(X).scaling
        if not (upper - lower <= 200 * scaling.scale).all():  # the slabs' box is far off
            upper, lower = X.support(np.eye(X.dim)), -X.support(-np.eye(X.dim))
        half = np.maximum((upper - lower) / 2, 1e3 * scaling.thickness)
        fitted: Fitted = "always"
        if unshifted(X)._is_symmetric:
            fitted = "if smooth" if self.certificate._is_central else "never"
        problem, scaling = self.problem, Scaling((lower + upper) / 2, half)
        return PointRule(problem, scaling, main_factor(problem), fitted)

    def _consistent(self, omega: Array) -> Array | None:
        def closest(N: Array, target: Array) -> Array | None:
            u = self.sets.closest(omega, N, target)
            if u is None or self.sets.passes_narrowly(omega, u):
                return u
            inside = self.sets.closest(omega, N, target, narrow=True)
            return u if inside is None else inside

        u = self.rule(omega, closest)
        return u if u is not None and self._passes(omega, u) else None

    def _passes(self, omega: Array, u: Array) -> bool:
        return self.sets.statistic(omega, u) <= 1 + SLACK


def inconsistency(problem: Problem, evidence: str = "") -> InputError:
    """The error for an observation whose confidence set is empty."""
    return InputError(
        "the observation is inconsistent with the model: no signal of the set explains it, so "
        f"the confidence set is empty{evidence}. The data reject the model at level "
        f"{problem.epsilon:g}; check A, the noise and the set"
    )


def main_factor(problem: Problem) -> Mask:
    """The entries that are taken for one sequence: all of the user's signal, or the factor of a
    product that has most of them."""
    X, main = problem._original.signal, np.zeros(problem.signal.dim, dtype=bool)
    factors = node._pieces() if isinstance(node := as_node(X), Product) else []
    runs = [run for Y, run in factors if 2 * Y.dim > X.dim]
    main[runs[0] if runs else slice(X.dim)] = True
    return main
