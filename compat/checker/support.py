"""Upper bounds on linear forms, for many directions at once, and boxes around variables.

A direction can rarely be split or mapped exactly in floating point. What is left over travels up
to the nearest operand, and is charged against the box around its variable.
"""

from itertools import groupby
from math import isqrt
from typing import NamedTuple

import numpy as np

from compat.checker.intervals import Floats, Interval, concatenate, conjugate as dual, gather
from compat.checker.polars import dual_point
from compat.checker.proofs import BoxProof, SupportProof
from compat.checker.sparse import AnyInterval, SparseInterval
from compat.checker.stated import stated_box
from compat.checker.tails import operator_norm
from compat.checker.tree import Reader, Statement, parts, take
from compat.errors import CertificateError


class Linear(NamedTuple):
    """For each row d of the directions: d·x ≤ α·value + rest·x + box_error, for x in αX."""

    value: Interval
    rest: Interval
    box_error: Interval


def charge(size: Interval, box: Interval, where: str) -> Interval:
    """An upper bound on size·abs(x − mid) over the box."""
    finite = np.isfinite(box.rad)
    if not size[..., ~finite].is_zero.all():
        raise CertificateError(f"{where}: the proof needs this set to be bounded, and has no box")
    return size[..., finite] @ box.rad[finite]


