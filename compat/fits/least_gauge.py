"""The estimate of a large problem: the simplest signal whose residuals are as large as the noise.

"Simplest" is in the terms of the set. Those of its operands that are symmetric about 0, and are not
boxes, shrink as far as the data allow. For an image, that gives the least total variation. A set
with no such operand gets a bound on the differences between neighbours.
"""

import numpy as np

from compat import linear_maps
from compat.arrays import Array
from compat.fits.likelihood import Likelihood
from compat.proof.confidence_set import ConfidenceSet, as_box
from compat.sets import ConvexSet, Intersection, Product, Smooth, as_node
from compat.sets.geometry.near import best_fit
from compat.solvers.deadlines import deadline
from compat.solvers.first_order import GAP

#: Bisection finds the factor on the operands to within this share, in at most so many steps.
ROUGHLY, STEPS = 0.05, 16
#: The weight of a functional that is held, beside that of its standard error.
STIFF = 30.0


def least_gauge(
    fitted: Likelihood, held: Array | None = None, passing: ConfidenceSet | None = None
) -> Array | None:
    """The point, among those that lie in `passing` and share the functionals `held` with the best
    signal; None if there was no time."""
    space, best, covariance = fitted.space, fitted.signal, fitted.covariance(fitted.mean, 1)
    W, data = covariance.whitened(space.A), covariance.whitened(fitted.values[:, None])[:, 0]
    least = np.sum((W @ best - data) ** 2)
    expected = np.sum((fitted.noise._spread(fitted.mean, 0) / covariance.sigma) ** 2)
    target, scale = max(expected, (1 + 2 * GAP) * least), space.scaling(covariance, best).scale
    if held is not None and len(held):
        held = STIFF * held / np.linalg.norm(held * scale, axis=1, keepdims=True)
        W, data = linear_maps.vstack([W, held]), np.r_[data, held @ best]
    X = space.X
    if _shrunk(X, 1) == _shrunk(X, 2):
        X = X & Smooth(X.dim, np.linalg.norm(np.diff(best)), order=1, p=2)
    too_small, factor, found = 0.0, 1.0, best
    for _ in range(STEPS):
        middle, scaling = (too_small + factor) / 2, space.scaling(covariance, found)
        point = best_fit(_shrunk(X, middle), scaling, W, data, gap=GAP)[0]
        if deadline().is_up:
            return None if found is best else found
        if np.sum((W @ point - data) ** 2) <= target and (not passing or passing.passes(point)):
            factor, found = middle, point
        else:
            too_small = middle
        if too_small >= (1 - ROUGHLY) * factor:
            break
    return found


def _shrunk(X: ConvexSet, factor: float) -> ConvexSet:
    node = as_node(X)
    if isinstance(node, Intersection | Product):
        return type(node)(*(_shrunk(Y, factor) for Y in node.operands))
    return factor * X if node._is_symmetric and as_box(X) is None else X
