"""A matrix variable Θ ⪰ 0 and the one inequality S = GᵀΘG + … ⪰ 0 that holds it, as one part.

The multipliers are Z for S, and Y = cost − GZGᵀ − Diag(u) for Θ, where u prices the diagonal of Θ
in the equalities. In the Nesterov–Todd bases of the two cones, one SVD makes G diagonal, with
singular values σ. With c_ij = σ_i σ_j, the Newton equations then hold entry by entry:

    dS = a + c·dΘ,    dY = −b − c·dZ,    dS + dZ = E,    dΘ + dY = F,

where a is the change of the other terms of S, and b that of Diag(u). With K = 1/(1 + c²),

    dZ = K·((E − a) − c·(F + b)),    dΘ = K·((F + b) + c·(E − a)).

So Θ goes in cubic time, and the other terms keep their Newton blocks under the kernel K.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compat.arrays import Array
from compat.solvers.structured.blocks import among_weights, blocks, mixed
from compat.solvers.structured.layout import Eliminated
from compat.solvers.structured.parts import Move, Part, interior
from compat.solvers.structured.semidefinite import Semidefinite, cholesky
from compat.solvers.structured.stacks import Stack, adjoint, total
from compat.solvers.structured.system import System


class Shifts(NamedTuple):
    """What is added to S (times I) and to Y to keep them inside, until the iterate is feasible."""

    primal: float
    dual: Array | None


def _prices(data: Eliminated, v: Array) -> Array:
    """The cost of Θ less Diag(u)."""
    return data.cost - np.diag(v[data.multipliers] @ data.diagonal)


def _slack(data: Eliminated, v: Array, theta_root: Array) -> Array:
    half = theta_root.T @ data.factor
    return total(data.host.stacks, v, data.host.constant + half.T @ half)


class EliminatedPart(Part):
    """Both cones at once: an array of this part is the matrices of S and Θ, flat and joined."""

    def __init__(
        self, data: Eliminated, v: Array, roots: tuple[Array, Array], shifts: Shifts
    ) -> None:
        self.data, self.shifts, self.size = data, shifts, len(v)
        (z_root, self.root), (m, N) = roots, data.factor.shape
        S, half = _slack(data, v, self.root), data.factor @ z_root
        Y = _prices(data, v) - half @ half.T
        self.host = Semidefinite(S + shifts.primal * np.eye(N) if shifts.primal else S, z_root)
        self.own = Semidefinite(Y if shifts.dual is None else Y + shifts.dual, self.root)
        self.point = _join(self.host.point, self.own.point)
        self.feasible = not shifts.primal

        self.Q, sigma, Vt = np.linalg.svd(self.own.basis.T @ data.factor @ self.host.basis)
        self.V, self.k = Vt.T, len(sigma)
        self.cross = np.outer(sigma, sigma)
        self.kernel = 1 / (1 + self.cross**2)
        basis = self.host.basis @ self.V
        self.stacks = [stack.through(basis) for stack in data.host.stacks]
        self.diagonal = None
        self.force = adjoint(self.stacks, (Vt * self.host.values) @ Vt.T, self.size)
        if len(data.multipliers):
            rows = (self.own.basis @ self.Q)[:, None, None]
            self.diagonal = Stack.of(rows, np.arange(m)[:, None, None], np.ones(m))
            self.force[data.multipliers] += data.diagonal @ np.vecdot(self.root, self.root)

        self.theta = self.root @ self.root.T
        self.objective = float(np.vdot(data.cost, self.theta))
        self.doubt = shifts.primal * float(np.vdot(z_root, z_root))
        self.residual = None
        if shifts.dual is not None:
            self.residual = self.own.basis.T @ shifts.dual @ self.own.basis
            self.doubt += float(np.abs(self.residual.diagonal()) @ self.own.values)

    @staticmethod
    def start(data: Eliminated, v: Array, mu: float) -> EliminatedPart:
        """On the central path at μ."""
        inverse_root, shift = interior(data.start)
        root = cholesky(data.start + shift * np.eye(len(data.start)))
        z_root, shift = interior(_slack(data, v, root))
        half = data.factor @ z_root
        dual = mu * (inverse_root @ inverse_root.T + half @ half.T) - _prices(data, v)
        return EliminatedPart(data, v, (np.sqrt(mu) * z_root, root), Shifts(shift, dual))

    def _split(self, joined: Array) -> tuple[Array, Array]:
        m, N = self.data.factor.shape
        return joined[: N * N].reshape(N, N), joined[N * N :].reshape(m, m)

    def _solve(self, E: Array, F: Array) -> Array:
        """dZ and dΘ, joined, where E stands for E − a and F for F + b."""
        joined, k = _join(E, F), self.k
        dZ, dTheta = self._split(joined)
        dZ[:k, :k] = self.kernel * (E[:k, :k] - self.cross * F[:k, :k])
        dTheta[:k, :k] = self.kernel * (F[:k, :k] + self.cross * E[:k, :k])
        return joined

    def add_to(self, system: System) -> None:
        for rows, columns, block in blocks(self.stacks, self.kernel):
            system.add(rows, columns, block)
        if self.diagonal is None:
            return
        D, places, k = self.data.diagonal, self.data.multipliers, self.k
        kernel = np.ones_like(self.Q)
        kernel[:k, :k] = self.kernel
        system.add(places, places, -D @ among_weights([self.diagonal], kernel, k) @ D.T)
        for stack in self.stacks:
            block = mixed(self.diagonal.leading(k), stack.leading(k), self.cross * self.kernel)
            system.add(places, stack.entries.scalar, D @ block)

    def reaction(self, target: Array) -> Array:
        E, F = self._split(target)
        if self.shifts.primal:
            E = E + self.shifts.primal * (self.host.basis.T @ self.host.basis)
        if self.residual is not None:
            F = F + self.residual
        return self._solve(self.V.T @ E @ self.V, self.Q.T @ F @ self.Q)

    def response(self, dv: Array) -> Array:
        a, b = total(self.stacks, dv, np.zeros_like(self.V)), np.zeros_like(self.Q)
        if self.diagonal is not None:
            b = self.diagonal.apply(dv[self.data.multipliers] @ self.data.diagonal)
        return self._solve(a, -b)

    def adjoint(self, reaction: Array) -> Array:
        dZ, dTheta = self._split(reaction)
        change = adjoint(self.stacks, dZ, self.size)
        if self.diagonal is not None:
            change[self.data.multipliers] += self.data.diagonal @ self.diagonal.adjoint(dTheta)
        return change

    def steps(self, target: Array, reaction: Array) -> tuple[Array, Array]:
        (E, F), (dZ, dTheta) = self._split(target), self._split(reaction)
        dZ, dTheta = self.V @ dZ @ self.V.T, self.Q @ dTheta @ self.Q.T
        return _join(E - dZ, dTheta), _join(dZ, F - dTheta)

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        (dS, dTheta), (dZ, dY) = self._split(ds), self._split(dz)
        primal = min(self.host.limit(dS), self.own.limit(dTheta))
        return primal, min(self.host.limit(dZ), self.own.limit(dY))

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        (dS, dTheta), (dZ, dY) = self._split(ds), self._split(dz)
        return _join(self.host.target(mu, dS, dZ), self.own.target(mu, dTheta, dY))

    def moved(self, move: Move, ds: Array, dz: Array) -> EliminatedPart:
        dTheta, dZ = self._split(ds)[1], self._split(dz)[0]
        roots = self.host.root(move.dual * dZ), self.own.root(move.primal * dTheta)
        (primal, dual), left = self.shifts, 1 - move.dual
        dual = left * dual if dual is not None and left else None
        shifts = Shifts(primal * (1 - move.primal), dual)
        return EliminatedPart(self.data, move.v, roots, shifts)


def _join(first: Array, second: Array) -> Array:
    return np.concatenate([first.ravel(), second.ravel()])
