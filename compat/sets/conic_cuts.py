"""The cones of conic programming, as a set."""

from math import isqrt
from typing import Any

import numpy as np

from compat import arrays, linear_maps
from compat.arrays import Array
from compat.checker.proofs import SupportProof
from compat.conic import Affine, Rows
from compat.conic.program import triangle
from compat.errors import InputError
from compat.linear_maps import LinearMap
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.forms import Form
from compat.sets.calculus.record import Rule
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.node import Node


class StandardCone(Node, saved=True):
    """Each of `count` runs of `width` entries lies in a cone of one family.

    The families are those of `Rows`, but a "semidefinite" run is a whole matrix, row by row, whose
    symmetric part is ⪰ 0. `power` is the exponent of a power cone.
    """

    family: Any
    width: int
    count: int
    power: float
    _holds_origin = _is_nonempty = True
    _kind = "cone"

    _RULE = Rule(
        "cuts alone",
        "$W(x) = 0, $tau = 0",
        exact=False,
        note="An inequality counts only as a slab, in a set that bounds it on the other side too.",
    )

    def __init__(self, family: str, width: int, count: int = 1, power: float = 0.5) -> None:
        width, count = arrays.count(width, "width"), arrays.count(count, "count")
        power = arrays.number(power, "power")
        widths = {"second_order": width, "semidefinite": isqrt(width) ** 2, "exponential": 3}
        if (3 if family == "power" else widths.get(family)) != width or not 0 < power < 1:
            raise InputError(f"there is no {family!r} cone of width {width} and exponent {power:g}")
        self._declare(width * count, family=family, width=width, count=count, power=power)

    def _inequalities(self) -> LinearMap:
        """The rows that pick from each run what its cone constrains."""
        if self.family != "semidefinite":
            return linear_maps.identity(self.dim)
        order = isqrt(self.width)
        i, j = np.tril_indices(order)
        runs = self.width * np.arange(self.count)[:, None]
        below, above = (runs + i * order + j).ravel(), (runs + j * order + i).ravel()
        return (linear_maps.picking(below, self.dim) + linear_maps.picking(above, self.dim)) / 2

    def _enclose(self) -> Slabs:
        signed = {"second_order": [0], "exponential": [1, 2], "power": [0, 1]}
        lower = np.full(self.width, -np.inf)
        lower[signed.get(self.family, slice(None, None, isqrt(self.width) + 1))] = 0
        return Slabs.of_box(np.tile(lower, self.count), np.full(self.dim, np.inf))

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        return np.where(d.any(axis=1), np.inf, 0.0), {}

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        entries = x.mapped(self._inequalities())
        width = len(entries) // self.count
        if self.family == "semidefinite":
            entries *= np.tile(triangle(width)[2], self.count)
        model.program.add(Rows(self.family, entries, width, self.power))
        return {}

    def _cone_rule(self, builder: Builder) -> Pair:
        return Form(self.dim, ()), Affine.of(0.0)
