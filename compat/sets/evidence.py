"""The side of proofs that may call solvers: boxes around variables, and sealing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compat.arrays import Array
from compat.checker.balls import Ball, Floats
from compat.checker.matrices import Pencil
from compat.checker.support import Support, enclose
from compat.checker.tree import Node, Proof, Reader
from compat.conic import Affine, Program, stack, whiten
from compat.errors import CertificateError
from compat.sets.base import ConvexSet
from compat.sets.frames import Frame
from compat.sets.geometry import Lifted
from compat.sets.leaves import Anything
from compat.sets.lifting import Lift


class Sealer(Reader):
    """Completes a proof while the checker's rules run over it.

    It states each missing bound as what the checker finds, with room for the rounding of another
    machine, and lowers each V until it fits. Nothing that it writes is trusted.
    """

    def bound(self, proof: Proof, name: str, value: Ball, where: str, inequality: str) -> Ball:
        if name not in proof:
            proof[name] = Ball(value.mid, 3 * value.rad).upper
            if not np.isfinite(proof[name]).all():
                raise CertificateError(f"{where}: no finite bound satisfies {inequality}")
        return super().bound(proof, name, value, where, inequality)

    def gain(self, proof: Proof, pencil: Pencil, where: str, inequality: str) -> Ball:
        if "kappa" in proof or not len(pencil.Q):
            proof.setdefault("kappa", 0.0)
            return super().gain(proof, pencil, where, inequality)
        Q, P = pencil
        least = np.max(Q.upper.diagonal() / P.lower.diagonal())
        least = max(least, np.max(Q.rad.sum(axis=1) / P.lower.diagonal()))
        for margin in np.geomspace(1e-10 + 1e-14 * len(Q) ** 2, 1e8, 30) if least < np.inf else []:
            if pencil.holds(least * (1 + margin)):
                proof["kappa"] = least * (1 + 2 * margin)
                return Ball.of(proof["kappa"])
        raise CertificateError(f"{where}: no finite κ satisfies {inequality}")

    def form(self, node: Node, proof: Proof, limits: Sequence[tuple[Ball, Ball]]) -> Floats:
        for M, F in limits if "radius" not in proof and len(proof["V"]) else []:
            # An image starts from a V that is far too large. Their parallel sum keeps what W
            # allows, and leaves slack in the flat directions, whose rounding errors are large.
            T = M.mid @ whiten(F.mid)[0]
            for combine in (np.hypot, np.maximum) if node.kind == "image" else (np.maximum,):
                U, values, _ = np.linalg.svd(proof["V"] @ T)
                excess = combine(np.pad(values, (0, len(U) - len(values))), 1)
                proof["V"] = U.T @ proof["V"] / excess[:, None]
        return super().form(node, proof, limits)


class Evidence:
    """What proofs about one bounded set have in common.

    `set` is the set to compute with. It is the given one, but for any image, hull or
    symmetrisation with an operand that stays unbounded even in context: rounding could turn such a
    node into the whole space, so a proof leaves it out, by the subset rule.
    """

    def __init__(self, X: ConvexSet) -> None:
        self.statement, self.set = X._statement(), X
        self.hopeless: set[ConvexSet] = set()
        self.has_loose = any(
            part._geometry.escape is not None
            for n in X._walk()
            if n._owns_parts
            for part in n._parts
        )
        while self.has_loose and self._find_hopeless():
            pruned = self._pruned(self.set)
            if pruned._geometry.escape is not None:
                break  # it may still be provable, if the unbounded directions are coordinates
            self.set, self.hopeless = pruned, set()
            del self.boxes

    def _find_hopeless(self) -> bool:
        known = -1
        while known < len(self.hopeless):
            vars(self).pop("boxes", None)
            known, _ = len(self.hopeless), self.boxes
        return bool(known)

    def _pruned(self, X: Any) -> Any:
        if not isinstance(X, ConvexSet) or not X._core._parts:
            return X
        core = X._core
        if core._owns_parts and not self.hopeless.isdisjoint(core._parts):
            return Anything(X.dim)
        return core._map(self._pruned)

    @cached_property
    def boxes(self) -> Proof:
        """The proof of a box around the root and around every operand."""
        return self._enclose(self.set, True, [])

    @property
    def cone_boxes(self) -> Proof:
        """The boxes, if a cone of the set needs any."""
        leveled = (
            n._parts and n._kind in ("ellitope", "spectratope", "absolute")
            for n in self.set._walk()
        )
        cuts = (len(n._cuts()) for n in self.set._walk() if n._kind in ("box", "intersection"))
        return self.boxes if self.has_loose or any(leveled) or any(cuts) else {}

    def _enclose(self, X: ConvexSet, owner: bool, waiting: list[Proof]) -> Proof:
        core, proof = X._core, dict[str, Any]()
        bounded = owner and X._geometry.escape is None
        inner = [proof] if bounded else waiting
        if owner and not bounded:
            waiting.append(proof)
        if core._kind == "symmetrized" and core._parts[0]._geometry.escape is not None:
            self.hopeless.add(core._parts[0])
            inner = []
        if core._parts:
            proof["parts"] = [self._enclose(part, core._owns_parts, inner) for part in core._parts]
        if bounded and not X._geometry.is_empty:
            self._settle(X, inner if core._kind != "symmetrized" else [proof])
        return proof

    def _settle(self, X: ConvexSet, proofs: list[Proof]) -> None:
        """Fill in the box of a bounded set, and those of the unbounded operands that it bounds."""
        frame, signs = X._geometry.frame, np.vstack([np.eye(X.dim), -np.eye(X.dim)])
        values, support = X._core._dual(signs)
        values, frames = values - signs @ frame.centre, [frame]
        if len(proofs) > 1 or not (values <= 1e3 * np.tile(frame.scale, 2)).all():
            loose: list[tuple[ConvexSet, Affine, Frame]] = []
            lifted = Lifted(X, frame, Lift(Program(), loose))
            steps = stack([step for _, step, _ in loose])
            objectives = [steps[k : k + 1] for k in range(len(steps))]
            values, answers = lifted.maximise(objectives + [-each for each in objectives])
            support, frames = lifted.proof(answers), [each for _, _, each in loose]
            ends = np.cumsum([Y.dim for Y, _, _ in loose])
            runs = np.split(values.reshape(2, -1).max(axis=0), ends[:-1])
            lost = {Y for (Y, _, _), run in zip(loose, runs, strict=True) if np.isinf(run).any()}
            self.hopeless |= lost
            if lost:
                return
        extents = np.maximum(values.reshape(2, -1).max(axis=0), 0)
        runs = np.split(extents, np.cumsum([len(each.centre) for each in frames])[:-1])
        for proof, each, extent in zip(proofs, frames, runs, strict=True):
            proof.update(mid=each.centre, assumed=2 * extent + 1e7 * each.thickness)
        proofs[0]["support"] = support

    def sealer(self, boxes: Proof) -> Sealer:
        """A sealer that holds `boxes`, which are all of them or none."""
        return self._sealer if boxes else Sealer()

    @cached_property
    def _sealer(self) -> Sealer:
        sealer = Sealer()
        with np.errstate(all="ignore"):
            enclose(sealer, self.statement, self.boxes)
        return sealer

    def support(self, d: Array) -> tuple[Array, Proof]:
        """Proved upper bounds on the support function at each row of d, and their proof."""
        proof = self.set._geometry.support(d)[1]
        with np.errstate(all="ignore"):
            found = Support(self.sealer(self.boxes)).total(self.statement, proof, Ball.of(d))
        return Ball(found.mid, 3 * found.rad).upper, proof
