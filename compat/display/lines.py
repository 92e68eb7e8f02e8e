"""The lines of a derivation: which rule applies to which node, with or without numbers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compat import arrays, linear_maps, sets
from compat.algebra import values
from compat.conic import Affine
from compat.display.trees import without_name
from compat.display.written import Written
from compat.errors import SolverError
from compat.sets import ConvexSet, Node, as_node, queries
from compat.sets.base import rewriting
from compat.sets.calculus.compiler import SEGMENT, SLABS
from compat.sets.calculus.record import Rule, Step
from compat.sets.conic_cuts import StandardCone
from compat.solvers.cvxpy_model import Multiplier

_CUTS = StandardCone._RULE
_SUM = Rule("sum", "$W(x) = min{$blocks: $summed = x}, $tau = $total", exact=False)
_SHIFTED_SUM = Rule(
    "sum, with a free constant",
    "$W(x) = min{$blocks: $summed = x} + s, $tau = $total + s, s ≥ 0",
    exact=False,
)
_ADDED = replace(
    sets.Image._RULE, name="sum", note="My adds up the summands, which y lists in turn."
)
_DIFFERENCES = replace(
    sets.Preimage._RULE, name="differences", note="Mx lists the differences of x."
)


@dataclass(frozen=True, eq=False)
class Line:
    """One use of a rule, for the set if `centred`, and otherwise for (X − X)/2.

    A line that `amends` its one operand concerns the same set. `scalars` and `orders` count the
    variables and matrix inequalities that this line alone adds to the program.
    """

    set: ConvexSet
    rule: Rule
    centred: bool
    operands: list[Line]
    amends: bool = False
    scalars: int = 0
    orders: Counter[int] = field(default_factory=Counter)
    multipliers: dict[str, Multiplier] = field(default_factory=dict)
    tau: Affine | None = None

    def __iter__(self) -> Iterator[Line]:
        """Every line, leaves first."""
        for operand in self.operands:
            yield from operand
        yield self


def _centres_operands(node: Node, centred: bool) -> bool:
    return not node._is_symmetric and (centred or isinstance(node, sets.Hull))


def compiled(step: Step, X: ConvexSet, centred: bool) -> Line:
    """The lines of the step for X, or for X less the operands that a proof must leave out."""
    node = as_node(X)
    below: Any = [X] if step.amends else node._children
    below = below if len(below) == len(step.parts) else [operand.node for operand in step.parts]
    inner = centred if step.amends else _centres_operands(node, centred)
    operands = [compiled(operand, Y, inner) for operand, Y in zip(step.parts, below, strict=True)]
    scalars = step.scalars - sum(operand.scalars for operand in step.parts)
    orders = Counter(step.inequalities) - Counter(k for s in step.parts for k in s.inequalities)
    return Line(
        X, step.rule, centred, operands, step.amends, scalars, orders, step.multipliers, step.tau
    )


def symbolic(X: ConvexSet, centred: bool, *, whole: bool = True) -> Line:
    """The lines that the compiler gives for general values of the symbols.

    A set that is `whole` has a variable of its own, so its cuts and its centre count here.
    """
    node = as_node(X)
    below = node._children if isinstance(node, sets.Operation) else ()
    inner = _centres_operands(node, centred)
    operands = [symbolic(Y, inner, whole=node._owns_children) for Y in below]
    line = Line(X, node._chosen_rule(centred), centred, operands)
    if whole:
        with rewriting():
            cut = _has_slabs(_generic(X))
        if cut:
            line = Line(X, SLABS, centred, [line], amends=True)
        if centred:
            line = Line(X, SEGMENT, centred, [line], amends=True)
    return line


def _has_slabs(X: ConvexSet) -> bool:
    """Whether some cut may have a finite range. Other values may fill a set that these empty."""
    G = linear_maps.dense(as_node(X)._inequalities())
    if not len(G := G[G.any(axis=1)]):
        return False
    with suppress(SolverError):
        if queries(X).recession is not None:
            return any(np.isfinite(queries(X).support(np.array([g, -g]))[0]).all() for g in G)
    return True


def _generic(value: Any) -> Any:
    """A set or a field, with numbers that are nothing special in place of its symbols."""
    if isinstance(value, ConvexSet):
        return as_node(value)._map(_generic) if value.free_symbols else value
    if not arrays.is_symbolic(value):
        return value
    rng = np.random.default_rng(0)
    if not value.is_Matrix:
        return rng.uniform(1, 2) * (-1 if value.is_negative else 1)
    if not hasattr(value, "tolist"):
        return rng.uniform(1, 2, tuple(map(int, value.shape)))
    numbers = {x: rng.uniform(1, 2) if x.free_symbols else float(x) for x in value}
    return np.array([[numbers[x] for x in row] for row in value.tolist()])


def folded(line: Line, written: Written) -> Line:
    """The same derivation, with one line for a sum and one for a named set of cuts."""
    node = as_node(line.set)
    operands = [folded(operand, written) for operand in line.operands]
    line = replace(line, operands=operands)
    if line.rule is sets.Box._RULE and isinstance(node, sets.Box):
        return line if np.isfinite(node.upper - node.lower).any() else replace(line, rule=_CUTS)
    if line.amends or not operands or any(operand.set in written for operand in operands):
        return line
    if not node._owns_children and all(operand.rule is _CUTS for operand in operands):
        return replace(line, rule=_CUTS, operands=[])
    if isinstance(without_name(line.set), sets.Smooth | sets.TotalVariation):
        return replace(line, rule=_DIFFERENCES)
    return _sum(line) if _adds_up(node) else line


def _adds_up(node: Node) -> bool:
    """Whether it is the image of a product under [I … I]."""
    if not isinstance(node, sets.Image) or not isinstance(node.operand, sets.Product):
        return False
    blocks = [linear_maps.identity(node.dim)] * max(node.operand.dim // node.dim, 1)
    return values.key(node.M) == values.key(linear_maps.hstack(blocks))


def _sum(line: Line) -> Line:
    """One line in the summands, unless their product has slabs or takes one of them apart."""
    (below,) = line.operands
    shifted = below.rule is SEGMENT
    product = below.operands[0] if shifted else below
    if product.amends or any(operand.set.dim != line.set.dim for operand in product.operands):
        return replace(line, rule=_ADDED)
    rule = _SHIFTED_SUM if shifted else _SUM
    scalars = line.scalars + below.scalars + (product.scalars if shifted else 0)
    line = replace(line, rule=rule, operands=product.operands)
    return replace(line, scalars=scalars, multipliers=below.multipliers)
