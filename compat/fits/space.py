"""The signals of a problem in the coordinates that a fit computes in. Nothing here sees data."""

from functools import cached_property
from typing import Any

import numpy as np

from compat.arrays import Array, Mask
from compat.checker.frames import Frame, SubstitutionProof, freedom
from compat.checker.intervals import Interval
from compat.conic import lp_norm
from compat.conic.linalg import nonzero
from compat.estimators.channels import white_basis
from compat.fits import large
from compat.fits.coordinates import coordinates
from compat.linear_maps import LinearMap, dense
from compat.model import Covariance, Gaussian, Problem
from compat.proof.confidence_set import as_box
from compat.sets import Box, ConvexSet, as_node, queries, statement
from compat.sets.geometry.scaling import Scaling

#: A share of a quantity that is below this may be rounding, or a solver's error.
ROUNDING = 1e-8
#: A share that is below this is taken for 0, even if the two quantities are in different units.
TINY = 1e-100


class Space:
    """The `stated` problem in its plain form `problem`, and its set `X` and matrix `A` in the
    coordinates of a `Frame`. If `relaxed`, the whole space stands for the set."""

    def __init__(self, stated: Problem, *, relaxed: bool = False) -> None:
        #: A large problem keeps its sparse A and its own coordinates, and is never factored.
        self.stated, self.is_large = stated, large.is_large(stated._extended)
        self.problem = stated._extended if self.is_large else stated._plain
        A, signal, self.noise = (
            self.problem.A,
            self.problem.signal,
            self.problem.noise._resolvable(),
        )
        self.B: Array = dense(self.problem.B)
        #: The covariance of the noise with no signal. An unknown factor is taken as 1.
        self.covariance = self.noise._covariance(np.zeros(A.shape[0]))
        #: The sums of the channels that have no noise, as the total of a number of draws has none.
        self.fixed_sums = self.noise._fixed_sums(A.shape[0])
        self.X = Box(-np.inf, np.inf, signal.dim) if relaxed else signal
        self.is_free, self.box = freedom(statement(self.X))[1], as_box(self.X)
        self.proof: SubstitutionProof = {}
        self.A: Any = A
        if self.is_large:
            self.frame = Frame(statement(signal), A, {})
        else:
            self.frame, self.proof = coordinates(statement(signal), A, self.covariance, relaxed)
            self.A = Interval.of(self.frame.A).mid

    @property
    def has_nuisance(self) -> bool:
        """Whether x is followed by an unknown background, or by errors of A or of the data."""
        is_known = isinstance(self.stated.background, np.ndarray)
        return self.X.dim > self.stated.signal.dim + (1 if is_known else 0)

    @cached_property
    def fitted_A(self) -> Any:
        """`A` without the columns that only rounding has left, which no estimate may follow."""
        is_cancelling = np.isin(np.arange(self.X.dim), self.frame.cancelling)
        return self.A * ~is_cancelling if is_cancelling.any() else self.A

    @cached_property
    def reached(self) -> Array:
        """The `directions` under `covariance`."""
        return self.directions(self.covariance)

    def directions(self, covariance: Covariance) -> Array:
        """Columns h, with white hᵀξ, that see all that the signal can move: the singular directions
        of A, the strongest first."""
        A = self.A.copy()
        if isinstance(self.stated.background, np.ndarray):  # its column cannot move
            A[:, self.stated.signal.dim] = 0
        H, values = white_basis(self.problem._with_model(A, Gaussian._of(covariance)))
        return H[:, : max(np.count_nonzero(values > ROUNDING * values[0]), 1)]

    @cached_property
    def hull(self) -> Array:
        """Columns that span the directions which the equalities of the user's set leave to x."""
        X = self.stated.signal
        if (box := as_box(X)) is not None:
            return np.eye(X.dim)[:, box[0] < box[1]]
        geometry = queries(X)
        scale = geometry.scaling.scale
        return scale[:, None] * geometry.face(geometry.inner_point, scale, curved=False)

    def less_background(self, omega: Array) -> Array:
        """An observation less any background that is known."""
        b = self.stated.background
        return omega - b if isinstance(b, np.ndarray) else omega

    def to_signal(self, y: Array) -> Array:
        """The x that has the coordinates y."""
        x = np.ldexp(y, self.frame.exponents)
        x[self.frame.cancelling] = 0
        x[self.frame.kept], x[self.frame.dropped] = self.frame.basis @ x[self.frame.kept], 0
        return np.asarray(x)

    def nearest(self, x: Array) -> Array:
        """The signal that is nearest to x."""
        return self.problem.signal.project(x) if self.box is None else np.clip(x, *self.box)

    @cached_property
    def base(self) -> Array:
        """A signal that owes nothing to a cap: the nearest to 0, with any background amid."""
        X, n = self.stated.signal, self.stated.signal.dim
        base = np.clip(0.0, *as_node(self.problem.signal)._outer_slabs.box)
        if as_box(X) is None and not as_node(X)._holds_origin:
            base[:n] = X.project(np.zeros(n))
        if isinstance(S := self.stated.background, ConvexSet):
            base[n : n + S.dim] = S.project(queries(S).scaling.centre)
        if (errors := self.stated._errors) is not None:
            base[-errors.dim :] = errors.project(queries(errors).scaling.centre)
        return np.asarray(base)

    @cached_property
    def main(self) -> Mask:
        """The entries that are taken for one sequence in one unit: those of the commonest kind of
        range, if they are most of the user's signal, and otherwise all of that."""
        lower, upper = as_node(self.stated.signal)._outer_slabs.box
        kinds = np.packbits([np.isinf(lower), np.isinf(upper), lower == upper], axis=0)[0]
        common = kinds == np.bincount(kinds).argmax()
        return np.pad(common | (2 * common.sum() <= len(kinds)), (0, self.X.dim - len(kinds)))

    def scaling(
        self, covariance: Covariance, centre: Array, *, A: LinearMap | None = None
    ) -> Scaling:
        """Units about a point, in which every unknown moves the data alike: by a standard
        deviation or, for a conic solver, by its share of the mean. With the
        matrix `A` of the problem itself, the point and the units are those of x."""
        white = covariance.whitened(self.A if A is None else A)
        scale, (lower, upper) = column_units(white), as_node(self.X)._outer_slabs.box
        if self.box is None:
            bound = ~self.is_free * (centre - self.base)
            strength = 1 + float(np.linalg.norm(white @ bound) / np.sqrt(len(centre)))
            scale *= np.where(self.is_free, 1, strength)
        return Scaling(centre, np.where(upper > lower, np.minimum(scale, upper - lower), scale))


def column_units(white: LinearMap) -> Array:
    """The size of each unknown that moves white data by 1. An unseen one gets the smallest."""
    lengths = lp_norm(white.T, 2) if isinstance(white, np.ndarray) else large.column_lengths(white)
    longest = nonzero(lengths.max(keepdims=True))
    return np.asarray(1 / np.where(lengths > TINY * longest, lengths, longest))
