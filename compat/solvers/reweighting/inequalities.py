"""A matrix inequality P ⪰ N, and the step of its multiplier."""

import numpy as np

from compat.arrays import Array
from compat.conic import Inequality, Term, Weights
from compat.solvers.reweighting.linalg import backward, cholesky, forward, gram, relative


class Side:
    """A term, kept as the rows of its factors that are not 0: few, for a spectratope."""

    def __init__(self, term: Term) -> None:
        self.term, rows = term, term.factor.reshape(-1, term.factor.shape[-1])
        self.used = np.flatnonzero(rows.any(axis=1))
        self.rows = rows[self.used]

    def at(self, values: Array) -> Array:
        """The term, without its sign."""
        if isinstance(self.term, Weights):
            return gram(self.rows.T * np.sqrt(values[self.term.index[self.used]]))
        product = values[self.term.index] @ self.term.factor
        return np.asarray(self.rows.T @ product.reshape(-1, product.shape[-1])[self.used])

    def adjoint(self, image: Array) -> Array:
        """Σ F Z Fᵀ, where `image` is the rows times a factor of Z."""
        count, order, _ = self.term.factor.shape
        whole = np.zeros((order, count, image.shape[1]))
        whole[self.used % order, self.used // order] = image
        return gram(whole.reshape(order, -1))

    def compliance(self, C: Array) -> Array:
        """Σ F P⁻¹Fᵀ, with P = CCᵀ. A row that k factors use counts 1.5/k: its pull is the sum of k
        terms, and each meets the compliance of its own factor."""
        order = self.term.factor.shape[1]
        uses = np.sqrt(np.maximum(np.bincount(self.used % order, minlength=order) / 1.5, 1))
        return np.asarray(self.adjoint(forward(C, self.rows.T).T) / np.outer(uses, uses))


class SplitInequality:
    """N is the one negative term of a hull, or else minus the constant.

    That constant is indefinite if it couples two blocks, as it does for a loss other than the
    2-norm. The ratios then come in pairs ±ρ.
    """

    def __init__(self, inequality: Inequality) -> None:
        self.positive = [Side(term) for term in inequality.terms if term.sign > 0]
        self.negative = [Side(term) for term in inequality.terms if term.sign < 0]
        self.constant = -inequality.constant
        self.identity = np.eye(len(inequality.constant))
        self.paired = not self.constant.diagonal().any()
        self.root: Array | None = None

    def factor(self, values: Array) -> Array:
        """C, with CCᵀ = P."""
        return cholesky(np.sum([side.at(values) for side in self.positive], axis=0))

    def ratios(self, values: Array, C: Array) -> Array:
        """C⁻¹NC⁻ᵀ, which is at most I where the inequality holds."""
        return relative(self.negative[0].at(values) if self.negative else self.constant, C)

    def clipped(self, values: Array, S: Array) -> Array:
        """A factor of a matrix below SSᵀ with which the negative term obeys the inequality."""
        J = forward(self.factor(values), self.negative[0].term.factor[0].T @ S)
        excess, U = np.linalg.eigh(gram(J.T))
        return np.asarray(S @ U / np.sqrt(np.maximum(excess * (1 + 1e-7), 1)))

    def reweight(
        self, values: Array, C: Array, size: float, mu: float, caution: float
    ) -> tuple[Array, float]:
        """Move the multiplier. Return a factor of it one step further on, and ⟨Z, N⟩ there.

        Without that extrapolation the variables and the multiplier would circle each other.
        """
        E, I = self.ratios(values, C), self.identity
        X = (E + I) / 2 if self.negative else gram(E + I) / 4 if self.paired else E
        H = I * np.sqrt(size / len(I)) if self.root is None else C.T @ self.root
        Y = gram(H + (1.6 if self.negative else 0.5) / caution * (X @ H - H))
        if not self.negative:  # at the optimum, ⟨Z, P⟩ is the cost
            Y *= size / np.trace(Y)
        H = cholesky(Y + (0.3 if self.negative else 1) * mu * I)
        self.root, H = backward(C, H), X @ H
        return backward(C, H), 0.0 if self.negative else float(np.vdot(E @ H, H))
