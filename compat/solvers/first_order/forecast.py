"""The time that each method would take for a program.

An exact step factors a matrix, at a cost that its envelope bounds. That is small for a chain,
however long, and for a few dense rows. It is large for a grid, and for many rays through an image.
A first-order step costs only the nonzeros, but moves information by one constraint at a time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from compat.arrays import Array
from compat.conic import Program
from compat.solvers.first_order.operators import dense_rows

#: The forecast seconds of a solve by factorisations that is worth a try where plain steps have
#: failed. Those of a large grid are several times too high.
AFFORDABLE = 150.0
#: The time of a first-order solve with factorisations, as a share of that of an exact one.
FACTORED = 0.4
#: An exact solve: the seconds for each product in the envelope, and for each row or variable.
EXACT_PRODUCT, EXACT_ROW = 1e-8, 1.5e-5
#: A first-order step: the seconds for a nonzero, for a row or a variable, and for a block.
STEP_ENTRY, STEP_ROW, STEP_BLOCK = 5e-10, 5e-9, 4e-5


def seconds_for_rows(program: Program) -> float:
    """The part of the time of an exact solve that does not depend on how the rows are linked."""
    cones = [rows for rows in program.rows if rows.kind == "semidefinite"]
    products = sum(len(rows.expression) * float(rows.width) ** 2 / 3 for rows in cones)
    size = program.free.sum() + sum(len(rows.expression) for rows in program.rows)
    return float(EXACT_PRODUCT * products + EXACT_ROW * size)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The seconds for a program whose constraints have these `matrices`, apart from the domain.
    All but `step` take as long to work out as a hundred steps do."""

    for_rows: float
    matrices: list[sp.csr_array]

    @cached_property
    def step(self) -> float:
        sizes = (STEP_ENTRY * K.nnz + STEP_ROW * K.shape[0] + STEP_BLOCK for K in self.matrices)
        return float(sum(sizes) + STEP_ROW * self.matrices[0].shape[1])

    @cached_property
    def _widths(self) -> tuple[Array, int]:
        """Those of the envelope, and of its border of dense rows and columns."""
        K = sp.vstack(self.matrices, format="csr")
        is_dense, (m, n) = dense_rows(K), K.shape
        is_hub = np.bincount(K.indices, minlength=n) > 10 * np.sqrt(m)  # such as a share in a hull
        inner = K[:, ~is_hub] if 0 < is_hub.sum() < np.sqrt(n) else K
        widths = _envelope(inner[~is_dense & (np.diff(inner.indptr) > 1)])
        return widths, is_dense.sum() + n - len(widths)

    @cached_property
    def exact(self) -> float:
        widths, border = self._widths
        products = np.sum(np.minimum(widths + border, np.arange(len(widths))) ** 2)
        return float(self.for_rows + EXACT_PRODUCT * products)

    @property
    def factored(self) -> float:
        return FACTORED * self.exact

    def first_order(self, gap: float) -> float:
        """It grows with the constraints that lie between the furthest two variables."""
        widths = self._widths[0]
        diameter = np.count_nonzero(widths) ** 2 / max(widths.sum(), 1)
        return float(self.step * max(100, diameter) / np.sqrt(gap))


def _envelope(K: sp.csr_array) -> Array:
    """For each column of KᵀK, in an order that keeps it narrow, how far back its entries reach."""
    (m, n), pattern = K.shape, sp.csr_array((np.ones(K.nnz, bool), K.indices, K.indptr), K.shape)
    top, bottom = (sp.csr_array((size, size), dtype=bool) for size in (n, m))
    graph = sp.block_array([[top, pattern.T.tocsr()], [pattern, bottom]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place = np.argsort(order[order < n])
    first = np.minimum.reduceat(place[K.indices], K.indptr[:-1]) if m else place[:0]
    reach = place.copy()
    np.minimum.at(reach, K.indices, np.repeat(first, np.diff(K.indptr)))
    return np.asarray(np.minimum(place - reach, m), float)
