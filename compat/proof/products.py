"""The ellipsoid that the products of a set's inequalities imply, aimed at one design.

The inequalities are read off the tree by the checker's own `Constraints`, so a kind of node that
the checker learns is used here too. `solvers.products` chooses the weights.

On a bounded set, some nonnegative combination of the slacks equals 1. Multiplying that identity by
one slack shows that each single inequality is itself a combination of products. The nodes
contribute these:

====================================== ==========================================================
a box, a polyhedron, a ball with p > 2 the slacks of its sides, or of the cube around the ball
an equality                            any multiple of it
an ℓ1 ball, a polytope                 new variables: t_i ≥ abs(x_i), or weights of the vertices
an image, sum, hull or symmetrisation  new variables for the operands, and their inequalities
an ellipsoid, a cone ‖u‖₂ ≤ t          t ≥ 0 and t² ≥ ‖u‖₂²
a group or nuclear ball, 1 < p < 2     the same, for the ℓ2 ball around it
a matrix inequality Y ⪰ 0              Y_ii ≥ 0 and Y_ii·Y_jj ≥ Y_ij², where Y = I at some point
anything else                          the range of each variable
====================================== ==========================================================

A design skips the search if its first solution shows that the products cannot help, as when the
data are precise in all directions. `Cone.constraints` keeps their weights as a CVXPY variable.
"""

from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.checker import products as checker
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.proofs import FrameProof, ProductsProof
from compat.conic.linalg import RANK, nonzero
from compat.errors import CertificateError, SolverError
from compat.proof.trees import Provable, provable
from compat.sets import Box, ConvexSet, Ellitope, Node, Operation, Polytope, as_node, queries, walk
from compat.sets.geometry.scaling import Scaling
from compat.solvers import costs
from compat.solvers.deadlines import deadline
from compat.solvers.products.moments import Majorant, Moments
from compat.solvers.products.region import MAX_FACETS, Region, is_symmetric, rounded

#: The rule is left out if it is forecast to take more seconds, unless a time limit allows them.
PATIENCE = 60.0
#: Past so many variables or inequalities, they are not even written out.
MAX_VARIABLES, MAX_ROWS = 2100, 10000
#: Each inequality is loosened by this share of its size, so that a flat set gets an interior.
MARGIN = 1e-9
#: The shares of the ellipsoid that are given up, in turn, to outweigh rounding.
ROUNDING_MARGINS = (1e-6, 1e-4, 3e-3)

#: For a set, and for two points of it: the rule, or the forecast at which it was left out.
_known = WeakKeyDictionary[Provable, dict[bool, "Products | float | None"]]()


def products(X: ConvexSet, centred: bool) -> "Products | None":
    """The rule for X if `centred`, and otherwise for (X − X)/2.

    It is None if it cannot help, if it would take too long, or if the time is up.
    """
    return products_or_reason(X, centred)[0]


def products_or_reason(X: ConvexSet, centred: bool) -> tuple["Products | None", str]:
    """The same, with a line on what was left out for its cost, if anything was.

    For (X − X)/2 the products of two points are best. Failing those, the rule for X serves.
    """
    geometry, node = queries(X), as_node(X)
    is_combined = geometry.has_inequalities or any(map(_intersects, walk(X)))
    if not is_combined or node._spectratope_order:
        return None, ""
    if geometry.is_empty or geometry.recession is not None:
        return None, ""
    patience, reason = PATIENCE if deadline().end == np.inf else 2 * deadline().left, ""
    for differences in [False] if centred or node._is_symmetric else [True, False]:
        rule = _rule(provable(X), differences, patience if differences else max(patience, PATIENCE))
        if isinstance(rule, Products):
            return rule, reason
        if rule is not None:
            which = "the products of two points" if differences else "the products"
            reason = f"{which} of the set's inequalities were left out, as they would take "
            if rule < np.inf:
                reason += f"about {rule:.0f} s. A time_limit well above that includes them"
            else:
                reason += "too long"
    return None, reason


