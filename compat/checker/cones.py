"""Upper bounds on quadratic forms: the calculus of compatible cones, in factored form.

A rule yields a matrix F and a radius with ‖F (x, 1)‖ ≤ radius on the set; W = FᵀF and
τ = radius² in the usual notation. The last column of F holds offsets, so a translation is exact.
Dropping that column gives the same bound on X_s = (X − X)/2, by the triangle inequality.

With `centred` false only the bound on X_s is asked for, and the last column is zero. A hull asks
its operands for the centred bound, since symmetrisation does not commute with it.
"""

from math import isqrt
from typing import NamedTuple, cast

import numpy as np

from compat.checker import implied, products
from compat.checker.intervals import Floats, Interval, concatenate, conjugate, gather, written_out
from compat.checker.matrices import pencil
from compat.checker.proofs import ConeProof, ImpliedProof, ProductsProof, SlabProof, SupportProof
from compat.checker.support import Support, charge
from compat.checker.tails import operator_norm
from compat.checker.tree import Reader, Statement, parts, take
from compat.errors import CertificateError

ZERO = Interval.of(0.0)


class Quadratic(NamedTuple):
    """‖F (x, α)‖ ≤ α·radius + box_error, for x in αX, or in αX_s."""

    F: Interval
    radius: Interval
    box_error: Interval = ZERO


def joined(bounds: list[Quadratic]) -> Quadratic:
    """Bounds on one variable, added up."""
    factors, radii, box_errors = zip(*bounds, strict=True)
    return Quadratic(concatenate(factors), gather(radii).norm(), gather(box_errors).sum())


def _offset(F: Interval, centre: Interval | None = None) -> Interval:
    """The matrix that maps (x, 1) to F(x − centre)."""
    last = np.zeros(len(F)) if centre is None else -(F @ centre)
    return concatenate([F, Interval.of(last)[:, None]], axis=1)


def _uncentred(F: Interval) -> Interval:
    return _offset(F[:, :-1])


def _level_parts(node: Statement, proof: ConeProof) -> list[tuple[Statement, SupportProof]]:
    """The sets of levels of a node, which enter its cone through their support functions."""
    return parts(node, cast(SupportProof, proof))


