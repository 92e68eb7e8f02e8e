"""The lengths that a set states, for where its size is infinite or not yet known.

No length is taken to be 1, as a query would then depend on the units. A cone states no length at
all, and takes that of the point which it is asked about.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from compat import linear_maps
from compat.arrays import Array, Mask
from compat.conic import Program, stack


def stated_lengths(node: Any) -> Array:
    """For each coordinate, the least length that a leaf or a shift states for it, in the units of
    the whole set. It is infinite if there is none."""
    lengths: Array
    below = [stated_lengths(part) for part in node._parts]
    with np.errstate(over="ignore"):
        if node._kind == "moved":
            own = below[0] * abs(node.factor)
            lengths = np.where(own < np.inf, own, np.abs(node.shift).max())
        elif node._kind == "image":
            lengths = abs(node.fields["M"]) @ np.nan_to_num(below[0], posinf=0)
        elif node._kind == "preimage":
            stiffness = linear_maps.largest(node.fields["M"] / below[0][:, None], 0)
            lengths = np.divide(1, stiffness, out=np.zeros(node.dim), where=stiffness > 0)
        elif node._kind == "product":
            lengths = np.concatenate(below)
        elif node._kind in ("intersection", "hull", "symmetrized"):
            lengths = np.min(below, axis=0)
        else:
            lengths = node._outer_slabs.scaling.scale
    return np.where(lengths > 0, lengths, np.inf)


def homogeneous(program: Program) -> Mask:
    """The scalars that no chain of constraints ties to a constant. If a point is feasible, it
    stays so when these are multiplied by a positive number."""
    blocks = program.grouped_rows()
    rows = stack(block.expression for block in blocks).merged()
    is_first = [np.arange(len(block.expression)) % block.width == 0 for block in blocks]
    cone = program.size + np.cumsum(np.concatenate([[False], *is_first]))[1:] - 1
    used = (rows.coefficient != 0) & program.free[rows.column]
    size = program.size + len(rows)
    ties = np.ones(used.sum()), (rows.column[used], cone[rows.row[used]])
    group = connected_components(sp.coo_array(ties, (size, size)), directed=False)[1]
    return ~np.isin(group[: program.size], group[cone[rows.constant != 0]])
