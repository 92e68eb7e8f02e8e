"""The sets. Each class holds its definition, its membership rule and its cone rule."""

from compat.sets.absolute import AbsoluteNormBall
from compat.sets.base import ConvexSet
from compat.sets.cone import Cone
from compat.sets.geometry import sample
from compat.sets.leaves import Box, LpBall, Polytope
from compat.sets.leveled import Ellitope, Spectratope
from compat.sets.maps import Image, Preimage, Symmetrized
from compat.sets.named import (
    DefinedSet,
    Ellipsoid,
    Named,
    Polyhedron,
    Scaled,
    Simplex,
    SpectralBall,
    Sum,
    Translated,
    minkowski_sum,
)
from compat.sets.operations import Hull, Intersection, Product, hull, intersection, product

__all__ = [
    "AbsoluteNormBall",
    "Box",
    "Cone",
    "ConvexSet",
    "DefinedSet",
    "Ellipsoid",
    "Ellitope",
    "Hull",
    "Image",
    "Intersection",
    "LpBall",
    "Named",
    "Polyhedron",
    "Polytope",
    "Preimage",
    "Product",
    "Scaled",
    "Simplex",
    "SpectralBall",
    "Spectratope",
    "Sum",
    "Symmetrized",
    "Translated",
    "hull",
    "intersection",
    "minkowski_sum",
    "product",
    "sample",
]
