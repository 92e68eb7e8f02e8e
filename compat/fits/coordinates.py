"""The coordinates in which the limits of a fit are proved; `checker/frames.py` has the argument."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array, Indices
from compat.checker import frames
from compat.checker.frames import Frame, SubstitutionProof
from compat.checker.intervals import rigorous
from compat.checker.tree import Statement
from compat.conic.linalg import nonzero
from compat.errors import CertificateError
from compat.model import Covariance

#: A column of A is rescaled until its largest entry is at least 2 to this power. Otherwise its
#: products would underflow.
LEAST_EXPONENT = -200
#: A singular value below this share of the largest is nothing but rounding.
DEPENDENT = 1e-13


def coordinates(
    signal: Statement, A: Array, covariance: Covariance, relaxed: bool
) -> tuple[Frame, SubstitutionProof]:
    """A frame in which the free columns of A are orthonormal in the metric of the noise, and tiny
    columns are scaled up. If `relaxed`, every column is free."""
    proof: SubstitutionProof = {"relaxed": True} if relaxed else {}
    is_signed, is_free = frames.freedom(frames.whole_space(signal.dim) if relaxed else signal)
    lacking = LEAST_EXPONENT - np.frexp(np.abs(A).max(axis=0))[1]
    if (exponents := np.maximum(lacking, 0) * (is_signed & ~is_free)).any():
        proof["exponents"] = 1.0 * exponents
    with rigorous():
        for mixing in _mixings(A, covariance, np.flatnonzero(is_free)):
            with suppress(CertificateError):
                return Frame(signal, A, proof | mixing), proof | mixing
        return Frame(signal, A, proof), proof


def _mixings(A: Array, covariance: Covariance, free: Indices) -> Iterator[SubstitutionProof]:
    """Ways to treat the columns that depend on the others, for the checker to accept or refuse.

    They may be simple combinations, as an intercept is of dummy variables; or combinations that
    only row reduction finds; or they may be dependent only up to rounding.
    """
    if not free.size:
        return
    white = covariance.whitened(A[:, free])
    lengths = nonzero(np.linalg.norm(white, axis=0))
    R, order = sl.qr(white / lengths, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > DEPENDENT)
    free, lengths = free[order], lengths[order]
    basis = np.triu(np.linalg.inv(R[:rank, :rank])) / lengths[:rank, None]
    if rank == len(free) or (rank and abs(R[rank - 1, rank - 1]) < np.sqrt(DEPENDENT)):
        yield {"free": 1.0 * free, "basis": basis}  # in an ill-posed problem nothing is redundant
        return
    C, (kept, others) = basis @ R[:rank, rank:] * lengths[rank:], np.split(free, [rank])
    gaps = frames.rational(A[:, kept]) * frames.fractions(C) - frames.rational(A[:, others])
    is_simple = frames.are_zero(gaps).all(axis=0)
    if not is_simple.all():
        yield {"free": 1.0 * free, "basis": basis}
    kept, count = np.r_[kept, others[~is_simple]], int(np.count_nonzero(~is_simple))
    if len(kept) <= len(A):
        T = np.vstack([-C[:, ~is_simple], np.eye(count)])
        left = covariance.whitened(frames.precise_product(A[:, kept], T).mid)
        T = np.ldexp(T, -np.frexp(np.linalg.norm(left, axis=0))[1])
        yield {
            "free": 1.0 * np.r_[kept, others[is_simple]],
            "basis": np.c_[np.pad(basis, ((0, count), (0, 0))), T],
            "combinations": np.pad(C[:, is_simple], ((0, count), (0, 0))),
            "cancelling": int(count),
        }
