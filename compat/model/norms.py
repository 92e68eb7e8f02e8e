"""Losses beyond the ℓr norms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from compat.errors import InputError
from compat.limits import require_memory
from compat.linear_maps import dense
from compat.model.losses import SetLoss
from compat.pickles import Rebuilt
from compat.sets import ConvexSet, as_node, queries
from compat.sets.base import bracketed, numeric


@dataclass(frozen=True, init=False, repr=False)
class Norm(Rebuilt):
    """A norm for the error, given by its unit ball or by that of its dual norm.

    Pass it to `Problem` as `loss`. Give exactly one of the two sets. It must be bounded and
    symmetric about 0, and have an interior. An ℓp ball, stretched along the axes or not, gives the
    same designs as its exponent does with those weights on the rows of B.

    Parameters
    ----------
    dual_ball : ConvexSet, optional
        The norm is ‖w‖ = max uᵀw over the u in this set.
    ball : ConvexSet, optional
        The set of the w with ‖w‖ ≤ 1. `polar` must be able to find its polar set.

    Examples
    --------
    >>> from compat import LpBall
    >>> Norm(dual_ball=LpBall(2, np.inf))([3, -4])
    7.0
    """

    dual_ball: ConvexSet

    def __init__(
        self, *, dual_ball: ConvexSet | None = None, ball: ConvexSet | None = None
    ) -> None:
        if (dual_ball is None) == (ball is None):
            raise InputError("Norm takes either dual_ball= or ball=")
        if ball is not None:
            from compat.algebra import polar

            dual_ball = polar(_unit_ball(ball, "the ball of the norm"))
        vars(self)["dual_ball"] = _unit_ball(dual_ball, "the dual ball of the norm")

    def _arguments(self) -> dict[str, Any]:
        return {"dual_ball": self.dual_ball}

    @classmethod
    def _stated(cls, dual_ball: Any = None, **_: Any) -> Self:
        """A norm taken without a solver's checks."""
        self = cls.__new__(cls)
        vars(self)["dual_ball"] = dual_ball
        return self

    def __repr__(self) -> str:
        return f"Norm(dual_ball={self._loss.symmetric_ball})"

    def __call__(self, w: ArrayLike) -> Any:
        """The norm of a vector, or of each row of a matrix."""
        return self._loss(w)

    @cached_property
    def _loss(self) -> SetLoss:
        return SetLoss(self.dual_ball)


def _unit_ball(value: object, role: str) -> ConvexSet:
    S = numeric(value, role)
    geometry, node = queries(S), as_node(S)
    geometry.require_compact(role)
    geometry.require_faithful()
    if node._kind == "ball" and node._outer_slabs.upper.min() > 0:
        return S
    require_memory(100.0 * S.dim**2, f"checking {role}", "an ℓr norm, or a lower dimension")
    d = np.random.default_rng(0).standard_normal((S.dim + 8, S.dim))
    d = d if node._is_symmetric else np.vstack([d, np.eye(S.dim), -np.eye(S.dim)])
    points = geometry.extreme_points(d / geometry.scaling.scale)
    vertices = dense(node.fields.get("vertices", points[:0]))
    if not node._is_symmetric and not all(-point in S for point in np.r_[points, vertices]):
        raise InputError(f"{role} must be symmetric about 0: pass {bracketed(S, 3)}.symmetrized()")
    # Widen the span of the points along a normal to it, until it is everything or S is flat there.
    for _ in range(S.dim):
        _, values, Vt = np.linalg.svd(points / geometry.scaling.scale, full_matrices=False)
        if values[-1] > 1e-7:
            return S
        normal = Vt[-1] / geometry.scaling.scale
        if S.support(normal) < 1e-7:
            break
        points = np.vstack([points, geometry.extreme_points(normal[None])])
    raise InputError(f"{role} must be solid, but {S} is flat: add a small ball to it")
