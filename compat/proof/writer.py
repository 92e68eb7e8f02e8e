"""Completing a proof, so that the checker can confirm it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compat.checker.cones import Cones, Quadratic, joined
from compat.checker.intervals import Floats, Interval
from compat.checker.matrices import Pencil
from compat.checker.proofs import ConeProof, HasKappa
from compat.checker.tree import Reader, Statement, parts
from compat.conic import whiten
from compat.errors import CertificateError

#: Readers of version 1 may run Arb at 53 bits, which errs by up to this share.
ROOM = 5e-13


def with_room(value: Interval) -> Floats:
    """An upper bound that the checker will still confirm after another machine's rounding."""
    return Interval(value.mid, 3 * value.rad + ROOM * np.abs(value.mid)).upper


class ProofWriter(Reader):
    """Completes a proof while the checker's rules run over it.

    It states each missing bound as what the checker finds, and lowers each V until it fits.
    Nothing that it writes is trusted.
    """

    def bound(
        self, proof: Any, name: str, value: Interval, where: str, inequality: str
    ) -> Interval:
        if name not in proof:
            proof[name] = with_room(value)
            if not np.isfinite(proof[name]).all():
                raise CertificateError(f"{where}: no finite bound satisfies {inequality}")
        return super().bound(proof, name, value, where, inequality)

    def gain(self, proof: HasKappa, pencil: Pencil, where: str, inequality: str) -> Interval:
        if "kappa" in proof or not len(pencil.Q):
            proof.setdefault("kappa", 0.0)
            return super().gain(proof, pencil, where, inequality)
        Q, P = pencil
        least = np.max(Q.upper.diagonal() / P.lower.diagonal())
        least = max(least, np.max(Q.rad.sum(axis=1) / P.lower.diagonal()))
        for margin in np.geomspace(1e-10 + 1e-14 * len(Q) ** 2, 1e8, 30) if least < np.inf else []:
            if pencil.holds(least * (1 + margin)):
                proof["kappa"] = least * (1 + 2 * margin)
                return Interval.of(proof["kappa"])
        raise CertificateError(f"{where}: no finite κ satisfies {inequality}")

    def form(
        self, node: Statement, proof: ConeProof, limits: Sequence[tuple[Interval, Interval]]
    ) -> Floats:
        for M, F in limits if "radius" not in proof and len(proof["V"]) else []:
            # An image starts from a V that is far too large. Their parallel sum keeps what W
            # allows, and leaves slack in the flat directions, whose rounding errors are large.
            T = M.mid @ whiten(F.mid)[0]
            for combine in (np.hypot, np.maximum) if node.kind == "image" else (np.maximum,):
                U, values, _ = np.linalg.svd(proof["V"] @ T)
                excess = combine(np.pad(values, (0, len(U) - len(values))), 1)
                proof["V"] = U.T @ proof["V"] / excess[:, None]
        return super().form(node, proof, limits)


class Lenient(Cones):
    """The checker's rules, but leaving out any operand of an intersection whose proof fails."""

    def _intersection(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        bounds = []
        for k, (operand, below) in enumerate(parts(node, proof)):
            try:
                bounds.append(self.rule(operand, below, centred))
            except (CertificateError, np.linalg.LinAlgError):
                proof["parts"][k] = below = ConeProof(ignored=True)
                bounds.append(self.rule(operand, below, centred))
        return joined(bounds)
