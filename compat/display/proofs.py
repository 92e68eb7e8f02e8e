"""A certificate node by node, as the checker reads it. Nothing here calls a solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, cast

import numpy as np

from compat.checker import risk
from compat.checker.central import noise_radius
from compat.checker.cones import Cones
from compat.checker.intervals import Floats, Interval, rigorous
from compat.checker.matrices import Pencil
from compat.checker.proofs import ConeProof, HasKappa
from compat.checker.tree import Reader, Statement, Tree, parts
from compat.display.document import Block, Code, Heading, Table
from compat.display.trees import pruned
from compat.display.written import Written
from compat.errors import CertificateError
from compat.proof import Certificate
from compat.proof.fit_certificate import FitCertificate
from compat.sets import ConvexSet, as_node, statement
from compat.solvers.threads import blas_threads
from compat.text import counted, escaped, upwards

#: The nodes whose rules for quadratic forms pass on to their operands.
OPERATIONS = ("intersection", "product", "preimage", "moved", "image", "hull", "symmetrized")
#: A node, an inequality that holds there, and the name and the value of its stated bound.
Confirmed = tuple[str, str, str, Floats]


@dataclass(frozen=True, eq=False)
class Place(Generic[Tree]):
    """One occurrence of a set: as it was written, as the checker reads it, and its proof."""

    set: ConvexSet
    node: Statement
    proof: Tree

    def below(self) -> list[Place[Tree]]:
        if self.node.kind not in OPERATIONS or "ignored" in self.proof:
            return []
        pairs = zip(as_node(self.set)._children, parts(self.node, self.proof), strict=True)
        return [Place(X, node, proof) for X, (node, proof) in pairs]

    def split(
        self, written: Written, below: Callable[[Place[Tree]], list[Place[Tree]]] = below
    ) -> tuple[list[Place[Tree]], list[Place[Tree]]]:
        """This place with those that only define it, and the nearest ones that were written."""
        own, operands = [self], list[Place[Tree]]()
        for operand in below(self):
            inner, outer = (
                ([], [operand]) if operand.set in written else operand.split(written, below)
            )
            own, operands = own + inner, operands + outer
        return own, operands


class Transcript(Reader):
    """A run of the checker, with each inequality that it confirmed and the bound stated for it."""

    def __init__(self, certificate: Certificate) -> None:
        super().__init__()
        self._claim, self.failure = certificate._claim(), ""
        self._kind = certificate._kind
        self.lines: list[Confirmed] = []
        try:
            with blas_threads(self._claim.signal.dim):
                risk.verify(self._claim, certificate.proof, self)
        except CertificateError as error:
            self.failure = str(error)

    def bound(
        self, proof: Mapping[str, Any], name: str, value: Interval, where: str, inequality: str
    ) -> Interval:
        stated = super().bound(proof, name, value, where, inequality)
        self.lines.append((where, inequality, name, stated.mid))
        return stated

    def gain(self, proof: HasKappa, pencil: Pencil, where: str, inequality: str) -> Interval:
        kappa = super().gain(proof, pencil, where, inequality)
        self.lines.append((where, inequality, "κ", kappa.mid))
        return kappa

    def slabs(self, place: Place[ConeProof]) -> float:
        """The √τ that the slabs of a node add to its own; 0 if it has none that make sense."""
        try:
            with rigorous():
                return float(Cones(self)._slabs(place.node, place.proof["slabs"]).radius.mid)
        except (CertificateError, *risk.MISFITS):
            return 0.0

    def implied(self, place: Place[ConeProof]) -> float:
        """The τ that the implied operands of a node add to its own."""
        centred, proofs = self._kind == "central", place.proof.get("implied", [])
        with rigorous():
            bounds = [Cones(self)._implied(place.node, proof, centred) for proof in proofs]
        return sum(float(bound.radius.mid) ** 2 for bound in chain(*bounds))


def claim(certificate: Certificate | FitCertificate, failure: str) -> list[Block]:
    """What a certificate says and, unless `failure` is empty, why its proof fails."""
    assumptions = [f"It assumes that {assumption}." for assumption in certificate.assumptions]
    verdict: list[Block] = [Heading("The proof FAILS"), escaped(failure, 500)] if failure else []
    return [Heading("The claim"), certificate.statement, *assumptions, *verdict]


def of_certificate(certificate: Certificate) -> list[Block]:
    transcript, problem = Transcript(certificate), certificate.problem._extended
    if "weighted" in certificate.proof:
        problem = problem._weighted[0]
    blocks = claim(certificate, transcript.failure)
    if transcript.failure:
        return blocks
    if certificate._lines:
        lines: list[Block] = [Heading("The lines of the set"), _LINES]
        return blocks + lines + of_certificate(certificate._bounded)[len(blocks) :]
    argument = certificate._argument
    conic = "signal" in argument
    if certificate._kind != "constant":
        proof: Any = argument.get("signal" if conic else "support")
        root = Place(problem.signal, transcript._claim.signal, proof)
        pairs = _PAIRS + (_CONIC if conic else _COORDINATE)
        blocks += [
            Heading("The signal set, node by node"),
            {"central": _CENTRAL, "affine": _AFFINE}.get(certificate._kind, pairs),
            _parts(transcript, root, Written.signal(problem), conic),
        ]
    if "signal" in argument and problem.loss != 2:
        ball, loss = problem._metric.dual_ball, transcript._claim.loss
        node = statement(ball) if problem._metric.exponent else cast(Statement, loss)
        root = Place(ball, node, argument["dual_ball"])
        table = _parts(transcript, root, Written.loss(problem), conic)
        blocks += [Heading("The dual ball of the loss, whose matrix is U"), table]
    bound = upwards(certificate.risk_bound, 6)
    return [
        *blocks,
        Heading("The other inequalities, in the order in which they are checked"),
        _inequalities(transcript.lines),
        _legend(transcript.lines),
        *_last_step(certificate),
        f"All of them hold, rounding included: the risk is at most {bound}.",
    ]


def _last_step(certificate: Certificate) -> list[Block]:
    """How the numbers of a proof by quadratic forms make up the bound, for the 2-norm."""
    argument = certificate._argument
    if "signal" not in argument or certificate.problem.loss != 2:
        return []
    mu = float(noise_radius(argument["roots"], certificate._joint).mid) ** 2
    factor = "2" if certificate._kind == "conic" else ""
    return [
        f"The bound is {factor}√(κ(μ + τ)). The weights of the tests "
        f"give μ = {mu:.6g}, and τ is the whole cost of the signal set."
    ]


def _parts(transcript: Transcript, root: Place[Any], written: Written, conic: bool) -> Table:
    rows, top = [], pruned(root, lambda place: place.split(written)[1])
    for line, place in top.lines(lambda place: written.label(place.set)):
        proof, own = ({}, []) if place is None else (place.proof, place.split(written)[0])
        entries = [entry for inner in own for entry in inner.proof.items()]
        held = [_entry(name, value) for name, value in entries if name in _MULTIPLIERS]
        if "ignored" in proof:
            held.append("none: the subset rule leaves it out")
        radius = _stated(proof.get("radius"))
        if place is not None and (slabs := transcript.slabs(place)):
            radius += f"; slabs {upwards(slabs, 6)}"
        listed = ", ".join(dict.fromkeys(held))
        rows.append([Code(line), radius, listed] if conic else [Code(line), listed])
    return Table(["node", "√τ", "multipliers"] if conic else ["node", "multipliers"], rows)


_PAIRS = "Let z be half the difference of two signals that the tests cannot tell apart. "
_CENTRAL = (
    "Each node turns its multipliers into a quadratic W with W(x) ≤ τ on its set. The "
    "estimate minimises that form plus the weighted squares of the residuals Hᵀ(ω − Au)."
)
_AFFINE = (
    "Each row of B is estimated by a combination of the data, which misses a remainder. The nodes "
    "bound that remainder on the set, and so the bias. The noise adds a normal error to it."
)
_LINES = (
    "The set is unbounded. The checker finds, in exact arithmetic, the lines in which it has no "
    "end. The last tests of H tell where the signal lies on those lines. A shift by that amount "
    "changes no error, and brings the signal into the bounded set below."
)
_CONIC = "Each node turns its multipliers into a quadratic form W and a cost τ with W(z) ≤ τ."
_COORDINATE = (
    "Each row of B is a combination of what the tests see, plus a remainder. The nodes bound "
    "that remainder on the set, which caps each entry of Bz by a number ς."
)
_MULTIPLIERS = {
    "roots": "weights",
    "V": "factor of its matrix",
    "skew": "skew part",
    "segment": "free constant",
    "slabs": "slabs",
    "implied": "what its operands imply together",
    "products": "products of its inequalities",
    "share": "share of each direction",
    "dual": "dual vectors",
    "levels": "weights of the levels",
    "base": "share of the base",
}


#: What the letters of the checker's inequalities stand for, by a piece of the inequality.
_LETTERS = {
    "mid": "mid ± rad is a box around a set",
    "hᵀξ": "h is a column of H, ξ is the noise ω − Ax, and δ bounds the chance that a test fails",
    "MᵀVM": "V is the matrix of an image or a sum, and M is its map",
    "Θ": "Θ is the sum of the hhᵀ, each with a weight, and W is the matrix of the root's form",
    "κ": "κ is a factor that makes an inequality hold, and the bound pays for it",
    "− w": "w is the estimate of Bx",
}


def _legend(lines: Sequence[Confirmed]) -> str:
    shown = " ".join(inequality for _, inequality, name, _ in lines if name != "radius")
    meanings = [text for piece, text in _LETTERS.items() if piece in shown]
    return f"Here {'; '.join([*meanings, 'ε bounds the chance that the claim fails'])}."


def _entry(name: str, value: Any) -> str:
    """A multiplier and its shape. It may be one that the checker never read."""
    value = value.get("roots", value.get("pairs")) if isinstance(value, dict) else value
    shape = "×".join(map(str, getattr(value, "shape", ())))
    return f"{_MULTIPLIERS[name]} ({shape})" if shape else _MULTIPLIERS[name]


def _stated(value: Any) -> str:
    if not isinstance(value, float | np.ndarray) or not np.size(value):
        return ""
    largest = upwards(float(np.max(value)), 6)
    return largest if np.size(value) == 1 else f"up to {largest}, in {np.size(value):,} entries"


def _inequalities(lines: Sequence[Confirmed]) -> Table:
    """One row for each kind of inequality, however many nodes have it."""
    groups: dict[tuple[str, str], list[tuple[str, Floats]]] = {}
    for where, inequality, name, value in lines:
        if name != "radius" and np.size(value):
            groups.setdefault((inequality, name), []).append((where, value))
    rows = []
    for (inequality, name), group in groups.items():
        where = escaped(group[0][0], 40) if len(group) == 1 else counted(len(group), "node")
        stated = _stated(np.concatenate([np.ravel(value) for _, value in group]))
        rows.append([where, Code(inequality), f"κ: {stated}" if name == "κ" else stated])
    return Table(("of", "inequality", "stated bound"), rows)
