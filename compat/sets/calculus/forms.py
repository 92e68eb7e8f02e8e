"""The quadratic form that a cone rule yields, and the changes of variable that act on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Indices
from compat.conic import Affine, Congruence, Program, Term, Weights, whiten
from compat.conic.linalg import RANK
from compat.conic.terms import merged


@dataclass(frozen=True, eq=False)
class Form:
    """A matrix W = Σ terms, which is linear in the multipliers.

    For every x of the set there is a w with yᵀWy ≤ τ, where y = (x − centre, 1, w). In a form for
    the symmetrisation, y = (z, 0, w).

    The hidden coordinates w make this the normal form M·Y: an image keeps the form of its operand,
    on x and on the kernel of the map, and needs no matrix variable.
    """

    dim: int
    terms: tuple[Term, ...]
    hidden: int = 0

    @property
    def order(self) -> int:
        return self.dim + 1 + self.hidden

    def root(self, values: Array) -> Array:
        """A matrix F with FᵀF = W."""
        return np.vstack([np.zeros((0, self.order)), *(term.root(values) for term in self.terms)])

    def absolute_root(self, values: Array, centre: Array) -> Array:
        """The same for a form with nothing hidden, on (x, 1), as a proof states it."""
        F = self.root(values)
        F[:, -1] -= F[:, :-1] @ centre
        return F

    def pulled(self, M: Array | None = None, offset: Array | None = None) -> Form:
        """The form of x, if this is the form of M x + offset."""
        dim = self.dim if M is None else M.shape[1]

        def moved(term: Term) -> Term:
            F, last, hidden = np.split(term.factor, [self.dim, self.dim + 1], axis=-1)
            last = last if offset is None else last + F @ offset[:, None]
            factor = np.concatenate([F if M is None else F @ M, last, hidden], axis=-1)
            return replace(term, factor=factor)

        return Form(dim, tuple(map(moved, self.terms)), self.hidden)

    def placed(self, columns: Indices, dim: int, hidden: int) -> Form:
        """The form with its coordinates at the given places among those of a larger one."""

        def widened(term: Term) -> Term:
            factor = np.zeros((*term.factor.shape[:-1], dim + 1 + hidden))
            factor[..., columns] = term.factor
            return replace(term, factor=factor)

        return Form(dim, tuple(map(widened, self.terms)), hidden)

    def uncentred(self) -> Form:
        """The form of the symmetrisation: a cone for any shift of X is one for X_s."""
        keep = np.arange(self.order) != self.dim
        return replace(self, terms=tuple(replace(t, factor=t.factor * keep) for t in self.terms))


class Span(NamedTuple):
    """A subspace that nearly holds some vectors.

    The `chart` maps each vector to its row of `coordinates`. The rows of `normals` vanish on the
    subspace. No vector is further from it than `residuals`, entry by entry.
    """

    coordinates: Array
    chart: Array
    normals: Array
    residuals: Array


def weighted(F: Array, index: Indices, offsets: Array | float = 0.0) -> Form:
    """Σ v[index_p]·(f_p·x + offset_p)², over the rows f_p of F."""
    factor = np.column_stack([F, np.broadcast_to(offsets, len(F))])
    return Form(F.shape[1], (Weights(factor, index),) if len(F) else ())


def congruent(F: Array, index: Indices) -> Form:
    """Σ_c (F_c x)ᵀ V (F_c x), with V = v[index]."""
    return Form(F.shape[2], (Congruence(np.pad(F, ((0, 0), (0, 0), (0, 1))), index),))


def added(forms: Sequence[Form], *, apart: bool = False) -> Form:
    """The sum of forms: on one variable, or each on coordinates of its own."""
    dim = sum(form.dim for form in forms) if apart else forms[0].dim
    hidden, terms, first, used = sum(form.hidden for form in forms), [], 0, dim + 1
    for form in forms:
        columns = np.r_[first : first + form.dim, dim, used : used + form.hidden]
        same = form.order == dim + 1 + hidden
        terms += list((form if same else form.placed(columns, dim, hidden)).terms)
        first, used = first + form.dim if apart else 0, used + form.hidden
    return Form(dim, merged(terms), hidden)


def pushed(
    program: Program,
    form: Form,
    M: Array,
    inner: Array,
    scale: Array,
    thickness: Array,
    offset: Array | None,
) -> tuple[Form, Affine]:
    """The form of x, where x + offset = M y, from that of y, whose scale is `inner`.

    Where M does not reach, the image is flat. There x gets a thin slab, whose cost is returned too.
    """
    own = np.abs(M) @ inner
    unit = np.where(own > 1e-150, own, scale)
    U, values, Vt = np.linalg.svd(M * inner / unit[:, None])
    rank, dim = np.count_nonzero(values > RANK * values.max(initial=0)), len(M)
    back = (Vt[:rank].T / values[:rank]) @ U[:, :rank].T / unit
    result = form.pulled(inner[:, None] * np.hstack([back, Vt[rank:].T]))
    kernel = M.shape[1] - rank
    columns = np.r_[:dim, dim + 1 : dim + 1 + kernel, dim, dim + 1 + kernel : result.order]
    result = result.placed(columns, dim, kernel + form.hidden)
    result, cost = with_slab(program, result, U[:, rank:].T / unit, thickness)
    return result.pulled(offset=offset), cost


def with_slab(
    program: Program, form: Form, normals: Array, thickness: Array
) -> tuple[Form, Affine]:
    """The form plus a thin slab across the `normals`, if there are any, and the slab's cost."""
    weight = program.weights(min(len(normals), 1))
    normals = normals / np.linalg.norm(normals * thickness, axis=1, keepdims=True)
    slab = weighted(normals, weight.repeat(len(normals)))
    return added([form, slab]), Affine.scalars(weight).sum()


def below(program: Program, forms: Sequence[Form]) -> Form:
    """A new matrix variable V ⪰ 0 with V ⪯ W_j for each form.

    V vanishes wherever some W_j does, and starts strictly below all of them elsewhere. Each
    inequality is stated as Tᵀ(W_j − V)T ⪰ 0, in a basis T where W_j starts as the identity.
    """
    size = forms[0].dim + 1
    bases = [whiten(form.root(program.start)) for form in forms]
    lines = np.hstack([_visible(kernel, size) for _, kernel in bases])
    free = whiten(lines.T)[1] if lines.size else np.eye(size)
    F = (free @ whiten(np.hstack([T[:size] for T, _ in bases]).T @ free)[0]).T
    if not len(F):
        return Form(size - 1, ())
    V = Congruence(F[None], program.matrix(len(F), 0.5))
    for form, (T, _) in zip(forms, bases, strict=True):
        program.inequality([*(term.through(T) for term in form.terms), -V.through(T[:size])])
    return Form(size - 1, (V,))


def _visible(kernel: Array, size: int) -> Array:
    """The first `size` coordinates of the columns of a kernel, without their rounding noise."""
    return np.asarray((kernel * (np.abs(kernel) > RANK * np.abs(kernel).max(axis=0)))[:size])
