"""Rules for an operation and its one operand. Each returns an equal set, or None.

Translations move up the tree, where they meet and cancel. Scalings move down, into radii and
matrices. A rule's name is what `rewrites` reports.
"""

import numpy as np

from compat import linear_maps
from compat.algebra import facts, values
from compat.algebra.dispatch import Rules
from compat.arrays import Array, is_symbolic
from compat.sets import (
    Box,
    ConvexSet,
    Ellipsoid,
    Image,
    LpBall,
    Polyhedron,
    Polytope,
    Preimage,
    Scaled,
    SpectralBall,
    Symmetrized,
    Translated,
)

nested = Rules("nested")


def box_of_widths(lower: Array, upper: Array, widths: Array) -> Box | None:
    """The box, unless it lies so far out that rounding has changed its widths."""
    closed = np.isfinite(widths)
    kept = np.allclose(upper[closed] - lower[closed], widths[closed], rtol=1e-12, atol=0)
    return Box(lower, upper) if kept else None


# Scalings


@nested.register(Scaled, ConvexSet)
def trivial_scaling_goes(X: Scaled, Y: ConvexSet) -> ConvexSet | None:
    if X.factor == 1 or (X.factor == -1 and facts.is_symmetric(Y)):
        return Y
    return facts.origin(X.dim) if X.factor == 0 and facts.is_nonempty(Y) else None


@nested.register(Scaled, Scaled)
def scalings_compose(X: Scaled, Y: Scaled) -> ConvexSet:
    return Scaled(Y.operand, values.times(X.factor, Y.factor))


@nested.register(Scaled, (LpBall, SpectralBall))
def radius_scales(X: Scaled, Y: LpBall | SpectralBall) -> ConvexSet:
    return Y._from_fields(**Y.fields | {"radius": values.times(abs(X.factor), Y.radius)})


@nested.register(Scaled, (Box, Polytope, Polyhedron, Ellipsoid))
def leaf_scales(X: Scaled, Y: ConvexSet) -> ConvexSet | None:
    if is_symbolic(X.factor) or X.factor == 0:
        return None
    c = np.float64(X.factor)
    if isinstance(Y, Box):
        return Box(*np.sort([c * Y.lower, c * Y.upper], axis=0))
    if isinstance(Y, Polyhedron):
        return Polyhedron(np.sign(c) * Y.G, abs(c) * Y.h)
    if isinstance(Y, Ellipsoid):
        return Ellipsoid(Y.Q / c**2)
    return Polytope(c * Y.fields["vertices"])


@nested.register(Scaled, Image)
def scaling_enters_image(X: Scaled, Y: Image) -> ConvexSet | None:
    return None if _clash(X.factor, Y.M, Y.operand) else Image(Scaled(Y.operand, X.factor), Y.M)


@nested.register(Scaled, Preimage)
def scaling_enters_inverse_image(X: Scaled, Y: Preimage) -> ConvexSet | None:
    if _clash(X.factor, Y.M, Y.operand) or not values.is_nonzero(X.factor):
        return None
    return Preimage(Scaled(Y.operand, X.factor), Y.M)


def _clash(factor: object, M: object, operand: ConvexSet | None = None) -> bool:
    """Whether a symbol would have to enter an array, for want of a radius to hold it."""
    return is_symbolic(factor) and not is_symbolic(M) and type(operand) is not LpBall


@nested.register(Scaled, Translated)
def shift_leaves_scaling(X: Scaled, Y: Translated) -> ConvexSet | None:
    return None if is_symbolic(X.factor) else Scaled(Y.operand, X.factor) + X.factor * Y.shift


# Translations


@nested.register(Translated, ConvexSet)
def zero_shift_goes(X: Translated, Y: ConvexSet) -> ConvexSet | None:
    return None if X.shift.any() else Y


@nested.register(Translated, Translated)
def shifts_add(X: Translated, Y: Translated) -> ConvexSet:
    return Y.operand + (X.shift + Y.shift)


@nested.register(Translated, (Box, LpBall))
def box_shifts(X: Translated, Y: ConvexSet) -> ConvexSet | None:
    if (P := facts.as_box(Y)) is None:
        return None
    return box_of_widths(P.lower + X.shift, P.upper + X.shift, P.upper - P.lower)


# Images and inverse images


@nested.register(Image, ConvexSet)
def trivial_map_goes(X: Image, Y: ConvexSet) -> ConvexSet | None:
    zero = not is_symbolic(X.M) and not linear_maps.count_nonzero(X.M)
    if facts.is_origin(Y) or (zero and facts.is_nonempty(Y)):
        return facts.origin(X.dim)
    c = values.multiple_of_identity(X.M)
    return Scaled(Y, c) if c else None


@nested.register(Preimage, ConvexSet)
def trivial_inverse_image_goes(X: Preimage, Y: ConvexSet) -> ConvexSet | None:
    zero = not is_symbolic(X.M) and not linear_maps.count_nonzero(X.M)
    if facts.is_space(Y) or (zero and facts.holds_origin(Y)):
        return facts.space(X.dim)
    c = values.multiple_of_identity(X.M)
    return Scaled(Y, values.over(1.0, c)) if c else None


@nested.register(Image, Image)
def maps_compose(X: Image, Y: Image) -> ConvexSet | None:
    M = values.composed(X.M, Y.M)
    return None if M is None else Image(Y.operand, M)


@nested.register(Preimage, Preimage)
def inverse_images_compose(X: Preimage, Y: Preimage) -> ConvexSet | None:
    M = values.composed(Y.M, X.M)
    return None if M is None else Preimage(Y.operand, M)


@nested.register(Image, Scaled)
def map_takes_scaling(X: Image, Y: Scaled) -> ConvexSet | None:
    return None if _clash(Y.factor, X.M) else Image(Y.operand, values.times(Y.factor, X.M))


@nested.register(Preimage, Scaled)
def inverse_image_takes_scaling(X: Preimage, Y: Scaled) -> ConvexSet | None:
    if _clash(Y.factor, X.M) or not values.is_nonzero(Y.factor):
        return None
    return Preimage(Y.operand, values.over(X.M, Y.factor))


@nested.register(Image, Translated)
def shift_leaves_image(X: Image, Y: Translated) -> ConvexSet | None:
    return None if is_symbolic(X.M) else Image(Y.operand, X.M) + values.product(X.M, Y.shift)


@nested.register(Image, Polytope)
def vertices_map(X: Image, Y: Polytope) -> ConvexSet | None:
    return None if is_symbolic(X.M) else Polytope(values.product(Y.vertices, X.M.T))


# Symmetrisation


@nested.register(Symmetrized, ConvexSet)
def symmetric_set_stays(X: Symmetrized, Y: ConvexSet) -> ConvexSet | None:
    return Y if facts.is_symmetric(Y) else None


@nested.register(Symmetrized, Translated)
def symmetrisation_forgets_shift(X: Symmetrized, Y: Translated) -> ConvexSet:
    return Symmetrized(Y.operand)


@nested.register(Symmetrized, Box)
def box_centres(X: Symmetrized, Y: Box) -> ConvexSet:
    half = (Y.upper - Y.lower) / 2
    return Box(-half, half)
