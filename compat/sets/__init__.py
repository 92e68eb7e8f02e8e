"""The sets. Each `Node` holds its definition, its membership rule and its `_cone_rule`.

`Node._cone_rule` says how a form W and a cost τ stand for the paper's cone.
The rules of the paper's appendix, "Calculus of compatibility", are these:

=====================  ==========================
1. subset              `operations.Anything`; also `Compiler.unless_idle`
2. intersection        `operations.Intersection`
3. convex hull         `operations.Hull`
4. direct product      `operations.Product`
5. linear image        `maps.Image`
6. inverse image       `maps.Preimage`
7. sum                 `named.Sum`
=====================  ==========================
"""

import sys

from compat.sets.absolute import AbsoluteNormBall
from compat.sets.base import ConvexSet
from compat.sets.ellitopes import Ellitope, Spectratope
from compat.sets.foreign import from_cvxpy
from compat.sets.geometry.levels import Levels
from compat.sets.geometry.queries import queries, sample
from compat.sets.hermitian import hermitian_to_real, real_to_hermitian
from compat.sets.leaves import Box, LpBall, Polytope
from compat.sets.maps import Image, Moved, OnCoordinates, Preimage, Projection, Symmetrized
from compat.sets.named import (
    AffineSubspace,
    DefinedSet,
    Ellipsoid,
    Named,
    Nonnegative,
    Polyhedron,
    Scaled,
    Simplex,
    SpectralBall,
    Sum,
    Translated,
    minkowski_sum,
)
from compat.sets.node import Node, Operation, as_node, statement, walk
from compat.sets.operations import Hull, Intersection, Product, hull, intersection, product
from compat.sets.shapes import (
    ConvexSequence,
    CorrelationMatrices,
    DensityMatrices,
    Monotone,
    Smooth,
    Spectrahedron,
    TotalVariation,
)
from compat.sets.sparsity import GroupBall, NuclearBall

# Early pickles name the module of each class. They find those that have moved since in this one.
sys.modules["compat.sets.levels"] = sys.modules["compat.sets.leveled"] = sys.modules[__name__]
