"""The weights of the test that gives the best confidence limit near a reference signal.

To choose that test, compute the limit for noise-free data from the reference: maximise bᵀu over
the signals u whose mean is within z standard deviations of the reference's. The Lagrange
multiplier of that constraint gives the weights.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.fits.space import Space
from compat.model import Discrete, SubGaussian
from compat.proof.confidence_set import balanced
from compat.sets import as_node, queries
from compat.sets.geometry.membership import Membership
from compat.solvers import boxes
from compat.solvers.deadlines import deadline
from compat.solvers.vector_programs import Compiled

#: If the set stops the signal within z standard deviations, a test may still help elsewhere. It is
#: then sought at this share of z.
NEARER = 0.2
#: The radius need only be met within this factor, as the limit depends on it to second order.
ROUGHLY = 1.2
#: The best tilt for a test of counts is about this many times z over its standard deviation, but
#: the normal of its inequality must stay above −1.
TILT, STEEP = 1.08, 0.8
#: Weights that are this close to those of a plain sum of counts are made so.
SNAP = 1e-4
#: Noise that is this share of the set's own size hardly lets an inner signal reach the boundary.
QUIET = 1e-5


class Aim:
    """The tests for one `reference` x, under a `noise` that has the variance at its mean."""

    def __init__(self, space: Space, reference: Array, noise: SubGaussian, z: float) -> None:
        self.space, self.reference, self.noise, self.z = space, reference, noise, z
        centre = np.ldexp(reference, -space.frame.exponents) * ~space.is_free
        self.scaling, self.H = space.scaling(noise, centre), space.directions(noise)
        self.response = self.H.T @ space.A * self.scaling.scale

    def __call__(self, b: Array) -> Array:
        """Weights with a variance of 1 for the upper limit on bᵀx; 0 if no test can help, or if
        there is no time."""
        space, scale = self.space, self.scaling.scale
        with rigorous():
            mapped = space.frame.mapped(Interval.of(b[None])).mid
        is_open = np.isinf(as_node(space.X)._outer_slabs.box)[::-1]
        [objective], [[unit]] = balanced(mapped, scale, is_open)
        if deadline().is_up or not (b.any() and unit < 1e290 and space.frame.determines(b[None])):
            return np.zeros(len(self.H))
        objective = objective * scale / unit
        multiplier = None if self.space.box is None else self._by_least_squares(objective)
        multiplier = self._by_cones(objective) if multiplier is None else multiplier
        return np.asarray(-self.H @ multiplier / nonzero(lp_norm(multiplier, 2)))

    def _by_least_squares(self, objective: Array) -> Array | None:
        """Over a box, the minimisers of ‖Rv‖² + (bᵀv − τ)² are the maximisers for all radii, as τ
        grows, and the multiplier is Rv itself."""
        assert self.space.box is not None
        R, box = self.response, (self.space.box - self.scaling.centre) / self.scaling.scale
        M = np.vstack([R, objective])
        tau, radius, sides = 3 * self.z, 0.0, dict[bool, Array]()
        for _ in range(24):
            if (v := boxes.least_squares(M, np.r_[np.zeros(len(R)), tau], *box)) is None:
                return None
            multiplier = R @ v
            before, radius = radius, float(np.linalg.norm(multiplier))
            is_stopped = len(sides) < 2 and abs(radius - before) < 1e-9 * radius
            if 1 / ROUGHLY < radius / self.z < ROUGHLY or is_stopped or tau > 1e12:
                break
            sides[radius > self.z] = np.array([tau, radius])
            tau *= min(self.z / max(radius, 1e-300), 100)
            if len(sides) == 2:  # the radius is piecewise linear in τ
                (low, short), (high, long) = sides[False], sides[True]
                tau = low + (high - low) * np.clip((self.z - short) / (long - short), 0.1, 0.9)
        return np.asarray(multiplier * (radius > NEARER * self.z))

    @cached_property
    def _program(self) -> tuple[Compiled, Affine, Affine, Affine]:
        program, scaling = Program(), self.scaling
        v = (Membership(program).point(self.space.X, scaling)[0] - scaling.centre) / scaling.scale
        w, shift = program.variable(len(self.response)), program.parameter(len(self.response))
        radius = program.parameter(1)
        program.zero(self.response @ v + shift - w)
        program.add(Rows("second_order", stack([radius, w]), len(w) + 1))
        return Compiled(program), v, shift, radius

    def _by_cones(self, objective: Array) -> Array:
        compiled, v, shift, radius = self._program
        with suppress(SolverError):
            for z in np.array([[self.z], [NEARER * self.z]]):
                answer = compiled.minimise((v * -objective).sum(), {radius: z}, rough=True)
                multiplier = answer.duals[shift.column]
                if answer.status in ("infeasible", "unbounded"):
                    break
                effect = np.linalg.norm(multiplier) * np.linalg.norm(self.response)
                if effect > 1e-5 * np.abs(objective).max():
                    return multiplier
        return np.zeros(len(shift))

    def for_counts(self, h: Array) -> Array:
        """The weights w of a test of counts whose inequality has the normal h, at a tilt of 1.

        That normal is exp(w) − 1. In an ill-posed problem, even a small departure of it from the
        multiplier lets signals through that the data cannot see. The tilt suits the reference.
        """
        noise = self.space.problem.noise
        c = 0 if isinstance(noise.dispersion, str) else noise.dispersion - 1
        lowest = STEEP * (np.log1p(c) / c if c else 1)
        h = h * min(TILT * self.z / noise._exposure, lowest / max(-h.min(), 1e-300))
        return np.asarray(np.log1p(-np.expm1(-c * h) / c if c else h))

    def likeness(self, weights: Array, others: list[Array], given_total: bool) -> float:
        """The largest correlation of a test with one of some others, near this reference.

        If the test is the best one there, the other's limit lies about 1/likeness times as far out.
        """
        H = np.column_stack([weights, *others])
        if given_total or isinstance(self.space.problem.noise, Discrete):
            # A constant tests nothing.
            H = H - np.average(H, axis=0, weights=self.noise._additive.sigma**2)
        white = self.noise._additive.loadings(H)
        white = white / nonzero(np.linalg.norm(white, axis=0))
        return float((white[:, 0] @ white[:, 1:]).max(initial=0))


class InnerAim(Aim):
    """The tests of least squares under the set's equalities, which lean on no inequality.

    They are the best ones for a signal that is well inside the set and has very little noise.
    """

    def __init__(self, space: Space, noise: SubGaussian, z: float) -> None:
        geometry = queries(space.X)
        reach = lp_norm(
            noise._additive.whitened(space.problem.A * geometry.scaling.scale).ravel(), 2
        )
        self.quieter = QUIET * float(reach)
        super().__init__(space, geometry.inner_point, noise._scaled(self.quieter), z)

    def __call__(self, b: Array) -> Array:
        return super().__call__(b) * self.quieter


def as_sums(weights: Array, variances: Array, is_discrete: bool) -> Array:
    """For each column that nearly is plus or minus a plain sum of counts, that sum; else 0."""
    if is_discrete:  # the commonest weight may as well be 0
        is_high = weights > (weights.max(axis=0) + weights.min(axis=0)) / 2
        is_common = variances @ is_high > variances.sum() / 2
        weights = weights - np.where(is_common, weights.max(axis=0), weights.min(axis=0))
    weights = weights / nonzero(np.abs(weights).max(axis=0))
    is_near = (np.abs(weights - weights.round()) < SNAP).all(axis=0)
    return np.asarray(
        weights.round() * (is_near & (np.ptp(np.r_[weights.round(), 0 * weights[:1]], axis=0) == 1))
    )
