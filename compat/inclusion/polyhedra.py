"""Small polyhedra in exact arithmetic, by their generators and by their inequalities.

Both are rows of fractions. A generator is (1, vertex) or (0, ray). An inequality (h, −g) says that
gᵀx ≤ h. So a polyhedron lies in another if the products of their rows are at least 0.
"""

from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from compat import sets
from compat.linear_maps import dense
from compat.sets import ConvexSet, as_node

#: An array of `fmpq`.
Rows = Any
#: The most rows, the most subsets of rows to try in a conversion, and the highest dimension.
ROWS, SUBSETS, DIMENSION = 600, 2000, 40


class _Unknown(Exception):
    """The set is not evidently a polyhedron, or is too large."""


@lru_cache(maxsize=64)
def generators(X: ConvexSet) -> Rows | None:
    """The vertices and rays of X, of which there are none if it is empty; or None if unknown."""
    with suppress(_Unknown):
        return _generators(X)
    return None


@lru_cache(maxsize=64)
def inequalities(X: ConvexSet) -> Rows | None:
    """Inequalities that define X, or None if unknown."""
    with suppress(_Unknown):
        return _inequalities(X)
    return None


def _fractions(values: Any) -> Rows:
    return np.vectorize(lambda x: fmpq(*float(x).as_integer_ratio()), otypes=[object])(values)


def has_ray(rows: Rows) -> bool:
    """Whether some generator is a ray other than 0."""
    return any(row[0] == 0 and any(row != 0) for row in rows)


def _rows(first: Any, others: Any) -> Rows:
    return _fractions(np.column_stack([np.broadcast_to(first, len(others)), others]))


def _node(X: ConvexSet) -> Any:
    if X.free_symbols or X.dim > DIMENSION:
        raise _Unknown
    if not isinstance(node := as_node(X), sets.LpBall) or (node.p == 1 and node.radius != 0):
        return node
    if node.p == np.inf or X.dim == 1 or node.radius == 0:
        return sets.Box(-node.radius, node.radius, X.dim)
    raise _Unknown


def _generators(X: ConvexSet) -> Rows:
    match node := _node(X):
        case sets.Polytope():
            return _rows(1, dense(node.vertices))
        case sets.LpBall():
            return _rows(1, node.radius * np.vstack([np.eye(X.dim), -np.eye(X.dim)]))
        case sets.Hull():
            return np.vstack([_generators(Y) for Y in node.operands])
        case sets.Image():
            R = _generators(node.operand)
            return np.column_stack([R[:, 0], R[:, 1:] @ _fractions(dense(node.M).T)])
        case sets.Moved():
            R = _generators(node.operand)
            moved = R[:, 1:] * _fractions(node.factor) + R[:, :1] * _fractions(node.shift)
            return np.column_stack([R[:, 0], moved])
        case sets.Symmetrized():
            R = _product([_generators(node.operand)] * 2)
            return np.column_stack([R[:, 0], (R[:, 1 : X.dim + 1] - R[:, X.dim + 1 :]) / 2])
        case sets.Product():
            return _product([_generators(Y) for Y in node.operands])
        case sets.Box() if X.dim > 1:
            return _product([_generators(side) for side in map(sets.Box, node.lower, node.upper)])
        case sets.Box() | sets.Intersection() | sets.Preimage():
            R = _dual(np.vstack([_inequalities(X), _fractions(np.eye(1, X.dim + 1))]))
            R = R if any(R[:, 0] != 0) else R[:0]
            return R / np.where(R[:, :1] == 0, 1, R[:, :1])
    raise _Unknown


def _inequalities(X: ConvexSet) -> Rows:
    match node := _node(X):
        case sets.Box():
            h, G = np.r_[node.upper, -node.lower], np.vstack([np.eye(X.dim), -np.eye(X.dim)])
            return _rows(h[h < np.inf], -G[h < np.inf])
        case sets.Intersection():
            return np.vstack([_inequalities(Y) for Y in node.operands])
        case sets.Preimage():
            R = _inequalities(node.operand)
            return np.column_stack([R[:, 0], R[:, 1:] @ _fractions(dense(node.M))])
        case sets.Moved():
            R = _inequalities(node.operand)
            G = R[:, 1:] / _fractions(node.factor)
            return np.column_stack([R[:, 0] - G @ _fractions(node.shift), G])
        case sets.Product():
            blocks = [_placed(_inequalities(Y), run.start, X.dim) for Y, run in node._pieces()]
            return np.vstack(blocks)
        case sets.Polytope() | sets.LpBall() | sets.Hull() | sets.Image() | sets.Symmetrized():
            return _dual(_generators(X))
    raise _Unknown


def _placed(R: Rows, first: int, dim: int) -> Rows:
    """The rows in a larger space, where their coordinates begin at `first`."""
    placed = np.full((len(R), dim + 1), fmpq(0))
    placed[:, [0, *range(first + 1, first + R.shape[1])]] = R
    return placed


def _product(factors: list[Rows]) -> Rows:
    P = factors[0]
    for Q in factors[1:]:
        if len(P) * len(Q) > ROWS:
            raise _Unknown
        dim = P.shape[1] + Q.shape[1] - 2
        P, Q = _placed(P, 0, dim), _placed(Q, P.shape[1] - 1, dim)
        pairs = [np.r_[p[:1], (p + q)[1:]] for p in P[P[:, 0] != 0] for q in Q[Q[:, 0] != 0]]
        P = np.vstack([*pairs, P[P[:, 0] == 0], Q[Q[:, 0] == 0]]) if pairs else P[:0]
    return P


def _kernel(R: Rows) -> Rows:
    """A basis in rows, each with a largest entry of size 1."""
    whole = fmpq_mat(*R.shape, R.ravel().tolist()).numer_denom()[0]
    basis, count = whole.nullspace()
    rows = np.array(fmpq_mat(basis.transpose()).tolist(), dtype=object)[:count]
    return rows / abs(rows).max(axis=1, keepdims=True)


def _dual(R: Rows) -> Rows:
    """Generators of the cone {y: Ry ≥ 0}: its lines, and the rays where enough rows vanish."""
    lines = _kernel(R)
    rank = R.shape[1] - len(lines)
    rays: dict[Any, None] = {}
    if len(R) > ROWS or (rank and comb(len(R), rank - 1) > SUBSETS):
        raise _Unknown
    for chosen in combinations(range(len(R)), rank - 1) if rank else ():
        if len(kernel := _kernel(np.vstack([R[list(chosen)], lines]))) == 1:
            values = R @ (y := kernel[0])
            rays |= {tuple(s * y): None for s in (1, -1) if all(s * values >= 0)}
    return np.vstack([lines, -lines, *(np.array(y, dtype=object) for y in rays)])
