"""The point of a central estimate: as near the posterior mode as the risk bound allows.

Every signal that passes the tests lies in the confidence set C. So a point may be returned if it is
within the risk bound of all of C. Each argument below bounds that distance, and offers points that
it finds on the way from a centre to the mode. None uses any event but that of the certificate.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval
from compat.conic.linalg import nonzero
from compat.errors import CertificateError, LimitError, SolverError
from compat.estimators.central.arguments import cone_alone
from compat.estimators.central.chords import Chords
from compat.estimators.central.ellipsoid import ConfidenceEllipsoid
from compat.estimators.polyhedral.columns import Task
from compat.estimators.prior import PATIENCE
from compat.estimators.recovery import Recovered, Recovery
from compat.proof.confidence_set import MARGIN
from compat.sets import queries
from compat.solvers.solution import Options
from compat.solvers.vector_programs import FEASIBLE, OPTIMAL

#: The steps of a bisection in which each takes a solve.
SOLVED_HALVINGS = 6


class ErrorBall(NamedTuple):
    """Every signal x that passes the tests has ‖Bx − centre‖ ≤ radius. `signal` is a point of the
    set, and maps to the centre if any is known to."""

    centre: Array
    radius: float
    signal: Array


class CentralRecovery:
    """The recovery rule of a certificate that is about a centre."""

    def __init__(self, typical: Recovery, tighten: bool) -> None:
        self.typical, self.tighten, self.certificate = typical, tighten, typical.certificate
        self.problem, self.bound = self.certificate.problem, self.certificate.risk_bound
        self.exponent = self.problem._metric.exponent or 2
        #: For the ∞-norm or a single row, the intervals tell the exact distance from all of C.
        self.is_entrywise = self.problem._is_entrywise
        #: The bounds that a shortest interval gives the rows one by one. The point keeps them.
        self.caps = self.certificate.proof["affine"]["caps"] if self.is_affine else np.inf

    @property
    def is_affine(self) -> bool:
        return self.certificate._kind == "affine"

    @property
    def has_second_try(self) -> bool:
        """Whether chords may prove a mode that the certificate's ellipsoid cannot."""
        is_quadratic = self.certificate._kind == "central" and not self.is_entrywise
        applies = is_quadratic and self.tighten and self.problem._metric.exponent
        return bool(applies and self.chords.typical_limits)

    def __getstate__(self) -> dict[str, object]:
        """Workers get the solves that serve every observation, so that each need not redo them."""
        _ = self.has_second_try
        return vars(self)

    def __call__(self, omega: Array) -> Recovered:
        mode = self.typical(omega)
        if not mode.consistent:  # the confidence set is empty, and has no centre
            return mode

        def rank(ball: ErrorBall) -> tuple[float, float, float]:
            excess = max(ball.radius - self.bound * (1 + OPTIMAL), 0)
            distance = self.problem.norm(ball.centre - mode.value) if self.tighten else 0.0
            return excess, distance, ball.radius

        balls: list[ErrorBall] = []
        for ball in chain.from_iterable(self._arguments(omega, mode)):
            balls.append(ball if self.is_affine else self._towards(mode, ball))
            if rank(balls[-1])[:2] == (0, 0):
                break
        return self._checked(min(balls, key=rank))

    def _arguments(self, omega: Array, mode: Recovered) -> Iterator[Iterator[ErrorBall]]:
        """The arguments that can serve, with that of the certificate first."""
        is_quadratic = self.certificate._kind == "central"
        if is_quadratic:
            yield self._by_ellipsoid(omega, mode)
        if self.is_entrywise or not is_quadratic:
            yield self._by_intervals(omega, mode)
        elif self.has_second_try:
            yield self._at_mode(omega, mode)
        if not (self.is_entrywise or is_quadratic or self.typical.is_large):
            yield self._by_ellipsoid(omega, mode)

    @cached_property
    def chords(self) -> Chords:
        return Chords(self.typical.sets)

    @cached_property
    def ellipsoid(self) -> ConfidenceEllipsoid | None:
        """That of the certificate, or else one around the signal set, if that can be had."""
        if self.certificate._kind == "central":
            return ConfidenceEllipsoid(self.certificate)
        with suppress(LimitError, SolverError, CertificateError):
            task = Task(self.problem, True, Options(patience=PATIENCE))
            return ConfidenceEllipsoid(cone_alone(task).certificate)
        return None

    def _by_ellipsoid(self, omega: Array, mode: Recovered) -> Iterator[ErrorBall]:
        """On C, ‖N(x − v)‖² ≤ slack. So for any point u, with g = N(u − v),

            ‖N(x − u)‖² ≤ slack + ‖g‖² + 2·pull(u),    pull(u) = the largest gᵀN(v − x) over C.

        The right side is convex in u, and at v it is the slack. So go from v towards the mode.
        Then project on C in ‖N·‖, which brings a point nearer to all of C, and go on from there.
        """
        if (ellipsoid := self.ellipsoid) is None:
            return
        B, N, signals = self.problem.B, ellipsoid.N, self.typical.sets(omega)
        step, slack = ellipsoid.free_minimum(omega)
        v = ellipsoid.scaling.centre + step

        def pull(u: Array) -> float:
            d = N @ (v - u) @ N
            return float(signals.limits(Interval.of(d[None])).values[0] - d @ v)

        def ball(u: Array, pull: float) -> ErrorBall:
            square = slack + np.sum((N @ (u - v)) ** 2) + 2 * pull
            return ErrorBall(B @ u, ellipsoid.gain * np.sqrt(max(square, 0)), u)

        def advanced(u: Array, pull: float) -> ErrorBall:
            """On the way to the mode, the pull is at most its chord."""
            way, rise = mode.signal - u, pull_at_mode - pull
            return self._furthest(lambda s: ball(u + s * way, pull + s * rise))

        free = ErrorBall(B @ v, ellipsoid.gain * np.sqrt(max(slack, 0)), mode.signal)
        if self.tighten and free.radius + self.problem.norm(mode.value - free.centre) <= self.bound:
            yield free  # which `_towards` takes to the mode, with no solve
            return
        pull_at_mode = pull(mode.signal) if self.tighten else 0.0
        if self.tighten and (at_mode := ball(mode.signal, pull_at_mode)).radius <= self.bound:
            yield at_mode
            return
        start = advanced(v, 0)
        u = signals.closest(N / (ellipsoid.rho or 1), start.signal)
        start = start._replace(signal=mode.signal)  # its own may lie outside the set
        if u is None:
            yield start
            return
        nearest = ball(u, pull_at_u := pull(u))
        radius = min(nearest.radius, start.radius + self.problem.norm(B @ u - start.centre))
        yield nearest._replace(radius=radius)
        if radius > self.bound * (1 + OPTIMAL):  # the solver fell short, and the start needs none
            yield start
        elif self.tighten:
            yield advanced(u, pull_at_u)

    def _by_intervals(self, omega: Array, mode: Recovered) -> Iterator[ErrorBall]:
        """Each entry of Bx lies in its interval, and so no further from a point than some end."""
        problem = self.problem
        ends = self.typical.intervals(omega, problem.B, narrow=False)
        middle, half = ends.mean(axis=0), (ends[1] - ends[0]) / 2
        step = mode.value - middle
        highest = (half + np.abs(step)).max()

        def raised(s: float) -> ErrorBall:
            """Each entry moves until its error may reach a common level, or its own cap."""
            room = np.maximum(np.minimum(s * highest, self.caps) - half, 0)
            w = np.clip(mode.value, middle - room, middle + room)
            return ErrorBall(w, problem.norm(np.abs(ends - w).max(axis=0)), mode.signal)

        yield self._furthest(raised)
        if self.is_entrywise:
            return
        if self.certificate._kind == "constant":
            yield self._from_constant(ends, mode)
        if self.tighten and not self.typical.is_large:
            yield self._by_chords(omega, ends, mode)

    def _by_chords(self, omega: Array, ends: Array, mode: Recovered) -> ErrorBall:
        def moved(s: float) -> ErrorBall:
            w = (1 - s) * ends.mean(axis=0) + s * mode.value
            return ErrorBall(w, self.chords.radius(omega, ends, w), mode.signal)

        return self._furthest(moved, SOLVED_HALVINGS)

    def _at_mode(self, omega: Array, mode: Recovered) -> Iterator[ErrorBall]:
        """An ellipsoid knows little of x ≥ 0, which can keep every signal of C near the mode."""
        radius = self.chords.radius(omega, self.chords.quick_ends(omega), mode.value)
        yield ErrorBall(mode.value, radius, mode.signal)

    def _from_constant(self, ends: Array, mode: Recovered) -> ErrorBall:
        """On the set, Σ abs(y − c)^r ≤ bound^r for y = Bx. A move from c to w changes each term by
        an amount that is monotone in that entry of y, and so is largest at an end of its interval.
        """
        c, r = self.certificate.proof["constant"]["centre"], self.exponent
        start, unit = np.clip(c, *ends), nonzero(np.array(self.bound))

        def moved(s: float) -> ErrorBall:
            w = (1 - s) * start + s * mode.value
            with np.errstate(over="ignore"):
                changes = np.abs((ends - w) / unit) ** r - np.abs((ends - c) / unit) ** r
            power = max(1 + changes.max(axis=0).sum(), 0)
            return ErrorBall(w, self.bound * power ** (1 / r), mode.signal)

        return self._furthest(moved)

    def _towards(self, mode: Recovered, ball: ErrorBall) -> ErrorBall:
        """A straight move towards the mode adds at most its length to the radius."""
        distance, room = self.problem.norm(mode.value - ball.centre), self.bound - ball.radius
        if not (self.tighten and distance > 0 and room > 0):
            return ball
        s = min(room / distance, 1)
        centre, signal = (1 - s) * ball.centre + s * mode.value, (1 - s) * ball.signal
        return ErrorBall(centre, ball.radius + s * distance, signal + s * mode.signal)

    def _furthest(self, path: Callable[[float], ErrorBall], halvings: int = 40) -> ErrorBall:
        """The last ball that meets the bound, by bisection on a path from 0 to the mode at 1."""
        if not self.tighten:
            return path(0)
        # A solver's error may put the start a little past the bound. The rest may be as far.
        low, high, bound = 0.0, 1.0, max(self.bound, path(0).radius)
        if (end := path(1)).radius <= bound:
            return end
        for _ in range(halvings):
            middle = (low + high) / 2
            low, high = (middle, high) if path(middle).radius <= bound else (low, middle)
        return path(low)

    def _checked(self, ball: ErrorBall) -> Recovered:
        """The exact centre meets the proved bound. A solver's may miss it by the accuracy of the
        set and the rounding margin of its limits, which then shows in `error_bound`."""
        problem, bound = self.problem, self.bound
        if ball.radius <= bound * (1 + OPTIMAL):
            return Recovered(ball.signal, ball.centre, True, min(ball.radius, bound))
        scaling = queries(problem.signal).scaling
        sizes = FEASIBLE * scaling.scale + 10 * MARGIN * np.abs(scaling.centre)
        if ball.radius > bound + problem.norm((problem.B * sizes).T).sum():
            raise SolverError("Clarabel could not find the centre of the confidence set")
        return Recovered(ball.signal, ball.centre, True, ball.radius)
