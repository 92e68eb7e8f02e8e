"""The memory that the checker needs. A small file can state a sparse problem of any size, and a
proof whose rules would write it out."""

import numpy as np
import scipy.sparse as sp

from compat.checker.claim import Claim
from compat.checker.fits.claim import FitClaim, FitProof
from compat.checker.proofs import RiskProof
from compat.checker.risk import MISFITS
from compat.checker.tree import Statement
from compat.limits import require_memory

#: The bytes that the checker holds at once for each entry of its directions.
BYTES = 150.0


def require_checkable(claim: Claim, proof: RiskProof) -> None:
    """Refuse a proof about linear forms whose check would not fit in memory."""
    width, H = max(_widest(claim.signal), claim.A.shape[0]), claim.H
    entries = 2.0 * _box_sides(proof.get("boxes", {})) * width
    if "lines" in proof:  # they are found in dense rational matrices
        entries += 2.0 * (width + claim.B.shape[0] + H.shape[1]) * width
    if sp.issparse(H):
        terms = (H != 0).T @ np.asarray((claim.A != 0).sum(axis=1), dtype=float)
        weights = proof.get("coordinate", {}).get("weights", sp.csr_array((0, len(terms))))
        entries += terms.sum()
        if np.shape(weights)[1:] == terms.shape:  # otherwise the checker refuses them
            entries += ((weights != 0) @ terms).sum()
    else:
        entries += (claim.B.shape[0] + H.shape[1]) * width
    require_memory(BYTES * entries, "checking this proof", "fewer rows in B")


def require_checkable_fit(claim: FitClaim, proof: FitProof) -> None:
    """The same for a fit. A change of coordinates writes A out."""
    (m, n), width = claim.measurement.A.shape, _widest(claim.signal)
    try:
        rows = len(claim.B) + sum(np.size(group["limits"]) for group in proof["tests"])
        attempts = proof["attempts"]
        rows += sum(2 * _box_sides(attempt["ranges"].get("boxes")) for attempt in attempts)
        is_written_out = "least_squares" in proof or any(attempt["frame"] for attempt in attempts)
    except MISFITS:  # the checker refuses such a proof
        return
    entries = rows * width + (m * n if is_written_out else 0)
    require_memory(BYTES * entries, "checking this proof", "fewer rows in B")


def _widest(node: Statement) -> int:
    return max([node.dim, *map(_widest, node.parts)])


def _box_sides(proof: object) -> int:
    """How many coordinates have their ranges proved by directions of their own."""
    if not isinstance(proof, dict):
        return 0
    parts = proof.get("parts")
    below = sum(map(_box_sides, parts)) if isinstance(parts, list) else 0
    return getattr(proof.get("assumed"), "size", 0) + below
