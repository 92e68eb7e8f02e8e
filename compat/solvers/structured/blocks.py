"""The Newton blocks of a matrix inequality, straight from the factors of its terms.

With A_k the coefficient of scalar k, entry (k, l) is Σ_ij K_ij [A_k]_ij [A_l]_ij. The kernel K
is 1 unless a variable has been eliminated.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from compat.arrays import Array, Indices
from compat.solvers.structured.kernel import Kernel
from compat.solvers.structured.term_groups import Stack

#: The number of entries in a temporary array that still sits in cache.
CHUNK = 2**18

Block = tuple[Indices, Indices, Array]


def blocks(stacks: Sequence[Stack], kernel: Kernel) -> Iterator[Block]:
    """Rows, columns and values of the blocks, on and to one side of the diagonal.

    A block is on the diagonal when its rows and its columns are the same object.
    """
    if not stacks:
        return
    K = kernel.padded(stacks[0].factor.shape[3])
    if sum(stack.size for stack in stacks) * K.size <= CHUNK // 4:
        scalars = _scalars(stacks)
        yield scalars, scalars, _by_slabs(stacks, K)
        return
    weights = [stack for stack in stacks if stack.order == 1]
    narrow = [stack for stack in stacks if stack.order > 1 and not stack.wide]
    wide = [stack for stack in stacks if stack.wide]
    if weights:
        scalars = _scalars(weights)
        yield scalars, scalars, among_weights(weights, kernel)
    if narrow:
        scalars = _scalars(narrow)
        yield scalars, scalars, _by_slabs(narrow, K)
    for a, b in [*product(weights, narrow), *product(weights + narrow, wide)]:
        yield a.entries.scalar, b.entries.scalar, mixed(a, b, kernel)
    for k, a in enumerate(wide):
        for b in wide[k:]:
            yield from _kronecker(a, b, K if kernel.core.size else None)


def _scalars(stacks: Sequence[Stack]) -> Indices:
    return np.concatenate([stack.entries.scalar for stack in stacks])


def _by_slabs(stacks: Sequence[Stack], kernel: Array) -> Array:
    """Σ JJᵀ over slabs J of the coefficients' lower triangles, each times √K.

    Only the leading block that the kernel covers is summed. Nothing is subtracted, so the result
    stays accurate however small the kernel is.
    """
    size, order = sum(stack.size for stack in stacks), len(kernel)
    block, root = np.zeros((size, size)), np.sqrt(kernel)
    first, area = 0, max(CHUNK // size, min(size, 1024))
    while first < order:
        height = int((np.sqrt(first**2 + 4 * area) - first) / 2)
        last = min(order, first + max(1, height if area >= order**2 else min(height, order // 6)))
        slabs = [stack.slab(first, last) for stack in stacks]
        J = slabs[0] if len(slabs) == 1 else np.concatenate(slabs)
        J *= root[first:last, :last] * np.where(np.arange(last) < first, np.sqrt(2), 1)
        J = J.reshape(size, -1)
        block += J @ J.T
        first = last
    return block


def among_weights(stacks: Sequence[Stack], kernel: Kernel) -> Array:
    """The block of stacks of order 1.

    Where the kernel is 1, rows f and g give (fᵀg)², and where it is uuᵀ, (fᵀDiag(u)g)². Those are
    Hadamard squares of Gram matrices, which win unless many rows share each weight.
    """
    depths = np.concatenate([np.full(stack.size, stack.factor.shape[2]) for stack in stacks])
    count, order, k = depths.sum(), stacks[0].factor.shape[3], len(kernel.core)
    work = (len(depths) ** 2 + 8 * count) / 2
    low_rank = 0 < len(kernel.signs) * count**2 * (k + 50) < work * k**2
    if not low_rank and count**2 * (order + 50) > work * (order**2 - k**2):
        return _by_slabs(stacks, kernel.padded(order))
    rows = np.concatenate([stack.rows for stack in stacks])
    head, tail = rows[:, :k], rows[:, k:]
    block = tail @ tail.T
    block *= block + 2 * (head @ head.T) if k else block
    for sign, u in zip(kernel.signs, kernel.factors, strict=True) if low_rank else ():
        plus, minus = (head[:, side] * np.sqrt(np.abs(u[side])) for side in (u > 0, u < 0))
        gram = plus @ plus.T
        gram -= minus @ minus.T
        gram *= gram
        (np.add if sign > 0 else np.subtract)(block, gram, out=block)
    if count > len(depths):
        starts = np.cumsum(depths) - depths
        block = np.add.reduceat(np.add.reduceat(block, starts, axis=1), starts)
    signs = np.concatenate([stack.entries.weight for stack in stacks])
    if (signs != 1).any():
        block *= np.outer(signs, signs)
    return block + _by_slabs(stacks, kernel.core) if k and not low_rank else block


def mixed(a: Stack, b: Stack, kernel: Kernel) -> Array:
    """Any block: the adjoint of one stack, at the other's coefficients times the kernel.

    Between weights, a kernel of low rank gives Hadamard squares instead.
    """
    K = kernel.padded(a.factor.shape[3])
    if a.order == b.order == 1 and len(kernel.signs) and len(kernel.core) == len(K):
        pairs = zip(kernel.signs, kernel.factors, strict=True)
        squares = sum(sign * ((a.rows * u) @ b.rows.T) ** 2 for sign, u in pairs)
        block = np.reshape(squares, (a.size, a.factor.shape[2], b.size, -1)).sum(axis=(1, 3))
        return np.asarray(block * np.outer(a.entries.weight, b.entries.weight))
    if a.size * len(b.rows) > b.size * len(a.rows):
        return mixed(b, a, kernel).T
    step = max(1, CHUNK // (len(K) * max(len(K), len(b.rows))))
    chunks = [slice(first, first + step) for first in range(0, a.size, step)]
    return np.concatenate([b.adjoint(a.coefficients(chunk) * K) for chunk in chunks])


def _kronecker(a: Stack, b: Stack, kernel: Array | None) -> Iterator[Block]:
    """The blocks of congruences by F and G, for one row i of the first variable at a time.

    Entries (i, j) and (k, l) give T_jkl + T_jlk. Without a kernel T_jkl = P_jk P_il, with P = FGᵀ.
    Under one it is X_jkᵀ K X_il, with the vectors X_jk = F_j ∘ G_k.
    """
    _, k, l, columns, weight = b.entries
    if kernel is None:
        P = a.rows @ b.rows.T
        Pk, Pl = P.take(k, axis=1) * (weight / 2), P.take(l, axis=1)
    else:
        X = a.rows[:, None] * b.rows
        KX = (X.reshape(-1, len(kernel)) @ kernel).reshape(X.shape)
    for first, last in pairwise([0, *np.flatnonzero(np.diff(a.entries.i)) + 1, a.size]):
        i, j = a.entries.i[first], a.entries.j[first:last]
        stop = last if a is b else b.size
        if kernel is None:
            block = Pk[j, :stop] * Pl[i, :stop] + Pl[j, :stop] * Pk[i, :stop]
        else:
            top = max(k[:stop].max(), l[:stop].max()) + 1
            T = (KX[j, :top].reshape(-1, len(kernel)) @ X[i, :top].T).reshape(len(j), -1)
            block = T.take((k * top + l)[:stop], axis=1) + T.take((l * top + k)[:stop], axis=1)
            block *= weight[:stop] / 2
        block *= a.entries.weight[first:last, None]
        rows = a.entries.scalar[first:last]
        if a is b:
            yield rows, rows, block[:, first:]
        if a is not b or first:
            stop = first if a is b else stop
            yield rows, columns[:stop], block[:, :stop]
