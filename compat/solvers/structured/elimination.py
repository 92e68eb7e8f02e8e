"""A matrix variable Θ ⪰ 0 and the one inequality S = GᵀΘG + … ⪰ 0 that holds it, taken as one.

The multipliers are Z for S, and Y = cost − GZGᵀ − Diag(u) for Θ, where u comes from the equalities
that hold the diagonal of Θ. In the Nesterov–Todd bases of the two cones, one SVD makes G diagonal,
with singular values σ. With c_ij = σ_i σ_j, the Newton equations then hold entry by entry:

    dS = a + c·dΘ,    dY = −b − c·dZ,    dS + dZ = E,    dΘ + dY = F,

where a is the change of the other terms of S, and b that of Diag(u). With K = 1/(1 + c²),

    dZ = K·((E − a) − c·(F + b)),    dΘ = K·((F + b) + c·(E − a)).

So Θ goes in cubic time, and the other terms keep their Newton blocks under the kernel K.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.solvers.structured.blocks import among_weights, blocks, mixed
from compat.solvers.structured.constraints import Constraint, Move
from compat.solvers.structured.kernel import compress
from compat.solvers.structured.layout import Eliminated
from compat.solvers.structured.mehrotra import ScaledCone
from compat.solvers.structured.semidefinite import Semidefinite, cholesky, inverse_root
from compat.solvers.structured.system import System
from compat.solvers.structured.term_groups import Stack, adjoint, total


def _reduced_cost(data: Eliminated, v: Array) -> Array:
    """The cost of Θ less Diag(u)."""
    return data.cost - np.diag(v[data.multipliers] @ data.diagonal)


def _slack(data: Eliminated, v: Array, theta_root: Array) -> Array:
    half = theta_root.T @ data.factor
    return total(data.host.stacks, v, data.host.constant + half.T @ half)


def _join(first: Array, second: Array) -> Array:
    return np.concatenate([first.ravel(), second.ravel()])


class DiagonalBases:
    """The bases in which G is diagonal: those of the cones of S and Θ, turned by V and Q.

    `stacks` give a there, and `diagonal` gives b. The kernel in dZ may be of low rank, with
    slightly wrong entries. That bends the centring by as little, and feasibility not at all.
    """

    def __init__(self, data: Eliminated, host: Array, own: Array) -> None:
        self.Q, sigma, Vt = np.linalg.svd(own.T @ data.factor @ host)
        self.V, self.sigma, self.cross = Vt.T, sigma, np.outer(sigma, sigma)
        self.exact = 1 / (1 + self.cross**2)
        self.kernel = compress(self.exact)
        basis, m = host @ self.V, len(own)
        self.stacks = [stack.through(basis) for stack in data.host.stacks]
        self.diagonal = None
        if len(data.multipliers):
            rows = (own @ self.Q)[:, None, None]
            self.diagonal = Stack.of(rows, np.arange(m)[:, None, None], np.ones(m))

    def solve(self, E: Array, F: Array) -> Array:
        """dZ and dΘ, joined, where E stands for E − a and F for F + b. Overwrites both."""
        e, f = (X[: len(self.cross), : len(self.cross)] for X in (E, F))
        e[:], f[:] = self.kernel.core * (e - self.cross * f), self.exact * (f + self.cross * e)
        return _join(E, F)


class ConePair(ScaledCone):
    """The cones of S and of Θ. An array for the pair is their two matrices, flat and joined."""

    def __init__(self, host: Semidefinite, own: Semidefinite) -> None:
        self.host, self.own = host, own
        self.point = _join(host.point, own.point)

    def split(self, joined: Array) -> tuple[Array, Array]:
        N, m = len(self.host.point), len(self.own.point)
        return joined[: N * N].reshape(N, N), joined[N * N :].reshape(m, m)

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        (dS, dTheta), (dZ, dY) = self.split(ds), self.split(dz)
        primal = min(self.host.limit(dS), self.own.limit(dTheta))
        return primal, min(self.host.limit(dZ), self.own.limit(dY))

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        (dS, dTheta), (dZ, dY) = self.split(ds), self.split(dz)
        return _join(self.host.target(mu, dS, dZ), self.own.target(mu, dTheta, dY))


class EliminatedConstraint(Constraint):
    """Both inequalities at once. A reaction is dZ and dΘ in the `frame`.

    The `shift` is added to Y to keep it inside, until a full dual step has been taken.
    """

    cone: ConePair

    def __init__(
        self, data: Eliminated, v: Array, z_root: Array, root: Array, shift: Array
    ) -> None:
        self.data, self.shift, self.dual, self.size = data, shift, z_root, len(v)
        half = data.factor @ z_root
        own = Semidefinite(_reduced_cost(data, v) - half @ half.T + shift, root)
        self.cone = ConePair(Semidefinite(_slack(data, v, root), z_root), own)
        self.theta, Z = root @ root.T, z_root @ z_root.T
        self.objective = float(np.vdot(data.cost, self.theta))
        self.gradient = adjoint(data.host.stacks, Z, self.size)
        self.gradient[data.multipliers] += data.diagonal @ self.theta.diagonal()
        self.residual = own.basis.T @ shift @ own.basis if shift.any() else shift
        self.residual_gap = float(np.abs(self.residual.diagonal()) @ own.values)

    @staticmethod
    def start(data: Eliminated, v: Array, mu: float) -> EliminatedConstraint:
        """On the central path at μ."""
        root, inverse = cholesky(data.start), inverse_root(data.start)
        z_root = inverse_root(_slack(data, v, root))
        half = data.factor @ z_root
        shift = mu * (inverse @ inverse.T + half @ half.T) - _reduced_cost(data, v)
        return EliminatedConstraint(data, v, np.sqrt(mu) * z_root, root, shift)

    @cached_property
    def frame(self) -> DiagonalBases:
        """Made only if a step is taken from here."""
        return DiagonalBases(self.data, self.cone.host.basis, self.cone.own.basis)

    def add_to(self, system: System) -> None:
        frame, D, places = self.frame, self.data.diagonal, self.data.multipliers
        for rows, columns, block in blocks(frame.stacks, frame.kernel):
            system.add(rows, columns, block)
        if frame.diagonal is not None:
            system.add(places, places, -D @ among_weights([frame.diagonal], frame.kernel) @ D.T)
            k, kernel = len(frame.sigma), frame.kernel.scaled(frame.sigma)
            for stack in frame.stacks:
                block = mixed(frame.diagonal.leading(k), stack.leading(k), kernel)
                system.add(places, stack.entries.scalar, D @ block)

    def reaction(self, target: Array) -> Array:
        (E, F), frame = self.cone.split(target), self.frame
        return frame.solve(frame.V.T @ E @ frame.V, frame.Q.T @ (F + self.residual) @ frame.Q)

    def response(self, dv: Array) -> Array:
        frame, du = self.frame, dv[self.data.multipliers] @ self.data.diagonal
        a = total(frame.stacks, dv, np.zeros(frame.V.shape))
        b = frame.diagonal.apply(-du) if frame.diagonal else np.zeros(frame.Q.shape)
        return frame.solve(a, b)

    def adjoint(self, reaction: Array) -> Array:
        (dZ, dTheta), frame = self.cone.split(reaction), self.frame
        change = adjoint(frame.stacks, dZ, self.size)
        if frame.diagonal is not None:
            change[self.data.multipliers] += self.data.diagonal @ frame.diagonal.adjoint(dTheta)
        return change

    def steps(self, target: Array, reaction: Array) -> tuple[Array, Array]:
        (E, F), (dZ, dTheta) = self.cone.split(target), self.cone.split(reaction)
        V, Q = self.frame.V, self.frame.Q
        dZ, dTheta = V @ dZ @ V.T, Q @ dTheta @ Q.T
        return _join(E - dZ, dTheta), _join(dZ, F - dTheta)

    def moved(self, move: Move, ds: Array, dz: Array) -> EliminatedConstraint:
        dTheta, dZ = self.cone.split(ds)[1], self.cone.split(dz)[0]
        roots = self.cone.host.root(move.dual * dZ), self.cone.own.root(move.primal * dTheta)
        return EliminatedConstraint(self.data, move.v, *roots, (1 - move.dual) * self.shift)
