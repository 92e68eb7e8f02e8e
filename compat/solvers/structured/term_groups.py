"""The terms of a matrix inequality, gathered by shape so that each shape is one array."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compat.arrays import Array, Indices
from compat.conic import Term, Weights

#: From this order on, a congruence with one factor has Newton blocks of its own kind.
WIDE = 7


class Places(NamedTuple):
    """The entries (i, j) on one side of the diagonals of a stack's matrices, ordered by scalar.

    The side is the one on which i changes least often. `weight` is the member's sign, doubled
    off the diagonal.
    """

    member: Indices
    i: Indices
    j: Indices
    scalar: Indices
    weight: Array


class Stack(NamedTuple):
    """The linear map v ↦ Σ_t Σ_c F_tcᵀ V_t F_tc, with V_t = signs[t] · v[places[t]].

    `factor[t, :, c]` is F_tc. A weight on c rows is a member t of order 1 with c factors.
    Members of order 1 must come in the order of their scalars, which is that of the entries.
    """

    factor: Array
    places: Indices
    signs: Array
    entries: Places

    @staticmethod
    def of(factor: Array, index: Indices, sign: Array) -> Stack:
        """A stack from one sign for each member, and an index in which -1 means zero."""
        member, i, j = np.nonzero((index >= 0) & np.tri(index.shape[1], dtype=bool))
        order = np.argsort(index[member, i, j], kind="stable")
        member, i, j = member[order], i[order], j[order]
        if np.count_nonzero(np.diff(j)) < np.count_nonzero(np.diff(i)):
            i, j = j, i
        entries = Places(member, i, j, index[member, i, j], sign[member] * (1 + (i != j)))
        signs = sign[:, None, None] * (index >= 0)
        return Stack(np.ascontiguousarray(factor), index, signs, entries)

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.entries.scalar)

    @property
    def order(self) -> int:
        """The order of each V_t."""
        return int(self.factor.shape[1])

    @property
    def wide(self) -> bool:
        """Whether this is a single large congruence FᵀVF."""
        return self.order >= WIDE and self.factor.shape[2] == 1

    @property
    def rows(self) -> Array:
        """The rows of all factors."""
        return self.factor.reshape(-1, self.factor.shape[3])

    def through(self, basis: Array) -> Stack:
        """The map followed by X ↦ basisᵀ X basis."""
        return Stack((self.rows @ basis).reshape(*self.factor.shape[:3], -1), *self[1:])

    def leading(self, order: int) -> Stack:
        """The leading block of the map."""
        return Stack(np.ascontiguousarray(self.factor[..., :order]), *self[1:])

    def apply(self, v: Array) -> Array:
        """The value of the map."""
        V = self.signs * v[self.places]
        F = self.factor.reshape(*self.factor.shape[:2], -1)
        rows = self.rows
        return rows.T @ (V * F if self.order == 1 else V @ F).reshape(rows.shape)

    def adjoint(self, Z: Array) -> Array:
        """The inner product of each entry's coefficient with Z, or with each of a batch."""
        member, i, j, _, weight = self.entries
        F = self.factor.reshape(*self.factor.shape[:2], -1)
        FZ = (self.rows @ Z).reshape(Z.shape[:-2] + F.shape)
        return np.asarray((FZ @ F.mT)[..., member, i, j] * weight)

    def coefficients(self, chosen: slice) -> Array:
        """The matrices that multiply some of the entries."""
        member, i, j, _, weight = self.entries
        left = self.factor[member[chosen], i[chosen]] * weight[chosen, None, None]
        right = self.factor[member[chosen], j[chosen]]
        product = left.mT * right if left.shape[1] == 1 else left.mT @ right
        return np.asarray(product if self.order == 1 else (product + product.mT) / 2)

    def slab(self, first: int, last: int) -> Array:
        """The block [first:last, :last] of every entry's coefficient."""
        member, i, j, _, weight = self.entries
        if self.order == 1:
            F = self.factor[:, 0]
            left, right = F[:, :, first:last].mT * self.signs, F[:, :, :last]
            return left * right if F.shape[1] == 1 else left @ right
        count, order, depth, _ = self.factor.shape
        F = self.factor.transpose(0, 2, 1, 3)
        left, right = (F[..., k:last].reshape(count, depth, -1) for k in (first, 0))
        product = (left.mT @ right).reshape(count, order, last - first, order, last)
        both = product[member, i, :, j] + product[member, j, :, i]
        both *= weight[:, None, None] / 2
        return np.asarray(both)


def gather(terms: Sequence[Term], place: Indices) -> list[Stack]:
    """The stacks that sum to `terms`, once scalar k is renamed `place[k]` and `place[-1]` is -1."""
    weights, shapes = [], defaultdict(list)
    for number, term in enumerate(terms):
        if not term.factor.size or term.index.max() < 0:
            continue
        if isinstance(term, Weights):
            weights.append(term)
            continue
        depth, order, _ = term.factor.shape
        if order == 1:
            weights.append(Weights(term.factor[:, 0], term.index[0].repeat(depth), term.sign))
        else:
            shapes[depth, order, number if depth == 1 and order >= WIDE else -1].append(term)
    congruences = [
        Stack.of(
            np.array([term.factor.transpose(1, 0, 2) for term in alike], dtype=float),
            place[np.array([term.index for term in alike])],
            np.array([term.sign for term in alike], dtype=float),
        )
        for alike in shapes.values()
    ]
    return (_gather_weights(weights, place) if weights else []) + congruences


def _gather_weights(terms: Sequence[Weights], place: Indices) -> list[Stack]:
    """One stack for each number of rows that share a weight and a sign."""
    sign = np.repeat([term.sign for term in terms], [len(term.index) for term in terms])
    rows = np.concatenate([term.factor for term in terms]) * np.sqrt(np.abs(sign))[:, None]
    key = 2 * place[np.concatenate([term.index for term in terms])] + (sign < 0)
    order = np.argsort(key, kind="stable")
    keys, first, counts = np.unique(key[order], return_index=True, return_counts=True)
    stacks = []
    for count in np.unique(counts):
        alike = counts == count
        factor = rows[order[first[alike, None] + np.arange(count)]]
        scalar, negative = np.divmod(keys[alike], 2)
        stacks.append(Stack.of(factor[:, None], scalar[:, None, None], 1.0 - 2 * negative))
    return stacks


def total(stacks: Sequence[Stack], v: Array, constant: Array) -> Array:
    """The sum of `constant` and the stacks at v."""
    for stack in stacks:
        constant = constant + stack.apply(v)
    return constant


def adjoint(stacks: Sequence[Stack], Z: Array, size: int) -> Array:
    """The gradient of ⟨Z, Σ stacks⟩ with respect to v."""
    gradient = np.zeros(size)
    for stack in stacks:
        gradient += np.bincount(stack.entries.scalar, stack.adjoint(Z), size)
    return gradient
