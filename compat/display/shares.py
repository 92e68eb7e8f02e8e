"""Which operands carry the bound of an estimate, read off the multipliers of its proof."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from compat.arrays import Array
from compat.checker.central import noise_radius
from compat.checker.proofs import ConeProof, SupportProof
from compat.checker.tree import Statement, Tree
from compat.display.document import Block, Code, Heading, Table
from compat.display.proofs import Place, Transcript
from compat.display.trees import pruned
from compat.display.written import Written
from compat.errors import CertificateError
from compat.estimators import Estimate
from compat.estimators.summary import row_bounds
from compat.sets import Box, ConvexSet, Operation, Polytope, as_node, walk
from compat.sets.calculus.compiler import PRODUCTS
from compat.text import downwards, upwards

#: Below this share, an operand is idle.
IDLE = 1e-4
#: A bound counts as tight if two signals force this share of it.
FORCED = 0.8
#: No part of the set is worth advice if it has a smaller share than this.
MINOR = 0.01

_FORMS = (
    "The bound is proportional to √(μ + τ), where μ comes from the noise, and τ from the parts "
    "of the set. The shares are of μ + τ."
)
_CAPS = (
    "The bound comes from a cap on the error of each coordinate: part of it is noise, and the rest "
    "is left to the set. The shares are of the sum of the caps."
)
_POOLED = "only through the products"
_NEEDED = (
    "The products of inequalities draw on all parts of the set at once, so their share is not "
    "split. A part with no share of its own may still be needed. To see how much one matters, "
    "design again without it."
)


class _Account(NamedTuple):
    """The proof for the set, the shares of the noise and then of anything else that is no operand,
    what the shares are of, and the word for an operand without one."""

    root: Place[Any]
    others: list[tuple[str, float]]
    method: str
    idle: str


def of_estimate(estimate: Estimate) -> list[Block]:
    problem, certificate = estimate.problem, estimate.certificate
    shares = _Shares(Transcript(certificate))
    heading = Heading(f"What carries the risk bound {upwards(estimate.risk_bound)}")
    if certificate._kind == "constant":
        return [heading, "The set alone: no use of the data lowers its radius."]
    account = _of_forms if "signal" in certificate._argument else _of_caps
    root, others, method, idle = account(estimate, shares)
    written = Written.signal(problem)
    top = pruned(root, lambda place: shares.ranked(place, written))
    lines = list(top.lines(lambda place: written.label(place.set)))
    rows = [_row(name, share, "") for name, share in others]
    rows += [_row(line, shares.of[place.node] if place else None, idle) for line, place in lines]
    places = [place for _, place in lines if place]
    leaves = [place for place in places if not shares.ranked(place, written)]
    costs = [(shares.of[leaf.node], written.label(leaf.set), leaf.set) for leaf in leaves]
    costs += [(share, f"“{name}”", problem.signal) for name, share in others[1:]]
    remarks = []
    if idle != _POOLED and any(idle in row for row in rows):
        remarks.append(f"A part marked “{idle}” has a share below {IDLE:.2%}.")
    if PRODUCTS.name in dict(others):
        remarks.append(_NEEDED)
    if any(place.node.kind == "hull" for place in places):
        remarks.append("A hull costs as much as its dearest operand, so its share is not split.")
    if "variances" in estimate.certificate.proof:
        remarks.append("With counts, every operand may also help to bound the noise.")
    table, verdict = Table(("part", "share", ""), rows), _limit(estimate, _advice(estimate, costs))
    return [heading, method, table, *([" ".join(remarks)] if remarks else []), verdict]


def _of_forms(estimate: Estimate, shares: "_Shares") -> _Account:
    """Share out a bound that rests on quadratic forms."""
    argument = estimate.certificate._argument
    assert "signal" in argument
    root = Place(estimate.problem.signal, shares.transcript._claim.signal, argument["signal"])
    noise = float(noise_radius(argument["roots"], estimate.certificate._joint).mid) ** 2
    implied = shares.transcript.implied(root)
    products = float(root.proof.get("products", {}).get("root", 0)) ** 2
    total = noise + implied + products + shares.cost(root) or 1.0
    shares.quadratic(root, shares.cost(root) / total)
    added = {"what the operands imply together": implied, PRODUCTS.name: products}
    others = [("the noise", noise / total)]
    others += [(name, cost / total) for name, cost in added.items() if cost]
    return _Account(root, others, _FORMS, _POOLED if products else "idle")


def _of_caps(estimate: Estimate, shares: "_Shares") -> _Account:
    """Share out a bound that rests on a cap for each coordinate."""
    problem, argument = estimate.problem, estimate.certificate.proof["coordinate"]
    caps, biases, noise = row_bounds(estimate.certificate)
    total = float(caps.sum()) or 1.0
    remainder = (problem.B - argument["weights"] @ estimate.H.T @ problem.A) / 2
    root = Place(problem.signal, shares.transcript._claim.signal, argument["support"])
    for place, sign in (root, 1), (Place(root.set, root.node, argument["opposite"]), -1):
        shares.linear(place, sign * remainder, biases / total / 2)
    others = [("the noise", float(noise.sum()) / total)]
    if "gamma" not in argument:
        return _Account(root, others, _CAPS, "idle")
    ball = f"The bound also uses an ℓ{float(argument['rho']):g} ball around the whole set"
    method = f"{_CAPS} {ball}, to which any operand may contribute."
    return _Account(root, others, method, "not in the caps")


def _row(line: str, share: float | None, idle: str) -> list[str]:
    if share is None or (share < IDLE and idle == _POOLED):
        return [Code(line), "", "" if share is None else idle]
    bar = "█" * int(np.ceil(20 * share - 1e-6)) if share >= IDLE else idle
    return [Code(line), f"{share:6.1%}", bar]


def _advice(estimate: Estimate, costs: list[tuple[float, str, ConvexSet]]) -> str:
    """The part of the set with the largest share, and what would tighten the bound there."""
    share, name, X = max(costs, key=lambda cost: cost[0])
    if share < MINOR:
        return "No part of the set has a share that matters, so try other tests or less noise."
    remedy = (
        "If you know a ball or an ellipsoid that holds the set more closely, intersect with it."
    )
    if not estimate.tighten:
        remedy = "Design with tighten=True, which adds the products of the set's inequalities."
    elif all(isinstance(node, Operation | Box | Polytope) for node in walk(X)):
        remedy += (
            " If the set has few vertices, intersect with their Polytope, whose rule is exact."
        )
    return f"Of the set, {name} costs the most. {remedy}"


def _limit(estimate: Estimate, advice: str) -> str:
    """Whether any argument could prove much less for this contrast."""
    problem, (x, y) = estimate.problem, estimate.worst_pair()
    polyhedral = estimate.certificate._kind in ("conic", "coordinate")
    least = problem.norm(problem.B[:, : len(x)] @ (x - y)) / (1 if polyhedral else 2)
    seen = (
        "Two distant signals can both pass this design's tests. With these tests, no proof "
        f"could give a bound below {downwards(least, 3)}."
    )
    if least >= FORCED * estimate.risk_bound:
        other = "The central design usually does better" if polyhedral else "Other tests may gain"
        return f"{seen} So the relaxation of the set costs little. {other}: see `lower_bound`."
    return f"{seen} No farther pair was found, so the relaxation may be what limits it. {advice}"


class _Shares:
    """Hands the share of a node down to its operands. A hull pays for its dearest operand only."""

    def __init__(self, transcript: Transcript) -> None:
        if transcript.failure:
            raise CertificateError(transcript.failure)
        self.transcript = transcript
        self.of: dict[Statement, float] = defaultdict(float)

    def cost(self, place: Place[ConeProof]) -> float:
        """The τ of a node, with that of its slabs."""
        return float(place.proof.get("radius", 0)) ** 2 + self.transcript.slabs(place) ** 2

    def quadratic(self, place: Place[ConeProof], share: float) -> None:
        if cuts := self.transcript.slabs(place) ** 2:
            cuts *= share / self.cost(place)
            slabs, share = place.proof["slabs"], share - cuts
            G = np.vstack([slabs["directions"], -slabs["directions"]])
            weights = (np.tile(slabs["roots"], 2) * _lengths(place, G)) ** 2
            support = Place(place.set, place.node, slabs["support"])
            self.linear(support, G, cuts * _normalised(weights))
        self.of[place.node] += share
        below = _operands(place)
        fractions = _normalised(np.array([self.cost(operand) for operand in below]))
        for operand, fraction in zip(below, fractions, strict=True):
            self.quadratic(operand, share * fraction)

    def linear(self, place: Place[SupportProof], d: Array, shares: Array) -> None:
        """Hand down a share for each direction, as the proof of the support function splits it."""
        self.of[place.node] += float(shares.sum())
        below, node = _operands(place), place.node
        if not below:
            return
        if node.kind == "intersection":
            directions = [operand.proof["share"] for operand in below]
        elif node.kind == "product":
            directions = [d[:, run] for run in node.pieces()]
        elif node.kind == "preimage":
            directions = [place.proof["dual"]]
        else:
            directions = [d @ node.data["M"] if node.kind == "image" else d]
        lengths = np.array([_lengths(*pair) for pair in zip(below, directions, strict=True)])
        for operand, e, fractions in zip(below, directions, _normalised(lengths), strict=True):
            self.linear(operand, e, shares * fractions)

    def ranked(self, place: Place[Tree], written: Written) -> list[Place[Tree]]:
        """The operands as they were written, the weightiest first."""
        return sorted(
            place.split(written, _operands)[1], key=lambda operand: -self.of[operand.node]
        )


def _operands(place: Place[Tree]) -> list[Place[Tree]]:
    return [] if place.node.kind == "hull" else place.below()


def _lengths(place: Place[Tree], d: Array) -> Array:
    """The lengths of some directions, in the units of the set."""
    scale = as_node(place.set)._outer_slabs.scaling.filled().scale
    return np.asarray(np.linalg.norm(d * scale, axis=1))


def _normalised(weights: Array) -> Array:
    """The weights divided by their sum along the first axis; equal ones where that is 0."""
    total = weights.sum(axis=0)
    return np.where(total > 0, weights / np.where(total > 0, total, 1), 1 / max(len(weights), 1))
