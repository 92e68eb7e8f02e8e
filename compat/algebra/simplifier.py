"""The walk that applies the rewriting rules, from the leaves up."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from math import fsum

import numpy as np

from compat.algebra import facts, pairs
from compat.algebra.dispatch import title
from compat.algebra.nested import nested
from compat.sets import ConvexSet, Hull, Intersection, Product, Sum, Translated
from compat.sets.base import checked
from compat.sets.operations import Associative

#: How many of its neighbours in a family an operand is tried against.
WINDOW = 4


@dataclass(frozen=True)
class Rewrite:
    """One step of a simplification: by `rule`, the subexpression `before` became `after`."""

    rule: str
    before: ConvexSet
    after: ConvexSet

    def __repr__(self) -> str:
        return f"{self.rule}: {self.before} → {self.after}"


def simplify(X: ConvexSet) -> ConvexSet:
    """An equal set whose tree is no larger.

    Balls of one norm merge, and so do boxes. A ball, box or polytope that another makes redundant
    goes, as do neutral and repeated operands. Maps, scalings and translations compose. Named sets
    and classes defined elsewhere stay as they are. No solver is called. The result does not depend
    on the order of the operands of an intersection, a hull or a sum, and a cube is an `LpBall`.

    Parameters
    ----------
    X : ConvexSet
        Any set. It may be symbolic, empty or unbounded.

    Returns
    -------
    ConvexSet
        The same set, up to the rounding of its numbers.

    See Also
    --------
    rewrites : The steps that lead there.

    Examples
    --------
    >>> import sympy
    >>> from compat import LpBall
    >>> a, b = sympy.symbols("a b", positive=True)
    >>> simplify((LpBall(3, radius=a) + 2 * LpBall(3, radius=b)) & LpBall(3))
    LpBall(dim=3, p=2, radius=Min(1, a + 2*b))
    """
    return _Simplifier().visit(checked(X, "the argument of simplify"))


def rewrites(X: ConvexSet) -> list[Rewrite]:
    """The steps that `simplify` takes, in order.

    Parameters
    ----------
    X : ConvexSet
        Any set.

    Returns
    -------
    list of Rewrite
        Each has a `rule`, and the subexpression `before` and `after`. An operand that occurs
        several times is simplified once.

    Examples
    --------
    >>> from compat import LpBall
    >>> [step.rule for step in rewrites(2 * LpBall(3) & LpBall(3, p=1))]
    ['radius scales', 'smaller set absorbs']
    """
    simplifier = _Simplifier()
    simplifier.visit(checked(X, "the argument of rewrites"))
    return simplifier.steps


class _Simplifier:
    def __init__(self) -> None:
        self.steps: list[Rewrite] = []
        self.done: dict[ConvexSet, ConvexSet] = {}

    def visit(self, X: ConvexSet) -> ConvexSet:
        if facts.kind(X) is ConvexSet:
            return X
        if not X.operands:
            cube = facts.as_cube(X)
            return X if cube is None or cube == X else self._step("cube has one form", X, cube)
        if X not in self.done:
            same = [self.visit(Y) for Y in X.operands] == list(X.operands)
            Y = X if same else X._map(lambda v: self.visit(v) if isinstance(v, ConvexSet) else v)
            simpler = self._many(Y) if isinstance(Y, Associative) else self._one(Y)
            result = Y if simpler is None else self.visit(simpler)
            self.done[X] = self.done[result] = result
        return self.done[X]

    def _step(self, rule: str, before: ConvexSet, after: ConvexSet) -> ConvexSet:
        self.steps.append(Rewrite(rule, before, after))
        return after

    def _one(self, X: ConvexSet) -> ConvexSet | None:
        applied = nested.apply(X, X.operands[0])
        return None if applied is None else self._step(applied[0], X, applied[1])

    def _many(self, X: Associative) -> ConvexSet | None:
        """X with fewer operands, or else with them in order, or None."""
        if len(X.operands) == 1:
            return self._step("lone operand stays", X, X.operands[0])
        Y = X if isinstance(X, Product) else type(X)(*sorted(X.operands, key=pairs.order))
        if (fewer := self._fewer(Y)) is not None:
            return fewer
        return None if Y == X else self._step("operands sort", X, Y)

    def _fewer(self, X: Associative) -> ConvexSet | None:
        for rule in (_neutral_operands_go, _extreme_operand_absorbs, _shifts_leave_sum):
            if (result := rule(X)) is not None:
                return self._step(title(rule), X, result)
        families: dict[Hashable, list[tuple[int, ConvexSet]]] = defaultdict(list)
        for place, Y in enumerate(X.operands):
            families[None if isinstance(X, Product) else pairs.family(Y)].append((place, Y))
        kept = sorted(entry for group in families.values() for entry in self._merged(X, group))
        return X._of(tuple(Y for _, Y in kept)) if len(kept) < len(X.operands) else None

    def _merged(
        self, X: Associative, group: list[tuple[int, ConvexSet]]
    ) -> list[tuple[int, ConvexSet]]:
        """What is left of a family of operands, each with its place, once no two will merge.

        A new set waits for the next round. So n operands merge in log n rounds of equal halves,
        and a sum of symbols or a stack of inequalities is not copied n times.
        """
        ordered, rules = isinstance(X, Product), pairs.OPERATIONS[type(X)]
        while len(group) > 1:
            kept: list[tuple[int, ConvexSet]] = []
            waiting: list[tuple[int, ConvexSet]] = []
            for entry in group if ordered else sorted(group, key=lambda e: pairs.rank(e[1])):
                k = 1
                while k <= min(len(kept), 1 if ordered else WINDOW):
                    (place, P), (_, Q) = sorted([kept[-k], entry])
                    if (applied := rules.apply(P, Q)) is None:
                        k += 1
                        continue
                    del kept[-k]
                    entry = place, self.visit(self._step(applied[0], type(X)(P, Q), applied[1]))
                    if entry[1] is not P and entry[1] is not Q:
                        waiting += [*kept, entry] if ordered else [entry]
                        kept = [] if ordered else kept
                        break
                else:
                    kept.append(entry)
            if len(waiting) + len(kept) == len(group):
                break
            group = sorted(waiting + kept)
        return group


def _neutral_operands_go(X: Associative) -> ConvexSet | None:
    is_neutral = facts.is_space if isinstance(X, Intersection) else facts.is_origin
    others = [Y for Y in X.operands if not is_neutral(Y)]
    if len(others) == len(X.operands) or isinstance(X, Product):
        return None
    if isinstance(X, Hull) and others and not any(map(facts.holds_origin, others)):
        return None
    return X._of(tuple(others) or X.operands[:1])


def _extreme_operand_absorbs(X: Associative) -> ConvexSet | None:
    """{0} absorbs in an intersection, and the whole space in a hull or a sum."""
    if isinstance(X, Product):
        return None
    extreme = facts.is_origin if isinstance(X, Intersection) else facts.is_space
    absorbing = next(filter(extreme, X.operands), None)
    needed = facts.holds_origin if isinstance(X, Intersection) else facts.is_nonempty
    return absorbing if absorbing is not None and all(map(needed, X.operands)) else None


def _shifts_leave_sum(X: Associative) -> ConvexSet | None:
    shifts = [Y.shift for Y in X.operands if type(Y) is Translated]
    if not isinstance(X, Sum) or not shifts or np.abs(shifts).max() > 1e300:
        return None
    unshifted = Sum(*(Y.operand if type(Y) is Translated else Y for Y in X.operands))
    return Translated(unshifted, [fsum(column) for column in np.transpose(shifts)])
