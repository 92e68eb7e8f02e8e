"""The bounded problem that stands for an unbounded one; `checker.lines` has the argument."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb_mat, fmpq_mat

from compat.arrays import Array, Mask
from compat.checker.frames import are_zero
from compat.checker.intervals import Interval, rigorous
from compat.checker.lines import OPERATIONS, constraints, exact, kernel, stacked
from compat.checker.proofs import LinesProof
from compat.model import Problem
from compat.sets import Box, ConvexSet, Intersection, as_node, statement
from compat.sets.maps import Preimage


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
        bounded = extended._changed(signal=Intersection(self.cylinder.named("X"), *self.cuts()))
        with rigorous():
            spreads = extended.noise._law.spreads(Interval.of(self.tests.T)).upper
        vars(bounded).update(_drift=1.001 * np.sqrt(spreads.max(initial=0)), _lines=self)
        return bounded

    @cached_property
    def basis(self) -> fmpq_mat:
        return kernel(constraints(statement(self.cylinder)))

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
    def pilot(self) -> Interval:
        """The matrix that maps the tests hω to the ℓ that has hAℓ = hω, and the pins at 0."""
        V, count = self.basis, self.tests.shape[1]
        seen = exact(self.tests.T) * (exact(self.problem._extended.A) * V)
        square = stacked([seen, exact(self.proof["pins"]) * V])
        with rigorous():
            return enclosed(arb_mat(V) * arb_mat(square).inv())[:, :count]

    def shift(self, omega: Array) -> Interval:
        """The ℓ of an observation."""
        with rigorous():
            return self.pilot @ (Interval.of(self.tests.T) @ omega)

    def unbiased(self, G: Array) -> Array:
        """Rows of weights for the data ω − Aℓ, as weights for ω that also add Bℓ."""
        A, B, Q = self.problem._extended.A, self.problem._extended.B, self.pilot.mid
        return np.asarray(G + (B @ Q - G @ (A @ Q)) @ self.tests.T)
