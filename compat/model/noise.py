"""The observation schemes: what each assumes, how it draws, and how far hᵀξ strays."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Literal, NoReturn, Self

import numpy as np
import scipy.linalg as sl
from numpy.typing import ArrayLike
from scipy.special import ndtri

from compat import arrays
from compat.arrays import Array, Indices
from compat.errors import CompatWarning, InputError
from compat.labels import Labels, aligned, labels_of
from compat.linear_maps import LinearMap, dense
from compat.pickles import Rebuilt
from compat.public import Curated
from compat.sets import ConvexSet, as_node, queries
from compat.sets.base import brief
from compat.sets.geometry.factors import inner_factor
from compat.solvers.vector_programs import FEASIBLE

#: Where a covariance is singular, the data may be rounded by this share of their error bars.
DATA_ROUNDING = 1e-3


def require_nonnegative(X: ConvexSet, need: str, tolerance: float = FEASIBLE) -> None:
    for i in np.flatnonzero(as_node(X)._outer_slabs.box[0] < 0):
        least = -X.support(-np.eye(1, X.dim, int(i))[0])
        if least < -tolerance * queries(X).scaling.scale[i]:
            raise InputError(
                f"{need}, but entry {i} can be {least:g}: intersect the set with "
                f"Nonnegative({X.dim})"
            )


class Noise(Rebuilt, Curated):
    """An observation scheme: the law of ω, given its mean Ax."""

    # The checker's name for the scheme, and its one parameter.
    kind: ClassVar[str]
    level: Array
    #: The bound on a count's variance over its mean, or "estimate".
    dispersion: float | Literal["estimate"] = 1.0
    # Columns h for which hᵀξ is nothing but the rounding of the data.
    exact_directions: Array = arrays.frozen(np.zeros((0, 0)))
    #: The labels of the channels, if the level came with any.
    _labels: Labels = None
    _kept = ("_labels",)

    _internal: ClassVar[tuple[str, ...]] = (
        "kind",
        "level",
        "exact_directions",
        "threshold",
        "spread",
        "whitened_at",
    )

    @property
    def relative(self) -> bool:
        """Whether the covariance is known only up to a factor."""
        return bool(vars(self).get("_relative") or not self.level.size)

    def _picked(self, channels: Indices) -> Self:
        """The noise of some of the channels, in the given order."""
        return self

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or not np.array_equal(self.level, other.level):
            return False
        return (self.relative, self.dispersion) == (other.relative, other.dispersion)

    def __hash__(self) -> int:
        return hash((self.kind, self.level.tobytes()))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a noise scheme is immutable: build a new one")

    def draw(self, mean: ArrayLike, seed: int | np.random.Generator | None = None) -> Array:
        """Draw a random observation with a given mean. `Problem.observe` does so for a signal.

        Parameters
        ----------
        mean : array_like, shape (m,) or (count, m)
            The mean Ax of the observation, or one in each row.
        seed : int or numpy.random.Generator, optional
            The source of the random numbers.

        Returns
        -------
        ndarray
            The observations, in the shape of `mean`.

        Examples
        --------
        >>> import compat as cc
        >>> cc.Poisson().draw([0, 0], seed=0)
        array([0., 0.])
        """
        mean = np.atleast_1d(arrays.array(mean, "the mean"))
        self._check_size(mean.shape[-1])
        return self._draw(mean, arrays.generator(seed))

    @abstractmethod
    def _draw(self, mean: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def threshold(self, variance: Array, peak: Array, delta: Array, exact: bool) -> Array:
        """A t with P(abs(hᵀξ) > t) ≤ δ, from the variance of hᵀξ and ‖h‖∞.

        It is the paper's norm π(h), or with `exact` the least t that the tail bound allows.
        """

    @abstractmethod
    def spread(self, mean: Array, floor: float) -> Array:
        """Each channel's standard deviation at this mean; for counts, with `floor` counts more."""

    def whitened_at(self, mean: Array, M: Array, *, transpose: bool = False) -> Array:
        """L⁻¹M, or L⁻ᵀM, where LLᵀ is about the covariance at this mean."""
        return M / self.spread(mean, 1)[:, None]

    def _check_size(self, channels: int) -> None:
        """Refuse a number of channels that the scheme was not stated for."""

    def _check_model(self, A: LinearMap, X: ConvexSet, least: Array) -> None:
        """Refuse a model that breaks the scheme's assumptions, given the `least` background."""

    def _check_observations(self, omega: Array) -> None:
        """Refuse rows that the scheme could not have produced."""


