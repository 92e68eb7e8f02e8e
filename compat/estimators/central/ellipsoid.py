"""The confidence ellipsoid of a central certificate, in floating point."""

import numpy as np

from compat.arrays import Array
from compat.checker.central import ellipsoid
from compat.checker.intervals import rigorous
from compat.checker.support import enclose
from compat.checker.tree import Reader
from compat.conic import whiten
from compat.proof import Certificate
from compat.sets import queries

#: The ellipsoid is made at least this thick, relative to the bound, so that a solver can project
#: in its metric where the set is flat. That adds its square to the bound.
THICK = 1e-4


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

    def free_minimum(self, omega: Array) -> tuple[Array, float]:
        """v − the centre of the set's scaling, and ρ² − J(v)."""
        centre = self.scaling.centre
        b = np.r_[-self.set_rows[:, -1], (omega - self.problem.A @ centre) @ self.tests]
        step = self.back @ (b @ self.range)
        residual = b - self.rows @ (step / self.scaling.scale)
        residual -= self.range @ (y := residual @ self.range)
        return step + self.back @ y, self.rho**2 * (1 + 1e-9) - float(residual @ residual)
