"""The weights of the test that gives the best confidence limit near a reference signal.

To choose that test, compute the limit for noise-free data from the reference: maximise bᵀu over
the signals u whose mean is within z standard deviations of the reference's. The Lagrange
multiplier of that constraint gives the weights.
"""

from contextlib import suppress
from functools import cached_property
from operator import itemgetter

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.errors import SolverError
from compat.fits.resolution import Resolution
from compat.fits.space import ROUNDING, TINY, Space
from compat.model import Covariance
from compat.proof.confidence_set import Hint
from compat.sets import as_node
from compat.sets.geometry.membership import Membership, map_arrays
from compat.sets.geometry.near import extremes
from compat.sets.geometry.scaling import Scaling
from compat.solvers import boxes
from compat.solvers.deadlines import OutOfTime, deadline
from compat.solvers.parallel import parallel_map
from compat.solvers.perturbations import balanced
from compat.solvers.vector_programs import Compiled

#: If the set stops the signal within z standard deviations, a test may still help elsewhere. It is
#: then sought at this share of z.
NEARER = 0.2
#: The radius need only be met within this factor, as the limit depends on it to second order. The
#: search for it takes at most so many steps, of at most this factor each, and ends at this τ.
ROUGHLY, SEARCHES, STRIDE, FARTHEST = 1.2, 12, 100.0, 1e12
#: A multiplier that explains less than this share of the objective is only a solver's error.
SLIGHT = 1e-5


class Aim:
    """The tests for one `reference` x, under Gaussian noise with the `covariance` at its mean."""

    def __init__(self, space: Space, reference: Array, covariance: Covariance, z: float) -> None:
        self.space, self.reference, self.covariance, self.z = space, reference, covariance, z
        self._found: dict[bytes, Array] = {}
        #: What the solves for the tests have shown of their limits.
        self.hints: list[Hint] = []

    def __call__(self, objectives: Array, n_jobs: int | None = None) -> list[Array]:
        """For each row b, weights with a variance of 1 for the upper limit on bᵀx. They are 0 if no
        test can help, or if there is no time; a later call then goes on from there."""
        new = [b for b in objectives if b.any() and b.tobytes() not in self._found]
        known, nothing = dict(self._found), np.zeros(self.space.A.shape[0])
        if new and not deadline().is_up:
            for b, (h, is_final) in zip(new, self._solved(new, n_jobs), strict=True):
                known[b.tobytes()] = h
                if is_final:
                    self._found[b.tobytes()] = h
        return [known.get(b.tobytes(), nothing) for b in objectives]

    def _solved(self, objectives: list[Array], n_jobs: int | None) -> list[tuple[Array, bool]]:
        """The weights for each, and whether they were finished in time."""
        return parallel_map(self._in_time, objectives, n_jobs, "Aiming the tests")

    def _in_time(self, b: Array) -> tuple[Array, bool]:
        weights = np.zeros(self.space.A.shape[0]) if deadline().is_up else self._weights(b)
        return weights, not deadline().is_up

    @cached_property
    def H(self) -> Array:
        return self.space.directions(self.covariance)

    @cached_property
    def _scaling(self) -> Scaling:
        centre = np.ldexp(self.reference, -self.space.frame.exponents) * ~self.space.is_free
        return self.space.scaling(self.covariance, centre)

    @cached_property
    def _response(self) -> Array:
        return np.asarray(self.H.T @ self.space.A * self._scaling.scale)

    def _weights(self, b: Array) -> Array:
        space, scale = self.space, self._scaling.scale
        with rigorous():
            mapped = space.frame.mapped(Interval.of(b[None])).mid
        is_open = np.isinf(as_node(space.X)._outer_slabs.box)[::-1]
        [objective], [[unit]] = balanced(mapped, scale, is_open)
        if not (unit < 1 / TINY**2 and space.frame.determines(b[None])):
            return np.zeros(len(self.H))
        objective = objective * scale / unit
        multiplier = None if space.box is None else self._by_least_squares(objective)
        multiplier = self._by_cones(objective) if multiplier is None else multiplier
        return np.asarray(-self.H @ multiplier / nonzero(lp_norm(multiplier, 2)))

    def _by_least_squares(self, objective: Array) -> Array | None:
        """Over a box, the minimisers of ‖Rv‖² + (bᵀv − τ)² are the maximisers for all radii, as τ
        grows, and the multiplier is Rv itself. The radius is piecewise linear in τ."""
        assert self.space.box is not None
        R, box = self._response, (self.space.box - self._scaling.centre) / self._scaling.scale
        M, tau, radius, sides = np.vstack([R, objective]), 2 * self.z, 0.0, dict[bool, Array]()
        multiplier = np.zeros(len(R))
        for _ in range(SEARCHES):
            v = boxes.least_squares(M, np.r_[np.zeros(len(R)), tau], *box, timed=True)
            if v is None:
                return multiplier if deadline().is_up else None
            multiplier = R @ v
            before, radius = radius, float(np.linalg.norm(multiplier))
            is_stopped = len(sides) < 2 and abs(radius - before) < ROUNDING * radius
            if 1 / ROUGHLY < radius / self.z < ROUGHLY or is_stopped or tau > FARTHEST:
                break
            sides[radius > self.z] = np.array([radius, tau])
            tau *= self.z / max(radius, self.z / STRIDE)
            if len(sides) == 2:
                tau = float(np.interp(self.z, *np.c_[sides[False], sides[True]]))
        return np.asarray(multiplier if radius > NEARER * self.z else 0 * multiplier)

    @cached_property
    def _program(self) -> tuple[Compiled, Affine, Affine, Affine]:
        program, scaling = Program(), self._scaling
        v = (Membership(program).point(self.space.X, scaling)[0] - scaling.centre) / scaling.scale
        w, shift = program.variable(len(self._response)), program.parameter(len(self._response))
        radius = program.parameter(1)
        program.zero(self._response @ v + shift - w)
        program.add(Rows("second_order", stack([radius, w]), len(w) + 1))
        return Compiled(program), v, shift, radius

    def _by_cones(self, objective: Array) -> Array:
        compiled, v, shift, radius = self._program
        with suppress(SolverError):
            for z in np.array([[self.z], [NEARER * self.z]]):
                cost = (v * -objective).sum()
                answer = compiled.minimise(cost, {radius: z}, rough=True, timed=True)
                multiplier = answer.duals[shift.column]
                if answer.status in ("infeasible", "unbounded"):
                    break
                effect = np.linalg.norm(multiplier) * np.linalg.norm(self._response)
                if effect > SLIGHT * np.abs(objective).max():
                    return multiplier
        return np.zeros(len(shift))

    def likeness(self, weights: Array, others: list[Array], given_total: bool) -> float:
        """The largest correlation of a test with one of some others, near this reference.

        If the test is the best one there, the other's limit lies about 1/likeness times as far out.
        """
        H = np.column_stack([weights, *others])
        if given_total:  # a constant tests nothing
            H = H - np.average(H, axis=0, weights=self.covariance.sigma**2)
        white = self.covariance.loadings(H)
        white = white / nonzero(np.linalg.norm(white, axis=0))
        return float((white[:, 0] @ white[:, 1:]).max(initial=0))