class SubGaussian(Noise):
    """Noise with tails no heavier than a Gaussian's: E exp(hᵀξ) ≤ exp(hᵀΣh/2) for all h.

    Independent errors of mean 0 that lie within ±sigma are an example. Simulations draw from the
    Gaussian law with the covariance Σ.

    Parameters
    ----------
    sigma : float or array_like, optional
        One noise level for all channels, or one for each: Σ = Diag(sigma²).
    cov : array_like, shape (m, m), optional
        Σ itself, in place of `sigma`. It must be positive definite.

    Examples
    --------
    >>> SubGaussian(0.1).sigma
    0.1
    """

    kind = "subgaussian"

    _internal = ("scaled", "whitened", "coloured", "loadings", "deviations")

    def __init__(self, sigma: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> None:
        if (sigma is None) == (cov is None):
            raise InputError(f"{type(self).__name__} takes either sigma or cov=")
        if cov is not None:
            vars(self)["_labels"] = labels_of(cov, 0)
            cov = arrays.matrix(aligned(cov, "the columns of cov", None, self._labels), "cov")
            level = arrays.symmetric(cov, "cov")
            if len(F := arrays.root(level, "cov")) < len(level):
                level = self._regular(level, F)
        else:
            assert sigma is not None
            vars(self)["_labels"] = labels_of(sigma, int(np.shape(sigma)[:1] == (1,)))
            level = arrays.array(sigma, "sigma")
            if level.ndim == 2 and min(level.shape) > 1:
                raise InputError(f"sigma has shape {level.shape}: pass a covariance as cov=")
            level = level.reshape(()) if level.size == 1 else arrays.vector(level, "sigma")
            if not ((level > 1e-100) & (level < 1e100)).all():
                worst = level.min() if level.min() <= 1e-100 else level.max()
                raise InputError(f"sigma must be positive, in (1e-100, 1e100), but is {worst:g}")
        vars(self)["level"] = level

    def _regular(self, cov: Array, F: Array) -> Array:
        """What stands for a singular covariance FᵀF."""
        raise InputError(
            "cov is singular: it must be positive definite, unless the noise is Gaussian"
        )

    def _picked(self, channels: Indices) -> Self:
        if not self.level.ndim or not self.level.size:
            return self
        if self.cov is None:
            return type(self)(**self._arguments() | {"sigma": self.level[channels]})
        return type(self)(**self._arguments() | {"cov": self.cov[np.ix_(channels, channels)]})

    def scaled(self, factor: float) -> SubGaussian:
        """This noise times a factor, with a known level."""
        twin = object.__new__(Gaussian if isinstance(self, Gaussian) else SubGaussian)
        vars(twin)["level"] = self.level * factor ** max(self.level.ndim, 1)
        if self.level.ndim == 2:
            vars(twin)["_cholesky"] = self._cholesky * factor
        return twin

    @property
    def sigma(self) -> float | Array | None:
        """The noise level, or that of each channel; None if unknown, or if `cov` was given."""
        if self.level.ndim == 2 or not self.level.size:
            return None
        return self.level if self.level.ndim else float(self.level)

    @property
    def cov(self) -> Array | None:
        """The covariance, if one was given."""
        return vars(self).get("_singular", self.level) if self.level.ndim == 2 else None

    def __repr__(self) -> str:
        inside = brief(self.sigma, 0) if self.cov is None else f"cov={brief(self.cov, 0)}"
        return f"{type(self).__name__}({inside})"

    @cached_property
    def _cholesky(self) -> Array:
        """A triangular L with LLᵀ just below Σ, so that whitening never hides a distance."""
        return inner_factor(self.level, "cov", triangular=True).F.T

    def whitened(self, M: Array, *, transpose: bool = False) -> Array:
        """L⁻¹M, or L⁻ᵀM, where Σ = LLᵀ: L⁻¹ξ is white, and so is hᵀξ for h = L⁻ᵀu."""
        if self.cov is None:
            return M / self.level.reshape(-1, 1)
        return np.asarray(sl.solve_triangular(self._cholesky, M, lower=True, trans=int(transpose)))

    def spread(self, mean: Array, floor: float) -> Array:
        sigma = self.level if self.cov is None else np.sqrt(self.level.diagonal())
        return np.resize(sigma, len(mean))

    def whitened_at(self, mean: Array, M: Array, *, transpose: bool = False) -> Array:
        return self.whitened(M, transpose=transpose)

    def coloured(self, white: Array) -> Array:
        """Each row times Lᵀ."""
        return white * self.level if self.cov is None else white @ self._cholesky.T

    def loadings(self, H: Array) -> Array:
        """LᵀH, whose columns have the covariances of the hᵀξ as their products."""
        return H * self.level.reshape(-1, 1) if self.cov is None else self._cholesky.T @ H

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return mean + self.coloured(rng.standard_normal(mean.shape))

    def threshold(self, variance: Array, peak: Array, delta: Array, exact: bool) -> Array:
        return np.asarray(np.sqrt(variance) * self.deviations(delta, exact))

    def deviations(self, delta: Any, exact: bool) -> Any:
        return np.sqrt(2 * np.log(2 / delta))

    def _check_size(self, channels: int) -> None:
        if self.level.ndim and len(self.level) not in (0, channels):
            raise InputError(
                f"the noise has shape {self.level.shape}, but there are {channels} channels "
                "(the rows of A)"
            )


class Gaussian(SubGaussian):
    """Gaussian noise, ξ ~ N(0, Σ).

    With no argument, Σ = σ²I for an unknown σ. An unknown level, a relative one and a singular
    covariance are for `fit` only.

    Parameters
    ----------
    sigma : float or array_like, optional
        One standard deviation for all channels, or one for each: Σ = Diag(sigma²).
    cov : array_like, optional
        Σ itself, in place of `sigma`. It may be singular, as that of a normalised histogram is. The
        directions without noise must then hold to about a thousandth of the error bars.
    relative : bool, optional
        With True, `sigma` or `cov` is known only up to one factor. `fit` estimates that from the
        residuals, and makes Student's tests.

    Examples
    --------
    >>> Gaussian([0.1, 0.3], relative=True)
    Gaussian([0.1, 0.3], relative=True)
    """

    kind = "gaussian"

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
        relative: bool = False,
    ) -> None:
        vars(self)["_relative"] = bool(relative)
        if sigma is None and cov is None:
            vars(self)["level"] = arrays.frozen(np.zeros(0))
        else:
            super().__init__(sigma, cov=cov)

    def _regular(self, cov: Array, F: Array) -> Array:
        """FᵀF, with the rounding of the data as the noise of the directions that have none."""
        if not len(F):
            raise InputError("cov is 0: some direction of the data must have noise")
        sigma = np.sqrt(np.maximum(cov.diagonal(), 0))
        sigma[sigma == 0] = sigma[sigma > 0].min()
        kernel = np.linalg.svd(F / sigma)[2][len(F) :]
        vars(self).update(_singular=cov, exact_directions=arrays.frozen((kernel / sigma).T))
        F = np.vstack([F, DATA_ROUNDING * kernel * sigma])
        return arrays.symmetric(F.T @ F, "cov")

    def __repr__(self) -> str:
        if not self.level.size:
            return "Gaussian()"
        return super().__repr__()[:-1] + (", relative=True)" if self.relative else ")")

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        if not self.level.size:
            raise InputError("Gaussian() has no level to draw with: simulate with Gaussian(sigma)")
        return super()._draw(mean, rng)

    def deviations(self, delta: Any, exact: bool) -> Any:
        return -ndtri(delta / 2) if exact else super().deviations(delta, exact)


