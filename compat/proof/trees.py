"""What all proofs about one set have in common."""

from functools import cached_property
from typing import cast

import numpy as np

from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.proofs import BoxProof, ConeProof, SupportProof
from compat.checker.support import Support, enclose
from compat.proof.boxes import Boxes
from compat.proof.unbounded import has_unbounded_operand, pruned
from compat.proof.writer import ProofWriter, with_room
from compat.sets import Operation, as_node, queries, statement, walk
from compat.sets.base import ConvexSet, rewriting
from compat.sets.geometry.membership import map_arrays

#: The share of a bound by which another must be lower to be worth checking.
CLEARLY = 1e-6


def _has_implied(proof: ConeProof) -> bool:
    is_here = "implied" in proof or "products" in proof
    return is_here or any(map(_has_implied, proof.get("parts", [])))


def provable(X: ConvexSet) -> "Provable":
    """The one `Provable` of a set."""
    if "_provable" not in vars(X):
        vars(X)["_provable"] = Provable(X)
    return cast(Provable, vars(X)["_provable"])


class Provable:
    """The `statement` of a bounded set for the checker, and the `set` to compute with.

    That is the given one, less what an unbounded operand forces a proof to leave out.
    """

    def __init__(self, X: ConvexSet) -> None:
        self.set, self.statement = X, statement(X)
        self.has_loose = has_unbounded_operand(X)
        while self.has_loose and self._boxes.hopeless:
            with rewriting():
                smaller = pruned(self.set, self._boxes.hopeless)
            if smaller == self.set or queries(smaller).recession is not None:
                break  # it may still be provable, if the unbounded directions are coordinates
            self.set, self._boxes = smaller, Boxes(smaller)
            vars(smaller)["_provable"] = self  # what is proved of it is proved of X's statement

    @cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self.set)

    @property
    def boxes(self) -> BoxProof:
        """The proof of the boxes, which every bound on a linear form needs."""
        return self._enclosed[1]

    @cached_property
    def cone_boxes(self) -> BoxProof:
        """The boxes if a cone of the set needs them: for levels, inequalities or loose operands."""
        nodes = list(walk(self.set))
        leveled = any(node._children for node in nodes if not isinstance(node, Operation))
        one_sided = any(node._inequalities().shape[0] for node in nodes if not node._owns_children)
        loose = self.has_loose or queries(self.set).dwarfing
        return self.boxes if loose or leveled or one_sided else {}

    def boxes_for(self, proof: ConeProof) -> BoxProof:
        """The boxes that the multipliers of a cone need."""
        return self.boxes if _has_implied(proof) else self.cone_boxes

    def writer(self, boxes: BoxProof) -> ProofWriter:
        """A writer that holds `boxes`, which are all of them or none."""
        return self._enclosed[0] if boxes else ProofWriter()

    @cached_property
    def _enclosed(self) -> tuple[ProofWriter, BoxProof]:
        """A writer that holds the boxes, and their proof."""
        with rigorous():
            enclose(writer := ProofWriter(), self.statement, self._boxes.proof)
        return writer, self._boxes.proof

    def support(self, d: Array, given: SupportProof | None = None) -> tuple[Array, SupportProof]:
        """Proved upper bounds on the support function at each row of d, and their proof.

        Past the deadline they come from the rules, without a solver, and may be loose. If a proof
        is `given`, no solver runs. Each row gets the rules' proof where that is clearly better.
        """
        if given is None:
            given = queries(self.set).support(d, timed=True)[1]
        bounds, (values, own) = self._bounds(d, given), as_node(self.set)._support_bound(d)
        if not (is_better := values < bounds - CLEARLY * np.abs(bounds)).any():
            return bounds, given
        checked = self._bounds(d, own)
        is_better &= checked < bounds
        proof = map_arrays(lambda one, other: np.where(is_better[:, None], one, other), own, given)
        return np.where(is_better, checked, bounds), proof

    def _bounds(self, d: Array, proof: SupportProof) -> Array:
        with rigorous():
            bounds = Support(self.writer(self.boxes)).total(self.statement, proof, Interval.of(d))
        return with_room(bounds)
