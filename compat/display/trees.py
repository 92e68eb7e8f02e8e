"""A set as an indented tree, and the pruning that keeps every listing of a tree brief."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from compat import arrays, sets
from compat.display.escapes import in_html
from compat.sets import ConvexSet, Named
from compat.sets.base import brief, checked
from compat.sets.maps import picked
from compat.text import escaped

T = TypeVar("T")

#: How many nodes a listing shows, unless told.
NODES = 40

_WORDS: dict[type, str] = {
    sets.Intersection: "intersection",
    sets.Hull: "convex hull",
    sets.Sum: "sum",
    sets.Product: "product",
    sets.Symmetrized: "symmetrisation",
    sets.Image: "image under {M}",
    sets.Preimage: "inverse image under {M}",
    sets.Projection: "projection on x[{M}]",
    sets.OnCoordinates: "constraint on x[{M}]",
    sets.Scaled: "scaling by {factor}",
    sets.Translated: "translation by {shift}",
}


def without_name(X: ConvexSet) -> ConvexSet:
    while isinstance(X, Named):
        X = X.operand
    return X


def label(X: ConvexSet) -> str:
    """One node, without its operands."""
    if isinstance(X, Named):
        return f"{escaped(X.name, 40)}: {label(without_name(X))}"
    if type(X) in _WORDS:
        data = {name: brief(value, 0) for name, value in X.fields.items() if name[:7] != "operand"}
        data |= {"M": picked(X.M)} if isinstance(X, sets.Projection | sets.OnCoordinates) else {}
        return escaped(_WORDS[type(X)].format(**data), 70)
    return escaped(brief(X, 1), 70)


@dataclass
class Branch(Generic[T]):
    """A node that is shown, those below it that are, and how many of its children are not."""

    node: T
    shown: list[Branch[T]] = field(default_factory=list)
    hidden: int = 0

    def lines(self, text: Callable[[T], str]) -> Iterator[tuple[str, T | None]]:
        """Each line of the indented tree, with its node if it has one."""
        yield text(self.node), self.node
        below = [list(branch.lines(text)) for branch in self.shown]
        below += [[(self.ellipsis, None)]] if self.hidden else []
        for k, lines in enumerate(below):
            first, later = ("└─ ", "   ") if k == len(below) - 1 else ("├─ ", "│  ")
            for j, (line, node) in enumerate(lines):
                yield (later if j else first) + line, node

    @property
    def ellipsis(self) -> str:
        return f"… {self.hidden:,} more"


def pruned(root: T, children: Callable[[T], Sequence[T]], limit: int = NODES) -> Branch[T]:
    """The top of a tree, with at most `limit` nodes. Of very many children, only a few show."""
    top, left = Branch(root), limit - 1
    queue = deque([top])
    while queue:
        branch = queue.popleft()
        below = children(branch.node)
        count = len(below) if len(below) <= left else min(left, max(limit // 8, 2))
        branch.shown = [Branch(node) for node in below[:count]]
        branch.hidden = len(below) - count
        left -= count
        queue += branch.shown
    return top


def _operands(X: ConvexSet) -> Sequence[ConvexSet]:
    """The operands that the label of X does not spell out."""
    X = without_name(X)
    return X.operands if type(X) in _WORDS or any(Y.operands for Y in X.operands) else ()


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """What `tree` returns. Print it, leave it last in a notebook cell, or pass it to `plot`."""

    _top: Branch[ConvexSet]

    def __repr__(self) -> str:
        def text(X: ConvexSet) -> str:
            return label(X) + (f", in ℝ^{X.dim}" if type(without_name(X)) in _WORDS else "")

        return "\n".join(line for line, _ in self._top.lines(text))

    def _repr_html_(self) -> str:
        return "<pre>" + "\n".join(map(in_html, repr(self).split("\n"))) + "</pre>"


def tree(X: ConvexSet, *, nodes: int = NODES) -> Tree:
    """The expression of a set, one node a line.

    Parameters
    ----------
    X : ConvexSet
        Any set. It may be symbolic.
    nodes : int, optional
        The most nodes to show. Those nearest the root come first.

    Returns
    -------
    Tree
        It prints as text, and `plot` draws it.

    Examples
    --------
    >>> from compat import LpBall, Simplex
    >>> tree(LpBall(3) & (2 * Simplex(3)).named("budget"))
    intersection, in ℝ^3
    ├─ LpBall(dim=3, p=2, radius=1)
    └─ budget: scaling by 2, in ℝ^3
       └─ Simplex(dim=3)
    """
    return Tree(pruned(checked(X, "the argument of tree"), _operands, arrays.count(nodes, "nodes")))
