"""The norm of the error, as the designs and the checker need it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array
from compat.checker.tree import Statement
from compat.conic import conjugate, lp_norm
from compat.conic.linalg import nonzero
from compat.sets import ConvexSet, LpBall, queries, statement
from compat.sets.named import unnamed
from compat.text import exactly


@dataclass(frozen=True)
class LpLoss:
    """The ℓr norm, for r the `exponent`."""

    exponent: float
    dim: int

    @cached_property
    def dual_ball(self) -> ConvexSet:
        return LpBall(self.dim, conjugate(self.exponent))

    def __call__(self, w: ArrayLike) -> Any:
        errors, single = arrays.rows(w, "the error", self.dim)
        norms = lp_norm(errors, self.exponent)
        return float(norms[0]) if single else norms

    def __str__(self) -> str:
        return f"the {exactly(self.exponent)}-norm"

    def statement(self) -> float:
        return self.exponent

    def subgradient(self, w: Array) -> Array:
        """A u of the dual ball, up to a factor, with uᵀw = ‖w‖."""
        sizes = np.abs(w) / nonzero(np.abs(w).max())
        return np.asarray(np.sign(w) * sizes ** (self.exponent - 1))


@dataclass(frozen=True)
class SetLoss:
    """The support function of the symmetrisation of `dual_ball`, which is what proofs are about.

    Sampling can refute the symmetry of a ball, but not confirm it. If all is well, the two agree.
    """

    dual_ball: ConvexSet
    exponent = None

    @cached_property
    def symmetric_ball(self) -> ConvexSet:
        return self.dual_ball.symmetrized()

    def __call__(self, w: ArrayLike) -> Any:
        return self.symmetric_ball.support(w)

    def __str__(self) -> str:
        return f"the norm dual to {unnamed(self.symmetric_ball)}"

    def statement(self) -> Statement:
        return statement(self.dual_ball)

    def subgradient(self, w: Array) -> Array:
        return np.asarray(queries(self.symmetric_ball).extreme_points(w[None])[0])


Loss = LpLoss | SetLoss
