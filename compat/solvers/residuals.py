"""Whether a solver's point obeys its constraints, in the units of the set that it belongs to."""

from math import fsum

import numpy as np
import scipy.sparse as sp

from compat.arrays import Array, Mask
from compat.conic import Program, Rows
from compat.conic.program import as_matrices

#: No variable is resolved more finely than this: past it, the data themselves are rounding.
FINEST = 1e-16


def exact_product(A: sp.csr_array, v: Array, constant: Array) -> Array:
    """A v + constant for a CSR array, with each entry rounded once (Dekker's product)."""

    def halves(x: Array) -> tuple[Array, Array]:
        high = (2.0**27 + 1) * x
        high = high - (high - x)
        return high, x - high

    terms = np.column_stack([a * b for a in halves(A.data) for b in halves(v[A.indices])])
    runs = np.split(terms, A.indptr[1:-1])
    return np.array([fsum([c, *run.ravel()]) for c, run in zip(constant, runs, strict=True)])


class Yardstick:
    """The scale on which each constraint of a point of a set must hold.

    An operand may be far larger than the set that holds it, so a tiny change in its variables
    can carry the point across the whole set. `resolution` is that change, for each variable. It
    spreads from the point's own coordinates, where it is 1, through the cones that tie one
    variable to the next. `units` is what such a change does to each cone.
    """

    def __init__(self, program: Program, rows: list[Rows], A: sp.sparray) -> None:
        self.rows = rows
        self.ends = np.cumsum([0] + [len(block.expression) for block in rows])
        widths = [np.full(len(block.expression) // block.width, block.width) for block in rows]
        widths_of_all = np.concatenate([np.zeros(0, dtype=np.intp), *widths])
        self.cone = np.repeat(np.arange(len(widths_of_all)), widths_of_all)
        resolution, witness = np.zeros(program.size), np.zeros(program.size, dtype=bool)
        for point, with_operands in program.points:
            resolution[point] = 1
            witness[with_operands] = True
        resolution, witness = resolution[program.free], witness[program.free]
        caps = np.ones(program.size)
        caps[list(program.resolutions)] = list(program.resolutions.values())
        caps, entries = np.maximum(caps[program.free], FINEST), sp.coo_array(A)
        cone, column, size = self.cone[entries.row], entries.col, np.abs(entries.data)
        own = ~np.isin(cone, cone[~witness[column]]) & (size > 0)
        cone, column, size = cone[own], column[own], size[own]
        while True:
            self.units = np.zeros(len(widths_of_all))
            np.maximum.at(self.units, cone, size * resolution[column])
            new = (resolution[column] == 0) & (self.units[cone] > 0)
            if not new.any():
                break
            resolution[column[new]] = caps[column[new]]
            ratios = np.minimum(self.units[cone[new]], size[new]) / size[new]
            np.minimum.at(resolution, column[new], np.maximum(ratios, FINEST))
        self.resolution = np.where(resolution > 0, resolution, 1)

    def holds(self, slack: Array, tolerance: float) -> bool:
        """Whether rows with these values lie in their cones, to within `tolerance` units."""
        return bool(self.inside(slack, tolerance * self.units)[self.units > 0].all())

    def inside(self, slack: Array, allowance: Array) -> Mask:
        """For each cone, whether its rows lie in it once they may move by its `allowance`. A
        negative allowance asks that they lie so far inside."""
        verdicts = [np.zeros(0, dtype=bool)]
        for rows, first, last in zip(self.rows, self.ends, self.ends[1:], strict=False):
            own = allowance[self.cone[first : last : rows.width]]
            verdicts.append(_inside(rows, slack[first:last].reshape(-1, rows.width), own))
        return np.concatenate(verdicts)


def _inside(rows: Rows, e: Array, margin: Array) -> Mask:
    """For each row of e, whether it is in the cone once its entries may move by `margin`."""
    if rows.kind in ("zero", "nonnegative"):
        return (-np.abs(e[:, 0]) if rows.kind == "zero" else e[:, 0]) >= -margin
    if rows.kind == "second_order":
        return np.asarray(np.linalg.norm(e[:, 1:], axis=1) <= e[:, 0] + margin)
    if rows.kind == "power":
        x, y, a = e[:, 0] + margin, e[:, 1] + margin, rows.exponent
        return (x >= 0) & (y >= 0) & (abs(x) ** a * abs(y) ** (1 - a) >= np.abs(e[:, 2]) - margin)
    if rows.kind == "exponential":
        x, y, z = e[:, 0] - margin, e[:, 1] + margin, e[:, 2] + margin
        # The largest y·log(z/y), for a y within reach, is at the one nearest z/e.
        near = np.clip(z / np.e, np.maximum(y - 2 * margin, 1e-300), np.maximum(y, 1e-300))
        highest = near * (np.log(np.maximum(z, 1e-300)) - np.log(near))
        return np.asarray((y > 0) & (z > 0) & (x <= highest))
    return np.asarray(np.linalg.eigvalsh(as_matrices(e))[:, 0] >= -margin)