def _rule(tree: Provable, differences: bool, patience: float) -> "Products | float | None":
    known = _known.setdefault(tree, {})
    rule = known.get(differences, 0.0)
    if isinstance(rule, float) and rule <= patience:
        if deadline().is_up:
            return None
        rule = None
        with suppress(CertificateError, SolverError, np.linalg.LinAlgError):  # breakdowns
            rule = _prepared(tree, differences, patience)
        if rule or not deadline().is_up:
            known[differences] = rule
    return rule


def _intersects(node: Node) -> bool:
    """Whether a node is an intersection, or an inverse image that cuts its set with a subspace."""
    is_section = node._kind == "preimage" and node.dim < node._children[0].dim
    return is_section or node._kind == "intersection"


def _constraints(
    tree: Provable, differences: bool, basis: Array
) -> tuple[checker.Constraints, list[FrameProof]]:
    """The inequalities, and for each matrix inequality a frame that makes it the identity at the
    first column of the basis."""
    frames: list[FrameProof] = []

    def frame(Y: Interval) -> Array:
        values, vectors = np.linalg.eigh((Y + Y.T).mid[:1].sum(axis=0))
        values = nonzero(np.abs(values) + 1e-8 * np.abs(values).max())
        frames.append({"V": (R := vectors / np.sqrt(values) @ vectors.T)})
        return np.asarray(R)

    reader = tree.writer(tree.boxes)
    return checker.Constraints(reader, tree.statement, differences, basis, frame), frames


def _prepared(tree: Provable, differences: bool, patience: float) -> "Products | float | None":
    """The rule for a bounded set, or its forecast if that exceeds the patience. None for a point
    or a symmetric set, where no product adds anything to the slabs."""
    geometry, dim = queries(tree.set), tree.set.dim
    if dim > MAX_VARIABLES:
        return np.inf
    outline = _constraints(tree, differences, np.zeros((2**30, 0)))[0]  # it only counts
    ranges = concatenate(outline.ranges)[1:]
    if len(outline.S) > MAX_ROWS or len(ranges) > MAX_VARIABLES * (2 if differences else 1):
        return np.inf
    centre = geometry.inner_point if geometry.has_inequalities else ranges.mid[:dim]
    auxiliary = Scaling(ranges.mid, ranges.rad).filled()[dim:]
    units = np.diag(np.r_[1, geometry.scaling.scale, auxiliary.scale])
    units[1:, 0] = np.r_[np.zeros(dim) if differences else centre, auxiliary.centre]
    system, frames = _constraints(tree, differences, units)
    equalities = 1 / nonzero(np.linalg.norm(system.E.mid, axis=1))
    hull, normals = _affine_hull(system.E.mid * equalities[:, None])
    sizes = nonzero(np.linalg.norm(system.S.mid, axis=1))
    rows = np.arange(system._original if all(map(_is_read, walk(tree.set))) else len(system.S))
    S = (system.S.mid + MARGIN * sizes[:, None] * system.one.mid)[rows] @ hull
    stated = Region(S, system.U.mid @ hull, system.pairs, hull, rows, np.ones(len(rows)))
    if hull.shape[1] == 1 or is_symmetric(stated):
        return None
    seconds = costs.products(hull.shape[1], min(len(S), MAX_FACETS) + len(stated.U)).seconds
    if seconds > patience:
        return seconds
    if not (region := rounded(stated, sizes[rows])):
        return None
    draft: ProductsProof = {
        "margins": MARGIN * sizes * np.isin(np.arange(len(sizes)), region.rows),
        "basis": units,
        "frames": frames,
        "differences": differences,
        "equalities": equalities,
    }
    return Products(tree, region, Moments(region), system.x.mid @ region.basis, normals, draft)


