"""Coordinates in which rounding cannot hide that a confidence limit is finite.

The substitution x = T y must leave the signal set as it is. So T may rescale a coordinate that has
at most a sign, and may mix the coordinates that are free. Where free columns of A depend on one
another exactly, it may also fix some of them at 0. That changes no mean, and no functional that
the data can determine. Where they depend on one another only up to rounding, T magnifies what the
rounding left, so that it becomes an ordinary column.
"""

from fractions import Fraction
from typing import TypedDict

import numpy as np
from flint import arb_mat, fmpq, fmpq_mat
from numpy.typing import NDArray

from compat.checker.intervals import Floats, Interval, Matrix, written_out
from compat.checker.ranges import evident_box
from compat.checker.tree import Statement, take
from compat.errors import CertificateError

WHERE = "the coordinates"
#: The most rows times squared columns that are reduced in rational arithmetic.
MAX_EXACT = 3e6
#: The largest denominator of a stated combination of columns.
MAX_DENOMINATOR = 10_000


class SubstitutionProof(TypedDict, total=False):
    """With `relaxed`, the whole space stands for the set. Each coordinate is multiplied by 2 to
    its entry of `exponents`. The leading ones of `free` are mixed by the upper triangular `basis`,
    and the others of `free` are fixed at 0. Their columns are the `combinations` of the leading
    ones, read as simple fractions; without that entry, row reduction finds the combinations. The
    last so many columns of the basis are `cancelling`, and are applied in high precision."""

    relaxed: bool
    exponents: Floats
    free: Floats
    basis: Floats
    combinations: Floats
    cancelling: int


def tied(node: Statement) -> NDArray[np.bool_]:
    """The coordinates that anything but their `evident_box` may constrain."""
    if node.kind == "product":
        return np.hstack([tied(part) for part in node.parts])
    if node.kind == "intersection":
        return np.asarray(np.any([tied(part) for part in node.parts], axis=0))
    if node.kind == "preimage":
        return np.asarray(abs(node.data["M"]).sum(axis=0) > 0)
    return np.full(node.dim, node.kind != "box")


def freedom(node: Statement) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The coordinates that have at most a sign, and those that are free."""
    box, alone = evident_box(node), ~tied(node)
    return alone & (np.isinf(box) | (box == 0)).all(axis=0), alone & np.isinf(box).all(axis=0)


def whole_space(dim: int) -> Statement:
    ends = {"lower": np.full(dim, -np.inf), "upper": np.full(dim, np.inf)}
    return Statement("box", dim, "the whole space", ends)


def rational(M: Floats) -> fmpq_mat:
    """The same matrix, exactly. Only its nonzero entries take time."""
    exact = fmpq_mat(*M.shape)
    for i, j in np.argwhere(M).tolist():
        exact[i, j] = fmpq(*M[i, j].as_integer_ratio())
    return exact


def fractions(C: Floats) -> fmpq_mat:
    """The nearest simple fraction to each entry."""
    near = (Fraction(entry).limit_denominator(MAX_DENOMINATOR) for entry in C.ravel().tolist())
    return fmpq_mat(*C.shape, [fmpq(entry.numerator, entry.denominator) for entry in near])


def are_zero(M: fmpq_mat) -> NDArray[np.bool_]:
    return np.array([entry == 0 for entry in M.entries()]).reshape(M.nrows(), M.ncols())


def precise_product(M: Floats, T: Floats) -> Interval:
    """M T, with an error that is small even where the terms cancel."""
    product = arb_mat(*M.shape, M.ravel().tolist()) * arb_mat(*T.shape, T.ravel().tolist())
    return Interval.from_arb(product.entries()).reshape(len(M), T.shape[1])


class Frame:
    """The `signal` set and the matrix `A` in the coordinates y. With no substitution, a sparse
    matrix stays as it is."""

    def __init__(self, signal: Statement, A: Matrix, proof: SubstitutionProof) -> None:
        n = signal.dim
        self.signal = whole_space(n) if proof.get("relaxed") else signal
        self.exponents, self.basis = np.zeros(n, dtype=int), np.zeros((0, 0))
        self.kept = self.dropped = np.zeros(0, dtype=int)
        is_signed, is_free = freedom(self.signal)
        if "exponents" in proof:
            self.exponents = take(proof, "exponents", WHERE, n).astype(int)
            if (self.exponents < 0).any() or self.exponents[~is_signed].any():
                raise CertificateError(f"{WHERE}: the set does not allow them to be rescaled")
        if "free" in proof:
            free = take(proof, "free", WHERE, None).astype(int) % n
            self.basis = np.triu(take(proof, "basis", WHERE, None, None))
            self.kept, self.dropped = np.split(free, [len(self.basis)])
            is_regular = self.basis.diagonal().all() and self.basis.shape == (len(self.kept),) * 2
            if not (is_regular and is_free[free].all() and len(set(free)) == len(free)):
                raise CertificateError(f"{WHERE}: the set does not allow them to be mixed")
        self.cancelling = self.kept[len(self.kept) - int(proof.get("cancelling", 0)) :]
        self._combinations, A = None, written_out(A) if proof else A
        if "combinations" in proof:
            stated = take(proof, "combinations", WHERE, len(self.kept), len(self.dropped))
            self._combinations = fractions(stated)
        elif len(self.dropped):
            self._combinations = self._dependence(A)
        if "combinations" in proof and not self.determines(A).all():
            raise CertificateError(f"{WHERE}: the dropped columns do not depend on the others")
        self.A: Interval | Matrix = self.mapped(Interval.of(A)) if proof else A

    def _dependence(self, A: Floats) -> fmpq_mat:
        """The C for which the dropped columns of A are the kept ones times C."""
        rows, rank = np.unique(A[:, np.r_[self.kept, self.dropped]], axis=0), len(self.kept)
        if rows.size * rows.shape[1] > MAX_EXACT:
            raise CertificateError(f"{WHERE}: too many free columns for exact arithmetic")
        reduced, exact_rank = rational(rows).rref()
        if exact_rank != rank or any(reduced[k, k] != 1 for k in range(rank)):
            raise CertificateError(f"{WHERE}: the dropped columns do not depend on the others")
        entries = [reduced[i, j] for i in range(rank) for j in range(rank, rows.shape[1])]
        return fmpq_mat(rank, len(self.dropped), entries)

    def determines(self, forms: Floats) -> NDArray[np.bool_]:
        """For each row, whether it is exactly constant along what is fixed at 0."""
        if self._combinations is None:
            return np.ones(len(forms), dtype=bool)
        implied = rational(forms[:, self.kept]) * self._combinations
        return np.asarray(are_zero(implied - rational(forms[:, self.dropped])).all(axis=1))

    def mapped(self, forms: Interval) -> Interval:
        """Functionals of x, as functionals of y."""
        mid, rad = np.ldexp(forms.mid, self.exponents), np.ldexp(forms.rad, self.exponents)
        free = Interval(mid[:, self.kept], rad[:, self.kept])
        mixed = free @ self.basis
        mid[:, self.kept], rad[:, self.kept] = mixed.mid, mixed.rad
        if len(self.cancelling):
            T = self.basis[:, -len(self.cancelling) :]
            mixed = precise_product(free.mid, T) + Interval(0 * free.mid, free.rad) @ T
            mid[:, self.cancelling], rad[:, self.cancelling] = mixed.mid, mixed.rad
        mid[:, self.dropped] = rad[:, self.dropped] = 0
        return Interval(mid, rad)
