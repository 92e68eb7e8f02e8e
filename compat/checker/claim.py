"""What is claimed."""

from dataclasses import dataclass

from compat.checker.intervals import Matrix
from compat.checker.laws import Law
from compat.checker.proofs import RiskProof
from compat.checker.tree import Statement, take
from compat.errors import CertificateError


@dataclass(frozen=True, eq=False)
class Claim:
    """For every x in `signal`, with probability at least 1 − `epsilon`, x passes the tests:
    r = Hᵀ(ω − Ax) has ‖r‖∞ ≤ 1, and its first `joint(proof)` entries have a 2-norm of at most 1.
    And then ‖Bx − w‖ ≤ `risk_bound`, for the w that the `kind` of the proof names:

    =====================  ==============================================================
    conic, coordinate      B u, for every u of the set that passes the tests too
    midpoints              the midpoints of the ranges of the entries of B u over those u
    central                B u, for the minimiser u of the J in `central.ellipsoid`
    affine                 Y Hᵀω + offsets, for the weights Y that the proof states; on the
                           same event, each entry of the error is within its stated cap
    constant               the `centre` that the proof states
    =====================  ==============================================================

    `noise` is the law of ω − Ax. Any counts in it have the means `counted`·x. `loss` is an exponent
    r, or the unit ball of the dual norm. If the proof has `lines`, a w of the last three kinds is
    made from the data ω − Aℓ, and has Bℓ added; lines.py defines ℓ.
    """

    A: Matrix
    B: Matrix
    H: Matrix
    signal: Statement
    noise: Law
    counted: Matrix
    loss: float | Statement
    epsilon: float
    risk_bound: float
    #: For the claim that stands for one about an unbounded set; see `lines.bounded_claim`.
    drift: float = 0.0


def kind(proof: RiskProof) -> str:
    """Which claim a proof is for."""
    names = ("central", "constant", "affine", "midpoints", "conic")
    return next((name for name in names if name in proof), "coordinate")


def joint(proof: RiskProof) -> int:
    """How many of the leading columns of H are tested as one."""
    if kind(proof) != "central" or "joint" not in proof:
        return 0
    columns = float(take(proof["joint"], "columns", "the joint test"))
    if columns < 1 or columns != int(columns):
        raise CertificateError("the joint test: it needs a whole number of columns")
    return int(columns)