class Counts(Noise):
    """A scheme whose tails come from Bernstein's inequality."""

    #: One draw moves hᵀω by at most this many times ‖h‖∞, before the division by the samples.
    _jump: ClassVar[int]

    _internal = ("bernstein", "paper_weights")

    def spread(self, mean: Array, floor: float) -> Array:
        return np.asarray(np.sqrt((np.maximum(mean, 0) + floor / self.level) / self.level))

    def bernstein(self, delta: Any) -> tuple[Any, Any]:
        """The a and b for which the threshold is b‖h‖∞ + √(b²‖h‖∞² + a·variance)."""
        t = np.log(2 / delta) / self.level
        return 2 * t, self._jump * t / 3

    def paper_weights(self, delta: Any) -> tuple[Any, Any]:
        """The a and b of the paper's Z = a·AX + b·Δ, for which π(h)² = a·variance + b‖h‖∞²."""
        a, b = self.bernstein(delta)
        return 2 * a, 16 * b**2

    def threshold(self, variance: Array, peak: Array, delta: Array, exact: bool) -> Array:
        if exact:
            a, b = self.bernstein(delta)
            return np.asarray(b * peak + np.sqrt((b * peak) ** 2 + a * variance))
        a, b = self.paper_weights(delta)
        return np.asarray(np.sqrt(a * variance + b * peak**2))

    def _check_model(self, A: LinearMap, X: ConvexSet, least: Array) -> None:
        try:
            if A.min() < 0:
                i, j = (axis[0] for axis in (A < 0).nonzero())
                raise InputError(
                    f"{self} needs A ≥ 0, so that no mean is negative, but A[{i}, {j}] = "
                    f"{A[i, j]:g}: clip it, or use Gaussian noise"
                )
            require_nonnegative(X, f"{self} needs signals x ≥ 0, so that no mean is negative")
        except InputError:  # the means may be ≥ 0 all the same, as in absorption or a quantum state
            slacks = least + FEASIBLE * abs(A) @ queries(X).scaling.scale
            doubtful = np.flatnonzero(as_node(X)._outer_slabs.stated_maxima(-A) > least)
            if any(X.support(-dense(A[i])) > slacks[i] for i in doubtful):
                raise

    def _check_observations(self, omega: Array) -> None:
        if (omega < 0).any():
            i = np.argwhere(omega < 0)[0, 1]
            raise InputError(
                f"omega has a negative entry at [{i}], which {self} cannot produce: pass the raw "
                "counts, and give Problem the background in place of subtracting it; or use "
                "Gaussian noise"
            )

    def _means(self, mean: Array) -> Array:
        if mean.min() < -1e-6 * max(mean.max(), 1):
            raise InputError(f"{self} needs nonnegative means, but one is {mean.min():g}")
        return np.maximum(mean, 0)