@dataclass(frozen=True, eq=False)
class Products:
    """The inequalities of a bounded set, or those of two points of it.

    `x` takes the points of `region` to those of the set, or of (X − X)/2. The `normals` lead off
    its affine hull. The `draft` of a proof has the units of the variables as its basis, and those
    of the equalities as their weights.
    """

    tree: Provable
    region: Region
    moments: Moments
    x: Array
    normals: Array
    draft: ProductsProof

    @property
    def seconds(self) -> float:
        """About how long it takes to choose an ellipsoid."""
        return costs.products(self.x.shape[1], len(self.region.S) + len(self.region.U)).seconds

    def allows(self, R: Array) -> bool:
        """Whether some spread about the centre, which no product rules out, has the covariance RRᵀ.

        Then no ellipsoid of this rule can lower a bound that such signals attain.
        """
        scale = queries(self.tree.set).scaling.scale[:, None]
        steps = np.linalg.lstsq(self.x[:, 1:] / scale, R / scale)[0]
        is_spanned = np.linalg.norm((self.x[:, 1:] @ steps - R) / scale) < 1e-6
        means = self.region.products(sl.block_diag(1, steps @ steps.T))
        return bool(is_spanned and means.min() >= 0)

    def ellipsoid(
        self, B: Array, majorant: Majorant, seen: Array, centre: Array | None, rival: float
    ) -> ProductsProof | None:
        """An ellipsoid that suits a bound on ‖Bx − centre‖, if the data show `seen` x.

        The centre None stands for the best one. The checker has confirmed the result. There is
        none if it promises no bound below `rival`.
        """
        B = B @ self.x
        B[:, 0] -= 0 if centre is None else centre
        with suppress(np.linalg.LinAlgError):
            N = self.moments.weights(B, majorant, seen @ self.x, centre is None, rival)
            if N is None:
                return None
            for margin in ROUNDING_MARGINS:
                with rigorous(), suppress(CertificateError):
                    proof = self._proof(N, margin)
                    checker.ellipsoid(self.tree.writer(self.tree.boxes), self.tree.statement, proof)
                    return proof
        return None

    def _proof(self, N: Array, margin: float) -> ProductsProof:
        """The form of N is peak·(1 − ‖u‖²) in some coordinates u: F is that ball's image."""
        tree, region, M = self.tree, self.region, self.region.form(N)
        scale = queries(tree.set).scaling.scale
        axes = np.linalg.inv(np.linalg.cholesky(-M[1:, 1:])).T
        middle = np.r_[1, axes @ (M[0, 1:] @ axes)]
        peak = middle @ M @ middle
        ball = np.c_[middle, np.vstack([np.zeros(len(axes)), axes * np.sqrt(peak)])]
        x = self.x @ ball
        U, lengths, _ = np.linalg.svd(x[:, 1:] / scale[:, None], full_matrices=False)
        solid = lengths > 100 * MARGIN * len(x)  # the other rules know where the set is flat
        F = (1 - 2 * margin) * (U[:, solid] / lengths[solid]).T / scale
        F = np.c_[F, -F @ x[:, 0]]
        N = (1 - margin) / peak * N * np.outer(region.factors, region.factors)
        basis, equalities = self.draft["basis"], self.draft["equalities"]
        basis = basis @ np.c_[region.basis @ ball, self.normals]
        proof: ProductsProof = self.draft | {"V": F, "pairs": N, "basis": basis}
        proof["equalities"] = 0 * equalities
        if self.normals.size:  # off the affine hull, the equalities must outweigh all else
            form = checker.remainder(tree.writer(tree.boxes), tree.statement, proof).mid
            k = len(ball)
            weight = np.sum(form[k:, :k] ** 2) / margin + np.linalg.norm(form[k:])
            proof["equalities"] = equalities * np.sqrt(10 * weight + 1)
        return proof


def _is_read(node: Node) -> bool:
    """Whether the checker's constraints describe a node in full, so that they need no boxes."""
    if node._kind == "ball":
        return node.fields["p"] in (1, 2, np.inf)
    is_plain_ellitope = isinstance(node, Ellitope) and not node._children
    return is_plain_ellitope or isinstance(node, Operation | Box | Polytope)


def _affine_hull(E: Array) -> tuple[Array, Array]:
    """Columns that span the v with E v = 0, of which only the first has a v[0], which is 1; and
    columns for the other directions, which E makes orthonormal."""
    U, values, Vt = np.linalg.svd(np.vstack([E[:, 1:], np.zeros(E.shape[1] - 1)]))
    rank = np.count_nonzero(values > 1e3 * RANK)
    normals, hull = Vt[:rank].T / values[:rank], sl.block_diag(1.0, Vt[rank:].T)
    hull[1:, 0] = -normals @ (E[:, 0] @ U[:-1, :rank])
    return hull, np.vstack([np.zeros(rank), normals])
