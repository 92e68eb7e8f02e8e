"""A background, an uncertain response and bounded errors, as parts of a longer signal."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from compat import arrays, linear_maps
from compat.arrays import Array, Indices, Shape
from compat.checker.ranges import evident_box
from compat.conic.linalg import nonzero
from compat.errors import InputError
from compat.labels import Labels, labels_of
from compat.limits import require_memory
from compat.linear_maps import LinearMap
from compat.model.noise import Noise
from compat.model.noise.counts import require_nonnegative
from compat.pickles import Rebuilt
from compat.sets import Box, ConvexSet, Polyhedron, Product, as_node, queries, statement
from compat.sets.base import brief, numeric

#: With no random term, the tests allow for noise of the first share of the size of the errors, and
#: of the second share of the size of the data.
RESOLUTION, ROUNDING = 1e-5, 1e-12


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MeasuredBackground(Rebuilt):
    """A background that was counted in a run without the source, for `Problem(background=…)`.

    `fit` then allows for the Poisson error of those counts. The background of each channel may be
    anything that is not negative.

    Parameters
    ----------
    counts : array_like, shape (m,)
        The raw counts of that run, in the channels of the observation. An image may keep its shape.
    exposure : float, optional
        How many times as long as the observation that run was.

    Examples
    --------
    >>> from compat import Nonnegative, Poisson, Problem, fit
    >>> background = MeasuredBackground([400], exposure=4)
    >>> fit(Problem([[1]], Nonnegative(1), Poisson(), background=background), [160]).value.round()
    array([60.])
    """

    counts: Array
    exposure: float
    _labels: Labels = None
    _shape: Shape = None
    _kept = ("_labels", "_shape")

    def __init__(self, counts: ArrayLike, exposure: float = 1.0) -> None:
        values, shape = arrays.shaped(counts, "the background's counts")
        if (is_wrong := (values < 0) | (np.abs(values - values.round()) > 1e-9 * values)).any():
            raise InputError(
                f"a measured background holds raw counts, which are whole numbers ≥ 0, but has "
                f"{values[is_wrong][0]:g}: put any factor into exposure"
            )
        if not 1e-9 <= (exposure := arrays.number(exposure, "exposure")) <= 1e15:
            raise InputError(
                "exposure is the length of the background run over that of the observation: it "
                f"must be positive, in [1e-9, 1e15], but is {exposure:g}"
            )
        labels = None if shape else labels_of(counts, int(np.shape(counts)[:1] == (1,)))
        vars(self).update(counts=values, exposure=exposure, _labels=labels, _shape=shape)

    def _picked(self, channels: Indices) -> Self:
        """The counts of some of the channels, in the given order."""
        return type(self)(self.counts[channels], self.exposure)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, MeasuredBackground) and self.exposure == other.exposure
        return is_alike and np.array_equal(self.counts, vars(other)["counts"])

    def __hash__(self) -> int:
        return hash((self.counts.tobytes(), self.exposure))

    def __repr__(self) -> str:
        return f"MeasuredBackground({brief(self.counts, 0)}, exposure={self.exposure:g})"


Background = Array | ConvexSet | MeasuredBackground | None


def checked_background(value: Any, A: LinearMap, noise: Noise) -> Background:
    """A vector with an entry for each real channel, or a set of such vectors."""
    if value is None:
        return None
    if isinstance(value, MeasuredBackground):
        noise._check_measured_background()
        arrays.vector(value.counts, "the background's counts", A.shape[0])
    elif not isinstance(value, ConvexSet):
        value = arrays.broadcast(value, "background", A.shape[0])
    elif numeric(value, "the background").dim != A.shape[0]:
        raise InputError(
            f"the background {value} has dimension {value.dim}, but needs {A.shape[0]}"
        )
    noise._check_background(value)
    return cast(Background, value)


def checked_response_error(value: Any, A: LinearMap) -> LinearMap | None:
    if value is None:
        return None
    E = (linear_maps.checked if sp.issparse(value) else arrays.array)(value, "response_error")
    if E.ndim and E.shape != A.shape:
        raise InputError(f"response_error has shape {E.shape}, but A has shape {A.shape}")
    if E.min() < 0:
        raise InputError(f"response_error bounds abs(A′ − A), but has the entry {E.min():g}")
    if E.ndim:
        return E
    work = "one response_error for every entry of A"
    require_memory(8.0 * prod(A.shape), work, "a sparse matrix of errors")
    return arrays.frozen(np.full(A.shape, E))


def check_sets(
    A: LinearMap, X: ConvexSet, background: Background, E: LinearMap | None, noise: Noise
) -> None:
    """What takes a solver to check."""
    if E is not None:
        require_nonnegative(X, "response_error needs signals x ≥ 0", tolerance=0)
    if isinstance(background, ConvexSet):
        queries(background).require_nonempty("the background")
    noise._check_model(A, X, background)


def extended(
    A: LinearMap,
    X: ConvexSet,
    background: Array | ConvexSet | None,
    E: LinearMap | None,
    noise: Noise,
    name: str = "the background",
    is_nonnegative: bool = False,
) -> tuple[LinearMap, ConvexSet]:
    """The matrix and the set of z = (x, b, η), whose mean is Ax + b + η. Nothing is rounded.

    A known background is a column, whose entry of z is 1. For x ≥ 0, the responses within E of A
    give just the η with abs(η) ≤ Ex, or fewer if the true one `is_nonnegative`.
    """
    m, n = A.shape
    columns, factors = [A], [X.named("the signal")]
    identity = linear_maps.identity(m)
    if isinstance(background, ConvexSet):
        columns.append(identity)
        factors.append(background.named(name))
    elif background is not None:
        columns.append(background[:, None])
        factors.append(Box([1], [1]).named("the background"))
    if E is None:
        return linear_maps.hstack(columns), Product(*factors)
    between = linear_maps.zeros(m, sum(Y.dim for Y in factors) - n)
    below = linear_maps.minimum(E, A) if is_nonnegative else E
    sides = [[-E, between, identity], [-below, between, -identity]]
    G = linear_maps.vstack([linear_maps.hstack(side) for side in sides])
    for term in noise._terms:  # the true responses have the fixed sums too
        for row in np.pad(term._fixed_sums(m), ((0, 0), (G.shape[1] - m, 0))):
            G = linear_maps.vstack([G, np.outer([1, -1], row)])
    limits = Polyhedron(G, 0).named("the limits of the response")
    signals = Product(*factors, Box(-np.inf, np.inf, m)) & limits
    return linear_maps.hstack([*columns, identity]), signals


def with_errors(
    A: LinearMap, X: ConvexSet, errors: ConvexSet, noise: Noise
) -> tuple[LinearMap, ConvexSet]:
    """The same with bounded errors, which are a background in a set, as the last entries of z.

    An error that is always 0 has no size of its own, which solvers could take as its unit. So no
    channel sees it.
    """
    A, Z = extended(A, X, errors, None, noise, name="the errors")
    is_seen = evident_box(statement(errors)).any(axis=0)
    return A * np.r_[np.ones(X.dim), is_seen], Z


def resolution(A: LinearMap, X: ConvexSet) -> Array:
    """The level that stands for no noise, for a signal whose last entries are the errors."""
    scaling, (lower, upper) = queries(X).scaling, as_node(X)._outer_slabs.box
    sizes = np.minimum(scaling.scale, upper - lower)  # 0 for an entry that is fixed
    means = abs(A) @ (np.abs(scaling.centre) + sizes)
    return arrays.frozen(nonzero(RESOLUTION * sizes[-len(means) :] + ROUNDING * means))
