"""Mehrotra's predictor-corrector step, for any cones and any way to solve Newton's equations.

The predictor aims straight at the optimum. How far it gets sets the μ on the central path at
which the corrector aims, and gives the corrector its second-order term.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compat.arrays import Array

#: The share of the way to the boundary that the shortest and the longest steps go.
CAUTIOUS, BOLD = 0.8, 0.99
#: A prediction that cannot go this far has its second-order term damped in proportion.
TRUSTED = 0.5


class ScaledCone(ABC):
    """A cone at a slack s and a multiplier z, scaled so that both are the one `point`."""

    point: Array

    @abstractmethod
    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        """The longest primal and dual steps that stay inside."""

    @abstractmethod
    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        """What ds + dz must be to reach the central path at μ, given a prediction of each."""


class Direction(NamedTuple):
    """The step of the variables, the scaled steps (ds, dz) of each cone, and the lengths of the
    primal and the dual step."""

    dv: Array
    steps: list[tuple[Array, Array]]
    primal: float
    dual: float

    @property
    def shortest(self) -> float:
        """The length that both sides can go, up to a full step."""
        return min(1.0, self.primal, self.dual)


def step(
    cones: Sequence[ScaledCone],
    degree: int,
    newton: Callable[[list[Array], bool], tuple[Array, list[tuple[Array, Array]]]],
    *,
    recorrections: int = 0,
    equal_lengths: bool = False,
) -> Direction:
    """The next direction, with lengths that stay well inside the cones.

    `newton(targets, accurate)` solves Newton's equations with ds + dz equal to each cone's target.
    The correction is itself corrected up to `recorrections` times, while the step grows. A
    quadratic objective needs `equal_lengths`.
    """

    def towards(targets: list[Array], accurate: bool) -> Direction:
        dv, steps = newton(targets, accurate)
        limits = [cone.limits(*pair) for cone, pair in zip(cones, steps, strict=True)]
        lengths = np.min([(np.inf, np.inf), *limits], axis=0)
        return Direction(dv, steps, *([lengths.min()] * 2 if equal_lengths else lengths.tolist()))

    def corrected(guess: Direction) -> Direction:
        trust = min(1, guess.shortest / TRUSTED)
        pairs = zip(cones, guess.steps, strict=True)
        return towards([cone.target(mu, trust * ds, dz) for cone, (ds, dz) in pairs], True)

    d = towards([-cone.point for cone in cones], False)
    gap = sum(float(np.vdot(cone.point, cone.point)) for cone in cones)
    predicted_gap = sum(
        float(np.vdot(cone.point + min(1, d.primal) * ds, cone.point + min(1, d.dual) * dz))
        for cone, (ds, dz) in zip(cones, d.steps, strict=True)
    )
    mu = min(1, predicted_gap / (gap or 1)) ** 2 * gap / degree
    d = corrected(d)
    for _ in range(recorrections):
        if d.shortest == 1 or (again := corrected(d)).shortest <= d.shortest:
            break
        d = again
    fraction = CAUTIOUS + (BOLD - CAUTIOUS) * d.shortest
    return d._replace(primal=min(1.0, fraction * d.primal), dual=min(1.0, fraction * d.dual))