class LargeAim(Aim):
    """The same tests by the first-order solver, which takes all the objectives at once."""

    def _solved(self, objectives: list[Array], n_jobs: int | None) -> list[tuple[Array, bool]]:
        W, B = self.covariance.whitened(self.space.A), np.array(objectives)
        try:
            found = extremes(self.space.X, self._scaling, W, self.z, B, timed=True, n_jobs=n_jobs)
        except OutOfTime:
            return [(np.zeros(W.shape[0]), False)] * len(B)
        g = np.nan_to_num(found.multipliers, posinf=0, neginf=0)
        normals = g @ W
        for k, b in enumerate(B):
            self.hints.append(Hint(b, normals[k], map_arrays(itemgetter([k]), found.support)))
        effects = np.abs(normals * self._scaling.scale).max(axis=1)
        is_useful = effects > SLIGHT * np.abs(B * self._scaling.scale).max(axis=1)
        g = g * (is_useful / nonzero(np.linalg.norm(g, axis=1)))[:, None]
        return [(-h, not deadline().is_up) for h in self.covariance.whitened(g.T).T]


class LeastSquaresAim(Aim):
    """The tests of least squares, which lean on no inequality of the set. They are the best ones
    for a signal that is far from its boundary."""

    def __init__(self, like: Aim, resolution: Resolution) -> None:
        super().__init__(like.space, like.reference, like.covariance, like.z)
        self.resolution = resolution

    def _weights(self, b: Array) -> Array:
        h = self.resolution.estimators(b[None])
        return np.asarray(-h[:, 0] / nonzero(lp_norm(self.covariance.loadings(h)[:, 0], 2)))
