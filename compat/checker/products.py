"""Products of inequalities: an ellipsoid that all the constraints of a tree imply together.

Write the tree as constraints on one vector v, which lists the constant 1, the variable x and some
auxiliary variables. Every x of the set has a v with

    e = E v = 0,    s = S v ≥ 0,    s_i·s_j ≥ Σ u_l²,

where u = U v, and the sum is over the rows l that belong to the pair (i, j); most pairs have none.
For any N with no negative entry, p(v) = Σ N_ij (s_i·s_j − Σ u_l²) is then at least 0. So if

    1 − ‖F (x, 1)‖² − p(v) + ‖weights·e‖²

is a positive definite form in v, then ‖F (x, 1)‖ ≤ 1 on the set.
"""

from collections.abc import Callable
from math import isqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compat.checker.intervals import Floats, Interval, concatenate
from compat.checker.matrices import is_definite
from compat.checker.proofs import ProductsProof
from compat.checker.tree import Reader, Statement, take
from compat.errors import CertificateError

Places = NDArray[np.intp]
WHERE = "the products of inequalities"


class Constraints:
    """The matrices E, S and U of a tree. To leave a constraint out is always sound.

    With `differences` they are those of (X − X)/2, in place of X.

    Every quantity is a matrix, whose rows are linear forms in w for v = `basis` w. A matrix
    inequality Y ⪰ 0 is read as RᵀYR ⪰ 0, where `frame` may answer Y with any R.
    """

    def __init__(
        self,
        reader: Reader,
        root: Statement,
        differences: bool,
        basis: Floats,
        frame: Callable[[Interval], Floats],
    ) -> None:
        self.reader, self.basis, self.frame = reader, Interval.of(basis), frame
        none = self.basis[:0]
        self._E, self._S, self._U, self._pairs = [none], [none], [none], [np.zeros((2, 0), int)]
        #: The range of each entry of v, and the inequalities that the reader's boxes add.
        self.ranges, self._boxes = [Interval.of(np.zeros(0))], [none]
        self.one = self._variable(Interval.of([1.0]))
        if differences:
            root = Statement("symmetrized", root.dim, root.label, parts=(root,))
        self.x = self._operand(root, self.one)
        self.E, self.U, self.pairs = *map(concatenate, (self._E, self._U)), np.hstack(self._pairs)
        #: The first so many rows of S come from the nodes, and the others from the boxes.
        self._original, self.S = sum(map(len, self._S)), concatenate(self._S + self._boxes)

    def _variable(self, extent: Interval) -> Interval:
        first = sum(map(len, self.ranges))
        if first + len(extent) > len(self.basis):
            raise CertificateError(f"{WHERE}: the basis is too small for the variables")
        self.ranges.append(extent)
        return self.basis[first : first + len(extent)]

    def _shares(self, count: int, alpha: Interval) -> Interval:
        """New variables that add up to α. The caller makes them nonnegative."""
        shares = self._variable(Interval.between(np.zeros(count), np.ones(count)))
        self._E.append(shares.T.sum() - alpha)
        return shares

    def _nonnegative(self, slacks: Interval) -> Places:
        """Add rows to S, and return their places."""
        self._S.append(slacks)
        end = sum(map(len, self._S))
        return np.arange(end - len(slacks), end)

    def _squares(self, u: Interval, i: Places, j: Places) -> None:
        """Add rows to U, for pairs of new rows of S."""
        self._U.append(u)
        self._pairs.append(np.broadcast_to([i, j], (2, len(u))))

    def _norms(self, t: Interval, u: Interval, sizes: ArrayLike) -> None:
        """Each t_k is at least the 2-norm of its run of u."""
        heads = np.repeat(self._nonnegative(t), np.asarray(sizes, int))
        self._squares(u, heads, heads)

    def _between(self, y: Interval, alpha: Interval, lower: Floats, upper: Floats) -> None:
        fixed = lower == upper
        self._E.append(y[fixed] - alpha * lower[fixed, None])
        for sign, end in (1, lower), (-1, upper):
            rows = np.isfinite(end) & ~fixed
            self._nonnegative((y[rows] - alpha * end[rows, None]) * sign)

    def _operand(self, node: Statement, alpha: Interval) -> Interval:
        """A new variable in α times the set. Its box is abs(y − α·mid) ≤ rad."""
        y = self._variable(box := self.reader.box(node))
        closed = np.isfinite(box.rad)
        offset, rad = y[closed] - alpha * box.mid[closed, None], self.one * box.rad[closed, None]
        self._boxes += [rad - offset, rad + offset]
        self._member(node, y, alpha)
        return y

    def _member(self, node: Statement, y: Interval, alpha: Interval) -> None:
        """Add what follows from y in α times the set."""
        data, parts = node.data, node.parts
        is_boxed = all(np.isfinite(self.reader.box(operand).rad).all() for operand in parts)
        match node.kind:
            case "intersection":
                for operand in parts:
                    self._member(operand, y, alpha)
            case "product":
                for operand, run in zip(parts, node.pieces(), strict=True):
                    self._member(operand, y[run], alpha)
            case "preimage":
                self._member(parts[0], Interval.of(data["M"]) @ y, alpha)
            case "moved":
                y = (y - alpha * data["shift"][:, None]) * Interval.of(data["factor"]).reciprocal()
                self._member(parts[0], y, alpha)
            case "image" if is_boxed:
                self._E.append(y - Interval.of(data["M"]) @ self._operand(parts[0], alpha))
            case "symmetrized" if is_boxed:
                first, second = (self._operand(parts[0], alpha) for _ in range(2))
                self._E.append(y - (first - second) * 0.5)
            case "hull" if is_boxed:
                self._nonnegative(shares := self._shares(len(parts), alpha))
                for k, operand in enumerate(parts):
                    y = y - self._operand(operand, shares[k : k + 1])
                self._E.append(y)
            case "polytope":
                self._nonnegative(shares := self._shares(data["vertices"].shape[0], alpha))
                self._E.append(y - Interval.of(data["vertices"].T) @ shares)
            case "box":
                self._between(y, alpha, data["lower"], data["upper"])
            case "ball" if data["p"] > 2 or node.dim == 1:
                radius = np.full(node.dim, data["radius"])
                self._between(y, alpha, -radius, radius)
            case "ball" if data["p"] == 1:
                sizes = self._shares(node.dim, alpha) * data["radius"]
                self._nonnegative(concatenate([sizes - y, sizes + y]))
            case "ball" | "group" | "nuclear":  # each lies in the ℓ2 ball of its radius
                self._norms(alpha * data["radius"], y, node.dim)
            case "ellitope" if not parts:
                levels = alpha * np.ones((len(data["sizes"]), 1))
                self._norms(levels, Interval.of(data["factor"]) @ y, data["sizes"])
            case "cone" if data["family"] == "second_order":
                width = data["width"]
                t, u = y[::width], y[np.arange(node.dim) % width > 0]
                self._norms(t, u, width - 1)
                if width > 1:  # the two factors, if the cone is a rotated one
                    self._nonnegative(concatenate([t - y[1::width], t + y[1::width]]))
            case "cone" if data["family"] == "semidefinite":
                for run in node.pieces([data["width"]] * data["count"]):
                    self._semidefinite(y[run], isqrt(data["width"]))

    def _semidefinite(self, y: Interval, order: int) -> None:
        """A matrix ⪰ 0 has Y_ii ≥ 0 and Y_ii·Y_jj ≥ Y_ij²."""
        Y = y.T.reshape(y.mid.shape[1], order, order)
        R = Interval.of(self.frame(Y))
        Y, (i, j), k = R.T @ (Y + Y.T) @ R, np.triu_indices(order, 1), np.arange(order)
        diagonal = self._nonnegative(Y[:, k, k].T)
        self._squares(Y[:, i, j].T, diagonal[i], diagonal[j])


