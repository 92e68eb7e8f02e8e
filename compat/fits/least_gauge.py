"""The estimate of a large problem: the simplest signal whose residuals are as large as the noise.

"Simplest" is in the terms of the set. Those of its operands that are symmetric about 0, and are not
boxes, shrink as far as the data allow. For an image, that gives the least total variation. A set
with no such operand gets a bound on the differences between neighbours.
"""

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array
from compat.checker.ranges import evident_box
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.fits import large
from compat.fits.likelihood import Likelihood
from compat.linear_maps import LinearMap
from compat.proof.confidence_set import ConfidenceSet, as_box
from compat.sets import Box, ConvexSet, Intersection, Product, Smooth, as_node, statement
from compat.sets.geometry.membership import Membership
from compat.solvers.deadlines import deadline
from compat.solvers.first_order import GAP, VectorSolver, outside_cones

#: The weight of a functional that is held, beside that of its standard error, and the weight of the
#: total. That one must yield, as its noise may ask for more than a sparse signal has.
STIFF, YIELDING = 300.0, 30.0


def least_gauge(
    fitted: Likelihood, held: Array | None = None, passing: ConfidenceSet | None = None
) -> Array | None:
    """The point, among those that lie in `passing` and share the functionals `held` with the best
    signal; None if there was no time.

    A point that fails a test is too simple, as when it flattens a peak, so it is found again
    under the tests, with half the room between the least misfit and that of the noise.

    Weights that follow the noise of counts would bias it. So a point with `held`, which is no mere
    pilot, is found again with the weights at its own means.
    """
    mean, covariance = fitted.mean, fitted.covariance(fitted.mean, 1)
    if (point := _simplest(fitted, mean, held, 1.0)) is None or held is None:
        return point
    if not fitted.covariance(own := fitted.space.A @ point, 1).weighs_like(covariance):
        mean, again = own, _simplest(fitted, own, held, 1.0)
        point = point if again is None else again
    if not passing or passing.passes(point):
        return point
    return _simplest(fitted, mean, held, 1 / 2, passing)


def _simplest(
    fitted: Likelihood,
    mean: Array,
    held: Array | None,
    room: float,
    passing: ConfidenceSet | None = None,
) -> Array | None:
    """It lies in the least multiple t ≤ 1 of the operands that shrink. With `held`, the total of
    the data is held too, since a flat signal may fit with room to spare."""
    if deadline().is_up:
        return None
    space, best, covariance = fitted.space, fitted.signal, fitted.covariance(mean, 1)
    W, data = covariance.whitened(space.A), covariance.whitened(fitted.values[:, None])[:, 0]
    least = np.sum((W @ best - data) ** 2)
    expected = np.sum((fitted.noise._spread(fitted.mean, 0) / covariance.sigma) ** 2)
    target = max(least + room * (expected - least), (1 + 2 * GAP) * least)
    scaling = space.scaling(covariance, best)
    X, gauge = _part(space.X, shrinks=False), _part(space.X, shrinks=True)
    if as_box(gauge) is not None:
        units = _units(W, data)
        gauge = Smooth(X.dim, np.linalg.norm(np.diff(best / units)), order=1, p=2)
        gauge = gauge.preimage(sp.diags_array(1 / units))
    if passing:
        X &= passing.region.preimage(passing.M.mid)
    model = Membership(program := Program())
    x, t = model.point(X, scaling)[0], Affine.scalars(program.weights(1))
    model.member(gauge, x, t, scaling)
    program.nonnegative(1 - t)
    radius = np.sqrt(target) / (1 - GAP)  # the solver aims so far inside every constraint
    misfit = outside_cones(program, x.mapped(W / radius) - data / radius)
    program.add(Rows("second_order", stack([1.0, misfit]), len(data) + 1))
    squares = [t / GAP]
    if held is not None:
        h = np.resize(space.covariance.sigma, len(data)) ** -2
        weights = np.r_[np.full(len(held), STIFF), YIELDING]
        held, values = np.vstack([held, h @ space.A]), np.r_[held @ best, h @ fitted.values]
        squares.append((held @ x - values) * (weights / nonzero(lp_norm(held * scaling.scale, 2))))
    answer = VectorSolver(program).least_squares(stack(squares), gap=GAP)
    box = evident_box(statement(space.X))
    return np.clip(x.at(answer.values), *box) if answer.feasible else None


def _units(W: LinearMap, data: Array) -> Array:
    """Those that were stated, or those of like effects: the ones in which a flat signal fits the
    white data better."""
    stated = np.ones(W.shape[1])
    by_effect = large.unit_factors(large.column_lengths(W), stated > 0)
    return max(stated, by_effect, key=lambda u: abs(data @ (w := W @ u)) / nonzero(lp_norm(w, 2)))


def _part(X: ConvexSet, *, shrinks: bool) -> ConvexSet:
    """The constraints of X that shrink, or the others."""
    node = as_node(X)
    if isinstance(node, Intersection | Product):
        return type(node)(*(_part(Y, shrinks=shrinks) for Y in node.operands))
    is_gauge = node._is_symmetric and as_box(X) is None
    return X if is_gauge == shrinks else Box(-np.inf, np.inf, X.dim)
