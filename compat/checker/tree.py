"""The sets that claims are about, and the reading of proofs.

A node is one of these, with Y, Y_j its parts and the other letters its data.

==============  ========================================================================
ball            ‖x‖_p ≤ radius
box             lower ≤ x ≤ upper
polytope        the hull of the rows of `vertices`
ellitope        ‖x_k‖² ≤ r_k for some r in Y (no part: r = 1), where `factor` x is cut
                into the runs x_k of lengths `sizes`
spectratope     the same, with each run a square matrix and ‖·‖ its spectral norm
absolute        abs(x) ≤ y for some y in Y_1 and, if there is a Y_2, x² ≤ y′ for a y′ in it
group           Σ ‖x_g‖₂ ≤ radius, over `groups` that hold each index once
nuclear         the singular values of x, as `rows` rows, add up to at most radius
cone            each run of `width` entries lies in the cone of a `family`; see polars.py
intersection    x in every Y_j
product         x = (y_1, …, y_J)
preimage        M x in Y
moved           x = factor · y + shift, with factor ≠ 0
image           x = M y
hull            x = Σ y_j, with y_j in α_j Y_j, α ≥ 0, Σ α_j = 1
symmetrized     x = (y − y′)/2, with y and y′ in Y
==============  ========================================================================

The root has a variable of its own, and so has an *operand*: a part of an image, a hull, a
symmetrisation, an ellitope, a spectratope or an absolute-norm ball. Below a hull that variable
lies in αY for some 0 ≤ α ≤ 1, where 0·Y is the recession cone, so the rules carry α along.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from compat.checker.intervals import Floats, Interval, Matrix
from compat.checker.matrices import Pencil
from compat.checker.proofs import BoxProof, ConeProof, HasKappa, SupportProof
from compat.errors import CertificateError

Tree = TypeVar("Tree", SupportProof, ConeProof, BoxProof)


@dataclass(frozen=True, eq=False)
class Statement:
    """What the checker is told of one occurrence of a set. `label` is for messages only."""

    kind: str
    dim: int
    label: str
    data: dict[str, Any] = field(default_factory=dict)
    parts: tuple["Statement", ...] = ()

    def pieces(self, lengths: Sequence[int] | None = None) -> list[slice]:
        """Consecutive runs of the given lengths; by default, the coordinates of each part."""
        ends = np.cumsum([0, *([part.dim for part in self.parts] if lengths is None else lengths)])
        return [slice(ends[k], ends[k + 1]) for k in range(len(ends) - 1)]


def take(proof: Mapping[str, Any], name: str, where: str, *shape: int | None) -> Floats:
    """A finite array of the proof, with the given shape; None stands for any length.

    With .ci/mypy_keys.py, mypy checks that the proof has this key, here and in `Reader.bound`.
    """
    value = np.asarray(proof.get(name, np.nan), dtype=np.float64)
    lengths = zip(shape, value.shape, strict=False)
    fits = value.ndim == len(shape) and all(want in (None, got) for want, got in lengths)
    if not (fits and np.isfinite(value).all()):
        raise CertificateError(f"{where}: the proof has no finite '{name}' of shape {shape}")
    return value


def take_matrix(proof: Mapping[str, Any], name: str, where: str, *shape: int) -> Matrix:
    """The same, for a matrix that may be sparse."""
    value = proof.get(name)
    if isinstance(value, sp.csr_array) and value.shape == shape and np.isfinite(value.data).all():
        return value.astype(np.float64)
    return take(proof, name, where, *shape)


def parts(node: Statement, proof: Tree) -> list[tuple[Statement, Tree]]:
    """Each part of the node with its proof."""
    proofs: list[Any] = proof.get("parts", [{}] * len(node.parts))
    if len(proofs) != len(node.parts):
        raise CertificateError(f"{node.label}: the proof has the wrong number of parts")
    return list(zip(node.parts, proofs, strict=True))


def everything(node: Statement) -> Interval:
    """The whole space of a node, as a box."""
    return Interval(np.zeros(node.dim), np.full(node.dim, np.inf))


class Reader:
    """Reads a proof, and holds the boxes proved so far: abs(x − α·mid) ≤ rad, for operands."""

    def __init__(self) -> None:
        self.boxes: dict[Statement, Interval] = {}

    def box(self, node: Statement) -> Interval:
        """The box around the variable of an operand; the whole space if none is proved."""
        return self.boxes.get(node, everything(node))

    def bound(
        self, proof: Mapping[str, Any], name: str, value: Interval, where: str, inequality: str
    ) -> Interval:
        """The bound that the proof states under `name`, once it is seen to be at least `value`."""
        stated = take(proof, name, where, *value.mid.shape)
        failed = np.flatnonzero(~(value.upper <= stated))
        if len(failed):
            place = f" at entry {failed[0]}" if stated.ndim else ""
            raise CertificateError(
                f"{where}: the inequality {inequality} fails{place}: the proof states "
                f"{stated.flat[failed[0]]:.12g}, but {value.upper.flat[failed[0]]:.12g} is needed"
            )
        return Interval.of(stated)

    def gain(self, proof: HasKappa, pencil: Pencil, where: str, inequality: str) -> Interval:
        """The factor κ that the proof states, once the matrix inequality is seen to hold for it."""
        kappa = float(take(proof, "kappa", where))
        if not pencil.holds(kappa):
            raise CertificateError(
                f"{where}: the inequality {inequality} fails at κ = {kappa:.12g}"
            )
        return Interval.of(kappa)

    def form(
        self, node: Statement, proof: ConeProof, limits: Sequence[tuple[Interval, Interval]]
    ) -> Floats:
        """The factor of the matrix V of an image or a hull.

        `limits` holds the pairs (M, F) for which MᵀVM ⪯ FᵀF will be checked. Only a subclass that
        writes proofs has a use for them.
        """
        return take(proof, "V", node.label, None, node.dim + 1)