def remainder(reader: Reader, node: Statement, proof: ProductsProof) -> Interval:
    """The matrix of 1 − ‖F (x, 1)‖² − p(v) + ‖weights·e‖², in the proof's basis.

    The rows of S that take part are those with a positive margin, by which they are loosened.
    """
    basis, frames = take(proof, "basis", WHERE, None, None), iter(proof["frames"])
    if len(basis) != len(basis.T):  # a form that is definite in a square basis is definite
        raise CertificateError(f"{WHERE}: the basis is not square")

    def frame(Y: Interval) -> Floats:
        return take(next(frames, {}), "V", WHERE, *Y.mid.shape[1:])

    system = Constraints(reader, node, proof["differences"], basis, frame)
    margins, one = take(proof, "margins", WHERE, len(system.S)), system.one
    used, places = margins > 0, np.cumsum(margins > 0) - 1
    N = take(proof, "pairs", WHERE, used.sum(), used.sum())
    if (N < 0).any():
        raise CertificateError(f"{WHERE}: a product has a negative weight")
    G = Interval.of(take(proof, "V", WHERE, None, node.dim + 1)) @ concatenate([system.x, one])
    S = system.S[used] + one * margins[used, None]
    E = system.E * take(proof, "equalities", WHERE, len(system.E))[:, None]
    paired = used[system.pairs].all(axis=0)
    U, (i, j) = system.U[paired], places[system.pairs[:, paired]]
    weights = Interval.of(N[i, j]) + N[j, i] * (i != j)
    form: Interval = one.T @ one - G.T @ G - S.T @ N @ S + U.T * weights @ U + E.T @ E
    return (form + form.T) * 0.5


def ellipsoid(reader: Reader, node: Statement, proof: ProductsProof) -> Interval:
    """The proof's F, once ‖F (x, 1)‖ ≤ 1 is seen to hold on the set."""
    if not is_definite(remainder(reader, node, proof)):
        raise CertificateError(f"{WHERE}: the inequality ‖F(x, 1)‖² + sᵀNs ≤ 1 fails")
    return Interval.of(take(proof, "V", WHERE, None, node.dim + 1))
