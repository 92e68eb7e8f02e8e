"""Which operands carry the bound of an estimate, read off the multipliers of its proof."""

from collections import defaultdict
from typing import Any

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
from compat.model import Counts
from compat.sets import Box, ConvexSet, Operation, Polytope, as_node, walk
from compat.sets.calculus.compiler import PRODUCTS
from compat.text import downwards, upwards

#: Below this share, an operand is idle.
IDLE = 1e-4
#: A bound counts as tight if two signals force this share of it.
TIGHT = 0.8


def of_estimate(estimate: Estimate) -> list[Block]:
    problem, argument = estimate.problem, estimate.certificate.argument
    shares = _Shares(Transcript(estimate.certificate))
    node, idle = shares.transcript.claim.signal, "idle"
    extra: list[tuple[str, float]] = []
    heading = Heading(f"What carries the risk bound {upwards(estimate.risk_bound)}")
    if estimate.certificate.kind == "constant":
        return [heading, "The set alone: no use of the data lowers its radius."]
    if "signal" in argument:
        root: Place[Any] = Place(problem.signal, node, argument["signal"])
        data = float(noise_radius(argument["roots"], estimate.certificate.joint).mid) ** 2
        implied = shares.transcript.implied(root)
        products = float(root.proof.get("products", {}).get("root", 0)) ** 2
        idle = "no cost of its own" if products else idle
        total = data + implied + products + shares.cost(root) or 1.0
        added = {"what the operands imply together": implied, PRODUCTS.name: products}
        extra = [(name, cost / total) for name, cost in added.items() if cost]
        shares.quadratic(root, shares.cost(root) / total)
        method = (
            "The bound grows as √(μ + τ), where μ is the price of the noise and τ adds up the "
            "costs of the operands. The shares are of μ + τ."
        )
    else:
        argument = estimate.certificate.proof["coordinate"]
        root = Place(problem.signal, node, argument["support"])
        sizes, caps = np.abs(argument["weights"]).sum(axis=1), argument["caps"]
        data, total = float(sizes.sum()), float(caps.sum()) or 1.0
        remainder = (problem.B - argument["weights"] @ estimate.H.T @ problem.A) / 2
        for side, sign in ((argument["support"], 1), (argument["opposite"], -1)):
            place = Place(problem.signal, node, side)
            shares.linear(place, sign * remainder, np.maximum(caps - sizes, 0) / total / 2)
        method = (
            "The bound comes from a cap on the error of each coordinate: part of it is noise, and "
            "the rest is left to the set. The shares are of the sum of the caps."
        )
        if "gamma" in argument:
            idle = "not in the caps"
            method += (
                f" The bound also uses an ℓ{float(argument['rho']):g} ball around the whole set, "
                "to which any operand may contribute."
            )

    written = Written.signal(problem)
    top = pruned(root, lambda place: shares.ranked(place, written))
    lines = list(top.lines(lambda place: written.label(place.set)))
    entries: list[tuple[str, float | None]] = [("the noise", data / total), *extra]
    entries += [(line, None if place is None else shares.of[place.node]) for line, place in lines]
    rows = [_row(line, share, idle) for line, share in entries]
    leaves = [p for _, p in lines if p is not None and not shares.ranked(p, written)]
    costs = [(shares.of[p.node], written.label(p.set), p.set) for p in leaves]
    costs += [(share, f"“{name}”", problem.signal) for name, share in extra]
    hulls = any(place is not None and place.node.kind == "hull" for _, place in lines)
    remarks = [
        f"A part marked “{idle}” has a share below {IDLE:.2%}." * any(idle in r for r in rows),
        "Such a part may still be needed, since the products use the inequalities of all parts."
        * (idle == "no cost of its own"),
        "A hull costs as much as its dearest operand, so its share is not split." * hulls,
        "With counts, every operand may also help to bound the noise."
        * isinstance(problem.noise, Counts),
    ]
    return [
        heading,
        method,
        Table(("part", "share", ""), rows),
        *[" ".join(filter(None, remarks))] * any(remarks),
        _limit(estimate, _advice(estimate, costs)),
    ]


def _row(line: str, share: float | None, idle: str) -> list[str]:
    if share is None:
        return [Code(line), "", ""]
    bar = "█" * int(np.ceil(20 * share - 1e-6)) if share >= IDLE else idle
    return [Code(line), f"{share:6.1%}", bar]


def _advice(estimate: Estimate, costs: list[tuple[float, str, ConvexSet]]) -> str:
    """The part of the set with the largest share, and what would tighten the bound there."""
    _, name, X = max(costs, key=lambda cost: cost[0])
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
    polyhedral = estimate.certificate.kind in ("conic", "coordinate")
    least = problem.norm(problem.B[:, : len(x)] @ (x - y)) / (1 if polyhedral else 2)
    seen = (
        f"Two signals that the tests cannot tell apart force a bound of {downwards(least)} or more"
    )
    if least >= TIGHT * estimate.risk_bound:
        return f"{seen}. So the noise and the blind spots of A limit it, not the relaxation."
    return (
        f"{seen}, and no farther pair was found. So the relaxation may be what limits the bound. "
        + advice
    )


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
    scale = as_node(place.set).outer_slabs.scaling.filled().scale
    return np.asarray(np.linalg.norm(d * scale, axis=1))


def _normalised(weights: Array) -> Array:
    """The weights divided by their sum along the first axis; equal ones where that is 0."""
    total = weights.sum(axis=0)
    return np.where(total > 0, weights / np.where(total > 0, total, 1), 1 / max(len(weights), 1))
