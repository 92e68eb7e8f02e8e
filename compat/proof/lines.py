"""The bounded problem that stands for an unbounded one; `checker.lines` has the argument."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb_mat, fmpq_mat

from compat.arrays import Array, Mask
from compat.checker.frames import are_zero
from compat.checker.intervals import Interval, rigorous
from compat.checker.lines import OPERATIONS, constraints, exact, kernel, stacked
from compat.checker.proofs import LinesProof, SupportProof
from compat.checker.support import Support
from compat.checker.tree import Reader
from compat.conic import Affine, lp_norm
from compat.conic.linalg import nonzero
from compat.errors import CertificateError
from compat.model import Problem
from compat.proof.unbounded import has_unbounded_operand
from compat.sets import Box, ConvexSet, Intersection, as_node, statement
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.maps import Preimage

#: What multipliers may leave of a direction, as a share of it, to count as rounding.
LEFT_OVER = 1e-6


def relaxed(X: ConvexSet, freed: Iterator[Array]) -> ConvexSet:
    """The set that `checker.lines.relaxed` states, with the same tree."""
    node: Any = as_node(X)
    if node._kind in OPERATIONS:
        parts = [relaxed(Y, freed) for Y in node._children]
        if all(new is old for new, old in zip(parts, node._children, strict=True)):
            return X
        named = (part.named("X") for part in parts)  # a name keeps an operand from being flattened
        return as_node(X)._map(lambda old: next(named) if isinstance(old, ConvexSet) else old)
    if node._kind not in ("box", "cone") or not (is_free := next(freed) != 0).any():
        return X
    if node._kind == "cone":
        return Box(-np.inf, np.inf, X.dim)
    return Box(np.where(is_free, -np.inf, node.lower), np.where(is_free, np.inf, node.upper))


def enclosed(M: fmpq_mat | arb_mat) -> Interval:
    with rigorous():
        return Interval.from_arb(arb_mat(M).entries()).reshape(M.nrows(), M.ncols())


class _CutCylinder(Intersection):
    """A cylinder, and the cuts across its lines. A direction splits into what the cuts take and a
    rest that is constant along the lines. That gives a box with no solver, however thin the set."""

    #: The lines that split a direction. A copy has none, and is then a plain intersection.
    _lines: "Lines | None" = None

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        if self._lines is None:
            return super()._support_bound(d)
        lines, A = self._lines, self._lines.problem._extended.A
        y, z = np.split(d @ lines.steps.mid, [lines.tests.shape[1]], axis=1)
        weights, pinned = y @ lines.tests.T, z @ lines.proof["pins"]
        values, proof = lines.support_across(d)
        parts = [proof]
        if y.size:
            parts += [
                {"share": weights @ A, "dual": weights, "parts": [{"dual": y, "parts": [{}]}]}
            ]
        if z.size:
            parts += [{"share": pinned, "dual": z, "parts": [{}]}]
        return values + np.abs(y).sum(axis=1) + np.abs(z).sum(axis=1), {"parts": parts}

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        """The cylinder constrains only what is left of x once the lines are taken out. In its own
        units, a solver resolves that even where the set is very thin."""
        if (lines := self._lines) is None or (section := lines.section) is None:
            return super()._membership(model, x, alpha, scaling)
        program, steps = model.program, lines.steps.mid
        step = program.variable(self.dim)
        left, along = step * section.scale + alpha * section.centre, program.variable(len(steps.T))
        program.zero((x - left - along.mapped(steps)) / scaling.scale)
        rows = lines.cut_rows * section.scale
        program.zero(step.mapped(rows / nonzero(lp_norm(rows, 2))[:, None]))
        points = [(left, section)] + [(x, scaling)] * (len(self.operands) - 1)
        proofs = []
        for X, (point, units) in zip(self.operands, points, strict=True):
            share = program.parameter(self.dim)
            proofs.append(model.member(X, point + share, alpha, units) | {"share": share})
        return {"parts": proofs}

    def _enclose(self) -> Slabs:
        upper, below = (self._support_bound(sign * np.eye(self.dim))[0] for sign in (1, -1))
        return Slabs.joined([super()._enclose(), Slabs.of_box(-below, upper)])


class Lines:
    """The lines of a problem's set, given the proof of them and the columns that test them."""

    def __init__(self, problem: Problem, proof: LinesProof, tests: Array) -> None:
        self.problem, self.proof, self.tests = problem, proof, tests
        #: The signal set, less the inequalities that the lines would cross.
        self.cylinder = relaxed(problem._extended.signal, iter(proof["freed"]))

    @property
    def is_relaxed(self) -> bool:
        return self.cylinder is not self.problem._extended.signal

    def cuts(self) -> list[ConvexSet]:
        """The slabs of the tests and of the pins, about 0."""
        h, pins = self.tests.T, self.proof["pins"]
        cuts: list[ConvexSet] = []
        if len(h):
            cuts.append(Preimage(Preimage(Box(-1, 1, len(h)), h), self.problem._extended.A))
        if len(pins):
            cuts.append(Preimage(Box(-1, 1, len(pins)), pins))
        return cuts

    @cached_property
    def bounded(self) -> Problem:
        """The problem on the set Z, in the channels and the unknowns of the extended one."""
        extended = self.problem._extended
        Z = _CutCylinder(self.cylinder.named("X"), *self.cuts())
        vars(Z)["_lines"] = self
        bounded = extended._changed(signal=Z)
        with rigorous():
            spreads = extended.noise._law.spreads(Interval.of(self.tests.T)).upper
        vars(bounded).update(_drift=1.001 * np.sqrt(spreads.max(initial=0)), _lines=self)
        return bounded

    @cached_property
    def _constraints(self) -> fmpq_mat:
        return constraints(statement(self.cylinder))

    @cached_property
    def basis(self) -> fmpq_mat:
        return kernel(self._constraints)

    @cached_property
    def is_constrained(self) -> Mask:
        """The coordinates that are not lines themselves."""
        return np.asarray(~are_zero(self._constraints).all(axis=0))

    @cached_property
    def unseen(self) -> fmpq_mat:
        """The lines that neither A nor B sees."""
        extended, V = self.problem._extended, self.basis
        return V * kernel(stacked([exact(extended.A) * V, exact(extended.B) * V]))

    @cached_property
    def moves_target(self) -> bool:
        """Whether Bx changes along a line, so that no constant estimate has a finite risk."""
        return not are_zero(exact(self.problem._extended.B) * self.basis).all()

    def determines(self, F: Array) -> Mask:
        """For each row, whether it is constant along the unseen lines."""
        values = are_zero(exact(F) * self.unseen)
        return np.asarray(values.all(axis=1))

    @cached_property
    def steps(self) -> Interval:
        """For each test and then each pin, the line that raises it by 1 and moves no other."""
        V = self.basis
        seen = exact(self.tests.T) * (exact(self.problem._extended.A) * V)
        square = stacked([seen, exact(self.proof["pins"]) * V])
        with rigorous():
            return enclosed(arb_mat(V) * arb_mat(square).inv())

    @property
    def pilot(self) -> Interval:
        """The matrix that maps the tests hω to the ℓ that has hAℓ = hω, and the pins at 0."""
        return self.steps[:, : self.tests.shape[1]]

    @cached_property
    def cut_rows(self) -> Array:
        """hA and the pins."""
        return np.vstack([self.tests.T @ self.problem._extended.A, self.proof["pins"]])

    def support_across(self, d: Array) -> tuple[Array, SupportProof]:
        """The rules' bound on the cylinder, once the cuts have taken the slopes of the rows of d
        along the lines. Where rounding leaves a slope, the multipliers still tell that bound."""
        d = (d - d @ self.steps.mid @ self.cut_rows) * self.is_constrained
        values, proof = as_node(self.cylinder)._support_bound(d)
        with rigorous(), suppress(CertificateError):  # an operand with no box
            value, rest, _ = Support(Reader()).rule(statement(self.cylinder), proof, Interval.of(d))
            is_met = lp_norm(rest.mid, 2) <= LEFT_OVER * lp_norm(d, 2)
            values = np.where(is_met, np.fmin(values, value.upper), values)
        return values, proof | {"share": d}

    @cached_property
    def section(self) -> Scaling | None:
        """The units of the part of the cylinder where the cuts are 0, if the rules find any. An
        unbounded operand must move with x itself, since that is how it gets its box."""
        if has_unbounded_operand(self.cylinder):
            return None
        axes = np.eye(self.cylinder.dim)
        upper, below = (self.support_across(sign * axes)[0] for sign in (1, -1))
        if not (np.isfinite(upper + below).all() and (upper + below > 0).any()):
            return None
        return Scaling((upper - below) / 2, (upper + below) / 2).filled()

    def shift(self, omega: Array) -> Interval:
        """The ℓ of an observation."""
        with rigorous():
            return self.pilot @ (Interval.of(self.tests.T) @ omega)

    def unbiased(self, G: Array) -> Array:
        """Rows of weights for the data ω − Aℓ, as weights for ω that also add Bℓ."""
        A, B, Q = self.problem._extended.A, self.problem._extended.B, self.pilot.mid
        return np.asarray(G + (B @ Q - G @ (A @ Q)) @ self.tests.T)
