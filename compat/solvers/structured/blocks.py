"""The Newton blocks of a matrix inequality, straight from the factors of its terms.

With A_k the coefficient of scalar k, entry (k, l) is Σ_ij K_ij [A_k]_ij [A_l]_ij. The kernel K
is 1 except in a leading block, its `core`, which is empty unless a variable has been eliminated.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from compat.arrays import Array, Indices
from compat.solvers.structured.stacks import Stack

#: The number of entries in a temporary array that still sits in cache.
CHUNK = 2**18


def blocks(stacks: Sequence[Stack], core: Array) -> Iterator[tuple[Indices, Indices, Array]]:
    """Rows, columns and values of the blocks, on and to one side of the diagonal.

    A block is on the diagonal when its rows and its columns are the same object.
    """
    if not stacks:
        return
    order = stacks[0].factor.shape[3]
    kernel = np.ones((order, order))
    kernel[: len(core), : len(core)] = core
    if sum(stack.size for stack in stacks) * order**2 <= CHUNK // 8:
        scalars = _scalars(stacks)
        yield scalars, scalars, _by_slabs(stacks, kernel)
        return
    weights = [stack for stack in stacks if stack.order == 1]
    narrow = [stack for stack in stacks if stack.order > 1 and not stack.wide]
    wide = [stack for stack in stacks if stack.wide]
    if weights:
        scalars = _scalars(weights)
        yield scalars, scalars, among_weights(weights, kernel, len(core))
    if narrow:
        scalars = _scalars(narrow)
        yield scalars, scalars, _by_slabs(narrow, kernel)
    for a, b in [*product(weights, narrow), *product(weights + narrow, wide)]:
        yield a.entries.scalar, b.entries.scalar, mixed(a, b, kernel)
    for k, a in enumerate(wide):
        for b in wide[k:]:
            block = _kronecker_under(a, b, kernel) if len(core) else _kronecker(a, b)
            yield a.entries.scalar, b.entries.scalar, block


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


def among_weights(stacks: Sequence[Stack], kernel: Array, k: int) -> Array:
    """The block of stacks of order 1, under a kernel that is 1 outside [:k, :k].

    Where the kernel is 1, rows f and g give (fᵀg)², which is a Hadamard product of Gram matrices.
    """
    depths = np.concatenate([np.full(stack.size, stack.factor.shape[2]) for stack in stacks])
    count, order = depths.sum(), len(kernel)
    if k == order or count**2 * (order + 100) > (len(depths) ** 2 + 4 * count) * order**2 + CHUNK:
        return _by_slabs(stacks, kernel)
    rows = np.concatenate([stack.rows for stack in stacks])
    head, tail = rows[:, :k], rows[:, k:]
    block = tail @ tail.T
    block *= block + 2 * (head @ head.T) if k else block
    if count > len(depths):
        starts = np.cumsum(depths) - depths
        block = np.add.reduceat(np.add.reduceat(block, starts, axis=1), starts)
    sign = np.concatenate([stack.entries.weight for stack in stacks])
    if (sign != 1).any():
        block *= np.outer(sign, sign)
    return block + _by_slabs(stacks, kernel[:k, :k]) if k else block


def mixed(a: Stack, b: Stack, kernel: Array) -> Array:
    """Any block: the adjoint of one stack, at the other's coefficients times the kernel."""
    if a.size * len(b.rows) > b.size * len(a.rows):
        return mixed(b, a, kernel).T
    step = max(1, CHUNK // (len(kernel) * max(len(kernel), len(b.rows))))
    chunks = [slice(first, first + step) for first in range(0, a.size, step)]
    return np.concatenate([b.adjoint(a.coefficients(chunk) * kernel) for chunk in chunks])


def _kronecker(a: Stack, b: Stack) -> Array:
    """Congruences by F and G: entries (i, j) and (k, l) give P_ik P_jl + P_il P_jk, P = FGᵀ."""
    P = a.rows @ b.rows.T
    Pk, Pl = P.take(b.entries.i, axis=1) * (b.entries.weight / 2), P.take(b.entries.j, axis=1)
    block = np.empty((a.size, b.size))
    step = max(1, CHUNK // 16 // b.size)
    for first in range(0, a.size, step):
        _, i, j, _, weight = a.entries.part(slice(first, first + step))
        np.multiply(Pk[i] * Pl[j] + Pl[i] * Pk[j], weight[:, None], out=block[first : first + step])
    return block


def _kronecker_under(a: Stack, b: Stack, kernel: Array) -> Array:
    """The same under a kernel: P_ik P_jl becomes X_ikᵀ K X_jl, with vectors X_ik = F_i ∘ G_k."""
    X = a.rows[:, None] * b.rows
    KX = (X.reshape(-1, len(kernel)) @ kernel).reshape(X.shape)
    _, k, l, _, weight = b.entries
    lower, upper = k * b.order + l, l * b.order + k
    block = np.empty((a.size, b.size))
    for i in np.unique(a.entries.i):
        chosen = np.flatnonzero(a.entries.i == i)
        left = KX[a.entries.j[chosen]] * a.entries.weight[chosen, None, None]
        T = (left.reshape(-1, len(kernel)) @ X[i].T).reshape(len(chosen), -1)
        block[chosen] = (T.take(lower, axis=1) + T.take(upper, axis=1)) * (weight / 2)
    return block
