"""The record that the cone rules leave, from which proofs and explanations are read."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import ConeProof
from compat.conic import Affine
from compat.sets.base import ConvexSet
from compat.sets.calculus.forms import Form
from compat.solvers.cvxpy_model import Multiplier


@dataclass(frozen=True)
class Rule:
    """A rule of the calculus, in the notation that `explain` prints and typesets.

    It is `exact` if it gives the largest compatible cone whenever its operands have theirs.

    `explain` fills in each $name (`display.values` lists them): $W and $tau are the form and the
    cost of this step, and $W1 and $tau1 those of its operand. The `note` says in words what the
    other letters are.
    """

    name: str
    text: str
    exact: bool
    note: str = ""


SUBSET = Rule(
    "subset",
    "$W(x) = 0, $tau = 0",
    exact=False,
    note="This operand is left out.",
)


@dataclass(frozen=True, eq=False)
class Point:
    """Values for the multipliers, and the total cost at them."""

    values: Array
    cost: float

    def roots(self, weights: Affine) -> Array:
        """The square roots of some weights."""
        return np.sqrt(np.maximum(weights.at(self.values), 0))

    def sliver(self, share: float) -> float:
        """The square root of a share of the total cost."""
        return float(np.sqrt(share * self.cost))


#: Turns a point into some of a node's entries in a proof.
Witness = Callable[[Point], ConeProof]


@dataclass(frozen=True, eq=False)
class Step:
    """One application of a rule, which gave W and τ.

    A step that `amends` its one part concerns the same node. The compiler fills in the last three
    fields: the set, and the scalars and matrix inequalities (by order) from this step down.
    """

    rule: Rule
    W: Form
    tau: Affine
    parts: list["Step"] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    amends: bool = False
    #: By their letters in the rule.
    multipliers: dict[str, Multiplier] = field(default_factory=dict)
    node: ConvexSet | None = None
    scalars: int = 0
    inequalities: tuple[int, ...] = ()

    def proof(self, point: Point) -> ConeProof:
        """The multipliers of this node and those below it, as the checker reads them."""
        parts = [step.proof(point) for step in self.parts]
        proof: ConeProof = parts[0] if self.amends else {"parts": parts} if parts else {}
        for witness in self.witnesses:
            entries = witness(point)
            if "implied" in entries:  # a node may have several
                entries["implied"] = proof.get("implied", []) + entries["implied"]
            proof |= entries
        return proof | {"ignored": True} if self.rule is SUBSET else proof
