"""The estimate of a large problem: the simplest signal whose residuals are as large as the noise.

"Simplest" is in the terms of the set. Those of its operands that are symmetric about 0, and are not
boxes, shrink as far as the data allow. For an image, that gives the least total variation. A set
with no such operand gets a bound on the differences between neighbours.
"""

import numpy as np
import scipy.sparse as sp

from compat import linear_maps
from compat.arrays import Array
from compat.conic import Affine, Program, Rows, lp_norm, stack
from compat.conic.linalg import nonzero
from compat.fits import large
from compat.fits.likelihood import Likelihood
from compat.linear_maps import LinearMap
from compat.proof.confidence_set import ConfidenceSet, as_box
from compat.sets import Box, ConvexSet, Intersection, Product, Smooth, as_node
from compat.sets.geometry.membership import Membership
from compat.sets.geometry.scaling import Scaling
from compat.solvers.deadlines import deadline
from compat.solvers.first_order import GAP, VectorSolver, outside_cones

#: The weight of a functional that is held, beside that of its standard error.
STIFF = 30.0


def least_gauge(
    fitted: Likelihood, held: Array | None = None, passing: ConfidenceSet | None = None
) -> Array | None:
    """The point, among those that lie in `passing` and share the functionals `held` with the best
    signal; None if there was no time."""
    space, best, covariance = fitted.space, fitted.signal, fitted.covariance(fitted.mean, 1)
    if deadline().is_up:
        return None
    W, data = covariance.whitened(space.A), covariance.whitened(fitted.values[:, None])[:, 0]
    least = np.sum((W @ best - data) ** 2)
    expected = np.sum((fitted.noise._spread(fitted.mean, 0) / covariance.sigma) ** 2)
    target, scaling = max(expected, (1 + 2 * GAP) * least), space.scaling(covariance, best)
    X, gauge = _part(space.X, shrinks=False), _part(space.X, shrinks=True)
    if as_box(gauge) is not None:
        units = _units(W, data)
        gauge = Smooth(X.dim, np.linalg.norm(np.diff(best / units)), order=1, p=2)
        gauge = gauge.preimage(sp.diags_array(1 / units))
    if held is not None and len(held):
        held = STIFF * held / np.linalg.norm(held * scaling.scale, axis=1, keepdims=True)
        W, data = linear_maps.vstack([W, held]), np.r_[data, held @ best]
    if passing:
        X &= passing.region.preimage(passing.M.mid)
    radius = np.sqrt(target) / (1 - GAP)  # the solver aims so far inside every constraint
    return _least_factor(X, gauge, scaling, W / radius, data / radius)


def _units(W: LinearMap, data: Array) -> Array:
    """Those that were stated, or those of like effects: the ones in which a flat signal fits the
    white data better."""
    stated = np.ones(W.shape[1])
    by_effect = large.unit_factors(large.column_lengths(W), stated > 0)
    return max(stated, by_effect, key=lambda u: abs(data @ (w := W @ u)) / nonzero(lp_norm(w, 2)))


def _least_factor(
    X: ConvexSet, gauge: ConvexSet, scaling: Scaling, W: LinearMap, data: Array
) -> Array | None:
    """The x in X with ‖W x − data‖ ≤ 1 that lies in the least multiple t ≤ 1 of `gauge`."""
    model = Membership(program := Program())
    x, t = model.point(X, scaling)[0], Affine.scalars(program.weights(1))
    model.member(gauge, x, t, scaling)
    program.nonnegative(1 - t)
    misfit = outside_cones(program, x.mapped(W) - data)
    program.add(Rows("second_order", stack([1.0, misfit]), len(data) + 1))
    answer = VectorSolver(program).least_squares(t / GAP, gap=GAP)
    return x.at(answer.values) if answer.feasible else None


def _part(X: ConvexSet, *, shrinks: bool) -> ConvexSet:
    """The constraints of X that shrink, or the others."""
    node = as_node(X)
    if isinstance(node, Intersection | Product):
        return type(node)(*(_part(Y, shrinks=shrinks) for Y in node.operands))
    is_gauge = node._is_symmetric and as_box(X) is None
    return X if is_gauge == shrinks else Box(-np.inf, np.inf, X.dim)
