"""The signals of a problem in the coordinates that a fit computes in. Nothing here sees data."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array, Mask
from compat.checker.frames import Frame, SubstitutionProof, freedom
from compat.checker.intervals import rigorous
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.errors import CertificateError
from compat.estimators.channels import white_basis
from compat.model import Gaussian, Problem, SubGaussian
from compat.proof.confidence_set import as_box
from compat.sets import Box, ConvexSet, as_node, queries, statement
from compat.sets.geometry.scaling import Scaling

#: A column of A is rescaled until its largest entry is at least 2 to this power. Otherwise its
#: products would underflow.
LEAST_EXPONENT = -200
#: Free columns count as dependent past this condition number.
DEPENDENT = 1e14
#: A direction whose singular value is below this share of the largest counts as one that A cannot
#: reach. What signal leaks into it only raises the estimate of an unknown noise level.
UNREACHED = 1e-8


class Space:
    """The `problem` in its plain form, and its set `X` and matrix `A` in the coordinates of a
    `Frame`. If `relaxed`, the whole space stands for the set."""

    def __init__(self, stated: Problem, *, relaxed: bool = False) -> None:
        self.problem = problem = stated._plain
        self.X = Box(np.full(problem.signal.dim, -np.inf), np.inf) if relaxed else problem.signal
        self.is_free, self.box = freedom(statement(self.X))[1], as_box(self.X)
        self.frame, self.proof = self._frame({"relaxed": True} if relaxed else {})
        self.A = self.frame.A.mid

    def _frame(self, proof: SubstitutionProof) -> tuple[Frame, SubstitutionProof]:
        """Free columns are made orthonormal, and tiny ones are scaled up."""
        A, signal = self.problem.A, statement(self.problem.signal)
        lacking = LEAST_EXPONENT - np.frexp(np.abs(A).max(axis=0))[1]
        exponents = np.maximum(lacking, 0) * (freedom(statement(self.X))[0] & ~self.is_free)
        if exponents.any():
            proof["exponents"] = 1.0 * exponents
        with rigorous():
            if self.is_free.any():
                white = self.unit_noise._additive.whitened(A[:, self.is_free])
                lengths = nonzero(np.linalg.norm(white, axis=0))
                R, order = sl.qr(white / lengths, mode="r", pivoting=True)
                rank = np.count_nonzero(np.abs(R.diagonal()) > 1 / DEPENDENT)
                basis = np.triu(np.linalg.inv(R[:rank, :rank])) / lengths[order[:rank], None]
                mixed = proof | {"free": 1.0 * np.flatnonzero(self.is_free)[order], "basis": basis}
                with suppress(CertificateError):  # the dependence is not exact
                    return Frame(signal, A, mixed), mixed
            return Frame(signal, A, proof), proof

    @cached_property
    def unit_noise(self) -> SubGaussian:
        """Gaussian noise as it is stated, even if only up to a factor. For counts it is white."""
        noise = self.problem.noise
        return noise if isinstance(noise, SubGaussian) and noise != Gaussian() else Gaussian(1)

    @cached_property
    def reached(self) -> Array:
        """Columns h, with white hᵀξ under `unit_noise`, that see all that the signal can move."""
        return self.directions(self.unit_noise)

    def directions(self, noise: SubGaussian) -> Array:
        """The same under any noise: the singular directions of A, the strongest first."""
        A = self.A.copy()
        if isinstance(self.problem._original.background, np.ndarray):  # its column cannot move
            A[:, self.problem._original.signal.dim] = 0
        H, values = white_basis(self.problem._with_model(A, noise))
        return H[:, : max(np.count_nonzero(values > UNREACHED * values[0]), 1)]

    def inflation(self, noise: SubGaussian, *, of_seen: bool = False) -> tuple[float, Array]:
        """The mean variance inflation factor of least squares, which is ∞ without full rank, and
        the whitened length of each column of A. Entries that the set fixes have the length 0. With
        `of_seen`, entries whose column is 0 are left out too."""
        n = self.problem._original.signal.dim
        is_unknown = np.less(*as_node(self.X)._outer_slabs.box)[:n]
        is_unknown &= self.problem.A[:, :n].any(axis=0) | (not of_seen)
        white = noise._additive.whitened(self.problem.A[:, :n] * is_unknown)
        lengths = lp_norm(white.T, 2)
        if not 0 < is_unknown.sum() <= len(self.A) or self.frame.exponents.any():
            return np.inf, lengths
        values = np.linalg.svd((white / nonzero(lengths))[:, is_unknown], compute_uv=False)
        return float(np.mean(values**-2.0)) if values[-1] > 1e-14 else np.inf, lengths

    def less_background(self, omega: Array) -> Array:
        """An observation less any background that is known."""
        b = self.problem._original.background
        return omega - b if isinstance(b, np.ndarray) else omega

    def to_signal(self, y: Array) -> Array:
        """The x that has the coordinates y."""
        x = np.ldexp(y, self.frame.exponents)
        x[self.frame.kept], x[self.frame.dropped] = self.frame.basis @ y[self.frame.kept], 0
        return np.asarray(x)

    def nearest(self, x: Array) -> Array:
        """The signal that is nearest to x."""
        return self.problem.signal.project(x) if self.box is None else np.clip(x, *self.box)

    @cached_property
    def base(self) -> Array:
        """A signal that owes nothing to a cap: the nearest to 0, with any background amid."""
        stated, n = self.problem._original, self.problem._original.signal.dim
        base = np.clip(0.0, *as_node(self.problem.signal)._outer_slabs.box)
        if as_box(stated.signal) is None:
            base[:n] = stated.signal.project(np.zeros(n))
        if isinstance(S := stated.background, ConvexSet):
            base[n : n + S.dim] = S.project(queries(S).scaling.centre)
        return np.asarray(base)

    @cached_property
    def main(self) -> Mask:
        """The entries that are taken for one sequence in one unit: those of the commonest kind of
        range, if they are most of the user's signal, and otherwise all of that."""
        lower, upper = as_node(self.problem._original.signal)._outer_slabs.box
        kinds = np.isinf(lower) + 2 * np.isinf(upper) + 4 * (lower == upper)
        common = kinds == np.bincount(kinds).argmax()
        return np.pad(common | (2 * common.sum() <= len(kinds)), (0, self.X.dim - len(kinds)))

    def scaling(
        self, noise: SubGaussian, centre: Array, *, A: Array | None = None, further: float = 0.0
    ) -> Scaling:
        """Units about a point, in which every unknown moves the data alike: by a standard
        deviation or, for a conic solver, by its share of the mean and so many `further` ones. With
        the matrix `A` of the problem itself, the point and the units are those of x."""
        white = noise._additive.whitened(self.A if A is None else A)
        lengths, (lower, upper) = lp_norm(white.T, 2), as_node(self.X)._outer_slabs.box
        strength = 1.0
        if self.box is None:
            bound = ~self.is_free * (centre - self.base)
            strength += further + float(np.linalg.norm(white @ bound) / np.sqrt(len(centre)))
        is_seen = lengths > 1e-100 * lengths.max()  # the columns may be in any units
        scale = 1 / np.where(is_seen, lengths, nonzero(lengths.max(keepdims=True)))
        scale *= np.where(self.is_free, 1, strength)
        return Scaling(centre, np.where(upper > lower, np.minimum(scale, upper - lower), scale))
