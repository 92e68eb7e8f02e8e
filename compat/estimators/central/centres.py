"""From an observation to a centre, and from there towards the point that is best as a rule."""

from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.central import ellipsoid
from compat.checker.intervals import rigorous
from compat.checker.support import enclose
from compat.checker.tree import Reader
from compat.conic import Affine, Program, stack, whiten
from compat.errors import SolverError
from compat.estimators.recovery import Recovered, Recovery
from compat.proof import Certificate
from compat.proof.confidence_set import MARGIN
from compat.sets import queries
from compat.sets.geometry.membership import Membership
from compat.solvers.vector_programs import FEASIBLE, OPTIMAL, Compiled

#: The ellipsoid is made at least this thick, relative to the bound, so that a solver can project
#: in its metric where the set is flat. That adds its square to the bound.
THICK = 1e-4


class ErrorBall(NamedTuple):
    """Every signal x that passes the tests has ‖Bx − centre‖ ≤ radius. `signal` maps to the
    centre, if any point of the set is known to."""

    centre: Array
    radius: float
    signal: Array | None = None


class ConfidenceEllipsoid:
    """J(u) = ‖F(u, 1) − (0, roots·Hᵀω)‖², which the checker shows to be at most ρ² at the signal.

    With v the minimiser over all space, J(u) = J(v) + ‖N(u − v)‖², and ‖Bz‖ ≤ gain·‖Nz‖.
    """

    def __init__(self, certificate: Certificate) -> None:
        problem, claim, reader = certificate.problem, certificate._claim(), Reader()
        argument = certificate.proof["central"]
        with rigorous():
            enclose(reader, claim.signal, certificate.proof.get("boxes", {}))
            F, radius, error = ellipsoid(reader, claim, argument, certificate._joint)
            self.rho = float((radius + error).upper)
        self.problem, self.scaling = problem, queries(problem.signal).scaling
        centre, scale = self.scaling.centre, self.scaling.scale
        gain = certificate.risk_bound / self.rho if self.rho else 0.0
        own = F[: len(F) - certificate.H.shape[1]]
        self.set_rows = np.c_[own.mid[:, :-1] * scale, own.mid @ np.r_[centre, 1]]
        self.tests = certificate.H * argument["roots"]
        self.rows = np.vstack([self.set_rows[:, :-1], self.tests.T @ problem.A * scale])
        T = whiten(self.rows)[0]
        self.range, triangle = np.linalg.qr(self.rows @ T)
        T = np.linalg.solve(triangle.T, T.T).T
        # Only whole axes of the ellipsoid may be thickened: then B gains little along them.
        U, axes, _ = np.linalg.svd(T, full_matrices=False)
        size = problem.norm((problem.B * scale).T).sum()
        self.N = (U / np.maximum(axes, THICK * gain / size if size else 0)).T / scale
        self.back, self.gain = scale[:, None] * T, gain * np.hypot(1, THICK)
        program = Program()
        self.u, _ = Membership(program).point(problem.signal, self.scaling)
        self.gaps, self.target = program.variable(len(self.N)), program.parameter(len(self.N))
        step = self.u - centre
        program.zero((self.N / (self.rho or 1)) @ step - self.target - self.gaps)
        self.compiled = Compiled(program)

    def free_minimum(self, omega: Array) -> tuple[Array, float]:
        """v − the centre of the set's scaling, and ρ² − J(v)."""
        centre = self.scaling.centre
        b = np.r_[-self.set_rows[:, -1], (omega - self.problem.A @ centre) @ self.tests]
        step = self.back @ (b @ self.range)
        residual = b - self.rows @ (step / self.scaling.scale)
        residual -= self.range @ (y := residual @ self.range)
        return step + self.back @ y, self.rho**2 * (1 + 1e-9) - float(residual @ residual)

    def __call__(self, omega: Array) -> list[ErrorBall]:
        """The ball about Bv, and that about Bu for the minimiser u over the set.

        For any u and d = NᵀN(v − u), ‖N(x − u)‖² = ‖N(x − v)‖² − ‖N(u − v)‖² + 2dᵀ(x − u). The
        last term is at most 0 on the set if u is exact, and is bounded here, so u need not be.
        """
        (step, slack), B, centre = self.free_minimum(omega), self.problem.B, self.scaling.centre
        free = ErrorBall(B @ (centre + step), self.gain * np.sqrt(max(slack, 0)))
        try:
            fixed = {self.target: self.N @ step / (self.rho or 1)}
            squares = stack([10 * self.gaps])
            answer = self.compiled.minimise(Affine.of(0.0), fixed, squares, rough=True)
            if not answer.feasible:
                return [free]
            u = self.u.at(answer.values)
            gap = self.N @ (step - (u - centre))
            objective = ((self.u - u) * (gap @ self.N)).sum()
            slip = -self.compiled.minimise(-objective, fixed, rough=True).floor
        except SolverError:
            return [free]
        radius = self.gain * np.sqrt(max(slack - gap @ gap + 2 * max(slip, 0), 0))
        radius = min(radius, free.radius + self.problem.norm(B @ u - free.centre))
        return [ErrorBall(B @ u, radius, u), free]


