"""The ellipsoid that the products of a set's inequalities imply, aimed at one design.

The inequalities are read off the tree by the checker's own `Constraints`, so a kind of node that
the checker learns is used here too. `solvers.products` chooses the weights.
"""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as sl

from compat.arrays import Array
from compat.checker import products as checker
from compat.checker.intervals import Interval, concatenate, rigorous
from compat.checker.proofs import FrameProof, ProductsProof
from compat.conic.linalg import RANK, nonzero
from compat.errors import CertificateError, LimitError, SolverError
from compat.proof.trees import Provable, provable
from compat.sets import Box, ConvexSet, Ellitope, Node, Operation, Polytope, as_node, queries, walk
from compat.sets.geometry.scaling import Scaling
from compat.solvers.deadlines import deadline
from compat.solvers.products.moments import Moments
from compat.solvers.products.region import Region, rounded

#: The rule is left out past so many variables, before and after the equalities are eliminated, or
#: so many inequalities. Its work grows as their cubes.
MAX_VARIABLES, MAX_DIMENSION, MAX_ROWS = 900, 300, 5000
#: Up to this dimension, (X − X)/2 gets the products of two points. Past it, that of X serves.
MAX_DIFFERENCES = 40
#: Each inequality is loosened by this share of its size, so that a flat set gets an interior.
MARGIN = 1e-9
#: The shares of the ellipsoid that are given up, in turn, to outweigh rounding.
ROUNDING_MARGINS = (1e-6, 1e-4, 3e-3)

_known = WeakKeyDictionary[Provable, dict[bool, "Products | None"]]()


def products(X: ConvexSet, centred: bool) -> "Products | None":
    """The rule for X if `centred`, and otherwise for (X − X)/2.

    It is None if it cannot help, if the set is too large, or if the time is up.
    """
    geometry, node = queries(X), as_node(X)
    is_combined = geometry.has_cuts or any(map(_intersects, walk(X)))
    if not is_combined or node.spectratope_order or X.dim > MAX_VARIABLES:
        return None
    if geometry.is_empty or geometry.recession is not None:
        return None
    known = _known.setdefault(provable(X), {})
    differences = not (centred or node.is_symmetric) and X.dim <= MAX_DIFFERENCES
    if differences not in known and not deadline().is_up:
        rule = None
        with suppress(CertificateError, LimitError, SolverError, np.linalg.LinAlgError):
            rule = Products(provable(X), differences)
        if rule or not deadline().is_up:
            known[differences] = rule
    return known.get(differences) or (products(X, True) if differences else None)


def _intersects(node: Node) -> bool:
    """Whether a node is an intersection, or an inverse image that cuts its set with a subspace."""
    is_section = node.kind == "preimage" and node.dim < node.children[0].dim
    return is_section or node.kind == "intersection"


