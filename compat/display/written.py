"""Telling the nodes that a user wrote from those that the library put in their place."""

from compat.algebra import facts
from compat.display.trees import label, without_name
from compat.model import Norm, Problem
from compat.sets import ConvexSet, DefinedSet, Named
from compat.text import escaped


class Written:
    """The nodes of some trees, without the definitions of sums and of the library's named sets.

    `fallback` is the label of a root that is not among them.
    """

    def __init__(self, *roots: object, fallback: str = "") -> None:
        self._nodes: dict[int, ConvexSet] = {}
        self._fallback = fallback
        pending = [X for X in roots if isinstance(X, ConvexSet)]
        while pending:
            if id(X := pending.pop()) not in self._nodes:
                self._nodes[id(X)] = X
                if isinstance(X, DefinedSet) and facts.kind(X) is ConvexSet:
                    pending.append(X.definition)
                else:
                    pending += X.operands

    @classmethod
    def signal(cls, problem: Problem) -> "Written":
        stated = problem._original
        return cls(stated.signal, stated.background, fallback="all the unknowns together")

    @classmethod
    def loss(cls, problem: Problem) -> "Written":
        given = [problem._metric.dual_ball] if isinstance(problem.loss, Norm) else []
        return cls(*given, fallback="the unit ball of the dual norm")

    def __contains__(self, X: ConvexSet) -> bool:
        return id(X) in self._nodes or isinstance(X, Named)

    def label(self, X: ConvexSet) -> str:
        if id(without_name(X)) in self._nodes:
            return label(X)
        return escaped(X.name, 40) if isinstance(X, Named) else self._fallback
