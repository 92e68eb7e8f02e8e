"""Ellitopes and spectratopes: blocks of linear forms, with sizes bounded by a set of levels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from math import isqrt
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays
from compat.arrays import Array, Mask
from compat.checker.proofs import ConeProof, SupportProof
from compat.conic import Affine, Rows, lp_norm, stack
from compat.conic.linalg import left_inverse, nonzero
from compat.conic.program import triangle
from compat.conic.terms import square_root
from compat.errors import InputError, InputTypeError
from compat.linear_maps import is_monomial
from compat.sets.base import ConvexSet, brief
from compat.sets.calculus.builder import Builder, Pair
from compat.sets.calculus.forms import added, congruent
from compat.sets.calculus.record import Point, Rule
from compat.sets.geometry.factors import Factor, inner_factor
from compat.sets.geometry.levels import Levels
from compat.sets.geometry.membership import DualTree, Membership, unless_missed
from compat.sets.geometry.scaling import Scaling, Slabs
from compat.sets.leaves import LpBall
from compat.sets.node import Node, inherited
from compat.sets.operations import intersection
from compat.solvers.cvxpy_model import Multiplier


class Leveled(Node):
    """‖x_k‖² ≤ r_k for some r ≥ 0 in `levels`, where `factor` x is cut into runs x_k of `sizes`."""

    factor: Array
    sizes: tuple[int, ...]
    levels: ConvexSet | None
    _levels: Levels
    _owns_children = _is_symmetric = True
    _is_nonempty = inherited("_is_nonempty")
    _holds_origin = property(lambda self: self._is_nonempty)

    def _assemble(self, runs: Sequence[Array], levels: ConvexSet | None) -> None:
        name = type(self).__name__
        for k, run in enumerate(runs):
            if run.shape[1] != runs[0].shape[1]:
                raise InputError(
                    f"{name}: entry 0 has dimension {runs[0].shape[1]}, but entry {k} has "
                    f"{run.shape[1]}"
                )
        runs = [run if len(run) else np.zeros((1, run.shape[1])) for run in runs]
        vars(self)["_levels"] = Levels(levels, len(runs), f"the levels of the {name}")
        factor = arrays.frozen(np.ascontiguousarray(np.vstack(runs)))
        self._declare(factor.shape[1], factor=factor, sizes=tuple(map(len, runs)), levels=levels)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        factor = arrays.matrix(fields["factor"], "factor")
        sizes = [arrays.count(size, "a size") for size in fields["sizes"]]
        if sum(sizes) != len(factor):
            raise InputError(f"runs of {sum(sizes)} rows do not fit a factor of {len(factor)}")
        self = cls.__new__(cls)
        self._assemble(np.split(factor, np.cumsum(sizes)[:-1]), fields["levels"])
        return self

    def _text(self, depth: int) -> str:
        levels = "" if self.levels is None else f", levels={brief(self.levels, depth - 1)}"
        return f"{type(self).__name__}(<{len(self.sizes)} in dimension {self.dim}>{levels})"

    def _runs(self, rows: Array) -> list[Array]:
        return np.split(rows, np.cumsum(self.sizes)[:-1])

    @property
    def _children(self) -> tuple[ConvexSet, ...]:
        return self._levels.children

    @cached_property
    def _inverse(self) -> tuple[Array, int]:
        return left_inverse(self.factor)

    @cached_property
    def _has_exact_support(self) -> bool:
        return self._levels.is_box and self._inverse[1] == len(self.factor)

    def _enclose(self) -> Slabs:
        half = np.repeat(np.sqrt(self._levels.top), self.sizes)
        return Slabs(self.factor, -half, half)

    def _norm(self, y: Array, *, dual: bool = False) -> Array:
        """The norm of a run, or its dual, for each row."""
        raise NotImplementedError

    def _support_bound(self, d: Array) -> tuple[Array, SupportProof]:
        y = d @ self._inverse[0]
        sizes = np.array([self._norm(run.T, dual=True) for run in self._runs(y.T)]).T
        values, proof = self._levels.dual(sizes)
        return unless_missed(values, d, y, self.factor), {"dual": y, **proof}

    def _limit(self, model: Membership, runs: Affine, heights: Affine, size: int) -> None:
        """Require the norm of each run of `size` entries to be at most its height."""
        raise NotImplementedError

    def _holds(self, x: Array, slack: Array, alpha: float = 1.0) -> bool | None:
        if not self._levels.is_box:
            return None
        runs, slacks = self._runs(self.factor @ x), self._runs(np.abs(self.factor) @ slack)
        sizes = [self._norm(y[None])[0] - lp_norm(e, 2) for y, e in zip(runs, slacks, strict=True)]
        return bool((sizes <= alpha * np.sqrt(self._levels.top)).all())

    def _evidently_holds(self, points: Array) -> Mask:
        sizes = np.array([self._norm(run.T) for run in self._runs(self.factor @ points.T)]).T
        if self._levels.is_box:
            return np.asarray((sizes**2 < self._levels.top).all(axis=1))
        return self._parts[0]._evidently_holds(sizes**2)

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        heights, proof = self._levels.heights(model, alpha)
        perturbation = model.program.parameter(len(self.factor))
        sizes = np.array(self.sizes)
        image = self.factor @ x + perturbation
        for size in np.unique(sizes).tolist():
            runs = image[np.flatnonzero(np.repeat(sizes == size, sizes))]
            self._limit(model, runs, heights[np.flatnonzero(sizes == size)], size)
        return {"dual": perturbation, **proof}

    def _units(self, scaling: Scaling) -> Array:
        """The largest level of each run; for a level that must be 0, that of a thin slab."""
        thin = np.array([run.max() for run in self._runs(abs(self.factor) @ scaling.thickness)])
        return self._levels.units(nonzero(thin) ** 2)

    def _phi(self, builder: Builder, weights: Affine) -> Affine:
        """φ(weights), the support function of the levels."""
        builder.record(lambda point: {"parts": self._levels.proofs(point.roots(weights) ** 2)})
        return self._levels.cost(builder.program, weights, self._units(builder.scaling))


def _entries(value: Any, name: str) -> list[Any]:
    if isinstance(value, ConvexSet) or sp.issparse(value) or not np.iterable(value):
        raise InputTypeError(f"{name} must be a list of arrays, not {type(value).__name__}")
    entries = list(value)
    if not entries:
        raise InputError(f"{name} must have at least one entry")
    return entries


class Ellitope(Leveled, saved=True):
    """xᵀR_k x ≤ r_k for all k, for some r ≥ 0 in the set `levels`.

    By default every r_k is 1, which gives an intersection of ellipsoids or elliptic cylinders.

    Parameters
    ----------
    forms : list of array_like, each of shape (dim, dim)
        The positive semidefinite matrices R_k.
    levels : ConvexSet, optional
        The set of the vectors r, with one coordinate for each matrix.

    Notes
    -----
    Each R_k is factored once, with F_kᵀF_k just below it. Equality, queries and saved files go by
    the factors; `is_subset` and `lower_bound` allow for their rounding.

    Examples
    --------
    >>> Ellitope([np.diag([1, 0]), np.diag([0, 4])]).support([1, 1])
    1.5
    """

    _kind = "ellitope"
    _exponent = 2.0
    _is_separable = property(lambda self: is_monomial(self.factor))
    _spectratope_order = property(lambda self: sum(self.sizes))
    # For each singular form: its place, and the margin and the doubt of its factor.
    doubts: tuple[tuple[int, float, Array], ...] = ()
    # How each form that the user wrote relates to its factor; empty if all factors are exact.
    roundings: tuple[Factor, ...] = ()
    _kept = ("doubts", "roundings")

    _RULE = Rule("ellitope", "$W(x) = Σ λ_k xᵀR_k x, $tau = φ(λ), λ ≥ 0, $levels", exact=False)
    _ELLIPSOID = Rule("ellipsoid", "$W(x) = λ xᵀQx, $tau = $level, λ ≥ 0", exact=True)

    def __init__(self, forms: Iterable[ArrayLike], levels: ConvexSet | None = None) -> None:
        forms = _entries(forms, "forms")
        self._adopt([inner_factor(R, f"forms[{k}]") for k, R in enumerate(forms)], levels)

    def _adopt(self, factors: list[Factor], levels: ConvexSet | None) -> None:
        self._assemble([factor.F for factor in factors], levels)
        doubts = [(k, form.margin, form.doubt) for k, form in enumerate(factors) if form.margin]
        exact = all(np.array_equal(factor.F, factor.above) for factor in factors)
        vars(self).update(doubts=tuple(doubts), roundings=() if exact else tuple(factors))

    def _map(self, change: Callable[[Any], Any]) -> ConvexSet:
        mapped = super()._map(change)
        vars(mapped).update(doubts=self.doubts, roundings=self.roundings)
        return mapped

    def _membership(
        self, model: Membership, x: Affine, alpha: Affine, scaling: Scaling
    ) -> DualTree:
        for k, margin, doubt in self.doubts:
            error = np.sum((doubt * (np.abs(scaling.centre) + scaling.scale)) ** 2)
            if error > margin * (level := self._levels.top[k]) > 0:
                model.doubts.append((float(error / level), self))
        return super()._membership(model, x, alpha, scaling)

    @classmethod
    def from_factors(cls, factors: Iterable[ArrayLike], levels: ConvexSet | None = None) -> Self:
        """‖F_k x‖² ≤ r_k for all k: the ellitope with R_k = F_kᵀF_k.

        Factors need less memory than the matrices R_k, and no rounding.

        Parameters
        ----------
        factors : list of array_like, each of shape (rows, dim)
            The matrices F_k. Their numbers of rows may differ.
        levels : ConvexSet, optional
            As for `Ellitope`.

        Returns
        -------
        Ellitope

        Examples
        --------
        >>> [1, 0.5] in Ellitope.from_factors([[[1, 0]], [[0, 2]]])
        True
        """
        self = cls.__new__(cls)
        factors = _entries(factors, "factors")
        self._assemble([arrays.matrix(F, f"factors[{k}]") for k, F in enumerate(factors)], levels)
        return self

    @property
    def forms(self) -> list[Array]:
        """The matrices R_k."""
        return [F.T @ F for F in self._runs(self.factor)]

    def _as_balls(self) -> ConvexSet:
        """The same set, if it has no levels, as inverse images of balls."""
        return intersection(*(LpBall(len(F)).preimage(F) for F in self._runs(self.factor)))

    def _norm(self, y: Array, *, dual: bool = False) -> Array:
        return np.asarray(np.linalg.norm(y, axis=1))

    def _maximisers(self, d: Array) -> Array | None:
        """An invertible factor maps the set to a product of balls, unless rounding spoils that."""
        if not (self._has_exact_support and len(self.factor) == self.dim):
            return None
        P, radii = self._inverse[0], np.repeat(np.sqrt(self._levels.top), self.sizes)
        units = [y / nonzero(lp_norm(y.T, 2)) for y in self._runs((d @ P).T)]
        points = (np.vstack(units).T * radii) @ P.T
        return points if self._evidently_holds((1 - 1e-9) * points).all() else None

    def _limit(self, model: Membership, runs: Affine, heights: Affine, size: int) -> None:
        if size == 1:
            model.program.nonnegative(stack([heights - runs, heights + runs]))
        else:
            count = len(heights)
            order = np.c_[np.arange(count), count + np.arange(len(runs)).reshape(count, size)]
            model.program.add(Rows("second_order", stack([heights, runs])[order.ravel()], size + 1))

    def _chosen_rule(self, centred: bool, diagonal: bool = False) -> Rule:
        return self._ELLIPSOID if len(self.sizes) == 1 else self._RULE

    def _cone_rule(self, builder: Builder) -> Pair:
        """W = Σ λ_k R_k and τ = φ(λ) (section 4.5.1)."""
        lam = builder.weights(np.sqrt(self._units(builder.scaling)), letter="λ")
        W = builder.squares(lam[np.repeat(np.arange(len(lam)), self.sizes)], self.factor)
        return W, self._phi(builder, lam)


class Spectratope(Leveled, saved=True):
    """R_k[x]² ⪯ r_k·I for all k, for some r ≥ 0 in the set `levels`.

    Here R_k[x] = Σ_i x_i·blocks[k][i]. By default every r_k is 1, so that each of these matrices
    has a spectral norm of at most 1.

    Parameters
    ----------
    blocks : list of array_like, each of shape (dim, d_k, d_k)
        For each k, one symmetric matrix for each coordinate of x.
    levels : ConvexSet, optional
        The set of the vectors r, with one coordinate for each k.

    Examples
    --------
    >>> [0.6, 0.8] in Spectratope([[[[1, 0], [0, -1]], [[0, 1], [1, 0]]]])
    True
    """

    _kind = "spectratope"
    _spectratope_order = property(lambda self: sum(map(isqrt, self.sizes)))

    _RULE = Rule(
        "spectratope",
        "$W(x) = Σ tr(Λ_k R_k[x]²), $tau = φ(λ), λ_k = tr Λ_k, Λ_k ⪰ 0, $levels",
        exact=False,
    )

    def __init__(self, blocks: Iterable[ArrayLike], levels: ConvexSet | None = None) -> None:
        runs = []
        for k, entry in enumerate(_entries(blocks, "blocks")):
            block = arrays.array(entry, f"blocks[{k}]")
            if block.ndim != 3 or not block.size:
                raise InputError(f"blocks[{k}] must have shape (dim, d, d), not {block.shape}")
            runs.append(arrays.symmetric(block, f"blocks[{k}]").reshape(len(block), -1).T)
        self._assemble(runs, levels)

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        self = super()._from_fields(**fields)
        if not all(np.array_equal(block, block.mT) for block in self.blocks):
            raise InputError("the blocks of a spectratope must be symmetric")
        return self

    @property
    def blocks(self) -> list[Array]:
        """The stacks of matrices, each of shape (dim, d_k, d_k)."""
        return [F.T.reshape(self.dim, isqrt(len(F)), -1) for F in self._runs(self.factor)]

    def _norm(self, y: Array, *, dual: bool = False) -> Array:
        Y = y.reshape(len(y), isqrt(y.shape[1]), isqrt(y.shape[1]))
        return lp_norm(np.asarray(np.linalg.eigvalsh((Y + Y.mT) / 2), float), 1 if dual else np.inf)

    def _limit(self, model: Membership, runs: Affine, heights: Affine, size: int) -> None:
        order, count = isqrt(size), len(heights)
        i, j, factor = triangle(order * (order + 1) // 2)
        entries = runs[(size * np.arange(count)[:, None] + order * i + j).ravel()]
        diagonal = heights[np.repeat(np.arange(count), len(i))] * np.tile(1.0 * (i == j), count)
        both = stack([diagonal - entries, diagonal + entries]) * np.tile(factor, 2 * count)
        model.program.add(Rows("semidefinite", both, len(i)))

    def _cone_rule(self, builder: Builder) -> Pair:
        """W = Σ R_k*[Λ_k] and τ = φ(tr Λ_1, …, tr Λ_K) (section 4.5.1)."""
        units = self._units(builder.scaling)
        Lambdas = [builder.program.matrix(isqrt(size)) for size in self.sizes]
        blocks = list(zip(Lambdas, self._runs(self.factor), np.sqrt(units), strict=True))

        def witness(point: Point) -> ConeProof:
            roots = [square_root(point.values[L]).ravel() / unit for L, _, unit in blocks]
            return {"roots": np.concatenate(roots)}

        builder.record(witness)
        for k, (Lambda, _, unit) in enumerate(blocks, 1):
            builder.multipliers[f"Λ{k}"] = Multiplier(Lambda, unit**-2)
        W = added([congruent(R.reshape(*L.shape, self.dim) / u, L) for L, R, u in blocks])
        traces = stack([Affine.scalars(Lambda.diagonal()).sum() for Lambda in Lambdas]) / units
        return W, self._phi(builder, traces)