class Products:
    """The inequalities of a bounded set, or with `differences` those of two points of it.

    `x` takes the points of `region` to those of the set, or of (X − X)/2.
    """

    def __init__(self, tree: Provable, differences: bool) -> None:
        self.reader, self.statement = tree.writer(tree.boxes), tree.statement
        self.differences, self.frames = differences, list[FrameProof]()
        geometry, most = queries(tree.set), 2 * MAX_DIFFERENCES if differences else MAX_DIMENSION
        outline = self._constraints(np.zeros((MAX_VARIABLES, 0)))
        ranges, self.scale = concatenate(outline.ranges)[1:], geometry.scaling.scale
        if len(outline.S) > MAX_ROWS or len(ranges) - len(outline.E) > most:
            raise LimitError("the set is too large for the products of its inequalities")
        centre, dim = geometry.inner_point if geometry.has_cuts else ranges.mid, len(self.scale)
        units = Scaling(ranges.mid, ranges.rad).filled()[dim:]
        self.units = np.diag(np.r_[1, self.scale, units.scale])
        self.units[1:, 0] = np.r_[centre[:dim] * (not differences), units.centre]
        system = self._constraints(self.units)
        self.equalities = 1 / nonzero(np.linalg.norm(system.E.mid, axis=1))
        hull, self.normals = _affine_hull(system.E.mid * self.equalities[:, None])
        if hull.shape[1] == 1:
            raise LimitError("the equalities leave one point, which needs no products")
        self.margins = MARGIN * nonzero(np.linalg.norm(system.S.mid, axis=1))
        rows = np.arange(system.stated if all(map(_is_read, walk(tree.set))) else len(system.S))
        S = (system.S.mid + self.margins[:, None] * system.one.mid)[rows] @ hull
        region = Region(S, system.U.mid @ hull, system.pairs, hull, rows, np.ones(len(rows)))
        self.region = rounded(region, self.margins[rows] / MARGIN)
        self.moments, self.x = Moments(self.region), system.x.mid @ self.region.basis

    def _constraints(self, basis: Array) -> checker.Constraints:
        """The inequalities, with each matrix inequality in a frame that makes it the identity at
        the first column of the basis."""
        self.frames.clear()

        def frame(Y: Interval) -> Array:
            values, vectors = np.linalg.eigh((Y + Y.T).mid[:1].sum(axis=0))
            values = nonzero(np.abs(values) + 1e-8 * np.abs(values).max())
            self.frames.append({"V": (R := vectors / np.sqrt(values) @ vectors.T)})
            return np.asarray(R)

        return checker.Constraints(self.reader, self.statement, self.differences, basis, frame)

    def ellipsoid(
        self, B: Array, r: float, seen: Array, centre: Array | None, rival: float
    ) -> ProductsProof | None:
        """An ellipsoid that suits a bound on ‖Bx − centre‖_r, for r ≤ 2, if the data show `seen` x.

        The centre None stands for the best one. The checker has confirmed the result. There is
        none if it promises no bound below `rival`.
        """
        B = B @ self.x
        B[:, 0] -= 0 if centre is None else centre
        with suppress(np.linalg.LinAlgError):
            N = self.moments.weights(B, r, seen @ self.x, centre is None, rival)
            if N is None:
                return None
            for margin in ROUNDING_MARGINS:
                with rigorous(), suppress(CertificateError):
                    proof = self._proof((N + N.T) / 2, margin)
                    checker.ellipsoid(self.reader, self.statement, proof)
                    return proof
        return None

    def _proof(self, N: Array, margin: float) -> ProductsProof:
        """The form of N is peak·(1 − ‖u‖²) in some coordinates u: F is that ball's image."""
        region, M = self.region, self.region.form(N)
        axes = np.linalg.inv(np.linalg.cholesky(-M[1:, 1:])).T
        middle = np.r_[1, axes @ (M[0, 1:] @ axes)]
        peak = middle @ M @ middle
        ball = np.c_[middle, np.vstack([np.zeros(len(axes)), axes * np.sqrt(peak)])]
        x = self.x @ ball
        U, lengths, _ = np.linalg.svd(x[:, 1:] / self.scale[:, None], full_matrices=False)
        solid = lengths > 100 * MARGIN * len(x)  # the other rules know where the set is flat
        F = (1 - 2 * margin) * (U[:, solid] / lengths[solid]).T / self.scale
        F = np.c_[F, -F @ x[:, 0]]
        N = (1 - margin) / peak * N * np.outer(region.factors, region.factors)
        proof: ProductsProof = {
            "V": F,
            "pairs": N,
            "margins": self.margins * np.isin(np.arange(len(self.margins)), region.rows),
            "basis": self.units @ np.c_[region.basis @ ball, self.normals],
            "frames": self.frames,
            "differences": self.differences,
            "equalities": 0 * self.equalities,
        }
        if self.normals.size:  # off the affine hull, the equalities must outweigh all else
            form = checker.remainder(self.reader, self.statement, proof).mid[len(ball) :]
            weight = np.sum(form[:, : len(ball)] ** 2) / margin + np.linalg.norm(form)
            proof["equalities"] = self.equalities * np.sqrt(10 * weight + 1)
        return proof


def _is_read(node: Node) -> bool:
    """Whether the checker's constraints describe a node in full, so that they need no boxes."""
    if node.kind == "ball":
        return node.fields["p"] in (1, 2, np.inf)
    return isinstance(node, Operation | Box | Polytope | Ellitope) and not (
        isinstance(node, Ellitope) and node.children
    )


def _affine_hull(E: Array) -> tuple[Array, Array]:
    """Columns that span the v with E v = 0, of which only the first has a v[0], which is 1; and
    columns for the other directions, which E makes orthonormal."""
    U, values, Vt = np.linalg.svd(np.vstack([E[:, 1:], np.zeros(E.shape[1] - 1)]))
    rank = np.count_nonzero(values > 1e3 * RANK)
    normals, hull = Vt[:rank].T / values[:rank], sl.block_diag(1.0, Vt[rank:].T)
    hull[1:, 0] = -normals @ (E[:, 0] @ U[:-1, :rank])
    return hull, np.vstack([np.zeros(rank), normals])