class Support:
    """The rules for linear forms. `targets` adds t·(x − α·mid) of operands to the left side."""

    def __init__(self, reader: Reader, targets: dict[Statement, Floats] | None = None) -> None:
        self.reader, self.targets = reader, targets or {}

    def total(self, node: Statement, proof: SupportProof, d: AnyInterval) -> Interval:
        """Upper bounds on d·x over an operand that is under no hull, or over the root.

        Sparse directions have no multipliers, which would be dense. The box pays for them.
        """
        if isinstance(d, SparseInterval):
            box = self.reader.box(node)
            return (d * box.mid).sum() + (abs(d) * box.rad).sum()
        found = self.operand(node, proof, d)
        return found.value + found.box_error

    def operand(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        """The bound for a node with a variable of its own: nothing is left over."""
        box, target = self.reader.box(node), self.targets.pop(node, np.zeros(d.mid.shape))
        value, rest, box_error = self.rule(node, proof, d + target if target.any() else d)
        box_error = box_error + charge(abs(rest), box, node.label)
        return Linear(value + (rest - target) @ box.mid, d.where(False), box_error)

    def rule(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        if "ignored" in proof:
            return Linear(_zero(d), d, _zero(d))
        found: Linear = getattr(self, "_" + node.kind)(node, proof, d)
        return found

    def _ball(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        return Linear(d.norm(dual(node.data["p"])) * node.data["radius"], d.where(False), _zero(d))

    def _box(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        lower, upper = node.data["lower"], node.data["upper"]
        closed = np.isfinite(lower) & np.isfinite(upper)
        value = gather([d[:, closed] * lower[closed], d[:, closed] * upper[closed]]).max().sum()
        # Where an end is infinite, only a direction of the right sign is bounded.
        end = np.where(d.mid > 0, upper, lower)
        usable = np.isfinite(end) & ~closed
        e = Interval.of(d.mid).where(usable)
        return Linear(
            value + (e * np.where(usable, end, 0)).sum(), (d - e).where(~closed), _zero(d)
        )

    def _polytope(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        return Linear((d @ node.data["vertices"].T).max(), d.where(False), _zero(d))

    def _group(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        by_size = groupby(sorted(node.data["groups"], key=len), len)
        norms = [d[:, np.array(list(groups))].norm() for _, groups in by_size]
        largest = concatenate(norms, axis=1).max()
        return Linear(largest * node.data["radius"], d.where(False), _zero(d))

    def _nuclear(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        largest = [operator_norm(d[k].reshape(node.data["rows"], -1)) for k in range(len(d))]
        return Linear(Interval.of(largest) * node.data["radius"], d.where(False), _zero(d))

    def _cone(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        z = dual_point(
            node.data["family"], -d.mid.reshape(-1, node.data["width"]), node.data["power"]
        )
        return Linear(_zero(d), d + z.reshape(*d.mid.shape), _zero(d))

    def _ellitope(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        y = Interval.of(take(proof, "dual", node.label, len(d), len(node.data["factor"])))
        sizes = gather([y[:, run].norm() for run in node.pieces(node.data["sizes"])])
        return self._levels(node, proof, sizes, d - y @ node.data["factor"])

    def _spectratope(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        y = take(proof, "dual", node.label, len(d), len(node.data["factor"]))
        duals, sizes = [], []
        for run in node.pieces(node.data["sizes"]):
            # Use Y = Σ s_i q_i q_iᵀ, for any s and q: then ⟨Y, R⟩ ≤ Σ abs(s_i)‖q_i‖²·‖R‖.
            order = isqrt(run.stop - run.start)
            blocks = y[:, run].reshape(len(d), order, order)
            s, vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
            Q = Interval.of(vectors)
            duals.append(((Q * s[:, None, :]) @ Q.T).reshape(len(d), order**2))
            sizes.append(((Q * Q).T.sum() * np.abs(s)).sum())
        rest = d - concatenate(duals, axis=1) @ node.data["factor"]
        return self._levels(node, proof, gather(sizes), rest)

    def _levels(
        self, node: Statement, proof: SupportProof, sizes: Interval, rest: Interval
    ) -> Linear:
        """Bound Σ sizes_k·√r_k over the r in the last part, by s·√r ≤ λr + s²/4λ or ≤ s·√top."""
        if not node.parts:
            return Linear(sizes.sum(), rest, _zero(rest))
        levels, below = parts(node, proof)[-1]
        lam = take(proof, "levels", node.label, len(rest), levels.dim)
        top, good = self.reader.box(levels).upper, lam > 0
        plain = sizes * Interval.of(top).sqrt()
        young = sizes * sizes * Interval.of(np.where(good, lam, 1)).reciprocal() * 0.25
        better = good & (young.upper < plain.upper)
        value = (young.where(better) + plain.where(~better)).sum()
        value = value + self.total(levels, below, Interval.of(lam).where(good))
        return Linear(value, rest, _zero(rest))

    def _absolute(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        base, below = parts(node, proof)[0]
        share = np.abs(take(proof, "base", node.label, len(d), node.dim))
        if len(node.parts) == 1:
            value = self.total(base, below, gather([abs(d), share]).max())
            return Linear(value, d.where(False), _zero(d))
        beyond = gather([abs(d) - share, d.where(False)]).max()
        value, rest, box_error = self._levels(node, proof, beyond, d.where(False))
        return Linear(value + self.total(base, below, Interval.of(share)), rest, box_error)

    def _intersection(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        found = [Linear(_zero(d), d, _zero(d))]
        for part, below in parts(node, proof):
            share = Interval.of(take(below, "share", part.label, len(d), node.dim))
            if share.mid.any() or self.targets:
                value, rest, box_error = self.rule(part, below, share)
                found.append(Linear(value, rest - share, box_error))
        return Linear(*(gather(column).sum() for column in zip(*found, strict=True)))

    def _product(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        pieces = zip(parts(node, proof), node.pieces(), strict=True)
        values, rests, box_errors = zip(
            *(self.rule(*p, d[:, run]) for p, run in pieces), strict=True
        )
        return Linear(gather(values).sum(), concatenate(rests, axis=1), gather(box_errors).sum())

    def _preimage(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        y = Interval.of(take(proof, "dual", node.label, len(d), node.parts[0].dim))
        value, rest, box_error = self.rule(*parts(node, proof)[0], y)
        return Linear(value, d + (rest - y) @ node.data["M"], box_error)

    def _moved(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        value, rest, box_error = self.rule(*parts(node, proof)[0], d * node.data["factor"])
        rest = rest * Interval.of(node.data["factor"]).reciprocal()
        return Linear(value + (d - rest) @ node.data["shift"], rest, box_error)

    def _image(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        value, _, box_error = self.operand(*parts(node, proof)[0], d @ node.data["M"])
        return Linear(value, d.where(False), box_error)

    def _hull(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        values, _, box_errors = zip(*(self.operand(*p, d) for p in parts(node, proof)), strict=True)
        return Linear(gather(values).max(), d.where(False), gather(box_errors).sum())

    def _symmetrized(self, node: Statement, proof: SupportProof, d: Interval) -> Linear:
        part, below = parts(node, proof)[0]
        value = self.total(part, below, d * 0.5) + self.total(part, proof["opposite"], d * -0.5)
        return Linear(value, d.where(False), _zero(d))


def _zero(d: Interval) -> Interval:
    return Interval.of(np.zeros(len(d)))


def enclose(reader: Reader, node: Statement, proof: BoxProof) -> list[tuple[Statement, BoxProof]]:
    """Prove the boxes of a tree, from the leaves up, and return those that must wait.

    An unbounded operand can still have a box, by virtue of a bounded set above it. So a box with
    a `support` proof settles itself and the waiting ones below, together. Take any point, and let
    t ≥ 1 be the least factor by which these boxes must grow to hold its variables. Assuming the
    boxes scales only the box_error, by t. If value + box_error falls strictly inside them, t = 1.

    That takes two directions for each coordinate. A `stated` box takes none.
    """
    waiting = [box for part in parts(node, proof) for box in enclose(reader, *part)]
    if node.kind in ("symmetrized", "ellitope", "spectratope", "absolute"):
        waiting = []  # their rules bound an operand on its own, outside any context
    if "stated" in proof:
        reader.boxes[node] = stated_box(node)
    if "mid" in proof:
        waiting.insert(0, (node, proof))
    if "support" not in proof:
        return waiting
    mid = np.concatenate([take(box, "mid", part.label, part.dim) for part, box in waiting])
    rad = np.concatenate([take(box, "assumed", part.label, part.dim) for part, box in waiting])
    runs = dict(zip(dict(waiting), node.pieces([p.dim for p, _ in waiting]), strict=True))
    reader.boxes |= {part: Interval(mid[run], rad[run]) for part, run in runs.items()}
    signs = np.vstack([np.eye(len(mid)), -np.eye(len(mid))])
    rules = Support(reader, {part: signs[:, run] for part, run in runs.items()})
    found = rules.operand(node, proof["support"], Interval.of(np.zeros((len(signs), node.dim))))
    extent = (
        (gather([found.value, _zero(found.value)]).max() + found.box_error).reshape(2, -1).T.max()
    )
    rad_proved = reader.bound(proof, "rad", extent, node.label, "abs(x − mid) ≤ rad").mid
    if rules.targets or not ((rad > 0) & (rad_proved < rad)).all():
        raise CertificateError(f"{node.label}: the box is not strictly inside the one assumed")
    reader.boxes |= {part: Interval(mid[run], rad_proved[run]) for part, run in runs.items()}
    return []
