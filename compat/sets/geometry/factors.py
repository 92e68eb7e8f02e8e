"""Factors of quadratic forms and covariances, which provably err on the safe side."""

from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import scipy.sparse as sp
from flint import arb_mat

from compat import arrays
from compat.arrays import Array
from compat.checker.intervals import Interval, rigorous
from compat.checker.matrices import is_definite
from compat.errors import InputError
from compat.pickles import Rebuilt

#: A factor is recomputed in higher precision rather than shrunk by more than this.
HARMLESS = 2e-8
#: A form is refused rather than have its factor shrunk by more than this.
HARMFUL = 1e-3
#: A singular form's margin is meant for a set this many times as long as its longest finite axis.
LENGTH = 300


@dataclass(frozen=True, eq=False)
class Factor(Rebuilt):
    """‖F x‖² ≤ (1 − margin)·xᵀQx + ‖doubt·x‖² for all x, where `doubt` is a diagonal.

    For a definite Q there is no doubt. No floating-point F has just the kernel of a singular Q,
    so there the margin outweighs the doubt only on a set that is not too long.

    From the other side, xᵀQx ≤ ‖above x‖² + ‖excess·x‖², and a definite Q has no excess either.
    `Q` is kept as a sparse array.
    """

    F: Array
    margin: float
    doubt: Array
    above: Array
    excess: Array
    Q: Any


def inner_factor(value: Any, name: str, *, triangular: bool = False) -> Factor:
    """A factor of a semidefinite form, with as few rows as its rank."""
    F, Q = arrays.root(value, name), arrays.matrix(value, name)
    used = Q.any(axis=0) | Q.any(axis=1)
    block = Q[np.ix_(used, used)]
    margin, above = 0.0, np.zeros(F.shape)
    doubt, excess = np.zeros((2, len(Q)))
    if np.count_nonzero(Q) == np.count_nonzero(Q.diagonal() > 0):
        pairs = zip(F.max(axis=1), Q.diagonal()[used], strict=True)
        errors = np.array([Fraction(root) ** 2 - Fraction(q) for root, q in pairs])[:, None]
        F, above = np.nextafter(F, F * (errors <= 0)), np.nextafter(F, F + F * (errors < 0))
    elif len(F) < used.sum():
        F = np.array(F)
        singular = _singular(block, F[:, used], name)
        F[:, used], margin, doubt[used], above[:, used], excess[used] = singular
    else:
        F = np.array(np.linalg.qr(F, mode="r") if triangular else F)
        F[:, used], above[:, used] = _definite(block, F[:, used], name)
    return Factor(F, margin, doubt, above, excess, sp.csr_array(Q))


@rigorous()
def _definite(Q: Array, F: Array, name: str) -> tuple[Array, Array]:
    """F, corrected and shrunk until FᵀF ≺ Q is proved in the basis where both are nearly I; and
    the same from above."""
    for attempt in range(4):
        unit = np.linalg.norm(F, axis=0)
        T = np.linalg.inv(F / unit) / unit[:, None]
        G = Interval.of(T.T) @ (_precise_product(Q, T) if attempt else Interval.of(Q) @ T)
        G = (G + G.T) * 0.5
        margin = 2 * float((G - _gram(F, T)).norm(1).max().upper)
        below, above = F * (1 - margin), F * (1 + margin)
        small = margin <= (HARMFUL if attempt > 1 else HARMLESS)
        if small and is_definite(G - _gram(below, T)) and is_definite(_gram(above, T) - G):
            return below, above
        if attempt and is_definite(G):
            F = np.linalg.cholesky(G.mid).T @ F
    raise _refusal(name)


def _refusal(name: str) -> InputError:
    return InputError(
        f"{name} is too ill-conditioned to be factored safely: change the coordinates or, for a "
        "set, pass its factors to Ellitope.from_factors"
    )


def _gram(F: Array, T: Array) -> Interval:
    product = Interval.of(F) @ T
    return product.T @ product


def _precise_product(*factors: Array) -> Interval:
    """A product in Arb, where cancellation costs no digits."""
    product = reduce(mul, [arb_mat(M.tolist()) for M in factors])
    return Interval.from_arb(product.entries()).reshape(len(factors[0]), -1)


def _plain_product(first: Array, *others: Array) -> Interval:
    return reduce(Interval.__matmul__, others, Interval.of(first))


@rigorous()
def _singular(Q: Array, F: Array, name: str) -> tuple[Array, float, Array, Array, Array]:
    """Nyström's factor, and the least doubt that is proved in a basis (T, K) of its range and its
    kernel. Where Q is exactly semidefinite, that is of second order in the rounding."""
    unit = np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), np.abs(Q).max()))
    U, values, Vt = np.linalg.svd(F / unit)
    T, K = (Vt[: len(F)].T / values) @ U.T / unit[:, None], Vt[len(F) :].T / unit[:, None]
    needless = len(Q) > 64 and values[0] < 100 * values[-1]
    product = _plain_product if needless else _precise_product

    def form(Z: Array) -> Interval:
        G = product(Z.T, Q, Z)
        return (G + G.T) * 0.5

    def cover(gap: Interval, start: float) -> Array:
        """Nearly the least multiple of the units, as a diagonal, that makes the gap definite."""
        for size in np.geomspace(max(1.5 * start, 1e-30), 1, 40):
            if is_definite(gap + D * size):
                return np.asarray(1.001 * np.sqrt(size) * unit)
        raise _refusal(name)

    QT = (product(Q, T).mid + product(Q.T, T).mid) / 2 if (Q != Q.T).any() else product(Q, T).mid
    if not is_definite(G := form(T)):
        raise _refusal(name)
    F = np.linalg.solve(np.linalg.cholesky(G.mid), QT.T)
    Z = np.c_[T, K - T @ np.linalg.solve(G.mid, QT.T @ K)]
    G, D = form(Z), _gram(np.diag(unit), Z)
    S = G[len(F) :, len(F) :]
    lack, surplus = np.maximum(np.linalg.eigvalsh(S.mid)[[0, -1]] * [-1, 1], 0) + S.rad.sum(1).max()
    rounding = 8 * float((G[: len(F), : len(F)] - _gram(F, T)).norm(1).max().upper)
    margin = float(min(max(HARMLESS, rounding, lack * (LENGTH / values[-1]) ** 2), HARMFUL))
    below, above = F * (1 - 0.75 * margin), F * (1 + 0.75 * margin)
    low, high = product(below, Z), product(above, Z)
    doubt, excess = cover(G * (1 - margin) - low.T @ low, lack), cover(high.T @ high - G, surplus)
    return below, margin, doubt, above, excess
