"""The vocabulary of the cone rules."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from compat.arrays import Array, Indices
from compat.checker.proofs import ConeProof
from compat.conic import Affine, Congruence
from compat.conic.terms import square_root
from compat.linear_maps import LinearMap, dense
from compat.sets.base import ConvexSet
from compat.sets.calculus import forms
from compat.sets.calculus.forms import Form, Span
from compat.sets.calculus.record import Point, Step, Witness
from compat.sets.geometry.queries import queries
from compat.sets.geometry.scaling import FLAT, Scaling
from compat.sets.node import Node
from compat.solvers.cvxpy_model import Multiplier

if TYPE_CHECKING:
    from compat.sets.calculus.compiler import Compiler

#: A form W and a cost τ.
Pair = tuple[Form, Affine]

#: An image of at most `SMALL_IMAGE` coordinates gets a matrix variable once it hides more than
#: `MANY_HIDDEN`: hidden coordinates enlarge every inequality that uses the form, and so cost more.
SMALL_IMAGE, MANY_HIDDEN = 16, 48
#: The V that an image first states rises across a thin slab by at least this share of the total
#: cost: as much as the solver's gap, so too little to show in a bound.
SLAB_SHARE = 1e-8
#: It also exceeds the solver's own slab by this factor, so that lowering it to fit loses nothing.
SLAB_HEADROOM = 30
#: The flat image of an unbounded operand gets a slab so many times as thick. Along that operand its
#: form is only a sliver, which the rounding of a thinner slab would swamp. A thicker one would
#: lower V across the set too.
UNBOUNDED_BLUR = 2e3


class Builder:
    """Serves the rule of one node, and keeps three chores out of it.

    *Scaling*: every variable of the program is of order 1, whatever the units. *Centring*: the
    form is for X − `scaling.centre` if `centred`, and otherwise for (X − X)/2. *Witnesses*: what
    the checker will need of each multiplier is recorded.
    """

    def __init__(self, compiler: Compiler, node: Node, scaling: Scaling, centred: bool) -> None:
        self.compiler, self.node, self.scaling, self.centred = compiler, node, scaling, centred
        self.program, self.diagonal = compiler.program, compiler.diagonal
        self.rule, self._thin = node._chosen_rule(centred, self.diagonal), Affine.of(0.0)
        self.thickness = compiler.blur * scaling.thickness
        self._parts: list[Step] = []
        self._witnesses: list[Witness] = []
        self.multipliers: dict[str, Multiplier] = {}

    def step(self) -> Step:
        """Apply the rule of the node."""
        W, tau = self.node._cone_rule(self)
        tau += self._thin
        return Step(self.rule, W, tau, self._parts, self._witnesses, multipliers=self.multipliers)

    def record(self, witness: Witness) -> None:
        self._witnesses.append(witness)

    # The cones of operands, by how their variable y is tied to this node's x. Where y is a variable
    # of its own (`Compiler.whole`), its cuts and shifts add terms that the paper does not have.

    def _keep(self, step: Step) -> Pair:
        self._parts.append(step)
        return step.W, step.tau

    def operand(self, X: ConvexSet) -> Pair:
        """y = x."""
        step = self.compiler.rule(X, self.scaling, self.centred)
        return self._keep(self.compiler.unless_idle(step, self.scaling))

    def block(self, X: ConvexSet, run: slice) -> Pair:
        """y = x[run]."""
        return self._keep(self.compiler.rule(X, self.scaling[run], self.centred))

    def target(self, X: ConvexSet, M: LinearMap) -> Pair:
        """y = M x."""
        return self._keep(self.compiler.rule(X, self.scaling.mapped(M), self.centred))

    def moved(self, X: ConvexSet, factor: float, shift: Array) -> Pair:
        """x = factor·y + shift. The centre moves along, so the form needs no shift."""
        return self._keep(self.compiler.rule(X, self.scaling.before(factor, shift), self.centred))

    def source(self, X: ConvexSet, M: LinearMap) -> Pair:
        """x = M y."""
        if queries(X).recession is not None and np.linalg.matrix_rank(dense(M)) < M.shape[0]:
            self.thickness = self.thickness * UNBOUNDED_BLUR
        self._source = queries(X).extent.filled(self.scaling.sources(M))
        return self._keep(self.compiler.below(self._source).whole(X, self._source, self.centred))

    def alternative(self, X: ConvexSet) -> Pair:
        """x = y, for one of several sets. They are measured from one centre, even for (X − X)/2."""
        as_written = replace(self.compiler.below(self._common), tighten=False)
        return self._keep(as_written.whole(X, self._common, not self.node._is_symmetric))

    def half_difference(self, X: ConvexSet) -> Pair:
        """x = (y − y′)/2."""
        scaling = queries(X).extent.filled(self.scaling.scale)
        return self._keep(self.compiler.whole(X, scaling, False))

    @cached_property
    def _common(self) -> Scaling:
        centre = queries(self.node).extent.centre
        return Scaling(0 * centre if self.node._is_symmetric else centre, self.scaling.scale)

    # Forms from forms

    def below(self, W: Sequence[Form]) -> Form:
        """A new V ⪰ 0 with V ⪯ W_j for all j. It acts on (x, 1), so its centre is free too."""
        V, centre = forms.below(self.program, W), self._common.centre
        self._record_matrix(V, centre, not self.node._is_symmetric)
        return V.pulled(offset=self.scaling.centre - centre) if self.centred else V.uncentred()

    def pushforward(self, W: Form, M: Array) -> Form:
        """The form whose value at x is the least yᵀWy over the y with M y = x.

        As a rule it needs no new variable. It keeps the kernel of M as hidden coordinates, and an
        inequality that uses it must hold for all their values, so also for the least. Where M
        does not reach, it has a thin slab, whose cost the builder adds to τ.
        """
        scaling, inner = self.scaling, self._source
        offset = scaling.centre - M @ inner.centre if self.centred else None
        V, self._thin = forms.pushed(
            self.program, W, M, inner.scale, scaling.scale, self.thickness, offset
        )
        if V.dim <= SMALL_IMAGE and V.hidden > MANY_HIDDEN:
            V = forms.below(self.program, [V])

        def witness(point: Point) -> ConeProof:
            # The checker wants V itself. State V = ρ²GᵀG, which is too large everywhere, with
            # G(x, 1) = ((x − centre)/thickness, 1/FLAT). The writer lowers it until MᵀVM ⪯ W.
            G = np.diag(np.r_[1 / self.thickness, 0])
            if self.centred:
                G[:, -1] = np.r_[-scaling.centre / self.thickness, 1 / FLAT]
            rho = max(point.sliver(SLAB_SHARE), SLAB_HEADROOM * point.roots(self._thin)[0])
            return {"V": rho * G}

        self.record(witness)
        return V

    def on_span(self, W: Form, span: Span, origin: Array | None) -> Form:
        """The form of x, from that of the coordinates of x − origin in the `span`. With no origin,
        x is a difference."""
        scaling, thickness = self.scaling, self.thickness + span.residuals
        V, self._thin = forms.with_slab(self.program, W.pulled(span.chart), span.normals, thickness)
        V = V if origin is None else V.pulled(offset=scaling.centre - origin)
        self._record_matrix(V, scaling.centre, origin is not None)
        return V if self.centred else V.uncentred()

    def _record_matrix(self, V: Form, centre: Array, lifted: bool) -> None:
        """State a form about `centre` for the checker, and its matrix variable as the rule's P,
        which acts on (x, 1) if it is `lifted`."""
        self.record(lambda point: {"V": V.absolute_root(point.values, centre)})
        for term in V.pulled(offset=-centre).terms:
            if isinstance(term, Congruence):
                basis = term.factor[0, :, : V.dim + 1 if lifted else V.dim]
                self.multipliers["P"] = Multiplier(term.index, 1, basis)

    # Multipliers of a leaf

    def thickened(self, length: Array | float) -> Array:
        """A half-width for each coordinate, with a sliver in place of 0."""
        thickness = self.thickness if np.ndim(length) else self.thickness.min()
        return np.where(np.greater(length, 0), length, thickness)

    def weights(
        self, sizes: Array, *, equal: bool = False, start: float = 1.0, letter: str = "w"
    ) -> Affine:
        """New w ≥ 0, for squares of quantities of these sizes: 0 where a size is infinite.

        The checker gets their square roots as "roots".
        """
        used = np.flatnonzero(sizes < np.inf)
        index = np.resize(self.program.weights(1 if equal else len(used), start), len(used))
        w = Affine(used, index, 1 / sizes[used] ** 2, np.zeros(len(sizes)))
        self.record(lambda point: {"roots": point.roots(w)})
        if count := len(used[: 1 if equal else None]):
            self.multipliers[letter] = Multiplier(index[:count], w.coefficient[:count])
        return w

    def squares(self, w: Affine, F: Array, centre: Array | float = 0.0) -> Form:
        """Σ w_i (f_iᵀ(x − centre))², over the rows f_i of F."""
        F = F[w.row] * np.sqrt(w.coefficient)[:, None]
        offsets = F @ (self.scaling.centre - centre) if self.centred else 0.0
        return forms.weighted(F, w.column, offsets)

    def matrix(self, sizes: Array) -> tuple[Form, Indices]:
        """A new W ⪰ 0, for coordinates of these sizes, and the places of the W_ij·size_i·size_j.

        The checker gets a factor of it as "V".
        """
        index = self.program.matrix(len(sizes))
        self.multipliers["P"] = Multiplier(index, 1 / np.outer(sizes, sizes))
        self.record(lambda point: {"V": square_root(point.values[index]) / sizes})
        return forms.congruent(np.diag(1 / sizes)[None], index), index
