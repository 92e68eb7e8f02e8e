"""What takes the place of factorisations where a problem has too many unknowns for them."""

import numpy as np
from scipy.sparse.linalg import lsqr

from compat.arrays import Array, Mask
from compat.checker.ranges import evident_box
from compat.conic.linalg import nonzero
from compat.errors import LimitError
from compat.estimators.size import MANY, REMEDY, has_few_rows
from compat.fits.coordinates import DEPENDENT
from compat.linear_maps import LinearMap, is_full
from compat.model import Problem
from compat.proof.confidence_set import as_box
from compat.sets import ConvexSet, as_node, queries, statement
from compat.sets.geometry.membership import CANCELLED
from compat.solvers.first_order import FINE

#: Least squares is good for a functional only if so many steps of LSQR find its estimator.
LSQR_STEPS = 40
#: The columns of A may be in different units if the logarithms of their lengths have a second
#: difference above this.
KINK = 0.5


def is_large(problem: Problem) -> bool:
    """Whether a fit is to use only products with the matrices of an extended problem.

    That needs few rows in B, independent channels of a known level, and a bound on at least one
    side of each unknown. Without those, a box or a smaller set is still fitted by factorisations.
    """
    n, X, noise = problem.A.shape[1], problem.signal, problem.noise
    is_box = as_box(X) is not None
    # With a dense A, or under signs alone, a first-order method needs too many steps to compete.
    is_slow = is_full(problem.A) or (n <= MANY and np.isinf(evident_box(statement(X))).any())
    if not queries(X).is_large or (is_box and is_slow):
        return False
    obstacle = None
    if not has_few_rows(problem.B):
        obstacle = f"{problem.B.shape[0]} rows of B: {REMEDY}"
    elif noise.relative or noise.dispersion == "estimate" or noise._additive.matrix is not None:
        obstacle = f"the noise {noise}: state the level of each channel"
    elif np.isinf(np.r_[evident_box(statement(X)), as_node(X)._outer_slabs.box]).all(axis=0).any():
        obstacle = "an unknown that has no bound on either side: intersect the set with a Box"
    if obstacle and n > MANY and not (is_box and has_few_rows(problem.B)):
        raise LimitError(f"a fit of {n} unknowns cannot have {obstacle}")
    return not obstacle


def column_lengths(W: LinearMap) -> Array:
    return np.asarray(np.sqrt((W * W).sum(axis=0)))


def unit_factors(lengths: Array, main: Mask) -> Array:
    """The sizes at which the `main` entries have like effects on the data, if the `lengths` of
    their columns show that they are in different units; and otherwise 1.

    A sensitivity that varies smoothly, or falls away at an end, is no sign of different units. To
    make up for it would inflate the entries that the data hardly see.
    """
    is_seen = main & (lengths > DEPENDENT * np.median(lengths[main]))
    factors = np.ones(len(lengths))
    if (np.diff(np.log(lengths[is_seen]), 2) > KINK).any():
        factors[is_seen] = np.sqrt(np.mean(lengths[is_seen] ** 2)) / lengths[is_seen]
    return factors


def determines(W: LinearMap, forms: Array, inflation: float) -> Mask:
    """For each row, whether white data W x estimate it with at most this variance inflation."""
    units = 1 / nonzero(column_lengths(W))
    transposed, verdicts = (W * units).T, []
    for b in forms * units:
        g, _, _, misfit, *_ = lsqr(transposed, b, atol=0, btol=FINE**2, iter_lim=LSQR_STEPS)
        verdicts.append(misfit**2 <= FINE**2 * (b @ b) and g @ g <= inflation * (b @ b))
    return np.array(verdicts)


def pulled_inside(X: ConvexSet, inner: Array, x: Array) -> Array:
    """The point nearest x, on the way to it from an `inner` one, that is seen to lie in the set.
    If none is seen to, it is x."""
    x = np.clip(x, *evident_box(statement(X)))
    for share in np.r_[0, np.geomspace(FINE, 1, LSQR_STEPS)]:
        if X._holds(point := x + share * (inner - x), CANCELLED * np.abs(x)):
            return np.asarray(point)
    return x