class Poisson(Counts):
    """Independent counts ω_i ~ Poisson([Ax]_i). It needs Ax ≥ 0 on the whole signal set.

    Parameters
    ----------
    dispersion : float or "estimate", optional
        For `fit`, counts may scatter more than Poisson's do. Each is then taken to be negative
        binomial, with a variance of at most this multiple of its mean. "estimate" takes an
        approximate upper 95% confidence limit from Pearson's χ², which the claim then assumes.

    Examples
    --------
    >>> Poisson(dispersion=2.5)
    Poisson(dispersion=2.5)
    """

    kind = "poisson"
    _jump = 1
    level = arrays.frozen(np.ones(()))

    def __init__(self, dispersion: float | Literal["estimate"] = 1) -> None:
        if not isinstance(dispersion, str):
            dispersion = arrays.number(dispersion, "dispersion")
        if dispersion != "estimate" and (isinstance(dispersion, str) or dispersion < 1):
            raise InputError(
                "dispersion is the variance of a count over its mean: it must be at least 1, or "
                f'"estimate", but is {dispersion!r:.60}'
            )
        vars(self)["dispersion"] = dispersion

    def __repr__(self) -> str:
        inside = "" if self.dispersion == 1 else f"dispersion={brief(self.dispersion, 0)}"
        return f"Poisson({inside})"

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        mean = self._means(mean)
        if isinstance(self.dispersion, str):
            raise InputError(f"{self} has no dispersion to draw with: simulate with a number")
        if excess := self.dispersion - 1:
            mean = rng.gamma(mean / excess, excess)
        if mean.max() > 1e18:
            raise InputError(
                f"a mean of {mean.max():g} counts is too large to draw: use Gaussian noise"
            )
        return np.asarray(rng.poisson(mean), dtype=float)

    def _check_observations(self, omega: Array) -> None:
        super()._check_observations(omega)
        if (broken := np.abs(omega - omega.round()) > 1e-9 * (1 + omega)).any():
            warnings.warn(
                f"omega holds {omega[broken][0]:g}, but Poisson counts are whole numbers. The "
                "bounds do not hold for rates or weighted events: pass the raw counts, and put "
                "any factor into A",
                CompatWarning,
                stacklevel=4,
            )


