"""Boxes around the variables of a tree, against which the checker charges rounding errors."""

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import rigorous
from compat.checker.proofs import BoxProof, SupportProof
from compat.checker.stated import stated_box
from compat.conic import Affine, Program, stack
from compat.limits import require_memory
from compat.linear_maps import FACTORABLE
from compat.sets import Operation, as_node, queries, statement, walk
from compat.sets.base import ConvexSet
from compat.sets.geometry.membership import Membership
from compat.sets.geometry.queries import PointProgram
from compat.sets.geometry.scaling import Scaling

#: A box that needs no solver will do if it is at most this many times as large as the set.
SLACK = 1e3


class Boxes:
    """The `proof` of a box around the root and around every operand.

    An unbounded operand waits for the nearest bounded set above it. It is `hopeless` if that does
    not bound it either. A large set has the box that its nodes state, if they state one.
    """

    def __init__(self, X: ConvexSet) -> None:
        self.dwarfing = queries(X).dwarfing
        self.hopeless: set[ConvexSet] = set()
        #: The sets of levels. A rule above them counts on their exact boxes.
        self.levels = {Y for n in walk(X) if not isinstance(n, Operation) for Y in n._children}
        self.proof = self._visit(X, True, [])

    def _visit(self, X: ConvexSet, has_variable: bool, waiting: list[BoxProof]) -> BoxProof:
        core, proof = as_node(X), BoxProof()
        bounded = has_variable and queries(X).recession is None
        bounded &= not (waiting and X in self.dwarfing)
        waiting = [] if bounded else waiting
        if has_variable:
            waiting.append(proof)
        below = waiting
        if core._kind == "symmetrized":  # its two points can run off together
            self.hopeless.update(Y for Y in core._children if queries(Y).recession is not None)
            below = []
        if core._children:
            proof["parts"] = [self._visit(Y, core._owns_children, below) for Y in core._children]
        if bounded and not queries(X).is_empty:
            self._settle(X, waiting)
        return proof

    def _settle(self, X: ConvexSet, proofs: list[BoxProof]) -> None:
        """Fill in the box of a bounded set, and those of the operands that wait for it."""
        scaling = queries(X).scaling
        if queries(X).is_large and len(proofs) == 1:
            with rigorous():
                stated = stated_box(statement(X))
            widest = SLACK * scaling.scale if X.dim**2 <= FACTORABLE else np.inf
            if (stated.rad < widest).all():
                proofs[0]["stated"] = True
                return
        largest = max(node.dim for node in walk(X))
        require_memory(100.0 * X.dim * largest, f"a box around {X}", "intersect it with a Box")
        signs = np.vstack([np.eye(X.dim), -np.eye(X.dim)])
        values, support = as_node(X)._support_bound(signs)
        boxes = [(scaling, (values - signs @ scaling.centre).reshape(2, -1).max(axis=0))]
        will_do = X not in self.levels and (boxes[0][1] <= SLACK * scaling.scale).all()
        if len(proofs) > 1 or not (will_do or as_node(X)._has_exact_support):
            boxes, support = self._solved(X)
        if all((extent < np.inf).all() for _, extent in boxes):
            # Room in the box that is assumed scales only the charge for errors. Those are tiny,
            # unless an operand dwarfs its set.
            room = 1 if self.dwarfing else SLACK
            for proof, (scaling, extent) in zip(proofs, boxes, strict=True):
                assumed = room * (2 * np.maximum(extent, 0) + 1e7 * scaling.thickness)
                proof["mid"], proof["assumed"] = scaling.centre, assumed
            proofs[0]["support"] = support

    def _solved(self, X: ConvexSet) -> tuple[list[tuple[Scaling, Array]], SupportProof]:
        """How far each of those variables strays from the centre of its scaling, by a solver."""
        followed: list[tuple[ConvexSet, Affine, Scaling]] = []
        model = Membership(Program(), followed)
        model.dwarfing.update(self.dwarfing)
        point_program = PointProgram(X, queries(X).scaling, model)
        sets, steps, scalings = zip(*followed, strict=True)
        both = stack([*steps, *(-step for step in steps)])
        values, answers = point_program.maximise([both[k : k + 1] for k in range(len(both))], True)
        extents = np.split(values.reshape(2, -1).max(axis=0), np.cumsum([Y.dim for Y in sets])[:-1])
        self.hopeless.update(Y for Y, far in zip(sets, extents, strict=True) if far.max() == np.inf)
        return list(zip(scalings, extents, strict=True)), point_program.proof(answers)
