"""The variables, their duals and the multipliers, and the two bounds that they give."""

from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Indices
from compat.conic import Affine, Program, Weights
from compat.conic.gauges import Entries
from compat.solvers.reweighting.gauge_duals import gauge_dual
from compat.solvers.reweighting.inequalities import Side, SplitInequality
from compat.solvers.reweighting.linalg import cholesky, gram, largest_eigenvalue, ratio
from compat.solvers.reweighting.matrices import Forces, stepped
from compat.solvers.reweighting.scalars import Scalars


class DualPoint(NamedTuple):
    """What the lower bound needs of the multipliers and duals. It is linear in them all.

    `value` is ⟨Z, N⟩. The vectors go by scalar, and the lists by matrix variable.
    """

    value: Array
    pull: Array
    dual: Array
    pulls: list[Array]
    duals: list[Array]

    def toward(self, other: "DualPoint", share: float) -> "DualPoint":
        def mixed(a: Array, b: Array) -> Array:
            return a + share * (b - a)

        lists = (list(map(mixed, a, b)) for a, b in zip(self[3:], other[3:], strict=True))
        return DualPoint(*map(mixed, self[:3], other[:3]), *lists)  # type: ignore[arg-type]


def _joined(places: list[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=np.intp), *places])


class State:
    """`values` holds the variables, `roots` a factor of each matrix, and `size` about their cost.

    A scalar that an inequality or a gauge uses has a `dual` variable. Those are the weights, the
    tops of the gauges, and the diagonals that rows or the cost hold.
    """

    def __init__(self, program: Program, cost: Affine, caution: float) -> None:
        self.caution, self.matrices, self.values = caution, program.matrices, program.start.copy()
        self.owner = {index[0, 0]: k for k, index in enumerate(self.matrices)}
        self.roots = [cholesky(self.values[index]) for index in self.matrices]
        self.inequalities = [SplitInequality(inequality) for inequality in program.binding]
        self.gauges = {self.owner[g.index[0, 0]]: (g, gauge_dual(g)) for g in program.gauges}
        terms = [side.term for inequality in self.inequalities for side in inequality.positive]
        self.weights = np.unique(_joined([t.index for t in terms if isinstance(t, Weights)]))
        held = _joined([cost.column, *(rows.expression.column for rows in program.rows)])
        diagonals = [d for index in self.matrices if np.isin(d := index.diagonal(), held).any()]
        self.places = _joined([self.weights, *diagonals, *(g.top for g in program.gauges)])
        own = _joined([g.weights for g in program.gauges if isinstance(g, Entries)])
        self.scalars = Scalars(program, cost, self.places, own)
        self.size, self.dual = float(cost.at(self.values)[0]), np.zeros(program.size)
        u = self.values[self.places]
        even = self.size / len(u) / u
        self.dual[self.places] = np.where(self.scalars.tied, even, self.scalars.linear)
        for _ in range(3):
            self._balance(u)
        #: A factor of the last multiplier.
        self.hardest = np.zeros((0, 0))

    def _balance(self, u: Array) -> Array:
        """Return where the scalars balance, and move their duals halfway to the duals there."""
        carried = self.dual[self.places] * u**2
        u = self.scalars.balanced(carried, u, self.size)
        self.dual[self.places] = np.sqrt(self.dual[self.places] * carried) / u
        return u

    def _matrix(self, side: Side) -> int:
        return self.owner[side.term.index[0, 0]]

    def rescale(self) -> None:
        """Scale all the variables so that the last inequality just holds."""
        last = self.inequalities[-1]
        factor = largest_eigenvalue(last.ratios(self.values, last.factor(self.values)))
        self.values, self.size = factor * self.values, factor * self.size
        self.roots = [np.sqrt(factor) * S for S in self.roots]

    def step(self, smoothing: float) -> DualPoint:
        """Move the multipliers, then the variables, then the duals."""
        order = len(self.inequalities[-1].constant)
        mu = 0.03 * smoothing * self.size / order
        value, pull, forces = self._reweight(mu)
        values, dual, duals = self.values, self.dual.copy(), []
        for k, (index, force) in enumerate(zip(self.matrices, forces, strict=True)):
            cost, stiffness = np.diag(dual[index.diagonal()]), None
            if k in self.gauges:
                gauge, own = self.gauges[k]
                cost = dual[gauge.top] * own.G
                stiffness = None if own.stiffness is None else dual[gauge.top] * own.stiffness
            duals.append(cost + force.load)
            barrier = mu * max(1, order / len(index)) ** 1.5  # or a small matrix dies out early
            self.roots[k] = stepped(self.roots[k], force, cost, stiffness, barrier, self.caution)
            values[index] = gram(self.roots[k])
            if k in self.gauges:
                values[gauge.top] = own.update(values[index], 0.01 * smoothing)
        w = self.weights  # each minimises w₀²·pull/w + dual·w − μ log w
        carried = values[w] ** 2 * dual[w] * pull[w]
        values[w] = (mu / 2 + np.sqrt(mu**2 / 4 + carried)) / dual[w]
        u = self._balance(values[self.places])
        values[w] = u[: len(w)]
        self.size = float(self.dual[self.places] @ u)
        if not np.isfinite(values).all():
            raise FloatingPointError("the iterate is not finite")
        return DualPoint(np.array(value), pull, dual, [force.pull for force in forces], duals)

    def _reweight(self, mu: float) -> tuple[float, Array, list[Forces]]:
        pull = np.zeros(len(self.values))
        forces = [Forces(*np.zeros((3, *index.shape))) for index in self.matrices]
        for inequality in self.inequalities:
            C = inequality.factor(self.values)
            self.hardest, value = inequality.reweight(self.values, C, self.size, mu, self.caution)
            for side in inequality.positive + inequality.negative:
                image, term = side.rows @ self.hardest, side.term
                if isinstance(term, Weights):
                    np.add.at(pull, term.index[side.used], np.vecdot(image, image))
                    continue
                force = forces[self._matrix(side)]
                (force.pull if term.sign > 0 else force.load)[:] += side.adjoint(image)
                force.compliance += side.compliance(C)
        return value, pull, forces

    def feasible(self) -> tuple[float, Array]:
        """A point that obeys every constraint, and its cost."""
        values, roots = self.values.copy(), list(self.roots)
        *hulls, last = self.inequalities
        for inequality in hulls:  # the inner ones come first
            k = self._matrix(inequality.negative[0])
            roots[k] = inequality.clipped(values, roots[k])
            values[self.matrices[k]] = gram(roots[k])
        for gauge, own in self.gauges.values():
            own.settle(values)
            values[gauge.top] = gauge.at(values)
        cost, values[self.scalars.others] = self.scalars.cost(values[self.places], self.size)
        factor = (1 + 1e-7) * largest_eigenvalue(last.ratios(values, last.factor(values)))
        return factor * cost, factor * values

    def lower_bound(self, point: DualPoint) -> float:
        """The value of the multipliers, once they are scaled so that no pull exceeds its dual."""
        needed, scales = np.zeros(len(self.values)), dict[int, float]()
        for inequality in reversed(self.inequalities):
            hull = inequality.negative
            scale = scales.get(self._matrix(hull[0]), 0.0) if hull else 1.0
            for side in inequality.positive:
                if isinstance(side.term, Weights):
                    needed[side.term.index] = scale * point.pull[side.term.index]
                    continue
                k = self._matrix(side)
                pull, G = point.pulls[k], point.duals[k]
                if k in self.gauges:
                    gauge, own = self.gauges[k]
                    needed[gauge.top] = scale * own.polar(pull, G, point.dual[gauge.top][0])
                else:  # a hull's multipliers, or the duals of the diagonal, grow to cover it
                    scales[k], diagonal = scale * ratio(pull, G), self.matrices[k].diagonal()
                    needed[diagonal] = scales[k] * point.dual[diagonal]
        return float(point.value) / self.scalars.polar(needed[self.places])
