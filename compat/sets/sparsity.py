"""The balls that favour few groups, and low rank."""

from collections.abc import Iterable
from functools import cached_property
from itertools import groupby

import numpy as np

from compat import arrays
from compat.arrays import Array, Indices
from compat.conic import Affine, Rows, lp_norm, stack
from compat.conic.gauges import Blocks
from compat.conic.program import triangle
from compat.errors import InputError, InputTypeError
from compat.sets import symbols
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.record import Rule
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.projections import within_total
from compat.sets.geometry.scaling import Scaling
from compat.sets.leaves import NormBall


class GroupBall(NormBall, saved=True):
    """Σ_g ‖x_g‖₂ ≤ radius: the ball of the group lasso, for signals with few active groups.

    Parameters
    ----------
    groups : list of lists of int
        The indices of each group g. Every index from 0 to dim − 1 must occur once.
    radius : float or sympy.Expr, optional
        The bound on the sum.

    Examples
    --------
    >>> GroupBall([[0, 2], [1]]).support([3, 1, 4])
    5.0
    """

    groups: tuple[tuple[int, ...], ...]
    _kind = "group"

    _RULE = Rule(
        "group ball",
        "$W(x) = xᵀPx, $tau = ${rho2}t, P ⪰ 0, P_gg ⪯ tI",
        exact=True,
        note="Each group g has its diagonal block P_gg.",
    )

    def __init__(self, groups: Iterable[Iterable[int]], radius: symbols.Scalar = 1) -> None:
        if not np.iterable(groups) or not all(map(np.iterable, groups := list(groups))):
            raise InputTypeError("groups must be a list of lists of indices, such as [[0, 1], [2]]")
        groups = tuple(tuple(arrays.count(i, "an index", least=0) for i in g) for g in groups)
        if not groups or not all(groups):
            raise InputError("groups must have at least one group, and no empty one")
        indices, times = np.unique([i for g in groups for i in g], return_counts=True)
        if times.max() > 1:
            raise InputError(
                f"groups lists the index {indices[times.argmax()]} more than once: for groups that "
                "overlap, take a preimage under a matrix that repeats entries"
            )
        if indices[-1] >= len(indices):
            missing = (indices != np.arange(len(indices))).argmax()
            raise InputError(f"groups leaves out the index {missing}: give it a group of its own")
        self._declare(len(indices), groups=groups, radius=symbols.radius(radius))

    @cached_property
    def _tables(self) -> list[Indices]:
        """For each size of group, a table with the groups of that size as its rows."""
        return [np.array(list(alike)) for _, alike in groupby(sorted(self.groups, key=len), len)]

    @cached_property
    def _owners(self) -> Indices:
        """For each coordinate, the place of its group among the rows of the `_tables`."""
        widths = np.hstack([np.full(len(table), table.shape[1]) for table in self._tables])
        order = np.argsort(np.hstack([table.ravel() for table in self._tables]))
        return np.repeat(np.arange(len(widths)), widths)[order]

    def _sizes(self, points: Array) -> Array:
        """The 2-norm of each group of each row."""
        return np.hstack([lp_norm(points[:, table], 2) for table in self._tables])

    def _norm(self, points: Array, *, dual: bool = False) -> Array:
        return np.asarray((np.max if dual else np.sum)(self._sizes(points), axis=1))

    def _nearest(self, x: Array) -> Array | None:
        sizes = self._sizes(x[None])[0]
        factors = within_total(sizes, self.radius) / np.where(sizes > 0, sizes, 1)
        return np.asarray(x * factors[self._owners])

    def _maximisers(self, d: Array) -> Array | None:
        sizes = self._sizes(d)
        best, largest = sizes.argmax(axis=1)[:, None], sizes.max(axis=1)[:, None]
        units = d / np.where(largest > 0, largest, 1)
        return np.where(self._owners == best, self.radius * units, 0)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        shares = model.program.variable(len(self.groups))
        entries, first = stack([x, shares * self.radius]), self.dim
        with model.program.ball("group", x, alpha * self.radius, self.groups):
            model.program.nonnegative(alpha - shares.sum())
            for table in self._tables:
                cones = np.c_[first + np.arange(len(table)), table]
                model.program.add(Rows("second_order", entries[cones.ravel()], cones.shape[1]))
                first += len(table)
        return {}

    def _cone_rule(self, builder: Builder) -> Pair:
        """A convex form is largest at an extreme point, and those lie in a single group."""
        W, index = builder.matrix(np.full(self.dim, builder.thickened(self.radius)))
        return W, builder.program.gauge(Blocks, index, self.groups)


class NuclearBall(NormBall, saved=True):
    """Σ_i σ_i(x) ≤ radius, for the singular values σ_i of a matrix x: a model of low rank.

    Parameters
    ----------
    rows, cols : int
        The shape of the matrix, which is flattened row by row.
    radius : float or sympy.Expr, optional
        The bound on the sum.

    Examples
    --------
    >>> NuclearBall(2, 2).support([3, 0, 0, 1])
    3.0
    """

    rows: int
    cols: int
    _kind = "nuclear"

    _RULE = Rule(
        "nuclear ball, inside the Frobenius ball",
        "$W(x) = w Σ x_i², $tau = ${rho2}w, w ≥ 0",
        exact=False,
    )

    def __init__(self, rows: int, cols: int, radius: symbols.Scalar = 1) -> None:
        rows, cols = arrays.count(rows, "rows"), arrays.count(cols, "cols")
        self._declare(rows * cols, rows=rows, cols=cols, radius=symbols.radius(radius))

    def _norm(self, points: Array, *, dual: bool = False) -> Array:
        values = np.linalg.svd(points.reshape(-1, self.rows, self.cols), compute_uv=False)
        return np.asarray((np.max if dual else np.sum)(values, axis=1))

    def _nearest(self, x: Array) -> Array | None:
        U, values, Vt = np.linalg.svd(x.reshape(self.rows, -1), full_matrices=False)
        return np.ravel(U * within_total(values, self.radius) @ Vt)

    def _maximisers(self, d: Array) -> Array | None:
        U, _, Vt = np.linalg.svd(d.reshape(-1, self.rows, self.cols), full_matrices=False)
        return np.reshape(self.radius * U[:, :, :1] * Vt[:, :1], d.shape)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        """[U x; xᵀ V] ⪰ 0 for some U and V with tr U + tr V ≤ 2α·radius."""
        order = self.rows + self.cols
        i, j, factor = triangle(order * (order + 1) // 2)
        corner = (i >= self.rows) & (j < self.rows)
        free = model.program.variable(int((~corner).sum()))
        place = np.where(corner, len(free) + j * self.cols + i - self.rows, np.cumsum(~corner) - 1)
        entries = stack([free * self.radius, x])[place]
        with model.program.ball("nuclear", x, alpha * self.radius, self.rows):
            model.program.add(Rows("semidefinite", entries * factor, len(i)))
            model.program.nonnegative(2 * alpha - free[place[i == j]].sum())
        return {}

    def _cone_rule(self, builder: Builder) -> Pair:
        rho = builder.thickened(self.radius)
        w = builder.weights(np.full(self.dim, rho), equal=True)
        return builder.squares(w, np.eye(self.dim)), w[:1] * rho**2