class Cones:
    """The rules for quadratic forms."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.support, self.hulls = reader, Support(reader), 0

    def operand(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        """The rule of a node with a variable of its own, with what else is known of that."""
        bounds = [self.rule(node, proof, centred)]
        if "slabs" in proof:
            bounds.append(self._slabs(node, proof["slabs"]))
        for entry in proof.get("implied", []):
            bounds += self._implied(node, entry, centred)
        if "products" in proof:
            bounds.append(self._products(node, proof["products"], centred))
        if "floor" in proof:  # a sliver of the box, which makes W definite
            box = self.reader.box(node)
            roots = take(proof, "floor", node.label) / np.where(box.rad > 0, box.rad, 1)
            F = _offset(Interval.of(np.diag(roots)), Interval.of(box.mid))
            bounds.append(Quadratic(F, ZERO, charge(Interval.of(np.abs(roots)), box, node.label)))
        if "segment" in proof:  # α² ≤ α², which pays for measuring from another centre
            root = abs(Interval.of(take(proof, "segment", node.label)))
            bounds.append(Quadratic(root * np.eye(1, node.dim + 1, node.dim), root))
        F, radius, box_error = joined(bounds)
        return Quadratic(F if centred else _uncentred(F), radius, box_error)

    def rule(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        if "ignored" in proof:
            return Quadratic(Interval.of(np.zeros((0, node.dim + 1))), ZERO)
        F, radius, box_error = getattr(self, "_" + node.kind)(node, proof, centred)
        radius = self.reader.bound(proof, "radius", radius, node.label, "√(xᵀWx) ≤ √τ")
        return Quadratic(F if centred else _uncentred(F), radius, box_error)

    def _slabs(self, node: Statement, proof: SlabProof) -> Quadratic:
        G = Interval.of(take(proof, "directions", node.label, None, node.dim))
        mid = take(proof, "mid", node.label, len(G))
        roots = take(proof, "roots", node.label, len(G))
        value, _, box_error = self.support.operand(node, proof["support"], concatenate([G, -G]))
        half = gather([value[: len(G)] - mid, value[len(G) :] + mid]).max()
        F = concatenate([G, -mid[:, None]], axis=1) * roots[:, None]
        box_error = box_error.reshape(2, -1).T.max()
        return Quadratic(F, (half * roots).norm(), (box_error * roots).norm())

    def _implied(self, node: Statement, proof: ImpliedProof, centred: bool) -> list[Quadratic]:
        if self.hulls:  # there the variable lies in αX, and these rules do not carry α
            raise CertificateError(f"{node.label}: nothing is implied below a hull")
        signed, bounds = "signs" in proof, []
        ball = (
            implied.of_signs(self.support, node, proof) if signed else implied.of_ball(node, proof)
        )
        if "root" in proof:
            bounds.append(Quadratic(*implied.capped(self.support, node, proof, ball)))
        if signed and "V" in proof:  # y ≥ 0 with Σ y ≤ ρ is a simplex
            vertices = ball.total * np.eye(len(ball.Y) + 1, len(ball.Y))
            simplex = Statement("polytope", len(ball.Y), node.label, {"vertices": vertices})
            F, radius, _ = self._polytope(simplex, {"V": proof["V"]}, centred)
            one = np.eye(1, node.dim + 1, node.dim)
            bounds.append(Quadratic(F @ concatenate([ball.Y, one]), radius))
        return bounds

    def _products(self, node: Statement, proof: ProductsProof, centred: bool) -> Quadratic:
        if self.hulls:  # the rule takes α to be 1
            raise CertificateError(f"{node.label}: nothing is implied below a hull")
        if centred and proof["differences"]:
            raise CertificateError(f"{node.label}: a bound on differences has no centre")
        root = abs(Interval.of(take(proof, "root", node.label)))
        return Quadratic(products.ellipsoid(self.reader, node, proof) * root, root)

    def _ball(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        p, roots = node.data["p"], Interval.of(take(proof, "roots", node.label, node.dim))
        F, w = roots * np.eye(node.dim), roots * roots
        tau = w.norm(conjugate(max(p / 2, 1)))
        if "V" in proof:  # xᵀ(W − Diag w)x ≤ ‖W − Diag w‖_{p*}·‖x‖_p², entrywise norms
            F = Interval.of(take(proof, "V", node.label, None, node.dim))
            tau = tau + (F.T @ F - w * np.eye(node.dim)).reshape(-1).norm(conjugate(p))
        return Quadratic(_offset(F), tau.sqrt() * node.data["radius"])

    def _box(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        closed = np.isfinite(node.data["lower"]) & np.isfinite(node.data["upper"])
        box = Interval.between(*(np.where(closed, node.data[end], 0) for end in ("lower", "upper")))
        roots = take(proof, "roots", node.label, node.dim) * closed
        F = _offset(Interval.of(np.diag(roots)[closed]), Interval.of(box.mid))
        return Quadratic(F, (Interval.of(roots) * box.rad).norm())

    def _polytope(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        F = Interval.of(take(proof, "V", node.label, None, node.dim + 1))
        vertices = written_out(node.data["vertices"])
        if centred:
            return Quadratic(F, (Interval.of(vertices) @ F[:, :-1].T + F[:, -1]).norm().max())
        images = (Interval.of(vertices) - vertices[0]) @ F[:, :-1].T
        farthest = [(images[k:] - images[k]).norm().max() for k in range(len(images))]
        return Quadratic(F, gather(farthest).max() * 0.5)

    def _group(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        F = Interval.of(take(proof, "V", node.label, None, node.dim))  # ‖Fx‖ ≤ Σ ‖F_g‖·‖x_g‖
        largest = np.max([operator_norm(F[:, list(g)]) for g in node.data["groups"]])
        return Quadratic(_offset(F), Interval.of(largest) * node.data["radius"])

    def _nuclear(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        around = Statement("ball", node.dim, node.label, {"p": 2.0, "radius": node.data["radius"]})
        return self._ball(around, proof, centred)

    def _cone(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        return Quadratic(Interval.of(np.zeros((0, node.dim + 1))), ZERO)

    def _ellitope(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        roots = Interval.of(take(proof, "roots", node.label, len(node.data["sizes"])))
        F = roots[np.repeat(np.arange(len(roots)), node.data["sizes"]), None] * node.data["factor"]
        return Quadratic(_offset(F), self._levels(node, proof, roots * roots).sqrt())

    def _spectratope(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        roots = Interval.of(take(proof, "roots", node.label, len(node.data["factor"])))
        rows, traces = [], []
        for run in node.pieces(node.data["sizes"]):  # ‖L R‖_F ≤ ‖L‖_F·‖R‖
            order = isqrt(run.stop - run.start)
            R = node.data["factor"][run].reshape(order, order * node.dim)
            rows.append((roots[run].reshape(order, order) @ R).reshape(order**2, node.dim))
            traces.append((roots[run] * roots[run]).sum())
        tau = self._levels(node, proof, gather(traces))
        return Quadratic(_offset(concatenate(rows)), tau.sqrt())

    def _levels(self, node: Statement, proof: ConeProof, weights: Interval) -> Interval:
        """The largest weights·r over the r in the last part."""
        if not node.parts:
            return weights.sum()
        return self.support.total(*_level_parts(node, proof)[-1], weights[None])[0]

    def _absolute(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        # Z = W − Diag w + K − Kᵀ has the same form as W − Diag w, and xᵀZx ≤ yᵀ abs(Z) y.
        F = Interval.of(take(proof, "V", node.label, None, node.dim))
        K = take(proof, "skew", node.label, node.dim, node.dim)
        Z, tau = F.T @ F + K - K.T, ZERO
        if len(node.parts) == 2:
            roots = Interval.of(take(proof, "roots", node.label, node.dim))
            Z, tau = Z - roots * roots * np.eye(node.dim), self._levels(node, proof, roots * roots)
        base, below = _level_parts(node, proof)[0]
        rows = self.support.total(base, proof["rows"], abs(Z))
        return Quadratic(_offset(F), (tau + self.support.total(base, below, rows[None])[0]).sqrt())

    def _intersection(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        return joined([self.rule(*operand, centred) for operand in parts(node, proof)])

    def _product(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        bounds = []
        for factor, run in zip(parts(node, proof), node.pieces(), strict=True):
            F, radius, box_error = self.rule(*factor, centred)
            before, after = np.zeros((len(F), run.start)), np.zeros((len(F), node.dim - run.stop))
            F = concatenate([before, F[:, :-1], after, F[:, -1:]], axis=1)
            bounds.append(Quadratic(F, radius, box_error))
        return joined(bounds)

    def _preimage(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        F, radius, box_error = self.rule(*parts(node, proof)[0], centred)
        return Quadratic(concatenate([F[:, :-1] @ node.data["M"], F[:, -1:]], 1), radius, box_error)

    def _moved(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        F, radius, box_error = self.rule(*parts(node, proof)[0], centred)
        G = F[:, :-1] * Interval.of(node.data["factor"]).reciprocal()
        last = F[:, -1] - G @ node.data["shift"]
        return Quadratic(concatenate([G, last[:, None]], axis=1), radius, box_error)

    def _symmetrized(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        return self.operand(*parts(node, proof)[0], False)

    def _image(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        M = np.pad(written_out(node.data["M"]), (0, 1))
        M[-1, -1] = centred
        return self._dominated(node, proof, M, centred, "MᵀVM ⪯ κW")

    def _hull(self, node: Statement, proof: ConeProof, centred: bool) -> Quadratic:
        self.hulls += 1
        try:
            return self._dominated(node, proof, np.eye(node.dim + 1), True, "V ⪯ κW")
        finally:
            self.hulls -= 1

    def _dominated(
        self, node: Statement, proof: ConeProof, M: Floats, centred: bool, inequality: str
    ) -> Quadratic:
        """One V that is below the form of every operand, seen through M."""
        operands = parts(node, proof)
        bounds = [self.operand(*operand, centred) for operand in operands]
        limits = [(Interval.of(M), bound.F) for bound in bounds]
        G = Interval.of(self.reader.form(node, proof, limits))
        kappas = [
            self.reader.gain(below, pencil(G @ M, bound.F), node.label, inequality)
            for (_, below), bound in zip(operands, bounds, strict=True)
        ]
        stretch = gather(kappas).sqrt()
        _, radii, box_errors = zip(*bounds, strict=True)
        return Quadratic(G, (stretch * gather(radii)).max(), (stretch * gather(box_errors)).sum())
