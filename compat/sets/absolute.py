"""The unit ball of a general absolute norm."""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.checker.proofs import ConeProof, SupportProof
from compat.conic import Affine, Program, stack
from compat.sets.base import ConvexSet, checked
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.record import Point, Rule
from compat.sets.geometry.levels import Levels
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.queries import queries
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.node import Node, inherited


class AbsoluteNormBall(Node, saved=True):
    """abs(x) ≤ y, entry by entry, for some y in `base`: the ball of a norm that ignores signs.

    Parameters
    ----------
    base : ConvexSet
        The set of the bounds y.
    fit : ConvexSet, optional
        If given, also x² ≤ y′, entry by entry, for some y′ in this set. It is the ball of the norm
        that the paper says "fits" the first. That property cannot be checked, so the condition is
        made part of the definition, and the bounds hold in any case.

    Examples
    --------
    >>> from compat import Polytope
    >>> [-1, 0.5] in AbsoluteNormBall(Polytope([[2, 0], [0, 1]]))
    True
    """

    base: ConvexSet
    fit: ConvexSet | None
    _base: Levels
    _fit: Levels
    _kind = "absolute"
    _owns_children = _is_symmetric = True
    _is_nonempty = inherited("_is_nonempty")
    _holds_origin = property(lambda self: self._is_nonempty)

    _RULE = Rule(
        "absolute norm",
        "$W(x) = xᵀPx, $tau = φ(φ(|Z_1|), …, φ(|Z_n|)) + ψ(w), P ⪰ 0, w ≥ 0, "
        "Z = P − Diag w + K − Kᵀ, $levels",
        exact=False,
        note="The Z_i are the rows of Z, and K is any matrix.",
    )

    def __init__(self, base: ConvexSet, fit: ConvexSet | None = None) -> None:
        dim = checked(base, "base").dim
        vars(self).update(_base=Levels(base, dim, "the base"), _fit=Levels(fit, dim, "the fit"))
        self._declare(dim, base=base, fit=fit)

    @property
    def _children(self) -> tuple[ConvexSet, ...]:
        return self._base.children + self._fit.children

    def _enclose(self) -> Slabs:
        top = self._base.top
        top = top if self.fit is None else np.minimum(top, np.sqrt(self._fit.top))
        return Slabs.of_box(-top, top)

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        values, base = self._parts[0]._support_bound(np.abs(d))
        fit = self._fit.dual(np.zeros(d.shape))[1]
        return values, fit | {"base": np.abs(d), "parts": [base, *fit.get("parts", [])]}

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        y, perturbation, base = self._base.point(model, alpha)
        heights, fit = (y, {}) if self.fit is None else self._fit.heights(model, alpha)
        for limit in dict.fromkeys([y, heights]):
            model.program.nonnegative(stack([limit - x, limit + x]))
        return fit | {"base": perturbation, "parts": [base, *fit.get("parts", [])]}

    def _cone_rule(self, builder: Builder) -> Pair:
        """W = W′ + Diag(w) ⪰ 0 and τ = [p⁺]*(W′) + r*(w) (section 4.5.2).

        With φ and ψ for the support functions of the base and of the fit, that is

            τ = φ(φ(|Z_1|), …, φ(|Z_n|)) + ψ(w),    Z = W − Diag(w) + K − Kᵀ,

        for any K, where the Z_i are the rows of Z. It holds since xᵀZx = xᵀWx − Σ w_i x_i², and
        xᵀZx ≤ yᵀ|Z|y for |x| ≤ y. With no fit there is no w. The safe fit x_i² ≤ c_i·abs(x_i)
        would add nothing, since a diagonal part of W′ already costs no more than it does.
        """
        program, n = builder.program, self.dim
        unit = self._base.units(builder.scaling.thickness)

        def phi(sizes: Affine) -> Affine:
            """φ(sizes/unit)."""
            return self._base.cost(program, sizes / unit, unit)

        # Matrices are flattened by rows. The program holds each entry times unit_i·unit_j.
        W, index = builder.matrix(unit)
        areas = np.outer(unit, unit).ravel()
        K, K_transposed = (entries / areas for entries in _lower_triangular(program, n))
        w = builder.weights(np.full(n, np.inf) if self.fit is None else unit, start=0.5)
        diag_w = w[np.arange(n).repeat(n)] * np.eye(n).ravel()
        Z = Affine.scalars(index) / areas - diag_w + K - K_transposed
        abs_Z = program.magnitude(Z * areas)
        row_costs = [phi(abs_Z[n * i : n * i + n]) for i in range(n)]
        tau = phi(stack([program.above(cost) for cost in row_costs]))

        def witness(point: Point) -> ConeProof:
            sizes = np.abs(Z.at(point.values)).reshape(n, n)
            values, rows = queries(self._children[0]).support(sizes)
            subproofs = self._base.proofs(values) + self._fit.proofs(point.roots(w) ** 2)
            return {"skew": K.at(point.values).reshape(n, n), "rows": rows, "parts": subproofs}

        builder.record(witness)
        return W, tau + self._fit.cost(program, w, unit**2)


def _lower_triangular(program: Program, n: int) -> tuple[Affine, Affine]:
    """A new n × n matrix that is zero on and above its diagonal, and its transpose."""
    i, j = np.tril_indices(n, -1)
    entries = Affine.scalars(program.allocate(len(i)))
    K = entries.mapped(sp.eye_array(n * n, format="csc")[:, n * i + j])
    return K, K[np.arange(n * n).reshape(n, n).T.ravel()]
