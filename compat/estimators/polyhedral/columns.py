"""Scaling directions into the columns of a contrast, and sharing ε among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval
from compat.checker.proofs import JointProof, RiskProof
from compat.model import Problem
from compat.proof import Certificate, complete, provable
from compat.proof.relaxation import Relaxation
from compat.sets import queries
from compat.sets.geometry.membership import scaled
from compat.solvers.solution import Options, Solution

#: Every threshold is raised by this factor, so that rounding cannot push the tails past ε.
ROUNDED_UP = 1 + 1e-9
#: The share of ε that is spread evenly, so that no column becomes uninformative.
RESERVE = 1e-3


@dataclass(frozen=True)
class Task:
    """A problem, with all that the caller said about how to treat it."""

    problem: Problem
    tighten: bool
    options: Options
    seed: object = 0
    n_jobs: int | None = None
    enclosure: tuple[Array, float] | None = None

    def solving(self, **changes: Any) -> Task:
        """The task with these changes to its options."""
        return replace(self, options=replace(self.options, **changes))

    def relaxation(self, *, centred: bool = False, diagonal: bool = False) -> Relaxation:
        """The program that bounds the error, as yet from the set alone."""
        X, B, loss = provable(self.problem.signal).set, self.problem.B, self.problem._metric
        return Relaxation(X, B, loss, centred=centred, diagonal=diagonal, tighten=self.tighten)

    def largest_means(self) -> Array:
        """The largest mean of the counts in each channel, or more if the time is up."""
        if not self.problem.noise._has_counts:
            return np.zeros(len(self.problem.A))
        return queries(self.problem.signal).support(self.problem._counted, timed=True)[0]


@dataclass(frozen=True, eq=False)
class Contrast:
    """A proved contrast, the bound that the solver expected of it, and its solve."""

    certificate: Certificate
    expected: float
    solution: Solution
    #: The rule that its program left out for its cost, if any.
    left_out: str = ""

    @property
    def bound(self) -> float:
        return self.certificate.risk_bound


class Directions:
    """The columns of U, with what their thresholds depend on: a proved variance, and a jump."""

    def __init__(self, problem: Problem, U: Array) -> None:
        self.problem, self.U, self.count = problem, U, U.shape[1]
        noise, self.proof = problem.noise, None
        self.jump = np.abs(U.T * noise._jumps).max(axis=1)
        additive = noise._law.variances(Interval.of(U.T))
        self.variance = np.maximum(Interval(additive.mid, 8 * additive.rad).upper, 0)
        if noise._has_counts:
            sums, self.proof = provable(problem.signal).support(U.T**2 @ problem._counted)
            self.variance += np.maximum(sums, 0) / noise._exposure

    @property
    def even(self) -> Array:
        """ε in equal shares."""
        return np.full(self.count, self.problem.epsilon / max(self.count, 1))

    def thresholds(self, delta: Array, exact: bool) -> Array:
        """For each column, a t with P(abs(uᵀξ) > t) ≤ δ. The contrast is U/t."""
        return ROUNDED_UP * self.problem.noise._threshold(self.variance, self.jump, delta, exact)

    def allocate(
        self, cost: Callable[[Array], tuple[float, Array]], delta: Array, curvature: float = 2
    ) -> Array:
        """Shares of ε that lower `cost`, a function of the thresholds, from where they start.

        `cost` returns its value and its derivatives in the logarithms of the thresholds, and grows
        like their power `curvature`. At the optimum, each share is proportional to that derivative
        times the elasticity of the threshold; this is a damped iteration towards that.
        """
        visited, step = [], 1 / (1 + curvature / 4)
        for _ in range(12 + int(2 * curvature)):
            t = self.thresholds(delta, True)
            value, slopes = cost(t)
            visited.append((value, delta))
            ideal = slopes * np.log(t / self.thresholds(delta * (1 + 1e-6), True))
            if not ideal.sum() > 0:
                break
            ideal = (1 - RESERVE) * self.problem.epsilon * ideal / ideal.sum()
            delta = delta ** (1 - step) * (ideal + RESERVE * self.even) ** step
            delta *= self.problem.epsilon / delta.sum()
        return min(visited, key=lambda pair: pair[0])[1]

    def proved(
        self, thresholds: Array, argument: RiskProof, joint: tuple[Array, JointProof] | None = None
    ) -> Certificate:
        """The certificate of U/thresholds, given the argument for its risk. `joint` holds columns
        to put in front, which are tested as one, and the proof of their tail."""
        tree, H = provable(self.problem.signal), self.U / thresholds
        linear = self.proof is not None or "coordinate" in argument
        conic = argument.get("conic") or argument.get("central") or {"signal": {}}
        proof = argument | {"boxes": tree.boxes if linear else tree.boxes_for(conic["signal"])}
        if self.proof is not None:
            proof["variances"] = scaled(self.proof, 1 / thresholds**2)
        if joint is not None:
            H, proof["joint"] = np.c_[joint[0], H], joint[1]
        return complete(self.problem, H, proof)
