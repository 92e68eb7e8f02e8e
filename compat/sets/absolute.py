"""The unit ball of a general absolute norm."""

import numpy as np

from compat.arrays import Array
from compat.checker.tree import Proof
from compat.conic import Affine, stack
from compat.conic.terms import square_root
from compat.sets.base import ConvexSet, checked
from compat.sets.compiler import Compiler, Point, Rule, Step
from compat.sets.forms import congruent
from compat.sets.frames import Frame, Outline
from compat.sets.levels import Levels
from compat.sets.lifting import Lift


class AbsoluteNormBall(ConvexSet):
    """abs(x) ≤ y for some y in the set `base`; with `fit`, also x² ≤ y′ for some y′ in that set.

    Whether a norm fits another cannot be checked, so `fit` is part of the definition: the cone
    rule then always holds.

    >>> from compat import Polytope
    >>> [-1, 0.5] in AbsoluteNormBall(Polytope([[2, 0], [0, 1]]))
    True
    """

    base: ConvexSet
    fit: ConvexSet | None
    _base: Levels
    _fit: Levels
    _kind = "absolute"
    _owns_parts = True
    _symmetric = True
    _exact = False

    RULE = Rule(
        "absolute norm",
        "W = W′ + Diag(w) ⪰ 0, τ = [p⁺]*(W′) + r*(w), w ≥ 0",
        r"W=W'+\operatorname{Diag}(w)\succeq0,\quad\tau=[p^+]_*(W')+r_*(w),\quad w\ge0",
        exact=False,
    )

    def __init__(self, base: ConvexSet, fit: ConvexSet | None = None) -> None:
        dim = checked(base, "base").dim
        vars(self).update(_base=Levels(base, dim, "the base"), _fit=Levels(fit, dim, "the fit"))
        self._declare(dim, base=base, fit=fit)

    @property
    def _parts(self) -> tuple[ConvexSet, ...]:
        return self._base.parts + self._fit.parts

    def _enclose(self) -> Outline:
        top = self._base.top
        top = top if self.fit is None else np.minimum(top, np.sqrt(self._fit.top))
        return Outline.of_box(-top, top)

    def _dual(self, d: Array) -> tuple[Array, Proof]:
        values, base = self._parts[0]._core._dual(np.abs(d))
        fit = self._fit.dual(np.zeros(d.shape))[1]
        return values, fit | {"base": np.abs(d), "parts": [base, *fit.get("parts", [])]}

    def _member(self, lift: Lift, x: Affine, alpha: Affine, frame: Frame) -> Proof:
        y, tap, base = self._base.point(lift, alpha)
        heights, fit = (y, {}) if self.fit is None else self._fit.heights(lift, alpha)
        for limit in dict.fromkeys([y, heights]):
            lift.program.nonnegative(stack([limit - x, limit + x]))
        return fit | {"base": tap, "parts": [base, *fit.get("parts", [])]}

    def _cone(self, compiler: Compiler, frame: Frame, centred: bool) -> Step:
        """[p⁺]*(W′) is the least p*(the p* of each row of Z) over Z = W′ + K − Kᵀ.

        With no fit there is no w. The safe fit x_i² ≤ c_i·abs(x_i) would add nothing, since a
        diagonal part of W′ already costs no more than it does.
        """
        program, n, unit = compiler.program, self.dim, self._base.units(frame.thickness)
        W, K = program.matrix(n), program.allocate(n * (n - 1) // 2)
        place, sign = np.zeros((n, n), dtype=np.intp), np.sign(np.subtract.outer(*[range(n)] * 2))
        place[sign > 0] = place.T[sign > 0] = K
        Z = Affine.scalars(W) + Affine.scalars(place) * sign.ravel().astype(float)
        w, cost = program.weights(n * len(self._fit.parts), 0.5), Affine.of(0.0)
        if self.fit is not None:
            Z -= Affine.scalars(w.repeat(n)) * np.eye(n).ravel()
            cost = self._fit.cost(program, Affine.scalars(w), unit**2)
        sizes = program.magnitude(Z)
        rows = [self._base.cost(program, sizes[n * i : n * i + n], unit) for i in range(n)]
        heights = stack([program.above(row) for row in rows])
        cost += self._base.cost(program, heights, unit)

        def witness(point: Point) -> Proof:
            F, roots = square_root(point.values[W]) / unit, np.resize(point.roots(w), n) / unit
            skew = point.values[place] * (sign > 0) / unit / unit[:, None]
            sizes = np.abs(F.T @ F - np.diag(roots**2) + skew - skew.T)
            values, rows = self._parts[0]._geometry.support(sizes)
            parts = self._base.proofs(values) + self._fit.proofs(roots**2)
            return {"V": F, "roots": roots, "skew": skew, "rows": rows, "parts": parts}

        return Step(self.RULE, congruent(np.diag(1 / unit)[None], W, cost), witness=witness)