class Discrete(Counts):
    """The frequencies of `samples` independent draws from the distribution Ax.

    Ax must be a probability vector on the whole signal set: as a rule, x and the columns of A are.

    Parameters
    ----------
    samples : int
        The number of draws. The observation is the counts divided by this number.

    Examples
    --------
    >>> Discrete(100).draw([0, 1])
    array([0., 1.])
    """

    kind = "discrete"
    _jump = 2

    def __init__(self, samples: int) -> None:
        vars(self)["level"] = arrays.array(arrays.count(samples, "samples"), "samples")

    @property
    def samples(self) -> int:
        """The number of draws."""
        return int(self.level)

    def __repr__(self) -> str:
        return f"Discrete({self.samples})"

    def _draw(self, mean: Array, rng: np.random.Generator) -> Array:
        mean = self._means(mean)
        totals = mean.sum(axis=-1, keepdims=True)
        if np.abs(totals - 1).max() > 1e-5:
            raise InputError(f"{self} draws from probability vectors, which sum to 1")
        return rng.multinomial(self.samples, mean / totals) / self.samples

    def _check_model(self, A: LinearMap, X: ConvexSet, least: Array) -> None:
        super()._check_model(A, X, least)
        totals = X.support([A.sum(axis=0), -A.sum(axis=0)]) * [1, -1]
        if (np.abs(totals - 1) <= arrays.ROUNDING).all():
            return
        if (wrong := np.abs(A.sum(axis=0) - 1) > arrays.ROUNDING).any():
            j = wrong.argmax()
            raise InputError(
                f"{self} needs each column of A to sum to 1, but column {j} sums to "
                f"{A[:, j].sum():g}: pass A / A.sum(axis=0), or add a row for lost draws"
            )
        most, least = X.support([np.ones(X.dim), -np.ones(X.dim)]) * [1, -1] + 0
        if max(most - 1, 1 - least) > arrays.ROUNDING:
            raise InputError(
                f"{self} needs signals in the simplex, but their entries sum to between {least:g} "
                f"and {most:g}: intersect the set with Simplex({X.dim})"
            )

    def _check_observations(self, omega: Array) -> None:
        super()._check_observations(omega)
        if (wrong := np.abs(omega.sum(axis=1) - 1) > 1e-3).any():
            total = omega[wrong.argmax()].sum()
            raise InputError(
                f"{self} expects frequencies that sum to 1, but omega sums to {total:g}: divide "
                f"the counts by the number of samples, omega / {self.samples}"
            )
