"""What the operands of an intersection imply together: ‖y‖₁ ≤ ρ, for some y = G x + g."""

from typing import NamedTuple

import numpy as np

from compat.checker.intervals import Interval, concatenate
from compat.checker.proofs import ImpliedProof
from compat.checker.support import Support
from compat.checker.tree import Statement, take
from compat.errors import CertificateError


class ImpliedBall(NamedTuple):
    """y = Y (x, 1) has ‖y‖₁ ≤ total on a set."""

    Y: Interval
    total: float


def of_signs(support: Support, node: Statement, proof: ImpliedProof) -> ImpliedBall:
    """Each form, less its least value, is ≥ 0. So the 1-norm of those is their sum."""
    G = Interval.of(take(proof, "directions", node.label, None, node.dim))
    maxima = support.total(node, proof["signs"], concatenate([-G, G.T.sum()[None]])).upper
    total = max(float(Interval.of(maxima).sum().upper), 0)
    return ImpliedBall(concatenate([G, maxima[:-1, None]], axis=1), total)


def of_ball(node: Statement, proof: ImpliedProof) -> ImpliedBall:
    """An ℓ1 ball in the tree, at a path along which each variable is a function of x."""
    Y = Interval.of(np.eye(node.dim, node.dim + 1))
    for k in take(proof, "path", node.label, None).astype(int).tolist():
        if node.kind == "product":
            Y = Y[node.pieces()[k]]
        elif node.kind == "preimage":
            Y = Interval.of(node.data["M"]) @ Y
        elif node.kind == "moved":
            shift = np.c_[np.zeros((len(Y), Y.mid.shape[1] - 1)), node.data["shift"]]
            Y = (Y - shift) * Interval.of(node.data["factor"]).reciprocal()
        elif node.kind != "intersection":
            raise CertificateError(f"{node.label}: nothing is implied through this node")
        node = node.parts[k]
    if node.kind != "ball" or node.data["p"] != 1:
        raise CertificateError(f"{node.label}: the path does not end at an ℓ1 ball")
    return ImpliedBall(Y, node.data["radius"])


def capped(
    support: Support, node: Statement, proof: ImpliedProof, ball: ImpliedBall
) -> tuple[Interval, Interval]:
    """With abs(y_i) ≤ u_i, Σ y_i²/u_i ≤ Σ abs(y_i) ≤ ρ. Return that as a factor and a radius."""
    (Y, total), root = ball, abs(Interval.of(take(proof, "root", node.label)))
    both = concatenate([Y, -Y])
    sizes = (support.total(node, proof["support"], both[:, :-1]) + both[:, -1]).upper
    caps = np.maximum(sizes.reshape(2, -1).max(axis=0), take(proof, "caps", node.label, len(Y)))
    weights = Interval.of(caps).sqrt().reciprocal() * root
    return Y * weights[:, None], Interval.of(total).sqrt() * root