class CentralRecovery:
    """The recovery rule of a certificate that is about a centre."""

    def __init__(self, typical: Recovery, tighten: bool) -> None:
        self.certificate = certificate = typical.certificate
        self.typical, self.tighten, kind = typical, tighten, certificate._kind
        self.ellipsoid = ConfidenceEllipsoid(certificate) if kind == "central" else None

    def __call__(self, omega: Array) -> Recovered:
        problem, bound = self.certificate.problem, self.certificate.risk_bound
        typical = self.typical(omega)
        if not typical.consistent:  # the confidence set is empty, and has no centre
            return typical
        if self.certificate._kind == "midpoints":  # the certificate speaks of the plain set
            lower, upper = self.typical.intervals(omega, problem.B, narrow=False)
            ball = ErrorBall((lower + upper) / 2, problem.norm(upper - lower) / 2)
            if problem.loss == np.inf and self.tighten:  # each entry has slack of its own
                slack = np.maximum(bound - (upper - lower) / 2, 0)
                value = ball.centre + np.clip(typical.value - ball.centre, -slack, slack)
                error = np.maximum(upper - value, value - lower).max()
                return self._checked(typical._replace(value=value, error_bound=error))
        elif self.ellipsoid:
            balls = self.ellipsoid(omega)
            ball = next((ball for ball in balls if ball.radius <= bound * (1 + 1e-8)), balls[-1])
        else:
            ball = ErrorBall(self.certificate.proof["constant"]["centre"], bound)
        distance, slack = problem.norm(typical.value - ball.centre), max(bound - ball.radius, 0)
        share = (1 if distance <= slack else slack / distance) if self.tighten else 0
        start = typical.signal if ball.signal is None else ball.signal
        value = ball.centre + share * (typical.value - ball.centre)
        signal = start + share * (typical.signal - start)
        return self._checked(Recovered(signal, value, True, ball.radius + share * distance))

    def _checked(self, recovered: Recovered) -> Recovered:
        """The exact centre meets the proved bound. A solver's may miss it by the accuracy of the
        set and the rounding margin of its limits, which then shows in `error_bound`."""
        problem, bound = self.certificate.problem, self.certificate.risk_bound
        if recovered.error_bound <= bound * (1 + OPTIMAL):
            return recovered._replace(error_bound=min(recovered.error_bound, bound))
        scaling = queries(problem.signal).scaling
        sizes = FEASIBLE * scaling.scale + 10 * MARGIN * np.abs(scaling.centre)
        if recovered.error_bound > bound + problem.norm((problem.B * sizes).T).sum():
            raise SolverError("Clarabel could not find the centre of the confidence set")
        return recovered
