"""Cones on rows, each at a slack s and a multiplier z, with one cone in each row of the arrays.

A scaling W takes both to one `point` λ = Ws = W⁻ᵀz. Steps ds and dz are scaled in the same way,
so that the linearised centring condition is just ds + dz = target.
"""

from abc import abstractmethod

import numpy as np

from compat.arrays import Array
from compat.solvers.structured.mehrotra import ScaledCone


def reach(rate: float) -> float:
    """The step at which a margin of 1, lost at this rate, is gone."""
    return 1 / rate if rate > 1e-100 else np.inf


def require(inside: bool | np.bool_) -> None:
    """Refuse a point outside a cone in the way that a Cholesky factorisation does."""
    if not inside:
        raise np.linalg.LinAlgError("a point left its cone")


def dot(a: Array, b: Array) -> Array:
    """The inner product of each row, as a column."""
    return np.asarray(np.vecdot(a, b))[:, None]


class RowCones(ScaledCone):
    """Cones of one kind and width."""

    s: Array
    z: Array

    @abstractmethod
    def scale(self, v: Array) -> Array:
        """Wv."""

    def unscale(self, v: Array) -> Array:
        """Wᵀv."""
        return self.scale(v)

    @abstractmethod
    def hessian(self) -> tuple[Array | None, Array | None]:
        """WᵀW as a diagonal plus UᵀU, with one matrix U for each cone. None stands for zero."""


class Orthant(RowCones):
    """s ≥ 0."""

    def __init__(self, s: Array, z: Array) -> None:
        require(s.min() > 0 and z.min() > 0)
        self.s, self.z = s, z
        self.point, self.ratio = np.sqrt(s * z), np.sqrt(z / s)

    def scale(self, v: Array) -> Array:
        return np.asarray(self.ratio * v)

    def hessian(self) -> tuple[Array, None]:
        return self.z / self.s, None

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        return reach(-(ds / self.point).min()), reach(-(dz / self.point).min())

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        return (mu - ds * dz) / self.point - self.point


def reflect(v: Array) -> Array:
    """Jv, with J = Diag(1, −1, …, −1)."""
    return np.concatenate([v[:, :1], -v[:, 1:]], axis=1)


def length(v: Array) -> Array:
    """√(vᵀJv), for v inside the second-order cone."""
    head, tail = v[:, :1], np.sqrt(dot(v[:, 1:], v[:, 1:]))
    require((head > tail).all())
    return np.asarray(np.sqrt((head - tail) * (head + tail)))


def _boost(w: Array, v: Array) -> Array:
    """(2wwᵀ − J)^½ v: the hyperbolic rotation that takes (1, 0, …, 0) to w."""
    head = dot(w, v)
    moved = v + (head + v[:, :1]) / (1 + w[:, :1]) * w
    moved[:, :1] = head
    return moved


class SecondOrder(RowCones):
    """s[0] ≥ ‖s[1:]‖₂, with the Nesterov–Todd scaling W = η(2wwᵀ − J)^½."""

    def __init__(self, s: Array, z: Array) -> None:
        self.s, self.z = s, z
        primal, dual = length(s), length(z)
        s, z = s / primal, z / dual
        cosh = np.sqrt(np.maximum(1 + dot(s, z), 2) / 2)
        self.w, self.eta = (z + reflect(s)) / (2 * cosh), np.sqrt(dual / primal)
        # This form of Ws has no cancellation near the boundary.
        self.unit = ((cosh + z[:, :1]) * s + (cosh + s[:, :1]) * z) / (s + z + 2 * cosh)[:, :1]
        self.unit[:, :1] = cosh
        self.length = np.sqrt(primal * dual)
        self.point = self.length * self.unit

    def scale(self, v: Array) -> Array:
        return np.asarray(self.eta * _boost(self.w, v))

    def hessian(self) -> tuple[Array, Array]:
        return -reflect(self.eta**2 * np.ones_like(self.w)), (2**0.5 * self.eta * self.w)[:, None]

    def limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        inverse = reflect(self.unit)
        moves = (_boost(inverse, step) / self.length for step in (ds, dz))
        primal, dual = (np.sqrt(dot(v[:, 1:], v[:, 1:])) - v[:, :1] for v in moves)
        return reach(primal.max()), reach(dual.max())

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        # Divide μe − ds ∘ dz by λ, in the Jordan product a ∘ b = (aᵀb, a[0]b[1:] + b[0]a[1:]).
        product = -(ds[:, :1] * dz + dz[:, :1] * ds)
        product[:, :1] = mu - dot(ds, dz)
        head = dot(reflect(self.unit), product)
        quotient = (product - head * self.unit) / self.unit[:, :1]
        quotient[:, :1] = head
        return np.asarray(quotient / self.length - self.point)
