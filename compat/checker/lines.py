"""A claim about an unbounded set, as one about a bounded set.

Leave out some inequalities of X. What remains is a set Y, which the lines of a subspace V leave as
it is. V is found in rational arithmetic, since rounding would tilt a line that has no end.

The last k columns of H make tests h for which hA maps V onto all of ℝᵏ. So some ℓ in V has
hAℓ = hω, and depends on the data alone. If x passes those tests, then x − ℓ lies in Y and has
‖hA(x − ℓ)‖∞ ≤ 1. A further step along lines that neither A nor B sees brings the `pins` P to 0.
The result is a point of Z = {x in Y: ‖hAx‖∞ ≤ 1, ‖Px‖∞ ≤ 1}, with the data ω − Aℓ and the same
noise. Whatever estimates its B(x − ℓ) thus estimates Bx, once Bℓ is added. Two signals that pass
the tests move by the same ℓ, so their difference keeps its image under B.

That point of Z depends on the noise, as x₀ − Q·hξ for a matrix Q, with x₀ − Q·r in Z whenever
‖r‖∞ ≤ 1. Only an affine estimate needs to know. If its bias is at most β on Z, then Q adds qᵀhξ to
its error, for a q with ‖q‖₁ ≤ β. So its deviation grows by at most β times the `drift`, which is
the largest deviation of a test in h.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from flint import fmpq_mat

from compat.checker.claim import Claim
from compat.checker.frames import rational, whole_space
from compat.checker.intervals import Floats, Interval, Matrix, written_out
from compat.checker.proofs import LinesProof
from compat.checker.tree import Statement, take
from compat.errors import CertificateError

WHERE = "the lines of the set"
#: The kinds of node that can only grow if one of their parts does.
OPERATIONS = ("intersection", "product", "preimage", "moved", "image", "hull", "symmetrized")


def bounded_claim(claim: Claim, proof: LinesProof) -> tuple[Claim, Interval]:
    """The claim about Z that implies this one, and the probability that a test in h fails."""
    count, pins = take(proof, "columns", WHERE), take(proof, "pins", WHERE, None, claim.signal.dim)
    if count not in range(claim.H.shape[1] + 1):
        raise CertificateError(f"{WHERE}: they need columns of H")
    H, tests = np.split(written_out(claim.H), [claim.H.shape[1] - int(count)], axis=1)
    Y = relaxed(claim.signal, iter(proof["freed"]))
    V = kernel(constraints(Y))
    AV, BV = exact(claim.A) * V, exact(claim.B) * V
    if (exact(tests.T) * AV).rank() != count:
        raise CertificateError(f"{WHERE}: they cannot move each of the last tests on its own")
    if (exact(pins) * V * kernel(stacked([AV, BV]))).rank() != len(pins):
        raise CertificateError(f"{WHERE}: those that A and B do not see cannot move each pin")
    cuts = [_preimage(_slabs(tests.T), claim.A)] if count else []
    cuts += [_slabs(pins)] if len(pins) else []
    Z = Statement("intersection", Y.dim, WHERE, {}, (Y, *cuts))
    spreads = claim.noise.spreads(Interval.of(tests.T)).upper
    drift = float(Interval.of(spreads.max(initial=0)).sqrt().upper)
    tail = claim.noise.two_sided(spreads).sum()
    return replace(claim, signal=Z, H=H, drift=drift), tail


def relaxed(node: Statement, freed: Iterator[Floats]) -> Statement:
    """A superset. Each box and cone takes the next mask, of the coordinates that it sets free."""
    if node.kind in OPERATIONS:
        return replace(node, parts=tuple(relaxed(part, freed) for part in node.parts))
    if node.kind not in ("box", "cone"):
        return node
    is_free = take({"freed": next(freed, None)}, "freed", node.label, node.dim) != 0
    if node.kind == "cone":
        return whole_space(node.dim) if is_free.any() else node
    lower, upper = np.where(
        is_free, [[-np.inf], [np.inf]], [node.data["lower"], node.data["upper"]]
    )
    return replace(node, data={"lower": lower, "upper": upper})


def constraints(node: Statement) -> fmpq_mat:
    """A matrix F such that a step d with F d = 0 leaves the set as it is."""
    below = [constraints(part) for part in node.parts if node.kind in OPERATIONS]
    match node.kind:
        case "box":
            has_end = np.isfinite(node.data["lower"]) | np.isfinite(node.data["upper"])
            return exact(np.eye(node.dim)[has_end])
        case "ellitope" | "spectratope":
            return exact(node.data["factor"])
        case "intersection" | "moved" | "symmetrized":
            return stacked(below)
        case "hull":  # a part adds its lines even at the weight 0
            return kernel(stacked([kernel(F).transpose() for F in below])).transpose()
        case "product":
            picks = [exact(np.eye(node.dim)[run]) for run in node.pieces()]
            return stacked([F * pick for F, pick in zip(below, picks, strict=True)])
        case "preimage":
            return below[0] * exact(node.data["M"])
        case "image":
            lines = exact(node.data["M"]) * kernel(below[0])
            return kernel(lines.transpose()).transpose()
    return exact(np.eye(node.dim))


def exact(M: Matrix) -> fmpq_mat:
    return rational(np.asarray(written_out(M), dtype=np.float64))


def stacked(blocks: Sequence[fmpq_mat]) -> fmpq_mat:
    if len(blocks) == 1:
        return blocks[0]
    entries = [entry for block in blocks for entry in block.entries()]
    return fmpq_mat(sum(block.nrows() for block in blocks), blocks[0].ncols(), entries)


def kernel(M: fmpq_mat) -> fmpq_mat:
    """Columns that span the null space: one for each column of M that has no pivot."""
    (reduced, rank), n = M.rref(), M.ncols()
    pivots: list[int] = []
    for j in range(n):
        if len(pivots) < rank and reduced[len(pivots), j] != 0:
            pivots.append(j)
    basis = fmpq_mat(n, n - rank)
    for k, j in enumerate(sorted(set(range(n)) - set(pivots))):
        basis[j, k] = 1
        for i, pivot in enumerate(pivots):
            basis[pivot, k] = -reduced[i, j]
    return basis


def _slabs(M: Floats) -> Statement:
    ends = {"lower": -np.ones(len(M)), "upper": np.ones(len(M))}
    return _preimage(Statement("box", len(M), WHERE, ends), M)


def _preimage(part: Statement, M: Matrix) -> Statement:
    return Statement("preimage", M.shape[1], WHERE, {"M": M}, (part,))
