"""The nonnegative part of a set, when it bounds magnitudes or squares."""

from functools import cached_property

import numpy as np

from compat.arrays import Array
from compat.checker.proofs import SupportProof
from compat.conic import Affine, Program
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.sets.base import ConvexSet, checked
from compat.sets.geometry.membership import DualTree, Membership
from compat.sets.geometry.queries import queries
from compat.sets.leaves import Box, LpBall
from compat.sets.node import as_node
from compat.sets.operations import Intersection


class Levels:
    """The vectors r ≥ 0 of a set; with no set, the single vector of ones.

    Only how large r can be matters, so a ball or a box need not be cut off at 0.
    """

    def __init__(self, given: ConvexSet | None, size: int, role: str) -> None:
        self.size, self.role = size, role
        self.children: tuple[ConvexSet, ...] = ()
        self.is_box = given is None
        if given is None:
            return
        if checked(given, role).dim != size:
            raise InputError(f"{role} must have dimension {size}, but {given} has {given.dim}")
        core = as_node(given)
        if isinstance(core, Box) and (core.upper >= 0).all():
            self.children = (Box(np.maximum(core.lower, 0), core.upper),)
            self.is_box = True
        elif isinstance(core, LpBall):
            self.children = (given,)
            self.is_box = core.p == np.inf or size == 1
        else:
            self.children = (Intersection(given, Box(np.zeros(size), np.inf)),)

    @cached_property
    def top(self) -> Array:
        """An upper bound on each level."""
        if not self.children:
            return np.ones(self.size)
        queries(self.children[0]).require_compact(f"the nonnegative part of {self.role}")
        return np.maximum(queries(self.children[0]).support(np.eye(self.size))[0], 0)

    def units(self, thin: Array) -> Array:
        """`top`, with `thin` in place of a level that must be 0."""
        return np.where(self.top > 0, self.top, thin)

    def point(self, model: Membership, alpha: Affine) -> tuple[Affine, Affine, DualTree]:
        """A new r, lowered by a parameter whose dual variable is the weights of the levels."""
        r, proof = model.operand(self.children[0], alpha, None, alone=True)
        perturbation = model.program.parameter(self.size)
        return r - perturbation, perturbation, proof

    def heights(self, model: Membership, alpha: Affine) -> tuple[Affine, DualTree]:
        """A new vector that is at most α·√r."""
        if not self.children:
            return alpha.spread(self.size), {}
        r, perturbation, proof = self.point(model, alpha)
        heights = model.program.variable(self.size)
        model.program.mean(alpha, r / nonzero(self.top), heights)
        return heights * np.sqrt(self.top), {"levels": perturbation, "parts": [proof]}

    def dual(self, sizes: Array) -> tuple[Array, SupportProof]:
        """Upper bounds on Σ sizes_k·√r_k, which are exact if the levels are a box."""
        zero = np.zeros(sizes.shape)
        proofs = [as_node(X)._support_bound(zero)[1] for X in self.children]
        return sizes @ np.sqrt(self.top), {"levels": zero, "parts": proofs} if proofs else {}

    def cost(self, program: Program, weights: Affine, units: Array) -> Affine:
        """An epigraph of φ(weights), the largest weights·r. A level of 0 costs as its unit."""
        if not self.children:
            return weights.sum()
        cost = as_node(self.children[0])._support_epigraph(program, weights * np.sign(self.top))
        return cost + (weights * np.where(self.top > 0, 0.0, units)).sum()

    def proofs(self, weights: Array) -> list[SupportProof]:
        """The proof of the largest weights·r, for each row of `weights`."""
        return [queries(X).support(np.atleast_2d(weights))[1] for X in self.children]
