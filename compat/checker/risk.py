"""The claim as a whole.

If ‖Hᵀξ‖∞ ≤ 1, the signal x and the estimate u both lie in {u in X: ‖Hᵀ(ω − Au)‖∞ ≤ 1}, so that
z = (x − u)/2 lies in X_s and has ‖HᵀAz‖∞ ≤ 1. A proof therefore has two halves: the tails of the
columns of H add up to at most ε, and 2‖Bz‖ ≤ risk_bound for every such z. The range of an entry of
Bu is then twice the largest such entry of Bz, so its midpoint errs by half as much.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from compat.checker.affine import bound_and_tails
from compat.checker.central import constant, ellipsoid
from compat.checker.claim import Claim, joint, kind
from compat.checker.cones import Cones, Quadratic, joined
from compat.checker.intervals import Interval, concatenate, gather, rigorous
from compat.checker.joint import joint_tail, largest_means
from compat.checker.laws import require_listed
from compat.checker.lines import bounded_claim
from compat.checker.losses import weighted_norm
from compat.checker.matrices import pencil
from compat.checker.norms import psi, reach
from compat.checker.proofs import ConicArgument, CoordinateArgument, NormProof, RiskProof
from compat.checker.sparse import stored_like
from compat.checker.support import Support, enclose
from compat.checker.tree import Reader, Statement, take, take_matrix
from compat.errors import CertificateError

#: What a proof of the wrong shape makes the rules raise.
MISFITS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def verify(claim: Claim, proof: RiskProof, reader: Reader | None = None) -> float:
    """The claimed bound if the proof establishes it; otherwise raise `CertificateError`."""
    reader = reader or Reader()
    try:
        with rigorous():
            proved = risk(reader, claim, proof)
    except MISFITS as error:
        raise CertificateError(f"the proof does not fit the problem: {error!r}") from error
    left = "2‖Bz‖" if kind(proof) in ("conic", "coordinate") else "‖Bx − w‖"
    reader.bound(vars(claim), "risk_bound", proved, "the claim", f"{left} ≤ risk_bound")
    return claim.risk_bound


def risk(reader: Reader, claim: Claim, proof: RiskProof) -> Interval:
    """Check the tails, and return the bound on the error that the proof gives."""
    require_listed(claim.noise)
    claim.noise.require_known()
    total = Interval.of(0.0)
    if "lines" in proof:
        claim, total = bounded_claim(claim, proof["lines"])
    enclose(reader, claim.signal, proof.get("boxes", {}))
    where, inequality, together = "the noise", "P(abs(hᵀξ) > 1) ≤ δ", joint(proof)
    if together > claim.H.shape[1]:
        raise CertificateError("the joint test: it has more columns than H")
    if sp.issparse(claim.H) and not proof.keys().isdisjoint(["conic", "central", "affine"]):
        raise CertificateError("the contrast: this argument needs a dense H")
    h = stored_like(claim.H, claim.H.T)
    apart = _tails(reader, claim, h[together:, :], proof)
    total = total + reader.bound(proof, "tails", apart, where, inequality).sum()
    if together:
        total = total + joint_tail(reader, claim, claim.H[:, :together], proof["joint"])
    if "weighted" in proof:
        claim = _weighted(claim)
    if kind(proof) == "affine":
        bound, tails = bound_and_tails(reader, claim, proof["coordinate"], proof["affine"])
        total = total + tails.sum()
    reader.bound(vars(claim), "epsilon", total, where, "Σδ ≤ ε")
    if kind(proof) == "affine":
        return bound
    if kind(proof) == "constant":
        return constant(reader, claim, proof["constant"])
    if kind(proof) == "central":
        known = ellipsoid(reader, claim, proof["central"], together)
        known = known._replace(F=known.F[:, :-1])
        return largest_norm(reader, Interval.of(claim.B), claim.loss, known, proof["central"])
    seen, midpoints = h @ claim.A, kind(proof) == "midpoints"
    if midpoints and claim.loss != np.inf and ("conic" in proof or "gamma" in proof["coordinate"]):
        raise CertificateError("the midpoints: only caps on the entries bound their error")
    if "conic" in proof:
        return _conic(reader, claim, proof["conic"], seen) * (1 if midpoints else 2)
    return _coordinate(reader, claim, proof["coordinate"], seen) * (1 if midpoints else 2)


def _weighted(claim: Claim) -> Claim:
    """The same claim for an ℓr loss, in whose units B is known only up to rounding."""
    if not isinstance(claim.loss, Statement) or not (norm := weighted_norm(claim.loss)):
        raise CertificateError("the loss: it is not a weighted ℓr norm")
    B = stored_like(claim.H, claim.B) * norm[1][:, None]
    return replace(claim, B=B, loss=norm[0])


def _tails(reader: Reader, claim: Claim, h: Interval, proof: RiskProof) -> Interval:
    """For each row h, a bound on the probability that abs(hᵀξ) > 1, whatever the signal."""
    spreads = claim.noise.spreads(h, largest_means(reader, claim, proof))
    spreads = reader.bound(proof, "spreads", spreads, "the noise", "Var(hᵀξ) ≤ spread")
    return claim.noise.two_sided(spreads.mid)


def _conic(reader: Reader, claim: Claim, proof: ConicArgument, seen: Interval) -> Interval:
    """Each abs(hᵀAz) ≤ 1 adds λ(hᵀAz)² ≤ λ to the cone of X_s."""
    roots = Interval.of(take(proof, "roots", "the contrast", len(seen)))
    F = concatenate([seen * roots[:, None], np.zeros((len(seen), 1))], axis=1)
    signal = Cones(reader).operand(claim.signal, proof["signal"], False)
    B = Interval.of(claim.B)
    B = concatenate([B, np.zeros((len(B), 1))], axis=1)
    return largest_norm(reader, B, claim.loss, joined([signal, Quadratic(F, roots.norm())]), proof)


def largest_norm(
    reader: Reader, B: Interval, loss: float | Statement, known: Quadratic, proof: NormProof
) -> Interval:
    """Bound ‖B (x, 1)‖ over the x that obey `known`."""
    left, radius, inequality = None, known.radius + known.box_error, "BᵀB ⪯ κ(AᵀΘA + W)"
    if loss != 2:
        ball = loss if isinstance(loss, Statement) else _dual_ball(len(B), loss)
        enclose(reader, ball, proof.get("boxes", {}))
        dual = Cones(reader).operand(ball, proof["dual_ball"], False)
        left, radius = dual.F[:, :-1], radius * (dual.radius + dual.box_error)
        inequality = "[κU, B; Bᵀ, κ(AᵀΘA + W)] ⪰ 0"
    kappa = reader.gain(proof, pencil(B, known.F, left), "the final step", inequality)
    return (kappa.sqrt() if left is None else kappa) * radius


def _dual_ball(dim: int, r: float) -> Statement:
    """The unit ball of the norm dual to ℓr, with its exponent rounded up."""
    p = np.inf if r == 1 else 1.0 if r == np.inf else r / (r - 1)
    while 1 < r < np.inf and Fraction(p) * (Fraction(r) - 1) < Fraction(r):
        p = float(np.nextafter(p, np.inf))
    return Statement("ball", dim, "the dual ball of the loss", {"p": p, "radius": 1.0})


def _coordinate(
    reader: Reader, claim: Claim, proof: CoordinateArgument, seen: Interval
) -> Interval:
    """For any y, abs(bᵀz) ≤ ‖y‖₁ + abs((b − AᵀHy)ᵀz). Ψ turns those caps into a norm."""
    where, B = "the coordinates", stored_like(claim.H, claim.B)
    if isinstance(claim.loss, Statement):
        raise CertificateError(f"{where}: this argument needs an ℓr loss")
    size = len(B)
    Y = stored_like(claim.H, take_matrix(proof, "weights", where, size, len(seen)))
    d, rules = (-(Y @ seen) + B) * 0.5, Support(reader)
    width = rules.total(claim.signal, proof["support"], d)
    width = width + rules.total(claim.signal, proof["opposite"], -d)
    caps = gather([Y.norm(1) + width, np.zeros(size)]).max()
    caps = reader.bound(proof, "caps", caps, where, "abs(Bz) ≤ ς")
    if "gamma" not in proof:
        return caps.norm(claim.loss)
    gamma, rho = take(proof, "gamma", where, size), float(take(proof, "rho", where))
    if not (rho >= 1 and (gamma > 0).all()):
        raise CertificateError(f"{where}: the enclosing ball needs ρ ≥ 1 and γ > 0")
    D = B * gamma[:, None]
    axes = (
        reach(claim.signal, D, rho, reader.box(claim.signal)).radius
        * Interval.of(gamma).reciprocal()
    )
    axes = reader.bound(proof, "axes", axes, where, "‖Bz / axes‖_ρ ≤ 1")
    return psi(caps.mid, axes.mid, claim.loss, rho, float(take(proof, "log_price", where)))
